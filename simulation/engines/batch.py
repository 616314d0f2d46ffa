"""What an engine is given and what it gives back.

Shapes use T time steps, J joints and N throws. The last axis of every array counts throws.
"""

from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array, Integers, Singles
from oche.models.task.physics import Physics

# The channels of a log: angle, speed, command, disturbance, and the whole torque on the joint.
CHANNELS = 5
Q, QD, U, NOISE, TORQUE = range(CHANNELS)


class Batch(NamedTuple):
    """The commands, the noise and the release of each of N throws."""

    feedforward: Array
    """The command at zero state: (T, J, N), or (T, J, 1) if all throws share it."""
    normals: Singles
    """The standard normals of the torque noise: (T, J, N)."""
    steps: Integers
    """The number of time steps up to each throw's release."""
    last_dt: Array
    """The length of each throw's last step, in s."""

    @property
    def shares_feedforward(self) -> bool:
        return self.feedforward.shape[-1] == 1

    def part(self, throws: slice) -> "Batch":
        """Return the batch of some of the throws."""
        feedforward = self.feedforward
        if not self.shares_feedforward:
            feedforward = feedforward[..., throws]
        normals = self.normals[..., throws]
        return Batch(feedforward, normals, self.steps[throws], self.last_dt[throws])


class Motion(NamedTuple):
    """The true motion of N throws, without any sensor's error."""

    final: Array
    """The q and qd at release: (2, J, N)."""
    log: Array
    """The channels, (CHANNELS, T + 1, J, N), zero after release. Unlogged throws have no rows."""

    @classmethod
    def empty(cls, physics: Physics, throws: int, logged: bool) -> "Motion":
        """Allocate the arrays, for an engine to fill."""
        joints = physics.chain.joints
        rows = physics.clock.steps + 1 if logged else 0
        return cls(np.empty((2, joints, throws)), np.empty((CHANNELS, rows, joints, throws)))


def state_at_release(q: Array, qd: Array, next_qd: Array, last_dt: Array, dt: float) -> Array:
    """Cut a step short as the engines do, from the state before it and the speed after it."""
    speed = qd + last_dt / dt * (next_qd - qd)
    return np.array([q + last_dt * speed, speed])
