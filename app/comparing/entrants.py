"""From the methods that a user lists to checked ones, each tried on a few pilot batches."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oche.comparing.gradients import started
from oche.comparing.plan import Settings
from oche.estimators.paper.pegasus import DIFFERENCE
from oche.estimators.registry import OwnEstimator, warn_of_unused
from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError, suggestion
from oche.simulation.noise import derived_seed
from oche.simulation.problem import Simulator
from oche.training.method import Method
from oche.training.registry import kind_of, method_for

Choice = str | OwnEstimator | Mapping[str, Any]
"""An estimator's name, a user's function, or arguments of `train` that hold one of those."""
Choices = Iterable[Choice] | Mapping[str, Choice]

DIFFERENCES = DIFFERENCE, 0.01, 0.03, 0.1, 0.3
"""The finite-difference steps that `pegasus` tries. A response with jumps needs a wide one."""

_PILOT_BATCHES = 5
_ARGUMENTS = "estimator", "features", "k2", "fit", "difference", "optimizer", "step_size", "cap"
_EXAMPLE = '["baseline", my_function, {"estimator": "surface", "fit": "leave-one-out"}]'


class Pilot(NamedTuple):
    """What a method estimates at the initial policy, on seeds that serve nothing else."""

    method: Method
    gradients: Array
    """In the optimizer's units: (batches, P)."""
    doubts: tuple[str, ...]
    """The first batch's warnings, if every batch had some."""

    @property
    def is_flat(self) -> bool:
        return not np.median(abs(self.gradients).max(axis=1)) > 0

    @property
    def length(self) -> float:
        """The length of a typical estimate, or 1 if most are zero."""
        return float(np.median(np.linalg.norm(self.gradients, axis=1))) or 1.0


@dataclass(frozen=True)
class Entrant:
    """A method in a comparison."""

    label: str
    given: Mapping[str, Any]
    """The arguments of `train` that the user gave. Tuning leaves them as they are."""
    pilots: list[Pilot]
    """One for each finite-difference step that is worth trying, and so one for most methods."""

    @property
    def method(self) -> Method:
        """The method before tuning."""
        return self.pilots[0].method

    def arguments(self, tuned: Method) -> dict[str, Any]:
        """Return the arguments with which `train` runs this tuned form of the method."""
        arguments = {**self.given, "optimizer": tuned.optimizer, "step_size": tuned.step_size}
        if tuned.optimizer == "ascent":
            arguments["cap"] = tuned.cap
        if tuned.estimator == "pegasus":
            arguments["difference"] = tuned.difference
        return arguments


def entrants_of(choices: Choices, problem: Simulator, settings: Settings) -> list[Entrant]:
    """Refuse any method that cannot train on the problem, before the long work begins."""
    entrants = []
    for label, given in _labelled(choices):
        try:
            pilots = _pilots(_method(given, problem), given, problem, settings)
        except OcheError as error:
            raise OcheError(f"cannot run the method {label!r}: {error}") from None
        entrants.append(Entrant(label, given, pilots))
    return entrants


def _labelled(choices: Choices) -> list[tuple[str, dict[str, Any]]]:
    """Return each method's label and arguments. A mapping's keys are the labels."""
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise OcheError(f"methods must be a list, such as {_EXAMPLE}")
    if isinstance(choices, Mapping):
        if "estimator" in choices:
            raise OcheError(f"put a method's arguments in a list, as in {_EXAMPLE}")
        labelled = [(str(label), _arguments(choice)) for label, choice in choices.items()]
    else:
        labelled = [(_label(given), given) for given in map(_arguments, choices)]
    labels = [label for label, _ in labelled]
    if not labels:
        raise OcheError(f"give at least one method, as in {_EXAMPLE}")
    for label in labels:
        if labels.count(label) > 1:
            raise OcheError(
                f"two methods are called {label!r}; list each once, or label them, as in "
                '{"first": one, "second": other}'
            )
    return labelled


def _arguments(choice: object) -> dict[str, Any]:
    """Return a method as arguments of `train`."""
    if isinstance(choice, str) or callable(choice):
        return {"estimator": choice}
    if not isinstance(choice, Mapping) or choice.get("estimator") is None:
        raise OcheError(
            "a method is an estimator's name, a function, or a dict that holds one as "
            f"'estimator', as in {_EXAMPLE}; not {choice!r}"
        )
    for key in choice:
        if key not in _ARGUMENTS:
            raise OcheError(f"a method has no option {key!r}; {suggestion(str(key), _ARGUMENTS)}")
    return {key: value for key, value in choice.items() if value is not None}


def _label(given: Mapping[str, Any]) -> str:
    options = [f"{key}={_name(value)}" for key, value in given.items() if key != "estimator"]
    return ", ".join([_name(given["estimator"]), *options])


def _name(value: object) -> str:
    if isinstance(value, partial):
        return _name(value.func)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return str(value)


def _method(given: Mapping[str, Any], problem: Simulator) -> Method:
    """Only `ascent` has a cap, so a cap that is given chooses that optimizer."""
    implied: dict[str, Any] = {"optimizer": "ascent"} if "cap" in given else {}
    method = method_for(problem, **implied | dict(given))
    if kind_of(method.estimator).corrects_model:
        raise OcheError("it has no step rule to tune, and needs a model; `sweep` can compare it")
    method.warn_of_unused()
    options = {key: given[key] for key in vars(method.options) if key in given}
    warn_of_unused(method.estimator, **options)
    return method


def _pilots(
    method: Method, given: Mapping[str, Any], problem: Simulator, settings: Settings
) -> list[Pilot]:
    forms = [method]
    if method.estimator == "pegasus" and not given.keys() & {"difference", "step_size"}:
        forms = [replace(method, difference=difference) for difference in DIFFERENCES]
    pilots = [_pilot(form, problem, settings) for form in forms]
    return [pilot for pilot in pilots if not pilot.is_flat] or pilots[-1:]


def _pilot(method: Method, problem: Simulator, settings: Settings) -> Pilot:
    learner = started(method, problem.initial_policy)
    # A whole step checks that the estimate suits the policy and the optimizer.
    stepped, *_ = learner.step(problem, settings.samples, derived_seed(settings.seed, "pilot", 0))
    if stepped is None:
        raise OcheError("the episodes of the initial policy, or their gradient, are not finite")
    gradients = []
    doubts = []
    for batch in range(_PILOT_BATCHES):
        seed = derived_seed(settings.seed, "pilot", batch)
        estimate, scores, _ = learner.sample(problem, settings.samples, seed)
        assert estimate is not None
        unit = problem.miss_scale**2 if problem.miss_scale else scores.unit
        gradients.append(estimate.gradient * problem.policy_scale / unit)
        doubts.append(estimate.doubts)
    finite = finite_array("its gradient", gradients)
    return Pilot(method, finite, doubts[0] if all(doubts) else ())
