"""Logging errors in the miss and the response.

Integrating `dmiss_dx` between the throws' states at release predicts how their misses differ. Where
the logged misses disagree, the checks look for the error that explains it.
"""

from typing import NamedTuple

import numpy as np

from oche.estimators.checks.excerpt import Excerpt, best_order, usable
from oche.estimators.numerics import TINY
from oche.models.arrays import Array, Integers
from oche.models.records.history import History

_MOST_THROWS = 150  # the prediction takes memory for each pair
_FEWEST_THROWS = 8

_SOFTENING = 0.02  # of the mean squared distance; it bounds the weight of the nearest pairs
_WEIGHT_POWER = -3  # of a pair's squared distance
_NEIGHBOURS = 3
_AGREEING_LOG_RATIO = 0.5  # between the predicted and the logged difference of two neighbours
_AGREEMENT = 0.3  # the share of neighbours that shows a rule to hold; twice what chance gives
_AGREEMENT_IN_OTHER_UNIT = 0.4  # higher, since several units are tried

_NEGLIGIBLE_MISFIT = 1e-3  # as a share of the miss's variance
_SIGNIFICANT = 5.0  # standard errors by which the prediction's scale is off
_RELATED = 3.0  # standard errors by which that scale differs from zero
_CLEARLY_UNSIGNED = 0.3  # the share of the misfit that an unsigned prediction may leave
_HOPELESS_MISFIT = 10  # in variances of the miss; the prediction is then mostly a sensor's error
_FOLD_POINTS = 10  # about so many throws are tried as the anchor of an unsigned prediction
_LOWEST_UNIT_MATCH = 0.6  # the prediction's scale, once the miss is converted from another unit
_HIGHEST_UNIT_MATCH = 1.6

# A batch of N throws needs more evidence. Each of these is divided by N.
_ERROR_ALLOWANCE = 20  # widens a standard error
_IMPROVEMENT_ALLOWANCE = 50  # is the log of the factor by which a repair must lower the misfit
_UNIT_ALLOWANCE = 6  # adds to the agreement that shows another unit

_UNIT_ERRORS = {  # by the factor that makes the miss too large
    -1.0: "'miss' or 'dmiss_dx' has the wrong sign",
    100.0: "'miss' seems to be in cm, not m",
    1000.0: "'miss' seems to be in mm, not m",
    np.pi / 180: "'q' and 'qd' are in degrees, not radians",
    180 / np.pi: "'dmiss_dx' seems to be per degree, not per radian",
}

_FEWEST_RESPONSES = 5
_PROPORTIONAL = 0.005  # the share of their spread that proportional values may leave unexplained


class Releases:
    """The states x at release, (N, 2J), from which the derivatives g = ∂miss/∂x predict the miss.

    By the trapezoid rule, two throws' misses differ by dᵢⱼ = (gᵢ + gⱼ)·(xᵢ − xⱼ)/2.
    """

    def __init__(self, state: Array) -> None:
        self._state = state - state.mean(axis=0)
        standardised = self._state / (state.std(axis=0) + TINY)
        squares = (standardised**2).sum(axis=1)
        distances = squares + squares[:, None] - 2 * standardised @ standardised.T
        distances = np.maximum(distances, 0)  # squared, (N, N)
        self._neighbours = np.argsort(distances, axis=1)[:, 1 : 1 + _NEIGHBOURS].T

        relative_distances = distances / (distances.mean() + TINY)
        self._weights = (relative_distances + _SOFTENING) ** _WEIGHT_POWER
        np.fill_diagonal(self._weights, 0)
        laplacian = np.diag(self._weights.sum(axis=1)) - self._weights
        # Adding a constant makes the Laplacian invertible, and gives solutions a mean of zero.
        self._inverse = np.linalg.inv(laplacian + self._weights.mean())
        self._weighted_offsets = laplacian @ self._state  # Σⱼ wᵢⱼ·(xᵢ − xⱼ)

    def predicted_miss(self, dmiss_dx: Array) -> Array:
        """The misses m, (N,), of zero mean that minimise Σ wᵢⱼ·(mᵢ − mⱼ − dᵢⱼ)².

        Near neighbours have the largest weights w, since the trapezoid rule suits them best.
        """
        own_part = dmiss_dx * self._weighted_offsets
        others_part = self._state * (self._weights @ dmiss_dx)
        others_offset = self._weights @ (dmiss_dx * self._state).sum(axis=1)
        right_side = (own_part + others_part).sum(axis=1) - others_offset  # 2·Σⱼ wᵢⱼ·dᵢⱼ
        return self._inverse @ right_side / 2

    def agreement(self, miss: Array, dmiss_dx: Array) -> float:
        """The share of neighbouring throws whose misses differ by about dᵢⱼ.

        A jump in the miss spoils only the pairs across it, where it spoils all of `predicted_miss`.
        """
        derivative_sums = dmiss_dx + dmiss_dx[self._neighbours]
        offsets = self._state - self._state[self._neighbours]
        predicted = (derivative_sums * offsets).sum(axis=2) / 2
        logged = miss - miss[self._neighbours]
        return float(np.mean(abs(np.log(predicted / logged)) < _AGREEING_LOG_RATIO))


def miss_error(excerpt: Excerpt) -> str | None:
    """Describe the error on the first axis where the miss does not follow `dmiss_dx`."""
    if excerpt.q is None or excerpt.qd is None or excerpt.miss is None or excerpt.dmiss_dx is None:
        return None
    state = np.hstack([excerpt.q[-1], excerpt.qd[-1]])[:_MOST_THROWS]
    if len(state) < _FEWEST_THROWS or np.isnan(state).any():
        return None
    releases = Releases(state)
    for axis in range(excerpt.miss.shape[1]):
        miss = excerpt.miss[:_MOST_THROWS, axis]
        if not np.ptp(miss) > 0:
            continue
        error = _error_on_axis(miss, excerpt.dmiss_dx[:_MOST_THROWS, axis], releases)
        if error:
            return f"{error}: the miss does not follow 'dmiss_dx'"
    return None


class _Comparison(NamedTuple):
    """The regression of the predicted miss on the logged one.

    A sensor's error is in the prediction alone, so it does not bias this regression.
    """

    misfit: float
    """The mean squared difference of the two."""
    scale: float
    """The coefficient, which is 1 in a correct log."""
    scale_error: float
    scatter: float
    """The mean squared residual of the regression."""

    @property
    def plausible(self) -> bool:
        """Whether the scale is within a factor of two of 1, or not significantly off."""
        return 0.5 < self.scale < 2 or not abs(self.scale - 1) > _SIGNIFICANT * self.scale_error

    @property
    def related(self) -> bool:
        return abs(self.scale) > _RELATED * self.scale_error


def _compare(predicted: Array, centred_miss: Array) -> _Comparison:
    squares = centred_miss @ centred_miss
    scale = predicted @ centred_miss / squares
    scatter = np.mean((predicted - scale * centred_miss) ** 2)
    scale_error = np.sqrt(scatter / squares) * (1 + _ERROR_ALLOWANCE / len(predicted))
    misfit = np.mean((predicted - centred_miss) ** 2)
    return _Comparison(float(misfit), float(scale), float(scale_error), float(scatter))


def _error_on_axis(miss: Array, dmiss_dx: Array, releases: Releases) -> str | None:
    """Try the explanations of a misfit in turn, from the most specific to the least."""
    throws = len(miss)
    centred_miss = miss - miss.mean()
    predicted = releases.predicted_miss(dmiss_dx)
    fit = _compare(predicted, centred_miss)
    if not fit.misfit > _NEGLIGIBLE_MISFIT * np.mean(centred_miss**2):
        return None

    improvement = max(2.0, np.exp(_IMPROVEMENT_ALLOWANCE / throws))
    error = _unsigned_error(miss, predicted, fit, improvement)
    if error:
        return error
    misfit_to_beat = fit.misfit if fit.plausible else fit.scatter
    error = _derivative_error(centred_miss, dmiss_dx, releases, misfit_to_beat / improvement)
    if error:
        return error

    if releases.agreement(miss, dmiss_dx) > _AGREEMENT - 2 / throws:
        return None  # the misfit comes from a jump in the miss, as when a dart falls short
    error = _unit_error(miss, dmiss_dx, releases, fit)
    if error or fit.plausible:
        return error
    if fit.related:
        return "'miss' and 'dmiss_dx' differ in their units, signs or order of the joints"
    return "'miss' may list the throws in another order"


def _unsigned_error(
    miss: Array, predicted: Array, fit: _Comparison, improvement: float
) -> str | None:
    """Test whether the miss is the absolute value of the prediction plus some constant."""
    if miss.min() < 0:
        return None
    misfits = []
    for anchor in np.argsort(miss)[:: max(len(miss) // _FOLD_POINTS, 1)]:
        for sign in (1, -1):
            signed = predicted - predicted[anchor] + sign * miss[anchor]
            misfits.append(np.mean((abs(signed) - miss) ** 2))
    misfit = min(misfits)

    fits_better = misfit * improvement < fit.misfit
    clear = fit.scale < 0.5 or misfit < _CLEARLY_UNSIGNED * fit.misfit
    if not (fits_better and clear) or misfit > _HOPELESS_MISFIT * miss.var():
        return None
    if fit.scatter < 2 * misfit:  # a change of sign fits about as well
        return "'miss' looks unsigned, or has the wrong sign"
    return "'miss' looks unsigned"


def _derivative_error(
    centred_miss: Array, dmiss_dx: Array, releases: Releases, wanted_misfit: float
) -> str | None:
    """Find the error in `dmiss_dx` whose repair brings the misfit under `wanted_misfit`."""
    joints = dmiss_dx.shape[1] // 2

    def misfit_of(derivatives: Array) -> float:
        return float(np.mean((releases.predicted_miss(derivatives) - centred_miss) ** 2))

    def reordered(order: Integers) -> Array:
        return dmiss_dx[:, np.r_[order, order + joints]]

    best = best_order(joints, lambda order: misfit_of(reordered(order)))
    repairs = {
        "'dmiss_dx' lists the joints in another order": reordered(best),
        "'dmiss_dx' lists the speeds before the angles": np.roll(dmiss_dx, joints, axis=1),
    }
    if joints > 1:
        for joint in range(joints):
            flipped = dmiss_dx.copy()
            flipped[:, [joint, joints + joint]] *= -1
            repairs[f"'dmiss_dx' has the wrong sign at joint {joint}"] = flipped

    error = min(repairs, key=lambda error: misfit_of(repairs[error]))
    repaired = repairs[error]
    fits = misfit_of(repaired) < min(wanted_misfit, 0.5 * np.mean(centred_miss**2))
    # Wrong derivatives can mimic a jump in the miss, but not the differences between neighbours.
    agreement_before = releases.agreement(centred_miss, dmiss_dx)
    agreement_after = releases.agreement(centred_miss, repaired)
    return error if fits and agreement_after > agreement_before else None


def _unit_error(miss: Array, dmiss_dx: Array, releases: Releases, fit: _Comparison) -> str | None:
    """Find a wrong unit or sign, from the regression's scale or from neighbouring throws."""
    wrong_scale = fit.related and not fit.plausible
    needed_agreement = _AGREEMENT_IN_OTHER_UNIT + _UNIT_ALLOWANCE / len(miss)
    for factor, error in _UNIT_ERRORS.items():
        explains_scale = _LOWEST_UNIT_MATCH < fit.scale * factor < _HIGHEST_UNIT_MATCH
        neighbours_agree = releases.agreement(miss / factor, dmiss_dx) > needed_agreement
        if (wrong_scale and explains_scale) or neighbours_agree:
            if factor < 0 and miss.min() >= 0:
                return "'miss' looks unsigned, or has the wrong sign"
            return error
    return None


def response_error(history: History) -> str | None:
    """Any response is legal, but the miss's size or square is probably a cost of the wrong sign."""
    if not usable(history, "miss", "response"):
        return None
    response = history.response
    if np.ptp(response) == 0 or len(response) < _FEWEST_RESPONSES:
        return None
    miss = history.miss.reshape(len(response), -1)
    square = np.einsum("nd,nd->n", miss, miss)

    # If all misses are on one side of one axis, their size may be a height that is to be maximised.
    on_both_sides = miss.shape[1] > 1 or miss.min() < 0 < miss.max()
    is_distance = on_both_sides and _proportional(response, np.sqrt(square))
    if is_distance or _proportional(response, square):
        return (
            "'response' has the wrong sign: it grows with the miss, as a cost does, but it is "
            "maximised"
        )
    if not _proportional(-response, square) and _proportional(np.sort(-response), np.sort(square)):
        return "'response' and 'miss' list the throws in different orders"
    return None


def _proportional(values: Array, base: Array) -> bool:
    """Whether the values are a positive multiple of the base."""
    factor = values @ base / (base @ base)
    residual = values - factor * base
    return bool(factor > 0 and np.std(residual) < _PROPORTIONAL * np.std(values))
