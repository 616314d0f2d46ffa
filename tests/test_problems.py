"""Users' own problems, in `estimate`, `train`, `evaluate` and `Learner`."""

import pickle
import re
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from corridor import COUPLED, Corridor
from helpers import ROOT, SAMPLES, python
from scipy import optimize, stats

import oche
from oche.estimators import numerics, step_eligibility

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")

START = Corridor().initial_policy.ravel()
UNBIASED = {
    "reinforce": {"estimator": "reinforce"},
    "baseline": {"estimator": "baseline"},
    "context": {"features": "context"},
    "noise-sum": {"features": "noise-sum"},
}
METHODS = ("reinforce", "baseline", "weighted-baseline", "surface", "weighted-surface", "pegasus")
DART_WORDS = re.compile(r"throw|\bmiss\b|dart|joint|torque|\bcm\b|RMS")


class Changed:
    """The corridor, with a function that changes each history."""

    initial_policy = START

    def __init__(self, change):
        self.change = change

    def history(self, policy, episodes, seed):
        return self.change(Corridor().history(policy, episodes, seed))


class Push:
    """One noisy push, whose response is any function of it. It logs nothing else."""

    initial_policy = (0.0,)

    def __init__(self, response):
        self.response = response

    def history(self, policy, episodes, seed):
        pushes = policy + np.random.default_rng(seed).normal(size=episodes)
        return oche.History(response=self.response(pushes))


def errors_off(estimate, truth):
    return abs((estimate.gradient - truth) / estimate.standard_error).max()


@cache
def best_response():
    return -optimize.minimize(lambda policy: -Corridor().expected_response(policy), START).fun


@pytest.mark.parametrize("method", UNBIASED)
@pytest.mark.parametrize(
    "problem",
    [Corridor(), Corridor(noise_c=COUPLED, sensor=0.2)],
    ids=["independent", "coupled, sensed with error"],
)
def test_each_unbiased_estimator_meets_the_exact_gradient(problem, method):
    history = problem.history(START, 10_000, seed=0)
    assert 0.1 < np.mean(history.steps < problem.horizon) < 0.5
    estimate = oche.estimate(history, **UNBIASED[method])
    truth = problem.gradient(START)
    assert errors_off(estimate, truth) < 4
    assert np.linalg.norm(estimate.standard_error) < np.linalg.norm(truth) / 5


def test_without_the_direct_cost_the_estimate_is_far_off():
    history = replace(Corridor().history(START, 10_000, seed=0), dresponse_du=None)
    assert errors_off(oche.estimate(history), Corridor().gradient(START)) > 8


@pytest.mark.long
@pytest.mark.parametrize("method", UNBIASED)
def test_intervals_cover_at_their_rate(method):
    batches = 400
    truth = Corridor().gradient(START)
    estimates = [
        oche.estimate(Corridor().history(START, 500, seed), **UNBIASED[method])
        for seed in range(batches)
    ]
    errors = np.array([found.gradient - truth for found in estimates])
    covered = abs(errors) < 1.96 * np.array([found.standard_error for found in estimates])
    assert abs(covered.mean(axis=0) - 0.95).max() < 3 * np.sqrt(0.95 * 0.05 / batches)
    assert (abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()


@pytest.mark.long
def test_small_batches_are_unbiased_by_default_but_not_if_fitted_on_themselves():
    truth = Corridor().gradient(START)
    histories = [Corridor().history(START, 20, seed) for seed in range(600)]
    for fit, biased in ((None, False), ("batch", True)):
        gradients = np.array([oche.estimate(history, fit=fit).gradient for history in histories])
        assert (errors_off(oche.Estimate(gradients), truth) > 4) == biased


@pytest.mark.long
def test_pegasus_meets_the_exact_gradient_where_its_differences_see_the_jumps():
    """One step of `ascent` shows its estimate."""
    problem = Changed(lambda history: replace(history, response_scale=1.0))
    how = {"optimizer": "ascent", "step_size": 1e-3, "steps": 1, "samples": 2000}
    runs = [
        oche.train(problem, estimator="pegasus", difference=0.02, seed=seed, **how)
        for seed in range(40)
    ]
    estimate = oche.Estimate(np.array([run.policy - START for run in runs]) / 1e-3)
    assert errors_off(estimate, Corridor().gradient(START)) < 4


def test_a_du_dpi_for_each_episode_that_is_the_same_in_all_changes_no_estimate(history):
    short = replace(history, release_mean=None, dresponse_du=-1e-4 * history.u)
    each = replace(short, du_dpi=np.repeat(history.du_dpi[None], len(history.steps), axis=0))
    assert step_eligibility(each) == pytest.approx(step_eligibility(short))
    for features in ("release-time", "noise-sum"):
        found, expected = (oche.estimate(h, features=features, fit="batch") for h in (each, short))
        assert found.terms == pytest.approx(expected.terms)


def test_the_release_time_as_a_context_gives_the_papers_features(history):
    found = oche.estimate(replace(history, context=history.release_time), fit="batch")
    assert found.terms == pytest.approx(oche.estimate(history).terms)


@pytest.mark.parametrize("features", ["context", "noise-sum"])
def test_working_in_blocks_changes_no_estimate(features, monkeypatch):
    history = Corridor(sensor=0.1).history(START, 60, seed=0)
    whole = oche.estimate(history, features=features)
    monkeypatch.setattr(numerics, "BLOCK_NUMBERS", 250)
    monkeypatch.setattr("oche.estimators.logged_noise.BLOCK_NUMBERS", 2**15)
    assert oche.estimate(history, features=features).terms == pytest.approx(whole.terms)


def test_a_quadratic_in_the_context_is_removed_whole_whatever_its_units():
    history = replace(Corridor().history(START, 200, seed=0), dresponse_du=None)
    a, b = np.random.default_rng(1).normal(size=(2, 200))
    context = np.column_stack([1e6 + a, 1e-9 * b, np.ones(200), a + b])
    shifted = replace(history, context=context, response=history.response + 50 * (a * b + b**2 - a))
    expected = oche.estimate(replace(history, context=context)).terms
    assert oche.estimate(shifted).terms == pytest.approx(expected, abs=1e-2)


def test_a_context_that_is_too_wide_for_its_batch_gives_the_baseline():
    history = Corridor().history(START, 30, seed=0)
    wide = replace(history, context=np.random.default_rng(1).normal(size=(30, 40)))
    assert oche.estimate(wide).terms == pytest.approx(oche.estimate(history, "baseline").terms)


def test_a_context_that_depends_on_the_policy_or_never_varies_gets_a_warning():
    history = Corridor().history(START, 500, seed=0)
    with pytest.warns(oche.OcheWarning, match="biased: 'context' is correlated with the noise"):
        oche.estimate(replace(history, context=history.noise.sum(axis=1)))
    constant = replace(history, context=np.ones(500))
    with pytest.warns(oche.OcheWarning, match="the context does not vary"):
        oche.estimate(constant, features="context")
    expected = oche.estimate(history, features="noise-sum").terms
    assert oche.estimate(constant).terms == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(12))
def test_the_logging_checks_pass_any_feedback(seed):
    rng = np.random.default_rng(seed)
    problem = Corridor(horizon=int(rng.choice([3, 8, 40])))
    policy = rng.normal(0, 1, 4) + rng.choice([0, 1]) * np.array([-2, 0, 0, 0])
    history = problem.history(policy, int(rng.choice([20, 200, 1000])), seed)
    assert oche.estimate(replace(history, policy=policy)).doubts == ()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda h: {"noise": 2 * h.noise}, "variance of 'noise' at input"),
        (lambda h: {"noise": h.noise + h.u}, r"whole input u \+ n"),
        (lambda h: {"noise": h.noise - 0.2}, "mean of zero"),
    ],
)
def test_training_finds_a_logging_error_in_its_first_batch(change, words):
    with pytest.warns(oche.OcheWarning) as caught:
        oche.train(Changed(lambda h: replace(h, **change(h))), steps=1, samples=1000)
    assert any(re.search(words, str(warning.message)) for warning in caught)
    assert not any(DART_WORDS.search(str(warning.message)) for warning in caught)


@pytest.mark.parametrize("estimator", METHODS)
def test_each_method_learns_with_its_defaults(estimator):
    difference = 0.1 if estimator == "pegasus" else None
    result = oche.train(Corridor(), estimator=estimator, difference=difference, steps=30)
    before, after = map(Corridor().expected_response, (START, result.policy))
    assert after - before > (0.3 if estimator == "reinforce" else 0.7) * (best_response() - before)
    assert [row.episodes for row in result.curve] == list(range(100, 3001, 100))


@pytest.mark.parametrize("optimizer", ["adam", "ascent"])
@pytest.mark.parametrize("estimator", ["weighted-surface", "pegasus"])
def test_the_unit_and_the_offset_of_the_response_change_no_policy(estimator, optimizer):
    how = {"estimator": estimator, "optimizer": optimizer, "steps": 3}
    expected = oche.train(Corridor(), **how).policy
    for unit, offset in ((1e-30, 0), (1e30, 0), (1, 1000)):
        found = oche.train(Corridor(unit=unit, offset=offset), **how).policy
        assert found == pytest.approx(expected, abs=1e-5)


def test_a_learner_and_an_estimate_need_no_unit_for_a_log_of_episodes():
    def learnt(unit):
        learner = oche.Learner(START, estimator="weighted-surface", k2=0.01)
        estimate = learner.tell(Corridor(unit=unit).history(START, 100, seed=0))
        return np.r_[learner.policy, estimate.gradient / unit]

    assert learnt(1e9) == pytest.approx(learnt(1e-9))


def test_a_policy_keeps_its_shape_and_steps_follow_its_scale():
    class Scaled(oche.Problem):
        def __init__(self):
            self.initial_policy = START.reshape(2, 2)
            self.policy_scale = [1, 10]

        def history(self, gains, n, random_seed):
            assert gains.shape == (2, 2)
            history = Corridor().history(gains, n, random_seed)
            gains[:] = np.nan  # which must not reach the learner
            return history

    moved = oche.train(Scaled(), steps=1, step_size=0.01).policy - START
    assert abs(moved) == pytest.approx([0.01, 0.1, 0.01, 0.1])  # the first step of Adam


def test_a_learner_of_a_problem_learns_as_train_does():
    problem = Corridor(unit=1e6)
    seen = []

    def kept(history):
        seen.append(history)
        return history

    recorded = Changed(lambda h: kept(replace(h, response=1e6 * h.response, dresponse_du=None)))
    how = {"estimator": "weighted-surface", "optimizer": "ascent"}
    result = oche.train(recorded, steps=3, **how)
    learner = oche.Learner(problem, **how)
    for history in seen[:3]:
        learner = pickle.loads(pickle.dumps(learner))
        learner.tell(history)
    assert learner.policy == pytest.approx(result.policy)


def test_evaluate_meets_the_exact_response_and_scores_what_throw_logs():
    problem = Corridor()
    counts = []
    score = oche.evaluate(problem, START, 2500, progress=counts.append)
    low, high = score.response_interval
    assert abs(score.response - problem.expected_response(START)) < high - low
    assert counts == [1000, 2000, 2500]

    responses = oche.throw(problem, START, 30, seed=3).response
    interval = stats.t.interval(0.95, 29, responses.mean(), stats.sem(responses))
    assert oche.evaluate(problem, START, 30, seed=3).response_interval == pytest.approx(interval)
    far = oche.evaluate(Corridor(offset=1e9), START, 30, seed=3).response_interval
    assert np.subtract(far, 1e9) == pytest.approx(interval, abs=1e-5)


@pytest.mark.parametrize("threshold", [0, 2, 9])
def test_a_rate_gets_wilsons_interval(threshold):
    score = oche.evaluate(Push(lambda pushes: pushes > threshold), [0], 200)
    expected = stats.binomtest(round(200 * score.response), 200).proportion_ci(method="wilson")
    assert score.response_interval == pytest.approx(tuple(expected))


def test_a_response_with_a_long_tail_gets_a_warning():
    with pytest.warns(oche.OcheWarning, match="rare episodes dominate"):
        oche.evaluate(Push(lambda pushes: np.exp(10 * pushes)), [0])


def test_the_arm_and_the_cannon_speak_of_the_response_too(task):
    for problem in (task, oche.Cannon()):
        score = oche.evaluate(problem, problem.initial_policy, 50, engine="compiled")
        responses = oche.throw(problem, problem.initial_policy, 50, engine="compiled").response
        low, high = score.response_interval
        assert low < score.response == pytest.approx(responses.mean()) and score.response < high
        (row,) = oche.train(problem, steps=1, engine="compiled").curve
        assert (row.episodes, row.response) == (100, pytest.approx(-(row.rms_m**2)))


def test_a_subclass_of_the_cannon_is_scored_by_its_own_response():
    class Hits(oche.Cannon):
        def history(self, policy, throws, seed):
            history = super().history(policy, throws, seed)
            return replace(history, response=history.miss > -30)

    expected = Hits().history(Hits().initial_policy, 100, 0).response.mean()
    assert oche.evaluate(Hits(), Hits().initial_policy, 100).response == pytest.approx(expected)


def test_gauss_newton_serves_a_problem_whose_response_is_its_squared_miss():
    class Aim:
        initial_policy = (0.0,)

        def history(self, policy, episodes, seed):
            miss = policy - 1 + np.random.default_rng(seed).normal(0, 0.01, episodes)
            return oche.History(miss=miss, response=-(miss**2))

    result = oche.train(Aim(), estimator="pegasus", optimizer="gauss-newton", steps=15)
    assert result.policy == pytest.approx(1, abs=0.01)


def test_what_is_shown_speaks_of_episodes_and_the_response(capsys):
    history = oche.throw(Corridor(), START, 50)
    result = oche.train(Corridor(), steps=2, progress=True)
    shown = [history, oche.estimate(history), result, oche.evaluate(Corridor(), START, 50)]
    for text in map(repr, shown):
        assert "episodes" in text and not DART_WORDS.search(text)
    assert not DART_WORDS.search(repr(result.curve) + capsys.readouterr().err)
    assert list(history.to_frame()) == ["episode", "steps", "response", "context_0"]


def with_nan(key, *index):
    def change(history):
        values = getattr(history, key).copy()
        values[index] = np.nan
        return replace(history, **{key: values})

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (with_nan("response", 7), "Changed.history: 'response'.*not finite.*episode 7 "),
        (with_nan("du_dpi", 3, 0, 1, 2), "'du_dpi'.*episode 3, step 0, input 1, parameter 2"),
        (with_nan("context", 4), "'context'.*not finite.*episode 4 "),
        (lambda h: with_nan("u", h.steps.argmin(), 7)(h), "'u'.*after the last step with zeros"),
        (lambda h: replace(h, steps=h.steps * (np.arange(100) != 5)), "is 0 at episode 5"),
        (lambda h: replace(h, response=h.response[:, None]), r"'response'.*must be \(100,\)"),
        (lambda h: replace(h, du_dpi=h.du_dpi[..., :3]), "'du_dpi'.*policy's 4 parameters"),
        (lambda h: replace(h, du_dpi=h.du_dpi[:, :, 0]), r"'du_dpi'.*or \(N, T, J, P\)"),
        (lambda h: replace(h, du_dpi=h.du_dpi[1:]), r"'du_dpi'.*must be \(N = 100, T = 8"),
        (lambda h: replace(h, context=h.context[None]), r"'context'.*must be \(N = 100"),
        (lambda h: replace(h, dresponse_du=h.u[..., 0]), "'dresponse_du'.*shape"),
        (lambda h: replace(h, response_scale=0.0), "'response_scale'.*above zero"),
        (lambda h: replace(h, response=None), "lacks the key 'response'"),
        (lambda h: replace(h, noise=None), "key 'noise', which surface needs.*pegasus needs only"),
        (lambda h: replace(h, noise_sigma0=0 * h.noise_sigma0, noise_c=[]), "zero at some input"),
        (vars, "must return an oche.History, not dict"),
        (lambda h: Corridor().history(START, len(h.steps), 0), "the same noise for two seeds"),
    ],
)
def test_a_bad_history_is_named(change, words):
    with pytest.raises(oche.OcheError, match=words) as caught:
        oche.train(Changed(change), steps=2)
    assert not DART_WORDS.search(str(caught.value))


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"estimator": "fitted-dynamics"}, "'q', 'qd'.*fitted-dynamics needs; the estimator surf"),
        ({"features": "release-time"}, "lacks the key 'release_time'.*noise-sum"),
        ({"estimator": "fitted-arm"}, "need an arm"),
        ({"estimator": "pegasus", "optimizer": "gauss-newton"}, "needs a history with a 'miss'"),
        ({"estimator": "pegasus", "samples": 4}, "samples must be at least 5"),
        ({"out": "run"}, "a problem of your own without `out`"),
    ],
)
def test_a_method_that_needs_more_says_what(how, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(oche.OcheError, match=words):
        oche.train(Corridor(), **how)
    assert not list(tmp_path.iterdir())


def test_fitted_dynamics_refuses_a_policy_that_reads_the_state(history):
    each = np.broadcast_to(history.du_dpi, (len(history.steps), *history.du_dpi.shape))
    with pytest.raises(oche.OcheError, match="needs one 'du_dpi'"):
        oche.estimate(replace(history, du_dpi=each), "fitted-dynamics")


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"initial_policy": [1]}, "it lacks 'history'"),
        ({"initial_policy": [1], "history": 3}, "history must be a method"),
        ({"initial_policy": [1], "history": lambda self, policy: 0}, "policy, episodes, seed"),
        ({"initial_policy": [np.nan], "history": Push.history}, "initial_policy.*not finite"),
        ({"initial_policy": [], "history": Push.history}, "initial_policy is empty"),
        ({"initial_policy": [1], "history": Push.history, "policy_scale": [1, 2]}, "shape"),
        ({"initial_policy": [1], "history": Push.history, "policy_scale": 0}, "above zero"),
        ({"action_space": None}, "oche.gym.problem"),
    ],
)
def test_what_is_no_problem_is_refused(members, words):
    kind = type("Mine", (), members)
    with pytest.raises(oche.OcheError, match=words):
        oche.train(kind())
    with pytest.raises(oche.OcheError, match=r"pass Mine\(\)"):
        oche.evaluate(kind, [1])


def test_pegasus_refuses_noise_that_ignores_the_seed_and_warns_of_a_flat_response():
    rng = np.random.default_rng(0)
    with pytest.raises(oche.OcheError, match="one seed to give one noise"):
        oche.train(Push(lambda pushes: rng.normal(pushes)), estimator="pegasus")
    hits = Push(lambda pushes: pushes > 1)
    with pytest.warns(oche.OcheWarning, match="try a larger `difference`"):
        oche.train(hits, estimator="pegasus", steps=2)
    assert oche.train(hits, estimator="pegasus", difference=0.5, steps=20).policy > 0.4


@pytest.mark.parametrize(
    ("beyond", "words"), [(np.inf, "'response'.*episode 0"), (-1e6, "mean response fell")]
)
def test_a_run_that_breaks_its_system_keeps_its_last_good_policy(beyond, words):
    cliff = Push(lambda pushes: np.where(pushes.mean() > 25, beyond, 0) + pushes)
    with pytest.warns(oche.OcheWarning, match=f"diverged at step.*{words}"):
        result = oche.train(cliff, estimator="pegasus", step_size=10, samples=20)
    assert result.policy == pytest.approx(20, rel=1e-3)
    assert len(result.policies) == len(result.curve) + 1


def test_a_lucky_first_episode_is_not_taken_for_a_divergence():
    for seed in range(10):
        how = {"estimator": "pegasus", "samples": 2, "steps": 20, "step_size": 1e-6}
        assert not oche.train(Push(lambda pushes: -(pushes**2)), seed=seed, **how).diverged


def test_a_run_that_makes_the_policy_worse_says_so():
    def downhill(history):
        return [-1.0]

    with pytest.warns(oche.OcheWarning, match="held-out mean response fell"):
        oche.train(Push(lambda pushes: pushes), estimator=downhill, steps=30)


def test_a_stored_history_of_episodes_is_read_and_written_again(tmp_path):
    """The sample is 150 episodes of the corridor with a horizon of 4, at its first policy."""
    history = oche.History.load(SAMPLES / "episodes-1.npz")
    assert errors_off(oche.estimate(history), Corridor(horizon=4).gradient(START)) < 3
    history.save(tmp_path / "again.npz")
    again = oche.History.load(tmp_path / "again.npz")
    for key in ("du_dpi", "context", "response_scale"):
        assert getattr(history, key) is not None
        assert np.array_equal(getattr(again, key), getattr(history, key))


@pytest.mark.long
@pytest.mark.parametrize("features", ["context", "noise-sum"])
def test_an_estimate_takes_less_memory_than_its_history(features):
    rng = np.random.default_rng(0)
    shape = (1000, 200, 1)
    history = oche.History(
        steps=rng.integers(100, 201, 1000),
        u=rng.normal(size=shape),
        noise=rng.normal(size=shape),
        du_dpi=rng.normal(size=(*shape, 50)),
        dresponse_du=rng.normal(size=shape),
        context=rng.normal(size=(1000, 3)),
        noise_c=[],
        noise_sigma0=[[1]],
        response=rng.normal(size=1000),
    )
    tracemalloc.start()
    try:
        oche.estimate(history, "weighted-surface", features=features)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < history.du_dpi.nbytes / 2


@pytest.mark.long
def test_a_problem_loads_no_engine():
    script = """
        import sys, oche
        from corridor import Corridor
        for problem in Corridor(), oche.gym.problem("Pendulum-v1", max_steps=5):
            oche.evaluate(problem, oche.train(problem, steps=1).policy, 10)
        print([name for name in ("pybullet", "numba", "matplotlib") if name in sys.modules])
    """
    assert python(script, cwd=ROOT / "tests").strip() == "[]"
