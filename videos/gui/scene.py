"""The inspector's scene: its bodies, and the views that frame them in a part of the window."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.engines.bullet import Client
from oche.videos import palette
from oche.videos.gui.workbench import SHOWN_HITS, Workbench
from oche.videos.meshes.solids import ellipsoid
from oche.videos.scene.arm import VisibleArm, outline
from oche.videos.scene.bin import bin_of
from oche.videos.scene.bodies import OUT_OF_SIGHT, add_body, add_shape, place_body
from oche.videos.scene.replay import Replay
from oche.videos.scene.room import VisibleDart, add_room
from oche.videos.scene.swings import interpolated

_TEXTURE_SIZE = 256  # pixels across the board
_HAND_BEADS = 40
_FLIGHT_BEADS = 60
_HAND_BEAD_RADIUS = 0.008  # arm lengths
_FLIGHT_BEAD_RADIUS = 0.003  # of the distance to the target
_LARGEST_FLIGHT_BEAD = 0.03  # arm lengths
_HIT_BEAD_RADIUS = 0.005  # of the distance to the target

VIEWS = {"side": (-6, -2), "behind": (-58, -17), "above": (0, -89), "arm": (4, -4)}
"""The yaw and pitch of each view, in degrees."""
_MARGIN = 0.05  # of the scene's height in the window
_NARROWEST_VIEW = 0.01  # rad, in a window that leaves the scene no room
_HALF_A_DART = 0.07  # m
_AROUND_BOARD = 0.25  # m
_FRAMED_FLIGHT = 0.7  # of the distance to the target, from half way there
_FRAMED_FLOOR = np.array([[-0.8, 0, 0], [0, -0.4, 0]])  # arm lengths from under the shoulder
_STRIDE = 5  # steps between the poses that are framed
_CUBE = np.array(list(product((-1, 1), repeat=3)))


class _Beads:
    """Small balls that mark points. PyBullet's debug lines would cost a frame each."""

    def __init__(self, client: Client, count: int, radius: float, colour: str) -> None:
        self._client = client
        self._places = np.tile(OUT_OF_SIGHT, (count, 1))
        shape = add_shape(client, ellipsoid((0, 0, 0), radius, coarse=True), colour)
        self._bodies = [add_body(client, shape, place) for place in self._places]

    def show(self, points: Array) -> None:
        """Mark the points (n, 3), or the last ones if there are more of them than beads."""
        count = len(self._bodies)
        shown = np.reshape(points[-count:], (-1, 3))
        places = np.tile(OUT_OF_SIGHT, (count, 1))
        places[: len(shown)] = shown
        moved = (places != self._places).any(axis=1)
        for index in np.flatnonzero(moved):
            place_body(self._client, self._bodies[index], places[index])
        self._places = places


class Scene:
    """The room, the arm, the dart, their paths and the hits."""

    def __init__(self, client: Client, task: Task) -> None:
        add_room(client, task, _TEXTURE_SIZE)
        self._arm = VisibleArm(task, client)
        self._dart = VisibleDart(task, client)
        length = task.chain.length
        distance = _throw_distance(task)
        flight_radius = min(_FLIGHT_BEAD_RADIUS * distance, _LARGEST_FLIGHT_BEAD * length)
        self._hand_path = _Beads(client, _HAND_BEADS, _HAND_BEAD_RADIUS * length, palette.HAND)
        self._flight = _Beads(client, _FLIGHT_BEADS, flight_radius, palette.DART)
        self._hits = _Beads(client, SHOWN_HITS, _HIT_BEAD_RADIUS * distance, palette.HIT)

    def show(self, bench: Workbench) -> None:
        """Show the present moment. A paused throw has its whole path, so an edit shows at once."""
        replay = bench.replay
        self._arm.place(replay.pose(bench.time))
        self._dart.place(replay.dart(bench.time))
        until = np.inf if bench.paused else bench.time
        held = np.linspace(0, replay.release_time, _HAND_BEADS)
        self._hand_path.show(interpolated(held[held <= until], replay.times, replay.hand))
        flying = np.linspace(replay.release_time, replay.landing_time, _FLIGHT_BEADS)
        self._flight.show(interpolated(flying[flying < until], replay.flight_times, replay.flight))
        landed = bench.hits if until >= replay.landing_time else bench.hits[:-1]
        self._hits.show(np.array([hit.flight[-1] for hit in landed[-SHOWN_HITS:]]))


def _throw_distance(task: Task) -> float:
    return float(np.linalg.norm(task.target.centre - task.chain.shoulder))


class Orbit(NamedTuple):
    """A camera as `resetDebugVisualizerCamera` takes it."""

    distance: float
    yaw: float
    pitch: float
    target: Array


def subject(view: str, task: Task, replay: Replay) -> Array:
    """Return the points (n, 3) that the view must show."""
    the_bin = bin_of(task) if task.target.is_bin else None
    held_radius = the_bin.ball_radius if the_bin else _HALF_A_DART
    around_hand = replay.hand[::_STRIDE, None] + held_radius * _CUBE
    arm = np.vstack([outline(task, replay.q[::_STRIDE]), around_hand.reshape(-1, 3)])
    if view == "arm":
        return arm

    shoulder = task.chain.shoulder
    distance = _throw_distance(task)
    from_half_way = np.linalg.norm(replay.flight - (task.target.centre + shoulder) / 2, axis=1)
    flight = replay.flight[from_half_way < _FRAMED_FLIGHT * distance]
    if the_bin:
        return np.vstack([arm, flight, the_bin.corners()])

    around_board = task.target.centre + _AROUND_BOARD * _CUBE
    around_shoulder = shoulder + 0.5 * task.chain.length * _CUBE
    points = [arm, flight, around_board, around_shoulder]
    if view == "side" and shoulder[2] < distance:  # A floor further down would dwarf the throw.
        points.append((shoulder + task.chain.length * _FRAMED_FLOOR) * [1, 1, 0])
    return np.vstack(points)


def framing(points: Array, view: str, size: tuple[int, int], corner: tuple[int, int]) -> Orbit:
    """Return the nearest camera that shows the points above and to the right of the pixel `corner`.

    PyBullet's field of view is 90° from top to bottom, so a tangent of 1 is half the window's
    height. In the camera's axes, an eye at (e, z) sees a point if

        low ≤ (across − e) / (depth − z) ≤ high,

    where `low` and `high` are the tangents at the bottom left and top right of the free part.
    """
    yaw, pitch = VIEWS[view]
    width, height = size
    right, forward, up = Rotation.from_euler("xz", (pitch, yaw), degrees=True).as_matrix().T
    across = points @ np.column_stack([right, up])
    depth = points @ forward

    left, bottom = corner
    margin = _MARGIN * bottom
    low = np.array([left + margin - width / 2, height / 2 - bottom + margin]) * 2 / height
    high = np.array([width / 2 - margin, height / 2 - margin]) * 2 / height
    high = np.maximum(high, low + _NARROWEST_VIEW)

    # All points are seen if least + z·high ≤ e ≤ most + z·low.
    least = (across - np.outer(depth, high)).max(axis=0)
    most = (across - np.outer(depth, low)).min(axis=0)
    z = ((most - least) / (high - low)).min()
    x, y = (least + most + z * (high + low)) / 2
    distance = (depth.min() + depth.max()) / 2 - z
    return Orbit(distance, yaw, pitch, x * right + y * up + (z + distance) * forward)
