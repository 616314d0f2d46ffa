"""Fitting a throw's start together with the response of the servo that made it.

The joints share a dead time and a damping ratio. Each has a lag of its own, near the others'.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from oche.lab.alignment import Match, Motion, centred_blocks, compared_times, misfit_of
from oche.models.arrays import Array
from oche.models.task.parts import Servo
from oche.simulation.engines.servo import response

_STEP = 0.005  # s, of the servo's simulation
_LAGS = 0.001, 0.5  # s, the range that is fitted
_DEAD_TIMES = 0.0, 0.3  # s
_DAMPINGS = 0.3, 20.0
_MOST_DAMPING_ALONE = 1.0  # in a lone throw, more hardly shows, but would put the start too late
_LEAST_FREQUENCY = 8.0  # rad/s; a slower servo that overshoots would explain a longer throw
_FIRST_LAG = 0.05  # s
_FIRST_DAMPING = 0.7
_OWN_LAG_COST = 0.02  # rad of error that weigh as much as a joint's lag that is e times the others'
_ARRIVED = 0.99  # share of its farthest progress, at which an arm has finished its motion
_LONGEST_RETURN = 0.4  # share of the table; a table that swings back is cut by no more
_MOST_TRIALS = 20
_TOLERANCE = 1e-3  # of the cost, at which a fit ends


class Tracking(NamedTuple):
    """Set-points, and the angles with which a robot followed them."""

    set_points: Motion
    angles: Motion


def lone_match(tracking: Tracking, arrival: float) -> Match:
    """Fit the start of the only throw that is known, under a servo without dead time.

    The `arrival` is the start plus the lag. It is far better determined than either, and so is
    fitted in place of the start.
    """
    joints = tracking.angles.q.shape[1]
    end = tracking.set_points.times[-1]

    def residuals(errors: Callable[[Servo, float], Array], values: Array) -> Array:
        later, log_lag, log_damping = values[:3]
        least_damping = min(_LEAST_FREQUENCY * np.exp(log_lag) / 2, _MOST_DAMPING_ALONE)
        servo = _servo(0.0, log_lag, max(log_damping, np.log(least_damping)), values[3:])
        start = arrival + later - np.exp(log_lag)
        return np.r_[errors(servo, start), _OWN_LAG_COST * values[3:]]

    ranges = [(-np.inf, np.inf), np.log(_LAGS), np.log([_DAMPINGS[0], _MOST_DAMPING_ALONE])]
    values = np.r_[0.0, np.log([_FIRST_LAG, _FIRST_DAMPING]), np.zeros(joints)]
    start = arrival
    last = _end_of_travel(tracking, arrival + end)
    # The first fit shows how early the throw may have begun, and the second takes that part in too.
    for _ in range(2):
        errors = _errors_in(tracking, start, last)
        values, remainder = _fit(partial(residuals, errors), values, ranges)
        start = float(arrival + values[0] - np.exp(values[1]))
    return Match(start, misfit_of(remainder[:-joints], tracking.set_points))


def shared_servo(earlier: Tracking, new: Tracking, first: Servo) -> Servo:
    """Fit one servo to two throws. The clock of the `new` one is only roughly right."""
    of_earlier, of_new = (
        _errors_in(tracking, 0.0, tracking.set_points.times[-1]) for tracking in (earlier, new)
    )

    def servo_of(values: Array) -> Servo:
        return _servo(values[1], values[2], values[3], values[4:])

    def residuals(values: Array) -> Array:
        servo = servo_of(values)
        return np.r_[of_earlier(servo, 0.0), of_new(servo, values[0]), _OWN_LAG_COST * values[4:]]

    ranges = [(-np.inf, np.inf), _DEAD_TIMES, np.log(_LAGS), np.log(_DAMPINGS)]
    dead_time = np.clip(first.delay.mean(), _STEP, _DEAD_TIMES[1])
    log_lag = np.log(np.clip(first.lag.mean(), *_LAGS))
    values = np.r_[0.0, dead_time, log_lag, 0.0, np.zeros(len(first.lag))]
    return servo_of(_fit(residuals, values, ranges)[0])


def _end_of_travel(tracking: Tracking, latest: float) -> float:
    """The time at which the arm has gone as far towards the table's last pose as it will.

    After it the arm may return to its start, of which the table says nothing.
    """
    set_points, angles = tracking
    length = set_points.times[-1]
    times = compared_times(latest - length, min(latest, angles.times[-1]))
    poses = angles.at(times)
    progress = (poses - poses[0]) @ (set_points.q[-1] - set_points.q[0])
    arrived = times[np.argmax(progress >= _ARRIVED * progress.max())]
    return float(max(arrived, latest - _LONGEST_RETURN * length))


def _servo(dead_time: float, log_lag: float, log_damping: float, own_log_lags: Array) -> Servo:
    ones = np.ones(len(own_log_lags))
    return Servo(dead_time * ones, np.exp(log_lag + own_log_lags), np.exp(log_damping) * ones)


def _errors_in(tracking: Tracking, first: float, last: float) -> Callable[[Servo, float], Array]:
    """Give the errors of any servo and start, in a fixed window of the angles' own clock."""
    set_points, angles = tracking
    times = compared_times(max(first, angles.times[0]), min(last, angles.times[-1]))
    measured = centred_blocks(angles.at(times))
    end = set_points.times[-1]
    grid = np.arange(set_points.times[0], end + _STEP, _STEP)
    travel = set_points.at(np.minimum(grid, end)) - set_points.q[0]

    def errors(servo: Servo, start: float) -> Array:
        followed = Motion(grid, response(servo, travel[..., None], _STEP)[..., 0])
        return (measured - centred_blocks(followed.at(np.minimum(times - start, end)))).ravel()

    return errors


def _fit(
    residuals: Callable[[Array], Array], values: Array, ranges: Sequence[Any]
) -> tuple[Array, Array]:
    """Return the best values and their residuals. Only the first values have `ranges`."""
    unbounded = [(-np.inf, np.inf)] * (len(values) - len(ranges))
    bounds = np.transpose([*ranges, *unbounded])
    fit = least_squares(
        residuals, values, bounds=bounds, x_scale="jac", ftol=_TOLERANCE, max_nfev=_MOST_TRIALS
    )
    return fit.x, fit.fun
