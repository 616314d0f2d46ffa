"""One step of a flight under quadratic air drag: dv/dt = −g·up − drag·|v|·v."""

import numpy as np

from oche.models.arm.chain import GRAVITY, UP
from oche.models.arrays import Array, squared_norm

STEPS = 6
"""Steps of a whole flight. They put a table-tennis ball's landing within 0.1 mm over 3 m."""
_FALL = GRAVITY * UP


def drag_step(
    position: Array, velocity: Array, time: Array, drag: Array | float
) -> tuple[Array, Array]:
    """Advance darts (..., 3) by `time`, with the classical Runge–Kutta method."""

    def deceleration(v: Array) -> Array:
        return _FALL + (drag * np.sqrt(squared_norm(v)))[..., None] * v

    step = time[..., None]
    half_step = step / 2
    first = deceleration(velocity)
    second = deceleration(velocity - half_step * first)
    third = deceleration(velocity - half_step * second)
    fourth = deceleration(velocity - step * third)
    middle = second + third
    sixth = step / 6
    new_position = position + step * (velocity - sixth * (first + middle))
    new_velocity = velocity - sixth * (first + 2 * middle + fourth)
    return new_position, new_velocity
