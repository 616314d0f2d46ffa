"""A lab for the tests of recordings: the MuJoCo Panda, its folders, and its recorders."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from helpers import ROOT

import oche
from oche.lab.collected_throws import collect_throws
from oche.lab.earlier_rounds import Round

sys.path.insert(0, str(ROOT / "examples"))

from mujoco_robot import SERVOS, Hidden, Robot, Table, write_log
from recorders import RECORDERS, WAIT, record, write_landings, write_recording

__all__ = ["RECORDERS", "WAIT", "Lab", "Table", "record", "write_log"]


def position_panda(**controller):
    servo = {"interface": "position", "rate": 250, "kp": None, "kd": None}
    return oche.Task.preset("panda").replace(
        arm={"stops": None, "cancel_gravity": None},
        controller=servo | controller,
        noise={"additive": None, "multiplicative": None},
    )


class Lab:
    """It plays the tables of its folders. `round0` is there from the start."""

    def __init__(self, folder, model, feed_forward=False):
        self.folder = folder
        self.model = model
        model.save(folder / "model.toml")
        hidden = Hidden(servo=replace(SERVOS["panda"], feed_forward=feed_forward))
        self.robot = Robot(folder / "model.toml", model.joint_names, hidden)
        self.round0 = folder / "round0"
        oche.calibrate(out=self.round0, model=model)

    def play(self, folder, throws=1, seed=0):
        table = Table.read(folder / "next_throw.csv")
        rng = np.random.default_rng(seed)
        return [self.robot.throw(table, rng) for _ in range(throws)]

    def export(self, logs, recorder, name="recording", wait=WAIT):
        """Return the paths of a recording and of its landings."""
        recording = self.folder / f"{name}.csv"
        landings = self.folder / f"{name}-landings.csv"
        write_recording(recording, record(logs, wait), recorder, np.random.default_rng(0))
        write_landings(landings, logs)
        return recording, landings

    def read(self, folder, files, landings=None):
        """The histories that `calibrate` would fit."""
        files = files if isinstance(files, list) else [files]
        batches, _ = collect_throws([Round.read(folder)], files, self.model, landings)
        return [batch.history for batch in batches]

    def landing(self, folder):
        """Where a folder's table sends the ball, without jitter."""
        table = Table.read(folder / "next_throw.csv")
        departure = table.times[table.release_row] + self.robot.hidden.gripper_delay
        motion = self.robot.move(table, departure, np.inf, np.random.default_rng(0))
        return self.robot.miss(departure, *motion)


def angles_only(logs, spacing=5.0):
    """The logs as one frame of times and angles, with their starts so many seconds apart."""
    frames = [pd.DataFrame(log).filter(regex="^(time|q_)") for log in logs]
    later = [frame.assign(time=frame.time + spacing * index) for index, frame in enumerate(frames)]
    return pd.concat(later, ignore_index=True)


def clock_error(history, log, throw=-1):
    """By how much the history's mark is later in the motion than the log's, by regression, in s."""
    angles = np.column_stack([log[name] for name in log if name.startswith("q_")])
    since_mark = log["time"] - log["time"][log["release"].argmax()]
    times = history.sample_time[throw] - history.release_mark[throw]
    compared = np.linspace(-0.3, 0, 100)

    def at(wanted, times, angles):
        return np.column_stack([np.interp(wanted, times, angle) for angle in angles.T])

    shifts = np.arange(-0.06, 0.06, 1e-4)
    read = at(compared, times, history.sample_q[throw])
    errors = [np.sum((at(compared + shift, since_mark, angles) - read) ** 2) for shift in shifts]
    return shifts[np.argmin(errors)]
