"""One time step of any serial chain, by Featherstone's articulated-body algorithm.

The same machine code serves every arm. Each body has a frame at its joint, with z along that
joint's axis and x perpendicular to the next joint's. From the parent's frame to the body's is thus
a shift r, a tilt about x, and a turn about z by the joint's angle.

There are three sweeps along the chain:

1. From the root outwards, find each body's angular velocity ω.
2. From the tip inwards, find how each joint responds to an acceleration of its parent.
3. From the root outwards, find the accelerations.

Work that a joint does not need is skipped. The joints of a shoulder or a wrist meet in a point, so
they have no shift and no mass between them, and most axes are perpendicular to the next.
"""

from functools import lru_cache

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arrays import Array
from oche.models.compiler import LANES, always_inlined, compiled, inlined, scratch
from oche.simulation.engines.kernel.articulated import (
    BODY_ROWS,
    BY_ANGULAR,
    BY_LINEAR,
    RESPONSE_ROWS,
    UNFORCED,
    add_rigid_body,
    centripetal,
    pass_through_joint,
    shift_origin,
    tilt_axes,
)
from oche.simulation.engines.kernel.series import cos_sin, halved
from oche.simulation.engines.kernel.vectors import (
    ZERO,
    Angle,
    Vector,
    add,
    dot,
    get,
    get_matrix,
    plus_cross,
    put,
    tilted,
    turned,
)

# The first row of each constant in `body_table`.
_SHIFT = 0  # r, in the parent's axes
_TILT_COS = 3
_TILT_SIN = 4
_ZERO_TURN = 5  # the turn at a joint angle of zero
_DAMPING = 6
_MASS = 7
_FIRST_MOMENT = 8  # the mass times its centre
_INERTIA = 11  # about the joint
_LIFT = 20  # −g. Accelerating the root upwards has the same effect as gravity on every body.

_PERPENDICULAR = 1e-14  # the cosine of a tilt that is 90° but for rounding error

# The rows of a body's motion in the third sweep.
_ANGULAR = 0
_LINEAR = 3
_MOTION_ROWS = 6


def body_table(chain: Chain, gravity: float) -> Array:
    """Return the constants of the bodies, each in its own axes, with a column for each body."""
    frames = _frames(chain.axes.tobytes())
    columns = []
    for j, frame in enumerate(frames):
        parent = frames[max(j - 1, 0)]  # the root stands in the first body's frame
        shift = chain.spans[j - 1] @ parent if j else ZERO
        rotation = parent.T @ frame
        tilt = (rotation[2, 2], -rotation[1, 2])
        zero_turn = np.arctan2(-rotation[0, 1], rotation[0, 0])
        mass = chain.masses[j]
        centre = chain.centres[j] @ frame
        offset = centre @ centre * np.eye(3) - np.outer(centre, centre)  # the parallel axis theorem
        inertia = frame.T @ chain.inertias[j] @ frame + mass * offset
        lift = gravity * frame[2]
        constants = [shift, tilt, zero_turn, chain.damping[j], mass, mass * centre, *inertia, lift]
        columns.append(np.hstack(constants))
    return np.column_stack(columns)


@lru_cache(maxsize=8)  # a fit makes thousands of tables, which differ only in their masses
def _frames(axes_bytes: bytes) -> list[Array]:
    axes = np.frombuffer(axes_bytes).reshape(-1, 3)
    return [_frame(axis, next_axis) for axis, next_axis in zip(axes, [*axes[1:], axes[-1]])]


def _frame(axis: Array, next_axis: Array) -> Array:
    """Return a body's x, y and z axes as columns. If the joints are parallel, any x will do."""
    _, _, directions = np.linalg.svd(np.array([axis, next_axis]))
    x = directions[2]
    if x @ np.cross(axis, next_axis) < 0:  # so that no tilt is negative
        x = -x
    return np.column_stack([x, np.cross(axis, x), axis])


@inlined
def _from_parent(tilt: Angle, turn: Angle, v: Vector) -> Vector:
    """Express a vector of the parent's axes in the body's."""
    untilted = tilted((tilt[0], -tilt[1]), v)
    return turned((turn[0], -turn[1]), untilted)


@always_inlined
def _find_angular_velocities(
    bodies: Array, cos: Array, sin: Array, qd: Array, omegas: Array, lanes: int
) -> None:
    """Make the first sweep. From row 3j, `omegas` holds the ω of body j's parent, then its own."""
    for i in range(lanes):
        put(omegas, 0, i, ZERO)
    for j in range(len(qd)):
        tilt = (bodies[_TILT_COS, j], bodies[_TILT_SIN, j])
        for i in range(lanes):
            x, y, z = _from_parent(tilt, (cos[j, i], sin[j, i]), get(omegas, 3 * j, i))
            put(omegas, 3 * j + 3, i, (x, y, z + qd[j, i]))


@always_inlined
def _find_responses(
    bodies: Array,
    cos: Array,
    sin: Array,
    qd: Array,
    torque: Array,
    omegas: Array,
    responses: Array,
    lanes: int,
) -> None:
    """Make the second sweep. The response of joint j goes to the j-th block of `responses`."""
    body = scratch(BODY_ROWS, LANES)
    body[:] = 0.0
    for j in range(len(qd) - 1, -1, -1):
        mass = bodies[_MASS, j]
        first_moment = get(bodies, _FIRST_MOMENT, j)
        inertia = get_matrix(bodies, _INERTIA, j)
        if mass + inertia[0][0] + inertia[1][1] > 0:
            for i in range(lanes):
                add_rigid_body(body, i, mass, first_moment, inertia, get(omegas, 3 * j + 3, i))

        damping = bodies[_DAMPING, j]
        # In a view the rows have constant indices. Otherwise Numba 0.60 leaves this loop scalar.
        response = responses[RESPONSE_ROWS * j :]
        for i in range(lanes):
            turn = (cos[j, i], sin[j, i])
            net_torque = torque[j, i] - damping * qd[j, i]
            omega = get(omegas, 3 * j + 3, i)
            pass_through_joint(body, response, i, turn, qd[j, i], net_torque, omega)
        if j == 0:
            break

        if abs(bodies[_TILT_COS, j]) >= _PERPENDICULAR:
            remaining_tilt = (bodies[_TILT_SIN, j], -bodies[_TILT_COS, j])  # 90° less
            for i in range(lanes):
                tilt_axes(body, i, remaining_tilt)

        r = get(bodies, _SHIFT, j)
        if dot(r, r) > 0:
            for i in range(lanes):
                shift_origin(body, i, r, get(omegas, 3 * j, i))


@always_inlined
def _find_accelerations(
    bodies: Array,
    cos: Array,
    sin: Array,
    qd: Array,
    omegas: Array,
    responses: Array,
    qdd: Array,
    lanes: int,
) -> None:
    """Make the third sweep. `motion` holds the accelerations α and a of one body after another."""
    motion = scratch(_MOTION_ROWS, LANES)
    lift = get(bodies, _LIFT, 0)
    for i in range(lanes):
        put(motion, _ANGULAR, i, ZERO)
        put(motion, _LINEAR, i, lift)

    for j in range(len(qd)):
        r = get(bodies, _SHIFT, j)
        if dot(r, r) > 0:
            for i in range(lanes):
                a = plus_cross(get(motion, _LINEAR, i), get(motion, _ANGULAR, i), r)
                put(motion, _LINEAR, i, add(a, centripetal(get(omegas, 3 * j, i), r)))

        tilt = (bodies[_TILT_COS, j], bodies[_TILT_SIN, j])
        response = responses[RESPONSE_ROWS * j :]
        for i in range(lanes):
            turn = (cos[j, i], sin[j, i])
            alpha = _from_parent(tilt, turn, get(motion, _ANGULAR, i))
            a = _from_parent(tilt, turn, get(motion, _LINEAR, i))
            by_angular = (response[BY_ANGULAR, i], response[BY_ANGULAR + 1, i], 1.0)
            from_alpha = dot(by_angular, alpha)
            from_a = dot(get(response, BY_LINEAR, i), a)
            qdd[j, i] = response[UNFORCED, i] - from_a - from_alpha

            omega = get(omegas, 3 * j + 3, i)
            from_joint = (omega[1] * qd[j, i], -omega[0] * qd[j, i], qdd[j, i])
            put(motion, _ANGULAR, i, add(alpha, from_joint))
            put(motion, _LINEAR, i, a)


@compiled
def step(bodies: Array, q: Array, qd: Array, torque: Array, lengths: Array, lanes: int) -> None:
    """Advance q and qd, (J, LANES), by one semi-implicit Euler step of each lane's length."""
    joints = len(q)
    cos = scratch(joints, LANES)
    sin = scratch(joints, LANES)
    qdd = scratch(joints, LANES)
    omegas = scratch(3 * joints + 3, LANES)
    responses = scratch(RESPONSE_ROWS * joints, LANES)

    for j in range(joints):
        zero_turn = bodies[_ZERO_TURN, j]
        for i in range(lanes):
            cos[j, i], sin[j, i] = cos_sin(halved(q[j, i] + zero_turn))
    _find_angular_velocities(bodies, cos, sin, qd, omegas, lanes)
    _find_responses(bodies, cos, sin, qd, torque, omegas, responses, lanes)
    _find_accelerations(bodies, cos, sin, qd, omegas, responses, qdd, lanes)
    for j in range(joints):
        for i in range(lanes):
            qd[j, i] += lengths[i] * qdd[j, i]
            q[j, i] += lengths[i] * qd[j, i]
