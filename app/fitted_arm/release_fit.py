"""Fitting the release to the measured motions and the landings.

The arm's dynamics play no part, so their errors cannot leak in. The unknown x is a `change` of
`release.py`, in standard deviations of its prior. A landing differs from that of the measured
motion by the scatter, by the jitter that the marks do not show, and by the motion's own errors.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from oche.fitted_arm.noise_fit import LEAST_SCATTER
from oche.fitted_arm.observed import MeasuredThrow, Observed, measured_throws
from oche.fitted_arm.release import DELAY, DRAG, SIZE, TARGET, TOOL, misses_with
from oche.fitted_arm.timing import Timing
from oche.fitted_arm.unknowns import target_deviations
from oche.models.arrays import Array, squared_norm
from oche.models.task import Task
from oche.models.task.settings import LARGEST_DRAG
from oche.simulation.flight import fly, miss_jacobian

# Standard deviations of the prior. They are judgements of how wrong a rough model may be.
_DELAY_SD = 0.08  # s
_TOOL_SD = 0.02  # m
_DRAG_SD = 0.08  # 1/m
_LARGEST_X = 8.0

# The scatter and the unseen jitter are chosen from grids, under log-normal priors.
_SCATTERS = LEAST_SCATTER * 1.25 ** np.arange(25)  # m, up to 64 cm
_MEDIAN_SCATTER = 0.007  # m
_SCATTER_LOG_SD = 1.0
_JITTER_FACTORS = 1.4 ** np.arange(-5, 6)  # on its median
_JITTER_LOG_SD = 0.7
_LEAST_JITTER = 0.001  # s, as a median
_UNSEEN_SHARE = 0.2  # of the model's jitter, as the median where the marks are measured

_ROUNDS = 3  # of fitting x and then the noise
_MOST_ROUNDS = 8  # while an outlier is still losing weight
_SETTLED_WEIGHT = 0.8  # of the one before
_EVALUATIONS = 15  # at most, in each fit of x
_TOLERANCE = 1e-3  # of the cost, at which such a fit ends
_DIFFERENCE_STEP = 1e-4  # in x
_DELAYS_TRIED = 41  # as starts, since a throw's range first grows and then falls with its delay
_DELAY_STARTS = 3  # the best of their local minima
_ROUGH_ERROR = 0.08  # m, that the other unknowns may leave at such a start
_OUTLYING = 8  # a landing loses weight once its squared error is so many times the median one's
_CLEAR_EVIDENCE = 16  # twice the log Bayes factor; that of a change of 4 standard errors


class ReleaseFit(NamedTuple):
    change: Array
    root_covariance: Array
    """R·Rᵀ is the covariance of the change: (8, 8)."""
    implausibility: Array
    """The change in standard deviations of the prior."""
    scatter: float
    """The standard deviation of the landings on each axis, beyond what is explained, in m."""
    jitter: float
    """The standard deviation of the time from the mark to the departure, in s."""
    throws: list[MeasuredThrow]
    errors: Array
    """Each throw's landing, less the one that the fit gives it: (N, D)."""
    variances: Array
    """The variance that the fit expects of each error, as a mean over the axes."""
    weights: Array
    """Each is under 1 for an outlier."""
    cost: float
    """Twice the negative log evidence, up to a constant."""
    needs_longer_logs: bool
    """Whether the delay is as long as the logs allow, or they end at the gripper's command."""


def fit_release(model: Task, batches: Sequence[Observed], timing: Timing) -> ReleaseFit:
    return _Fit(model, batches, timing, only_target=False).solved()


def is_clear(fit: ReleaseFit, model: Task, batches: Sequence[Observed], timing: Timing) -> bool:
    """Whether the landings show more than a target that is out of place."""
    simpler = _Fit(model, batches, timing, only_target=True).solved()
    return simpler.cost - fit.cost > _CLEAR_EVIDENCE


class _Fit:
    def __init__(
        self, model: Task, batches: Sequence[Observed], timing: Timing, only_target: bool
    ) -> None:
        self._physics = model.physics
        self._throws = [throw for throw in measured_throws(batches) if throw.miss is not None]
        axes = len(model.target.axes)
        self._misses = np.reshape([throw.miss for throw in self._throws], (-1, axes))
        self._aims = np.zeros((len(self._throws), SIZE))
        self._aims[:, TARGET] = np.reshape([throw.aim_offset for throw in self._throws], (-1, 3))
        self._given_delay = model.arm.gripper_delay

        room = [throw.motion.end - throw.mark for throw in self._throws if throw.goes_on]
        self._deviations = _prior_deviations(model, bool(room) or not self._throws, only_target)
        lowest = np.full(SIZE, -np.inf)
        highest = np.full(SIZE, np.inf)
        lowest[DRAG] = -model.board.drag
        highest[DRAG] = LARGEST_DRAG - model.board.drag
        lowest[TARGET][2] = -model.target.centre[2]
        if room:
            lowest[DELAY] = -model.controller.duration / 2 - self._given_delay
            highest[DELAY] = np.median(room) - self._given_delay
        self._free = self._deviations > 0
        bounds = np.array([lowest, highest])[:, self._free] / self._deviations[self._free]
        self._bounds = np.clip(bounds, -_LARGEST_X, _LARGEST_X)

        self._marks_are_commands = timing.marks_are_commands
        share = 1.0 if timing.marks_are_commands else _UNSEEN_SHARE
        self._median_jitter = max(share * model.noise.release, _LEAST_JITTER)

    def solved(self) -> ReleaseFit:
        count, axes = self._misses.shape
        scatter = _MEDIAN_SCATTER
        jitter = self._median_jitter
        weights = np.ones(count)
        x = np.zeros(np.count_nonzero(self._free))
        errors = self._misses
        precision = np.eye(len(x))
        covariances = np.tile(scatter**2 * np.eye(axes), (count, 1, 1))
        cost = 0.0
        starts = self._starts() if count else []
        rounds_left = _ROUNDS if count else 0
        for _ in range(_MOST_ROUNDS):
            if not rounds_left:
                break
            whiteners = _whiteners(covariances, weights)
            solutions = [self._most_probable(start, whiteners) for start in starts]
            _, x = min(solutions, key=itemgetter(0))
            errors, jacobian = self._linearised(x)
            old_weights = weights
            weights = _robust_weights(errors, covariances)
            if (weights > _SETTLED_WEIGHT * old_weights).all():
                rounds_left -= 1
                starts = [x]
            scatter, jitter, covariances, cost = self._noise(x, errors, jacobian, weights)
            whitened = _whiteners(covariances, weights) @ jacobian
            precision = np.eye(len(x)) + np.einsum("ndx,ndy->xy", whitened, whitened)

        root = np.zeros((SIZE, SIZE))
        root[np.ix_(self._free, self._free)] = np.linalg.cholesky(np.linalg.inv(precision))
        implausibility = np.zeros(SIZE)
        implausibility[self._free] = x
        needs_longer_logs = self._marks_are_commands
        if self._free[DELAY]:
            needs_longer_logs = bool(np.isclose(x[0], self._bounds[1, 0]))
        return ReleaseFit(
            change=self._changes(x),
            root_covariance=self._deviations[:, None] * root,
            implausibility=implausibility,
            scatter=scatter,
            jitter=jitter,
            throws=self._throws,
            errors=errors,
            variances=np.trace(covariances, axis1=1, axis2=2) / axes,
            weights=weights,
            cost=cost,
            needs_longer_logs=needs_longer_logs,
        )

    def _changes(self, x: Array) -> Array:
        changes = np.zeros((*x.shape[:-1], SIZE))
        changes[..., self._free] = x * self._deviations[self._free]
        return changes

    def _states(self, delays: Array) -> Array:
        """Each throw's measured state at the departures of K delays: (3, K, N, J)."""
        states = [throw.motion.at(throw.departure(delays)) for throw in self._throws]
        return np.stack(states, axis=2)

    def _errors(self, xs: Array) -> Array:
        """The landings, less those of the measured motions under K values of x: (K, N, D)."""
        changes = self._changes(xs)
        q, qd, _ = self._states(self._given_delay + changes[:, DELAY])
        return self._misses - misses_with(self._physics, q, qd, changes[:, None] + self._aims)

    def _linearised(self, x: Array) -> tuple[Array, Array]:
        """The errors (N, D) and their Jacobian (N, D, X)."""
        errors = self._errors(np.vstack([x, x + _DIFFERENCE_STEP * np.eye(len(x))]))
        return errors[0], np.moveaxis(errors[1:] - errors[0], 0, -1) / _DIFFERENCE_STEP

    def _starts(self) -> list[Array]:
        """The model's own release, at the delays that explain the landings best by themselves."""
        start = np.clip(0.0, *self._bounds)
        if not self._free[DELAY]:
            return [start]
        xs = np.tile(start, (_DELAYS_TRIED, 1))
        xs[:, 0] = np.linspace(self._bounds[0, 0], self._bounds[1, 0], _DELAYS_TRIED)
        costs = squared_norm(self._errors(xs)).mean(axis=1) / _ROUGH_ERROR**2 + xs[:, 0] ** 2
        padded = np.pad(costs, 1, constant_values=np.inf)
        minima = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]))
        return list(xs[minima[np.argsort(costs[minima])[:_DELAY_STARTS]]])

    def _most_probable(self, start: Array, whiteners: Array) -> tuple[float, Array]:
        def residuals(x: Array) -> Array:
            return np.r_[(whiteners @ self._errors(x[None])[0][..., None]).ravel(), x]

        def jacobian(x: Array) -> Array:
            whitened = whiteners @ self._linearised(x)[1]
            return np.vstack([*whitened, np.eye(len(x))])

        solution = least_squares(
            residuals, start, jacobian, self._bounds, "dogbox", _TOLERANCE, max_nfev=_EVALUATIONS
        )
        return solution.cost, solution.x

    def _noise(
        self, x: Array, errors: Array, jacobian: Array, weights: Array
    ) -> tuple[float, float, Array, float]:
        """The most probable scatter and jitter, the errors' covariances (N, D, D), and the cost.

        The fit is taken as linear about x, which is then integrated out.
        """
        by_time, of_motion = self._noise_shapes(x)
        scatters, factors = (grid.ravel() for grid in np.meshgrid(_SCATTERS, _JITTER_FACTORS))
        jitters = factors * self._median_jitter
        covariances = (
            np.multiply.outer(scatters**2, np.eye(errors.shape[1]))[:, None]
            + np.multiply.outer(jitters**2, by_time)
            + of_motion
        )
        inverses = weights[:, None, None] * np.linalg.inv(covariances)
        at_zero = errors - jacobian @ x
        weighted = inverses @ jacobian
        precision = np.eye(len(x)) + np.einsum("ndx,gndy->gxy", jacobian, weighted)
        score = np.einsum("nd,gndx->gx", at_zero, weighted)
        explained = np.sum(score * np.linalg.solve(precision, score[..., None])[..., 0], axis=1)
        costs = (
            np.einsum("nd,gnde,ne->g", at_zero, inverses, at_zero)
            - explained
            + np.linalg.slogdet(covariances).logabsdet.sum(axis=1)
            + np.linalg.slogdet(precision).logabsdet
            + (np.log(scatters / _MEDIAN_SCATTER) / _SCATTER_LOG_SD) ** 2
            + (np.log(factors) / _JITTER_LOG_SD) ** 2
        )
        best = costs.argmin()
        return float(scatters[best]), float(jitters[best]), covariances[best], float(costs[best])

    def _noise_shapes(self, x: Array) -> tuple[Array, Array]:
        """The covariances (N, D, D) from a jitter of 1 s, and from the measured motion's errors."""
        delay = self._given_delay + self._changes(x)[DELAY]
        q, qd, qdd = self._states(np.array([delay]))[:, 0]
        by_state = miss_jacobian(self._physics, fly(self._physics, q, qd))
        by_time = by_state @ np.hstack([qd, qdd])[..., None]
        state_errors = np.array([throw.motion.errors[:2].ravel() for throw in self._throws])
        by_error = by_state * state_errors[:, None]
        return by_time @ by_time.swapaxes(1, 2), by_error @ by_error.swapaxes(1, 2)


def _prior_deviations(model: Task, fits_delay: bool, only_target: bool) -> Array:
    """A value whose deviation is 0 is not fitted."""
    deviations = np.zeros(SIZE)
    deviations[TARGET] = target_deviations(model)
    if not only_target:
        deviations[DELAY] = _DELAY_SD * fits_delay
        deviations[TOOL] = _TOOL_SD
        deviations[DRAG] = _DRAG_SD
    return deviations


def _whiteners(covariances: Array, weights: Array) -> Array:
    return np.sqrt(weights)[:, None, None] * np.linalg.inv(np.linalg.cholesky(covariances))


def _robust_weights(errors: Array, covariances: Array) -> Array:
    whitened = np.linalg.solve(np.linalg.cholesky(covariances), errors[..., None])
    squares = np.mean(whitened**2, axis=(1, 2))
    bound = _OUTLYING * max(np.median(squares), 1)
    return (bound / np.maximum(squares, bound)) ** 2
