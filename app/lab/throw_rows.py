"""Reading the rows of one throw in a log: its miss, its clock, its duration and its series."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oche.lab.series import Series
from oche.models.arrays import Array, Integers
from oche.models.errors import OcheError
from oche.models.tables.reader import Table
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE

TIME_DECIMALS = 12
"""Times are rounded after a subtraction, so that equal times stay equal."""
FEWEST_SAMPLES = 5  # of a column in a throw

# A gap is refused if it exceeds both of the first two, or the third.
_GAP_SAMPLES = 4.5  # in units of the usual spacing
GAP_SHARE = 0.08  # of the throw's duration
_LONGEST_GAP_SHARE = 0.3  # of the throw's duration
_GAP_AT_ENDS = 1.5  # usual spacings, for angles and speeds, which would have to be extrapolated

_TIME_UNITS = (
    ("ms", "milliseconds", 1e-3),
    ("µs", "microseconds", 1e-6),
    ("ns", "nanoseconds", 1e-9),
)
# A throw looks as if it were timed in another unit if it then lasts between these shares of
# controller.duration. They are wide, since a log may go on long after the release.
_SHORTEST_IN_OTHER_UNIT = 0.3
_LONGEST_IN_OTHER_UNIT = 10


class RowClock(NamedTuple):
    """The rows of a throw that hold samples, in order of time."""

    rows: Integers
    times: Array
    """In s from the first of those rows."""
    mark: float | None
    """The time of the first 1 in the column `release`, if the table has that column."""

    def until(self, time: float) -> "RowClock":
        kept = self.times <= time
        return self._replace(rows=self.rows[kept], times=self.times[kept])


@dataclass(frozen=True, eq=False)
class ThrowRows:
    table: Table
    name: str
    rows: Integers
    numbers: dict[str, Array] = field(default_factory=dict)
    """The table's whole columns of samples, with NaN for an empty cell."""

    def miss_row(self, column: str, misses: Array) -> int:
        """Find the row of a whole column that holds the miss. Several may, if they agree."""
        filled = self.rows[~np.isnan(misses[self.rows])]
        if not len(filled):
            problem = f"{self.name} has no miss on any of its rows; give it, or remove the throw"
            raise self.table.error(column, self.rows[-1], problem)
        first = filled[0]
        disagreeing = filled[misses[filled] != misses[first]]
        if len(disagreeing):
            problem = (
                f"{self.name} has another miss in row {self.table.grid.rows[first]}; leave the "
                f"cell empty where it is not the miss, and {self._advice_on_labels()}"
            )
            raise self.table.error(column, disagreeing[0], problem)
        return int(first)

    def clock(self, columns: Sequence[str], is_release: NDArray[np.bool_] | None) -> RowClock:
        """Order the rows that have a sample in any of `columns`, or a mark of the release."""
        is_used = self._has_sample(columns, self.rows)
        if is_release is not None:
            is_used |= is_release[self.rows]
        rows = self.rows[is_used]
        if not len(rows):
            raise self.table.error("time", self.rows[0], f"{self.name} has no samples")
        times = self.numbers["time"]
        untimed = rows[np.isnan(times[rows])]
        if len(untimed):
            raise self.table.error("time", untimed[0], "a number is missing")

        rows = rows[np.argsort(times[rows], kind="stable")]
        elapsed = (times[rows] - times[rows[0]]).round(TIME_DECIMALS)
        if is_release is None:
            return RowClock(rows, elapsed, None)
        if not is_release[rows].any():
            problem = (
                f"no row of {self.name} is marked 1, where the dart leaves or the gripper is "
                "commanded"
            )
            raise self.table.error("release", self.rows[-1], problem)
        return RowClock(rows, elapsed, float(elapsed[is_release[rows].argmax()]))

    def duration(self, clock: RowClock, angle_columns: Sequence[str], task: Task) -> float:
        """The time of the release, the gripper's delay after the mark, or else the last angle."""
        with_angles = clock.times[self._has_sample(angle_columns, clock.rows)]
        last_angle = float(with_angles[-1] if with_angles.size else clock.times[-1])
        duration = last_angle
        if clock.mark is not None:
            duration = round(clock.mark + task.arm.gripper_delay, TIME_DECIMALS)

        expected = task.controller.duration
        tolerance = max(RELEASE_RANGE * task.noise.release + task.controller.dt, expected / 2)
        if duration <= 0 or abs(duration - expected) > tolerance:
            raise self._wrong_duration(clock.until(max(duration, 0)), duration, expected)
        missing = duration - last_angle
        if task.arm.gripper_delay > 0 and missing > _GAP_AT_ENDS * np.median(np.diff(clock.times)):
            problem = (
                f"{self.name} ends {1000 * missing:.3g} ms before the dart leaves, by the task's "
                "arm.gripper_delay; log the angles through the braking"
            )
            raise self.table.error("time", clock.rows[-1], problem)
        return duration

    def series(self, column: str, clock: RowClock, duration: float, is_state: bool) -> Series:
        """Take a column's samples without empty cells and repeated rows, and check it for gaps.

        `is_state` says that it holds angles or speeds, and not commands.
        """
        series = self._filled(column, clock)
        # A command at the moment of release acts on nothing.
        count = int(np.searchsorted(series.times, duration, "right" if is_state else "left"))
        if is_state and clock.mark not in (None, duration) and duration not in series.times:
            count += 1  # so that the state at the release is interpolated
        series = self._without_repeats(series.select(slice(count)), duration)

        last_row = clock.until(duration).rows[-1]
        count = len(series.times)
        if count < FEWEST_SAMPLES:
            problem = f"{self.name} has {count} samples, but needs at least {FEWEST_SAMPLES}"
            raise self.table.error(column, last_row, problem)

        spans = np.diff(np.r_[0, series.times, duration])
        is_gap = spans > _allowed_spans(series, duration, is_state)
        if is_gap.any():
            gap = int(is_gap.argmax())
            row = series.rows[gap] if gap < count else last_row
            place = "before this row" if gap < count else "up to its release"
            problem = (
                f"{self.name} has a gap of {1000 * spans[gap]:.3g} ms {place}; "
                "fill it, or remove the throw"
            )
            raise self.table.error(column, row, problem)
        return series

    def whole_series(self, column: str, clock: RowClock, until: float) -> Series:
        """Take a column's samples up to a time, unchecked. Of those at one time, the last stays."""
        series = self._filled(column, clock.until(until))
        return series.select(np.diff(series.times, append=np.inf) > 0)

    def _filled(self, column: str, clock: RowClock) -> Series:
        series = Series(clock.times, self.numbers[column][clock.rows], clock.rows)
        return series.select(~np.isnan(series.values))

    def _has_sample(self, columns: Sequence[str], rows: Integers) -> NDArray[np.bool_]:
        is_empty = np.isnan([self.numbers[column][rows] for column in columns])
        return np.asarray(~is_empty.all(axis=0))

    def _without_repeats(self, series: Series, duration: float) -> Series:
        """Keep the last of the samples that share a time. They must agree, except at the release.

        A release just after a step may get that step's time when it is rounded.
        """
        same_time = np.diff(series.times, prepend=-1) == 0
        other_value = np.diff(series.values, prepend=0) != 0
        clashing = series.rows[same_time & other_value & (series.times < duration)]
        if len(clashing):
            problem = (
                f"{self.name} has another sample at this time; write times with more digits, or "
                f"{self._advice_on_labels()}"
            )
            raise self.table.error("time", clashing[0], problem)
        return series.select(np.diff(series.times, append=np.inf) > 0)

    def _wrong_duration(self, clock: RowClock, duration: float, expected: float) -> OcheError:
        """Name the likeliest cause: another unit, a gap, or rows that are not of the throw."""
        row = clock.rows[-1]
        for symbol, word, seconds in _TIME_UNITS:
            share = duration * seconds / expected
            fits = _SHORTEST_IN_OTHER_UNIT < share < _LONGEST_IN_OTHER_UNIT
            if fits and not self.table.states_unit("time"):
                problem = (
                    f"{self.name} lasts {duration:g}, which looks like {word}; "
                    f"if so, name the column 'time ({symbol})'"
                )
                return self.table.error("time", row, problem)

        cause = (
            "a throw's rows run from its start to its release, or to beyond a 1 in a column "
            "'release'"
        )
        spans = np.diff(clock.times)
        long_gap = max(expected / 2, _LONGEST_GAP_SHARE * duration)
        if len(clock.times) > FEWEST_SAMPLES and spans.max() > long_gap:
            row = clock.rows[spans.argmax() + 1]
            cause = f"it has a gap of {spans.max():g} s before this row"
        problem = (
            f"{self.name} lasts {duration:g} s, but the task's controller.duration is "
            f"{expected:g} s; {cause}"
        )
        return self.table.error("time", row, problem)

    def _advice_on_labels(self) -> str:
        """The remedy if these rows are really of two throws."""
        if "throw" in self.table:
            return "give each throw a label of its own"
        return "give each throw a label of its own in a column 'throw'"


def _allowed_spans(series: Series, duration: float, is_state: bool) -> Array:
    """The longest time allowed before each sample, and after the last."""
    spacing = series.spacing
    longest = max(_GAP_SAMPLES * spacing, GAP_SHARE * duration)
    longest = min(longest, _LONGEST_GAP_SHARE * duration)
    allowed = np.full(len(series.times) + 1, longest)
    if is_state:
        allowed[[0, -1]] = _GAP_AT_ENDS * spacing
    return allowed
