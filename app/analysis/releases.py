"""Darts as they leave the hand, and where other speeds and elevations would land them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oche.models.arrays import Array
from oche.models.task.parts import Target
from oche.simulation.flight import Flags, landing, least_speed, longest_flight, time_to_drop

_CURVE_ELEVATIONS = np.radians(np.linspace(-89.5, 89.5, 359))  # every half degree

# The search for a perfect throw under drag.
_FASTEST = 10  # times the speed of the slowest perfect throw in a vacuum
_BISECTIONS = 28  # they leave under 1e-7 of that speed
_PERFECT = 1e-4  # m; a search that ends with a larger miss has found no such throw


@dataclass(frozen=True, eq=False)
class Releases:
    """The states of N darts at release. `position` and `velocity` are (N, 3); angles are in rad."""

    target: Target
    position: Array
    velocity: Array

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def speed(self) -> Array:
        return np.linalg.norm(self.velocity, axis=1)

    @cached_property
    def elevation(self) -> Array:
        """The angle above the horizontal. It is beyond ±90° for a dart that flies backwards."""
        vx, vy, vz = self.velocity.T
        ahead_x, ahead_y = self._ahead
        return np.arctan2(vz, vx * ahead_x + vy * ahead_y)

    @cached_property
    def heading(self) -> Array:
        """The angle from +x to the vertical plane of the flight: to the left, and within ±90°."""
        vx, vy, _ = self.velocity.T
        return np.arctan2(np.where(vx < 0, -vy, vy), abs(vx))

    @cached_property
    def _ahead(self) -> Array:
        """The horizontal unit vector along each heading: (2, N)."""
        return np.array([np.cos(self.heading), np.sin(self.heading)])

    @cached_property
    def miss(self) -> Array:
        return self.miss_at(self.speed, self.elevation)

    def miss_at(self, speed: Array, elevation: Array) -> Array:
        """The misses (..., N, D) at other speeds and elevations (..., N).

        Each throw keeps its own position and heading.
        """
        return landing(self.target, self.position, self._velocity(speed, elevation))[-1]

    def _velocity(self, speed: Array, elevation: Array) -> Array:
        ahead_x, ahead_y = self._ahead
        horizontal = speed * np.cos(elevation)
        vertical = speed * np.sin(elevation)
        components = np.array([horizontal * ahead_x, horizontal * ahead_y, vertical])
        return np.moveaxis(components, 0, -1)  # in this layout a flight under drag is twice as fast

    def thinned(self, most: int) -> "Releases":
        """At most `most` of the throws, evenly spaced."""
        count = min(most, len(self))
        kept = np.linspace(0, len(self) - 1, count).round().astype(int)
        return replace(self, position=self.position[kept], velocity=self.velocity[kept])

    def typical(self) -> "Releases":
        """One throw, from the mean position along the mean heading."""
        position = self.position.mean(axis=0, keepdims=True)
        heading = self.heading.mean()
        velocity = np.array([[np.cos(heading), np.sin(heading), 0.0]])
        return replace(self, position=position, velocity=velocity)

    def perfect_speed(self, elevation: Array) -> Array:
        """The speed at which the typical throw has no miss along its heading, or else NaN."""
        if self.target.drag:
            return self._speed_under_drag(elevation)
        return self._speed_in_vacuum(elevation)

    def _speed_under_drag(self, elevation: Array) -> Array:
        """Bisect for the least speed at which the dart arrives, and is neither low nor short."""
        typical = self.typical()
        slow = np.zeros(np.shape(elevation))
        fast = np.full_like(slow, _FASTEST * least_speed(*self._distance_and_rise()))

        def miss_along(speed: Array) -> tuple[Array, Flags]:
            velocity = typical._velocity(speed[..., None], np.asarray(elevation)[..., None])
            _, arrives, offset, _ = landing(self.target, typical.position, velocity)
            return offset[..., 0, :] @ self.target.axes[-1], arrives[..., 0]

        for _ in range(_BISECTIONS):
            middle = (slow + fast) / 2
            miss, arrives = miss_along(middle)
            is_enough = arrives & (miss > 0)
            slow = np.where(is_enough, slow, middle)
            fast = np.where(is_enough, middle, fast)
        miss, arrives = miss_along(fast)
        return np.where(arrives & (abs(miss) < _PERFECT), fast, np.nan)

    def _speed_in_vacuum(self, elevation: Array) -> Array:
        distance, rise = self._distance_and_rise()
        drop = distance * np.tan(elevation) - rise  # below the straight line of the launch
        time = time_to_drop(np.where(drop > 0, drop, np.nan))
        # A dart must be falling when it reaches a bin, and must reach a board soon enough.
        arrives = drop > rise if self.target.is_bin else time < longest_flight(self.target)
        heads_for_target = distance * np.cos(elevation) > 0
        time = np.where(arrives & heads_for_target, time, np.nan)
        return distance / np.cos(elevation) / time

    def perfect_curve(self) -> tuple[Array, Array]:
        """The elevations from which the typical throw can hit, and the speed that each needs."""
        return self._perfect_curve

    @cached_property
    def _perfect_curve(self) -> tuple[Array, Array]:
        speed = self.perfect_speed(_CURVE_ELEVATIONS)
        possible = np.isfinite(speed)
        return _CURVE_ELEVATIONS[possible], speed[possible]

    def least_speed(self) -> float:
        """The speed of the slowest perfect throw, or that in a vacuum if drag allows none."""
        _, speeds = self.perfect_curve()
        if self.target.drag and speeds.size:
            return float(speeds.min())
        return least_speed(*self._distance_and_rise())

    def _distance_and_rise(self) -> tuple[float, float]:
        """How far the typical throw has to go, horizontally and upwards."""
        forward, _, rise = self.target.aim - self.position.mean(axis=0)
        return forward / np.cos(self.heading.mean()), rise
