"""The eligibility E(h) = ∇ log P(h) of each throw h (paper, 4.3).

The policy π changes a throw's probability only through the commands uₜ, so

    E(h) = Σₜ ∂ log P(uₜ + nₜ)/∂uₜ · ∂uₜ/∂π,   where the noise nₜ is drawn from N(0, Σ(uₜ)).
"""

import numpy as np

from oche.estimators.logged_noise import LoggedNoise, logged_noise
from oche.models.arrays import Array
from oche.models.records.history import History


def eligibility(history: History) -> Array:
    """E(h) of each throw, summed over the steps up to release (eq. 3, 11a): (N, P)."""
    return total_eligibility(logged_noise(history))


def step_eligibility(history: History) -> Array:
    """Eᵗ(h) of each throw and step (eq. 11b), which is zero after release: (N, T, P)."""
    log = logged_noise(history)
    parameters = log.du_dpi.shape[-1]
    by_step = np.zeros((len(history.steps), history.u.shape[1], parameters))
    subscripts = "tjn,tjp->ntp" if log.shares_du_dpi else "tjn,ntjp->ntp"
    for steps, throws in log.tiles():
        tile = log.part(steps, throws)
        by_step[throws, steps] = np.einsum(subscripts, command_score(tile), tile.du_dpi)
    return by_step


def total_eligibility(log: LoggedNoise) -> Array:
    """E(h) of each throw, (N, P), from noise that was already read."""
    score_of = command_score
    if log.compiled and log.independent and log.covariance.floor.all():
        from oche.estimators import compiled  # which loads the compiler

        score_of = compiled.command_score

    parameters = log.du_dpi.shape[-1]
    total = np.zeros((log.u.shape[-1], parameters))
    for steps, throws in log.tiles():
        tile = log.part(steps, throws)
        total[throws] += tile.through_policy(score_of(tile))
    return total


def command_score(log: LoggedNoise) -> Array:
    """The score ∂ log P(u + n)/∂u of each step's command, (T, J, N).

    The paper's three terms are

        Σ⁻¹n + Σⱼ Cⱼᵀ S Cⱼ u,   with S = Σ⁻¹(n nᵀ − R)Σ⁻¹ − Σ⁻¹.

    R is the covariance of the error in the logged n. Subtracting it gives the score the expectation
    that it has with exact sensors.
    """
    if log.independent:
        return _score_of_independent_joints(log)
    precision = log.precision()
    weighted_noise = precision @ log.noise.transpose(0, 2, 1)[..., None]  # Σ⁻¹n, (T, N, J, 1)
    sensor_part = precision @ log.sensor @ precision
    s = weighted_noise * weighted_noise.mT - precision - sensor_part
    directions = log.covariance.directions(log.u.transpose(0, 2, 1))  # Cⱼu
    score = weighted_noise[..., 0] + np.tensordot(directions @ s, log.covariance.c, 2)
    return score.transpose(0, 2, 1)


def _score_of_independent_joints(log: LoggedNoise) -> Array:
    """With the variance σ² = floor + growth·u², the score is n/σ² + growth·u·S at each joint.

    The arithmetic is in place, since this is most of the work of the paper's estimators.
    """
    precision = log.precision()
    weighted_noise = precision * log.noise
    score = np.square(weighted_noise)
    score -= precision
    if log.sensor.any():
        score -= np.diagonal(log.sensor)[:, None] * precision**2
    score *= log.u
    score *= log.covariance.growth[:, None]
    score += weighted_noise
    return score
