"""What the marks of the release say about its timing.

A log's mark is either the measured departure or only the gripper's command. A mark that is later
than its table planned makes the throw late. A gripper's delay comes on top, and `release_fit.py`
finds that from the landings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oche.fitted_arm.observed import Observed
from oche.models.arrays import Array
from oche.models.task import Task

LARGEST_JITTER = 0.33  # share of controller.duration; a task refuses over a third
_JITTER_PRIOR_THROWS = 6  # the model's own release jitter counts for so many throws
_JITTER_DECIMALS = 9  # so that equal release times give a jitter of exactly zero
_CLEAR_ERRORS = 4  # standard errors; a clear lateness must also exceed half a time step


class Timing(NamedTuple):
    lateness: float
    """The mean time by which the marks come later than planned, in s."""
    is_clearly_late: bool
    """Whether that differs from zero by more than chance."""
    jitter: float
    """The standard deviation of the marks, or the model's jitter if they are commands."""
    marks_are_commands: bool
    """Whether they only repeat the table's, and so say nothing about the jitter."""


def timing_of(model: Task, batches: Sequence[Observed]) -> Timing:
    duration = model.controller.duration
    same_time = model.controller.dt / 2
    with_plan = [batch for batch in batches if batch.mark is None or batch.planned_mark is not None]
    lateness = np.concatenate([_lateness(batch, model) for batch in with_plan or batches])
    count = len(lateness)
    mean = float(lateness.mean())

    spread = np.ptp(lateness) if count > 1 else abs(mean)
    if all(batch.mark is not None for batch in with_plan or batches) and spread <= same_time:
        return Timing(mean, abs(mean) > same_time, model.noise.release, True)

    squares = _JITTER_PRIOR_THROWS * model.noise.release**2 + count * lateness.var()
    variance = squares / (_JITTER_PRIOR_THROWS + count - 1)
    jitter = min(np.sqrt(variance).round(_JITTER_DECIMALS), LARGEST_JITTER * duration)
    standard_error = np.sqrt(max(variance, lateness.var()) / count)
    is_clear = abs(mean) > max(_CLEAR_ERRORS * standard_error, same_time)
    return Timing(mean, bool(is_clear), float(jitter), False)


def _lateness(batch: Observed, model: Task) -> Array:
    if batch.mark is not None and batch.planned_mark is not None:
        return batch.mark - batch.planned_mark
    lateness = batch.release_time - model.controller.duration
    if batch.mark is not None and np.ptp(lateness) <= model.controller.dt / 2:
        # The table is not known. One early mark for all its throws is a command, early on purpose.
        return np.maximum(lateness, 0)
    return lateness
