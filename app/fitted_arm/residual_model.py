"""The miss that the corrected model leaves unexplained, as a Gaussian process over policies.

If the model explains the motion, the process corrects only the mean miss, and only a little. If the
model fits poorly, it also corrects how the miss depends on the time of release.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from oche.fitted_arm.noise_fit import Residuals
from oche.fitted_arm.observed import MeasuredThrow, Observed
from oche.models.arrays import Array
from oche.models.task.physics import Physics

_LENGTH_SCALE = 1.5  # of the kernel, in units of the policy's scale; chosen by trial

# The process's standard deviation, in units of the misses' own, is chosen from a grid. Its prior is
# log-normal about one of two medians, which were chosen by trial.
_AMPLITUDES = 0.1 * 1.4 ** np.arange(16)
_MEDIAN_AMPLITUDE = 0.2
_MEDIAN_AMPLITUDE_IF_POOR_FIT = 2.0

_FEATURE_SCALES = 1.0, 0.5, 0.2  # of the constant, linear and quadratic features of release time
_LATEST_RELEASE = 3  # standard deviations, each way; the features are constant beyond
_FEWEST_DEGREES_OF_FREEDOM = 3  # for a variance to be estimated from the misses
_LEAST_VARIANCE = 1e-8  # m²


class ResidualModel:
    """The residual miss Σₖ fₖ(policy)·φₖ(release time), for F features φₖ.

    Each fₖ is an independent Gaussian process. With the kernel matrix K of the policies thrown, the
    prior variance v, and the precision Λ and information vector b that the misses give about f at
    those policies, the posterior mean at another policy is k·v·(I + v·Λ·K)⁻¹·b.
    """

    def __init__(
        self,
        physics: Physics,
        batches: Sequence[Observed | MeasuredThrow],
        residuals: Sequence[Residuals],
        poor_fit: bool,
    ) -> None:
        self._thrown = np.array([batch.policy for batch in batches])
        self._policy_scale = physics.policy_scale
        self._clock = physics.clock
        depends_on_release = poor_fit and physics.clock.jitter > 0
        self._feature_count = len(_FEATURE_SCALES) if depends_on_release else 1

        features = [self._features(batch.release_time) for batch in batches]
        miss_variances = np.array([batch.miss_variance.mean() for batch in residuals])
        if poor_fit:  # the model's own variances are then inflated
            miss_variances = np.minimum(miss_variances, _variance_about_line(features, residuals))
        precision, information = _evidence(features, residuals, miss_variances)
        kernel = self._kernel(self._thrown).reshape(len(information), -1)

        miss_sd = np.sqrt(miss_variances.min())
        median = _MEDIAN_AMPLITUDE_IF_POOR_FIT if poor_fit else _MEDIAN_AMPLITUDE

        def system(variance: float) -> Array:
            return np.asarray(np.eye(len(kernel)) + variance * precision @ kernel)

        def cost(amplitude: float) -> float:
            """Twice the negative log posterior of an amplitude, up to a constant."""
            variance = (amplitude * miss_sd) ** 2
            matrix = system(variance)
            solved = np.linalg.solve(matrix, information)
            explained = variance * np.sum(kernel @ information * solved)
            complexity = information.shape[1] * np.linalg.slogdet(matrix).logabsdet
            prior = np.log(amplitude / median) ** 2
            return float(complexity - explained + prior)

        self._variance = (min(_AMPLITUDES, key=cost) * miss_sd) ** 2
        matrix = system(self._variance)
        self._mean_weights = self._variance * np.linalg.solve(matrix, information)
        self._variance_weights = self._variance * np.linalg.solve(matrix, precision)

    def at(self, policies: Array, release_times: Array) -> tuple[Array, Array]:
        """The posterior mean (K, N, D) and variance (K, N), for K policies and N release times."""
        kernel = self._kernel(policies)
        features = self._features(release_times)
        mean = features @ (kernel @ self._mean_weights)
        explained = kernel @ self._variance_weights @ kernel.swapaxes(1, 2)
        remaining = np.eye(self._feature_count) - explained
        variance = self._variance * np.sum(features @ remaining * features, axis=-1)
        return mean, variance

    def _features(self, release_times: Array) -> Array:
        """Scaled Hermite polynomials of the standardised release time: (N, F)."""
        standardised = (release_times - self._clock.duration) / (self._clock.jitter or 1.0)
        t = np.clip(standardised, -_LATEST_RELEASE, _LATEST_RELEASE)
        polynomials = np.column_stack([np.ones_like(t), t, t**2 - 1])
        return (polynomials * _FEATURE_SCALES)[:, : self._feature_count]

    def _kernel(self, policies: Array) -> Array:
        """The correlation of K policies with those thrown: (K, F, thrown·F)."""
        differences = (policies[:, None] - self._thrown) / self._policy_scale
        correlation = matern(np.linalg.norm(differences, axis=-1) / _LENGTH_SCALE)
        return np.asarray(np.kron(correlation[:, None], np.eye(self._feature_count)))


def matern(distances: Array) -> Array:
    """The Matérn 3/2 correlation at these distances, in length scales."""
    r = np.sqrt(3) * distances
    return np.asarray((1 + r) * np.exp(-r))


def _evidence(
    features: Sequence[Array], residuals: Sequence[Residuals], variances: Array
) -> tuple[Array, Array]:
    """The precision ΦᵀWΦ and the information vector ΦᵀW·miss of each batch, stacked."""
    precisions = []
    informations = []
    for phi, batch, variance in zip(features, residuals, variances):
        weighted = phi.T * batch.weights / variance
        precisions.append(weighted @ phi)
        informations.append(weighted @ batch.miss)
    return block_diag(*precisions), np.vstack(informations)


def _variance_about_line(features: Sequence[Array], residuals: Sequence[Residuals]) -> float:
    """The variance of the misses about a line in the release time, pooled over the batches."""
    squares = 0.0
    degrees_of_freedom = 0
    for phi, batch in zip(features, residuals):
        line = phi[:, :2]
        coefficients, _, rank, _ = np.linalg.lstsq(line, batch.miss)
        squares += float(np.sum((batch.miss - line @ coefficients) ** 2))
        throws, axes = batch.miss.shape
        degrees_of_freedom += (throws - rank) * axes
    if degrees_of_freedom < _FEWEST_DEGREES_OF_FREEDOM:
        return np.inf
    return squares / degrees_of_freedom + _LEAST_VARIANCE
