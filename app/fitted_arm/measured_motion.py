"""A throw's logged angles as a smooth curve, which gives the speeds at any moment.

The curve is a penalised B-spline (Eilers and Marx, 1996). Each joint's smoothness is chosen by
restricted maximum likelihood, so exact angles are followed closely, and noisy ones are averaged.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from oche.models.arrays import Array

_DEGREE = 3
_MOST_PIECES = 100
_PENALTY_ORDER = 3  # the penalty is on the jerk, so a steady acceleration is free
# The weights that are tried. A lower one would follow sparse samples exactly, noise included.
_PENALTIES = 10.0 ** np.arange(-2, 7, 0.5)
_LEAST_ERROR = 1e-6  # rad; no angle is taken to be more exact
FEWEST_SAMPLES = 6


class MeasuredMotion(NamedTuple):
    """The motion of one throw, from time zero to `end`."""

    end: float
    coefficients: Array
    """Of the B-splines: (pieces + 3, J)."""
    errors: Array
    """The standard errors of the angles, speeds and accelerations at the release: (3, J)."""

    @classmethod
    def through(cls, times: Array, q: Array, release_time: float) -> Self:
        """Smooth the angles q (S, J). Samples that repeat the time before them are padding."""
        is_new = np.diff(times, prepend=-np.inf) > 0
        times = times[is_new]
        q = q[is_new]
        size = min(len(times) - 1, _MOST_PIECES) + _DEGREE
        basis = _spline(times[-1], np.eye(size))
        design = basis(times)
        differences = np.diff(np.eye(size), _PENALTY_ORDER, axis=0)
        penalty = differences.T @ differences

        # In these modes, both the squared error and the penalty are diagonal.
        roughness, modes = eigh(penalty, design.T @ design + penalty)
        roughness = np.clip(roughness, 0, 1)
        travel = q - q[0]
        projections = modes.T @ (design.T @ travel)
        precisions = 1 - roughness + _PENALTIES[:, None] * roughness
        freedom = len(times) - _PENALTY_ORDER
        squares = np.sum(travel**2, axis=0) - (1 / precisions) @ projections**2
        variances = np.maximum(squares / freedom, _LEAST_ERROR**2)
        complexity = np.log(precisions).sum(axis=1) - len(differences) * np.log(_PENALTIES)
        best = np.argmin(freedom * np.log(variances) + complexity[:, None], axis=0)

        precision = precisions[best].T
        variance = variances[best, np.arange(len(best))]
        at_release = np.array([basis(release_time, order) for order in range(3)]) @ modes
        return cls(
            end=float(times[-1]),
            coefficients=q[0] + modes @ (projections / precision),
            errors=np.sqrt(variance * (at_release**2 @ (1 / precision))),
        )

    def at(self, times: Array) -> Array:
        """The angles, speeds and accelerations (3, times, J). They stay as they are at each end."""
        spline = _spline(self.end, self.coefficients)
        within = np.clip(times, 0, self.end)
        return np.array([spline(within, order) for order in range(3)])

    def record(self) -> list[Any]:
        return [self.end, self.coefficients.tolist(), self.errors.tolist()]

    @classmethod
    def restored(cls, record: list[Any]) -> Self:
        end, coefficients, errors = record
        return cls(float(end), np.array(coefficients, float), np.array(errors, float))


def _spline(end: float, coefficients: Array) -> Any:
    pieces = len(coefficients) - _DEGREE
    knots = end / pieces * np.arange(-_DEGREE, pieces + _DEGREE + 1)
    return BSpline.construct_fast(knots, np.ascontiguousarray(coefficients), _DEGREE)
