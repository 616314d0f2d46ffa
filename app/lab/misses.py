"""Reading where the throws landed: from a log's own columns, or from a file of landings."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oche.lab import lost_values
from oche.lab.throw_rows import ThrowRows
from oche.models.arrays import Array, Integers
from oche.models.errors import OcheError, plural
from oche.models.records.summary import miss_columns
from oche.models.tables import cells
from oche.models.tables.reader import Table, all_rows
from oche.models.task import Task

Counts = Sequence[tuple[str, int]]
"""Each log's name, and the number of its throws."""


class Misses(NamedTuple):
    """The misses of N throws, and the cells that hold them."""

    table: Table
    columns: list[str]
    values: Array
    """(N, D), in m. It is NaN for a landing that was not seen."""
    rows: Integers

    @property
    def seen(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.values).any(axis=1))

    def select(self, which: Integers | slice) -> "Misses":
        return self._replace(values=self.values[which], rows=self.rows[which])


def miss_units(task: Task) -> dict[str, str]:
    return {"miss": "m"} | {f"miss_{axis}": "m" for axis in task.target.axis_names}


def has_misses(table: Table, task: Task) -> bool:
    return any(table.has_values(column) for column in miss_units(task))


def misses_in_log(table: Table, throws: Sequence[ThrowRows], task: Task, all_seen: bool) -> Misses:
    """Take each throw's miss from any of its rows. With `all_seen`, each throw must have one."""
    columns, numbers = _read_columns(table, task)
    values = np.full((len(throws), len(columns)), np.nan)
    rows = np.zeros(len(throws), np.int64)
    for index, throw in enumerate(throws):
        if all_seen or not np.isnan(numbers[throw.rows]).all():
            for axis, column in enumerate(columns):
                rows[index] = throw.miss_row(column, numbers[:, axis])
                values[index, axis] = numbers[rows[index], axis]
    return Misses(table, columns, values, rows)


def read_landings(path: Path, task: Task, throws: Counts) -> Misses:
    """Read a row for each throw, in the order of the logs."""
    units = {"throw": ""} | miss_units(task)
    table = all_rows(path, units).without_summaries()
    columns, numbers = _read_columns(table, task)
    _check_order(table)
    is_empty = np.isnan(numbers)
    is_partial = is_empty.any(axis=1) & ~is_empty.all(axis=1)
    if is_partial.any():
        row = int(is_partial.argmax())
        problem = "a number is missing; if the landing was not seen, leave all of its cells empty"
        raise table.error(columns[is_empty[row].argmax()], row, problem)

    lines = _lines_of_throws(table, throws)
    is_filled = np.isin(lines, table.grid.rows)
    values = np.full((len(lines), len(columns)), np.nan)
    values[is_filled] = numbers
    return Misses(table, columns, values, np.cumsum(is_filled) - 1)


def _read_columns(table: Table, task: Task) -> tuple[list[str], Array]:
    """Name and read the columns of the miss. A single one may be `miss`, or bear its axis."""
    axes = task.target.axis_names
    columns = miss_columns(axes)
    by_axis = f"miss_{axes[-1]}"
    if "miss" not in table and by_axis in table:
        columns[-1] = by_axis
    table.require(*columns)
    numbers = np.column_stack([table.numbers(column, gaps=True) for column in columns])
    for column, values in zip(columns, numbers.T):
        lost_values.check_magnitudes(table, column, values)
        lost_values.check_sentinels(table, column, values)
    return columns, numbers


def _check_order(table: Table) -> None:
    """Refuse numbered throws that have been sorted by something else."""
    if "throw" not in table:
        return
    labels = np.array([cells.number(text, ".") for text in table.texts("throw")], dtype=float)
    falls = np.flatnonzero(np.diff(labels) < 0)
    if falls.size and len(set(labels)) == len(labels):
        problem = "the throws' numbers fall here; give the landings in the order of the logs"
        raise table.error("throw", falls[0] + 1, problem)


def _lines_of_throws(table: Table, throws: Counts) -> list[int]:
    """Choose the file's lines that stand for throws, and refuse a count that does not match.

    A row of empty cells may be a landing that was not seen, or a spreadsheet's padding. The count
    tells which.
    """
    grid = table.grid
    certain = sorted([*grid.rows, *grid.blank])
    inner = [line for line in grid.empty if certain and line < certain[-1]]
    total = sum(count for _, count in throws)
    for unseen in ([], inner, grid.empty):
        if len(certain) + len(unseen) == total:
            return sorted([*certain, *unseen])
    found = ", ".join(f"{count} in {source}" for source, count in throws)
    raise OcheError(
        f"{table.source} has {len(certain)} {plural('landing', len(certain))}, but the logs hold "
        f"{total} {plural('throw', total)}: {found}. Give a row for each throw, with nan for a "
        "landing that was not seen"
    )
