"""The values of a release that are fitted: the gripper's delay, the tool, the drag and the target.

A `change` holds the differences of those eight numbers from a model's, along its last axis.
"""

from dataclasses import replace

import numpy as np

from oche.fitted_arm.variants import TARGET_KEYS, as_setting, target_settings, task_with_settings
from oche.models.arrays import Array, cross
from oche.models.task import Task
from oche.models.task.physics import Physics
from oche.simulation.flight import landing

DELAY = 0
TOOL = slice(1, 4)
DRAG = 4
TARGET = slice(5, 8)
SIZE = 8
NAMES = (
    "gripper's delay",
    *(f"tool's offset along {axis}" for axis in "xyz"),
    "drag",
    *(f"target's {key}" for key in TARGET_KEYS),
)
UNITS = "s", "m", "m", "m", "1/m", "m", "m", "m"

_DECIMALS = 5  # of a time in s or a length in m, in a task file


def release_values(task: Task) -> Array:
    arm = task.arm
    return np.r_[arm.gripper_delay, arm.tool_offset, task.board.drag, task.target.centre]


def task_with_release(task: Task, change: Array, jitter: float) -> Task:
    values = (release_values(task) + change).round(_DECIMALS) + 0.0
    return task_with_settings(
        task,
        arm={"gripper_delay": values[DELAY].item(), "tool_offset": values[TOOL].tolist()},
        noise={"release": as_setting(jitter)},
        board={"drag": max(values[DRAG].item(), 0.0), **target_settings(task, values[TARGET])},
    )


def misses_with(physics: Physics, q: Array, qd: Array, change: Array) -> Array:
    """The misses (..., D) of darts that leave at these states (..., J), under a changed release.

    The caller allows for the change in the delay, by the states that it gives.
    """
    chain = physics.chain
    pose = chain.pose(q)
    tool = change[..., TOOL] @ chain.tip_axes.T
    lever = np.einsum("...ab,...b->...a", pose.turns[..., -1, :, :], tool)
    spin = np.einsum("...j,...jk->...k", qd, pose.axes)
    velocity = np.einsum("...j,...jk->...k", qd, pose.jacobian()) + cross(spin, lever)
    position = pose.tip + lever - change[..., TARGET]
    target = replace(physics.target, drag=physics.target.drag + change[..., DRAG])
    return landing(target, position, velocity)[-1]
