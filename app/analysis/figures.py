"""The figures of an analysis: the noise budget, the release window, and the cloud of releases.

Each figure has its own panels for each set of throws. Sizes, margins and line widths were chosen
by eye.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from oche.analysis.aim_figure import aim_figure
from oche.analysis.findings import Findings
from oche.analysis.releases import Releases
from oche.analysis.window import APPROACH, Window, hand_and_dart
from oche.common.report import cm, drawn
from oche.models.arrays import Array, squared_norm
from oche.simulation.flight import flight_curve
from oche.videos import palette

_BEFORE_COLOUR = "#e69f00"
_AFTER_COLOUR = "#4a9be0"  # also for a single set of throws
_SIDEWAYS_COLOUR = "#cc79a7"
_ON_TARGET_COLOUR = "#cdeadb"
_LINE_BRIGHTNESS = 0.7  # of a line, against the dots of the same colour
_STAR: dict[str, Any] = {"marker": "*", "ls": "none", "mec": palette.INK, "mew": 0.7}

# In inches.
_FULL_WIDTH = 11
_SINGLE_BUDGET_WIDTH = 7
_BUDGET_HEIGHT = 3.4
_WINDOW_ROW_HEIGHT = 3.6
_RELEASES_HEIGHT = 4.3

_MOST_DOTS = 1000
_FEW_DOTS = 200  # up to this many are drawn larger
_SHOWN_QUANTILES = (0.002, 0.998)  # the axes leave out the most extreme throws
_LEAST_ELEVATION_MARGIN = np.radians(2)  # around a cloud
_LEAST_SPEED_MARGIN = 0.02  # around a cloud, as a share of the speed
_GRID_POINTS = 300  # along each axis, for the band of throws on target


def figures_of(findings: Sequence[Findings], radius: float) -> dict[str, bytes]:
    """The figures as PNG data, under the names of their files."""
    draw_releases = partial(_draw_releases, findings, radius)
    figures = {"releases": drawn(draw_releases, _FULL_WIDTH, _RELEASES_HEIGHT)}
    if findings[0].budget:
        width = _FULL_WIDTH if len(findings) > 1 else _SINGLE_BUDGET_WIDTH
        figures["budget"] = drawn(partial(_draw_budgets, findings), width, _BUDGET_HEIGHT)
        height = _WINDOW_ROW_HEIGHT * len(findings)
        figures["window"] = drawn(partial(_draw_windows, findings, radius), _FULL_WIDTH, height)
    if advice := findings[-1].advice:
        figures["aim"] = aim_figure(advice)
    return figures


def _colours(findings: Sequence[Findings]) -> list[str]:
    return [_BEFORE_COLOUR, _AFTER_COLOUR] if len(findings) > 1 else [_AFTER_COLOUR]


def _draw_dots(axes: Axes, x: Array, y: Array, colour: Any) -> None:
    if len(x) <= _FEW_DOTS:
        axes.scatter(x, y, s=18, c=colour, lw=0, alpha=0.8, zorder=1.8)
    else:
        axes.scatter(x, y, s=7, c=colour, lw=0, alpha=0.45, zorder=1.8)


def _draw_budgets(findings: Sequence[Findings], figure: Figure) -> None:
    (panels,) = figure.subplots(1, len(findings), squeeze=False)
    for axes, found, colour in zip(panels, findings, _colours(findings)):
        _draw_budget(axes, found, colour)


def _draw_budget(axes: Axes, found: Findings, colour: str) -> None:
    """Draw a bar for each source of noise, and a grey one for all together."""
    assert found.budget
    spreads = {f"{name} alone": spread for name, spread in found.budget.alone.items()}
    spreads["all together"] = found.budget.together
    value, low, high = 100 * np.array(list(spreads.values())).T
    colours = [colour] * len(found.budget.alone) + [palette.MUTED]
    bars = axes.barh(
        list(spreads),
        value,
        height=0.62,
        xerr=[value - low, high - value],
        color=colours,
        ecolor=palette.INK,
    )
    labels = [cm(spread.value, found.score.rms_m) for spread in spreads.values()]
    axes.bar_label(bars, labels, padding=4)
    axes.set(
        title=found.name,
        xlabel="standard deviation of the miss, cm",
        xlim=(0, 1.12 * high.max() or 1),  # with room for the labels
    )
    axes.tick_params(axis="y", length=0, labelcolor=palette.INK)
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)


def _draw_windows(findings: Sequence[Findings], radius: float, figure: Figure) -> None:
    rows = figure.subplots(len(findings), 2, squeeze=False, width_ratios=[3, 2])
    for (timing_axes, path_axes), found, colour in zip(rows, findings, _colours(findings)):
        _draw_timing(timing_axes, found, radius, colour)
        _draw_hand_path(path_axes, found, colour)


def _draw_timing(axes: Axes, found: Findings, radius: float, colour: str) -> None:
    """Draw the miss against release time: dots for noisy throws, and a line for the quiet one."""
    throws = found.throws
    window = found.window
    assert window and throws.history
    radius_cm = 100 * radius
    label = f"within {radius_cm:g} cm"
    axes.axhspan(-radius_cm, radius_cm, color=_ON_TARGET_COLOUR, zorder=0, label=label)
    for axis, name in enumerate(throws.releases.target.axis_names):
        dot_colour = _SIDEWAYS_COLOUR if name == "right" else colour
        if throws.history.release_time is not None:
            late = throws.history.release_time[:_MOST_DOTS] - throws.task.controller.duration
            _draw_dots(axes, 1000 * late, 100 * throws.miss[:_MOST_DOTS, axis], dot_colour)
        axes.plot(
            1000 * window.late,
            100 * window.miss[:, axis],
            color=_LINE_BRIGHTNESS * np.array(to_rgb(dot_colour)),
            label=f"{name}, without other noise",
        )

    extreme_misses = 100 * np.quantile(throws.miss, _SHOWN_QUANTILES, axis=0)
    shown = np.append(extreme_misses, [-2 * radius_cm, 2 * radius_cm])
    bottom = shown.min() - 0.15 * np.ptp(shown)  # with room for the window's bar
    top = shown.max() + 0.3 * np.ptp(shown)  # with room for the legend
    if window.length:
        _mark_window(axes, window, bottom, top)
    axes.set(
        title=f"{found.name}: the miss against release time",
        xlabel="released late by, ms",
        ylabel="miss, cm",
        xlim=1000 * window.late[[0, -1]],
        ylim=(bottom, top),
    )
    axes.legend(loc="upper center", ncols=3, frameon=True, edgecolor="none", columnspacing=1.2)


def _mark_window(axes: Axes, window: Window, bottom: float, top: float) -> None:
    """Draw the window as a labelled bar near the bottom of the axes."""
    ends = 1000 * np.array([window.opens, window.closes])
    height = bottom + 0.04 * (top - bottom)
    axes.vlines(ends, bottom, 0, palette.INK, lw=0.7, ls=":")
    axes.plot(ends, [height, height], color=palette.INK, lw=3, solid_capstyle="butt")
    label = f"{1000 * window.length:.1f} ms on target"
    if window.cut_short:
        label = f"at least {label}"
    axes.annotate(label, (ends.mean(), height), (0, 5), textcoords="offset points", ha="center")


def _draw_hand_path(axes: Axes, found: Findings, colour: str) -> None:
    """Draw the hand's path beside the dart's flight, with the release at the origin."""
    task = found.throws.task
    policy = found.throws.policy
    assert policy is not None
    share = 2 * APPROACH
    hand, dart = hand_and_dart(task, policy, share)
    release = hand[-1]
    hand_x, _, hand_z = 100 * (hand - release).T
    dart_x, _, dart_z = 100 * (dart - release).T
    shown_ms = 1000 * share * task.controller.duration
    axes.plot(hand_x, hand_z, color=colour, label=f"the hand's last {shown_ms:g} ms")
    label = f"the dart's {flight_curve(task.target)}, run back"
    axes.plot(dart_x, dart_z, "--", color=palette.DART, lw=1.3, label=label)
    axes.plot(0, 0, "o", color=palette.DART)
    axes.set(
        title="The hand's path, from the side",
        xlabel="forward of release, cm",
        ylabel="above release, cm",
    )
    axes.set_aspect("equal", "datalim")
    axes.legend(loc="upper left")


def _draw_releases(findings: Sequence[Findings], radius: float, figure: Figure) -> None:
    """Draw the plane of elevation and speed: an overview, and a close-up of each cloud."""
    overview, *close_ups = figure.subplots(1, 1 + len(findings))
    for axes, found, colour in zip(close_ups, findings, _colours(findings)):
        _draw_in_overview(overview, found, colour)
        _draw_close_up(axes, found, radius, colour)
    _frame_overview(overview, findings)

    # These plots are empty, and only add entries to the legend.
    overview.plot([], [], color="white", ms=11, label="most tolerant place", **_STAR)
    label = f"a throw that lands within {100 * radius:g} cm"
    overview.plot([], [], "o", color=palette.INK, ms=4, label=label)
    overview_handles, _ = overview.get_legend_handles_labels()
    close_up_handles, _ = close_ups[-1].get_legend_handles_labels()
    figure.legend(handles=overview_handles + close_up_handles, loc="outside lower center", ncols=4)


def _draw_in_overview(axes: Axes, found: Findings, colour: str) -> None:
    """Draw one cloud, its curve of perfect throws, and its most tolerant place."""
    cloud = found.throws.releases.thinned(_MOST_DOTS)
    _draw_dots(axes, np.degrees(cloud.elevation), cloud.speed, colour)
    elevation, speed = found.throws.releases.perfect_curve()
    axes.plot(np.degrees(elevation), speed, color=colour, lw=1.2)
    best_elevation = np.degrees(found.costs.best_elevation)
    axes.plot(best_elevation, found.costs.best_speed, color=colour, ms=13, **_STAR)


def _frame_overview(axes: Axes, findings: Sequence[Findings]) -> None:
    """Set the axes to show every cloud, and the perfect throws up to the highest speed tried."""
    last = findings[-1]
    speeds = np.concatenate([found.throws.releases.speed for found in findings])
    slowest, fastest = np.quantile(speeds, _SHOWN_QUANTILES)
    fastest_tried = max(found.top_speed for found in findings)
    top = 1.1 * max(fastest, fastest_tried)
    bottom = 0.8 * min(slowest, last.throws.releases.least_speed())

    elevations = np.concatenate([found.throws.releases.elevation for found in findings])
    perfect_elevation, perfect_speed = last.throws.releases.perfect_curve()
    shown = [
        *np.quantile(elevations, _SHOWN_QUANTILES),
        *perfect_elevation[perfect_speed < top],
        last.costs.best_elevation,
    ]
    axes.set(
        title="All perfect throws",
        xlabel="elevation, °",
        ylabel="speed, m/s",
        xlim=(np.degrees(min(shown)) - 6, np.degrees(max(shown)) + 2),
        ylim=(bottom, top),
    )


def _draw_close_up(axes: Axes, found: Findings, radius: float, colour: str) -> None:
    """Draw one cloud with its hits in black, over the band of throws that land on target."""
    releases = found.throws.releases
    cloud = releases.thinned(_MOST_DOTS)
    hit = squared_norm(cloud.miss) <= radius**2
    _draw_dots(axes, np.degrees(cloud.elevation), cloud.speed, np.where(hit, palette.INK, colour))

    elevations = _grid_around(releases.elevation, _LEAST_ELEVATION_MARGIN)
    speeds = _close_up_speeds(releases, found.top_speed)
    speed_grid, elevation_grid = np.meshgrid(speeds, elevations, indexing="ij")
    miss = releases.typical().miss_at(speed_grid[..., None], elevation_grid[..., None])
    # Only the miss along the throw counts, since speed and elevation cannot correct the other.
    distance = abs(miss[..., 0, -1])
    degrees = np.degrees(elevations)
    axes.contourf(degrees, speeds, distance, [0, radius], colors=[_ON_TARGET_COLOUR], zorder=0)
    label = f"within {100 * radius:g} cm, from the mean position"
    axes.fill([], [], color=_ON_TARGET_COLOUR, label=label)
    perfect_speed = releases.perfect_speed(elevations)
    axes.plot(degrees, perfect_speed, color=palette.INK, lw=1.2, label="perfect")
    axes.set(title=found.name, xlabel="elevation, °", xlim=degrees[[0, -1]], ylim=speeds[[0, -1]])


def _close_up_speeds(releases: Releases, top_speed: float) -> Array:
    """A grid that covers the cloud, and the perfect speed at its elevation if that is in reach."""
    speeds = _grid_around(releases.speed, _LEAST_SPEED_MARGIN * releases.least_speed())
    needed = releases.perfect_speed(releases.elevation.mean())
    if not needed < top_speed:  # it is NaN if no speed hits
        return speeds
    lowest = min(speeds[0], (1 - _LEAST_SPEED_MARGIN) * needed)
    highest = max(speeds[-1], (1 + _LEAST_SPEED_MARGIN) * needed)
    return np.linspace(lowest, highest, _GRID_POINTS)


def _grid_around(values: Array, least_margin: float) -> Array:
    low, high = np.quantile(values, _SHOWN_QUANTILES)
    margin = max((high - low) / 4, least_margin)
    return np.linspace(low - margin, high + margin, _GRID_POINTS)
