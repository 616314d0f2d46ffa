"""Collecting the throws of earlier folders and new logs, in one history for each policy and aim."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oche.estimators.checks.objective import objective_warnings
from oche.fitted_arm.observed import SAMPLE_KEYS, observed
from oche.fitted_arm.variants import task_with_settings
from oche.lab.earlier_rounds import Round
from oche.lab.follow_through import stacked
from oche.lab.new_logs import LogReader
from oche.models.arrays import Array
from oche.models.errors import OcheError, warn
from oche.models.records.history import SAME_POLICY, History
from oche.models.task import Task
from oche.simulation.controller import controller_of
from oche.training.sources import open_log

_SAME_AIM = 1e-6  # m
_SAME_CONTROLLER = 1e-3  # relative difference in a gain or a duration that counts as rounding
_COMPARED_SHARE = 0.4  # of a throw's duration; those samples and the miss tell throws apart
_KEYS_BY_THROW = "steps", "release_time", "q", "miss", *SAMPLE_KEYS, "planned_mark"
# All throws of a history share these.
_SHARED_KEYS = "dt", "policy", "gain", "release_mean", "clock_from_angles"


class AimedThrows(NamedTuple):
    """Throws of one policy at one aim."""

    history: History
    aim: Array
    """The point in the model's frame from which their misses were measured."""


class _Group(NamedTuple):
    first: AimedThrows
    """The batch that gives the group its policy and its aim."""
    throws: list[tuple[History, int]]
    """Each throw as its history and its index in it."""


def collect_throws(
    rounds: Sequence[Round], files: Sequence[Path], model: Task, landings: Path | None = None
) -> tuple[list[AimedThrows], list[str]]:
    """Read the folders' throws and then the files'. Also return warnings about how they were read.

    Files that are given with a folder are logs of its table, so they were thrown at its target.
    """
    batches = []
    warnings: list[str] = []
    task_of_files = model
    planned_mark = None
    for earlier in rounds:
        if not (earlier.logs or files):
            continue
        reading = earlier.under(model)
        # The folder's table commanded the gripper early by the delay that was known then.
        delay = earlier.gripper_delay
        task_of_files = task_with_settings(reading.task, arm={"gripper_delay": delay})
        planned_mark = task_of_files.physics.clock.gripper_command
        warnings += reading.warnings
        for log, aim in zip(earlier.logs, reading.aims):
            history = History.load(log)
            _check_history(history, log, model)
            batches.append(AimedThrows(history, aim))

    stored = [batch.history for batch in batches]
    reader = LogReader(task_of_files, rounds[-1] if rounds else None, stored)
    for file, histories in zip(files, _histories_in(files, reader, landings)):
        for history in histories:
            is_unplanned = history.release_mark is not None and history.planned_mark is None
            if planned_mark is not None and is_unplanned:
                history = replace(history, planned_mark=np.full(len(history.steps), planned_mark))
            batches.append(AimedThrows(history, task_of_files.target.aim))
            warnings += [f"{file}: {text}" for text in objective_warnings(history, "calibrate")]
    _check_clocks([batch.history for batch in batches])
    return merged(batches, model), warnings


def merged(batches: Sequence[AimedThrows], model: Task) -> list[AimedThrows]:
    """Merge the batches of each policy and aim, and keep only the keys that the fit reads.

    A throw counts once, since a log that grows is given again with the folder that has its start.
    The history with the latest throw comes last, since the fit takes its throws from the end.
    """
    seen: set[bytes] = set()
    groups: list[_Group] = []
    for batch in batches:
        new_throws = _unseen_throws(batch.history, model, seen)
        if not new_throws:
            continue
        group = _Group(batch, [])
        for place, other in enumerate(groups):
            if _same_policy_and_aim(other.first, batch, model):
                group = groups.pop(place)
                break
        group.throws.extend(new_throws)
        groups.append(group)

    repeats = sum(len(batch.history.steps) for batch in batches) - len(seen)
    if repeats:
        warn(f"throws that were given more than once count once: {repeats} of them")
    return [AimedThrows(_history_of(group.throws), group.first.aim) for group in groups]


def same_aim(one: Array, other: Array) -> bool:
    return bool(np.linalg.norm(one - other) < _SAME_AIM)


def _histories_in(
    files: Sequence[Path], reader: LogReader, landings: Path | None
) -> list[list[History]]:
    """Read the histories of each file. The landings are those of the tables among them."""
    logs = [open_log(file) for file in files]
    for file, log in zip(files, logs):
        if isinstance(log, History):
            _check_history(log, file, reader.task)
            reader.earlier.append(log)
    for log in logs:
        if isinstance(log, Path):
            reader.read(log)
    of_tables = iter(reader.histories(landings))
    return [[log] if isinstance(log, History) else next(of_tables) for log in logs]


def _check_clocks(histories: Sequence[History]) -> None:
    if len({bool(history.clock_from_angles) for history in histories}) > 1:
        raise OcheError(
            "some of these throws were timed by their angles alone, and others by their commands, "
            "so their clocks differ by the servo's dead time; give one folder, and the other "
            "throws as CSV logs of its table"
        )


def _check_history(history: History, file: Path, model: Task) -> None:
    """Refuse, with the file's name, a history that the model's controller cannot have thrown."""
    try:
        observed(history, model)
        history.require("q", optional=_SHARED_KEYS)
        of_model: dict[str, Array | float] = {
            "gain": controller_of(model.physics).gain,
            "release_mean": model.controller.duration,
        }
        for key, expected in of_model.items():
            stored = getattr(history, key)
            if stored is not None and not np.allclose(stored, expected, rtol=_SAME_CONTROLLER):
                raise OcheError(
                    f"its {key!r} is not the model's, so it was thrown with another controller"
                )
    except OcheError as error:
        raise OcheError(f"{file}: {error}") from None


def _unseen_throws(history: History, model: Task, seen: set[bytes]) -> list[tuple[History, int]]:
    """List the throws whose angles and miss are not in `seen`, and add them to it."""
    unseen = []
    for index, steps in enumerate(history.steps):
        # A log that is given again may be read with another delay, and so cut at another step.
        fingerprint = history.q[index, : steps + 1].tobytes()
        if history.sample_q is not None:
            is_early = history.sample_time[index] < _COMPARED_SHARE * model.controller.duration
            fingerprint = history.sample_q[index, is_early].tobytes()
        if history.miss is not None:
            fingerprint += history.miss[index].tobytes()
        if fingerprint not in seen:
            seen.add(fingerprint)
            unseen.append((history, index))
    return unseen


def _same_policy_and_aim(one: AimedThrows, other: AimedThrows, model: Task) -> bool:
    difference = abs(one.history.policy - other.history.policy)
    same_policy = (difference < SAME_POLICY * model.policy_scale).all()
    same_keys = _keys_by_throw(one.history) == _keys_by_throw(other.history)
    return bool(same_policy) and same_keys and same_aim(one.aim, other.aim)


def _keys_by_throw(history: History) -> list[str]:
    return [key for key in _KEYS_BY_THROW if getattr(history, key) is not None]


def _history_of(throws: Sequence[tuple[History, int]]) -> History:
    first_history, _ = throws[0]
    keys: dict[str, Any] = {key: getattr(first_history, key) for key in _SHARED_KEYS}
    for key in _keys_by_throw(first_history):
        keys[key] = [getattr(history, key)[index] for history, index in throws]
    for key in keys.keys() & {"sample_time", "sample_q"}:
        keys[key] = stacked(keys[key])

    # The angles are cut at each release, and padded with zeros to one length.
    joints = first_history.q.shape[2]
    padded = np.zeros((len(throws), max(keys["steps"]) + 1, joints))
    for row, q, steps in zip(padded, keys["q"], keys["steps"]):
        row[: steps + 1] = q[: steps + 1]
    keys["q"] = padded
    return History(**keys)
