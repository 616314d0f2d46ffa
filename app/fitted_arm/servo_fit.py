"""Fitting the response of a robot's own servo, from its set-points and angles alone.

Each joint has three values: its dead time, and the logarithms of its lag and its damping ratio. A
value is the sum of a part that all joints share and a part of the joint's own, so that a joint
which hardly moved takes after the others. Shapes use T time steps, J joints and N throws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from oche.fitted_arm.observed import MeasuredThrow
from oche.models.arrays import Array
from oche.models.task import Task
from oche.models.task.parts import Servo, per_joint
from oche.simulation.controller import desired
from oche.simulation.engines.servo import response

# Standard deviations of the prior, for each of the three values.
_SHARED_SD = np.array([0.05, 2.0, 1.2])
_OWN_SD = np.array([0.004, 0.3, 0.5])
_LOWEST = np.array([0.0, np.log(5e-4), np.log(0.2)])[:, None]
_HIGHEST = np.array([0.5, np.log(1.0), np.log(30.0)])[:, None]

_MOST_THROWS = 6  # the latest
_COMPARED_TIMES = 30  # of each throw
INDEPENDENT_ERRORS = 6  # in a joint's motion. They are smooth, and much the same in every throw
_LEAST_ERROR = 1e-4  # rad
_FIRST_ERROR = 0.003  # rad, before any fit
_FIRST_LAG_SHARE = 0.7  # of the time by which the arm trails; the rest starts as dead time
_DIFFERENCE_STEP = 1e-4  # in standard deviations of the prior
_ROUNDS = 2  # of fitting the values and then the size of their errors
_EVALUATIONS = 15  # at most, in each round
_TOLERANCE = 1e-3  # of the cost, at which a round ends


class ServoFit(NamedTuple):
    servo: Servo
    trailing_errors: Array
    """The standard error of each joint's dead time plus lag, in s."""
    rms_error: float
    """Of the angles, in rad."""
    explained: float
    """The share of the squared tracking error that the response explains."""


def tracking(model: Task, throws: Sequence[MeasuredThrow]) -> tuple[Array, Array]:
    """The latest throws' set-points and measured angles after each step, each (T, J, N)."""
    throws = throws[-_MOST_THROWS:]
    end = min(model.controller.duration, *(throw.motion.end for throw in throws))
    times = np.arange(0, end, model.controller.dt)
    set_points = [desired(model.physics, throw.policy, times)[0] for throw in throws]
    angles = [throw.motion.at(times)[0] for throw in throws]
    return np.stack(set_points, axis=-1), np.stack(angles, axis=-1)


def fit_servo(model: Task, set_points: Array, angles: Array) -> ServoFit:
    """Fit the motions from their first angles on, so that a steady sag does not count."""
    dt = model.controller.dt
    joints = model.chain.joints
    inputs = set_points - set_points[0]
    travel = angles - angles[0]
    compared = slice(None, None, max(len(inputs) // _COMPARED_TIMES, 1))
    given = _given_values(model)

    # x holds the shared parts, and then each joint's own: (3, 1 + J), in standard deviations.
    mixing = np.c_[np.ones(joints), np.eye(joints)]
    deviations = np.c_[_SHARED_SD, np.tile(_OWN_SD[:, None], joints)]

    def values_at(x: Array) -> Array:
        return given + (x.reshape(deviations.shape) * deviations) @ mixing.T

    def errors_at(values: Array) -> Array:
        """What the response leaves unexplained: (J, compared times · N)."""
        errors = response(_servo(values), inputs, dt) - travel
        return errors[compared].swapaxes(0, 1).reshape(joints, -1)

    def residuals(x: Array, weights: Array) -> Array:
        return np.r_[(weights * errors_at(values_at(x))).ravel(), x]

    def jacobian(x: Array, weights: Array) -> Array:
        values = values_at(x)
        errors = errors_at(values)
        columns = []
        for kind, step in enumerate(_DIFFERENCE_STEP * np.diag(_SHARED_SD)):
            # The joints are independent, so one difference serves them all.
            by_value = weights * (errors_at(values + step[:, None]) - errors) / step[kind]
            by_part = by_value[..., None] * (mixing * deviations[kind])[:, None]
            columns.append(by_part.reshape(errors.size, -1))
        return np.vstack([np.hstack(columns), np.eye(len(x))])

    x = np.zeros(deviations.shape)
    x[:, 0] = (_first_values(inputs, travel, dt) - given.mean(axis=1)) / _SHARED_SD
    x = x.ravel()
    error_sd = np.full((joints, 1), _FIRST_ERROR)
    entries = len(inputs[compared]) * inputs.shape[-1]
    for _ in range(_ROUNDS):
        weights = np.sqrt(INDEPENDENT_ERRORS / entries) / error_sd
        solution = least_squares(
            residuals, x, jacobian, ftol=_TOLERANCE, max_nfev=_EVALUATIONS, args=(weights,)
        )
        x = solution.x
        errors = errors_at(values_at(x))
        squares = np.mean(errors**2, axis=1, keepdims=True)
        error_sd = np.sqrt(error_variances(squares))

    servo = _servo(values_at(x))
    by_delay = mixing * deviations[0]
    by_lag = mixing * deviations[1] * servo.lag[:, None]
    by_x = np.hstack([by_delay, by_lag, np.zeros_like(by_lag)])
    covariance = by_x @ np.linalg.solve(solution.jac.T @ solution.jac, by_x.T)
    tracking_square = np.mean((inputs - travel) ** 2) + _LEAST_ERROR**2
    return ServoFit(
        servo=servo,
        trailing_errors=np.sqrt(np.diag(covariance)),
        rms_error=float(np.sqrt(squares.mean())),
        explained=float(max(1 - squares.mean() / tracking_square, 0)),
    )


def error_variances(squares: Array) -> Array:
    """Pool each joint's mean squared error with the others', since it may be small by luck."""
    return np.asarray((squares + np.median(squares)) / 2 + _LEAST_ERROR**2)


def _given_values(model: Task) -> Array:
    delay, lag, damping = (
        per_joint(f"arm.{key}", getattr(model.arm, key), model.chain)
        for key in ("servo_delay", "servo_lag", "servo_damping")
    )
    return np.array([delay, np.log(np.maximum(lag, np.exp(_LOWEST[1]))), np.log(damping)])


def _first_values(inputs: Array, travel: Array, dt: float) -> Array:
    """Start from the time by which the arm trails, by regressing its error on its speed."""
    speeds = np.gradient(travel, dt, axis=0)
    trailing = np.sum((inputs - travel) * speeds) / max(np.sum(speeds**2), _LEAST_ERROR**2)
    trailing = max(trailing, dt)
    return np.array([(1 - _FIRST_LAG_SHARE) * trailing, np.log(_FIRST_LAG_SHARE * trailing), 0.0])


def _servo(values: Array) -> Servo:
    delay, log_lag, log_damping = np.clip(values, _LOWEST, _HIGHEST)
    return Servo(delay, np.exp(log_lag), np.exp(log_damping))
