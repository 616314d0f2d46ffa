"""Turn a task, a run, a log or a table into the throws or the hits to analyse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oche.analysis import capture
from oche.analysis.aim import aim_on_board
from oche.analysis.group import Group
from oche.analysis.hits import hit_columns, read_group
from oche.analysis.releases import Releases
from oche.analysis.table_checks import ANGLE_PREFIXES, check_count
from oche.common.evaluation import HELD_OUT_THROWS, OVERFLOW
from oche.common.problems import throw
from oche.models.arrays import Array, flat_policy
from oche.models.errors import OcheError
from oche.models.records.history import History, by_axis
from oche.models.tables.reader import Table, read_table
from oche.models.task import Task
from oche.simulation.flight import fly
from oche.simulation.problem import Problem
from oche.training.loop import Result
from oche.training.sources import Run, open_source

_FEWEST_SIMULATED = 100  # throws
_MOST_LOGGED_VALUES = 2**22  # in one array; a task with tiny time steps gets fewer throws
_LARGEST_MISS = 1e30  # m; beyond it the simulation has blown up
_USED_KEYS = (
    "policy",
    "steps",
    "release_time",
    "q",
    "qd",
    "u",
    "noise",
    "miss",
    "release_position",
    "release_velocity",
)


@dataclass(frozen=True, eq=False)
class Throws:
    """One set of throws, and what is known of how they were made."""

    name: str
    task: Task
    releases: Releases
    miss: Array
    """(N, D). A log gives its own misses, which may be measured and so differ from `releases`."""
    policy: Array | None = None
    history: History | None = None
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class Hits:
    """Darts of which only the places on the board are known."""

    group: Group
    aimed_at: Array
    """Right and up from the bull, in m."""


def throws_in(source: Any, policy: Any, task: Task | None, seed: int) -> list[Throws] | Hits:
    """The sets of throws for these arguments of `analyse`.

    A run gives two sets, before and after training. A table of hits gives only those, and any
    other source gives one set.
    """
    if task is not None and not isinstance(task, Task):
        raise OcheError(
            f"task must be a Task, such as oche.Task.load(path), not {type(task).__name__}"
        )
    if isinstance(source, Task) and task is not None:
        raise OcheError("two tasks were given; `task=` goes with a run folder, a log or a table")
    if source is None or isinstance(source, Task):
        return _of_task(source or task or Task(), policy, seed)
    if policy is not None:
        raise OcheError(
            "a policy goes with a Task; a run or a log has its own. "
            "Name a folder to write with out="
        )
    if isinstance(source, Problem):
        raise OcheError("the cannon or your own problem has no arm to analyse; give a Task")
    if isinstance(source, Result):
        raise OcheError(
            "the result of `train` does not know its task; call oche.analyse(task, result)"
        )

    source = open_source(source)
    if isinstance(source, Run):
        task = task or source.task
        return _before_and_after(task, source.first_policy(source.task), source.policy(task), seed)
    if not isinstance(source, History) and (columns := hit_columns(source)):
        aimed_at = _aim_of_hits(task)
        return Hits(read_group(source, columns), aimed_at)
    throws = _of_history(source, task) if isinstance(source, History) else _of_table(source, task)
    check_count(len(throws.miss))
    return [throws]


def _aim_of_hits(task: Task | None) -> Array:
    if task is None:
        return np.zeros(2)
    if task.target.is_bin:
        raise OcheError("hits alone are scored on a dartboard, but this task's target is a bin")
    return aim_on_board(task.target)


def _of_task(task: Task, policy: Any, seed: int) -> list[Throws]:
    if isinstance(policy, Result):
        return _before_and_after(task, policy.policies[0], policy.policy, seed)
    if policy is None:
        return [_simulated("Initial policy", task, task.initial_policy, seed)]
    return [_simulated("Your policy", task, policy, seed)]


def _before_and_after(task: Task, first: Array, last: Array, seed: int) -> list[Throws]:
    return [
        _simulated("Before training", task, first, seed),
        _simulated("After training", task, last, seed),
    ]


def _simulated(name: str, task: Task, policy: Any, seed: int) -> Throws:
    values_per_throw = task.time_steps * task.chain.joints
    count = min(HELD_OUT_THROWS, _MOST_LOGGED_VALUES // values_per_throw)
    count = max(count, _FEWEST_SIMULATED)
    history = throw(task, policy, count, seed=seed, engine="compiled")
    if not abs(history.miss).max() < _LARGEST_MISS:  # which NaN fails too
        raise OcheError(OVERFLOW)
    releases = Releases(task.target, history.release_position, history.release_velocity)
    miss = by_axis(history.miss)
    return Throws(name, task, releases, miss, history.policy, history, simulated=True)


def _of_table(source: Any, task: Task | None) -> Throws:
    """The throws of a table, which is either a robot's log or from motion capture."""
    table = read_table(source, capture.UNITS | {"throw": "", "time": "s"})
    if _is_robot_log(table):
        if task is None:
            raise OcheError(
                f"{table.source} is a robot's log, which needs the task of its throws, "
                "as with --config"
            )
        return _of_history(History.from_table(source, task), None)
    task = task or Task()
    releases = capture.captured_releases(table, task.target)
    return Throws("The throws", task, releases, releases.miss)


def _is_robot_log(table: Table) -> bool:
    """A robot's log has joint angles, and either a column of times or no state of a dart."""
    has_angles = any(heading.lower().startswith(ANGLE_PREFIXES) for heading in table.grid.others)
    has_times = "time" in table and "time" in table.grid.columns["time"].heading.lower()
    has_dart = all(name in table for name in capture.UNITS)
    return has_angles and (has_times or not has_dart)


def _of_history(history: History, chosen_task: Task | None) -> Throws:
    task = _task_of_history(history, chosen_task)
    history.require(optional=_USED_KEYS)
    if history.q is not None and history.q.shape[2] != task.chain.joints:
        raise OcheError(
            f"the history has {history.q.shape[2]} joints, "
            f"but the task's arm has {task.chain.joints}"
        )
    releases = Releases(task.target, *_release_states(history, task))
    miss = releases.miss if history.miss is None else by_axis(history.miss)
    if miss.shape != releases.miss.shape:
        raise OcheError(
            f"the history's miss has {miss.shape[1]} axes, "
            f"but the task's has {releases.miss.shape[1]}"
        )
    policy = None
    if history.policy is not None:
        policy = flat_policy(history.policy, task.policy_scale.size)
    return Throws("The log", task, releases, miss, policy, history)


def _task_of_history(history: History, chosen: Task | None) -> Task:
    """The task that the history carries, or else the one that the user chose."""
    if history.task is None or history.urdf is None:
        if chosen is None:
            raise OcheError(
                "this history carries no task, so its arm and target are unknown; "
                "give one, as with --config"
            )
        return chosen
    history.require("task", "urdf")
    own = Task.from_text(history.task, history.urdf)
    if chosen is not None and chosen != own:
        raise OcheError(
            "this history carries a task of its own, which differs from the one given; "
            "give no task with it"
        )
    return own


def _release_states(history: History, task: Task) -> tuple[Array, Array]:
    """The darts' positions and velocities at release: logged, or else from the joints."""
    if history.release_position is not None and history.release_velocity is not None:
        return history.release_position, history.release_velocity
    history.require("q", "qd", "steps")
    throws = np.arange(len(history.steps))
    q = history.q[throws, history.steps]
    qd = history.qd[throws, history.steps]
    flight = fly(task.physics, q, qd)
    return flight.position, flight.velocity
