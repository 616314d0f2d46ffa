"""The arm's distance from the floor and from a bin.

These are our own rules, not the maker's, so an arm that starts nearer may stay that near.
"""

import numpy as np

from oche.models.arrays import Array
from oche.optimise.limits.limit import Limit, Trajectories, register

FLOOR_CLEARANCE = 0.08
"""The least height of the joints and the tip, as a share of the arm's length."""
SHORTEST_THROW = 0.1
"""The least distance from the release to a bin, in m. A drop is no throw."""
_SCATTER_ALLOWANCE = 1.1  # on that distance, since the release varies between throws
_START_TOLERANCE = 2e-3  # by which the arm may come nearer than it starts, in the excess's unit
_MOST_POSES = 60  # of a trajectory at which heights are checked; poses are costly and change slowly


@register
class FloorClearance(Limit):
    def excess(self, trajectories: Trajectories) -> Array:
        stride = max(len(trajectories.times) // _MOST_POSES, 1)
        angles = trajectories.mean_angles[::-stride][::-1]  # the last pose is among them
        heights = self._heights(angles.swapaxes(1, 2))
        at_start = self._heights(self.physics.plant.start[None])
        lowest = np.minimum(FLOOR_CLEARANCE, at_start - _START_TOLERANCE)
        return (lowest - heights).swapaxes(1, 2)

    def _heights(self, angles: Array) -> Array:
        """Of each body's far end, as a share of the arm's length: (..., J)."""
        chain = self.physics.chain
        return chain.pose(angles).points[..., 1:, 2] / chain.length

    def name(self, item: int) -> str:
        return "the clearance from the floor"


@register
class BinClearance(Limit):
    def excess(self, trajectories: Trajectories) -> Array | None:
        physics = self.physics
        if not physics.target.is_bin or trajectories.times[0] > physics.clock.duration:
            return None
        release = np.argmin(abs(trajectories.times - physics.clock.duration))
        at_release = physics.chain.pose(trajectories.mean_angles[release].T).tip[:, 0]
        at_start = physics.chain.pose(physics.plant.start[None]).tip[0, 0]
        short_of_bin = physics.target.aim[0] - _SCATTER_ALLOWANCE * SHORTEST_THROW
        farthest = max(short_of_bin, at_start + _START_TOLERANCE)
        return (at_release - farthest)[None, None]

    def name(self, item: int) -> str:
        return f"the distance of {100 * SHORTEST_THROW:g} cm from the release to the bin"

    def time(self, trajectories: Trajectories, row: int, rows: int) -> float:
        return self.physics.clock.duration
