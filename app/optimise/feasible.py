"""The policies that a task allows: those within its limits, or else those within a wide box."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task.physics import ArmFile, Physics
from oche.optimise.braking import ThrowAndUsualStop, plans_braking
from oche.optimise.constraints import Constraints, Violation
from oche.optimise.limits.joints import range_name
from oche.optimise.motions import Throw
from oche.optimise.projection import Solver
from oche.optimise.trust_region import Projection

APPROACHES = 4
"""Projections that bring a gentle policy towards the one that is wanted."""
_ROOM_AT_START = 0.05  # rad: more than the usual noise moves a joint that is held still
_MOST_NAMED = 3  # limits in a message
_RIDGE = 1e-12  # of a metric's trace, added so that it has a Cholesky factor


def throw_constraints(physics: Physics) -> Constraints:
    """The limits that learners keep: up to the latest release, or to rest if braking is planned."""
    return _kept_constraints(physics, physics.file)


@lru_cache(maxsize=2)
def _kept_constraints(physics: Physics, _file: ArmFile) -> Constraints:
    """The file is part of the cache's key, since equal physics may have different shapes."""
    return Constraints(ThrowAndUsualStop(physics) if plans_braking(physics) else Throw(physics))


def projection_onto_limits(physics: Physics) -> Projection:
    """Return the projection of policies onto the limits, for one series of steps.

    Its points are policies in their own units, and its metric is in units of their scale.
    """
    solver = Solver(throw_constraints(physics))

    def project(origin: Array, wanted: Array, metric: Array | None) -> Array:
        found = solver.nearest_feasible(origin, wanted, metric)
        return first_policy(physics, wanted) if found is None else found

    return project


def first_policy(physics: Physics, policy: Array) -> Array:
    """Return the policy itself if it keeps the limits, or else the nearest that does.

    If no policy is found that keeps them, the error says which limits are in the way.
    """
    _check_start(physics)
    constraints = throw_constraints(physics)
    if constraints.at(policy).feasible:
        return policy
    # The limits are nearly linear until a motor saturates, so the search comes from within them.
    origins = standing_still(physics), policy
    closest = []
    for origin in origins:
        found = origin
        if not constraints.at(origin).feasible:
            found = Solver(constraints).least_violation(origin)
        if constraints.at(found).feasible:
            for _ in range(APPROACHES):
                found = projection_onto_limits(physics)(found, policy, None)
            return found
        closest.append(constraints.at(found))
    broken = min(closest, key=lambda local: local.worst).violations()
    _check_room_at_start(physics, [violation.limit for violation in broken])
    remedy = "stiffer gains" if physics.control.feedback else "controller.feedback = true"
    if physics.plant.servo:
        remedy = "a URDF with the true limits"
    raise OcheError(
        f"controller.keep_limits: no policy was found that keeps {listed(broken)}, given the arm's "
        f"weight and a margin for its noise. Try less noise, {remedy}, or another arm.start"
    )


def listed(broken: Sequence[Violation]) -> str:
    """Join the first few of these limits into a phrase."""
    named = " and ".join(map(str, broken[:_MOST_NAMED]))
    others = len(broken) - _MOST_NAMED
    return named + (f" (and {others} more)" if others > 0 else "")


def _check_start(physics: Physics) -> None:
    chain = physics.chain
    ranges = zip(chain.soft_lower, physics.plant.start, chain.soft_upper)
    for joint, (lower, start, upper) in enumerate(ranges):
        if not lower <= start <= upper:
            raise OcheError(
                f"controller.keep_limits: arm.start is {start:g} rad, which is outside "
                f"{range_name(physics, joint)}, {lower:g} to {upper:g}"
            )


def _check_room_at_start(physics: Physics, broken: list[str]) -> None:
    """Blame the start pose if a joint whose range cannot be kept begins at the end of it.

    The spline starts at rest, so no policy can move the joint away before noise carries it past.
    """
    start = physics.plant.start
    room = np.minimum(start - physics.chain.soft_lower, physics.chain.soft_upper - start)
    for joint in range(physics.chain.joints):
        if room[joint] < _ROOM_AT_START and range_name(physics, joint) in broken:
            raise OcheError(
                f"controller.keep_limits: arm.start is {start[joint]:g} rad, so near the end of "
                f"{range_name(physics, joint)} that noise carries the joint past it; start at "
                f"least {_ROOM_AT_START:g} rad inside"
            )


def standing_still(physics: Physics) -> Array:
    """Return the policy that holds the start pose: its angles, or in open loop its torques."""
    if physics.control.feedback:
        knots = physics.plant.start
    elif physics.plant.cancels_gravity:
        knots = np.zeros(physics.chain.joints)
    else:
        knots = physics.chain.gravity_torque(physics.plant.start)
    return np.repeat(knots, physics.control.knot_count)


def plausible_box(physics: Physics) -> Array:
    """Return bounds (2, P) on a policy that need not keep the limits.

    Angle knots stay within half a turn of the joint's range, and torque knots within its limit.
    Without bounds there is no best policy: ever larger commands saturate the motors, which shuts
    out the noise.
    """
    chain = physics.chain
    angles = chain.lower - np.pi, chain.upper + np.pi
    ends = angles if physics.control.feedback else (-chain.effort, chain.effort)
    low, high = np.repeat(ends, physics.control.knot_count, axis=1)
    first = physics.initial_policy
    return np.array([np.minimum(low, first), np.maximum(high, first)])


def scaled_projection(physics: Physics) -> Projection:
    """Return the projection onto the limits, or else the box, for policies over their scale."""
    scale = physics.policy_scale
    if physics.control.keep_limits:
        project = projection_onto_limits(physics)

        def onto_limits(origin: Array, wanted: Array, metric: Array | None) -> Array:
            return project(origin * scale, wanted * scale, metric) / scale

        return onto_limits
    return partial(_onto_box, plausible_box(physics) / scale)


def _onto_box(box: Array, origin: Array, wanted: Array, metric: Array | None) -> Array:
    # It takes half a second to import, which most commands need not wait for.
    from scipy.optimize import lsq_linear

    inside = np.clip(wanted, *box)
    if metric is None or np.array_equal(inside, wanted):
        return inside
    root = np.linalg.cholesky(metric + _RIDGE * np.trace(metric) * np.eye(len(wanted))).T
    nearest = lsq_linear(root, root @ wanted, tuple(box), method="bvls").x
    return np.asarray(np.clip(nearest, *box))
