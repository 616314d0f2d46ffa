"""How a throw depends on the moment of release."""

from dataclasses import replace

import numpy as np

from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.engines import Engine
from oche.simulation.noise import Draws, draw_one
from oche.simulation.throws import batch_of


def release_states(
    task: Task, policy: Array, times: Array, engine: Engine, seed: int | None = None, index: int = 0
) -> Array:
    """The true (q, qd), shaped (2, times, J), had the dart been let go at each of `times`.

    With a seed the torque noise is that of its throw `index`; without one there is none. The times must not be
    later than the task's latest release.
    """
    silent = Draws(np.zeros(1), np.zeros((task.time_steps, task.chain.joints, 1), np.float32))
    draws = (silent if seed is None else draw_one(task, seed, index)).repeated(len(times))
    return engine(task, batch_of(task, policy[None], replace(draws, release_time=times)), False).final.swapaxes(1, 2)
