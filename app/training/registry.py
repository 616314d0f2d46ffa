"""The learning methods by name: their defaults, their checks, and how each starts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from oche.estimators.dynamics.fitted_dynamics import NOT_FOR_SERVOS
from oche.estimators.options import Options
from oche.estimators.paper.features import FeatureMap
from oche.estimators.paper.pegasus import DIFFERENCE
from oche.estimators.registry import ESTIMATORS, Estimator, OwnEstimator
from oche.models.arrays import Array, flat_policy
from oche.models.errors import OcheError, choose, positive, warn
from oche.models.task import Task
from oche.optimise.feasible import first_policy
from oche.optimise.gauss_newton import LONGEST_STEP, GaussNewton
from oche.optimise.learning_method import LearningMethod
from oche.optimise.optimizers import LONGEST_ASCENT, Adam, Ascent, Optimizer
from oche.simulation.problem import Simulator
from oche.training.gradient_method import GradientMethod, Pegasus, Scales
from oche.training.method import Method

OPTIMIZERS: dict[str, type[Optimizer]] = {
    "ascent": Ascent,
    "adam": Adam,
    "gauss-newton": GaussNewton,
}
DEFAULT_ESTIMATOR = "fitted-dynamics"
SERVO_ESTIMATOR = "pegasus"
"""The default for an arm that takes positions, with `gauss-newton`. See docs/benchmarks.md."""
_NOTICEABLE_MOVE = 0.01  # of the first policy into the limits, in units of its scale

Start = Callable[[Method, Array, Task | None, Scales | None], LearningMethod]
"""(settings, first policy, model, scales if known) → the method before its first batch."""


class Kind(NamedTuple):
    """What the name of an `estimator` stands for."""

    start: Start
    step_sizes: dict[str, float]
    """The optimizers that it can use, each with its default step size."""
    optimizer: str = "ascent"
    """The default."""
    steps: int = 50
    samples: int = 100
    learns_from_logs: bool = True
    corrects_model: bool = False
    """Such a method needs a `model`, and has no step rule to choose."""


def _start_gradient_method(
    kind: type[GradientMethod],
    settings: Method,
    policy: Array,
    model: Task | None,
    scales: Scales | None,
) -> GradientMethod:
    optimizer_class = OPTIMIZERS[settings.optimizer]
    optimizer = optimizer_class(np.zeros_like(policy), settings.step_size, cap=settings.cap)
    limits = model if model and model.controller.keep_limits else None
    return kind(settings, policy, optimizer, limits, scales)


def _start_fitted_arm(
    settings: Method, policy: Array, model: Task | None, scales: Scales | None
) -> LearningMethod:
    from oche.fitted_arm.method import FittedArm  # which loads much of SciPy

    if model is None:
        raise OcheError(
            "fitted-arm needs `model`: a Task that says roughly what the arm and the target are"
        )
    return FittedArm(model, flat_policy(policy, model.policy_scale.size))


def _kind_of_estimator(estimator: Estimator) -> Kind:
    step_sizes = {"ascent": estimator.ascent_step, "adam": estimator.adam_step}
    if estimator.curvature:
        step_sizes["gauss-newton"] = LONGEST_STEP
    return Kind(partial(_start_gradient_method, GradientMethod), step_sizes, estimator.optimizer)


_ALL_OPTIMIZERS = {"ascent": 0.03, "adam": 0.03, "gauss-newton": LONGEST_STEP}
_USERS_OWN = Kind(partial(_start_gradient_method, GradientMethod), _ALL_OPTIMIZERS)
METHODS = {  # the paper's come first
    **{name: _kind_of_estimator(row) for name, row in ESTIMATORS.items() if not row.curvature},
    "pegasus": Kind(
        partial(_start_gradient_method, Pegasus), _ALL_OPTIMIZERS, learns_from_logs=False
    ),
    **{name: _kind_of_estimator(row) for name, row in ESTIMATORS.items() if row.curvature},
    # Its checkpoints name the optimizer that it runs within its model.
    "fitted-arm": Kind(
        _start_fitted_arm,
        {"gauss-newton": LONGEST_STEP},
        "gauss-newton",
        steps=6,
        samples=5,
        corrects_model=True,
    ),
}


def kind_of(estimator: str | OwnEstimator) -> Kind:
    return _USERS_OWN if callable(estimator) else METHODS[estimator]


def choose_method(
    estimator: str | OwnEstimator = DEFAULT_ESTIMATOR,
    optimizer: str | None = None,
    step_size: float | None = None,
    features: str | FeatureMap | None = Options.features,
    k2: float = Options.k2,
    fit: str | None = Options.fit,
    cap: float | None = None,
    difference: float | None = None,
) -> Method:
    """Checked settings. An omitted optimizer or step size is the estimator's default."""
    if not callable(estimator):
        estimator = choose("estimator", estimator, METHODS)
    kind = kind_of(estimator)
    optimizer = choose("optimizer", kind.optimizer if optimizer is None else optimizer, OPTIMIZERS)
    usual_step = kind.step_sizes.get(optimizer)
    if kind.corrects_model and (usual_step is None or step_size not in (None, usual_step)):
        raise OcheError(
            f"{estimator} takes no optimizer or step size: it optimises in its model until it "
            "gains no more"
        )
    if usual_step is None:
        raise OcheError(
            f"{optimizer} needs curvature, which the estimator {estimator!r} does not give; "
            "use fitted-dynamics or pegasus with it, or the optimizer ascent or adam"
        )
    cap = LONGEST_ASCENT if cap is None else positive("the cap on a step", cap)
    step_size = positive("the step size", usual_step if step_size is None else step_size)
    difference = DIFFERENCE if difference is None else positive("difference", difference)
    return Method(estimator, optimizer, step_size, Options(features, k2, fit), cap, difference)


def method_for(
    problem: Simulator,
    estimator: str | OwnEstimator | None = None,
    optimizer: str | None = None,
    step_size: float | None = None,
    features: str | FeatureMap | None = None,
    k2: float = Options.k2,
    fit: str | None = None,
    cap: float | None = None,
    difference: float | None = None,
) -> Method:
    """Return what `choose_method` does, with the problem's defaults for the omitted settings."""
    has_servo = problem.task is not None and problem.task.controller.takes_positions
    if estimator is None:
        estimator = SERVO_ESTIMATOR if has_servo else problem.default_estimator
    name = choose_method(estimator).estimator
    if has_servo and name == "fitted-dynamics":
        raise OcheError(NOT_FOR_SERVOS)
    if has_servo and name == SERVO_ESTIMATOR and optimizer is None:
        optimizer = "gauss-newton"
    if optimizer is None and choose_method(estimator).optimizer == "ascent":
        optimizer = problem.default_optimizer
    if features is None:
        features = problem.default_features
    if fit is None:
        fit = problem.default_fit
    return choose_method(estimator, optimizer, step_size, features, k2, fit, cap, difference)


def checked_model(model: object, settings: Method) -> Task | None:
    if not isinstance(model, Task | None):
        raise OcheError(
            f"model must be an oche.Task, such as oche.Task.load(path), not {type(model).__name__}"
        )
    only_gives_limits = not kind_of(settings.estimator).corrects_model
    if model is not None and only_gives_limits and not model.controller.keep_limits:
        warn("the model's controller.keep_limits is false, so the learner keeps no limits")
    return model


def start_method(
    settings: Method, policy: Array, model: Task | None = None, scales: Scales | None = None
) -> LearningMethod:
    """The method before its first batch, with the policy brought within the model's limits."""
    if model is not None and model.controller.keep_limits:
        allowed = first_policy(model.physics, flat_policy(policy, model.policy_scale.size))
        moved = abs((allowed - policy) / model.policy_scale).max()
        if moved > _NOTICEABLE_MOVE:
            warn(
                "the first policy breaks the joints' limits, so learning starts from one that is "
                f"{moved:.2g} away"
            )
        policy = allowed
    return kind_of(settings.estimator).start(settings, policy, model, scales)
