"""Feature maps Φ(h) for the response surface (paper, 3.1 and 5).

The surface Φ(h)ᵀb predicts a throw's response. Subtracting it lowers the gradient's variance, but
also removes G·b from its mean, where G = E[E(h)·Φ(h)ᵀ]. So each feature map must give its G.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from oche.estimators.logged_noise import LoggedNoise, logged_noise
from oche.estimators.numerics import blocks
from oche.estimators.paper.step_chances import contradicts_steps, step_chances
from oche.models.arrays import Array, Integers, finite_array
from oche.models.errors import OcheError
from oche.models.records.history import History

_ROUNDING = 1e-12  # the relative spread of values that differ only by rounding
_SIGNIFICANT = 6.0  # standard errors, for a test that is repeated at every parameter
_EPISODES_A_FEATURE = 5  # at least, in a fit to the context; chosen by trial on a pendulum


class Features(NamedTuple):
    """The m features of N throws."""

    values: Array
    """Φ of each throw: (N, m)."""
    G: Array
    """(P, m). Without a closed form it is (N, P, m): a term a throw, whose expectation is G."""


FeatureMap = Callable[[History], tuple[Array, Array]]
BlockFeatures = Callable[[slice], Features]
"""A function that gives the features of a slice of the throws."""


def constant(history: History) -> Features:
    """Φ = 1, which makes the surface a baseline."""
    return _independent_of_policy(history, [])


def release_time(history: History) -> Features:
    """Φ = [1, t_r, t_r²] (eq. 17). The policy does not move the release time t_r, so G = 0."""
    history.require("steps", "release_time")
    times = _standardised(history.release_time)
    return _independent_of_policy(history, [times, times**2])


def context(history: History) -> Features:
    """Φ is a quadratic in the context. The policy does not move the context, so G = 0.

    A batch that is too small for all the products gets only the squares, then only the linear
    terms, and then only the constant.
    """
    history.require("steps", "context")
    linear = _standardised(history.context)
    episodes, size = linear.shape
    room = episodes // _EPISODES_A_FEATURE - 1  # beside the constant
    columns = []
    if room >= size:
        columns.append(linear)
    if room >= 2 * size:
        columns.append(linear**2)
    if room >= size * (size + 3) // 2:
        first, second = np.triu_indices(size, 1)
        columns.append(linear[:, first] * linear[:, second])
    return _independent_of_policy(history, columns)


def noise_sum(history: History) -> Features:
    """Φ = [1, Σₜ nₜ], with G = [0, Σₜ P(step t is taken)·∂uₜ/∂π].

    Where the log does not give those probabilities, or ∂uₜ/∂π depends on the state, each throw has
    its own G: the sum over the steps that it took, whose expectation is the same. That holds even
    if the noise decides when an episode ends.

    An error of covariance R in the logged noise adds Σₜ R·Σ(uₜ)⁻¹·∂uₜ/∂π, which also differs from
    throw to throw.
    """
    features_of = _noise_sums_by_block(history)
    return features_of(slice(None))


FEATURES: dict[str, FeatureMap] = {
    "release-time": release_time,
    "noise-sum": noise_sum,
    "context": context,
}


def default_features(history: History) -> FeatureMap:
    """The context if it varies, or else the release time if there is one, or the noise sums."""
    history.require(optional=("context",))
    if history.context is not None and _standardised(history.context).size:
        return context
    has_release = history.release_time is not None or history.task is not None
    return release_time if has_release else noise_sum


def features_by_block(feature_map: FeatureMap, history: History) -> BlockFeatures:
    """Give the features a block of throws at a time, since all throws' G may not fit in memory."""
    if feature_map is noise_sum:
        return _noise_sums_by_block(history)
    if feature_map in (constant, release_time, context):
        values, g = feature_map(history)
    else:
        values, g = _users_features(feature_map, history)

    def features_of(throws: slice) -> Features:
        return Features(values[throws], g[throws] if g.ndim == 3 else g)

    return features_of


def feature_warnings(
    feature_map: FeatureMap, history: History, eligibility: Array
) -> tuple[str, ...]:
    """A warning if one of our feature maps does not suit the log."""
    if feature_map is release_time and not _standardised(history.release_time).size:
        return (
            "the release time does not vary, so the release-time features reduce the response "
            "surface to a baseline; choose the features noise-sum, or the estimator baseline",
        )
    if feature_map is context and not _standardised(history.context).size:
        return (
            "the context does not vary, so its features reduce the response surface to a "
            "baseline; choose the features noise-sum, or the estimator baseline",
        )
    if feature_map is context and _follows_noise(_standardised(history.context), eligibility):
        return (
            "the gradient is biased: 'context' is correlated with the noise, so it depends on the "
            "policy; keep only what is fixed before the first command, such as the first state",
        )
    if feature_map is noise_sum and contradicts_steps(history):
        return (
            "'release_mean', 'release_sigma' and 'dt' contradict 'steps', so the noise-sum "
            "features use 'steps' alone; correct those keys, or leave them out",
        )
    return ()


def _follows_noise(values: Array, eligibility: Array) -> bool:
    """Whether E[E(h)·values] is clearly not zero, for values (N, C) and eligibilities (N, P)."""
    sums = eligibility.T @ values
    squares = (eligibility**2).T @ values**2
    return bool((sums**2 > _SIGNIFICANT**2 * squares).any())


def _standardised(values: Array) -> Array:
    """The columns that vary, of values (N,) or (N, C), with a mean of 0 and a variance of 1.

    This changes no fitted value, and keeps the fit well conditioned.
    """
    columns = values.reshape(len(values), -1)
    means = columns.mean(axis=0)
    centred = columns - means
    spreads = np.sqrt(np.einsum("nc,nc->c", centred, centred) / len(columns))
    varies = spreads > _ROUNDING * abs(means)
    return centred[:, varies] / spreads[varies]


def _independent_of_policy(history: History, columns: list[Array]) -> Features:
    """A constant and these columns (N, ...), with G = 0."""
    values = np.hstack([np.ones((len(history.steps), 1)), *columns])
    parameters = history.du_dpi.shape[-1]
    return Features(values, G=np.zeros((parameters, values.shape[1])))


def _noise_sums_by_block(history: History) -> BlockFeatures:
    log = logged_noise(history)
    exact_g_of = _shared_g(history, log) if log.shares_du_dpi else partial(_own_g, history, log)

    def features_of(throws: slice) -> Features:
        part = log.part(slice(None), throws)
        return _noise_sums(part, history.steps[throws], exact_g_of(throws))

    return features_of


def _own_g(history: History, log: LoggedNoise, throws: slice) -> Array:
    """Σₜ ∂uₜ/∂π of each of these throws over the steps that it took, transposed to (N, P, J)."""
    taken = np.arange(len(log.u)) < history.steps[throws, None]
    return np.asarray(np.einsum("nt,ntjp->npj", taken.astype(float), log.du_dpi[throws]))


def _shared_g(history: History, log: LoggedNoise) -> Callable[[slice], Array]:
    """Return the G of the noise sums as a function of the throws, which share their ∂u/∂π."""
    chances = step_chances(history)
    if chances is None:
        summed_du_dpi = np.cumsum(log.du_dpi, axis=0).mT  # up to each step: (T, P, J)
        return lambda throws: summed_du_dpi[history.steps[throws] - 1]
    expected = np.einsum("t,tjp->pj", chances, history.du_dpi)
    return lambda throws: expected


def _noise_sums(log: LoggedNoise, steps: Integers, exact_g: Array) -> Features:
    """The noise-sum features of the throws in `log`, which take so many `steps` each.

    `exact_g` is the G of the sums if the noise is logged exactly: (P, J), or (N, P, J).
    """
    parameters, joints = exact_g.shape[-2:]
    has_sensor_error = log.sensor.any()
    values = np.zeros((len(steps), 1 + joints))
    values[:, 0] = 1.0
    if exact_g.ndim == 3 or has_sensor_error:
        g = np.zeros((len(steps), parameters, 1 + joints))
    else:
        g = np.zeros((parameters, 1 + joints))
    g[..., 1:] = exact_g

    for run, throws in log.tiles():
        tile = log.part(run, throws)
        taken = np.arange(run.start, run.stop)[:, None, None] < steps[throws]
        values[throws, 1:] += (tile.noise * taken).sum(axis=0).T
        if has_sensor_error:
            for few_steps in blocks(len(tile.u), parameters * joints):
                g[throws, :, 1:] += _g_of_sensor_error(tile.part(few_steps, slice(None)))
    return Features(values, g)


def _g_of_sensor_error(log: LoggedNoise) -> Array:
    """Σₜ R·Σ(uₜ)⁻¹·∂uₜ/∂π of each throw, transposed to (N, P, J)."""
    episodes = "" if log.shares_du_dpi else "n"
    subscripts = f"tjn,{episodes}tjp->npj" if log.independent else f"tnjk,{episodes}tkp->npj"
    products = np.einsum(subscripts, log.precision(), log.du_dpi, optimize=log.shares_du_dpi)
    return products @ log.sensor


def _users_features(feature_map: FeatureMap, history: History) -> Features:
    """Call a user's feature map, and check the shapes that it gives."""
    returned = feature_map(history)
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise OcheError("a feature map must return the pair (values, G)")
    values = finite_array("the feature values", returned[0])
    g = finite_array("the features' G", returned[1])

    throws = len(history.steps)
    if values.ndim != 2 or len(values) != throws or not values.size:
        raise OcheError(
            f"the feature values must have the shape ({throws} throws, features), "
            f"not {values.shape}"
        )
    g_shape = (history.du_dpi.shape[-1], values.shape[1])
    if g.shape not in (g_shape, (throws, *g_shape)):
        raise OcheError(
            f"the features' G must have the shape {g_shape} (parameters, features), not {g.shape}"
        )
    return Features(values, g)
