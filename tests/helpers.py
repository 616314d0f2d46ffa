"""What many tests share: a few settings, running the command line, and watching its processes."""

import json
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np

from oche.common.problems import open_problem
from oche.training.registry import start_method

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
OCHE = [sys.executable, "-m", "oche"]
SENSORS = {"angle_sensor": 0.001, "velocity_sensor": 0.05, "torque_sensor": 0.1}
SILENT = {"additive": 0, "multiplicative": 0, "release": 0}
COUPLED = [
    [[0.2, 0.1, 0], [0, 0.15, 0.3], [0.01, 0, 0.2]],
    [[0, 0.2, 0], [0.05, 0, 0], [0, 0.02, -0.1]],
]
BEST = np.array([-0.2194, -0.3651, 0.0279, 2.482, 2.8256, 1.6641, 3.8253, 0.121, -0.2966])
"""The best policy that the study finds for the reference task with seed 0."""


def oche_cli(*arguments, **options):
    return subprocess.run(
        [*OCHE, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )


def answer(*arguments, **options):
    done = oche_cli(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments, **options):
    """The one line with which the command is refused."""
    done = oche_cli(*arguments, **options)
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    (line,) = done.stderr.splitlines()
    return line


def start(*arguments, **options):
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [*OCHE, *map(str, arguments)], stdout=pipe, stderr=pipe, text=True, **options
    )


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*") if path.is_file()}


def z_scores(terms, truth=0.0, truth_error=0.0):
    """How many standard errors the mean of each column lies from the truth."""
    error = np.hypot(np.std(terms, axis=0, ddof=1) / np.sqrt(len(terms)), truth_error)
    return abs(np.mean(terms, axis=0) - truth) / error


def python(script, *arguments, **options):
    """What a script prints in an interpreter of its own."""
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def sampled(task, method, policy, samples, seed):
    """The estimate, the misses and the number of throws of one batch, as training makes it."""
    with open_problem(task, "compiled") as problem:
        estimate, scores, throws = start_method(method, policy).sample(problem, samples, seed)
    return estimate, scores.miss, throws
