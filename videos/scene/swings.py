"""The arm of a replay: its swing up to the release, from a log, and its motion after that.

After the release it follows the set-points of a robot's table. Without a table it brakes for show.
Shapes use J joints.
"""

import math
from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import History
from oche.models.task import Task
from oche.models.task.clock import steps_until
from oche.simulation.actuator import control_law
from oche.simulation.engines.bullet import BulletArm, Client
from oche.simulation.engines.servo import follow, state_within_step

_RELEASE_TOLERANCE = 1e-4  # m between the replayed and the logged release position
_SENSOR_ERRORS = 6  # standard deviations of the logged noise's error, by which that grows
_SETTLING_LAGS = 5  # after a table's end, in which a servo comes to rest

# The braking for show is critically damped. Its numbers were chosen for how it looks.
_BRAKING_RATE = 16.0  # rad/s, its natural frequency
_BRAKING_PER_STEP = 0.3  # the largest product of that frequency and dt, so that it stays stable
_COASTING = 1.5  # time constants at the release speed, from the release pose to the final one
_SHORTEST_FOLLOW_THROUGH = 3  # time constants
_SERVO_FOLLOW_THROUGH = 8  # time constants
_LONGEST_FOLLOW_THROUGH = 3.0  # s
_RESTING_SPEED = 0.02  # rad/s
_DYNAMICS_INTERVAL = 0.006  # s between updates of the mass matrix and the gravity torque
_PLAYERS_FINISH = {  # rad, the range in which each joint ends
    "shoulder": (-1.2, 0.0),  # The upper arm is no higher than level.
    "elbow": (0.45, 2.6),  # The elbow stays a little bent.
    "wrist": (-1.2, -0.6),  # The hand drops.
}


class SetPoints(NamedTuple):
    """The rows of a robot's table that hold set-points. The times are on the spline's clock."""

    times: Array
    angles: Array
    speeds: Array

    def at(self, times: Array) -> tuple[Array, Array]:
        """Return the angles and the speeds, each (times, J). The first and last rows are held."""
        from scipy.interpolate import CubicHermiteSpline  # which loads slowly

        spline = CubicHermiteSpline(*self)
        within = np.clip(times, self.times[0], self.times[-1])
        return spline(within), spline(within, 1)


class Swing(NamedTuple):
    q: Array
    """The angles at the start of each step, and last at the release: (steps + 1, J)."""
    position: Array
    velocity: Array
    """The dart's, at the release."""


class TorqueSwing:
    """An arm in PyBullet. `follow_through` continues the latest `swing`.

    A logged torque already includes lag, friction and gravity compensation. This arm therefore has
    its weight and none of those effects.
    """

    KEYS = ("torque",)

    def __init__(self, task: Task) -> None:
        self._task = task
        self._arm = BulletArm(task.physics)
        self.clients: tuple[Client, ...] = (self._arm.client,)
        no_gains = np.zeros(task.chain.joints)
        self._law = control_law(task.physics, no_gains, no_gains)

    def swing(self, history: History, index: int) -> Swing:
        """Apply the logged torques of one throw."""
        self._throw = history, index
        arm = self._arm
        dt = self._task.controller.dt
        release_time = float(history.release_time[index])
        arm.reset(self._task.plant.start)
        states = [arm.state()]
        for step, torque in enumerate(history.torque[index, : history.steps[index]].tolist()):
            arm.set_time_step(min(dt, release_time - step * dt))
            arm.step(torque)
            states.append(arm.state())
        arm.set_time_step(dt)
        position, velocity = self._task.chain.tip_state(*states[-1])
        _check_release(position, history, index, "torques", _RELEASE_TOLERANCE)
        return Swing(np.array(states)[:, 0], position, velocity)

    def follow_through(self, table: SetPoints | None) -> Array:
        """Return the angles at each time step after the release, without noise."""
        if table is None:
            return self._brake()
        history, index = self._throw
        times = _times_from(history.release_time[index], table.times[-1], self._task)
        if self._task.controller.feedback:
            return self._track(*table.at(times[:-1]))
        # These set-points begin after the release, and the robot's own control follows them.
        q, _ = self._arm.state()
        known = table.times > times[1]
        known_times = np.r_[times[0], table.times[known]]
        known_angles = np.vstack([q, table.angles[known]])
        return interpolated(times[1:], known_times, known_angles)

    def _track(self, angles: Array, speeds: Array) -> Array:
        """Follow set-points (steps, J) under the task's own PD law."""
        task = self._task
        dt = task.controller.dt
        history, index = self._throw
        motors = [0.0] * task.chain.joints
        for command in (history.u[index] + history.noise[index])[: history.steps[index]]:
            self._torques(command, dt, motors)  # Lagging motors go on from where they were.
        path = []
        q, qd = self._arm.state()
        for angle, speed in zip(angles, speeds):
            command = task.control.kp * (angle - q) + task.control.kd * (speed - qd)
            compensation = task.chain.gravity_torque(q) if task.arm.cancel_gravity else 0.0
            self._arm.step((compensation + self._torques(command, dt, motors)).tolist())
            q, qd = self._arm.state()
            path.append(q)
        return np.array(path)

    def _brake(self) -> Array:
        """Brake by computed torque, within the plant's limits and without lag."""
        chain = self._task.chain
        dt = self._task.controller.dt
        q, qd = self._arm.state()
        rate = min(_BRAKING_RATE, _BRAKING_PER_STEP / dt)
        goal = _final_pose(self._task, q + _COASTING * qd / rate)
        steps_per_update = math.ceil(_DYNAMICS_INTERVAL / dt)

        path: list[Array] = []
        while len(path) * dt < _LONGEST_FOLLOW_THROUGH:
            if len(path) % steps_per_update == 0:
                mass = chain.mass_matrix(q)
                gravity = chain.gravity_torque(q)
                # The plant's own compensation does not count against the motors' limits.
                compensation = gravity if self._task.arm.cancel_gravity else np.zeros_like(gravity)
            acceleration = rate**2 * (goal - q) - 2 * rate * qd
            command = mass @ acceleration + gravity - compensation + chain.damping * qd
            torques = self._torques(command, math.inf, [0.0] * len(q))  # such a step has no lag
            self._arm.step((compensation + torques).tolist())
            q, qd = self._arm.state()
            path.append(q)
            long_enough = len(path) * dt * rate > _SHORTEST_FOLLOW_THROUGH
            if long_enough and abs(qd).max() < _RESTING_SPEED:
                break
        return np.array(path)

    def _torques(self, command: Array, dt: float, motors: list[float]) -> Array:
        """Pass a command through the plant's actuators, which updates `motors`."""
        no_noise = [0.0] * len(command)
        return np.array(self._law(self._arm.states(), command.tolist(), no_noise, dt, motors, []))


class ServoSwing:
    """An arm that takes positions, and needs no masses. Its use is that of `TorqueSwing`."""

    KEYS = ("u", "noise", "release_velocity")

    def __init__(self, task: Task) -> None:
        self._task = task
        self.clients: tuple[Client, ...] = ()

    def swing(self, history: History, index: int) -> Swing:
        """Follow the logged set-points of one throw, with their logged noise."""
        task = self._task
        steps = history.steps[[index]]
        self._release_time = float(history.release_time[index])
        self._set_points = (history.u[index] + history.noise[index])[: steps[0]]
        q, qd = follow(task.physics, self._set_points[..., None])
        last_dt = self._release_time - (steps - 1) * task.controller.dt
        self._state = state_within_step(task.physics, q, qd, steps, last_dt)[:, 0]

        # A sensor's error in the logged noise moves the replayed arm a little, but not the dart.
        position, _ = task.chain.tip_state(*self._state)
        sensor_error = task.chain.length * task.disturbance.torque_sensor.sum()
        tolerance = _RELEASE_TOLERANCE + _SENSOR_ERRORS * sensor_error
        _check_release(position, history, index, "set-points", tolerance)
        angles = np.vstack([q[:-1, :, 0], self._state[0]])
        return Swing(angles, history.release_position[index], history.release_velocity[index])

    def follow_through(self, table: SetPoints | None) -> Array:
        """Return the angles at each time step after the release, without noise."""
        return self._brake() if table is None else self._track(table)

    def _track(self, table: SetPoints) -> Array:
        task = self._task
        servo = task.plant.servo
        assert servo is not None
        end = table.times[-1] + (servo.delay + _SETTLING_LAGS * servo.lag).max()
        step_times = _times_from(0.0, end, task)
        later_set_points, _ = table.at(step_times[len(self._set_points) + 1 :])
        set_points = np.vstack([self._set_points, later_set_points])
        q, _ = follow(task.physics, set_points[..., None])
        times = _times_from(self._release_time, end, task)
        return interpolated(times[1:], step_times, q[..., 0])

    def _brake(self) -> Array:
        q, qd = self._state
        chain = self._task.chain
        offset = q - _final_pose(self._task, q + _COASTING * qd / _BRAKING_RATE)
        times = _times_from(0.0, _SERVO_FOLLOW_THROUGH / _BRAKING_RATE, self._task)[1:, None]
        remaining = (offset + (qd + _BRAKING_RATE * offset) * times) * np.exp(
            -_BRAKING_RATE * times
        )
        path = q - offset + remaining
        return np.clip(path, np.minimum(chain.lower, q), np.maximum(chain.upper, q))


def interpolated(time: float | Array, times: Array, rows: Array) -> Array:
    """Interpolate linearly between the rows (n, k), which belong to the times (n,)."""
    return np.stack([np.interp(time, times, column) for column in rows.T], axis=-1)


def _times_from(start: float, end: float, task: Task) -> Array:
    """Return times that lie one of the task's steps apart, from `start` to at least `end`."""
    dt = task.controller.dt
    return start + dt * np.arange(steps_until(end - start, dt) + 1)


def _check_release(
    position: Array, history: History, index: int, commands: str, tolerance: float
) -> None:
    if not math.dist(position, history.release_position[index]) < tolerance:
        raise OcheError(
            f"the logged {commands} of throw {index} do not lead to its logged 'release_position'"
        )


def _final_pose(task: Task, wanted: Array) -> Array:
    """Clip the pose to the joint limits and, for a human arm, to a player's finish."""
    chain = task.chain
    pose = np.clip(wanted, chain.lower, chain.upper)
    if task.urdf == task.arm.body_urdf():
        for joint, name in enumerate(chain.names):
            if name in _PLAYERS_FINISH:
                pose[joint] = np.clip(pose[joint], *_PLAYERS_FINISH[name])
    return pose
