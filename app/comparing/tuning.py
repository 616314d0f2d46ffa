"""Tuning a step rule for a problem of any scale.

The rules stand on a ladder, by the length of a step in units of the policy's scale. The step size
of `ascent` is divided by the length of the method's own estimates, so a method gains nothing by
scaling them. The ladder grows until both neighbours of the leader were tried. Then the rules race.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from math import sqrt
from typing import NamedTuple

from oche.common.jobs import Job, Results
from oche.comparing.entrants import Entrant
from oche.comparing.race import Entry, Round, race, rounds_for
from oche.comparing.step_rules import step_text
from oche.training.method import Method
from oche.training.registry import kind_of

ENTRIES_BY_ROUND = None, 6, 3  # None means all

_RUNGS_IN_A_DECADE = 4  # rung 0 is a step of length 1
_FIRST_RUNGS = -8, -6, -4, -2, 0
_NEIGHBOURS = -2, -1, 1, 2
_FARTHEST_RUNG = 24  # either way: a factor of a million

# The length of the first step of `ascent` before it is capped, over the cap. The first rule is
# nearly plain ascent. The second takes steps of one length until the gradient has shrunk.
_ASCENT_GAINS = 0.5, 5.0


class _Rule(NamedTuple):
    """A place on the ladder. Rules sort with the shortest steps first, which win a tie."""

    rung: int
    optimizer: str
    gain: float
    pilot: int
    """The index of one of the entrant's pilots."""


def rounds_of(tuning_seeds: int) -> list[Round]:
    return rounds_for(tuning_seeds, ENTRIES_BY_ROUND)


def tune(
    results: Results,
    entrants: Mapping[int, Entrant],
    tuning_seeds: int,
    jobs_of: Callable[[int, Method, range], list[Job]],
    loss: Callable[[Entry], float],
) -> dict[int, list[Entry]]:
    """Return the entries of each method that has no step size yet, best first."""
    rounds = rounds_of(tuning_seeds)
    ladders = {
        number: _first_rules(entrant)
        for number, entrant in entrants.items()
        if "step_size" not in entrant.given
    }
    while True:
        rules = {number: _by_text(entrants[number], ladder) for number, ladder in ladders.items()}
        grids = {
            number: [_method(entrants[number], rule) for rule in by_text.values()]
            for number, by_text in rules.items()
        }
        rankings = race(results, "Tuning, round 1", grids, rounds[:1], jobs_of, loss)
        tried = sum(map(len, ladders.values()))
        for number, entries in rankings.items():
            if loss(entries[0]) < loss(entries[-1]) or loss(entries[0]) == float("inf"):
                leader = rules[number][step_text(entries[0].method)]
                ladders[number] |= _neighbours(entrants[number], leader)
        if sum(map(len, ladders.values())) == tried:
            return race(results, "Tuning", grids, rounds, jobs_of, loss)


def _first_rules(entrant: Entrant) -> set[_Rule]:
    """All methods try both first-order optimizers. One with a better default tries that too."""
    optimizers = {"ascent", "adam", kind_of(entrant.method.estimator).optimizer}
    if entrant.given.keys() & {"optimizer", "cap"}:
        optimizers = {entrant.method.optimizer}
    rules = set()
    for rung, optimizer in product(_FIRST_RUNGS, optimizers):
        has_gains = optimizer == "ascent" and "cap" not in entrant.given
        gains = _ASCENT_GAINS if has_gains else [1.0]
        rules |= {_Rule(rung, optimizer, gain, pilot=0) for gain in gains}
    return rules


def _neighbours(entrant: Entrant, leader: _Rule) -> set[_Rule]:
    rungs = [leader.rung + move for move in _NEIGHBOURS]
    longer_or_shorter = {leader._replace(rung=to) for to in rungs if abs(to) <= _FARTHEST_RUNG}
    other_differences = {leader._replace(pilot=pilot) for pilot in range(len(entrant.pilots))}
    return longer_or_shorter | other_differences


def _by_text(entrant: Entrant, ladder: set[_Rule]) -> dict[str, _Rule]:
    return {step_text(_method(entrant, rule)): rule for rule in sorted(ladder)}


def _method(entrant: Entrant, rule: _Rule) -> Method:
    pilot = entrant.pilots[rule.pilot]
    length = 10 ** (rule.rung / _RUNGS_IN_A_DECADE)
    method = replace(pilot.method, optimizer=rule.optimizer)
    if rule.optimizer == "ascent":
        cap = method.cap if "cap" in entrant.given else _two_digits(length)
        return replace(method, step_size=_two_digits(rule.gain * length / pilot.length), cap=cap)
    if rule.optimizer == "adam":  # it moves every parameter by about its step size
        length /= sqrt(pilot.gradients.shape[1])
    return replace(method, step_size=_two_digits(length))


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")
