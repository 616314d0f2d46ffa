"""The table that a robot played, and the motion that is expected of it.

From angles alone, the servo's dead time cannot be told from the start of the throw. That does no
harm as long as all throws of a folder share one convention. The first throw sets it. Each later one
is matched against an earlier throw's measured motion, changed by what the model predicts for the
change of policy, so the model's errors nearly cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from oche.lab.alignment import Match, Motion, exact_match
from oche.lab.servo_alignment import Tracking, lone_match, shared_servo
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import SAME_POLICY, History
from oche.models.tables.reader import all_rows
from oche.models.task import Task
from oche.models.task.parts import Servo
from oche.models.task.physics import Physics
from oche.simulation.controller import desired
from oche.simulation.engines.batch import Q
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.noise import noise_free
from oche.simulation.throws import batch_of
from oche.training.run_folder import NEXT_THROW, POLICY, read_policy

_POINTS = 400  # at which a motion is kept, up to the release
_USUAL_DEAD_TIME = 0.015  # s; too little would leave the fit of the servo no room
_EDITED_TABLE = 0.02  # the misfit between a table and its policy's spline; coarse rows give less


class KnownThrow(NamedTuple):
    """A throw that has been read, on the clock of its spline."""

    policy: Array
    motion: Motion


@dataclass(frozen=True, eq=False)
class PlayedTable:
    """A folder's `next_throw.csv`. Its times are those of the policy's spline."""

    path: Path
    task: Task
    """The best model of the robot so far."""
    policy: Array
    set_points: Motion
    mark: float
    """The time at which it commands the gripper."""

    @classmethod
    def read(cls, folder: Path, task: Task) -> Self:
        path = folder / NEXT_THROW
        columns = [f"qset_{joint}" for joint in task.joint_names]
        units = {"time": "s", "release": "s"} | dict.fromkeys(columns, "rad")
        table = all_rows(path, units, is_long=True).not_empty()
        times = table.numbers("time")
        set_points = Motion(times, np.column_stack([table.numbers(name) for name in columns]))
        is_marked = table.numbers("release") == 1

        policy = read_policy(folder / POLICY, task)
        zero, misfit = exact_match(set_points, _spline(task.physics, policy), 0.0)
        if misfit > _EDITED_TABLE or not is_marked.any():
            raise OcheError(
                f"{path} is not the table that `calibrate` wrote for {folder / POLICY}; restore "
                "it, or log the set-points as qset_JOINT"
            )
        mark = float(times[is_marked.argmax()] - zero)
        return cls(path, task, policy, set_points.later(-zero), mark)

    def expected(self, known: Sequence[KnownThrow], servo: Servo | None = None) -> Motion:
        """Predict the motion up to the release, from the known throw with the nearest policy.

        A `servo` replaces the model's.
        """
        physics = self.task.physics
        if servo:
            physics = replace(physics, plant=replace(physics.plant, servo=servo))
        if not known:
            return _simulated(physics, self.policy)
        nearest = self.nearest(known)
        if self.is_of(nearest.policy):
            return nearest.motion
        new, old = (_simulated(physics, policy) for policy in (self.policy, nearest.policy))
        times = new.times[new.times <= nearest.motion.times[-1]]
        return Motion(times, nearest.motion.at(times) + new.at(times) - old.at(times))

    def match(self, recorded: Motion, rough: float, known: Sequence[KnownThrow]) -> Match:
        """Find a throw's start from its angles, on the clock of the known throws."""
        servo = self.task.plant.servo
        if servo and not known:
            arrival = rough + float(np.mean(servo.delay + servo.lag))
            match = lone_match(Tracking(self.set_points, recorded), arrival)
            dead_time = max(float(servo.delay.mean()), _USUAL_DEAD_TIME)
            return match._replace(start=match.start - dead_time)

        match = exact_match(recorded, self.expected(known), rough)
        if servo is None or self.is_of(self.nearest(known).policy):
            return match
        # A servo that was fitted to the earlier throws alone may mispredict a large change.
        policy, motion = self.nearest(known)
        earlier = Tracking(_spline(self.task.physics, policy), motion)
        new = Tracking(_spline(self.task.physics, self.policy), recorded.later(-match.start))
        expected = self.expected(known, shared_servo(earlier, new, servo))
        return exact_match(recorded, expected, match.start)

    def known(self, motion: Motion) -> KnownThrow:
        """Keep a throw of this table."""
        return KnownThrow(self.policy, _mean_motion([motion], self.task.physics))

    def nearest(self, known: Sequence[KnownThrow]) -> KnownThrow:
        return min(known, key=lambda throw: float(np.linalg.norm(throw.policy - self.policy)))

    def is_of(self, policy: Array) -> bool:
        return bool((abs(policy - self.policy) < SAME_POLICY * self.task.policy_scale).all())


def known_throw(history: History, task: Task) -> KnownThrow:
    """Average the throws of a history."""
    if history.sample_time is None:
        motions = [
            Motion(history.dt * np.arange(steps), q[:steps])
            for steps, q in zip(history.steps, history.q)
        ]
    else:
        motions = list(map(Motion, history.sample_time, history.sample_q))
    return KnownThrow(history.policy, _mean_motion(motions, task.physics))


def _mean_motion(motions: Sequence[Motion], physics: Physics) -> Motion:
    """Average motions up to the release, or as far as all of them go."""
    times = _throw_times(physics)
    times = times[times <= min(motion.times[-1] for motion in motions)]
    return Motion(times, np.mean([motion.at(times) for motion in motions], axis=0))


def _throw_times(physics: Physics) -> Array:
    return np.linspace(0, physics.clock.duration, _POINTS)


def _spline(physics: Physics, policy: Array) -> Motion:
    times = _throw_times(physics)
    return Motion(times, desired(physics, policy, times)[0])


def _simulated(physics: Physics, policy: Array) -> Motion:
    """The model's motion without noise, up to the last whole time step before the release."""
    draws = noise_free(physics, np.array([physics.clock.duration]))
    batch = batch_of(physics, policy[None], draws)
    steps = batch.steps[0]
    q = COMPILED(physics, batch, Logging.WITHOUT_TORQUE).log[Q, :steps, :, 0]
    return _mean_motion([Motion(physics.clock.dt * np.arange(steps), q)], physics)
