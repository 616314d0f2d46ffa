"""The results of a sweep as tables, as a page, and as a summary for the terminal."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from oche.common.evaluation import HELD_OUT_THROWS
from oche.common.jobs import Record
from oche.common.markdown import data_links, literal, markdown_table, paragraphs
from oche.common.report import Row, cm
from oche.common.statistics import interval_name, median
from oche.models.arrays import Array
from oche.sweeping.grid import assignments_text, value_text
from oche.sweeping.plan import Plan
from oche.sweeping.runs import MEASURES


class Group(NamedTuple):
    """The runs of one estimator in one cell, in the order of their seeds."""

    cell: int
    values: dict[str, Any]
    """The cell's values, and the estimator."""
    runs: list[Record]

    @property
    def scores(self) -> Array:
        """The held-out RMS miss of each run. A run that failed ranks as the worst."""
        scores = [math.inf if run["rms_m"] is None else run["rms_m"] for run in self.runs]
        return np.array(scores, float)

    @property
    def diverged(self) -> int:
        return sum(run["diverged"] for run in self.runs)

    def labels(self) -> Row:
        """Return the first columns of the group's rows."""
        labels: Row = {"cell": self.cell}
        for key, value in self.values.items():
            labels[key] = value_text(value) if isinstance(value, list | dict) else value
        return labels


def tables_of(plan: Plan, groups: Sequence[Group]) -> dict[str, list[Row]]:
    """Return the table `results`, with a row for each run, and `summary`, for each group."""
    results = [
        _run_row(plan, group, seed, run)
        for group in groups
        for seed, run in zip(plan.seeds, group.runs)
    ]
    return {"results": results, "summary": [_summary_row(group) for group in groups]}


def _run_row(plan: Plan, group: Group, seed: int, run: Record) -> Row:
    return {
        **group.labels(),
        "seed": seed,
        **{key: run[key] for key in MEASURES},
        "diverged": run["diverged"],
        "notes": run["notes"],
        "engine": plan.settings.engine,
        "policy": value_text(run["policy"]) if run["policy"] else None,
    }


def _summary_row(group: Group) -> Row:
    score, low, high = map(float, median(group.scores))
    return {
        **group.labels(),
        "runs": len(group.runs),
        "diverged": group.diverged,
        "median_rms_m": score,
        "low_m": low,
        "high_m": high,
    }


def page_of(plan: Plan, groups: Sequence[Group], figures: Sequence[str]) -> str:
    seeds = plan.seeds
    seeds_text = f"seeds {seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else "one seed"
    header = [
        "Cell",
        *groups[0].values,
        "Throws",
        f"RMS miss, cm: median ({interval_name(len(seeds))})",
        "Speed, m/s",
        "Window, ms",
        "Diverged",
    ]
    remarks = ["The speed at release and the release window are medians, of the noise-free throw."]
    warned = sum(bool(run["notes"]) for group in groups for run in group.runs)
    if warned:
        remarks.append(f"{warned:,} of the runs gave a warning, which is in the column `notes`.")
    remarks.append(data_links("results", "summary"))
    page = paragraphs(
        "# The sweep",
        f"Each cell was trained with {seeds_text}, on the {plan.settings.engine} engine, and each "
        f"run was scored on {HELD_OUT_THROWS:,} held-out throws. Diverged runs stay in the "
        "statistics, with the policy that they kept.",
        *(f"![{name}]({name}.png)" for name in figures),
        markdown_table(header, [_page_cells(group) for group in groups]),
        " ".join(remarks),
    )
    return page + "\n"


def _page_cells(group: Group) -> list[object]:
    throws = max(run["throws"] or 0 for run in group.runs)
    return [
        group.cell,
        *(literal(value_text(value)) for value in group.values.values()),
        f"{throws:,}",
        _score_text(group),
        _median_text(group, "speed_m_s"),
        _median_text(group, "window_s", factor=1000),
        f"{group.diverged} of {len(group.runs)}",
    ]


def _score_text(group: Group) -> str:
    score = median(group.scores)
    return cm(score, beside=float(score.value))


def _median_text(group: Group, key: str, factor: float = 1) -> str:
    values = [run[key] for run in group.runs if run[key] is not None]
    return f"{factor * np.median(values):.1f}" if values else ""


def summary_lines(plan: Plan, groups: Sequence[Group]) -> list[str]:
    count = len(plan.seeds)
    seeds_text = f"{count} seeds" if count > 1 else "1 seed"
    lines = [f"Held-out RMS miss in cm: the median of {seeds_text}, and its {interval_name(count)}"]
    names = [assignments_text(group.values) for group in groups]
    width = max(map(len, names))
    for name, group in zip(names, groups):
        line = f"{name:<{width}}  {_score_text(group)}"
        if group.diverged:
            line += f", {group.diverged} diverged"
        lines.append(line)
    return lines
