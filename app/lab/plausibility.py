"""Checking a log's columns against the task and each other, for wrong units, signs and zeros.

The thresholds were chosen by trial, to pass noisy logs and rough models.
"""

import numpy as np

from oche.lab.misses import Misses
from oche.lab.samples import ANGLE_CHANNELS, Samples, Throw
from oche.models.arrays import Array
from oche.models.errors import warn
from oche.models.tables.reader import Table
from oche.models.task import Task

_DEGREE = np.pi / 180
_TURN = 2 * np.pi

_START_TOLERANCE = 0.1  # rad from arm.start
_SERVO_SAG = 0.15  # rad, added for the angle of a servo, which may give way to its load
_START_SENSOR_ERRORS = 6  # standard deviations of the angle sensor, added to that tolerance
_LARGEST_ANGLE = 4 * _TURN  # or one turn beyond the joint's range, if that is less

# An angle jumps if it changes by more than the first of these, plus so many ordinary changes.
_LEAST_JUMP = 0.2  # rad
_JUMP_RATIO = 10
_ORDINARY_SPEED = 0.9  # the quantile of a throw's speeds that gives an ordinary change

# The integral of a speed may differ from the angle by the sum of these, as an RMS.
_INTEGRAL_TOLERANCE = 0.03  # rad
_INTEGRAL_TOLERANCE_SHARE = 0.4  # of the larger of the two
_NEAR_ONE = 0.7, 1.4  # a ratio between these counts as 1

# Misses have the wrong unit if their RMS is over so many times the predicted one, plus a margin.
_WRONG_UNIT_RATIO = 8
_WRONG_UNIT_MARGIN = 0.5  # m
# They get a warning if they differ from the predicted ones by the sum of these, as an RMS.
_MISS_TOLERANCE = 0.25  # m
_MISS_TOLERANCE_SHARE = 0.25  # of the predicted misses


def check_motion(samples: Samples, task: Task) -> None:
    """Refuse angles and speeds that the task's arm cannot have had."""
    angle_channels = [channel for channel in ANGLE_CHANNELS if samples.has(channel)]
    for joint, name in enumerate(task.joint_names):
        for throw in samples.throws:
            for channel in angle_channels:
                _check_angle(samples.table, task, throw, channel, joint)
        for throw in samples.throws:
            _check_jumps(samples.table, throw, joint, name)
        if samples.has("qd"):
            _check_speed(samples, joint, name)


def check_misses(misses: Misses, predicted: Array) -> None:
    """Compare the logged misses with those (N, D) that the logged releases give in the task."""
    for column, logged, expected in zip(misses.columns, misses.values.T, predicted.T):
        if _rms(logged) > _WRONG_UNIT_RATIO * _rms(expected) + _WRONG_UNIT_MARGIN:
            worst = int(np.argmax(abs(logged)))
            problem = (
                f"{logged[worst]:g} m is far more than the {abs(expected[worst]):.2g} m that the "
                "release gives. It looks like centimetres or millimetres; if so, name the column "
                f"'{column} (cm)' or '{column} (mm)'"
            )
            raise misses.table.error(column, misses.rows[worst], problem)

        error = _rms(logged - expected)
        if error > _MISS_TOLERANCE + _MISS_TOLERANCE_SHARE * _rms(expected):
            suspect = "the task's board and arm.tip"
            if _rms(logged + expected) < error / 2:
                suspect = "its sign: right, up and long are positive"
            warn(
                f"{misses.table.source}: {column!r} is {error:.2g} m RMS from where the logged "
                f"releases send the dart; check {suspect}"
            )


def _check_angle(table: Table, task: Task, throw: Throw, channel: str, joint: int) -> None:
    """Refuse an angle that looks like degrees, or that does not begin at arm.start."""
    column = f"{channel}_{task.joint_names[joint]}"
    angle = throw.channels[channel][joint]
    first = float(angle.linear(np.zeros(1))[0])
    start = task.plant.start[joint]
    tolerance = _START_TOLERANCE + _START_SENSOR_ERRORS * task.disturbance.angle_sensor[joint]
    if task.controller.takes_positions and channel == "q":
        tolerance += _SERVO_SAG
    starts_elsewhere = abs(first - start) > tolerance
    fits_as_degrees = abs(first * _DEGREE - start) < min(tolerance, abs(start) / 2)

    range_end = max(abs(task.chain.lower[joint]), abs(task.chain.upper[joint]))
    largest = int(np.argmax(abs(angle.values)))
    is_too_large = abs(angle.values[largest]) > min(range_end + _TURN, _LARGEST_ANGLE)

    starts_in_degrees = starts_elsewhere and fits_as_degrees
    if starts_in_degrees or is_too_large:
        sample = 0 if starts_in_degrees else largest
        problem = (
            f"{angle.values[sample]:.4g} looks like degrees; "
            f"if so, name the column '{column} (deg)'"
        )
        raise table.error(column, angle.rows[sample], problem)
    if starts_elsewhere:
        problem = (
            f"{throw.name} starts at {first:.3g} rad, but the task's arm.start is {start:.3g}; "
            "check the joint's zero and sign, and that this row is the throw's start"
        )
        raise table.error(column, angle.rows[0], problem)


def _check_jumps(table: Table, throw: Throw, joint: int, name: str) -> None:
    """Refuse an angle that jumps, as when an encoder wraps round or a sample is lost."""
    angle = throw.channels["q"][joint]
    changes = abs(np.diff(angle.values))
    spans = np.diff(angle.times)
    ordinary_speed = np.quantile(changes / spans, _ORDINARY_SPEED)
    ordinary_changes = ordinary_speed * np.maximum(spans, np.median(spans))
    is_jump = changes > _LEAST_JUMP + _JUMP_RATIO * ordinary_changes
    if is_jump.any():
        first = is_jump.argmax()
        problem = (
            f"the angle leaps by {changes[first]:.3g} rad; "
            "unwrap it, or empty the cell if the sample is bad"
        )
        raise table.error(f"q_{name}", angle.rows[first + 1], problem)


def _check_speed(samples: Samples, joint: int, name: str) -> None:
    """Refuse a speed whose integral does not follow the angle, if they are large enough."""
    angle_changes = []
    speed_integrals = []
    for throw in samples.throws:
        angle = throw.channels["q"][joint]
        speed = throw.channels["qd"][joint]
        angle_changes.append(angle.linear(speed.times[1:]) - angle.values[0])
        speed_integrals.append(np.cumsum(np.diff(speed.times) * speed.values[1:]))
    by_angle = np.concatenate(angle_changes)
    by_speed = np.concatenate(speed_integrals)
    motion = max(_rms(by_angle), _rms(by_speed))
    if _rms(by_angle - by_speed) <= _INTEGRAL_TOLERANCE + _INTEGRAL_TOLERANCE_SHARE * motion:
        return

    column = f"qd_{name}"
    ratio = by_speed @ by_angle / max(by_angle @ by_angle, np.finfo(float).tiny)
    low, high = _NEAR_ONE
    if low < ratio * _DEGREE < high:
        advice = f"it looks like degrees a second; if so, name the column '{column} (deg/s)'"
    elif low < ratio / _DEGREE < high:
        advice = f"the angle looks like degrees; if so, name its column 'q_{name} (deg)'"
    else:
        advice = "check its sign and unit, or leave the speeds out"
    speed = samples.throws[0].channels["qd"][joint]
    fastest_row = speed.rows[np.argmax(abs(speed.values))]
    problem = f"the speed is {ratio:.3g} times the rate of q_{name}; {advice}"
    raise samples.table.error(column, fastest_row, problem)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
