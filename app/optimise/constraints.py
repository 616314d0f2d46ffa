"""The limits as a function of the policy, found by throwing in a model."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.optimise.limits.limit import LIMITS, Limit, Trajectories
from oche.optimise.motions import NoisyMotions, Playback, ServoMotions

_NEIGHBOURS_AT_ONCE = 32  # of a point, for its Jacobian; this bounds the memory
_MOST_TIMES = 160  # rows of each limit; a longer motion gives the worst of each run of steps
_MOST_SERVO_TIMES = 40  # fewer serve a servo, whose motion is smooth
_DIFFERENCE = 1e-5  # the finite-difference step, in units of the scale
_FAR = 1e3  # an excess is clipped to ± this, which also stands for no limit and for an overflow
_REMEMBERED_POINTS = 8  # a solver comes back to its last few points


class Violation(NamedTuple):
    """A limit that is broken, in words, and the time at which it is broken most, in s."""

    limit: str
    time: float

    def __str__(self) -> str:
        return f"{self.limit} at {self.time:.2f} s"


def violations(physics: Physics, trajectories: Trajectories) -> list[Violation]:
    """Find the limits that any of the trajectories breaks, the worst first."""
    found = []
    for limit, excess in _excesses(physics, trajectories):
        rows = len(excess)
        by_item = np.moveaxis(excess, -2, 0).reshape(excess.shape[-2], rows, -1).max(axis=2)
        for item, over_time in enumerate(by_item):
            if over_time.max() > 0:
                time = limit.time(trajectories, int(over_time.argmax()), rows)
                found.append((over_time.max(), Violation(limit.name(item), time)))
    return distinct(violation for _, violation in sorted(found, reverse=True))


def distinct(found: Iterable[Violation]) -> list[Violation]:
    """Keep the first violation of each limit."""
    by_limit: dict[str, Violation] = {}
    for violation in found:
        by_limit.setdefault(violation.limit, violation)
    return list(by_limit.values())


def _excesses(physics: Physics, trajectories: Trajectories) -> Iterator[tuple[Limit, Array]]:
    """Yield each limit that applies, with its excesses."""
    for kind in LIMITS:
        limit = kind(physics)
        with np.errstate(all="ignore"):
            excess = limit.excess(trajectories)
        if excess is not None:
            yield limit, np.clip(np.where(np.isnan(excess), _FAR, excess), -_FAR, _FAR)


class Constraints:
    """All limits of a motion from the step `first_step` on, under the same noise at every call."""

    def __init__(self, playback: Playback, first_step: int = 0) -> None:
        self.physics = playback.physics
        self.scale = playback.scale
        kind = ServoMotions if self.physics.plant.servo else NoisyMotions
        self.motions = kind(playback, first_step)
        self._remembered = lru_cache(_REMEMBERED_POINTS)(partial(LocalConstraints, self))

    def at(self, point: Array) -> "LocalConstraints":
        return self._remembered(tuple(point.tolist()))


class LocalConstraints:
    """The limits at one point, and their Jacobian there."""

    def __init__(self, constraints: Constraints, point: tuple[float, ...]) -> None:
        self.point = np.array(point)
        self._constraints = constraints
        with np.errstate(all="ignore"):
            self.trajectories, self._nearby = constraints.motions.at(self.point)
        self.excess = excess_rows(constraints.physics, self.trajectories)[0]
        """The excess of every limit at every time, flat. Zero or less keeps the limit."""
        self.worst = float(self.excess.max())

    @property
    def feasible(self) -> bool:
        return self.worst <= 0

    def violations(self) -> list[Violation]:
        return violations(self._constraints.physics, self.trajectories)

    @cached_property
    def jacobian(self) -> Array:
        """∂excess/∂point in units of the scale, by differences under common noise: (rows, X)."""
        constraints = self._constraints
        all_neighbours = self.point + _DIFFERENCE * np.diag(constraints.scale)
        excesses = []
        for first in range(0, len(all_neighbours), _NEIGHBOURS_AT_ONCE):
            neighbours = all_neighbours[first : first + _NEIGHBOURS_AT_ONCE]
            with np.errstate(all="ignore"):
                trajectories = self._nearby(neighbours)
            excesses.append(excess_rows(constraints.physics, trajectories))
        return (np.vstack(excesses) - self.excess).T / _DIFFERENCE


def excess_rows(physics: Physics, trajectories: Trajectories) -> Array:
    """Return all excesses at a bounded number of times, a row a trajectory."""
    most_times = _MOST_SERVO_TIMES if physics.plant.servo else _MOST_TIMES
    columns = []
    for _, excess in _excesses(physics, trajectories):
        stride = math.ceil(len(excess) / most_times)
        if stride > 1:
            excess = np.maximum.reduceat(excess, np.arange(0, len(excess), stride))
        columns.append(excess.reshape(-1, excess.shape[-1]))
    return np.vstack(columns).T
