"""The paper's five estimators (sections 2.2 to 3.2).

All start from the identity ∇ E[F] = E[E(h)·F(h)], where F is the response of a throw h and E(h) is
its eligibility. They differ in what they do to lower the variance.

The paper assumes that F depends on the policy only through the disturbed command u + n. Where it
also depends on u itself, as with a cost on effort, each throw's term gains Σₜ ∂F/∂uₜ·∂uₜ/∂π.
"""

from collections.abc import Callable

import numpy as np

from oche.estimators.eligibility import total_eligibility
from oche.estimators.logged_noise import LoggedNoise, logged_noise, time_major
from oche.estimators.numerics import blocks
from oche.estimators.options import Options
from oche.estimators.paper.features import (
    FeatureMap,
    Features,
    constant,
    context,
    feature_warnings,
    features_by_block,
    release_time,
)
from oche.estimators.paper.weighting import weighted
from oche.estimators.registry import register
from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import History

_RIDGE = 1e-12  # on the scaled normal equations; makes features that repeat each other harmless
_FEATURE_KEYS = (release_time, "release_time"), (context, "context")


@register("reinforce", ascent_step=0.01)
def reinforce(history: History, options: Options, compiled: bool = False) -> Estimate:
    """The gradient is the mean of E(h)·F(h) (eq. 5)."""
    log = logged_noise(history, "response", compiled=compiled)
    direct = _direct_terms(history, log)
    terms = total_eligibility(log) * history.response[:, None]
    if direct is not None:
        terms += direct
    return Estimate(terms, doubts=_response_warnings(history, direct))


@register("baseline", ascent_step=0.01, reads=("fit",))
def baseline(history: History, options: Options, compiled: bool = False) -> Estimate:
    """The gradient is the mean of E(h)·(F(h) − a) (eq. 6).

    The best constant a (eq. 7) is the response surface for the one feature Φ = 1.
    """
    return _with_surface(history, constant, options.fit_for(history), compiled)


@register("weighted-baseline", reads=("fit", "k2"))
def weighted_baseline(history: History, options: Options, compiled: bool = False) -> Estimate:
    """This is `baseline` with its noisy components shrunk (eq. 12)."""
    return weighted(baseline(history, options, compiled), history, options.k2)


@register("surface", reads=("features", "fit"))
def surface(history: History, options: Options, compiled: bool = False) -> Estimate:
    """The gradient is G·b plus the mean of E(h)·(F(h) − Φ(h)ᵀb) (eq. 8, 9)."""
    feature_map = options.feature_map_for(history)
    return _with_surface(history, feature_map, options.fit_for(history), compiled)


@register("weighted-surface", reads=("features", "fit", "k2"))
def weighted_surface(history: History, options: Options, compiled: bool = False) -> Estimate:
    """This is `surface` with its noisy components shrunk (eq. 12)."""
    return weighted(surface(history, options, compiled), history, options.k2)


def control_variates(eligibility: Array, features: Features) -> Array:
    """Z = E(h)·Φ(h)ᵀ − G of each throw, (N, P, m), from the eligibilities (N, P).

    Z has a mean of zero. So a term E(h)·F(h) − Z·b has the same mean for any weights b.
    """
    return eligibility[:, :, None] * features.values[:, None, :] - features.G


def fit_weights(gram: Array, cross: Array) -> Array:
    """The weights b that minimise Σᵢ ‖yᵢ − Zᵢ·b‖², where yᵢ is throw i's term in REINFORCE.

    `gram` is Σ ZᵢᵀZᵢ, (..., m, m), and `cross` is Σ Zᵢᵀyᵢ, (..., m, 1), like the result. This is
    the paper's b = A⁻¹B. But this form of A cannot be indefinite, as sample moments less an exact
    GᵀG can.
    """
    regularised = gram + _RIDGE * np.eye(gram.shape[-1])
    return np.asarray(np.linalg.solve(regularised, cross), float)


def _with_surface(history: History, feature_map: FeatureMap, fit: str, compiled: bool) -> Estimate:
    """Fit a response surface with these features, and subtract it."""
    feature_keys = [key for known, key in _FEATURE_KEYS if feature_map is known]
    log = logged_noise(history, "response", *feature_keys, compiled=compiled)
    direct = _direct_terms(history, log)
    eligibility = total_eligibility(log)
    features_of = features_by_block(feature_map, history)

    throws, parameters = eligibility.shape
    feature_count = features_of(slice(0, 0)).values.shape[1]
    if throws <= feature_count:
        raise OcheError(
            f"fitting {feature_count} features needs more than {feature_count} throws, "
            f"but there are {throws}"
        )

    terms = eligibility * history.response[:, None]
    if direct is not None:
        terms += direct

    def controls_of(block: slice) -> Array:
        return control_variates(eligibility[block], features_of(block))

    throw_blocks = blocks(throws, feature_count * max(parameters, feature_count))
    _subtract_controls(terms, controls_of, throw_blocks, leave_one_out=fit == "leave-one-out")
    messages = _response_warnings(history, direct)
    messages += feature_warnings(feature_map, history, eligibility)
    return Estimate(terms, doubts=messages)


def _subtract_controls(
    terms: Array,
    controls_of: Callable[[slice], Array],
    throw_blocks: list[slice],
    leave_one_out: bool,
) -> None:
    """Turn each term yᵢ into yᵢ − Zᵢ·b, in place, with the b that leaves the least variance.

    The first pass over the blocks sums the normal equations, and the second applies their solution.
    """
    plain = terms[:, :, None]
    gram = cross = np.zeros(())
    for block in throw_blocks:
        controls = controls_of(block)
        rows = controls.reshape(-1, controls.shape[-1])
        gram = gram + rows.T @ rows
        cross = cross + rows.T @ plain[block].reshape(-1, 1)

    # The equations are solved for features of unit size, so that the ridge treats all alike.
    scale = np.sqrt(np.diagonal(gram))[:, None]
    scale = np.where(scale > 0, scale, 1.0)
    for block in throw_blocks:
        if len(throw_blocks) > 1:  # a single block's controls are still at hand
            controls = controls_of(block)
        block_gram = gram
        block_cross = cross
        if leave_one_out:
            block_gram = gram - controls.mT @ controls
            block_cross = cross - controls.mT @ plain[block]
        weights = fit_weights(block_gram / scale / scale.T, block_cross / scale) / scale
        plain[block] -= controls @ weights


def _direct_terms(history: History, log: LoggedNoise) -> Array | None:
    """Σₜ ∂F/∂uₜ·∂uₜ/∂π of each throw up to its release, (N, P), or None without `dresponse_du`."""
    if history.dresponse_du is None:
        return None
    history.require("steps", "u", "noise", "dresponse_du")
    dresponse_du = time_major(history.dresponse_du)
    terms = np.zeros((len(history.steps), log.du_dpi.shape[-1]))
    for steps, throws in log.tiles():
        tile = log.part(steps, throws)
        terms[throws] += tile.through_policy(dresponse_du[steps, :, throws] * tile.counted)
    return terms


def _response_warnings(history: History, direct: Array | None) -> tuple[str, ...]:
    has_direct_terms = direct is not None and direct.any()
    if np.ptp(history.response) == 0 and not has_direct_terms:
        return ("all throws have the same response, so they say nothing about the gradient",)
    return ()
