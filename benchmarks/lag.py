"""Fitted dynamics on plants with hidden flaws, and the paper's estimators on seven joints.

python benchmarks/lag.py FOLDER [lags] [flaws] [human]

Finished runs are kept in FOLDER. The estimator's constants were chosen on seeds 0 to 4, and on
seeds from 1,000 on.
"""

import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from flawed_arm import Lab
from reference import relative_error, replayed_slopes

import oche
from oche.common import statistics
from oche.common.jobs import Job, perform, results_of
from oche.common.markdown import markdown_table
from oche.comparing.step_rules import step_text
from oche.optimise.offline import polished
from oche.study.best import best_policy, score
from oche.study.methods import PAPER, file_name
from oche.study.tuning import grid

SEEDS = range(100, 130)
TUNING_SEEDS = range(1000, 1006)
HELD_OUT = 10_000  # throws that score a policy
CHECKED = 8  # the first seeds, on which the Jacobians are compared with finite differences
PLANTS = [*product(["paper"], (2, 5, 10, 20)), *product(["human"], (0, 2, 15, 20))]  # lags in ms
EFFORT = {"paper": 40, "human": 6}  # of the search for the best policy
FLAWS = {
    "None": Lab(),
    "Lag of 10 ms": Lab(lag=0.01),
    "Light friction": Lab(friction=0.3),
    "Friction that holds the wrist": Lab(friction=2),
    "The same, and 10 ms of lag": Lab(friction=2, lag=0.01),
    "Delay of 2 ms": Lab(delay=1),
    "Delay of 6 ms": Lab(delay=3),
    "Delay of 2 ms, and 15 ms of lag": Lab(delay=1, lag=0.015),
    "Speeds filtered over 5 ms": Lab(speed_filter=0.005),
    "Angles filtered over 10 ms": Lab(angle_filter=0.01),
    "Both filtered over 5 ms": Lab(angle_filter=0.005, speed_filter=0.005),
    "The same, and 10 ms of lag ": Lab(angle_filter=0.005, speed_filter=0.005, lag=0.01),
}


def plant(name, lag):
    return oche.Task.preset(name).replace(arm={"lag": lag / 1000})


def jacobian_errors(found, true):
    """The relative error of the throws' Jacobians, and that of their mean."""
    return [
        relative_error(found.slopes, true),
        relative_error(found.slopes.mean(axis=0), true.mean(axis=0)),
    ]


def learn(name, lag, seed):
    """Train for 1,000 throws. For some seeds, check the estimates at the first and last policy."""
    task = plant(name, lag)
    result = oche.train(task, steps=10, seed=seed, engine="compiled")
    record = {
        "policy": result.policy.tolist(),
        "rms_m": score(task, result.policy, HELD_OUT, 0).rms_m,
    }
    if seed in SEEDS[:CHECKED]:
        for key, policy in (("first", task.initial_policy), ("last", result.policy)):
            history = oche.throw(task, policy, 100, seed=seed, engine="compiled")
            found = oche.estimate(history, "fitted-dynamics")
            lag_error = float(abs(1000 * found.lag - lag).max())
            true = replayed_slopes(task, policy, 100, seed)
            record[key] = [*jacobian_errors(found, true), lag_error]
    return record


def best(name, lag, start=None):
    """Score the best policy that an offline search finds, from many starts or from one."""
    task = plant(name, lag)
    policy = best_policy(task, EFFORT[name], 0)["policy"] if start is None else start
    return {"rms_m": score(task, polished(task, np.array(policy), 600, 1, 25), HELD_OUT, 0).rms_m}


def lag_row(results, name, lag):
    jobs = [Job(f"{name}-{lag}-{seed}", partial(learn, name, lag, seed)) for seed in SEEDS]
    runs = results(jobs)
    best_run = min(runs, key=lambda run: run["rms_m"])
    starts = {"search": None, "polish": best_run["policy"]}
    jobs = [Job(f"{name}-{lag}-{how}", partial(best, name, lag, starts[how])) for how in starts]
    least_rms = min(run["rms_m"] for run in runs + results(jobs))
    rms = np.array([run["rms_m"] for run in runs])

    *first_errors, lag_error = np.median([run["first"] for run in runs[:CHECKED]], axis=0)
    *last_errors, _ = np.median([run["last"] for run in runs[:CHECKED]], axis=0)
    return {
        "Preset": f"`{name}`",
        "Lag, ms": lag,
        "Lag's error, ms": f"{lag_error:.2f}",
        "Slopes' error at first": "{:.1%}, {:.1%}".format(*first_errors),
        "After training": "{:.1%}, {:.1%}".format(*last_errors),
        "Best, cm": f"{100 * least_rms:.1f}",
        "After 1,000, cm": statistics.median(100 * rms).text(),
        "Times best": f"{np.median(rms) / least_rms:.2f}",
        "Worst, cm": f"{100 * rms.max():.1f}",
    }


def lags(results):
    rows = [lag_row(results, name, lag) for name, lag in PLANTS]
    return list(rows[0]), [list(row.values()) for row in rows]


def flawed(lab):
    found = [oche.estimate(lab.throw(seed=seed), "fitted-dynamics") for seed in SEEDS[:CHECKED]]
    errors = [jacobian_errors(one, lab.slopes(seed=seed)) for one, seed in zip(found, SEEDS)]
    return {
        "errors": np.median(errors, axis=0).tolist(),
        "quality": float(np.median([one.fit_quality for one in found])),
        "warned": sum(bool(one.doubts) for one in found),
    }


def flaws(results):
    found = results(
        [Job(f"flaw-{number}", partial(flawed, lab)) for number, lab in enumerate(FLAWS.values())]
    )
    rows = [
        [
            name.strip(),
            "{:.0%}, {:.0%}".format(*one["errors"]),
            f"{one['quality']:.3f}",
            one["warned"],
        ]
        for name, one in zip(FLAWS, found)
    ]
    return ["Flaw", "Slopes' error", "Fit quality", f"With a warning, of {CHECKED}"], rows


def train_human(method, seed):
    task = plant("human", 0)
    result = oche.train(task, steps=100, seed=seed, engine="compiled", **method.settings())
    policies = [result.policies[min(steps, len(result.curve))] for steps in (10, 100)]
    return {
        "rms_m": [score(task, policy, 2000, 0).rms_m for policy in policies],
        "diverged": bool(result.diverged),
    }


def human(results):
    """Compare the paper's estimators on `human`.

    Each budget gets the rule of the study's grid that did best on the tuning seeds.
    """

    def runs(method, seeds):
        return results(
            [
                Job(f"{file_name(method)}-{seed}", partial(train_human, method, seed))
                for seed in seeds
            ]
        )

    rows = []
    for estimator in PAPER:
        rules = grid(estimator)
        tuning = np.log([[run["rms_m"] for run in runs(rule, TUNING_SEEDS)] for rule in rules])
        rows.append([f"`{estimator}`"])
        for budget, pick in enumerate(tuning.mean(axis=1).argmin(axis=0)):
            found = runs(rules[pick], SEEDS)
            median = statistics.median([100 * run["rms_m"][budget] for run in found]).text(".1f")
            rows[-1] += [median, step_text(rules[pick])]
        rows[-1].append(sum(run["diverged"] for run in found))
    return ["Method", "After 1,000, cm", "Rule", "After 10,000, cm", "Rule", "Diverged"], rows


def main(folder, *wanted):
    def results(jobs):
        return results_of(jobs, Path(folder), partial(map, perform), lambda done, total: None)

    warnings.simplefilter("ignore", oche.OcheWarning)
    for part in (lags, flaws, human):
        if part.__name__ in wanted or not wanted:
            print(markdown_table(*part(results)), end="\n\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
