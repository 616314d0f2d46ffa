"""Make a first task for a user's arm, from its URDF alone."""

from pathlib import Path
from typing import Any

import numpy as np

from oche.common.collision_model import unchecked
from oche.models.arm.chain import Chain
from oche.models.arm.reduction import serial_chain
from oche.models.arm.selection import Selection
from oche.models.arm.urdf import Robot, parse_urdf
from oche.models.errors import OcheError, warn
from oche.models.records.files import read_text
from oche.models.sizes import MAX_URDF_BYTES
from oche.models.task import Task
from oche.models.task.physics import ArmFile
from oche.models.task.settings import DEGREES, BoardSettings, ControllerSettings, validated
from oche.setup.free_swing import task_ignoring_limits
from oche.setup.joint_limits import read_joint_limits
from oche.setup.limited_swing import task_within_limits
from oche.setup.tip import likely_selection

_SHORTEST_ARM = 0.01  # m
_LONGEST_ARM = 10  # m; a longer one was probably written in another unit
_ON_AXIS = 1e-6  # m; a tip this near to a joint's axis is not moved by that joint
_LIKELY_DEGREES = (15, 360)  # joint limits that are usual in degrees, and absurd in radians


def task_for_arm(
    urdf: Path,
    tip: str | None = None,
    keep_limits: bool | None = None,
    interface: str | None = None,
    rate: float | None = None,
    limits: Path | None = None,
    ball_radius: float | None = None,
) -> Task:
    """Choose the throwing joints, a target, gains, noise and a first policy for this arm.

    By default the task keeps the URDF's limits, unless the arm is an unbranched planar chain of
    revolute joints, like the paper's. By default it takes torques, unless the URDF has no masses.
    `limits` is a `joint_limits.yaml` of MoveIt, which adds to the URDF's limits.
    """
    asked: dict[str, Any] = {"interface": interface or "torque"}
    if rate is not None:
        asked["rate"] = rate
    controller = validated(ControllerSettings, "controller", asked)
    if ball_radius is not None:
        validated(BoardSettings, "board", {"ball_radius": ball_radius})
    if limits or ball_radius:
        if keep_limits is False:
            raise OcheError("--limits and --ball-radius do not go with --no-keep-limits")
        keep_limits = True
    text = read_text(urdf, MAX_URDF_BYTES)
    file = ArmFile(text, str(urdf.absolute()))
    stated = read_joint_limits(limits) if limits else None
    try:
        robot = parse_urdf(text)
        selection = likely_selection(robot, tip)
        chain, _ = serial_chain(robot, selection, needs_masses=False)
        takes_positions = controller.takes_positions if interface else not chain.has_masses
        if not takes_positions:
            chain, _ = serial_chain(robot, selection)
        _check_plausible(chain)
        arm: dict[str, Any] = {"urdf": urdf.absolute(), "tip": chain.tip}
        if selection.held:
            arm["joints"] = chain.names
            arm["hold"] = _held_positions(robot, selection)
        if stated:
            arm |= stated.settings_for(chain)
        if takes_positions:
            if keep_limits is False:
                raise OcheError(
                    "an arm that takes positions has no throw without its limits; leave out "
                    "--no-keep-limits"
                )
            task = task_within_limits(file, chain, arm, "position", ball_radius)
        elif keep_limits or (keep_limits is None and (selection.held or not chain.planar)):
            task = task_within_limits(file, chain, arm, "torque", ball_radius)
        else:
            task = task_ignoring_limits(chain, arm)
        if task.physics.limits_acceleration and not rate:
            warn(
                "a firmware judges accelerations between its own time steps; give --rate, so that "
                "the table has a row for each"
            )
        return task.replace(controller={"rate": rate}) if rate else task
    except OcheError as error:
        raise OcheError(f"{urdf}: {error}") from None


def describe_choices(task: Task) -> list[str]:
    """Lines that tell the user what `task_for_arm` chose."""
    board = task.board
    lines = [f"Throws with  {', '.join(task.joint_names)}"]
    if task.arm.hold:
        held = ", ".join(f"{name} at {position:g}" for name, position in task.arm.hold)
        lines.append(f"Holds        {held}")
    if task.controller.keep_limits:
        limits = f"within the limits on {_kept_limits(task)}"
    else:
        limits = "with no regard to speed limits"
    commands = "set-points for a servo of its own" if task.plant.servo else "torques by a PD law"
    if task.controller.rate:
        commands += f", at {task.controller.rate:g} Hz"
    target = f"a {board.kind} {board.distance:g} m ahead and {board.height:g} m high"
    if board.ball_radius:
        target += f", for a ball of radius {board.ball_radius:g} m; --ball-radius sets another"
    missing = unchecked(task.physics) if task.controller.keep_limits else []
    return [
        *lines,
        f"Takes        {commands}",
        f"Tip          {task.chain.tip}; --tip chooses another link",
        f"Target       {target}",
        f"Throw        {task.controller.duration:g} s, {limits}",
        *(f"Not checked  {line}" for line in missing),
    ]


def _kept_limits(task: Task) -> str:
    kept = ["range", "speed"]
    if task.arm.max_acceleration:
        kept.append("acceleration")
    if task.arm.max_jerk:
        kept.append("jerk")
    if task.chain.has_masses:
        kept.append("torque")
    return f"{', '.join(kept[:-1])} and {kept[-1]}"


def _held_positions(robot: Robot, selection: Selection) -> dict[str, float]:
    """The positions of the held joints, without the mimic joints, which follow others."""
    followers = {joint.name for joint in robot.joints if joint.mimic}
    return {name: position for name, position in selection.held.items() if name not in followers}


def _check_plausible(chain: Chain) -> None:
    """Refuse an arm of an impossible size, and warn of a useless joint or of limits in degrees."""
    if chain.length < _SHORTEST_ARM:
        raise OcheError(
            f"the tip {chain.tip!r} is within 1 cm of the first joint, so the arm cannot throw"
        )
    if chain.length > _LONGEST_ARM:
        raise OcheError(
            f"the arm is {chain.length:.3g} m long; it looks like centimetres or millimetres, "
            "not metres"
        )
    # Only a planar arm is checked, since a spatial arm often ends in a wrist roll.
    last_link = chain.spans[-1, [0, 2]]  # x and z, from the last joint to the tip
    if chain.planar and np.linalg.norm(last_link) < _ON_AXIS:
        warn(
            f"the tip {chain.tip!r} lies on the axis of joint {chain.names[-1]!r}, which "
            "therefore cannot move the dart; add a link on a fixed joint where the dart is held"
        )
    least, most = _LIKELY_DEGREES
    largest_limits = np.maximum(abs(chain.lower), abs(chain.upper))
    for name, limit in zip(chain.names, largest_limits):
        if least <= limit <= most:
            warn(f"joint {name!r} has a limit of {limit:g}; it looks like {DEGREES}")
