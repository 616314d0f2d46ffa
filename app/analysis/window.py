"""How much the timing of the release matters to a policy's throw without noise.

The release window is the time during which a dart that is released lands on target. The path gap
is how far the hand is from the dart's flight path just before the release.
"""

from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array, squared_norm
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE
from oche.simulation.engines.registry import engine_named
from oche.simulation.flight import Flight, fly, state_after
from oche.simulation.release import release_states

ON_TARGET = 0.05
"""The default distance from the aim, in m, within which a dart is on target."""
REACH = 0.25
"""Releases are tried up to this share of the throw's duration early and late."""
APPROACH = 0.1
"""The share of the duration, before release, over which the hand is compared with the dart."""

_WINDOW_SAMPLES = 501  # one for every 0.1% of the duration
_PATH_SAMPLES = 41
_CURVE_TIMES = np.linspace(-3, 1, 20_001)  # in approach times; the hand may be faster or slower
_TINY_SQUARED_CHANGE = 1e-30  # m², against division by zero


class Window(NamedTuple):
    """The miss against the release time. Times are in s after the mean release."""

    late: Array
    miss: Array
    """The miss of a release at each time of `late`: (times, D)."""
    opens: float
    closes: float
    """The ends of the stretch on target that is nearest to the mean release, or 0 without one."""

    @property
    def length(self) -> float:
        return self.closes - self.opens

    @property
    def cut_short(self) -> bool:
        """Whether the window goes on beyond the release times that were tried."""
        return bool(self.opens == self.late[0] or self.closes == self.late[-1])


def released(task: Task, policy: Array, late: Array) -> Flight:
    """The flights of the noise-free throw, released `late` s after the mean release.

    No release may be later than `REACH` of the duration.
    """
    # A task is simulated up to its latest release, so more jitter makes the simulation longer.
    jitter = max(late.max(), 0) / RELEASE_RANGE
    extended = task.replace(noise={"release": jitter})
    times = task.controller.duration + late
    states = release_states(extended.physics, policy, times, engine_named("compiled"))
    return fly(task.physics, *states)


def release_window(task: Task, policy: Array, radius: float = ON_TARGET) -> Window:
    """The release times at which the noise-free throw lands within `radius` m of the aim."""
    late = np.linspace(-REACH, REACH, _WINDOW_SAMPLES) * task.controller.duration
    miss = released(task, policy, late).miss
    opens, closes = nearest_within(late, miss, radius)
    return Window(late, miss, opens, closes)


def nearest_within(times: Array, miss: Array, radius: float) -> tuple[float, float]:
    """The ends of the stretch with |miss| ≤ radius that is nearest to time 0, or else (0, 0).

    A longer stretch elsewhere is of no use to the throw. The miss (times, D) is interpolated
    linearly, so a stretch that lies between two samples is found too.
    """
    enters, leaves = _crossings(miss, radius)
    sample_indices = np.arange(len(times))
    stretches: list[tuple[float, float]] = []
    for segment in np.flatnonzero(leaves > enters):
        ends = [segment + enters[segment], segment + leaves[segment]]
        opens, closes = np.interp(ends, sample_indices, times).tolist()
        if stretches and stretches[-1][1] == opens:  # the last stretch goes on
            opens, _ = stretches.pop()
        stretches.append((opens, closes))

    def distance_from_zero(stretch: tuple[float, float]) -> float:
        opens, closes = stretch
        return max(opens, -closes)

    return min(stretches, key=distance_from_zero, default=(0.0, 0.0))


def _crossings(miss: Array, radius: float) -> tuple[Array, Array]:
    """Where each segment between two samples enters and leaves the circle, from 0 to 1 along it.

    The two are equal for a segment that stays outside.
    """
    start = miss[:-1]
    change = np.diff(miss, axis=0)
    squared_length = np.maximum(squared_norm(change), _TINY_SQUARED_CHANGE)
    nearest = -(start * change).sum(axis=1) / squared_length
    least_squared_miss = squared_norm(start + nearest[:, None] * change)
    half_chord = np.sqrt(np.maximum(radius**2 - least_squared_miss, 0) / squared_length)
    enters = np.clip(nearest - half_chord, 0, 1)
    leaves = np.clip(nearest + half_chord, 0, 1)
    return enters, leaves


def hand_and_dart(task: Task, policy: Array, share: float) -> tuple[Array, Array]:
    """The hand's path before the release, and the dart's flight extended back as long.

    Both are (times, 3), and cover `share` of the throw's duration.
    """
    late = np.linspace(-share, 0, _PATH_SAMPLES) * task.controller.duration
    hand = released(task, policy, late)
    return hand.position, _flight_from(task, hand, late)


def path_gap(task: Task, policy: Array) -> float:
    """The RMS distance in m from the hand to the nearest point of the dart's flight path."""
    approach_time = APPROACH * task.controller.duration
    hand = released(task, policy, np.linspace(-approach_time, 0, _PATH_SAMPLES))
    curve = _flight_from(task, hand, _CURVE_TIMES * approach_time)
    squared_gaps = [squared_norm(point - curve).min() for point in hand.position]
    return float(np.sqrt(np.mean(squared_gaps)))


def _flight_from(task: Task, hand: Flight, times: Array) -> Array:
    """The points (times, 3) of the flight from the hand's last state. Times may be negative."""
    points, _ = state_after(hand.position[-1], hand.velocity[-1], times, task.board.drag)
    return points
