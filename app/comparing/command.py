"""`compare`: checking its arguments, running its stages in a folder, and its result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oche.common.derived import ReportFiles
from oche.common.evaluation import HELD_OUT_THROWS
from oche.common.folders import check_target, owned_folder
from oche.common.jobs import check_portable, column, open_runner, output_folder, stored_results
from oche.common.progress import Progress, stage_progress
from oche.common.report import Report, write_report
from oche.comparing.accuracy import accuracy_at
from oche.comparing.entrants import Choices, Entrant, entrants_of
from oche.comparing.figure import figure_of
from oche.comparing.folder import MANIFEST, RESUME, manifest_of, resumed_manifest, write_manifest
from oche.comparing.learning import learn
from oche.comparing.outcomes import Outcomes, doubts_of, tables_of
from oche.comparing.page import FIGURE, page_of, summary_lines
from oche.comparing.plan import ExactGradient, Plan, Settings, points_of
from oche.models.arrays import Array
from oche.models.errors import OcheError, OcheWarning, whole_number
from oche.models.records.files import PathLike
from oche.models.sizes import MAX_WORKERS
from oche.models.task import Task
from oche.simulation.problem import AimingSimulator, Problem

PAGE = "comparison.md"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """The result of `compare`. Its dictionaries are keyed by the methods' labels."""

    tuned: dict[str, dict[str, Any]]
    """The arguments with which `train` runs each method as it was tuned."""
    policies: dict[str, Array]
    """The final policy of each reported run: (seeds, P)."""
    doubts: tuple[str, ...]
    """The warnings."""


def compare(
    problem: Task | Problem,
    methods: Choices,
    *,
    steps: int = 50,
    samples: int = 100,
    seeds: int = 20,
    tuning_seeds: int = 18,
    held_out: int = HELD_OUT_THROWS,
    batches: int = 200,
    gradient: ExactGradient | None = None,
    at: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    engine: str = "compiled",
    out: PathLike | None = None,
    resume: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | bool = True,
) -> Comparison:
    """Tune and train several methods on equal terms. The result shows itself in a notebook.

    A method is an estimator's name, a function of a history, or a dict of arguments of `train`.
    `methods` lists them, or maps labels to them. The others are compared with the first.

    Each method's step rule is tuned on `tuning_seeds` seeds. It is then trained on `seeds` others,
    for `steps` batches of `samples` episodes, and scored on `held_out` episodes.

    The error of its gradient is measured on `batches` batches, at each of the named policies of
    `at`, by default the initial one. The truth is `gradient(policy)`, or else central differences.

    `out` is a folder that stores each run as it ends. `resume` goes on from it, with the same
    arguments, except that methods and seeds may be added. `progress` may be a function of the
    stage's name, the jobs done and their total.
    """
    settings = Settings(steps, samples, seeds, tuning_seeds, held_out, batches, seed, engine)
    workers = whole_number("workers", workers, 1, MAX_WORKERS)
    if out is not None:
        check_target(Path(out), MANIFEST, resume, RESUME)
    elif resume:
        raise OcheError("resume needs `out`, the comparison's folder")

    plan = Plan(problem, settings)
    with plan.opened() as simulator:
        simulator.check_batch_size(settings.samples)
        points = points_of(at, gradient, simulator, np.shape(problem.initial_policy))
        entrants = entrants_of(methods, simulator, settings)
        manifest = manifest_of(simulator, settings, entrants, points)
        aims = isinstance(simulator, AimingSimulator)
    if workers > 1 or scheduler is not None:
        check_portable("the problem", problem)
        for entrant in entrants:
            check_portable(f"the method {entrant.label!r}", entrant.method)

    with (
        output_folder(out) as folder,
        open_runner(workers, scheduler) as runner,
        owned_folder(folder, MANIFEST, resume, RESUME) as begun_before,
        stage_progress(progress) as show,
    ):
        if begun_before:
            manifest = resumed_manifest(folder, manifest)
        files = ReportFiles(folder, manifest.pop("written", None))
        write_manifest(folder, manifest)
        results = stored_results(folder / "jobs", runner, show)
        learnt = learn(results, plan, _numbered(entrants, manifest), aims)
        accuracies = accuracy_at(results, plan, points, learnt)
        comparison = _comparison(Outcomes(settings, aims, list(learnt.values()), accuracies))
        write_report(comparison, folder / PAGE)
        write_manifest(folder, manifest | {"written": files.digests()})

    for doubt in comparison.doubts:
        warnings.warn(doubt, OcheWarning, stacklevel=2)
    return comparison


def _numbered(entrants: Sequence[Entrant], manifest: Mapping[str, Any]) -> dict[int, Entrant]:
    """A method's jobs bear its place in the manifest, so that no user's text names a file."""
    labels = [method["label"] for method in manifest["methods"]]
    return {labels.index(entrant.label): entrant for entrant in entrants}


def _comparison(outcomes: Outcomes) -> Comparison:
    tables = tables_of(outcomes)
    doubts = doubts_of(outcomes)
    return Comparison(
        page=page_of(outcomes, list(tables), doubts),
        figures={FIGURE: figure_of(outcomes)},
        tables=tables,
        lines=summary_lines(outcomes, doubts),
        tuned={one.label: one.entrant.arguments(one.method) for one in outcomes.learnt},
        policies={one.label: column(one.runs, "policy") for one in outcomes.learnt},
        doubts=tuple(doubts),
    )
