"""The yardstick: the best policy that least squares finds offline, with the noise held fixed."""

from functools import partial

import numpy as np
from scipy.optimize import least_squares

from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.engines import engine_named
from oche.simulation.noise import derived_seed, draw
from oche.simulation.throws import misses, streamed_misses
from oche.study.jobs import Job, Record
from oche.study.plan import Settings
from oche.throwing import Evaluation, summarise

_SPREAD = 0.25  # of the starts about the initial policy, in units of its scale
_COMPILED = engine_named("compiled")


def polished(task: Task, start: Array, throws: int, seed: int, evaluations: int = 60) -> Array:
    """The local minimum of the squared misses under the noise of `throws` throws."""
    draws = draw(task, seed, throws)

    def residuals(offset: Array) -> Array:
        return misses(task, (start + offset * task.policy_scale)[None], draws, _COMPILED)[0]

    # Offsets from the start make the first trust radius one unit, not the length of the policy.
    found = least_squares(residuals, np.zeros_like(start), max_nfev=evaluations, ftol=1e-5, x_scale=0.5)
    return start + found.x * task.policy_scale


def score(task: Task, policy: Array, throws: int, seed: int) -> Evaluation:
    return summarise(streamed_misses(task, policy[None], throws, seed, _COMPILED))


def nearby(task: Task, spread: float, seed: int) -> Array:
    return task.initial_policy + spread * task.policy_scale * np.random.default_rng(seed).standard_normal(
        task.policy_scale.size
    )


def best_policy(task: Task, effort: int, seed: int) -> Record:
    """Searching, choosing, polishing and scoring each have noise of their own. An `effort` of 100 is full size."""
    stream = partial(derived_seed, seed, "best")
    effort = int(np.clip(effort, 2, 100))
    starts = [task.initial_policy] + [nearby(task, _SPREAD, stream(0, k)) for k in range(1, min(effort, 16))]
    optima = [polished(task, start, 100 + 4 * effort, stream(1)) for start in starts]
    errors = [score(task, optimum, 100 * effort, stream(2)).rms_m for optimum in optima]
    policy = polished(task, optima[int(np.argmin(errors))], 200 + 50 * effort, stream(3), 30)
    final = score(task, policy, 1000 * effort, seed)
    return {
        "policy": policy.tolist(),
        "rms_m": final.rms_m,
        "interval_m": final.rms_interval_m,
        "throws": final.throws,
        "local_optima_m": sorted(errors),
    }


def best_job(task: Task, settings: Settings, name: str = "best") -> Job:
    return Job(name, partial(best_policy, task, settings.episodes, settings.seed))
