"""The checks and warnings that tables of releases and tables of hits share."""

from collections.abc import Collection

import numpy as np

from oche.analysis.screening import Mask
from oche.models.arrays import Array
from oche.models.errors import OcheError, warn
from oche.models.tables.cells import unit_size
from oche.models.tables.reader import Table

ANGLE_PREFIXES = ("q_", "q ", "q.", "q-")
"""How the headings of a robot's joint angles begin."""

_FEWEST_THROWS = 3
_MOST_LISTED = 8  # rows in one warning


def check_count(throws: int) -> None:
    if throws < _FEWEST_THROWS:
        raise OcheError(
            f"an analysis needs at least {_FEWEST_THROWS} throws, but there are only {throws}"
        )


def check_not_empty(table: Table, names: Collection[str], values: Array) -> None:
    """Require a complete row. `values` is (rows, names), with NaN for an empty cell."""
    for name, column in zip(names, values.T):
        if np.isnan(column).all():
            heading = table.grid.columns[name].heading
            raise OcheError(f"{table.source}: the column {heading!r} has no numbers")
    if np.isnan(values).any(axis=1).all():
        raise OcheError(f"{table.source} has no row with all of {', '.join(names)}")


def check_stated_units(table: Table, components: Collection[str]) -> None:
    """Refuse a unit such as mm that is stated for only some components of a vector.

    A component with small numbers, such as y, would be misread without any sign of it.
    """
    stated = {name: table.grid.columns[name].unit for name in components}
    converted = [name for name in stated if (unit_size(stated[name], table.units[name]) or 1) != 1]
    unstated = [name for name in stated if not stated[name]]
    if converted and unstated:
        raise OcheError(
            f"{table.source}: {converted[0]} is in {stated[converted[0]]}, "
            f"so state the unit of {unstated[0]} too"
        )


def warn_left_out(table: Table, chosen: Mask, reason: str, *, with_blank: bool = False) -> None:
    """Name the chosen rows, and `with_blank` also those that hold only a trial's number."""
    rows = rows_of(table, chosen)
    if with_blank:
        rows += table.grid.blank
    if rows:
        total = len(table) + len(table.grid.blank)
        warn(
            f"{table.source}: {len(rows):,} of {total:,} throws are left out for {reason}: "
            f"{listed(rows)}"
        )


def rows_of(table: Table, chosen: Mask) -> list[object]:
    """The numbers by which the user knows the chosen rows."""
    return [table.grid.rows[index] for index in np.flatnonzero(chosen)]


def listed(rows: list[object]) -> str:
    noun = "row" if len(rows) == 1 else "rows"
    text = f"{noun} {', '.join(map(str, rows[:_MOST_LISTED]))}"
    if len(rows) > _MOST_LISTED:
        text += f" and {len(rows) - _MOST_LISTED:,} more"
    return text
