"""Training runs whose policies are scored on held-out episodes.

A run's seed depends on its purpose ("tuning" or "curves") and its number, but not on the method. So
all methods meet the same noise, and tuning never meets the noise that is reported.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil

import numpy as np

from oche.models.arrays import Array
from oche.simulation.noise import Store
from oche.simulation.problem import Simulator
from oche.training.loop import Training

_SCORED_IN_A_DECADE = 1, 2, 3, 5, 7
_DECADES = 6  # enough for the largest number of steps

# The shares of the budget after which a tuning run is scored. The final policy alone would say more
# about the last batch than about the step rule.
_TUNING_SHARES = 0.8, 0.9, 1.0


def scored_steps(steps: int) -> list[int]:
    """Return the steps at which a curve is scored: 0, then about evenly on a log scale."""
    marks = [mark * 10**power for power in range(_DECADES) for mark in _SCORED_IN_A_DECADE]
    before_the_end = [mark for mark in marks if mark < steps]
    return [0, *before_the_end, steps]


def tuning_steps(steps: int) -> list[int]:
    """Return the steps at which a tuning run is scored."""
    return sorted({ceil(share * steps) for share in _TUNING_SHARES})


def train_for(training: Training, steps: int) -> None:
    """Train for so many steps, or until the run diverges."""
    while len(training.curve) < steps and not training.diverged:
        training.advance()


def policies_after(training: Training, steps: Sequence[int]) -> Array:
    """A diverged run keeps the policy that it diverged to, not its last good one."""
    last_step = len(training.policies) - 1
    return np.array([training.policies[min(step, last_step)] for step in steps])


def held_out_responses(problem: Simulator, policies: Array, episodes: int, seed: int) -> Array:
    """Return each policy's mean response under common noise.

    A run's own seed serves, since training draws only from seeds that are derived from it.
    """
    return problem.responses(policies, episodes, seed).mean(axis=1)


@lru_cache(maxsize=1)
def stored_normals(seed: int) -> Store:
    """Jobs with the same seed follow each other, so each process keeps the latest seed's noise."""
    return {}
