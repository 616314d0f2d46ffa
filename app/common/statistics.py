"""Averages over independent episodes or batches, along the first axis, with 95% intervals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from oche.models.arrays import Array

_LOWER_QUANTILE = 0.025  # of a two-sided 95% interval
_UPPER_QUANTILE = 0.975
_VALUES_FOR_AN_INTERVAL = 6  # with fewer, even the range covers the median less often than 95%


class Interval(NamedTuple):
    """An estimate and the ends of its interval: three numbers, or three arrays of one shape."""

    value: Any
    low: Any
    high: Any

    def text(self, spec: str = ".2f") -> str:
        return f"{self.value:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def times(self, factor: float) -> "Interval":
        """Return the interval in another unit. The factor must be positive."""
        return Interval(factor * self.value, factor * self.low, factor * self.high)

    def columns(self, value: str, low: str = "low", high: str = "high") -> dict[str, Any]:
        """Return the three numbers as cells of a table's row, under these column names."""
        return {value: self.value, low: self.low, high: self.high}


def mean(values: ArrayLike) -> Interval:
    """Return the mean with Student's t interval, which is unbounded for a single value."""
    data = np.asarray(values, dtype=float)
    centre = data.mean(axis=0)
    margin = np.inf
    if len(data) > 1:
        margin = stats.t.ppf(_UPPER_QUANTILE, len(data) - 1) * stats.sem(data, axis=0)
    return Interval(centre, centre - margin, centre + margin)


def median(values: ArrayLike) -> Interval:
    """Return the median with an interval between two order statistics.

    For fewer than six values the interval is their range, which covers less than 95%.
    """
    data = np.sort(np.asarray(values, dtype=float), axis=0)
    lowest_rank = int(stats.binom.ppf(_LOWER_QUANTILE, len(data), 0.5))
    outside = max(lowest_rank - 1, 0)  # values beyond each end
    return Interval(np.median(data, axis=0), data[outside], data[-1 - outside])


def interval_name(values: int) -> str:
    """Say what the ends are that `median` gives for so many values."""
    return "95% interval" if values >= _VALUES_FOR_AN_INTERVAL else "range"


def geometric_mean(values: ArrayLike, axis: int | None = None) -> Any:
    """Return the geometric mean alone, by default over all axes."""
    return np.exp(np.log(values).mean(axis=axis))


def geometric_ratio(top: Array, bottom: Array) -> Interval:
    """Return the geometric mean of the ratios of paired values."""
    with np.errstate(over="ignore"):
        log_ratio = mean(np.log(top) - np.log(bottom))
        return Interval(*np.exp(log_ratio))


def ratio_of_means(top: Array, bottom: Array) -> Interval:
    """Return mean(top) / mean(bottom) of paired values, by the delta method on its logarithm."""
    with np.errstate(over="ignore"):
        ratio = top.mean() / bottom.mean()
        log_error = mean(top / top.mean() - bottom / bottom.mean())
        return Interval(*(ratio * np.exp(log_error)))
