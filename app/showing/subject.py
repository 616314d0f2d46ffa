"""Work out from the arguments of `render` which throws are to be shown."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oche.common.problems import throw
from oche.models.arrays import Array, flat_policy
from oche.models.errors import OcheError, whole_number
from oche.models.records.files import holds_urdf
from oche.models.records.history import History
from oche.models.task import Task
from oche.showing.table import table_of
from oche.training.loop import Result
from oche.training.run_folder import check_run, read_start
from oche.training.sources import Run, open_source
from oche.videos.scene.group import ThrowGroup, replayed
from oche.videos.scene.replay import Replayer, task_of
from oche.videos.scene.swings import SetPoints

MOST_SHOWN = 1000
"""The most throws in one picture, and the highest index of a new throw."""


@dataclass(frozen=True)
class Subject:
    """What to show: the throws of `history` if there is one, or else new throws of `policy`."""

    task: Task
    policy: Array
    title: str
    training: Path | Result | None = None
    """The run folder, or the result of `train`, that led to the policy."""
    history: History | None = None
    seed: int = 0
    engine: str = "pybullet"
    index: int = 0
    """The first throw to show."""
    table: SetPoints | None = None
    """The set-points with which a robot plays `policy`, if the run is a folder of `calibrate`."""

    def history_to_show(self, throws: int, policy: Array | None = None) -> History:
        """Return the subject's history, or else throw `policy`, by default the subject's own.

        Either way the history starts at throw 0, and the caller skips to `index`.
        """
        if self.history is not None:
            whole_number("the throw's index", self.index, 0, len(self.history.steps) - 1)
            return self.history
        skipped = whole_number("the throw's index", self.index, 0, MOST_SHOWN)
        if policy is None:
            policy = self.policy
        return throw(self.task, policy, skipped + throws, seed=self.seed, engine=self.engine)

    def group(
        self, throws: int, policy: Array | None = None, title: str | None = None
    ) -> ThrowGroup:
        """Up to `throws` throws from `index` on, replayed for drawing."""
        history = self.history_to_show(throws, policy)
        end = min(self.index + throws, len(history.steps))
        replayer = Replayer(self.task, self.table if policy is None else None)
        return replayed(replayer, history, range(self.index, end), title or self.title)

    def before_and_after(self, throws: int) -> tuple[ThrowGroup, ThrowGroup]:
        """Throw the policy from which training started, and the subject's own.

        A subject with a history has no earlier policy, and `render` refuses this view for it.
        """
        if isinstance(self.training, Result):
            first_policy = self.training.policies[0]
        elif self.training is not None:
            first_policy = read_start(self.training, self.task)
        else:
            first_policy = self.task.initial_policy
        return self.group(throws, first_policy, "Before training"), self.group(throws)


def subject_of(source: object, policy: object, title: str | None, **choice: Any) -> Subject:
    """The subject for the first two arguments of `render`. `choice` is seed, engine and index."""
    task, shown = _task_and_shown(source, policy)
    if isinstance(shown, History):
        return Subject(task, shown.policy, title or "From the log", history=shown, **choice)
    if isinstance(shown, Run):
        values = shown.policy(task)
        table = table_of(shown, task, values)
        default_title = "After training" if table is None else "Next throw"
        return Subject(task, values, title or default_title, shown.folder, table=table, **choice)
    if isinstance(shown, Result):
        values = flat_policy(shown.policy, task.policy_scale.size)
        return Subject(task, values, title or "After training", shown, **choice)
    values = flat_policy(task.initial_policy if shown is None else shown, task.policy_scale.size)
    default_title = "Your policy"
    if np.array_equal(values, task.initial_policy):
        default_title = "Initial policy"
    return Subject(task, values, title or default_title, **choice)


def _task_and_shown(source: object, policy: object) -> tuple[Task, Any]:
    """The task, and what to show in it: a history, a run, a result, a policy or None."""
    opened = _opened(source)
    if isinstance(opened, History):
        if policy is not None:
            raise OcheError(
                "a history carries its own policy; give none, and name the file to write with out="
            )
        folder = Path(source).parent if isinstance(source, str | os.PathLike) else Path()
        return _with_urdf_file(task_of(opened), folder), opened
    if isinstance(opened, Run):
        task = opened.task
        if policy is None:
            policy = opened
    elif isinstance(opened, Task):
        task = opened
    else:
        raise OcheError(
            f"expected a Task, a History or a run folder to draw, not {type(opened).__name__}"
        )
    shown = _opened(policy)
    if isinstance(shown, History) and task_of(shown) != task:
        raise OcheError(
            "a history carries its own task, which differs from the one given; leave that one out"
        )
    return task, shown


def _opened(given: object) -> object:
    """Open a run folder or a history's file. Anything that is not a path is returned as it is."""
    source = open_source(given)
    if isinstance(source, Path):  # any other file, such as a CSV table, cannot be drawn
        check_run(source)  # this raises the error that says so
    return source


def _with_urdf_file(task: Task, folder: Path) -> Task:
    """Point a history's task at its URDF file, if that lies in `folder`.

    A history holds the URDF's text, but the meshes are found relative to its file.
    """
    for file in sorted(folder.glob("*.urdf")):
        if holds_urdf(file, task.urdf):
            return task.replace(arm={"urdf": file.absolute()})
    return task
