"""What an estimate costs on one core, beside the throws or episodes that it is made from.

The arguments choose among the tables `throws`, `episodes` and `fits`. The second needs Gymnasium.
"""

import sys
import time
import timeit
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import oche
from oche.common.markdown import markdown_table
from oche.common.problems import as_simulator
from oche.common.statistics import mean
from oche.estimators import ESTIMATORS
from oche.estimators.options import Options
from oche.estimators.registry import run_estimator

BATCH = 100  # throws
ROUNDS = 15
THROW_REPEATS = 5  # batches in one timing
SHORTEST_TIMING = 0.01  # s; a faster estimate is repeated to fill this
CLOCK_TICK = 1e-4  # s; stands in for a timing of zero
TASKS = {
    "`paper`": oche.Task(),
    "`paper`, 15 ms of lag": oche.Task(arm={"lag": 0.015}),
    "`human`, no lag": oche.Task.preset("human").replace(arm={"lag": 0}),
    "`human`": oche.Task.preset("human"),
}
PENDULUM = "Pendulum-v1"
EPISODES = 1000
PARAMETERS = 50
SIZES = (1000, 200), (500, 200), (250, 200), (1000, 100), (1000, 50)  # episodes and steps
FIT_BATCHES = 500
TRUE_EPISODES = 100_000  # of each policy in the central differences
DIFFERENCE = 0.01  # their step, in units of the policy's scale
FIT_METHODS = {
    "`baseline`": {"estimator": "baseline"},
    "`surface`, `noise-sum`": {"features": "noise-sum"},
    "`surface`, `context`": {},
    '`surface`, `context`, `fit="batch"`': {"fit": "batch"},
}


def seconds(run, repeats):
    return timeit.timeit(run, timer=time.process_time, number=repeats) / repeats


def cost_in_batches(estimate, throw):
    """Time the estimate and the throws by turns, so that a busy moment slows both alike."""
    estimate()  # the first call may load the compiler
    once = max(seconds(estimate, 1), CLOCK_TICK)
    repeats = max(round(SHORTEST_TIMING / once), 1)
    ratios = [seconds(estimate, repeats) / seconds(throw, THROW_REPEATS) for _ in range(ROUNDS)]
    return np.median(ratios)


def column_of(task):
    throw = partial(oche.throw, task, task.initial_policy, BATCH, engine="compiled")
    history = throw()
    in_training = partial(run_estimator, history, options=Options(), check_log=False, compiled=True)
    estimates = {f"`{name}`": partial(in_training, name) for name in ESTIMATORS}
    for name in ("surface", "fitted-dynamics"):
        estimates[f"`{name}`, by `oche.estimate`"] = partial(oche.estimate, history, name)

    throw_seconds = np.median([seconds(throw, THROW_REPEATS) for _ in range(ROUNDS)])
    column = {"The throws, ms": f"{1000 * throw_seconds:.1f}"}
    for label, estimate in estimates.items():
        column[label] = f"{cost_in_batches(estimate, throw):.2g}"
    return column


def throws_table():
    columns = [column_of(task) for task in TASKS.values()]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return markdown_table(["", *TASKS], rows)


def bare_seconds(episodes):
    """The time that the pendulum takes by itself, with no policy, noise or log."""
    import gymnasium

    env = gymnasium.make(PENDULUM, disable_env_checker=True)
    action = np.zeros(1, np.float32)
    begun = time.process_time()
    for episode in range(episodes):
        env.reset(seed=episode)
        while not env.step(action)[3]:
            pass
    return time.process_time() - begun


def cut(history, episodes, steps):
    """A smaller history of the same kind. Its responses no longer fit, which costs no time."""
    channels = {
        key: getattr(history, key)[:episodes, :steps].copy() for key in ("u", "noise", "du_dpi")
    }
    return replace(
        history,
        steps=np.full(episodes, steps),
        response=history.response[:episodes],
        context=history.context[:episodes],
        **channels,
    )


def peak_megabytes(history, estimate):
    """The history, and the most that the estimate allocates beside it."""
    stored = sum(np.asarray(value).nbytes for value in vars(history).values())
    tracemalloc.start()
    estimate()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return (stored + peak) / 2**20


def episodes_table():
    """`oche.estimate` with its checks, on a policy of random Fourier features."""
    frequencies = np.random.default_rng(0).normal(size=(PARAMETERS, 3))
    problem = oche.gym.problem(PENDULUM, features=lambda x: np.sin(frequencies @ x))
    whole = problem.history(problem.initial_policy, EPISODES, seed=0)
    bare = bare_seconds(EPISODES)
    methods = {"`reinforce`": {"estimator": "reinforce"}, **FIT_METHODS}
    methods["`weighted-surface`, `context`"] = {"estimator": "weighted-surface"}

    rows = {label: [label] for label in methods}
    for size in SIZES:
        history = cut(whole, *size)
        for label, how in methods.items():
            estimate = partial(oche.estimate, history, **how)
            share = np.median([seconds(estimate, 1) for _ in range(ROUNDS)]) / bare
            rows[label].append(f"{share:.2%}, {peak_megabytes(history, estimate):.0f} MB")
    header = ["", *(f"{episodes:,} × {steps}" for episodes, steps in SIZES)]

    linear = oche.gym.problem(PENDULUM)
    logged = partial(linear.history, linear.initial_policy, 20, 0)
    overhead = np.median([seconds(logged, 1) / bare_seconds(20) for _ in range(ROUNDS)])
    return (
        f"{markdown_table(header, list(rows.values()))}\n\n"
        f"The bare pendulum takes {bare:.1f} s for {EPISODES:,} episodes. "
        f"With a linear policy, its noise and its log, it takes {overhead:.2f} times as long."
    )


class FastPendulum:
    """The equations of Pendulum-v1 for many episodes at once, with the defaults of its problem."""

    initial_policy = np.zeros(4)
    policy_scale = np.array([2, 2, 0.25, 2])
    noise = 0.4
    steps = 200
    dt = 0.05

    def history(self, policy, episodes, seed):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(-np.pi, np.pi, episodes)
        speed = rng.uniform(-1, 1, episodes)
        noise = rng.normal(0, self.noise, (self.steps, episodes))
        features = np.ones((self.steps, 4, episodes))
        response = np.zeros(episodes)
        for now, disturbance in zip(features, noise):
            now[:3] = np.cos(angle), np.sin(angle), speed
            torque = np.clip(policy @ now + disturbance, -2, 2)
            from_upright = (angle + np.pi) % (2 * np.pi) - np.pi
            response -= from_upright**2 + 0.1 * speed**2 + 0.001 * torque**2
            speed = np.clip(speed + self.dt * (15 * now[1] + 3 * torque), -8, 8)
            angle = angle + self.dt * speed
        du_dpi = features.transpose(2, 0, 1)[:, :, None]
        return oche.History(
            steps=np.full(episodes, self.steps),
            u=du_dpi @ policy,
            noise=noise.T[..., None],
            du_dpi=du_dpi,
            noise_c=[],
            noise_sigma0=[[self.noise**2]],
            response=response,
            context=features[0, :3].T,
        )


def fits_table():
    """Errors of batches of 100, against central differences under common noise."""
    problem = as_simulator(FastPendulum())
    policy = problem.initial_policy
    steps = DIFFERENCE * np.diag(problem.policy_scale)
    ahead, behind = (
        problem.responses(policy + sign * steps, TRUE_EPISODES, seed=0) for sign in (1, -1)
    )
    slopes = (ahead - behind).T / (2 * DIFFERENCE)  # in units of the policy's scale
    truth = slopes.mean(axis=0)

    gradients = {label: [] for label in FIT_METHODS}
    for seed in range(1, FIT_BATCHES + 1):
        history = problem.history(policy, BATCH, seed)
        for label, how in FIT_METHODS.items():
            gradients[label].append(oche.estimate(history, **how).gradient * problem.policy_scale)

    def along_truth(values):
        return mean(np.array(values) @ truth / (truth @ truth)).text()

    rows = [["Central differences", along_truth(slopes), ""]]
    for label, values in gradients.items():
        squared_errors = ((np.array(values) - truth) ** 2).sum(axis=1) / (truth @ truth)
        rows.append([label, along_truth(values), mean(squared_errors).text()])
    return markdown_table(["", "Mean over the true gradient", "Relative squared error"], rows)


TABLES = {"throws": throws_table, "episodes": episodes_table, "fits": fits_table}


def main():
    with threadpool_limits(1), warnings.catch_warnings(action="error"):
        for name in sys.argv[1:] or TABLES:
            print(TABLES[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
