"""Files of each released format must open whole. Never regenerate `samples/`; add a folder for a new version."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import SAMPLES, answer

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


def test_a_run_resumes_as_if_it_had_been_made_today(tmp_path):
    folder = shutil.copytree(V1 / "run", tmp_path / "run")
    fresh = oche.train(oche.Task.load(folder / "task.toml"), steps=3, samples=20, engine="compiled")
    assert json.loads((folder / "policy.json").read_text())["policy"] == pytest.approx(fresh.policies[2], abs=1e-3)
    assert answer("train", "--out", folder, "--resume", "--steps", 3)["policy"] == pytest.approx(fresh.policy, abs=1e-3)


def test_a_study_is_reported_from_its_stored_jobs(tmp_path):
    folder = shutil.copytree(V1 / "study", tmp_path / "study")
    answer("study", "--out", folder, "--resume", "--workers", 1)
    stored = json.loads((V1 / "study" / "jobs" / "curves-surface-0.03-0.json").read_text())
    with (folder / "episodes.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["estimator"] == "surface")
    assert float(row["held_out_rms_m"]) == stored["held_out_rms_m"][-1]
    assert len(list((folder / "jobs").iterdir())) == len(list((V1 / "study" / "jobs").iterdir()))
