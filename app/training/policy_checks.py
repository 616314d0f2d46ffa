"""Checks on a learnt policy: is it clearly worse than the first, and does it keep its limits?"""

import math
import warnings

import numpy as np

from oche.common.evaluation import HELD_OUT_THROWS, LEAST_WITHIN_LIMITS, evaluate
from oche.common.response_evaluation import distinct_texts
from oche.models.arrays import Array
from oche.models.errors import OcheWarning, warn
from oche.models.records.history import response_spread
from oche.models.records.key_checks import NotFinite
from oche.models.task import Task
from oche.optimise.learning_method import LearningMethod
from oche.simulation.problem import AimingSimulator, Simulator

_CLEARLY_WORSE = 1.1  # the factor on the RMS miss from which a policy counts as worse
_CLEARLY_LOWER = 0.2  # likewise, the fall in any other response, in its standard deviations
_SAMPLE_SIZES = 20, 200, HELD_OUT_THROWS  # throws of each policy, tried in turn
_RUN_OVER_CHECK = 4  # a run on a user's problem has at least so many times its check's episodes
_LARGEST_SQUARE = 1e6  # m²: what a throw counts for at most, and if its motion overflows
_ERRORS_TO_STOP = 3.0  # standard errors by which a sample must show no harm, to end the check early
_ERRORS_TO_WARN = 2.0  # standard errors by which the largest sample must show harm
_LIMIT_THROWS = 200  # that show whether a stored policy keeps its limits
_ADVICE = "Try more samples, a smaller step size or another estimator"


def regression_warning(before_m: float, after_m: float) -> str:
    return (
        f"training made the policy worse: its held-out RMS miss grew from {100 * before_m:.1f} to "
        f"{100 * after_m:.1f} cm. {_ADVICE}"
    )


def regression(problem: Simulator, first: Array, last: Array, seed: int, used: int) -> str | None:
    """Return a warning if `last` is clearly worse than `first` under one held-out noise.

    A few episodes show a plain improvement, so the check costs a good run little. A user's episodes
    may be slow, so there the larger samples must be small beside the episodes that the run `used`.
    """
    if np.array_equal(first, last):
        return None
    is_aiming = isinstance(problem, AimingSimulator)
    smallest, *larger = _SAMPLE_SIZES
    affordable = [size for size in larger if is_aiming or _RUN_OVER_CHECK * 2 * size <= used]
    for episodes in (smallest, *affordable):
        try:
            with np.errstate(all="ignore"):
                before, after = problem.responses(np.array([first, last]), episodes, seed)
        except NotFinite as error:
            return f"the trained policy could not be checked on held-out noise: {error}"
        if is_aiming:
            before, after = np.fmax([before, after], -_LARGEST_SQUARE)
            harm = _CLEARLY_WORSE**2 * before - after
        else:
            harm = (before - after) / response_spread(before) - _CLEARLY_LOWER
        standard_error = harm.std(ddof=1) / math.sqrt(episodes)
        if harm.mean() < -_ERRORS_TO_STOP * standard_error:
            return None
    if harm.mean() <= _ERRORS_TO_WARN * standard_error:
        return None
    if is_aiming:
        return regression_warning(math.sqrt(abs(before.mean())), math.sqrt(abs(after.mean())))
    higher, lower = distinct_texts(before.mean(), after.mean())
    return (
        f"training made the policy worse: its held-out mean response fell from {higher} to "
        f"{lower}. {_ADVICE}"
    )


def warn_of_stored_policies(method: LearningMethod, model: Task | None) -> None:
    """Warn if a stored learner's policies break the limits, which an earlier release allowed.

    The policies stay as they were stored. The next step of learning brings them within the limits.
    """
    if method.correction:
        model = method.correction.task
    if model is None or not model.controller.keep_limits:
        return
    with warnings.catch_warnings(action="ignore", category=OcheWarning):
        policies = method.ask(), method.best()
        scores = [evaluate(model, policy, _LIMIT_THROWS, engine="compiled") for policy in policies]
    share = min(score.within_limits for score in scores)
    if share < LEAST_WITHIN_LIMITS:
        warn(
            f"only {share:.0%} of the stored policy's throws keep every limit in the model, so do "
            "not run it on a robot; a new learner that starts from it moves it within the limits"
        )
