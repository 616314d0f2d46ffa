"""A model of the motion near one batch of throws, fitted step by step from how the throws differ.

At each step the joints' acceleration is regressed on the state, the disturbed command, and the square of each
angle's distance from the batch mean. The squares let throws that press into a joint stop differ from those
that do not. The fit is two-stage least squares, with the readings of the step before and the logged noise as
instruments: a sensor's error at this step is in none of them. With exact sensors they span the regressors,
and the fit is the ordinary one.
"""

from typing import NamedTuple

import numpy as np

from oche.estimators.logged_noise import LoggedNoise
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.history import History

_WIDTH = 0.5  # steps: the least standard deviation of the window that pools neighbouring steps
_RIDGE = 1e-6  # on regressors of unit variance

# Each pair is for an exact fit and for a loose one, which leaves `_LOOSE` of the variance unexplained. An exact
# fit needs little pooling, which would blur the last steps, and gains more bias than accuracy from the squares.
_LOOSE = 0.02
_ROWS_PER_REGRESSOR = 1.5, 12.0  # the window widens until it holds this many, as where few throws are unreleased
_SQUARE_RIDGE = 1.0, 0.02

# Blocks of J rows in the table of a step: regressors, instruments, and what is predicted.
_Q, _QD, _COMMAND, _SQUARE, _LAST_Q, _LAST_QD, _LAST_NOISE, _NOISE, _LAST_SQUARE, _ACCELERATION = range(10)


class LocalModel(NamedTuple):
    weights: Array
    """(T, 4J, J): the acceleration's slope in q, qd, the disturbed command and the squares."""
    deviation: Array
    """(T, J, N): each angle less the batch mean."""
    lead: float
    """The share of a step's change of speed that already moves the angle: 1 for semi-implicit Euler."""
    quality: float
    """The share of the acceleration's variance between throws that is explained, averaged over the joints."""
    drift: float
    """How far the logged angles stray from the integral of the logged speeds, as a share of their travel."""


def fit_local_model(history: History, log: LoggedNoise) -> LocalModel:
    steps, joints, _ = log.u.shape
    q, qd = (array.transpose(1, 2, 0)[: steps + 1] for array in (history.q, history.qd))
    # Partial steps stay out: dividing by their length would magnify the sensors' errors.
    whole = (np.arange(steps)[:, None, None] < history.steps - 1).astype(float)
    rows = np.maximum(whole.sum(axis=(1, 2)) - 1, 0)
    if rows.sum() <= 2 * 5 * joints:
        raise OcheError("fitted-dynamics needs more throws or more steps than this history has")

    table, deviation = _centred_table(q, qd, log, whole, history.dt)
    moments = table @ table.swapaxes(1, 2)
    # The logged noise is both an instrument and part of the command, so its known error is taken out.
    moments[:, _block(_NOISE, joints), _block(_COMMAND, joints)] -= rows[:, None, None] * log.sensor
    weights = _pooled_fit(moments, rows, joints, looseness=1.0)
    quality = _quality(moments, weights)
    if 1 - quality < _LOOSE:
        weights = _pooled_fit(moments, rows, joints, (1 - quality) / _LOOSE)
    lead, drift = _kinematics(q, qd, whole, history.dt)
    return LocalModel(weights, deviation, lead, quality, drift)


def _pooled_fit(moments: Array, rows: Array, joints: int, looseness: float) -> Array:
    wanted, ridge = (exact * (loose / exact) ** looseness for exact, loose in (_ROWS_PER_REGRESSOR, _SQUARE_RIDGE))
    pooled = _window(rows, wanted * 4 * joints) @ moments.reshape(len(rows), -1)
    return _two_stage(pooled.reshape(moments.shape), joints, ridge)


def _block(index: int, joints: int, count: int = 1) -> slice:
    return slice(index * joints, (index + count) * joints)


def _centred_table(q: Array, qd: Array, log: LoggedNoise, whole: Array, dt: float) -> tuple[Array, Array]:
    """All blocks less their mean over the throws that take the whole step, (T, 10J, N); and the angles' part."""
    steps, joints, throws = log.u.shape
    share = (whole / np.maximum(whole.sum(axis=2, keepdims=True), 1)).swapaxes(1, 2)
    unreleased = np.concatenate([np.full_like(share[:1], 1 / throws), share[:-1]])
    deviation = q[:-1] - q[:-1] @ unreleased
    foreseen = q[:-2] + dt * qd[:-2]

    table = np.empty((steps, 10, joints, throws))
    table[:, _Q], table[:, _QD], table[:, _NOISE] = deviation, qd[:-1], log.noise
    np.add(log.u, log.noise, out=table[:, _COMMAND])
    np.square(deviation, out=table[:, _SQUARE])
    table[0, [_LAST_Q, _LAST_QD, _LAST_NOISE, _LAST_SQUARE]] = 0.0
    table[1:, _LAST_Q], table[1:, _LAST_QD], table[1:, _LAST_NOISE] = deviation[:-1], qd[:-2], log.noise[:-1]
    np.square(foreseen - foreseen @ unreleased[1:], out=table[1:, _LAST_SQUARE])
    np.divide(np.diff(qd, axis=0), dt, out=table[:, _ACCELERATION])
    flat = table.reshape(steps, -1, throws)
    flat -= flat @ share
    flat *= whole
    return flat, deviation


def _window(rows: Array, wanted: float) -> Array:
    """Gaussian weights (T, T) over steps, each row wide enough to gather `wanted` rows of data."""
    steps = np.arange(len(rows))
    distance = abs(steps[:, None] - steps)
    window, short, width = np.empty(distance.shape), steps, _WIDTH
    while short.size:
        window[short] = np.exp(-0.5 * np.minimum(steps / width, 10) ** 2)[distance[short]]
        short = short[window[short] @ rows < min(wanted, rows.sum() / 2)]
        width *= 1.3
    return window


def _two_stage(moments: Array, joints: int, square_ridge: float) -> Array:
    scale = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1.0)
    unit = moments / scale[:, :, None] / scale[:, None, :]
    x, z, y = _block(_Q, joints, 4), _block(_LAST_Q, joints, 5), _block(_ACCELERATION, joints)
    first = np.linalg.solve(unit[:, z, z] + 1e-9 * np.eye(5 * joints), unit[:, z, x]).swapaxes(1, 2)
    ridge = np.diag(np.repeat([_RIDGE, _RIDGE, _RIDGE, square_ridge], joints))
    second = np.linalg.solve(first @ unit[:, z, x] + ridge, first @ unit[:, z, y])
    return second / scale[:, x, None] * scale[:, None, y]


def _quality(moments: Array, weights: Array) -> float:
    joints = weights.shape[-1]
    x, y = _block(_Q, joints, 4), _block(_ACCELERATION, joints)
    explained = (weights * (2 * moments[:, x, y] - moments[:, x, x] @ weights)).sum(axis=(0, 1))
    total = np.diagonal(moments[:, y, y].sum(axis=0))
    return float(np.mean(np.clip(explained / np.where(total > 0, total, np.inf), 0, 1)))


def _kinematics(q: Array, qd: Array, whole: Array, dt: float) -> tuple[float, float]:
    """Fit Δq = dt·(qd + lead·Δqd) to the mean throw, where sensor errors have averaged out."""
    share = whole.swapaxes(1, 2) / whole.shape[2]
    travel, speed, gain = np.diff(q, axis=0) @ share / dt, qd[:-1] @ share, np.diff(qd, axis=0) @ share
    lead = float(np.clip(np.vdot(travel - speed, gain) / max(np.vdot(gain, gain), 1e-300), 0, 1))
    strayed = abs(np.cumsum(travel - speed - lead * gain, axis=0)).max()
    return lead, float(strayed / max(abs(travel).sum(axis=0).max(), 1e-300))
