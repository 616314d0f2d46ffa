"""An arm as a planar chain: its kinematics and its mass matrix.

Vectors of the plane are complex numbers x + iz. Body j has turned by θⱼ = Σₖ≤ⱼ signₖ·qₖ from the URDF's
zero pose, so its vectors are those of the zero pose times exp(iθⱼ).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oche.models.arrays import Array, Planar
from oche.models.urdf import Robot

GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Chain:
    """Arrays have one entry for each moving joint, from the root outwards."""

    robot: Robot
    """The URDF's tree, with its axes made exactly parallel and its still links massless."""
    names: tuple[str, ...]
    tip: str
    yaw: float
    """Turn of the root about z that brings the plane of motion to x–z."""
    lateral: float
    """The tip's constant y."""
    first_lateral: float
    """The first joint's y."""
    origin: complex
    """The first joint, from the root."""
    sign: Array
    spans: Planar
    """From each joint to the next, and from the last to the tip."""
    moments: Planar
    """First moment of mass about each joint, with the bodies beyond it lumped at the next joint."""
    inertias: Array
    """Second moment of the same."""
    lower: Array
    upper: Array
    effort: Array
    damping: Array

    @property
    def joints(self) -> int:
        return len(self.names)

    @property
    def length(self) -> float:
        """From the first joint to the tip, stretched out."""
        return float(abs(self.spans).sum())

    @property
    def reach(self) -> float:
        """The largest x that the tip could have."""
        return self.origin.real + self.length

    @cached_property
    def _to_bodies(self) -> Array:
        return np.tril(np.ones((self.joints, self.joints))) * self.sign

    def body_angles(self, q: Array) -> Array:
        """θ for joint angles (..., J), or its rate for joint speeds."""
        return q @ self._to_bodies.T

    def turned_spans(self, q: Array) -> Planar:
        return self.spans * np.exp(1j * self.body_angles(q))

    def per_joint(self, per_body: Array) -> Array:
        """Turn a derivative with respect to θ into one with respect to q."""
        return per_body @ self._to_bodies

    def tip_state(self, q: Array, qd: Array) -> tuple[Planar, Planar]:
        """Position from the root, and velocity, of the tip."""
        return self.tip_of(self.turned_spans(q), self.body_angles(qd))

    def tip_of(self, spans: Planar, rates: Array) -> tuple[Planar, Planar]:
        return self.origin + np.einsum("...j->...", spans), 1j * np.einsum("...j->...", spans * rates)

    def mass_matrix(self, q: Array) -> Array:
        """M(q), shaped (..., J, J)."""
        turn = np.exp(1j * self.body_angles(q))
        coupling = np.triu(((self.spans * turn).conj()[..., None] * (self.moments * turn)[..., None, :]).real, 1)
        bodies = coupling + coupling.swapaxes(-1, -2) + np.diag(self.inertias)
        return self._to_bodies.T @ bodies @ self._to_bodies

    def gravity_torque(self, q: Array) -> Array:
        """The torque that holds the arm still."""
        return self.per_joint(GRAVITY * (self.moments * np.exp(1j * self.body_angles(q))).real)

    def sample_poses(self, count: int = 256) -> Array:
        """Poses spread over the joint ranges, the same at every call, for worst-case checks."""
        low = np.maximum(self.lower, np.minimum(self.upper - 2 * np.pi, -np.pi))
        high = np.minimum(self.upper, low + 2 * np.pi)
        poses = np.random.default_rng(0).uniform(low, high, (count, self.joints))
        return np.vstack([poses, low, high, np.clip(0.0, low, high)])
