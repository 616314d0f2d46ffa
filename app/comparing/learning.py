"""The training runs of a comparison: those that tune each method, and those that are reported."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from oche.common.jobs import Job, Record, Results, column, grouped
from oche.comparing.entrants import Entrant
from oche.comparing.plan import Plan
from oche.comparing.race import Entry
from oche.comparing.runs import (
    held_out_responses,
    policies_after,
    scored_steps,
    stored_normals,
    train_for,
    tuning_steps,
)
from oche.comparing.step_rules import rule_name
from oche.comparing.tuning import tune
from oche.models.arrays import Array
from oche.simulation.noise import derived_seed, keeping_normals
from oche.simulation.problem import Simulator
from oche.training.loop import Training
from oche.training.method import Method

# What a problem or an estimator may raise at a policy that too long a step has led to.
_BREAKDOWNS = ValueError, ArithmeticError


class Learnt(NamedTuple):
    """How one method did."""

    entrant: Entrant
    method: Method
    """With the step rule that was chosen."""
    entries: list[Entry]
    """Its tuning, best first. There is none if the user gave the step size."""
    runs: list[Record]
    """The reported runs, in the order of their seeds."""

    @property
    def label(self) -> str:
        return self.entrant.label

    @property
    def curves(self) -> Array:
        """The held-out mean response of each run at each scored step."""
        return responses_of(self.runs)

    @property
    def final(self) -> Array:
        return self.curves[:, -1]


def learn(
    results: Results, plan: Plan, entrants: Mapping[int, Entrant], aims: bool
) -> dict[int, Learnt]:
    """Tune and train the methods, whose keys are their numbers in the names of jobs.

    `aims` says whether the response is −‖miss‖².
    """
    settings = plan.settings
    tuning_jobs = partial(_jobs, plan, "tuning", tuning_steps(settings.steps))
    rankings = tune(results, entrants, settings.tuning_seeds, tuning_jobs, partial(_loss, aims))
    methods = {
        number: rankings[number][0].method if number in rankings else entrant.method
        for number, entrant in entrants.items()
    }
    curve_jobs = partial(_jobs, plan, "curves", scored_steps(settings.steps))
    jobs = {key: curve_jobs(key, method, range(settings.seeds)) for key, method in methods.items()}
    return {
        number: Learnt(entrants[number], methods[number], rankings.get(number, []), runs)
        for number, runs in grouped(results, "Learning curves", jobs).items()
    }


def responses_of(runs: list[Record]) -> Array:
    """Return the scores (runs, marks). A policy that could not be scored ranks as the worst."""
    responses = column(runs, "response").astype(float)
    return np.where(np.isnan(responses), -np.inf, responses)


def _loss(aims: bool, entry: Entry) -> float:
    """Misses span decades, so they are averaged on a log scale, as in the study."""
    costs = -responses_of(entry.records)
    with np.errstate(all="ignore"):
        return float(np.mean(np.log(costs) if aims else costs))


def _jobs(
    plan: Plan, purpose: str, marks: list[int], number: int, method: Method, seeds: range
) -> list[Job]:
    name = f"{purpose}-{number}-{method.optimizer}-{rule_name(method)}"
    work = partial(_run, plan, method, purpose, marks)
    return [Job(f"{name}-{seed}", partial(work, seed)) for seed in seeds]


def _run(plan: Plan, method: Method, purpose: str, marks: list[int], number: int) -> Record:
    """Train once, and score the policies after the steps in `marks`."""
    settings = plan.settings
    seed = derived_seed(settings.seed, purpose, number)
    error = None
    with plan.opened() as problem, keeping_normals(stored_normals(seed)):
        training = Training(problem, method, settings.samples, seed)
        train_for(training, 1)  # An error here is not the step rule's fault.
        try:
            train_for(training, settings.steps)
        except _BREAKDOWNS as raised:
            error = f"{type(raised).__name__}: {raised}"
        policies = policies_after(training, marks)
        responses = _scores(problem, policies, settings.held_out, seed)
    return {
        "response": responses,
        "episodes": training.result().episodes,
        "diverged": bool(training.diverged or error or None in responses),
        "error": error,
        "policy": policies[-1].tolist(),
    }


def _scores(problem: Simulator, policies: Array, episodes: int, seed: int) -> list[float | None]:
    """Return each policy's held-out mean response, or None where it is not finite."""
    try:
        with np.errstate(all="ignore"):
            responses = held_out_responses(problem, policies, episodes, seed)
    except _BREAKDOWNS:
        if len(policies) == 1:
            return [None]
        return [_scores(problem, policy[None], episodes, seed)[0] for policy in policies]
    return [float(response) if np.isfinite(response) else None for response in responses]
