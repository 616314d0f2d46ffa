"""Choosing an engine by name, and sharing a batch among workers. All throws pass through here."""

import math
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from importlib import import_module

import numpy as np

from oche.models.errors import OcheError, choose, whole_number
from oche.models.sizes import MAX_WORKERS
from oche.models.task.physics import Physics
from oche.simulation.demands import JointRecord, add_holding_torque, add_servo_torque
from oche.simulation.engines.batch import TORQUE, Batch, Motion
from oche.simulation.engines.workers import process_pool
from oche.simulation.flight import Flight, fly

ENGINES = {
    "pybullet": "oche.simulation.engines.bullet",
    "compiled": "oche.simulation.engines.compiled",
}
"""The module of each engine. It is imported at the first throw, since its library loads slowly."""
_SERVO_ENGINE = "oche.simulation.engines.servo"  # which stands in for both, if the arm has a servo


class Logging(IntEnum):
    """What an engine logs of each step."""

    NOTHING = 0
    ALL = 1
    WITHOUT_TORQUE = 2
    """The log lacks its last channel, which is costly where the plant cancels gravity."""


@dataclass(frozen=True)
class Engine:
    """A function from a batch to its motion, which runs in this process or on a pool."""

    name: str
    pool: Executor | None = None
    workers: int = 1
    record: JointRecord | None = None
    """If given, it records the joints' demands in the first throws that the engine makes."""

    def __call__(self, physics: Physics, batch: Batch, logging: Logging) -> Motion:
        if self.record is None or self.record.is_full:
            return self._thrown(physics, batch, logging)
        motion = self._thrown(physics, batch, Logging.ALL)
        self.record.add(physics, motion.log, batch.steps)
        return motion

    @property
    def is_compiled(self) -> bool:
        """Whether it loads the compiler, so that other work may as well use machine code too."""
        return self.name == "compiled"

    def fly(self, physics: Physics, motion: Motion) -> Flight:
        """Score the darts that are released at the end of this motion."""
        if self.is_compiled and not physics.plant.servo:
            return import_module(ENGINES[self.name]).fly(physics, motion.final)
        q, qd = motion.final
        return fly(physics, q.T, qd.T)

    def recording_into(self, record: JointRecord) -> "Engine":
        """Return the same engine, which also adds its throws to the record."""
        return replace(self, record=record)

    def _thrown(self, physics: Physics, batch: Batch, logging: Logging) -> Motion:
        if self.pool is None:
            return _run(self.name, physics, logging, batch)
        throws = len(batch.steps)
        size = math.ceil(throws / self.workers)
        parts = [batch.part(slice(first, first + size)) for first in range(0, throws, size)]
        run_part = partial(_run, self.name, physics, logging)
        try:
            motions = list(self.pool.map(run_part, parts))
        except BrokenExecutor:
            raise OcheError(
                "a worker process ended without an answer: it was killed, or the script that asks "
                "for workers lacks the guard `if __name__ == '__main__':`"
            ) from None
        return Motion(
            final=np.concatenate([motion.final for motion in motions], axis=-1),
            log=np.concatenate([motion.log for motion in motions], axis=-1),
        )


COMPILED = Engine("compiled")


def _run(name: str, physics: Physics, logging: Logging, batch: Batch) -> Motion:
    """Run a batch in this process, and complete its log."""
    module = import_module(_SERVO_ENGINE if physics.plant.servo else ENGINES[name])
    motion: Motion = module.run(physics, batch, logged=logging != Logging.NOTHING)
    if logging == Logging.WITHOUT_TORQUE:
        return motion._replace(log=motion.log[:TORQUE])
    if physics.plant.servo:
        add_servo_torque(physics, motion.log, batch.steps)
    else:
        add_holding_torque(physics, motion.log, batch.steps)
    return motion


def engine_named(name: str) -> Engine:
    """Return the engine of this name, which runs in this process."""
    return Engine(choose("engine", name, ENGINES))


@contextmanager
def open_engine(name: str, workers: int = 1) -> Iterator[Engine]:
    """Open the engine of this name, with its pool of workers.

    Only PyBullet uses workers. The compiled engine makes a throw faster than a pipe carries it.
    """
    engine = engine_named(name)
    workers = whole_number("workers", workers, 1, MAX_WORKERS)
    if workers == 1 or engine.is_compiled:
        yield engine
    else:
        with process_pool(workers) as pool:
            yield replace(engine, pool=pool, workers=workers)
