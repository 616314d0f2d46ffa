"""Anchoring a model's motion to the measured ones, at the planned moment of release.

What the model missed of each measured angle, speed and acceleration is a Gaussian process over
policies. At a policy that was thrown, the anchored motion is thus the measured one, whatever the
model lacks. Further away it becomes uncertain, the more so the more the model missed.

A state is (3, J): angles, speeds and accelerations. Shapes use K policies and N measured throws.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from oche.fitted_arm.observed import MeasuredThrow
from oche.fitted_arm.residual_model import matern
from oche.models.arrays import Array, Integers
from oche.models.task.physics import Physics
from oche.simulation.engines.batch import Q
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.noise import derived_seed, draw, noise_free
from oche.simulation.spline import basis_of
from oche.simulation.throws import batch_of

# The times at which the model's errors show their size, as shares of the time of release.
_TIME_SHARES = np.linspace(0.6, 1, 5)
_PROFILE_TIMES = 7  # at which two policies' rates are compared
_RATE_CHANGE_WEIGHT = 2  # of the changes in rate between those times, beside the rates themselves
_NOISY_THROWS = 24  # which show how much the model's state varies between throws
_LEAST_VARIANCE = 1e-12
_LEAST_SIGNAL = 0.05  # share of that variance, which the model's errors are taken to have at least

# Two numbers are chosen from grids, under log-normal priors. One is the kernel's length scale, as a
# relative change of the motion. The other is the variation between throws that the model lacks, as
# a share of the model's errors.
_LENGTH_SCALES = 1.6 ** np.arange(-3, 4)
_MEDIAN_LENGTH_SCALE = 1.0
_VARIATIONS = 0.03 * 2.0 ** np.arange(-2, 7)
_MEDIAN_VARIATION = 0.03
_PRIOR_PRECISION = 8  # of the logarithms; it is high, since the joints' errors are not independent


class Anchor:
    """The errors of the model `arm` at `time`, as the `throws` show them.

    The real arm runs `dead_time` behind the model.
    """

    def __init__(
        self, arm: Physics, throws: Sequence[MeasuredThrow], time: float, dead_time: float
    ) -> None:
        self.time = time
        policies = np.array([throw.policy for throw in throws])
        self._latest = policies[-1]
        self._profile = _profile_matrix(arm, self._latest)
        self._thrown = policies @ self._profile

        errors = np.array([_model_errors(arm, throw, time, dead_time) for throw in throws])
        measuring = np.mean([throw.motion.errors**2 for throw in throws], axis=0)
        noise = measuring + _variance_between_throws(arm, self._latest, time) + _LEAST_VARIANCE
        signal = np.maximum(np.mean(errors**2, axis=(0, 2)) - noise, _LEAST_SIGNAL * noise)
        # A joint's own errors may be small by luck, so those of the others count too.
        self.prior_variance = (signal + np.median(signal, axis=1, keepdims=True)) / 2

        at_release = errors[:, :, -1].reshape(len(throws), -1)
        signal = self.prior_variance.ravel()
        distances = self._distances(policies)

        def spectrum(length_scale: float, variation: float) -> tuple[Array, Array]:
            """The eigenvectors of the errors' covariance, and its eigenvalues for each entry."""
            values, vectors = np.linalg.eigh(matern(distances / length_scale))
            shares = np.maximum(values, 0)[:, None] + variation**2
            return vectors, signal * shares + noise.ravel()

        def cost(choice: tuple[float, float]) -> float:
            vectors, variances = spectrum(*choice)
            evidence = np.sum((vectors.T @ at_release) ** 2 / variances + np.log(variances))
            logarithms = np.log(np.divide(choice, (_MEDIAN_LENGTH_SCALE, _MEDIAN_VARIATION)))
            return float(evidence + _PRIOR_PRECISION * logarithms @ logarithms)

        self._length_scale, self._variation = min(product(_LENGTH_SCALES, _VARIATIONS), key=cost)
        self._vectors, variances = spectrum(self._length_scale, self._variation)
        self._gains = signal / variances
        self._weights = self._vectors @ (self._gains * (self._vectors.T @ at_release))

    def offsets(self, policies: Array) -> Array:
        """What to add to the model's states: (K, 3, J)."""
        return (self._kernel(policies) @ self._weights).reshape(-1, *self.prior_variance.shape)

    def variances(self, policies: Array) -> Array:
        """The variances (K, 3, J) of a throw's state about that, beyond the model's own noise."""
        explained = (self._kernel(policies) @ self._vectors) ** 2 @ self._gains
        shares = np.maximum(1 - explained, 0) + self._variation**2
        return shares.reshape(-1, *self.prior_variance.shape) * self.prior_variance

    def steps(self, policies: Array) -> Array:
        """The steps from the latest policy, a row each.

        A short step's squared length is the share of `prior_variance` that it makes uncertain.
        """
        return np.sqrt(3) / self._length_scale * (policies - self._latest) @ self._profile

    def _kernel(self, policies: Array) -> Array:
        return matern(self._distances(policies) / self._length_scale)

    def _distances(self, policies: Array) -> Array:
        return np.linalg.norm((policies @ self._profile)[:, None] - self._thrown, axis=-1)


def model_states(arm: Physics, policies: Array, times: Array) -> Array:
    """The states of K policies at these times, without noise: (K, 3, times, J)."""
    dt = arm.clock.dt
    both_times = np.tile(np.r_[times - dt, times], len(policies))
    batch = batch_of(arm, policies, noise_free(arm, both_times))
    final = COMPILED(arm, batch, Logging.NOTHING).final
    q, qd = final.swapaxes(1, 2).reshape(2, len(policies), 2, len(times), -1)
    return np.stack([q[:, 1], qd[:, 1], (qd[:, 1] - qd[:, 0]) / dt], axis=1)


def _model_errors(arm: Physics, throw: MeasuredThrow, time: float, dead_time: float) -> Array:
    """The measured states less the model's: (3, times, J). A log may end a little early."""
    times = np.maximum(_TIME_SHARES * min(time, throw.motion.end - dead_time), 2 * arm.clock.dt)
    return throw.motion.at(times + dead_time) - model_states(arm, throw.policy[None], times)[0]


def noisy_angles(arm: Physics, policy: Array, steps: Integers) -> Array:
    """The angles of a fixed sample of noisy throws, after these numbers of steps: (steps, J, N)."""
    draws = draw(arm, derived_seed(0, "anchor"), _NOISY_THROWS)
    to_the_end = np.full(_NOISY_THROWS, arm.clock.steps * arm.clock.dt)
    batch = batch_of(arm, policy[None], replace(draws, release_time=to_the_end))
    return COMPILED(arm, batch, Logging.WITHOUT_TORQUE).log[Q, steps]


def _variance_between_throws(arm: Physics, policy: Array, time: float) -> Array:
    dt = arm.clock.dt
    last_step = max(min(round(time / dt), arm.clock.steps), 2)
    q = noisy_angles(arm, policy, last_step + np.arange(-2, 1))
    states = [np.diff(q, order, axis=0)[-1] / dt**order for order in range(3)]
    return np.var(states, axis=-1)


def _profile_matrix(arm: Physics, policy: Array) -> Array:
    """The matrix that turns a change of policy into one of its rates, relative to `policy`'s own.

    A model's errors grow with the speeds and accelerations, which knots alone show badly.
    """
    times = np.linspace(0, arm.clock.duration, _PROFILE_TIMES)
    _, rates = basis_of(arm, times)
    profile = np.vstack([rates, _RATE_CHANGE_WEIGHT * np.diff(rates, axis=0)])[:, 1:]
    matrix = np.kron(np.eye(arm.chain.joints), profile.T) / arm.policy_scale[:, None]
    still = np.repeat(arm.plant.start, arm.control.knot_count) * arm.control.feedback
    return matrix / max(float(np.linalg.norm((policy - still) @ matrix)), 1.0)
