"""The part of a log in which logging errors are sought. Its size is bounded, and so is the cost."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from oche.estimators.interface import holds_set_points
from oche.models.arrays import Array, Integers
from oche.models.covariance import Covariance
from oche.models.errors import OcheError
from oche.models.records.history import History, holds_throws

SHORT_LOG = 10  # steps; a log of no more, such as the cannon's, has no motion to speak of

_MOST_STEPS = 400
_MOST_ROWS = 12_000  # a row is one step of one throw
_MOST_THROWS = 200  # except in a short log
_FEWEST_THROWS = 5
_DROPPED_SHARE = 0.05  # of the throws: the earliest releases would cut all the others short
_MOST_JOINTS = 12  # beyond this, orders of the joints are not searched


class Excerpt(NamedTuple):
    """Some throws, over steps that they all take in full. Whatever the log lacks is None."""

    u: Array
    """(T, N, J), like `noise`."""
    noise: Array
    covariance: Covariance | None
    """The covariance of the noise as it is logged, which includes its sensor's error."""
    du_dpi: Array | None
    policy: Array | None
    dt: float | None
    gain: Array | None
    q: Array | None
    """(T + 3, N, J), like `qd`: the throw's start, the T steps, the step after, and the release."""
    qd: Array | None
    miss: Array | None
    """(N, D)."""
    dmiss_dx: Array | None
    """(N, D, 2J)."""
    of_throws: bool
    """Whether the log is of an arm's throws. If not, nothing is known of its controller."""
    of_servo: bool
    """Whether `u` holds set-points. The motion may then answer them after any dead time."""


def usable(history: History, *keys: str) -> bool:
    """Whether the history has these keys, with valid values."""
    try:
        history.require(*keys)
    except OcheError:
        return False
    return True


def excerpt_of(history: History) -> Excerpt | None:
    """Cut an excerpt from the middle of the throws, if their commands and noise are usable."""
    if not _has_consistent_shapes(history):
        return None
    count, length, joints = history.u.shape
    of_throws = holds_throws(history)
    # The noise may decide when an episode ends. It would then look biased in those that last.
    dropped_share = _DROPPED_SHARE if of_throws else 0.0
    throws, steps = _choose_throws_and_steps(history.steps, dropped_share)
    step_rows = np.arange(steps.start, steps.stop)[:, None]
    u = _cut(history.u, history.u.shape, throws, step_rows)
    noise = _cut(history.noise, history.u.shape, throws, step_rows)
    if u is None or noise is None or len(throws) < _FEWEST_THROWS:
        return None

    shared_rows = np.r_[0, steps.start : steps.stop + 1]
    state_rows = np.vstack([np.tile(shared_rows[:, None], len(throws)), history.steps[throws]])
    state_shape = (count, length + 1, joints)
    policy_shape = np.shape(history.du_dpi)[2:]
    du_dpi = None
    of_servo = holds_set_points(history)
    if policy_shape and of_throws and not of_servo:
        du_dpi = _cut(history.du_dpi, (length, joints, policy_shape[0]), steps)
    miss_shape = (count, *np.shape(history.miss)[1:2])
    miss = _cut(history.miss, miss_shape, throws)
    dmiss_dx = _cut(history.dmiss_dx, (*miss_shape, 2 * joints), throws)
    return Excerpt(
        u=u,
        noise=noise,
        covariance=_logged_covariance(history, joints),
        du_dpi=du_dpi,
        policy=_cut(history.policy, policy_shape),
        dt=history.dt if usable(history, "dt") else None,
        gain=_cut(history.gain, (joints, 2 * joints)),
        q=_cut(history.q, state_shape, throws, state_rows),
        qd=_cut(history.qd, state_shape, throws, state_rows),
        miss=None if miss is None else miss.reshape(len(throws), -1),
        dmiss_dx=None if dmiss_dx is None else dmiss_dx.reshape(len(throws), -1, 2 * joints),
        of_throws=of_throws,
        of_servo=of_servo,
    )


def centred(channel: Array) -> Array:
    """How each throw differs from the mean throw, for a channel (T, N, J)."""
    throws = channel.shape[1]
    averaging = np.full((1, throws), 1 / throws)  # a matrix product is faster than `mean`
    return channel - averaging @ channel


def best_order(joints: int, cost: Callable[[Integers], float]) -> Integers:
    """Find an order of the joints of low cost, by local search.

    The first round tries the reversal, every cyclic shift and every swap of two joints. Later
    rounds try the swaps again, until none helps.
    """
    order = np.arange(joints)
    if joints > _MOST_JOINTS:
        return order
    shifts = [np.roll(order, shift) for shift in range(1, joints)]
    candidates = [order, order[::-1], *shifts, *_swaps(order)]
    while True:
        best = min(candidates, key=cost)
        if best is order:
            return order
        order = best
        candidates = [order, *_swaps(order)]


def _swaps(order: Integers) -> list[Integers]:
    swaps = []
    for i, j in combinations(range(len(order)), 2):
        swapped = order.copy()
        swapped[[i, j]] = order[[j, i]]
        swaps.append(swapped)
    return swaps


def _has_consistent_shapes(history: History) -> bool:
    if not usable(history, "steps") or np.ndim(history.u) != 3:
        return False
    if np.shape(history.u) != np.shape(history.noise):
        return False
    count, length, _ = history.u.shape
    return bool(count == len(history.steps) and history.steps.max() <= length)


def _choose_throws_and_steps(steps_taken: Integers, dropped_share: float) -> tuple[Integers, slice]:
    """Choose evenly spread throws, and a run of steps in the middle of those that they all take."""
    shortest = int(np.quantile(steps_taken, dropped_share, method="lower"))
    full_steps = shortest - 1  # the last step may be a partial one
    length = min(max(full_steps, 1), _MOST_STEPS)
    first = max(full_steps - length, 0) // 2

    most_throws = _MOST_ROWS // length
    if length > SHORT_LOG:
        most_throws = min(most_throws, _MOST_THROWS)
    long_enough = np.flatnonzero(steps_taken >= shortest)
    stride = math.ceil(len(long_enough) / most_throws)
    return long_enough[::stride], slice(first, first + length)


def _cut(value: object, shape: tuple[int, ...], *index: Integers | slice) -> Array | None:
    """`value[index]`, or None unless the value is an array of this shape whose part is finite."""
    if not isinstance(value, np.ndarray) or value.dtype != float:
        return None
    if value.shape != shape or not value.size:
        return None
    part = value[index]
    return part if np.isfinite(part).all() else None


def _logged_covariance(history: History, joints: int) -> Covariance | None:
    additive = _cut(history.noise_sigma0, (joints, joints))
    if additive is None or not usable(history, "noise_c", "noise_sigma0"):
        return None
    sensor = _cut(history.noise_sensor, (joints, joints))
    if sensor is not None:
        additive = additive + sensor
    return Covariance(history.noise_c, additive)
