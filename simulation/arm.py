"""Throwing darts with a simulated arm, as a problem for `throw`, `evaluate` and `train`."""

from collections.abc import Iterator
from typing import Self

from oche.models.arrays import Array
from oche.models.records.history import History
from oche.models.task import Task
from oche.simulation.demands import JointRecord
from oche.simulation.engines.registry import Engine
from oche.simulation.problem import AimingSimulator
from oche.simulation.release import tail_mean_square, widened_misses
from oche.simulation.throws import check_log_size, logged_throws, streamed_misses


class ArmProblem(AimingSimulator):
    """The arm of a task, whose throws an engine simulates. Its bases describe each member."""

    default_estimator = "fitted-dynamics"
    default_features = "release-time"

    def __init__(self, task: Task, engine: Engine) -> None:
        self._task = task
        self._engine = engine

    @property
    def task(self) -> Task:
        return self._task

    @property
    def initial_policy(self) -> Array:
        return self._task.initial_policy

    @property
    def policy_scale(self) -> Array:
        return self._task.policy_scale

    @property
    def axis_names(self) -> tuple[str, ...]:
        return self._task.target.axis_names

    @property
    def uses_compiler(self) -> bool:
        return self._engine.is_compiled

    def check_batch_size(self, throws: int) -> None:
        check_log_size(self._task, throws)

    def history(self, policy: Array, throws: int, seed: int) -> History:
        return logged_throws(self._task, policy, throws, seed, self._engine)

    def misses(self, policies: Array, throws: int, seed: int) -> Iterator[Array]:
        return streamed_misses(self._task.physics, policies, throws, seed, self._engine)

    def widened_misses(
        self, policy: Array, throws: int, seed: int, factor: float
    ) -> Iterator[tuple[Array, Array]]:
        if not self._task.noise.release:
            return super().widened_misses(policy, throws, seed, factor)
        return widened_misses(self._task.physics, policy, throws, seed, self._engine, factor)

    def tail_square(self, policy: Array, edge: float, throws: int, seed: int) -> float:
        return tail_mean_square(self._task.physics, policy, edge, throws, seed, self._engine)

    def recording(self) -> tuple[Self, JointRecord]:
        record = JointRecord()
        return type(self)(self._task, self._engine.recording_into(record)), record
