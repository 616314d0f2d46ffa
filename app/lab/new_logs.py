"""Reading the tables that are given to `calibrate`: logs, recordings, and the file of landings."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oche.lab.earlier_rounds import Round
from oche.lab.logged_policy import PolicyGroup
from oche.lab.logs import checked_samples, histories_of, policy_groups
from oche.lab.misses import Misses, has_misses, miss_units, misses_in_log, read_landings
from oche.lab.played_table import KnownThrow, PlayedTable, known_throw
from oche.lab.recorded_throws import ThrowFinder
from oche.lab.samples import Samples, check_joints, has_commands, read_log
from oche.models.errors import OcheError
from oche.models.records.history import History
from oche.models.task import Task
from oche.simulation.throws import check_log_size


class _Log(NamedTuple):
    samples: Samples
    groups: list[PolicyGroup]
    is_recording: bool
    """Whether it has taken its policy and its mark from the table that was played."""


@dataclass
class LogReader:
    """It reads the logs of one round in turn. Their histories come last, with the landings."""

    task: Task
    last_round: Round | None
    """The folder whose table was played."""
    earlier: list[History]
    """The throws so far, oldest first."""
    _logs: list[_Log] = field(default_factory=list)
    _finder: ThrowFinder | None = None

    @property
    def _clock_from_angles(self) -> bool:
        """Whether angles alone set the clock of the first throw. All logs must then be read so."""
        if self._finder:
            return self._finder.clock_from_angles
        return any(history.clock_from_angles for history in self.earlier)

    def read(self, path: Path) -> None:
        table = read_log(path, self.task)
        check_joints(table, self.task)
        if has_commands(table, self.task) and not self._clock_from_angles:
            samples = checked_samples(table, self.task)
            self._logs.append(_Log(samples, policy_groups(samples, self.task), is_recording=False))
            return
        finder = self._finder = self._finder or self._new_finder(path)
        samples = finder.samples(table)
        check_log_size(self.task, len(samples.throws))
        group = PolicyGroup(finder.played.policy, list(range(len(samples.throws))))
        self._logs.append(_Log(samples, [group], is_recording=True))

    def histories(self, landings: Path | None) -> list[list[History]]:
        """The histories of each log: one for each policy, and another for its unseen landings."""
        misses = self._misses_in_logs() if landings is None else self._misses_in(landings)
        return [self._histories(log, of_log) for log, of_log in zip(self._logs, misses)]

    def _histories(self, log: _Log, misses: Misses | None) -> list[History]:
        histories = histories_of(log.samples, self.task, log.groups, misses)
        if not log.is_recording:
            return histories
        if self._clock_from_angles:
            histories = [replace(history, clock_from_angles=1) for history in histories]
        return [replace(history, planned_mark=history.release_mark) for history in histories]

    def _new_finder(self, path: Path) -> ThrowFinder:
        lacks = f"{path} lacks the commands"
        if not self.task.controller.feedback:
            raise OcheError(f"{lacks}: without feedback, a log needs the torques as u_JOINT")
        if self.last_round is None:
            raise OcheError(
                f"{lacks}; give it together with the folder whose table was played, as in "
                f"`oche calibrate FOLDER {path.name}`, or log the set-points as qset_JOINT"
            )
        played = PlayedTable.read(self.last_round.folder, self.last_round.corrected)
        return ThrowFinder(played, self.task, self._known_throws(), self._clock_from_angles)

    def _known_throws(self) -> list[KnownThrow]:
        histories = list(self.earlier)
        for log in self._logs:
            histories += self._histories(log, None)
        return [known_throw(history, self.task) for history in histories]

    def _misses_in_logs(self) -> list[Misses]:
        misses = []
        for samples, _, _ in self._logs:
            table = samples.table
            if not any(column in table for column in miss_units(self.task)):
                raise OcheError(
                    f"{table.source} lacks the misses; give them in a file of their own with "
                    f"--landings, which needs {len(samples.throws)} of its rows for this log"
                )
            misses.append(misses_in_log(table, samples.rows, self.task, all_seen=False))
        return misses

    def _misses_in(self, landings: Path) -> list[Misses]:
        if not self._logs:
            raise OcheError(f"--landings: there is no CSV log whose throws {landings} could be of")
        for samples, _, _ in self._logs:
            if has_misses(samples.table, self.task):
                raise OcheError(
                    f"--landings: {samples.table.source} has misses of its own; give them in one "
                    "place only"
                )
        counts = [(log.samples.table.source, len(log.samples.throws)) for log in self._logs]
        misses = read_landings(landings, self.task, counts)
        ends = np.cumsum([count for _, count in counts])
        return [misses.select(slice(end - count, end)) for end, (_, count) in zip(ends, counts)]
