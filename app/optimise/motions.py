"""The motions that the limits judge, found by throwing in a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from oche.models.arrays import Array, squared_norm
from oche.models.task.physics import Physics
from oche.optimise.limits.limit import Band, Trajectories
from oche.simulation.controller import spline_points
from oche.simulation.demands import servo_torque
from oche.simulation.engines.batch import NOISE, Batch, Q, U
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.noise import Draws, derived_seed, draw, noise_free
from oche.simulation.spline import acceleration_basis, basis_of
from oche.simulation.throws import batch_of

# Standard deviations in the margins of angles, speeds and torques. A torque's noise is drawn anew
# at each step, and so has more chances to break its limit.
_DEVIATIONS = np.array([3.5, 3.5, 4.5])[:, None, None]
_NOISY_THROWS = 100
_JACOBIAN_THROWS = 24  # fewer serve the Jacobian, whose errors only cost the solver more rounds
_MOST_STATES = 30_000_000  # throws × steps × joints, about 2.5 GB; a long motion gets fewer throws
_NO_SPREAD = 1e-9  # a smaller standard deviation is rounding error

# A servo hardly varies between throws. Its margins are for what its model lacks.
_SERVO_SPEED_FACTOR = 1.02
_SERVO_TORQUE_FACTOR = 1.1
_SERVO_TORQUE_POSES = 32  # of a motion, at which torques are found, since those are costly

Nearby = Callable[[Array], Trajectories]
"""The motions of points (K, X) that are very near to a known one."""


class Playback(Protocol):
    """A motion that depends on a vector of unknowns, such as a throw on its policy."""

    physics: Physics
    """Its time steps cover the whole motion."""
    scale: Array
    """Of each unknown."""
    brakes: bool
    """Whether the motion goes on past the latest release."""

    def batch(self, point: Array, draws: Draws) -> Batch:
        """What an engine needs to play the motion under each of the `draws`."""

    def set_points(self, point: Array) -> Array | None:
        """Their angles and speeds at each step, (2, T + 1, J), or None in open loop."""

    def accelerations(self, point: Array) -> Array:
        """Those of the set-points before any smoothing: (T + 1, J)."""


class Throw:
    """The motion of a policy up to the latest release."""

    brakes = False

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        self.scale = physics.policy_scale
        times = physics.clock.dt * np.arange(physics.clock.steps + 1.0)
        self._basis = np.array(basis_of(physics, times))
        self._acceleration_basis = acceleration_basis(physics, times)

    def batch(self, point: Array, draws: Draws) -> Batch:
        return batch_of(self.physics, point[None], draws)

    def set_points(self, point: Array) -> Array | None:
        if not self.physics.control.feedback:
            return None
        return self._basis @ spline_points(self.physics, point).T

    def accelerations(self, point: Array) -> Array:
        return self._acceleration_basis @ spline_points(self.physics, point).T


def noise_free_log(playback: Playback, point: Array) -> Array:
    """Play the whole motion without noise. Return the engine's log, (channels, T + 1, J, 1)."""
    physics = playback.physics
    end = physics.clock.steps * physics.clock.dt
    batch = playback.batch(point, noise_free(physics, np.array([end])))
    return COMPILED(physics, batch, Logging.WITHOUT_TORQUE).log


class _Envelope(NamedTuple):
    """Angles, speeds and torques under noise, each (3, times, J), with a last axis K if stacked."""

    low: Array
    mean: Array
    high: Array


class ServoMotions:
    """The motions of an arm that takes positions, from the step `first_step` on."""

    def __init__(self, playback: Playback, first_step: int) -> None:
        self._playback = playback
        self._steps = slice(first_step, None)

    def at(self, point: Array) -> tuple[Trajectories, Nearby]:
        return self._trajectories(point[None]), self._trajectories

    def _trajectories(self, points: Array) -> Trajectories:
        from oche.simulation.engines.servo import follow  # which loads a part of SciPy

        physics = self._playback.physics
        dt = physics.clock.dt
        set_points = _set_points(self._playback, points)
        q, qd = follow(physics, set_points[0, 1:])
        times = dt * np.arange(len(q), dtype=float)
        qdd = np.diff(qd, axis=0, append=qd[-1:]) / dt
        q, qd, qdd, times = (values[self._steps] for values in (q, qd, qdd, times))

        some = slice(1, None, max(len(q) // _SERVO_TORQUE_POSES, 1))
        torques = _SERVO_TORQUE_FACTOR * servo_torque(physics, q[some], qd[some], qdd[some])
        bands = [Band(values, values) for values in (q, _SERVO_SPEED_FACTOR * qd, torques)]
        return Trajectories(
            times,
            q,
            angles=bands[0],
            speeds=bands[1],
            torques=bands[2],
            set_points=set_points[:, self._steps],
            set_point_accelerations=_accelerations(self._playback, points, self._steps),
            brakes=self._playback.brakes,
        )


class NoisyMotions:
    """The motions of an arm that takes torques, from the step `first_step` on.

    A policy keeps a limit if a fixed sample of noisy throws does so with a margin: every throw
    keeps it, and so does their mean with some standard deviations added. The noise grows with the
    command, so the margins depend on the policy, and their Jacobian counts as much as the mean's.
    """

    def __init__(self, playback: Playback, first_step: int) -> None:
        self.physics = playback.physics
        self._playback = playback
        self._steps = slice(first_step, None)
        clock = self.physics.clock
        self._times = clock.dt * np.arange(clock.steps + 1.0)[self._steps]
        self._draws = self._noise(_NOISY_THROWS)
        self._few_draws = self._noise(_JACOBIAN_THROWS)

    def at(self, point: Array) -> tuple[Trajectories, Nearby]:
        envelope = self._envelope(point)
        return self._trajectories(point[None], [envelope]), partial(self._nearby, point, envelope)

    def _envelope(self, point: Array) -> _Envelope:
        """Find how far the noise takes the motion of this point."""
        values = self._motion(point, self._draws)
        mean, spread = _mean_and_spread(values)
        low = np.minimum(mean - _DEVIATIONS * spread, values.min(axis=-1))
        high = np.maximum(mean + _DEVIATIONS * spread, values.max(axis=-1))
        return _Envelope(low, mean, high)

    def _nearby(self, point: Array, envelope: _Envelope, neighbours: Array) -> Trajectories:
        """Move a point's envelope to its neighbours, as a few throws' mean and spread move."""
        mean, spread = _mean_and_spread(self._motion(point, self._few_draws))
        moved = []
        for neighbour in neighbours:
            new_mean, new_spread = _mean_and_spread(self._motion(neighbour, self._few_draws))
            growth = np.divide(new_spread, spread, np.ones_like(spread), where=spread > _NO_SPREAD)
            centre = envelope.mean + (new_mean - mean)
            low = centre + growth * (envelope.low - envelope.mean)
            high = centre + growth * (envelope.high - envelope.mean)
            moved.append(_Envelope(low, centre, high))
        return self._trajectories(neighbours, moved)

    def _trajectories(self, points: Array, envelopes: list[_Envelope]) -> Trajectories:
        """Put together what the limits judge of points (K, X)."""
        low, mean, high = np.stack(envelopes, axis=-1)
        angles, speeds, torques = map(Band, low, high)
        mean_angles = mean[0]
        if self.physics.plant.cancels_gravity:
            torques = self._with_holding(torques, np.array([angles.low, mean_angles, angles.high]))
        set_points = None
        if self.physics.control.feedback:
            set_points = _set_points(self._playback, points)[:, self._steps]
        return Trajectories(
            self._times,
            mean_angles,
            angles,
            speeds,
            torques,
            set_points,
            set_point_accelerations=_accelerations(self._playback, points, self._steps),
            brakes=self._playback.brakes,
        )

    def _noise(self, throws: int) -> Draws:
        """Draw throws that all go on to the end of the motion."""
        throws = min(throws, _MOST_STATES // (self.physics.clock.steps * self.physics.chain.joints))
        draws = draw(self.physics, derived_seed(0, "margins"), throws)
        return replace(draws, release_time=np.full(throws, self._times[-1]))

    def _motion(self, point: Array, draws: Draws) -> Array:
        """Simulate the angles, the speeds and the noisy commands: (3, times, J, throws)."""
        batch = self._playback.batch(point, draws)
        log = COMPILED(self.physics, batch, Logging.WITHOUT_TORQUE).log
        log[U] += log[NOISE]
        log[U, -1] = log[U, -2]  # the last state has no step of its own
        return log[Q : U + 1, self._steps]

    def _with_holding(self, torques: Band, poses: Array) -> Band:
        """Add the torque that holds the arm up, in the worst of the poses (n, times, J, K).

        Where that opposes the command it frees nothing, since the command saturates on its own.
        """
        holding = self.physics.chain.gravity_torque(poses.swapaxes(2, 3)).swapaxes(2, 3)
        low = torques.low + holding.min(axis=0, initial=0)
        high = torques.high + holding.max(axis=0, initial=0)
        return Band(low, high)


def _set_points(playback: Playback, points: Array) -> Array:
    """Return the angles and speeds that points (K, X) ask for: (2, T + 1, J, K)."""
    return np.stack([np.asarray(playback.set_points(point)) for point in points], axis=-1)


def _accelerations(playback: Playback, points: Array, steps: slice) -> Array | None:
    """Return the set-points' accelerations (times, J, K), if the task limits them."""
    if not playback.physics.limits_acceleration:
        return None
    return np.stack([playback.accelerations(point)[steps] for point in points], axis=-1)


def _mean_and_spread(values: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation along the last axis, faster than NumPy's own."""
    count = values.shape[-1]
    # Counting from the first value gives equal values, such as the start, exactly their own mean.
    first = values[..., 0]
    offsets = values - first[..., None]
    mean_offset = offsets @ np.full(count, 1 / count)
    variance = squared_norm(offsets) / count - mean_offset**2
    return first + mean_offset, np.sqrt(np.maximum(variance, 0))
