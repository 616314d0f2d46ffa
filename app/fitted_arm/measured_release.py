"""What the measured motions and the fitted release add to the objective of the search."""

import numpy as np

from oche.fitted_arm.anchor import Anchor, model_states
from oche.fitted_arm.release import DELAY, misses_with
from oche.fitted_arm.release_fit import ReleaseFit
from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.simulation.flight import fly, miss_jacobian

_DIFFERENCE_STEP = 1e-3  # in standard deviations of the release's posterior
_LEAST_STEP_COST = 0.005  # m of miss for a step of unit length, so that no joint moves for nothing


class MeasuredRelease:
    """The release of `arm`, the most probable model, with what is uncertain about it."""

    def __init__(self, arm: Physics, release: ReleaseFit, anchor: Anchor, latest: Array) -> None:
        self._arm = arm
        self._anchor = anchor
        roots = release.root_covariance.T
        self._changes = _DIFFERENCE_STEP * np.vstack([np.zeros(len(roots)), roots])
        model_error = self._miss_deviation(latest, anchor.prior_variance)
        self._step_cost = float(np.hypot(model_error, _LEAST_STEP_COST))

    def anchored(self, policies: Array, times: Array, q: Array, qd: Array) -> tuple[Array, Array]:
        """Correct the model's states (K, N, J) of K policies, at N times of release."""
        angle, speed, acceleration = self._anchor.offsets(policies).swapaxes(0, 1)[:, :, None]
        late = (times - self._anchor.time)[:, None]
        return q + angle + late * speed, qd + speed + late * acceleration

    def release_spread(self, policies: Array) -> Array:
        """A row for each policy, whose squares add up to the miss's variance from the release.

        They are the changes of the miss along the posterior's axes. The mean miss is thus that of
        the most probable release. A mean over plausible ones would be biased by curvature.
        """
        q, qd, qdd = self._states(policies).swapaxes(0, 1)[:, :, None]
        late = self._changes[:, DELAY, None]
        misses = misses_with(self._arm, q + late * qd, qd + late * qdd, self._changes)
        return (misses[:, 1:] - misses[:, :1]).reshape(len(policies), -1) / _DIFFERENCE_STEP

    def step_costs(self, policies: Array) -> Array:
        """A row for each policy, in m, which keeps the steps short where the model is poor."""
        return self._step_cost * self._anchor.steps(policies)

    def motion_deviation(self, policy: Array) -> float:
        """The RMS miss from what the anchored model still cannot foresee of the motion, in m."""
        return self._miss_deviation(policy, self._anchor.variances(policy[None])[0])

    def launch(self, policy: Array) -> tuple[Array, Array]:
        """The dart's position and velocity at the planned release."""
        q, qd, _ = self._states(policy[None]).swapaxes(0, 1)
        return self._arm.chain.tip_state(q, qd)

    def _states(self, policies: Array) -> Array:
        states = model_states(self._arm, policies, np.array([self._anchor.time]))
        return states[:, :, 0] + self._anchor.offsets(policies)

    def _miss_deviation(self, policy: Array, state_variances: Array) -> float:
        q, qd, _ = self._states(policy[None]).swapaxes(0, 1)
        (jacobian,) = miss_jacobian(self._arm, fly(self._arm, q, qd))
        return float(np.sqrt(np.sum(jacobian**2 @ state_variances[:2].ravel())))
