"""Keeping a run's folder up to date while it trains, and resuming from it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from oche.common.derived import repair_task_files, set_aside
from oche.common.folders import (
    check_same,
    owned_folder,
    refusing_damage,
    task_record,
    write_task_files,
)
from oche.common.meshes import has_damaged_meshes, keep_meshes
from oche.models.errors import OcheError
from oche.models.records.files import read_text, write_record, write_table
from oche.models.sizes import MAX_RECORD_BYTES
from oche.models.task import Task
from oche.training.loop import Step, Training
from oche.training.method import OMITTED_SETTINGS
from oche.training.run_folder import (
    CHECKPOINT,
    CURVE,
    FORMAT_VERSION,
    POLICY,
    read_checkpoint,
    read_policy,
    stored_model,
    write_policy,
)

CORRECTED = "corrected"
"""The folder of `fitted-arm`'s corrected model, within the run's."""
# The share of the time that may go into checkpoints. A resumed run redoes the steps since the last.
_SAVING_SHARE = 0.05


@contextmanager
def checkpointed(
    folder: Path, resume: bool, settings: dict[str, Any], training: Training
) -> Iterator[Callable[[], None]]:
    """Own the folder, restore `training` from it, and yield the function to call after each step.

    The checkpoint is written at once, so that a run stopped in its first step resumes with its own
    settings. It is removed again if that step shows that they cannot work. Nothing is written on an
    exception, which may have come in the middle of a step.
    """
    task = training.problem.task
    if task is None:
        raise OcheError(
            "a run folder holds a dart-throwing Task; train the cannon or a problem of your own "
            "without `out`, and pickle the result"
        )
    next_save = 0.0

    def save_if_due() -> None:
        nonlocal next_save
        begun = time.monotonic()
        if begun >= next_save:
            _write_run(folder, task, settings, training)
            next_save = begun + (time.monotonic() - begun) / _SAVING_SHARE

    with owned_folder(folder, CHECKPOINT, resume) as begun_before:
        if begun_before:
            _restore(folder, task, settings, training)
            _repair(folder, task, training)
        else:
            _write_checkpoint(folder, task, settings, training)
        try:
            yield save_if_due
        except OcheError:
            if _has_no_results(folder, training):
                (folder / CHECKPOINT).unlink()
            raise
        _write_run(folder, task, settings, training)


def _has_no_results(folder: Path, training: Training) -> bool:
    """Whether the run is still in its first step, with nothing written but its checkpoint."""
    return not training.curve and not (folder / POLICY).exists()


def _write_checkpoint(
    folder: Path, task: Task, settings: dict[str, Any], training: Training
) -> None:
    record = {"settings": settings, "state": training.state(), "task": task_record(task)}
    write_record(folder / CHECKPOINT, FORMAT_VERSION, record)


def _write_run(folder: Path, task: Task, settings: dict[str, Any], training: Training) -> None:
    """Write the checkpoint, and then the files that follow from it."""
    _write_checkpoint(folder, task, settings, training)
    if not (folder / "arm.urdf").exists():
        keep_meshes(task, folder)
    write_task_files(folder, task)
    write_policy(folder / POLICY, training.policy)
    write_table(folder / CURVE, [step._asdict() for step in training.curve], Step._fields)
    if training.correction:
        is_first = not (folder / CORRECTED).exists()
        training.correction.save(folder / CORRECTED)
        if is_first:
            keep_meshes(task, folder / CORRECTED)


def _restore(folder: Path, task: Task, settings: dict[str, Any], training: Training) -> None:
    """Put the stored state into `training`. Only the number of steps may differ from the stored."""
    stored = read_checkpoint(folder)
    asked = OMITTED_SETTINGS | settings | {"steps": stored.settings.get("steps")}
    check_same(folder, OMITTED_SETTINGS | stored.settings, asked, stored.task, task)
    if stored_model(folder, stored) != training.model:
        raise OcheError(
            f"cannot resume {folder}: its `model` is not the one that the run began with"
        )
    with refusing_damage(folder / CHECKPOINT):
        training.restore(stored.state)
    done = len(training.curve)
    if done > settings["steps"]:
        raise OcheError(f"cannot resume {folder} for {settings['steps']} steps: it has {done}")


def _repair(folder: Path, task: Task, training: Training) -> None:
    """Write damaged files again, and keep a copy of edits that the run would overwrite."""
    if _has_no_results(folder, training):
        return
    if not (folder / "arm.urdf").exists() or has_damaged_meshes(folder):
        keep_meshes(task, folder)
    repair_task_files(folder, task)
    if _is_edited_policy(folder / POLICY, task, training):
        set_aside(folder / POLICY)
    if _is_edited_curve(folder / CURVE, training):
        set_aside(folder / CURVE)


def _is_edited_policy(path: Path, task: Task, training: Training) -> bool:
    """Whether the file holds a policy that the run never had. It may lag behind the checkpoint."""
    with suppress(OcheError):
        policy = read_policy(path, task)
        known = [training.policy, *training.policies]
        return not any(np.array_equal(policy, other) for other in known)
    return False


def _is_edited_curve(path: Path, training: Training) -> bool:
    """Whether the file holds anything but the start of the run's curve."""
    if not path.exists():
        return False
    expected = ""
    for row in (Step._fields, *training.curve):
        expected += ",".join("" if cell is None else str(cell) for cell in row) + "\n"
    return not expected.startswith(read_text(path, MAX_RECORD_BYTES).rstrip("\0"))
