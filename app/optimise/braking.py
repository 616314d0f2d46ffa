"""The set-points that bring the arm to rest after the latest release.

Each joint's set-point slows evenly to rest, in a stop time of its own. If it then lies outside the
joint's range, it moves smoothly back inside.
"""

import numpy as np
from scipy.special import expit

from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.simulation.controller import spline_points
from oche.simulation.engines.batch import QD, Batch
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.noise import Draws, noise_free
from oche.simulation.spline import spline_basis
from oche.simulation.throws import with_noise

# Stop times, as shares of the throw's duration. Longer ones need more room, and shorter ones jolt.
_SHORTEST_STOP = 0.1
_USUAL_STOP = 0.7
_SERVO_STOP = 0.35  # a servo's set-point runs ahead of the arm, and so has less room
_LONGEST_STOP = 1.5

_RETURN_MARGIN = 0.05  # how far inside a set-point returns: a share of its range, or of 1 rad
_AT_REST = 0.01  # share of the top speed, below which the arm counts as still
_SETTLING_LAGS = 2  # after its set-point, in which a servo covers most of the remaining way
_LONGEST_WAIT = 15  # for the arm to come to rest, in lengths of a throw


def usual_stop(physics: Physics) -> float:
    """The stop time that is tried first, as a share of the throw's duration."""
    return _SERVO_STOP if physics.plant.servo else _USUAL_STOP


def braking_start(physics: Physics) -> float:
    """The time of the latest release, in s."""
    return physics.clock.steps * physics.clock.dt


def braking_end(physics: Physics) -> float:
    """The time by which the slowest set-point has stopped and returned into its range, in s."""
    return braking_start(physics) + (_LONGEST_STOP + 1) * physics.clock.duration


def longest_wait(physics: Physics) -> float:
    """The time after which an arm that still moves is taken never to come to rest, in s."""
    return _LONGEST_WAIT * braking_start(physics)


def ramp(physics: Physics, state: Array, stop_times: Array, times: Array) -> Array:
    """Brake from the angles and speeds `state` (2, J). Return angles and speeds (2, times, J)."""
    angle, speed = state
    elapsed = times[:, None] - braking_start(physics)

    # s rises from 0 to 1 while the set-point slows.
    s = np.clip(elapsed / stop_times, 0, 1)
    angles = angle + speed * stop_times * (s - s**2 / 2)
    speeds = speed * (1 - s)

    lower = physics.chain.soft_lower
    upper = physics.chain.soft_upper
    stopped_at = angle + speed * stop_times / 2
    way_back = np.clip(stopped_at, lower, upper) - stopped_at
    way_back += np.sign(way_back) * _RETURN_MARGIN * np.minimum(upper - lower, 1)

    # r rises from 0 to 1 while it returns, along a cubic that starts and ends at rest.
    duration = physics.clock.duration
    r = np.clip((elapsed - stop_times) / duration, 0, 1)
    angles += way_back * (3 * r**2 - 2 * r**3)
    speeds += way_back * 6 * (r - r**2) / duration
    return np.array([angles, speeds])


def set_points(physics: Physics, policy: Array, stop_times: Array, times: Array) -> Array:
    """The angles and speeds of a policy's spline, and after it of the ramps: (2, times, J)."""
    return _spline_then_ramp(physics, policy, stop_times, times, _held_basis(physics, times))


class ThrowAndStop:
    """A throw and its braking up to the time `end`, as a motion whose limits can be checked.

    A `point` holds the policy, and then each joint's stop time in the form that `point_of` gives.
    """

    def __init__(self, throw: Physics, end: float) -> None:
        self._throw = throw
        steps = int(end / throw.clock.dt)
        self.physics = throw.with_steps(steps)
        self.scale = np.r_[throw.policy_scale, np.ones(throw.chain.joints)]
        self._times = throw.clock.dt * np.arange(steps + 1.0)
        self._basis = _held_basis(throw, self._times)

    @staticmethod
    def point_of(policy: Array, stop_shares: Array) -> Array:
        """Encode the stop times, as shares of the duration, in log-odds that need no bounds."""
        odds = (stop_shares - _SHORTEST_STOP) / (_LONGEST_STOP - stop_shares)
        return np.r_[policy, np.log(odds)]

    def unpacked(self, point: Array) -> tuple[Array, Array]:
        """The policy, and the stop times in s."""
        clock = self.physics.clock
        policy, log_odds = np.split(point, [self.physics.policy_scale.size])
        stop_shares = _SHORTEST_STOP + (_LONGEST_STOP - _SHORTEST_STOP) * expit(log_odds)
        return policy, np.maximum(stop_shares * clock.duration, clock.dt)

    def set_points(self, point: Array) -> Array:
        policy, stop_times = self.unpacked(point)
        return _spline_then_ramp(self._throw, policy, stop_times, self._times, self._basis)

    def batch(self, point: Array, draws: Draws) -> Batch:
        angles, speeds = self.set_points(point)[:, :-1]
        feedforward = self.physics.control.kp * angles + self.physics.control.kd * speeds
        return with_noise(self.physics, feedforward[..., None], draws)


class ThrowAndUsualStop(ThrowAndStop):
    """The motion of a servo's policy with the usual stop times. A point is the policy alone."""

    def __init__(self, throw: Physics) -> None:
        servo = throw.plant.servo
        assert servo is not None
        stop_time = usual_stop(throw) * throw.clock.duration
        settling = (servo.delay + _SETTLING_LAGS * servo.lag).max()
        super().__init__(throw, braking_start(throw) + stop_time + settling + throw.clock.dt)
        self.scale = throw.policy_scale
        self._stop_times = np.full(throw.chain.joints, stop_time)

    def unpacked(self, point: Array) -> tuple[Array, Array]:
        return point, self._stop_times


def time_of_rest(physics: Physics, point: Array) -> float | None:
    """The time from which the set-points and the model's arm are still, or None if it sways on."""
    dt = physics.clock.dt
    motion = ThrowAndStop(physics, longest_wait(physics))
    end = motion.physics.clock.steps * dt
    batch = motion.batch(point, noise_free(motion.physics, np.array([end])))
    log = COMPILED(motion.physics, batch, Logging.WITHOUT_TORQUE).log

    arm_speed = abs(log[QD]).max(axis=(1, 2))
    _, set_speeds = motion.set_points(point)
    is_moving = (arm_speed > _AT_REST * arm_speed.max()) | set_speeds.any(axis=1)
    last_moving = np.flatnonzero(is_moving).max(initial=physics.clock.steps)
    still_steps = len(is_moving) - last_moving
    if still_steps <= physics.clock.steps:  # so short a pause may be the turn of a slow sway
        return None
    return float((last_moving + 1) * dt)


def _held_basis(physics: Physics, times: Array) -> Array:
    """The spline's weights at the times up to the start of braking, and last at that start."""
    start = braking_start(physics)
    held_times = np.r_[np.minimum(times, start), start]
    return np.array(spline_basis(physics.control.knot_count, physics.clock.duration, held_times))


def _spline_then_ramp(
    physics: Physics, policy: Array, stop_times: Array, times: Array, basis: Array
) -> Array:
    spline = basis @ spline_points(physics, policy).T
    braking = ramp(physics, spline[:, -1], stop_times, times)
    is_braking = times[:, None] > braking_start(physics)
    return np.where(is_braking, braking, spline[:, :-1])
