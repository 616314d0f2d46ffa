"""What a comparison is given: the problem, the sizes, and where its gradients are measured."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from oche.common.problems import open_problem
from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError, choose, whole_number
from oche.models.sizes import MAX_EPISODES, MAX_SAMPLES, MAX_SEED, MAX_STEPS, MAX_THROWS
from oche.models.task import Task
from oche.simulation.engines.registry import ENGINES
from oche.simulation.problem import Problem, Simulator

_RANGES = {
    "steps": (1, MAX_STEPS),
    "samples": (2, MAX_SAMPLES),  # a batch needs a spread
    "seeds": (1, MAX_EPISODES),
    "tuning_seeds": (1, MAX_EPISODES),
    "held_out": (1, MAX_THROWS),
    "batches": (2, MAX_SAMPLES),  # so does a variance
    "seed": (0, MAX_SEED),
}

ExactGradient = Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class Settings:
    """The sizes of a comparison, which `compare` describes."""

    steps: int
    samples: int
    seeds: int
    tuning_seeds: int
    held_out: int
    batches: int
    seed: int
    engine: str

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least, most))
        object.__setattr__(self, "engine", choose("engine", self.engine, ENGINES))


class Plan(NamedTuple):
    """All that a job needs besides its method. It is sent to the workers."""

    problem: Task | Problem
    settings: Settings

    def opened(self) -> AbstractContextManager[Simulator]:
        return open_problem(self.problem, self.settings.engine)


class Point(NamedTuple):
    """A policy at which the estimators' errors are measured."""

    name: str
    policy: Array
    exact_gradient: Array | None
    """With respect to the policy divided by its scale."""


def points_of(
    at: Mapping[str, ArrayLike] | None,
    gradient: ExactGradient | None,
    problem: Simulator,
    shape: tuple[int, ...],
) -> list[Point]:
    """Check the policies of `at`, and compute the exact gradient at each if there is one.

    Like a user's `history`, `gradient` gets a policy in the `shape` of their initial one.
    """
    if at is None:
        at = {"start": problem.initial_policy}
    if not isinstance(at, Mapping):
        raise OcheError('`at` must name its policies, as in {"start": policy, "best": other}')
    if not (gradient is None or callable(gradient)):
        raise OcheError("`gradient` must be a function from a policy to the exact gradient")
    scale = problem.policy_scale
    points = []
    for name, given in at.items():
        policy = _flat(f"the policy {name!r} of `at`", given, scale.size)
        exact = None
        if gradient is not None:
            returned = gradient(policy.reshape(shape).copy())
            exact = scale * _flat("what `gradient` returned", returned, scale.size)
        points.append(Point(str(name), policy, exact))
    return points


def _flat(what: str, values: ArrayLike, size: int) -> Array:
    flat = finite_array(what, values).ravel()
    if flat.size != size:
        raise OcheError(f"{what} must have the policy's {size} numbers, not {flat.size}")
    return flat
