"""What worked with a release keeps working, with the same numbers. Keys may only be added."""

import json
import pickle
import shutil
import zipfile
from functools import partial

import pytest
import released_96f7758 as second
from helpers import SAMPLES, answer
from released import METHODS, PROGRAMS, TASKS, assert_same, plain, tables, taught

import oche

V1 = SAMPLES / "v1"
RECORDED = json.loads((V1 / "released.json").read_text("utf-8"))
for option in (
    "steps",
    "samples",
):  # these now follow the estimator; a test below holds them to their released values
    RECORDED["signatures"]["train"][option][1] = "None"
for function, option in (
    ("estimate", "features"),
    ("estimate", "fit"),
    ("train", "fit"),
    ("Learner", "estimator"),
    ("Learner", "features"),
    ("Learner", "fit"),
):  # these now follow the problem; the programs' numbers hold them to their released values
    RECORDED["signatures"][function][option][1] = "None"
for name in RECORDED:
    if name.startswith("init, "):  # a robot's task file has no use for a body's keys
        for key in ("sex", "height", "mass"):
            del RECORDED[name]["file"]["arm"][key]
LONG = ("commands", "init, untidy", "flags")

# Processors round the noise differently in its seventh digit. Fits magnify that, and
# `init` rounds its knots.
TOLERANCES = {"throws": 3e-6, "environment": 3e-6, "scaled_environment": 3e-6, "init": 2e-3}
FITTED = 1e-4
STORED = (
    1e-12  # Stored values come back exactly; only the sums that stand for an array are rounded.
)

SECOND = second.recorded()
SECOND_LONG = ("commands", "flags")
ENVIRONMENTS = ("environment", "scaled environment", "made environment")


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(V1 / "stores.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n in LONG)) for n in PROGRAMS]
)
def test_a_released_program_gives_its_results(name, tmp_path):
    assert_same(
        plain(PROGRAMS[name](tmp_path)), RECORDED[name], TOLERANCES.get(name.split(",")[0], FITTED)
    )


def test_training_still_takes_50_steps_of_100_throws():
    assert [step.throws for step in oche.train(oche.Cannon()).curve] == list(range(100, 5001, 100))
    assert oche.train(oche.Task(), engine="compiled").throws == 5000


def test_pickles_load_and_learners_go_on_as_if_never_stored():
    stored = pickle.loads((V1 / "objects.pickle").read_bytes())
    for name, seeds in (*((name, (2, 3)) for name in METHODS), ("untold", range(4))):
        learner = taught(stored[name], seeds)
        expected = RECORDED["learners"]["gauss-newton" if name == "untold" else name]
        assert_same(plain([learner.ask(), learner.policy]), expected, FITTED, name)
    task, history = stored["task"], stored["history"]
    assert task == oche.Task(**TASKS["another body"])
    miss = oche.throw(task, task.initial_policy, 5, seed=7).miss
    assert_same(
        plain(miss),
        RECORDED["throws, another body, pybullet"]["history"]["miss"],
        TOLERANCES["throws"],
    )
    assert isinstance(history, oche.History) and history.miss.shape == (2,)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.long
def test_a_half_finished_run_ends_where_it_would_have(name, stores):
    assert len(json.loads((stores / name / "checkpoint.json").read_text())["state"]["curve"]) == 1
    assert_same(
        answer("train", "--out", stores / name, "--resume")["policy"],
        RECORDED["stores"][name],
        FITTED,
    )


@pytest.mark.long
def test_a_killed_study_ends_where_it_would_have(stores):
    answer("study", "--out", stores / "killed study", "--resume", "--workers", 1)
    assert_same(plain(tables(stores / "killed study")), RECORDED["stores"]["killed study"], FITTED)


@pytest.mark.long
def test_every_part_of_a_study_is_reported_as_it_was(stores):
    for pattern in (
        "cannon-1",
        "curves-*-1",
        "gradient-start-*",
        "variance-start-*",
    ):  # these are worked out again
        assert [path.unlink() for path in stores.glob(f"whole study/jobs/{pattern}.json")]
    printed = answer("study", "--out", "whole study", "--resume", "--workers", 1, cwd=stores)
    assert_same(printed, RECORDED["stores"]["whole study"], 10 * FITTED)
    assert_same(
        plain(tables(stores / "whole study")),
        RECORDED["stores"]["whole study's tables"],
        10 * FITTED,
    )


def unpickled(name):
    with zipfile.ZipFile(second.FOLDER / "pickles.zip") as archive:
        return pickle.loads(archive.read(f"{name}.pickle"))


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.long] * (n in SECOND_LONG)) for n in second.PROGRAMS],
)
def test_a_program_of_the_second_release_gives_its_results(name, tmp_path):
    assert_same(
        plain(second.PROGRAMS[name](tmp_path)),
        SECOND[name],
        TOLERANCES.get(name.split(",")[0], FITTED),
    )


@pytest.mark.parametrize("name", SECOND["pickled"])
def test_a_pickle_opens_with_its_stored_values_and_can_be_pickled_again(name):
    stored = unpickled(name)
    for value in (stored, pickle.loads(pickle.dumps(stored))):
        assert_same(plain(second.shown(value)), SECOND["pickled"][name], STORED, name)
        assert repr(value)


@pytest.mark.parametrize("name", ["paper", "human", "panda"])
def test_a_pickled_task_equals_its_preset(name):
    assert unpickled(name) == oche.Task.preset(name)


def test_pickled_errors_and_warnings_keep_their_classes_and_words():
    found = [(type(error), str(error)) for error in unpickled("errors")]
    assert found == [(oche.OcheError, "a mistake"), (oche.OcheWarning, "a doubt")]


def test_pickled_results_can_still_be_used(tmp_path):
    correction = unpickled("corrected result").correction
    correction.save(tmp_path)
    assert oche.Task.load(tmp_path / "task.toml") == correction.task
    history = unpickled("compiled history")
    history.save(tmp_path / "log.npz")
    again = oche.throw(
        oche.Task.from_text(history.task, history.urdf), history.policy, 2, seed=history.seed
    )
    assert again.miss == pytest.approx(oche.History.load(tmp_path / "log.npz").miss, abs=1e-4)
    for name, table in (("analysis", "throws"), ("sweep", "results")):
        report = unpickled(name)
        assert len(report.to_frame(table)) == len(report.tables[table]) > 0
        assert "data:image/png" in report._repr_markdown_()
    assert unpickled("picture")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_a_pickled_environment_finishes_its_episode_and_plays_the_next(name):
    env, observation = unpickled(name)
    assert_same(
        plain(second.played_on(env, observation)),
        SECOND["pickled, later"][name],
        TOLERANCES["environment"],
    )


@pytest.mark.parametrize("name", [name for name in second.LEARNERS if name.endswith("on human")])
def test_a_pickled_learner_without_limits_goes_on_as_if_never_stored(name):
    learner = second.taught(unpickled(name), name, (2, 3))
    assert_same(plain(second.shown(learner)), SECOND["pickled, later"][name], FITTED)


@pytest.mark.parametrize("state", ["", ", untold"])
@pytest.mark.parametrize(
    "name", [name for name in second.LEARNERS if not name.endswith("on human")]
)
@pytest.mark.long
def test_a_pickled_learner_with_a_model_goes_on_learning(name, state):
    """Its later steps may differ between releases. It must halve the miss, within its limits."""
    task = second.TASKS[second.LEARNERS[name][0]]()
    learner = unpickled(name + state)
    score = partial(oche.evaluate, task, throws=300, seed=99, engine="compiled")
    before = score(learner.policy)
    asked = learner.ask()
    fits_arm = name.startswith("fitted-arm")
    after = score(second.taught(learner, name, range(2, 3 if fits_arm else 10)).policy)
    assert (learner.ask() != asked).any()
    assert after.rms_m < min(score(task.initial_policy).rms_m / 2, 2 * before.rms_m)
    if fits_arm:
        assert learner.correction.throws == second.ARM_BATCH * (1 if state else 3)
    if task.controller.keep_limits:
        assert after.within_speed >= 0.9
