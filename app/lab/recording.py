"""A recorder's table as stretches of samples, each on a clock in s that runs without a pause."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from oche.lab import lost_values, stamps
from oche.lab.alignment import Motion
from oche.lab.recorders import SENT, STAMP, angles_in
from oche.models.arrays import Array, Integers
from oche.models.tables.reader import Table
from oche.models.task import Task

_LONGEST_PAUSE = 0.5  # share of the throw's duration; a throw cannot go on across a longer one
_COMPLETE_ROWS = 0.5  # share of a joint's samples that have all other joints in their row
_USABLE_STAMPS = 0.5  # share of a driver's stamps that differ; some drivers leave them at zero


class Stretch(NamedTuple):
    """Rows of the table that hold all angles, with their times."""

    rows: Integers
    times: Array
    q: Array

    def select(self, which: NDArray[np.bool_] | Integers | slice) -> "Stretch":
        return Stretch(self.rows[which], self.times[which], self.q[which])

    def between(self, start: float, end: float) -> "Stretch":
        return self.select((self.times >= start) & (self.times <= end))

    def in_order(self) -> "Stretch":
        return self.select(np.unique(self.times, return_index=True)[1])

    def cleaned(self) -> "Stretch":
        """Drop repeated samples, and take the jitter out of the times."""
        new = self.select(stamps.is_new(self.times, self.q))
        kept, times = stamps.sample_times(new.times, new.q)
        return new.select(kept)._replace(times=times)

    def at_rest_since(self, start: float) -> "Stretch":
        """Repeat the first sample at the usual spacing, back to a time at or before `start`."""
        spacing = np.median(np.diff(self.times))
        count = max(int(np.ceil((self.times[0] - start) / spacing)), 0)
        longer = self.select(np.maximum(np.arange(-count, len(self.rows)), 0))
        longer.times[:count] -= spacing * np.arange(count, 0, -1)
        return longer

    @property
    def motion(self) -> Motion:
        return Motion(self.times, self.q)


@dataclass(frozen=True, eq=False)
class Recording:
    table: Table
    angles: dict[str, Array]
    """Each joint's whole column, with NaN for an empty cell."""
    times: Array
    """The whole column, in s from the first sample."""
    commands: Array | None
    """The logged set-points (rows, J), if there are any."""
    longest_pause: float

    @classmethod
    def of(cls, table: Table, task: Task) -> Self:
        table, angles = angles_in(table, task)
        for column, values in angles.items():
            lost_values.check_magnitudes(table, column, values)
        has_angle = np.asarray(~np.isnan(list(angles.values())).all(axis=0))
        if not has_angle.any():
            raise table.error(next(iter(angles)), 0, "a number is missing")
        pause = _LONGEST_PAUSE * task.controller.duration
        return cls(table, angles, _times(table, has_angle), _commands(table, task), pause)

    def stretches(self, rows: Integers) -> list[Stretch]:
        """Split the samples in these rows where the clock restarts or pauses."""
        q = np.column_stack([values[rows] for values in self.angles.values()])
        samples = Stretch(rows, self.times[rows], q).select(np.flatnonzero(~np.isnan(q).all(1)))
        parts = stamps.stretches(samples.times, self.longest_pause)
        return [whole for part in parts if (whole := _with_all_joints(samples.select(part)))]

    def commands_at(self, samples: Stretch) -> Motion | None:
        """The set-points that were logged with these samples, or None unless they move."""
        if self.commands is None:
            return None
        logged = samples._replace(q=self.commands[samples.rows])
        logged = logged.select(np.flatnonzero(~np.isnan(logged.q).any(axis=1)))
        if not len(logged.rows) or not np.ptp(logged.q, axis=0).any():
            return None
        return logged.select(stamps.is_new(logged.times, logged.q)).motion


def _times(table: Table, has_angle: NDArray[np.bool_]) -> Array:
    """Read the best clock. Unless its heading states a unit, the samples' spacing shows it."""
    column = "time"
    if STAMP in table:
        by_driver = table.numbers(STAMP, gaps=True)[has_angle]
        if (by_driver > 0).all() and np.mean(np.diff(by_driver) != 0) > _USABLE_STAMPS:
            column = STAMP
    times = table.numbers(column, gaps=True)
    is_untimed = has_angle & np.isnan(times)
    if is_untimed.any():
        raise table.error(column, int(is_untimed.argmax()), "a number is missing")
    lost_values.check_magnitudes(table, "time", times)
    unit = 1.0 if table.states_unit(column) else stamps.unit_of(times[has_angle])
    return unit * (times - times[has_angle].min())


def _commands(table: Table, task: Task) -> Array | None:
    for channel in ("qset", SENT):
        columns = [f"{channel}_{joint}" for joint in task.joint_names]
        if all(map(table.has_values, columns)):
            return np.column_stack([table.numbers(column, gaps=True) for column in columns])
    return None


def _with_all_joints(samples: Stretch) -> Stretch | None:
    """Keep the complete rows. If the joints have rows of their own, take the first joint's."""
    is_known = ~np.isnan(samples.q)
    if not is_known.any(axis=0).all():
        return None
    is_complete = np.asarray(is_known.all(axis=1))
    if is_complete.sum() > _COMPLETE_ROWS * is_known.sum(axis=0).max():
        return samples if is_complete.all() else samples.select(is_complete)
    first = samples.select(is_known[:, 0])
    for joint, known in enumerate(is_known.T):
        own = samples.select(known).in_order()
        first.q[:, joint] = np.interp(first.times, own.times, own.q[:, joint])
    return first
