"""What `oche.estimate` costs on a batch of 100, in batches of compiled throws, on one core."""

import time
import timeit
import warnings
from copy import deepcopy
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import oche
from oche.estimators import ESTIMATORS
from oche.markdown import markdown_table

BATCH, ROUNDS = 100, 15
TASKS = {
    "`paper`": oche.Task(),
    "`paper`, 15 ms of lag": oche.Task(arm={"lag": 0.015}),
    "`human`, no lag": oche.Task.preset("human").replace(arm={"lag": 0}),
    "`human`": oche.Task.preset("human"),
}


def seconds(run, repeats):
    return timeit.timeit(run, timer=time.process_time, number=repeats) / repeats


def costs(task):
    """Medians over rounds in which each takes its turn with the throws, so that a busy moment slows both alike."""
    throw = partial(oche.throw, task, task.initial_policy, BATCH, engine="compiled")
    history, names = throw(), [name for name in ESTIMATORS if name != "pegasus"]
    runs = {f"`{name}`": partial(oche.estimate, history, name) for name in names}
    for name in ("surface", "fitted-dynamics"):  # oche cannot tell a copy from anybody's log
        runs[f"`{name}`, on a user's log"] = partial(oche.estimate, deepcopy(history), name)
    column = {"The throws, ms": f"{1000 * np.median([seconds(throw, 5) for _ in range(ROUNDS)]):.1f}"}
    for name, run in runs.items():
        run()
        repeats = max(round(0.01 / max(seconds(run, 1), 1e-4)), 1)
        column[name] = f"{np.median([seconds(run, repeats) / seconds(throw, 5) for _ in range(ROUNDS)]):.2g}"
    return column


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="error"):
        columns = [costs(task) for task in TASKS.values()]
    print(markdown_table(["", *TASKS], [[name, *(column[name] for column in columns)] for name in columns[0]]))
