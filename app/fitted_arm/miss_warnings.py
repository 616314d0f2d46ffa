"""Warnings about what a fitted model leaves unexplained, where that matters to the miss."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from oche.fitted_arm.anchor import model_states
from oche.fitted_arm.findings import IMPLAUSIBLE_X, landing_warnings
from oche.fitted_arm.fitted_model import FittedModel
from oche.fitted_arm.measured_release import MeasuredRelease
from oche.fitted_arm.observed import Observed, measured_throws
from oche.fitted_arm.release import NAMES
from oche.fitted_arm.release_fit import ReleaseFit
from oche.fitted_arm.search import Search
from oche.fitted_arm.servo_fit import fit_servo, tracking
from oche.models.arm.chain import UP
from oche.models.arrays import Array, squared_norm
from oche.models.task import Task
from oche.simulation.flight import landing

# The thresholds were chosen by trial.
_MATTERING_MISS = 0.02  # m RMS
_RECENT_BATCHES = 3  # whose landings show what the model leaves unexplained
_SCATTER_ERRORS = 2  # standard errors, by which a scatter must exceed what is usual
_STIFF_SHARE = 0.35  # a servo follows its own response so much closer than the task's law does
_TRAILING_SERVO = 0.05  # s by which it trails more than the task's law does


def miss_warnings(
    model: Task, batches: Sequence[Observed], fitted: FittedModel, search: Search, policy: Array
) -> Iterator[str]:
    if fitted.arm.is_poor and model.controller.feedback:
        yield from _stiff_servo(model, batches)
    if fitted.release and fitted.measured:
        yield from _uncertain_motion(fitted.measured, search, policy)
        yield from _unexplained_release(fitted.release)
    elif fitted.arm.is_poor:
        yield from _unexplained_motion(batches, fitted, search)
    yield from fitted.arm.warnings
    if fitted.timing.is_clearly_late:
        side = "after" if fitted.lateness > 0 else "before"
        yield (
            f"the darts leave {1000 * abs(fitted.lateness):.1f} ms {side} controller.duration on "
            "average. The policy allows for that, but the corrected task has no setting for it"
        )
    yield from _out_of_reach(model, fitted, search, policy)


def _stiff_servo(model: Task, batches: Sequence[Observed]) -> Iterator[str]:
    """Fit a servo's response both to the measured motions and to those of the task's own law."""
    throws = measured_throws(batches)[-1:]
    if not throws:
        return
    set_points, angles = tracking(model, throws)
    times = model.controller.dt * np.arange(2, len(angles), dtype=float)
    under_law = set_points.copy()
    under_law[2:, :, 0] = model_states(model.physics, throws[0].policy[None], times)[0, 0]
    measured = fit_servo(model, set_points, angles)
    expected = fit_servo(model, set_points, under_law)
    trailing = [np.median(fit.servo.delay + fit.servo.lag) for fit in (measured, expected)]
    is_stiff = measured.rms_error < _STIFF_SHARE * expected.rms_error
    trails = trailing[0] > trailing[1] + _TRAILING_SERVO and measured.rms_error < expected.rms_error
    if is_stiff or trails:
        yield (
            f"the arm follows its set-points {1000 * trailing[0]:.0f} ms late, and more closely "
            "than the task's gains allow, as a robot's own position servo does. If it takes "
            "positions, start again from `oche init --interface position`"
        )


def _uncertain_motion(measured: MeasuredRelease, search: Search, policy: Array) -> Iterator[str]:
    unexplained = measured.motion_deviation(policy)
    if unexplained > max(_MATTERING_MISS, search.bias_and_spread(policy)[1]):
        yield (
            "the model explains the throws only in part, and the next one differs from those so "
            f"far. That adds {100 * unexplained:.1f} cm to the predicted miss, and may add more"
        )


def _unexplained_release(release: ReleaseFit) -> Iterator[str]:
    if release.needs_longer_logs:
        yield (
            "the logs end too soon after the gripper's command to show when the dart leaves; log "
            "the angles through the braking"
        )
    implausible = np.array(NAMES)[abs(release.implausibility) > IMPLAUSIBLE_X]
    if implausible.size:
        yield (
            f"the landings are explained only by an implausible {' and '.join(implausible)}; check "
            "the model, and the units and signs of the misses"
        )
    relative_error = 1 / np.sqrt(2 * max(release.errors.size, 1))
    is_clear = release.scatter * (1 - _SCATTER_ERRORS * relative_error) > _MATTERING_MISS / 2
    yield from landing_warnings(release.scatter if is_clear else 0.0, release.weights)


def _unexplained_motion(
    batches: Sequence[Observed], fitted: FittedModel, search: Search
) -> Iterator[str]:
    errors = np.vstack([batch.miss for batch in fitted.arm.residuals[-_RECENT_BATCHES:]])
    _, spread = search.bias_and_spread(batches[-1].policy)
    unexplained = np.sqrt(max(squared_norm(errors).mean() - spread**2, 0))
    if unexplained > max(_MATTERING_MISS, spread):
        yield (
            f"the corrected model cannot explain the throws: their landings are "
            f"{100 * unexplained:.1f} cm RMS from where it expects them. The arm has something "
            "that the model lacks, such as a springy joint or other gains, so the predicted miss "
            "may be too small"
        )


def _out_of_reach(model: Task, fitted: FittedModel, search: Search, policy: Array) -> Iterator[str]:
    def misses_plainly(policy: Array) -> bool:
        bias, spread = search.bias_and_spread(policy)
        return bias > max(_MATTERING_MISS, spread)

    if not misses_plainly(policy):
        return
    best = search.unhindered(policy)  # a step may have been short only for caution
    if not misses_plainly(best):
        return

    # Follow the best throw down to the target's level. Places are given in the user's own frame.
    target = fitted.physics.target
    _, arrives, offset, _ = landing(replace(target, normal=-UP), *search.launch(best))
    place = model.target.aim + offset[0]
    wanted, reached = (
        np.linalg.norm((point - model.chain.shoulder)[:2]) for point in (model.target.aim, place)
    )
    if not arrives[0]:
        limit = f"the highest that the arm can throw towards it is about {place[2]:.2f} m"
    elif reached < wanted:
        limit = f"the farthest that the arm can throw towards it is about {reached:.2f} m"
    else:
        limit = f"the best throw misses it by {100 * search.bias_and_spread(best)[0]:.0f} cm"
    yield (
        f"the target, {wanted:.2f} m away and {model.target.aim[2]:.2f} m high, is out of reach: "
        f"{limit}. Another arm.start or controller.duration may help"
    )
