"""A first task that a robot can really perform, with a target that it reaches within its limits.

The arm's farthest throw decides between a dartboard and a bin, and how far away the bin stands.
The constants that give no reason were chosen by trial.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from oche.common.collision_model import BALL_CLEARANCE, SMALLEST_BALL, collision_model
from oche.models.arm.chain import Chain
from oche.models.arrays import Array
from oche.models.errors import OcheError, warn
from oche.models.task import Task, firmware
from oche.models.task.parts import max_speed_of
from oche.models.task.physics import ArmFile
from oche.models.task.settings import ArmSettings, validated
from oche.optimise.limits.clearance import SHORTEST_THROW
from oche.setup.plan_settings import task_for_plan
from oche.setup.planning import Planner
from oche.setup.swing_model import Plan, Thrower

# The arm's mount and its target.
_LOW_SHOULDER = 0.05  # arm lengths above the floor; a lower shoulder is put on a stand
_RAISED_SHOULDER = 0.2  # arm lengths above the floor, on that stand
_RIM_HEIGHT = 0.15  # arm lengths above the base, or the shoulder's height if that is less
_NEAREST_BOARD = 1.2  # arm lengths from the shoulder, so that the hand cannot touch it
_USUAL_SHARE = 0.7  # of the farthest throw: where the target goes
_SHARE_PAST_FINGERS = 0.6  # the same if the ball must clear fingers, which leaves less choice
_LARGEST_SHARE = 0.9  # of the farthest throw: how far a bin may go, to be out of the arm's reach
_LARGEST_TORQUE_SHARE = 0.8  # the same under a PD law, whose noise needs margins while it brakes
_BEYOND_REACH = 1.05  # times the arm's reach
_FARTHEST_BIN = 5  # times the arm's reach, or m for an arm that reaches under 1 m
_REACH_POSES = 4000  # sampled to find the reach
_SHORTEST_FLIGHT = 1.1 * SHORTEST_THROW  # m, with a margin over what `keep_limits` demands
_RIM_TOLERANCE = 0.01  # m, by which a release may be below the rim

_BALLS = {"tennis ball": 0.0335, "table-tennis ball": 0.02, "marble": SMALLEST_BALL}
"""Their radii, in m."""
_LOOSE_FIT = 0.01  # m around a ball in the open hand; a tighter one costs much of the arm's range
_SMALL_ARM = 0.8  # m; a shorter arm gets a table-tennis ball, unless its hand shows what fits

# What a robot that takes positions may turn out to be like.
_TRAILING_SPEED = 0.92  # of the planned speed, which a servo that trails by 0.25 s reaches
_LIGHT_BALL_DRAG = 0.12  # 1/m, of a table-tennis ball
_SERVO_SHARE = 0.8  # of the farthest throw with both of these: where a bin goes

# Limits that makers write without measuring.
_PLACEHOLDER_SPEED = 5  # rad/s; a whole number from here up, at every joint
_PLACEHOLDER_TORQUE = 4  # times the largest torque of gravity, at every joint


def task_within_limits(
    file: ArmFile, chain: Chain, arm: dict[str, Any], interface: str, ball_radius: float | None
) -> Task:
    """A task with a dartboard if the arm can easily throw so far, and otherwise with a bin.

    `chain` has its root on the floor, and `arm` holds the settings that select it. With a
    `ball_radius`, the target is a bin.
    """
    thrower = _thrower(file, chain, arm, interface)
    thrower = thrower._replace(ball_radius=_ball_radius(thrower, ball_radius))
    chain = thrower.chain
    _warn_of_placeholders(chain)
    shoulder_x, _, shoulder_z = chain.shoulder
    base_height = 0.0
    if shoulder_z < _LOW_SHOULDER * chain.length:
        base_height = round(max(_RAISED_SHOULDER * chain.length - shoulder_z, 0.0), 3)
    rim = round(base_height + min(shoulder_z, _RIM_HEIGHT * chain.length), 3)

    planner = Planner(thrower.raised(base_height))
    farthest = planner.farthest(_target_y(chain), rim)
    span = _sure_landing(thrower, planner, farthest, rim)[0] - shoulder_x
    task = None if ball_radius else _dartboard_task(thrower, arm, interface, farthest, span)
    if task is not None:
        return task

    distance = _bin_distance(thrower, span)
    lateral = _lateral(chain)
    plan = None
    if distance > max(shoulder_x, 0):
        aim = np.array([distance, _target_y(chain), rim])
        plan = planner.towards(aim, farthest, into_bin=True)
    if plan is None:
        plan, distance, lateral = _throw_to_any_side(chain, planner, rim)
    target = {"kind": "bin", "distance": distance, "height": rim, "lateral": lateral}
    target["ball_radius"] = thrower.ball_radius
    return task_for_plan(chain, arm | {"base_height": base_height}, interface, target, plan)


def _thrower(file: ArmFile, chain: Chain, arm: dict[str, Any], interface: str) -> Thrower:
    """The arm, with the limits that its settings add to the URDF's."""
    settings = validated(ArmSettings, "arm", arm)
    chain = firmware.with_narrowed_ranges(settings, chain)
    chain = replace(chain, max_speed=max_speed_of(settings, chain))
    acceleration, jerk = firmware.rate_limits(settings, chain)
    return Thrower(chain, file, interface == "position", acceleration, jerk)


def _ball_radius(thrower: Thrower, given: float | None) -> float:
    """That `given`, or of the largest ball that fits the open hand loosely, or suits the arm."""
    chain = thrower.chain
    room = collision_model(thrower.file, chain).room_in_hand
    if room is None:
        return given or _BALLS["tennis ball" if chain.length > _SMALL_ARM else "table-tennis ball"]
    if given and given + BALL_CLEARANCE > room:
        raise OcheError(
            f"a ball of radius {given:g} m cannot leave the open hand, which has room for "
            f"{room - BALL_CLEARANCE:.3f} m at {chain.tip!r}"
        )
    fitting = [radius for radius in _BALLS.values() if radius + _LOOSE_FIT <= room]
    return given or max(fitting, default=SMALLEST_BALL)


def _sure_landing(thrower: Thrower, planner: Planner, plan: Plan, height: float) -> Array:
    """Where a plan lands. A servo's task is for a real robot, which may well throw shorter."""
    if not thrower.takes_positions:
        return planner.flight(plan, height)[1]
    slower = plan._replace(speed=_TRAILING_SPEED * plan.speed)
    return planner.flight(slower, height, _LIGHT_BALL_DRAG)[1]


def _lateral(chain: Chain) -> float | None:
    """The setting `board.lateral` for a target straight ahead. A planar arm needs none."""
    if chain.planar:
        return None
    return round(float(chain.shoulder[1]), 3) + 0.0  # adding zero turns −0.0 into 0.0


def _target_y(chain: Chain) -> float:
    lateral = _lateral(chain)
    return chain.points[-1, 1] if lateral is None else lateral


def _dartboard_task(
    thrower: Thrower, arm: dict[str, Any], interface: str, farthest: Plan, span: float
) -> Task | None:
    """The regulation board for an arm as high as a person's, or None if it cannot hit that.

    `span` is how far from the shoulder its `farthest` throw lands.
    """
    chain = thrower.chain
    human = Task()
    if not span > human.board.distance / _USUAL_SHARE:
        return None
    shoulder_x, _, shoulder_z = chain.shoulder
    base_height = round(max(human.arm.base_height - shoulder_z, 0.0), 3)
    distance = round(shoulder_x + max(human.board.distance, _NEAREST_BOARD * chain.length), 3)
    aim = np.array([distance, _target_y(chain), human.board.height])
    plan = Planner(thrower._replace(ball_radius=None).raised(base_height)).towards(aim, farthest)
    if plan is None:
        return None
    target = {"kind": "dartboard", "distance": aim[0], "height": aim[2], "lateral": _lateral(chain)}
    return task_for_plan(chain, arm | {"base_height": base_height}, interface, target, plan)


def _bin_distance(thrower: Thrower, span: float) -> float:
    """Place the bin well within the farthest throw `span`, and out of reach if that allows."""
    chain = thrower.chain
    shoulder_x = chain.shoulder[0]
    tips = chain.pose(chain.sample_poses(_REACH_POSES)).tip
    reach = tips[:, 0].max() - shoulder_x
    out_of_reach = _BEYOND_REACH * reach
    ahead = _USUAL_SHARE * span
    if thrower.takes_positions:
        ahead = _SERVO_SHARE * span
    elif collision_model(thrower.file, chain).room_in_hand is not None:
        ahead = _SHARE_PAST_FINGERS * span
    largest_share = _LARGEST_SHARE if thrower.takes_positions else _LARGEST_TORQUE_SHARE
    if out_of_reach < largest_share * span:
        ahead = max(ahead, out_of_reach)
    ahead = min(max(ahead, 0.0), _FARTHEST_BIN * max(reach, 1))
    return round(shoulder_x + ahead, 2)


def _throw_to_any_side(
    chain: Chain, planner: Planner, rim: float
) -> tuple[Plan, float, float | None]:
    """A plan, and the distance and lateral place of a bin where it lands.

    An arm with few joints may be unable to throw along the line straight ahead of its shoulder.
    """
    farthest = planner.farthest(None, rim)
    # The range of a throw grows with the square of its speed.
    plan = farthest._replace(speed=np.sqrt(_USUAL_SHARE) * farthest.speed)
    release, landing = planner.flight(plan, rim)
    distance = round(landing[0], 2)
    nearest = max(release[0] + _SHORTEST_FLIGHT, chain.shoulder[0], 0)
    if not distance > nearest or release[2] < rim - _RIM_TOLERANCE:
        raise OcheError(
            "no throw along +x was found within the arm's limits; "
            "--no-keep-limits ignores its speeds"
        )
    lateral = None if chain.planar else round(landing[1], 2)
    return plan, distance, lateral


def _warn_of_placeholders(chain: Chain) -> None:
    """Warn of limits that the URDF lacks, or that are suspiciously alike at every joint."""

    def all_alike(limits: Array) -> bool:
        return chain.joints > 2 and len(set(limits)) == 1

    advice = "set arm.max_speed from the data sheet"
    speed = chain.max_speed[0]
    if np.inf in chain.max_speed:
        warn(f"the URDF leaves the speed of some joint unlimited; {advice}")
    elif all_alike(chain.max_speed) and speed % 1 == 0 and speed >= _PLACEHOLDER_SPEED:
        warn(
            f"every joint has a speed limit of {speed:g} rad/s, which looks like a placeholder; "
            f"{advice}"
        )
    torque = chain.effort[0]
    gravity = abs(chain.gravity_torque(chain.sample_poses())).max()
    if all_alike(chain.effort) and 0 < _PLACEHOLDER_TORQUE * gravity < torque < np.inf:
        warn(f"every joint has a torque limit of {torque:g} N·m, which looks like a placeholder")
