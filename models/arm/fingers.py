"""Where the links of a gripper are when it is fully open."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from oche.models.arm.chain import Chain, Frame
from oche.models.arm.reduction import Frames, link_frames
from oche.models.arm.selection import select
from oche.models.arm.urdf import Joint, Robot
from oche.models.arrays import Array


def with_open_hand(robot: Robot, chain: Chain, shapes: Mapping[str, Sequence[Array]]) -> Frames:
    """Place the links at the zero pose, with each finger at the end that is farther from the tip.

    A finger is a joint that the last body carries beside the way to the tip. `shapes` has the
    corners of each link's shapes, in that link's frame.
    """
    to_tip = robot.path_to(chain.tip)
    fingers = [
        joint
        for joint in robot.joints
        if joint.axis is not None
        and joint not in to_tip
        and chain.frames[joint.child].body == chain.joints - 1
    ]
    grasp = chain.frames[chain.tip].position

    def openness(hold: dict[str, float]) -> float:
        frames = _finger_frames(robot, chain, fingers, hold)
        return sum(
            float(np.linalg.norm(frame.position + corners @ frame.turn.T - grasp, axis=1).min())
            for link, frame in frames.items()
            for corners in shapes.get(link, ())
        )

    hold: dict[str, float] = {}
    for finger in fingers:
        if finger.mimic is None and math.isfinite(finger.upper - finger.lower):
            ends = [hold | {finger.name: end} for end in (finger.lower, finger.upper)]
            hold = max(ends, key=openness)
    return dict(chain.frames) | _finger_frames(robot, chain, fingers, hold)


def _finger_frames(
    robot: Robot, chain: Chain, fingers: list[Joint], hold: dict[str, float]
) -> Frames:
    """Place the links that the fingers carry, on the hand as the chain has placed it."""
    moved = link_frames(robot, select(robot, chain.tip, chain.names, hold))
    frames = {}
    for link in robot.links:
        palm = next((joint.parent for joint in robot.path_to(link) if joint in fingers), None)
        if palm is not None:
            turn = chain.frames[palm].turn @ moved[palm].turn.T
            offset = turn @ (moved[link].position - moved[palm].position)
            position = chain.frames[palm].position + offset
            frames[link] = Frame(position, turn @ moved[link].turn, chain.joints - 1)
    return frames
