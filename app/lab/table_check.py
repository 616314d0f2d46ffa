"""Judging a finished table as a robot's firmware does: by differences of successive rows."""

from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.optimise.constraints import Violation
from oche.optimise.limits.joints import range_name

REST_ROWS = 3
"""After so many equal rows, the differences up to the jerk are all zero."""
_ROUNDING = 1e-12  # rad, by which a cell may differ from a start at the very end of a range


class Rate(NamedTuple):
    """The speed, acceleration or jerk of a table's set-points."""

    name: str
    unit: str
    times: Array
    values: Array
    """(times, J)."""
    limit: Array


def rates(physics: Physics, times: Array, angles: Array) -> list[Rate]:
    """Take differences of set-points (rows, J), which are at rest before and after the table."""
    spacing = times[1] - times[0]
    longer_times = times[0] + spacing * np.arange(len(times) + REST_ROWS)
    values = np.pad(angles, ((0, REST_ROWS), (0, 0)), "edge")
    values = np.diff(values, axis=0, prepend=angles[:1]) / spacing
    plant = physics.plant
    found = []
    for name, unit, limit in (
        ("speed", "rad/s", plant.max_speed),
        ("acceleration", "rad/s²", plant.max_acceleration),
        ("jerk", "rad/s³", plant.max_jerk),
    ):
        limits = np.broadcast_to(limit, physics.chain.joints)
        found.append(Rate(name, unit, longer_times, values, limits))
        values = np.diff(values, axis=0, prepend=0.0) / spacing
    return found


def broken_by_rows(physics: Physics, times: Array, angles: Array) -> list[Violation]:
    """Find the ranges, speeds, accelerations and jerks that set-points (rows, J) break."""
    chain = physics.chain
    found = []
    outside = np.maximum(chain.soft_lower - angles, angles - chain.soft_upper)
    for joint in np.flatnonzero(outside.max(axis=0) > _ROUNDING):
        found.append(Violation(range_name(physics, joint), times[outside[:, joint].argmax()]))
    for rate in rates(physics, times, angles):
        sizes = abs(rate.values)
        for joint in np.flatnonzero(sizes.max(axis=0) > rate.limit):
            limit = f"the {rate.name} limit of {chain.names[joint]!r}"
            found.append(Violation(limit, rate.times[sizes[:, joint].argmax()]))
    return found
