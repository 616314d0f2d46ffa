"""The command `oche train`. Its training and its report also serve `oche demo`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Exit, Option

from oche.cli import options
from oche.cli.console import peak_demand_lines, report, resumable
from oche.common.progress import progress_bar
from oche.models.errors import normalised_name, warn

if TYPE_CHECKING:
    from oche import Evaluation, Result, Task

_EXIT_DIVERGED = 1

RunFolder = Annotated[
    Path, Option(metavar="RUN", help="The run folder: new, empty, or one to resume.")
]
_Estimator = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"The learning method: one of {options.METHOD_NAMES}.  "
        "[default: fitted-dynamics; pegasus for an arm that takes positions]",
    ),
]
_Optimizer = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The step rule: ascent, adam or gauss-newton. The default suits the estimator.",
    ),
]
_StepSize = Annotated[
    float | None,
    Option(metavar="X", help="The step size. The default suits the estimator and the optimizer."),
]
_Cap = Annotated[
    float | None, Option(metavar="X", help="The longest step that ascent takes.  [default: 0.1]")
]
_Model = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A task file with a rough model. fitted-arm corrects it; "
        "other methods only keep its limits.",
    ),
]


class Trained(NamedTuple):
    """A finished training, with held-out scores of its first and its kept policy."""

    task: "Task"
    result: "Result"
    before: "Evaluation"
    after: "Evaluation"
    seed_and_engine: dict[str, Any]
    """Keyword arguments for further throws. A default that was not changed may be absent."""


def train(
    out: RunFolder,
    estimator: _Estimator = None,
    optimizer: _Optimizer = None,
    steps: options.Steps = None,
    samples: options.Samples = None,
    step_size: _StepSize = None,
    cap: _Cap = None,
    features: options.Features = None,
    k2: options.K2 = None,
    fit: options.Fit = None,
    config: options.Config = None,
    preset: options.Preset = None,
    model: _Model = None,
    seed: options.OptionalSeed = None,
    engine: options.TrainingEngine = None,
    workers: options.Workers = 1,
    resume: options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Train a policy into a run folder, and score it on held-out noise."""
    asked = options.given(
        estimator=estimator,
        optimizer=optimizer,
        step_size=step_size,
        features=features,
        k2=k2,
        fit=fit,
        cap=cap,
        model=options.chosen_task(model, None),
        steps=steps,
        samples=samples,
        seed=seed,
        engine=engine,
    )
    with resumable(out, resume):
        task = options.chosen_task(config, preset)
        trained = train_and_score(out, task, asked, defaults={}, workers=workers, resume=resume)
    report_training(as_json, trained, [out])


def train_and_score(
    out: Path,
    chosen_task: "Task | None",
    asked: Mapping[str, Any],
    *,
    defaults: Mapping[str, Any],
    workers: int,
    resume: bool,
) -> Trained:
    """Train into the folder `out`, and score the first and the kept policy.

    The settings that the user `asked` for override those of a resumed folder, and these override
    the command's `defaults`.
    """
    from oche import Task, evaluate
    from oche.common.evaluation import HELD_OUT_THROWS
    from oche.training import run
    from oche.training.run_folder import CHECKPOINT

    task = Task()
    stored: dict[str, Any] = {}
    if resume and (out / CHECKPOINT).exists():
        task, stored = _stored_task_and_settings(out, asked)
    task = chosen_task or task
    settings = {**defaults, **stored, **asked}
    result = run.train(task, out=out, resume=resume, workers=workers, progress=True, **settings)

    seed_and_engine = options.given(seed=settings.get("seed"), engine=settings.get("engine"))
    with progress_bar("Scoring ", 2 * HELD_OUT_THROWS) as bar:

        def second_half(throws: int) -> None:
            bar(HELD_OUT_THROWS + throws)

        scoring = {"workers": workers, **seed_and_engine}
        before = evaluate(task, result.policies[0], progress=bar, **scoring)
        after = evaluate(task, result.policy, progress=second_half, **scoring)
    result = _with_regression_warning(result, before, after)
    return Trained(task, result, before, after, seed_and_engine)


def _stored_task_and_settings(out: Path, asked: Mapping[str, Any]) -> tuple["Task", dict[str, Any]]:
    """What the checkpoint of a resumed folder says."""
    from oche.training.run_folder import read_checkpoint, stored_model, task_to_resume

    checkpoint = read_checkpoint(out)
    task = task_to_resume(out, checkpoint)
    stored = checkpoint.settings | options.given(model=stored_model(out, checkpoint))
    for key in ("estimator", "optimizer"):
        if key in asked and normalised_name(asked[key]) != stored[key]:
            # Training will refuse another method. With the stored settings, its message could be
            # about a clash with one of them instead.
            return task, {}
    return task, stored


def _with_regression_warning(
    result: "Result", before: "Evaluation", after: "Evaluation"
) -> "Result":
    """Warn if the held-out scores show that training made the policy worse.

    `train` checks this too, but with few throws, among which rare wide misses may be absent.
    """
    from oche.training.policy_checks import regression_warning

    _, highest_before = before.rms_interval_m
    lowest_after, _ = after.rms_interval_m
    if result.doubts or not lowest_after > highest_before:
        return result
    warning = regression_warning(before.rms_m, after.rms_m)
    warn(warning)
    return replace(result, doubts=(warning,))


def report_training(as_json: bool, trained: Trained, written: Sequence[Path]) -> None:
    """Print the scores and the files that were written. A diverged run then exits with 1."""
    result = trained.result
    before = trained.before
    after = trained.after
    values: dict[str, Any] = {
        "policy": result.policy,
        "rms_m": after.rms_m,
        "rms_interval_m": after.rms_interval_m,
        "initial_rms_m": before.rms_m,
        "throws": result.throws,
        "diverged": result.diverged,
        "joints": [asdict(demand) for demand in after.joints],
        "within_speed": after.within_speed,
        "within_limits": after.within_limits,
        "doubts": (*result.doubts, *after.doubts),
    }
    lines = [
        f"Held-out RMS miss before training: {before.described()}",
        f"Held-out RMS miss after {result.throws:,} throws: {after.described()}",
    ]
    if result.correction:
        values["predicted_rms_m"] = result.correction.predicted_rms_m
        values["changes"] = [change._asdict() for change in result.correction.changes]
        lines += result.correction.lines()
    lines += peak_demand_lines(after)
    lines += [f"Wrote {path}" for path in written]
    report(as_json, values, *lines)
    if result.diverged:
        raise Exit(_EXIT_DIVERGED)
