"""The words of an analysis: its page in Markdown, and its summary for a terminal.

Each section is a list of paragraphs. Its table has a column for each set of throws.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from oche.analysis import budget
from oche.analysis.aim_page import aim_lines, aim_paragraphs
from oche.analysis.findings import MOST_COSTED, Findings
from oche.analysis.stop_usage import StopUsage
from oche.analysis.window import APPROACH, Window
from oche.common.markdown import data_links, literal, markdown_table, warning_paragraphs
from oche.common.report import cm
from oche.common.statistics import Interval
from oche.simulation.flight import flight_curve

_Column = dict[str, str]
"""The cells for one set of throws, under the labels of their rows."""

_BUDGET_LABELS = {"interaction": "What their interaction adds", "together": "All together"}
_REMEDIES = {
    "tolerance": "moving the throws to another speed and elevation",
    "noise": "shrinking their scatter",
    "covariation": "matching speeds to elevations better",
}
_LEAST_LEAD = 1e-6  # m; a smaller lead of one interval over another is rounding error
_SMALLEST_SHOWN_SHARE = 0.001  # a smaller one would be printed as 0.0%
_NOTABLE_SHARE = 0.01  # of the time on a stop or saturated, from which the summary names a joint


def page_of(findings: Sequence[Findings], radius: float, seed: int, warnings: Sequence[str]) -> str:
    last = findings[-1]
    paragraphs = [
        "# Why the darts miss",
        f"{_origin(last, seed)} Ranges in brackets are 95% intervals.",
        *warning_paragraphs(warnings),
        _table(findings, [_score_column(found, radius) for found in findings]),
        data_links("summary"),
    ]
    if last.budget:
        paragraphs += _budget_section(findings)
        paragraphs += _window_section(findings, radius)
    paragraphs += _costs_section(findings)
    if advised := [found.advice for found in findings if found.advice]:
        paragraphs += ["## Where to aim", *aim_paragraphs(advised)]
    if last.stop_usage:
        paragraphs += _stops_section(findings)
    return "\n\n".join(paragraphs) + "\n"


def summary_lines(findings: Sequence[Findings], radius: float) -> list[str]:
    """The main figures of each set of throws, as plain text."""
    lines = []
    for found in findings:
        rms = _cm(found, found.score.rms_m)
        lines.append(f"{found.name}: RMS miss {rms} cm over {found.score.throws:,} throws")
        if found.budget and found.window:
            spreads = found.budget.alone | {"together": found.budget.together}
            window = _window_length(found.window)
            lines.append(f"  spread  {_listed(found, spreads)}")
            lines.append(f"  window  {window} ms within {100 * radius:g} cm of the aim")
        lines.append(f"  costs   {_listed(found, found.costs.parts())}")
        joints = [
            usage.joint
            for usage in found.stop_usage
            if max(usage.time_on_stop, usage.time_saturated) > _NOTABLE_SHARE
        ]
        if joints:
            lines.append(f"  uses the joint stop or saturates the motor of {', '.join(joints)}")
    if advice := findings[-1].advice:
        lines += aim_lines(advice)
    return lines


def _origin(found: Findings, seed: int) -> str:
    if found.throws.simulated:
        return f"The throws are simulated, with seed {seed}."
    if found.budget:
        return (
            "The throws come from the log. The noise budget and the release window come from "
            "simulating the log's policy in its task."
        )
    return (
        "The noise budget and the release window are left out: they need the policy that made "
        "the throws."
    )


def _score_column(found: Findings, radius: float) -> _Column:
    score = found.score
    releases = found.throws.releases
    speed = releases.speed
    elevation = np.degrees(releases.elevation)
    rms = _cm(found, [score.rms_m, *score.rms_interval_m])
    column = {f"RMS miss of {score.throws:,} throws, cm": rms}
    for axis, mean, spread in zip(releases.target.axis_names, score.mean_m, score.spread_m):
        column[f"Miss {axis}, mean ± deviation, cm"] = f"{_cm(found, mean)} ± {_cm(found, spread)}"
    column[f"Within {100 * radius:g} cm of the aim"] = f"{found.on_target:.0%}"
    column["Speed at release, m/s"] = f"{speed.mean():.2f} ± {speed.std():.2f}"
    column["Elevation, °"] = f"{elevation.mean():.1f} ± {elevation.std():.1f}"
    return column


def _budget_section(findings: Sequence[Findings]) -> list[str]:
    last = findings[-1]
    assert last.budget
    largest = _clearly_largest(last.budget.alone)
    if largest:
        verdict = f"the largest source is **{largest}** noise."
    else:
        verdict = "no source clearly outweighs the others."
    explanation = (
        "Each figure is the miss's standard deviation about its mean. It comes from "
        f"{budget.THROWS:,} throws that include the rarest release times, which a smaller sample "
        "lacks. The variances of independent sources would add up; the interaction is the spread "
        "beyond that."
    )
    return [
        "## The noise budget",
        f"{_about_last(findings, verdict)} {explanation}",
        "![The spread of the miss under each noise alone](budget.png)",
        _table(findings, [_budget_column(found) for found in findings]),
        data_links("budget"),
    ]


def _budget_column(found: Findings) -> _Column:
    assert found.budget
    column = {}
    for name, spread in found.budget.parts().items():
        label = _BUDGET_LABELS.get(name, f"{name.capitalize()} alone")
        column[f"{label}, cm"] = _cm(found, spread)
    return column


def _window_section(findings: Sequence[Findings], radius: float) -> list[str]:
    task = findings[-1].throws.task
    jitter = task.noise.release
    curve = flight_curve(task.target)
    explanation = (
        "The lines show the throw without noise, released early or late, and the dots show the "
        "noisy throws. The window is the stretch of release times, nearest to the mean release, "
        f"for which the dart lands within {100 * radius:g} cm of the aim. The task's release time "
        f"has a standard deviation of {1000 * jitter:g} ms. Timing would not matter if the hand "
        "moved exactly as the dart flies."
    )
    if task.arm.gripper_delay:
        explanation += (
            " Times are those at which the dart leaves; the gripper is commanded at "
            f"{-1000 * task.arm.gripper_delay:+g} ms from each."
        )
    return [
        "## The release window",
        explanation,
        f"![The miss against release time, and the hand beside the dart's {curve}](window.png)",
        _table(findings, [_window_column(found) for found in findings]),
        data_links("window"),
    ]


def _window_column(found: Findings) -> _Column:
    window = found.window
    assert window and found.path_gap is not None
    ends = "never"
    if window.length > 0:
        ends = f"{1000 * window.opens:+.1f} to {1000 * window.closes:+.1f}"
    task = found.throws.task
    approach_ms = 1000 * APPROACH * task.controller.duration
    curve = flight_curve(task.target)
    gap_label = f"Hand's distance from the {curve} in the last {approach_ms:g} ms, RMS mm"
    return {
        "On target for, ms": _window_length(window),
        "From and to, ms after the mean release": ends,
        gap_label: f"{1000 * found.path_gap:.1f}",
    }


def _window_length(window: Window) -> str:
    """The length in ms, without the unit."""
    length = f"{1000 * window.length:.1f}"
    return f"at least {length}" if window.cut_short else length


def _costs_section(findings: Sequence[Findings]) -> list[str]:
    last = findings[-1]
    largest = _clearly_largest(last.costs.parts())
    if largest:
        verdict = f"the most is to be gained by {_REMEDIES[largest]}: the **{largest}** cost."
    else:
        verdict = "no cost stands out."
    explanation = (
        "The throws form a cloud in the plane of speed and elevation. Each of Cohen and Sternad's "
        "costs is how far the mean distance from the aim would fall if that cloud had the best "
        "place (tolerance), the best size (noise), or the best pairing of its speeds and "
        "elevations (covariation). The costs do not add up. Each throw keeps its own release "
        "position and sideways direction, while the curve and the band are drawn from the mean "
        "ones, so a dot off the band can still be a hit."
    )
    if last.score.throws > MOST_COSTED:
        explanation += f" The costs use {MOST_COSTED} of the throws."
    tables = ["costs", "throws"]
    if any(_has_perfect_throw(found) for found in findings):
        tables.append("perfect")
    return [
        "## Speed and elevation",
        f"{_about_last(findings, verdict)} {explanation}",
        "![The throws in the plane of elevation and speed](releases.png)",
        _table(findings, [_costs_column(found) for found in findings]),
        data_links(*tables),
    ]


def _costs_column(found: Findings) -> _Column:
    costs = found.costs
    column = {"Mean distance from the aim, cm": _cm(found, costs.error)}
    miss = found.throws.releases.thinned(MOST_COSTED).miss
    if miss.shape[1] > 1:
        column["Mean sideways distance alone, cm"] = _cm(found, abs(miss[:, 0]).mean())
    for name, cost in costs.parts().items():
        column[f"{name.capitalize()} cost, cm"] = _cm(found, cost)
    best_elevation = round(np.degrees(costs.best_elevation))
    column["Most tolerant place"] = f"{costs.best_speed:.1f} m/s at {best_elevation}°"
    column["Speeds tried, up to"] = f"{found.top_speed:.1f} m/s"
    return column


def _has_perfect_throw(found: Findings) -> bool:
    elevations, _ = found.throws.releases.perfect_curve()
    return len(elevations) > 0


def _stops_section(findings: Sequence[Findings]) -> list[str]:
    title = "## Joint stops and saturation"
    rows = []
    for found in findings:
        for usage in found.stop_usage:
            if usage.time_on_stop or usage.time_saturated:
                rows.append([found.name, *_usage_cells(usage)])
    if not rows:
        return [title, "No joint meets its stop, and no motor saturates.", data_links("limits")]
    explanation = (
        "A joint stop is a spring without noise, and a saturated motor clips its noise. Learning "
        "may therefore come to use both, although a real arm could not. Joints that are not "
        "listed use neither."
    )
    header = [
        "",
        "Joint",
        "Time on its stop",
        "Deepest, °",
        "Stop's share of torque",
        "Time saturated",
    ]
    return [title, explanation, markdown_table(header, rows), data_links("limits")]


def _usage_cells(usage: StopUsage) -> list[str]:
    return [
        literal(usage.joint),
        _percent(usage.time_on_stop),
        f"{np.degrees(usage.deepest_rad):.1f}",
        _percent(usage.stop_share),
        _percent(usage.time_saturated),
    ]


def _percent(share: float) -> str:
    if 0 < share < _SMALLEST_SHOWN_SHARE:
        return f"under {_SMALLEST_SHOWN_SHARE:.1%}"
    return f"{share:.1%}"


def _clearly_largest(parts: Mapping[str, Interval]) -> str | None:
    """The name of the largest part, if its interval lies above those of all the others."""
    largest = max(parts, key=lambda name: parts[name].value)
    others = [part for name, part in parts.items() if name != largest]
    if all(parts[largest].low > other.high + _LEAST_LEAD for other in others):
        return largest
    return None


def _about_last(findings: Sequence[Findings], clause: str) -> str:
    """Make a sentence of a clause about the last set of throws."""
    if len(findings) > 1:
        return f"After training, {clause}"
    return clause[0].upper() + clause[1:]


def _table(findings: Sequence[Findings], columns: Sequence[_Column]) -> str:
    header = ["", *(found.name for found in findings)]
    rows = []
    for label in columns[0]:
        cells = [column[label] for column in columns]
        rows.append([label, *cells])
    return markdown_table(header, rows)


def _cm(found: Findings, metres: float | Sequence[float]) -> str:
    """A length or an interval in cm, with as many decimals as suit these throws' RMS miss."""
    return cm(metres, found.score.rms_m)


def _listed(found: Findings, parts: Mapping[str, Interval]) -> str:
    return ", ".join(f"{name} {_cm(found, part.value)} cm" for name, part in parts.items())
