"""Samples of estimators' gradients, the true gradient, and the error between them.

All gradients here are with respect to the policy divided by its scale.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial

import numpy as np

from oche.common import statistics
from oche.common.jobs import Record
from oche.common.report import Row
from oche.estimators.registry import run_estimator
from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.simulation.noise import derived_seed
from oche.simulation.problem import Simulator
from oche.training.gradient_method import GradientMethod, Scales
from oche.training.method import Method
from oche.training.registry import kind_of, start_method

DIFFERENCE_STEP = 1e-4  # in units of the policy's scale


def central_differences(
    problem: Simulator, policy: Array, episodes: int, seed: int, step: float = DIFFERENCE_STEP
) -> Record:
    """Compute the gradient by central differences under common noise.

    The record's `error` is the expected squared error that the finite number of episodes leaves.
    `changed` counts the episodes whose response the step changed at all.
    """
    moves = np.diag(step * problem.policy_scale)
    policies = np.vstack([policy + moves, policy - moves])
    total = np.zeros(policy.size)
    total_of_squares = np.zeros(policy.size)
    changed = 0
    for chunk in problem.scores(policies, episodes, seed):
        ahead, behind = np.split(chunk.response, 2)
        terms = (ahead - behind) / (2 * step)
        total += terms.sum(axis=1)
        total_of_squares += (terms**2).sum(axis=1)
        changed += int(terms.any(axis=0).sum())
    gradient = total / episodes
    variances = total_of_squares / episodes - gradient**2
    error = float(variances.sum() / episodes)
    return {"gradient": gradient.tolist(), "error": error, "changed": changed}


def batch_seed(seed: int, size: int, batch: int) -> int:
    """Return the seed of one sampled batch of `size` episodes."""
    return derived_seed(seed, "variance", size, batch)


def started(method: Method, policy: Array, scales: Scales | None = None) -> GradientMethod:
    """Start a method at a policy. Without `scales`, it checks a user's problem in each batch."""
    learner = start_method(method, policy, scales=scales)
    assert isinstance(learner, GradientMethod)
    return learner


def _estimates(
    problem: Simulator, methods: Sequence[Method], policy: Array, size: int, seed: int
) -> Iterator[Estimate]:
    """Yield each method's estimate from one batch of `size` episodes, which they share."""
    history = cache(partial(problem.history, policy, size, seed))
    for method in methods:
        if kind_of(method.estimator).learns_from_logs:
            yield run_estimator(
                history(),
                method.estimator,
                method.options,
                check_log=False,  # a simulation has no logging errors
                compiled=problem.uses_compiler,
            )
        else:  # it reads no history, but runs as many episodes of its own
            learner = started(method, policy, Scales(problem.policy_scale, 1.0))
            estimate = learner.sample(problem, size, seed).estimate
            assert estimate is not None
            yield estimate


def sampled_gradients(
    problem: Simulator,
    methods: Mapping[str, Method],
    policy: Array,
    size: int,
    batches: range,
    seed: int,
) -> Record:
    """Return each method's gradients (batches, P) from the same batches of `size` episodes."""
    gradients: Record = {name: [] for name in methods}
    for batch in batches:
        found = _estimates(
            problem, [*methods.values()], policy, size, batch_seed(seed, size, batch)
        )
        for name, estimate in zip(methods, found):
            gradients[name].append((estimate.gradient * problem.policy_scale).tolist())
    return gradients


def squared_errors(errors: Array) -> Array:
    """Return the squared length of each batch's error (batches, P)."""
    return (errors**2).sum(axis=1)


def error_columns(errors: Array, truth: Record) -> Row:
    """Split the mean square of an estimator's errors (batches, P) into variance and squared bias.

    The sampling noise of the mean estimate and of the true gradient is subtracted from the squared
    bias, so an unbiased estimator's can come out negative.
    """
    squared_error = statistics.mean(squared_errors(errors))
    variance = errors.var(axis=0, ddof=1).sum()
    bias_noise = variance / len(errors) + truth["error"]
    return {
        "batches": len(errors),
        "squared_error": squared_error.value,
        "low": max(squared_error.low, 0.0),
        "high": squared_error.high,
        "variance": variance,
        "squared_bias": (errors.mean(axis=0) ** 2).sum() - bias_noise,
        "bias_noise": bias_noise,
        "squared_gradient": np.square(truth["gradient"]).sum(),
    }
