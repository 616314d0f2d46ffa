"""What a limit is, and the trajectories that it judges."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.task.physics import Physics


class Band(NamedTuple):
    """The least and the greatest value that noise may give a quantity, each (times, J, K)."""

    low: Array
    high: Array

    def excess(self, lower: Array, upper: Array) -> Array:
        """How far the band lies under `lower` and over `upper`: (times, 2, J, K)."""
        under = lower[:, None] - self.low
        over = self.high - upper[:, None]
        return np.stack([under, over], axis=1)

    def relative_excess(self, bound: Array) -> Array:
        """As `excess` beyond ±`bound`, as a share of that bound. An infinite bound is never met."""
        unit = np.where(np.isfinite(bound), bound, 1.0)
        return self.excess(-bound, bound) / unit[:, None]


class Trajectories(NamedTuple):
    """The motions of K policies in a model."""

    times: Array
    mean_angles: Array
    """(times, J, K)."""
    angles: Band
    speeds: Band
    torques: Band
    """What is asked of the motors, before any lag or saturation."""
    set_points: Array | None
    """Their angles and speeds, (2, times, J, K), or None in open loop."""
    set_point_accelerations: Array | None = None
    """Before any smoothing, (times, J, K). It is None unless the task limits them."""
    brakes: bool = False
    """Whether the motion goes on past the latest release."""


class Limit(ABC):
    """One kind of limit of a task."""

    def __init__(self, physics: Physics) -> None:
        self.physics = physics

    @abstractmethod
    def excess(self, trajectories: Trajectories) -> Array | None:
        """How far each trajectory lies past the limit, or None if the limit does not apply.

        The shape is (times, ..., items, K), where an item is usually a joint. Zero or less keeps
        the limit. The unit is rad, m, or a share of the limit, so that all are of one size.
        """

    @abstractmethod
    def name(self, item: int) -> str:
        """The limit of one item in words, such as "the range of 'elbow'"."""

    def time(self, trajectories: Trajectories, row: int, rows: int) -> float:
        """The time of a row of the excess. By default the rows are spread over the whole motion."""
        return float(np.linspace(trajectories.times[0], trajectories.times[-1], rows)[row])


LIMITS: list[type[Limit]] = []


def register(limit: type[Limit]) -> type[Limit]:
    """Make learners, `init` and `calibrate` keep this limit."""
    LIMITS.append(limit)
    return limit
