"""The mean response of a problem that has no miss, with its interval."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import plural
from oche.models.records.history import response_spread

_UPPER_QUANTILE = 0.975  # of a two-sided 95% interval
_FEWEST_TO_DOMINATE = 1000  # episodes, among which one with this share of the variance dominates:
_DOMINANT_SHARE = 0.5
_LEAST_DIGITS = 3
_MOST_DIGITS = 15


@dataclass(frozen=True, repr=False)
class ResponseEvaluation:
    """A policy's mean response on held-out noise, and its 95% interval."""

    episodes: int
    response: float
    response_interval: tuple[float, float]
    doubts: tuple[str, ...] = ()
    """Warnings that the interval may not hold."""

    def described(self) -> str:
        """Return the mean with its interval, in enough digits to tell the ends apart."""
        low, high = self.response_interval
        mean, low_text, high_text = distinct_texts(self.response, low, high)
        episodes = f"{self.episodes:,} {plural('episode', self.episodes)}"
        return f"{mean} (95% interval {low_text} to {high_text}, {episodes})"

    def __repr__(self) -> str:
        warnings = [f"Warning: {doubt}" for doubt in self.doubts]
        return "\n  ".join([f"Evaluation: mean response {self.described()}", *warnings])


def distinct_texts(*values: float) -> list[str]:
    """Write numbers with two significant digits of the distance between the extremes."""
    size = max(map(abs, values))
    width = max(values) - min(values)
    digits = _LEAST_DIGITS
    if 0 < width < math.inf:
        digits = math.floor(math.log10(size)) - math.floor(math.log10(width)) + 2
    whole_digits = len(f"{size:.0f}") if size < 10**6 else 0  # these need no exponent
    digits = min(max(digits, whole_digits, _LEAST_DIGITS), _MOST_DIGITS)
    return [f"{value:.{digits}g}" for value in values]


class _Moments:
    """Running sums, in the origin and unit of the first chunk, so that no scale loses digits."""

    def __init__(self, first: Array) -> None:
        self.origin = float(first.mean())
        self.unit = response_spread(first)
        self.count = 0
        self.total = 0.0
        self.squares = 0.0
        self.lowest = math.inf
        self.highest = -math.inf
        self.is_binary = True

    def add(self, responses: Array) -> None:
        scaled = (responses - self.origin) / self.unit
        self.count += len(scaled)
        self.total += float(scaled.sum())
        self.squares += float(scaled @ scaled)
        self.lowest = min(self.lowest, float(scaled.min()))
        self.highest = max(self.highest, float(scaled.max()))
        self.is_binary &= bool(np.isin(responses, (0, 1)).all())

    @property
    def mean(self) -> float:
        return self.origin + self.unit * self.total / self.count

    @property
    def scatter(self) -> float:
        """The sum of the squared deviations from the mean."""
        return max(self.squares - self.total**2 / self.count, 0.0)

    @property
    def largest_share(self) -> float:
        """The share of the scatter that one episode makes up at most."""
        middle = self.total / self.count
        largest = max(self.highest - middle, middle - self.lowest)
        return largest**2 / self.scatter if self.scatter else 0.0

    def interval(self) -> tuple[float, float]:
        """Student's t interval, or Wilson's for a rate, which also holds near 0 and 1."""
        from scipy import special  # which takes a moment to load

        if self.count == 1:
            return -math.inf, math.inf
        if self.is_binary:
            rate = round(self.mean * self.count) / self.count
            prior = special.ndtri(_UPPER_QUANTILE) ** 2 / self.count
            centre = (rate + prior / 2) / (1 + prior)
            margin = math.sqrt(prior * rate * (1 - rate) + prior**2 / 4) / (1 + prior)
            return float(max(centre - margin, 0)), float(min(centre + margin, 1))
        standard_error = self.unit * math.sqrt(self.scatter / (self.count - 1) / self.count)
        margin = float(special.stdtrit(self.count - 1, _UPPER_QUANTILE)) * standard_error
        return self.mean - margin, self.mean + margin


def summarise_responses(
    chunks: Iterable[Array], progress: Callable[[int], None] | None = None
) -> ResponseEvaluation:
    """Score finite responses that come in flat chunks."""
    moments = None
    for responses in chunks:
        moments = moments or _Moments(responses)
        moments.add(responses)
        if progress:
            progress(moments.count)
    assert moments is not None

    doubts: tuple[str, ...] = ()
    share = moments.largest_share
    if moments.count >= _FEWEST_TO_DOMINATE and share > _DOMINANT_SHARE and not moments.is_binary:
        doubts = (
            "rare episodes dominate the response, so its interval may not hold: one of "
            f"{moments.count:,} makes up {share:.0%} of its variance. Evaluate far more episodes",
        )
    return ResponseEvaluation(moments.count, moments.mean, moments.interval(), doubts)
