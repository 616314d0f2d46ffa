"""The limits of the set-points. A robot's firmware refuses a table that breaks them."""

import numpy as np

from oche.models.arrays import Array
from oche.optimise.limits.joints import JointRange, JointSpeed
from oche.optimise.limits.limit import Band, Limit, Trajectories, register

_OVERSHOOT = 1 / 3  # of a second difference: a parabola rises by 1/8 between steps, a kink by more


@register
class SetPointRange(JointRange):
    def excess(self, trajectories: Trajectories) -> Array | None:
        if trajectories.set_points is None:
            return None
        angles = _band(trajectories, trajectories.set_points[0])
        return super().excess(trajectories._replace(angles=angles))


@register
class SetPointSpeed(JointSpeed):
    def excess(self, trajectories: Trajectories) -> Array | None:
        if trajectories.set_points is None:
            return None
        speeds = _band(trajectories, trajectories.set_points[1])
        return super().excess(trajectories._replace(speeds=speeds))


@register
class SetPointAcceleration(Limit):
    """It keeps the jerk too, since that of the smoothed set-points follows from it."""

    def excess(self, trajectories: Trajectories) -> Array | None:
        accelerations = trajectories.set_point_accelerations
        if accelerations is None:
            return None
        band = Band(accelerations, accelerations)
        return band.relative_excess(self.physics.allowed_acceleration)

    def name(self, item: int) -> str:
        physics = self.physics
        limit = np.broadcast_to(physics.plant.max_acceleration, physics.chain.joints)[item]
        jerk = np.broadcast_to(physics.plant.max_jerk, physics.chain.joints)[item]
        is_for_jerk = np.isfinite(jerk) and jerk * physics.clock.smoothing / 2 < limit
        kind = "jerk" if is_for_jerk else "acceleration"
        return f"the {kind} limit of {physics.joint_names[item]!r}"


def _band(trajectories: Trajectories, values: Array) -> Band:
    """Bound set-points (times, J, K). The rows of a whole table may fall between the time steps."""
    if not trajectories.brakes:
        return Band(values, values)
    margin = np.zeros_like(values)
    margin[1:-1] = _OVERSHOOT * abs(np.diff(values, 2, axis=0))
    return Band(values - margin, values + margin)
