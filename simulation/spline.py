"""The cubic spline of one joint, as a linear map from its start and knots to its values."""

from functools import lru_cache
from typing import Any

import numpy as np

from oche.models.arrays import Array


def spline_basis(knots: int, duration: float, times: Array) -> tuple[Array, Array]:
    """Return the weights of [start, knot 1, …] in the spline's value and in its rate.

    Each array is (times, knots + 1). The spline starts at rest and has no curvature at its last
    knot. Its last piece continues beyond `duration`, for late releases.
    """
    spline = _unit_splines(knots, duration)
    return spline(times), spline(times, 1)


@lru_cache(maxsize=8)
def _unit_splines(knots: int, duration: float) -> Any:
    from scipy.interpolate import CubicSpline  # half a second, which a refusal need not wait for

    knot_times = np.linspace(0, duration, knots + 1)
    return CubicSpline(knot_times, np.eye(knots + 1), bc_type=("clamped", "natural"))
