"""The paper's estimators against likelihoods, quadrature and finite differences."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import COUPLED, SENSORS, SILENT, sampled, z_scores
from scipy import integrate, stats

import oche
from oche.estimators import ESTIMATORS, eligibility, step_eligibility
from oche.estimators.logged_noise import logged_noise
from oche.estimators.paper.features import constant, noise_sum
from oche.estimators.paper.step_chances import contradicts_steps
from oche.estimators.registry import register
from oche.simulation.engines.registry import engine_named
from oche.study.gradients import true_gradient
from oche.training.registry import choose_method

COMPILED = engine_named("compiled")
NOISES = {"independent": {}, "coupled": {"multiplicative": COUPLED}}
UNBIASED = [
    {"estimator": "reinforce"},
    {"estimator": "baseline", "fit": "leave-one-out"},
    {"estimator": "surface", "fit": "leave-one-out"},
    {"estimator": "surface", "fit": "leave-one-out", "features": "noise-sum"},
    {"estimator": "pegasus"},
]


def thrown(task, throws, seed=0):
    return oche.throw(task, task.initial_policy, throws, seed=seed, engine="compiled")


def gradients(task, method, batches, samples=100):
    chosen = choose_method(**method)
    return np.array(
        [sampled(task, chosen, task.initial_policy, samples, s)[0].gradient for s in range(batches)]
    )


@cache
def truth(task):
    found = true_gradient(task, task.initial_policy, 40_000, seed=10**6)
    return found["gradient"], np.sqrt(found["error"])


@pytest.mark.parametrize("noise", NOISES)
def test_the_eligibility_is_the_slope_of_the_log_likelihood(noise):
    history = thrown(oche.Task(noise=NOISES[noise]), 2)

    def log_likelihoods(change):
        """The log-likelihood of each step of throw 0, had the policy differed by `change`."""
        commands = history.u[0] + history.du_dpi @ change
        sigmas = [
            sum(np.outer(c @ u, c @ u) for c in history.noise_c) + history.noise_sigma0
            for u in commands
        ]
        steps = zip(history.u[0] + history.noise[0], commands, sigmas)
        return np.array([stats.multivariate_normal.logpdf(*step) for step in steps])[
            : history.steps[0]
        ]

    slopes = np.column_stack(
        [(log_likelihoods(h) - log_likelihoods(-h)) / 2e-6 for h in 1e-6 * np.eye(9)]
    )
    assert step_eligibility(history)[0, : len(slopes)] == pytest.approx(slopes, abs=1e-6)
    assert not step_eligibility(history)[0, len(slopes) :].any()
    assert eligibility(history)[0] == pytest.approx(slopes.sum(axis=0), abs=1e-5)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("sensor", [0, 1.5])
def test_the_eligibility_has_zero_mean_and_g_is_its_product_with_the_features(noise, sensor):
    history = thrown(oche.Task(noise=NOISES[noise] | {"torque_sensor": sensor}), 4000)
    score = eligibility(history)
    values, slope = noise_sum(history)
    assert z_scores(score).max() < 4
    assert z_scores(score[:, :, None] * values[:, None] - slope).max() < 4
    if sensor:  # both corrections matter
        blind = replace(history, noise_sensor=None)
        assert z_scores(eligibility(blind)).max() > 8
        assert z_scores(score[:, :, None] * values[:, None] - noise_sum(blind).G).max() > 8


def test_the_cannons_quadrature_matches_adaptive_integration():
    def density(speed, angle):
        miss = speed**2 * np.sin(2 * angle) / 9.81 - 100
        return (
            -(miss**2)
            * np.exp(-(((angle - 0.5) / 0.1) ** 2) / 2 - (speed - 28) ** 2 / 2)
            / (0.2 * np.pi)
        )

    cannon = oche.Cannon()
    assert cannon.expected_response([0.5, 28]) == pytest.approx(
        integrate.dblquad(density, -0.3, 1.3, 20, 36)[0]
    )
    moved = [
        [cannon.expected_response([0.5, 28] + sign * h) for sign in (1, -1)]
        for h in 1e-5 * np.eye(2)
    ]
    assert cannon.gradient([0.5, 28]) == pytest.approx(-np.diff(moved).ravel() / 2e-5)
    assert noise_sum(thrown(cannon, 5)).G.tolist() == [[0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize("method", UNBIASED, ids=str)
def test_unbiased_on_the_cannon(method):
    cannon = oche.Cannon()
    exact = cannon.gradient(cannon.initial_policy)
    # A forward difference has an error of first order.
    slack = 1e-3 * abs(exact) if method["estimator"] == "pegasus" else 0.0
    assert z_scores(gradients(cannon, method, 1000, samples=30), exact, slack).max() < 4


@pytest.mark.long
@pytest.mark.parametrize("method", UNBIASED, ids=str)
@pytest.mark.parametrize("sensor", [0, 0.5])
def test_unbiased_on_the_arm(method, sensor, task):
    assert (
        z_scores(
            gradients(task.replace(noise={"torque_sensor": sensor}), method, 400), *truth(task)
        ).max()
        < 4
    )


def test_fitting_on_the_same_batch_is_biased_as_the_paper_warns():
    cannon = oche.Cannon()
    found = gradients(cannon, {"estimator": "baseline"}, 1000, samples=10)
    assert z_scores(found, cannon.gradient(cannon.initial_policy)).max() > 6


@pytest.mark.parametrize(
    ("problem", "features"), [(oche.Task(), "release-time"), (oche.Cannon(), "noise-sum")]
)
@pytest.mark.long
def test_variance_falls_from_reinforce_to_baseline_to_surface(problem, features):
    found = [
        gradients(problem, {"estimator": e, "features": features}, 400)
        for e in ("reinforce", "baseline", "surface")
    ]
    squared = [((batches - batches.mean(axis=0)) ** 2).sum(axis=1) for batches in found]
    for gain in -np.diff(squared, axis=0):
        assert gain.mean() > 3 * stats.sem(gain)


@pytest.mark.parametrize("estimator", ["reinforce", "baseline", "surface", "fitted-dynamics"])
@pytest.mark.long
def test_the_standard_error_is_the_spread_between_batches(estimator, task):
    found = [oche.estimate(thrown(task, 400, seed), estimator) for seed in range(1000, 1120)]
    ratio = np.var([e.gradient for e in found], axis=0, ddof=1) / np.mean(
        [e.standard_error**2 for e in found], axis=0
    )
    assert abs(np.log(ratio)).max() < 4 * np.sqrt(2 / 119)


def test_the_baseline_is_equation_7_and_the_surface_reduces_to_it(history):
    score = eligibility(history)
    response = history.response
    weight = (score**2).sum(axis=1)
    expected = score * (response - weight @ response / weight.sum())[:, None]
    assert oche.estimate(history, "baseline").terms == pytest.approx(expected)
    assert oche.estimate(history, "surface", features=constant).terms == pytest.approx(expected)


def test_leave_one_out_equals_refitting_without_each_throw(history):
    score = eligibility(history)
    response = history.response
    values = np.vander(history.release_time - 0.2, 3)
    norms = np.linalg.norm(score, axis=1)
    weights = np.linalg.lstsq(norms[1:, None] * values[1:], norms[1:] * response[1:])[0]
    first = oche.estimate(history, "surface", fit="leave-one-out").terms[0]
    assert first == pytest.approx(score[0] * (response[0] - values[0] @ weights))


@pytest.mark.parametrize("plain", ["baseline", "surface"])
def test_weighting_is_equation_13(plain, history):
    terms = oche.estimate(history, plain).terms
    weights = 100 * 3.0 / (terms.var(axis=0, ddof=1) + 100 * 3.0)
    assert oche.estimate(history, f"weighted-{plain}", k2=3).gradient == pytest.approx(
        weights * terms.mean(axis=0)
    )


def test_weighting_does_not_depend_on_the_units_of_the_policy(history):
    degrees = replace(
        history, du_dpi=np.radians(history.du_dpi), policy_scale=np.degrees(history.policy_scale)
    )
    assert np.degrees(oche.estimate(degrees, "weighted-surface").gradient) == pytest.approx(
        oche.estimate(history, "weighted-surface").gradient
    )


def test_with_a_fixed_release_the_surface_is_the_baseline():
    history = thrown(oche.Task(noise={"release": 0}), 30)
    with pytest.warns(oche.OcheWarning, match="does not vary.*noise-sum"):
        assert oche.estimate(history, "surface").gradient == pytest.approx(
            oche.estimate(history, "baseline").gradient
        )


@pytest.mark.parametrize("estimator", ["surface", "weighted-surface"])
def test_release_time_features_on_the_cannon_point_to_the_noise_sums(estimator):
    with pytest.warns(oche.OcheWarning, match="noise-sum"):
        oche.estimate(thrown(oche.Cannon(), 30), estimator)
    with pytest.warns(oche.OcheWarning, match="noise-sum") as caught:
        oche.train(oche.Cannon(), estimator=estimator, features="release-time", steps=3)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_fixed_release_is_no_fault_with_other_features():
    history = thrown(oche.Cannon(), 30)
    for how in (
        {"estimator": "weighted-baseline"},
        {"features": "noise-sum"},
        {"features": constant},
    ):
        assert oche.estimate(history, **how).doubts == ()
    assert not oche.train(oche.Cannon(), steps=3).diverged


def pushes(throws, seed, cost=0.0, gain=0.0, stop=0.0):
    """Two noisy pushes should add up to 3, at `cost` times the squared commands.

    The policy is (1, 1). The second command falls by `gain` times the first push. With the chance
    `stop` there is no second push.
    """
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.5, (throws, 2, 1))
    steps = np.where(rng.random(throws) < stop, 1, 2)
    u = np.ones((throws, 2, 1))
    u[:, 1] -= gain * (u[:, 0] + noise[:, 0])
    taken = np.arange(2)[:, None] < steps[:, None, None]
    miss = (taken * (u + noise)).sum(axis=(1, 2)) - 3
    return oche.History(
        steps=steps,
        u=u,
        noise=noise,
        response=-(miss**2) - cost * (taken * u**2).sum(axis=(1, 2)),
        # This is not zero after release, where it must not count.
        dresponse_du=-2 * cost * u if cost else None,
        du_dpi=np.eye(2)[:, None],
        noise_c=[],
        noise_sigma0=[[0.25]],
    )


def gradient_of_pushes(cost=0.0, gain=0.0, stop=0.0):
    """In closed form. No variance depends on the policy, so only the means count."""
    second = 1 - gain
    miss = 1 + second - 3
    of_one_push = np.array([4 - 2 * cost, 0])
    of_two = -2 * miss * np.array([1 - gain, 1]) - 2 * cost * np.array([1 - gain * second, second])
    return stop * of_one_push + (1 - stop) * of_two


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "plant", [{"cost": 2}, {"cost": 20, "gain": 0.8}, {"cost": 2, "gain": 0.5, "stop": 0.3}]
)
@pytest.mark.parametrize(
    "how",
    [
        {"estimator": "reinforce"},
        {"estimator": "baseline"},
        {"estimator": "weighted-baseline", "k2": 1e6},
        {"estimator": "surface", "features": "noise-sum", "fit": "leave-one-out"},
        {"estimator": "weighted-surface", "features": "noise-sum", "k2": 1e6},
    ],
    ids=lambda how: how["estimator"],
)
def test_a_cost_on_the_command_gives_the_closed_form(how, plant):
    found = oche.estimate(pushes(20_000, 0, **plant), **how)
    assert (abs(found.gradient - gradient_of_pushes(**plant)) < 4 * found.standard_error).all()


def test_without_its_slope_a_cost_on_the_command_is_missed():
    found = oche.estimate(replace(pushes(2000, 0, cost=2), dresponse_du=None), "baseline")
    assert (abs(found.gradient - gradient_of_pushes(cost=0)) < 4 * found.standard_error).all()
    assert (abs(found.gradient - gradient_of_pushes(cost=2)) > 10 * found.standard_error).all()


@pytest.mark.long
def test_the_standard_error_holds_the_spread_of_a_cost_on_the_command():
    logs = [pushes(400, seed, cost=20, gain=0.8, stop=0.3) for seed in range(1000, 1300)]
    found = [oche.estimate(log, features="noise-sum", fit="leave-one-out") for log in logs]
    ratio = np.var([e.gradient for e in found], axis=0, ddof=1) / np.mean(
        [e.standard_error**2 for e in found], axis=0
    )
    assert abs(np.log(ratio)).max() < 4 * np.sqrt(2 / 299)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stop", [0, 0.4])
def test_noise_sums_need_no_release(stop):
    found = oche.estimate(pushes(20_000, 1, stop=stop), features="noise-sum")
    assert (abs(found.gradient - gradient_of_pushes(stop=stop)) < 4 * found.standard_error).all()


@pytest.mark.parametrize(("mean", "sigma"), [(0, 0), (0, 1), (1.5, 0), (9, 0), (9, 0.1)])
def test_a_release_that_contradicts_the_steps_is_named_and_does_no_harm(mean, sigma):
    log = pushes(500, 2, stop=0.4)
    with pytest.warns(oche.OcheWarning, match="'release_mean'.* contradict 'steps'"):
        found = oche.estimate(
            replace(log, dt=1.0, release_mean=mean, release_sigma=sigma), features="noise-sum"
        )
    assert found.terms == pytest.approx(oche.estimate(log, features="noise-sum").terms)


@pytest.mark.parametrize("jitter", [0, 0.0003, 0.01, 0.06])
@pytest.mark.parametrize("throws", [5, 500])
def test_a_true_release_contradicts_nothing_even_in_single_precision(jitter, throws):
    log = thrown(oche.Task(noise={"release": jitter}), throws)
    single = {key: np.float32(getattr(log, key)) for key in ("dt", "release_mean", "release_sigma")}
    assert not contradicts_steps(log)
    assert not contradicts_steps(replace(log, **single))


def test_each_throws_own_g_averages_to_that_of_the_gaussian_release():
    log = thrown(oche.Task(), 2000)
    own = noise_sum(replace(log, release_mean=None)).G
    assert (abs(own.mean(axis=0) - noise_sum(log).G) <= 4 * stats.sem(own) + 1e-6).all()


def test_multiplicative_noise_alone_is_enough():
    assert np.isfinite(
        oche.estimate(thrown(oche.Task(noise={"additive": 0}), 30)).standard_error
    ).all()


@pytest.mark.parametrize(
    ("noise", "throws", "estimator", "words"),
    [
        ({}, 1, "reinforce", "at least 2 throws"),
        ({}, 3, "surface", "more than 3 throws"),
        (SILENT, 20, "baseline", "torque noise is zero"),
        (SILENT, 20, "fitted-dynamics", "torque noise is zero"),
        ({"additive": 0, "multiplicative": COUPLED}, 20, "reinforce", "singular"),
        ({}, 20, "pegasus", "cannot work from a logged history"),
        ({}, 20, "surfase", "did you mean 'surface'"),
    ],
)
def test_what_cannot_be_estimated_is_refused(noise, throws, estimator, words):
    with pytest.raises(oche.OcheError, match=words):
        oche.estimate(thrown(oche.Task(noise=noise), throws), estimator)


def test_identical_responses_give_no_silent_zero(history):
    with pytest.warns(oche.OcheWarning, match="same response"):
        assert oche.estimate(
            replace(history, response=np.full(100, -0.3))
        ).gradient == pytest.approx(0, abs=1e-8)


def test_a_misshapen_feature_map_is_refused(history):
    with pytest.raises(oche.OcheError, match=r"G must have the shape \(9, 2\)"):
        oche.estimate(history, features=lambda h: (np.ones((100, 2)), np.zeros((2, 9))))


METHODS = [
    {"estimator": "reinforce"},
    {"estimator": "weighted-surface"},
    {"estimator": "surface", "features": "noise-sum", "fit": "leave-one-out"},
    {"estimator": "fitted-dynamics"},
]


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_working_in_blocks_changes_no_term(noise, method, monkeypatch):
    history = thrown(oche.Task(noise=NOISES[noise] | SENSORS), 50)
    whole = oche.estimate(history, **method).terms
    by_step = step_eligibility(history)
    for module in ("numerics", "logged_noise"):
        monkeypatch.setattr(f"oche.estimators.{module}.BLOCK_NUMBERS", 1000)
    monkeypatch.setattr("oche.estimators.logged_noise._TILE_THROWS", 20)
    assert len(logged_noise(history).tiles()) > 20
    assert oche.estimate(history, **method).terms == pytest.approx(
        whole, abs=1e-9 * abs(whole).max()
    )
    assert np.allclose(step_eligibility(history), by_step)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sections", "throws", "megabytes"),
    [
        ({"controller": {"dt": 0.0000125}}, 20, 200),
        ({"controller": {"dt": 0.0000125}, "arm": {"lag": 0.015}}, 20, 200),
        ({"noise": {"multiplicative": COUPLED}}, 12_000, 100),
        ({"controller": {"knots": 50}, "noise": SENSORS}, 12_000, 120),
    ],
    ids=["steps", "steps with lag", "coupled", "knots"],
)
def test_a_large_history_needs_little_more_memory(sections, throws, megabytes):
    history = thrown(oche.Task(**sections), throws)
    for method in METHODS:
        tracemalloc.start()
        try:
            oche.estimate(history, **method)
            assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6, method
        finally:
            tracemalloc.stop()


def test_an_estimate_prints_as_a_few_lines(history):
    found = oche.estimate(history, "fitted-dynamics")
    title, gradient, error, quality = repr(found).splitlines()
    assert title == "Estimate of 9 parameters from 100 throws"
    assert f"{found.fit_quality:.3f}" in quality
    assert np.array(gradient.split()[1:], float) == pytest.approx(found.gradient, rel=0.005)
    assert np.array(error.split()[2:], float) == pytest.approx(found.standard_error, rel=0.005)
    long = repr(oche.Estimate(np.ones((1, 350)), doubts=("too few",))).splitlines()
    assert max(map(len, long)) < 120
    assert long[1].endswith("...")
    assert long[-1] == "  Warning: too few"


def test_the_estimators_keep_their_order_and_their_names():
    assert list(ESTIMATORS)[:6] == [
        "reinforce",
        "baseline",
        "weighted-baseline",
        "surface",
        "weighted-surface",
        "fitted-dynamics",
    ]
    surface = ESTIMATORS["surface"]
    with pytest.raises(ValueError, match="already is an estimator named 'surface'"):
        register("surface")(ESTIMATORS["reinforce"].function)
    assert ESTIMATORS["surface"] is surface
