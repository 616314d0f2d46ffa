"""A flight under quadratic air drag: dv/dt = −g·up − drag·|v|·v."""

from collections.abc import Callable

import numpy as np

from oche.models.arm.chain import GRAVITY, UP
from oche.models.arrays import Array, squared_norm

STEPS = 6
"""The fewest steps of a flight. With the bound on each, a landing is right to 0.5 mm."""
_MOST_STEPS = 200  # only a throw that has diverged needs more
_MOST_SLOWING = 0.1  # share of its speed that drag may take from a dart in one step
_ARRIVED = 1e-6  # s; a step leaves an error of about its square, so none follows one so short
_SLOWEST = 1e-300  # 1/s: it only prevents a division by zero
_FALL = GRAVITY * UP

TimeLeft = Callable[[Array, Array, Array], Array]
"""(position, velocity, elapsed time) → an estimate of the time that the flight still needs."""


def deceleration(velocity: Array, drag: Array | float) -> Array:
    """Return −dv/dt of darts (..., 3)."""
    return _FALL + (drag * np.sqrt(squared_norm(velocity)))[..., None] * velocity


def integrate(
    position: Array, velocity: Array, drag: Array | float, time_left: TimeLeft
) -> tuple[Array, Array, Array]:
    """Fly darts (..., 3) until no time is left. Return their position, velocity and elapsed time.

    The first steps share the estimated time evenly, and later ones correct the estimate. The result
    is continuous in the first state, so that finite differences can pass through it.
    """
    strength = np.abs(drag)  # a fit may try a negative drag
    least_rate = np.sqrt(strength * GRAVITY) / 2 + _SLOWEST  # that at half the terminal speed
    elapsed = np.zeros(velocity.shape[:-1])
    for done in range(_MOST_STEPS):
        even_step = time_left(position, velocity, elapsed) / max(STEPS - done, 1)
        slowing_rate = strength * np.sqrt(squared_norm(velocity)) + least_rate
        longest_step = _MOST_SLOWING / slowing_rate
        step = np.clip(even_step, -longest_step, longest_step)
        position, velocity = drag_step(position, velocity, step, drag)
        elapsed = elapsed + step
        if done >= STEPS - 1 and not (abs(even_step) > _ARRIVED).any():
            break
    return position, velocity, elapsed


def drag_step(
    position: Array, velocity: Array, time: Array, drag: Array | float
) -> tuple[Array, Array]:
    """Advance darts (..., 3) by `time`, with the classical Runge–Kutta method."""
    step = time[..., None]
    half_step = step / 2
    first = deceleration(velocity, drag)
    second = deceleration(velocity - half_step * first, drag)
    third = deceleration(velocity - half_step * second, drag)
    fourth = deceleration(velocity - step * third, drag)
    middle = second + third
    sixth = step / 6
    new_position = position + step * (velocity - sixth * (first + middle))
    new_velocity = velocity - sixth * (first + 2 * middle + fourth)
    return new_position, new_velocity
