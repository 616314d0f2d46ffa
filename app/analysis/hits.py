"""Read a table of hit positions alone: a row for each dart, right and up from the aim."""

from typing import Any

import numpy as np

from oche.analysis import capture
from oche.analysis.group import Group, group_of
from oche.analysis.table_checks import (
    ANGLE_PREFIXES,
    check_count,
    check_not_empty,
    check_stated_units,
    warn_left_out,
)
from oche.models.arrays import Array
from oche.models.errors import OcheError, warn
from oche.models.props import ring_radii
from oche.models.tables.headings import names_in
from oche.models.tables.reader import Table, read_header, read_table

Columns = tuple[str, str]

_OWN_COLUMNS = (("right", "up"), ("miss_right", "miss_up"))
_PLAIN_COLUMNS = ("x", "y")
_MOTION = {"time": "s", "frame": "", "speed": "m/s", "velocity": "m/s"}
_KNOWN = {name: "m" for pair in _OWN_COLUMNS for name in pair} | capture.UNITS | _MOTION
_GROUPING = ("player", "aim", "target")  # columns that should each hold one value

_BOARD_RADIUS = ring_radii()["surround"]
_FARTHEST = 3.0  # m from the aim: more than the distance to the board
_LARGEST_BIAS = 0.06  # m; a player would correct more, and the treble 20 is 0.1 m from the bull
_FEWEST_ALIKE = 10  # darts; fewer may share a rounded coordinate by chance


def hit_columns(source: Any) -> Columns | None:
    """The names of the two columns, if this is a table of hits and not of releases or joints."""
    header = read_header(source, _KNOWN)
    names = names_in(header, _KNOWN)
    has_angles = any(heading.lower().startswith(ANGLE_PREFIXES) for heading in header)
    if names >= capture.UNITS.keys() or (has_angles and "time" in names):
        return None
    for pair in _OWN_COLUMNS:
        if names.issuperset(pair):
            return pair
    # One column of a pair is enough here, so that the error names the other.
    for pair in (*_OWN_COLUMNS, _PLAIN_COLUMNS):
        if names and names.issubset(pair) and not has_angles:
            return pair
    return None


def read_group(source: Any, columns: Columns) -> Group:
    """The table's darts. Each row that is left out is named in a warning."""
    table = read_table(source, dict.fromkeys(columns, "m") | dict.fromkeys(_GROUPING, ""))
    table.require(*columns)
    hits = np.column_stack([table.numbers(name, gaps=True) for name in columns])
    check_not_empty(table, columns, hits)
    check_stated_units(table, columns)
    incomplete = np.isnan(hits[:, 0]) | np.isnan(hits[:, 1])
    _check_magnitude(table, columns, hits[~incomplete])
    impossible = (abs(hits).max(axis=1) > _FARTHEST) & ~incomplete
    kept = ~(incomplete | impossible)
    check_count(int(kept.sum()))

    group = group_of(hits[kept])
    is_stray = np.zeros(len(table), bool)
    is_stray[kept] = group.is_stray
    warn_left_out(table, incomplete, "a missing number", with_blank=True)
    warn_left_out(table, impossible, f"lying over {_FARTHEST:g} m from the aim")
    warn_left_out(table, is_stray, "lying far outside the group")
    _warn_of_pooling(table)
    _warn_of_odd_group(table, columns, group)
    return group


def _check_magnitude(table: Table, columns: Columns, hits: Array) -> None:
    """Refuse darts that mostly miss the board, since their unit is probably not the metre."""
    distance = np.median(np.hypot(*hits.T))
    is_stated = all(map(table.states_unit, columns))
    if distance <= (_FARTHEST if is_stated else _BOARD_RADIUS):
        return
    problem = f"{table.source}: half of the darts lie {distance:.3g} m or more from the aim"
    if is_stated:
        raise OcheError(f"{problem}; check the units in the headings")
    right, up = columns
    raise OcheError(
        f"{problem}, which is off the board. State the unit in both headings, as in "
        f"'{right} (mm)' and '{up} (mm)', or (cm), (in) or (m)"
    )


def _warn_of_pooling(table: Table) -> None:
    for name in _GROUPING:
        labels = {label.casefold() for label in table.texts(name) if label} if name in table else ()
        if len(labels) > 1:
            warn(
                f"{table.source}: the column {table.grid.columns[name].heading!r} has "
                f"{len(labels):,} different values, but all darts are pooled in one group; "
                f"give each {name} a file"
            )


def _warn_of_odd_group(table: Table, columns: Columns, group: Group) -> None:
    """Warn of signs that the numbers have another unit or origin, or were not measured."""
    bias = group.bias
    least_bias = np.linalg.norm(np.clip(0, bias.low, bias.high))
    if group.spread.value.max() > _BOARD_RADIUS:
        warn(f"{table.source}: the group is wider than the board; check the units in the headings")
    elif least_bias > _LARGEST_BIAS:
        warn(
            f"{table.source}: the group's centre is {100 * np.linalg.norm(bias.value):.1f} cm from "
            "the aim. If the hits are counted from another point, the bias is wrong, but the best "
            "aim holds"
        )
    for name, column in zip(columns, group.members.T):
        if len(column) >= _FEWEST_ALIKE and np.ptp(column) == 0:
            heading = table.grid.columns[name].heading
            warn(f"{table.source}: {heading!r} is the same for every dart; check that column")
