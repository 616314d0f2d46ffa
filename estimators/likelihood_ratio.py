"""REINFORCE, the optimal baseline and the response surface (paper, 2.2 to 3.1)."""

import numpy as np

from oche.estimators.eligibility import total_eligibility
from oche.estimators.features import FeatureMap, checked_features, constant
from oche.estimators.logged_noise import LoggedNoise, logged_noise
from oche.estimators.options import Options
from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.history import History

_RIDGE = 1e-12  # on the scaled normal equations; makes features that repeat each other harmless


def reinforce(history: History, options: Options) -> Estimate:
    """The mean of E(h)·F(h) (eq. 5)."""
    log = logged_noise(history, "response")
    return Estimate(total_eligibility(log) * history.response[:, None], doubts=_doubts(history, log))


def baseline(history: History, options: Options) -> Estimate:
    """The mean of E(h)·(F(h) − a) (eq. 6). The best constant a (eq. 7) is the surface fit for Φ = 1."""
    return _corrected(history, constant, options.fit)


def surface(history: History, options: Options) -> Estimate:
    """G·b plus the mean of E(h)·(F(h) − Φ(h)ᵀb) (eq. 8, 9)."""
    return _corrected(history, options.feature_map, options.fit)


def _corrected(history: History, feature_map: FeatureMap, fit: str) -> Estimate:
    log = logged_noise(history, "response")
    eligibility = total_eligibility(log)
    values, slope = checked_features(feature_map, history)
    throws, count = values.shape
    if throws <= count:
        raise OcheError(f"fitting {count} features needs more than {count} throws, but there are {throws}")
    plain = eligibility * history.response[:, None]
    controls = eligibility[:, :, None] * values[:, None, :] - slope
    weights = fit_weights(controls, plain, leave_one_out=fit == "leave-one-out")
    return Estimate(plain - (controls @ weights)[..., 0], doubts=_doubts(history, log))


def fit_weights(controls: Array, plain: Array, leave_one_out: bool) -> Array:
    """The b that minimises Σᵢ ‖plainᵢ − controlsᵢ·b‖²: (m, 1), or (N, m, 1) with each throw left out.

    `plain` is (N, P). `controls`, E·Φᵀ − G, is (N, P, m) and has zero mean. The optimum is the paper's A⁻¹B,
    but this form of A cannot be indefinite, as sample moments less an exact GᵀG can.
    """
    rows = controls.reshape(-1, controls.shape[-1])
    a, b = rows.T @ rows, rows.T @ plain.reshape(-1, 1)
    scale = np.sqrt(np.diagonal(a))[:, None]
    scale = np.where(scale > 0, scale, 1.0)
    if leave_one_out:
        own = controls.swapaxes(1, 2)
        a, b = a - own @ controls, b - own @ plain[..., None]
    return np.linalg.solve(a / scale / scale.T + _RIDGE * np.eye(len(scale)), b / scale) / scale


def _doubts(history: History, log: LoggedNoise) -> tuple[str, ...]:
    if np.ptp(history.response) == 0:
        return ("all throws have the same response, so they say nothing about the gradient",)
    return log.doubts()
