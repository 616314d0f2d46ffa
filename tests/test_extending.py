"""The additions that CONTRIBUTING.md shows, run as they stand there."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import oche
import oche.estimators
from oche.optimise.feasible import _kept_constraints
from oche.optimise.limits import limit


def code_under(heading):
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    return re.search(rf"### {heading}\n.*?```python\n(.*?)```", page, re.DOTALL)[1]


def example(heading):
    """Run the code under this heading, and return its names."""
    names = {}
    exec(code_under(heading), names)
    return names


def test_a_new_problem_is_trained_and_scored():
    putt = example("A problem")["Putt"]()
    result = oche.train(putt, steps=100, samples=200)
    score = oche.evaluate(putt, result.policy, 2000)
    # The miss is v²/2 − 2 with v = π + n, whose mean square is least at π² = 4 − 3σ².
    assert result.policy[0] == pytest.approx(np.sqrt(4 - 3 * 0.1**2), abs=0.02)
    assert np.sqrt(-score.response) == pytest.approx(0.2, abs=0.02)
    assert oche.train(putt, estimator="pegasus", steps=40).policy == pytest.approx(2, abs=0.05)


@pytest.mark.filterwarnings("ignore::oche.OcheWarning")
def test_a_new_limit_is_kept(monkeypatch):
    task = oche.Task(controller={"keep_limits": True})

    def highest_tip():
        _kept_constraints.cache_clear()
        policy = oche.train(task, steps=3, engine="compiled").policy
        log = oche.throw(task, policy, 100, engine="compiled")
        return np.median(log.release_position[:, 2])

    without = highest_tip()
    monkeypatch.setattr(limit, "LIMITS", limit.LIMITS.copy())
    monkeypatch.setattr("oche.optimise.constraints.LIMITS", limit.LIMITS)
    ceiling = example("A limit")["CEILING"]
    try:
        assert highest_tip() < ceiling < without
    finally:
        _kept_constraints.cache_clear()


TRAINING_WITH_IT = """
import sys, oche
oche.__path__.insert(0, sys.argv[1])  # so that the changed copy of the estimators is the one found
cannon = oche.Cannon()
result = oche.train(cannon, estimator="mean-baseline", steps=60)
print(cannon.expected_response(cannon.initial_policy), cannon.expected_response(result.policy))
"""


@pytest.mark.long
def test_a_new_estimator_takes_one_file_and_one_line(tmp_path):
    package = tmp_path / "estimators"
    shutil.copytree(Path(oche.estimators.__file__).parent, package)
    (package / "mean_baseline.py").write_text(code_under("An estimator"), "utf-8")
    with (package / "__init__.py").open("a", encoding="utf-8") as file:
        file.write("from oche.estimators import mean_baseline as mean_baseline\n")

    output = subprocess.check_output([sys.executable, "-c", TRAINING_WITH_IT, tmp_path], text=True)
    cost_before, cost_after = -np.array(output.split(), float)
    assert cost_after < cost_before / 2
