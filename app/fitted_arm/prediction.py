"""Predicting the summaries of observed throws, by simulating their policy in a model."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from oche.fitted_arm.observed import Observed, path_of, whole_windows, window_steps
from oche.models.arrays import Array, Singles
from oche.models.task.physics import Physics
from oche.simulation.controller import controller_of
from oche.simulation.engines.batch import QD, Batch, Q, state_at_release
from oche.simulation.engines.registry import COMPILED, Logging
from oche.simulation.flight import fly
from oche.simulation.noise import release_steps

THROWS_PER_ENTRY = 6
"""A sample has so many simulated throws for each entry of the summary, to give its covariance."""
_END_ENTRIES = 20  # an ample allowance for the summary's angles at release and its miss
_QUICK_PAIRS = 8  # of throws with opposite noise; they show how a change of model moves the mean


class Sample(NamedTuple):
    """The summaries of M simulated throws. Each is released at each of the N observed times."""

    path: Array
    """(M, windows·J)."""
    end: Array
    """(N, M, J + D)."""


class Predictor:
    """Simulates the policy of one batch of observed throws, in any variant of the model.

    The noise is drawn once, so the predictions are smooth functions of the model's values. There
    are two independent samples of it, numbered 0 and 1.
    """

    def __init__(self, model: Physics, observed: Observed, generator: np.random.Generator) -> None:
        self.observed = observed
        self._release_steps, self._last_dt = release_steps(model, observed.release_time)
        self.time_steps = int(self._release_steps.max())
        controller = controller_of(model.with_steps(self.time_steps))
        self._feedforward = controller.feedforward(observed.policy[None])

        joints = model.chain.joints
        windows = whole_windows(model, observed.release_time)
        self._windows = int(windows.max())
        self._path_lengths = joints * windows
        self.common_length = int(self._path_lengths.min())
        """The number of entries of the path that come before the earliest release."""

        path_entries = joints * self._windows
        self.sample_size = THROWS_PER_ENTRY * (path_entries + _END_ENTRIES)
        shape = (2, self.time_steps, joints, self.sample_size)
        self._normals = generator.standard_normal(shape, np.float32)
        few = self._normals[0, ..., :_QUICK_PAIRS]
        self._quick_normals = np.concatenate([few, -few], axis=-1)

        # The sensors' errors, in units of their standard deviation. A window averages its steps.
        self._end_errors = generator.standard_normal((2, self.sample_size, joints))
        path_normals = generator.standard_normal((2, self.sample_size, path_entries))
        self._path_errors = path_normals / np.sqrt(window_steps(model))

    def summaries(self, paths: Iterable[Array], ends: Array) -> Iterator[Array]:
        """For each observed throw, join a path up to that throw's release with an end.

        The summaries come one at a time, which saves memory.
        """
        for path, end, length in zip(paths, ends, self._path_lengths):
            yield np.concatenate([path[..., :length], end], axis=-1)

    def quick_means(self, arm: Physics) -> Iterator[Array]:
        """Estimate the expected summary of each observed throw, from a few simulated throws."""
        log = self._simulate(arm, self._quick_normals)
        mean_angles = log[Q].mean(axis=-1, keepdims=True)
        (path,) = path_of(arm, mean_angles, self._windows)
        ends = self._ends(arm, log).mean(axis=1)
        return self.summaries(repeat(path), ends)

    def sample(self, arm: Physics, sensor_sd: Array, number: int) -> Sample:
        """Simulate sample 0 or 1, as angle sensors with these errors would show it."""
        log = self._simulate(arm, self._normals[number])
        ends = self._ends(arm, log)
        ends[..., : arm.chain.joints] += sensor_sd * self._end_errors[number]
        return Sample(self._sensed_paths(arm, log, sensor_sd, number), ends)

    def common_paths(self, arm: Physics, sensor_sd: Array) -> Array:
        """Simulate only the paths of sample 0, up to the earliest release."""
        log = self._simulate(arm, self._normals[0])
        paths = self._sensed_paths(arm, log, sensor_sd, 0)
        return paths[:, : self.common_length]

    def _simulate(self, arm: Physics, normals: Singles) -> Array:
        """The engine's log of throws that all go on until the latest release."""
        throws = normals.shape[-1]
        steps = np.full(throws, self.time_steps)
        last_dt = np.full(throws, arm.clock.dt)
        batch = Batch(self._feedforward, normals, steps, last_dt)
        log = COMPILED(arm, batch, Logging.WITHOUT_TORQUE).log
        return log[:, : self.time_steps + 1]

    def _ends(self, arm: Physics, log: Array) -> Array:
        """The angles and the miss of each simulated throw at each observed release time."""
        after = self._release_steps
        before = after - 1
        last_dt = self._last_dt[:, None, None]
        state = state_at_release(
            log[Q, before], log[QD, before], log[QD, after], last_dt, arm.clock.dt
        )
        q, qd = state.swapaxes(2, 3)
        if self.observed.aim_offset is not None:
            aim = arm.target.aim + self.observed.aim_offset
            arm = replace(arm, target=replace(arm.target, aim=aim))
        return np.concatenate([q, fly(arm, q, qd).miss], axis=-1)

    def _sensed_paths(self, arm: Physics, log: Array, sensor_sd: Array, number: int) -> Array:
        errors = np.tile(sensor_sd, self._windows) * self._path_errors[number]
        return path_of(arm, log[Q], self._windows) + errors
