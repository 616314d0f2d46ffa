"""Fitting rigid-body dynamics to measured motions alone, by least squares on the angles.

Unlike `identification.py`, it does not take the model to be complete. What it leaves unexplained
counts as a few smooth errors of each joint, so what the model lacks cannot force wild values.
Besides the values of `Unknowns`, it fits one dead time, by which all commands arrive late.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from oche.fitted_arm.anchor import noisy_angles
from oche.fitted_arm.observed import MeasuredThrow
from oche.fitted_arm.servo_fit import INDEPENDENT_ERRORS, error_variances
from oche.fitted_arm.unknowns import Unknowns
from oche.fitted_arm.variants import physics_with_values, task_with_values
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.simulation.engines.batch import Q
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.noise import noise_free
from oche.simulation.throws import batch_of

_MOST_THROWS = 12  # the latest
_COMPARED_TIMES = 20  # of each throw
_DEAD_TIME_SD = 0.02  # s, of the prior
_LARGEST_DEAD_TIME = 0.25  # share of controller.duration
_LARGEST_ERROR = 1.0  # rad; it stands for a model whose motion overflows
_ROUNDS = 2  # of fitting the values and then the size of their errors
_EVALUATIONS = 6  # at most, in each round
_TOLERANCE = 1e-2  # of the cost, at which a round ends
_DIFFERENCE_STEP = 1e-3  # in standard deviations of the prior
_STABLE_SHARES = 1, 0.5, 0.2  # of the change, tried in turn until the model is stable
_NOISE_PRIOR_THROWS = 1  # the model's own noise counts for so many repeated throws


class TrackingFit(NamedTuple):
    x: Array
    x_errors: Array
    dead_time: float
    dead_time_error: float
    log_noise: float
    """The logarithm of the factor on all torque noise."""
    log_noise_error: float
    quality: float
    """The share of the angles' squared errors that the noise explains."""


def fit_tracking(unknowns: Unknowns, throws: Sequence[MeasuredThrow]) -> TrackingFit:
    model = unknowns.model
    throws = throws[-_MOST_THROWS:]
    policies = np.array([throw.policy for throw in throws])
    no_change = np.zeros(unknowns.noise_size)
    end = min(model.controller.duration, *(throw.motion.end for throw in throws))
    steps = np.linspace(0, int(end / model.controller.dt), _COMPARED_TIMES + 1)[1:].astype(int)
    times = model.controller.dt * steps
    ends = np.full(len(throws), end)
    batch = batch_of(model.physics, policies, noise_free(model.physics, ends))
    measured = np.stack([throw.motion.at(times)[0] for throw in throws], axis=-1)
    physics = model.physics
    # A dead time is allowed for by the gripper's command. Throws that end at their release, as
    # simulated ones do, do not show that anything heeds it.
    dead_time_sd = _DEAD_TIME_SD * any(throw.goes_on for throw in throws)

    def errors_at(point: Array) -> Array:
        """The model's angles less the measured ones, (times, J, N), for x and the dead time."""
        arm = physics_with_values(physics, unknowns.values(point[:-1], no_change))
        angles = COMPILED(arm, batch, Logging.WITHOUT_TORQUE).log[Q]
        late_steps = np.maximum(steps - dead_time_sd * point[-1] / model.controller.dt, 0)
        before, share = np.divmod(late_steps, 1)
        earlier = angles[before.astype(int)]
        later = angles[np.minimum(before.astype(int) + 1, steps[-1])]
        errors = earlier + share[:, None, None] * (later - earlier) - measured
        return np.clip(np.nan_to_num(errors, nan=_LARGEST_ERROR), -_LARGEST_ERROR, _LARGEST_ERROR)

    def residuals(point: Array, weights: Array) -> Array:
        return np.r_[(weights[:, None] * errors_at(point)).ravel(), point]

    def jacobian(point: Array, weights: Array) -> Array:
        moved = [residuals(row, weights) for row in point + _DIFFERENCE_STEP * np.eye(len(point))]
        return (np.array(moved) - residuals(point, weights)).T / _DIFFERENCE_STEP

    longest = _LARGEST_DEAD_TIME * model.controller.duration / _DEAD_TIME_SD
    bounds = np.r_[unknowns.lowest, 0], np.r_[unknowns.highest, longest]
    point = np.zeros(len(unknowns.kinds) + 1)
    for _ in range(_ROUNDS):
        squares = np.mean(errors_at(point) ** 2, axis=(0, 2))
        weights = np.sqrt(INDEPENDENT_ERRORS / measured[:, 0].size / error_variances(squares))
        solution = least_squares(
            residuals,
            point,
            jacobian,
            bounds,
            "dogbox",
            _TOLERANCE,
            max_nfev=_EVALUATIONS,
            args=(weights,),
        )
        point = solution.x
        point[:-1], task = _stable(unknowns, point[:-1])
        # Only a whole task works out the speed over which friction sets in.
        physics = replace(physics, plant=task.plant)

    errors = np.sqrt(np.diag(np.linalg.inv(solution.jac.T @ solution.jac)))
    expected = noisy_angles(task.physics, policies[-1], steps).var(axis=-1).mean()
    factor, repeats = _noise_factor(throws, measured, expected)
    return TrackingFit(
        x=point[:-1],
        x_errors=errors[:-1],
        dead_time=float(dead_time_sd * point[-1]),
        dead_time_error=float(dead_time_sd * errors[-1]),
        log_noise=float(np.log(factor) / 2),
        log_noise_error=1 / np.sqrt(2 * (repeats + _NOISE_PRIOR_THROWS)),
        quality=float(min(factor * expected / np.mean(errors_at(point) ** 2), 1)),
    )


def _stable(unknowns: Unknowns, x: Array) -> tuple[Array, Task]:
    """Shorten a change until its model is stable, and return it with that model."""
    no_change = np.zeros(unknowns.noise_size)
    for share in _STABLE_SHARES:
        with suppress(OcheError):
            return share * x, task_with_values(
                unknowns.model, unknowns.values(share * x, no_change)
            )
    return np.zeros_like(x), unknowns.model


def _noise_factor(
    throws: Sequence[MeasuredThrow], measured: Array, expected: float
) -> tuple[float, int]:
    """The factor on the noise's variance, and the number of repeated throws that show it.

    Only throws of one policy can tell noise from an error of the model.
    """
    squares = 0.0
    repeats = 0
    for _, group in groupby(range(len(throws)), lambda index: throws[index].policy.tobytes()):
        angles = measured[..., list(group)]
        squares += angles.shape[-1] * angles.var(axis=-1).mean()
        repeats += angles.shape[-1] - 1
    if not expected:
        return 1.0, repeats
    return (_NOISE_PRIOR_THROWS + squares / expected) / (_NOISE_PRIOR_THROWS + repeats), repeats
