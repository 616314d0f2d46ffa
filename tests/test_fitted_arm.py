"""`fitted-arm`: correcting a model from a few throws, and optimising in it."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from helpers import BEST, COUPLED, SENSORS, answer, refusal
from hypothesis import given, settings
from hypothesis import strategies as st

import oche
from oche.fitted_arm.correction import correct
from oche.fitted_arm.findings import changes, fit_quality, fit_warnings
from oche.fitted_arm.identification import identify
from oche.fitted_arm.likelihood import whitener
from oche.fitted_arm.noise_fit import Residuals
from oche.fitted_arm.observed import Observed, observed, recent
from oche.fitted_arm.residual_model import ResidualModel
from oche.fitted_arm.simulated_objective import SimulatedObjective
from oche.fitted_arm.unknowns import Unknowns
from oche.fitted_arm.variants import physics_with_values, task_with_values, values_of
from oche.fitted_arm.wrong_copy import wrong_copy
from oche.optimise.feasible import throw_constraints
from oche.simulation.engines.registry import engine_named
from oche.simulation.noise import derived_seed, draw
from oche.simulation.throws import batch_of, misses

PERMITTED = "dt", "policy", "steps", "release_time", "q", "miss"
HOW = {"estimator": "fitted-arm", "engine": "compiled"}


def thrown(plant, policy, throws=5, seed=0):
    history = oche.throw(plant, policy, throws, seed=seed, engine="compiled")
    return oche.History(**{key: getattr(history, key) for key in PERMITTED})


def released_at(plant, policy, draws):
    engine = engine_named("compiled")
    batch = batch_of(plant.physics, policy[None], draws)
    q = engine(plant.physics, batch, True).log[0].transpose(2, 0, 1)
    miss = misses(plant.physics, policy[None], draws, engine)[0, :, 0]
    return oche.History(
        dt=0.002, policy=policy, steps=batch.steps, release_time=draws.release_time, q=q, miss=miss
    )


def held_out(task, policy, throws=5000):
    return oche.evaluate(task, policy, throws, engine="compiled").rms_m


def identified(model, *histories):
    unknowns = Unknowns(model)
    seen = [observed(history, model) for history in histories]
    found = identify(unknowns, seen, 0)
    return unknowns.values(*found.estimate[:2]), " ".join(fit_warnings(unknowns, seen, found))


@pytest.fixture(scope="module")
def plant(task):
    """Made from settings alone. All its masses are 80% of the model's."""
    arm = {
        "mass": 58.4,
        "lag": 0.008,
        "friction": [0.8, 0.5, 0.1],
        "damping": [0.2, 0.1, 0.005],
        "stops": [300, 240, 50],
    }
    return task.replace(arm=arm, board={"height": 1.77, "distance": 2.4}, noise=SENSORS)


@pytest.fixture(scope="module")
def learners(task, plant):
    """After 5 and after 10 throws, of which they saw only the permitted keys."""
    learner = oche.Learner(task.initial_policy, estimator="fitted-arm", model=task)
    kept = []
    for step in (1, 2):
        learner.tell(thrown(plant, learner.ask(), seed=derived_seed(0, "training", step)))
        kept.append(pickle.dumps(learner))
    return [pickle.loads(learner) for learner in kept]


def test_ten_throws_suffice_where_the_models_own_best_policy_fails(plant, learners):
    found = held_out(plant, learners[1].policy)
    predicted = learners[1].correction.predicted_rms_m
    assert found < 0.055 < 0.1 < held_out(plant, BEST)
    assert 1 / 1.5 < predicted / found < 1.5
    assert learners[1].correction.doubts == ()


def test_it_finds_the_plants_values_within_its_standard_errors(task, plant, learners):
    changes = {(change.quantity, change.where): change for change in learners[1].correction.changes}
    true = {("lag", ""): 0.008, ("target's height", ""): 1.77, ("target's distance", ""): 2.4}
    rows = {
        "mass": plant.chain.masses,
        "damping": plant.chain.damping,
        "friction": plant.plant.friction,
    }
    for kind, values in (rows | {"stops": plant.plant.stops}).items():
        true |= {(kind, joint): value for joint, value in zip(task.joint_names, values)}
    assert (
        max(
            abs(changes[key].after - value) / changes[key].standard_error
            for key, value in true.items()
        )
        < 4
    )
    assert all(changes[key].is_clear for key in [("lag", ""), ("mass", "wrist")])
    assert "  lag: 0 -> 0.00" in repr(learners[1].correction)


@pytest.mark.long
def test_train_knows_no_more_than_a_learner_and_resumes_exactly(task, plant, learners, tmp_path):
    """`train` holds the plant and whole histories, and yet ends where the learner did."""
    assert np.array_equal(
        oche.train(plant, model=task, steps=1, out=tmp_path, **HOW).policy, learners[0].policy
    )
    with pytest.raises(oche.OcheError, match="`model` is not the one"):
        oche.train(plant, model=task.replace(arm={"lag": 0.001}), out=tmp_path, resume=True, **HOW)
    again = oche.train(plant, model=task, steps=1, out=tmp_path, resume=True, **HOW)
    assert again.correction.changes == learners[0].correction.changes
    result = oche.train(plant, model=task, steps=2, out=tmp_path, resume=True, **HOW)
    assert np.array_equal(result.policy, learners[1].policy)
    assert result.throws == 10
    assert oche.Task.load(tmp_path / "corrected" / "task.toml") == result.correction.task


@pytest.mark.parametrize("name", ["paper", "human"])
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_a_quick_copy_throws_as_the_whole_task_does_in_pybullet(name, seed):
    model = oche.Task.preset(name).replace(
        noise={"multiplicative": COUPLED} if name == "paper" else {}
    )
    unknowns = Unknowns(model)
    random = np.random.default_rng(seed)
    x = np.maximum(random.uniform(-0.7, 0.7, len(unknowns.kinds)), unknowns.lowest)
    values = unknowns.values(x, random.uniform(-0.5, 0.5, unknowns.noise_size))
    values = values._replace(
        angle_sensor=np.zeros(model.chain.joints), friction=np.zeros(model.chain.joints)
    )
    full = task_with_values(model, values)
    policy = model.initial_policy
    found = misses(
        physics_with_values(model.physics, values),
        policy[None],
        draw(model.physics, 0, 2),
        engine_named("compiled"),
    )
    assert found.ravel() == pytest.approx(
        oche.throw(full, policy, 2).miss.ravel(), abs=1e-3
    )  # it has five digits
    assert abs(found.ravel() - oche.throw(model, policy, 2).miss.ravel()).max() > 0.01


def test_the_whitener_gives_new_samples_unit_variance():
    random = np.random.default_rng(0)
    mixing = np.tril(np.ones((40, 40)))
    whiteners = [whitener(random.standard_normal((200, 40)) @ mixing.T) for _ in range(50)]
    variances = [np.sum((whiten @ mixing)[-10:] ** 2) / 10 for whiten in whiteners]
    assert np.mean(variances) == pytest.approx(1, abs=4 * np.std(variances) / np.sqrt(50))


def test_the_simulated_objective_weighs_its_wide_releases_back(task):
    squares = [
        SimulatedObjective(task.physics, [task.physics], 1000, np.random.default_rng(k)).costs(
            BEST[None]
        )[0]
        for k in range(10)
    ]
    plain = oche.evaluate(task, BEST, 40_000, engine="compiled")
    error = np.hypot(
        np.std(squares, ddof=1) / np.sqrt(10), np.ptp(np.square(plain.rms_interval_m)) / 4
    )
    assert np.mean(squares) == pytest.approx(plain.rms_m**2, abs=4 * error)


def test_the_fit_quality_is_the_share_that_is_noise():
    random = np.random.default_rng(0)
    parts = [
        Residuals(random.standard_normal((5, 400)) + random.choice([-0.5, 0.5], 400), *[None] * 3)
        for _ in "ab"
    ]
    quality, error = fit_quality(parts)
    assert quality == pytest.approx(1 / 1.25, abs=4 * error)


def test_the_residual_model_learns_a_miss_and_its_trend_only_near_the_throws(task):
    random = np.random.default_rng(0)
    policy = task.initial_policy
    times = random.normal(0.2, 0.01, 100)
    miss = (0.1 + 5 * (times - 0.2) + random.normal(0, 0.02, 100))[:, None]
    residuals = Residuals(None, miss, np.array([0.03**2]), np.ones(100))
    residual_model = ResidualModel(
        task.physics, [Observed(policy, times, None, None, None)], [residuals], poor_fit=True
    )
    mean, variance = residual_model.at(np.array([policy, policy + 9]), np.array([0.19, 0.21]))
    assert mean[..., 0] == pytest.approx(
        np.array([[0.05, 0.15], [0, 0]]), abs=4 * 0.02 * np.sqrt(2 / 100)
    )
    assert variance[0].max() < 0.005**2
    assert variance[1].min() > 0.03**2


@pytest.mark.parametrize("factor", [0.5, 2])
def test_it_finds_noise_that_is_wrong_twofold_and_sensors_that_it_was_not_told_of(task, factor):
    noise = {
        "additive": factor * np.array(task.noise.additive),
        "multiplicative": 0.2 * factor,
        "angle_sensor": 0.002,
    }
    values, said = identified(task, thrown(task.replace(noise=noise), task.initial_policy, 20))
    ratios = np.r_[values.additive / noise["additive"], values.angle_sensor[0] / 0.002]
    assert abs(np.log(ratios)).max() < np.log(1.3)
    assert not said


@pytest.mark.long
def test_a_dart_released_at_once_does_no_harm():
    model = oche.Task(noise={"release": 0.066})
    draws = replace(draw(model.physics, 0, 3), release_time=np.array([0.003, 0.2, 0.21]))
    values, _ = identified(model, released_at(model, model.initial_policy, draws))
    assert values.mass == pytest.approx(model.chain.masses, rel=0.3)


@pytest.mark.parametrize(
    ("sizes", "kept"),
    [
        ([5, 5], [5, 5]),
        ([300, 300, 199], [1, 300, 199]),
        ([300, 300, 200], [300, 200]),
        ([5, 900], [500]),
    ],
)
def test_only_the_latest_500_throws_are_kept(sizes, kept):
    numbers = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    found = recent([Observed(k, part, None, part, part) for k, part in enumerate(numbers)])
    assert [part.policy for part in found] == list(range(len(sizes)))[-len(kept) :]
    assert [len(part.end) for part in found] == kept
    for key in ("release_time", "path", "end"):
        assert (
            np.concatenate([getattr(part, key) for part in found]).tolist()
            == list(range(sum(sizes)))[-500:]
        )


@pytest.mark.long
def test_a_learner_fits_the_latest_500_throws_of_a_large_batch(task):
    """The first throw is by far the longest, so the kept throws are shorter than the history."""
    draws = draw(task.physics, 0, 3000)
    draws = replace(draws, release_time=np.r_[0.245, draws.release_time[1:]])
    learner = oche.Learner(BEST, estimator="fitted-arm", model=task)
    learner.tell(released_at(task, BEST, draws))
    assert learner.correction.throws == 500
    assert len(pickle.dumps(learner)) < 1e6
    assert not any(change.is_clear for change in learner.correction.changes)


def changes_of(model, history, seed):
    unknowns = Unknowns(model)
    found = identify(unknowns, [observed(history, model)], seed)
    return list(changes(unknowns, found.estimate, found.x_errors, found.noise_errors))


@pytest.mark.long
def test_the_standard_errors_hold_the_error_of_the_simulation():
    """With the throws fixed, only the simulation moves the answer: by a third of its variance."""
    model = oche.Task(controller={"dt": 0.004})
    history = thrown(model, model.initial_policy, 500)
    fits = [
        [change for change in changes_of(model, history, seed) if change.quantity == "mass"]
        for seed in range(6)
    ]
    errors = np.array([[change.standard_error for change in fit] for fit in fits]).mean(axis=0)
    moved = np.array([[change.after for change in fit] for fit in fits]).std(axis=0, ddof=1)
    assert np.mean((moved / errors) ** 2) < 1 / 3 * (1 + 4 * np.sqrt(2 / 15))

    unknowns = Unknowns(model)
    found = identify(unknowns, [observed(history, model)], 0)
    without = np.sqrt(np.diag(np.linalg.inv(found.precision)))
    assert (found.x_errors > np.sqrt(1 + 500 / 1200) * without)[unknowns.kinds == "mass"].all()


@pytest.mark.long
@pytest.mark.parametrize("additive", [[3, 1.8, 0.3], [3, 1.8, 0]])
def test_throws_of_the_exact_model_show_no_clear_change(task, additive):
    model = task.replace(noise={"additive": additive})
    found = [changes_of(model, thrown(model, BEST, 20, seed), seed) for seed in range(8)]
    assert [str(change) for fit in found for change in fit if change.is_clear] == []


def test_noise_that_is_twice_the_models_is_a_clear_change(task):
    history = thrown(task.replace(noise={"additive": [6, 3.6, 0.6]}), task.initial_policy, 10)
    clear = [change.quantity for change in changes_of(task, history, 0) if change.is_clear]
    assert clear == ["additive noise"] * 3


def test_one_mistyped_miss_is_named_and_does_not_move_the_target(task):
    history = thrown(task, task.initial_policy, 8)
    values, said = identified(task, replace(history, miss=history.miss * np.r_[100, np.ones(7)]))
    assert "little weight: 1 of them" in said
    assert abs(values.target - task.target.centre).max() < 0.1


@pytest.mark.long
@pytest.mark.parametrize(
    ("logging_error", "words"),
    [
        (lambda log: {"miss": -log.miss}, "signs"),
        (lambda log: {"q": log.q + 0.1 * np.eye(3)[1]}, "'elbow' 0.1 rad from arm.start"),
    ],
)
def test_a_log_that_contradicts_the_model_gets_a_warning(task, logging_error, words):
    history = thrown(task, task.initial_policy)
    assert words in identified(task, replace(history, **logging_error(history)))[1]


@pytest.mark.parametrize(
    ("logging_error", "words"),
    [
        ({"q": None}, "lacks the key 'q'"),
        ({"dt": 0.001}, "controller.dt is 0.002"),
        ({"policy": np.zeros(6)}, "parameters is 6 in the history, but 9"),
        ({"miss": np.zeros((5, 2))}, "axes of the miss is 2"),
        ({"release_time": np.full(5, 200.0)}, "'release_time' of 200 s"),
        ({"miss": np.full(5, np.nan)}, "not finite"),
    ],
)
def test_a_bad_history_is_refused_and_the_learner_stays_as_it_was(
    task, learners, logging_error, words
):
    with pytest.raises(oche.OcheError, match=words):
        learners[0].tell(replace(thrown(task, task.initial_policy), **logging_error))
    assert learners[0].correction.throws == 5


@pytest.mark.long
def test_a_response_that_is_not_the_squared_miss_gets_a_warning(task, plant, learners):
    history = thrown(plant, learners[1].ask(), seed=3)
    assert deepcopy(learners[1]).tell(replace(history, response=-(history.miss**2))).doubts == ()
    with pytest.warns(
        oche.OcheWarning, match="fitted-arm minimises the squared miss, and ignores 'response'"
    ):
        deepcopy(learners[1]).tell(replace(history, response=-abs(history.miss)))


def test_settings_that_cannot_work_are_refused(task):
    with pytest.raises(oche.OcheError, match="needs `model`"):
        oche.Learner(task.initial_policy, estimator="fitted-arm")
    for problem, how, words in [
        (oche.Cannon(), {}, "not the cannon"),
        (task, {"model": "task.toml"}, "must be an oche.Task"),
        (task, {"model": oche.Task(controller={"knots": 4})}, "knots is 3 in the task but 4"),
        (task, {"optimizer": "adam"}, "no optimizer or step size"),
    ]:
        with pytest.raises(oche.OcheError, match=words):
            oche.train(problem, **HOW, **how)


def test_without_a_model_train_says_that_it_uses_a_wrong_copy(plant):
    with pytest.warns(oche.OcheWarning, match="seeded errors of up to 25%"):
        oche.train(plant, steps=0, **HOW)
    copy = wrong_copy(plant, 1)
    wrong = values_of(copy)
    true = values_of(plant)
    errors = np.ravel(
        [
            getattr(wrong, key) / getattr(true, key) - 1
            for key in ("mass", "damping", "stops", "additive")
        ]
    )
    assert 0.1 < abs(errors).max() <= 0.25
    assert errors.all()
    assert not (wrong.lag.any() or wrong.friction.any())
    assert np.linalg.norm(wrong.target - true.target) == pytest.approx(0.05, abs=1e-3)
    assert copy == wrong_copy(plant, 1) != wrong_copy(plant, 2)


@pytest.mark.long
def test_an_arm_that_the_model_cannot_explain_gets_a_warning_and_is_still_learnt(task):
    """Its controller has other gains than the model's."""
    plant = task.replace(controller={"kp": [80, 10, 6], "kd": [1.5, 1.8, 0.05]})
    with pytest.warns(oche.OcheWarning) as said:
        result = oche.train(plant, model=task, steps=4, **HOW)
    assert any("cannot explain the throws" in str(doubt.message) for doubt in said)
    assert result.correction.fit_quality < 0.9
    assert held_out(plant, result.policy) < 0.25 * held_out(plant, task.initial_policy)


@pytest.mark.long
def test_single_throws_of_policies_not_asked_for_with_a_late_release(task):
    """The gripper opens 10 ms late, and always so."""
    model = task.replace(noise={"release": 0})
    random = np.random.default_rng(0)

    def late(policy, throws, seed):
        return released_at(
            task,
            policy,
            replace(draw(task.physics, seed, throws), release_time=np.full(throws, 0.21)),
        )

    found, _ = correct(
        [late(BEST + random.normal(0, 0.05, 9), 1, seed) for seed in range(8)], model
    )
    assert ["10.0 ms after" in doubt for doubt in found.doubts] == [True]
    assert np.sqrt(np.mean(late(found.policy, 1000, 99).miss ** 2)) < 0.07


@pytest.mark.long
def test_every_policy_keeps_a_robots_limits_and_hits_the_bin():
    plant = oche.Task.preset("panda")
    learner = oche.Learner(plant.initial_policy, estimator="fitted-arm", model=wrong_copy(plant, 0))
    for seed in range(2):
        learner.tell(thrown(plant, learner.ask(), seed=seed))
        for policy in (learner.ask(), learner.policy):
            assert throw_constraints(learner.correction.task.physics).at(policy).feasible
            assert oche.evaluate(plant, policy, 300, engine="compiled").within_speed > 0.9
    assert held_out(plant, learner.policy, 1000) < 0.6 * held_out(plant, plant.initial_policy, 1000)


@pytest.mark.long
def test_the_command_takes_a_model_and_resumes_with_it(task, plant, learners, tmp_path):
    task.save(tmp_path / "model.toml")
    plant.save(tmp_path / "plant.toml")
    first = (
        "--config",
        "plant.toml",
        "--model",
        "model.toml",
        "--estimator",
        "fitted-arm",
        "--engine",
        "compiled",
    )
    answer("train", "--out", "run", *first, "--steps", 1, cwd=tmp_path)
    said = answer("train", "--out", "run", "--resume", "--steps", 2, cwd=tmp_path)
    assert said["policy"] == pytest.approx(learners[1].policy)
    assert said["predicted_rms_m"] == pytest.approx(learners[1].correction.predicted_rms_m)
    assert "`model` is not the one" in refusal(
        "train", "--out", "run", "--resume", "--model", "plant.toml", cwd=tmp_path
    )
