"""Splitting a table with a row a sample into throws. What is ambiguous is refused by its cell.

A channel is one quantity that is logged for every joint, in the columns CHANNEL_JOINT.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oche.lab import lost_values
from oche.lab.misses import miss_units
from oche.lab.recorders import Recorders, has_slot
from oche.lab.series import Series
from oche.lab.throw_rows import RowClock, ThrowRows
from oche.models.errors import OcheError
from oche.models.tables import cells
from oche.models.tables.reader import Table, all_rows
from oche.models.task import Task

ANGLE_CHANNELS = "q", "qset"
_STATE_CHANNELS = "q", "qd"
_CHANNEL_UNITS = {"q": "rad", "qd": "rad/s", "u": "N·m", "qset": "rad", "tau": "N·m"}
_TRUTH_VALUES = {"true": 1, "yes": 1, "false": 0, "no": 0}
_LONGEST_FOLLOW_THROUGH = 0.4  # s after the release; no gripper is so much slower than its guess
_COLUMNS_SHOWN = 12  # at most, in a message
_CHARACTERS_SHOWN = 40  # of a cell, in a message


@dataclass(frozen=True, eq=False)
class Throw:
    name: str
    """What messages call it."""
    duration: float
    """The time from its start to its release, in s."""
    channels: dict[str, list[Series]]
    """A series for each joint, in each channel that is used."""
    mark: float | None
    """The time of its first 1 in the column `release`, if the table has that column."""
    whole: dict[str, list[Series]]
    """The angles and any set-points, which go on for a while after the release."""

    @property
    def command_channel(self) -> str:
        """The channel from which the policy is recovered: torques, or else set-points."""
        return "u" if "u" in self.channels else "qset"


@dataclass(frozen=True, eq=False)
class Samples:
    """A table and its throws, which all have the same channels."""

    table: Table
    throws: list[Throw]
    rows: list[ThrowRows]
    """Those of each throw."""

    def has(self, channel: str) -> bool:
        return channel in self.throws[0].channels


def read_log(source: Any, task: Task) -> Table:
    """Read a file or a DataFrame. docs/logs.md describes its columns."""
    recorders = Recorders(task)
    table = all_rows(source, _column_units(task) | recorders.units, recorders, is_long=True)
    # Nobody adds an unlabelled row of means to a recorder's export, and the search is slow.
    headings = [table.heading(name) for name in table.grid.columns]
    return table.without_summaries(by_numbers=recorders(headings) == headings).not_empty()


def has_commands(table: Table, task: Task) -> bool:
    """Whether the log says by itself which policy was thrown."""
    commands = {"qset"} if task.controller.takes_positions else {"qset", "u"}
    return not commands.isdisjoint(_present_channels(table, task))


def check_joints(table: Table, task: Task) -> None:
    if _present_channels(table, task).isdisjoint(_STATE_CHANNELS) and not has_slot(table):
        found = ", ".join(table.grid.others[:_COLUMNS_SHOWN]) or "no others"
        wanted = ", ".join(f"q_{joint}" for joint in task.joint_names)
        raise OcheError(
            f"{table.source} lacks the task's joints, the columns {wanted}; it has {found}"
        )


def read_samples(table: Table, task: Task) -> Samples:
    """Split a log that has commands into its throws."""
    channels = {}
    sample_columns = []
    for channel in _used_channels(table, task):
        channels[channel] = [f"{channel}_{joint}" for joint in task.joint_names]
        sample_columns += channels[channel]

    columns = ["time", *sample_columns]
    table.require(*columns)
    numbers = {column: table.numbers(column, gaps=True) for column in columns}
    for column in columns:
        lost_values.check_magnitudes(table, column, numbers[column])
    is_release = _release_marks(table)

    by_throw = [replace(rows, numbers=numbers) for rows in labelled_throws(table)]
    throws = [
        read_throw(rows, rows.clock(sample_columns, is_release), channels, task)
        for rows in by_throw
    ]
    return Samples(table, throws, by_throw)


def read_throw(
    rows: ThrowRows, clock: RowClock, channels: dict[str, list[str]], task: Task
) -> Throw:
    """Take and check a throw's samples. `channels` names the columns of each one that is used."""
    duration = rows.duration(clock, channels["q"], task)
    series = {
        channel: [
            rows.series(column, clock, duration, is_state=channel in _STATE_CHANNELS)
            for column in columns
        ]
        for channel, columns in channels.items()
    }
    end = duration + _LONGEST_FOLLOW_THROUGH
    whole = {
        channel: [rows.whole_series(column, clock, end) for column in channels[channel]]
        for channel in ANGLE_CHANNELS
        if channel in channels
    }
    throw = Throw(rows.name, duration, series, clock.mark, whole)
    _check_lost_values(rows.table, throw, channels)
    return throw


def _check_lost_values(table: Table, throw: Throw, channels: dict[str, list[str]]) -> None:
    for channel, columns in channels.items():
        for column, series in zip(columns, throw.channels[channel]):
            lost_values.check_series(table, column, series, is_angle=channel in ANGLE_CHANNELS)


def _column_units(task: Task) -> dict[str, str]:
    """All columns that a log may have, with the units to which they are converted."""
    units = {"throw": "", "time": "s", "release": ""}
    for channel, unit in _CHANNEL_UNITS.items():
        for joint in task.joint_names:
            units[f"{channel}_{joint}"] = unit
    return units | miss_units(task)


def _present_channels(table: Table, task: Task) -> set[str]:
    return {
        channel
        for channel in _CHANNEL_UNITS
        if any(table.has_values(f"{channel}_{joint}") for joint in task.joint_names)
    }


def _used_channels(table: Table, task: Task) -> list[str]:
    """Choose the channels to read. If one joint has a channel, all joints are asked for it."""
    present = _present_channels(table, task)
    if task.controller.takes_positions:
        return ["q", "qset", "qd"] if "qd" in present else ["q", "qset"]
    # Set-points show the policy best, but the noise is best measured as `tau` less a logged `u`.
    has_both_torques = present.issuperset({"u", "tau"})
    use_set_points = "qset" in present and task.controller.feedback and not has_both_torques
    command = "qset" if use_set_points else "u"
    optional = [channel for channel in ("qd", "tau") if channel in present]
    return ["q", command, *optional]


def labelled_throws(table: Table) -> list[ThrowRows]:
    """Group the rows by label. A row without one continues the throw above it."""
    if "throw" not in table:
        return [ThrowRows(table, "the throw", np.arange(len(table)))]
    rows: dict[str, list[int]] = {}
    label = None
    for row, cell in enumerate(table.texts("throw")):
        if not cells.is_empty(cell):
            label = cell.removesuffix(".0")  # a spreadsheet may write 1 as 1.0
        if label is None:
            raise table.error("throw", row, "the first throw has no label")
        rows.setdefault(f"throw {label!r}", []).append(row)
    return [ThrowRows(table, name, np.array(indices)) for name, indices in rows.items()]


def _release_marks(table: Table) -> NDArray[np.bool_] | None:
    """Whether each row is marked in the column `release`, or None without that column."""
    if "release" not in table:
        return None
    is_marked = np.zeros(len(table), bool)
    for row, cell in enumerate(table.texts("release")):
        if cells.is_empty(cell):
            continue
        number = cells.number(cell.replace(",", "."), ".")
        mark = _TRUTH_VALUES.get(cell.lower(), number)
        if mark not in (0, 1):
            problem = f"{cell[:_CHARACTERS_SHOWN]!r} must be 1 where the dart leaves, and 0 before"
            raise table.error("release", row, problem)
        is_marked[row] = mark == 1
    return is_marked
