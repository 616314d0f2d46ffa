"""PEGASUS with `gauss-newton`: the slopes of single throws, learning from them, and resuming."""

import numpy as np
import pytest
from helpers import sampled
from reference import relative_error

import oche
from oche.estimators.paper import pegasus
from oche.training.registry import choose_method

GAUSS_NEWTON = {"estimator": "pegasus", "optimizer": "gauss-newton", "engine": "compiled"}
# A forward difference has a relative error in proportion to its step.
FORWARD_ERROR = 10 * pegasus.DIFFERENCE


def estimate_of(problem, scenarios, seed):
    policy = problem.initial_policy
    samples = scenarios * (policy.size + 1)
    return sampled(problem, choose_method("pegasus"), policy, samples, seed)


@pytest.mark.parametrize("axes", [1, 2])
def test_the_slopes_of_a_linear_miss_are_its_matrix_whatever_the_scale(axes):
    random = np.random.default_rng(0)
    matrices = random.standard_normal((5, axes, 3))  # scenarios, axes, parameters
    scale = np.array([0.01, 1, 40])
    policies = pegasus.planned_policies(random.standard_normal(3), pegasus.DIFFERENCE * scale)
    misses = np.einsum("ndp,kp->knd", matrices, policies) + random.standard_normal((5, axes))

    estimate = pegasus.pegasus(-(misses**2).sum(axis=-1), pegasus.DIFFERENCE * scale, misses)

    assert estimate.slopes == pytest.approx(matrices[:, 0] if axes == 1 else matrices, abs=1e-7)


def test_responses_alone_give_a_gradient_and_no_slopes():
    scale = np.array([1.0, 2.0])
    responses = pegasus.planned_policies(np.zeros(2), pegasus.DIFFERENCE * scale) @ [[3.0], [-5.0]]
    estimate = pegasus.pegasus(responses, pegasus.DIFFERENCE * scale)
    assert estimate.gradient == pytest.approx([3, -5])
    assert estimate.slopes is None


@pytest.mark.long
@pytest.mark.parametrize(("preset", "shape"), [("paper", (3, 9)), ("human", (3, 2, 21))])
def test_an_arms_slopes_match_central_differences_in_pybullet(preset, shape):
    task = oche.Task.preset(preset)
    estimate, miss, _ = estimate_of(task, scenarios=3, seed=4)

    def thrown(step):
        return oche.throw(task, task.initial_policy + step, 3, seed=4, engine="pybullet").miss

    steps = 1e-5 * np.eye(task.initial_policy.size)
    expected = np.stack([thrown(step) - thrown(-step) for step in steps], axis=-1) / 2e-5
    assert estimate.slopes.shape == shape
    assert relative_error(estimate.slopes, expected) < FORWARD_ERROR
    assert miss.ravel() == pytest.approx(thrown(0).ravel(), abs=1e-9)


def test_the_default_optimizer_is_ascent(task):
    arguments = {"estimator": "pegasus", "steps": 3, "engine": "compiled"}
    by_default = oche.train(task, **arguments).policies
    assert np.array_equal(by_default, oche.train(task, optimizer="ascent", **arguments).policies)
    assert not np.allclose(
        by_default, oche.train(task, optimizer="gauss-newton", **arguments).policies
    )


@pytest.mark.parametrize("preset", ["paper", pytest.param("human", marks=pytest.mark.long)])
def test_gauss_newton_learns_more_from_the_same_throws_than_ascent(preset):
    task = oche.Task.preset(preset)

    def held_out(optimizer, seed):
        arguments = GAUSS_NEWTON | {"optimizer": optimizer}
        result = oche.train(
            task, steps=15, samples=10 * (task.initial_policy.size + 1), seed=seed, **arguments
        )
        assert not result.diverged
        return oche.evaluate(
            task, result.policy, 2000, proposal=2, engine="compiled"
        ).rms_interval_m

    for seed in range(500, 503):
        assert held_out("gauss-newton", seed)[1] < held_out("ascent", seed)[0]


def test_one_scenario_a_step_is_enough_to_run(task):
    result = oche.train(task, steps=5, samples=10, seed=500, **GAUSS_NEWTON)
    assert result.throws == 50
    assert np.isfinite(result.policies).all()
    assert not np.allclose(result.policies[-1], task.initial_policy)


def test_a_resumed_run_equals_an_unbroken_one(task, tmp_path):
    unbroken = oche.train(task, steps=6, **GAUSS_NEWTON)
    oche.train(task, steps=3, out=tmp_path, **GAUSS_NEWTON)
    resumed = oche.train(task, steps=6, out=tmp_path, resume=True, **GAUSS_NEWTON)
    assert np.array_equal(resumed.policies, unbroken.policies)
    assert resumed.curve == unbroken.curve


def test_a_run_is_not_resumed_with_another_optimizer(task, tmp_path):
    oche.train(task, steps=2, out=tmp_path, **GAUSS_NEWTON)
    with pytest.raises(oche.OcheError, match="optimizer"):
        oche.train(task, estimator="pegasus", engine="compiled", steps=4, out=tmp_path, resume=True)
