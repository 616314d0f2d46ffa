"""`oche calibrate`: all throws so far and a rough model in; a run folder with the next throw out."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from oche.evaluation import evaluate
from oche.fitting.correction import Correction, correct
from oche.fitting.observed import KEYS, observed
from oche.fitting.variants import lengthened
from oche.folders import check_target, owned_folder, refusing_damage, task_record, write_task_files
from oche.lab.logs import histories_from_table
from oche.lab.next_throw import NextThrow, next_throw
from oche.models.errors import OcheError, warn, whole
from oche.models.limits import MAX_SEED
from oche.models.records.archive import is_archive
from oche.models.records.export import write_csv
from oche.models.records.files import read_record, write_record
from oche.models.records.history import SAME_POLICY, History
from oche.models.task import Task
from oche.simulation.controller import controller_of
from oche.training.joint_limits import first_policy
from oche.training.run_folder import read_task, write_policy
from oche.videos.scene.mesh_archive import ARCHIVE
from oche.videos.scene.visuals import keep_meshes

FORMAT_VERSION = 1
RECORD, NEXT_THROW = "calibration.json", "next_throw.csv"
_ADVICE = "give it as a LOG to go on from it"
_SHARED = ("dt", "policy", "gain", "release_mean")  # by the throws of a history


@dataclass(frozen=True, eq=False)
class Calibration:
    task: Task
    throw: NextThrow
    predicted_rms_m: float
    correction: Correction | None
    """None before the first throw."""

    @property
    def doubts(self) -> list[str]:
        return [*(self.correction.doubts if self.correction else ()), *self.throw.doubts]

    def record(self) -> dict[str, Any]:
        found = self.correction
        return {
            "policy": self.throw.policy.tolist(),
            "predicted_rms_m": self.predicted_rms_m,
            "throws": found.throws if found else 0,
            "fit_quality": found and found.fit_quality,
            "changes": [change._asdict() for change in found.changes] if found else [],
            "doubts": self.doubts,
        }

    def lines(self) -> list[str]:
        if self.correction is None:
            return [
                f"No throws yet. In the model, the initial policy misses by {100 * self.predicted_rms_m:.1f} cm RMS"
            ]
        return replace(self.correction, predicted_rms_m=self.predicted_rms_m).lines()


def calibrate(logs: Sequence[Path], given: Task | None, out: Path, seed: int) -> Calibration:
    """Every call fits the first model to all throws, so that none counts twice."""
    seed = whole("seed", seed, 0, MAX_SEED)
    check_target(out, RECORD, False, _ADVICE)
    folders = [log for log in logs if log.is_dir()]
    model = _first_model(folders, given)
    histories = _by_policy([history for log in logs for history in _histories(log, model)], model)
    if histories:
        correction, late = correct(histories, model, seed=seed)
        throw = next_throw(lengthened(correction.task, late), correction.policy)
        square = correction.predicted_rms_m**2 + max(throw.added_square, 0)
        found = Calibration(correction.task, throw, float(np.sqrt(square)), correction)
    else:
        policy = model.initial_policy
        throw = next_throw(model, first_policy(model, policy) if model.controller.keep_limits else policy)
        found = Calibration(model, throw, evaluate(model, throw.policy, seed=seed, engine="compiled").rms_m, None)
    _write(out, found, model, histories, given or read_task(folders[-1]))
    for doubt in found.doubts:
        warn(doubt)
    return found


def _record(folder: Path) -> tuple[Task, list[Path]]:
    """An earlier calibration's first model, and its logs."""
    if not (folder / RECORD).is_file():
        raise OcheError(f"{folder} is a folder without {RECORD}; name the log files themselves")
    record = read_record(folder / RECORD, FORMAT_VERSION, ("model", "logs"))
    with refusing_damage(folder / RECORD):
        return Task.from_text(**record["model"]), [folder / "logs" / Path(name).name for name in record["logs"]]


def _first_model(folders: Sequence[Path], given: Task | None) -> Task:
    """A folder's corrected task already holds what its throws say, so it stands for the model that it came from."""
    for folder in reversed(folders):
        first, _ = _record(folder)
        if given is None or given == read_task(folder):
            return first
    if given is None:
        raise OcheError("calibrate needs a rough model: pass --config FILE, or an earlier calibration's folder")
    return given


def _histories(log: Path, model: Task) -> Iterator[History]:
    if log.is_dir():
        for file in _record(log)[1]:
            yield from _histories(file, model)
    elif not is_archive(log):
        yield from histories_from_table(log, model)
    else:
        history = History.load(log)
        try:
            observed(history, model)
            history.require(*KEYS, optional=_SHARED)
            for key, own in (("gain", controller_of(model).gain), ("release_mean", model.controller.duration)):
                if getattr(history, key) is not None and not np.allclose(getattr(history, key), own, rtol=1e-3):
                    raise OcheError(f"its {key!r} is not the model's, so it was thrown with another controller")
        except OcheError as error:
            raise OcheError(f"{log}: {error}") from None
        yield history


def _by_policy(histories: Sequence[History], model: Task) -> list[History]:
    """What the fit reads of each throw, in one history a policy however many files held them.

    A throw counts once: a log that grows is given again beside the folder that has its start.
    """
    seen: set[bytes] = set()
    groups: list[list[tuple[History, int]]] = []
    slack = SAME_POLICY * model.policy_scale
    for history in histories:
        alike = (g for g in groups if g and (abs(g[0][0].policy - history.policy) < slack).all())
        group = next(alike, [])
        if not group:
            groups.append(group)
        for index, steps in enumerate(history.steps):
            if (mark := history.q[index, : steps + 1].tobytes() + history.miss[index].tobytes()) not in seen:
                seen.add(mark)
                group.append((history, index))
    if repeats := sum(len(history.steps) for history in histories) - len(seen):
        warn(f"throws that were given more than once count once: {repeats} of them")
    return [_joined(group) for group in groups if group]


def _joined(throws: Sequence[tuple[History, int]]) -> History:
    keys: dict[str, Any] = {key: getattr(throws[0][0], key) for key in _SHARED}
    keys |= {key: [getattr(history, key)[i] for history, i in throws] for key in KEYS if key not in _SHARED}
    rows = max(keys["steps"]) + 1
    keys["q"] = [np.pad(q[: steps + 1], ((0, rows - steps - 1), (0, 0))) for q, steps in zip(keys["q"], keys["steps"])]
    return History(**keys)


def _write(folder: Path, found: Calibration, model: Task, histories: Sequence[History], on_disk: Task) -> None:
    """`on_disk` knows where the arm's meshes are. A failure leaves the folder empty, to be used again."""
    names = [f"{number:03}.npz" for number in range(1, len(histories) + 1)]
    with owned_folder(folder, RECORD, False, _ADVICE):
        try:
            for name, history in zip(names, histories):
                (folder / "logs").mkdir(exist_ok=True)
                history.save(folder / "logs" / name)
            keep_meshes(on_disk, folder)
            write_task_files(folder, found.task)
            write_policy(folder / "policy.json", found.throw.policy)
            write_csv(folder / NEXT_THROW, found.throw.rows)
            write_record(
                folder / RECORD, FORMAT_VERSION, {**found.record(), "logs": names, "model": task_record(model)}
            )
        except BaseException:
            shutil.rmtree(folder / "logs", ignore_errors=True)
            for name in (ARCHIVE, "arm.urdf", "task.toml", "policy.json", NEXT_THROW):
                (folder / name).unlink(missing_ok=True)
            raise
