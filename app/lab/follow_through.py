"""The angles that a log holds after its mark of the release, which may show a later departure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oche.lab.samples import Throw
from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.flight import fly

# The samples are trusted up to the first gap or leap, as when the arm is reset or the log freezes.
_GAP_SAMPLES = 4.5  # in units of the usual spacing
_LEAP_RATIO = 15  # of a change in speed, to the largest one before the release

_SPEED_SPAN = 0.01  # s on each side, over which a rough speed is taken


def sample_keys(task: Task, throws: Sequence[Throw]) -> dict[str, Any]:
    """The keys of a history that hold the log's own samples, if those can say more than `q`."""
    samples = [_trusted_samples(throw) for throw in throws]
    goes_on = any(
        times[-1] > min(_mark(throw), throw.duration) for throw, (times, _) in zip(throws, samples)
    )
    if not (goes_on or task.controller.takes_positions):
        return {}
    return {
        "sample_time": stacked([times for times, _ in samples]),
        "sample_q": stacked([q for _, q in samples]),
        "release_mark": np.array([_mark(throw) for throw in throws]),
    }


def stacked(rows: Sequence[Array]) -> Array:
    """Stack arrays of different lengths. The shorter ones repeat their last entry."""
    indices = np.arange(max(map(len, rows)))
    return np.array([row[np.minimum(indices, len(row) - 1)] for row in rows])


def nearest_miss(task: Task, throw: Throw, logged: Array, at_release: Array) -> Array:
    """The miss nearest to the `logged` one: `at_release`, or that of a departure after the mark."""
    times, q = _trusted_samples(throw)
    later = times[(times > _mark(throw)) & (times < times[-1] - _SPEED_SPAN)]
    if not later.size:
        return at_release
    before, now, after = (
        np.column_stack([np.interp(later + shift, times, angle) for angle in q.T])
        for shift in (-_SPEED_SPAN, 0, _SPEED_SPAN)
    )
    misses = np.vstack(
        [at_release, fly(task.physics, now, (after - before) / (2 * _SPEED_SPAN)).miss]
    )
    return misses[np.linalg.norm(misses - logged, axis=1).argmin()]


def _mark(throw: Throw) -> float:
    return throw.duration if throw.mark is None else throw.mark


def _trusted_samples(throw: Throw) -> tuple[Array, Array]:
    """The times (S,) of the first joint's samples, and all angles (S, J) at those times."""
    angles = throw.whole["q"]
    end = min(angle.times[-1] for angle in angles)
    times = angles[0].times[angles[0].times <= end]
    q = np.column_stack([np.interp(times, angle.times, angle.values) for angle in angles])

    spans = np.diff(times)
    spacing = np.median(spans)
    speeds = np.diff(q, axis=0) / np.maximum(spans, spacing)[:, None]
    is_regular = spans > spacing / 2  # a release may add a row between two others
    changes = np.zeros(len(spans))
    changes[is_regular] = abs(np.diff(speeds[is_regular], axis=0, prepend=0)).max(axis=1)

    is_after = times[1:] > max(_mark(throw), throw.duration)
    is_leap = changes > _LEAP_RATIO * changes[~is_after].max(initial=0)
    is_untrusted = is_after & (is_leap | (spans > _GAP_SAMPLES * spacing))
    count = is_untrusted.argmax() + 1 if is_untrusted.any() else len(times)
    return times[:count], q[:count]
