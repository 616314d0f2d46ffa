"""The exchangeable part of the method: a model of the arm's motion, fitted to the logged angles.

An arm that takes positions gets the response of its servo. Any other gets rigid-body dynamics,
which are fitted either to its measured motions alone, or together with its landings.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oche.fitted_arm.findings import Change, changes, fit_quality, fit_warnings, fits_poorly
from oche.fitted_arm.identification import MapEstimate, Posterior, identify
from oche.fitted_arm.noise_fit import Residuals
from oche.fitted_arm.observed import Observed, measured_throws
from oche.fitted_arm.servo_fit import fit_servo, tracking
from oche.fitted_arm.tracking_fit import fit_tracking
from oche.fitted_arm.unknowns import Unknowns
from oche.fitted_arm.variants import (
    as_setting,
    physics_with_values,
    task_with_settings,
    task_with_values,
)
from oche.models.arrays import Array
from oche.models.task import Task
from oche.models.task.physics import Physics

_NO_ESTIMATE = MapEstimate(np.zeros(0), np.zeros(0))
_POOR_TRACKING = 0.5  # the share of the squared errors that is noise, below which a fit is poor
_PLAUSIBLE_PAIRS = 6  # of arms from the posterior, on opposite sides of the most probable one


class ArmFit(NamedTuple):
    task: Task
    """The model with the fitted values."""
    probable: Physics
    plausible: list[Physics]
    """Arms that are drawn from the posterior."""
    changes: list[Change]
    quality: float
    is_poor: bool
    """Whether the arm plainly has something that the model lacks."""
    dead_time: float = 0.0
    """By which the real arm runs behind the model, in s. A servo's is in the model itself."""
    estimate: MapEstimate = _NO_ESTIMATE
    """From which the next fit starts."""
    residuals: Sequence[Residuals] = ()
    scatter: float = 0.0
    """This and the residuals are of the landings, if the fit has read those too."""
    warnings: Sequence[str] = ()


def fit_servo_arm(model: Task, batches: Sequence[Observed]) -> ArmFit:
    fit = fit_servo(model, *tracking(model, measured_throws(batches)))
    arm = {f"servo_{key}": as_setting(values) for key, values in vars(fit.servo).items()}
    task = task_with_settings(model, arm=arm)
    given = model.plant.servo
    assert given is not None
    columns = given.delay + given.lag, fit.servo.delay + fit.servo.lag, fit.trailing_errors
    changed = [
        Change("servo's delay plus lag", joint, "s", *values)
        for joint, values in zip(model.joint_names, np.transpose(columns).tolist())
    ]
    return ArmFit(task, task.physics, [task.physics], changed, fit.explained, is_poor=False)


def fit_tracking_arm(model: Task, batches: Sequence[Observed]) -> ArmFit:
    """Fit the dynamics to the measured motions.

    A task has no key for a dead time of its torques. The whole motion just comes so much later, so
    the gripper's delay counts as that much shorter.
    """
    unknowns = Unknowns(model, fix_target=True)
    fit = fit_tracking(unknowns, measured_throws(batches))
    is_torque_noise = np.r_[np.ones(unknowns.noise_size - 1), 0.0]
    estimate = MapEstimate(fit.x, fit.log_noise * is_torque_noise)
    values = unknowns.values(fit.x, estimate.noise)
    values = values._replace(angle_sensor=model.disturbance.angle_sensor)
    gripper_delay = as_setting(model.arm.gripper_delay - fit.dead_time)
    task = task_with_settings(task_with_values(model, values), arm={"gripper_delay": gripper_delay})
    changed = list(changes(unknowns, estimate, fit.x_errors, fit.log_noise_error * is_torque_noise))
    if fit.dead_time_error:
        changed.append(
            Change("commands' dead time", "", "s", 0.0, fit.dead_time, fit.dead_time_error)
        )
    probable = physics_with_values(replace(task.physics, disturbance=model.disturbance), values)
    is_poor = fit.quality < _POOR_TRACKING
    return ArmFit(task, probable, [probable], changed, fit.quality, is_poor, fit.dead_time)


def fit_arm_and_landings(
    model: Task,
    batches: Sequence[Observed],
    jitter: float,
    seed: int,
    generator: np.random.Generator,
    start: MapEstimate | None,
) -> ArmFit:
    """Fit the dynamics, the noise and the target's place together."""
    unknowns = Unknowns(model)
    full_fit = identify(unknowns, batches, seed, start if start and start.x.size else None)
    is_poor = fits_poorly(full_fit.residuals)
    posterior = full_fit
    if is_poor:
        posterior = _refit_with_fixed_noise(model, batches, seed, full_fit.estimate)
    x, noise, scatter = posterior.estimate
    task = task_with_values(model, unknowns.values(x, noise), jitter)
    # The fitted noise is a factor on that of the uncorrected model.
    base = replace(task.physics, disturbance=model.disturbance)
    offsets = _posterior_offsets(posterior.precision, generator)
    quality, _ = fit_quality(full_fit.residuals)
    return ArmFit(
        task=task,
        probable=physics_with_values(base, unknowns.values(x, noise)),
        plausible=[physics_with_values(base, unknowns.values(x + dx, noise)) for dx in offsets],
        changes=list(
            changes(unknowns, posterior.estimate, posterior.x_errors, posterior.noise_errors)
        ),
        quality=quality,
        is_poor=is_poor,
        estimate=full_fit.estimate,
        residuals=posterior.residuals,
        scatter=scatter,
        warnings=list(fit_warnings(unknowns, batches, full_fit)),
    )


def _refit_with_fixed_noise(
    model: Task, batches: Sequence[Observed], seed: int, estimate: MapEstimate
) -> Posterior:
    """Refit with the torque noise fixed, so that unmodelled dynamics do not inflate it.

    They inflate the sensors' error and the scatter instead, so the result keeps neither.
    """
    sensor_only = np.zeros_like(estimate.noise)
    sensor_only[-1] = estimate.noise[-1]
    unknowns = Unknowns(model, fix_torque_noise=True)
    posterior = identify(unknowns, batches, seed, estimate._replace(noise=sensor_only))
    with_given_noise = MapEstimate(posterior.estimate.x, np.zeros_like(estimate.noise))
    return posterior._replace(estimate=with_given_noise)


def _posterior_offsets(precision: Array, generator: np.random.Generator) -> Array:
    """Draw offsets of x from a normal with this precision, and append their opposites."""
    normals = generator.standard_normal((len(precision), _PLAUSIBLE_PAIRS))
    root = np.linalg.cholesky(precision)
    offsets = np.linalg.solve(root.T, normals).T
    return np.vstack([offsets, -offsets])
