"""The logged commands u and their noise n, with the model Σ(u) that the noise was drawn from."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from oche.estimators.numerics import BLOCK_NUMBERS, blocks
from oche.models.arrays import Array
from oche.models.covariance import Covariance, is_diagonal
from oche.models.errors import OcheError
from oche.models.records.history import History, varies_by_episode

NOISE_KEYS = ("steps", "u", "noise", "du_dpi", "noise_c", "noise_sigma0")
_TILE_THROWS = 2048  # at most, in one tile
_SINGULAR = 1e-13  # the smallest eigenvalue over the largest, where only rounding is left of it
_SINGLE_PRECISION = 1e-6  # the relative error allowed in a stored covariance

_CHECKED_DRAWS = 2000  # of each joint's noise; enough to see a variance that is off by half
_FEWEST_DRAWS = 100  # with fewer, the variance is not checked
_VARIANCE_TOLERANCE = 0.2  # of the log of a ratio of variances; a model this near is good enough
_SIGNIFICANT = 6  # standard errors


@dataclass(frozen=True, eq=False)
class LoggedNoise:
    """The part of a history that every estimator reads. It ends at the latest release."""

    u: Array
    """The commands, (T, J, N). The engines store them in that order."""
    noise: Array
    """(T, J, N)."""
    counted: NDArray[np.bool_]
    """(T, 1, N): the steps before release at which the policy acts on the command."""
    du_dpi: Array
    """(T, J, P) if all throws share it, or else (N, T, J, P)."""
    covariance: Covariance
    sensor: Array
    """R, the covariance of the error in `noise`: (J, J)."""
    independent: bool
    """Whether every matrix is diagonal, so that elementwise products serve."""
    compiled: bool
    """Whether the costliest loops run as machine code, which loads the compiler."""

    def tiles(self, fixed_numbers: int = 1) -> list[tuple[slice, slice]]:
        """Slices (steps, throws) that cover the log with parts small enough to work on.

        Tiles of the same throws come in order of time. `fixed_numbers` is the size of the caller's
        working arrays at one step, where that does not depend on the number of throws.
        """
        steps, joints, throws = self.u.shape
        numbers_a_throw = joints
        if not self.independent:
            numbers_a_throw *= max(joints, len(self.covariance.c))
        numbers_a_step = max(numbers_a_throw * min(throws, _TILE_THROWS), fixed_numbers)
        step_blocks = blocks(steps, numbers_a_step)
        throw_blocks = blocks(throws, BLOCK_NUMBERS // _TILE_THROWS)
        return [(run, group) for group in throw_blocks for run in step_blocks]

    def part(self, steps: slice, throws: slice) -> "LoggedNoise":
        tile = np.s_[steps, :, throws]
        return replace(
            self,
            u=self.u[tile],
            noise=self.noise[tile],
            counted=self.counted[tile],
            du_dpi=self.du_dpi[steps] if self.shares_du_dpi else self.du_dpi[throws, steps],
        )

    @property
    def shares_du_dpi(self) -> bool:
        return self.du_dpi.ndim == 3

    def through_policy(self, by_command: Array) -> Array:
        """Σₜ xₜ·∂uₜ/∂π of each throw, (N, P), for derivatives x (T, J, N) in the commands."""
        if not self.shares_du_dpi:
            return np.asarray(np.einsum("tjn,ntjp->np", by_command, self.du_dpi))
        # One matrix product sums over both the steps and the joints.
        rows = by_command.reshape(-1, by_command.shape[-1]).T
        return rows @ self.du_dpi.reshape(rows.shape[1], -1)

    def precision(self, with_sensor: bool = False) -> Array:
        """Σ(u)⁻¹, or (Σ(u) + R)⁻¹ `with_sensor`. It is zero at steps that do not count.

        The result is the diagonal (T, J, N) for independent joints, else the matrices (T, N, J, J).
        """
        sensor = self.sensor if with_sensor else np.zeros_like(self.sensor)
        if self.independent:
            return self._diagonal_precision(sensor)
        return self._full_precision(sensor)

    def _diagonal_precision(self, sensor: Array) -> Array:
        floor = self.covariance.floor + np.diagonal(sensor)
        variance = np.square(self.u)
        variance *= self.covariance.growth[:, None]
        variance += floor[:, None]
        if floor.min() <= 0:
            variance += ~self.counted  # a step that does not count may have no noise
            if not variance.min() > 0:
                raise _singular_noise_error()
        return np.divide(self.counted, variance, out=variance)

    def _full_precision(self, sensor: Array) -> Array:
        counted = self.counted.transpose(0, 2, 1)[..., None]
        covariances = self.covariance.at(self.u.transpose(0, 2, 1)) + sensor
        covariances = np.where(counted, covariances, np.eye(len(sensor)))
        # If the additive part alone can be inverted, no step needs a check of its own.
        if not (_invertible(self.covariance.sigma0 + sensor) or _invertible(covariances)):
            raise _singular_noise_error()
        return np.linalg.inv(covariances) * counted


def logged_noise(history: History, *other_keys: str, compiled: bool = False) -> LoggedNoise:
    """Read the noise from a history. The caller's `other_keys` are checked along with it."""
    history.require(*NOISE_KEYS, *other_keys, optional=("noise_sensor",))
    if len(history.steps) < 2:
        raise OcheError(
            "a gradient and its standard error need at least 2 throws, but the history has 1"
        )
    sensor = history.noise_sensor
    if sensor is None:
        sensor = np.zeros_like(history.noise_sigma0)
    _check_covariance("noise_sigma0", history.noise_sigma0)
    _check_covariance("noise_sensor", sensor)
    covariance = Covariance(history.noise_c, history.noise_sigma0)

    steps = history.steps.max()
    before_release = np.arange(steps)[:, None, None] < history.steps
    if varies_by_episode(history):
        du_dpi = history.du_dpi[:, :steps]  # the largest array of a log, so it is never copied
        policy_acts = np.transpose(du_dpi.any(axis=(2, 3)))[:, None]
    else:
        du_dpi = np.ascontiguousarray(history.du_dpi[:steps])
        policy_acts = np.reshape(du_dpi.any(axis=(1, 2)), (-1, 1, 1))
    return LoggedNoise(
        u=time_major(history.u)[:steps],
        noise=time_major(history.noise)[:steps],
        counted=before_release & policy_acts,
        du_dpi=du_dpi,
        covariance=covariance,
        sensor=sensor,
        independent=covariance.independent and is_diagonal(sensor),
        compiled=compiled,
    )


def time_major(channel: Array) -> Array:
    """View a history's channel (N, T, J) as (T, J, N)."""
    return channel.transpose(1, 2, 0)


def variance_warnings(history: History) -> tuple[str, ...]:
    """A warning if some joint's logged noise is clearly larger or smaller than its model says."""
    log = logged_noise(history)
    checked_throws = _CHECKED_DRAWS // len(log.u) + 1
    log = log.part(slice(None), slice(checked_throws))
    draws = np.count_nonzero(log.counted)
    if draws < _FEWEST_DRAWS:
        return ()

    ratios = _normalised_squares(log).sum(axis=1) / draws
    errors = abs(np.log(ratios))
    worst = int(np.argmax(errors))
    standard_error = np.sqrt(2 / draws)
    if not errors[worst] > _VARIANCE_TOLERANCE + _SIGNIFICANT * standard_error:
        return ()
    return (
        f"the gradient may be far off: the variance of 'noise' at joint {worst} is "
        f"{ratios[worst]:.2g} times what 'noise_sigma0', 'noise_c' and 'noise_sensor' say",
    )


def _normalised_squares(log: LoggedNoise) -> Array:
    """n² over its modelled variance, (J, T·N), and zero at steps that do not count."""
    joints = len(log.sensor)
    u = log.u.swapaxes(0, 1).reshape(joints, -1)
    noise = log.noise.swapaxes(0, 1).reshape(joints, -1)
    additive = np.diagonal(log.covariance.sigma0 + log.sensor)[:, None]
    if log.independent:
        multiplicative = log.covariance.growth[:, None] * np.square(u)
    else:
        multiplicative = np.square(log.covariance.c @ u).sum(axis=0)
    return np.where(log.counted.ravel(), np.square(noise) / (additive + multiplicative), 0.0)


def _invertible(matrices: Array) -> bool:
    eigenvalues = np.linalg.eigvalsh(matrices)
    return bool((eigenvalues[..., 0] > _SINGULAR * eigenvalues[..., -1]).all())


def _singular_noise_error() -> OcheError:
    return OcheError(
        "the torque noise is zero at some joint (Σ(u) is singular), so the throws say nothing "
        "about other commands there; give every joint additive noise ('noise_sigma0'), or train "
        "with pegasus"
    )


def _check_covariance(key: str, matrix: Array) -> None:
    if is_diagonal(matrix):
        valid = matrix.min() >= 0
    else:
        slack = _SINGLE_PRECISION * abs(matrix).max()
        symmetric = abs(matrix - matrix.T).max() <= slack
        valid = symmetric and np.linalg.eigvalsh(matrix)[0] >= -slack
    if not valid:
        raise OcheError(
            f"{key!r} in the history must be a covariance: symmetric, with no negative variance"
        )
