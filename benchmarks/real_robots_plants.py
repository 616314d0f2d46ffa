"""The robots of `real_robots.py`: each kind's rough model, and its plants with hidden values."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mujoco_robot import SERVOS, Robot, draw_hidden
from scipy.spatial.transform import Rotation

import oche
from oche.setup.own_arm import task_for_arm

PANDA_LIMITS = Path(__file__).parents[1] / "examples" / "joint_limits.yaml"
PANDA_RATE = 1000  # Hz, at which its firmware judges a table, also under a PD law
SO101_SPEED = 4.7  # rad/s, of its motors; the maker's URDF has a placeholder of 10

# The new targets. Lengths are shares of the first target's distance.
NEARER = 0.85
FARTHER = 1.05
HIGHER = 0.08
TURNS = 10, 20  # degrees about the base: the range from which each side's is drawn


class Kind(NamedTuple):
    title: str
    arm: str
    """The name of its URDF, and of its servo."""
    rate: int | None
    """Of the set-points, in Hz. None stands for a torque task."""
    goals: tuple[float, float]
    """The true RMS miss to be reached at the first target and at new ones, in m."""
    feed_forward: bool = True
    gripper_delays: tuple[float, float] = (0.0, 0.12)
    """The range of the hidden delay, in s."""
    guessed_within: float | None = None
    """How far off the model's gripper delay may be, in s. With None, the model has no delay."""
    batch: int = 1
    """Throws in a round."""


KINDS = {
    "panda": Kind("Panda, with feed-forward", "panda", 1000, (0.015, 0.02)),
    "panda-trailing": Kind("Panda, positions only", "panda", 1000, (0.015, 0.02), False),
    "ur5": Kind("UR5, with feed-forward", "ur5", 500, (0.015, 0.02)),
    "ur5-trailing": Kind("UR5, positions only", "ur5", 500, (0.015, 0.02), False),
    "slow-gripper": Kind(
        "Panda, gripper of 260 ms",
        "panda",
        1000,
        (0.02, 0.03),
        gripper_delays=(0.25, 0.27),
        guessed_within=0.06,
    ),
    "so101": Kind("SO-101 at 30 Hz", "so101", 30, (0.03, 0.05)),
    "torque": Kind("Panda, the task's PD law", "panda", None, (0.03, 0.05), batch=2),
}


class Plant(NamedTuple):
    model: oche.Task
    """All that a method is told."""
    robot: Robot
    new_targets: dict[str, tuple[float, float, float]]


def model_file(kind: Kind, urdfs: Path, folder: Path) -> Path:
    """Write the task that `oche init` gives, unless the folder has it from an earlier run."""
    path = folder / f"{kind.arm}-{kind.rate or 'torque'}.toml"
    if path.exists():
        return path
    text = (urdfs / f"{kind.arm}.urdf").read_text(encoding="utf-8")
    if kind.arm == "so101":
        text = text.replace('velocity="10"', f'velocity="{SO101_SPEED}"')
    urdf = folder / f"{kind.arm}.urdf"
    urdf.write_text(text, encoding="utf-8")
    options = {"interface": "position", "rate": kind.rate} if kind.rate else {}
    if kind.arm == "panda":
        options |= {"limits": PANDA_LIMITS, "rate": PANDA_RATE}
    task_for_arm(urdf, **options).save(path)
    return path


def plant_of(kind: Kind, number: int, task_file: Path) -> Plant:
    servo = replace(SERVOS[kind.arm], feed_forward=kind.feed_forward)
    # With the title in the seed, no two kinds share their hidden values.
    rng = np.random.default_rng([number, *kind.title.encode()])
    hidden = draw_hidden(rng, servo, kind.gripper_delays)
    model = oche.Task.load(task_file)
    if kind.guessed_within is not None:
        guess = hidden.gripper_delay + kind.guessed_within * rng.uniform(-1, 1)
        model = model.replace(arm={"gripper_delay": guess})
    robot = Robot(task_file, model.joint_names, hidden)
    return Plant(model, robot, new_targets(robot.nominal_target, rng))


def new_targets(first, rng):
    left, right = rng.uniform(*TURNS, 2)
    targets = {
        "nearer": first * [NEARER, NEARER, 1],
        "left": Rotation.from_euler("z", left, degrees=True).apply(first),
        "right": Rotation.from_euler("z", -right, degrees=True).apply(first),
        "higher": first + np.array([0, 0, HIGHER * first[0]]),
        "farther": first * [FARTHER, FARTHER, 1],
    }
    return {name: tuple(place.round(3).tolist()) for name, place in targets.items()}
