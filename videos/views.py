"""Where each camera stands, so that it shows all of the given throws."""

from collections.abc import Sequence

import numpy as np

from oche.models.arrays import Array, Planar
from oche.models.props import ring_radii
from oche.models.task import Task
from oche.simulation.flight import in_space
from oche.videos.camera import Camera, Size, framing
from oche.videos.figure import top_of_support
from oche.videos.replay import Replay
from oche.videos.scene import WALL_HALF_WIDTH, floor_start

_HIGHEST_FRAMED = 3.0  # times the height of the scene; a wild dart may leave the picture


def joint_points(task: Task, q: Array) -> Planar:
    """The joints and the tip in the world, (..., J + 1)."""
    spans = task.chain.turned_spans(q)
    beyond = np.concatenate([0 * spans[..., :1], spans.cumsum(axis=-1)], axis=-1)
    return task.shoulder + beyond


def wall_height(task: Task, replays: Sequence[Replay] = ()) -> float:
    hits = [replay.flight[-1].imag + 0.15 for replay in replays if replay.on_wall]
    return max([task.board.height + 0.42, *hits])


def camera_named(name: str, task: Task, replays: Sequence[Replay], size: Size) -> Camera:
    arm = np.concatenate([joint_points(task, replay.q[::5]).ravel() for replay in replays])
    if name == "close":
        return close_camera(task, arm, size)
    wall, y, top = task.board.distance + 0.1, task.chain.lateral, wall_height(task)
    flights = np.concatenate([replay.flight[::5] for replay in replays])
    flights = flights[(flights.imag < _HIGHEST_FRAMED * top) & (flights.real > 2 * task.shoulder.real - wall)]
    figure = [task.shoulder.real + 1j * top_of_support(task)]
    ends = (floor_start(task), -0.05), (wall, -0.05), (wall, top)
    corners = [(x, y + side * WALL_HALF_WIDTH, z) for side in (-1, 1) for x, z in ends]
    points = np.vstack([in_space(np.r_[arm, flights, figure], y), corners])
    if name == "side":
        return framing(points, size, 14, 4, (0.025, 0.09, 0.025, 0.02))
    return framing(points, size, 48, 10, (0.025, 0.03, 0.025, 0.02), away=1.4)


def close_camera(task: Task, points: Planar, size: Size) -> Camera:
    """Square to the arm's plane and from afar, so that directions in it are true."""
    room = 0.12 * task.chain.length
    padded = (points[:, None] + room * np.array([1 + 1j, -1 - 1j])).ravel()
    return framing(in_space(padded, task.chain.lateral), size, 0, 0, (0.03, 0.12, 0.03, 0.1), away=5)


def board_camera(task: Task, replays: Sequence[Replay], size: Size) -> Camera:
    """Facing the board, far enough back to show the hits."""
    radius = 1.12 * ring_radii()["surround"]
    hits = [replay.flight[-1].imag + side * 0.03 for replay in replays if replay.on_wall for side in (-1, 1)]
    heights = [task.board.height - radius, task.board.height + radius, *hits]
    points = [(task.board.distance, task.chain.lateral + side * radius, z) for side in (-1, 1) for z in heights]
    return framing(np.array(points), size, 90, 0, (0.02, 0.02, 0.02, 0.02), away=0.9)
