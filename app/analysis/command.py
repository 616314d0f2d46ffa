"""`analyse`: explain why the darts of a policy, a run, a log or a person miss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from oche.analysis.aim import Advice, advice_for, warn_if_unsure
from oche.analysis.aim_figure import aim_figure
from oche.analysis.aim_page import aim_lines, aim_tables, hits_page
from oche.analysis.budget import BLOCKS
from oche.analysis.figures import figures_of
from oche.analysis.findings import Findings, findings_of
from oche.analysis.page import page_of, summary_lines
from oche.analysis.sources import Hits, Throws, throws_in
from oche.analysis.tables import tables_of
from oche.analysis.window import ON_TARGET
from oche.common.folders import check_target, owned_folder
from oche.common.report import Report, recorded_warnings, write_report
from oche.models.errors import OcheError, positive, whole_number
from oche.models.records.files import PathLike
from oche.models.sizes import MAX_SEED
from oche.models.task import Task
from oche.training.loop import Result

PAGE = "analysis.md"
_HOW_TO_REPLACE = "pass --force to replace them"
_OPTIONAL_FILES = (
    "budget.csv",
    "budget.png",
    "window.csv",
    "window.png",
    "limits.csv",
    "perfect.csv",
)
_LINKED_FILES = (
    "summary.csv",
    "costs.csv",
    "throws.csv",
    "releases.png",
    "aim.csv",
    "aim.png",
    "spreads.csv",
)
_LARGEST_RADIUS = 1  # m; a larger number was probably meant in cm


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Report):
    """The page, and its main figures. For a run, these describe the trained policy.

    The noise budget and the window need a policy, and are `None` without one. Hits alone have
    no costs either. The figures of the aim are `None` unless a dartboard is missed along two axes.
    """

    noise_budget_m: dict[str, float] | None
    """The miss's standard deviation about its mean, under each source of noise alone."""
    window_s: float | None
    costs_m: dict[str, float]
    doubts: tuple[str, ...]
    """The warnings that the analysis gave."""
    spread_m: tuple[float, ...] | None = None
    """The group's standard deviations, right and up."""
    bias_m: tuple[float, ...] | None = None
    """The group's centre, right and up from the point that was aimed at."""
    best_aim_m: tuple[float, ...] | None = None
    """Where that centre should lie, right and up from the bull."""
    expected_score: float | None = None
    """The points a dart with the centre there."""
    expected_score_interval: tuple[float, float] | None = None


def analyse(
    source: Any = None,
    policy: ArrayLike | Result | None = None,
    *,
    task: Task | None = None,
    out: PathLike | None = None,
    radius: float = ON_TARGET,
    seed: int = 0,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Analysis:
    """Explain the misses, as `oche analyse` does. The result shows itself in a notebook.

    `source` is a Task, with a `policy` or what `train` returned. It may also be a run folder, a
    History, or a table (a file or a DataFrame) from a robot, from motion capture, or of hits alone.
    `task` gives a table its target and arm, or tries a run on another task.

    A dart within `radius` m of the aim is on target. `out` is a folder for the page, and `force`
    replaces an earlier analysis there. `progress` gets the work done and its total.
    """
    radius = positive("the radius", radius)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    if radius > _LARGEST_RADIUS:
        raise OcheError(
            f"the radius is in metres, and must be {_LARGEST_RADIUS} at most, not {radius:g}"
        )
    if out is not None:
        check_target(Path(out), PAGE, force, _HOW_TO_REPLACE)

    with recorded_warnings(repeat=True) as warnings:
        sets = throws_in(source, policy, task, seed)
        if isinstance(sets, Hits):
            advice = advice_for("The darts", sets.group, sets.aimed_at, seed)
            warn_if_unsure(advice)
        else:
            findings = _findings_of_each(sets, radius, seed, progress)
    if isinstance(sets, Hits):
        analysis = _analysis_of_hits(advice, warnings)
    else:
        analysis = _analysis_of(findings, radius, seed, warnings)

    if out is not None:
        with owned_folder(Path(out), PAGE, force, _HOW_TO_REPLACE):
            _remove_earlier_parts(Path(out))
            write_report(analysis, Path(out, PAGE))
    return analysis


def _remove_earlier_parts(folder: Path) -> None:
    """Delete what an earlier page links to, since the new analysis may have fewer parts.

    The user's own files may be here too, under a name such as `throws.csv`.
    """
    page = folder / PAGE
    earlier = page.read_bytes() if page.is_file() else b""
    linked = [name for name in _LINKED_FILES if f"]({name})".encode() in earlier]
    for name in (*_OPTIONAL_FILES, *linked):
        (folder / name).unlink(missing_ok=True)


def _findings_of_each(
    sets: Sequence[Throws], radius: float, seed: int, progress: Callable[[int, int], None] | None
) -> list[Findings]:
    """Progress is counted in blocks of the noise budget, which takes most of the time."""
    findings: list[Findings] = []

    def count_blocks(blocks: int) -> None:
        if progress:
            progress(BLOCKS * len(findings) + blocks, BLOCKS * len(sets))

    for throws in sets:
        findings.append(findings_of(throws, radius, seed, count_blocks))
    if advice := findings[-1].advice:
        warn_if_unsure(advice)
    return findings


def _analysis_of(
    findings: Sequence[Findings], radius: float, seed: int, warnings: Sequence[str]
) -> Analysis:
    last = findings[-1]
    noise_budget = None
    if last.budget:
        noise_budget = {name: float(spread.value) for name, spread in last.budget.alone.items()}
    analysis = Analysis(
        page=page_of(findings, radius, seed, warnings),
        figures=figures_of(findings, radius),
        tables=tables_of(findings),
        lines=summary_lines(findings, radius),
        noise_budget_m=noise_budget,
        window_s=last.window.length if last.window else None,
        costs_m={name: float(cost.value) for name, cost in last.costs.parts().items()},
        doubts=tuple(warnings),
    )
    return _with_advice(analysis, last.advice) if last.advice else analysis


def _analysis_of_hits(advice: Advice, warnings: Sequence[str]) -> Analysis:
    analysis = Analysis(
        page=hits_page(advice, warnings),
        figures={"aim": aim_figure(advice)},
        tables=aim_tables([advice]),
        lines=[f"A group of {len(advice.group.members):,} darts", *aim_lines(advice)],
        noise_budget_m=None,
        window_s=None,
        costs_m={},
        doubts=tuple(warnings),
    )
    return _with_advice(analysis, advice)


def _with_advice(analysis: Analysis, advice: Advice) -> Analysis:
    return replace(
        analysis,
        spread_m=tuple(advice.group.spread.value.tolist()),
        bias_m=tuple(advice.group.bias.value.tolist()),
        best_aim_m=tuple(advice.best_aim.tolist()),
        expected_score=advice.score.value,
        expected_score_interval=(advice.score.low, advice.score.high),
    )
