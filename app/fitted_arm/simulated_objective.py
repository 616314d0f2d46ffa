"""The mean squared miss of a policy in simulation, and its minimisation as a least-squares problem.

A `point` is a policy in units of the policy's scale. Jacobians are by the point.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from oche.fitted_arm.measured_release import MeasuredRelease
from oche.fitted_arm.observed import LARGEST_VALUE
from oche.fitted_arm.residual_model import ResidualModel
from oche.models.arrays import Array, squared_norm
from oche.models.task.physics import Physics
from oche.optimise.feasible import scaled_projection
from oche.optimise.trust_region import damped_step, minimise
from oche.simulation.controller import controller_of
from oche.simulation.engines.batch import Batch
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.flight import fly
from oche.simulation.noise import release_steps, release_times
from oche.simulation.release import release_weights

# Rare release times make the worst misses. They are therefore drawn so much wider than they are,
# and weighted back.
_RELEASE_WIDENING = 1.4
_EARLIEST_RELEASE = 1e-3  # time steps
_FEW_THROWS = 64  # fewer do not fill the kernel's vector lanes, so policies then share a batch
_DIFFERENCE_STEP = 1e-5  # for the Jacobian, in units of the policy's scale
_LEAST_VARIANCE = 1e-18  # m², since a square root has no derivative at zero
_LEAST_COST = 1e-30  # m², which avoids a division by zero

# The settings of the optimiser were chosen by trial. Damping is in units of the cost.
_DESCENT_DAMPING = 0.01
_CENTRING_DAMPING = 5.0
_TRUST_RADIUS = 0.6  # in units of the policy's scale
_MOMENTUM = 0.6
_STEP_SHARES = 1, 1 / 3, 1 / 9  # of the momentum and the trust radius, tried in turn
_TOLERATED_RISE = 1.1  # factor by which an accepted step may raise the cost
_LARGE_FALL = 1.5  # a step that divides the cost by this much is not repeated as momentum
_CENTRING_STEPS = 2  # at most
_SLOW_CENTRING = 0.9  # centring stops after a step that leaves this share of the cost


class SimulatedObjective:
    """The mean squared miss of `throws` throws in each of `arms`, which are variants of `physics`.

    The darts leave `release_delay` seconds late. The `residual_model` adds its mean to the misses.
    Its standard deviation, times `uncertainty_weight`, counts as one more miss. So does that of a
    `measured` release, which also corrects the motions and, if `cautious`, adds the cost of a step.
    """

    def __init__(
        self,
        physics: Physics,
        arms: Sequence[Physics],
        throws: int,
        generator: np.random.Generator,
        residual_model: ResidualModel | None = None,
        release_delay: float = 0.0,
        uncertainty_weight: float = 1.0,
        measured: MeasuredRelease | None = None,
        cautious: bool = True,
    ) -> None:
        self._physics = physics
        self._arms = arms
        self._throws = throws
        self._generator = generator
        self._residual_model = residual_model
        self._release_delay = release_delay
        self._uncertainty_weight = uncertainty_weight
        self._measured = measured
        self._cautious = cautious
        self._scale = physics.policy_scale
        self._project = scaled_projection(physics)
        self._draw_noise()

    def costs(self, policies: Array) -> Array:
        """The mean squared miss of each policy, in m²."""
        return np.sum(self._residuals(policies) ** 2, axis=1)

    def ranked(self, policies: Array) -> Array:
        """Sort the policies, the best first."""
        return policies[np.argsort(self.costs(policies))]

    def bias_and_spread(self, policy: Array) -> tuple[float, float]:
        """The length of the mean miss, and the RMS distance of the misses from it, in m."""
        (misses,), _ = self._misses_and_uncertainty(policy[None])
        weights = self._root_weights[:, 0] ** 2
        mean = weights @ misses
        return float(np.linalg.norm(mean)), float(np.sqrt(weights @ squared_norm(misses - mean)))

    def gradient_terms(self, policy: Array) -> Array:
        """The gradient of the response, which is minus the cost, as a term a throw: (throws, P)."""
        (residuals,) = self._residuals(policy[None])
        products = residuals[:, None] * self._jacobian(policy, residuals)
        throws = len(self._root_weights)
        by_miss = -2 * products[: throws * len(self._physics.target.axes)] / self._scale
        return throws * by_miss.reshape(throws, -1, policy.size).sum(axis=1)

    def optimised(self, policy: Array, steps: int) -> Array:
        """Take Gauss–Newton steps with momentum, and average the last third of the points.

        Each step draws new noise. Under one fixed noise, the steps would stall at a policy that
        happens to suit it. A servo has too little noise for that, and takes plain steps.
        """
        point = self._within_limits(policy)
        if self._physics.plant.servo:
            return self._scale * minimise(
                lambda points: self._residuals(self._scale * points), point, self._project, steps
            )
        points = [point]
        velocity = np.zeros_like(policy)
        for _ in range(steps):
            self._draw_noise()
            point, velocity = self._step(point, velocity)
            points.append(point)
        averaged = max(steps // 3, 1)
        return self._scale * np.mean(points[-averaged:], axis=0)

    def centred(self, policy: Array, cheaper: "SimulatedObjective | None" = None) -> Array:
        """Bring a policy within the limits, and centre its darts on the aim.

        A `cheaper` objective, with fewer throws, may supply the Jacobian of the mean miss.
        """
        point = self._within_limits(policy)
        _, jacobian, cost = (cheaper or self)._linearised(point)
        if cheaper:
            mean_jacobian = cheaper._common_shifts(len(jacobian)).T @ jacobian
            jacobian = self._common_shifts(len(self._residuals_at(point))) @ mean_jacobian
        point, _ = self._centre(point, jacobian, cost, _TRUST_RADIUS)
        return self._scale * point

    def _step(self, point: Array, velocity: Array) -> tuple[Array, Array]:
        """Take one step, and return the new point and the new velocity."""
        residuals, jacobian, cost = self._linearised(point)
        hessian = jacobian.T @ jacobian
        gradient = residuals @ jacobian
        damping = _DESCENT_DAMPING * cost
        for share in _STEP_SHARES:
            radius = share * _TRUST_RADIUS
            origin = point + share * _MOMENTUM * velocity
            if self._physics.control.keep_limits:  # a step must start within the limits
                origin = self._project(point, origin, hessian + damping * np.eye(len(point)))
            step = damped_step(hessian, gradient, damping, radius, self._project, origin)
            tried, new_cost = self._centre(origin + step, jacobian, cost, radius / 2)
            if new_cost <= cost / _LARGE_FALL:
                return tried, np.zeros_like(point)
            if new_cost < _TOLERATED_RISE * cost:
                return tried, tried - point
        return point, np.zeros_like(point)

    def _centre(
        self, point: Array, jacobian: Array, cost: float, radius: float
    ) -> tuple[Array, float]:
        """Remove the mean miss by strongly damped steps, and return the point and its cost.

        The policies whose darts are centred lie on a curved surface, which a straight step leaves.
        The `jacobian` and the `cost` from before that step are good enough to return to it.
        """
        hessian = jacobian.T @ jacobian
        damping = _CENTRING_DAMPING * cost
        residuals = self._residuals_at(point)
        for _ in range(_CENTRING_STEPS):
            gradient = residuals @ jacobian
            tried = point + damped_step(hessian, gradient, damping, radius, self._project, point)
            new_residuals = self._residuals_at(tried)
            ratio = (new_residuals @ new_residuals) / (residuals @ residuals + _LEAST_COST)
            if ratio < 1:
                point = tried
                residuals = new_residuals
            if ratio > _SLOW_CENTRING:
                break
        return point, float(residuals @ residuals)

    def _within_limits(self, policy: Array) -> Array:
        point = policy / self._scale
        return self._project(point, point, None)

    def _common_shifts(self, rows: int) -> Array:
        """How the residuals change if all darts move along one axis: D orthonormal columns."""
        axes = len(self._physics.target.axes)
        of_misses = np.kron(self._root_weights, np.eye(axes))
        return np.vstack([of_misses, np.zeros((rows - len(of_misses), axes))])

    def _linearised(self, point: Array) -> tuple[Array, Array, float]:
        """The residuals at a point, their Jacobian, and the cost."""
        residuals = self._residuals_at(point)
        jacobian = self._jacobian(self._scale * point, residuals)
        return residuals, jacobian, float(residuals @ residuals) + _LEAST_COST

    def _jacobian(self, policy: Array, residuals: Array) -> Array:
        """Forward differences from the policy's own `residuals`: (residuals, P)."""
        moved = policy + _DIFFERENCE_STEP * np.diag(self._scale)
        return (self._residuals(moved) - residuals).T / _DIFFERENCE_STEP

    def _residuals_at(self, point: Array) -> Array:
        (residuals,) = self._residuals(self._scale * point[None])
        return np.asarray(residuals)

    def _residuals(self, policies: Array) -> Array:
        """A row for each policy, whose squares add up to its cost.

        A row holds the weighted misses, and then what is uncertain.
        """
        misses, uncertainty = self._misses_and_uncertainty(policies)
        parts = [(self._root_weights * misses).reshape(len(policies), -1), uncertainty]
        if self._measured:
            parts.append(self._uncertainty_weight * self._measured.release_spread(policies))
            if self._cautious:
                parts.append(self._measured.step_costs(policies))
        rows = np.column_stack(parts)
        return np.clip(np.nan_to_num(rows, nan=LARGEST_VALUE), -LARGEST_VALUE, LARGEST_VALUE)

    def _misses_and_uncertainty(self, policies: Array) -> tuple[Array, Array]:
        """Add the residual model's mean to the misses, and give its weighted RMS uncertainty."""
        misses = self._misses(policies)
        if not self._residual_model:
            return misses, np.zeros(len(policies))
        mean, variance = self._residual_model.at(policies, self._release_times)
        mean_variance = np.maximum(variance @ self._root_weights[:, 0] ** 2, _LEAST_VARIANCE)
        uncertainty = self._uncertainty_weight * np.sqrt(mean_variance)
        return misses + mean, uncertainty * np.sqrt(misses.shape[-1])

    def _misses(self, policies: Array) -> Array:
        """Throw K policies under the same noise: (K, arms·throws, D)."""
        count = len(policies)
        feedforward = controller_of(self._physics).feedforward(policies)
        share_a_batch = count > 1 and self._throws < _FEW_THROWS
        if share_a_batch:
            commands = [np.repeat(feedforward, self._throws, axis=-1)]
        else:
            commands = np.split(feedforward, count, axis=-1)

        by_arm = []
        times_by_arm = self._release_times.reshape(len(self._arms), -1)
        noises = zip(times_by_arm, self._normals, self._steps, self._last_dt)
        for arm, (times, *noise) in zip(self._arms, noises):
            if share_a_batch:
                noise = [np.tile(array, count) for array in noise]
            batches = [Batch(command, *noise) for command in commands]
            states = [COMPILED(arm, batch, Logging.NOTHING).final for batch in batches]
            q, qd = np.concatenate(states, axis=-1).swapaxes(1, 2)
            if self._measured:
                by_policy = (values.reshape(count, self._throws, -1) for values in (q, qd))
                q, qd = self._measured.anchored(policies, times, *by_policy)
            misses = fly(arm, q, qd).miss
            by_arm.append(misses.reshape(count, self._throws, -1))
        return np.hstack(by_arm)

    def _draw_noise(self) -> None:
        """Draw new torque noise, and deal stratified release times out to the arms."""
        physics = self._physics
        clock = physics.clock
        count = len(self._arms) * self._throws
        quantiles = ndtri((np.arange(count) + 0.5) / count)
        strata = _RELEASE_WIDENING * quantiles.reshape(self._throws, -1)
        deviations = self._generator.permuted(strata, axis=1).T
        weights = release_weights(deviations, _RELEASE_WIDENING)
        self._root_weights = np.sqrt(weights / weights.sum()).reshape(-1, 1)

        times = release_times(physics, deviations) + self._release_delay
        times = np.clip(times, _EARLIEST_RELEASE * clock.dt, clock.steps * clock.dt)
        self._release_times = times.ravel()
        self._steps, self._last_dt = release_steps(physics, times)

        shape = (len(self._arms), clock.steps, physics.chain.joints, self._throws)
        self._normals = self._generator.standard_normal(shape, np.float32)
