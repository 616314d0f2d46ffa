"""From what a user gives to a `Simulator`, and `throw`."""

from collections.abc import Iterator
from contextlib import contextmanager

from numpy.typing import ArrayLike

from oche.common.own_problem import OwnProblem
from oche.models.arrays import Array, flat_policy
from oche.models.errors import warn, whole_number
from oche.models.records.history import History
from oche.models.sizes import MAX_SEED, MAX_THROWS
from oche.models.task import Task
from oche.simulation.arm import ArmProblem
from oche.simulation.engines.registry import open_engine
from oche.simulation.problem import Problem, Simulator


@contextmanager
def open_problem(task: Task | Problem, engine: str, workers: int = 1) -> Iterator[Simulator]:
    """A task becomes a simulator by getting an engine. Any other problem simulates itself."""
    with open_engine(engine, workers) as opened:
        if isinstance(task, Task):
            yield ArmProblem(task, opened)
            return
        simulator = as_simulator(task)
        if workers != 1 and not simulator.is_trusted:
            warn("`workers` serves only a Task; a problem's episodes run in this process")
        yield simulator


def as_simulator(problem: Problem) -> Simulator:
    """A user's subclass of one of ours may have changed the response, so it counts as their own."""
    if isinstance(problem, Simulator) and type(problem).history.__module__.startswith("oche."):
        return problem
    return OwnProblem(problem)


def checked_request(
    problem: Simulator, policy: ArrayLike, throws: int, seed: int
) -> tuple[Array, int, int]:
    return (
        flat_policy(policy, problem.policy_scale.size),
        whole_number("throws", throws, 1, MAX_THROWS),
        whole_number("seed", seed, 0, MAX_SEED),
    )


def throw(
    task: Task | Problem,
    policy: ArrayLike,
    throws: int,
    *,
    seed: int = 0,
    engine: str = "pybullet",
    workers: int = 1,
) -> History:
    """Throw `throws` darts, or run so many episodes of a problem, and log every step.

    Dart i of a seed has the same noise whatever else changes.
    """
    with open_problem(task, engine, workers) as problem:
        return problem.history(*checked_request(problem, policy, throws, seed))
