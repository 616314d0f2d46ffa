"""Weighted eligibilities shrink the noisy components of a gradient towards zero (paper, 3.2)."""

from dataclasses import replace

from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.records.history import History, response_unit


def shrinkage(terms: Array, bound: float) -> Array:
    """Weight λᵢ = Nk² / (varᵢ + Nk²) of each gradient component (eq. 13).

    `terms` is (throws, parameters), one single-throw estimate a row; `bound` is k².
    """
    signal = len(terms) * bound
    variance = terms.var(axis=0, ddof=1)
    return signal / (variance + signal)


def weighted(estimate: Estimate, history: History, k2: float) -> Estimate:
    """Multiply each component of an estimate by its weight λᵢ (eq. 12).

    `k2` is stated for a response and parameters of unit scale, and converted to the log's units.
    """
    history.require("du_dpi", optional=("policy_scale",))
    policy_scale = 1.0 if history.policy_scale is None else history.policy_scale
    gradient_unit = response_unit(history) / policy_scale
    weights = shrinkage(estimate.terms / gradient_unit, k2)
    return replace(estimate, terms=estimate.terms * weights)
