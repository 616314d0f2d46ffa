"""All randomness of the throws, drawn outside the engines.

Standard normals come in blocks of a fixed size, seeded by (seed, block). Throw i of a seed is thus the same
for every engine, policy, batch size and number of workers.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from oche.models.arrays import Array, Integers
from oche.models.task import RELEASE_RANGE, Task, steps_until

BLOCK = 100
_MOTOR, _ANGLE, _VELOCITY, _TORQUE = range(4)


@dataclass(frozen=True, eq=False)
class Draws:
    """The noise of N throws. The last axis counts throws; a perfect sensor has `None`."""

    release_time: Array
    normals: Array
    """Of the torque noise, (steps up to the latest release, J, N)."""
    angle: Array | None = None
    velocity: Array | None = None
    """Errors of the state sensors, (T + 1, J, N)."""
    torque: Array | None = None
    """Error of the logged disturbance, (T + 1, J, N)."""

    def repeated(self, times: int) -> "Draws":
        """The same throws `times` over, one copy for each of several policies."""
        return Draws(**{key: np.tile(value, times) for key, value in vars(self).items() if value is not None})


def derived_seed(seed: int, purpose: str, *counters: int) -> int:
    """The seed of a separate stream. Training draws only from these, so every plain seed is held out."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *counters))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def block_generator(seed: int, block: int, stream: int = _MOTOR) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(block, stream))))


def release_steps(task: Task, release_time: Array) -> tuple[Integers, Array]:
    """Steps up to each release, and the length of the last, partial one."""
    dt = task.controller.dt
    steps = steps_until(release_time, dt)
    return steps, release_time - (steps - 1) * dt


def draw(task: Task, seed: int, throws: int, first_block: int = 0, all_steps: bool = False) -> Draws:
    """The noise of `throws` throws of `seed`, from the start of a block, up to the latest release or for `all_steps`."""
    blocks = range(first_block, first_block + -(-throws // BLOCK))
    joints, dt = task.chain.joints, task.controller.dt

    def gather(generators: list[np.random.Generator], *shape: int) -> Array:
        parts = [generator.standard_normal((*shape, BLOCK)) for generator in generators]
        return np.ascontiguousarray(
            (parts[0] if len(parts) == 1 else np.concatenate(parts, -1))[..., :throws]
        )

    def sensor(stream: int, deviation: Array) -> Array | None:
        if not deviation.any():
            return None
        generators = [block_generator(seed, block, stream) for block in blocks]
        return deviation[:, None] * gather(generators, task.time_steps + 1, joints)

    motor = [block_generator(seed, block) for block in blocks]
    jitter = task.noise.release * gather(motor).clip(-RELEASE_RANGE, RELEASE_RANGE)
    release_time = np.maximum(task.controller.duration + jitter, 1e-3 * dt)
    # Steps are the slowest axis, so stopping at the latest release changes no earlier number.
    return Draws(
        release_time,
        gather(motor, task.time_steps if all_steps else int(steps_until(release_time.max(), dt)), joints),
        sensor(_ANGLE, task.angle_sensor),
        sensor(_VELOCITY, task.velocity_sensor),
        sensor(_TORQUE, task.torque_sensor),
    )
