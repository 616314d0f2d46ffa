"""A first task for someone else's arm: a swing that it can make, and gains, stops and noise in proportion."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.chain import GRAVITY, Chain
from oche.models.errors import OcheError
from oche.models.files import read_text
from oche.models.limits import MAX_TIME_STEPS, MAX_URDF_BYTES
from oche.models.planar import planar_chain
from oche.models.stability import worst_load
from oche.models.task import Task
from oche.models.urdf import parse_urdf
from oche.simulation.engines import engine_named
from oche.simulation.flight import fly
from oche.simulation.timing import release_states

_KNOTS = np.arange(1, 4) / 3
_LAUNCH = np.radians(38)


class _Swing(NamedTuple):
    """An even acceleration from rest at `start`, by `travel`, that sends the dart to the board."""

    strain: float
    """The largest share of a joint's range, speed or torque that it takes; up to 1 is comfortable."""
    start: Array
    travel: Array
    duration: float
    distance: float


def task_for_arm(urdf: Path, tip: str | None = None) -> Task:
    text = read_text(urdf, MAX_URDF_BYTES)
    try:
        return _outfitted(planar_chain(parse_urdf(text), tip), urdf)
    except OcheError as error:
        raise OcheError(f"{urdf}: {error}") from None


def _outfitted(chain: Chain, urdf: Path) -> Task:
    human = Task()
    length = float(abs(chain.spans).sum())
    if length < 0.01:
        raise OcheError(f"the tip {chain.tip!r} is within 1 cm of the first joint, so the arm cannot throw")
    size = length / human.chain.reach
    base_height = round(max(human.arm.base_height - chain.origin.imag, 0.0), 3)
    rise = (human.board.height - human.arm.base_height) * min(size, 1)
    swing = _gentlest_swing(chain, human, size, rise)

    # The reference arm's gains, in the units of this arm's inertia and this throw's duration.
    inertia = np.diagonal(chain.mass_matrix(chain.sample_poses()), axis1=1, axis2=2).mean(axis=0)
    kp, kd = _rounded(12 * inertia / swing.duration**2), _rounded(3.6 * inertia / swing.duration)
    stops, dt = _rounded(8 * kp), min(human.controller.dt, _rounded(swing.duration / 100, 1))
    while (
        worst_load(chain, kp + stops, kd + chain.damping, dt)[0] > 0.5
        and swing.duration / dt < MAX_TIME_STEPS / 3
    ):
        dt /= 2
    relative_noise = np.sqrt(swing.duration / human.controller.duration)
    task = Task(
        arm={
            "urdf": urdf.absolute(),
            "tip": chain.tip,
            "base_height": base_height,
            "start": swing.start,
            "stops": stops,
        },
        controller={
            "kp": kp,
            "kd": kd,
            "duration": swing.duration,
            "dt": dt,
            "initial_policy": _knots(swing, 1.0),
        },
        noise={
            "additive": _rounded(np.minimum(0.05 * kp * relative_noise, 0.05 * chain.effort)),
            "release": _rounded(0.05 * swing.duration),
        },
        board={"distance": swing.distance, "height": round(base_height + chain.origin.imag + rise, 3)},
    )
    return task.replace(controller={"initial_policy": _aimed(task, swing)})


def _rounded(values: Any, digits: int = 3) -> Any:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)[()]


def _knots(swing: _Swing, force: float) -> Array:
    return (swing.start[:, None] + force * swing.travel[:, None] * _KNOTS**2).round(3)


def _aimed(task: Task, swing: _Swing) -> Array:
    """The swing made as much harder or softer as the controller's lag calls for."""

    def miss(force: float) -> float:
        states = release_states(
            task, _knots(swing, force).ravel(), np.array([swing.duration]), engine_named("pybullet")
        )
        return abs(float(fly(task, *states).miss[0]))

    return _knots(swing, min(np.linspace(0.5, 2, 76), key=miss))


def _gentlest_swing(chain: Chain, human: Task, size: float, rise: float) -> _Swing:
    """Try the regulation distance first, then nearer boards and slower swings."""
    farthest = human.board.distance * (1 if 0.6 < size < 1.8 else size) + max(chain.origin.real, 0)
    tried = []
    for share in (1, 0.8, 0.65, 0.5, 0.4):
        distance = float(_rounded(max(share * farthest, chain.reach + 0.2 * size * human.chain.reach)))
        for slowness in (1, 1.5, 0.7, 2.2):
            duration = float(_rounded(human.controller.duration * np.sqrt(size) * slowness, 2))
            tried.append(_best_release(chain, distance, rise, duration))
            if tried[-1].strain <= 1:
                return tried[-1]
    return min(tried, key=lambda swing: swing.strain)


def _best_release(chain: Chain, distance: float, rise: float, duration: float) -> _Swing:
    poses = chain.sample_poses(4000)
    spans = chain.turned_spans(poses)
    offset = complex(distance - chain.origin.real, rise) - spans.sum(axis=1)
    drop = np.maximum(offset.real * np.tan(_LAUNCH) - offset.imag, 0.1 * offset.real)
    velocity = offset.real * np.sqrt(GRAVITY / (2 * drop)) * (1 + 1j * np.tan(_LAUNCH))
    jacobian = np.stack([chain.per_joint(-spans.imag), chain.per_joint(spans.real)], axis=1)
    speeds = np.linalg.pinv(jacobian) @ np.column_stack([velocity.real, velocity.imag])[..., None]
    travel = speeds[..., 0] * duration / 2
    torque = (chain.mass_matrix(poses) @ speeds)[..., 0] / duration + chain.gravity_torque(poses)

    behind = np.where(travel > 0, poses - chain.lower, chain.upper - poses) + 1e-9
    ahead = np.where(travel > 0, chain.upper - poses, poses - chain.lower) + 1e-9
    limits = [
        abs(travel) / behind,
        0.3 * abs(travel) / ahead,
        abs(travel) / 1.3,
        abs(torque) / (0.7 * chain.effort),
    ]
    strain = np.max(limits, axis=(0, 2)) + 10 * (np.linalg.svd(jacobian, compute_uv=False)[:, -1] < 1e-9)
    underarm = spans.sum(axis=1).imag < 0
    best = int(np.argmin(strain + 0.4 * underarm))
    start = np.clip(
        (poses[best] - travel[best]).round(3), np.maximum(chain.lower, -6.28), np.minimum(chain.upper, 6.28)
    )
    return _Swing(float(strain[best]), start, np.clip(travel[best], -2, 2), duration, distance)
