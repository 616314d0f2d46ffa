"""The training loop: throw a batch, estimate, step, and watch for divergence."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from oche.common.folders import task_record
from oche.models.arrays import Array
from oche.models.errors import plural
from oche.models.records.key_checks import NotFinite
from oche.models.task import Task
from oche.simulation.noise import derived_seed
from oche.simulation.problem import AimingSimulator, Simulator
from oche.training.curve import ResponseStep
from oche.training.curve import Step as Step  # users' pickles name it here
from oche.training.gradient_method import Scales
from oche.training.method import Method
from oche.training.policy_checks import warn_of_stored_policies
from oche.training.registry import start_method

if TYPE_CHECKING:
    from oche.fitted_arm.correction import Correction

DIVERGED_STEPS = 3  # A run has diverged when this many batches in a row have run away.
_FEWEST_RESPONSES = 10  # of a user's problem; a first batch of fewer may be far too good by chance

Row = Any
"""A `Step` or a `ResponseStep`, whichever the problem has."""


@dataclass(frozen=True, eq=False)
class Result:
    policy: Array
    """Flat, joint by joint. After a divergence, the last that threw no worse than the first."""
    throws: int
    diverged: str | None
    """The explanation, if the run stopped early."""
    policies: Array = field(repr=False)
    """The policy before the first step and after each: (steps + 1, P)."""
    curve: tuple[Row, ...] = field(repr=False)
    correction: "Correction | None" = field(default=None, repr=False)
    """What `fitted-arm` made of its model."""
    doubts: tuple[str, ...] = ()
    """Warnings about the policy, such as that it is clearly worse than the first."""
    _noun: str = field(default=AimingSimulator.noun, kw_only=True)

    @property
    def episodes(self) -> int:
        return self.throws

    def __repr__(self) -> str:
        steps = f"{len(self.curve):,} {plural('step', len(self.curve))}"
        lines = [f"Result of {steps}, {self.throws:,} {self._noun}"]
        if self.curve:
            change = self.curve[-1].progress(self.curve[0])
            lines.append(f"{change}; `evaluate` gives a held-out one")
        if self.correction:
            predicted = 100 * self.correction.predicted_rms_m
            lines.append(f"predicted RMS miss: {predicted:.1f} cm; see `correction`")
        policy = np.array2string(
            self.policy, max_line_width=100, precision=3, suppress_small=True, prefix="  policy: "
        )
        lines.append(f"policy: {policy}")
        if self.diverged:
            lines.append(self.diverged)
        return "\n  ".join([*lines, *self.doubts])


class Training:
    """A run in progress. A step depends only on the state before it, so a restored run is exact.

    `model` is all that `fitted-arm` knows of the task. With any method it gives the limits to keep.
    """

    def __init__(
        self, problem: Simulator, method: Method, samples: int, seed: int, model: Task | None = None
    ) -> None:
        self.problem = problem
        self.samples = samples
        self.seed = seed
        self.model = model
        scales = Scales(problem.policy_scale, problem.miss_scale)
        self._learning = start_method(method, problem.initial_policy, model or problem.task, scales)
        self._row = Step if isinstance(problem, AimingSimulator) else ResponseStep
        self.curve: list[Row] = []
        self.policies = [self._learning.best()]
        self.diverged: str | None = None
        self._last_good = self.policies[0]

    def advance(self) -> tuple[str, ...]:
        """Take one step, and return the estimator's warnings about it."""
        number = len(self.curve) + 1
        seed = derived_seed(self.seed, "training", number)
        try:
            with np.errstate(all="ignore"):
                outcome = self._learning.step(self.problem, self.samples, seed)
                learnt, estimate, scores, throws = outcome
                quality = estimate.fit_quality if estimate else None
                self.curve.append(self._row.of(number, number * throws, scores, quality))
        except NotFinite as error:
            if not self.curve or self._row is Step:  # The policy is not to blame.
                raise
            episodes = number * self.curve[0].episodes
            self.curve.append(ResponseStep(number, episodes, np.nan, np.nan))
            self._stop(str(error))
            return ()

        if self.curve[-1].response >= self.curve[0].response:
            self._last_good = self._learning.ask()
        can_judge = self._row is Step or scores.response.size >= _FEWEST_RESPONSES
        runaway = self._runaway() if can_judge else None
        if learnt and not runaway:
            self._learning = learnt
            self.policies.append(self._learning.best())
        else:
            self._stop(runaway or f"the {self.problem.noun} or their gradient overflowed")
        return estimate.doubts if estimate else ()

    def _stop(self, cause: str) -> None:
        self.diverged = (
            f"training diverged at step {len(self.curve)}: {cause}. The last good policy is kept; "
            f"try {self._learning.remedy} or more samples"
        )
        self.policies.append(self._learning.best())

    def _runaway(self) -> str | None:
        """Describe how the batches have got worse, if they have done so for long enough."""
        first = self.curve[0]
        recent = self.curve[-DIVERGED_STEPS:]
        if all(row.has_run_away(first) for row in recent):
            return str(recent[-1].runaway(first))
        return None

    @property
    def policy(self) -> Array:
        return self._last_good if self.diverged else self.policies[-1]

    @property
    def correction(self) -> "Correction | None":
        return self._learning.correction

    def result(self) -> Result:
        throws = self.curve[-1].episodes if self.curve else 0
        return Result(
            self.policy,
            throws,
            self.diverged,
            np.array(self.policies),
            tuple(self.curve),
            self.correction,
            _noun=self.problem.noun,
        )

    def state(self) -> dict[str, Any]:
        """Return all that a checkpoint needs to go on, as JSON values."""
        state = {
            "curve": self.curve,
            "policies": [policy.tolist() for policy in self.policies],
            "diverged": self.diverged,
            "last_good": self._last_good.tolist(),
            **self._learning.state(),
        }
        if self.model:
            state["model"] = task_record(self.model)
        return state

    def restore(self, state: dict[str, Any]) -> None:
        size = self.problem.policy_scale.size
        self.curve = [self._row(*row) for row in state["curve"]]
        self.policies = list(np.array(state["policies"], float).reshape(len(self.curve) + 1, size))
        self.diverged = state["diverged"]
        self._last_good = np.array(state["last_good"], float).reshape(size)
        self._learning = self._learning.restored(state)
        warn_of_stored_policies(self._learning, self.model or self.problem.task)
