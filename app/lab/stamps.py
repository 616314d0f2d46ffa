"""Cleaning a recorder's clock: its unit, its restarts, repeated samples and jittered stamps.

The functions take a recording's stamps (S,) in the order of its rows, and its angles (S, J).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, median_filter

from oche.models.arrays import Array, Integers

_UNITS = 1.0, 1e-3, 1e-6, 1e-9  # s
_LONGEST_SPACING = 0.15  # s; no throw can be read from fewer samples, so the unit must be smaller
_SPACING_ROWS = 20  # over which the spacing is measured, since stamps may come in bursts

_DISORDER = 0.05  # s; a stamp that is so much earlier than the one above it has not just jittered
_SHUFFLED = 0.2  # share of such stamps, above which the rows are in no order

_LONGEST_REPEAT = 0.06  # s; angles that stay the same for longer are those of an arm at rest
_LEAP = 0.05  # rad; if they then change by more, the recorder had frozen

_STEADY = 0.02  # share of the period; stamps that jitter by less are left alone
_NEIGHBOURS = 15  # samples, whose median gives the usual step of the angles
_CLEAR_STEP = 10.0  # of a usual step to the steps' scatter, from which it shows lost samples
_LOST_JITTERS = 8.0  # a span that exceeds the period by so many median deviations has lost some
_CLOCK_SMOOTHING = 0.06  # s, the standard deviation of the window that averages the jitter out


def unit_of(stamps: Array) -> float:
    """The unit, in s, in which the samples lie as far apart as a recorder's can."""
    ordered = stamps[_order(stamps)]
    rows = min(_SPACING_ROWS, len(ordered) - 1)
    spacing = np.median(ordered[rows:] - ordered[:-rows]) / rows if rows > 0 else 0.0
    return next((unit for unit in _UNITS if unit * spacing < _LONGEST_SPACING), 1.0)


def stretches(stamps: Array, longest_gap: float) -> list[Integers]:
    """Split the rows where the clock restarts or pauses. Rows in no order are sorted first."""
    order = _order(stamps)
    return np.split(order, np.flatnonzero(abs(np.diff(stamps[order])) > longest_gap) + 1)


def is_new(stamps: Array, q: Array) -> NDArray[np.bool_]:
    """Unmark each row that repeats the one above, as when a recorder is faster than the robot."""
    steps = abs(np.diff(q, axis=0)).max(axis=1)
    is_first = np.r_[True, steps > 0]
    firsts = np.flatnonzero(is_first)
    lasts = np.r_[firsts[1:], len(q)] - 1
    is_long = stamps[lasts] - stamps[firsts] > _LONGEST_REPEAT
    is_rest = is_long & (np.r_[steps, 0][lasts] < _LEAP)
    return np.asarray(is_first | is_rest[np.cumsum(is_first) - 1])


def sample_times(stamps: Array, q: Array) -> tuple[Integers, Array]:
    """Choose rows whose times rise, and return them with those times.

    Most robots sample on a steady clock, while the recorder stamps each sample as it arrives. That
    clock replaces the stamps if it makes the motion smoother.
    """
    candidates = [stamps]
    if len(stamps) > _NEIGHBOURS:
        candidates += _steady_clocks(stamps, q)
    choices = [np.unique(times, return_index=True) for times in candidates]
    times, rows = min(choices, key=lambda choice: _roughness(choice[0], q[choice[1]]))
    return rows, times


def _order(stamps: Array) -> Integers:
    """Keep the order of the rows, unless they are reversed or shuffled."""
    spans = np.diff(stamps)
    if spans.size and (np.median(spans) < 0 or np.mean(spans < -_DISORDER) > _SHUFFLED):
        return np.argsort(stamps, kind="stable")
    return np.arange(len(stamps))


def _steady_clocks(stamps: Array, q: Array) -> list[Array]:
    """The times of a steady clock, for each way to count its ticks between the samples."""
    spans = np.diff(stamps)
    rows = min(_SPACING_ROWS, len(stamps) // 2)
    period = np.median(stamps[rows:] - stamps[:-rows]) / rows
    if period <= 0 or np.mean(abs(spans - period)) < _STEADY * period:
        return []

    jitter = np.median(abs(spans - period))
    is_gap = spans > period + max(_LOST_JITTERS * jitter, period / 2)
    by_stamps = np.where(is_gap, spans / period, 1.0)

    # While the arm moves fast, a lost sample shows as a step of twice the usual length.
    steps = np.linalg.norm(np.diff(q, axis=0), axis=1)
    usual = median_filter(steps, _NEIGHBOURS, mode="nearest")
    scatter = median_filter(abs(np.diff(steps, prepend=steps[0])), _NEIGHBOURS, mode="nearest")
    is_clear = usual > _CLEAR_STEP * scatter
    by_angles = by_stamps.copy()
    by_angles[is_clear] = np.maximum(steps[is_clear] / usual[is_clear], 1)

    choices = np.round([np.ones(len(spans)), by_stamps, by_angles])
    counts = [np.r_[0, np.cumsum(ticks)] for ticks in np.unique(choices, axis=0)]
    return [_fitted_clock(count, stamps, _CLOCK_SMOOTHING / period) for count in counts]


def _fitted_clock(count: Array | Integers, stamps: Array, width: float) -> Array:
    """Fit a straight line to the stamps around each sample, in a Gaussian window of rows."""

    def local_mean(values: Array | Integers) -> Array:
        sums = gaussian_filter1d(np.array([values, np.ones(len(values))]), sigma, mode="constant")
        return np.asarray(sums[0] / sums[1])

    sigma = max(width, _NEIGHBOURS / 3)
    elapsed = stamps - stamps[0]
    mean_count = local_mean(count)
    mean_time = local_mean(elapsed)
    covariance = local_mean(count * elapsed) - mean_count * mean_time
    variance = local_mean(count**2) - mean_count**2
    return np.asarray(stamps[0] + mean_time + (count - mean_count) * covariance / variance)


def _roughness(times: Array, q: Array) -> float:
    """The mean squared distance of a sample from the line between its neighbours."""
    if len(times) < 3:
        return np.inf
    share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    return float(np.mean((q[1:-1] - (1 - share) * q[:-2] - share * q[2:]) ** 2))
