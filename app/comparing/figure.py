"""The figure of a comparison: its learning curves, and the error of each method's gradient."""

from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from oche.common import statistics
from oche.common.line_styles import distinct_styles
from oche.common.report import drawn
from oche.comparing.accuracy import Accuracy, shows_bias
from oche.comparing.outcomes import Outcomes, gradient_rows
from oche.models.arrays import Array
from oche.videos import palette
from oche.videos.render.charts import plain_log_ticks

_WIDTH = 10.0  # inches
_LEAST_HEIGHT = 4.2  # inches
_ROW_HEIGHT = 0.27  # inches, for one method in a panel of errors
_FRAME_HEIGHT = 0.9  # inches, for the title and the ticks of such a panel
_LEGEND_HEIGHT = 0.25  # inches a line
_LEGEND_COLUMNS = 4
_LABEL_WIDTH = 28  # characters on one line
_EARLIEST = 0.04  # of the budget; scores between 0 and this would crowd the linear axis
_LOG_SPAN = 8.0  # costs that differ by more than this factor get a log axis
_MARGIN = 0.08  # of the curves' range
_WIDEST_BAR = 3.0  # a bar is cut at the mean over this, since a log axis cannot show zero
_NEGLIGIBLE = 1e-3  # a squared gradient below this share of the least error is left out
_MOST_TICKS = 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Style = dict[str, Any]


def figure_of(outcomes: Outcomes) -> bytes:
    methods = len(outcomes.learnt)
    panels = len(outcomes.accuracies) * (_FRAME_HEIGHT + _ROW_HEIGHT * methods)
    height = max(_LEAST_HEIGHT, panels) + _LEGEND_HEIGHT * (1 + methods // _LEGEND_COLUMNS)
    return drawn(partial(_draw, outcomes), _WIDTH, height)


def _draw(outcomes: Outcomes, figure: Figure) -> None:
    styles = distinct_styles([str(method.method.estimator) for method in outcomes.learnt])
    panels = len(outcomes.accuracies)
    grid = figure.add_gridspec(max(panels, 1), 2, width_ratios=(3, 2))
    _draw_curves(figure.add_subplot(grid[:, 0] if panels else grid[:]), outcomes, styles)
    for place, found in enumerate(outcomes.accuracies):
        axes = figure.add_subplot(grid[place, 1])
        _draw_errors(axes, found, styles)
        if place == panels - 1:
            axes.set_xlabel(f"squared error from {outcomes.settings.samples:,} episodes")

    # Matplotlib would hide a label that begins with an underscore.
    keys = [
        Line2D([], [], label=f" {fill(method.label, _LABEL_WIDTH)}", **style)
        for method, style in zip(outcomes.learnt, styles)
    ]
    if panels:
        keys.append(Line2D([], [], color=palette.DART, lw=1, ls=":", label="squared true gradient"))
    if any(shows_bias(row) for found in outcomes.accuracies for row in gradient_rows(found)):
        keys.append(Line2D([], [], color=palette.INK, marker="x", ls="", label="squared bias"))
    figure.legend(handles=keys, loc="outside lower center", ncols=_LEGEND_COLUMNS)


def _draw_curves(axes: Axes, outcomes: Outcomes, styles: list[Style]) -> None:
    episodes = np.array(outcomes.episodes)
    apart = (episodes == 0) | (episodes >= _EARLIEST * episodes[-1])
    curves = [statistics.median(method.curves[:, apart]) for method in outcomes.learnt]
    shown = np.array(curves)
    shown = shown[np.isfinite(shown)]
    start = curves[0].value[0]
    is_cost = shown.size and shown.max() < 0 and start < _LOG_SPAN * shown.max()
    sign = -1 if is_cost else 1
    for curve, style in zip(curves, styles):
        value, low, high = sign * np.array(curve)
        axes.plot(episodes[apart], value, **style)
        axes.fill_between(episodes[apart], low, high, color=style["color"], alpha=0.13, lw=0)
    axes.set(title="Learning curves", xlabel="episodes", ylabel="held-out response, median of runs")
    axes.set_xlim(0, episodes[-1])
    axes.locator_params(axis="x", nbins=_MOST_TICKS)
    axes.xaxis.set_major_formatter("{x:,.10g}")
    if is_cost:
        negative_log_axis(axes)
    elif shown.size:
        _leave_out_falls(axes, start, shown)


def negative_log_axis(axes: Axes) -> None:
    """Make the y axis a log axis of negative numbers, whose sizes have been plotted."""
    axes.set_yscale("log")
    plain_log_ticks(axes.yaxis)
    axes.invert_yaxis()
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"−{value:g}"))


def _leave_out_falls(axes: Axes, start: float, shown: Array) -> None:
    """A method that diverges may leave the plot, so that it does not flatten the others."""
    gain = shown.max() - start
    if gain > 0 and shown.min() < start - gain:
        axes.set_ylim(start - gain, shown.max() + _MARGIN * gain)


def _draw_errors(axes: Axes, found: Accuracy, styles: list[Style]) -> None:
    rows = gradient_rows(found)
    for place, (row, style) in enumerate(zip(rows, styles)):
        colour = style["color"]
        error = row["squared_error"]
        face = "white" if "linestyle" in style else colour
        axes.plot([max(row["low"], error / _WIDEST_BAR), row["high"]], [place] * 2, color=colour)
        axes.plot(error, place, "o", color=colour, mfc=face, ms=6)
        if shows_bias(row):
            axes.plot(row["squared_bias"], place, "x", color=palette.INK, ms=6)
    sizes = [row["squared_error"] for row in rows]
    gradient = rows[0]["squared_gradient"]
    if gradient > _NEGLIGIBLE * min(sizes):
        axes.axvline(gradient, color=palette.DART, lw=1, ls=":")
    if max(sizes) > 0:
        axes.set_xscale("log", nonpositive="mask")
        _label_decades(axes)
    axes.set_yticks(range(len(rows)), [fill(row["method"], _LABEL_WIDTH) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_title(f"Gradient error: {found.point}")


def _label_decades(axes: Axes) -> None:
    """Widen a log axis to whole decades, so that it has at least two labels."""
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_major_locator(LogLocator(numticks=_MOST_TICKS))
    axes.xaxis.set_major_formatter(FuncFormatter(_power_of_ten))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _power_of_ten(value: float, _position: int | None) -> str:
    return "10" + str(round(np.log10(value))).translate(_SUPERSCRIPTS)
