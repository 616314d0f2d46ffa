"""`oche calibrate`, its folder, and the throw that it writes, played on unknown arms."""

import json
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import BEST, SAMPLES, answer, contents, refusal
from manual import run_page
from robot_log import spline_of, table_of, with_idle_rows
from scipy.integrate import cumulative_trapezoid

import oche
from oche.lab import calibration
from oche.lab.collected_throws import AimedThrows, collect_throws, merged
from oche.lab.earlier_rounds import Round, chosen_model
from oche.lab.next_throw import next_throw
from oche.simulation.engines.bullet import BulletArm
from oche.simulation.engines.registry import engine_named
from oche.simulation.noise import draw
from oche.simulation.throws import batch_of, misses

pytestmark = pytest.mark.filterwarnings("ignore:controller.keep_limits is false")


def plan_of(task, policy):
    throw = next_throw(task.physics, policy)
    return throw, pd.DataFrame(throw.rows).replace("", np.nan).astype(float)


def test_the_next_throw_is_the_spline_and_then_a_ramp_to_rest(task):
    task = task.replace(controller={"dt": 0.003})
    throw, plan = plan_of(task, BEST)
    time = plan.time.values
    angles = plan.filter(like="qset").values
    speeds = plan.filter(like="qdset").values
    assert np.array_equal(throw.policy, BEST)
    assert time[plan.release == 1].tolist() == [0.2]
    assert np.ptp(np.diff(time)) < 1e-8
    assert 0.0029 < time[1] <= 0.003
    spline = spline_of(task, BEST)
    assert angles[time <= 0.25] == pytest.approx(spline(time[time <= 0.25]), abs=1e-6)
    assert angles[0] + cumulative_trapezoid(speeds, time, axis=0) == pytest.approx(
        angles[1:], abs=0.02
    )
    assert not speeds[-1].any()
    assert (task.chain.lower <= angles[-1]).all()
    assert (angles[-1] <= task.chain.upper).all()
    assert any("keep_limits is false" in doubt for doubt in throw.doubts)


def test_without_feedback_the_torques_hand_over_to_set_points():
    task = oche.Task(controller={"feedback": False})
    throw, plan = plan_of(task, task.initial_policy)
    assert plan[plan.release == 1].filter(like="u_").values[0] == pytest.approx(
        task.initial_policy[2::3]
    )
    assert (plan.u_elbow.isna() == plan.qset_elbow.notna()).all()
    assert plan.qdset_elbow.iloc[-1] == 0
    assert "position control" in throw.doubts[0]


@pytest.mark.long
def test_a_throw_that_leaves_no_room_to_brake_is_changed_and_keeps_its_aim():
    """The elbow is at the end of its range at the latest release. PyBullet plays the table."""
    quiet = {"additive": [0.3, 0.2, 0.03], "multiplicative": 0.02, "release": 0.002}
    task = oche.Task(
        arm={"max_speed": 25}, controller={"keep_limits": True, "duration": 0.3}, noise=quiet
    )
    wanted = np.array([-0.3, -0.1, 0.1, 2.1, 1.3, 0.2, 0.6, 0.4, 0.0])
    assert "range of 'elbow'" in " ".join(
        next_throw(task.replace(controller={"keep_limits": False}).physics, wanted).doubts
    )
    throw, plan = plan_of(task, wanted)
    assert throw.doubts == []
    assert not np.array_equal(throw.policy, wanted)
    before, after = (
        oche.evaluate(task, policy, 200, engine="compiled") for policy in (wanted, throw.policy)
    )
    assert after.mean_miss_m == pytest.approx(before.mean_miss_m, abs=0.01)

    arm = BulletArm(task.physics)
    chain = task.chain
    random = np.random.default_rng(1)
    for _ in range(5):
        arm.reset(task.plant.start)
        for angles, speeds in zip(
            plan.filter(like="qset").values, plan.filter(like="qdset").values
        ):
            q, qd = arm.state()
            u = task.control.kp * (angles - q) + task.control.kd * (speeds - qd)
            torque = random.normal(u, np.hypot(quiet["additive"], 0.02 * u))
            arm.step(torque.tolist())
            assert (abs(torque) <= chain.effort).all()
            assert (abs(np.r_[qd, speeds]) <= 25).all()
            assert (chain.lower <= [q, angles]).all()
            assert (chain.upper >= [q, angles]).all()
        assert abs(qd).max() < 0.05 * abs(plan.filter(like="qdset").values).max()


def test_a_failed_write_leaves_the_folder_to_be_used_again(task, tmp_path, monkeypatch):
    def full(*_):
        raise oche.OcheError("no space left")

    with monkeypatch.context() as patched, pytest.raises(oche.OcheError, match="no space"):
        patched.setattr(calibration, "write_csv", full)
        calibration.calibrate([], model=task, out=tmp_path)
    assert np.array_equal(
        calibration.calibrate([], model=task, out=tmp_path).throw.policy, task.initial_policy
    )


def test_logs_that_do_not_belong_are_refused_before_anything_is_written(
    task, history, run, tmp_path
):
    history.save(tmp_path / "log.npz")
    for logs, model, message in (
        ([tmp_path / "log.npz"], None, "needs a rough model"),
        (
            [tmp_path / "log.npz"],
            task.replace(controller={"kp": 20}),
            r"log\.npz: its 'gain' is not the model's",
        ),
        ([tmp_path / "log.npz"], task.replace(controller={"dt": 0.001}), r"log\.npz: .*'dt'"),
        ([tmp_path / "absent.csv"], task, "no such file"),
        ([run], task, "folder without calibration.json"),
    ):
        with pytest.raises(oche.OcheError, match=message):
            calibration.calibrate(logs, model=model, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_files_of_one_policy_make_one_history_in_which_no_throw_counts_twice(task):
    first, again, other = (
        oche.throw(task, p, n, engine="compiled") for p, n in ((BEST, 2), (BEST, 5), (BEST / 2, 1))
    )
    with pytest.warns(oche.OcheWarning, match="count once: 2"):
        (alone, _), (joined, _) = merged(
            [AimedThrows(history, task.target.aim) for history in (first, other, again)],
            task,
        )
    assert np.array_equal(joined.q, again.q[:, : again.steps.max() + 1])
    assert np.array_equal(joined.miss, again.miss)
    assert np.array_equal(alone.policy, BEST / 2)


@pytest.mark.long
def test_a_folder_goes_on_as_if_all_logs_were_given_at_once(task, tmp_path):
    plant = task.replace(arm={"mass": 82, "lag": 0.006}, board={"height": 1.78})

    def log(name, policy, seed):
        thrown = oche.throw(plant, policy, 6, seed=seed, engine="compiled")
        table_of(thrown, plant, ("q", "u")).to_csv(tmp_path / name, index=False)

    log("a.csv", task.initial_policy, 1)
    first = answer("calibrate", "a.csv", "--preset", "paper", "--out", "one", cwd=tmp_path)
    log("b.csv", first["policy"], 2)
    before = contents(tmp_path / "one")
    assert "already holds results" in refusal(
        "calibrate", "one", "b.csv", "--out", "one", cwd=tmp_path
    )
    second = answer("calibrate", "one", "b.csv", "--out", "two", cwd=tmp_path)
    assert contents(tmp_path / "one") == before
    assert second["throws"] == 12
    assert json.loads((tmp_path / "two" / "policy.json").read_text())["policy"] == second["policy"]
    true = oche.evaluate(plant, second["policy"], engine="compiled").rms_m
    assert true < 0.1
    assert second["predicted_rms_m"] == pytest.approx(true, rel=0.4)

    logs = [tmp_path / name for name in ("one", "a.csv", "b.csv")]
    with pytest.warns(oche.OcheWarning, match="count once: 6"):
        again = calibration.calibrate(
            logs, model=oche.Task.load(tmp_path / "one" / "task.toml"), out=tmp_path / "same"
        )
    assert again.throw.policy == pytest.approx(second["policy"])


@pytest.mark.long
def test_the_page_teaches_its_robot_to_throw_within_its_limits(tmp_path):
    run_page("docs/lab.md", tmp_path)

    model = oche.Task.load(tmp_path / "model.toml")
    logs = [pd.read_csv(tmp_path / f"{name}.csv") for name in ("log0", "log2", "log3", "left")]
    first, *later = (np.linalg.norm(log.filter(like="miss").dropna()) for log in logs)
    assert (tmp_path / "round2" / "meshes.npz").exists()
    assert np.sqrt(np.mean(np.square(later))) < 0.03 < first / 4  # with 1.4 cm of reading error
    for log in logs:
        angles = log.filter(regex="^q_").values
        speeds = (angles[20:] - angles[:-20]) / 0.02
        assert (model.chain.lower < angles).all() and (angles < model.chain.upper).all()
        assert (abs(speeds) < 1.02 * model.plant.max_speed).all()  # with the encoders' noise
        assert not np.diff(log.filter(regex="^qset_").values[-3:], axis=0).any()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::oche.OcheWarning")
def test_the_table_does_not_brake_before_a_late_dart_leaves(task, tmp_path):
    model = task.replace(noise={"release": 0.001})
    engine = engine_named("compiled")
    draws = replace(draw(task.physics, 0, 12), release_time=np.linspace(0.229, 0.231, 12))
    batch = batch_of(task.physics, BEST[None], draws)
    q = engine(task.physics, batch, True).log[0].transpose(2, 0, 1)
    miss = misses(task.physics, BEST[None], draws, engine)[0, :, 0]
    log = oche.History(
        dt=0.002, policy=BEST, steps=batch.steps, release_time=draws.release_time, q=q, miss=miss
    )
    log.save(tmp_path / "log.npz")
    throw = calibration.calibrate([tmp_path / "log.npz"], model=model, out=tmp_path / "out").throw
    plan = pd.DataFrame(throw.rows).astype(float).query("time <= 0.232")
    spline = spline_of(task, throw.policy)
    assert plan.filter(like="qdset").values == pytest.approx(spline(plan.time, 1), abs=1e-5)


KILLED = """
import os, sys
from pathlib import Path
import oche
from oche.lab import calibration

def replace(scratch, target, original=Path.replace):
    if Path(target) == Path(sys.argv[1]):
        os._exit(9)
    return original(scratch, target)

Path.replace = replace
calibration.calibrate([], model=oche.Task(), out=Path("out"))
"""


@pytest.mark.long
@pytest.mark.parametrize("dies_at", ["out/.unfinished/policy.json", "out/calibration.json"])
def test_a_run_that_was_killed_while_it_wrote_runs_again_and_spares_the_users_files(
    task, tmp_path, dies_at
):
    assert subprocess.run([sys.executable, "-c", KILLED, dies_at], cwd=tmp_path).returncode == 9
    for name in ("notes.txt", "task.toml"):
        mine = shutil.copytree(tmp_path / "out", tmp_path / f"with {name}")
        (mine / name).write_text("my own")
        with pytest.raises(oche.OcheError, match=f"move {name} away"):
            calibration.calibrate([], model=task, out=mine)
        assert (mine / name).read_text() == "my own"

    other = task.replace(board={"height": 1.8})
    for name in ("out", "fresh"):
        calibration.calibrate([], model=other, out=tmp_path / name)
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")
    assert not (tmp_path / "out" / ".unfinished").exists()


def test_a_response_that_is_not_the_squared_miss_is_named(task, history, tmp_path):
    history.save(tmp_path / "plain.npz")
    replace(history, response=-abs(history.miss)).save(tmp_path / "own.npz")
    assert collect_throws([], [tmp_path / "plain.npz"], task)[1] == []
    (doubt,) = collect_throws([], [tmp_path / "own.npz"], task)[1]
    assert "own.npz: calibrate minimises the squared miss" in doubt


def test_a_users_folder_is_refused_though_its_files_have_our_names(task, tmp_path):
    task.save(tmp_path / "task.toml")
    with pytest.raises(oche.OcheError, match="not empty"):
        calibration.calibrate([], model=task, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["task.toml"]


@pytest.mark.long
def test_thousands_of_throws_of_the_exact_model_are_all_kept_and_change_nothing(task, tmp_path):
    history = oche.throw(task, task.initial_policy, 2000, engine="compiled")
    history.save(tmp_path / "log.npz")
    found = calibration.calibrate([tmp_path / "log.npz"], model=task, out=tmp_path / "out")
    assert found.correction.lines()[1:] == ["Clear changes to the model, from 500 throws: none"]
    assert np.array_equal(
        oche.History.load(tmp_path / "out" / "logs" / "001.npz").miss, history.miss
    )


@pytest.mark.long
def test_idle_rows_change_nothing_and_a_missing_start_is_named(task, tmp_path):
    table = table_of(
        oche.throw(task, task.initial_policy, 4, engine="compiled"), task, ("q", "qset")
    )

    def calibrated(name, table):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        return calibration.calibrate(
            [tmp_path / f"{name}.csv"], model=task, out=tmp_path / name
        ).correction

    clean = calibrated("clean", table)
    idle = calibrated("idle", with_idle_rows(table, 3, 0.002))
    assert [change.after for change in idle.changes] == pytest.approx(
        [c.after for c in clean.changes], rel=1e-3
    )
    with pytest.warns(oche.OcheWarning, match="4 of 4 throws lack their start"):
        late = calibrated("late", table[table.time > 0.009])
    assert late.doubts == ()
    assert not any(change.is_clear for change in late.changes)


@pytest.fixture(scope="module")
def lab(task, tmp_path_factory):
    """A folder of 12 throws, and its plant, whose board is 8 cm higher than the model's."""
    folder = tmp_path_factory.mktemp("lab")
    plant = task.replace(arm={"mass": 80}, board={"height": task.board.height + 0.08})
    for name, policy in (("a.npz", task.initial_policy), ("b.npz", BEST)):
        oche.throw(plant, policy, 6, seed=ord(name[0]), engine="compiled").save(folder / name)
    with warnings.catch_warnings(action="ignore"):
        calibration.calibrate([folder / "a.npz", folder / "b.npz"], model=task, out=folder / "one")
    return folder / "one", plant


def raised(task, by):
    return task.replace(board={"height": task.board.height + by})


def mean_miss(plant, found):
    return abs(oche.evaluate(plant, found.throw.policy, engine="compiled").mean_miss_m)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:in the model, no braking")
def test_a_moved_target_is_thrown_at_and_later_rounds_stay_right(task, lab, tmp_path):
    folder, plant = lab
    oche.throw(plant, BEST, 4, seed=7, engine="compiled").save(tmp_path / "old.npz")
    with pytest.warns(oche.OcheWarning, match="25.0 cm from that of .* taken to have moved"):
        two = calibration.calibrate(
            [folder, tmp_path / "old.npz"], model=raised(task, 0.25), out=tmp_path / "two"
        )
    assert mean_miss(raised(plant, 0.25), two) < 0.04
    assert two.correction.doubts == ()
    assert any("taken to have moved" in doubt for doubt in two.record()["doubts"])

    oche.throw(raised(plant, 0.25), BEST, 6, seed=8, engine="compiled").save(tmp_path / "new.npz")
    logs = [tmp_path / name for name in ("old.npz", "two", "new.npz")]
    with pytest.warns(oche.OcheWarning, match="count once: 4"):
        three = calibration.calibrate(logs, model=None, out=tmp_path / "three")
    assert mean_miss(raised(plant, 0.25), three) < 0.04
    assert three.correction.throws == 22
    assert three.correction.doubts == three.input_warnings == ()
    assert Round.read(tmp_path / "three").aims[:, 2] == pytest.approx([1.73, 1.73, 1.98])


@pytest.fixture
def stored_with_aims(tmp_path):
    """A folder of format 2: three throws at the usual target, and three at one 25 cm higher.

    Its plant was the default task, with the board 8 cm higher than the model's each time.
    """
    shutil.unpack_archive(SAMPLES / "v2" / "calibration.zip", tmp_path)
    return tmp_path / "calibration"


def test_a_stored_folder_with_aims_opens_whole(task, stored_with_aims):
    assert json.loads((stored_with_aims / "calibration.json").read_text())["format_version"] == 2
    earlier = Round.read(stored_with_aims)
    assert not earlier.is_edited
    assert earlier.model.board.height == pytest.approx(1.98)
    assert earlier.fitted_centre == pytest.approx(earlier.corrected.target.centre, abs=1e-4)

    batches, said = collect_throws([earlier], [], earlier.model)
    assert said == []
    assert [batch.aim.tolist() for batch in batches] == [[2.37, 0, 1.73], [2.37, 0, 1.98]]
    for batch, plant_height, seed in zip(batches, (1.81, 2.06), (1, 2), strict=True):
        plant = task.replace(board={"height": plant_height})
        again = oche.throw(plant, batch.history.policy, 3, seed=seed, engine="compiled")
        assert batch.history.miss == pytest.approx(again.miss, abs=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:in the model, no braking")
def test_a_stored_folder_with_aims_goes_on(task, stored_with_aims, tmp_path):
    plant = task.replace(board={"height": 2.06})
    policy = json.loads((stored_with_aims / "policy.json").read_text())["policy"]
    oche.throw(plant, policy, 4, seed=3, engine="compiled").save(tmp_path / "new.npz")
    before = contents(stored_with_aims)

    logs = [stored_with_aims, tmp_path / "new.npz"]
    found = calibration.calibrate(logs, model=None, out=tmp_path / "next")
    assert contents(stored_with_aims) == before
    assert found.correction.throws == 10
    assert found.correction.doubts == found.input_warnings == ()
    assert mean_miss(plant, found) < 0.04
    assert Round.read(tmp_path / "next").aims[:, 2] == pytest.approx([1.73, 1.98, 1.98])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::oche.OcheWarning")
@pytest.mark.parametrize(
    "edit", ["a copy of the corrected task", "the corrected task itself", "the aim"]
)
def test_other_ways_to_move_the_target(task, lab, tmp_path, edit):
    folder = shutil.copytree(lab[0], tmp_path / "one")
    plant = lab[1]
    given = raised(oche.Task.load(folder / "task.toml"), 0.25)
    if edit == "the corrected task itself":
        (folder / "task.toml").write_text(given.portable_toml)
        given = None
    elif edit == "the aim":
        given = task.replace(board={"aim": [0, 0.25]})
    found = calibration.calibrate([folder], model=given, out=tmp_path / "two")
    assert mean_miss(raised(plant, 0.25), found) < 0.04
    assert found.correction.doubts == ()
    assert len(found.input_warnings) == (edit != "the aim")


@pytest.mark.long
def test_a_target_that_is_put_where_the_throws_found_it_has_not_moved(task, lab):
    earlier = Round.read(lab[0])
    better = task.replace(
        board={"distance": earlier.fitted_centre[0], "height": earlier.fitted_centre[2] + 0.005}
    )
    aims, _, (doubt,) = earlier.under(better)
    assert "better guess at the same target" in doubt
    assert aims == pytest.approx(np.tile(better.target.aim, (2, 1)))


@pytest.mark.long
def test_edits_that_leave_the_throws_their_meaning_pass_in_silence(task, lab):
    earlier = Round.read(lab[0])
    assert chosen_model([earlier], None) == chosen_model([earlier], earlier.corrected) == task
    for model in (task, earlier.corrected):
        edited = model.replace(
            arm={"lag": 0.004}, noise={"release": 0.005}, controller={"keep_limits": True}
        )
        aims, _, doubts = earlier.under(edited)
        assert doubts == []
        assert aims == pytest.approx(np.tile(edited.target.aim, (2, 1)))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::oche.OcheWarning")
def test_edits_that_may_change_what_the_throws_mean_are_named(task, lab, tmp_path):
    for section, key, value in (
        ("board", "kind", "bin"),
        ("controller", "feedback", False),
        ("controller", "duration", 0.22),
        ("controller", "dt", 0.001),
    ):
        with pytest.raises(oche.OcheError, match=f"made with another {section}.{key}"):
            calibration.calibrate(
                [lab[0]], model=task.replace(**{section: {key: value}}), out=tmp_path / "out"
            )
    with pytest.raises(oche.OcheError, match=r"another controller\.knots"):
        calibration.calibrate(
            [lab[0]], model=oche.Task(controller={"knots": 4}), out=tmp_path / "out"
        )
    with pytest.raises(oche.OcheError, match="another controller"):
        calibration.calibrate(
            [lab[0]], model=task.replace(controller={"kp": 20}), out=tmp_path / "out"
        )

    for arm, words in (
        ({"base_height": 1.5}, "arm.base_height"),
        ({"start": [-0.45, 2.4, 0.6]}, "arm.start"),
        ({"tip": "hand"}, "arm.tip"),
        ({"height": 1.8}, "geometry of the arm"),
    ):
        (doubt,) = Round.read(lab[0]).under(task.replace(arm=arm)).warnings
        assert f"another {words}" in doubt
        assert "better description" in doubt
