"""What the inspector shows and lets a user change. None of it needs a window."""

from itertools import count
from pathlib import Path

import numpy as np

from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.engines.registry import engine_named
from oche.simulation.noise import derived_seed
from oche.simulation.throws import logged_throws
from oche.videos.scene.group import outcome, rms_text
from oche.videos.scene.replay import Replay, Replayer

SHOWN_HITS = 50
SLOWEST = 0.02  # times real speed
FASTEST = 1.0
_FIRST_SPEED = 0.2
_TIME_BETWEEN_THROWS = 0.8  # s of real time


class Workbench:
    """Throws of a policy whose knots and noise can be edited.

    `base` is the task as it was given, and `task` has the edited noise. `name` says from which of
    the `policies` the edited `policy` came. `hits` are the throws since the last edit, and `number`
    counts all throws. `levels` has the command's noises as multiples of the task's, and the
    release jitter in s.
    """

    def __init__(self, task: Task, trained: Array | None, seed: int, folder: Path) -> None:
        self.base = task
        self.task = task
        self.policies = {"untrained": task.initial_policy}
        if trained is not None:
            self.policies["trained"] = trained
        self.name = list(self.policies)[-1]
        self.policy = self.policies[self.name]
        self.levels = {"additive": 1.0, "multiplicative": 1.0, "release": task.noise.release}
        if task.controller.takes_positions:
            del self.levels["multiplicative"]
        self.number = 1
        self.hits: list[Replay] = []
        self.paused = False
        self.speed = _FIRST_SPEED
        self.time = 0.0
        self._seed = seed
        self._folder = folder
        self._replayer = Replayer(task)
        self._waited = 0.0
        self._throw()

    @property
    def replay(self) -> Replay:
        """The present throw."""
        return self.hits[-1]

    @property
    def edited(self) -> bool:
        return self.task != self.base or not np.array_equal(self.policy, self.policies[self.name])

    @property
    def other_name(self) -> str:
        """The name of the policy that a switch leads to."""
        names = list(self.policies)
        return names[(names.index(self.name) + 1) % len(names)]

    def outcome_text(self) -> str:
        policy = f"{self.name} (edited)" if self.edited else self.name
        return f"{policy}, throw {self.number}: {outcome(self.task, self.replay)}"

    def spread_text(self) -> str:
        if len(self.hits) == 1:
            return "first throw with these settings"
        rms = np.sqrt(np.mean([hit.miss @ hit.miss for hit in self.hits]))
        return f"RMS miss {rms_text(rms)} in {len(self.hits)} throws"

    def clock_text(self) -> str:
        state = "paused" if self.paused else f"{self.speed:.2f}x speed"
        return f"{self.time:.3f} s, {state}"

    def _throw(self) -> None:
        seed = self._seed
        if self.number > 1:
            seed = derived_seed(seed, "inspecting", self.number)
        history = logged_throws(self.task, self.policy, 1, seed, engine_named("pybullet"))
        self.hits = [*self.hits, self._replayer.replay(history, 0)]
        self.time = min(self.time, self.replay.end_time) if self.paused else 0.0
        self._waited = 0.0

    def throw_again(self) -> None:
        self.number += 1
        self._throw()

    def edit(self, policy: Array, task: Task) -> None:
        """Throw again under the same random numbers, so that only the edit shows."""
        self.policy = policy
        self.task = task
        self.hits = []
        self._throw()

    def switch_policy(self) -> None:
        self.name = self.other_name
        self.edit(self.policies[self.name], self.task)

    def set_knot(self, index: int, value: float) -> None:
        policy = self.policy.copy()
        policy[index] = value
        self.edit(policy, self.task)

    def set_noise(self, key: str, level: float) -> None:
        """Change one of the `levels`, unless the task refuses the resulting noise."""
        levels = self.levels | {key: level}
        given = self.base.settings()["noise"]
        noise = {name: np.multiply(given[name], factor) for name, factor in levels.items()}
        noise["release"] = levels["release"]
        self.edit(self.policy, self.base.replace(noise=noise))
        self.levels = levels

    def set_speed(self, speed: float) -> None:
        self.speed = float(np.clip(speed, SLOWEST, FASTEST))

    def play(self, seconds: float) -> None:
        """Let this much real time pass. Shortly after a throw has ended, the next one starts."""
        if self.paused:
            return
        if self.time < self.replay.end_time:
            self.time = min(self.time + self.speed * seconds, self.replay.end_time)
            return
        self._waited += seconds
        if self._waited > _TIME_BETWEEN_THROWS:
            self.throw_again()

    def seek(self, time: float) -> None:
        self.paused = True
        self.time = float(np.clip(time, 0, self.replay.end_time))

    def step(self, steps: int) -> None:
        """Pause, and move by this many of the controller's time steps."""
        dt = self.task.controller.dt
        self.seek((round(self.time / dt) + steps) * dt)

    def save(self) -> Path:
        """Write a new task file whose initial policy and noise are the edited ones."""
        paths = (self._folder / f"edited-{number}.toml" for number in count(1))
        path = next(path for path in paths if not path.exists())
        knots = self.policy.reshape(self.task.chain.joints, -1)
        self.task.replace(controller={"initial_policy": knots}).save(path)
        return path
