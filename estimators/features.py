"""Feature maps Φ(h) for the response surface, each with its G = E[E(H) Φ(H)ᵀ] (paper, 3.1 and 5)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oche.estimators.logged_noise import logged_noise
from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError
from oche.models.history import History


class Features(NamedTuple):
    values: Array
    """Φ of each throw: (N, m)."""
    G: Array
    """(P, m); or (N, P, m), a term a throw whose expectation is G, where no closed form exists."""


FeatureMap = Callable[[History], tuple[Array, Array]]


def constant(history: History) -> Features:
    """Φ = 1, which makes the surface a baseline."""
    return Features(np.ones((len(history.steps), 1)), np.zeros((history.du_dpi.shape[-1], 1)))


def release_time(history: History) -> Features:
    """Φ = [1, t_r, t_r²] (eq. 17). The policy does not move the release, so G = 0.

    Centring and scaling t_r changes no fitted value and keeps the fit well conditioned.
    """
    history.require("steps", "release_time")
    times = history.release_time
    spread = times.std()
    if spread <= 1e-12 * times.max():
        return constant(history)
    values = np.vander((times - times.mean()) / spread, 3, increasing=True)
    return Features(values, np.zeros((history.du_dpi.shape[-1], 3)))


def noise_sum(history: History) -> Features:
    """Φ = [1, Σₜ nₜ], with G = [0, Σₜ P(step t is taken)·∂uₜ/∂π].

    An error of covariance R in the logged noise adds R·Σ(uₜ)⁻¹·∂uₜ/∂π, which differs from throw to throw.
    """
    log = logged_noise(history, "dt", "release_mean", "release_sigma")
    taken = np.arange(len(log.noise))[:, None, None] < history.steps
    sums = (log.noise * taken).sum(axis=0).T
    slope = np.einsum("t,tjp->pj", _chance_of_step(history), history.du_dpi)
    if log.sensor.any():
        subscripts = "tjn,tjp->npj" if log.independent else "tnjk,tkp->npj"
        slope = slope + np.einsum(subscripts, log.precision(), log.du_dpi, optimize=True) @ log.sensor
    values = np.column_stack([np.ones(len(sums)), sums])
    return Features(values, np.concatenate([np.zeros_like(slope[..., :1]), slope], axis=-1))


def _chance_of_step(history: History) -> Array:
    """The chance that the Gaussian release comes after each step's start. The first step is always taken."""
    lead = history.release_mean - history.dt * np.arange(len(history.du_dpi))
    if history.release_sigma < 0:
        raise OcheError("'release_sigma' in the history must not be negative")
    if history.release_sigma == 0:
        chance = (lead > 1e-9 * history.dt).astype(float)
    else:
        chance = np.array([math.erfc(z) / 2 for z in (-lead / (math.sqrt(2) * history.release_sigma)).tolist()])
    chance[0] = 1.0
    return chance


FEATURES: dict[str, FeatureMap] = {"release-time": release_time, "noise-sum": noise_sum}


def checked_features(feature_map: FeatureMap, history: History) -> Features:
    """Call a map, which may be a user's, and check the shapes that it gives."""
    answer = feature_map(history)
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise OcheError("a feature map must return the pair (values, G)")
    values, slope = finite_array("the feature values", answer[0]), finite_array("the features' G", answer[1])
    throws, size = len(history.steps), history.du_dpi.shape[-1]
    if values.ndim != 2 or len(values) != throws or not values.size:
        raise OcheError(f"the feature values must have the shape ({throws} throws, features), not {values.shape}")
    wanted = (size, values.shape[1])
    if slope.shape not in (wanted, (throws, *wanted)):
        raise OcheError(f"the features' G must have the shape {wanted} (parameters, features), not {slope.shape}")
    return Features(values, slope)
