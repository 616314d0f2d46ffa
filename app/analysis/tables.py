"""The findings as tables. Each is a list of rows, and is stored as a CSV file of its name."""

from collections.abc import Mapping, Sequence

import numpy as np

from oche.analysis.aim_page import aim_tables
from oche.analysis.findings import Findings
from oche.common.report import Row
from oche.common.statistics import Interval
from oche.models.arrays import Array
from oche.models.records.summary import miss_columns


def tables_of(findings: Sequence[Findings]) -> dict[str, list[Row]]:
    """The tables that have any rows, by name. The column `of` names a row's set of throws."""
    tables: dict[str, list[Row]] = {}
    for found in findings:
        for name, rows in _tables_of_set(found).items():
            labelled = [{"of": found.name, **row} for row in rows]
            tables.setdefault(name, []).extend(labelled)
    tables |= aim_tables([found.advice for found in findings if found.advice])
    return {name: rows for name, rows in tables.items() if rows}


def _tables_of_set(found: Findings) -> dict[str, list[Row]]:
    budget = found.budget
    window = found.window
    releases = found.throws.releases
    miss_names = [f"{name}_m" for name in miss_columns(releases.target.axis_names)]
    throws = _number_rows(
        ["speed_m_s", "elevation_deg", "heading_deg", *miss_names],
        releases.speed,
        np.degrees(releases.elevation),
        np.degrees(releases.heading),
        found.throws.miss,
    )
    elevation, speed = releases.perfect_curve()
    return {
        "summary": [_summary_row(found)],
        "budget": _interval_rows("source", "spread_m", budget.parts()) if budget else [],
        "window": _number_rows(["late_s", *miss_names], window.late, window.miss) if window else [],
        "costs": _interval_rows("cost", "cost_m", found.costs.parts()),
        "throws": throws,
        "perfect": _number_rows(["elevation_deg", "speed_m_s"], np.degrees(elevation), speed),
        "limits": [usage._asdict() for usage in found.stop_usage],
    }


def _summary_row(found: Findings) -> Row:
    score = found.score
    releases = found.throws.releases
    axes = miss_columns(releases.target.axis_names)
    rms_low, rms_high = score.rms_interval_m
    row: Row = {
        "throws": score.throws,
        "rms_m": score.rms_m,
        "rms_low_m": rms_low,
        "rms_high_m": rms_high,
    }
    for axis, mean in zip(axes, score.mean_m):
        row[f"mean_{axis}_m"] = mean
    for axis, spread in zip(axes, score.spread_m):
        row[f"spread_{axis}_m"] = spread
    row["on_target"] = found.on_target
    row["speed_m_s"] = float(releases.speed.mean())
    row["elevation_deg"] = float(np.degrees(releases.elevation.mean()))
    if found.window:
        row["window_s"] = found.window.length
        row["opens_s"] = found.window.opens
        row["closes_s"] = found.window.closes
        row["path_gap_m"] = found.path_gap
    return row


def _interval_rows(
    name_column: str, value_column: str, intervals: Mapping[str, Interval]
) -> list[Row]:
    return [
        {name_column: name, value_column: float(value), "low_m": float(low), "high_m": float(high)}
        for name, (value, low, high) in intervals.items()
    ]


def _number_rows(names: Sequence[str], *columns: Array) -> list[Row]:
    """An array of shape (rows, D) fills D columns."""
    return [dict(zip(names, row)) for row in np.column_stack(columns).tolist()]
