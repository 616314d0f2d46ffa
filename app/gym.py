"""The throw as a Gymnasium environment, and any environment as a `problem`.

Importing this module registers `oche/DartThrow-v0`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

try:
    import gymnasium
except ImportError as error:
    raise ImportError(
        "oche.gym needs Gymnasium; install oche with its extra: pip install '.[gym]'"
    ) from error

from oche.common.environments import problem
from oche.models.arrays import Array, finite_array, flat_policy, squared_norm
from oche.models.errors import OcheError
from oche.models.records.history import squeeze_axis
from oche.models.task import Task
from oche.models.task.parts import torque_scale
from oche.simulation.actuator import control_law
from oche.simulation.controller import controller_of
from oche.simulation.engines.batch import CHANNELS, NOISE
from oche.simulation.engines.servo import follow, state_within_step
from oche.simulation.flight import fly
from oche.simulation.noise import draw_one, release_steps

__all__ = ["DartThrowEnv", "problem"]

_AMPLE_TORQUE = 3  # times a throw's typical torque: the action's bound for a motor without a limit
_UNBOUNDED = 1e9  # the bound on an unscaled observation; Gymnasium warns of an infinite one
_ANGLE_MARGIN = 1  # rad past a joint's range that a scaled observation covers
_RANGE_CROSSINGS = 4  # how often the largest scaled speed would cross that span during a throw
_SEEDS = 2**63


class _Scales(NamedTuple):
    """What scaled actions and observations, which run from −1 to 1, stand for."""

    command: Array
    """An action a stands for `centre` + `command`·a, in N·m, or for a servo in rad."""
    middle: Array
    half_range: Array
    """An observation x stands for middle + half_range·x."""
    centre: Array | float = 0.0


def _scales(task: Task) -> _Scales:
    """Scales that cover every command, angle, speed and time of a plausible throw."""
    lower, upper = _angle_bounds(task)
    top_speed = _RANGE_CROSSINGS * (upper - lower) / task.controller.duration
    latest = task.time_steps * task.controller.dt
    least = np.r_[lower, -top_speed, 0]
    greatest = np.r_[upper, top_speed, latest]
    lowest, highest = _command_bounds(task)
    return _Scales(
        command=(highest - lowest) / 2,
        middle=(least + greatest) / 2,
        half_range=(greatest - least) / 2,
        centre=(lowest + highest) / 2,
    )


def _angle_bounds(task: Task) -> tuple[Array, Array]:
    start = task.plant.start
    lower = np.maximum(task.chain.lower, start - 2 * np.pi) - _ANGLE_MARGIN
    upper = np.minimum(task.chain.upper, start + 2 * np.pi) + _ANGLE_MARGIN
    return lower, upper


def _command_bounds(task: Task) -> tuple[Array, Array]:
    if task.controller.takes_positions:
        return _angle_bounds(task)
    effort = task.chain.effort
    typical = torque_scale(task.chain, task.plant.start, task.controller.duration)
    largest = np.where(np.isfinite(effort), effort, _AMPLE_TORQUE * typical)
    return -largest, largest


class DartThrowEnv(gymnasium.Env[Any, Any]):
    """An episode is one throw, and it ends at the noisy release with the reward −miss².

    An observation is the sensed angles, the sensed speeds and the time. An action is the commanded
    torque in N·m; noise is added before the plant saturates it. If the arm takes positions, an
    action is the set-point for the end of the step, in rad. After `reset(seed=s)`, episode i has
    the noise of throw i of `oche.throw(..., seed=s)`. With `scaled`, both spaces are float32 and
    run from −1 to 1.

    The state is held here, not in PyBullet, so copies and pickles go on from it on their own.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(
        self, task: Task | None = None, render_mode: str | None = None, *, scaled: bool = False
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise OcheError(f"unknown render_mode {render_mode!r}; the only one is 'rgb_array'")
        if not isinstance(task, Task | None):
            raise OcheError(
                "task must be an oche.Task, such as oche.Task.load(path), "
                f"not {type(task).__name__}"
            )
        self.task = Task() if task is None else task
        self.render_mode = render_mode

        lowest, highest = _command_bounds(self.task)
        observation_shape = (2 * self.task.chain.joints + 1,)
        box = gymnasium.spaces.Box
        if scaled:
            self.action_space = box(-1, 1, lowest.shape, np.float32)
            self.observation_space = box(-1, 1, observation_shape, np.float32)
        else:
            self.action_space = box(lowest, highest, dtype=np.float64)
            self.observation_space = box(-_UNBOUNDED, _UNBOUNDED, observation_shape, np.float64)

        # Users' pickles hold these attributes by name.
        self._scales = _scales(self.task) if scaled else None
        self._seed: int | None = None
        self._episode = 0  # counted from the last seed
        self._step = 0
        self._steps = 0  # of this episode, up to its release
        self._viewer: Any = None
        self._return_to_start()

    @property
    def np_random(self) -> np.random.Generator:
        """If a generator is assigned, later episodes draw their noise from it, not from a seed."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        gymnasium.Env.np_random.fset(self, value)  # type: ignore[attr-defined]
        self._seed = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the next throw, and draw all of its noise."""
        super().reset(seed=seed)
        if seed is None:
            self._episode += 1
        else:
            self._seed = seed
            self._episode = 0
        physics = self.task.physics
        if self._seed is None:
            self._draws = draw_one(physics, int(self.np_random.integers(_SEEDS)), 0)
        else:
            self._draws = draw_one(physics, self._seed, self._episode)
        steps, last_dt = release_steps(physics, self._draws.release_time)
        self._step = 0
        self._steps = int(steps[0])
        self._last_dt = float(last_dt[0])  # the last step is cut short by the release
        self._return_to_start()
        return self._observation(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply a command for one time step. `info` has the `noise`, and at the end the `miss`."""
        if self._step >= self._steps:
            raise gymnasium.error.ResetNeeded("no throw is under way; call reset()")
        command = finite_array("the action", action)
        if command.shape != self.action_space.shape:
            raise OcheError(
                f"the action must have the shape {self.action_space.shape}, not {command.shape}"
            )
        if self._scales:
            command = self._scales.centre + command * self._scales.command

        released = self._step + 1 == self._steps
        dt = self._last_dt if released else self.task.controller.dt
        advance = self._follow if self.task.controller.takes_positions else self._simulate
        noise = advance(command, dt)
        info: dict[str, Any] = {"noise": noise + self._sensor_error(self._draws.torque)}
        self._step += 1

        reward = 0.0
        if released:
            miss = fly(self.task.physics, *self._state).miss
            reward = -float(squared_norm(miss))
            info["miss"] = squeeze_axis(miss[None])[0]
        return self._observation(), reward, released, False, info

    def pd_action(self, policy: ArrayLike, observation: Array) -> Any:
        """The action that the task's own spline controller would take under this policy."""
        controller = controller_of(self.task.physics)
        policies = flat_policy(policy, self.task.policy_scale.size)[None]
        feedforward = controller.feedforward(policies)[..., 0]
        if self._scales:
            observation = self._scales.middle + self._scales.half_range * observation
        state = observation[:-1]
        time = observation[-1]
        step = min(round(time / self.task.controller.dt), len(feedforward) - 1)
        command = feedforward[step] - controller.gain @ state
        if self._scales:
            return ((command - self._scales.centre) / self._scales.command).astype(np.float32)
        return command

    def render(self) -> Any:
        """A picture of the arm as an RGB array, or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        if self._viewer is None or not self._viewer.alive:
            from oche.videos.render.live import LiveView

            self._viewer = LiveView(self.task)
        released = self._steps > 0 and self._step == self._steps
        return np.array(self._viewer.picture(*self._state, released=released))

    def close(self) -> None:
        self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}

    def _return_to_start(self) -> None:
        joints = self.task.chain.joints
        self._state = np.array([self.task.plant.start, np.zeros(joints)])  # angles and speeds
        self._motors = (0.0,) * joints  # their torques, which lag behind the command
        self._set_points = np.empty((0, joints))  # a servo's so far, with their noise

    def _follow(self, command: Array, dt: float) -> Array:
        """Do what `_simulate` does for a servo, whose state depends on all earlier set-points."""
        physics = self.task.physics
        deviation = np.sqrt(physics.disturbance.covariance.floor)
        noise = deviation * self._draws.normals[self._step, :, 0].astype(float)
        self._set_points = np.vstack([self._set_points, command + noise])
        q, qd = follow(physics, self._set_points[..., None])
        steps = np.array([len(self._set_points)])
        self._state = state_within_step(physics, q, qd, steps, np.array([dt]))[:, 0]
        return noise

    def _simulate(self, command: Array, dt: float) -> Array:
        """Advance the state by `dt` under a command, and return the noise that was added to it."""
        from oche.simulation.engines.bullet import shared_arm  # which loads the engine

        physics = self.task.physics
        arm = shared_arm(physics)
        arm.reset(*self._state)
        arm.set_time_step(dt)
        # With zero gains, the task's control law only adds noise, saturation and the plant's terms.
        no_gain = np.zeros(self.task.chain.joints)
        law = control_law(physics, no_gain, no_gain)
        normals = self._draws.normals[self._step, :, 0]
        motors = list(self._motors)  # the law updates this list, and fills the log
        log: list[float] = []
        torques = law(arm.states(), command.tolist(), normals.tolist(), dt, motors, log)
        arm.step(torques)
        self._state = arm.state()
        self._motors = tuple(motors)
        return np.array(log[NOISE::CHANNELS])

    def _sensor_error(self, errors: Array | None) -> Array | float:
        """The error of one kind of sensor at this step. `errors` is None for exact sensors."""
        return 0.0 if errors is None else errors[self._step, :, 0]

    def _observation(self) -> Any:
        q, qd = self._state
        sensed_q = q + self._sensor_error(self._draws.angle)
        sensed_qd = qd + self._sensor_error(self._draws.velocity)
        time = min(self._step * self.task.controller.dt, self._draws.release_time[0])
        observation = np.r_[sensed_q, sensed_qd, time]
        if self._scales is None:
            return observation
        scaled = (observation - self._scales.middle) / self._scales.half_range
        return np.clip(scaled, -1, 1).astype(np.float32)


gymnasium.register("oche/DartThrow-v0", entry_point="oche.gym:DartThrowEnv")
