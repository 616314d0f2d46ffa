"""The learning methods that pair a gradient estimator with an optimizer."""

import math
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oche.common.own_problem import with_scales
from oche.estimators.paper import pegasus
from oche.estimators.registry import finite_estimate, run_estimator
from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import (
    SAME_POLICY,
    History,
    by_axis,
    response_spread,
    response_unit,
    squeeze_axis,
)
from oche.models.task import Task
from oche.optimise.feasible import projection_onto_limits
from oche.optimise.learning_method import LearningMethod, Outcome
from oche.optimise.optimizers import Evidence, Optimizer
from oche.optimise.trust_region import Projection, unconstrained
from oche.simulation.problem import AimingSimulator, Scores, Simulator
from oche.training.method import Method

_LARGEST_MISS = 1e30  # m: beyond this the motion has overflowed
_LARGEST_EVIDENCE = 1e100  # beyond this an optimizer's squares overflow
_POLICY_ROUNDING = 1e-5  # by which a log's policy may differ from the one asked for
_REPLAYED_EPISODES = 2  # that show whether a problem repeats its noise
_REPLAY_TOLERANCE = 1e-3  # of the change in a response over one finite difference


class Scales(NamedTuple):
    """The units in which an optimizer works."""

    policy: Array
    miss: float | None
    """The root of the response's unit. None leaves it to the first batch."""


class Sample(NamedTuple):
    estimate: Estimate | None
    """None if the motion overflowed."""
    scores: Scores
    """Of the policy itself."""
    throws: int


@dataclass(frozen=True, eq=False)
class GradientMethod(LearningMethod):
    """The optimizer's point is the policy's distance from `start`, in units of its scale."""

    settings: Method
    start: Array
    optimizer: Optimizer
    limits: Task | None = None
    """The model whose limits to keep."""
    scales: Scales | None = None
    """They are those of the first batch."""
    told: Array = field(default_factory=lambda: np.zeros(0))
    """The policy of the last log."""
    scales_logs: bool = False
    """Whether the logs are a user's problem's, and so get the scales that `train` gives them."""

    def ask(self) -> Array:
        return self._policy(self.optimizer.point)

    def best(self) -> Array:
        return self._policy(self.optimizer.answer)

    def tell(self, history: History) -> tuple[Self, Estimate]:
        if self.scales and self.scales_logs and isinstance(history, History):
            history = with_scales(history, self.scales.policy)
        estimate = finite_estimate(history, self.settings.estimator, self.settings.options)
        scales = self._checked_scales(history)
        miss = None
        if estimate.slopes is not None:
            history.require("miss")
            miss = by_axis(history.miss)
        updated = self._updated(estimate, miss, scales)
        if updated is None:
            raise OcheError("the gradient is too large to use: check the units of the history")
        return replace(updated, told=np.array(history.policy, float)), estimate

    def step(self, problem: Simulator, samples: int, seed: int) -> Outcome:
        estimate, scores, throws = self.sample(problem, samples, seed)
        miss_scale = problem.miss_scale or math.sqrt(scores.unit)
        scales = Scales(problem.policy_scale, miss_scale)
        updated = None if estimate is None else self._updated(estimate, scores.miss, scales)
        return Outcome(updated, estimate, scores, throws)

    def sample(self, problem: Simulator, samples: int, seed: int) -> Sample:
        """Estimate the gradient at `ask()` from at most `samples` fresh throws."""
        history = problem.history(self.ask(), samples, seed)
        scores = Scores(history.response, None, history.response_scale)
        if isinstance(problem, AimingSimulator):
            scores = scores._replace(miss=by_axis(history.miss))
            if not abs(history.miss).max() < _LARGEST_MISS:
                return Sample(None, scores, samples)
        estimate = run_estimator(
            history,
            self.settings.estimator,
            self.settings.options,
            check_log=self._must_check(problem),
            compiled=problem.uses_compiler,
        )
        if scores.miss is None and estimate.slopes is not None:
            history.require("response", "miss")
            scores = scores._replace(miss=by_axis(history.miss))
        return Sample(estimate, scores, samples)

    def _must_check(self, problem: Simulator) -> bool:
        """A user's problem is checked in its first batch. Its errors would be alike in the rest."""
        is_first = self.scales is None or self.scales.miss is None
        return is_first and not problem.is_trusted

    def state(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state()}

    def restored(self, state: dict[str, Any]) -> Self:
        # Another release may have brought the run's first policy within the limits differently.
        start = np.array(state["policies"][0], float)
        return replace(self, start=start, optimizer=self.optimizer.restored(state["optimizer"]))

    def _policy(self, point: Array) -> Array:
        return self.start.copy() if self.scales is None else self.start + self.scales.policy * point

    def _checked_scales(self, history: History) -> Scales:
        """The log's scales. It is refused unless it holds throws of `ask()`."""
        history.require(optional=("policy", "policy_scale"))
        for key in ("policy", "policy_scale"):
            values = getattr(history, key)
            if values is not None and values.shape != self.start.shape:
                raise OcheError(
                    f"{key!r} in the history must have the learner's {self.start.size} parameters"
                )
        scale = np.ones_like(self.start) if history.policy_scale is None else history.policy_scale
        if history.policy is not None:
            # A table's policy is fitted to its commands, and so is less exact.
            from_table = history.task is not None and history.seed is None
            is_new = not np.array_equal(history.policy, self.told)
            slack = SAME_POLICY * scale if from_table and is_new else _POLICY_ROUNDING
            if not np.allclose(history.policy, self.ask(), rtol=_POLICY_ROUNDING, atol=slack):
                raise OcheError(
                    "the history's 'policy' is not the one from ask(); throw that policy, and tell "
                    "it once"
                )
        return Scales(scale, math.sqrt(response_unit(history)))

    def _updated(self, estimate: Estimate, miss: Array | None, scales: Scales) -> Self | None:
        """After one step of the optimizer, or None if the estimate has overflowed."""
        if self.scales:
            scales = Scales(self.scales.policy, self.scales.miss or scales.miss)
        evidence = _evidence(estimate, miss, scales)
        if not all(abs(part).max() < _LARGEST_EVIDENCE for part in evidence if part is not None):
            return None
        updated = replace(self, optimizer=copy(self.optimizer), scales=scales)
        updated.optimizer.update(evidence, updated._projection(scales))
        return updated

    def _projection(self, scales: Scales) -> Projection:
        """Return the projection onto the limits, for the optimizer's points."""
        if self.limits is None:
            return unconstrained
        onto_limits = projection_onto_limits(self.limits.physics)
        units = self.limits.policy_scale / scales.policy

        def project(origin: Array, wanted: Array, metric: Array | None) -> Array:
            if metric is not None:
                metric = metric * np.outer(units, units)
            allowed = onto_limits(self._policy(origin), self._policy(wanted), metric)
            return (allowed - self.start) / scales.policy

        return project


class Pegasus(GradientMethod):
    """It throws several policies under the same noise, which only a simulator can do."""

    def sample(self, problem: Simulator, samples: int, seed: int) -> Sample:
        steps = self.settings.difference * problem.policy_scale
        policies = pegasus.planned_policies(self.ask(), steps)
        scenarios = pegasus.scenarios(self.start.size, samples)
        if self._must_check(problem):
            self._check_replay(problem, seed)
        by_chunk, misses_by_chunk, units = zip(*problem.scores(policies, scenarios, seed))
        responses = np.hstack(by_chunk)
        misses = None
        if all(chunk is not None for chunk in misses_by_chunk):
            misses = np.hstack(misses_by_chunk)
        elif self.settings.optimizer == "gauss-newton":
            raise OcheError(
                "gauss-newton needs a history with a 'miss', whose 'response' is −miss²; use the "
                "optimizer adam or ascent"
            )
        estimate = pegasus.pegasus(responses, steps, misses)
        scores = Scores(responses[0], None if misses is None else misses[0], units[0])
        return Sample(estimate, scores, responses.size)

    def _check_replay(self, problem: Simulator, seed: int) -> None:
        """Without common noise, the differences would be noise divided by a tiny step."""
        twice = np.array([self.ask(), self.ask()])
        first, second = problem.responses(twice, _REPLAYED_EPISODES, seed)
        allowed = _REPLAY_TOLERANCE * self.settings.difference * response_spread(first)
        if abs(first - second).max() > allowed:
            raise OcheError(
                "pegasus needs one seed to give one noise, but the same policy and seed gave two "
                "responses; draw all randomness from the seed, and keep no state between episodes"
            )


def _evidence(estimate: Estimate, miss: Array | None, scales: Scales) -> Evidence:
    """The estimate in the optimizer's units."""
    assert scales.miss is not None
    parameters = scales.policy.size
    if estimate.terms.shape[1:] != (parameters,):
        raise OcheError(
            f"the estimator's gradient has the shape {estimate.terms.shape[1:]}, "
            f"but the policy has {parameters} parameters"
        )
    gradient = estimate.gradient * scales.policy / scales.miss**2
    if estimate.slopes is None or miss is None:
        return Evidence(gradient)
    shape = (*squeeze_axis(miss).shape, parameters)
    if np.shape(estimate.slopes) != shape:
        raise OcheError(
            f"the estimator's slopes must have the shape {shape}: the miss's, then parameters"
        )
    jacobians = np.reshape(estimate.slopes, (*miss.shape, -1)) * scales.policy / scales.miss
    return Evidence(gradient, jacobians, miss / scales.miss)
