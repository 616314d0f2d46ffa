"""The rows of a learning curve. Each describes a training batch, so none is held out."""

import math
from typing import NamedTuple

from oche.common.response_evaluation import distinct_texts
from oche.models.records.history import response_spread
from oche.simulation.problem import Scores

DIVERGED_RATIO = 3.0
"""A batch has run away if its RMS miss is so many times the first batch's."""
_DIVERGED_FALL = DIVERGED_RATIO**2 - 1  # the same, as a fall in −miss² over its first size


class Step(NamedTuple):
    """One batch of throws at a target."""

    step: int
    throws: int
    """So far, this batch included."""
    rms_m: float
    mean_miss_m: float
    fit_quality: float | None

    @classmethod
    def of(cls, step: int, throws: int, scores: Scores, fit_quality: float | None) -> "Step":
        assert scores.miss is not None
        rms = math.sqrt(abs(scores.response.mean()))
        return cls(step, throws, rms, float(scores.miss[:, -1].mean()), fit_quality)

    @property
    def episodes(self) -> int:
        return self.throws

    @property
    def response(self) -> float:
        return -self.rms_m * self.rms_m

    @property
    def note(self) -> str:
        return f"batch RMS {100 * self.rms_m:.1f} cm"

    def has_run_away(self, first: "Step") -> bool:
        return self.rms_m > DIVERGED_RATIO * first.rms_m

    def runaway(self, first: "Step") -> str:
        return f"the RMS miss grew from {first.rms_m:.3g} m to {self.rms_m:.3g} m"

    def progress(self, first: "Step") -> str:
        return (
            f"RMS miss: {100 * first.rms_m:.1f} cm in the first batch, "
            f"{100 * self.rms_m:.1f} cm in the last"
        )


class ResponseStep(NamedTuple):
    """One batch of any other problem."""

    step: int
    episodes: int
    """So far, this batch included."""
    response: float
    """The batch's mean."""
    spread: float
    """The standard deviation of its responses."""

    @classmethod
    def of(
        cls, step: int, episodes: int, scores: Scores, fit_quality: float | None
    ) -> "ResponseStep":
        response = scores.response
        spread = response_spread(response) if response.min() < response.max() else 0.0
        return cls(step, episodes, float(response.mean()), spread)

    @property
    def note(self) -> str:
        return f"batch response {self.response:.4g}"

    def has_run_away(self, first: "ResponseStep") -> bool:
        """A first batch whose responses are all zero gives no size by which to judge a fall."""
        size = max(abs(first.response), first.spread)
        return size > 0 and first.response - self.response > _DIVERGED_FALL * size

    def runaway(self, first: "ResponseStep") -> str:
        return f"the mean response fell from {first.response:.3g} to {self.response:.3g}"

    def progress(self, first: "ResponseStep") -> str:
        before, after = distinct_texts(first.response, self.response)
        return f"mean response: {before} in the first batch, {after} in the last"
