"""The table that a robot plays: the policy's spline, the release, and the braking."""

from typing import NamedTuple

import numpy as np

from oche.lab.braking_room import plan_braking
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task.clock import steps_until
from oche.models.task.physics import Physics
from oche.optimise.braking import (
    ThrowAndStop,
    braking_end,
    braking_start,
    longest_wait,
    ramp,
    set_points,
    time_of_rest,
)
from oche.optimise.constraints import Constraints, violations
from oche.optimise.feasible import first_policy, listed
from oche.optimise.limits.limit import Band, Trajectories
from oche.simulation.controller import desired
from oche.simulation.engines.registry import COMPILED
from oche.simulation.release import release_states

_ROOM_USED = 0.7  # share of the way to the end of a joint's range that braking in open loop uses
_STOP_SHARES = 1.0, 0.6, 0.35, 0.2, 0.1, 0.05  # of such stop times: shorter ones sweep less room
_FEWEST_STEPS_TO_SHORTEN = 2  # before the command; with fewer, a step would shrink too much
_DECIMALS = 9  # of a cell


class NextThrow(NamedTuple):
    policy: Array
    """The policy that was asked for, unless that left no room to brake."""
    added_cost: float
    """What making room to brake adds to the mean squared miss, in m²."""
    rows: list[dict[str, str]]
    doubts: list[str]
    """The warnings about the throw."""


class _Commands(NamedTuple):
    """A throw and its braking, before they are checked and formatted."""

    policy: Array
    added_cost: float
    times: Array
    channels: dict[str, Array]
    """Each is (times, J), and NaN where it does not apply."""
    broken_limits: list[str]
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
    warnings = list(commands.warnings)
    if not keep_limits:
        warnings.append(
            "controller.keep_limits is false, so the next throw may break any of the joints' limits"
        )
    if broken:
        warnings.append(f"in the model, no braking after the next throw keeps {', '.join(broken)}")
    return NextThrow(commands.policy, commands.added_cost, _rows(physics, commands), warnings)


def _for_servo(physics: Physics, policy: Array) -> _Commands:
    """Give set-points until they are at rest. The servo then settles on the last of them."""
    plan = plan_braking(physics, policy)
    times = _row_times(physics, braking_end(physics))
    angles, speeds = set_points(physics, plan.policy, plan.stop_times, np.maximum(times, 0))
    last_needed = (times <= braking_start(physics)) | speeds.any(axis=1)
    rows = slice(np.flatnonzero(last_needed).max() + 2)
    channels = {"qset": angles[rows], "qdset": speeds[rows]}
    return _Commands(plan.policy, 0.0, times[rows], channels, plan.broken_limits, [])


def _with_feedback(physics: Physics, policy: Array) -> _Commands:
    """Give set-points throughout, until the model's arm has come to rest."""
    plan = plan_braking(physics, policy)
    warnings = []
    end = time_of_rest(physics, plan.point)
    broken = plan.broken_limits
    settled = longest_wait(physics) if end is None else end
    if settled > braking_end(physics):  # a soft arm may sag or drift long after the plan's end
        settling = Constraints(ThrowAndStop(physics, settled), first_step=physics.clock.steps)
        broken = list(dict.fromkeys([*broken, *settling.at(plan.point).violations()]))
    if end is None:
        end = braking_end(physics)
        warnings.append(
            "in the model, the arm still sways long after its set-points stop; raise controller.kd"
        )
    times = _row_times(physics, end)
    angles, speeds = set_points(physics, plan.policy, plan.stop_times, np.maximum(times, 0))
    channels = {"qset": angles, "qdset": speeds}
    return _Commands(plan.policy, plan.added_cost, times, channels, broken, warnings)


def _in_open_loop(physics: Physics, policy: Array) -> _Commands:
    """Give torques up to the latest release, and then set-points from where the model's arm is."""
    start = braking_start(physics)
    times = _row_times(physics, braking_end(physics))
    state = release_states(physics, policy, np.array([start]), COMPILED)[:, 0]
    torques, _ = desired(physics, policy, np.maximum(times, 0))
    is_braking = times > start

    def broken_limits(stop_times: Array) -> list[str]:
        braking = ramp(physics, state, stop_times, times[is_braking])
        return violations(physics, _followed_exactly(physics, times[is_braking], *braking))

    longest = _stop_times_in_range(physics, state)
    choices = [np.maximum(share * longest, 2 * physics.clock.dt) for share in _STOP_SHARES]
    stop_times = min(choices, key=lambda choice: len(broken_limits(choice)))
    angles, speeds = ramp(physics, state, stop_times, times)
    channels = {
        "u": np.where(is_braking[:, None], np.nan, torques),
        "qset": np.where(is_braking[:, None], angles, np.nan),
        "qdset": np.where(is_braking[:, None], speeds, np.nan),
    }
    warning = (
        "without feedback the next throw's torques end at the latest release; the robot's own "
        "position control must follow the set-points from there, and how well it follows them is "
        "not known"
    )
    return _Commands(policy, 0.0, times, channels, broken_limits(stop_times), [warning])


def _stop_times_in_range(physics: Physics, state: Array) -> Array:
    """The times in which the joints slow evenly to rest before the ends of their ranges."""
    angle, speed = state
    chain = physics.chain
    room = np.where(speed > 0, chain.soft_upper - angle, angle - chain.soft_lower)
    stop_times = 2 * _ROOM_USED * room / np.maximum(abs(speed), np.finfo(float).eps)
    return np.clip(stop_times, 2 * physics.clock.dt, physics.clock.duration)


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
    rows_after = steps_until(end - command, spacing)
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
    if np.isnan(value):
        return ""
    rounded = round(value, _DECIMALS) + 0.0  # the sum turns −0 into 0
    return np.format_float_positional(rounded, trim="-")
