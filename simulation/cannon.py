"""The paper's toy problem (2.1): one shot, whose angle and speed are disturbed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike

from oche.models.arm.chain import GRAVITY
from oche.models.arrays import Array, flat_policy
from oche.models.errors import positive, whole_number
from oche.models.records.history import History
from oche.models.sizes import MAX_HISTORY_BYTES
from oche.simulation.noise import BLOCK, block_generator
from oche.simulation.problem import AimingSimulator

_QUADRATURE_ORDER = 24  # nodes for each of the two noises
_NODES, _WEIGHTS = hermegauss(_QUADRATURE_ORDER)
_FIRST_ANGLE = 0.5  # rad
_FIRST_SPEED = 28.0  # m/s: with that angle, a shot flies 67 m
_MISS_SCALES_TO_TARGET = 5  # chosen by trial
_SHOT_BYTES = 128  # an allowance for one shot in a stored history


@dataclass(frozen=True)
class Cannon(AimingSimulator):
    """A cannon that aims at a point on level ground, `target` metres away.

    A policy is (angle in rad, speed in m/s). The two noises are their standard deviations.
    """

    target: float = 100.0
    angle_noise: float = 0.1
    speed_noise: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            positive(name, value)

    @property
    def initial_policy(self) -> Array:
        return np.array([_FIRST_ANGLE, _FIRST_SPEED])

    @property
    def policy_scale(self) -> Array:
        """With `miss_scale`, the units in which the arm's step sizes and k² serve here too."""
        return np.array([1.0, np.sqrt(self.target)])

    @property
    def miss_scale(self) -> float:
        return self.target / _MISS_SCALES_TO_TARGET

    def miss(self, shots: Array) -> Array:
        """Return how far beyond the target these shots (..., 2) land."""
        angle = shots[..., 0]
        speed = shots[..., 1]
        return speed**2 * np.sin(2 * angle) / GRAVITY - self.target

    def noise_blocks(self, throws: int, seed: int) -> Iterator[Array]:
        """Yield the disturbances (shots, 2) of a seed's shots, a block at a time."""
        for first in range(0, throws, BLOCK):
            normals = block_generator(seed, first // BLOCK).standard_normal((BLOCK, 2))
            yield normals[: throws - first] * (self.angle_noise, self.speed_noise)

    def misses(self, policies: Array, throws: int, seed: int) -> Iterator[Array]:
        for noise in self.noise_blocks(throws, seed):
            yield self.miss(policies[:, None] + noise)[..., None]

    def history(self, policy: Array, throws: int, seed: int) -> History:
        """Log each shot as a throw of one time step, whose command is the policy."""
        whole_number("logged shots", throws, 1, MAX_HISTORY_BYTES // _SHOT_BYTES)
        noise = np.concatenate(list(self.noise_blocks(throws, seed)))
        miss = self.miss(policy + noise)
        return History(
            dt=1.0,
            policy=policy.copy(),
            steps=np.ones(throws, np.int64),
            release_time=np.ones(throws),
            u=np.tile(policy, (throws, 1, 1)),
            noise=noise[:, None],
            miss=miss,
            response=-(miss**2),
            du_dpi=np.eye(2)[None],
            noise_c=np.zeros((0, 2, 2)),
            noise_sigma0=np.diag([self.angle_noise**2, self.speed_noise**2]),
            noise_sensor=np.zeros((2, 2)),
            release_mean=1.0,
            release_sigma=0.0,
            policy_scale=self.policy_scale,
            miss_scale=self.miss_scale,
            seed=seed,
        )

    def expected_response(self, policy: ArrayLike) -> float:
        """Return E[−miss²], by Gauss–Hermite quadrature."""
        shots, weights = self._quadrature(policy)
        return -float(weights @ self.miss(shots) ** 2)

    def gradient(self, policy: ArrayLike) -> Array:
        """Return the exact gradient of `expected_response`."""
        shots, weights = self._quadrature(policy)
        angle, speed = shots.T
        dmiss_dangle = 2 * speed * (speed * np.cos(2 * angle)) / GRAVITY
        dmiss_dspeed = 2 * speed * np.sin(2 * angle) / GRAVITY
        jacobian = np.array([dmiss_dangle, dmiss_dspeed])
        return -2 * jacobian @ (weights * self.miss(shots))

    def _quadrature(self, policy: ArrayLike) -> tuple[Array, Array]:
        """Return a grid of shots about the policy, and their weights, which sum to one."""
        angles, speeds = np.meshgrid(self.angle_noise * _NODES, self.speed_noise * _NODES)
        disturbances = np.column_stack([angles.ravel(), speeds.ravel()])
        weights = np.outer(_WEIGHTS, _WEIGHTS).ravel() / (2 * np.pi)
        return flat_policy(policy, 2) + disturbances, weights
