"""A comparison as a page of Markdown, and as plain lines."""

import math
from collections.abc import Sequence

import numpy as np

from oche.common import statistics
from oche.common.markdown import data_links, literal, markdown_table, paragraphs, warning_paragraphs
from oche.common.report import Row, cm, significant
from oche.common.statistics import Interval, interval_name
from oche.comparing.accuracy import Accuracy, shows_bias
from oche.comparing.outcomes import Outcomes, gradient_rows, lead, summary_row
from oche.comparing.step_rules import step_text
from oche.comparing.tuning import rounds_of
from oche.models.errors import plural

FIGURE = "comparison"

_FEWEST_DIGITS = 3
_MOST_DIGITS = 12

Table = tuple[list[str], list[list[str]]]
"""A header, and rows that each begin with a method's label."""


def page_of(outcomes: Outcomes, tables: Sequence[str], doubts: Sequence[str]) -> str:
    page = paragraphs(
        "# The comparison",
        *warning_paragraphs(doubts),
        f"![Learning curves and gradient errors]({FIGURE}.png)",
        "## Learning",
        f"{_learning_caption(outcomes)} A lead is the median of the differences between runs with "
        "the same seed. A diverged run counts with the policy that it diverged to.",
        _markdown(_learning_table(outcomes)),
        _tuning_text(outcomes),
        *(
            paragraphs(
                f"## Gradient error at “{literal(found.point)}”",
                _gradient_caption(outcomes, found),
                _markdown(_gradient_table(found)),
            )
            for found in outcomes.accuracies
        ),
        data_links(*tables),
    )
    return page + "\n"


def summary_lines(outcomes: Outcomes, doubts: Sequence[str]) -> list[str]:
    lines = [_learning_caption(outcomes), *_plain(_learning_table(outcomes))]
    for found in outcomes.accuracies:
        lines += ["", f"At {found.point!r}: {_gradient_caption(outcomes, found)}"]
        lines += _plain(_gradient_table(found))
    return lines + [f"Warning: {doubt}" for doubt in doubts]


def _markdown(table: Table) -> str:
    header, rows = table
    return markdown_table([*map(literal, header)], [[literal(row[0]), *row[1:]] for row in rows])


def _plain(table: Table) -> list[str]:
    header, rows = table
    widths = [max(map(len, cells)) for cells in zip(header, *rows)]
    return ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in [header, *rows]]


def _learning_caption(outcomes: Outcomes) -> str:
    settings = outcomes.settings
    start = statistics.median(outcomes.learnt[0].curves[:, 0])
    return (
        f"The mean response on {settings.held_out:,} held-out episodes, after {settings.steps:,} "
        f"{plural('step', settings.steps)} of {settings.samples:,} episodes: the median of "
        f"{settings.seeds:,} {plural('run', settings.seeds)}, and its "
        f"{interval_name(settings.seeds)}. It starts at {_texts(start)[0]}."
    )


def _learning_table(outcomes: Outcomes) -> Table:
    first = outcomes.learnt[0]
    header = ["Method", "Step rule", "Response", f"Lead over {first.label}"]
    header += ["RMS miss, cm"] if outcomes.aims else []
    rows = []
    for method in outcomes.learnt:
        rule = step_text(method.method) + ("" if method.entries else " (given)")
        ahead = "" if method is first else _text(lead(method, first))
        row = [method.label, rule, _text(statistics.median(method.final)), ahead]
        if outcomes.aims:
            miss = statistics.median(np.sqrt(-method.final))
            row.append(cm(miss, beside=float(miss.value)))
        summary = summary_row(outcomes, method)
        rows.append([*row, str(summary["diverged"]), str(summary["worse_than_start"])])
    return [*header, "Diverged", "Ended worse"], rows


def _tuning_text(outcomes: Outcomes) -> str:
    tried = [len(method.entries) for method in outcomes.learnt if method.entries]
    if not tried:
        return ""
    first, second, third = rounds_of(outcomes.settings.tuning_seeds)
    counts = " to ".join(map(str, sorted({min(tried), max(tried)})))
    return (
        f"Each step rule that was not given is the best of {counts}, on seeds that no reported run "
        f"uses. All got {first.seeds} of those, the best {second.entries} got {second.seeds}, and "
        f"the best {third.entries} got {third.seeds}. The intervals leave out the uncertainty of "
        "that choice."
    )


def _gradient_caption(outcomes: Outcomes, found: Accuracy) -> str:
    truth = found.truth
    source = "the exact gradient"
    if "step" in truth:
        source = (
            f"central differences with a step of {truth['step']:g} under common noise, whose own "
            f"squared error is {significant(truth['error'])}"
        )
    settings = outcomes.settings
    return (
        f"The mean over {settings.batches:,} batches of {settings.samples:,} episodes and its 95% "
        f"interval, against {source}. The squared true gradient is "
        f"{significant(np.square(truth['gradient']).sum())}."
    )


def _gradient_table(found: Accuracy) -> Table:
    rows = gradient_rows(found)
    header = [
        "Method",
        "Squared error",
        f"Ratio to {rows[0]['method']}",
        "Variance",
        "Squared bias",
    ]
    return header, [_gradient_cells(row, is_first=row is rows[0]) for row in rows]


def _gradient_cells(row: Row, is_first: bool) -> list[str]:
    error = Interval(row["squared_error"], row["low"], row["high"])
    ratio = Interval(row["ratio_to_first"], row["ratio_low"], row["ratio_high"])
    ratio_text = "" if is_first or np.isnan(ratio).any() else _text(ratio)
    bias = significant(row["squared_bias"]) if shows_bias(row) else "none found"
    return [row["method"], _text(error), ratio_text, significant(row["variance"]), bias]


def _text(interval: Interval) -> str:
    value, low, high = _texts(interval)
    return f"{value} ({low} to {high})"


def _texts(interval: Interval) -> list[str]:
    """Write three numbers with enough digits to tell them apart, however large their offset."""
    value, low, high = map(float, interval)
    digits = _FEWEST_DIGITS
    if 0 < high - low < abs(value):
        digits = max(digits, math.ceil(math.log10(abs(value) / (high - low))) + 1)
    return [significant(number, min(digits, _MOST_DIGITS)) for number in (value, low, high)]
