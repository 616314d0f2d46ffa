"""Reading a run folder. Its checkpoint is the record, and the other files are written from it."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oche.common.derived import task_file_states
from oche.common.folders import refusing_damage, stored_task
from oche.models.arrays import Array, flat_policy
from oche.models.errors import OcheError, warn
from oche.models.records.files import read_record, read_text, write_record
from oche.models.sizes import MAX_RECORD_BYTES
from oche.models.task import Task
from oche.training.loop import Step
from oche.training.method import OMITTED_SETTINGS

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.json"
POLICY = "policy.json"
CURVE = "curve.csv"
NEXT_THROW = "next_throw.csv"  # in a folder of `calibrate`
_METHOD_SETTINGS = {"estimator", "optimizer", "step_size", "features", "k2", "fit"}
_SETTINGS = _METHOD_SETTINGS | {"steps", "samples", "seed", "engine"}


@dataclass(frozen=True)
class Checkpoint:
    task: Task
    settings: dict[str, Any]
    """The keyword arguments of `train` that decide the result."""
    state: dict[str, Any]


def read_checkpoint(folder: Path) -> Checkpoint:
    record = read_record(folder / CHECKPOINT, FORMAT_VERSION, ("task", "settings", "state"))
    with refusing_damage(folder / CHECKPOINT):
        if set(record["settings"]) - set(OMITTED_SETTINGS) != _SETTINGS:
            raise KeyError(f"its settings must be {', '.join(sorted(_SETTINGS))}")
        task = Task.from_text(**record["task"])
        return Checkpoint(task, dict(record["settings"]), dict(record["state"]))


def stored_model(folder: Path, checkpoint: Checkpoint) -> Task | None:
    """Return the `model` that the run began with, if it had one."""
    with refusing_damage(folder / CHECKPOINT):
        return stored_task(checkpoint.state["model"]) if "model" in checkpoint.state else None


def task_to_resume(folder: Path, checkpoint: Checkpoint) -> Task:
    """Return the folder's task, so that resuming can name an edit; if damaged, the checkpoint's."""
    states = set(task_file_states(folder, checkpoint.task).values())
    return read_task(folder) if states <= {"sound", "edited"} else checkpoint.task


def write_policy(path: Path, policy: Array) -> None:
    write_record(path, FORMAT_VERSION, {"policy": policy.tolist()})


def read_policy(path: Path, task: Task) -> Array:
    values = read_record(path, FORMAT_VERSION, ("policy",))["policy"]
    try:
        return flat_policy(values, task.policy_scale.size)
    except OcheError as error:
        raise OcheError(f"{path}: {error}") from None


def check_run(folder: Path) -> None:
    """Refuse a path that is no run folder, and say what it is instead."""
    if (folder / "task.toml").is_file():
        return
    if folder.is_dir():
        reason = "it has no task.toml"
    elif folder.exists():
        reason = "it is a file"
    else:
        reason = "it does not exist"
    hint = "; a task file goes after --config" if folder.suffix.lower() == ".toml" else ""
    raise OcheError(f"{folder} is not a run folder: {reason}{hint}")


def read_task(folder: Path) -> Task:
    check_run(folder)
    path = folder / "task.toml"
    if _has_truncated_task(folder):
        warn(f"{path} is cut short, so it is not the run's task; `train --resume` writes it again")
    return Task.load(path)


def _has_truncated_task(folder: Path) -> bool:
    """What is left of such a file may still be valid, and would get defaults for the rest."""
    with suppress(OcheError, LookupError, TypeError, ValueError, AttributeError):
        complete = read_record(folder / CHECKPOINT, FORMAT_VERSION)["task"]["toml"]
        text = read_text(folder / "task.toml", MAX_RECORD_BYTES).rstrip("\0")
        return bool(complete.startswith(text) and complete.removeprefix(text).strip())
    return False


def progress_of(folder: Path, checkpoint: Checkpoint) -> tuple[Array, list[Step]]:
    """Return the policy before the first step and after each, and the steps."""
    with refusing_damage(folder / CHECKPOINT):
        curve = [Step(*row) for row in checkpoint.state["curve"]]
        policies = np.array(checkpoint.state["policies"], float)
        return policies.reshape(len(curve) + 1, -1), curve


def read_start(folder: Path, task: Task) -> Array:
    """Return the policy before training.

    That is the task's initial one, unless the run first brought it within the limits.
    """
    if not (folder / CHECKPOINT).exists():
        return task.initial_policy
    checkpoint = read_checkpoint(folder)
    policies, _ = progress_of(folder, checkpoint)
    start = policies[0]
    was_moved = not np.array_equal(start, checkpoint.task.initial_policy)
    return start if was_moved and start.size == task.policy_scale.size else task.initial_policy
