"""`oche calibrate`, its folder, and the throw that it writes, played on arms that it knows nothing of."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import BEST, ROOT, answer, contents, refusal
from robot_log import table_of
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import oche
from oche.lab import calibration
from oche.lab.next_throw import next_throw
from oche.simulation.bullet import BulletArm
from oche.simulation.engines import engine_named
from oche.simulation.noise import draw
from oche.simulation.throws import batch_of, misses

pytestmark = pytest.mark.filterwarnings("ignore:controller.keep_limits is false")


def plan_of(task, policy):
    throw = next_throw(task, policy)
    return throw, pd.DataFrame(throw.rows).replace("", np.nan).astype(float)


def test_the_next_throw_is_the_spline_and_then_a_ramp_to_rest(task):
    task = task.replace(controller={"dt": 0.003})
    throw, plan = plan_of(task, BEST)
    time, angles, speeds = plan.time.values, plan.filter(like="qset").values, plan.filter(like="qdset").values
    assert np.array_equal(throw.policy, BEST) and time[plan.release == 1].tolist() == [0.2]
    assert np.ptp(np.diff(time)) < 1e-8 and 0.0029 < time[1] <= 0.003
    spline = CubicSpline(
        np.linspace(0, 0.2, 4), np.c_[task.plant.start, BEST.reshape(3, 3)].T, bc_type=("clamped", "natural")
    )
    assert angles[time <= 0.25] == pytest.approx(spline(time[time <= 0.25]), abs=1e-6)
    assert angles[0] + cumulative_trapezoid(speeds, time, axis=0) == pytest.approx(angles[1:], abs=0.02)
    assert not speeds[-1].any() and (task.chain.lower <= angles[-1]).all() and (angles[-1] <= task.chain.upper).all()
    assert any("keep_limits is false" in doubt for doubt in throw.doubts)


def test_without_feedback_the_torques_hand_over_to_set_points():
    task = oche.Task(controller={"feedback": False})
    throw, plan = plan_of(task, task.initial_policy)
    assert plan[plan.release == 1].filter(like="u_").values[0] == pytest.approx(task.initial_policy[2::3])
    assert (plan.u_elbow.isna() == plan.qset_elbow.notna()).all() and plan.qdset_elbow.iloc[-1] == 0
    assert "position control" in throw.doubts[0]


def test_a_throw_that_leaves_no_room_to_brake_is_changed_and_keeps_its_aim():
    """The elbow reaches the end of its range at the latest release. PyBullet plays the table, under fresh noise."""
    quiet = {"additive": [0.3, 0.2, 0.03], "multiplicative": 0.02, "release": 0.002}
    task = oche.Task(arm={"max_speed": 25}, controller={"keep_limits": True, "duration": 0.3}, noise=quiet)
    wanted = np.array([-0.3, -0.1, 0.1, 2.1, 1.3, 0.2, 0.6, 0.4, 0.0])
    assert "range of 'elbow'" in " ".join(next_throw(task.replace(controller={"keep_limits": False}), wanted).doubts)
    throw, plan = plan_of(task, wanted)
    assert throw.doubts == [] and not np.array_equal(throw.policy, wanted)
    before, after = (oche.evaluate(task, policy, 200, engine="compiled") for policy in (wanted, throw.policy))
    assert after.mean_miss_m == pytest.approx(before.mean_miss_m, abs=0.01)

    arm, chain, random = BulletArm(task), task.chain, np.random.default_rng(1)
    for _ in range(5):
        arm.reset(task.plant.start)
        for angles, speeds in zip(plan.filter(like="qset").values, plan.filter(like="qdset").values):
            q, qd = arm.state()
            u = task.control.kp * (angles - q) + task.control.kd * (speeds - qd)
            arm.step((torque := random.normal(u, np.hypot(quiet["additive"], 0.02 * u))).tolist())
            assert (abs(torque) <= chain.effort).all() and (abs(np.r_[qd, speeds]) <= 25).all()
            assert (chain.lower <= [q, angles]).all() and (chain.upper >= [q, angles]).all()
        assert abs(qd).max() < 0.05 * abs(plan.filter(like="qdset").values).max()


def test_a_failed_write_leaves_the_folder_to_be_used_again(task, tmp_path, monkeypatch):
    def full(*_):
        raise oche.OcheError("no space left")

    with monkeypatch.context() as patched, pytest.raises(oche.OcheError, match="no space"):
        patched.setattr(calibration, "write_csv", full)
        calibration.calibrate([], task, tmp_path, 0)
    assert np.array_equal(calibration.calibrate([], task, tmp_path, 0).throw.policy, task.initial_policy)


def test_logs_that_do_not_belong_are_refused_before_anything_is_written(task, history, run, tmp_path):
    history.save(tmp_path / "log.npz")
    for logs, model, message in (
        ([tmp_path / "log.npz"], None, "needs a rough model"),
        ([tmp_path / "log.npz"], task.replace(controller={"kp": 20}), r"log\.npz: its 'gain' is not the model's"),
        ([tmp_path / "log.npz"], task.replace(controller={"dt": 0.001}), r"log\.npz: .*'dt'"),
        ([tmp_path / "absent.csv"], task, "no such file"),
        ([run], task, "folder without calibration.json"),
    ):
        with pytest.raises(oche.OcheError, match=message):
            calibration.calibrate(logs, model, tmp_path / "out", 0)
    assert not (tmp_path / "out").exists()


def test_files_of_one_policy_make_one_history_in_which_no_throw_counts_twice(task):
    first, again, other = (oche.throw(task, p, n, engine="compiled") for p, n in ((BEST, 2), (BEST, 5), (BEST / 2, 1)))
    with pytest.warns(oche.OcheWarning, match="count once: 2"):
        joined, alone = calibration._by_policy([first, other, again], task)
    assert np.array_equal(joined.q, again.q[:, : again.steps.max() + 1]) and np.array_equal(joined.miss, again.miss)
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
    assert "already holds results" in refusal("calibrate", "one", "b.csv", "--out", "one", cwd=tmp_path)
    second = answer("calibrate", "one", "b.csv", "--out", "two", cwd=tmp_path)
    assert contents(tmp_path / "one") == before and second["throws"] == 12
    assert json.loads((tmp_path / "two" / "policy.json").read_text())["policy"] == second["policy"]
    true = oche.evaluate(plant, second["policy"], engine="compiled").rms_m
    assert true < 0.1 and second["predicted_rms_m"] == pytest.approx(true, rel=0.4)

    logs = [tmp_path / name for name in ("one", "a.csv", "b.csv")]
    with pytest.warns(oche.OcheWarning, match="count once: 6"):
        again = calibration.calibrate(logs, oche.Task.load(tmp_path / "one" / "task.toml"), tmp_path / "same", 0)
    assert again.throw.policy == pytest.approx(second["policy"])


@pytest.mark.long
def test_the_page_teaches_its_robot_to_throw_within_its_limits(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    page = (ROOT / "docs" / "lab.md").read_text("utf-8")
    for language, code in re.findall(r"```(python|bash)\n(.*?)```", page, re.DOTALL):
        command = [sys.executable, "-c", code] if language == "python" else ["bash", "-ec", code]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and done.stdout, done.stderr

    model, logs = oche.Task.preset("panda"), [pd.read_csv(tmp_path / f"log{number}.csv") for number in range(3)]
    first, _, last = (np.sqrt((log.filter(like="miss").dropna() ** 2).sum(axis=1).mean()) for log in logs)
    assert (tmp_path / "round2" / "meshes.npz").exists()
    assert last < 0.03 < first / 10
    for log in logs[1:]:
        angles, speeds = log.filter(regex="^q_").values, log.filter(regex="^qd_").values
        assert (model.chain.lower < angles).all() and (angles < model.chain.upper).all()
        assert (abs(speeds) < model.plant.max_speed).all() and abs(speeds[log.time == log.time.max()]).max() < 0.05


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::oche.OcheWarning")
def test_the_table_does_not_brake_before_a_late_dart_leaves(task, tmp_path):
    model, engine = task.replace(noise={"release": 0.001}), engine_named("compiled")
    draws = replace(draw(task, 0, 12), release_time=np.linspace(0.229, 0.231, 12))
    batch = batch_of(task, BEST[None], draws)
    q, miss = engine(task, batch, True).log[0].transpose(2, 0, 1), misses(task, BEST[None], draws, engine)[0, :, 0]
    log = oche.History(dt=0.002, policy=BEST, steps=batch.steps, release_time=draws.release_time, q=q, miss=miss)
    log.save(tmp_path / "log.npz")
    throw = calibration.calibrate([tmp_path / "log.npz"], model, tmp_path / "out", 0).throw
    plan = pd.DataFrame(throw.rows).astype(float).query("time <= 0.232")
    knots = np.c_[task.plant.start, throw.policy.reshape(3, 3)].T
    spline = CubicSpline(np.linspace(0, 0.2, 4), knots, bc_type=("clamped", "natural"))
    assert plan.filter(like="qdset").values == pytest.approx(spline(plan.time, 1), abs=1e-5)
