"""`sweep`: training over a grid of task keys, bodies, estimators and seeds."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from oche.common.derived import ReportFiles
from oche.common.folders import check_same, check_target, owned_folder, refusing_damage
from oche.common.jobs import Runner, open_runner, output_folder, results_of
from oche.common.progress import Progress, stage_progress
from oche.common.report import Report, write_report
from oche.models.errors import OcheError, whole_number
from oche.models.records.files import PathLike
from oche.models.sizes import MAX_WORKERS
from oche.models.task import Task
from oche.sweeping import runs
from oche.sweeping.figures import figures_of
from oche.sweeping.grid import cells_of, checked_bodies, checked_settings
from oche.sweeping.outcomes import Group, page_of, summary_lines, tables_of
from oche.sweeping.plan import (
    MANIFEST,
    Plan,
    Settings,
    checked,
    read_plan,
    report_digests,
    write_manifest,
    write_plan,
)
from oche.training.registry import SERVO_ESTIMATOR

PAGE = "sweep.md"
_MAX_RUNS = 100_000  # each is a file in the folder, and a row in memory
_SILENT_CHECK = 3.0  # s; a shorter check shows no progress, so a refusal is all that is printed


def sweep(
    task: Task | None = None,
    vary: Mapping[str, Any] | None = None,
    *,
    bodies: Sequence[Any] | None = None,
    estimators: Sequence[str] | None = None,
    seeds: int | None = None,
    seed: int | None = None,
    steps: int | None = None,
    samples: int | None = None,
    engine: str | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | bool = True,
) -> Report:
    """Train every combination, as `oche sweep` does. The result shows itself in a notebook.

    `vary` gives task keys their values, as in `{"noise.release": [0.005, 0.01]}`, and a body is
    (height, mass, sex). Each combination is trained with `seeds` seeds, counted from `seed`.
    `out` is a folder that stores each run as it ends. On resuming, omitted arguments are read from
    it. `progress` may be a function of the stage's name, the runs done and their total.
    """
    if not isinstance(task, Task | None) or not isinstance(vary, Mapping | None):
        raise OcheError(
            "sweep takes a Task and a mapping, as in "
            'oche.sweep(task, {"noise.release": [0.005, 0.01]})'
        )
    if resume and out is None:
        raise OcheError("resume needs `out`, the sweep's folder")
    arguments = {
        "vary": None if vary is None else checked_settings(vary.items()),
        "bodies": None if bodies is None else checked_bodies(bodies),
        "estimators": estimators,
        "seeds": seeds,
        "seed": seed,
        "steps": steps,
        "samples": samples,
        "engine": engine,
    }
    asked = {key: value for key, value in arguments.items() if value is not None}
    workers = whole_number("workers", workers, 1, MAX_WORKERS)

    with output_folder(out) as folder, stage_progress(progress) as show:
        check_target(folder, MANIFEST, resume)
        is_new = not (folder / MANIFEST).exists()
        plan = _new_plan(task or Task(), asked) if is_new else _resumed_plan(folder, task, asked)
        whole_number("the number of runs", len(plan.pairs) * len(plan.seeds), 1, _MAX_RUNS)
        with open_runner(workers, scheduler) as runner:
            if is_new:
                _check_first_steps(plan, runner, partial(show, "Checking"))
            return _run_in_folder(plan, folder, resume, runner, partial(show, "Training"))


def _new_plan(task: Task, asked: Mapping[str, Any]) -> Plan:
    settings = checked(Settings(**asked))
    cells = cells_of(task, settings.vary, settings.bodies)
    if "estimators" not in asked and any(cell.task.controller.takes_positions for cell in cells):
        settings = replace(settings, estimators=[SERVO_ESTIMATOR])
    return Plan(task, settings, cells)


def _resumed_plan(folder: Path, task: Task | None, asked: Mapping[str, Any]) -> Plan:
    """Return the stored plan. It may be given more seeds, but nothing else may differ."""
    stored = read_plan(folder)
    settings = checked(replace(stored.settings, **asked))
    without_new_seeds = replace(settings, seeds=min(settings.seeds, stored.settings.seeds))
    check_same(
        folder, asdict(stored.settings), asdict(without_new_seeds), stored.task, task or stored.task
    )
    return stored._replace(settings=settings)


def _check_first_steps(plan: Plan, runner: Runner, progress: Callable[[int, int], None]) -> None:
    """Refuse the sweep, before anything is written, if an estimator cannot train in some cell."""
    jobs = [runs.check_job(plan, cell, estimator) for cell, estimator in plan.pairs]
    pair_of_job = {job.name: pair for job, pair in zip(jobs, plan.pairs)}
    silent_until = None
    for done, (name, record) in enumerate(runner(jobs), start=1):
        if record["refusal"]:
            number, estimator = pair_of_job[name]
            cell = plan.cells[number]
            where = f" in the cell with {cell.name}" if cell.values else ""
            raise OcheError(f"{estimator} cannot train{where}: {record['refusal']}")
        if silent_until is None:
            silent_until = time.monotonic() + _SILENT_CHECK
        if time.monotonic() > silent_until:
            progress(done, len(jobs))


def _run_in_folder(
    plan: Plan, folder: Path, resume: bool, runner: Runner, progress: Callable[[int, int], None]
) -> Report:
    with owned_folder(folder, MANIFEST, resume) as begun_before:
        digests = None
        if begun_before:  # another process may have changed the plan since it was read
            plan = _resumed_plan(folder, plan.task, asdict(plan.settings))
            digests = report_digests(folder)
        files = ReportFiles(folder, digests)
        write_plan(folder, plan)
        groups = _train_all(plan, folder, runner, progress)
        with refusing_damage(folder / "jobs"):
            tables = tables_of(plan, groups)
            lines = summary_lines(plan, groups)
        figures = figures_of(groups)
        report = Report(page_of(plan, groups, list(figures)), figures, tables, lines)
        write_report(report, folder / PAGE)
        write_manifest(folder, plan, written=files.digests())
    return report


def _train_all(
    plan: Plan, folder: Path, runner: Runner, progress: Callable[[int, int], None]
) -> list[Group]:
    """Train seed by seed, so that the first runs are a fair sample of how long the rest take."""
    pairs = plan.pairs
    jobs = [
        runs.training_job(plan, cell, estimator, seed)
        for seed in plan.seeds
        for cell, estimator in pairs
    ]
    records = results_of(jobs, folder / "jobs", runner, progress)
    groups = []
    for index, (cell, estimator) in enumerate(pairs):
        values = plan.cells[cell].values | {"estimator": estimator}
        groups.append(Group(cell, values, runs=records[index :: len(pairs)]))
    return groups
