"""Throwing darts: from an arm, a policy and a seed to a logged history, or to the misses alone.

Shapes use T time steps, J joints, N throws, K policies, P parameters and D axes of the target.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oche.models.arrays import Array, Integers, squared_norm
from oche.models.errors import OcheError
from oche.models.records.history import History, squeeze_axis
from oche.models.sizes import MAX_HISTORY_BYTES
from oche.models.task import Task
from oche.models.task.physics import Physics
from oche.simulation.controller import controller_of
from oche.simulation.engines.batch import CHANNELS, NOISE, QD, TORQUE, Batch, Motion, Q, U
from oche.simulation.engines.registry import Engine, Logging
from oche.simulation.flight import Flight, fly, miss_jacobian
from oche.simulation.noise import BLOCK, Draws, draw, release_steps

# Many throws are made in chunks of whole blocks, so that memory stays flat.
_CHUNK_BLOCKS = 5  # at most; chosen by trial
_CHUNK_VALUES = 2**22  # at most, in an array (T, J, N), unless a single block has more

# These give the size of a stored history.
_NUMBER_BYTES = 8
_CHARACTER_BYTES = 4  # NumPy stores text as UTF-32
_SMALL_KEYS_BYTES = 2**20  # an allowance for the task's text, the gains and the noise model
_NUMBERS_AT_RELEASE = 9  # a throw's steps, release time, response, position and velocity


def batch_of(physics: Physics, policies: Array, draws: Draws) -> Batch:
    """Build the batch in which policies (K, P) divide the draws among them, in K equal runs."""
    feedforward = controller_of(physics).feedforward(policies)
    if len(policies) > 1:
        throws_each = len(draws.release_time) // len(policies)
        feedforward = np.repeat(feedforward, throws_each, axis=-1)
    return with_noise(physics, feedforward, draws)


def with_noise(physics: Physics, feedforward: Array, draws: Draws) -> Batch:
    """Build the batch that plays a feedforward term (T, J, 1 or N) under these draws.

    The engines feed back the true state. The controller's answer to the sensors' errors is
    therefore made a part of the feedforward term.
    """
    if draws.angle is not None:
        feedforward = feedforward - physics.control.kp[:, None] * draws.angle[:-1]
    if draws.velocity is not None:
        feedforward = feedforward - physics.control.kd[:, None] * draws.velocity[:-1]
    steps, last_dt = release_steps(physics, draws.release_time)
    return Batch(feedforward, draws.normals, steps, last_dt)


def misses(physics: Physics, policies: Array, draws: Draws, engine: Engine) -> Array:
    """Return the misses (K, N, D) of policies (K, P) under the same N draws. Nothing is logged."""
    throws = len(draws.release_time)
    if len(policies) > 1:
        if throws >= BLOCK:  # one policy's throws fill the kernel, so the noise needs no copies
            return np.vstack([misses(physics, policy[None], draws, engine) for policy in policies])
        draws = draws.repeated(len(policies))
    motion = engine(physics, batch_of(physics, policies, draws), Logging.NOTHING)
    with np.errstate(all="ignore"):  # a policy that has diverged gives misses that are not finite
        flight = engine.fly(physics, motion)
    return flight.miss.reshape(len(policies), throws, -1)


def streamed_misses(
    physics: Physics, policies: Array, throws: int, seed: int, engine: Engine
) -> Iterator[Array]:
    """Yield the `misses` of any number of a seed's throws, a chunk at a time."""
    for _, draws in chunks(physics, throws, seed, engine):
        yield misses(physics, policies, draws, engine)


def chunks(
    physics: Physics, throws: int, seed: int, engine: Engine
) -> Iterator[tuple[slice, Draws]]:
    """Divide a seed's throws into chunks, and yield each one's place and noise."""
    block_values = BLOCK * physics.clock.steps * physics.chain.joints
    blocks = min(_CHUNK_VALUES // block_values, _CHUNK_BLOCKS)
    size = BLOCK * max(blocks, 1)
    for first in range(0, throws, size):
        draws = draw(physics, seed, min(size, throws - first), first // BLOCK, engine.is_compiled)
        yield slice(first, first + size), draws


def check_log_size(task: Task, throws: int) -> None:
    """Refuse a history that would be too large to open again."""
    joints = task.chain.joints
    axes = len(task.target.axes)
    channel_size = (task.time_steps + 1) * joints

    du_dpi_bytes = _NUMBER_BYTES * channel_size * task.policy_scale.size
    shared_bytes = du_dpi_bytes + _CHARACTER_BYTES * len(task.urdf) + _SMALL_KEYS_BYTES
    miss_and_jacobian = axes + axes * 2 * joints
    numbers_a_throw = CHANNELS * channel_size + miss_and_jacobian + _NUMBERS_AT_RELEASE
    most = (MAX_HISTORY_BYTES - shared_bytes) // (_NUMBER_BYTES * numbers_a_throw)
    if throws > most:
        gigabytes = MAX_HISTORY_BYTES // 2**30
        raise OcheError(
            f"a history of {throws:,} throws is over the limit of {gigabytes} GB; "
            f"this task can log {most:,} throws at once"
        )


def logged_throws(task: Task, policy: Array, throws: int, seed: int, engine: Engine) -> History:
    """Throw darts and log every step.

    The logged states and disturbances are what the sensors report. The misses are the true ones.
    """
    check_log_size(task, throws)
    physics = task.physics
    release_time, steps, motion = _logged_motion(physics, policy, throws, seed, engine)
    with np.errstate(all="ignore"):  # a policy that has diverged gives misses that are not finite
        flight = engine.fly(physics, motion)
        sensed_flight = _sensed_flight(physics, motion.log, steps, flight)
        dmiss_dx = miss_jacobian(physics, sensed_flight)
        response = -squared_norm(flight.miss)

    log = motion.log.transpose(0, 3, 1, 2)  # a history has the throws first
    torques: dict[str, Any] = {"torque": log[TORQUE, :, :-1]} if physics.chain.has_masses else {}
    return History(
        policy=policy.copy(),
        steps=steps,
        release_time=release_time,
        q=log[Q],
        qd=log[QD],
        u=log[U, :, :-1],
        noise=log[NOISE, :, :-1],
        release_position=flight.position,
        release_velocity=flight.velocity,
        miss=squeeze_axis(flight.miss),
        response=response,
        dmiss_dx=squeeze_axis(dmiss_dx),
        seed=seed,
        **torques,
        **history_keys_of(task),
    )


def history_keys_of(task: Task) -> dict[str, Any]:
    """Return the keys of a history that follow from its task alone."""
    controller = controller_of(task.physics)
    disturbance = task.disturbance
    return {
        "dt": task.controller.dt,
        "du_dpi": controller.du_dpi(),
        "gain": controller.gain.copy(),
        "noise_c": disturbance.covariance.c.copy(),
        "noise_sigma0": disturbance.covariance.sigma0.copy(),
        "noise_sensor": np.diag(disturbance.torque_sensor**2),
        "release_mean": task.controller.duration,
        "release_sigma": task.noise.release,
        "policy_scale": task.policy_scale.copy(),
        "miss_scale": task.miss_scale,
        "task": task.portable_toml,
        "urdf": task.urdf,
    }


def _logged_motion(
    physics: Physics, policy: Array, throws: int, seed: int, engine: Engine
) -> tuple[Array, Integers, Motion]:
    """Return the release times, the numbers of steps and the sensed motion of a seed's throws.

    A large log is filled in chunks, so that little else is held in memory beside it.
    """
    if throws <= BLOCK:
        draws = draw(physics, seed, throws, compiled=engine.is_compiled)
        return draws.release_time, *_sensed_motion(physics, policy, draws, engine)
    release_time = np.empty(throws)
    steps = np.empty(throws, np.int64)
    whole = Motion.empty(physics, throws, logged=True)
    for place, draws in chunks(physics, throws, seed, engine):
        release_time[place] = draws.release_time
        steps[place], motion = _sensed_motion(physics, policy, draws, engine)
        whole.final[..., place] = motion.final
        whole.log[..., place] = motion.log
        del motion  # before the next chunk is made
    return release_time, steps, whole


def _sensed_motion(
    physics: Physics, policy: Array, draws: Draws, engine: Engine
) -> tuple[Integers, Motion]:
    """Return the numbers of steps and the motion, with the sensors' errors added to its log."""
    batch = batch_of(physics, policy[None], draws)
    motion = engine(physics, batch, Logging.ALL)
    # The state is logged at the release too, but the disturbance only for each step before it.
    _add_errors(motion.log[Q], draws.angle, batch.steps)
    _add_errors(motion.log[QD], draws.velocity, batch.steps)
    _add_errors(motion.log[NOISE], draws.torque, batch.steps - 1)
    return batch.steps, motion


def _add_errors(channel: Array, errors: Array | None, last_rows: Integers) -> None:
    """Add a sensor's errors to a channel (T + 1, J, N), up to each throw's last row."""
    if errors is not None:
        rows = np.arange(len(errors))[:, None, None]
        channel += errors * (rows <= last_rows)


def _sensed_flight(physics: Physics, log: Array, steps: Integers, true_flight: Flight) -> Flight:
    """Return the flight that follows from the logged state at release."""
    angle_errors = np.count_nonzero(physics.disturbance.angle_sensor)
    velocity_errors = np.count_nonzero(physics.disturbance.velocity_sensor)
    if not (angle_errors or velocity_errors):
        return true_flight
    throws = np.arange(len(steps))
    return fly(physics, log[Q, steps, :, throws], log[QD, steps, :, throws])
