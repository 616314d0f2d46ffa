"""A family of swings whose release and demands follow from kinematics and inertia alone.

Every joint speeds up from rest, ever more gently, to its speed v at release: q̇ = v·(2s − s²) at the
share s of the duration T. It travels ⅔·v·T, and the controller's spline can follow it exactly.

The unknowns of a swing form one vector of 2J + 1 numbers: the release pose, each v as a share of
its joint's top speed, and T. The constants that give no reason were chosen by trial.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oche.models.arm.chain import UP, Chain
from oche.models.arrays import Array
from oche.models.task.clock import RELEASE_RANGE
from oche.models.task.firmware import LONGEST_SMOOTHING
from oche.models.task.physics import ArmFile
from oche.optimise.braking import PLANNED_STOP, SERVO_STOP
from oche.optimise.limits.clearance import FLOOR_CLEARANCE

JITTER = 0.01
"""The standard deviation of a robot's release time, in s."""

# What a swing may use of the limits. The rest is left for noise and for learning.
_SPEED_SHARE = 0.88
_TORQUE_SHARE = 0.45
_ACCELERATION_SHARE = 0.8
_RANGE_MARGIN = 0.08  # rad
_LEAST_HEIGHT = 1.3 * FLOOR_CLEARANCE  # arm lengths above the floor
_LONGEST_TRAVEL = 1.3  # rad
_LONGEST_SERVO_TRAVEL = 2.0  # rad, since its swing takes longer
_SHORTEST_DURATION = 0.15  # s
_SHORTEST_SERVO_DURATION = 0.7  # s, so that a servo that trails gets up to speed
_LONGEST_DURATION = 0.8  # s
_LONGEST_LAG = 0.25  # s, by which a servo may trail; its set-point needs room to run ahead
_FASTEST = 25.0  # rad/s, where the URDF sets no limit
_STRONGEST = 1e6  # N·m, where the URDF sets no limit

# Weights in a swing's awkwardness, against 1 on the squared shares of the top speeds.
_TORQUE_WEIGHT = 0.3
_TRAVEL_WEIGHT = 0.1  # per rad²
_POSE_WEIGHT = 0.1  # per rad² from the middle of the range
_SIDEWAYS_WEIGHT = 20  # on the squared sine of the angle to the x-z plane

# The random swings from which a search starts.
_CANDIDATES = 400
_START_DIRECTION = np.array([1.0, 0.0, 0.7])  # of the tip: forward and up
_START_SPEED = 6  # rad/s, or the joint's top speed if that is less
_START_SHARE = 0.7  # of that speed, at the most useful joint
_START_DURATION = 0.3  # s

_MIDWAY = 0.6  # of the travel before the release: a further pose that must clear the floor
_SHORTEST_LINK = 1e-3  # arm lengths; a shorter link has no direction
_LEAST_RISE = 0.01  # arm lengths; a point whose height varies less is part of the base
_TIME_STEP = 1e-4  # s, of the finite difference for the mass matrix's rate of change
_TINY_LEVER = 1e-9  # m, against division by zero
_TINY_SQUARED_SPEED = 1e-6  # (m/s)², against division by zero


class Thrower(NamedTuple):
    """An arm whose chain stands on the floor at z = 0, and has the speeds and ranges to keep."""

    chain: Chain
    file: ArmFile
    takes_positions: bool
    max_acceleration: Array
    max_jerk: Array
    ball_radius: float | None = None

    def raised(self, height: float) -> "Thrower":
        lift = height * UP
        frames = {
            link: frame._replace(position=frame.position + lift)
            for link, frame in self.chain.frames.items()
        }
        return self._replace(
            chain=replace(self.chain, points=self.chain.points + lift, frames=frames)
        )


class Plan(NamedTuple):
    """One swing: the joints' angles and speeds at release, and its duration."""

    release: Array
    speed: Array
    duration: float

    @property
    def start(self) -> Array:
        return self.release - 2 / 3 * self.speed * self.duration

    def travel_to_knots(self) -> Array:
        """The change of each angle from the start to each of three knots: (J, 3)."""
        s = np.arange(1, 4) / 3
        return np.outer(self.speed * self.duration, s**2 - s**3 / 3)


class Paths(NamedTuple):
    """K swings, each a straight line in the joints' angles. All are (K, J)."""

    start: Array
    release: Array
    speed: Array
    stop_time: Array
    at_rest: Array


class Outcome(NamedTuple):
    """What K swings do. `position` and `velocity` are the tip's at release: (K, 3)."""

    position: Array
    velocity: Array
    late_state: tuple[Array, Array]
    """The position and velocity one `JITTER` later."""
    awkwardness: Array
    """It is small for an unhurried swing straight ahead, near the middle of the joints' ranges."""
    margins: Array
    """(K, limits). None is negative if the swing keeps every limit."""


class SwingModel:
    """The swings of one arm."""

    def __init__(self, thrower: Thrower) -> None:
        chain = thrower.chain
        self._thrower = thrower
        self._chain = chain
        self._shortest_duration = _SHORTEST_DURATION
        self._longest_travel = _LONGEST_TRAVEL
        if thrower.takes_positions:
            self._longest_travel = _LONGEST_SERVO_TRAVEL
            self._shortest_duration = _SHORTEST_SERVO_DURATION
        self._top_speed = _SPEED_SHARE * np.minimum(chain.max_speed, _FASTEST)
        margin = np.minimum(_RANGE_MARGIN, (chain.soft_upper - chain.soft_lower) / 4)
        self._middle = np.clip(0.0, chain.soft_lower + 2 * margin, chain.soft_upper - 2 * margin)
        self._lower = np.maximum(chain.soft_lower + margin, self._middle - np.pi)
        self._upper = np.minimum(chain.soft_upper - margin, self._middle + np.pi)
        link_lengths = np.linalg.norm(chain.spans, axis=1)
        self._hand = np.flatnonzero(link_lengths > _SHORTEST_LINK * chain.length)[-1]
        heights = chain.pose(chain.sample_poses()).points[..., 2]
        self._can_rise = np.ptp(heights, axis=0) > _LEAST_RISE * chain.length

    def bounds(self) -> list[tuple[float, float]]:
        """The least and the greatest value of each unknown."""
        angles = list(zip(self._lower, self._upper))
        speed_shares = [(-1, 1)] * self._chain.joints
        return [*angles, *speed_shares, (self._shortest_duration, _LONGEST_DURATION)]

    def plan(self, unknowns: Array) -> Plan:
        release, speed_shares = unknowns[:-1].reshape(2, -1)
        duration = round(float(unknowns[-1]), 2)
        return Plan(release, speed_shares * self._top_speed, duration)

    def slowed(self, plan: Plan, factor: float) -> Array:
        """The unknowns of this plan with its speeds multiplied by `factor`."""
        return np.r_[plan.release, factor * plan.speed / self._top_speed, plan.duration]

    def candidates(self) -> Array:
        """Unknowns with poses all over the ranges, and speeds that send the tip forward and up."""
        rng = np.random.default_rng(0)
        pairs = rng.uniform(self._lower, self._upper, (2, _CANDIDATES, self._chain.joints))
        poses = pairs.mean(axis=0)  # which favours the middle of each range
        levers = self._chain.pose(poses).jacobian() @ _START_DIRECTION
        longest = np.maximum(abs(levers).max(axis=1, keepdims=True), _TINY_LEVER)
        usable = np.minimum(_START_SPEED / self._top_speed, 1)
        speed_shares = _START_SHARE * levers / longest * usable
        durations = np.full(len(poses), max(_START_DURATION, self._shortest_duration))
        return np.column_stack([poses, speed_shares, durations])

    def outcome(self, unknowns: Array) -> Outcome:
        """Evaluate K swings at once. `unknowns` is (K, 2J + 1)."""
        start, release, speed, _, at_rest = self.paths(unknowns)
        duration = unknowns[:, -1:]
        speed_shares = speed / self._top_speed
        travel = release - start
        allowed_acceleration = self._allowed_acceleration(duration)
        position, velocity = self._chain.tip_state(release, speed)
        late_state = self._chain.tip_state(release + JITTER * speed, speed)
        torque_shares = self._torque_shares(start, release, speed, duration)

        ends = np.stack([start, at_rest])
        path = np.stack([start, release - _MIDWAY * travel, release, at_rest])
        points = self._chain.pose(path).points
        heights = points[..., self._can_rise, 2] / self._chain.length
        margins = [
            *(ends - self._lower),
            *(self._upper - ends),
            *(1 - torque_shares),
            *(1 + torque_shares),
            *(heights - _LEAST_HEIGHT),
            1 - (2 * speed / duration / (_ACCELERATION_SHARE * allowed_acceleration)) ** 2,
            self._longest_travel**2 - travel**2,
            self._outward_speed(points[2], velocity),
        ]

        squared_speed = np.maximum((velocity**2).sum(axis=1), _TINY_SQUARED_SPEED)
        sideways = velocity[:, 1] ** 2 / squared_speed
        haste = _SHORTEST_DURATION / duration[:, 0]  # which takes torque, and so brings noise
        awkwardness = (
            (speed_shares**2).sum(axis=1)
            + _TORQUE_WEIGHT * (torque_shares**2).sum(axis=(0, 2))
            + _TRAVEL_WEIGHT * (travel**2).sum(axis=1)
            + haste**2
            + _SIDEWAYS_WEIGHT * sideways
            + _POSE_WEIGHT * ((release - self._middle) ** 2).sum(axis=1)
        )
        return Outcome(position, velocity, late_state, awkwardness, np.hstack(margins))

    def paths(self, unknowns: Array) -> Paths:
        """The ways of K swings from their start to rest."""
        release, speed_shares = np.split(unknowns[:, :-1], 2, axis=1)
        duration = unknowns[:, -1:]
        speed = speed_shares * self._top_speed
        stop_time = self._stop_time(speed, duration)
        start = release - 2 / 3 * speed * duration
        return Paths(start, release, speed, stop_time, release + speed * self._coasting(stop_time))

    def _allowed_acceleration(self, duration: Array) -> Array:
        """That of each joint in swings of these durations (K, 1), which also keeps the jerk."""
        for_jerk = self._thrower.max_jerk * LONGEST_SMOOTHING * duration / 2
        return np.minimum(self._thrower.max_acceleration, for_jerk)

    def _stop_time(self, speed: Array, duration: Array) -> Array:
        usual = (SERVO_STOP if self._thrower.takes_positions else PLANNED_STOP) * duration
        return np.maximum(usual, abs(speed) / self._allowed_acceleration(duration))

    def _coasting(self, stop_time: Array) -> Array:
        """The way from the release to rest, as a time at the speed of release."""
        lag = _LONGEST_LAG if self._thrower.takes_positions else 0.0
        return RELEASE_RANGE * JITTER + lag + stop_time / 2

    def _torque_shares(self, start: Array, release: Array, speed: Array, duration: Array) -> Array:
        """Rough torques at the start and at release, as shares of those allowed: (2, K, J).

        At the start the acceleration is greatest, 2v/T. At release it is zero, and the torque goes
        into the change of the mass matrix.
        """
        chain = self._chain
        poses = np.stack([start, release])
        mass_at_start, mass_at_release = chain.mass_matrix(poses)
        mass_later = chain.mass_matrix(release + _TIME_STEP * speed)
        accelerating = 2 * mass_at_start / duration[..., None]
        turning = (mass_later - mass_at_release) / _TIME_STEP
        inertial = np.stack([accelerating, turning]) @ speed[..., None]
        torque = inertial[..., 0] + chain.gravity_torque(poses) + chain.damping * speed
        return torque / (_TORQUE_SHARE * np.minimum(chain.effort, _STRONGEST))

    def _outward_speed(self, points: Array, velocity: Array) -> Array:
        """The speed along the hand: (K, 1). Below zero, the ball would leave through the hand."""
        hand = np.diff(points, axis=1)[:, self._hand]
        direction = hand / np.linalg.norm(self._chain.spans[self._hand])
        return (direction * velocity).sum(axis=1, keepdims=True)
