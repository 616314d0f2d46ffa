"""Finding the throws of a folder's table in a recording, and refusing those of another table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from oche.lab.alignment import Match, Motion, exact_match, rough_matches
from oche.lab.log_start import START_DECIMALS, from_start
from oche.lab.plausibility import check_motion
from oche.lab.played_table import KnownThrow, PlayedTable
from oche.lab.recording import Recording, Stretch
from oche.lab.samples import Samples, Throw, labelled_throws, read_throw
from oche.lab.servo_alignment import Tracking, lone_match
from oche.lab.throw_rows import FEWEST_SAMPLES, TIME_DECIMALS, RowClock, ThrowRows
from oche.models.arrays import Integers
from oche.models.errors import OcheError
from oche.models.tables.reader import Table
from oche.models.task import Task

# Misfits, as shares of the motion's spread. They were chosen by trial on MuJoCo robots.
_RESEMBLES = 0.6  # in the rough search; an arm at rest is off by 1 or more
_FIRST_THROW = 0.06  # against the model, which may lack sag, friction and saturation
_REPEATS = 0.03  # against an earlier throw of the same policy
_TORQUE_NOISE = 0.12  # added to either for a torque task, whose motion is noisy
_OF_CHANGE = 0.4  # share of the predicted change from that throw, which is added too
_EXACT_COMMANDS = 0.003  # of logged set-points that are the table's own
_FILTERED_COMMANDS = 0.008  # of those that the robot has smoothed, after a lag is fitted

_CLEARLY_CLOSER = 3.0  # ratio of misfits, from which a throw is taken for an earlier table's
_EARLIER_THROWS = 12  # the latest, which are tried
_MISSED_TRAVEL = 0.02  # share of the spread; an arm that has moved no more counts as at rest
_MARGIN = 0.4  # s of samples on each side of a rough match, which a trailing servo may displace

_Found = list[tuple[Stretch, float]]
"""The stretch in which each throw lies, and roughly its start."""


@dataclass
class ThrowFinder:
    """It reads the recordings of one table. Each throw that it finds helps to match the next."""

    played: PlayedTable
    task: Task
    known: list[KnownThrow]
    """The throws that were read before, oldest first."""
    clock_from_angles: bool
    """Whether their clock was set by angles alone, and so leaves out the servo's dead time."""
    _expected: Motion = field(init=False)

    def samples(self, table: Table) -> Samples:
        recording = Recording.of(table, self.task)
        self._expected = self.played.expected(self.known)
        throws = []
        throw_rows = []
        for labelled in labelled_throws(table):
            found = self._rough_starts(recording, labelled)
            for (stretch, start), own in zip(found, _own_rows(recording, labelled.rows, found)):
                has_label = "throw" in table and len(found) == 1
                name = labelled.name if has_label else f"the throw at {max(start, 0):.1f} s"
                throw_rows.append(ThrowRows(recording.table, name, own, recording.angles))
                throws.append(self._throw(recording, throw_rows[-1], stretch, start))
        return Samples(recording.table, throws, throw_rows)

    def _rough_starts(self, recording: Recording, labelled: ThrowRows) -> _Found:
        matches = [
            (stretch, match)
            for stretch in recording.stretches(labelled.rows)
            if len(stretch.rows) >= FEWEST_SAMPLES
            for match in rough_matches(stretch.in_order().motion, self._expected)
        ]
        found = [(stretch, match.start) for stretch, match in matches if match.misfit < _RESEMBLES]
        if not found:
            raise self._no_throw(recording.table, labelled.name, matches)
        return found

    def _throw(self, recording: Recording, rows: ThrowRows, whole: Stretch, rough: float) -> Throw:
        end = rough + self.played.set_points.times[-1]
        stretch = whole.between(rough - _MARGIN, end + _MARGIN).cleaned()
        match = self.played.match(stretch.motion, rough, self.known)

        commands = recording.commands_at(stretch)
        by_commands = None if commands is None else self._start_of(commands, match.start, rows)
        self.clock_from_angles |= by_commands is None and not self.known
        start = match.start if by_commands is None or self.clock_from_angles else by_commands
        start = round(start, START_DECIMALS)

        stretch = stretch._replace(times=stretch.times - start)
        motion = stretch.motion
        if self._begins_late(stretch):
            self._check_table(rows, motion, match.misfit)
            problem = (
                f"{rows.name} had started {1000 * stretch.times[0]:.3g} ms before this row; begin "
                "the recording before the throw, or cut this throw off"
            )
            raise rows.table.error(next(iter(rows.numbers)), stretch.rows[0], problem)
        throw = self._cut(rows, stretch)
        check_motion(Samples(rows.table, [throw], [rows]), self.task)
        self._check_table(rows, motion, match.misfit)
        if not any(self.played.is_of(known.policy) for known in self.known):
            self.known.append(self.played.known(motion))
            self._expected = self.played.expected(self.known)
        return throw

    def _start_of(self, commands: Motion, rough: float, rows: ThrowRows) -> float | None:
        """The start by the logged set-points, or None if the robot has filtered them."""
        set_points = self.played.set_points
        exact = exact_match(commands, set_points, rough)
        if exact.misfit < _EXACT_COMMANDS:
            return exact.start
        filtered = lone_match(Tracking(set_points, commands), exact.start)
        if filtered.misfit < _FILTERED_COMMANDS:
            return None
        raise self._other_table(
            rows,
            f"its set-points differ from the table's by {filtered.misfit:.1%} of the motion",
            "If the robot alters the set-points that it logs, delete their columns",
        )

    def _begins_late(self, stretch: Stretch) -> bool:
        """Whether the arm was under way by the first sample."""
        expected = self._expected
        first_time = np.clip(stretch.times[:1], 0, expected.times[-1])
        missed_travel = np.linalg.norm(expected.at(first_time) - expected.q[0])
        return bool(missed_travel > _MISSED_TRAVEL * expected.spread)

    def _cut(self, rows: ThrowRows, stretch: Stretch) -> Throw:
        """Take and check the samples of the table's length. They are on the spline's clock."""
        departure = self.played.mark + self.task.arm.gripper_delay
        if stretch.times[-1] < departure:
            problem = (
                f"the samples of {rows.name} end {1000 * (departure - stretch.times[-1]):.3g} ms "
                "before the dart leaves; record through the braking, or cut this throw off"
            )
            raise rows.table.error(next(iter(rows.numbers)), stretch.rows[-1], problem)

        stretch = stretch.at_rest_since(0.0)
        first = np.searchsorted(stretch.times, 0, "right") - 1
        last = np.searchsorted(stretch.times, max(self.played.set_points.times[-1], departure))
        stretch = stretch.select(slice(first, last + 1))
        origin = stretch.times[0]
        times = (stretch.times - origin).round(TIME_DECIMALS)
        clock = RowClock(stretch.rows, times, self.played.mark - origin)
        for column, angles in zip(rows.numbers.values(), stretch.q.T):
            column[stretch.rows] = angles  # a joint with rows of its own has been interpolated
        throw = read_throw(rows, clock, {"q": list(rows.numbers)}, self.task)
        return from_start(throw, self.task, -origin)

    def _check_table(self, rows: ThrowRows, motion: Motion, misfit: float) -> None:
        """Refuse a motion that is more like an earlier table's, or too unlike this table's."""
        others = [known for known in self.known if not self.played.is_of(known.policy)]
        for earlier in others[-_EARLIER_THROWS:]:
            if _CLEARLY_CLOSER * exact_match(motion, earlier.motion, 0.0).misfit < misfit:
                raise self._other_table(rows, "it repeats the motion of an earlier round's table")

        allowed = _FIRST_THROW
        if self.known:
            nearest = self.played.nearest(self.known).motion
            change = Motion(
                self._expected.times, self._expected.q - nearest.at(self._expected.times)
            )
            allowed = _REPEATS + _OF_CHANGE * change.spread / self._expected.spread
        if not self.task.controller.takes_positions:
            allowed += _TORQUE_NOISE
        if misfit > allowed:
            raise self._other_table(
                rows,
                f"it differs from the motion that is expected by {misfit:.0%}",
                "If the robot cannot follow the table, log its set-points as qset_JOINT",
            )

    def _other_table(self, rows: ThrowRows, evidence: str, remedy: str = "") -> OcheError:
        message = (
            f"{rows.table.source}: {rows.name} is of another table than {self.played.path}: "
            f"{evidence}. Give each recording with the folder whose table was played"
        )
        return OcheError(f"{message}. {remedy}" if remedy else message)

    def _no_throw(
        self, table: Table, label: str, matches: Sequence[tuple[Stretch, Match]]
    ) -> OcheError:
        """Name the joint that is furthest off where the recording is most like the throw."""
        subject = f"{table.source}: {label}" if "throw" in table else table.source
        message = f"{subject} holds no throw of {self.played.path}"
        if not matches:
            return OcheError(
                f"{message}: its samples are too few, or cover too short a time. Record each throw "
                "from its start through its braking"
            )
        stretch, match = min(matches, key=lambda pair: pair[1].misfit)
        recorded = stretch.in_order().motion.at(self._expected.times + match.start)
        errors = np.sqrt(np.nanmean((recorded - self._expected.q) ** 2, axis=0))
        heading = table.heading(f"q_{self.task.joint_names[errors.argmax()]}")
        return OcheError(
            f"{message}: where it comes nearest, {heading!r} is {errors.max():.2g} rad off. It may "
            "be a recording of another table. If not, check the joints' order, zeros and signs, "
            f"and name a column in degrees '{heading} (deg)'"
        )


def _own_rows(recording: Recording, rows: Integers, found: _Found) -> list[Integers]:
    """Divide rows among their throws. A miss in the log is of the last throw that began before."""
    firsts = np.array(
        [stretch.rows[abs(stretch.times - (start - _MARGIN)).argmin()] for stretch, start in found]
    )
    if (np.diff(firsts) > 0).all():
        owners = np.searchsorted(firsts[1:], rows, "right")
    else:  # the rows are not in the order of time
        owners = np.searchsorted(recording.times[firsts[1:]], recording.times[rows], "right")
    return [rows[owners == throw] for throw in range(len(found))]
