"""Searching the corrected model for the policy to throw next, and for the policy to keep.

The counts and sizes below were chosen by trial, as a balance of quality and time.
"""

from collections.abc import Sequence

import numpy as np

from oche.fitted_arm.anchor import model_states
from oche.fitted_arm.fitted_model import FittedModel
from oche.fitted_arm.observed import Observed
from oche.fitted_arm.simulated_objective import SimulatedObjective
from oche.fitted_arm.variants import lengthened
from oche.models.arrays import Array
from oche.models.task.physics import Physics

# Simulated throws of each policy.
_THROWS_TO_OPTIMISE = 104  # which fills the kernel's vector lanes
_THROWS_TO_COMPARE = 768
_THROWS_TO_PREDICT = 2400
_SERVO_THRIFT = 8  # a servo has little noise but the jitter, and needs so many times fewer

# Steps of the optimiser from each start.
_STEPS_FROM_KNOWN = 12  # from an earlier optimum, or a policy that was thrown
_STEPS_FROM_RANDOM = 18
_STEPS_OF_SINGLE_START = 8  # the first update takes twice as many
_STEPS_OF_SERVO = 16  # at most
_STEPS_TO_RANK = 3  # from each policy thrown, to choose the single start

# Numbers of starts.
_KNOWN_STARTS = 2
_RANDOM_STARTS = 5, 2, 1  # in the first updates; later ones have none
_SMALL_POLICY = 12  # parameters; a larger policy gets half as many starts
_THROWN_TO_RANK = 6  # the latest policies

_RANDOM_START_SD = 0.3  # about a policy that was thrown, in units of the policy's scale
_UNCERTAINTY_WEIGHT_IF_POOR_FIT = 0.5  # at 1, the search would never leave the first policy thrown

# Nothing tells an error in reading the landings from a real scatter. A prediction counts this share
# of its variance, and so cannot be twice too small if it is real, nor much too large if it is not.
_COUNTED_SCATTER = 0.3


class Search:
    """A search in a fitted model, near the policies of the `batches` that were thrown."""

    def __init__(
        self, fitted: FittedModel, batches: Sequence[Observed], generator: np.random.Generator
    ) -> None:
        self._fitted = fitted
        self._physics = fitted.physics
        self._thrown = np.array([batch.policy for batch in batches])
        self._generator = generator
        self._is_anchored = fitted.measured is not None
        self._poor_fit = fitted.arm.is_poor and not self._is_anchored
        self._probable_arm = lengthened(fitted.arm.probable, fitted.overrun)
        self._plausible_arms = [lengthened(arm, fitted.overrun) for arm in fitted.arm.plausible]
        self._objective = self._in_probable_arm(_THROWS_TO_OPTIMISE)

    def optima(self, earlier: Array | None) -> Array:
        """Find local optima in the most probable arm, the best first: (optima, P).

        `earlier` are those of the last update. For a servo, under limits, or if the model fits
        poorly, the search has only one start.
        """
        starts = self._thrown[::-1] if earlier is None else earlier
        has_one_start = self._fitted.arm.is_poor or self._physics.control.keep_limits
        if self._physics.plant.servo:
            return self._local_optimum(self._thrown[-1], _STEPS_OF_SERVO)[None]
        if has_one_start and self._is_anchored:
            return self._local_optimum(self._thrown[-1], _STEPS_OF_SINGLE_START)[None]
        if self._poor_fit:
            starts = self._ranked_near_thrown()
        if has_one_start:
            steps = 2 * _STEPS_OF_SINGLE_START if earlier is None else _STEPS_OF_SINGLE_START
            return self._local_optimum(starts[0], steps)[None]
        earlier_updates = 0 if earlier is None else len(self._thrown) - 1
        return self._from_many_starts(starts, earlier_updates)

    def conservative_policy(self, exploratory: Array, kept: Array | None) -> Array:
        """Choose the best of a few policies over all plausible arms.

        The candidates are the `exploratory` optimum, the policy thrown last, their midpoint, and
        the policy `kept` so far. The arms disagree far from the throws, so it can pay to stay near.
        """
        if self._is_anchored:  # which has made the steps short already
            return self._centred(self._in_probable_arm(_THROWS_TO_COMPARE), exploratory)
        last_thrown = self._thrown[-1]
        others = [last_thrown, (last_thrown + exploratory) / 2]
        if kept is not None and not self._physics.control.keep_limits:
            others.append(kept)
        centred = [self._objective.centred(policy) for policy in others]
        candidates = np.array([exploratory, *centred])

        objective = self._in_plausible_arms(_THROWS_TO_COMPARE)
        best = candidates[objective.costs(candidates).argmin()]
        return objective.centred(best, cheaper=self._objective)

    def predicted_rms(self, policy: Array) -> float:
        """The RMS miss over all plausible arms, with the scatter, in m."""
        objective = self._new_objective(self._plausible_arms, _THROWS_TO_PREDICT, 1.0, False)
        (mean_square,) = objective.costs(policy[None])
        release = self._fitted.release
        measured = self._fitted.measured
        scatter_variance = self._fitted.arm.scatter**2
        if release and measured:
            scatter_variance = _COUNTED_SCATTER * release.scatter**2
            mean_square += measured.motion_deviation(policy) ** 2
        return float(np.sqrt(mean_square + len(self._physics.target.axes) * scatter_variance))

    def bias_and_spread(self, policy: Array) -> tuple[float, float]:
        return self._objective.bias_and_spread(policy)

    def unhindered(self, policy: Array) -> Array:
        """Optimise further, without the caution that keeps steps short."""
        objective = self._new_objective([self._probable_arm], _THROWS_TO_OPTIMISE, 0.0, False)
        return objective.optimised(policy, 2 * _STEPS_OF_SINGLE_START)

    def launch(self, policy: Array) -> tuple[Array, Array]:
        """The position and velocity, each (1, 3), of a dart without noise."""
        if self._fitted.measured:
            return self._fitted.measured.launch(policy)
        time = np.array([self._physics.clock.duration + self._fitted.lateness])
        q, qd, _ = model_states(self._probable_arm, policy[None], time)[0]
        return self._probable_arm.chain.tip_state(q, qd)

    def gradient_terms(self, policy: Array) -> Array:
        return self._objective.gradient_terms(policy)

    def _local_optimum(self, start: Array, steps: int) -> Array:
        return self._centred(self._objective, self._objective.optimised(start, steps))

    def _centred(self, objective: SimulatedObjective, policy: Array) -> Array:
        """Remove the mean miss that noisy steps leave. Those of a servo leave none."""
        if self._physics.plant.servo:
            return policy
        return objective.centred(policy, None if objective is self._objective else self._objective)

    def _ranked_near_thrown(self) -> Array:
        """Improve each of the latest policies a little, and sort them, the best first."""
        latest = self._thrown[-_THROWN_TO_RANK:]
        improved = np.array([self._local_optimum(policy, _STEPS_TO_RANK) for policy in latest])
        return self._in_probable_arm(_THROWS_TO_COMPARE).ranked(improved)

    def _from_many_starts(self, known: Array, earlier_updates: int) -> Array:
        """Optimise from known policies and from random ones, since the cost has several basins."""
        scale = self._physics.policy_scale
        known_count = _KNOWN_STARTS
        random_count = 0
        if earlier_updates < len(_RANDOM_STARTS):
            random_count = _RANDOM_STARTS[earlier_updates]
        if scale.size > _SMALL_POLICY:
            known_count //= 2
            random_count //= 2

        random = self._generator.choice(self._thrown, random_count)
        random += _RANDOM_START_SD * scale * self._generator.standard_normal(random.shape)
        objective = self._objective
        ends = [objective.optimised(start, _STEPS_FROM_KNOWN) for start in known[:known_count]]
        ends += [objective.optimised(start, _STEPS_FROM_RANDOM) for start in random]
        optima = np.array([objective.centred(policy) for policy in ends])
        if len(optima) == 1:
            return optima
        return self._in_probable_arm(_THROWS_TO_COMPARE).ranked(optima)

    def _in_probable_arm(self, throws: int) -> SimulatedObjective:
        weight = _UNCERTAINTY_WEIGHT_IF_POOR_FIT if self._poor_fit else 1.0
        return self._new_objective([self._probable_arm], throws, weight)

    def _in_plausible_arms(self, throws: int) -> SimulatedObjective:
        return self._new_objective(self._plausible_arms, throws, 1.0)

    def _new_objective(
        self, arms: list[Physics], throws: int, uncertainty_weight: float, cautious: bool = True
    ) -> SimulatedObjective:
        if self._physics.plant.servo:
            throws //= _SERVO_THRIFT
        return SimulatedObjective(
            self._physics,
            arms,
            throws // len(arms),
            self._generator,
            self._fitted.residual_model,
            self._fitted.lateness,
            uncertainty_weight,
            self._fitted.measured,
            cautious,
        )
