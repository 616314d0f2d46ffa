"""The engine of an arm that takes positions: each joint is a linear filter of its set-point.

It needs no masses, and neither PyBullet nor the compiler. As in the other engines, a speed is the
mean over the step before it. Shapes use T time steps, J joints and N throws.
"""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from oche.models.arrays import Array, Integers
from oche.models.task.parts import Servo
from oche.models.task.physics import Physics
from oche.simulation.engines.batch import NOISE, QD, Batch, Motion, Q, U, state_at_release


def run(physics: Physics, batch: Batch, logged: bool) -> Motion:
    """Simulate a batch. The command of a step is the set-point for its end."""
    noise = np.sqrt(physics.disturbance.covariance.floor)[:, None] * batch.normals
    q, qd = follow(physics, batch.feedforward + noise)
    motion = Motion.empty(physics, len(batch.steps), logged)
    throws = np.arange(len(batch.steps))
    final = state_within_step(physics, q, qd, batch.steps, batch.last_dt)
    motion.final[:] = final.swapaxes(1, 2)
    if logged:
        log = motion.log
        log.fill(0.0)
        log[Q, : len(q)] = q
        log[QD, : len(q)] = qd
        log[U, : len(noise)] = batch.feedforward
        log[NOISE, : len(noise)] = noise
        log *= np.arange(log.shape[1])[:, None, None] < batch.steps
        log[Q, batch.steps, :, throws] = final[0]
        log[QD, batch.steps, :, throws] = final[1]
    return motion


def state_within_step(
    physics: Physics, q: Array, qd: Array, steps: Integers, last_dt: Array
) -> Array:
    """Return the state (2, N, J) of motions whose last step is cut short to `last_dt`."""
    throws = np.arange(len(steps))
    before = steps - 1
    state_before = q[before, :, throws], qd[before, :, throws]
    return state_at_release(*state_before, qd[steps, :, throws], last_dt[:, None], physics.clock.dt)


def follow(physics: Physics, set_points: Array) -> tuple[Array, Array]:
    """Return the angles and speeds (T + 1, J, N) from rest, for the set-points after each step."""
    assert physics.plant.servo is not None
    start = physics.plant.start[:, None]
    dt = physics.clock.dt
    moved = response(physics.plant.servo, set_points - start, dt)
    travel = np.concatenate([np.zeros_like(moved[:1]), moved])
    return start + travel, np.diff(travel, axis=0, prepend=0.0) / dt


def response(servo: Servo, inputs: Array, dt: float) -> Array:
    """Filter inputs (T, J, N), which are zero before their first row.

    The dead time interpolates between steps. The rest is discretised by Tustin's rule,
    s = (2/dt)·(1 − z⁻¹)/(1 + z⁻¹), whose recursion is a banded triangular system.
    """
    outputs = np.empty(inputs.shape)
    steps = len(inputs)
    for joint, (delay, lag, damping) in enumerate(zip(servo.delay, servo.lag, servo.damping)):
        whole_steps, fraction = divmod(delay / dt, 1)
        numerator = np.convolve([1 - fraction, fraction], [1, 2, 1])
        driven = np.zeros(inputs[:, joint].shape, order="F")
        for shift, weight in enumerate(numerator, start=int(whole_steps)):
            driven[shift:] += weight * inputs[: max(steps - shift, 0), joint]

        first_order = 2 * lag / dt
        second_order = (first_order / (2 * damping)) ** 2
        denominator = [
            1 + first_order + second_order,
            2 - 2 * second_order,
            1 - first_order + second_order,
        ]
        bands = np.tile(denominator, (steps, 1)).T
        outputs[:, joint], _ = dtbtrs(bands, driven, uplo="L", overwrite_b=True)
    return outputs
