"""The estimators whose gradients the study samples, and the true gradient of a task."""

from functools import partial
from typing import Any

import numpy as np

from oche.common.jobs import Job, Record
from oche.comparing import gradients
from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.noise import derived_seed
from oche.study.episodes import arm
from oche.study.methods import LIKELIHOOD_RATIO, METHODS
from oche.study.plan import Settings
from oche.training.registry import choose_method

VARIANTS: dict[str, dict[str, Any]] = {
    **{name: {"estimator": name} for name in LIKELIHOOD_RATIO},
    "surface, noise-sum": {"estimator": "surface", "features": "noise-sum"},
    "surface, leave-one-out": {"estimator": "surface", "fit": "leave-one-out"},
    **{name: {"estimator": name} for name in METHODS if name not in LIKELIHOOD_RATIO},
}
"""The arguments of `choose_method` for each estimator that is compared."""

BATCHES_PER_EPISODE = 10  # batches that are sampled for each of the study's training runs
_REFERENCE_THROWS = 2000  # for the true gradient, times `Settings.effort` (100 at full size)


def true_gradient(task: Task, policy: Array, throws: int, seed: int) -> Record:
    """The compiled engine serves whichever the study uses, since the two agree up to rounding."""
    return gradients.central_differences(arm(task), policy, throws, seed)


def true_gradient_job(task: Task, settings: Settings, policy: Array, place: str) -> Job:
    """`place` names the policy and the kind of release, as in "start-noisy"."""
    throws = _REFERENCE_THROWS * settings.effort
    seed = derived_seed(settings.seed, "true gradient")
    return Job(f"gradient-{place}", partial(true_gradient, task, policy, throws, seed))


def direction_error(sampled: Array, truth: Array) -> Array:
    """Return 1 − cos of the angle between each row and the truth. A row of zeros gives 1."""
    lengths = np.linalg.norm(sampled, axis=1) * np.linalg.norm(truth)
    cosines = sampled @ truth / np.where(lengths > 0, lengths, np.inf)
    return 1 - cosines


def sampled_gradients(
    task: Task, policy: Array, size: int, batches: range, seed: int, engine: str
) -> Record:
    """Return the gradients of each of `VARIANTS` from the same batches of `size` throws."""
    methods = {name: choose_method(**arguments) for name, arguments in VARIANTS.items()}
    return gradients.sampled_gradients(arm(task, engine), methods, policy, size, batches, seed)
