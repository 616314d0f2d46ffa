"""`calibrate` and `fitted-arm` on the MuJoCo robots of examples/, which share no code with them."""

import json
import pickle
import shutil
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pybullet_data
import pytest
from helpers import ROOT, answer, refusal

import oche
from oche.fitted_arm.findings import Change
from oche.lab.earlier_rounds import Round
from oche.lab.next_throw import next_throw
from oche.setup.own_arm import task_for_arm

sys.path.insert(0, str(ROOT / "examples"))

from mujoco_robot import SERVOS, Hidden, Robot, Table, write_log

PANDA = Path(pybullet_data.getDataPath()) / "franka_panda" / "panda.urdf"
TRAILING = Hidden(servo=replace(SERVOS["panda"], feed_forward=False), gripper_delay=0.09, drag=0.1)
ROUNDS = 6

pytestmark = [
    pytest.mark.xdist_group("robot loop"),
    pytest.mark.filterwarnings("error::oche.OcheWarning"),
]


def table_of(folder):
    return Table.read(folder / "next_throw.csv")


def calibrated(folder, robot, rounds, throws=1):
    """Play rounds from `folder`/round0, and return each one's calibration."""
    random = np.random.default_rng(0)
    found = []
    for number in range(rounds):
        earlier = folder / f"round{number}"
        log = folder / f"log{number}.csv"
        write_log(log, [robot.throw(table_of(earlier), random) for _ in range(throws)])
        found.append(oche.calibrate([earlier, log], out=folder / f"round{number + 1}"))
    return found


def started(folder, model, hidden):
    model.save(folder / "model.toml")
    oche.calibrate(model=model, out=folder / "round0")
    return Robot(folder / "model.toml", model.joint_names, hidden)


@pytest.fixture(scope="module")
def model():
    return task_for_arm(PANDA, interface="position", rate=250)


@pytest.fixture(scope="module")
def lab(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    robot = started(folder, model, TRAILING)
    return folder, robot, calibrated(folder, robot, ROUNDS)


def turned(model, share, degrees):
    distance, _, height = model.target.centre
    angle = np.radians(degrees)
    return share * distance * np.cos(angle), share * distance * np.sin(angle), height


@pytest.mark.long
def test_one_throw_a_round_hits_and_says_how_well(lab):
    folder, robot, found = lab
    true = [robot.true_rms(table_of(folder / f"round{number}")) for number in range(ROUNDS + 1)]
    predicted = np.array([calibration.predicted_rms_m for calibration in found])
    assert true[0] > 0.2 and true[-1] < 0.015
    assert (true[2:] < 2 * predicted[1:]).all()
    assert predicted[-1] < 3 * true[-1]

    changes = {change.quantity: change for change in found[-1].correction.changes}
    delay = changes["gripper's delay"]
    assert abs(delay.after - 0.09) < 4 * delay.standard_error
    table = table_of(folder / f"round{ROUNDS}")
    assert np.diff(table.times) == pytest.approx(1 / 250, abs=1e-8)
    command = found[-1].task.controller.duration - delay.after
    assert table.times[table.release_row] == pytest.approx(command + 0.002, abs=0.0021)


@pytest.mark.long
def test_a_new_target_needs_no_throws_and_its_throws_teach_the_same_model(model, lab, tmp_path):
    folder, robot, _ = lab
    target = turned(model, 0.85, 12)
    place = ",".join(map(str, target))
    said = answer(
        "calibrate", folder / f"round{ROUNDS}", "--target", place, "--out", tmp_path / "a"
    )
    assert said["doubts"] == []
    assert robot.true_rms(table_of(tmp_path / "a"), target) < 0.02

    log = robot.throw(table_of(tmp_path / "a"), np.random.default_rng(1), target)
    write_log(tmp_path / "log.csv", [log])
    again = oche.calibrate([tmp_path / "a", tmp_path / "log.csv"], out=tmp_path / "b")
    assert again.correction.throws == ROUNDS + 1
    assert robot.true_rms(table_of(tmp_path / "b"), target) < 0.02
    assert Round.read(tmp_path / "b").aims[[0, -1]] == pytest.approx(
        np.array([model.target.aim, target]), abs=1e-4
    )
    oche.calibrate(tmp_path / "b", target=model.target.centre, out=tmp_path / "c")
    assert robot.true_rms(table_of(tmp_path / "c")) < 0.015


@pytest.mark.long
def test_an_edit_of_the_corrected_task_keeps_the_frame_and_the_timing(model, lab, tmp_path):
    """The bin stands 3.7 cm from its nominal place, which the corrected task already holds."""
    folder, robot, _ = lab
    edited = shutil.copytree(folder / "round5", tmp_path / "edited")
    task = oche.Task.load(edited / "task.toml")
    task.replace(arm={"gripper_delay": task.arm.gripper_delay + 0.03}).save(edited / "task.toml")
    oche.calibrate([edited, folder / "log5.csv"], out=tmp_path / "a")
    assert Round.read(tmp_path / "a").frame_shift.any()
    target = turned(model, 0.95, 5)
    oche.calibrate(tmp_path / "a", target=target, out=tmp_path / "b")
    assert robot.true_rms(table_of(tmp_path / "b"), target) < 0.02


@pytest.mark.long
def test_a_target_out_of_reach_is_called_so_with_the_farthest_throw(model, lab, tmp_path):
    folder, robot, _ = lab
    far = turned(model, 3, 0)
    with pytest.warns(oche.OcheWarning, match="out of reach: the farthest") as said:
        oche.calibrate(folder / f"round{ROUNDS}", target=far, out=tmp_path / "far")
    farthest = float(str(said[-1].message).split("towards it is about ")[1].split()[0])
    assert farthest > model.board.distance
    assert far[0] - robot.true_rms(table_of(tmp_path / "far"), far) == pytest.approx(
        farthest, rel=0.07
    )
    nearer = turned(model, 0.93 * farthest / model.board.distance, 0)
    with warnings.catch_warnings(action="ignore"):  # so long a step may be called uncertain
        found = oche.calibrate(folder / f"round{ROUNDS}", target=nearer, out=tmp_path / "nearer")
    assert not any("out of reach" in doubt for doubt in found.doubts)


@pytest.mark.long
def test_the_logs_alone_give_as_good_a_throw(model, lab, tmp_path):
    """Their marks come early by the delays that their tables allowed for, which the model lacks."""
    folder, robot, _ = lab
    oche.calibrate(sorted(folder.glob("log?.csv")), model=model, out=tmp_path / "again")
    assert robot.true_rms(table_of(tmp_path / "again")) < 0.015


@pytest.mark.long
def test_a_log_that_is_given_again_counts_once(lab, tmp_path):
    folder, _, _ = lab
    with pytest.warns(oche.OcheWarning, match="count once: 1 of them"):
        again = oche.calibrate([folder / "round1", folder / "log0.csv"], out=tmp_path / "again")
    assert again.correction.throws == 1


@pytest.mark.long
def test_a_log_that_ends_at_the_grippers_command_gets_a_warning(lab, tmp_path):
    folder, robot, _ = lab
    table = table_of(folder / "round0")
    log = robot.throw(table, np.random.default_rng(0))
    write_log(tmp_path / "log.csv", [{key: log[key][: table.release_row + 1] for key in log}])
    with pytest.warns(oche.OcheWarning) as said:
        oche.calibrate([folder / "round0", tmp_path / "log.csv"], out=tmp_path / "out")
    assert any("through the braking" in str(warning.message) for warning in said)


@pytest.mark.long
def test_a_learner_does_the_same_in_python(model, lab, tmp_path):
    _, robot, _ = lab
    learner = oche.Learner(model.initial_policy, estimator="fitted-arm", model=model)
    random = np.random.default_rng(2)

    def known():
        return learner.correction.task if learner.correction else model

    def table():
        return Table.from_rows(next_throw(known().physics, learner.ask()).rows)

    for _ in range(ROUNDS + 2):
        write_log(tmp_path / "log.csv", [robot.throw(table(), random)])
        learner.tell(oche.History.from_table(tmp_path / "log.csv", known()))
        learner = pickle.loads(pickle.dumps(learner))
    assert robot.true_rms(table()) < 0.015
    target = turned(model, 0.9, -10)
    learner.aim_at(target)
    assert robot.true_rms(table(), target) < 0.025


@pytest.mark.long
def test_a_torque_arm_with_a_late_gripper_and_a_dead_time_hits(tmp_path):
    robot = started(tmp_path, oche.Task.preset("panda"), Hidden())
    found = calibrated(tmp_path, robot, 3, throws=2)
    true = robot.true_rms(table_of(tmp_path / "round3"))
    assert true < min(0.03, 2 * found[-1].predicted_rms_m)


@pytest.mark.long
@pytest.mark.parametrize("feed_forward", [True, False])
def test_a_stiff_servo_under_a_torque_task_is_named(tmp_path, feed_forward):
    model = oche.Task.preset("panda")
    started(tmp_path, model, Hidden())
    servo = tmp_path / "servo.toml"
    servo.write_text(
        (tmp_path / "model.toml")
        .read_text()
        .replace('# interface = "torque"', 'interface = "position"')
    )
    hidden = Hidden(servo=replace(SERVOS["panda"], feed_forward=feed_forward))
    with pytest.warns(oche.OcheWarning) as said:
        calibrated(tmp_path, Robot(servo, model.joint_names, hidden), 1)
    assert any("--interface position" in str(warning.message) for warning in said)


@pytest.mark.long
def test_train_corrects_a_servo_and_resumes_exactly(model, tmp_path):
    plant = model.replace(arm={"servo_lag": 0.1, "tool_offset": [0, 0, 0.02]}, board={"drag": 0.05})
    how = {"estimator": "fitted-arm", "model": model, "samples": 2}
    whole = oche.train(plant, steps=4, **how)
    oche.train(plant, steps=2, out=tmp_path, **how)
    resumed = oche.train(plant, steps=4, out=tmp_path, resume=True, **how)
    assert np.array_equal(resumed.policy, whole.policy)
    assert abs(np.array(oche.evaluate(plant, whole.policy).mean_m)).max() < 0.01


@pytest.mark.long
def test_a_servos_stored_folder_run_and_learner_open_whole(tmp_path):
    """Two simulated throws of docs/two_link.urdf with a servo, one of them at an earlier target."""
    shutil.unpack_archive(ROOT / "tests" / "samples" / "calibration-servo.zip", tmp_path)
    stored = json.loads((tmp_path / "round" / "calibration.json").read_text())
    assert not Round.read(tmp_path / "round").is_edited
    again = oche.calibrate(tmp_path / "round", out=tmp_path / "again")
    assert again.correction.throws == stored["throws"] == 2
    assert again.predicted_rms_m == pytest.approx(stored["predicted_rms_m"], rel=0.3)

    learner = pickle.loads((tmp_path / "learner.pickle").read_bytes())
    learner.aim_at(learner.correction.task.target.centre * [0.95, 1, 1])
    assert learner.correction.throws == 1
    resumed = answer("train", "--out", tmp_path / "run", "--resume", "--steps", 2)
    assert resumed["throws"] == 4
    for changes in (learner.correction.changes, [Change(**row) for row in resumed["changes"]]):
        assert changes[0].after == pytest.approx(0.06, rel=0.02)  # the plant's servo_lag


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ([1, 2], "three numbers"),
        ([2.4, 0, np.nan], "not finite"),
        ([237, 0, 173], "looks like centimetres"),
        ([2.4, 0.3, 1.7], "planar, so the target's y must be 0.000"),
        ([0.2, 0, 1.7], "within the arm's reach"),
    ],
)
def test_an_impossible_target_is_refused(task, tmp_path, target, words):
    with pytest.raises(oche.OcheError, match=words):
        oche.calibrate(model=task, target=target, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_only_fitted_arm_aims_at_another_target(task):
    with pytest.raises(oche.OcheError, match="only fitted-arm"):
        oche.Learner(task.initial_policy).aim_at([2.4, 0, 1.8])


@pytest.mark.long
def test_a_target_with_decimal_commas_is_refused(tmp_path):
    said = refusal(
        "calibrate", "--preset", "paper", "--target", "2,4,0,1,7", "--out", tmp_path / "o"
    )
    assert "decimal points" in said
