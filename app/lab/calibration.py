"""`oche calibrate`: fit a rough model to all throws so far, and write the next throw's folder."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oche.common.collision_model import collision_model
from oche.common.evaluation import evaluate
from oche.common.folders import task_record, write_task_files
from oche.common.meshes import keep_meshes
from oche.fitted_arm.correction import Correction, correct
from oche.fitted_arm.variants import with_target
from oche.lab.collected_throws import AimedThrows, collect_throws, same_aim
from oche.lab.earlier_rounds import FORMAT_VERSION, LOG_FOLDER, RECORD, Round, chosen_model
from oche.lab.next_throw import NextThrow, next_throw
from oche.lab.staging import check_free, staged
from oche.lab.table_picture import draw_table
from oche.models.arrays import Array
from oche.models.errors import OcheError, warn, whole_number
from oche.models.records.files import PathLike, write_record
from oche.models.sizes import MAX_SEED
from oche.models.tables.export import write_csv
from oche.models.task import Task
from oche.optimise.feasible import first_policy
from oche.training.run_folder import NEXT_THROW, write_policy
from oche.videos.meshes.archive import ARCHIVE

TABLE_PICTURE = "next_throw.png"
_WRITTEN_FILES = (
    ARCHIVE,
    "arm.urdf",
    "task.toml",
    "policy.json",
    NEXT_THROW,
    TABLE_PICTURE,
    f"{LOG_FOLDER}/[0-9][0-9][0-9]*.npz",
)


@dataclass(frozen=True, eq=False)
class Calibration:
    task: Task
    """The corrected model."""
    throw: NextThrow
    predicted_rms_m: float
    correction: Correction | None
    """None before the first throw."""
    input_warnings: tuple[str, ...] = ()
    """How an edited model was understood, and what the logs ask for that the fit ignores."""

    @property
    def doubts(self) -> list[str]:
        """All warnings."""
        of_fit = self.correction.doubts if self.correction else ()
        return [*self.input_warnings, *of_fit, *self.throw.doubts]

    def record(self) -> dict[str, Any]:
        correction = self.correction
        changes = correction.changes if correction else ()
        return {
            "policy": self.throw.policy.tolist(),
            "predicted_rms_m": self.predicted_rms_m,
            "throws": correction.throws if correction else 0,
            "fit_quality": correction.fit_quality if correction else None,
            "changes": [change._asdict() for change in changes],
            "doubts": self.doubts,
            "unchecked": self.throw.unchecked,
        }

    def __repr__(self) -> str:
        return "\n".join([*self.lines(), *(f"Warning: {warning}" for warning in self.doubts)])

    def lines(self) -> list[str]:
        return [*self._findings(), *(f"Not checked: {line}" for line in self.throw.unchecked)]

    def _findings(self) -> list[str]:
        if self.correction is None:
            rms = f"{100 * self.predicted_rms_m:.1f} cm RMS"
            return [f"No throws yet. In the model, the initial policy misses by {rms}"]
        return replace(self.correction, predicted_rms_m=self.predicted_rms_m).lines()


def calibrate(
    logs: PathLike | Sequence[PathLike] = (),
    *,
    out: PathLike,
    model: Task | None = None,
    target: ArrayLike | None = None,
    landings: PathLike | None = None,
    seed: int = 0,
) -> Calibration:
    """Calibrate from log files and earlier folders, and write the folder `out`.

    The arguments are those of the command. Every call fits the uncorrected model to all throws, so
    that no throw counts twice.
    """
    if not isinstance(model, Task | None):
        raise OcheError(
            f"model must be an oche.Task, such as oche.Task.load(path), not {type(model).__name__}"
        )
    given = model
    out = Path(out)
    paths = [Path(logs)] if isinstance(logs, str | os.PathLike) else [Path(log) for log in logs]
    seed = whole_number("seed", seed, 0, MAX_SEED)
    check_free(out, _WRITTEN_FILES)
    rounds = [Round.read(log) for log in paths if log.is_dir()]
    files = [log for log in paths if not log.is_dir()]
    model = chosen_model(rounds, given).with_shapes_of(_best_shapes(given, rounds))
    batches, input_warnings = collect_throws(
        rounds, files, model, None if landings is None else Path(landings)
    )
    frame_shift = rounds[-1].frame_shift_of(model) if rounds else np.zeros(3)
    if target is not None:
        model = with_target(model, target, frame_shift)
    if batches:
        calibration = _from_throws(model, batches, seed, input_warnings)
    else:
        calibration = _before_any_throw(model, seed)
    _write(out, calibration, model, batches, frame_shift)
    for warning in calibration.doubts:
        warn(warning)
    return calibration


def _best_shapes(given: Task | None, rounds: Sequence[Round]) -> Task:
    """The task that knows where the arm's meshes are: a folder of the same arm has a copy."""
    if given is None:
        return rounds[-1].corrected
    copies = [earlier.corrected for earlier in rounds if earlier.model.urdf == given.urdf]
    return min(
        [given, *reversed(copies)],
        key=lambda task: len(collision_model(task.physics.file, task.chain).unread),
    )


def _before_any_throw(model: Task, seed: int) -> Calibration:
    policy = model.initial_policy
    if model.controller.keep_limits:
        policy = first_policy(model.physics, policy)
    throw = next_throw(model.physics, policy)
    evaluation = evaluate(model, throw.policy, seed=seed, engine=_quickest_engine(model))
    return Calibration(model, throw, evaluation.rms_m, None)


def _quickest_engine(model: Task) -> str:
    """A servo has an engine of its own under either name, and need not wait for the compiler."""
    return "pybullet" if model.controller.takes_positions else "compiled"


def _from_throws(
    model: Task, batches: Sequence[AimedThrows], seed: int, input_warnings: Sequence[str]
) -> Calibration:
    histories = [batch.history for batch in batches]
    aims = [batch.aim for batch in batches]
    correction, physics = correct(histories, model, seed=seed, aims=aims)
    throw = next_throw(physics, correction.policy)
    mean_square = correction.predicted_rms_m**2 + max(throw.added_cost, 0)
    rms = float(np.sqrt(mean_square))
    return Calibration(correction.task, throw, rms, correction, tuple(input_warnings))


def _write(
    folder: Path,
    calibration: Calibration,
    model: Task,
    batches: Sequence[AimedThrows],
    frame_shift: Array,
) -> None:
    log_names = [f"{number:03}.npz" for number in range(1, len(batches) + 1)]
    record = calibration.record()
    record["logs"] = log_names
    record["model"] = task_record(model)
    if calibration.task.arm.gripper_delay:
        record["gripper_delay"] = calibration.task.arm.gripper_delay
    if frame_shift.any():
        record["frame_shift"] = frame_shift.tolist()
    version = 1
    if not all(same_aim(batch.aim, model.target.aim) for batch in batches):
        record["aims"] = [batch.aim.tolist() for batch in batches]
        version = FORMAT_VERSION

    with staged(folder, _WRITTEN_FILES) as stage:
        for name, batch in zip(log_names, batches):
            (stage / LOG_FOLDER).mkdir(exist_ok=True)
            batch.history.save(stage / LOG_FOLDER / name)
        keep_meshes(model, stage)
        write_task_files(stage, calibration.task)
        write_policy(stage / "policy.json", calibration.throw.policy)
        write_csv(stage / NEXT_THROW, calibration.throw.rows)
        draw_table(stage / TABLE_PICTURE, calibration.task.physics, calibration.throw)
        write_record(stage / RECORD, version, record)
