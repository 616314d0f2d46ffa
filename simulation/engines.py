"""Choosing an engine by name, and sharing a batch among workers."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module

import numpy as np

from oche.models.errors import OcheError, choose, whole
from oche.models.limits import MAX_WORKERS
from oche.models.task import Task
from oche.simulation.batch import Batch, Motion
from oche.simulation.loads import add_holding_torque
from oche.simulation.workers import process_pool

Engine = Callable[[Task, Batch, bool], Motion]
"""(task, batch, whether to log every step) → motion."""

ENGINES = {"pybullet": "oche.simulation.bullet", "compiled": "oche.simulation.compiled"}


@cache
def engine_named(name: str) -> Engine:
    """An engine in this process. Its library loads at the first throw."""
    return partial(_run, ENGINES[choose("engine", name, ENGINES)])


def _run(module: str, task: Task, batch: Batch, logged: bool) -> Motion:
    motion: Motion = import_module(module).run(task, batch, logged)
    add_holding_torque(task, motion.log, batch.steps)
    return motion


@contextmanager
def open_engine(name: str, workers: int = 1) -> Iterator[Engine]:
    """Only PyBullet uses workers: the compiled engine makes a throw faster than a pipe carries it."""
    name, workers = choose("engine", name, ENGINES), whole("workers", workers, 1, MAX_WORKERS)
    if workers == 1 or name == "compiled":
        yield engine_named(name)
    else:
        with process_pool(workers) as pool:
            yield partial(_shared, engine_named(name), pool, workers)


def _shared(engine: Engine, pool: Executor, workers: int, task: Task, batch: Batch, logged: bool) -> Motion:
    size = -(-len(batch.steps) // workers)
    parts = [batch.part(slice(first, first + size)) for first in range(0, len(batch.steps), size)]
    try:
        motions = list(pool.map(partial(engine, task), parts, [logged] * len(parts)))
    except BrokenExecutor:
        raise OcheError(
            "a worker process ended without an answer: it was killed, or the script that asks for workers "
            "lacks the guard `if __name__ == '__main__':`"
        ) from None
    return Motion(*(np.concatenate(arrays, axis=-1) for arrays in zip(*motions)))
