"""Fitting a model to throws: its release, its arm, and what those two leave unexplained."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oche.fitted_arm.anchor import Anchor
from oche.fitted_arm.arm_fit import ArmFit, fit_arm_and_landings, fit_servo_arm, fit_tracking_arm
from oche.fitted_arm.identification import MapEstimate
from oche.fitted_arm.measured_release import MeasuredRelease
from oche.fitted_arm.noise_fit import Residuals
from oche.fitted_arm.observed import Observed, measured_throws
from oche.fitted_arm.release import DELAY, task_with_release
from oche.fitted_arm.release_fit import ReleaseFit, fit_release, is_clear
from oche.fitted_arm.residual_model import ResidualModel
from oche.fitted_arm.timing import LARGEST_JITTER, Timing, timing_of
from oche.fitted_arm.variants import lengthened
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE
from oche.models.task.physics import Physics


class FittedModel(NamedTuple):
    arm: ArmFit
    timing: Timing
    lateness: float
    """By how much the darts are expected to leave after controller.duration, in s."""
    overrun: float
    """How long a throw must go on beyond the corrected task's latest release, in s."""
    residual_model: ResidualModel | None
    release: ReleaseFit | None = None
    measured: MeasuredRelease | None = None
    """This and the release are absent where the landings are fitted through the dynamics."""

    @property
    def physics(self) -> Physics:
        """That of the corrected task, with time steps for the latest release."""
        return lengthened(self.arm.task.physics, self.overrun)


def fit_model(
    model: Task,
    batches: Sequence[Observed],
    seed: int,
    generator: np.random.Generator,
    start: MapEstimate | None,
) -> FittedModel:
    """Fit the release from the measured motion, unless the dynamics explain the landings as well.

    The dynamics are the better guide to a noisy motion that is logged only up to the release.
    """
    timing = timing_of(model, batches)
    throws = measured_throws(batches)
    if model.controller.takes_positions and not throws:
        raise OcheError("the history's throws have too few steps to show the servo's response")
    release = fit_release(model, batches, timing)
    with_landings = [batch for batch in batches if batch.has_landings]
    needs_release = (
        model.controller.takes_positions
        or not with_landings
        or (bool(throws) and timing.marks_are_commands)
        or is_clear(release, model, batches, timing)
    )
    if not needs_release:
        arm = fit_arm_and_landings(model, with_landings, timing.jitter, seed, generator, start)
        if not (arm.is_poor and any(throw.goes_on for throw in throws)):
            lateness = timing.lateness if timing.is_clearly_late else 0.0
            residual_model = ResidualModel(
                arm.task.physics, with_landings, arm.residuals, arm.is_poor
            )
            return FittedModel(arm, timing, lateness, lateness, residual_model)

    jitter = release.jitter
    if not timing.marks_are_commands:
        jitter = float(np.hypot(jitter, timing.jitter))
    jitter = min(jitter, LARGEST_JITTER * model.controller.duration)
    released = task_with_release(model, release.change, jitter)
    fit_arm = fit_servo_arm if model.controller.takes_positions else fit_tracking_arm
    arm = fit_arm(released, batches)
    return _anchored(model, batches, timing, release, arm)


def _anchored(
    model: Task, batches: Sequence[Observed], timing: Timing, release: ReleaseFit, arm: ArmFit
) -> FittedModel:
    # Until the delay is well known, the throw goes on as long as the rough model's would.
    delay_error = float(np.linalg.norm(release.root_covariance[DELAY]))
    unused_jitter = max(model.noise.release - arm.task.noise.release, 0)
    overrun = timing.lateness + min(delay_error, RELEASE_RANGE * unused_jitter)

    throws = measured_throws(batches)
    if timing.lateness > RELEASE_RANGE * model.noise.release:
        throws = measured_throws(batches[1:]) or throws  # the first table was braking by then
    probable = lengthened(arm.probable, overrun)
    anchor = Anchor(probable, throws, model.controller.duration + timing.lateness, arm.dead_time)
    measured = MeasuredRelease(probable, release, anchor, throws[-1].policy)

    residual_model = None
    if release.throws:
        residuals = [
            Residuals(np.zeros((1, 0)), error[None], variance[None], weight[None])
            for error, variance, weight in zip(release.errors, release.variances, release.weights)
        ]
        residual_model = ResidualModel(probable, release.throws, residuals, poor_fit=False)
    return FittedModel(arm, timing, timing.lateness, overrun, residual_model, release, measured)
