"""Choosing each joint's time to stop, and, if that is not enough, changing the throw so that it can stop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oche.lab.braking import LONGEST_STOP, BrakingLimits
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.simulation import compiled
from oche.simulation.noise import derived_seed, draw
from oche.simulation.throws import misses
from oche.training.joint_limits import JointLimits

_SHORTEST_STOP, _USUAL_STOP = 0.1, 0.7  # of the throw's duration: longer ramps sweep more room, and shorter ones jolt
_THROWS, _NUDGE, _SLACK, _STEPS = 48, 1e-5, 4e-3, 8
_WEIGHTS = 0.1, 0.5, 2.0, 10.0, 10.0, 50.0, 50.0, 200.0  # of an excess against a metre of miss, round by round
_STAY = 2e-3  # the weight of a change in the unknowns

Terms = Callable[[Array], tuple[Array, Array]]
"""From points (K, X): residuals that should be zero, and excesses that should be no more; a row a point."""


class Room(NamedTuple):
    policy: Array
    stop: Array
    """Each joint's time from the latest release to rest."""
    added_square: float
    """To the mean squared miss, by changing the policy."""
    broken: list[str]
    """The limits that braking breaks. There are none with `keep_limits`."""


def with_room(task: Task, policy: Array) -> Room:
    """The policy itself if it can brake or need not; else the one that can, and whose darts land most like its own."""
    search = _Search(task, policy)
    for weight in _WEIGHTS[2:5]:
        if search.settled():
            break
        search.improve(weight, move_policy=False)
    if not task.controller.keep_limits or search.settled():
        return Room(policy, search.stop, 0.0, search.braking.broken(policy, search.stop))
    search = _Search(task, policy)
    for weight in _WEIGHTS:
        search.improve(weight, move_policy=True)
        if search.settled():
            return Room(search.policy, search.stop, search.added_square(), [])
    broken = ", ".join(search.braking.broken(search.policy, search.stop)) or "the joints' limits"
    raise OcheError(f"no throw was found that brakes clear of {broken}; try a longer controller.duration")


class _Search:
    """Its unknowns are the policy's change, in units of its scale, and the log-odds of the times to stop."""

    def __init__(self, task: Task, policy: Array) -> None:
        self._task, self._first, self._point = task, policy, np.zeros(policy.size + task.chain.joints)
        self._draws = draw(task, derived_seed(0, "room"), _THROWS)
        self._before = misses(task, policy[None], self._draws, compiled.run)
        self._follow()

    def _unpacked(self, points: Array) -> tuple[Array, Array]:
        task, size = self._task, self._first.size
        odds = (LONGEST_STOP - _USUAL_STOP) / (_USUAL_STOP - _SHORTEST_STOP) * np.exp(-points[..., size:])
        shares = _SHORTEST_STOP + (LONGEST_STOP - _SHORTEST_STOP) / (1 + odds)
        stop = np.maximum(shares * task.controller.duration, task.controller.dt)
        return self._first + task.policy_scale * points[..., :size], stop

    def _follow(self) -> None:
        """The margins follow the policy and its ramps."""
        self.policy, self.stop = self._unpacked(self._point)
        self.braking = BrakingLimits(self._task, self.policy, self.stop)
        self._throwing = JointLimits(self._task, self.policy) if self._task.controller.keep_limits else None

    def settled(self) -> bool:
        within = self._throwing is None or self._throwing.excess(self.policy[None]).max() <= _SLACK
        return within and not self.braking.broken(self.policy, self.stop)

    def improve(self, weight: float, *, move_policy: bool) -> None:
        fixed = self._point[: 0 if move_policy else self._first.size]

        def terms(free: Array) -> tuple[Array, Array]:
            count = len(free)
            policies, stops = self._unpacked(np.c_[np.tile(fixed, (count, 1)), free])
            residuals, excess = [_STAY * free], [self.braking.excess(policies, stops.T).reshape(-1, count).T]
            if move_policy and self._throwing:
                moved = misses(self._task, policies, self._draws, compiled.run) - self._before
                residuals.append(moved.reshape(count, -1) / np.sqrt(_THROWS))
                excess.append(self._throwing.excess(policies))
            return np.hstack(residuals), weight * (np.hstack(excess) + _SLACK)

        with np.errstate(all="ignore"):
            self._point = np.r_[fixed, _descended(terms, self._point[len(fixed) :])]
        self._follow()

    def added_square(self) -> float:
        (before,), (after,) = self._before, misses(self._task, self.policy[None], self._draws, compiled.run)
        return float(np.sum((after - before).mean(axis=0) ** 2 + after.var(axis=0) - before.var(axis=0)))


def _descended(terms: Terms, point: Array) -> Array:
    """Levenberg–Marquardt steps on the squares of the residuals and of the positive excesses."""
    dampings = np.geomspace(1e-5, 1e3, 9)
    for _ in range(_STEPS):
        residuals, excess = terms(point + _NUDGE * np.vstack([0 * point, np.eye(len(point))]))
        now = residuals[0] @ residuals[0] + np.sum(np.maximum(excess[0], 0) ** 2)
        near = excess[0] > -0.3 * np.linalg.norm(excess[1:] - excess[0], axis=0) / _NUDGE
        values = np.hstack([residuals, excess[:, near]])
        slopes = (values[1:] - values[0]).T / _NUDGE
        tried = point + np.array([_step(values[0], slopes, residuals.shape[1], damping) for damping in dampings])
        residuals, excess = terms(tried)
        costs = np.nan_to_num(np.sum(residuals**2, axis=1) + np.sum(np.maximum(excess, 0) ** 2, axis=1), nan=np.inf)
        if costs.min() < now:
            point = tried[costs.argmin()]
        if not costs.min() < 0.95 * now:
            break
    return point


def _step(values: Array, slopes: Array, plain: int, damping: float) -> Array:
    """For the linearised terms. The first `plain` always count, and the others where they are positive."""
    step: Array = np.zeros(slopes.shape[1])
    counted = (np.arange(len(values)) < plain) | (values > 0)
    for _ in range(12):
        rows = slopes[counted]
        step = np.asarray(np.linalg.solve(rows.T @ rows + damping * np.eye(len(step)), -values[counted] @ rows), float)
        then = values + slopes @ step
        worst = (then > 0.5 * then[~counted].max(initial=0)) & ~counted
        kept = counted & ((np.arange(len(values)) < plain) | (then > 0))
        if not worst.any() and (kept == counted).all():
            break
        counted = kept | worst
    return step
