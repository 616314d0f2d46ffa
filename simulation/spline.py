"""The cubic spline of one joint, as a linear map from its start and knots to its values."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from oche.models.arrays import Array
from oche.models.task.physics import Physics


def basis_of(physics: Physics, times: Array, end: float = math.inf) -> tuple[Array, Array]:
    """Return the `spline_basis` of a task, which is smoothed if the task limits the jerk."""
    clock = physics.clock
    return spline_basis(physics.control.knot_count, clock.duration, times, clock.smoothing, end)


def spline_basis(
    knots: int, duration: float, times: Array, smoothing: float = 0.0, end: float = math.inf
) -> tuple[Array, Array]:
    """Return the weights of [start, knot 1, …] in the spline's value and in its rate.

    Each array is (times, knots + 1). The spline starts at rest and has no curvature at its last
    knot. Its last piece continues beyond `duration`, for late releases, and stands still after
    `end`. With `smoothing`, the result is its moving average over that time.
    """
    spline = _unit_splines(knots, duration)
    if not smoothing:
        held = np.minimum(times, end)
        return spline(held), spline(held, 1) * (times <= end)[..., None]
    integral = spline.antiderivative()

    def integral_and_value(at: Array) -> Array:
        held = np.clip(at, 0, end)
        value = spline(held)
        return np.array([integral(held) + value * (at - held)[..., None], value])

    value, rate = moving_average(integral_and_value, times, smoothing)
    return value, rate


def moving_average(
    integral_and_value: Callable[[Array], Array], times: Array, width: float
) -> Array:
    """Return a curve's mean over the `width` before each time, and the rate of that mean."""
    return (integral_and_value(times) - integral_and_value(times - width)) / width


def acceleration_basis(physics: Physics, times: Array) -> Array:
    """Return the weights in the unsmoothed spline's acceleration, at evenly spaced times.

    The acceleration peaks at the knots, so the time nearest to each knot stands for that knot.
    """
    spline = _unit_splines(physics.control.knot_count, physics.clock.duration)
    snapped = times.copy()
    snapped[abs(times[:, None] - spline.x).argmin(axis=0)] = spline.x
    return spline(snapped, 2)


@lru_cache(maxsize=8)
def _unit_splines(knots: int, duration: float) -> Any:
    from scipy.interpolate import CubicSpline  # half a second, which a refusal need not wait for

    knot_times = np.linspace(0, duration, knots + 1)
    return CubicSpline(knot_times, np.eye(knots + 1), bc_type=("clamped", "natural"))
