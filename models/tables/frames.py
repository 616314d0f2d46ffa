"""Reading the wanted columns of a pandas DataFrame, or of a mapping of columns."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from oche.models.errors import OcheError
from oche.models.tables import cells
from oche.models.tables.grid import TRIAL_NAME, Column, Grid, Label, label_of
from oche.models.tables.headings import Rename, Units, find_columns, no_header, other_headings

FRAME_SOURCE = "the table"
"""What messages call a table that has no file name."""


def grid_of_frame(frame: Any, units: Units, rename: Rename) -> Grid:
    """Read the wanted columns as text, so that they are checked exactly as a file's are."""
    frame = _with_index_as_columns(frame)
    keys = _keys(frame)
    header = [_heading(key) for key in keys]
    places = find_columns(FRAME_SOURCE, header, units, rename)
    if not places:
        raise no_header(FRAME_SOURCE, units)

    columns = {}
    for name, (position, stated_unit) in places.items():
        values = frame[keys[position]]
        unit = "s" if _holds_times(values) else stated_unit
        columns[name] = Column(header[position], unit, _texts(values))
    texts = [column.cells for column in columns.values()]
    if len(set(map(len, texts))) > 1:
        raise OcheError("the table's columns differ in length")

    empty = [all(map(cells.is_empty, row)) for row in zip(*texts)]
    index = list(getattr(frame, "index", range(len(empty))))
    is_unique = len(set(index)) == len(index)
    rows = index if is_unique else list(range(len(empty)))
    grid = Grid(
        columns=columns,
        others=other_headings(header, places),
        rows=rows,
        labels=_labels(frame, keys, index),
        blank=_blank_trials(frame[keys[0]], rows, empty),
    )
    return grid.only([row for row, is_empty in enumerate(empty) if not is_empty])


def header_of_frame(frame: Any) -> list[str]:
    return [_heading(key) for key in _keys(_with_index_as_columns(frame))]


def _keys(frame: Any) -> list[Any]:
    return list(frame if isinstance(frame, Mapping) else frame.columns)


def _with_index_as_columns(frame: Any) -> Any:
    """Turn a named index into columns, since it may hold the throw or the time."""
    names = getattr(getattr(frame, "index", None), "names", ())
    if not any(names):
        return frame
    are_columns_already = set(names) <= set(frame.columns)
    return frame.reset_index(drop=are_columns_already)


def _heading(key: object) -> str:
    """A column's key as text. The levels of a MultiIndex are joined."""
    return " ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _labels(frame: Any, keys: list[Any], index: list[Any]) -> list[Label]:
    """Label each row by its entry in the index, if that is text, and by its columns of text."""
    names = [name if isinstance(name, str) else "" for name in index]
    texts = [_texts(frame[key]) for key in keys if _holds_text(frame[key], len(index))]
    return [label_of(row) for row in zip(names, *texts)]


def _blank_trials(first_column: Any, rows: list[Any], empty: list[bool]) -> tuple[Any, ...]:
    """The empty rows that begin with a trial's number."""
    if not any(empty):
        return ()
    return tuple(
        row
        for row, is_empty, first in zip(rows, empty, _texts(first_column))
        if is_empty and TRIAL_NAME.fullmatch(first)
    )


def _holds_text(column: Any, length: int) -> bool:
    with suppress(ValueError):  # A column that was not asked for may hold anything.
        return np.shape(column) == (length,) and np.asarray(column).dtype.kind in "OU"
    return False


def _holds_times(column: Any) -> bool:
    """Whether it holds dates or durations. They are read as seconds, whatever the heading says."""
    return np.ravel(column).dtype.kind in "mM"


def _texts(column: Any) -> list[str]:
    """A column's plain cells. Dates and durations become seconds since the first known one."""
    values = np.ravel(column)
    if _holds_times(values) and len(values):
        first_known = values[np.argmin(np.isnat(values))]
        values = (values - first_known) / np.timedelta64(1, "s")
    return cells.plain_row([str(value) for value in values.tolist()])
