"""The last check of a finished table, which does not rely on the planner's samples and margins.

Limits are judged as a robot's firmware judges them, by differences of successive rows. Collisions
are measured densely, along the set-points' path and along that of the model's arm.
"""

from typing import NamedTuple

import numpy as np

from oche.common.collision_model import Pairs, collision_model
from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.optimise.constraints import Violation, distinct
from oche.optimise.limits.collisions import EXIT_TIME, ball_exit
from oche.optimise.limits.joints import range_name

REST_ROWS = 3
"""After so many equal rows, the differences up to the jerk are all zero."""
_ROUNDING = 1e-12  # rad, by which a cell may differ from a start at the very end of a range
WIDEST_GAP = 0.04
"""In m. A wider gap is not measured."""
_LONGEST_STRIDE = 0.01  # rad between poses, summed over the joints; a hand moves about 5 mm
_EXIT_STEP = 0.002  # s between the places at which the ball is checked
_POSES_AT_ONCE = 2000  # to bound the memory


class Motion(NamedTuple):
    """Angles (times, J), at times on the spline's clock."""

    times: Array
    angles: Array


class Gaps(NamedTuple):
    """The narrowest gap among some pairs of solids at each time, in m."""

    name: str
    times: Array
    narrowest: Array
    collisions: list[Violation]


class Rate(NamedTuple):
    """The speed, acceleration or jerk of a table's set-points."""

    name: str
    unit: str
    times: Array
    values: Array
    """(times, J)."""
    limit: Array


class TableCheck(NamedTuple):
    """What was measured. All times count from the table's first row."""

    set_points: Motion
    rates: list[Rate]
    gaps: list[Gaps]
    broken: list[Violation]


def check_table(physics: Physics, first_time: float, rows: Motion, arm: Motion) -> TableCheck:
    """Check the `rows` that have set-points, and the motion of the model's `arm` under them."""
    model = collision_model(physics.file, physics.chain)
    gaps = []
    if pairs := model.of_arm(physics):
        for name, motion in (("the set-points", rows), ("the model's arm", arm)):
            times, angles = _in_short_strides(motion)
            gaps.append(_gaps(name, pairs, times - first_time, angles[:, None], None))
    if pairs := model.of_ball(physics.target.ball_radius):
        delays = np.arange(0, EXIT_TIME, _EXIT_STEP)
        angles, ball = ball_exit(physics, pairs, arm.times, arm.angles[..., None], delays)
        times = physics.clock.duration + delays - first_time
        gaps.append(_gaps("the ball", pairs, times, angles, ball))

    set_points = Motion(rows.times - first_time, rows.angles)
    rates = _rates(physics, *set_points)
    collisions = [collision for each in gaps for collision in each.collisions]
    broken = distinct([*_broken_limits(physics, set_points, rates), *collisions])
    return TableCheck(set_points, rates, gaps, broken)


def _in_short_strides(motion: Motion) -> Motion:
    """Resample a motion evenly along its path, so that nothing passes through between two poses."""
    strides = abs(np.diff(motion.angles, axis=0, prepend=motion.angles[:1])).sum(axis=1)
    travelled = np.cumsum(strides + _ROUNDING)
    places = np.linspace(0, travelled[-1], int(travelled[-1] / _LONGEST_STRIDE) + 2)
    times, *angles = (
        np.interp(places, travelled, each) for each in (motion.times, *motion.angles.T)
    )
    return Motion(times, np.column_stack(angles))


def _gaps(name: str, pairs: Pairs, times: Array, angles: Array, ball: Array | None) -> Gaps:
    parts = []
    for first in range(0, len(times), _POSES_AT_ONCE):
        some = slice(first, first + _POSES_AT_ONCE)
        parts.append(pairs.gaps(angles[some], WIDEST_GAP, None if ball is None else ball[some]))
    gaps = np.concatenate(parts)[..., 0]
    collisions = [
        Violation(pairs.name(pair), times[(gaps[:, pair] < 0).argmax()])
        for pair in np.flatnonzero(gaps.min(axis=0) < 0).tolist()
    ]
    return Gaps(name, times, gaps.min(axis=1), sorted(collisions, key=lambda each: each.time))


def _rates(physics: Physics, times: Array, angles: Array) -> list[Rate]:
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


def _broken_limits(physics: Physics, set_points: Motion, rates: list[Rate]) -> list[Violation]:
    times, angles = set_points
    chain = physics.chain
    found = []
    outside = np.maximum(chain.soft_lower - angles, angles - chain.soft_upper)
    for joint in np.flatnonzero(outside.max(axis=0) > _ROUNDING):
        found.append(Violation(range_name(physics, int(joint)), times[outside[:, joint].argmax()]))
    for rate in rates:
        sizes = abs(rate.values)
        for joint in np.flatnonzero(sizes.max(axis=0) > rate.limit):
            limit = f"the {rate.name} limit of {chain.names[joint]!r}"
            found.append(Violation(limit, rate.times[sizes[:, joint].argmax()]))
    return found
