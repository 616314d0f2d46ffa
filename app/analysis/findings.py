"""Measure one set of throws in every way that its source allows, and warn of contradictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from oche.analysis.aim import Advice, advice_for, aim_on_board
from oche.analysis.budget import Budget, noise_budget
from oche.analysis.costs import Costs, costs
from oche.analysis.group import group_of
from oche.analysis.sources import Throws
from oche.analysis.stop_usage import StopUsage, stop_usage
from oche.analysis.window import Window, path_gap, release_window
from oche.common.evaluation import Evaluation, summarise
from oche.common.report import cm
from oche.common.statistics import mean
from oche.models.arrays import Array, squared_norm
from oche.models.errors import warn

MOST_COSTED = 500
"""The costs use at most this many throws. More add little, and pairing them takes cubic time."""

_TOP_SPEED_FACTOR = 2.0  # times the slowest perfect throw: the fastest that the cloud may become

# When a log disagrees with its task. These were chosen by trial.
_LANDING_SHARE = 0.3  # of the RMS miss, between logged and predicted landings
_LANDING_TOLERANCE = 0.005  # m; a smaller difference never draws a warning
_SPREAD_RATIO = 1.25  # between the logged spread and the task's
_FEW_THROWS = 20  # at this count the bound on the variance is doubled, as rare misses may be absent

_LENGTH_ROUNDING = 1e-9  # m
_VARIANCE_ROUNDING = 1e-12  # m²


@dataclass(frozen=True, eq=False)
class Findings:
    """What was measured. A part is `None`, or empty, if the source lacks what it needs."""

    throws: Throws
    score: Evaluation
    on_target: float
    """The share of the throws that land within the radius."""
    costs: Costs
    top_speed: float
    """The highest mean speed that the tolerance cost tried."""
    budget: Budget | None
    window: Window | None
    path_gap: float | None
    stop_usage: Sequence[StopUsage]
    advice: Advice | None

    @property
    def name(self) -> str:
        return self.throws.name


def findings_of(
    throws: Throws, radius: float, seed: int, progress: Callable[[int], None]
) -> Findings:
    """Measure the throws. `progress` gets the number of the noise budget's blocks that are done."""
    score = summarise([throws.miss])
    cloud = throws.releases.thinned(MOST_COSTED)
    top_speed = max(_TOP_SPEED_FACTOR * cloud.least_speed(), float(cloud.speed.mean()))

    def distance_from_aim(speed: Array, elevation: Array) -> Array:
        return np.sqrt(squared_norm(cloud.miss_at(speed, elevation)))

    task = throws.task
    policy = throws.policy
    found = Findings(
        throws=throws,
        score=score,
        on_target=float(np.mean(squared_norm(throws.miss) <= radius**2)),
        costs=costs(distance_from_aim, cloud.speed, cloud.elevation, top_speed),
        top_speed=top_speed,
        budget=None if policy is None else noise_budget(task, policy, seed, progress),
        window=None if policy is None else release_window(task, policy, radius),
        path_gap=None if policy is None else path_gap(task, policy),
        stop_usage=_stop_usage_if_logged(throws),
        advice=_advice_if_on_board(throws, seed),
    )

    for warning in score.doubts:
        warn(warning)
    _check_landings(throws, score)
    if found.budget and throws.simulated:
        _check_rare_releases(throws, score, found.budget)
    elif found.budget:
        _check_logged_spread(throws, found.budget)
    return found


def _stop_usage_if_logged(throws: Throws) -> list[StopUsage]:
    """An arm that takes positions has no model of its stops and motors."""
    history = throws.history
    if throws.task.controller.takes_positions:
        return []
    if history is None or any(getattr(history, key) is None for key in ("steps", "q", "u")):
        return []
    return stop_usage(throws.task, history)


def _advice_if_on_board(throws: Throws, seed: int) -> Advice | None:
    """Where an arm should aim, if it misses a dartboard along both axes."""
    target = throws.task.target
    if throws.history is None or target.axis_names != ("right", "up"):
        return None
    return advice_for(throws.name, group_of(throws.miss), aim_on_board(target), seed)


def _check_landings(throws: Throws, score: Evaluation) -> None:
    """Warn if the logged misses are not where the task's ballistics take the logged releases."""
    difference = np.sqrt(squared_norm(throws.miss - throws.releases.miss).mean())
    if difference > max(_LANDING_SHARE * score.rms_m, _LANDING_TOLERANCE):
        warn(
            f"the logged misses lie {100 * difference:.1f} cm RMS from where the logged releases "
            "would land in this task. The costs and the curve of perfect throws use the releases; "
            "check the task's target and arm"
        )


def _check_rare_releases(throws: Throws, score: Evaluation, budget: Budget) -> None:
    """Explain a spread in the budget that exceeds the RMS miss, which looks impossible."""
    _, highest_rms = score.rms_interval_m
    if budget.together.low > highest_rms + _LENGTH_ROUNDING:
        spread = cm(budget.together.value, score.rms_m)
        rms = cm(score.rms_m, score.rms_m)
        warn(
            f"{throws.name.lower()}: releases too rare to be among the {len(throws.miss):,} throws "
            f"raise the spread to {spread} cm, above their RMS miss of {rms} cm. "
            "The noise budget includes them"
        )


def _check_logged_spread(throws: Throws, budget: Budget) -> None:
    """Warn if the task's noise does not explain the spread of a log's misses."""
    count = len(throws.miss)
    offsets = throws.miss - throws.miss.mean(axis=0)
    logged_variance = mean(squared_norm(offsets) * count / (count - 1))
    small_sample_factor = 1 + _FEW_THROWS / count
    least = logged_variance.low / _SPREAD_RATIO**2
    most = (logged_variance.high + _VARIANCE_ROUNDING) * _SPREAD_RATIO**2 * small_sample_factor
    task_spread = budget.together.value
    if not least <= task_spread**2 + _VARIANCE_ROUNDING <= most:
        logged_spread = np.sqrt(logged_variance.value)
        warn(
            f"the logged misses spread by {100 * logged_spread:.1f} cm, but the task's noise gives "
            f"{100 * task_spread:.1f} cm, so the noise budget may not describe this log"
        )
