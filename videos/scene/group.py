"""A group of throws of one policy: their replays, their scatter, and their misses in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from oche.models.arrays import Array
from oche.models.lengths import cm_decimals
from oche.models.records.history import History
from oche.models.task import Task
from oche.videos.scene.replay import Replay, Replayer

SIDES = {"right": ("left", "right"), "up": ("low", "high"), "long": ("short", "long")}
"""The words for a negative and a positive miss, by the name of the axis."""
FEWEST_FOR_REGION = 5  # throws; with fewer, the prediction region is too vague to draw
_COVERAGE = 0.95


@dataclass(frozen=True, eq=False)
class ThrowGroup:
    """Throws that are shown together. Only the arm of the first is drawn."""

    task: Task
    replays: Sequence[Replay]
    title: str

    @property
    def misses(self) -> Array:
        """The misses (N, D), in m."""
        return np.array([replay.miss for replay in self.replays])

    @property
    def rms(self) -> float:
        squared_distances = (self.misses**2).sum(axis=1)
        return float(np.sqrt(squared_distances.mean()))

    def outcome(self) -> str:
        """Return a caption: the RMS miss of several throws, or the miss of a single one."""
        if len(self.replays) > 1:
            return f"RMS miss {rms_text(self.rms)} in {len(self.replays):,} throws"
        (replay,) = self.replays
        words = outcome(self.task, replay)
        return f"miss {words}" if replay.arrived else words


def replayed(
    replayer: Replayer, history: History, indices: Sequence[int], title: str
) -> ThrowGroup:
    """Replay the throws of the history that have these indices."""
    replays = [replayer.replay(history, index, with_arm=index == indices[0]) for index in indices]
    return ThrowGroup(replayer.task, replays, title)


def prediction_region(misses: Array) -> tuple[Array, Array]:
    """Return the ellipse that holds a further throw 95% of the time, if misses (n, D) are normal.

    The results are its centre and its half axes, one a row; for D = 1 it is an interval. The mean
    and the covariance S are only estimates, so the edge lies at

        dᵀS⁻¹d = D(n² − 1) / (n(n − D)) · F(D, n − D),

    where F is the 95% quantile of the F distribution. For large n this tends to that of χ²(D).
    """
    n, axes = misses.shape
    quantile = fdtri(axes, n - axes, _COVERAGE)
    edge = axes * (n**2 - 1) / (n * (n - axes)) * quantile
    covariance = np.atleast_2d(np.cov(misses.T))
    variances, directions = np.linalg.eigh(covariance)
    lengths = np.sqrt(edge * np.maximum(variances, 0))
    return misses.mean(axis=0), (directions * lengths).T


def rms_text(rms: float) -> str:
    return f"{100 * rms:.{cm_decimals(rms)}f} cm"


def in_words(miss: Array, axis_names: Sequence[str]) -> str:
    """Describe a miss, as in "2.1 cm left, 0.4 cm high"."""
    parts = []
    for component, name in zip(miss, axis_names):
        negative, positive = SIDES[name]
        side = positive if component > 0 else negative
        parts.append(f"{100 * abs(component):.1f} cm {side}")
    return ", ".join(parts)


def failure(task: Task) -> str:
    """Describe a throw that never arrived."""
    return "stayed below the rim" if task.target.is_bin else "fell short"


def outcome(task: Task, replay: Replay) -> str:
    """Describe how one throw ended."""
    words = in_words(replay.miss, task.target.axis_names)
    return words if replay.arrived else f"{failure(task)}, and scores as {words}"
