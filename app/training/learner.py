"""Training where the throws happen elsewhere."""

from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from oche.estimators.features import FeatureMap
from oche.estimators.options import Options
from oche.estimators.result import Estimate
from oche.estimators.table import OwnEstimator, checked_estimate, warn_of_unused
from oche.models.arrays import Array, finite_array, flat_policy
from oche.models.errors import OcheError, warn
from oche.models.records.history import SAME_POLICY, History, by_axis
from oche.models.task import Task
from oche.training.climb import Climb, checked_model, starting_point
from oche.training.method import DEFAULT_ESTIMATOR, FITTED_ARM, choose_method

if TYPE_CHECKING:
    from oche.fitting.climb import ArmClimb
    from oche.fitting.correction import Correction


class Learner:
    """Ask for a policy, throw it anywhere, and tell the learner the log. The arguments are those of `train`.

    Parameters are scaled by the first history's `policy_scale` and `miss_scale`, where it has them. A learner
    can be pickled between batches. `model` is the task as the user believes it to be: `fitted-arm` corrects it, and
    with its `keep_limits` every policy keeps its limits.
    """

    # The pickles of earlier releases lack these.
    _model: Task | None = None
    _arm: "ArmClimb | None" = None
    _told: Array = np.zeros(0)

    def __init__(
        self,
        policy: ArrayLike,
        *,
        estimator: str | OwnEstimator = DEFAULT_ESTIMATOR,
        optimizer: str | None = None,
        step_size: float | None = None,
        cap: float | None = None,
        features: str | FeatureMap = Options.features,
        k2: float = Options.k2,
        fit: str = Options.fit,
        model: Task | None = None,
    ) -> None:
        self._method = choose_method(estimator, optimizer, step_size, features, k2, fit, cap)
        if self._method.estimator == "pegasus":
            raise OcheError("pegasus replays noise, so it cannot learn from logs; use it with oche.train")
        warn_of_unused(self._method.estimator, **vars(self._method.options))
        self._method.warn_of_unused_cap()
        model = checked_model(model, self._method)
        self._model, self._start = starting_point(model, finite_array("the policy", policy).ravel())
        self._climb: Climb | None = None
        if self._method.estimator == FITTED_ARM:
            if model is None:
                raise OcheError("fitted-arm needs `model`: a Task that says roughly what the arm and the target are")
            from oche.fitting.climb import ArmClimb

            self._arm = ArmClimb(model, flat_policy(self._start, model.policy_scale.size))

    def ask(self) -> Array:
        """The policy to throw next."""
        return climb.to_throw if (climb := self._arm or self._climb) else self._start.copy()

    def tell(self, history: History) -> Estimate:
        """Learn from throws of the policy last asked for, and return the estimate that was used.

        `fitted-arm` takes throws of any policy.
        """
        if self._arm:
            if isinstance(history, History) and history.policy is None:
                history = replace(history, policy=self.ask())
            arm, estimate = self._arm.told(history)
            for doubt in estimate.doubts:
                warn(doubt)
            self._arm = arm
            return estimate
        estimate = checked_estimate(history, self._method.estimator, self._method.options)
        history.require(optional=("policy", "policy_scale", "miss_scale"))
        for key in ("policy", "policy_scale"):
            if getattr(history, key) is not None and getattr(history, key).shape != self._start.shape:
                raise OcheError(f"{key!r} in the history must have the learner's {self._start.size} parameters")
        scale = np.ones_like(self._start) if history.policy_scale is None else history.policy_scale
        from_table = history.task is not None and history.seed is None  # whose policy is fitted to its commands
        slack = SAME_POLICY * scale if from_table and not np.array_equal(history.policy, self._told) else 1e-5
        if history.policy is not None and not np.allclose(history.policy, self.ask(), rtol=1e-5, atol=slack):
            raise OcheError("the history's 'policy' is not the one from ask(); throw that policy, and tell it once")
        if estimate.slopes is not None:
            history.require("miss")
        # A new one each time, since a shallow copy of this learner shares the old.
        climb = deepcopy(self._climb) or Climb(self._method, self._start, scale, history.miss_scale or 1.0, self._model)
        if not climb.step(estimate, None if estimate.slopes is None else by_axis(history.miss)):
            raise OcheError("the gradient is too large to use: check the units of the history")
        self._climb, self._told = climb, np.array(history.policy, float)
        return estimate

    @property
    def policy(self) -> Array:
        """The policy to keep. With `gauss-newton` and `fitted-arm` it is more careful than `ask()`."""
        return climb.to_keep if (climb := self._arm or self._climb) else self._start.copy()

    @property
    def correction(self) -> "Correction | None":
        """What `fitted-arm` has made of the model, and the miss that it predicts."""
        return self._arm.correction if self._arm else None
