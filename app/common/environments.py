"""A Gymnasium environment as a problem. `oche.gym` exports `problem`.

Shapes use N episodes, T steps, J actions and F features.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]  # Gymnasium needs it too
import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from oche.common.linear_policy import Environment, FeatureFunction, LinearPolicy
from oche.common.own_problem import checked_scale, with_scales
from oche.models.arrays import Array, finite_array
from oche.models.errors import OcheError, whole_number
from oche.models.records.history import History
from oche.models.records.key_checks import NotFinite
from oche.models.sizes import GIGABYTE, MAX_HISTORY_BYTES, MAX_SEED, MAX_THROWS, MAX_TIME_STEPS
from oche.simulation.problem import Scores, Simulator

_USUAL_NOISE = 0.1  # of the width of an action's range
_BLOCK_STEPS = 256  # whose noise is drawn at once
_CHUNK = 100  # episodes between two reports of progress
_RESET_SEEDS = 2**31  # Some environments hand their seed to a library that takes no larger one.


class _Episode(NamedTuple):
    response: float
    first_observation: Array
    features: Array
    """(T, F)."""
    normals: Array
    """(T, J)."""


def problem(
    env: Environment | str,
    *,
    noise: ArrayLike | None = None,
    multiplicative: ArrayLike = 0.0,
    features: FeatureFunction | None = None,
    initial_policy: ArrayLike | None = None,
    policy_scale: ArrayLike | None = None,
    max_steps: int | None = None,
) -> "EnvironmentProblem":
    """Make a problem of an environment with continuous actions, or of its id.

    The policy is a matrix (actions, features), and commands u = policy @ features(observation). The
    default features are the flat observation and a constant 1. The response is the sum of rewards.

    Each action gets Gaussian noise of the variance noise² + (multiplicative·u)², and is then
    clipped to its bounds. `noise` defaults to a tenth of the range between them. `max_steps` ends
    an episode that the environment has not ended.
    """
    return EnvironmentProblem(
        env, noise, multiplicative, features, initial_policy, policy_scale, max_steps
    )


class EnvironmentProblem(Simulator):
    """`problem` makes one, and describes its arguments.

    The environment sees only clip(u + n), and the log holds n as it was before the clip. So its
    bounds and its costs on the action are part of the plant, and need no `dresponse_du`.
    """

    def __init__(
        self,
        env: Environment | str,
        noise: ArrayLike | None,
        multiplicative: ArrayLike,
        features: FeatureFunction | None,
        initial_policy: ArrayLike | None,
        policy_scale: ArrayLike | None,
        max_steps: int | None,
    ) -> None:
        self._env = _opened(env)
        self._spec = self._env.spec if isinstance(env, str) else None
        self._name = self._env.spec.id if self._env.spec else type(self._env.unwrapped).__name__
        self._policy = LinearPolicy(self._env, self._name, features)
        self._max_steps = None
        if max_steps is not None:
            self._max_steps = whole_number("max_steps", max_steps, 1, MAX_TIME_STEPS)

        if noise is None:
            if not self._policy.is_bounded:
                raise OcheError(f"the actions of {self._name} have no bounds, so give `noise`")
            noise = _USUAL_NOISE * self._policy.action_ranges
        self._noise = self._by_action("noise", noise)
        self._multiplicative = self._by_action("multiplicative", multiplicative)

        if initial_policy is None:
            initial_policy = self._policy.usual_start
        if policy_scale is None:
            policy_scale = self._policy.usual_scale
        self._start = self._policy.matrix(initial_policy)
        self._scale = checked_scale(policy_scale, self._policy.shape)

    @property
    def initial_policy(self) -> Array:
        return self._start.flatten()

    @property
    def policy_scale(self) -> Array:
        return self._scale.flatten()

    def action(self, policy: ArrayLike, observation: Any) -> Any:
        """The policy's action without noise, as `env.step` takes it."""
        matrix = self._policy.matrix(policy)
        features = np.ones(matrix.shape[1])
        self._policy.write_features(features, observation)
        return self._policy.action(matrix @ features)

    def history(self, policy: ArrayLike, episodes: int, seed: int) -> History:
        """Run and log episodes. Episode i of a seed has the same noise whatever else changes."""
        matrix = self._policy.matrix(policy)
        episodes = whole_number("episodes", episodes, 1, MAX_THROWS)
        seed = whole_number("seed", seed, 0, MAX_SEED)
        played = []
        for number in range(episodes):
            played.append(self._episode(matrix, seed, number))
            self._check_size(episodes, len(played[-1].features))

        steps = np.array([len(episode.features) for episode in played])
        actions, size = matrix.shape
        u = np.zeros((episodes, steps.max(), actions))
        noise = np.zeros_like(u)
        du_dpi = np.zeros((*u.shape, actions, size))
        each = np.arange(actions)
        for number, (_, _, features, normals) in enumerate(played):
            taken = number, slice(len(features))
            u[taken] = features @ matrix.T
            noise[taken] = normals * self._deviation(u[taken])
            du_dpi[taken][:, each, each] = features[:, None]
        noise_c = np.zeros((actions, actions, actions))
        noise_c[each, each, each] = self._multiplicative
        history = History(
            policy=matrix.ravel(),
            steps=steps,
            u=u,
            noise=noise,
            du_dpi=du_dpi.reshape(*u.shape, -1),
            noise_c=noise_c[self._multiplicative > 0],
            noise_sigma0=np.diag(self._noise**2),
            response=np.array([episode.response for episode in played]),
            context=np.array([episode.first_observation for episode in played]),
            seed=seed,
        )
        return with_scales(history, self.policy_scale)

    def scores(self, policies: Array, episodes: int, seed: int) -> Iterator[Scores]:
        matrices = policies.reshape(-1, *self._policy.shape)
        for first in range(0, episodes, _CHUNK):
            numbers = range(first, min(first + _CHUNK, episodes))
            responses = [
                [self._episode(matrix, seed, number).response for number in numbers]
                for matrix in matrices
            ]
            yield Scores(np.array(responses))

    def _episode(self, matrix: Array, seed: int, number: int) -> _Episode:
        """Play one episode. Its inner loop is all that we add to the environment's own time."""
        generator = np.random.default_rng([number, seed])
        observation, _ = self._env.reset(seed=int(generator.integers(_RESET_SEEDS)))
        first_observation = self._policy.flat(observation)
        limit = self._max_steps or MAX_TIME_STEPS
        step = self._env.step
        write_features = self._policy.write_features
        action_of = self._policy.action
        command_of = matrix.dot
        grows = self._multiplicative.any()

        total: Any = np.float64(0)  # A reward may be single-precision, or an array of one number.
        steps = 0
        ended = False
        features = []
        normals = []
        while not ended and steps < limit:
            features.append(np.ones((min(_BLOCK_STEPS, limit - steps), matrix.shape[1])))
            normals.append(generator.standard_normal((len(features[-1]), len(matrix))))
            draws = normals[-1] if grows else normals[-1] * self._noise
            for row, draw in zip(features[-1], draws):
                write_features(row, observation)
                command = command_of(row)
                noise = draw * self._deviation(command) if grows else draw
                observation, reward, terminated, truncated, _ = step(action_of(command + noise))
                total = total + reward
                steps += 1
                ended = terminated or truncated
                if ended:
                    break

        if total.size != 1:
            raise OcheError(f"a reward of {self._name} must be one number, not {total.size}")
        taken = np.concatenate(features)[:steps]
        self._check_episode(number, taken, total.item(), ended)
        return _Episode(total.item(), first_observation, taken, np.concatenate(normals)[:steps])

    def _check_episode(self, number: int, features: Array, response: float, ended: bool) -> None:
        finite_steps = np.isfinite(features).all(axis=1)
        if not finite_steps.all():
            what = "an observation" if self._policy.own_features is None else "a feature"
            raise NotFinite(
                f"{self._name} gave {what} that is not finite, first at episode {number}, "
                f"step {np.argmin(finite_steps)} (counting from 0)"
            )
        if not np.isfinite(response):
            raise NotFinite(
                f"{self._name} gave a reward that is not finite, so 'response' is not finite at "
                f"episode {number} (counting from 0)"
            )
        if not ended and self._max_steps is None:
            raise OcheError(
                f"an episode of {self._name} has not ended after {MAX_TIME_STEPS:,} steps; "
                "give `max_steps`"
            )

    def _check_size(self, episodes: int, steps: int) -> None:
        actions, size = self._policy.shape
        needed = np.dtype(float).itemsize * episodes * steps * actions * actions * size
        if needed > MAX_HISTORY_BYTES:
            raise OcheError(
                f"'du_dpi' of {episodes:,} episodes of {steps:,} steps would take "
                f"{needed / GIGABYTE:.1f} GB, over the limit of {MAX_HISTORY_BYTES // GIGABYTE} "
                "GB; use fewer episodes or features, a lower `max_steps`, or pegasus"
            )

    def _deviation(self, command: Array) -> Array:
        return np.hypot(self._noise, self._multiplicative * command)

    def _by_action(self, name: str, given: ArrayLike) -> Array:
        actions, _ = self._policy.shape
        values = finite_array(name, given).ravel()
        if values.size not in (1, actions) or values.min() < 0:
            raise OcheError(
                f"{name} must be one number from zero up, or one for each action, of which "
                f"{self._name} has {actions}; not {given!r}"
            )
        return np.broadcast_to(values, actions).copy()

    def __repr__(self) -> str:
        actions, features = self._policy.shape
        return f"Problem of {self._name}, with a linear policy of {actions} × {features} gains"

    def __getstate__(self) -> bytes:
        """cloudpickle also stores a lambda, and a class from a notebook, for a worker."""
        state = vars(self) | {"_env": None} if self._spec else vars(self)
        return bytes(cloudpickle.dumps(state))

    def __setstate__(self, stored: bytes) -> None:
        vars(self).update(cloudpickle.loads(stored))
        if self._spec:
            self._env = gymnasium.make(self._spec)


def _opened(env: object) -> Environment:
    if isinstance(env, str):
        try:
            return gymnasium.make(env, disable_env_checker=True)
        except (gymnasium.error.Error, ImportError) as error:
            raise OcheError(f"cannot make the environment {env!r}: {error}") from None
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise OcheError("expected a single environment or its id, not a vector environment")
    if not isinstance(env, gymnasium.Env):
        raise OcheError(f"expected a Gymnasium environment or its id, not {env!r}")
    return env
