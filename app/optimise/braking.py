"""The set-points that bring the arm to rest after the latest release.

Each joint's set-point slows evenly to rest, in a stop time of its own. If it then lies outside the
joint's range, it moves smoothly back inside. Under a limit on the jerk, the whole motion from rest
to rest is then smoothed by a moving average, which keeps its ranges, speeds and accelerations.
"""

import numpy as np
from scipy.special import expit

from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.optimise.motions import noise_free_log
from oche.simulation.controller import spline_points
from oche.simulation.engines.batch import QD, Batch
from oche.simulation.noise import Draws
from oche.simulation.spline import acceleration_basis, basis_of, moving_average, spline_basis
from oche.simulation.throws import with_noise

# Stop times, as shares of the throw's duration. Longer ones need more room, and shorter ones jolt.
_SHORTEST_STOP = 0.1
_USUAL_STOP = 0.7
PLANNED_STOP = 0.5
"""That for which learners leave room, if the arm takes torques."""
SERVO_STOP = 0.3
"""A servo's set-point runs ahead of the arm, and so has less room."""
_LONGEST_STOP = 1.5

_HARDEST_BRAKING = 0.98  # of the allowed acceleration, so that braking is clearly within it
_RETURN_MARGIN = 0.05  # how far inside a set-point returns: a share of its range, or of 1 rad
_AT_REST = 0.01  # share of the top speed, below which the arm counts as still
_SETTLING_LAGS = 2  # after its set-point, in which a servo covers most of the remaining way
_LONGEST_WAIT = 15  # for the arm to come to rest, in lengths of a throw


def plans_braking(physics: Physics) -> bool:
    """Whether learners leave room to brake.

    They do for a servo, which is cheap to simulate, and where a limit depends on the braking.
    """
    has_ball = physics.target.ball_radius is not None
    needs_it = bool(physics.plant.servo) or physics.limits_acceleration or has_ball
    return needs_it and physics.control.feedback


def usual_stop(physics: Physics) -> float:
    """The stop time that is tried first, as a share of the throw's duration."""
    if physics.plant.servo:
        return SERVO_STOP
    return PLANNED_STOP if plans_braking(physics) else _USUAL_STOP


def braking_start(physics: Physics) -> float:
    """The time of the latest release, in s."""
    return physics.clock.steps * physics.clock.dt


def braking_end(physics: Physics) -> float:
    """The time by which the slowest set-point has stopped and returned into its range, in s."""
    clock = physics.clock
    return braking_start(physics) + (_LONGEST_STOP + 1) * clock.duration + clock.smoothing


def longest_wait(physics: Physics) -> float:
    """The time after which an arm that still moves is taken never to come to rest, in s."""
    return _LONGEST_WAIT * braking_start(physics)


class Ramp:
    """The braking from the angles and speeds `state` (2, J) at the latest release.

    A stop time that is too short for the joint's acceleration limit is lengthened.
    """

    def __init__(self, physics: Physics, state: Array, stop_times: Array) -> None:
        self._clock = physics.clock
        self._start = braking_start(physics)
        angle, self._speed = state
        shortest = abs(self._speed) / (_HARDEST_BRAKING * physics.allowed_acceleration)
        longest = _LONGEST_STOP * self._clock.duration
        self._stop_times = np.maximum(stop_times, np.minimum(shortest, longest))

        lower = physics.chain.soft_lower
        upper = physics.chain.soft_upper
        stopped_at = angle + self._speed * self._stop_times / 2
        way_back = np.clip(stopped_at, lower, upper) - stopped_at
        margin = _RETURN_MARGIN * np.minimum(upper - lower, 1)
        self._way_back = way_back + np.sign(way_back) * margin

    def motion(self, times: Array) -> Array:
        """The way covered since the braking began, and the speeds in it: (2, times, J)."""
        if self._clock.smoothing:
            return moving_average(self._integral_and_way, times, self._clock.smoothing)
        s, r = self._progress(times)
        slowing = self._speed * (1 - s) * (s > 0)
        returning = self._way_back * 6 * (r - r**2) / self._clock.duration
        return np.array([self._way(s, r), slowing + returning])

    def accelerations(self, times: Array) -> Array:
        """Those of the unsmoothed slowing: (times, J). No motion within the limits returns."""
        s, _ = self._progress(times)
        return -self._speed / self._stop_times * ((s > 0) & (s < 1))

    def _progress(self, times: Array) -> tuple[Array, Array]:
        """s rises from 0 to 1 while a set-point slows, and then r does while it returns."""
        elapsed = times[:, None] - self._start
        s = np.clip(elapsed / self._stop_times, 0, 1)
        r = np.clip((elapsed - self._stop_times) / self._clock.duration, 0, 1)
        return s, r

    def _way(self, s: Array, r: Array) -> Array:
        slowing = self._speed * self._stop_times * (s - s**2 / 2)
        return slowing + self._way_back * (3 * r**2 - 2 * r**3)

    def _integral_and_way(self, times: Array) -> Array:
        s, r = self._progress(times)
        duration = self._clock.duration
        stopped_for = np.maximum(times[:, None] - self._start - self._stop_times, 0)
        returned_for = np.maximum(stopped_for - duration, 0)
        slowing = self._stop_times * (s**2 / 2 - s**3 / 6) + stopped_for / 2
        returning = duration * (r**3 - r**4 / 2) + returned_for
        integral = self._speed * self._stop_times * slowing + self._way_back * returning
        return np.array([integral, self._way(s, r)])


class _SetPoints:
    """The spline of any policy and then its ramps, at given times."""

    def __init__(self, physics: Physics, times: Array) -> None:
        self._physics = physics
        self._times = times
        start = braking_start(physics)
        self._basis = np.array(basis_of(physics, times, end=start))
        knots = physics.control.knot_count
        self._at_start = np.array(spline_basis(knots, physics.clock.duration, np.array(start)))
        self._acceleration_basis = acceleration_basis(physics, times) * (times <= start)[:, None]

    def of(self, policy: Array, stop_times: Array) -> Array:
        points = spline_points(self._physics, policy).T
        return self._basis @ points + self._ramp(points, stop_times).motion(self._times)

    def accelerations(self, policy: Array, stop_times: Array) -> Array:
        points = spline_points(self._physics, policy).T
        braking = self._ramp(points, stop_times).accelerations(self._times)
        return self._acceleration_basis @ points + braking

    def _ramp(self, points: Array, stop_times: Array) -> Ramp:
        return Ramp(self._physics, self._at_start @ points, stop_times)


def set_points(physics: Physics, policy: Array, stop_times: Array, times: Array) -> Array:
    """The angles and speeds of a policy's spline, and after it of the ramps: (2, times, J)."""
    return _SetPoints(physics, times).of(policy, stop_times)


class ThrowAndStop:
    """A throw and its braking up to the time `end`, as a motion whose limits can be checked.

    A `point` holds the policy, and then each joint's stop time in the form that `point_of` gives.
    """

    brakes = True

    def __init__(self, throw: Physics, end: float) -> None:
        steps = int(end / throw.clock.dt)
        self.physics = throw.with_steps(steps)
        self.scale = np.r_[throw.policy_scale, np.ones(throw.chain.joints)]
        self._set_points = _SetPoints(throw, throw.clock.dt * np.arange(steps + 1.0))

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
        return self._set_points.of(*self.unpacked(point))

    def accelerations(self, point: Array) -> Array:
        return self._set_points.accelerations(*self.unpacked(point))

    def batch(self, point: Array, draws: Draws) -> Batch:
        angles, speeds = self.set_points(point)
        control = self.physics.control
        if self.physics.plant.servo:  # whose command is the set-point for the end of each step
            feedforward = angles[1:]
        else:
            feedforward = control.kp * angles[:-1] + control.kd * speeds[:-1]
        return with_noise(self.physics, feedforward[..., None], draws)


class ThrowAndUsualStop(ThrowAndStop):
    """The motion of a policy with the usual stop times. A point is the policy alone."""

    def __init__(self, throw: Physics) -> None:
        clock = throw.clock
        stop_time = max(usual_stop(throw) * clock.duration, clock.dt)
        allowed = _HARDEST_BRAKING * throw.allowed_acceleration
        limited = np.isfinite(allowed)
        # A set-point that keeps its limits takes no longer to stop than it took to speed up.
        to_stop = np.minimum(
            throw.plant.max_speed[limited] / allowed[limited],
            braking_start(throw) / _HARDEST_BRAKING,
        )
        at_rest = braking_start(throw) + to_stop.max(initial=stop_time) + clock.smoothing
        servo = throw.plant.servo
        settling = (servo.delay + _SETTLING_LAGS * servo.lag).max() if servo else stop_time / 2
        super().__init__(throw, at_rest + settling + 2 * clock.dt)
        self.scale = throw.policy_scale
        self._stop_times = np.full(throw.chain.joints, stop_time)

    def unpacked(self, point: Array) -> tuple[Array, Array]:
        return point, self._stop_times


def time_of_rest(physics: Physics, point: Array) -> float | None:
    """The time from which the set-points and the model's arm are still, or None if it sways on."""
    dt = physics.clock.dt
    motion = ThrowAndStop(physics, longest_wait(physics))
    arm_speed = abs(noise_free_log(motion, point)[QD]).max(axis=(1, 2))
    _, set_speeds = motion.set_points(point)
    is_moving = (arm_speed > _AT_REST * arm_speed.max()) | set_speeds.any(axis=1)
    last_moving = np.flatnonzero(is_moving).max(initial=physics.clock.steps)
    still_steps = len(is_moving) - last_moving
    if still_steps <= physics.clock.steps:  # so short a pause may be the turn of a slow sway
        return None
    return float((last_moving + 1) * dt)
