"""The limits that a robot's firmware puts on its set-points, beyond those of the URDF."""

from dataclasses import replace

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task.parts import Plant, per_joint
from oche.models.task.settings import ArmSettings, ControllerSettings

_SHORTEST_SMOOTHING = 1e-3  # s; a shorter average would magnify rounding errors
LONGEST_SMOOTHING = 0.25
"""A share of the throw's duration. Beyond it, a gentler acceleration keeps the jerk instead."""


def with_narrowed_ranges(arm: ArmSettings, chain: Chain) -> Chain:
    """Apply `arm.min_angle` and `arm.max_angle`. Like soft limits, they leave the stops alone."""
    if arm.min_angle is not None:
        lower = per_joint("arm.min_angle", arm.min_angle, chain)
        chain = replace(chain, safety_lower=np.maximum(chain.safety_lower, lower))
    if arm.max_angle is not None:
        upper = per_joint("arm.max_angle", arm.max_angle, chain)
        chain = replace(chain, safety_upper=np.minimum(chain.safety_upper, upper))
    for name, least, most in zip(chain.names, chain.soft_lower, chain.soft_upper):
        if least >= most:
            raise OcheError(
                f"arm.min_angle and arm.max_angle leave {name!r} no room: from {least:g} to "
                f"{most:g} rad"
            )
    return chain


def rate_limits(arm: ArmSettings, chain: Chain) -> tuple[Array, Array]:
    """Each joint's `arm.max_acceleration` and `arm.max_jerk`, in which 0 stands for no limit."""
    acceleration = per_joint("arm.max_acceleration", arm.max_acceleration or 0.0, chain)
    jerk = per_joint("arm.max_jerk", arm.max_jerk or 0.0, chain)
    return np.where(acceleration, acceleration, np.inf), np.where(jerk, jerk, np.inf)


def with_rate_limits(
    arm: ArmSettings, controller: ControllerSettings, chain: Chain, plant: Plant
) -> Plant:
    acceleration, jerk = rate_limits(arm, chain)
    if np.isfinite([acceleration, jerk]).any() and not controller.feedback:
        raise OcheError(
            "arm.max_acceleration and arm.max_jerk limit the set-points, but with "
            "controller.feedback = false the throw has none"
        )
    return replace(plant, max_acceleration=acceleration, max_jerk=jerk)


def smoothing_time(plant: Plant, duration: float) -> float:
    """The width w of the moving average that bounds the set-points' jerk, or 0 without a limit.

    An acceleration within ±a changes by at most 2a, so that of its average changes at 2a/w.
    """
    jerk = np.broadcast_to(plant.max_jerk, plant.max_speed.shape)
    is_limited = np.isfinite(jerk)
    if not is_limited.any():
        return 0.0
    # No joint that keeps its speed and its jerk can use an acceleration much above √(speed·jerk).
    acceleration = np.minimum(plant.max_acceleration, np.sqrt(plant.max_speed * jerk))
    width = (2 * acceleration[is_limited] / jerk[is_limited]).max()
    return float(np.clip(width, _SHORTEST_SMOOTHING, LONGEST_SMOOTHING * duration))
