"""Finding a known motion in a recorded one: roughly where it occurs, and then its exact start.

Shapes use S samples and J joints.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from oche.models.arrays import Array

_SEARCH_POINTS = 50  # of the expected motion, which are compared at each start of the rough search
_LEAST_OVERLAP = 0.6  # share of those points that a recording must cover
_OUTLIER = 3.0  # of the motion's spread; a wild sample counts as no further off than this

# Differences are averaged in blocks, so that noise and jittered stamps count for little.
_BLOCKS = 25
_POINTS_A_BLOCK = 16
_SHIFT_STEPS = 6  # of Gauss–Newton; each gains about a digit


class Motion(NamedTuple):
    times: Array
    """Rising times (S,), in s."""
    q: Array
    """The angles (S, J)."""

    def at(self, times: Array, before: float | None = None) -> Array:
        """Interpolate. The angles are NaN after the last sample, and by default rest before."""
        return np.column_stack(
            [np.interp(times, self.times, angle, before, np.nan) for angle in self.q.T]
        )

    def later(self, delay: float) -> "Motion":
        return self._replace(times=self.times + delay)

    @property
    def spread(self) -> float:
        """The RMS distance from the mean pose, in rad. It is the scale of all differences."""
        return float(np.sqrt(self.q.var(axis=0).sum()))


class Match(NamedTuple):
    start: float
    """The time in the recording at which the expected motion's clock is zero."""
    misfit: float
    """The RMS distance between the two motions, as a share of the expected one's spread."""


def rough_matches(recorded: Motion, expected: Motion) -> list[Match]:
    """List the starts that fit better than any other within the length of the expected motion."""
    offsets, step = np.linspace(0, expected.times[-1], _SEARCH_POINTS, retstep=True)
    margin = int((1 - _LEAST_OVERLAP) * _SEARCH_POINTS)
    first = recorded.times[0] - margin * step
    times = np.arange(first, recorded.times[-1] + (margin + 1) * step, step)
    count = len(times) - _SEARCH_POINTS + 1
    if count < 1:
        return []

    angles = recorded.at(times, before=np.nan)
    squares = np.empty((_SEARCH_POINTS, count), np.float32)
    for point, pose in enumerate(expected.at(offsets)):
        distances = np.linalg.norm(angles[point : point + count] - pose, axis=1)
        squares[point] = np.minimum(distances / expected.spread, _OUTLIER) ** 2
    misfits = np.sqrt(np.nanmean(squares, axis=0))

    is_best = misfits == minimum_filter1d(misfits, 2 * _SEARCH_POINTS - 1, mode="nearest")
    is_best[1:] &= misfits[1:] != misfits[:-1]  # an arm at rest fits alike at every start
    return [Match(float(times[index]), float(misfits[index])) for index in np.flatnonzero(is_best)]


def exact_match(recorded: Motion, expected: Motion, start: float) -> Match:
    """Refine a start by least squares. Each joint may be off by a constant, as when it sags."""
    times = compared_times(0, expected.times[-1])
    wanted = expected.at(times)
    speeds = np.gradient(wanted, times, axis=0)
    for _ in range(_SHIFT_STEPS):
        differences = recorded.at(times + start, before=np.nan) - wanted
        residuals = centred_blocks(differences)
        jacobian = centred_blocks(np.where(np.isnan(differences), np.nan, speeds))
        if not jacobian.any():
            return Match(start, np.inf)
        start -= float(np.sum(jacobian * residuals) / np.sum(jacobian**2))
    return Match(start, misfit_of(residuals, expected))


def compared_times(start: float, end: float) -> Array:
    return np.linspace(start, end, _BLOCKS * _POINTS_A_BLOCK)


def centred_blocks(values: Array) -> Array:
    """Subtract each joint's mean, and average in blocks: (blocks, J). NaN counts as the mean."""
    is_known = ~np.isnan(values)
    mean = np.nansum(values, axis=0) / np.maximum(is_known.sum(axis=0), 1)
    centred = np.where(is_known, values - mean, 0.0)
    return np.asarray(centred.reshape(_BLOCKS, _POINTS_A_BLOCK, -1).mean(axis=1))


def misfit_of(residuals: Array, expected: Motion) -> float:
    return float(np.linalg.norm(residuals) / np.sqrt(_BLOCKS) / expected.spread)
