"""The study's own measures, against answers that come from elsewhere."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT

import oche
from oche.comparing.step_rules import step_columns
from oche.estimators.eligibility import eligibility
from oche.simulation.noise import draw, keeping_normals
from oche.study import people, tuning
from oche.study.episodes import method_for, reported_errors
from oche.study.gradients import true_gradient
from oche.study.limits import overreach
from oche.study.methods import PAPER, file_name
from oche.study.people import matched
from oche.study.plan import Settings, Study
from oche.study.proposal import reweighted_gradients
from oche.study.reuse import effective_size, log_weights
from oche.study.weighting import IN_CENTIMETRES


def unstored(task, settings):
    """A study that runs its jobs at once, and keeps no files."""
    return Study(task, settings, lambda _, jobs: [job.work() for job in jobs])


def test_every_method_gets_the_same_step_rules_and_each_a_name_of_its_own():
    grids = [tuning.grid(name) for name in PAPER]
    assert all([*map(step_columns, grid)] == [*map(step_columns, grids[0])] for grid in grids)
    methods = [method for grid in (*grids, tuning.grid("weighted-surface", 0.1)) for method in grid]
    assert len({file_name(method) for method in methods}) == len(methods)


def test_the_race_finds_each_budgets_best_rule_and_drops_a_lucky_starter(task, monkeypatch):
    met = []

    def trials(task, settings, method, purpose, numbers, marks):
        met.extend((purpose, method, marks[-1], number) for number in numbers)
        best_step_size = marks[-1] / 1000
        error = 1 + abs(np.log(method.step_size / best_step_size)) + abs(np.log(method.cap / 0.2))
        errors = [error] * len(numbers)
        if method.optimizer == "adam" and method.step_size == 0.2:  # lucky in the first round
            errors = [0.1 if number < 4 else 9 for number in numbers]
        return {"rms_m": errors, "diverged": [0] * len(numbers)}

    monkeypatch.setattr("oche.study.episodes.trials", trials)
    study = unstored(task, Settings())
    tuning.run(study)
    for name in PAPER:
        assert step_columns(study.tuned[name, 10]) == {
            "optimizer": "ascent",
            "step_size": 0.01,
            "cap": 0.2,
        }
        assert step_columns(study.tuned[name, 100]) == {
            "optimizer": "ascent",
            "step_size": 0.1,
            "cap": 0.2,
        }
    assert {purpose for purpose, *_ in met} == {"tuning"}
    assert len(set(met)) == len(met) == 2 * len(PAPER) * (35 * 4 + 10 * 8 + 6 * 24)


@pytest.mark.parametrize(("lead", "cap"), [(0.02, 0.1), (0.2, 0.4)])
def test_a_large_cap_wins_only_by_a_clear_lead(task, monkeypatch, lead, cap):
    def trials(task, settings, method, purpose, numbers, marks):
        errors = [np.exp((0.2 * (-1) ** n - lead) * (method.cap == 0.4)) for n in numbers]
        return {"rms_m": errors, "diverged": [0] * len(numbers)}

    monkeypatch.setattr("oche.study.episodes.trials", trials)
    grid = [method for method in tuning.grid("surface")[:5] if method.cap in (0.1, 0.4)]
    (entries,) = tuning.race(unstored(task, Settings()), "", {"surface": grid}, [10]).values()
    assert entries[0].method.cap == cap


def test_a_short_episode_is_the_start_of_a_long_one(task, monkeypatch):
    monkeypatch.setattr("oche.study.episodes.RESCORED_THROWS", 1)
    study = unstored(task, Settings(episodes=2, steps=12, samples=20))
    runs = {"early": (method_for(study, "surface", 10), 10)}
    from_the_curves = reported_errors(study, "", runs)["early"]
    study.tuned["surface", 12] = tuning.grid("surface")[0]
    assert reported_errors(study, "", runs)["early"] == pytest.approx(from_the_curves, rel=1e-9)


def test_kept_normals_are_those_that_would_be_drawn_and_their_store_is_bounded(task, monkeypatch):
    monkeypatch.setattr("oche.simulation.noise._MOST_KEPT", 200_000)
    requests = [
        (task.physics, 1, 100),
        (task.physics, 1, 30),
        (task.replace(noise={"release": 0}).physics, 1, 100),
        (task.physics, 2, 250, 1),
    ] * 2
    with keeping_normals(store := {}):
        kept = [draw(*request) for request in requests]
    for found, request in zip(kept, requests):
        np.testing.assert_equal(vars(found), vars(draw(*request)))
    assert 150_000 < sum(normals.size for normals in store.values()) <= 200_000


def test_a_miss_in_centimetres_weights_as_a_smaller_k2_does(task):
    metres = oche.throw(task, task.initial_policy, 50, engine="compiled")
    centimetres = replace(
        metres,
        miss=100 * metres.miss,
        dmiss_dx=100 * metres.dmiss_dx,
        response=1e4 * metres.response,
    )
    expected = 1e4 * oche.estimate(metres, "weighted-surface", k2=IN_CENTIMETRES).gradient
    assert oche.estimate(centimetres, "weighted-surface").gradient == pytest.approx(
        expected, rel=1e-6
    )


def test_importance_weights_have_the_eligibility_as_gradient_and_predict_the_next_policy(task):
    exact = task.replace(noise={"torque_sensor": 0, "release": 0})
    other, log = (
        oche.throw(exact, exact.initial_policy, 1000, seed=seed, engine="compiled")
        for seed in (0, 1)
    )
    # This is the direction that shifts the miss most.
    move, *_ = np.linalg.lstsq(eligibility(other), other.miss - other.miss.mean(), rcond=None)
    move *= 0.5 / (eligibility(other) @ move).std()
    derivative = (log_weights(log, 1e-4 * move) - log_weights(log, -1e-4 * move)) / 2e-4
    assert derivative == pytest.approx(eligibility(log) @ move, abs=1e-5)
    weights = np.exp(log_weights(log, move))
    centred = log.miss - log.miss.mean()
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(1000))
    moved = oche.throw(exact, exact.initial_policy + move, 1000, seed=1, engine="compiled")
    change = moved.miss - log.miss
    margin = 4 * (weights * centred).std() / np.sqrt(1000)
    assert np.mean(weights * centred) == pytest.approx(change.mean(), abs=margin)
    assert margin < abs(change.mean())


def test_the_effective_size_counts_equal_weights_and_survives_huge_ones():
    assert effective_size(np.full(7, -900.0)) == pytest.approx(7)
    assert effective_size(np.array([900.0, 900, 0, -900])) == pytest.approx(2)


@pytest.mark.long
def test_gradients_from_a_wider_release_are_unbiased(task):
    truth = true_gradient(task, task.initial_policy, 10_000, 0)
    found = [reweighted_gradients(task, task.initial_policy, 2, 1000, seed) for seed in range(40)]
    for name in found[0]:
        gradients = np.array([each[name] for each in found]) * task.policy_scale
        noise = gradients.var(axis=0, ddof=1).sum() / len(found) + truth["error"]
        assert np.square(gradients.mean(axis=0) - truth["gradient"]).sum() < 9 * noise
        assert 9 * noise < np.square(truth["gradient"]).sum() / 4


def test_the_overreach_gives_the_torque_that_the_stop_adds(task):
    exact = task.replace(noise={"torque_sensor": 0})
    policy = [0.06, -0.26, 0.14, 2.8, 2.34, 1.37, 1.17, -0.11, 0.03]
    log = oche.throw(exact, policy, 100, seed=3, engine="compiled")
    added = log.torque - np.clip(log.u + log.noise, -task.chain.effort, task.chain.effort)
    expected = np.median(abs(added).max(axis=1), axis=0)
    assert overreach(exact, np.array(policy), 3) * task.plant.stops == pytest.approx(
        expected, abs=1e-9
    )
    assert expected[1] > 10


def test_matching_a_group_inverts_a_power_law_and_does_not_extrapolate():
    factors = np.array([0.1, 0.3, 1, 2])
    heights = 50 * factors**0.8
    assert matched(heights, 30, factors) == pytest.approx((30 / 50) ** 1.25)
    assert np.isnan([matched(heights, 5, factors), matched(heights, 100, factors)]).all()


@pytest.mark.long
def test_the_published_report_says_of_people_what_the_code_makes_of_the_published_table(task):
    published = ROOT / "docs" / "study"
    with (published / "people.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    measures = [key for key in rows[0] if key not in ("release_ms", "torque_factor", "run")]
    records = [{key: float(row[key]) for key in measures} for row in rows]

    section = people.run(Study(task, Settings(seed=1), lambda heading, jobs: records))

    assert section.text in (published / "report.md").read_text("utf-8")
    assert "| 23 × 30 |" in section.text
    assert "| 85 × 86 |" in section.text
