"""Where a group of darts should be aimed, and how sure that advice is.

Places on the board are (right, up) from the bull in m, and scores are points a dart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oche.analysis.group import Group
from oche.analysis.score_map import ScoreMap, resolvable, score_map
from oche.common.statistics import Interval, mean
from oche.models.arrays import Array
from oche.models.errors import warn
from oche.models.props import beds, points_at
from oche.models.task.parts import Target
from oche.simulation.noise import derived_seed

USUAL_AIMS = {"treble 20": beds()["T20"], "treble 19": beds()["T19"], "bull": (0.0, 0.0)}

_PLAUSIBLE_GROUPS = 200  # five of them lie beyond each end of an interval
_TAILS = (0.025, 0.975)  # of a 95% interval
_CONFIDENCE = 0.95  # of the bound on the loss
_OTHER_SPREADS = 0.005 * 2 ** (np.arange(-2, 36) / 8)  # m: from 4 mm to 10 cm, eight to a doubling
_FEW_DARTS = 10  # with fewer, a standard deviation may be off by a factor of two

# A group is not Gaussian if its own darts' score differs from the map's by both of these.
_MISFIT_MARGINS = 2.0  # half-widths of the 95% interval, or about four standard errors
_MISFIT_SHARE = 0.05  # of the map's score


class Scaled(NamedTuple):
    """What is best for a group of the same shape and another size."""

    spread: float
    best_aim: Array
    score: float
    usual_scores: dict[str, float]


@dataclass(frozen=True, eq=False)
class Advice:
    name: str
    group: Group
    aimed_at: Array
    """The place from which the hits are counted."""
    map: ScoreMap
    best_aim: Array
    """Where the group's centre should lie."""
    score: Interval
    """With the centre there. The interval allows for the error in the group's covariance."""
    plausible_aims: Array
    """The best aims of other groups that could have given these hits: (groups, 2)."""
    loss: float
    """In 95% of those groups, `best_aim` scores within this of their own best."""
    replayed: Interval
    """The score of the darts themselves, strays included, when they are moved to `best_aim`."""
    as_thrown: Interval
    """The score of the darts where they landed."""
    scaled: list[Scaled]


def aim_on_board(target: Target) -> Array:
    """A task's aim, right and up from the bull."""
    _, left, up = target.aim - target.centre
    return np.array([-left, up])


def mean_spread(covariance: Array) -> float:
    """The root of the two axes' mean variance. For a round group it is σ."""
    return float(np.sqrt(np.trace(covariance) / 2))


def advice_for(name: str, group: Group, aimed_at: Array, seed: int) -> Advice:
    expected = score_map(group.covariance)
    best_aim = expected.best_aim()
    score = expected.at(best_aim)

    scores = []
    losses = []
    plausible_aims = []
    for covariance in group.plausible_covariances(_PLAUSIBLE_GROUPS, derived_seed(seed, "aim")):
        plausible = score_map(covariance)
        plausible_aims.append(plausible.best_aim())
        scores.append(plausible.at(best_aim))
        losses.append(plausible.points.max() - scores[-1])
    low, high = np.quantile(scores, _TAILS).tolist()

    return Advice(
        name=name,
        group=group,
        aimed_at=aimed_at,
        map=expected,
        best_aim=best_aim,
        score=Interval(score, min(low, score), max(high, score)),
        plausible_aims=np.array(plausible_aims),
        loss=float(np.quantile(losses, _CONFIDENCE)),
        replayed=_mean_score(group.hits - group.bias.value + best_aim),
        as_thrown=_mean_score(group.hits + aimed_at),
        scaled=[_scaled(group.covariance, spread) for spread in _OTHER_SPREADS.tolist()],
    )


def warn_if_unsure(advice: Advice) -> None:
    """Warn if the darts are very few, or score otherwise than a Gaussian group would."""
    count = len(advice.group.members)
    if count < _FEW_DARTS:
        warn(
            f"{count} darts say little about a group, so the best aim is a guess; throw 50 or more"
        )
        return
    expected = advice.score.value
    replayed = advice.replayed
    # Darts that all score alike have an empty interval, although one more might have missed.
    margin = max(replayed.high - replayed.value, 2 * expected / count)
    if abs(replayed.value - expected) > max(_MISFIT_MARGINS * margin, _MISFIT_SHARE * expected):
        warn(
            f"the group is not Gaussian, so its map is only a guide: moved to the best aim, the "
            f"darts themselves score {replayed.value:.1f} points each, and not {expected:.1f}"
        )


def _mean_score(places: Array) -> Interval:
    score = mean(points_at(*places.T))
    return Interval(float(score.value), max(float(score.low), 0.0), float(score.high))


def _scaled(covariance: Array, spread: float) -> Scaled:
    covariance = resolvable(covariance)
    expected = score_map(covariance * (spread / mean_spread(covariance)) ** 2)
    best_aim = expected.best_aim()
    usual_scores = {name: expected.at(aim) for name, aim in USUAL_AIMS.items()}
    return Scaled(spread, best_aim, expected.at(best_aim), usual_scores)
