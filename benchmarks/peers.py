"""Throws needed to come near the best policy: oche beside pycma and MushroomRL, each tuned on seeds of its own.

Needs `pip install cma torch==2.13.0 "mushroom-rl==1.10.*"`. Usage: peers.py FOLDER. Finished runs are kept there.
"""

import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from peer_methods import GRIDS, TASK

from oche.markdown import markdown_table
from oche.models.records.files import write_table
from oche.study import statistics
from oche.study.best import best_policy, score
from oche.study.jobs import Job, open_runner, results_of
from oche.study.methods import STYLES
from oche.videos import palette
from oche.videos.render.charts import chart, plain_log_ticks

NEAR, HELD_OUT = 1.4, 4000
TUNING_SEEDS, REPORTED_SEEDS = range(1000, 1006), range(30)
BUDGETS = 300, 1000, 10_000
MARKS = np.unique([*np.geomspace(100, 30_000, 32).round(-2).astype(int), *BUDGETS])
LOOKS = {
    "fitted-dynamics + gauss-newton": {"color": palette.DART, "linewidth": 3},
    "weighted-surface (the paper)": {"color": STYLES["surface"]["color"]},
    "pegasus (replays noise)": {"color": STYLES["pegasus"]["color"], "linestyle": "--"},
    "pycma, common noise (replays noise)": {"color": "#7b4fa3", "linestyle": "--"},
    "pycma, fresh noise": {"color": "#7b4fa3"},
    "MushroomRL REPS": {"color": "#e69f00"},
    "MushroomRL PGPE": {"color": "#8c8c8c"},
}


class Tuned(NamedTuple):
    """A method tuned for coming near the best policy, and again for each of `BUDGETS`."""

    fastest: dict
    tried: int
    needed: np.ndarray
    errors: np.ndarray
    """(seeds, marks), each mark under the one of those settings that was best there on the tuning seeds."""


def curve(name, setting, seed):
    """The held-out error at each mark. A method that stops or breaks down keeps its last policy."""
    policies, latest = [], TASK.initial_policy
    with warnings.catch_warnings(action="ignore"):
        for spent, policy in GRIDS[name][0](seed, **setting):
            policies += [latest] * (np.searchsorted(MARKS, spent) - len(policies))
            if spent > MARKS[-1] or not np.isfinite(policy).all():
                break
            latest = policy
    policies += [latest] * (len(MARKS) - len(policies))
    return {"rms_m": [score(TASK, policy, HELD_OUT, 0).rms_m for policy in policies]}


def throws_needed(errors, best):
    near = errors <= NEAR * best
    return np.where(near.any(axis=1), MARKS[near.argmax(axis=1)], np.inf)


def measure(folder):
    with open_runner(2, None) as runner:

        def results(jobs):
            return results_of(
                jobs, folder / "jobs", runner, lambda done, total: print(f"{done}/{total}", end="\r", file=sys.stderr)
            )

        def errors(name, settings, seeds):
            names = (
                f"{list(GRIDS).index(name)}-{'-'.join(map(str, s.values()))}-{n}" for s, n in product(settings, seeds)
            )
            found = results([Job(next(names), partial(curve, name, s, n)) for s, n in product(settings, seeds)])
            return np.reshape([record["rms_m"] for record in found], (len(settings), len(seeds), -1))

        (found,) = results([Job("best", partial(best_policy, TASK, 100, 0))])
        best = score(TASK, np.array(found["policy"]), HELD_OUT, 0).rms_m
        chosen = {}
        for name, (_, settings) in GRIDS.items():
            tuning = errors(name, settings, TUNING_SEEDS)
            typical = np.log(tuning).mean(axis=1)
            # The fewest throws to come near wins; among settings that never do, the least late error.
            merits = [(np.median(throws_needed(e, best)), t[-8:].mean()) for e, t in zip(tuning, typical)]
            picks = [merits.index(min(merits)), *typical[:, np.isin(MARKS, BUDGETS)].argmin(axis=0)]
            picks = list(dict.fromkeys(picks))
            reported = errors(name, [settings[pick] for pick in picks], REPORTED_SEEDS)
            envelope = reported[typical[picks].argmin(axis=0), :, np.arange(len(MARKS))].T
            chosen[name] = Tuned(settings[picks[0]], len(settings), throws_needed(reported[0], best), envelope)
    return best, chosen


def draw(path, best, chosen):
    with chart(path, (1500, 720), inches=10) as figure:
        axes = figure.subplots()
        for name, look in LOOKS.items():
            value, low, high = statistics.median(100 * chosen[name].errors)
            axes.plot(MARKS, value, label=name, **look)
            axes.fill_between(MARKS, low, high, color=look["color"], alpha=0.13, lw=0)
        axes.axhline(100 * best, color=palette.INK, lw=1, ls=":", label="best policy found offline")
        axes.set(xscale="log", yscale="log", xlabel="throws", ylabel="held-out RMS miss, cm", xlim=MARKS[[0, -1]])
        axes.set_title(f"Learning to throw: median of {len(REPORTED_SEEDS)} seeds, with 95% bands")
        plain_log_ticks(axes.xaxis, (1, 3))
        plain_log_ticks(axes.yaxis)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    best, chosen = measure(folder)
    draw(folder / "peers.png", best, chosen)
    rows, table = [], []
    for name in LOOKS:
        setting, tried, needed, errors = chosen[name]
        rows += [
            {"method": name, "throws": m, "median_rms_m": v, "low": a, "high": b}
            for m, v, a, b in zip(MARKS, *statistics.median(errors))
        ]
        cells = [statistics.median(100 * errors[:, list(MARKS).index(mark)]).text(".1f") for mark in (1000, 10_000)]
        cells += [statistics.median(needed).text(",.0f").replace("inf", f"> {MARKS[-1]:,}"), np.isfinite(needed).sum()]
        table.append([name, *cells, ", ".join(f"{k} {v}" for k, v in setting.items()) + f" (of {tried})"])
    write_table(folder / "peers.csv", rows)
    header = [
        "Method",
        "After 1,000, cm",
        "After 10,000, cm",
        f"Throws to {100 * NEAR * best:.1f} cm",
        "Seeds that got there",
        "Its setting",
    ]
    print(markdown_table(header, table))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
