"""The study's training runs, which it calls episodes, as the paper does."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from oche.common.evaluation import HELD_OUT_THROWS
from oche.common.jobs import Job, Record, column
from oche.common.statistics import geometric_mean
from oche.comparing.runs import (
    held_out_responses,
    policies_after,
    scored_steps,
    stored_normals,
    train_for,
)
from oche.models.arrays import Array, squared_norm
from oche.models.records.history import History
from oche.models.task import Task
from oche.simulation.arm import ArmProblem
from oche.simulation.engines.registry import engine_named
from oche.simulation.noise import derived_seed, keeping_normals
from oche.simulation.throws import logged_throws
from oche.study.methods import file_name
from oche.study.plan import Key, Settings, Study
from oche.training.loop import Training
from oche.training.method import Method
from oche.training.registry import choose_method

RESCORED_THROWS = 100  # of each final policy, which PyBullet repeats as a check of the engine
_EPISODES_PER_JOB = 20  # of `trials`, whose episodes are too short to be worth a file each


def arm(task: Task, engine: str = "compiled") -> ArmProblem:
    return ArmProblem(task, engine_named(engine))


def trained(task: Task, settings: Settings, method: Method, seed: int) -> Training:
    """Train for `settings.steps` steps, or until the run diverges."""
    training = Training(arm(task, settings.engine), method, settings.samples, seed)
    train_for(training, settings.steps)
    return training


def compiled_history(task: Task, policy: Array, throws: int, seed: int) -> History:
    """Log throws on the compiled engine, which serves wherever `--engine` does not apply."""
    return logged_throws(task, policy, throws, seed, engine_named("compiled"))


def episode(task: Task, settings: Settings, method: Method, purpose: str, number: int) -> Record:
    """Run one episode, and record its whole learning curve."""
    seed = derived_seed(settings.seed, purpose, number)
    with keeping_normals(stored_normals(seed)):
        training = trained(task, settings, method, seed)
        policies = policies_after(training, scored_steps(settings.steps))
        held_out = _held_out_rms(task, policies, seed)
    batch_errors = [step.rms_m for step in training.curve]
    steps_not_taken = settings.steps - len(batch_errors)
    record = {
        "held_out_rms_m": held_out.tolist(),
        "batch_rms_m": batch_errors + batch_errors[-1:] * steps_not_taken,
        "diverged": training.diverged is not None,
        "policy": policies[-1].tolist(),
    }
    if purpose == "curves":
        in_pybullet = _rescored_misses(task, policies[-1], seed, "pybullet")
        compiled = _rescored_misses(task, policies[-1], seed, "compiled")
        record["pybullet_rms_m"] = float(np.sqrt(squared_norm(in_pybullet).mean()))
        record["engine_gap_m"] = float(abs(in_pybullet - compiled).max())
    return record


def trials(
    task: Task, settings: Settings, method: Method, purpose: str, numbers: range, marks: list[int]
) -> Record:
    """Run several episodes, and record one error for each.

    The error is the geometric mean of the held-out RMS miss after the steps in `marks`. An episode
    ends at the last of them.
    """
    settings = replace(settings, steps=marks[-1])
    seeds = [derived_seed(settings.seed, purpose, number) for number in numbers]
    errors = []
    diverged = []
    for seed in seeds:
        with keeping_normals(stored_normals(seeds[0])):
            training = trained(task, settings, method, seed)
            policies = policies_after(training, marks)
            errors.append(float(geometric_mean(_held_out_rms(task, policies, seed))))
        diverged.append(training.diverged is not None)
    return {"rms_m": errors, "diverged": diverged}


def curve_jobs(study: Study, method: Method) -> list[Job]:
    """Return a job of `episode` for each reported episode."""
    work = partial(episode, study.task, study.settings, method, "curves")
    return [
        Job(f"curves-{file_name(method)}-{number}", partial(work, number))
        for number in range(study.settings.episodes)
    ]


def trial_jobs(
    study: Study, method: Method, purpose: str, numbers: range, marks: list[int]
) -> list[Job]:
    """Divide the episodes with these numbers among jobs of `trials`."""
    work = partial(trials, study.task, study.settings, method, purpose)
    jobs = []
    for first in range(0, len(numbers), _EPISODES_PER_JOB):
        share = numbers[first : first + _EPISODES_PER_JOB]
        name = f"{purpose}-{file_name(method)}-steps{marks[-1]}-{share[0]}"
        jobs.append(Job(name, partial(work, share, marks)))
    return jobs


def method_for(study: Study, estimator: str, steps: int) -> Method:
    """Return the estimator as tuned for this budget, or else with its defaults."""
    return study.tuned.get((estimator, steps)) or choose_method(estimator)


def reported_errors(
    study: Study, heading: str, runs: Mapping[Key, tuple[Method, int]]
) -> dict[Key, Array]:
    """Return the held-out RMS miss in each reported episode, for each (method, steps) of `runs`.

    A method that is tuned for the full budget has learning curves, and its error is read from
    those. Any other method runs shorter episodes with the same seeds.
    """
    settings = study.settings

    def has_curves(method: Method) -> bool:
        return method == method_for(study, str(method.estimator), settings.steps)

    jobs = {}
    for key, (method, steps) in runs.items():
        if has_curves(method):
            jobs[key] = curve_jobs(study, method)
        else:
            jobs[key] = trial_jobs(study, method, "curves", range(settings.episodes), [steps])
    errors = {}
    for key, records in study.grouped(heading, jobs).items():
        method, steps = runs[key]
        if has_curves(method):
            mark = scored_steps(settings.steps).index(steps)
            errors[key] = column(records, "held_out_rms_m")[:, mark]
        else:
            errors[key] = np.hstack([record["rms_m"] for record in records])
    return errors


def learning_errors(episodes: list[Record]) -> Array:
    """Return format 1's measure of each episode: the geometric mean of its scores after step 0."""
    after_the_start = [record["held_out_rms_m"][1:] for record in episodes]
    return geometric_mean(after_the_start, axis=1)


def _held_out_rms(task: Task, policies: Array, seed: int) -> Array:
    return np.sqrt(-held_out_responses(arm(task), policies, HELD_OUT_THROWS, seed))


def _rescored_misses(task: Task, policy: Array, seed: int, engine: str) -> Array:
    """Return the misses (throws, D) of the first held-out throws."""
    chunks = arm(task, engine).misses(policy[None], RESCORED_THROWS, seed)
    return np.hstack(list(chunks))[0]
