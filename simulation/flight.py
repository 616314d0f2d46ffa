"""The dart's parabola, its miss at the wall, and the slope of that miss."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oche.models.arrays import Array, Planar
from oche.models.chain import GRAVITY
from oche.models.task import Task


class Flight(NamedTuple):
    """Darts that leave at `position` with `velocity` (world x + iz) and are scored `time` later."""

    position: Planar
    velocity: Planar
    time: Array
    arrives: NDArray[np.bool_]
    """Whether the dart reaches the wall's plane within the longest flight."""
    offset: Planar
    """From the bull to the dart when it is scored."""
    miss: Array
    spans: Planar
    rates: Array
    """The arm's links at release, and their rates of turn."""


def longest_flight(task: Task) -> float:
    """Twice the time of a 45° lob to the board. Without a cap the miss of a slow throw has no bound."""
    return 2 * math.sqrt(2 * (task.board.distance - task.shoulder.real) / GRAVITY)


def parabola(position: Planar, velocity: Planar, time: Array | float) -> Planar:
    return position + velocity * time - 0.5j * GRAVITY * time**2


def fly(task: Task, q: Array, qd: Array) -> Flight:
    """Score darts let go at the states (..., J).

    The miss is the height above the bull in the wall's plane. A dart that is still short of the wall after
    the longest flight scores its distance from the bull at that time, which joins on continuously.
    """
    spans, rates = task.chain.turned_spans(q), task.chain.body_angles(qd)
    position, velocity = task.chain.tip_of(spans, rates)
    position = position + 1j * task.arm.base_height
    gap = task.board.distance - position.real
    slowest = gap / longest_flight(task)
    time = gap / np.maximum(velocity.real, slowest)
    offset = parabola(position, velocity, time) - complex(task.board.distance, task.board.height)
    arrives = velocity.real >= slowest
    miss = np.where(arrives, offset.imag, np.copysign(abs(offset), offset.imag))
    return Flight(position, velocity, time, arrives, offset, miss, spans, rates)


def miss_slope(task: Task, flight: Flight) -> Array:
    """∂miss/∂(q, qd) at release, shaped (N, 2J)."""
    # The miss changes by Re(conj(normal)·(δposition + time·δvelocity)).
    with np.errstate(divide="ignore", invalid="ignore"):
        climb = (flight.velocity.imag - GRAVITY * flight.time) / flight.velocity.real
        normal = np.where(flight.arrives, 1j - climb, flight.offset / flight.miss)
    chain = task.chain
    along = normal.conj()[:, None] * flight.spans
    time = flight.time[:, None]
    by_angle = -along.imag - time * flight.rates * along.real
    return np.concatenate([chain.per_joint(by_angle), chain.per_joint(-time * along.imag)], axis=1)


def in_space(planar: Planar, y: float = 0.0) -> Array:
    """Points x + iz of the plane as (..., 3)."""
    points = np.empty((*np.shape(planar), 3))
    points[..., 0], points[..., 1], points[..., 2] = planar.real, y, planar.imag
    return points
