"""`train`: checking its arguments, running the loop, and issuing its warnings."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from oche.common.problems import open_problem
from oche.common.progress import progress_bar
from oche.estimators.options import Options
from oche.estimators.paper.features import FeatureMap
from oche.estimators.registry import OwnEstimator, warn_of_unused
from oche.models.errors import OcheError, OcheWarning, choose, whole_number
from oche.models.records.files import PathLike
from oche.models.sizes import MAX_KEPT_NUMBERS, MAX_SAMPLES, MAX_SEED, MAX_STEPS
from oche.models.task import Task
from oche.simulation.engines.registry import ENGINES
from oche.simulation.problem import Problem, Simulator
from oche.training.checkpoints import checkpointed
from oche.training.loop import Result, Row, Training
from oche.training.method import Method
from oche.training.policy_checks import regression
from oche.training.registry import checked_model, kind_of, method_for

_FEWEST_SAMPLES = 2  # a batch needs a spread


def train(
    task: Task | Problem,
    *,
    estimator: str | OwnEstimator | None = None,
    optimizer: str | None = None,
    steps: int | None = None,
    samples: int | None = None,
    step_size: float | None = None,
    cap: float | None = None,
    difference: float | None = None,
    features: str | FeatureMap | None = None,
    k2: float = Options.k2,
    fit: str | None = None,
    model: Task | None = None,
    seed: int = 0,
    engine: str = "pybullet",
    workers: int = 1,
    out: PathLike | None = None,
    resume: bool = False,
    progress: Callable[[Any], None] | bool | None = None,
) -> Result:
    """Improve the initial policy of a task or problem over `steps` batches of `samples` episodes.

    An arm defaults to `gauss-newton` with `fitted-dynamics`, or with `pegasus` if it takes
    positions. The cannon has no motion to fit, and defaults to `surface` with `noise-sum` features.
    Any other problem defaults to `surface` with `adam`, fitted by leave-one-out. `estimator` and
    `features` may also be functions of a history.
    `difference` is the finite-difference step of `pegasus`, in units of the policy's scale.

    `model` is the task as the learner believes it to be. `fitted-arm` corrects it, and any
    estimator keeps its limits.

    `out` names a run folder. `resume` goes on from its checkpoint, with the same arguments, up to
    `steps`. `progress` is called after each step, and True shows a bar.
    """
    with open_problem(task, engine, workers) as problem:
        method = method_for(
            problem, estimator, optimizer, step_size, features, k2, fit, cap, difference
        )
        method.warn_of_unused()
        warn_of_unused(method.estimator, features=features, k2=k2, fit=fit)
        steps, samples = _checked_batches(problem, method, steps, samples, stored=out is not None)
        seed = whole_number("seed", seed, 0, MAX_SEED)
        if resume and out is None:
            raise OcheError("resume needs `out`, the run folder")
        model = _model_for(problem.task, method, model, seed)
        training = Training(problem, method, samples, seed, model)

        folder: AbstractContextManager[Callable[[], None]] = nullcontext(lambda: None)
        if out is not None:
            sizes = {"steps": steps, "samples": samples}
            noise = {"seed": seed, "engine": choose("engine", engine, ENGINES)}
            folder = checkpointed(Path(out), resume, method.settings() | sizes | noise, training)
        with folder as save, _progress_display(progress, steps) as show:
            _advance(training, steps, save, show)
        result = training.result()
        worse = regression(problem, result.policies[0], result.policy, seed, result.episodes)

    for warning in (training.diverged, worse):
        if warning:
            warnings.warn(warning, OcheWarning, stacklevel=2)
    return replace(result, doubts=(worse,) if worse else ())


def _checked_batches(
    problem: Simulator, method: Method, steps: int | None, samples: int | None, stored: bool
) -> tuple[int, int]:
    """Return the number of steps and the throws of each, which default to the method's own."""
    kind = kind_of(method.estimator)
    steps = whole_number("steps", kind.steps if steps is None else steps, 0, MAX_STEPS)
    samples = kind.samples if samples is None else samples
    samples = whole_number("samples", samples, _FEWEST_SAMPLES, MAX_SAMPLES)
    problem.check_batch_size(samples)
    if stored:
        most = MAX_KEPT_NUMBERS // problem.policy_scale.size
        whole_number("steps, in a run folder of this task,", steps, 0, most)
    return steps, samples


def _advance(
    training: Training, steps: int, save: Callable[[], None], show: Callable[[Row], None]
) -> None:
    """Train up to `steps`. Warnings that differ only in their numbers are issued once."""
    issued: set[str] = set()
    while len(training.curve) < steps and not training.diverged:
        for warning in training.advance():
            wording = re.sub(r"[\d.]+", "", warning)
            if wording not in issued:
                issued.add(wording)
                message = f"{warning} (first at step {len(training.curve)})"
                warnings.warn(message, OcheWarning, stacklevel=3)
        save()
        show(training.curve[-1])


@contextmanager
def _progress_display(
    progress: Callable[[Row], None] | bool | None, steps: int
) -> Iterator[Callable[[Row], None]]:
    if callable(progress):
        yield progress
    elif progress:
        with progress_bar("Training", steps) as bar:
            yield lambda step: bar(step.step, note=step.note)
    else:
        yield lambda step: None


def _model_for(task: Task | None, method: Method, model: Task | None, seed: int) -> Task | None:
    """Return the checked model, or a wrong copy of the task if the method needs one."""
    if model is None and not kind_of(method.estimator).corrects_model:
        return None
    if task is None:
        raise OcheError(
            "fitted-arm and `model` need an arm, so they serve a dart-throwing Task, not the "
            "cannon or a problem of your own"
        )
    if isinstance(model, Task) and task.controller.keep_limits and not model.controller.keep_limits:
        model = model.replace(controller={"keep_limits": True})
    model = checked_model(model, method)
    if model is None:
        from oche.fitted_arm.wrong_copy import WRONG_COPY, wrong_copy

        warnings.warn(WRONG_COPY, OcheWarning, stacklevel=3)
        return wrong_copy(task, seed)
    must_agree = (
        ("the number of joints", task.chain.joints, model.chain.joints),
        ("controller.interface", task.controller.interface, model.controller.interface),
        ("controller.knots", task.controller.knots, model.controller.knots),
        ("controller.feedback", task.controller.feedback, model.controller.feedback),
    )
    for key, in_task, in_model in must_agree:
        if in_task != in_model:
            raise OcheError(
                f"{key} is {in_task} in the task but {in_model} in the model, so a policy cannot "
                "serve both"
            )
    return model
