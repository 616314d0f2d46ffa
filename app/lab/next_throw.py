"""The table that a robot plays: the policy's spline, the release, and the braking."""

import math
from typing import NamedTuple

import numpy as np

from oche.common.collision_model import unchecked
from oche.lab.braking_room import BrakingPlan, best_stops, plan_braking
from oche.lab.table_check import REST_ROWS, Motion, TableCheck, check_table
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task.clock import steps_until
from oche.models.task.physics import Physics
from oche.optimise.braking import (
    Ramp,
    ThrowAndStop,
    braking_end,
    braking_start,
    longest_wait,
    set_points,
    time_of_rest,
)
from oche.optimise.constraints import Constraints, Violation, distinct, excess_rows, violations
from oche.optimise.feasible import first_policy, listed
from oche.optimise.limits.limit import Band, Trajectories
from oche.optimise.motions import Playback, Throw, noise_free_log
from oche.simulation.controller import desired
from oche.simulation.engines.batch import Q
from oche.simulation.engines.registry import COMPILED
from oche.simulation.release import release_states

_FEWEST_STEPS_TO_SHORTEN = 2  # before the command; with fewer, a step would shrink too much
_LONGEST_IDLE = 0.25  # s of still set-points, in which an arm under a PD law may settle
_SLIGHT_EXCESS = 0.02  # rad or a share of a limit; so little is mended by planning for longer
_DECIMALS = 12  # of a cell; at 1 kHz, the last one stands for a jerk of 0.001 rad/s³


class NextThrow(NamedTuple):
    policy: Array
    """The policy that was asked for, unless that left no room to brake."""
    added_cost: float
    """What making room to brake adds to the mean squared miss, in m²."""
    rows: list[dict[str, str]]
    doubts: list[str]
    """The warnings about the throw."""
    check: TableCheck
    unchecked: list[str]
    """What the table could not be checked for."""


class _Commands(NamedTuple):
    """A throw and its braking, before they are checked and formatted."""

    policy: Array
    added_cost: float
    times: Array
    channels: dict[str, Array]
    """Each is (times, J), and NaN where it does not apply."""
    arm: Motion
    broken_limits: list[Violation]
    warnings: list[str]


def next_throw(physics: Physics, policy: Array) -> NextThrow:
    """Make the table. With `keep_limits`, a throw that cannot brake within them is refused."""
    keep_limits = physics.control.keep_limits
    if keep_limits:
        policy = first_policy(physics, policy)
    if physics.plant.servo:
        commands = _for_servo(physics, policy)
    elif physics.control.feedback:
        commands = _with_feedback(physics, policy)
    else:
        commands = _in_open_loop(physics, policy)

    broken = commands.broken_limits
    if keep_limits and broken:
        raise OcheError(
            f"controller.keep_limits: no braking after the next throw keeps {listed(broken)}; "
            "try stiffer feedback, a nearer target or a longer controller.duration"
        )
    check = _checked(physics, commands)
    in_table = check.broken
    if keep_limits and in_table:
        raise OcheError(
            f"controller.keep_limits: the next throw's table does not keep {listed(in_table)}, so "
            "it is not written; try another arm.start, a nearer target or a shorter controller.dt"
        )
    warnings = list(commands.warnings)
    if not keep_limits:
        warnings.append(
            "controller.keep_limits is false, so the next throw may break any of the joints' limits"
        )
    if broken:
        warnings.append(f"in the model, no braking after the next throw keeps {_joined(broken)}")
    if further := distinct([*broken, *in_table])[len(broken) :]:
        warnings.append(f"the next throw's table does not keep {_joined(further)}")
    rows = _rows(physics, commands)
    return NextThrow(
        commands.policy, commands.added_cost, rows, warnings, check, unchecked(physics)
    )


def _joined(broken: list[Violation]) -> str:
    return ", ".join(map(str, broken))


def _checked(physics: Physics, commands: _Commands) -> TableCheck:
    """Check the set-points as they are written."""
    angles = commands.channels["qset"].round(_DECIMALS)
    has_set_points = ~np.isnan(angles[:, 0])
    rows = Motion(commands.times[has_set_points], angles[has_set_points])
    return check_table(physics, commands.times[0], rows, commands.arm)


def _arm_motion(playback: Playback, point: Array) -> Motion:
    """The motion of the model's arm, without noise."""
    angles = noise_free_log(playback, point)[Q, ..., 0]
    return Motion(playback.physics.clock.dt * np.arange(len(angles), dtype=float), angles)


def _for_servo(physics: Physics, policy: Array) -> _Commands:
    """Give set-points until they are at rest. The servo then settles on the last of them."""
    plan = plan_braking(physics, policy)
    times, channels = _set_point_rows(physics, plan, arm_at_rest=0.0)
    arm = _arm_motion(ThrowAndStop(physics, braking_end(physics)), plan.point)
    return _Commands(plan.policy, 0.0, times, channels, arm, plan.broken_limits, [])


def _with_feedback(physics: Physics, policy: Array) -> _Commands:
    """Give set-points throughout, and check the limits until the model's arm has come to rest."""
    plan = plan_braking(physics, policy)
    warnings = []
    settled = time_of_rest(physics, plan.point)
    if settled is None:
        settled = longest_wait(physics)
        warnings.append(
            "in the model, the arm still sways long after its set-points stop; raise controller.kd"
        )
    broken = plan.broken_limits
    if settled > braking_end(physics):  # a soft arm may sag or drift long after the plan's end
        settling = Constraints(ThrowAndStop(physics, settled), first_step=physics.clock.steps)
        late = settling.at(plan.point)
        if physics.control.keep_limits and 0 < late.worst < _SLIGHT_EXCESS:
            plan = plan_braking(physics, policy, until=settled)
        else:
            broken = distinct([*broken, *late.violations()])
    times, channels = _set_point_rows(physics, plan, settled)
    arm = _arm_motion(ThrowAndStop(physics, max(settled, braking_end(physics))), plan.point)
    return _Commands(plan.policy, plan.added_cost, times, channels, arm, broken, warnings)


def _set_point_rows(
    physics: Physics, plan: BrakingPlan, arm_at_rest: float
) -> tuple[Array, dict[str, Array]]:
    """The times and channels of the rows, until the set-points and soon also the arm are still."""
    times = _row_times(physics, braking_end(physics) + _LONGEST_IDLE)
    angles, speeds = set_points(physics, plan.policy, plan.stop_times, np.maximum(times, 0))
    rows = _rows_until_rest(physics, times, speeds, arm_at_rest)
    return times[rows], {"qset": angles[rows], "qdset": speeds[rows]}


def _rows_until_rest(physics: Physics, times: Array, speeds: Array, arm_at_rest: float) -> slice:
    must_last = max(braking_start(physics), physics.clock.gripper_command)
    last_moving = np.flatnonzero((times <= must_last) | speeds.any(axis=1)).max()
    idle_until = min(arm_at_rest, times[last_moving] + _LONGEST_IDLE)
    return slice(max(last_moving + 1 + REST_ROWS, np.count_nonzero(times <= idle_until)))


def _in_open_loop(physics: Physics, policy: Array) -> _Commands:
    """Give torques up to the latest release, and then set-points from where the model's arm is."""
    start = braking_start(physics)
    times = _row_times(physics, braking_end(physics))
    state = release_states(physics, policy, np.array([start]), COMPILED)[:, 0]
    torques, _ = desired(physics, policy, np.maximum(times, 0))
    is_braking = times > start

    def braking(stop_shares: Array) -> tuple[Array, Array]:
        stop_times = np.maximum(stop_shares * physics.clock.duration, 2 * physics.clock.dt)
        way, speeds = Ramp(physics, state, stop_times).motion(times)
        return state[0] + way, speeds

    def followed(stop_shares: Array) -> Trajectories:
        angles, speeds = braking(stop_shares)
        return _followed_exactly(physics, times[is_braking], angles[is_braking], speeds[is_braking])

    stop_shares = best_stops(physics, lambda shares: excess_rows(physics, followed(shares)))
    angles, speeds = braking(stop_shares)
    rows = _rows_until_rest(physics, times, speeds, arm_at_rest=0.0)
    channels = {
        "u": np.where(is_braking[:, None], np.nan, torques)[rows],
        "qset": np.where(is_braking[:, None], angles, np.nan)[rows],
        "qdset": np.where(is_braking[:, None], speeds, np.nan)[rows],
    }
    warning = (
        "without feedback the next throw's torques end at the latest release; the robot's own "
        "position control must follow the set-points from there, and how well it follows them is "
        "not known"
    )
    broken = violations(physics, followed(stop_shares))
    thrown = _arm_motion(Throw(physics), policy)
    arm = Motion(np.r_[thrown.times, times[is_braking]], np.r_[thrown.angles, angles[is_braking]])
    return _Commands(policy, 0.0, times[rows], channels, arm, broken, [warning])


def _followed_exactly(physics: Physics, times: Array, angles: Array, speeds: Array) -> Trajectories:
    """The motion of an arm that follows set-points (times, J), with torques by inverse dynamics."""
    chain = physics.chain
    accelerations = np.gradient(speeds, times, axis=0)
    torques = chain.inverse_dynamics(angles, speeds, accelerations)
    torques += chain.damping * speeds + physics.plant.friction * np.sign(speeds)

    def exact(values: Array) -> Band:
        return Band(values[..., None], values[..., None])

    return Trajectories(
        times, angles[..., None], exact(angles), exact(speeds), exact(torques), None
    )


def _row_times(physics: Physics, end: float) -> Array:
    """The times of the rows on the spline's clock. One of them is that of the gripper's command.

    Without a `controller.rate`, the task's step is shortened so that another falls on the spline's
    start. With one, or if the gripper is commanded before the start, the first row may be earlier.
    """
    clock = physics.clock
    command = clock.gripper_command
    if clock.rate:
        spacing = 1 / clock.rate
    elif command > _FEWEST_STEPS_TO_SHORTEN * clock.dt:
        spacing = command / steps_until(command, clock.dt)
    else:
        spacing = clock.dt
    rows_before = steps_until(command, spacing)
    rows_after = steps_until(end - command, spacing) + REST_ROWS
    return command + spacing * np.arange(-rows_before, rows_after + 1)


def _rows(physics: Physics, commands: _Commands) -> list[dict[str, str]]:
    times = commands.times
    is_release = np.arange(len(times)) == abs(times - physics.clock.gripper_command).argmin()
    columns = {"time": times - times[0], "release": is_release}
    for channel, values in commands.channels.items():
        for joint, column in zip(physics.joint_names, values.T):
            columns[f"{channel}_{joint}"] = column
    table = np.column_stack(list(columns.values()))
    return [dict(zip(columns, map(_cell, row))) for row in table.tolist()]


def _cell(value: float) -> str:
    """Format a number without an exponent, which not every robot's reader takes."""
    if math.isnan(value):
        return ""
    rounded = round(value, _DECIMALS) + 0.0  # the sum turns −0 into 0
    return f"{rounded:.{_DECIMALS}f}".rstrip("0").rstrip(".")
