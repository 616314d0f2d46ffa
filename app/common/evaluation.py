"""`evaluate`: a policy's score on held-out noise, its interval, and the joints' peak demands."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import NormalDist
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from oche.common.moments import MissMoments
from oche.common.problems import checked_request, open_problem
from oche.common.response_evaluation import ResponseEvaluation, summarise_responses
from oche.models.arrays import Array
from oche.models.errors import OcheError, positive, warn
from oche.models.lengths import cm_decimals
from oche.models.records.history import History, by_axis
from oche.models.task import Task
from oche.simulation.demands import RECORDED_THROWS, JointRecord
from oche.simulation.noise import BLOCK
from oche.simulation.problem import AimingSimulator, Problem

HELD_OUT_THROWS = 1000
OVERFLOW = (
    "the arm's motion overflowed: the policy is far too large for joints without a torque limit"
)
LEAST_WITHIN_LIMITS = 0.9  # the share of throws that must keep the limits, or there is a warning
_WIDEST_PROPOSAL = 5.0  # releases are clipped at so many standard deviations, so more cannot help
_DOMINANT_SHARE = 0.2  # of the squared misses: one throw of 1,000 or more with so much dominates
_FEWEST_TAIL_THROWS = 10
_MOST_TAIL_THROWS = 100
_NEAREST_TAIL = 0.01  # the probability beyond which a release counts as rare, however few throws
_LIMIT_NAMES = "range", "speed limit", "torque limit"  # in the order of `JointRecord.broken`

Progress = Callable[[int], None]


@dataclass(frozen=True)
class JointLoad:
    """A joint's peak demands in any throw and its limits, in rad/s and N·m.

    A limit that is not set is infinite. The torque of an arm without masses is NaN.
    """

    joint: str
    peak_speed: float
    max_speed: float
    peak_torque: float
    max_torque: float


@dataclass(frozen=True, repr=False)
class Evaluation:
    """A policy's misses in m.

    The RMS is radial, and its 95% interval comes from the spread of the squared misses. `joints`
    and the two shares within limits cover the first 1,000 throws.
    """

    throws: int
    rms_m: float
    rms_interval_m: tuple[float, float]
    mean_miss_m: float
    """Along the last of the axes."""
    axes: tuple[str, ...] = ()
    """The directions in which the miss is counted, such as ("right", "up")."""
    mean_m: tuple[float, ...] = ()
    spread_m: tuple[float, ...] = ()
    """These two are the mean miss on each axis, and the standard deviation about it."""
    joints: tuple[JointLoad, ...] = ()
    within_speed: float = 1.0
    """The share of throws that keep every speed limit."""
    doubts: tuple[str, ...] = ()
    """Warnings that the interval may not hold, or that limits are broken."""
    within_limits: float = 1.0
    """The share of throws that keep every range, soft limit, speed and torque."""

    @property
    def episodes(self) -> int:
        return self.throws

    @property
    def response(self) -> float:
        """The mean of −‖miss‖², in m²."""
        return -(self.rms_m**2)

    @property
    def response_interval(self) -> tuple[float, float]:
        low, high = self.rms_interval_m
        return -(high**2), -(low**2)

    def described(self) -> str:
        """Return the RMS with its interval, in words."""
        low, high = map(self._in_cm, self.rms_interval_m)
        throws = "1 throw" if self.throws == 1 else f"{self.throws:,} throws"
        return f"{self._in_cm(self.rms_m)} cm (95% interval {low} to {high}, {throws})"

    def by_axis(self) -> list[str]:
        return [
            f"Miss {name:<5} mean {self._in_cm(mean, '+')} cm, "
            f"standard deviation {self._in_cm(spread)} cm"
            for name, mean, spread in zip(self.axes, self.mean_m, self.spread_m)
        ]

    def _in_cm(self, metres: float, sign: str = "") -> str:
        decimals = cm_decimals(self.rms_m)
        return f"{100 * metres:{sign}.{decimals}f}"

    def __repr__(self) -> str:
        warnings = [f"Warning: {doubt}" for doubt in self.doubts]
        return "\n  ".join([f"Evaluation: RMS miss {self.described()}", *self.by_axis(), *warnings])


@overload
def evaluate(
    task: Task | AimingSimulator,
    policy: ArrayLike,
    throws: int = HELD_OUT_THROWS,
    *,
    seed: int = 0,
    engine: str = "pybullet",
    workers: int = 1,
    progress: Progress | None = None,
    proposal: float = 1.0,
) -> Evaluation: ...


@overload
def evaluate(
    task: Problem,
    policy: ArrayLike,
    throws: int = HELD_OUT_THROWS,
    *,
    seed: int = 0,
    engine: str = "pybullet",
    workers: int = 1,
    progress: Progress | None = None,
    proposal: float = 1.0,
) -> ResponseEvaluation: ...


def evaluate(
    task: Task | Problem,
    policy: ArrayLike,
    throws: int = HELD_OUT_THROWS,
    *,
    seed: int = 0,
    engine: str = "pybullet",
    workers: int = 1,
    progress: Progress | None = None,
    proposal: float = 1.0,
) -> Evaluation | ResponseEvaluation:
    """Score the throws that `throw` would make, without logging them.

    A task and the cannon are scored by their RMS miss, and any problem by its mean response.

    No training ever meets this noise. `progress` is called now and then with the number of throws
    made. A `proposal` over 1 throws with that many times the release jitter and weighs each throw
    back, which steadies the score where rare releases dominate it.
    """
    proposal = positive("the proposal", proposal)
    if not 1 <= proposal <= _WIDEST_PROPOSAL:
        raise OcheError(
            "the proposal multiplies the release jitter, and must be from 1 to "
            f"{_WIDEST_PROPOSAL:g}, not {proposal:g}"
        )
    with open_problem(task, engine, workers) as problem:
        flat, throws, seed = checked_request(problem, policy, throws, seed)
        score: Evaluation | ResponseEvaluation
        if isinstance(problem, AimingSimulator):
            score = _scored_misses(problem, flat, throws, seed, progress, proposal)
        elif proposal == 1:
            chunks = problem.scores(flat[None], throws, seed)
            score = summarise_responses((chunk.response[0] for chunk in chunks), progress)
        else:
            raise OcheError("a proposal widens the release jitter, and this problem has none")
    for doubt in score.doubts:
        warn(doubt)
    return score


def _scored_misses(
    problem: AimingSimulator,
    policy: Array,
    throws: int,
    seed: int,
    progress: Progress | None,
    proposal: float,
) -> Evaluation:
    recording, record = problem.recording()
    weights = None
    if proposal > 1:
        chunks = recording.widened_misses(policy, throws, seed, proposal)
        recorded = list(islice(chunks, RECORDED_THROWS // BLOCK))
        weights = np.concatenate([weight for _, weight in recorded])[:RECORDED_THROWS]
        score = _weighted_score(chain(recorded, chunks), progress)
    else:
        score = summarise(recording.misses(policy[None], throws, seed), progress)
    score = _with_tail_warning(score, problem, policy, seed, proposal)
    return _with_joints(score, problem, record, weights)


def evaluate_logged(
    task: Task, policy: ArrayLike, throws: int, *, seed: int, engine: str, workers: int
) -> tuple[Evaluation, History]:
    """Return what `evaluate` and `throw` would, from one set of throws."""
    with open_problem(task, engine, workers) as problem:
        assert isinstance(problem, AimingSimulator)
        flat, throws, seed = checked_request(problem, policy, throws, seed)
        recording, record = problem.recording()
        history = recording.history(flat, throws, seed)
        score = summarise([by_axis(history.miss)])
        score = _with_tail_warning(score, problem, flat, seed)
        score = _with_joints(score, problem, record)
    for doubt in score.doubts:
        warn(doubt)
    return score, history


def summarise(chunks: Iterable[Array], progress: Progress | None = None) -> Evaluation:
    """Score misses that come in chunks of shape (..., D)."""
    return _weighted_score(((chunk, 1.0) for chunk in chunks), progress)


def _weighted_score(
    chunks: Iterable[tuple[Array, Array | float]], progress: Progress | None
) -> Evaluation:
    moments = MissMoments()
    for misses, weights in chunks:
        moments.add(misses, weights)
        if progress:
            progress(moments.count)
    if not moments.is_finite:
        raise OcheError(OVERFLOW)
    score = Evaluation(
        throws=moments.count,
        rms_m=math.sqrt(moments.mean_square),
        rms_interval_m=moments.rms_interval(),
        mean_miss_m=float(moments.mean[-1]),
        mean_m=tuple(moments.mean.tolist()),
        spread_m=tuple(moments.spread.tolist()),
    )
    share = moments.largest_share
    if moments.count >= HELD_OUT_THROWS and share > _DOMINANT_SHARE:
        evidence = f"one of {moments.count:,} throws makes up {share:.0%} of its square"
        return _with_rare_throws_warning(score, evidence)
    return score


def _with_tail_warning(
    score: Evaluation, problem: AimingSimulator, policy: Array, seed: int, proposal: float = 1
) -> Evaluation:
    """Add a warning if releases too rare for this sample would lift the score out of its interval.

    Those releases are thrown on purpose, and weighted by their probability.
    """
    if score.throws == 1 or score.doubts:
        return score
    beyond_sample = min(1 / score.throws, _NEAREST_TAIL)
    edge = -proposal * NormalDist().inv_cdf(beyond_sample / 2)  # in standard deviations
    tail_throws = min(max(score.throws, _FEWEST_TAIL_THROWS), _MOST_TAIL_THROWS)
    with np.errstate(all="ignore"):
        tail_square = problem.tail_square(policy, edge, tail_throws, seed)
    if tail_square is None:
        return score
    tail_probability = math.erfc(edge / math.sqrt(2))
    square = score.rms_m**2 + (tail_square - score.rms_m**2) * tail_probability
    if not square > score.rms_interval_m[1] ** 2:
        return score
    evidence = (
        f"releases too early or late to expect in {score.throws:,} throws would raise it to about "
        f"{100 * math.sqrt(square):.1f} cm"
    )
    return _with_rare_throws_warning(score, evidence)


def _with_rare_throws_warning(score: Evaluation, evidence: str) -> Evaluation:
    warning = (
        f"rare throws dominate the RMS miss of {100 * score.rms_m:.1f} cm, so its interval may not "
        f"hold: {evidence}. Evaluate far more throws, or with a proposal of 2"
    )
    return replace(score, doubts=(*score.doubts, warning))


def _with_joints(
    score: Evaluation,
    problem: AimingSimulator,
    record: JointRecord | None,
    weights: Array | None = None,
) -> Evaluation:
    """Add the names of the axes, and what the record says of the joints, if there is one."""
    score = replace(score, axes=problem.axis_names)
    task = problem.task
    if task is None or record is None:
        return score
    peak_speeds, peak_torques = record.peaks.max(axis=-1)
    table = np.column_stack([peak_speeds, task.plant.max_speed, peak_torques, task.chain.effort])
    joints = tuple(JointLoad(name, *row) for name, row in zip(task.joint_names, table.tolist()))

    broken = record.broken
    too_fast = broken[_LIMIT_NAMES.index("speed limit")].any(axis=0)
    score = replace(
        score,
        joints=joints,
        within_speed=float(np.average(~too_fast, weights=weights)),
        within_limits=float(np.average(~broken.any(axis=(0, 1)), weights=weights)),
    )
    warning = _limits_warning(score, task, np.average(broken, axis=-1, weights=weights))
    return score if warning is None else replace(score, doubts=(*score.doubts, warning))


def _limits_warning(score: Evaluation, task: Task, broken_shares: Array) -> str | None:
    """Say so if limits that the user asked for are often broken. The shares are (3, J)."""
    keep_limits = task.controller.keep_limits
    speeds_matter = keep_limits or task.arm.max_speed is not None
    if speeds_matter and score.within_speed < LEAST_WITHIN_LIMITS:
        return (
            f"only {score.within_speed:.0%} of the throws keep every joint within its speed limit"
        )
    if keep_limits and score.within_limits < LEAST_WITHIN_LIMITS:
        kind, joint = np.unravel_index(broken_shares.argmax(), broken_shares.shape)
        return (
            f"only {score.within_limits:.0%} of the throws keep every limit; "
            f"{broken_shares.max():.0%} break the {_LIMIT_NAMES[kind]} of "
            f"{task.joint_names[joint]!r}"
        )
    return None
