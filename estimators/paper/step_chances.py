"""The probability that a throw takes each step, which the G of the noise-sum features needs."""

import math

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import History

_RELEASE_KEYS = ("dt", "release_mean", "release_sigma")
_LARGEST_SURPRISE = 25.0
"""In nats. By Chernoff's bound, a true model exceeds it at a given step in under 3 of 10¹¹ logs."""
_SINGLE_PRECISION = 1e-6  # the relative error allowed in a stored release time


def step_chances(history: History) -> Array | None:
    """P(step t is taken), (T,), or None if the steps vary and the log has no model that fits."""
    release_varies = _has_release_model(history) and history.release_sigma > 0
    if release_varies and not contradicts_steps(history):
        return _gaussian_chances(history)
    if np.ptp(history.steps) == 0:
        return _observed_shares(history)
    return None


def contradicts_steps(history: History) -> bool:
    """Whether the log's `steps` cannot have come from the release times that it states."""
    if not _has_release_model(history):
        return False
    if history.release_sigma == 0:
        release = max(history.release_mean / history.dt, 0.0)  # in steps
        middle_of_last_step = history.steps - 0.5
        outside_last_step = abs(release - middle_of_last_step) - 0.5
        return bool((outside_last_step > _SINGLE_PRECISION * history.steps).any())

    # At each step, this is the Kullback–Leibler divergence between two Bernoulli distributions.
    expected = _gaussian_chances(history)
    observed = _observed_shares(history)
    divergence = _relative_entropy(observed, expected)
    divergence += _relative_entropy(1 - observed, 1 - expected)
    return bool(len(history.steps) * divergence.max() > _LARGEST_SURPRISE)


def _has_release_model(history: History) -> bool:
    if any(getattr(history, key) is None for key in _RELEASE_KEYS):
        return False
    history.require(*_RELEASE_KEYS)
    if history.release_sigma < 0:
        raise OcheError("'release_sigma' in the history must not be negative")
    return True


def _gaussian_chances(history: History) -> Array:
    """The probability that a Gaussian release comes after the start of each step."""
    starts = history.dt * np.arange(history.u.shape[1])
    scaled = (starts - history.release_mean) / (math.sqrt(2) * history.release_sigma)
    chances = np.array([math.erfc(z) / 2 for z in scaled.tolist()])
    chances[0] = 1.0  # every throw takes the first step
    return chances


def _observed_shares(history: History) -> Array:
    """The share of the logged throws that take each step."""
    releases = np.bincount(history.steps, minlength=history.u.shape[1] + 1)
    released = np.cumsum(releases)[:-1]
    return 1 - released / len(history.steps)


def _relative_entropy(observed: Array, expected: Array) -> Array:
    """observed·log(observed / expected), which is zero where `observed` is."""
    tiny = np.finfo(float).tiny
    log_observed = np.log(np.maximum(observed, tiny))
    log_expected = np.log(np.maximum(expected, tiny))
    return observed * (log_observed - log_expected)
