"""The time steps of a throw."""

from typing import Any, NamedTuple

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.sizes import MAX_TIME_STEPS
from oche.models.task.settings import ControllerSettings

RELEASE_RANGE = 5.0
"""Release times are clipped at this many standard deviations."""
_FEWEST_ROWS = 2  # of a robot's table for each knot; a log of fewer would not show the policy
_ROUNDING_ERROR = 1e-9  # steps; a time that exceeds a whole number of steps by less adds none


class Clock(NamedTuple):
    """The times of a throw, in s."""

    dt: float
    duration: float
    """The mean release time."""
    jitter: float
    """The standard deviation of the release time."""
    steps: int
    """The time steps that are simulated: at least those up to the latest release."""
    gripper_delay: float = 0.0
    rate: float | None = None
    """The rows a second of a robot's table, if the robot asks for a rate."""
    smoothing: float = 0.0
    """The width of the moving average by which the set-points keep a limit on their jerk."""

    @property
    def gripper_command(self) -> float:
        """The time at which the gripper is commanded, so that the dart leaves at `duration`."""
        return self.duration - self.gripper_delay


def steps_until(time: float | Array, dt: float) -> Any:
    """The number of steps that reach `time`, a partial one included. It is at least 1."""
    steps = np.ceil(time / dt - _ROUNDING_ERROR)
    return np.maximum(steps, 1).astype(np.int64)


def clock_of(controller: ControllerSettings, jitter: float, gripper_delay: float) -> Clock:
    """Check that the times of a task fit together, and count its steps."""
    duration = controller.duration
    dt = controller.dt
    latest_release = duration + RELEASE_RANGE * jitter
    steps = int(steps_until(latest_release, dt))
    if jitter > duration / 3:
        raise OcheError(
            f"noise.release: {jitter:g} s is over a third of controller.duration, so darts "
            "would leave before the throw begins"
        )
    if dt * controller.knots > duration:
        raise OcheError(f"controller.dt: {dt:g} s is longer than the time between two knots")
    if steps > MAX_TIME_STEPS:
        raise OcheError(
            f"controller.dt: {dt:g} s makes {steps:,} time steps; the limit is {MAX_TIME_STEPS:,}"
        )
    if controller.rate and controller.rate * duration < _FEWEST_ROWS * controller.knots:
        raise OcheError(
            f"controller.rate: {controller.rate:g} Hz gives fewer than {_FEWEST_ROWS} set-points "
            "for each knot; make controller.duration longer"
        )
    return Clock(dt, duration, jitter, steps, gripper_delay, controller.rate)
