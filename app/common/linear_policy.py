"""A policy for a Gymnasium environment: a matrix times some features of the observation."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError

Environment = gymnasium.Env[Any, Any]
FeatureFunction = Callable[[Any], ArrayLike]

_LARGEST_BOUND = 1e3  # a larger bound on an observation or action only stands for "none"


class LinearPolicy:
    """The shape, bounds and features of the policies of one environment, but not their gains."""

    def __init__(self, env: Environment, name: str, features: FeatureFunction | None) -> None:
        actions = env.action_space
        if not isinstance(actions, Box) or not np.issubdtype(actions.dtype, np.floating):
            raise OcheError(
                f"{name} has the action space {actions}, but Gaussian noise needs continuous "
                "actions: a Box of floats"
            )
        if not (features is None or callable(features)):
            raise OcheError(f"features must be a function of the observation, not {features!r}")
        self.own_features = features
        self._dtype = actions.dtype
        self._action_shape = actions.shape
        self._low = actions.low.astype(float).ravel()
        self._high = actions.high.astype(float).ravel()
        self._observations = env.observation_space
        self._is_flat = isinstance(self._observations, Box) and len(self._observations.shape) == 1
        if features is None and not self._observations.is_np_flattenable:
            raise OcheError(f"the observations of {name} vary in size, so give `features`")

        bounded = np.maximum(-self._low, self._high) < _LARGEST_BOUND
        low = np.where(bounded, self._low, -1.0)
        high = np.where(bounded, self._high, 1.0)
        self.is_bounded = bool(bounded.all())
        self.action_ranges = np.where(high > low, high - low, 1.0)

        sizes = self._feature_sizes(env)
        self.shape = len(low), len(sizes)
        self.usual_scale = np.outer(self.action_ranges / 2, 1 / sizes)
        """The gains with which one feature at its largest would span half an action's range."""
        self.usual_start = np.zeros(self.shape)
        if features is None:
            self.usual_start[:, -1] = (low + high) / 2

    def matrix(self, policy: ArrayLike) -> Array:
        matrix = finite_array("the policy", policy)
        if matrix.shape not in (self.shape, (np.prod(self.shape),)):
            constant = "" if self.own_features else ", the last of which is a constant 1"
            raise OcheError(
                f"the policy must have the shape {self.shape}, or be that flattened, not "
                f"{matrix.shape}: actions by features{constant}"
            )
        return matrix.reshape(self.shape)

    def write_features(self, row: Array, observation: Any) -> None:
        """Fill a row of ones. The default features leave the last as it is."""
        if self.own_features is None:
            row[:-1] = observation if self._is_flat else self.flat(observation)
            return
        values: Any = self.own_features(observation)
        if not hasattr(values, "__len__") or len(values) != len(row):
            raise OcheError(
                f"features must return a vector of {len(row)} each time, not {values!r}"
            )
        row[:] = values

    def action(self, command: Array) -> Any:
        """A flat command within its bounds, as `env.step` takes it."""
        clipped = np.minimum(np.maximum(command, self._low), self._high)  # faster than `clip`
        return clipped.astype(self._dtype).reshape(self._action_shape)

    def flat(self, observation: Any) -> Array:
        """An observation as a new vector. If its size may vary, its features stand in."""
        if self.own_features and not self._observations.is_np_flattenable:
            return np.array(self.own_features(observation), float)
        return np.array(gymnasium.spaces.flatten(self._observations, observation), float)

    def _feature_sizes(self, env: Environment) -> Array:
        """How large each feature can get: the observation's bound where it has one, or else 1."""
        observation, _ = env.reset(seed=0)
        if self.own_features:
            values = finite_array("what `features` returns", self.own_features(observation))
            if values.ndim != 1 or not values.size:
                raise OcheError(f"features must return a vector, not the shape {values.shape}")
            return np.ones_like(values)
        space: Any = gymnasium.spaces.flatten_space(self._observations)
        if self.flat(observation).shape != space.shape:
            raise OcheError(
                f"the first observation has {self.flat(observation).size} numbers, but the "
                f"environment's observation_space has {space.low.size}"
            )
        bounds = np.maximum(abs(space.low.astype(float)), abs(space.high.astype(float)))
        sizes = np.where((bounds > 0) & (bounds < _LARGEST_BOUND), bounds, 1.0)
        return np.append(sizes, 1.0)
