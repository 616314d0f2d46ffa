"""Options that several commands share, and the task and policy that they name."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

if TYPE_CHECKING:
    from oche.models.arrays import Array
    from oche.models.task import Task

ESTIMATOR_NAMES = "{estimators}"
"""In an option's help, `Command` replaces this with the names of the gradient estimators."""
METHOD_NAMES = f"{ESTIMATOR_NAMES}, pegasus, fitted-arm"
"""All learning methods. Their registry is not read, since it loads the whole simulation."""

_MOST_DEFAULT_WORKERS = 64

Run = Annotated[
    Path | None,
    Argument(metavar="[RUN]", help="A run folder. Without it, the task's initial policy is used."),
]
Config = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A task file. Without it, the run's task is used, or else the paper's.",
    ),
]
Preset = Annotated[
    str | None,
    Option(
        metavar="NAME", help="A built-in task in place of a task file: paper, human, panda or iiwa."
    ),
]
Seed = Annotated[int, Option(metavar="N", help="The seed of the noise.")]
Engine = Annotated[str, Option(metavar="NAME", help="The physics engine: pybullet or compiled.")]
Workers = Annotated[
    int,
    Option(metavar="N", help="The number of PyBullet processes. The result does not depend on it."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Force = Annotated[bool, Option("--force", help="Replace the output file if it exists.")]
Resume = Annotated[
    bool,
    Option(
        "--resume", help="Continue from the folder's checkpoint. Omitted options are read from it."
    ),
]

# The options below are None when omitted, so that the library's default applies, or the setting of
# a resumed folder.
OptionalSeed = Annotated[
    int | None, Option("--seed", metavar="N", help="The seed of the noise.  [default: 0]")
]
TrainingEngine = Annotated[
    str | None, Option(metavar="NAME", help="The physics engine: pybullet (default) or compiled.")
]
JobEngine = Annotated[
    str | None, Option(metavar="NAME", help="The physics engine: compiled (default) or pybullet.")
]
JobWorkers = Annotated[
    int | None,
    Option(metavar="N", help="The number of local processes.  [default: one for each core]"),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Steps = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The number of learning steps.  [default: 50; for fitted-arm 6; in a demo 30]",
    ),
]
Samples = Annotated[
    int | None,
    Option(metavar="N", help="The number of throws in a step.  [default: 100; for fitted-arm 5]"),
]
Features = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The features of the response surface: release-time (the default for darts), "
        "noise-sum or context.",
    ),
]
K2 = Annotated[
    float | None,
    Option("--k2", metavar="X", help="The bound k² of the weighted estimators.  [default: 10]"),
]
Fit = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="How the baseline or the surface is fitted: batch (default) or leave-one-out.",
    ),
]


class Command(TyperCommand):
    """A command that lists the estimators only when its help is shown, since that loads NumPy."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        options: list[Any] = self.params
        for option in options:
            if option.help and ESTIMATOR_NAMES in option.help:
                from oche.estimators import ESTIMATORS

                option.help = option.help.replace(ESTIMATOR_NAMES, ", ".join(ESTIMATORS))
        super().format_help(ctx, formatter)


def given(**options: object) -> dict[str, Any]:
    """The options that the user did not omit."""
    return {name: value for name, value in options.items() if value is not None}


def chosen_task(config: Path | None, preset: str | None) -> "Task | None":
    """The task that `--config` or `--preset` names, or None if both are omitted."""
    from oche.models.errors import OcheError
    from oche.models.task import Task

    if config is not None and preset is not None:
        raise OcheError(
            "--config and --preset each give a whole task; "
            "to edit a preset, write it with `oche init`"
        )
    if config is not None:
        return Task.load(config)
    if preset is not None:
        return Task.preset(preset)
    return None


def task_and_policy(folder: Path | None, chosen: "Task | None") -> tuple["Task", "Array"]:
    """The task and policy of a run folder, or else a task and its initial policy.

    If a task is chosen too, the run's policy is tried on that one.
    """
    from oche.models.task import Task
    from oche.training import sources

    if folder is None:
        task = chosen or Task()
        return task, task.initial_policy
    run = sources.Run(folder)
    task = chosen or run.task
    return task, run.policy(task)


def workers_or_all_cores(workers: int | None) -> int:
    if workers is not None:
        return workers
    if hasattr(os, "sched_getaffinity"):  # which knows the cores that this process may use
        return min(len(os.sched_getaffinity(0)), _MOST_DEFAULT_WORKERS)
    return min(os.cpu_count() or 1, _MOST_DEFAULT_WORKERS)
