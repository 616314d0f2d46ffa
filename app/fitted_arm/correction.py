"""One update of `fitted-arm`: correct the model from all throws, and choose policies in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oche.common.folders import write_task_files
from oche.estimators.result import Estimate
from oche.fitted_arm.findings import Change, jitter_change, release_changes
from oche.fitted_arm.fitted_model import fit_model
from oche.fitted_arm.identification import MapEstimate
from oche.fitted_arm.miss_warnings import miss_warnings
from oche.fitted_arm.observed import Observed, observed, recent
from oche.fitted_arm.search import Search
from oche.models.arrays import Array
from oche.models.records.files import PathLike
from oche.models.records.history import History
from oche.models.task import Task
from oche.models.task.physics import Physics
from oche.simulation.noise import derived_seed

# The names of the random streams. They are part of the stored formats, so they cannot change.
_FIT_STREAM = "rehearsal"
_SEARCH_STREAM = "practice"


@dataclass(frozen=True, eq=False)
class Correction:
    """A model that was corrected from throws, and the policies that it recommends."""

    task: Task
    """The corrected model, with a URDF of its own."""
    policy: Array
    """The best policy, given what is still uncertain about the arm."""
    next_policy: Array
    """The best policy if the corrected model were exact. Throwing it teaches the fit more."""
    predicted_rms_m: float
    """The RMS miss of `policy` on the real arm, with what is still uncertain included."""
    changes: tuple[Change, ...]
    fit_quality: float
    doubts: tuple[str, ...]
    """The warnings about the fit."""
    throws: int

    def lines(self) -> list[str]:
        """Describe the prediction and the clear changes."""
        clear = [f"  {change}" for change in self.changes if change.is_clear]
        heading = f"Clear changes to the model, from {self.throws:,} throws:"
        if not clear:
            heading += " none"
        lines = [f"Predicted RMS miss: {100 * self.predicted_rms_m:.1f} cm"]
        if self.task.arm.gripper_delay:
            command = self.task.physics.clock.gripper_command
            lines.append(f"Command the gripper {command:.3f} s after the motion starts")
        return [*lines, heading, *clear]

    def save(self, folder: PathLike) -> None:
        """Write the corrected model as task.toml and arm.urdf."""
        write_task_files(Path(folder), self.task, replace=True)

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.doubts]
        return "\n".join(self.lines() + warnings)


class Memory(NamedTuple):
    """The results of one update from which the next one starts."""

    estimate: MapEstimate
    optima: Array
    """The local optima in the most probable arm, the best first."""
    policy: Array


class Update(NamedTuple):
    correction: Correction
    memory: Memory
    gradient: Estimate
    """The model's, at the policy thrown last."""
    physics: Physics
    """That of the corrected task, with time steps for the latest release that is expected."""


def correct(
    histories: Sequence[History], model: Task, *, seed: int = 0, aims: Sequence[Array] | None = None
) -> tuple[Correction, Physics]:
    """Correct a model from histories of any policies. Also return the physics of its `Update`.

    `aims` are the points from which each history's misses were measured, if not all are the model's
    aim. The error that the fit finds in the target's place is common to all of them. Warnings are
    not issued, but listed in the correction's `doubts`.
    """
    summaries = [observed(history, model) for history in histories]
    if aims is not None:
        summaries = [
            batch._replace(aim_offset=aim - model.target.aim)
            for batch, aim in zip(summaries, aims, strict=True)
        ]
    result = update(model, recent(summaries), seed)
    return result.correction, result.physics


def update(
    model: Task, batches: Sequence[Observed], seed: int, memory: Memory | None = None
) -> Update:
    """Fit the model, and search it."""
    fit_seed = derived_seed(seed, _FIT_STREAM)
    generator = np.random.default_rng(derived_seed(seed, _SEARCH_STREAM, len(batches)))
    with np.errstate(all="ignore"):  # a model or a policy that is only tried may overflow
        fitted = fit_model(model, batches, fit_seed, generator, memory.estimate if memory else None)
        search = Search(fitted, batches, generator)
        optima = search.optima(memory.optima if memory else None)
        policy = search.conservative_policy(optima[0], memory.policy if memory else None)
        predicted_rms = search.predicted_rms(policy)
        gradient_terms = search.gradient_terms(batches[-1].policy)
        warnings = tuple(miss_warnings(model, batches, fitted, search, policy))

    arm = fitted.arm
    throws = sum(batch.throws for batch in batches)
    of_release = release_changes(model, fitted.release) if fitted.release else ()
    correction = Correction(
        task=arm.task,
        policy=policy,
        next_policy=optima[0],
        predicted_rms_m=predicted_rms,
        changes=(*arm.changes, *of_release, jitter_change(model, arm.task, throws)),
        fit_quality=arm.quality,
        doubts=warnings,
        throws=throws,
    )
    gradient = Estimate(gradient_terms, fit_quality=arm.quality, doubts=warnings)
    return Update(correction, Memory(arm.estimate, optima, policy), gradient, fitted.physics)
