"""Pictures of arms that take positions, and of the table that `calibrate` writes."""

import csv
import shutil
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from helpers import SAMPLES, SENSORS, SILENT
from PIL import Image
from scipy import signal

import oche
from oche.showing.subject import subject_of
from oche.simulation.engines.registry import Logging, engine_named
from oche.simulation.noise import noise_free
from oche.simulation.throws import with_noise
from oche.videos import palette
from oche.videos.gui.actions import Actions
from oche.videos.gui.layout import WINDOW, Frame, lay_out
from oche.videos.gui.workbench import Workbench
from oche.videos.scene.replay import Replayer

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")


@pytest.fixture(scope="module")
def massless():
    return oche.Task.load(SAMPLES / "position-1" / "task.toml")


@pytest.fixture(scope="module")
def servo_folder(massless, tmp_path_factory):
    folder = tmp_path_factory.mktemp("servo") / "round0"
    oche.calibrate([], out=folder, model=massless.replace(noise={"additive": 0}))
    return folder


def folder_without_limits(task, tmp_path):
    with pytest.warns(oche.OcheWarning):
        oche.calibrate([], out=tmp_path / "round0", model=task)
    return tmp_path / "round0"


def read_columns(folder, task):
    """The times of the rows on the clock of the throw, and their `qset` and `qdset`."""
    with (folder / "next_throw.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))

    def column(name):
        return np.array([float(row[name] or "nan") for row in rows])

    command = column("time")[column("release") == 1]
    times = column("time") - command + task.controller.duration - task.arm.gripper_delay
    return times, *(
        np.column_stack([column(f"{channel}_{joint}") for joint in task.joint_names])
        for channel in ("qset", "qdset")
    )


def shown_replay(folder):
    (replay,) = subject_of(folder, None, None).group(1).replays
    return replay


@pytest.mark.parametrize("noise", [{}, {"additive": 0.002}, SENSORS | {"additive": 0.002}])
def test_a_servo_replays_without_masses_or_torques_and_comes_to_rest(noise, massless):
    task = massless.replace(noise=noise)
    history = oche.throw(task, task.initial_policy, 3)
    assert history.torque is None
    replay = Replayer(task).replay(history, 2)
    steps = history.steps[2]
    tolerance = 6 * noise.get("angle_sensor", 0) + 1e-12
    assert abs(replay.q[: steps + 1] - history.q[2, : steps + 1]).max() < tolerance
    assert replay.flight[0] == pytest.approx(history.release_position[2])
    speeds = np.diff(replay.q, axis=0) / np.diff(replay.times)[:, None]
    assert abs(speeds[steps] - speeds[steps - 1]).max() < 0.2 * abs(speeds[steps]).max()
    assert abs(speeds[-1]).max() < 0.03
    with pytest.raises(oche.OcheError, match="logged set-points of throw 2 do not lead"):
        Replayer(task).replay(replace(history, u=1.01 * history.u), 2)


@pytest.mark.long
@pytest.mark.parametrize("view", ["throw", "spread", "board", "plots"])
def test_each_view_draws_a_servo_from_its_log_and_its_folder(view, massless, servo_folder):
    history = oche.throw(massless, massless.initial_policy, 5)
    options = {"view": view, "size": "480x240"}
    for source in (history, servo_folder):
        picture = np.array(Image.open(BytesIO(oche.render(source, **options).data)).convert("RGB"))
        red = 255 * np.array(palette.rgba(palette.DART)[:3])
        assert (abs(picture - red).max(axis=2) < 30).any()  # the ball, or its hits


def test_the_inspector_edits_the_noise_of_set_points(massless, tmp_path):
    bench = Workbench(massless, None, 0, tmp_path)
    widgets = lay_out(Actions(bench, print), Frame(*WINDOW))
    assert "multiplicative" not in widgets
    widgets["additive"].move(3.0)
    saved = oche.Task.load(bench.save())
    assert saved.physics == massless.replace(noise={"additive": 3 * 2e-5}).physics


def test_a_servo_brakes_as_its_table_says(massless, servo_folder):
    replay = shown_replay(servo_folder)
    times, set_points, _ = read_columns(servo_folder, massless)
    fine = np.linspace(0, replay.times[-1], 2001)
    for joint, lag in enumerate([0.05, 0.03]):
        offsets = np.interp(fine - 0.013, times, set_points[:, joint] - set_points[0, joint])
        _, response, _ = signal.lsim(([1], [(lag / 2.4) ** 2, lag, 1]), offsets, fine)
        expected = set_points[0, joint] + np.interp(replay.times, fine, response)
        assert abs(replay.q[:, joint] - expected).max() < 5e-4
    assert replay.times[-1] > times[-1]
    assert replay.q[-1] == pytest.approx(set_points[-1], abs=1e-3)


@pytest.mark.parametrize("arm", [{}, {"lag": 0.004, "friction": 0.2, "cancel_gravity": True}])
def test_a_torque_arm_brakes_as_the_engine_plays_its_table(arm, tmp_path):
    task = oche.Task(arm=arm | {"gripper_delay": 0.04}, noise=SILENT)
    folder = folder_without_limits(task, tmp_path)
    replay = shown_replay(folder)
    times, angles, speeds = read_columns(folder, task)
    assert times == pytest.approx(0.002 * np.arange(len(times)))
    physics = task.physics.with_steps(len(times) - 1)
    feedforward = (task.control.kp * angles + task.control.kd * speeds)[:-1, :, None]
    batch = with_noise(physics, feedforward, noise_free(physics, times[-1:]))
    played = engine_named("compiled")(physics, batch, Logging.ALL).log[0, ..., 0]
    assert replay.times == pytest.approx(times)
    assert abs(replay.q - played).max() < 1e-5


def test_an_open_loop_arm_brakes_along_its_set_points(tmp_path):
    task = oche.Task(controller={"feedback": False})
    folder = folder_without_limits(task, tmp_path)
    replay = shown_replay(folder)
    times, angles, _ = read_columns(folder, task)
    later = times > 0.26
    assert abs(replay.pose(times[later]) - angles[later]).max() < 2e-3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(",0.54", ",0.55"), "holds another throw"),
        (lambda text: text.replace("qset_elbow", "elbow"), "lacks the column 'qset_elbow'"),
        (lambda text: "\n".join(text.splitlines()[:41]), "ends before the braking"),
        (lambda text: "\n".join(text.splitlines()[:9]), "one row whose 'release' is 1"),
    ],
)
def test_a_table_of_another_throw_is_named_and_not_shown(edit, message, servo_folder, tmp_path):
    folder = shutil.copytree(servo_folder, tmp_path / "edited")
    table = folder / "next_throw.csv"
    table.write_text(edit(table.read_text()))
    with pytest.warns(oche.OcheWarning, match=message):
        assert not shown_replay(folder).follows_table


def test_only_the_policy_of_the_table_brakes_by_it(massless, servo_folder):
    before, after = subject_of(servo_folder, None, None).before_and_after(1)
    assert not before.replays[0].follows_table
    assert after.replays[0].follows_table
    other_policy = subject_of(servo_folder, 0.99 * massless.initial_policy, None)
    assert other_policy.table is None
