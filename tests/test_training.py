"""Optimizers, the training loop and the ask/tell learner."""

import pickle

import numpy as np
import pytest
from helpers import BEST, SENSORS
from scipy.optimize import minimize

import oche
from oche.estimators import eligibility
from oche.optimise.optimizers import Adam, Ascent, Evidence
from oche.optimise.trust_region import damped_step, unconstrained
from oche.simulation.noise import derived_seed
from oche.training.registry import METHODS


def held_out(task, policy, throws=3000):
    return oche.evaluate(task, policy, throws, engine="compiled").rms_m


def learnt(task, seeds, **how):
    policies = (
        oche.train(task, seed=seed, engine="compiled", **how).policy for seed in range(seeds)
    )
    return [held_out(task, policy) for policy in policies]


def test_ascent_is_capped_and_adam_starts_with_unit_steps():
    ascent, adam = Ascent(np.zeros(2), 0.01), Adam(np.zeros(2), 0.01)
    ascent.update(Evidence(np.array([3.0, 4.0])))
    assert ascent.point == pytest.approx([0.03, 0.04])
    ascent.update(Evidence(np.array([300.0, 400.0])))
    assert ascent.point == pytest.approx([0.09, 0.12])
    for _ in range(3):
        adam.update(Evidence(np.array([-7.0, 1e-3])))
    assert adam.point == pytest.approx([-0.03, 0.03])


@pytest.mark.parametrize("radius", [0.1, 100])
def test_the_damped_step_solves_the_trust_region_problem(radius):
    root, pull = np.random.default_rng(0).normal(size=(4, 4)), np.array([1.0, -2.0, 0.5, 3.0])
    damped = root @ root.T + 0.2 * np.eye(4)
    within = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
    expected = minimize(
        lambda x: x @ damped @ x / 2 + pull @ x, np.zeros(4), constraints=within, tol=1e-12
    ).x
    step = damped_step(root @ root.T, pull, 0.2, radius, unconstrained, np.zeros(4))
    assert step == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
def test_weighted_surface_gets_under_20_cm_in_30_steps(task):
    assert 0.7 < held_out(task, task.initial_policy) < 0.8
    assert np.median(learnt(task, 15, estimator="weighted-surface", steps=30)) < 0.2


@pytest.mark.long
@pytest.mark.parametrize("estimator", [name for name in METHODS if name != "fitted-arm"])
@pytest.mark.parametrize("optimizer", ["ascent", "adam"])
def test_the_default_step_size_works(estimator, optimizer, task):
    assert np.median(learnt(task, 5, estimator=estimator, optimizer=optimizer, steps=30)) < 0.25


@pytest.mark.long
@pytest.mark.parametrize(("noise", "targets"), [({}, {10: 1.25, 50: 1.12}), (SENSORS, {30: 1.4})])
def test_the_default_method_comes_near_the_best_policy(noise, targets):
    """A sign test: with the median on the target, 9 or 10 of 10 seeds exceed it 1% of the time."""
    task = oche.Task(noise=noise)
    runs = [
        oche.train(task, steps=max(targets), seed=seed, engine="compiled").policies
        for seed in range(10)
    ]
    for steps, target in targets.items():
        throws = 100_000
        ratios = np.divide(
            [held_out(task, run[steps], throws) for run in runs], held_out(task, BEST, throws)
        )
        assert (ratios > target).sum() < 9 and ratios.max() < 2


@pytest.mark.parametrize("estimator", ["weighted-surface", "pegasus", "fitted-dynamics"])
def test_the_same_defaults_serve_open_loop(estimator):
    task = oche.Task(controller={"feedback": False})
    assert np.median(learnt(task, 3, estimator=estimator, steps=30)) < 0.7 * held_out(
        task, task.initial_policy
    )


def test_the_cannon_learns_to_fire_faster_than_without_noise():
    angle, speed = oche.train(oche.Cannon(), steps=400).policies[200:].mean(axis=0)
    assert (np.degrees(angle), speed) == (pytest.approx(45, abs=1), pytest.approx(31.58, abs=0.05))


def test_the_result_is_the_same_for_any_workers_and_either_engine(task):
    one, two = (oche.train(task, steps=2, samples=30, workers=workers).policy for workers in (1, 2))
    assert np.array_equal(one, two)
    assert oche.train(task, steps=2, samples=30, engine="compiled").policy == pytest.approx(
        one, abs=1e-7
    )


def test_pegasus_spends_no_more_throws_than_the_others(task):
    assert (
        oche.train(task, estimator="pegasus", steps=3, samples=25, engine="compiled").throws
        == 3 * 20
    )


def test_a_diverging_run_explains_itself_and_keeps_a_good_policy(task):
    with pytest.warns(oche.OcheWarning, match="diverged at step"):
        result = oche.train(
            task, estimator="reinforce", optimizer="adam", step_size=5, engine="compiled"
        )
    assert "smaller step size" in result.diverged and len(result.curve) < 10
    assert held_out(task, result.policy) < 1 < held_out(task, result.policies[-1])


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"estimator": "surface", "optimizer": "gauss-newton"}, "needs curvature"),
        ({"estimator": lambda history: np.ones(9), "optimizer": "gauss-newton"}, "needs curvature"),
        ({"estimator": lambda history: np.ones(4)}, "policy has 9 parameters"),
        ({"estimator": "pegasus", "samples": 9}, "at least 10"),
        ({"step_size": float("nan")}, "step size must be a finite number"),
        ({"steps": 10**9}, "limit of 100,000"),
    ],
)
def test_settings_that_cannot_work_are_refused_and_leave_no_run(how, words, task, tmp_path):
    with pytest.raises(oche.OcheError, match=words):
        oche.train(task, engine="compiled", out=tmp_path, **how)
    assert oche.train(task, steps=1, engine="compiled", out=tmp_path).throws == 100


def test_a_users_estimator_takes_the_place_of_ours(task):
    def reinforce(history):
        return (eligibility(history) * history.response[:, None]).mean(axis=0)

    theirs, ours = (
        oche.train(task, estimator=e, step_size=1e-3, steps=3, engine="compiled")
        for e in (reinforce, "reinforce")
    )
    assert theirs.policy == pytest.approx(ours.policy)


def test_ask_and_tell_equal_train_and_survive_pickling(task):
    learner = oche.Learner(task.initial_policy)
    for step in (1, 2, 3):
        history = oche.throw(
            task, learner.ask(), 100, seed=derived_seed(0, "training", step), engine="compiled"
        )
        learner.tell(history)
        learner = pickle.loads(pickle.dumps(learner))
    # Training on the compiled engine uses compiled loops, which round differently.
    assert learner.policy == pytest.approx(
        oche.train(task, steps=3, engine="compiled").policy, abs=1e-10
    )
    with pytest.raises(oche.OcheError, match="not the one from ask"):
        learner.tell(history)


def test_the_cap_sets_the_length_of_a_step_and_is_kept_by_a_run_folder(task, tmp_path):
    how = {"estimator": "surface", "step_size": 100, "engine": "compiled"}
    for cap, length in ((None, 0.1), (0.3, 0.3)):
        policy = oche.train(task, steps=1, cap=cap, out=tmp_path / str(cap), **how).policy
        assert np.linalg.norm(policy - task.initial_policy) == pytest.approx(length)
    learner = oche.Learner(task.initial_policy, estimator="surface", step_size=100, cap=0.3)
    learner.tell(
        oche.throw(task, learner.ask(), 100, seed=derived_seed(0, "training", 1), engine="compiled")
    )
    assert np.array_equal(learner.policy, policy)

    resumed = oche.train(task, steps=2, cap=0.3, out=tmp_path / "0.3", resume=True, **how)
    assert np.array_equal(resumed.policy, oche.train(task, steps=2, cap=0.3, **how).policy)
    for was, now in ((None, 0.3), (0.3, None)):
        with pytest.raises(oche.OcheError, match=f"cap was {was or 0.1} and is now {now or 0.1}"):
            oche.train(task, steps=2, cap=now, out=tmp_path / str(was), resume=True, **how)
    with pytest.warns(oche.OcheWarning, match="gauss-newton ignores `cap`"):
        oche.Learner(task.initial_policy, cap=0.3)


def test_a_result_prints_as_a_few_lines(task):
    result = oche.train(task, steps=2, samples=30, engine="compiled")
    head, misses, policy = repr(result).splitlines()
    assert (
        head == "Result of 2 steps, 60 throws"
        and f"{100 * result.curve[1].rms_m:.1f} cm in the last" in misses
    )
    assert np.array(policy.split("[")[1][:-1].split(), float) == pytest.approx(
        result.policy, abs=1e-3
    )
    assert repr(oche.train(task, steps=0)).startswith("Result of 0 steps, 0 throws\n  policy")
