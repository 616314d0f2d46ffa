"""The held-out miss of each method at its default settings, on arms that take positions."""

import warnings
from pathlib import Path

import numpy as np
import pybullet_data

import oche
from oche.common import statistics
from oche.common.markdown import markdown_table
from oche.setup.own_arm import task_for_arm

SEEDS = range(100, 106)  # the default was chosen on seeds 0 to 2
HELD_OUT_SEED = 1
SERVO = {"servo_delay": 0.02, "servo_lag": 0.05}  # s
METHODS = [
    ("pegasus", "gauss-newton"),
    ("pegasus", "adam"),
    ("surface", "adam"),
]


def tasks():
    yield "Paper's arm", oche.Task(controller={"interface": "position"}, arm=SERVO)
    panda = Path(pybullet_data.getDataPath(), "franka_panda", "panda.urdf")
    yield "Panda", task_for_arm(panda, interface="position").replace(arm=SERVO)


def miss_cm(task, policy):
    return 100 * oche.evaluate(task, policy, seed=HELD_OUT_SEED).rms_m


def column(task):
    cells = [f"{miss_cm(task, task.initial_policy):.0f}"]
    for estimator, optimizer in METHODS:
        results = [
            oche.train(task, estimator=estimator, optimizer=optimizer, seed=seed) for seed in SEEDS
        ]
        misses = np.array([miss_cm(task, result.policy) for result in results])
        cells.append(statistics.median(misses).text(".2f"))
    return cells


def main():
    warnings.simplefilter("ignore", oche.OcheWarning)  # diverged runs count with their kept policy
    columns = {f"{name}, cm": column(task) for name, task in tasks()}
    labels = ["Before training", *(f"`{name}` with `{rule}`" for name, rule in METHODS)]
    print(markdown_table(["Method", *columns], list(zip(labels, *columns.values()))))


if __name__ == "__main__":
    main()
