"""The panel that shows hits in every view: their map with a scale in cm, a key, and statistics."""

import math

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from oche.models.arrays import Array
from oche.models.lengths import cm_decimals
from oche.videos import overlay, palette
from oche.videos.render.camera import Rectangle, Size
from oche.videos.render.hit_map import HitMap, draw_aim
from oche.videos.render.sheet import card
from oche.videos.scene.group import FEWEST_FOR_REGION, ThrowGroup, failure

_WIDE = 1.2  # the aspect ratio above which the key is beside the map
_TALLEST_FOR_ONE_THROW = 1.1  # the card's height over its width
_TEXT_SIZE = 0.8  # times that of the sheet, at most
_ROUNDING_UP = 2.5  # the largest factor by which a step grows to 1, 2 or 5 times a power of ten

# These are in heights of the panel's text.
_KEY_WIDTH = 12.5
_KEY_GAP = 1.5  # between the map and a key beside it
_LINE_SPACING = 1.4
_WIDE_PANEL = (2.2 * _KEY_WIDTH, 13)  # the least width and height; text shrinks to keep them
_TALL_PANEL = (_KEY_WIDTH, 18)
_MARKER_SIZE = 1.25  # on the map
_SMALL_TEXT = 0.8
_ARROW_INSET = 0.3
_SCALE_WIDTH = 2.7  # to the left of the map
_SCALE_HEIGHT = 1.5  # under the map
_SCALE_BASELINE = 1.05
_TICK_LENGTH = 0.25
_TICK_WIDTH = 0.07
_TICK_INSET = 0.6  # from the ends of an axis, so that a label fits
_TICK_LABEL_DISTANCE = 1.6  # tick lengths

# The key has rows of text. Its columns and symbols are in heights of the text.
_KEY_ROWS = 6.2  # under a map, with the table of a group
_SINGLE_KEY_ROWS = 2
_HEADING_ROW = 1.5
_MEAN_ROW = 2.5
_SPREAD_ROW = 3.5
_OMISSIONS_ROW = 5
_AIM_SYMBOL_COLUMN = 0.7
_AIM_NAME_COLUMN = 1.8
_HIT_SYMBOL_COLUMN = 5.1
_REGION_SYMBOL_COLUMNS = (4.5, 5.7)
_AIM_SYMBOL_SIZE = 1.1
_HIT_SYMBOL_RADIUS = 0.3
_REGION_SYMBOL_WIDTH = 0.14
_SECOND_NAME_COLUMN = 6.1
_TABLE_COLUMN = 7.6  # the right edge of the first numbers
_TABLE_COLUMN_WIDTH = 4.2


class HitPanel:
    """A card with the map. The key is beside the map in a wide panel, and else beneath it."""

    def __init__(self, group: ThrowGroup, size: Size, sheet_text_height: float) -> None:
        self._group = group
        single = len(group.replays) == 1
        tallest = _TALLEST_FOR_ONE_THROW if single else math.inf
        self._blank, inside = card(size, sheet_text_height, tallest)
        width, height = inside.size
        wide = width > _WIDE * height
        least_width, least_height = _WIDE_PANEL if wide else _TALL_PANEL
        text = min(_TEXT_SIZE * sheet_text_height, width / least_width, height / least_height)
        text = max(text, 1)
        self._text = text

        if wide:
            area, key = inside.beside(1 - (_KEY_WIDTH + _KEY_GAP) * text / width)
            rows_above_middle = 1 if single else 3
            top = (key.top + key.bottom) / 2 - rows_above_middle * _LINE_SPACING * text
            self._key_origin = key.left + _KEY_GAP * text, top
        else:
            rows = _SINGLE_KEY_ROWS if single else _KEY_ROWS
            area, key = inside.stacked(1 - rows * _LINE_SPACING * text / height)
            self._key_origin = key.left, key.top + text
        left = area.left + round(_SCALE_WIDTH * text)
        bottom = area.bottom - round(_SCALE_HEIGHT * text)
        self._area = Rectangle(left, area.top, area.right, bottom)
        self._map = HitMap(group, self._area.size, _MARKER_SIZE * text)
        self._draw_scale()

    def picture(
        self, landed: NDArray[np.bool_] | None = None, with_statistics: bool = True
    ) -> Image.Image:
        """Draw the throws that have `landed`, or all.

        The statistics also count throws that fell short, as they are scored.
        """
        if landed is None:
            landed = np.ones_like(self._map.arrived)
        image = self._blank.copy()
        image.paste(self._map.picture(landed, with_statistics), self._area.corner)
        if self._group.task.target.is_bin:
            place = np.add(self._area.corner, _ARROW_INSET * self._text)
            self._small_label(image, place, "↑ throw", "la")
        self._draw_key(image, len(landed))
        omissions_row = 1
        if len(landed) > 1:
            self._draw_table(image, self._group.misses[landed & with_statistics])
            omissions_row = _OMISSIONS_ROW
        self._write(image, 0, omissions_row, self.omissions(landed), palette.DART)
        return image

    def omissions(self, landed: NDArray[np.bool_]) -> str:
        """Count, in words, the landed throws that the map does not show."""
        arrived = self._map.arrived[landed]
        counts = {
            failure(self._group.task): (~arrived).sum(),
            "out of view": (arrived & ~self._map.in_view[landed]).sum(),
        }
        return ", ".join(f"{count} {words}" for words, count in counts.items() if count)

    def _small_label(self, image: Image.Image, place: Array, words: str, anchor: str) -> None:
        overlay.label(image, place, words, _SMALL_TEXT * self._text, palette.MUTED, anchor)

    def _draw_scale(self) -> None:
        """Mark the centimetres from the aim, in the same steps on both axes."""
        area = self._area
        step = self._tick_step()
        for value, y in self._ticks(step, axis=1):
            self._draw_tick(value, (area.left, area.top + y), (-1, 0), "rm")
        baseline = area.bottom + _SCALE_BASELINE * self._text
        if not self._map.in_line:
            for value, x in self._ticks(step, axis=0):
                self._draw_tick(value, (area.left + x, area.bottom), (0, 1), "mt")
        corner = np.array([area.left - _SCALE_WIDTH * self._text, baseline])
        self._small_label(self._blank, corner, "cm", "ls")
        if self._map.in_line:
            order = "by distance" if self._group.task.target.is_bin else "by height"
            under_strip = np.array([area.left + self._map.face[0], baseline])
            self._small_label(self._blank, under_strip, order, "ls")

    def _tick_step(self) -> float:
        """Return a round step in cm at which a second tick still fits beside that of the aim."""
        text = self._text
        _, aim = self._map.pixels(np.zeros(2))
        longer_side = max(aim, self._map.face[1] - aim) - _TICK_INSET * text
        pixels = np.clip(longer_side / _ROUNDING_UP, text, 3 * text)
        pixels_per_cm = self._map.scale / 100
        locator = MaxNLocator(1, steps=[1, 2, 5, 10], min_n_ticks=1)
        first, second, *_ = locator.tick_values(0, pixels / pixels_per_cm)
        return second - first

    def _ticks(self, step: float, axis: int) -> list[tuple[float, float]]:
        """Return the value in cm and the pixel of each tick along the map's x or y axis."""
        aim = self._map.pixels(np.zeros(2))[axis]
        direction = -1 if axis == 1 else 1  # Pixels count downwards.
        pixels_per_cm = direction * self._map.scale / 100
        inset = _TICK_INSET * self._text
        ends = np.array([inset, self._map.face[axis] - inset])
        low, high = sorted((ends - aim) / pixels_per_cm)
        values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        return [(value, aim + value * pixels_per_cm) for value in values]

    def _draw_tick(
        self, value: float, place: tuple[float, float], outwards: tuple[int, int], anchor: str
    ) -> None:
        start = np.array(place)
        tick = _TICK_LENGTH * self._text * np.array(outwards)
        width = _TICK_WIDTH * self._text
        overlay.line(self._blank, np.array([start, start + tick]), palette.MUTED, width)
        number = overlay.with_minus_sign(f"{value:zg}")
        self._small_label(self._blank, start + _TICK_LABEL_DISTANCE * tick, number, anchor)

    def _in_key(self, column: float, row: float) -> Array:
        """Return the pixel of a place in the key."""
        left, top = self._key_origin
        return np.array([left + column * self._text, top + row * _LINE_SPACING * self._text])

    def _write(
        self,
        image: Image.Image,
        column: float,
        row: float,
        words: str,
        colour: str = palette.INK,
        right_aligned: bool = False,
    ) -> None:
        room = _KEY_WIDTH if right_aligned else _KEY_WIDTH - column
        size = overlay.fitted_size(words, self._text, room * self._text)
        anchor = "rm" if right_aligned else "lm"
        overlay.label(image, self._in_key(column, row), words, size, colour, anchor)

    def _draw_key(self, image: Image.Image, throws: int) -> None:
        text = self._text
        draw_aim(image, self._in_key(_AIM_SYMBOL_COLUMN, 0), _AIM_SYMBOL_SIZE * text)
        self._write(image, _AIM_NAME_COLUMN, 0, "aim")
        if throws == 1:
            place = self._in_key(_HIT_SYMBOL_COLUMN, 0)
            overlay.dot(image, place, palette.HIT, _HIT_SYMBOL_RADIUS * text, rim=palette.INK)
            self._write(image, _SECOND_NAME_COLUMN, 0, "hit")
        if throws >= FEWEST_FOR_REGION:
            ends = np.array([self._in_key(column, 0) for column in _REGION_SYMBOL_COLUMNS])
            overlay.line(image, ends, palette.HAND, _REGION_SYMBOL_WIDTH * text)
            name = "95% band" if self._map.in_line else "95% ellipse"
            self._write(image, _SECOND_NAME_COLUMN, 0, name)

    def _draw_table(self, image: Image.Image, misses: Array) -> None:
        """Write the mean, and the standard deviation about it, as `oche evaluate` gives them."""
        self._write(image, 0, _HEADING_ROW, "cm", palette.MUTED)
        self._write(image, 0, _MEAN_ROW, "mean", palette.MUTED)
        self._write(image, 0, _SPREAD_ROW, "spread", palette.MUTED)
        decimals = cm_decimals(self._group.rms)
        for axis, name in enumerate(self._group.task.target.axis_names):
            column = _TABLE_COLUMN + _TABLE_COLUMN_WIDTH * axis
            self._write(image, column, _HEADING_ROW, name, palette.MUTED, right_aligned=True)
            if len(misses) > 1:
                centimetres = 100 * misses[:, axis]
                mean = overlay.with_minus_sign(f"{centimetres.mean():+z.{decimals}f}")
                spread = f"{centimetres.std():.{decimals}f}"
                self._write(image, column, _MEAN_ROW, mean, right_aligned=True)
                self._write(image, column, _SPREAD_ROW, spread, right_aligned=True)
