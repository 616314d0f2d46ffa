"""What a throw demands of the joints: their angles and speeds, and the torques of their motors.

A log is an engine's, shaped (channels, T + 1, J, N) for T time steps, J joints and N throws.
"""

import numpy as np
from numpy.typing import NDArray

from oche.models.arrays import Array, Integers
from oche.models.task.physics import Physics
from oche.simulation.engines.batch import NOISE, QD, TORQUE, Q, U

RECORDED_THROWS = 1000
"""A `JointRecord` covers this many throws. Later ones need no log, which makes them faster."""
_STATES_AT_ONCE = 2000  # so that the work stays in the processor's cache


def add_holding_torque(physics: Physics, log: Array, steps: Integers) -> None:
    """Add the torque that cancels gravity to the log, if the plant has one.

    Such a plant moves as if there were no gravity. The engines step it that way, so their logs lack
    this torque.
    """
    if not physics.plant.cancels_gravity or log.shape[1] == 0:
        return
    rows_at_once = max(_STATES_AT_ONCE // len(steps), 1)
    for first in range(0, steps.max(), rows_at_once):
        part = log[:, first : first + rows_at_once]
        angles = part[Q].swapaxes(1, 2)
        holding = physics.chain.gravity_torque(angles).swapaxes(1, 2)
        rows = first + np.arange(len(holding))
        before_release = rows[:, None, None] < steps
        part[TORQUE] += holding * before_release


def servo_torque(physics: Physics, q: Array, qd: Array, qdd: Array) -> Array:
    """Return the torques that a servo needs for motions (times, J, N). No masses need none."""
    if not physics.chain.has_masses:
        return np.zeros_like(q)
    by_state = [values.swapaxes(1, 2).reshape(-1, q.shape[1]) for values in (q, qd, qdd)]
    torque = physics.chain.inverse_dynamics(*by_state)
    return torque.reshape(len(q), -1, q.shape[1]).swapaxes(1, 2)


def add_servo_torque(physics: Physics, log: Array, steps: Integers) -> None:
    """Log the torque of each step, by inverse dynamics. A partial step repeats the one before."""
    if log.shape[1] == 0:
        return
    rows_at_once = max(_STATES_AT_ONCE // len(steps), 1)
    for first in range(0, steps.max(), rows_at_once):
        part = log[:, first : first + rows_at_once + 1]
        accelerations = np.diff(part[QD], axis=0) / physics.clock.dt
        torque = servo_torque(physics, part[Q, :-1], part[QD, :-1], accelerations)
        rows = first + np.arange(len(torque))
        part[TORQUE, :-1] = torque * (rows[:, None, None] < steps)
    throws = np.arange(len(steps))
    log[TORQUE, steps - 1, :, throws] = log[TORQUE, np.maximum(steps - 2, 0), :, throws]


def motor_torque(physics: Physics, log: Array) -> Array:
    """Return the logged torque without that of the stops and of friction: (T + 1, J, N)."""
    chain = physics.chain
    plant = physics.plant
    within_range = np.clip(log[Q], chain.lower[:, None], chain.upper[:, None])
    stops = plant.stops[:, None] * (within_range - log[Q])
    friction = -plant.friction[:, None] * np.tanh(log[QD] / plant.friction_speed[:, None])
    after_release = log[TORQUE] == 0
    return np.where(after_release, 0.0, log[TORQUE] - stops - friction)


def peaks(physics: Physics, log: Array) -> Array:
    """Return the largest speed and the largest torque of each joint in each throw: (2, J, N).

    The torques of an arm without masses are unknown, and NaN.
    """
    speed = abs(log[QD]).max(axis=0)
    torque = abs(motor_torque(physics, log)).max(axis=0)
    if not physics.chain.has_masses:
        torque.fill(np.nan)
    return np.array([speed, torque])


def broken_limits(physics: Physics, log: Array, steps: Integers) -> NDArray[np.bool_]:
    """Tell whether each joint breaks its soft range, speed limit and torque limit: (3, J, N).

    A motor breaks its limit if it saturates, or if the torque that cancels gravity takes it beyond.
    """
    chain = physics.chain
    until_release = np.arange(log.shape[1])[:, None, None] <= steps
    too_low = log[Q] < chain.soft_lower[:, None]
    too_high = log[Q] > chain.soft_upper[:, None]
    out_of_range = (too_low | too_high) & until_release
    too_fast = abs(log[QD]) > physics.plant.max_speed[:, None]
    commanded = 0.0 if physics.plant.servo else abs(log[U] + log[NOISE])
    delivered = abs(motor_torque(physics, log))
    too_strong = np.maximum(commanded, delivered) > chain.effort[:, None]
    return np.array([broken.any(axis=0) for broken in (out_of_range, too_fast, too_strong)])


class JointRecord:
    """The joints' `peaks` and `broken_limits` in the first throws that an engine makes."""

    def __init__(self) -> None:
        self._peaks: list[Array] = []
        self._broken: list[NDArray[np.bool_]] = []
        self._throws = 0

    @property
    def is_full(self) -> bool:
        return self._throws >= RECORDED_THROWS

    def add(self, physics: Physics, log: Array, steps: Integers) -> None:
        self._peaks.append(peaks(physics, log))
        self._broken.append(broken_limits(physics, log, steps))
        self._throws += len(steps)

    @property
    def peaks(self) -> Array:
        return np.concatenate(self._peaks, axis=-1)[..., :RECORDED_THROWS]

    @property
    def broken(self) -> NDArray[np.bool_]:
        return np.concatenate(self._broken, axis=-1)[..., :RECORDED_THROWS]
