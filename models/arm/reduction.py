"""Reducing a URDF's tree to a serial chain of rigid bodies.

Whatever a fixed or held joint carries is merged into the moving body that bears it.
"""

import math
from dataclasses import replace

import numpy as np

from oche.models.arm.chain import UP, Chain, Frame
from oche.models.arm.selection import Selection
from oche.models.arm.urdf import Joint, Link, Robot
from oche.models.arm.urdf_xml import rotation
from oche.models.arrays import Array, skew
from oche.models.errors import OcheError, quoted

_AXIS_TOLERANCE = 5e-3  # rad; admits files that write π as 3.14
_NEGLIGIBLE = 1e-12  # kg or kg·m²; a smaller mass or moment of inertia counts as none
_COINCIDENT = 1e-3  # m between joints that make one ball joint
_BEHIND = -1e-6  # m along x; a tip that is less far behind the first joint is level with it
_PRINTING_ERROR = 1e-4  # of a tensor's largest moment: a flat or thin part, with few digits
_INERTIA_CHECK_POSES = 3  # random ones; a single pose may be singular by chance

Frames = dict[str, Frame]


def serial_chain(
    robot: Robot, selection: Selection, height: float = 0.0, needs_masses: bool = True
) -> tuple[Chain, list[str]]:
    """The chain with its root `height` m above the floor, and warnings about how it was read."""
    tip, moving, _ = selection
    frames, axes = _placed(robot, selection, height)
    links = [joint.child for joint in moving]
    points = np.array([frames[link].position for link in [*links, tip]])
    warnings = list(robot.doubts)
    bodies = [_merged_body(robot, frames, index, warnings) for index in range(len(moving))]
    chain = Chain(
        names=tuple(joint.name for joint in moving),
        tip=tip,
        frames=frames,
        axes=axes,
        points=points,
        masses=np.array([body.mass for body in bodies]),
        centres=np.array([body.centre for body in bodies]) - points[:-1],
        inertias=np.array([body.inertia for body in bodies]),
        lower=np.array([joint.lower for joint in moving]),
        upper=np.array([joint.upper for joint in moving]),
        effort=np.array([joint.effort for joint in moving]),
        max_speed=np.array([joint.max_speed for joint in moving]),
        damping=np.array([joint.damping for joint in moving]),
        friction=np.array([joint.friction for joint in moving]),
        safety_lower=np.array([joint.safety_lower for joint in moving]),
        safety_upper=np.array([joint.safety_upper for joint in moving]),
    )
    if needs_masses:
        _check_masses(moving, bodies, points)
        _check_inertia(chain, moving)
    return chain, warnings


def link_frames(
    robot: Robot, selection: Selection, height: float = 0.0, yaw: float = 0.0
) -> Frames:
    """Place every link at the zero pose, with the root raised by `height` and turned by `yaw`."""
    frames = {robot.root: Frame(height * UP, rotation(yaw * UP), -1)}
    for joint in robot.joints:
        parent = frames[joint.parent]
        position = parent.position + parent.turn @ joint.xyz
        turn = parent.turn @ joint.turn
        held_at = selection.held.get(joint.name)
        if held_at and joint.axis is not None:
            if joint.slides:
                position = position + held_at * turn @ joint.axis
            else:
                turn = turn @ _rotation_about(joint.axis, held_at)
        body = parent.body + 1 if joint in selection.moving else parent.body
        frames[joint.child] = Frame(position, turn, body)
    return frames


def _rotation_about(axis: Array, angle: float) -> Array:
    """The rotation matrix by Rodrigues' formula."""
    generator = skew(axis)
    return np.eye(3) + math.sin(angle) * generator + (1 - math.cos(angle)) * generator @ generator


def _placed(robot: Robot, selection: Selection, height: float) -> tuple[Frames, Array]:
    """The links' frames and the joints' axes. A planar arm is turned to face the target."""
    tip, moving, _ = selection
    frames = link_frames(robot, selection, height)
    axes = _world_axes(moving, frames)
    if not _are_level_and_parallel(axes):
        return frames, axes
    to_tip = frames[tip].position - frames[moving[0].child].position
    frames = link_frames(robot, selection, height, _yaw_into_plane(axes[0], to_tip))
    signs = np.sign(_world_axes(moving, frames)[:, 1])
    return frames, np.outer(signs, [0, 1, 0])


def _world_axes(moving: list[Joint], frames: Frames) -> Array:
    axes = [frames[joint.child].turn @ joint.axis for joint in moving if joint.axis is not None]
    return np.array(axes)


def _are_level_and_parallel(axes: Array) -> bool:
    tilt = abs(axes[0, 2])
    angles_to_first = np.linalg.norm(np.cross(axes, axes[0]), axis=1)
    return bool(max(tilt, *angles_to_first) <= _AXIS_TOLERANCE)


def _yaw_into_plane(axis: Array, to_tip: Array) -> float:
    """The yaw after which a planar arm moves in x and z. It is zero if the arm does so already.

    Of the two such angles, it is the one that leaves the zero pose leaning towards the target.
    """
    yaw = math.remainder(math.atan2(axis[0], axis[1]), math.pi)
    if abs(yaw) <= _AXIS_TOLERANCE:
        return 0.0
    tip_ahead = to_tip @ [math.cos(yaw), -math.sin(yaw), 0]
    return yaw + math.pi if tip_ahead < _BEHIND else yaw


def _merged_body(robot: Robot, frames: Frames, index: int, warnings: list[str]) -> Link:
    """Merge the links that move as body `index` into one, in the world's axes."""
    names = [name for name, frame in frames.items() if frame.body == index]
    links = [_in_world(_physical(robot.links[name], warnings), frames[name]) for name in names]
    masses = np.array([link.mass for link in links])
    centres = np.array([link.centre for link in links])
    centre = masses @ centres / masses.sum() if masses.any() else centres[0]
    # By the parallel axis theorem, a mass m at the offset r adds −m·[r]×².
    offsets = skew(centres - centre)
    inertia = sum(link.inertia for link in links) - np.tensordot(masses, offsets @ offsets, 1)
    return Link(names[0], masses.sum(), centre, inertia)


def _in_world(link: Link, frame: Frame) -> Link:
    centre = frame.position + frame.turn @ link.centre
    inertia = frame.turn @ link.inertia @ frame.turn.T
    return Link(link.name, link.mass, centre, inertia)


def _physical(link: Link, warnings: list[str]) -> Link:
    """The link with the nearest inertia tensor that a rigid body can have."""
    moments, axes = np.linalg.eigh(link.inertia)
    small, middle, large = moments
    if link.mass < 0:
        raise OcheError(f"link {link.name!r} has a negative mass")
    if small + middle >= large:
        return link
    from scipy.optimize import nnls  # It is slow to load, and most arms do not need it.

    # Each principal moment is the sum of two of the body's second moments, which are not negative.
    pair_sums = 1 - np.eye(3)
    scale = abs(moments).max()
    second_moments, _ = nnls(pair_sums, moments / scale)
    repaired = scale * pair_sums @ second_moments
    if large - small - middle > _PRINTING_ERROR * scale:
        warnings.append(
            f"link {link.name!r} has an impossible inertia tensor: none of its principal moments "
            f"({_in_brief(moments)}) may exceed the sum of the others. "
            f"The nearest possible ones are used: {_in_brief(repaired)}"
        )
    return replace(link, inertia=axes * repaired @ axes.T)


def _in_brief(moments: Array) -> str:
    return ", ".join(f"{moment:.3g}" for moment in moments)


def _check_masses(moving: list[Joint], bodies: list[Link], points: Array) -> None:
    """Refuse a massless body, unless it only joins two axes of a ball joint."""
    if all(body.mass < _NEGLIGIBLE for body in bodies):
        raise OcheError(
            "the URDF has no masses for its moving links, so it describes only the arm's geometry "
            "and no torque can be simulated. If the robot takes positions, use `oche init "
            "--interface position`. Otherwise use the maker's file for Gazebo or another "
            "simulator, or give each moving link an <inertial> with its <mass> and <inertia>"
        )
    between_joints = np.linalg.norm(np.diff(points[:-1], axis=0), axis=1)
    to_next_joint = [*between_joints, np.inf]
    massless = [
        joint.child
        for joint, body, distance in zip(moving, bodies, to_next_joint)
        if body.mass < _NEGLIGIBLE and distance > _COINCIDENT
    ]
    if not massless:
        return
    first, *others = massless
    message = (
        f"link {first!r} moves but has no inertia; its <inertial> needs a mass above zero, "
        "unless the next joint lies at the same point"
    )
    if others:
        message += f". The same holds for {quoted(others)}"
    raise OcheError(message)


def _check_inertia(chain: Chain, moving: list[Joint]) -> None:
    """Refuse a joint that could turn without moving any mass."""
    poses = chain.sample_poses(_INERTIA_CHECK_POSES)[:_INERTIA_CHECK_POSES]
    eigenvalues, modes = np.linalg.eigh(chain.mass_matrix(poses))
    if (eigenvalues[:, 0] < _NEGLIGIBLE).all():
        massless_motion = modes[0, :, 0]
        joint = moving[abs(massless_motion).argmax()]
        raise OcheError(
            f"link {joint.child!r} has no inertia about joint {joint.name!r} "
            "while the others are free"
        )
