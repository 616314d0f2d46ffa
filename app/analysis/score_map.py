"""The expected score of a Gaussian group of darts, for every aim on the board.

It is the board's score convolved with the group's density, as in Tibshirani, Price and Taylor, "A
statistician plays darts" (2011). An aim is the group's centre, as (right, up) from the bull in m.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from oche.models.arrays import Array
from oche.models.props import beds, points_at, ring_radii

CELL = 0.001  # m between the aims of the grid
_REACH = round(ring_radii()["double"] / CELL)  # cells from the bull to the last that scores
GRID = np.arange(-_REACH, _REACH + 1) / round(1 / CELL)  # division keeps 0.103 exactly that
"""The aims along either axis."""

_PERIOD = fft.next_fast_len(2 * len(GRID), real=True)  # cells; no dart wraps around to the board
_LEAST_EXPONENT = -60.0  # of the density; it keeps clear of subnormal numbers, which are slow
_TIE = 0.005  # points; a smaller gain is lost in rounding


@dataclass(frozen=True, eq=False)
class ScoreMap:
    points: NDArray[np.float32]
    """Points a dart, for each aim (right, up) of `GRID`."""

    def at(self, aim: ArrayLike) -> float:
        """The points a dart at the nearest aim of the grid."""
        right, up = np.rint(np.divide(aim, CELL)).astype(int) + _REACH
        return float(self.points[right, up])

    def best_aim(self) -> Array:
        """The aim that scores most.

        A very tight group scores 60 anywhere in the treble 20, and is given that bed's middle.
        """
        treble_20 = np.array(beds()["T20"])
        if self.at(treble_20) > self.points.max() - _TIE:
            return treble_20
        indices = np.unravel_index(self.points.argmax(), self.points.shape)
        return GRID[list(indices)]


def score_map(covariance: Array) -> ScoreMap:
    """The map of a group with this covariance, (2, 2) in m²."""
    spectrum = _board_spectrum() * fft.rfft2(_cell_probabilities(resolvable(covariance)))
    points = fft.irfft2(spectrum, (_PERIOD, _PERIOD))[: len(GRID), : len(GRID)]
    return ScoreMap(np.maximum(points, 0))


def resolvable(covariance: Array) -> Array:
    """Widen a group to a standard deviation of one cell, along any axis on which it is thinner."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.maximum(variances, CELL**2)) @ axes.T


def _cell_probabilities(covariance: Array) -> NDArray[np.float32]:
    """The chance that a dart lands in each cell around its aim, in the order of an FFT."""
    precision = np.linalg.inv(covariance / CELL**2).astype(np.float32)
    up = fft.fftfreq(_PERIOD, 1 / _PERIOD).astype(np.float32)
    right = up[:, None]
    exponent = -precision[0, 1] * right * up
    exponent -= precision[0, 0] / 2 * right**2
    exponent -= precision[1, 1] / 2 * up**2
    exponent += np.log(CELL**2 / (2 * np.pi)) - np.linalg.slogdet(covariance)[1] / 2
    return np.exp(np.maximum(exponent, _LEAST_EXPONENT))


@cache
def _board_spectrum() -> NDArray[np.complex64]:
    """The Fourier transform of the scores at the cells' centres."""
    scores = points_at(GRID[:, None], GRID).astype(np.float32)
    return fft.rfft2(scores, (_PERIOD, _PERIOD))
