"""The wanted columns of a table as cells of text, whether it came from a file or a DataFrame."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from oche.models.arrays import Array
from oche.models.tables import cells

TRIAL_NAME = re.compile(r"[^\W\d]*\d+(\.0)?")
"""What numbers a trial in a row's first cell, such as 7, t7 or trial_7."""

Label = tuple[str, ...]
"""A row's first cell, and then its other cells that begin with a letter."""


class NumberCells(Sequence[str]):
    """Cells that have been read as numbers already. An empty one is NaN."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return str(self.values[index])


class Column(NamedTuple):
    heading: str
    unit: str
    """The unit that the table states, or empty if it states none."""
    cells: Sequence[str]


class Grid(NamedTuple):
    """The rows of data. The lists `rows`, `labels` and each column's `cells` are equally long."""

    columns: dict[str, Column]
    others: list[str]
    """The headings that were not asked for."""
    rows: list[Any]
    """What the user calls each row: its line in the file, or its entry in the DataFrame's index."""
    labels: list[Label]
    separator: str = ""
    blank: tuple[Any, ...] = ()
    """The rows that begin with a trial's number, but are empty in every wanted column."""
    empty: tuple[Any, ...] = ()
    """The other lines of a file that have cells, but nothing in the wanted ones."""

    def only(self, kept: Sequence[int]) -> "Grid":
        """The same grid with only the rows at these indices."""

        def selected(values: Sequence[Any]) -> Any:
            if isinstance(values, NumberCells):
                return NumberCells(values.values[list(kept)])
            return [values[index] for index in kept]

        columns = {
            name: column._replace(cells=selected(column.cells))
            for name, column in self.columns.items()
        }
        return self._replace(
            columns=columns, rows=selected(self.rows), labels=selected(self.labels)
        )


def label_of(row: Sequence[str]) -> Label:
    """The cells that may say what kind of row this is."""
    words = [cell for cell in row[1:] if cell[:1].isalpha() and not cells.is_empty(cell)]
    return row[0], *words
