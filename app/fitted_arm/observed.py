"""The summary of each throw that the fit reads: its path, its angles at release, and its miss.

Speeds are left out, since many logs only derive them from the angles. In the shapes of this folder,
N counts observed throws, J joints, D axes of the miss, and P parameters of the policy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from oche.fitted_arm.measured_motion import FEWEST_SAMPLES, MeasuredMotion
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import History, by_axis
from oche.models.task import Task
from oche.models.task.clock import steps_until
from oche.models.task.physics import Physics

KEYS = "dt", "policy", "steps", "release_time", "q", "miss"
"""The keys of a history that the method needs. A robot's log may lack `miss`."""
SAMPLE_KEYS = "sample_time", "sample_q", "release_mark"
"""It also reads these three and `planned_mark`, which come from a robot's log."""
LARGEST_VALUE = 1e3
"""An angle in rad or a miss in m beyond this has overflowed, or has the wrong unit."""

_MOST_THROWS = 500  # that are fitted, since time and memory grow with them
_MOST_MEASURED = 40  # of those, whose measured motions are fitted too
_WINDOWS = 20  # in a throw of the mean duration
_SAME_DT = 1e-6  # relative difference that counts as rounding
_RELEASE_TOLERANCE = 1.01  # steps by which a release may lie from the middle of its last step
_SHORTEST_STEP = 1e-6  # share of dt, so that a throw's last step is never empty
_DURATION_TOLERANCE = 0.5  # share of controller.duration by which the median throw may differ
_LONGEST_THROW = 3  # in units of controller.duration


class Observed(NamedTuple):
    """The summaries of N throws of one policy."""

    policy: Array
    release_time: Array
    start: Array
    """The mean of the throws' first angles."""
    path: Array
    """Each joint's mean angle in each window of time, window by window: (N, windows·J).

    Only the windows that end before a throw's release are valid; see `whole_windows`.
    """
    end: Array
    """The angles at release, and then the miss if it was seen: (N, J + D)."""
    aim_offset: Array | None = None
    """The point from which the misses were measured, in m from the model's aim, if they differ."""
    mark: Array | None = None
    """The times of a log's marks of the release."""
    planned_mark: Array | None = None
    """Those of the table that was played, if it is known."""
    motions: tuple[MeasuredMotion, ...] = ()
    """Those of the latest throws."""

    @property
    def has_landings(self) -> bool:
        return self.end.shape[1] > len(self.start)

    @property
    def throws(self) -> int:
        return len(self.end)

    def with_planned_mark(self, time: float) -> Self:
        """Note when the table commanded the gripper, if this is a log that does not say so."""
        if self.mark is None or self.planned_mark is not None:
            return self
        return self._replace(planned_mark=np.full(self.throws, time))

    def latest(self, throws: int) -> Self:
        """Copy the last so many throws, so that the memory of the others can be freed."""
        if throws >= self.throws:
            return self
        by_throw = {key: getattr(self, key) for key in _BY_THROW if getattr(self, key) is not None}
        kept: dict[str, Any] = {key: values[-throws:].copy() for key, values in by_throw.items()}
        return self._replace(**kept, motions=self.motions[-throws:])

    def record(self) -> list[Any]:
        arrays = self.policy, self.release_time, self.start, self.path, self.end, self.aim_offset
        return [array.tolist() for array in arrays if array is not None]

    def measured_record(self) -> dict[str, Any]:
        """The marks and the motions, which checkpoints keep apart since earlier ones lack them."""
        marks = {"mark": self.mark, "planned_mark": self.planned_mark}
        record = {key: times.tolist() for key, times in marks.items() if times is not None}
        return record | {"motions": [motion.record() for motion in self.motions]}

    @classmethod
    def restored(cls, record: list[Any], measured: dict[str, Any]) -> Self:
        arrays: list[Any] = [np.array(field, float) for field in record]
        fields: dict[str, Any] = {
            key: np.array(times, float) for key, times in measured.items() if key != "motions"
        }
        fields["motions"] = tuple(map(MeasuredMotion.restored, measured.get("motions", ())))
        return cls(*arrays, **fields)


_BY_THROW = "release_time", "path", "end", "mark", "planned_mark"


class MeasuredThrow(NamedTuple):
    """One throw whose motion is kept."""

    policy: Array
    motion: MeasuredMotion
    release_time: Array
    """As the log was read, in an array of one number."""
    mark: float
    miss: Array | None
    aim_offset: Array

    @property
    def goes_on(self) -> bool:
        """Whether the log goes on after its mark. If not, its end is the departure."""
        return self.motion.end > self.mark

    def departure(self, delays: Array) -> Array:
        return self.mark + self.goes_on * delays


def measured_throws(batches: Sequence[Observed]) -> list[MeasuredThrow]:
    throws = []
    for batch in batches:
        marks = batch.release_time if batch.mark is None else batch.mark
        aim_offset = np.zeros(3) if batch.aim_offset is None else batch.aim_offset
        for index, motion in enumerate(batch.motions, start=batch.throws - len(batch.motions)):
            miss = batch.end[index, len(batch.start) :] if batch.has_landings else None
            release_time = batch.release_time[[index]]
            throws.append(
                MeasuredThrow(batch.policy, motion, release_time, marks[index], miss, aim_offset)
            )
    return throws[-_MOST_MEASURED:]


def window_steps(physics: Physics) -> int:
    """The length of a window, in time steps."""
    steps = physics.clock.duration / physics.clock.dt
    return max(round(steps / _WINDOWS), 1)


def whole_windows(physics: Physics, release_time: Array) -> Any:
    """Count the windows that end before each release."""
    full_steps = steps_until(release_time, physics.clock.dt) - 1
    return full_steps // window_steps(physics)


def path_of(physics: Physics, q: Array, windows: int) -> Array:
    """Average the angles (steps + 1, J, N) over each window, which gives (N, windows·J)."""
    _, joints, throws = q.shape
    size = window_steps(physics)
    by_window = q[1 : 1 + windows * size].reshape(windows, size, joints, throws)
    means = by_window.mean(axis=1)
    return means.reshape(windows * joints, throws).T


def recent(batches: Sequence[Observed]) -> tuple[Observed, ...]:
    """Keep the latest `_MOST_THROWS` throws, in their order."""
    kept = []
    room = _MOST_THROWS
    for batch in reversed(batches):
        if room > 0:
            kept.append(batch.latest(room))
        room -= batch.throws
    return tuple(reversed(kept))


def observed(history: History, model: Task) -> Observed:
    """Summarise a history. One that cannot come from the model's arm and controller is refused."""
    if not isinstance(history, History):
        raise OcheError(
            f"expected a History, such as oche.History.load(path), not {type(history).__name__}"
        )
    is_log = history.sample_q is not None
    if is_log:
        history.require(*KEYS[:-1], *SAMPLE_KEYS, optional=("miss", "planned_mark"))
    else:
        history.require(*KEYS)
    _check_sizes(history, model)
    _check_clock(history, model)
    miss = np.zeros((len(history.steps), 0)) if history.miss is None else by_axis(history.miss)
    if abs(history.q).max() > LARGEST_VALUE or abs(miss).max(initial=0) > LARGEST_VALUE:
        raise OcheError("the history's 'q' or 'miss' is too large for rad and m")

    # A rounded clock may put a release just outside its last step.
    steps = history.steps
    earliest = (steps - 1 + _SHORTEST_STEP) * model.controller.dt
    latest = steps * model.controller.dt
    release_time = np.clip(history.release_time, earliest, latest)

    windows = whole_windows(model.physics, release_time).max()
    path = path_of(model.physics, history.q.transpose(1, 2, 0), windows)
    release_angles = history.q[np.arange(len(steps)), steps]
    return Observed(
        policy=history.policy.copy(),
        release_time=release_time,
        start=history.q[:, 0].mean(axis=0),
        path=np.ascontiguousarray(path),
        end=np.hstack([release_angles, miss]),
        mark=history.release_mark if is_log else None,
        planned_mark=history.planned_mark if is_log else None,
        motions=_motions(history, release_time),
    )


def _motions(history: History, release_time: Array) -> tuple[MeasuredMotion, ...]:
    """Smooth the latest throws' samples, or else their steps, back to any that has too few."""
    motions = []
    for index in reversed(range(len(release_time))[-_MOST_MEASURED:]):
        if history.sample_q is None:
            steps = history.steps[index]
            times = np.r_[history.dt * np.arange(steps), release_time[index]]
            q = history.q[index, : steps + 1]
        else:
            times = history.sample_time[index]
            q = history.sample_q[index]
        if len(np.unique(times)) < FEWEST_SAMPLES:
            break
        motions.append(MeasuredMotion.through(times, q, release_time[index]))
    return tuple(reversed(motions))


def _check_sizes(history: History, model: Task) -> None:
    axes = len(model.target.axes)
    for what, in_history, in_model in (
        ("joints", history.q.shape[2], model.chain.joints),
        ("parameters", history.policy.size, model.policy_scale.size),
        (
            "axes of the miss",
            axes if history.miss is None else by_axis(history.miss).shape[1],
            axes,
        ),
    ):
        if in_history != in_model:
            raise OcheError(
                f"the number of {what} is {in_history} in the history, but {in_model} in the model"
            )


def _check_clock(history: History, model: Task) -> None:
    dt = model.controller.dt
    if abs(history.dt / dt - 1) > _SAME_DT:
        raise OcheError(
            f"the history's 'dt' is {history.dt:g} s, but the model's controller.dt is {dt:g} s"
        )

    times = history.release_time
    middle_of_last_step = history.steps - 0.5
    inconsistent = abs(times / dt - middle_of_last_step) > _RELEASE_TOLERANCE
    if inconsistent.any():
        first = inconsistent.argmax()
        raise OcheError(
            f"throw {first} (counting from 0) has a 'release_time' of {times[first]:g} s, "
            f"but {history.steps[first]} 'steps' of {dt:g} s"
        )

    duration = model.controller.duration
    median_agrees = abs(np.median(times) / duration - 1) < _DURATION_TOLERANCE
    if not median_agrees or times.max() > _LONGEST_THROW * duration:
        raise OcheError(
            f"the history's throws last {times.min():.3g} to {times.max():.3g} s, but the model's "
            f"controller.duration is {duration:g} s"
        )
