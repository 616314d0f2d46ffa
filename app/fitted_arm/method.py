"""`fitted-arm` as a learning method, which goes from batch to batch and can be stored."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from oche.common.folders import stored_task, task_record
from oche.estimators.checks.objective import objective_warnings
from oche.estimators.result import Estimate
from oche.fitted_arm.correction import Correction, Memory, update
from oche.fitted_arm.findings import Change
from oche.fitted_arm.identification import MapEstimate
from oche.fitted_arm.observed import LARGEST_VALUE, Observed, observed, recent
from oche.fitted_arm.variants import with_target
from oche.models.arrays import Array
from oche.models.records.history import SAME_POLICY, History, by_axis
from oche.models.task import Task
from oche.optimise.learning_method import LearningMethod, Outcome
from oche.simulation.problem import Problem, Scores

_POLICY_FIELDS = "policy", "next_policy"


@dataclass(frozen=True, eq=False)
class FittedArm(LearningMethod):
    """After each batch, it fits the uncorrected `model` to all the throws that it has `seen`."""

    remedy = "a better model"

    model: Task
    start: Array
    seen: tuple[Observed, ...] = ()
    memory: Memory | None = None
    correction: Correction | None = None

    def ask(self) -> Array:
        policy = self.correction.next_policy if self.correction else self.start
        return policy.copy()

    def best(self) -> Array:
        policy = self.correction.policy if self.correction else self.start
        return policy.copy()

    def tell(self, history: History) -> tuple[Self, Estimate]:
        """Learn from throws of any policy. A history that names none is taken to be of `ask()`."""
        if isinstance(history, History) and history.policy is None:
            history = replace(history, policy=self.ask())
        batch = observed(history, self.model)
        if (abs(batch.policy - self.ask()) < SAME_POLICY * self.model.policy_scale).all():
            known = self.correction.task if self.correction else self.model
            batch = batch.with_planned_mark(known.physics.clock.gripper_command)
        updated, estimate = self._updated(self.model, recent([*self.seen, batch]))
        warnings = (*objective_warnings(history, "fitted-arm"), *estimate.doubts)
        return updated, replace(estimate, doubts=warnings)

    def aimed_at(self, target: ArrayLike) -> Self:
        """The method whose target has this centre. The throws so far keep the aims they had."""
        model = with_target(self.model, target)
        if not self.seen:
            return replace(self, model=model)
        shift = self.model.target.aim - model.target.aim
        seen = tuple(
            batch._replace(
                aim_offset=shift if batch.aim_offset is None else batch.aim_offset + shift
            )
            for batch in self.seen
        )
        return self._updated(model, seen)[0]

    def _updated(self, model: Task, seen: tuple[Observed, ...]) -> tuple[Self, Estimate]:
        correction, memory, estimate, _ = update(model, seen, seed=0, memory=self.memory)
        return replace(self, model=model, seen=seen, memory=memory, correction=correction), estimate

    def step(self, problem: Problem, samples: int, seed: int) -> Outcome:
        history = problem.history(self.ask(), samples, seed)
        miss = by_axis(history.miss)
        if not abs(miss).max() < LARGEST_VALUE:  # which also catches NaN
            return Outcome(None, None, Scores.of_misses(miss), samples)
        updated, estimate = self.tell(history)
        return Outcome(updated, estimate, Scores.of_misses(miss), samples)

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"seen": [batch.record() for batch in self.seen]}
        state["measured"] = [batch.measured_record() for batch in self.seen]
        if self.memory and self.correction:
            x, noise, scatter = self.memory.estimate
            state["memory"] = [x.tolist(), noise.tolist(), scatter, self.memory.optima.tolist()]
            state["correction"] = _correction_record(self.correction)
        return {"arm": state}

    def restored(self, state: dict[str, Any]) -> Self:
        state = state["arm"]
        if not state["seen"]:
            return self
        measured = state.get("measured", [{}] * len(state["seen"]))
        seen = tuple(Observed.restored(*pair) for pair in zip(state["seen"], measured, strict=True))
        correction = _restored_correction(state["correction"], self.start.shape)
        x, noise, scatter, optima = (np.array(field, float) for field in state["memory"])
        memory = Memory(MapEstimate(x, noise, float(scatter)), optima, correction.policy)
        return replace(self, seen=seen, memory=memory, correction=correction)


def _correction_record(correction: Correction) -> dict[str, Any]:
    record = dict(vars(correction))
    record["task"] = task_record(correction.task)
    for key in _POLICY_FIELDS:
        record[key] = record[key].tolist()
    return record


def _restored_correction(record: dict[str, Any], policy_shape: tuple[int, ...]) -> Correction:
    fields = {**record}
    fields["task"] = stored_task(record["task"])
    for key in _POLICY_FIELDS:
        fields[key] = np.array(record[key], float).reshape(policy_shape)
    fields["changes"] = tuple(Change(*row) for row in record["changes"])
    fields["doubts"] = tuple(record["doubts"])
    return Correction(**fields)
