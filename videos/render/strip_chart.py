"""Curves over one time axis, in strips with limits.

Pillow draws them, since loading Matplotlib's figures would take a third of a calibration's time.
All lengths are in pixels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw

from oche.models.arrays import Array
from oche.models.records.files import atomic
from oche.videos import overlay, palette

_WIDTH = 1100
_LEFT = 70
_RIGHT = _WIDTH - 30
_TEXT = 14
_LINE = 22  # the height of a line of text
_HEADING = 34  # above each strip
_STRIP = 130
_HEADROOM = 0.09  # share of a strip's values that is added above and below them
_SUPERSAMPLING = 2
_CURVE_WIDTH = 2
_SWATCH = 20
_GRID = "#e9e7e2"
_FORBIDDEN = "#fbe6e1"
_MOST_NOTE_ROWS = 2
_MOST_POINTS = 1500  # of a curve; of more, each run gives its least and its greatest


class Curve(NamedTuple):
    times: Array
    values: Array
    colour: str
    name: str = ""
    """It is given only for a curve that the chart's legend lacks."""


class Strip(NamedTuple):
    title: str
    unit: str
    curves: list[Curve]
    limits: tuple[float, ...]
    """Nothing, the least allowed value, or that and the greatest."""


@dataclass(frozen=True)
class StripChart:
    title: str
    is_alarm: bool
    legend: Mapping[str, str]
    """The colour of each name."""
    strips: Sequence[Strip]
    end: float
    """The last time, in s. The first is 0."""
    marks: Mapping[str, float]
    """At most two named times."""
    notes: Sequence[str]

    def save(self, path: Path) -> None:
        face = overlay.font(_TEXT)
        notes = [
            row
            for note in self.notes
            for row in overlay.wrapped(note, face, _RIGHT - _LEFT, _MOST_NOTE_ROWS)
            if row
        ]
        keys = _legend_places(self.legend)
        top = 3 * _LINE + _LINE * keys[-1][1]
        bottom = top + len(self.strips) * (_HEADING + _STRIP)
        image = Image.new("RGB", (_WIDTH, bottom + (4 + len(notes)) * _LINE), palette.WHITE)

        size = overlay.fitted_size(self.title, 1.4 * _TEXT, _RIGHT - _LEFT, bold=True)
        colour = palette.DART if self.is_alarm else palette.INK
        overlay.label(image, (_LEFT, _LINE), self.title, size, colour, "lm", bold=True)
        for (x, row), (name, colour) in zip(keys, self.legend.items()):
            _key(image, x, (2.5 + row) * _LINE, name, colour)
        for index, strip in enumerate(self.strips):
            self._draw_strip(image, strip, top + index * (_HEADING + _STRIP) + _HEADING)
        self._draw_time_axis(image, bottom)
        for row, note in enumerate(notes):
            overlay.label(image, (_LEFT, bottom + (3.7 + row) * _LINE), note, _TEXT, anchor="lm")
        with atomic(path) as scratch:
            image.save(scratch, "PNG", compress_level=3)

    def _x(self, times: Array | float) -> Array:
        return _LEFT + (_RIGHT - _LEFT) * np.asarray(times) / self.end

    def _draw_strip(self, image: Image.Image, strip: Strip, top: int) -> None:
        values = np.concatenate([strip.limits, [0], *(curve.values for curve in strip.curves)])
        headroom = _HEADROOM * (np.ptp(values) or 1)
        least = values.min() - headroom
        most = values.max() + headroom

        def y(value: Array | float) -> Array:
            return top + _STRIP * (most - np.asarray(value)) / (most - least)

        draw = ImageDraw.Draw(image)
        for limit, edge in zip(strip.limits, (least, most)):
            upper, lower = sorted([float(y(limit)), float(y(edge))])
            draw.rectangle((_LEFT, upper, _RIGHT, lower), _FORBIDDEN)
        for tick in _ticks(least, most, 5):
            draw.line((_LEFT, float(y(tick)), _RIGHT, float(y(tick))), _GRID)
            text = overlay.with_minus_sign(f"{tick:,.6g}")
            overlay.label(image, (_LEFT - 8, float(y(tick))), text, _TEXT - 1, palette.MUTED, "rm")
        for x in self._x(_ticks(0, self.end, 12)):
            draw.line((x, top, x, top + _STRIP), _GRID)
        for limit in strip.limits:
            draw.line((_LEFT, float(y(limit)), _RIGHT, float(y(limit))), palette.DART)
        for x in self._x(np.array(list(self.marks.values()))):
            draw.line((x, top, x, top + _STRIP), palette.MUTED)

        # The curves are drawn larger and then shrunk, since Pillow has no anti-aliasing.
        size = _SUPERSAMPLING * (_RIGHT - _LEFT), _SUPERSAMPLING * _STRIP
        layer = Image.new("RGBA", size)
        for curve in strip.curves:
            times, heights = _thinned(curve)
            points = _SUPERSAMPLING * np.column_stack([self._x(times) - _LEFT, y(heights) - top])
            width = _SUPERSAMPLING * _CURVE_WIDTH
            ImageDraw.Draw(layer).line(points.ravel().tolist(), curve.colour, width)
        layer = layer.reduce(_SUPERSAMPLING)
        image.paste(layer, (_LEFT, top), layer)
        _draw_heading(image, strip, top - _LINE / 2)

    def _draw_time_axis(self, image: Image.Image, bottom: int) -> None:
        for tick in _ticks(0, self.end, 12):
            place = float(self._x(tick)), bottom + _LINE / 2
            overlay.label(image, place, f"{tick:.6g}", _TEXT - 1, palette.MUTED, "mm")
        row = bottom + 1.5 * _LINE
        overlay.label(image, (_LEFT, row), "Time, s", _TEXT, anchor="lm")
        in_order = sorted(self.marks.items(), key=lambda mark: mark[1])
        for (name, time), side in zip(in_order, ["mm"] if len(in_order) == 1 else ["rm", "lm"]):
            text = {"mm": f"{name}", "rm": f"{name} ↑", "lm": f"↑ {name}"}[side]
            shift = {"mm": 0, "rm": 6, "lm": -6}[side]  # which puts the arrow under its line
            overlay.label(image, (float(self._x(time)) + shift, row), text, _TEXT, anchor=side)


def _draw_heading(image: Image.Image, strip: Strip, y: float) -> None:
    overlay.label(image, (_LEFT, y), strip.title, _TEXT + 1, anchor="lm", bold=True)
    x = _LEFT + overlay.font(_TEXT + 1, bold=True).getlength(f"{strip.title}  ")
    overlay.label(image, (x, y), strip.unit, _TEXT, palette.MUTED, "lm")
    x = _RIGHT + _SWATCH
    for curve in reversed(strip.curves):
        if curve.name:
            x -= _key_width(curve.name)
            _key(image, x, y, curve.name, curve.colour)


def _key(image: Image.Image, x: float, y: float, name: str, colour: str) -> None:
    ImageDraw.Draw(image).line((x, y, x + 0.75 * _SWATCH, y), colour, 2 * _CURVE_WIDTH)
    overlay.label(image, (x + _SWATCH, y), name, _TEXT, anchor="lm")


def _key_width(name: str) -> float:
    return overlay.font(_TEXT).getlength(name) + 2 * _SWATCH


def _legend_places(legend: Mapping[str, str]) -> list[tuple[float, int]]:
    """The x and the row of each name."""
    places = []
    x = float(_LEFT)
    row = 0
    for name in legend:
        if x > _LEFT and x + _key_width(name) > _RIGHT + _SWATCH:
            x = _LEFT
            row += 1
        places.append((x, row))
        x += _key_width(name)
    return places


def _ticks(least: float, most: float, count: int) -> Array:
    ticks = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(least, most))
    return ticks[(least <= ticks) & (ticks <= most)] + 0.0


def _thinned(curve: Curve) -> tuple[Array, Array]:
    """Drop points of a long curve, but none of its peaks."""
    if len(curve.times) <= _MOST_POINTS:
        return curve.times, curve.values
    starts = np.arange(0, len(curve.times), 2 * len(curve.times) // _MOST_POINTS + 1)
    extremes = [pick.reduceat(curve.values, starts) for pick in (np.minimum, np.maximum)]
    return np.repeat(curve.times[starts], 2), np.column_stack(extremes).ravel()
