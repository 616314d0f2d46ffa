"""Reading a table's columns as numbers in our units, with errors that name the cell at fault."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError, closest, plural, quoted, warn
from oche.models.tables import cells
from oche.models.tables.csv_rows import grid_of_file, header_of_file
from oche.models.tables.frames import FRAME_SOURCE, grid_of_frame, header_of_frame
from oche.models.tables.grid import Grid, NumberCells
from oche.models.tables.headings import Rename, Units, names_in, no_header
from oche.models.tables.plain_rows import plain_grid
from oche.models.tables.summary_rows import summary_rows

_DAY = 24 * cells.HOUR
_NEAR_WRAP = 60.0  # s; a clock has wrapped around if it has readings this near to both of its ends
_MOST_WARNINGS = 12  # summary rows that get a warning each
_LONGEST_QUOTE = 40  # characters of a cell that a message repeats


class _Parsed(NamedTuple):
    """A column in the unit that the table states."""

    values: Array
    """It is NaN for each cell that is empty or cannot be read."""
    error: OcheError | None
    """The error about the first cell that cannot be read."""


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that were asked for, under those names. Each is checked when it is read."""

    source: str
    """The file's name, or "the table", for messages."""
    grid: Grid
    units: Units
    _cache: dict[str, _Parsed] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.grid.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.grid.columns

    def require(self, *names: str) -> None:
        """Refuse the table unless it has these columns."""
        missing = [name for name in names if name not in self]
        if not missing:
            return
        message = f"{self.source} lacks the {plural('column', len(missing))} {quoted(missing)}"
        others = {cells.name_key(heading): heading for heading in self.grid.others}
        if similar := closest(cells.name_key(missing[0]), others):
            message += f"; if {others[similar]!r} is meant, rename it"
        raise OcheError(message)

    def error(self, name: str, index: int, problem: str) -> OcheError:
        """Make an error about one cell, under the heading and the row number that the user sees."""
        row = self.grid.rows[index]
        return OcheError(f"{self.source}, column {self.heading(name)!r}, row {row}: {problem}")

    def heading(self, name: str) -> str:
        return self.grid.columns[name].heading

    def has_values(self, name: str) -> bool:
        """Whether the column is there, and some cell of it is not empty."""
        if name not in self:
            return False
        texts = self.texts(name)
        if isinstance(texts, NumberCells):
            return not np.isnan(texts.values).all()
        return not all(map(cells.is_empty, texts))

    def with_aliases(self, aliases: Mapping[str, str]) -> "Table":
        """The same table, in which each of these new names stands for one of its columns."""
        columns = {alias: self.grid.columns[name] for alias, name in aliases.items()}
        return replace(self, grid=self.grid._replace(columns=self.grid.columns | columns))

    def states_unit(self, name: str) -> bool:
        return bool(self.grid.columns[name].unit)

    def texts(self, name: str) -> Sequence[str]:
        self.require(name)
        return self.grid.columns[name].cells

    def numbers(self, name: str, *, gaps: bool = False) -> Array:
        """A column in the wanted unit. With `gaps`, an empty cell is NaN instead of an error."""
        self.require(name)
        column = self.grid.columns[name]
        unit = self.units[name]
        size = self._unit_size(name)
        if size is None:
            raise OcheError(
                f"{self.source}, column {column.heading!r}: the unit {column.unit!r} is not one of "
                f"{', '.join(cells.UNITS[unit])}"
            )
        values, error = self._parsed(name)
        if error:
            raise error
        missing = np.isnan(values)
        if missing.any() and not gaps:
            raise self.error(name, int(missing.argmax()), "a number is missing")
        if unit == "s":
            return _unwrapped(size * values, column.cells)
        return size * values

    def not_empty(self) -> "Table":
        if not len(self):
            raise OcheError(f"{self.source} has no rows below its header")
        return self

    def without_summaries(self, by_numbers: bool = True) -> "Table":
        """Leave out, with a warning, the rows that hold a mean or another statistic of others.

        They are found by their labels, and unless that takes too long also `by_numbers`.
        """
        columns = [self._parsed(name).values for name in self._measured if by_numbers]
        values = np.reshape(columns, (len(columns), len(self))).T
        summaries = summary_rows(values, self.grid.labels)
        if not summaries:
            return self
        named = sorted(summaries)[:_MOST_WARNINGS]
        messages = [self._summary_warning(index, summaries[index]) for index in named]
        if len(summaries) > len(named):
            messages[-1] += f", as are {len(summaries) - len(named):,} more"
        for message in messages:
            warn(message)
        kept = [index for index in range(len(self)) if index not in summaries]
        return Table(self.source, self.grid.only(kept), self.units)

    def _summary_warning(self, index: int, statistic: str) -> str:
        words = " ".join(cell for cell in self.grid.labels[index] if cell[:1].isalpha())
        subject = repr(words[:_LONGEST_QUOTE]) if words else "it"
        return (
            f"{self.source}, row {self.grid.rows[index]}: {subject} is taken for {statistic} "
            "of other rows, and left out"
        )

    @property
    def _measured(self) -> list[str]:
        """The names of the columns that hold quantities, and not labels."""
        return [name for name in self.grid.columns if self.units[name]]

    @cached_property
    def _certain_marks(self) -> set[str]:
        """The decimal marks that some measured cell certainly uses."""
        marks: set[str] = set()
        for name in self._measured:
            marks |= cells.decimal_marks(self.texts(name))
        return marks

    @property
    def _likely_marks(self) -> set[str]:
        """The certain marks, or else the one that usually goes with the table's separator."""
        usual = "," if self.grid.separator == ";" else "."
        return self._certain_marks or {usual}

    def _unit_size(self, name: str) -> float | None:
        """The size of the column's stated unit in the wanted one, or None if it is unknown."""
        stated = self.grid.columns[name].unit
        wanted = self.units[name]
        return cells.unit_size(stated, wanted) if stated and wanted else 1.0

    def _parsed(self, name: str) -> _Parsed:
        if name not in self._cache:
            self._cache[name] = self._parse_at_once(name) or self._parse_by_cell(name)
        return self._cache[name]

    def _parse_at_once(self, name: str) -> _Parsed | None:
        """Let NumPy read a column of plain numbers, which is faster. Any other gives None."""
        texts = self.texts(name)
        if isinstance(texts, NumberCells):
            return _Parsed(texts.values, None)
        if self._likely_marks != {"."} or "_" in "".join(texts):  # NumPy would read 1_0 as 10.
            return None
        try:
            values = np.array([cell or "nan" for cell in texts], dtype=float)
        except ValueError:
            return None
        return None if np.isinf(values).any() else _Parsed(values, None)

    def _parse_by_cell(self, name: str) -> _Parsed:
        texts = self.texts(name)
        marks = cells.decimal_marks(texts) or self._likely_marks
        values = np.full(len(self), np.nan)
        first_error = None
        for index, cell in enumerate(texts):
            if cells.is_empty(cell):
                continue
            try:
                values[index] = self._number(name, index, cell, marks)
            except OcheError as error:
                first_error = first_error or error
        return _Parsed(values, first_error)

    def _number(self, name: str, index: int, cell: str, column_marks: set[str]) -> float:
        """Read one cell, in the unit that the table states."""
        value = cells.number(cell, self._decimal_mark(name, index, cell, column_marks))
        if value is not None:
            return value
        seconds = cells.clock_seconds(cell) if self.units[name] == "s" else None
        if seconds is None:
            raise self.error(name, index, f"{cell[:_LONGEST_QUOTE]!r} is not a finite number")
        # A clock has its own units, whatever the heading says.
        return seconds / (self._unit_size(name) or 1.0)

    def _decimal_mark(self, name: str, index: int, cell: str, column_marks: set[str]) -> str:
        """Choose the decimal mark for one cell. A cell such as 1,234 needs evidence from others."""
        if not cells.is_ambiguous(cell):
            marks = cells.decimal_marks([cell]) or (column_marks & self._certain_marks)
            return min(marks, default=".")
        mark = min(column_marks)
        if len(column_marks) == 1 and (self._certain_marks or mark in cell):
            return mark
        if self._certain_marks:
            advice = "write it as the other numbers"
        else:
            advice = "add a decimal, as in 1.2340 or 1234.0"
        problem = f"the mark in {cell!r} may set off decimals or thousands; {advice}"
        raise self.error(name, index, problem)


def _unwrapped(seconds: Array, texts: Sequence[str]) -> Array:
    """Let times go on counting where the clock wraps around, as at midnight.

    The rows may be in any order. A clock that shows only minutes and seconds wraps every hour.
    """
    known = seconds[~np.isnan(seconds)]
    if not len(known) or not 0 <= known.min() < _NEAR_WRAP:
        return seconds
    latest = texts[int(np.nanargmax(seconds))]
    period = cells.HOUR if latest.count(":") == 1 else _DAY
    if not period - _NEAR_WRAP < known.max() <= period:
        return seconds
    readings = np.unique(known)
    before_longest_gap = readings[np.argmax(np.diff(readings))]
    return np.where(seconds <= before_longest_gap, seconds + period, seconds)


def read_table(source: Any, units: Units) -> Table:
    """Read a CSV file, a DataFrame or a mapping of columns.

    `units` names every column of interest, present or not, with its unit: a key of `cells.UNITS`,
    or "" for labels.
    """
    return all_rows(source, units).without_summaries().not_empty()


def all_rows(source: Any, units: Units, rename: Rename = list, *, is_long: bool = False) -> Table:
    """Read a table with any summary rows. One that `is_long` is first tried as plain numbers."""
    if not _is_file(source):
        return Table(FRAME_SOURCE, grid_of_frame(source, units, rename), units)
    path = Path(source)
    grid = plain_grid(path, units, rename) if is_long else None
    return Table(str(source), grid or grid_of_file(path, units, rename), units)


def read_header(source: Any, units: Units) -> list[str]:
    """Only the headings, by which a caller can tell what kind of table it has."""
    if _is_file(source):
        return header_of_file(Path(source), units)
    header = header_of_frame(source)
    if not names_in(header, units):
        raise no_header(FRAME_SOURCE, units)
    return header


def _is_file(source: Any) -> bool:
    """Tell a file from a DataFrame, and refuse anything else."""
    if isinstance(source, str | os.PathLike):
        return True
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return False
    raise OcheError(
        f"a table must be the path of a CSV file or a DataFrame, not {type(source).__name__}"
    )
