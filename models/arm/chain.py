"""An arm as a serial chain of rigid bodies: its kinematics and its mass matrix.

Everything is given in the world's axes at the zero pose. Body j is what joint j carries, up to the
next joint. It has turned by Rⱼ = Rⱼ₋₁·exp(qⱼ·[axisⱼ]×), so its vectors are Rⱼ times those of the
zero pose.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array, cross, skew

GRAVITY = 9.81  # m/s²
UP = np.array([0.0, 0.0, 1.0])
_SAMPLE_POSES = 256  # for worst-case checks; chosen by trial
_X_AND_Z = [0, 2]  # the coordinates in the plane of a planar arm


class Frame(NamedTuple):
    """Where a link is at the zero pose."""

    position: Array
    turn: Array
    """Its rotation matrix."""
    body: int
    """The index of the last moving joint between it and the root, or −1 if there is none."""


class Pose(NamedTuple):
    """Where the chain is in the world at some joint angles."""

    points: Array
    """The joints, then the tip: (..., J + 1, 3)."""
    axes: Array
    """The joints' axes: (..., J, 3)."""
    turns: Array
    """Each body's Rⱼ: (..., J, 3, 3)."""

    @property
    def tip(self) -> Array:
        return self.points[..., -1, :]

    def jacobian(self) -> Array:
        """The tip's velocity for a unit speed of each joint: (..., J, 3)."""
        joint_to_tip = self.points[..., -1:, :] - self.points[..., :-1, :]
        return cross(self.axes, joint_to_tip)


@dataclass(frozen=True, eq=False)
class Chain:
    """An arm's moving bodies. Arrays have an entry for each joint, from the root outwards."""

    names: tuple[str, ...]
    tip: str
    frames: Mapping[str, Frame]
    """Every link of the URDF."""
    axes: Array
    points: Array
    """The joints, then the tip: (J + 1, 3)."""
    masses: Array
    centres: Array
    """Each body's centre of mass, from its joint: (J, 3)."""
    inertias: Array
    """Each body's inertia tensor about that centre: (J, 3, 3)."""
    lower: Array
    upper: Array
    effort: Array
    damping: Array
    max_speed: Array
    friction: Array
    """This and `max_speed` are as the URDF states them. The plant has those of the task."""
    safety_lower: Array | float = -np.inf
    safety_upper: Array | float = np.inf
    """These two come from <safety_controller>. A pickle that lacks them takes the defaults."""

    @property
    def soft_lower(self) -> Array:
        """The least angles that the robot's own controller allows. The stops are at `lower`."""
        return np.maximum(self.lower, self.safety_lower)

    @property
    def soft_upper(self) -> Array:
        """The greatest angles that the robot's own controller allows. The stops are at `upper`."""
        return np.minimum(self.upper, self.safety_upper)

    @property
    def joints(self) -> int:
        return len(self.names)

    @cached_property
    def planar(self) -> bool:
        """Whether it moves in an upright plane along x."""
        return not self.axes[:, _X_AND_Z].any()

    @property
    def shoulder(self) -> Array:
        """The position of the first joint."""
        return self.points[0]

    @cached_property
    def spans(self) -> Array:
        """The vectors from each joint to the next, and from the last to the tip: (J, 3)."""
        return np.diff(self.points, axis=0)

    @property
    def length(self) -> float:
        """The distance from the first joint to the tip when the arm is stretched out.

        Offsets across a planar arm's plane do not count.
        """
        spans = self.spans[:, _X_AND_Z] if self.planar else self.spans
        return float(np.linalg.norm(spans, axis=1).sum())

    @property
    def reach(self) -> float:
        """The largest x that the tip could have."""
        return float(self.shoulder[0]) + self.length

    @property
    def has_masses(self) -> bool:
        return bool(self.masses.any())

    @property
    def tip_axes(self) -> Array:
        """The rotation matrix of the tip's link at the zero pose."""
        return self.frames[self.tip].turn

    def with_tool(self, offset: Array) -> "Chain":
        """The chain whose tip lies at this offset from the tip's link, along that link's axes."""
        tip = self.frames[self.tip].position + self.tip_axes @ offset
        return replace(self, points=np.vstack([self.points[:-1], tip]))

    @cached_property
    def _rodrigues(self) -> Array:
        """Rodrigues' formula: exp(q·[axis]×) is (1, sin q, cos q) times these, as (J, 3, 9)."""
        along = self.axes[:, :, None] * self.axes[:, None]
        across = np.eye(3) - along
        terms = np.stack([along, skew(self.axes), across], axis=1)
        return terms.reshape(-1, 3, 3 * 3)

    @cached_property
    def _spans_and_axes(self) -> Array:
        """The two vectors that turn with each body: (J, 2, 3)."""
        return np.stack([self.spans, self.axes], axis=1)

    @cached_property
    def _spans_before(self) -> Array:
        """The (J + 1, J) matrix of ones that sums the spans before each point."""
        return np.tri(self.joints + 1, self.joints, -1)

    def pose(self, q: Array) -> Pose:
        """Forward kinematics for joint angles (..., J).

        The work is done with the N poses on the last axis, so that NumPy's inner loops run over
        poses and not over x, y and z. The results are therefore in Fortran order.
        """
        turns = self._rotations(q.T.reshape(self.joints, -1))
        turned = self._spans_and_axes @ turns.swapaxes(0, 1)  # (3, J, 2, N)
        spans = turned[:, :, 0]
        axes = turned[:, :, 1]
        points = self._spans_before @ spans
        points += self.shoulder[:, None, None]
        pose = Pose(points.T, axes.T, turns.transpose(3, 0, 1, 2))
        if q.ndim == 2:
            return pose
        batch = q.shape[:-1]
        return Pose(*(part.reshape(batch + part.shape[1:], order="F") for part in pose))

    def _rotations(self, angles: Array) -> Array:
        """Each body's Rⱼ for angles (J, N), shaped (J, 3, 3, N)."""
        joints, poses = angles.shape
        one_sin_cos = np.ones((joints, 3, poses))
        np.sin(angles, out=one_sin_cos[:, 1])
        np.cos(angles, out=one_sin_cos[:, 2])
        turns = (self._rodrigues.swapaxes(1, 2) @ one_sin_cos).reshape(joints, 3, 3, -1)
        for joint in range(1, joints):
            turns[joint] = np.einsum("abn,bcn->acn", turns[joint - 1], turns[joint])
        return turns

    def tip_state(self, q: Array, qd: Array) -> tuple[Array, Array]:
        """The tip's position and velocity, each (..., 3)."""
        pose = self.pose(q)
        velocity = qd[..., None, :] @ pose.jacobian()
        return pose.tip, velocity[..., 0, :]

    def mass_matrix(self, q: Array) -> Array:
        """M(q) = Σ (m·Jᵥ·Jᵥᵀ + Jω·I·Jωᵀ) over the bodies, shaped (..., J, J).

        Jᵥ and Jω are the velocity of a body's centre and its angular velocity, for a unit speed of
        each joint. They are held as (..., body, joint, 3).
        """
        pose = self.pose(q)
        pivots = pose.points[..., :-1, :]
        centres = pivots + (pose.turns @ self.centres[..., None])[..., 0]
        joint_moves_body = np.tri(self.joints)[..., None]
        angular = joint_moves_body * pose.axes[..., None, :, :]
        levers = centres[..., None, :] - pivots[..., None, :, :]
        linear = cross(angular, levers)
        angular_in_body = angular @ pose.turns
        translation = self.masses[:, None, None] * linear @ linear.swapaxes(-1, -2)
        rotation = angular_in_body @ self.inertias @ angular_in_body.swapaxes(-1, -2)
        return (translation + rotation).sum(axis=-3)

    def gravity_torque(self, q: Array) -> Array:
        """The torques that hold the arm still at angles (..., J).

        Each body's own axes are used, so that only vectors are rotated. A pass outwards carries the
        vertical into each body. A pass inwards sums the first moment of the mass beyond each joint.
        """
        angles = q.reshape(-1, self.joints).T
        sines = np.sin(angles)
        cosines = np.cos(angles)

        def rotated(vectors: Array, joint: int, sign: int) -> Array:
            terms = self._rodrigues[joint].reshape(3 * 3, 3) @ vectors
            along, crossed, across = terms.reshape(3, 3, -1)
            return along + sign * sines[joint] * crossed + cosines[joint] * across

        verticals = []
        vertical = UP[:, None]
        for joint in range(self.joints):
            vertical = rotated(vertical, joint, -1)
            verticals.append(vertical)

        mass_beyond = np.cumsum(self.masses[::-1])[::-1] - self.masses
        body_moments = self.masses[:, None] * self.centres + mass_beyond[:, None] * self.spans
        torque = np.empty(angles.shape)
        moment = np.zeros((3, 1))
        for joint in reversed(range(self.joints)):
            moment = moment + body_moments[joint, :, None]
            moment_per_radian = skew(self.axes[joint]) @ moment
            torque[joint] = GRAVITY * (moment_per_radian * verticals[joint]).sum(axis=0)
            moment = rotated(moment, joint, 1)
        return torque.T.reshape(q.shape)

    def inverse_dynamics(self, q: Array, qd: Array, qdd: Array) -> Array:
        """The torques for these motions, by the Newton–Euler equations. All are (N, J).

        Sums outwards give each body's motion, and sums inwards the load beyond each joint.
        """
        pose = self.pose(q)
        pivots = pose.points[:, :-1]
        turning = qd[..., None] * pose.axes
        spin = np.cumsum(turning, axis=1)
        spin_rate = np.cumsum(qdd[..., None] * pose.axes + cross(spin, turning), axis=1)

        def relative_acceleration(levers: Array) -> Array:
            return cross(spin_rate, levers) + cross(spin, cross(spin, levers))

        across_body = relative_acceleration(np.diff(pose.points, axis=1))
        at_pivots = np.cumsum(across_body, axis=1) - across_body + GRAVITY * UP
        centres = np.einsum("njab,jb->nja", pose.turns, self.centres)
        forces = self.masses[:, None] * (at_pivots + relative_acceleration(centres))

        def times_inertia(vectors: Array) -> Array:
            in_body = np.einsum("njab,nja->njb", pose.turns, vectors)
            product = np.einsum("jab,njb->nja", self.inertias, in_body)
            return np.einsum("njab,njb->nja", pose.turns, product)

        def beyond(loads: Array) -> Array:
            return np.cumsum(loads[:, ::-1], axis=1)[:, ::-1]

        about_centres = times_inertia(spin_rate) + cross(spin, times_inertia(spin))
        about_origin = about_centres + cross(pivots + centres, forces)
        about_pivots = beyond(about_origin) - cross(pivots, beyond(forces))
        return np.einsum("nja,nja->nj", pose.axes, about_pivots)

    def sample_poses(self, count: int = _SAMPLE_POSES) -> Array:
        """Angles spread over the joint ranges, for worst-case checks. Every call gives the same.

        A range is cut to one full turn. Both ends and the pose nearest to zero follow the `count`
        random ones.
        """
        low = np.maximum(self.lower, np.minimum(self.upper - 2 * np.pi, -np.pi))
        high = np.minimum(self.upper, low + 2 * np.pi)
        poses = np.random.default_rng(0).uniform(low, high, (count, self.joints))
        return np.vstack([poses, low, high, np.clip(0.0, low, high)])

    @cached_property
    def inverse_mass_matrices(self) -> Array:
        """M⁻¹ in each of the sample poses: (poses, J, J)."""
        matrices = self.mass_matrix(self.sample_poses())
        return np.asarray(np.linalg.pinv(matrices, hermitian=True), float)
