"""Throwing darts: a task, a policy and a seed in; a history, or just the misses, out."""

from collections.abc import Iterator

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.history import History
from oche.models.limits import MAX_HISTORY_BYTES
from oche.models.task import Task
from oche.simulation.batch import CHANNELS, NOISE, QD, TORQUE, Batch, Q, U
from oche.simulation.controller import controller_of
from oche.simulation.engines import Engine
from oche.simulation.flight import fly, in_space, miss_slope
from oche.simulation.noise import BLOCK, Draws, draw, release_steps

_CHUNK_BLOCKS = 5


def batch_of(task: Task, policies: Array, draws: Draws) -> Batch:
    """Policies (K, P) share the throws of `draws` in K equal runs."""
    controller = controller_of(task)
    feedforward = controller.feedforward(policies)
    if len(policies) > 1:
        feedforward = np.repeat(feedforward, len(draws.release_time) // len(policies), axis=-1)
    for gain, error in ((task.kp, draws.angle), (task.kd, draws.velocity)):
        if error is not None:
            feedforward = feedforward - gain[:, None] * error[:-1]
    return Batch(feedforward, draws.normals, *release_steps(task, draws.release_time))


def misses(task: Task, policies: Array, draws: Draws, engine: Engine) -> Array:
    """The miss of each policy (K, P) under each of the same N draws: (K, N). Nothing is logged."""
    if len(policies) > 1 and len(draws.release_time) >= BLOCK:  # enough throws to fill the kernel's lanes
        return np.vstack([misses(task, policy[None], draws, engine) for policy in policies])
    common = draws.repeated(len(policies)) if len(policies) > 1 else draws
    q, qd = engine(task, batch_of(task, policies, common), False).final
    with np.errstate(all="ignore"):
        return fly(task, q.T, qd.T).miss.reshape(len(policies), -1)


def streamed_misses(task: Task, policies: Array, throws: int, seed: int, engine: Engine) -> Iterator[Array]:
    """`misses` for any number of throws of a seed, a few blocks at a time so that memory stays flat."""
    for first in range(0, throws, _CHUNK_BLOCKS * BLOCK):
        draws = draw(task, seed, min(_CHUNK_BLOCKS * BLOCK, throws - first), first // BLOCK)
        yield misses(task, policies, draws, engine)


def check_log_size(task: Task, throws: int) -> None:
    """Refuse a history that could not be opened again."""
    joints, rows = task.chain.joints, task.time_steps + 1
    fixed = 8 * rows * joints * task.policy_scale.size + 4 * len(task.urdf) + 2**20
    most = (MAX_HISTORY_BYTES - fixed) // (8 * (CHANNELS * rows * joints + 2 * joints + 10))
    if throws > most:
        raise OcheError(
            f"a history of {throws:,} throws is over the limit of {MAX_HISTORY_BYTES // 2**30} GB; "
            f"this task can log {most:,} throws at once"
        )


def logged_throws(task: Task, policy: Array, throws: int, seed: int, engine: Engine) -> History:
    check_log_size(task, throws)
    draws = draw(task, seed, throws)
    batch = batch_of(task, policy[None], draws)
    final, log = engine(task, batch, True)

    for channel, error, last in ((Q, draws.angle, 0), (QD, draws.velocity, 0), (NOISE, draws.torque, 1)):
        if error is not None:
            log[channel] += error * (np.arange(len(error))[:, None, None] <= batch.steps - last)
    with np.errstate(all="ignore"):
        q, qd = final[0].T, final[1].T
        flight = sensed = fly(task, q, qd)
        if draws.angle is not None or draws.velocity is not None:
            q, qd = (log[channel, batch.steps, :, np.arange(throws)] for channel in (Q, QD))
            sensed = fly(task, q, qd)
        dmiss_dx, response = miss_slope(task, sensed), -(flight.miss**2)

    controller, by_throw = controller_of(task), log.transpose(0, 3, 1, 2)
    return History(
        dt=task.controller.dt,
        policy=policy.copy(),
        steps=batch.steps,
        release_time=draws.release_time,
        q=by_throw[Q],
        qd=by_throw[QD],
        u=by_throw[U, :, :-1],
        noise=by_throw[NOISE, :, :-1],
        torque=by_throw[TORQUE, :, :-1],
        release_position=in_space(flight.position, task.chain.lateral),
        release_velocity=in_space(flight.velocity),
        miss=flight.miss,
        response=response,
        du_dpi=controller.du_dpi.copy(),
        gain=controller.gain.copy(),
        dmiss_dx=dmiss_dx,
        noise_c=task.covariance.c.copy(),
        noise_sigma0=task.covariance.sigma0.copy(),
        noise_sensor=np.diag(task.torque_sensor**2),
        release_mean=task.controller.duration,
        release_sigma=task.noise.release,
        policy_scale=task.policy_scale.copy(),
        miss_scale=task.miss_scale,
        task=task.portable_toml,
        urdf=task.urdf,
        seed=seed,
    )
