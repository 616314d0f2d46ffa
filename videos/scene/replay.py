"""A logged throw, simulated again and continued past its release.

The arm follows through, and the dart or ball flies as a free body. Only pictures use this.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.props import point_distance
from oche.models.records.history import History, by_axis
from oche.models.task import Task
from oche.simulation.flight import state_after
from oche.simulation.noise import release_steps
from oche.videos.scene.air import Air
from oche.videos.scene.swings import ServoSwing, SetPoints, TorqueSwing, interpolated

SLOWEST_SPEED = 1e-9  # m/s; it keeps a division by a speed finite


class DartPose(NamedTuple):
    position: Array
    heading: Array
    """A unit vector."""


def heading_of(vectors: Array) -> Array:
    """Scale vectors (..., 3) to unit length. One without any length becomes the x axis."""
    has_length = vectors.any(axis=-1, keepdims=True)
    vectors = np.where(has_length, vectors, [1.0, 0.0, 0.0])
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def lead_of(task: Task) -> float:
    """Return how far in m the dart's point is ahead of its grip. For a ball this is zero."""
    return 0.0 if task.target.is_bin else point_distance()


@dataclass(frozen=True, eq=False)
class Replay:
    """The motion of one throw, with points in the world.

    `times`, `q` and `hand` run from the start until the arm rests. A throw whose arm is not drawn
    keeps only their row at release.
    """

    times: Array
    q: Array
    hand: Array
    follows_table: bool
    """Whether the arm brakes as a robot's table says. Otherwise its braking is only for show."""
    release_time: float
    release_velocity: Array
    flight_times: Array
    flight: Array
    """The path from the release to where the dart strikes, or to where the ball rests."""
    headings: Array
    lead: float
    """See `lead_of`."""
    arrived: bool
    """Whether the throw reached the wall, or fell through the level of the bin's rim."""
    miss: Array
    """The logged miss along each of the target's axes."""

    @property
    def has_arm(self) -> bool:
        return len(self.q) > 1

    @property
    def landing_time(self) -> float:
        """The time at which the point strikes, a moment before the grip would."""
        if len(self.flight) < 2:
            return self.release_time
        last_step = self.flight_times[-1] - self.flight_times[-2]
        speed = math.dist(self.flight[-1], self.flight[-2]) / last_step
        earlier = self.lead / max(speed, SLOWEST_SPEED)
        return max(self.flight_times[-1] - earlier, self.release_time)

    @property
    def end_time(self) -> float:
        return float(max(self.times[-1], self.flight_times[-1]))

    def pose(self, time: float) -> Array:
        return interpolated(time, self.times, self.q)

    def dart(self, time: float) -> DartPose:
        """Return the dart's pose. In the hand, it already points as it will leave."""
        if time <= self.release_time:
            return DartPose(interpolated(time, self.times, self.hand), self.headings[0])
        if time >= self.landing_time:
            heading = self.headings[-1]
            return DartPose(self.flight[-1] - self.lead * heading, heading)
        position = interpolated(time, self.flight_times, self.flight)
        heading = interpolated(time, self.flight_times, self.headings)
        return DartPose(position, heading_of(heading))

    def hand_path(self, until: float) -> Array:
        """Return the hand's path up to this time, or up to the release if that is earlier."""
        return _path_until(self.times, self.hand, min(until, self.release_time))

    def dart_path(self, until: float) -> Array:
        if until >= self.landing_time:
            return self.flight
        return _path_until(self.flight_times, self.flight, until)


def _path_until(times: Array, points: Array, time: float) -> Array:
    return np.vstack([points[times < time], interpolated(time, times, points)])


def task_of(history: History) -> Task:
    """Return the task of a history, after checking that the history can be replayed."""
    history.require("task", "urdf")
    task = Task.from_text(history.task, history.urdf)
    keys = ServoSwing.KEYS if task.controller.takes_positions else TorqueSwing.KEYS
    history.require("policy", "steps", "release_time", *keys, "miss", "release_position")
    steps, _ = release_steps(task.physics, history.release_time)
    joints = getattr(history, keys[0]).shape[2]
    if joints != task.chain.joints or not np.array_equal(steps, history.steps):
        raise OcheError(
            f"the history's {keys[0]!r} and 'steps' do not belong to its 'task' and 'urdf'"
        )
    return task


class Replayer:
    """Holds one arm and one dart. With the set-points of a `table`, the arm brakes as those say."""

    def __init__(self, task: Task, table: SetPoints | None = None) -> None:
        self.task = task
        self._table = table
        self._arm = ServoSwing(task) if task.controller.takes_positions else TorqueSwing(task)
        air = Air(task)
        self.fly = air.fly
        self.clients = *self._arm.clients, air.client

    def replay(self, history: History, index: int, with_arm: bool = True) -> Replay:
        """Replay one throw. Without the arm, its follow-through is not simulated."""
        task = self.task
        release_time = float(history.release_time[index])
        q, position, velocity = self._arm.swing(history, index)
        if with_arm:
            follow_through = self._arm.follow_through(self._table)
            before = task.controller.dt * np.arange(len(q) - 1)
            after = task.controller.dt * np.arange(len(follow_through) + 1)
            times = np.r_[before, release_time + after]
            q = np.vstack([q, follow_through])
        else:
            times = np.array([release_time])
            q = q[-1:]
        elapsed, flight, arrived = self.fly(position, velocity)
        _, velocities = state_after(position, velocity, elapsed, task.target.drag)
        return Replay(
            times=times,
            q=q,
            hand=task.chain.pose(q).tip,
            follows_table=self._table is not None,
            release_time=release_time,
            release_velocity=velocity,
            flight_times=release_time + elapsed,
            flight=flight,
            headings=heading_of(velocities),
            lead=lead_of(task),
            arrived=arrived,
            miss=by_axis(history.miss)[index],
        )
