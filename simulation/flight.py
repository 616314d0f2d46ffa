"""All ballistics: the dart's flight, its miss at the target, and the Jacobian of that miss.

Shapes use N throws, J joints and D axes of the target. Arrays of many throws are kept in Fortran
order, so that NumPy's inner loops run over the throws, and not over x, y and z.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oche.models.arm.chain import GRAVITY, UP
from oche.models.arrays import Array, cross
from oche.models.task.physics import Physics
from oche.models.task.target import Target
from oche.simulation.drag import integrate

_HALF_GRAVITY = 0.5 * GRAVITY * UP
_SHORTEST_DIVISOR = 1e-300  # m: it only prevents a division by zero
_DIFFERENCE = 1e-6  # m or m/s, the step of central differences through a flight under drag

Flags = NDArray[np.bool_]


class Flight(NamedTuple):
    """Darts that leave at `position` with `velocity`, (..., 3), and are scored `time` later."""

    position: Array
    velocity: Array
    time: Array
    arrives: Flags
    """Whether the dart reaches the target's plane."""
    offset: Array
    """The vector from the aim to the dart when it is scored: (..., 3)."""
    miss: Array
    """The miss along each of the target's axes: (..., D)."""
    axes: Array
    """The joints' axes at release: (..., J, 3)."""
    jacobian: Array
    """The tip's velocity for a unit speed of each joint, at release: (..., J, 3)."""
    qd: Array
    """The joints' speeds at release: (..., J)."""
    dvelocity_dq: Array | None = None
    """The Jacobian of `velocity` in the joint angles, (N, J, 3), if it is known already."""


def parabola(position: Array, velocity: Array, time: Array | float) -> Array:
    """Return where darts (..., 3) are, `time` after they had this position and velocity."""
    time = np.asarray(time)[..., None]
    mean_velocity = velocity - np.multiply(_HALF_GRAVITY, time, order="F")
    return position + time * mean_velocity


def velocity_after(velocity: Array, time: Array | float) -> Array:
    """Return the velocity of darts (..., 3), `time` after they had this one."""
    return velocity - GRAVITY * UP * np.asarray(time)[..., None]


def state_after(
    position: Array, velocity: Array, time: Array | float, drag: Array | float
) -> tuple[Array, Array]:
    """Return the position and velocity of darts (..., 3) after `time`, which may be negative."""
    if not np.any(drag):
        return parabola(position, velocity, time), velocity_after(velocity, time)
    position, velocity, _ = integrate(
        position, velocity, drag, lambda _position, _velocity, elapsed: time - elapsed
    )
    return position, velocity


def flight_curve(target: Target) -> str:
    """Return the word for the curve along which a dart flies to this target."""
    return "flight path" if target.drag else "parabola"


def fall_time(position: Array, velocity: Array, height: float) -> tuple[Array, Flags]:
    """Return when the parabola comes down through this height, and whether it does.

    For a parabola that stays below the height, the time is that of its apex.
    """
    upward_speed = velocity[..., 2]
    drop = position[..., 2] - height
    squared_fall_speed = upward_speed**2 + 2 * GRAVITY * drop
    fall_speed = np.sqrt(np.maximum(squared_fall_speed, 0))
    return (upward_speed + fall_speed) / GRAVITY, squared_fall_speed > 0


def time_to_drop(drop: Array) -> Array:
    """Return the time in which a dart falls this far below the line along which it was thrown."""
    return np.sqrt(2 * drop / GRAVITY)


def least_speed(distance: float, rise: float) -> float:
    """Return the speed of the slowest throw to a point so far ahead and so much higher."""
    return math.sqrt(GRAVITY * (rise + math.hypot(distance, rise)))


def longest_flight(target: Target) -> float:
    """Return the time after which a dart is scored, even if it has not reached the board.

    It is twice the time of a 45° lob. Without such a cap, a slow throw's miss has no bound.
    """
    return 2 * math.sqrt(2 * target.span / GRAVITY)


def fly(physics: Physics, q: Array, qd: Array) -> Flight:
    """Score darts that are released at these joint angles and speeds, (..., J)."""
    pose = physics.chain.pose(q)
    jacobian = pose.jacobian()
    velocity = np.einsum("...j,...jk->...k", qd, jacobian, order="F")
    time, arrives, offset, miss = landing(physics.target, pose.tip, velocity)
    return Flight(pose.tip, velocity, time, arrives, offset, miss, pose.axes, jacobian, qd)


def landing(target: Target, position: Array, velocity: Array) -> tuple[Array, Flags, Array, Array]:
    """Return a flight's `time`, `arrives`, `offset` and `miss`.

    The miss is the offset from the aim, projected on the target's plane. If a dart is scored short
    of that plane, its miss is stretched to its whole distance from the aim. The miss is thus
    continuous between darts that arrive and darts that do not.
    """
    time_left = _time_to_bin if target.is_bin else _time_to_board
    if np.any(target.drag):
        # The time that a parabola would still need serves as the estimate.
        position, velocity, time = integrate(
            position, velocity, target.drag, lambda *state: time_left(target, *state)[0]
        )
        _, arrives = time_left(target, position, velocity, time)
        offset = position - target.aim
    else:
        time, arrives = time_left(target, position, velocity, 0.0)
        offset = parabola(position, velocity, time) - target.aim
    miss = offset @ target.axes.T
    if not arrives.all():
        stretched = _direction(miss) * _length(offset)
        miss = np.where(arrives[..., None], miss, stretched)
    return time, arrives, offset, miss


def _time_to_board(
    target: Target, position: Array, velocity: Array, elapsed: Array | float
) -> tuple[Array, Flags]:
    """A dart is scored in the board's plane, or after the longest flight if that is sooner."""
    distance = target.aim[0] - position[..., 0]
    forward_speed = velocity[..., 0]
    longest = longest_flight(target) - elapsed
    arrives = forward_speed * longest >= distance
    return np.where(arrives, distance / np.where(arrives, forward_speed, 1), longest), arrives


def _time_to_bin(
    target: Target, position: Array, velocity: Array, elapsed: Array | float
) -> tuple[Array, Flags]:
    """A dart is scored as it falls past the rim's level, or at its highest if it stays below."""
    time, reaches = fall_time(position, velocity, target.aim[2])
    return np.maximum(time, -elapsed), reaches & (time > -elapsed)


def _length(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


def _direction(miss: Array) -> Array:
    """Return unit vectors along the misses. A miss of zero gets the diagonal."""
    miss = np.where(miss.any(axis=-1, keepdims=True), miss, 1.0)
    return miss / _length(miss)


def miss_jacobian(physics: Physics, flight: Flight) -> Array:
    """Return ∂miss/∂x for the state x = (q, qd) at release, shaped (N, D, 2J).

    The state moves the parabola, and it also changes the time t at which the dart is scored:

        d offset/dx = ∂position/∂x + t·∂velocity/∂x + (velocity at t)·∂t/∂x.

    The arrays in between are transposed to (3, 2J, N), which is how they lie in memory.
    """
    target = physics.target
    if target.drag:
        return _miss_jacobian_under_drag(target, flight)
    jacobian = flight.jacobian.T
    dvelocity_dq = _dvelocity_dq(flight).T
    by_angle = jacobian + flight.time * dvelocity_dq
    by_speed = flight.time * jacobian
    doffset_dx = np.concatenate([by_angle, by_speed], axis=1)  # so far at a fixed time
    final_velocity = flight.velocity.T - GRAVITY * UP[:, None] * flight.time

    with np.errstate(divide="ignore", invalid="ignore"):
        # A dart that arrives is scored in the target's plane, whatever its state.
        through_plane = target.normal @ doffset_dx.swapaxes(0, 1)
        crossing_speed = target.normal @ final_velocity
        dtime_dx = np.where(flight.arrives, through_plane / -crossing_speed, 0.0)
        if target.is_bin:
            # A dart below the rim is scored at its apex, which is later if it is fast.
            at_apex = ~flight.arrives & (flight.time > 0)
            dupward_speed_dx = np.concatenate([dvelocity_dq[2], jacobian[2]])
            dtime_dx[:, at_apex] = dupward_speed_dx[:, at_apex] / GRAVITY
        doffset_dx += dtime_dx * final_velocity[:, None]

        if flight.arrives.all():
            return (target.axes @ doffset_dx.swapaxes(0, 1)).T
        return _dmiss_doffset(target, flight) @ doffset_dx.transpose(2, 0, 1)


def _miss_jacobian_under_drag(target: Target, flight: Flight) -> Array:
    """Such a flight has no closed form, so its part of the Jacobian is by central differences."""
    state = np.hstack([flight.position, flight.velocity])[:, None]
    offsets = _DIFFERENCE * np.eye(state.shape[-1])
    ahead = landing(target, *np.split(state + offsets, 2, axis=-1))[-1]
    behind = landing(target, *np.split(state - offsets, 2, axis=-1))[-1]
    by_position, by_velocity = np.split((ahead - behind) / (2 * _DIFFERENCE), 2, axis=1)
    by_angle = flight.jacobian @ by_position + _dvelocity_dq(flight) @ by_velocity
    by_speed = flight.jacobian @ by_velocity
    return np.concatenate([by_angle, by_speed], axis=1).swapaxes(1, 2)


def _dvelocity_dq(flight: Flight) -> Array:
    """Return the Jacobian of the tip's velocity in the joint angles, shaped (N, J, 3).

    Turning a joint has two effects. It turns the velocity that this joint and those beyond it give
    to the tip. It also moves the tip, about which the joints before it are turning.
    """
    if flight.dvelocity_dq is not None:
        return flight.dvelocity_dq
    speeds = flight.qd.T
    before = _joints_before(len(speeds))
    outer_velocity = (1 - before) @ (speeds * flight.jacobian.T)
    inner_angular_velocity = before @ (speeds * flight.axes.T)
    turned = cross(flight.axes, outer_velocity.T)
    moved = cross(inner_angular_velocity.T, flight.jacobian)
    return turned + moved


def _dmiss_doffset(target: Target, flight: Flight) -> Array:
    """Return ∂miss/∂offset, shaped (N, D, 3). For darts that arrive, it is the target's axes."""
    jacobian = np.tile(target.axes, (len(flight.time), 1, 1))
    short = ~flight.arrives
    offset = flight.offset[short]
    projected = offset @ target.axes.T

    # The miss of a short dart is direction(projected)·|offset|, and both factors vary.
    direction = _direction(projected)[..., None]
    distance = _length(offset)[..., None]
    stretch = distance / np.maximum(_length(projected)[..., None], _SHORTEST_DIVISOR)
    across = target.axes - direction * (direction.swapaxes(1, 2) @ target.axes)
    jacobian[short] = direction * offset[:, None] / distance + stretch * across
    return jacobian


@cache
def _joints_before(joints: int) -> Array:
    """Return the matrix whose entry (j, k) is 1 if joint k comes before joint j, and else 0."""
    return np.tri(joints, k=-1)
