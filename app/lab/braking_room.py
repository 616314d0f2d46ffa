"""Braking within the limits: choose the stop times, and change the throw if they do not suffice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task.physics import Physics
from oche.optimise.braking import ThrowAndStop, braking_end, usual_stop
from oche.optimise.constraints import Constraints, Violation
from oche.optimise.feasible import APPROACHES, listed, standing_still
from oche.optimise.projection import Solver
from oche.optimise.trust_region import jacobian_of, minimise
from oche.simulation.engines.registry import COMPILED
from oche.simulation.noise import derived_seed, draw
from oche.simulation.throws import misses

_OTHER_STOPS = 0.5, 1.0, 0.35, 1.4, 0.22, 0.14  # shares of the duration; the nearest to usual first
_THROWS = 48  # simulated throws, whose landings a changed policy should keep
_CHANGE_PENALTY = 2e-3  # m of shift in the landings that a unit change of the point counts for
_ROUNDS = 6  # of the optimiser


class BrakingPlan(NamedTuple):
    point: Array
    """The policy and the stop times, as a point of `ThrowAndStop`."""
    policy: Array
    stop_times: Array
    """Each joint's time from the latest release to rest, in s."""
    added_cost: float
    """What changing the policy adds to the mean squared miss, in m²."""
    broken_limits: list[Violation]
    """The limits that the braking breaks. There are none with `keep_limits`."""


def plan_braking(physics: Physics, policy: Array, until: float = 0.0) -> BrakingPlan:
    """Keep the policy, unless `keep_limits` is set and the policy leaves no room to brake.

    The limits are checked to the end of the slowest braking, or `until` that time if it is later.
    """
    motion = ThrowAndStop(physics, max(braking_end(physics), until))
    keep_limits = physics.control.keep_limits
    if keep_limits and physics.plant.servo:  # whose limits already include the usual stop
        point = motion.point_of(policy, np.full(physics.chain.joints, usual_stop(physics)))
        return BrakingPlan(point, *motion.unpacked(point), 0.0, [])
    first_checked_step = 0 if keep_limits else physics.clock.steps
    constraints = Constraints(motion, first_step=first_checked_step)
    stops = best_stops(physics, lambda stops: constraints.at(motion.point_of(policy, stops)).excess)
    point = motion.point_of(policy, stops)
    broken_limits = constraints.at(point).violations()
    if keep_limits and broken_limits:
        return _with_changed_policy(physics, motion, constraints, point)
    return BrakingPlan(point, *motion.unpacked(point), 0.0, broken_limits)


def best_stops(physics: Physics, excess_of: Callable[[Array], Array]) -> Array:
    """Take the usual stop times, or, joint by joint, others that break the limits less.

    They are shares of the duration, and `excess_of` gives the limits' excesses for them.
    """

    def violation(stop_shares: Array) -> float:
        return float(np.sum(np.maximum(excess_of(stop_shares), 0) ** 2))

    best = np.full(physics.chain.joints, usual_stop(physics))
    least = violation(best)
    for share in _OTHER_STOPS:
        for joint in range(len(best)):
            if least == 0:
                break
            tried = best.copy()
            tried[joint] = share
            tried_violation = violation(tried)
            if tried_violation < least:
                best = tried
                least = tried_violation
    return best


def _with_changed_policy(
    physics: Physics, motion: ThrowAndStop, constraints: Constraints, wanted: Array
) -> BrakingPlan:
    """Find the point within the limits whose darts land most like those of the `wanted` point."""
    scale = motion.scale
    scaled_wanted = wanted / scale
    policy, _ = motion.unpacked(wanted)
    draws = draw(physics, derived_seed(0, "room"), _THROWS)
    (old_misses,) = misses(physics, policy[None], draws, COMPILED)

    def residuals(scaled_points: Array) -> Array:
        policies = (scaled_points * scale)[:, : policy.size]
        shifts = misses(physics, policies, draws, COMPILED) - old_misses
        shifts = shifts.reshape(len(policies), -1) / np.sqrt(_THROWS)
        return np.hstack([shifts, _CHANGE_PENALTY * (scaled_points - scaled_wanted)])

    solver = Solver(constraints)

    def project(origin: Array, goal: Array, metric: Array | None) -> Array:
        point = solver.nearest_feasible(origin * scale, goal * scale, metric)
        return origin if point is None else point / scale

    jacobian = jacobian_of(residuals, scaled_wanted, residuals(scaled_wanted[None])[0])
    start = _feasible_start(solver, constraints, wanted, jacobian.T @ jacobian)
    point = scale * minimise(residuals, start / scale, project, _ROUNDS)
    new_policy, stop_times = motion.unpacked(point)

    (new_misses,) = misses(physics, new_policy[None], draws, COMPILED)
    bias = (new_misses - old_misses).mean(axis=0)
    added_cost = np.sum(bias**2 + new_misses.var(axis=0) - old_misses.var(axis=0))
    return BrakingPlan(point, new_policy, stop_times, float(added_cost), [])


def _feasible_start(
    solver: Solver, constraints: Constraints, wanted: Array, metric: Array
) -> Array:
    start = solver.nearest_feasible(wanted, wanted, metric)
    if start is None:
        start = solver.least_violation(wanted)
    broken_limits = constraints.at(start).violations()
    if not broken_limits:
        return start
    # The limits are more nearly linear from within, so try to come from an arm that stands still.
    physics = constraints.physics
    usual_stops = np.full(physics.chain.joints, usual_stop(physics))
    start = solver.least_violation(ThrowAndStop.point_of(standing_still(physics), usual_stops))
    if not constraints.at(start).feasible:
        raise OcheError(
            f"controller.keep_limits: no throw was found that keeps {listed(broken_limits)} while "
            "it brakes; try a longer controller.duration"
        )
    for _ in range(APPROACHES):
        nearer = solver.nearest_feasible(start, wanted, metric)
        assert nearer is not None  # since it starts within the limits
        start = nearer
    return start
