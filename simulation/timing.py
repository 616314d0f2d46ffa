"""How a throw depends on the moment of release."""

import numpy as np

from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.engines import Engine
from oche.simulation.noise import BLOCK, Draws, draw
from oche.simulation.throws import batch_of


def release_states(
    task: Task, policy: Array, times: Array, engine: Engine, seed: int | None = None, index: int = 0
) -> Array:
    """The true (q, qd), shaped (2, times, J), had the dart been let go at each of `times`.

    With a seed the torque noise is that of its throw `index`; without one there is none. The times must not be
    later than the task's latest release.
    """
    shape = (task.time_steps, task.chain.joints, 1)
    fields = {"normals": np.zeros(shape)}
    if seed is not None:
        whole = draw(task, seed, index % BLOCK + 1, index // BLOCK, all_steps=True)
        fields = {key: value[..., -1:] for key, value in vars(whole).items() if value is not None}
    draws = Draws(
        **{key: np.repeat(value, len(times), -1) for key, value in fields.items()} | {"release_time": times}
    )
    return engine(task, batch_of(task, policy[None], draws), False).final.swapaxes(1, 2)
