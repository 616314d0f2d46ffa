"""A race between step rules. After each round only the leaders go on, and they get more seeds."""

from collections.abc import Callable, Mapping, Sequence
from math import ceil
from typing import NamedTuple, TypeVar

import numpy as np

from oche.common.jobs import Job, Record, Results, grouped
from oche.models.arrays import Array
from oche.training.method import Method

_SEED_DIVISORS = 9, 3, 1  # by the end of each round, a step rule has had all seeds over this

Key = TypeVar("Key")


class Round(NamedTuple):
    seeds: int
    """How many a step rule has had by the end of the round."""
    entries: int | None
    """How many step rules take part. None means all."""


class Entry(NamedTuple):
    """A step rule in a race, and the records of its jobs so far."""

    method: Method
    records: list[Record]

    def column(self, key: str) -> Array:
        """Return one value for each seed, whether a job ran one seed or several."""
        return np.hstack([record[key] for record in self.records])


def rounds_for(seeds: int, entries: Sequence[int | None]) -> list[Round]:
    """Return three rounds with so many entries, of which the finalists get `seeds` seeds."""
    return [Round(ceil(seeds / share), count) for share, count in zip(_SEED_DIVISORS, entries)]


def race(
    results: Results,
    heading: str,
    grids: Mapping[Key, Sequence[Method]],
    rounds: Sequence[Round],
    jobs_of: Callable[[Key, Method, range], list[Job]],
    loss: Callable[[Entry], float],
) -> dict[Key, list[Entry]]:
    """Run one race for each grid, and return its entries, best first.

    `jobs_of` gives the jobs that train a step rule on the tuning seeds with these numbers.
    """
    rankings = {key: [Entry(method, []) for method in grid] for key, grid in grids.items()}
    seeds_done = 0
    for number, (seeds, remaining) in enumerate(rounds, start=1):
        jobs = {
            (key, place): jobs_of(key, entry.method, range(seeds_done, seeds))
            for key, entries in rankings.items()
            for place, entry in enumerate(entries[:remaining])
        }
        stage = f"{heading}, round {number}" if len(rounds) > 1 else heading
        for (key, place), records in grouped(results, stage, jobs).items():
            rankings[key][place].records.extend(records)
        for entries in rankings.values():
            entries[:remaining] = sorted(entries[:remaining], key=loss)
        seeds_done = seeds
    return rankings
