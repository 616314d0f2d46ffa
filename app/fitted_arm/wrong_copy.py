"""A deliberately wrong model to try `fitted-arm` with, for a user who has only the task itself."""

from contextlib import suppress

import numpy as np

from oche.fitted_arm.variants import (
    Values,
    as_setting,
    target_settings,
    task_with_settings,
    task_with_values,
    values_of,
)
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.simulation.noise import derived_seed

_RELATIVE_ERROR = 0.25  # at most, in each of the values below
_SCALED_VALUES = "mass", "damping", "stops", "additive", "multiplicative"
_TARGET_ERROR = 0.05  # m
_ATTEMPTS = 100  # to draw a copy whose motion is stable

WRONG_COPY = (
    "fitted-arm was given no `model`, and the task itself would be the answer. It starts from a "
    f"copy with seeded errors of up to {_RELATIVE_ERROR:.0%} in the masses, damping, stops and "
    f"noise, the target {100 * _TARGET_ERROR:g} cm off, no lag and no friction. For a servo, "
    "its dead time and lag are off instead"
)


def wrong_copy(task: Task, seed: int) -> Task:
    """Make the copy that `WRONG_COPY` describes. One that would be unstable is drawn again."""
    generator = np.random.default_rng(derived_seed(seed, "wrong copy"))
    if task.plant.servo:
        factors = generator.uniform(1 - _RELATIVE_ERROR, 1 + _RELATIVE_ERROR, 2)
        delay, lag = as_setting(factors[:, None] * [task.plant.servo.delay, task.plant.servo.lag])
        board = target_settings(task, _wrong_target(task, generator))
        return task_with_settings(task, arm={"servo_delay": delay, "servo_lag": lag}, board=board)
    for _ in range(_ATTEMPTS):
        values = _wrong_values(task, generator)
        with suppress(OcheError):
            return task_with_values(task, values)
    raise OcheError("no wrong copy of this task is stable; give fitted-arm a `model`")


def _wrong_values(task: Task, generator: np.random.Generator) -> Values:
    true = values_of(task)
    scaled = {}
    for key in _SCALED_VALUES:
        value = getattr(true, key)
        factors = generator.uniform(1 - _RELATIVE_ERROR, 1 + _RELATIVE_ERROR, value.shape)
        scaled[key] = value * factors

    return true._replace(
        **scaled,
        lag=np.zeros_like(true.lag),
        friction=np.zeros_like(true.friction),
        target=_wrong_target(task, generator),
    )


def _wrong_target(task: Task, generator: np.random.Generator) -> Array:
    direction = generator.standard_normal(3)
    if len(task.target.axes) == 1:  # the target stays in a planar arm's plane
        direction[1] = 0
    return task.target.centre + _TARGET_ERROR * direction / np.linalg.norm(direction)
