"""The controller as an affine law, u = feedforward(π) − K·y (paper, 4.1 and 4.2).

The policy π holds the knots of a spline for each joint, which is the desired state x*. The PD law
u = K·(x* − y) acts on the sensed state y, so its feedforward term is K·x*. In open loop K is zero,
and the spline itself is the torque. For a robot's own servo K is zero too, and the command is the
set-point for the end of each step.

Shapes use T time steps, J joints and P parameters.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.simulation.spline import basis_of


@dataclass(frozen=True, eq=False)
class Controller:
    """The terms of the law at each time step."""

    weights: Array
    """The weight of each of a joint's knots in its command: (T, J, knots)."""
    offset: Array
    """The start pose's part in the feedforward term: (T, J)."""
    gain: Array
    """The feedback gain K: (J, 2J)."""

    def du_dpi(self) -> Array:
        """Return ∂u/∂π at a fixed state (eq. 15), shaped (T, J, P)."""
        steps, joints, knots = self.weights.shape
        jacobian = np.zeros((steps, joints * joints, knots))
        diagonal = slice(None, None, joints + 1)  # a command depends on its own joint's knots alone
        jacobian[:, diagonal] = self.weights
        return jacobian.reshape(steps, joints, -1)

    def feedforward(self, policies: Array) -> Array:
        """Return the feedforward term of policies (policies, P), shaped (T, J, policies)."""
        joints = self.offset.shape[1]
        knots = policies.reshape(len(policies), joints, -1)
        by_joint = self.weights.swapaxes(0, 1) @ knots.transpose(1, 2, 0)  # (J, T, policies)
        return self.offset[..., None] + by_joint.swapaxes(0, 1)


@lru_cache(maxsize=8)
def controller_of(physics: Physics) -> Controller:
    """Tabulate the law for this arm's gains and time steps."""
    control = physics.control
    clock = physics.clock
    times = clock.dt * np.arange(clock.steps, dtype=float)
    if physics.plant.servo:
        times += clock.dt
    value, rate = basis_of(physics, times)
    if control.feedback and not physics.plant.servo:
        proportional = control.kp[:, None] * value[:, None]
        derivative = control.kd[:, None] * rate[:, None]
        weights = proportional + derivative
    else:
        weights = np.repeat(value[:, None], physics.chain.joints, axis=1)
    return Controller(
        weights=weights[..., 1:],
        offset=weights[..., 0] * _spline_start(physics),
        gain=np.hstack([np.diag(control.kp), np.diag(control.kd)]),
    )


def desired(physics: Physics, policy: Array, times: Array) -> tuple[Array, Array]:
    """Return the splines and their rates, each (times, J): angles, or torques in open loop."""
    value, rate = basis_of(physics, times)
    points = spline_points(physics, policy)
    return value @ points.T, rate @ points.T


def spline_points(physics: Physics, policy: Array) -> Array:
    """Return the start and the knots of each joint's spline, shaped (J, knots + 1)."""
    knots = policy.reshape(physics.chain.joints, -1)
    return np.column_stack([_spline_start(physics), knots])


def _spline_start(physics: Physics) -> Array:
    """A spline of angles starts at the start pose, and a spline of torques at zero."""
    if physics.control.feedback:
        return physics.plant.start
    return np.zeros(physics.chain.joints)
