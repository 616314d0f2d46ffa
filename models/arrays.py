"""Array types, and the check that turns a caller's numbers into an array."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oche.models.errors import OcheError

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Planar = NDArray[np.complex128]
"""Points or vectors of the arm's plane, as x + iz."""


def finite_array(name: str, values: ArrayLike | Any) -> Array:
    """A float copy of `values`, refused under `name` unless they are all finite numbers."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise OcheError(f"{name} must be an array of real numbers") from None
    if not np.isfinite(array).all():
        raise OcheError(f"{name} holds a value that is not finite")
    return array


def flat_policy(values: ArrayLike, size: int) -> Array:
    """A checked policy of `size` parameters, flat and joint by joint."""
    policy = finite_array("the policy", values).ravel()
    if policy.size != size:
        raise OcheError(f"the policy has {policy.size} numbers, but this task takes {size}")
    return policy
