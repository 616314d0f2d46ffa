"""Training where the throws happen elsewhere."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from oche.common.problems import as_simulator
from oche.estimators.options import Options
from oche.estimators.paper.features import FeatureMap
from oche.estimators.registry import OwnEstimator, warn_of_unused
from oche.estimators.result import Estimate
from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError, warn
from oche.models.records.history import History
from oche.models.task import Task
from oche.simulation.problem import Problem
from oche.training.gradient_method import GradientMethod, Scales
from oche.training.old_pickles import method_in
from oche.training.policy_checks import warn_of_stored_policies
from oche.training.registry import (
    DEFAULT_ESTIMATOR,
    checked_model,
    choose_method,
    kind_of,
    method_for,
    start_method,
)

if TYPE_CHECKING:
    from oche.fitted_arm.correction import Correction


class Learner:
    """Ask for a policy, throw it anywhere, and tell the learner the log.

    The arguments are those of `train`. Parameters are scaled by the first history's `policy_scale`
    and `miss_scale`, where it has them. A learner can be pickled between batches.

    A problem in place of `policy` gives its first policy, and the scales and defaults with which
    `train` would learn it.

    `model` is the task as the user believes it to be. `fitted-arm` corrects it, and with its
    `keep_limits` every policy keeps its limits.
    """

    def __init__(
        self,
        policy: ArrayLike | Problem,
        *,
        estimator: str | OwnEstimator | None = None,
        optimizer: str | None = None,
        step_size: float | None = None,
        cap: float | None = None,
        features: str | FeatureMap | None = None,
        k2: float = Options.k2,
        fit: str | None = None,
        model: Task | None = None,
    ) -> None:
        choices = optimizer, step_size, features, k2, fit, cap
        problem = as_simulator(policy) if isinstance(policy, Problem) else None
        if problem is None:
            settings = choose_method(
                DEFAULT_ESTIMATOR if estimator is None else estimator, *choices
            )
            start = finite_array("the policy", policy).ravel()
            scales = None
        else:
            settings = method_for(problem, estimator, *choices)
            start = problem.initial_policy
            scales = Scales(problem.policy_scale, problem.miss_scale)
        if not kind_of(settings.estimator).learns_from_logs:
            raise OcheError(
                f"{settings.estimator} replays noise, so it cannot learn from logs; use it with "
                "oche.train"
            )
        warn_of_unused(settings.estimator, features=features, k2=k2, fit=fit)
        settings.warn_of_unused()
        model = checked_model(model, settings)
        self._learning = start_method(settings, start, model, scales)
        if scales and scales.miss is None and isinstance(self._learning, GradientMethod):
            self._learning = replace(self._learning, scales_logs=True)

    def ask(self) -> Array:
        """The policy to throw next."""
        return self._learning.ask()

    def tell(self, history: History) -> Estimate:
        """Learn from throws of the policy last asked for, and return the estimate that was used.

        `fitted-arm` takes throws of any policy.
        """
        learning, estimate = self._learning.tell(history)
        for doubt in estimate.doubts:
            warn(doubt)
        self._learning = learning  # only now, since the caller may have made warnings errors
        return estimate

    def aim_at(self, target: ArrayLike) -> None:
        """Move the target's centre to (x, y, z), in m. Only `fitted-arm` can, and needs no throws.

        The misses of later histories are taken to be measured from the new target.
        """
        learning = self._learning.aimed_at(target)
        for doubt in learning.correction.doubts if learning.correction else ():
            warn(doubt)
        self._learning = learning

    @property
    def policy(self) -> Array:
        """The policy to keep. Some methods make it more conservative than `ask()`."""
        return self._learning.best()

    @property
    def correction(self) -> "Correction | None":
        """What `fitted-arm` has made of the model, and the miss that it predicts."""
        return self._learning.correction

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_learning" in state:
            self._learning = state["_learning"]
        else:
            self._learning = method_in(state)
            warn_of_stored_policies(self._learning, state.get("_model"))
