"""The table that `calibrate` wrote for a robot, read so that a picture can show its braking."""

from pathlib import Path

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError, warn
from oche.models.tables.reader import read_table
from oche.models.task import Task
from oche.simulation.controller import desired
from oche.training.run_folder import NEXT_THROW
from oche.training.sources import Run
from oche.videos.scene.swings import SetPoints

_CHANNEL_UNITS = {"qset": "rad", "qdset": "rad/s", "u": "N·m"}
_FEWEST_BRAKING_ROWS = 2  # to interpolate between
_SAME_COMMAND = 1e-3  # of the policy's scale; a spreadsheet may have rounded the cells


def table_of(run: Run, task: Task, policy: Array) -> SetPoints | None:
    """Return the set-points of the folder's table, if it has one that plays this policy."""
    path = run.folder / NEXT_THROW
    if not path.exists():
        return None
    try:
        return _set_points(path, task, policy, run.task.physics.clock.gripper_command)
    except OcheError as error:
        warn(f"the picture shows the policy, and not the table with its braking: {error}")
        return None


def _set_points(path: Path, task: Task, policy: Array, gripper_command: float) -> SetPoints:
    units = {"time": "s", "release": ""}
    for channel, unit in _CHANNEL_UNITS.items():
        units |= {f"{channel}_{joint}": unit for joint in task.joint_names}
    table = read_table(path, units)

    def channel_values(channel: str) -> Array:
        columns = [table.numbers(f"{channel}_{joint}", gaps=True) for joint in task.joint_names]
        return np.column_stack(columns)

    times = table.numbers("time")
    is_release = table.numbers("release") == 1
    if is_release.sum() != 1 or (np.diff(times) <= 0).any():
        raise OcheError(f"{path} needs rising times, and one row whose 'release' is 1")
    times += gripper_command - times[is_release]

    is_swing = times <= task.controller.duration
    commands = channel_values("qset" if task.controller.feedback else "u")[is_swing]
    spline, _ = desired(task.physics, policy, np.maximum(times[is_swing], 0))
    if not abs(commands - spline).max(initial=0) <= _SAME_COMMAND * task.policy_scale.max():
        raise OcheError(f"{path} holds another throw")

    angles = channel_values("qset")
    speeds = channel_values("qdset")
    is_set = np.isfinite((angles + speeds).sum(axis=1))
    if np.count_nonzero(is_set & ~is_swing) < _FEWEST_BRAKING_ROWS:
        raise OcheError(f"{path} ends before the braking")
    return SetPoints(times[is_set], angles[is_set], speeds[is_set])
