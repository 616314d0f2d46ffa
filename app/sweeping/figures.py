"""The figures of a sweep: the final miss across the grid, and the learning curves.

The key with the most values runs along x. The estimators, or else another key, get a line each. The
remaining keys get a panel for each combination of their values.
"""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oche.common.line_styles import GREEN, ORANGE, PURPLE, SKY_BLUE, VERMILION, line_style
from oche.common.report import drawn
from oche.common.statistics import interval_name, median
from oche.models.arrays import Array
from oche.sweeping.grid import assignments_text, value_text
from oche.sweeping.outcomes import Group
from oche.videos import palette
from oche.videos.render.charts import plain_log_ticks

# The layout was chosen by eye.
_MAX_COLUMNS = 3
_MAX_PANELS = 12  # in one figure
_SINGLE_PANEL_SIZE = 8, 4.8  # inches
_WIDTH = 11  # inches, of a figure with several panels
_ROW_HEIGHT = 3.1  # inches
_MARGIN_HEIGHT = 1.2  # inches, for the legend and the caption
_CHARACTERS_PER_INCH = 11  # of the legend
_LEGEND_KEY_WIDTH = 7  # characters
_TITLE_WIDTH = 110  # characters, across the figure
_LEGEND_LABEL_WIDTH = 80  # characters
_TICK_LABEL_WIDTH = 16  # characters
_MAX_TICKS = 12
_MAX_LEVEL_LABELS = 8  # more are turned upright
_LOG_MARGIN = 0.05  # of an axis's range
_MIN_SPACING = 2 / 3  # of even spacing: values that lie closer are spaced by their rank
_MAX_LINE_OFFSET = 0.12  # between neighbouring lines, as a share of the spacing along x
_MAX_TOTAL_OFFSET = 0.6  # of all the lines together
_MAX_MARKED_POINTS = 7  # a longer curve has no markers
_WORST_DRAWN_MISS = 1e6  # m; it stands in for the infinite or undefined miss of a diverged batch
_COLOURS = palette.HAND, ORANGE, GREEN, PURPLE, VERMILION, SKY_BLUE

# Each row has the greatest ratio of an axis's ends, and the ticks that it then has in a decade.
_MISS_TICKS = (12, (1, 1.5, 2, 3, 4, 5, 7)), (3000, (1, 2, 5))
_THROW_TICKS = (20, (1, 2, 5)), (200, (1, 3))

Style = dict[str, Any]
Panels = dict[str, list[Group]]
"""The groups of each panel, by its title."""
DrawPanel = Callable[[Axes, Sequence[Group]], None]


def figures_of(groups: Sequence[Group]) -> dict[str, bytes]:
    """Return the figures `results` and `curves`, each continued as `-2` and so on if need be."""
    counts = {key: len(_split(groups, [key])) for key in groups[0].values}
    task_keys = [key for key, count in counts.items() if count > 1 and key != "estimator"]
    task_keys.sort(key=lambda key: -counts[key])
    x_key, second_key, *_ = [*task_keys, "estimator", "estimator"]
    several_estimators = counts["estimator"] > 1
    line_key = "estimator" if several_estimators else second_key
    curve_key = "estimator" if several_estimators else x_key

    seeds = len(groups[0].runs)
    caption = f"Medians of {seeds} seeds, with their {interval_name(seeds)}s. " if seeds > 1 else ""
    results = _figures(
        "results",
        _split(groups, [key for key in task_keys if key not in (x_key, line_key)]),
        partial(_draw_scores, x_key, line_key),
        caption + "A dot is a run, and a cross one that diverged.",
    )
    curves = _figures(
        "curves",
        _split(groups, [key for key in task_keys if key != curve_key]),
        partial(_draw_curves, curve_key),
        caption + "A run that stopped keeps its last value.",
    )
    return results | curves


def _split(groups: Sequence[Group], keys: Sequence[str]) -> Panels:
    """Collect the groups that agree in these keys, under a title with a line for each key."""
    parts: Panels = {}
    for group in groups:
        title = "\n".join(assignments_text({key: group.values[key]}) for key in keys)
        parts.setdefault(title, []).append(group)
    return parts


def _figures(name: str, panels: Panels, draw_panel: DrawPanel, caption: str) -> dict[str, bytes]:
    titles = list(panels)
    figures = {}
    for number, first in enumerate(range(0, len(titles), _MAX_PANELS), start=1):
        shown = {title: panels[title] for title in titles[first : first + _MAX_PANELS]}
        rows, columns = _grid_shape(len(shown))
        size = (_WIDTH, _MARGIN_HEIGHT + _ROW_HEIGHT * rows) if columns > 1 else _SINGLE_PANEL_SIZE
        file = name if number == 1 else f"{name}-{number}"
        figures[file] = drawn(partial(_draw_figure, shown, draw_panel, caption), *size)
    return figures


def _grid_shape(panels: int) -> tuple[int, int]:
    if panels == 4:
        return 2, 2
    columns = min(panels, _MAX_COLUMNS)
    return math.ceil(panels / columns), columns


def _draw_figure(panels: Panels, draw_panel: DrawPanel, caption: str, figure: Figure) -> None:
    rows, columns = _grid_shape(len(panels))
    grid = list(figure.subplots(rows, columns, squeeze=False, sharey=True).flat)
    for index, (title, groups) in enumerate(panels.items()):
        axes = grid[index]
        draw_panel(axes, groups)
        wrap = partial(textwrap.fill, width=_TITLE_WIDTH // columns, max_lines=3)
        axes.set_title("\n".join(map(wrap, title.split("\n"))), fontsize=10)
        if index % columns:
            axes.set_ylabel("")
    for axes in grid[len(panels) :]:
        axes.remove()
    low, high = _log_limits([axes.dataLim.intervaly for axes in grid])
    grid[0].set(ylim=(low, high), yscale="log")
    plain_log_ticks(grid[0].yaxis, _ticks_for(high / low, _MISS_TICKS))
    _add_legend(figure, grid)
    figure.supxlabel(caption, fontsize=9, color=palette.MUTED)


def _add_legend(figure: Figure, panels: Sequence[Axes]) -> None:
    """Add one legend with each label once, in as many columns as fit."""
    handles = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels()):
            handles[label] = handle
    if handles:
        available = int(_CHARACTERS_PER_INCH * figure.get_figwidth())
        widest = _LEGEND_KEY_WIDTH + max(map(len, handles))
        columns = max(1, available // widest)
        figure.legend(handles.values(), handles, loc="outside upper center", ncols=columns)


def _log_limits(ranges: Sequence[Array]) -> tuple[float, float]:
    """Return the limits of a log axis. They lie at least a factor e apart, even for one point."""
    ends = [float(end) for end in np.ravel(ranges) if 0 < end < math.inf]
    logarithms = np.log(ends or [1.0])
    extent = np.ptp(logarithms)
    margin = max(_LOG_MARGIN * extent, (1 - extent) / 2)
    low, high = np.exp([logarithms.min() - margin, logarithms.max() + margin])
    return low, high


def _ticks_for(ratio: float, table: Sequence[tuple[float, tuple[float, ...]]]) -> tuple[float, ...]:
    for greatest_ratio, ticks in table:
        if ratio <= greatest_ratio:
            return ticks
    return (1,)


def _lines(groups: Sequence[Group], key: str) -> list[tuple[list[Group], Style]]:
    """Return the groups that have each value of a key, and the style of their line."""
    parts = _split(groups, [key])
    colours: Any = _COLOURS
    if len(parts) > len(_COLOURS):
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(parts)))  # its end is too pale
    lines = []
    for (label, members), colour in zip(parts.items(), colours):
        if key == "estimator":
            name = members[0].values[key]
            style = line_style(name) | {"label": name, "linewidth": 1.8}
        else:
            style = {"color": colour, "label": textwrap.shorten(label, _LEGEND_LABEL_WIDTH)}
        lines.append((members, style))
    return lines


def _draw_scores(x_key: str, line_key: str, axes: Axes, groups: Sequence[Group]) -> None:
    """Plot the final miss against one key. Lines are shifted a little, so that all show."""
    values = [members[0].values[x_key] for members in _split(groups, [x_key]).values()]
    numeric = len(values) > 1 and all(type(value) in (int, float) for value in values)
    places = _numeric_places(values) if numeric else np.arange(len(values), dtype=float)
    spacing = np.diff(np.sort(places)).min() if len(places) > 1 else 1.0
    scores = np.concatenate([group.scores for group in groups])
    ceiling = 100 * max(scores[np.isfinite(scores)], default=1)  # failed runs are drawn here

    lines = _lines(groups, line_key)
    offset = spacing * min(_MAX_LINE_OFFSET, _MAX_TOTAL_OFFSET / len(lines))
    for index, (members, style) in enumerate(lines):
        x = places[[values.index(group.values[x_key]) for group in members]]
        if line_key == x_key:  # the ticks already name the lines
            del style["label"]
        else:
            x = x + offset * (index - (len(lines) - 1) / 2)
        if style.get("linestyle"):
            style["markerfacecolor"] = "white"
        if not numeric:
            style["linestyle"] = "none"
        _draw_medians(axes, x, members, style, ceiling)
        for place, group in zip(x, members):
            _draw_runs(axes, place, group, style["color"], ceiling)

    _label_places(axes, places, values, numeric)
    axes.set(xlabel=x_key, ylabel="held-out RMS miss, cm")
    axes.set_xlim(places.min() - spacing / 2, places.max() + spacing / 2)
    axes.grid(axis="x", visible=False)


def _numeric_places(values: Sequence[float]) -> Array:
    """Return where numbers go along x: at their value, or at their rank if they would crowd."""
    numbers = np.array(values, float)
    smallest_gap = np.diff(np.sort(numbers)).min()
    needed_gap = np.ptp(numbers) / max(_MAX_TICKS, len(values) / _MIN_SPACING)
    if smallest_gap > needed_gap:
        return numbers
    return numbers.argsort().argsort().astype(float)


def _label_places(axes: Axes, places: Array, values: Sequence[Any], numeric: bool) -> None:
    """If there are many numbers, only some get a tick. Other values always do."""
    labels = [textwrap.fill(value_text(value), _TICK_LABEL_WIDTH, max_lines=4) for value in values]
    if numeric:
        stride = math.ceil(len(values) / _MAX_TICKS)
        axes.set_xticks(places[::stride], labels[::stride])
    else:
        axes.set_xticks(places, labels, rotation=90 if len(labels) > _MAX_LEVEL_LABELS else 0)


def _draw_medians(
    axes: Axes, x: Array, groups: Sequence[Group], style: Style, ceiling: float
) -> None:
    value, low, high = 100 * np.array([median(group.scores) for group in groups]).T
    order = x.argsort()
    axes.plot(x[order], value[order], marker="o", ms=6, zorder=3, **style)
    low = np.minimum(low, ceiling)
    high = np.minimum(high, ceiling)
    axes.vlines(x, low, high, style["color"], lw=7, alpha=0.25)


def _draw_runs(axes: Axes, place: float, group: Group, colour: Any, ceiling: float) -> None:
    scores = np.minimum(100 * group.scores, ceiling)
    x = np.full(len(scores), place)
    diverged = np.array([run["diverged"] for run in group.runs])
    axes.plot(x[~diverged], scores[~diverged], ".", color=colour, ms=3.5, alpha=0.7)
    axes.plot(x[diverged], scores[diverged], "x", color=colour, ms=8, zorder=4)


def _draw_curves(key: str, axes: Axes, groups: Sequence[Group]) -> None:
    for (group,), style in _lines(groups, key):
        curves = [np.array(run["curve"]) for run in group.runs if run["curve"]]
        if not curves:
            continue
        throws = max(curves, key=len)[:, 0]
        misses = [_padded_misses(curve, len(throws)) for curve in curves]
        miss = median(misses).times(100)
        marker = "o" if len(throws) <= _MAX_MARKED_POINTS else ""
        axes.plot(throws, miss.value, marker=marker, ms=4, **style)
        axes.fill_between(throws, miss.low, miss.high, color=style["color"], alpha=0.15, lw=0)
    axes.set(xlabel="throws", ylabel="RMS miss of the latest batch, cm")
    low, high = _log_limits([axes.dataLim.intervalx])
    axes.set(xlim=(low, high), xscale="log")
    plain_log_ticks(axes.xaxis, _ticks_for(high / low, _THROW_TICKS))


def _padded_misses(curve: Array, length: int) -> Array:
    """Return the misses of a curve of (throws, miss) rows, made finite and padded with the last."""
    misses = np.fmin(curve[:, 1], _WORST_DRAWN_MISS)  # fmin replaces NaN too
    return np.pad(misses, (0, length - len(misses)), "edge")
