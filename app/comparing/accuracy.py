"""The error of each method's gradient, against an exact one or central differences."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from oche.common.jobs import Job, Record, Results, column, grouped
from oche.comparing.gradients import DIFFERENCE_STEP, central_differences, sampled_gradients
from oche.comparing.learning import Learnt
from oche.comparing.plan import Plan, Point
from oche.models.arrays import Array
from oche.simulation.noise import derived_seed
from oche.training.method import Method

_BATCHES_PER_JOB = 25
_REFERENCE_EFFORT = 4  # the true gradient's scenarios, over those of all batches of PEGASUS
_WIDER_STEPS = 1e-3, 0.01, 0.03, 0.1  # of central differences, in units of the policy's scale
_ENOUGH_CHANGES = 30  # episodes that a step must affect, before their spread tells its error
_SAME_NOISE = 2.0  # a factor. With jumps the error goes as 1/step, and steps differ by 3 or more
_PRECISE = 0.01  # a squared error, over the squared gradient, that is small enough
_SIGNIFICANT = 9.0  # a squared distance over its expectation: three standard errors, or more


class Accuracy(NamedTuple):
    """The gradients at one policy."""

    point: str
    truth: Record
    """`gradient` and its expected squared `error`; for central differences also their `step`."""
    errors: dict[str, Array]
    """Each method's gradients minus the true one, (batches, P), by its label."""


def accuracy_at(
    results: Results, plan: Plan, points: Sequence[Point], learnt: Mapping[int, Learnt]
) -> list[Accuracy]:
    """The keys of `learnt` are the methods' numbers in the names of jobs."""
    jobs = {
        (place, number): _sampling_jobs(plan, f"{place}-{number}", point.policy, outcome.method)
        for place, point in enumerate(points)
        for number, outcome in learnt.items()
    }
    sampled = grouped(results, "Gradients", jobs)
    found = []
    for place, point in enumerate(points):
        truth: Record = {"gradient": point.exact_gradient, "error": 0.0}
        if point.exact_gradient is None:
            truth = _reference(results, plan, place, point.policy)
        errors = {}
        for number, outcome in learnt.items():
            gradients = np.vstack([record["gradients"] for record in sampled[place, number]])
            errors[outcome.label] = gradients - truth["gradient"]
        found.append(Accuracy(point.name, truth, errors))
    return found


def shows_bias(columns: Record) -> bool:
    """Whether the squared bias in these `error_columns` is more than sampling noise."""
    noise = columns["bias_noise"]
    return bool(columns["squared_bias"] + noise > _SIGNIFICANT * noise)


def _shares(batches: int) -> list[range]:
    firsts = range(0, batches, _BATCHES_PER_JOB)
    return [range(first, min(first + _BATCHES_PER_JOB, batches)) for first in firsts]


def _sampling_jobs(plan: Plan, name: str, policy: Array, method: Method) -> list[Job]:
    return [
        Job(
            f"variance-{name}-{method.difference:g}-{share[0]}",
            partial(_sample, plan, method, policy, share),
        )
        for share in _shares(plan.settings.batches)
    ]


def _sample(plan: Plan, method: Method, policy: Array, batches: range) -> Record:
    settings = plan.settings
    with plan.opened() as problem:
        methods = {"gradients": method}
        return sampled_gradients(problem, methods, policy, settings.samples, batches, settings.seed)


def _reference(results: Results, plan: Plan, place: int, policy: Array) -> Record:
    """Return central differences with the shortest step that suits the response.

    A smooth response gives the same noise at every step, and keeps the first. One with jumps gives
    no change at all, or rare and huge ones, so the step grows until the result is precise. It
    stops growing where that shows a bias. `unsettled` says that even the first step does.
    """
    measure = partial(_differences, results, plan, place, policy)
    best = measure(DIFFERENCE_STEP)
    for step in _WIDER_STEPS:
        wider = measure(step)
        if _is_informative(best):
            if _disagree(best, wider):
                return best | {"unsettled": best["step"] == DIFFERENCE_STEP}
            smaller, larger = sorted([best["error"], wider["error"]])
            if larger <= _SAME_NOISE * smaller or (_is_precise(best) and _is_precise(wider)):
                return best
        best = wider
    return best


def _is_informative(found: Record) -> bool:
    return bool(found["changed"] >= min(_ENOUGH_CHANGES, found["episodes"]))


def _is_precise(found: Record) -> bool:
    return bool(found["error"] <= _PRECISE * np.square(found["gradient"]).sum())


def _disagree(one: Record, other: Record) -> bool:
    distance = np.square(one["gradient"] - other["gradient"]).sum()
    noise = _SIGNIFICANT * (one["error"] + other["error"])
    return bool(distance > noise + _PRECISE * np.square(one["gradient"]).sum())


def _differences(results: Results, plan: Plan, place: int, policy: Array, step: float) -> Record:
    """Pool equal jobs of `central_differences`."""
    settings = plan.settings
    count = len(_shares(settings.batches))
    scenarios = _REFERENCE_EFFORT * settings.batches * settings.samples / (policy.size + 1)
    episodes = max(ceil(scenarios / count), _ENOUGH_CHANGES)
    work = partial(_central_differences, plan, policy, episodes, step)
    jobs = [Job(f"gradient-{place}-{step:g}-{n}", partial(work, n)) for n in range(count)]
    records = results("True gradient", jobs)
    return {
        "gradient": column(records, "gradient").mean(axis=0),
        "error": max(column(records, "error").mean() / count, 0.0),
        "changed": column(records, "changed").sum(),
        "episodes": count * episodes,
        "step": step,
    }


def _central_differences(
    plan: Plan, policy: Array, episodes: int, step: float, number: int
) -> Record:
    seed = derived_seed(plan.settings.seed, "true gradient", number)
    with plan.opened() as problem:
        return central_differences(problem, policy, episodes, seed, step)
