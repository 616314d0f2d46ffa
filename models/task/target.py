"""The dartboard or the bin of a task, placed in the world."""

from dataclasses import dataclass, replace

import numpy as np

from oche.models.arm.chain import UP, Chain
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.props import beds
from oche.models.task.settings import BoardSettings

_IN_PLANE = 1e-9  # m; an aim this near to a planar arm's plane lies in it
_FORWARD = np.array([1.0, 0.0, 0.0])
_RIGHT = np.array([0.0, -1.0, 0.0])


@dataclass(frozen=True, eq=False)
class Target:
    """A dartboard or a bin, in the world's axes."""

    centre: Array
    """The bull, or the middle of the bin's rim."""
    aim: Array
    normal: Array
    """The direction in which the dart passes through the target's plane."""
    axes: Array
    """The directions in which a miss is counted: (D, 3)."""
    axis_names: tuple[str, ...]
    span: float
    """How far it lies ahead of the arm's first joint."""
    drag: float | Array = 0.0
    """The air's deceleration of the dart over its squared speed, in 1/m: one, or one a throw."""
    ball_radius: float | None = None
    """The size of what is thrown, if it is known."""

    @property
    def is_bin(self) -> bool:
        return bool(self.normal[2])


def target_of(board: BoardSettings, chain: Chain, warnings: list[str]) -> Target:
    """Place the target. The miss has one axis if the arm is planar and the aim is in its plane."""
    _check_target(board, chain)
    if board.kind == "bin":
        normal = -UP
        axes = np.array([_RIGHT, _FORWARD])
        axis_names = ("right", "long")
    else:
        normal = _FORWARD
        axes = np.array([_RIGHT, UP])
        axis_names = ("right", "up")
    arm_plane = chain.points[-1, 1] if chain.planar else 0.0
    lateral = arm_plane if board.lateral is None else board.lateral
    centre = np.array([board.distance, lateral, board.height])
    aim = centre + _aim_offset(board) @ axes
    span = float(board.distance - chain.shoulder[0])
    target = Target(centre, aim, normal, axes, axis_names, span, board.drag, board.ball_radius)
    if chain.planar:
        beside = abs(aim[1] - arm_plane)
        if beside < _IN_PLANE:
            return replace(target, axes=axes[1:], axis_names=axis_names[1:])
        warnings.append(
            f"the aim lies {100 * beside:.3g} cm beside the arm's plane, which no throw can leave"
        )
    return target


def _check_target(board: BoardSettings, chain: Chain) -> None:
    if board.kind == "dartboard" and board.distance <= chain.reach:
        raise OcheError(
            f"board.distance: {board.distance:g} m is within the arm's reach of {chain.reach:.3g} m"
        )
    if board.distance <= chain.shoulder[0]:
        raise OcheError(f"board.distance: {board.distance:g} m is behind the arm's first joint")
    if board.kind == "bin" and board.aim in beds():
        raise OcheError(f"board.aim: a bin has no bed {board.aim!r}; give [right, beyond] in m")


def _aim_offset(board: BoardSettings) -> Array:
    """The aim along the target's two axes, in m from its centre."""
    if board.aim == "bull":
        return np.zeros(2)
    return np.array(beds()[board.aim] if isinstance(board.aim, str) else board.aim)
