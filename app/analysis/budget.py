"""The noise budget: a policy's spread under each source of noise alone, and under all together.

Every source meets the same random numbers. Rare release times can make up much of the spread, so
they are stratified: each block of throws spaces them evenly over their whole range, and weights
them by their probability. The blocks are independent, and give the intervals.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oche.common.statistics import Interval, mean
from oche.models.arrays import Array, squared_norm
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE
from oche.simulation.engines.registry import engine_named
from oche.simulation.noise import BLOCK, Draws, derived_seed, draw, release_times
from oche.simulation.release import release_weights
from oche.simulation.throws import misses

BLOCKS = 100
THROWS = BLOCKS * BLOCK
_DECIMALS = 12  # of a miss in m; smaller differences are rounding error, not spread


class Budget(NamedTuple):
    """Spreads in m. A spread is the miss's standard deviation, radial if the miss has two axes."""

    alone: dict[str, Interval]
    """The keys are `additive`, `multiplicative`, `release`, and `sensors` if those are noisy.

    An arm that takes positions has only `additive`, on its set-points, and `release`.
    """
    interaction: Interval
    """`together` less the root sum of squares of `alone`; negative if one noise masks another."""
    together: Interval

    def parts(self) -> dict[str, Interval]:
        """All the spreads by name, in the order of the tables."""
        return self.alone | {"interaction": self.interaction, "together": self.together}


def noise_budget(task: Task, policy: Array, seed: int, progress: Callable[[int], None]) -> Budget:
    """Throw the policy under each source of noise. `progress` gets the number of blocks done."""
    seed = derived_seed(seed, "noise budget")
    engine = engine_named("compiled")
    # The two torque noises share their random numbers, so the task must switch one of them off.
    task_of_source = {}
    if not task.controller.takes_positions:
        task_of_source["additive"] = task.replace(noise={"multiplicative": 0})
        task_of_source["multiplicative"] = task.replace(noise={"additive": 0})
    deviations = _stratified_deviations(seed)
    misses_of_source: dict[str, list[Array]] = {}
    for block in range(BLOCKS):
        draws = draw(task.physics, seed, BLOCK, block)
        draws = replace(draws, release_time=release_times(task.physics, deviations[block]))
        for source, own_draws in _draws_by_source(task, draws).items():
            physics = task_of_source.get(source, task).physics
            miss = misses(physics, policy[None], own_draws, engine)[0]
            misses_of_source.setdefault(source, []).append(miss)
        progress(block + 1)

    weights = release_weights(deviations)
    variances = {
        source: _block_variances(np.array(miss), weights)
        for source, miss in misses_of_source.items()
    }
    together = variances.pop("together")
    summed = np.sum(list(variances.values()), axis=0)
    return Budget(
        alone={source: _spread(values) for source, values in variances.items()},
        interaction=mean(_linearised_root(together) - _linearised_root(summed)),
        together=_spread(together),
    )


def _stratified_deviations(seed: int) -> Array:
    """Release times (blocks, throws) in standard deviations: a grid, shifted in each block."""
    shifts = np.random.default_rng(seed).random((BLOCKS, 1))
    strata = np.arange(BLOCK) + shifts
    return RELEASE_RANGE * (2 * strata / BLOCK - 1)


def _draws_by_source(task: Task, draws: Draws) -> dict[str, Draws]:
    """The same random numbers for each source, with those of the other sources set to zero."""
    on_time = np.full(BLOCK, task.controller.duration)
    no_torque_noise = np.zeros_like(draws.normals)
    by_source = {
        "additive": Draws(on_time, draws.normals),
        "multiplicative": Draws(on_time, draws.normals),
        "release": Draws(draws.release_time, no_torque_noise),
    }
    has_sensor_noise = draws.angle is not None or draws.velocity is not None
    if task.controller.takes_positions:
        del by_source["multiplicative"]
    elif task.controller.feedback and has_sensor_noise:
        by_source["sensors"] = Draws(on_time, no_torque_noise, draws.angle, draws.velocity)
    by_source["together"] = draws
    return by_source


def _block_variances(miss: Array, weights: Array) -> Array:
    """Each block's weighted variance about the overall mean. `miss` is (blocks, throws, D)."""
    centre = np.einsum("bn,bnd->d", weights, miss) / weights.sum()
    offsets = (miss - centre).round(_DECIMALS)
    return np.average(squared_norm(offsets), axis=1, weights=weights)


def _spread(variances: Array) -> Interval:
    """The root of the blocks' mean variance, with its interval."""
    return Interval(*np.sqrt(np.maximum(mean(variances), 0)))


def _linearised_root(variances: Array) -> Array:
    """The square root of each block's variance, linearised about their mean (the delta method).

    The mean of the result is √mean(variances), and its scatter gives that root's standard error.
    """
    root = np.sqrt(variances.mean())
    if root == 0:
        return variances
    return (root + variances / root) / 2
