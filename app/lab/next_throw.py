"""A throw as a table for a robot: the spline, the release, and the way to rest."""

from typing import NamedTuple

import numpy as np

from oche.lab.braking import ramp, set_points, span, time_of_rest
from oche.lab.braking_room import with_room
from oche.models.arrays import Array
from oche.models.task import Task
from oche.models.task.clock import steps_until
from oche.simulation import compiled
from oche.simulation.controller import desired
from oche.simulation.timing import release_states


class NextThrow(NamedTuple):
    policy: Array
    """The one that was asked for, unless that left no room to brake."""
    added_square: float
    """What making room adds to the mean squared miss."""
    rows: list[dict[str, str]]
    doubts: list[str]


def next_throw(task: Task, policy: Array) -> NextThrow:
    """The rows are evenly spaced, by the task's step or so much less that the release falls on one."""
    duration = task.controller.duration
    release = int(steps_until(duration, task.controller.dt))

    def until(end: float) -> Array:
        return np.arange(np.ceil(end / duration * release) + 1) * duration / release

    added, doubts, channels = 0.0, [], {}
    if task.controller.feedback:
        policy, stop, added, broken = with_room(task, policy)
        times = until((rest := time_of_rest(task, policy, stop)) or span(task)[1])
        channels["qset"], channels["qdset"] = set_points(task, policy[None], stop[:, None], times)[..., 0]
        if not task.controller.keep_limits:
            doubts.append("controller.keep_limits is false, so the next throw may break any of the joints' limits")
        if rest is None:
            doubts.append("in the model, the arm still sways long after its set-points stop; raise controller.kd")
        if broken:
            doubts.append(f"in the model, no braking after the next throw stays clear of {', '.join(broken)}")
    else:
        channels = _open_loop(task, policy, times := until(span(task)[1]))
        doubts.append(
            "without feedback the next throw's torques end at the latest release; the robot's own position control "
            "must follow the set-points from there, and that has not been tried against the limits"
        )
    columns = {"time": times, "release": np.arange(len(times)) == release}
    columns |= {f"{name}_{joint}": v[:, i] for name, v in channels.items() for i, joint in enumerate(task.joint_names)}
    rows = [dict(zip(columns, map(_cell, row))) for row in np.column_stack(list(columns.values())).tolist()]
    return NextThrow(policy, added, rows, doubts)


def _open_loop(task: Task, policy: Array, times: Array) -> dict[str, Array]:
    """Torques up to the latest release, and after it set-points from where the model's arm is then."""
    begin, chain = span(task)[0], task.chain
    state = release_states(task, policy, np.array([begin]), compiled.run).swapaxes(1, 2)
    room = np.where(state[1] > 0, chain.upper[:, None] - state[0], state[0] - chain.lower[:, None])
    stop = np.clip(room / np.maximum(abs(state[1]), 1e-9), 2 * task.controller.dt, task.controller.duration)
    throwing = times[:, None] <= begin
    angles, speeds = np.where(throwing, np.nan, ramp(task, state, stop, times)[..., 0])
    return {"u": np.where(throwing, desired(task, policy, times)[0], np.nan), "qset": angles, "qdset": speeds}


def _cell(value: float) -> str:
    """With no exponent, which not every robot's reader takes."""
    return "" if np.isnan(value) else np.format_float_positional(round(value, 9) + 0.0, trim="-")
