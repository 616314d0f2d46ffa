"""A Markdown page with figures and tables, which is written to a folder or shown in a notebook."""

import re
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from oche.models.errors import OcheWarning, choose
from oche.models.lengths import cm_decimals
from oche.models.records.files import atomic, write_table, write_text
from oche.models.tables.export import data_frame, write_csv
from oche.videos.render.charts import chart

Row = dict[str, Any]

_PIXELS_PER_INCH = 130
_PLAIN_DIGITS = 10  # before the point; a larger number gets an exponent
_TABLE_LINK = r"(?<![!\\])\[(\w+)\.csv\]\(\1\.csv\)"


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of an analysis, a sweep, a comparison or a study."""

    page: str
    """The text, in Markdown."""
    figures: dict[str, bytes]
    """PNG images, by the name of their file without its suffix."""
    tables: dict[str, list[Row]]
    """Rows, by the name of their CSV file without its suffix."""
    lines: list[str]
    """A summary in plain text."""

    def to_frame(self, table: str | None = None) -> Any:
        """Return one of `tables` as a pandas DataFrame; by default the first."""
        first = next(iter(self.tables))
        name = choose("table", table or first, self.tables)
        return data_frame(self.tables[name])

    def __repr__(self) -> str:
        return "\n".join(self.lines)

    def _repr_markdown_(self) -> str:
        """Return the page for a notebook, where there is no folder to link to.

        Figures are embedded, links to tables become calls of `to_frame`, and headings get smaller.
        """
        page = re.sub(_TABLE_LINK, r'`to_frame("\1")`', self.page)
        for name, image in self.figures.items():
            encoded = b64encode(image).decode()
            page = page.replace(f"]({name}.png)", f"](data:image/png;base64,{encoded})")
        return re.sub(r"(?m)^#", "###", page)


def write_report(
    report: Report, page: Path, fixed_columns: Mapping[str, Sequence[str]] | None = None
) -> None:
    """Write the page, and its tables and figures into the same folder.

    A table may hold users' text, so it is escaped for spreadsheets. The exceptions are the tables
    named in `fixed_columns`: they are written as plain UTF-8, with that header even without rows.
    """
    write_text(page, report.page)
    for name, rows in report.tables.items():
        path = page.with_name(f"{name}.csv")
        if fixed_columns and name in fixed_columns:
            write_table(path, rows, fixed_columns[name])
        else:
            write_csv(path, rows)
    for name, image in report.figures.items():
        with atomic(page.with_name(f"{name}.png")) as scratch:
            scratch.write_bytes(image)


def png(draw: Callable[[Figure], None], pixels: tuple[int, int], inches: float = 11.0) -> bytes:
    """Return the image that `draw` makes of an empty figure, laid out as `inches` wide."""
    file = BytesIO()
    with chart(file, pixels, inches) as figure:
        draw(figure)
    return file.getvalue()


def drawn(draw: Callable[[Figure], None], width: float, height: float) -> bytes:
    """Return `png` of a figure whose size is given in inches."""
    pixels = round(_PIXELS_PER_INCH * width), round(_PIXELS_PER_INCH * height)
    return png(draw, pixels, width)


def cm(metres: float | Sequence[float], beside: float) -> str:
    """Format a length, or a (value, low, high) interval, in centimetres.

    `beside` is the RMS miss in m that it will be compared with, which sets the number of decimals.
    """
    digits = cm_decimals(beside)

    def formatted(length: float) -> str:
        rounded = round(100 * length, digits) + 0.0  # adding zero turns -0.0 into 0.0
        return f"{rounded:.{digits}f}"

    value, *ends = map(formatted, np.ravel(metres).tolist())
    return f"{value} ({' to '.join(ends)})" if ends else value


def significant(value: float, digits: int = 3) -> str:
    """Round to so many significant digits, and write large numbers without an exponent."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(digits, _PLAIN_DIGITS)}g}"


@contextmanager
def recorded_warnings(*, repeat: bool) -> Iterator[list[str]]:
    """Yield a list that holds the block's distinct `OcheWarning` messages once the block has ended.

    With `repeat` they are also issued again. Warnings of other categories always are.
    """
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", OcheWarning)
            yield messages
    finally:
        distinct = {str(warning.message): warning for warning in caught}
        for message, warning in distinct.items():
            is_ours = issubclass(warning.category, OcheWarning)
            if is_ours:
                messages.append(message)
            if repeat or not is_ours:
                warnings.warn(warning.message, stacklevel=4)
