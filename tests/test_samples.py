"""Files of each released format must open whole. Never regenerate `samples/`; add a folder for a new version."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import SAMPLES, answer, contents

import oche

V1 = SAMPLES / "v1"


def test_a_task_file():
    expected = oche.Task(arm={"sex": "female"}, controller={"dt": 0.004}, noise={"torque_sensor": 0.1})
    assert oche.Task.load(V1 / "task.toml") == expected


def test_a_history_opens_whole_and_its_seed_still_gives_its_throws():
    history = oche.History.load(V1 / "history.npz")
    with np.load(V1 / "history.npz") as stored:
        assert all(np.array_equal(getattr(history, key), stored[key]) for key in stored)
    again = oche.throw(oche.Task.from_text(history.task, history.urdf), history.policy, 4, seed=history.seed)
    assert again.miss == pytest.approx(history.miss, abs=1e-4)
    assert oche.estimate(history, "baseline").gradient == pytest.approx(
        oche.estimate(again, "baseline").gradient, abs=0.01
    )


def test_a_run_opens_whole_and_goes_on_learning(tmp_path):
    folder = shutil.copytree(V1 / "run", tmp_path / "run")
    before = contents(folder)
    same = answer("train", "--out", folder, "--resume")
    assert same["policy"] == json.loads(before["policy.json"])["policy"]
    assert answer("train", "--out", folder, "--resume", "--steps", 20)["rms_m"] < same["rms_m"] / 2
    after = contents(folder)
    assert after["curve.csv"].startswith(before["curve.csv"]) and after["arm.urdf"] == before["arm.urdf"]


def test_a_study_is_reported_from_its_stored_jobs(tmp_path):
    folder = shutil.copytree(V1 / "study", tmp_path / "study")
    answer("study", "--out", folder, "--resume", "--workers", 1)
    stored = json.loads((V1 / "study" / "jobs" / "curves-surface-0.03-0.json").read_text())
    with (folder / "episodes.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["estimator"] == "surface")
    assert float(row["held_out_rms_m"]) == stored["held_out_rms_m"][-1]
    assert len(list((folder / "jobs").iterdir())) == len(list((V1 / "study" / "jobs").iterdir()))
