"""A user's problem as a `Simulator`. All that the user's object returns is checked here."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oche.estimators.checks.objective import is_squared_miss
from oche.estimators.logged_noise import NOISE_KEYS
from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError, plural, quoted, warn
from oche.models.records.history import History, by_axis, response_spread
from oche.simulation.noise import derived_seed
from oche.simulation.problem import Problem, Scores, Simulator

_CHUNK = 1000  # episodes of one history, where only their scores are wanted
_CHECKED_KEYS = (*NOISE_KEYS, "dresponse_du", "context", "response_scale")
_COMPARED_EPISODES = 5  # fewer may have the same noise by chance, if it takes few values


class OwnProblem(Simulator):
    """The user's `history` gets policies in the shape of its `initial_policy`."""

    def __init__(self, problem: Problem) -> None:
        _check_members(problem)
        self._problem = problem
        self._name = f"{type(problem).__name__}.history"
        self._start = finite_array("initial_policy", problem.initial_policy)
        if not self._start.size:
            raise OcheError("initial_policy is empty")
        given_scale = getattr(problem, "policy_scale", None)
        self._scale = checked_scale(given_scale, self._start.shape)
        self._may_lack_scale = given_scale is None
        self._last_seed: int | None = None
        self._last_noise = np.zeros(0)

    @property
    def initial_policy(self) -> Array:
        return self._start.flatten()

    @property
    def policy_scale(self) -> Array:
        return self._scale.flatten()

    def history(self, policy: Array, episodes: int, seed: int, /) -> History:
        history = self._checked_history(policy, episodes, seed, _CHECKED_KEYS)
        if self._may_lack_scale and history.policy_scale is not None:
            self._may_lack_scale = False
            if np.any(history.policy_scale != 1):
                warn("the history's 'policy_scale' is ignored; make it an attribute of the problem")
        return with_scales(replace(history, policy=policy.copy()), self.policy_scale)

    def scores(self, policies: Array, episodes: int, seed: int) -> Iterator[Scores]:
        """The first chunk is what `history` gives for the seed. Later ones have derived seeds."""
        for number, first in enumerate(range(0, episodes, _CHUNK)):
            count = min(_CHUNK, episodes - first)
            chunk_seed = derived_seed(seed, "chunk", number) if number else seed
            by_policy = [self._scores(policy, count, chunk_seed) for policy in policies]
            responses, misses, units = zip(*by_policy)
            has_misses = all(miss is not None for miss in misses)
            yield Scores(np.array(responses), np.array(misses) if has_misses else None, units[0])

    def _scores(self, policy: Array, episodes: int, seed: int) -> Scores:
        """Copy the scores, since the problem may fill the same arrays again."""
        history = self._checked_history(policy, episodes, seed, ("response_scale",))
        miss = by_axis(history.miss).copy() if is_squared_miss(history) else None
        return Scores(history.response.copy(), miss, history.response_scale)

    def _checked_history(
        self, policy: Array, episodes: int, seed: int, keys: tuple[str, ...]
    ) -> History:
        history = self._problem.history(policy.reshape(self._start.shape).copy(), episodes, seed)
        if not isinstance(history, History):
            raise OcheError(
                f"{self._name} must return an oche.History, not {type(history).__name__}"
            )
        try:
            _check_keys(history, episodes, policy.size, keys)
        except OcheError as error:
            raise type(error)(f"{self._name}: {error}") from None
        self._check_noise_is_new(history, seed)
        return history

    def _check_noise_is_new(self, history: History, seed: int) -> None:
        """With one noise for all seeds, held-out scores would be scores of the training noise."""
        if np.ndim(history.noise) != 3 or len(history.noise) < _COMPARED_EPISODES:
            return
        noise = history.noise[:, 0].copy()
        if seed != self._last_seed and noise.any() and np.array_equal(noise, self._last_noise):
            raise OcheError(
                f"{self._name} gave the same noise for two seeds; draw it from "
                "numpy.random.default_rng(seed)"
            )
        self._last_seed = seed
        self._last_noise = noise


def with_scales(history: History, policy_scale: Array) -> History:
    """Give a history the problem's `policy_scale`, and a `response_scale` unless it has one."""
    history.require("response", optional=("response_scale",))
    response_scale = history.response_scale or response_spread(history.response)
    return replace(history, policy_scale=policy_scale, response_scale=response_scale)


def checked_scale(given: object, shape: tuple[int, ...]) -> Array:
    """A user's `policy_scale` in the policy's shape. It may be None, flat, or broadcast to that."""
    scale = finite_array("policy_scale", 1.0 if given is None else given)
    try:
        is_flat = scale.shape == (np.prod(shape),)
        scale = scale.reshape(shape) if is_flat else np.broadcast_to(scale, shape)
    except ValueError:
        raise OcheError(
            f"policy_scale must be one number, or have the policy's shape {shape}, "
            f"not {scale.shape}"
        ) from None
    if scale.min() <= 0:
        raise OcheError("policy_scale must be above zero")
    return scale


def _check_members(problem: object) -> None:
    if isinstance(problem, type):
        raise OcheError(f"expected a problem, not a class; pass {problem.__name__}()")
    missing = [name for name in ("initial_policy", "history") if not hasattr(problem, name)]
    if not missing:
        _check_signature(problem)
        return
    if hasattr(problem, "action_space"):
        advice = "for a Gymnasium environment, use oche.gym.problem(env)"
    elif len(missing) == 1:
        advice = f"it lacks {quoted(missing)}"
    else:
        advice = "a problem has `initial_policy` and `history(policy, episodes, seed)`"
    raise OcheError(
        "expected a Task, such as oche.Task.load(path), or a problem, "
        f"not {type(problem).__name__}; {advice}"
    )


def _check_signature(problem: Any) -> None:
    try:
        inspect.signature(problem.history).bind("policy", "episodes", "seed")
    except TypeError:
        raise OcheError(
            f"{type(problem).__name__}.history must be a method that takes (policy, episodes, seed)"
        ) from None
    except ValueError:  # A compiled function may not show its signature.
        pass


def _check_keys(history: History, episodes: int, parameters: int, keys: tuple[str, ...]) -> None:
    # The unit marks a history as one of episodes, and so gives the messages their words.
    marked = replace(history, response_scale=1.0) if history.response_scale is None else history
    if history.response is not None and np.shape(history.response) != (episodes,):
        raise OcheError(
            f"'response' has the shape {np.shape(history.response)}, but must be ({episodes},): "
            f"one number for each of the {episodes:,} episodes asked for"
        )
    marked.require(optional=(*keys, "response"))  # The response is last, as the others cause it.
    marked.require("response")
    if "du_dpi" in keys and history.du_dpi is not None and history.du_dpi.shape[-1] != parameters:
        raise OcheError(
            f"'du_dpi' has the shape {history.du_dpi.shape}, but its last axis must count the "
            f"policy's {parameters} {plural('parameter', parameters)}"
        )
