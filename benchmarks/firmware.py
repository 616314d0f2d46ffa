"""Judge a Panda's `next_throw.csv` as its firmware would, and look for collisions.

It imports nothing from `oche`. The limits are libfranka's, and PyBullet loads its own Panda.
"""

import numpy as np
import pybullet
import pybullet_data

STEP = 0.001  # s
MARGIN = 0.001  # which libfranka takes off each limit
ACCELERATION = np.array([15, 7.5, 10, 12.5, 15, 20, 20]) - MARGIN
JERK = np.array([7500, 3750, 5000, 6250, 7500, 10000, 10000]) - MARGIN
LOST_PACKETS = 3  # for which libfranka leaves room in the speed
SPEED = np.repeat([2.175, 2.61], [4, 3]) - MARGIN - LOST_PACKETS * STEP * ACCELERATION

JOINTS = range(7)
FINGERS = 9, 10
OPEN = 0.04  # m, of each finger
# The links that have shapes, and the number of moving joints below each. The base is -1.
DEPTHS = {-1: 0, 0: 1, 1: 2, 2: 3, 3: 4, 4: 5, 5: 6, 6: 7, 8: 7, 9: 7, 10: 7}
SEARCHED = 0.025  # m; a wider gap counts as this
BALL_ROWS = 3  # between the places at which the ball is checked
GRAVITY = np.array([0, 0, -9.81])


def shares_of_limits(angles: np.ndarray) -> dict[str, float]:
    """The largest speed, acceleration and jerk of rows at 1 kHz, from rest to rest."""
    values = np.vstack([angles[[0, 0, 0]], angles, angles[[-1, -1, -1]]])
    shares = {}
    for name, limit in (("speed", SPEED), ("acceleration", ACCELERATION), ("jerk", JERK)):
        values = np.diff(values, axis=0) / STEP
        shares[name] = float((abs(values) / limit).max())
    return shares


class Cell:
    """A Panda with open fingers, the floor, a bin as a solid cylinder, and a ball."""

    def __init__(self, rim_centre, bin_radius: float, ball_radius: float):
        self.world = {"physicsClientId": pybullet.connect(pybullet.DIRECT)}
        urdf = f"{pybullet_data.getDataPath()}/franka_panda/panda.urdf"
        self.arm = pybullet.loadURDF(urdf, useFixedBase=True, **self.world)
        for finger in FINGERS:
            pybullet.resetJointState(self.arm, finger, OPEN, **self.world)
        x, y, rim = rim_centre
        self.floor = self.body((0, 0, -1), pybullet.GEOM_BOX, halfExtents=(3, 3, 1))
        self.bin = self.body((x, y, rim / 2), pybullet.GEOM_CYLINDER, radius=bin_radius, height=rim)
        self.ball = self.body((0, 0, 0), pybullet.GEOM_SPHERE, radius=ball_radius)

    def body(self, place, kind: int, **size) -> int:
        shape = pybullet.createCollisionShape(kind, **size, **self.world)
        return pybullet.createMultiBody(0, shape, basePosition=place, **self.world)

    def close(self) -> None:
        pybullet.disconnect(**self.world)

    def move(self, pose) -> None:
        for joint, angle in zip(JOINTS, pose, strict=True):
            pybullet.resetJointState(self.arm, joint, angle, **self.world)

    def room_in_ranges(self, angles: np.ndarray) -> float:
        ends = [pybullet.getJointInfo(self.arm, joint, **self.world)[8:10] for joint in JOINTS]
        lower, upper = np.transpose(ends)
        return float(np.minimum(angles - lower, upper - angles).min())

    def arm_gap(self, angles: np.ndarray) -> float:
        """The narrowest gap of a moving link to the floor, the bin, or a link two joints away."""
        narrowest = SEARCHED
        for pose in angles:
            self.move(pose)
            for other in (self.arm, self.floor, self.bin):
                for contact in pybullet.getClosestPoints(self.arm, other, SEARCHED, **self.world):
                    link, other_link = contact[3:5]
                    joints_between = DEPTHS[link] - DEPTHS[other_link]
                    if joints_between >= (2 if other == self.arm else 1):
                        narrowest = min(narrowest, contact[8])
        return narrowest

    def grasp_point(self, pose) -> np.ndarray:
        self.move(pose)
        state = pybullet.getLinkState(self.arm, 11, computeForwardKinematics=True, **self.world)
        return np.array(state[4])

    def ball_gap(self, angles: np.ndarray, release_row: int) -> float:
        """The narrowest gap to the arm of a ball that leaves the grasp point at this row."""
        before, position, after = map(self.grasp_point, angles[release_row - 1 : release_row + 2])
        velocity = (after - before) / (2 * STEP)
        narrowest = SEARCHED
        for row in range(release_row, len(angles), BALL_ROWS):
            time = (row - release_row) * STEP
            place = position + velocity * time + GRAVITY * time**2 / 2
            pybullet.resetBasePositionAndOrientation(self.ball, place, (0, 0, 0, 1), **self.world)
            self.move(angles[row])
            for contact in pybullet.getClosestPoints(self.arm, self.ball, SEARCHED, **self.world):
                narrowest = min(narrowest, contact[8])
        return narrowest
