"""The exchangeable part of the method: a model of the arm's motion, fitted to the logged angles.

An arm that takes positions gets the response of its servo. Any other gets rigid-body dynamics.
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
    estimate: MapEstimate
    """From which the next fit starts."""
    residuals: list[Residuals]
    scatter: float
    """This and the residuals are of the landings, if the fit has read those too."""
    warnings: list[str]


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
    nothing = MapEstimate(np.zeros(0), np.zeros(0))
    return ArmFit(
        task, task.physics, [task.physics], changed, fit.explained, False, nothing, [], 0.0, []
    )


def fit_rigid_arm(
    model: Task,
    batches: Sequence[Observed],
    jitter: float,
    seed: int,
    generator: np.random.Generator,
    start: MapEstimate | None,
    fits_landings: bool = True,
) -> ArmFit:
    """Fit the dynamics and the noise. If it `fits_landings`, it also fits the target's place."""
    unknowns = Unknowns(model, fix_target=not fits_landings)
    if start is not None and len(start.x) != len(unknowns.kinds):
        start = None
    # Only throws that share a policy can tell noise from an error of the model.
    can_fit_noise = fits_landings or any(batch.throws > 1 for batch in batches)
    with_fixed_noise = Unknowns(model, fix_torque_noise=True, fix_target=not fits_landings)
    full_fit = identify(unknowns if can_fit_noise else with_fixed_noise, batches, seed, start)
    is_poor = fits_poorly(full_fit.residuals) or not can_fit_noise
    posterior = full_fit
    if is_poor and can_fit_noise:
        posterior = _refit(with_fixed_noise, batches, seed, full_fit.estimate)
    x, noise, scatter = posterior.estimate
    if is_poor:  # what the model lacks has inflated the sensors' error and the scatter
        posterior = posterior._replace(estimate=MapEstimate(x, np.zeros_like(noise)))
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
        changes=list(changes(unknowns, posterior)),
        quality=quality,
        is_poor=is_poor,
        estimate=full_fit.estimate,
        residuals=posterior.residuals,
        scatter=scatter,
        warnings=list(fit_warnings(unknowns, batches, full_fit)) if fits_landings else [],
    )


def _refit(
    unknowns: Unknowns, batches: Sequence[Observed], seed: int, estimate: MapEstimate
) -> Posterior:
    """Refit with the torque noise fixed, so that unmodelled dynamics do not inflate it."""
    sensor_only = np.zeros_like(estimate.noise)
    sensor_only[-1] = estimate.noise[-1]
    return identify(unknowns, batches, seed, estimate._replace(noise=sensor_only))


def _posterior_offsets(precision: Array, generator: np.random.Generator) -> Array:
    """Draw offsets of x from a normal with this precision, and append their opposites."""
    normals = generator.standard_normal((len(precision), _PLAUSIBLE_PAIRS))
    root = np.linalg.cholesky(precision)
    offsets = np.linalg.solve(root.T, normals).T
    return np.vstack([offsets, -offsets])
