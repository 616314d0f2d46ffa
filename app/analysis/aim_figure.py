"""The figure of where to aim: the group, the map of its score, and the score against the spread.

Everything is drawn in mm from the bull. Sizes, margins and line widths were chosen by eye.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Wedge
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from oche.analysis.aim import USUAL_AIMS, Advice, mean_spread
from oche.analysis.score_map import CELL, GRID, resolvable
from oche.common.report import drawn
from oche.models.arrays import Array
from oche.models.props import SECTORS, bed_name, ring_radii
from oche.videos import palette
from oche.videos.render.charts import plain_log_ticks

_WIDTH = 12  # inches
_HEIGHT = 4.65  # inches
_RADII = {ring: 1000 * radius for ring, radius in ring_radii().items() if ring != "surround"}
_NUMBER_RADIUS = 184  # mm
_BOARD_VIEW = 196  # mm from the bull to a panel's edge
_SECTOR_ANGLE = 360 / len(SECTORS)  # degrees
_PALENESS = 0.8  # the share of white in the board's colours, so that the darts stand out
_ENCLOSED = 0.95  # the share of a Gaussian group within the drawn ellipse
_CLOSE_UP_SPREAD = 0.008  # m; a tighter group is magnified
_MOST_DOTS = 1000
_FEW_DOTS = 200  # up to this many are drawn larger
_JUMP = 25  # mm; a longer move between two spreads is a jump to another peak of the map
_LABELLED_SPREADS = (10, 20, 40, 80)  # mm

_USUAL_COLOURS = (palette.BOARD_RED, palette.BOARD_GREEN, palette.HAND)
_PATH_COLOUR = "#35d0e6"
_STAR: dict[str, Any] = {"marker": "*", "ls": "none", "mfc": "white", "mec": palette.INK, "ms": 13}
_LEGEND: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "ncols": 2,
    "columnspacing": 1.2,
    "handletextpad": 0.5,
}


def aim_figure(advice: Advice) -> bytes:
    return drawn(partial(_draw, advice), _WIDTH, _HEIGHT)


def _draw(advice: Advice, figure: Figure) -> None:
    figure.set_layout_engine("constrained", w_pad=0.1)
    group_axes, map_axes, curve_axes = figure.subplots(1, 3, width_ratios=[1, 1, 0.72])
    _draw_group(group_axes, advice)
    _draw_map(map_axes, advice)
    _draw_curves(curve_axes, advice)
    for axes in figure.axes:
        axes.set_anchor("N")


def _draw_group(axes: Axes, advice: Advice) -> None:
    group = advice.group
    centre = 1000 * (advice.aimed_at + group.bias.value)
    places = 1000 * (advice.aimed_at + group.hits)
    ellipse = centre + 1000 * _ellipse(group.covariance)
    aim = 1000 * advice.aimed_at

    right, up = places[~group.is_stray][:_MOST_DOTS].T
    size = 13 if len(right) <= _FEW_DOTS else 4
    axes.scatter(right, up, s=size, c=palette.INK, lw=0, alpha=0.75, zorder=3)
    axes.plot(*aim, "+", color=palette.DART, ms=11, mew=2, zorder=4, label="aim")
    axes.plot(*centre, "o", color=palette.HAND, mec="white", ms=8, zorder=4, label="centre")
    axes.plot(*ellipse.T, color=palette.HAND, lw=1.5, label=f"{_ENCLOSED:.0%} of the group")
    if group.is_stray.any():
        axes.plot(*places[group.is_stray].T, "x", color=palette.MUTED, ms=5, label="stray")

    shown = np.vstack([ellipse, aim])
    if mean_spread(group.covariance) < _CLOSE_UP_SPREAD:
        middle = (shown.min(axis=0) + shown.max(axis=0)) / 2
        reach = max(np.ptp(shown, axis=0).max(), 2 * _RADII["outer_bull"])
    else:
        middle = np.zeros(2)
        reach = max(abs(shown).max(), _BOARD_VIEW)
    _paint_board(axes)
    _draw_wires(axes, palette.WHITE, 0.9)
    _frame_board(axes, middle, reach)
    axes.set_title(f"The group of {len(group.members):,} darts")
    axes.legend(**_LEGEND)


def _ellipse(covariance: Array) -> Array:
    """Points (count, 2) around the origin that enclose `_ENCLOSED` of a Gaussian."""
    angles = np.radians(np.arange(361))
    radius = np.sqrt(-2 * np.log(1 - _ENCLOSED))
    circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return circle @ np.linalg.cholesky(resolvable(covariance)).T


def _draw_map(axes: Axes, advice: Advice) -> None:
    edge = 1000 * (GRID[-1] + CELL / 2)
    points = advice.map.points
    on_board = 1000 * np.hypot(GRID[:, None], GRID) <= _RADII["double"]
    image = axes.imshow(
        points.T,
        cmap="magma",
        vmin=points[on_board].min(),
        origin="lower",
        extent=(-edge, edge, -edge, edge),
    )
    image.set_clip_path(Circle((0, 0), _RADII["double"], transform=axes.transData))
    bar = axes.figure.colorbar(image, axes.inset_axes((1.0, 0.2, 0.025, 0.6)))
    bar.outline.set_visible(False)
    _draw_wires(axes, palette.WHITE, 0.3)
    _frame_board(axes, np.zeros(2), _BOARD_VIEW)

    label = f"best aim: {bed_name(*advice.best_aim)}"
    axes.plot(*1000 * advice.best_aim, zorder=5, label=label, **_STAR)
    dots: dict[str, Any] = {"mfc": "white", "mec": palette.INK, "mew": 0.3, "ms": 3, "zorder": 4}
    axes.plot(*1000 * advice.plausible_aims.T, "o", label="its uncertainty", **dots)
    _draw_path(axes, advice)
    axes.set_title("Points a dart, for each aim")
    axes.legend(**_LEGEND)


def _draw_path(axes: Axes, advice: Advice) -> None:
    """Draw how the best aim moves as the group grows, with dotted lines for its jumps."""
    spreads = 1000 * np.array([scaled.spread for scaled in advice.scaled])
    aims = 1000 * np.array([scaled.best_aim for scaled in advice.scaled])
    jumps = 1 + np.flatnonzero(np.linalg.norm(np.diff(aims, axis=0), axis=1) > _JUMP)
    for stretch in np.split(aims, jumps):
        axes.plot(*stretch.T, color=_PATH_COLOUR, lw=2, solid_capstyle="round")
    for jump in jumps:
        axes.plot(*aims[jump - 1 : jump + 1].T, ":", color=_PATH_COLOUR, lw=1)
    axes.plot([], [], "o-", color=_PATH_COLOUR, ms=4, label="best at other spreads")

    labelled: list[Array] = []
    for spread in _LABELLED_SPREADS:
        aim = aims[abs(spreads - spread).argmin()]
        if any(np.linalg.norm(aim - other) < _JUMP for other in labelled):
            continue
        labelled.append(aim)
        axes.plot(*aim, "o", color=_PATH_COLOUR, mec=palette.INK, mew=0.5, ms=5, zorder=4)
        axes.annotate(
            f"{spread} mm",
            aim,
            (9, 0),
            textcoords="offset points",
            va="center",
            color="white",
            fontsize=8.5,
            zorder=6,
            path_effects=[withStroke(linewidth=2, foreground=palette.INK)],
        )


def _draw_curves(axes: Axes, advice: Advice) -> None:
    """Draw each usual aim's share of the best score, for groups of this shape."""
    spreads = [1000 * scaled.spread for scaled in advice.scaled]
    for name, colour in zip(USUAL_AIMS, _USUAL_COLOURS):
        shares = [100 * scaled.usual_scores[name] / scaled.score for scaled in advice.scaled]
        axes.plot(spreads, shares, color=colour, label=name)
    own_spread = 1000 * mean_spread(advice.group.covariance)
    if spreads[0] <= own_spread <= spreads[-1]:
        axes.axvline(own_spread, color=palette.INK, lw=1, ls="--", label="this group")
    axes.set(
        title="Noise moves the best aim",
        xscale="log",
        xlabel="spread, mm, for this shape of group",
        ylabel="score, % of the best aim's",
        xlim=(spreads[0], spreads[-1]),
    )
    plain_log_ticks(axes.xaxis)
    axes.set_box_aspect(1.2)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axes.legend(**_LEGEND | {"bbox_to_anchor": (0.5, -0.157)})


def _paint_board(axes: Axes) -> None:
    """Paint the beds in pale colours, from the outside in."""
    rings = (palette.BOARD_RED, palette.BOARD_GREEN)
    singles = (palette.BOARD_BLACK, palette.BOARD_CREAM)
    *sectored, outer_bull, bull = _RADII.values()
    for radius, colours in zip(sectored, (rings, singles, rings, singles)):
        for sector in range(len(SECTORS)):
            start = 90 - _SECTOR_ANGLE * (sector + 0.5)
            colour = _pale(colours[sector % 2])
            axes.add_patch(Wedge((0, 0), radius, start, start + _SECTOR_ANGLE, fc=colour))
    axes.add_patch(Circle((0, 0), outer_bull, fc=_pale(palette.BOARD_GREEN)))
    axes.add_patch(Circle((0, 0), bull, fc=_pale(palette.BOARD_RED)))


def _pale(colour: str) -> Any:
    return _PALENESS + (1 - _PALENESS) * np.array(to_rgb(colour))


def _draw_wires(axes: Axes, colour: str, opacity: float) -> None:
    style: dict[str, Any] = {"color": colour, "lw": 0.6, "alpha": opacity, "zorder": 1.5}
    for radius in _RADII.values():
        axes.add_patch(Circle((0, 0), radius, fill=False, **style))
    ends = np.array([_RADII["outer_bull"], _RADII["double"]])
    for sector in range(len(SECTORS)):
        angle = np.radians(_SECTOR_ANGLE * (sector + 0.5))
        axes.plot(ends * np.sin(angle), ends * np.cos(angle), **style)


def _frame_board(axes: Axes, middle: Array, reach: float) -> None:
    """Show the square within `reach` of `middle`, with the sectors' numbers and no axes."""
    for sector, number in enumerate(SECTORS):
        angle = np.radians(_SECTOR_ANGLE * sector)
        axes.text(
            _NUMBER_RADIUS * np.sin(angle),
            _NUMBER_RADIUS * np.cos(angle),
            str(number),
            ha="center",
            va="center",
            color=palette.MUTED,
            fontsize=9 * min(1, _BOARD_VIEW / reach),
            clip_on=True,
        )
    right, up = middle
    axes.set(xlim=(right - reach, right + reach), ylim=(up - reach, up + reach), aspect="equal")
    axes.set_axis_off()
