"""The paper's claim that, under noise, the hand follows the dart's path just before release.

The test trains pairs of policies from the same start, one with the task's noise and one without,
and compares how far the hand is from the dart's path. The parts `noise` and `limits` use it.
"""

from functools import partial

import numpy as np

from oche.analysis.window import path_gap
from oche.common import statistics
from oche.common.jobs import Job, Record
from oche.models.arrays import Array
from oche.models.task import Task
from oche.optimise.offline import nearby, polished
from oche.simulation.flight import flight_curve
from oche.simulation.noise import derived_seed
from oche.study import claims
from oche.study.plan import Settings

_MAX_PAIRS = 30
_START_SPREAD = 0.1  # around the initial policy, in units of the policy's scale
_TRAINING_THROWS = 500  # with noise; without it, one throw says everything

Gaps = dict[str, Array]
"""The hand's distance in m from the dart's path by pair, trained "with" and "without" noise."""


def with_noise(task: Task, jitter: float, factor: float) -> Task:
    """Return the task with this release jitter, in s, and `factor` times its torque noise."""
    noise = {
        "release": jitter,
        "additive": np.multiply(task.noise.additive, factor),
        "multiplicative": np.multiply(task.noise.multiplicative, factor),
    }
    return task.replace(noise=noise)


def without_noise(task: Task) -> Task:
    """Return the task without any noise that could change a throw."""
    return with_noise(task, 0, 0).replace(noise={"angle_sensor": 0, "velocity_sensor": 0})


def pair_jobs(task: Task, settings: Settings, name: str) -> list[Job]:
    jobs = []
    for number in range(min(settings.episodes, _MAX_PAIRS)):
        seed = derived_seed(settings.seed, "pairs", number)
        jobs.append(Job(f"{name}-{number}", partial(_train_pair, task, seed)))
    return jobs


def _train_pair(task: Task, seed: int) -> Record:
    start = nearby(task, task.initial_policy, _START_SPREAD, seed)
    policies = {
        "with": polished(task, start, _TRAINING_THROWS, seed),
        "without": polished(without_noise(task), start, 1, seed),
    }
    return {
        key: {"policy": policy.tolist(), "gap_m": path_gap(task, policy)}
        for key, policy in policies.items()
    }


def pair_gaps(pairs: list[Record]) -> Gaps:
    return {
        "with": np.array([pair["with"]["gap_m"] for pair in pairs]),
        "without": np.array([pair["without"]["gap_m"] for pair in pairs]),
    }


def gaps_text(gaps: Gaps) -> str:
    """Give the two median distances, as the end of a sentence."""
    noisy = statistics.median(1000 * gaps["with"]).text(".1f")
    noise_free = statistics.median(1000 * gaps["without"]).text(".1f")
    return f"{noisy} mm when trained with noise, and {noise_free} mm when trained without"


def hand_claim(task: Task, gaps: Gaps, condition: str = "") -> claims.Claim:
    curve = flight_curve(task.target)
    measure = f"Distance from the {curve}{condition}: trained with noise / without"
    ratio = statistics.geometric_ratio(gaps["with"], gaps["without"])
    return claims.gain("The hand follows the dart's path", measure, ratio)
