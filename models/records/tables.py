"""Tables as people save them."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError, closest
from oche.models.records import cells
from oche.models.records.grid import Column, Grid, grid_of_file, grid_of_frame


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that were asked for, under those names. Each is checked when it is read."""

    source: str
    """The file's name, or "the table", for messages."""
    grid: Grid
    units: Mapping[str, str]

    def __len__(self) -> int:
        return len(self.grid.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.grid.columns

    def require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self]:
            others = {cells.name_key(heading): heading for heading in self.grid.others}
            guess = closest(cells.name_key(missing[0]), others)
            raise OcheError(
                f"{self.source} lacks the column{'s' * (len(missing) > 1)} {', '.join(map(repr, missing))}"
                + (f"; if {others[guess]!r} is meant, rename it" if guess else "")
            )

    def error(self, name: str, index: int, problem: str) -> OcheError:
        """About the cell at `index` of a column, under the heading and the row number that the user sees."""
        heading = self.grid.columns[name].heading
        return OcheError(f"{self.source}, column {heading!r}, row {self.grid.rows[index]}: {problem}")

    def states_unit(self, name: str) -> bool:
        return bool(self.grid.columns[name].unit)

    def texts(self, name: str) -> list[str]:
        self.require(name)
        return self.grid.columns[name].cells

    def numbers(self, name: str, *, gaps: bool = False) -> Array:
        """A column in the unit that was asked for. With `gaps`, an empty cell is NaN instead of an error."""
        self.require(name)
        column, unit = self.grid.columns[name], self.units[name]
        size = cells.unit_size(column.unit, unit) if column.unit and unit else 1.0
        if size is None:
            raise OcheError(
                f"{self.source}, column {column.heading!r}: the unit {column.unit!r} is not one of "
                f"{', '.join(cells.UNITS[unit])}"
            )
        values = self._parsed(name, column, size)
        if not gaps and np.isnan(values).any():
            raise self.error(name, int(np.argmax(np.isnan(values))), "a number is missing")
        return size * values

    @cached_property
    def _marks(self) -> set[str]:
        measured = (column for name, column in self.grid.columns.items() if self.units[name])
        return cells.decimal_marks(cell for column in measured for cell in column.cells)

    def _parsed(self, name: str, column: Column, size: float) -> Array:
        if self._marks == {"."} or not (self._marks or self.grid.separator == ";"):
            with suppress(ValueError):  # most columns are plain, and NumPy reads those faster
                values = np.array([cell or "nan" for cell in column.cells], dtype=float)
                if not np.isinf(values).any() and "_" not in "".join(column.cells):
                    return values
        marks = cells.decimal_marks(column.cells) or self._marks or {"," if self.grid.separator == ";" else "."}
        values = np.full(len(self), np.nan)
        for index, cell in enumerate(column.cells):
            if not cells.is_empty(cell):
                values[index] = self._number(name, index, cell, marks, size)
        return values

    def _number(self, name: str, index: int, cell: str, marks: set[str], size: float) -> float:
        if not cells.in_doubt(cell):
            marks = cells.decimal_marks([cell]) or marks & self._marks
        elif len(marks) > 1 or not (self._marks or marks <= set(cell)):
            advice = "write it as the other numbers" if self._marks else "add a decimal, as in 1.2340 or 1234.0"
            raise self.error(name, index, f"the mark in {cell!r} may set off decimals or thousands; {advice}")
        value = cells.number(cell, min(marks, default="."))
        if value is None and self.units[name] == "s" and (seconds := cells.clock_seconds(cell)) is not None:
            value = seconds / size  # a clock has its own units, whatever the heading says
        if value is None:
            raise self.error(name, index, f"{cell[:40]!r} is not a finite number")
        return value


def read_table(source: Any, units: Mapping[str, str]) -> Table:
    """Read a CSV file, a DataFrame or a mapping of columns.

    `units` names every column of interest, present or not, with its unit: a key of `cells.UNITS`, or "" for labels.
    """
    if isinstance(source, str | os.PathLike):
        table = Table(str(source), grid_of_file(Path(source), units), units)
    elif isinstance(source, Mapping) or hasattr(source, "columns"):
        table = Table("the table", grid_of_frame(source, units), units)
    else:
        raise OcheError(f"a table must be the path of a CSV file or a DataFrame, not {type(source).__name__}")
    if not len(table):
        raise OcheError(f"{table.source} has no rows below its header")
    return table
