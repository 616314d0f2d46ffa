"""The gaps between the arm and itself, the floor and the bin, and between the ball and the arm.

Only some poses of a motion are measured, so each gap has a margin. It is at most half of what the
gap is at the start. Solids that touch from the start may stay so; `calibrate` refuses their table.
"""

from functools import cached_property

import numpy as np

from oche.common.collision_model import Pairs, collision_model
from oche.models.arrays import Array
from oche.models.task.physics import Physics
from oche.optimise.limits.limit import Limit, Trajectories, register
from oche.simulation.flight import state_after
from oche.simulation.solids import placed

ARM_MARGIN = 0.015
"""As a share of the arm's length."""
BALL_MARGIN = 0.01
"""In m."""
EXIT_TIME = 0.5
"""The time after the release for which the ball is watched, in s."""
_WIDEST = 2.5  # times the margin: a wider gap is not measured, which saves most of the time
_START_TOLERANCE = 1e-3  # m, by which solids that touch at the start may overlap further
_POSES = 28  # along the arm's path, and as many between those along the set-points' path
_EXIT_POSES = 40


def _shortfall(
    pairs: Pairs, start: Array, margin: float, angles: Array, ball: Array | None
) -> Array:
    """How much narrower than its margin each gap is at angles (N, K, J): (N, P, K), in m."""
    widest = _WIDEST * margin
    at_start = pairs.gaps(start[None, None], widest)
    needed = np.minimum(np.minimum(margin, at_start / 2), at_start - _START_TOLERANCE)
    return needed - pairs.gaps(angles, widest, ball)


def ball_exit(
    physics: Physics, pairs: Pairs, times: Array, angles: Array, delays: Array
) -> tuple[Array, Array]:
    """Follow a motion (times, J, K) and its ball at these delays after the release.

    Return the angles (delays, K, J) and the ball's centres (delays, K, 3).
    """
    release = physics.clock.duration
    step = times[1] - times[0]
    around = _interpolated(release + step * np.array([-1, 0, 1]), times, angles)
    before, position, after = placed(pairs.chain, pairs.solids[-1:], around).centres[:, :, 0]
    velocity = (after - before) / (2 * step)
    centres, _ = state_after(position, velocity, delays[:, None], physics.target.drag)
    return _interpolated(release + delays, times, angles), centres


def _interpolated(at: Array, places: Array, values: Array) -> Array:
    """Interpolate values (places, J, K) linearly, and hold the last of them: (at, K, J)."""
    index = np.interp(at, places, np.arange(len(places)))
    before = np.minimum(index.astype(int), len(places) - 2)
    share = (index - before)[:, None, None]
    return ((1 - share) * values[before] + share * values[before + 1]).swapaxes(1, 2)


def _travelled(path: Array) -> Array:
    """The share of a path (times, J, K) that lies before each time: (times, K)."""
    steps = np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1)
    travelled = np.cumsum(steps + np.finfo(float).eps, axis=0)
    return travelled / travelled[-1]


def _spread_along(path: Array, shares: Array) -> Array:
    """The poses (shares, K, J) at these shares of the length of a path (times, J, K)."""
    poses = [
        _interpolated(shares, travelled, path[..., variant, None])
        for variant, travelled in enumerate(_travelled(path).T)
    ]
    return np.concatenate(poses, axis=1)


@register
class ArmCollision(Limit):
    @cached_property
    def _pairs(self) -> Pairs | None:
        return collision_model(self.physics.file, self.physics.chain).of_arm(self.physics, True)

    def excess(self, trajectories: Trajectories) -> Array | None:
        if self._pairs is None:
            return None
        shares = np.linspace(0, 1, 2 * _POSES + 1)[1:]
        poses = _spread_along(trajectories.mean_angles, shares)
        if trajectories.set_points is not None:
            poses[::2] = _spread_along(trajectories.set_points[0], shares[::2])
        margin = ARM_MARGIN * self.physics.chain.length
        return _shortfall(self._pairs, self.physics.plant.start, margin, poses, None)

    def name(self, item: int) -> str:
        assert self._pairs is not None
        return self._pairs.name(item)

    def time(self, trajectories: Trajectories, row: int, rows: int) -> float:
        travelled = _travelled(trajectories.mean_angles)[:, 0]
        return float(np.interp((row + 1) / rows, travelled, trajectories.times))


@register
class BallCollision(Limit):
    @cached_property
    def _pairs(self) -> Pairs | None:
        physics = self.physics
        return collision_model(physics.file, physics.chain).of_ball(physics.target.ball_radius)

    def excess(self, trajectories: Trajectories) -> Array | None:
        physics = self.physics
        times = trajectories.times
        if not trajectories.brakes or times[0] > physics.clock.duration or self._pairs is None:
            return None
        delays = EXIT_TIME * np.arange(1, _EXIT_POSES + 1) / _EXIT_POSES
        angles, ball = ball_exit(physics, self._pairs, times, trajectories.mean_angles, delays)
        return _shortfall(self._pairs, physics.plant.start, BALL_MARGIN, angles, ball)

    def name(self, item: int) -> str:
        assert self._pairs is not None
        return self._pairs.name(item)

    def time(self, trajectories: Trajectories, row: int, rows: int) -> float:
        return self.physics.clock.duration + EXIT_TIME * (row + 1) / rows
