"""What a user is told of a fit: the changes to the model, the fit's quality, and warnings."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from oche.fitted_arm.identification import MapEstimate, Posterior
from oche.fitted_arm.noise_fit import Residuals
from oche.fitted_arm.observed import Observed
from oche.fitted_arm.release import NAMES, UNITS, release_values
from oche.fitted_arm.release_fit import ReleaseFit
from oche.fitted_arm.unknowns import FINEST_SENSOR, Unknowns
from oche.fitted_arm.variants import TARGET_KEYS, values_of
from oche.models.arrays import Array
from oche.models.task import Task

_JOINT_UNITS = {
    "mass": "kg",
    "damping": "N·m·s/rad",
    "friction": "N·m",
    "stops": "N·m/rad",
    "lag": "s",
}
_ADDITIVE = "additive noise"
_MULTIPLICATIVE = "multiplicative noise"
_SENSORS = "angle sensors' error"

# A change is clear beyond so many standard errors. Chance takes one of an arm's 20 to 40 quantities
# that far in about 1% of fits.
_CLEAR_ERRORS = 3.5
_CLEAR_NOISE_FACTOR = 1.3  # the fit of a noise stops once its steps are smaller than this

# A fit is poor if its quality is under the first of these, and below 1 by more than the second.
_POOR_QUALITY = 0.9
_POOR_QUALITY_ERRORS = 4  # standard errors

# Thresholds of the other warnings, chosen by trial.
IMPLAUSIBLE_X = 4.5  # standard deviations of the prior
_IMPLAUSIBLE_NOISE_FACTOR = 4
_LARGE_SCATTER = 0.015  # m
_LARGE_SCATTER_SHARE = 0.7  # of the misses' whole standard deviation
_OUTLIER_WEIGHT = 0.05
_START_TOLERANCE = 0.02  # rad
_START_SENSOR_ERRORS = 4  # standard deviations of the angle sensor, added to that tolerance


class Change(NamedTuple):
    """One fitted quantity, in the model as given and as corrected."""

    quantity: str
    where: str
    """A joint's name, or empty for the whole arm. A joint's mass is all up to the next joint."""
    unit: str
    before: float
    after: float
    standard_error: float | None = None
    """That of `after`, if the model lacks nothing of the plant. A stored noise may have none."""

    def __str__(self) -> str:
        error = "" if self.standard_error is None else f" ± {self.standard_error:.2g}"
        name = f"{self.quantity} at {self.where}" if self.where else self.quantity
        return f"{name}: {self.before:.4g} -> {self.after:.4g}{error} {self.unit}".rstrip()

    @property
    def is_clear(self) -> bool:
        """Whether it is too large to be chance, given how many quantities are examined together."""
        smaller, larger = sorted((self.before, self.after))
        is_noise = self.quantity in (_ADDITIVE, _MULTIPLICATIVE, _SENSORS)
        if is_noise and larger <= _CLEAR_NOISE_FACTOR * smaller:
            return False
        return larger - smaller > _CLEAR_ERRORS * (self.standard_error or 0.0)


def changes(
    unknowns: Unknowns, estimate: MapEstimate, x_errors: Array, noise_errors: Array
) -> Iterator[Change]:
    """List every quantity of the dynamics that was fitted, whether or not its change is clear."""
    model = unknowns.model
    x, noise, _ = estimate
    before = values_of(model)
    after = unknowns.values(x, noise)
    # Each value depends on one unknown, so this moves each value by its own standard error. A value
    # that does not move was not fitted.
    upper = unknowns.values(x + x_errors, noise + noise_errors)

    for kind, unit in _JOINT_UNITS.items():
        is_shared = kind == "lag" and np.ptp(before.lag) == 0
        joints = [""] if is_shared else model.joint_names
        columns = [getattr(values, kind) for values in (before, after, upper)]
        for joint, old, new, high in zip(joints, *columns):
            if high != new:
                yield _change(kind, joint, unit, old, new, high)

    # The fit of a noise that the model lacks starts a little above zero. Only a clear rise from
    # there is a finding.
    has_not_risen = noise < _CLEAR_ERRORS * noise_errors
    is_absent = (before.additive == 0) & has_not_risen[: model.chain.joints]
    additive = np.where(is_absent, 0.0, after.additive)
    for joint, old, new, high in zip(model.joint_names, before.additive, additive, upper.additive):
        yield _change(_ADDITIVE, joint, "N·m", old, new, high)

    for key, old, new, high in zip(TARGET_KEYS, before.target, after.target, upper.target):
        if high != new:
            yield _change(f"target's {key}", "", "m", old, new, high)

    if model.disturbance.covariance.c.any():
        (new,) = after.multiplicative
        (high,) = upper.multiplicative
        yield _change(_MULTIPLICATIVE, "", "times the model's", 1.0, new, high)

    old, new, high = (values.angle_sensor.mean() for values in (before, after, upper))
    if high != new and max(old, new) > FINEST_SENSOR:
        yield _change(_SENSORS, "", "rad", old, new, high)


def release_changes(model: Task, release: ReleaseFit) -> Iterator[Change]:
    before = release_values(model)
    after = before + release.change
    errors = np.linalg.norm(release.root_covariance, axis=1)
    for name, unit, old, new, error in zip(NAMES, UNITS, before, after, errors):
        if error:
            yield _change(name, "", unit, old, new, new + error)


def jitter_change(model: Task, corrected: Task, throws: int) -> Change:
    old = model.noise.release
    new = corrected.noise.release
    error = max(old, new) / (2 * throws) ** 0.5  # that of a sample's standard deviation
    return Change("release jitter", "", "s", old, new, error)


def _change(quantity: str, where: str, unit: str, old: float, new: float, high: float) -> Change:
    """Make a change from `old` to `new`, where `high` lies one standard error above `new`."""
    return Change(quantity, where, unit, float(old), float(new), float(high - new))


def fit_quality(residuals: Sequence[Residuals]) -> tuple[float, float]:
    """The share of the paths' whitened errors that is noise, and the standard error of that share.

    Two throws of one policy share no noise, so the mean product of their errors is the square of
    the model's error.
    """
    pairs = 0
    products = 0.0
    for batch in residuals:
        z = batch.path
        pairs += z.size * (len(z) - 1)
        products += np.sum(z.sum(axis=0) ** 2) - np.sum(z**2)
    if not pairs:
        return 1.0, np.inf
    model_square = products / pairs
    all_errors = np.concatenate([batch.path.ravel() for batch in residuals])
    quality = 1 - model_square / np.mean(all_errors**2)
    return float(np.clip(quality, 0, 1)), float(np.sqrt(2 / pairs))


def fits_poorly(residuals: Sequence[Residuals]) -> bool:
    quality, error = fit_quality(residuals)
    return quality < min(_POOR_QUALITY, 1 - _POOR_QUALITY_ERRORS * error)


def fit_warnings(
    unknowns: Unknowns, batches: Sequence[Observed], posterior: Posterior
) -> Iterator[str]:
    """Give each sign of a wrong model or log that a fit of the dynamics and the landings shows."""
    residuals = posterior.residuals
    scatter = posterior.estimate.scatter
    miss_sd = np.sqrt(min(batch.miss_variance.mean() for batch in residuals))
    # A poor fit inflates the noise, and has a warning of its own.
    noise_matters = miss_sd > _LARGE_SCATTER and not fits_poorly(residuals)
    yield from _implausible_changes(unknowns, posterior.estimate, noise_matters)
    matters = scatter > _LARGE_SCATTER_SHARE * miss_sd
    weights = np.concatenate([batch.weights for batch in residuals])
    yield from landing_warnings(scatter if matters else 0.0, weights)
    yield from _other_start(unknowns.model, batches)


def _implausible_changes(
    unknowns: Unknowns, estimate: MapEstimate, noise_matters: bool
) -> Iterator[str]:
    kinds = list(dict.fromkeys(unknowns.kinds[abs(estimate.x) > IMPLAUSIBLE_X]))
    torque_noise = estimate.noise[:-1]
    if noise_matters and torque_noise.max() > np.log(_IMPLAUSIBLE_NOISE_FACTOR):
        kinds.append("noise")
    if kinds:
        yield (
            "the throws are explained only by implausibly large changes to the model's "
            f"{', '.join(kinds)}; check the model, and the units and signs of the log"
        )


def landing_warnings(scatter: float, weights: Array) -> Iterator[str]:
    if scatter > _LARGE_SCATTER:
        yield (
            f"the misses scatter by {100 * scatter:.1f} cm more than the arm's motion explains; "
            "check their units and signs, the model's lengths, and how the dart is released"
        )
    outliers = np.count_nonzero(weights < _OUTLIER_WEIGHT)
    if outliers:
        yield (
            "throws that lie far from all that the model expects were given little weight: "
            f"{outliers} of them"
        )


def _other_start(model: Task, batches: Sequence[Observed]) -> Iterator[str]:
    starts = np.array([batch.start for batch in batches])
    distances = abs(starts - model.plant.start).max(axis=0)
    tolerance = _START_TOLERANCE + _START_SENSOR_ERRORS * model.disturbance.angle_sensor
    if (distances > tolerance).any():
        joint = model.joint_names[distances.argmax()]
        yield f"the throws start with joint {joint!r} {distances.max():.2g} rad from arm.start"
