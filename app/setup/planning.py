"""Search the swings of `swing_model.py` for the farthest throw, or for an easy one to a target.

Each search runs SLSQP from several starts, and simulates nothing. The constants that give no reason
were chosen by trial.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from oche.models.arm.chain import UP
from oche.models.arrays import Array, squared_norm
from oche.models.task.target import Target
from oche.optimise.limits.clearance import SHORTEST_THROW
from oche.setup.swing_clearance import SwingClearance
from oche.setup.swing_model import Outcome, Plan, SwingModel, Thrower
from oche.simulation import flight
from oche.simulation.flight import fall_time, parabola, velocity_after

# What is asked of a throw.
_ABOVE_RIM = 0.15  # arm lengths; a ball that is released below the rim may never get over it
_SHORTEST_FLIGHT = 1.5 * SHORTEST_THROW  # m, with a margin over what `keep_limits` demands
_LEAST_CLIMB = 0.2  # the upward speed at release, over the forward speed
_LEAST_DESCENT = 0.3  # the downward speed at the target, over the forward speed
_SLOWEST_FORWARD = 0.05  # m/s, so that the time of flight stays finite
_AWKWARDNESS_WEIGHT = 0.02  # in the search for the farthest throw
_TIMING_WEIGHT = 2  # in the search for a throw at a dartboard
_TOLERABLE_SCATTER = 0.05  # m from release jitter; beyond it, a more awkward swing is worthwhile

# The search.
_STARTS = 8
_ROLLS = 12  # angles of the last joint that are tried at each start
_HINT_FACTORS = (0.9, 0.6)  # on the speeds of a known plan, to give two more starts
_ITERATIONS = 60
_COST_TOLERANCE = 1e-4
_CONSTRAINT_TOLERANCE = 0.01
_FINITE_DIFFERENCE_STEP = 1e-6
_INFEASIBLE_COST = 1e4  # added to a swing that breaks a constraint, so that it ranks last
_LARGEST_FEASIBLE_COST = 1e3


class _Terms(NamedTuple):
    """The parts of a constrained minimisation. A goal gives a row of each for each of K swings."""

    cost: Array
    equalities: Array
    """These must be zero."""
    inequalities: Array
    """These must not be negative."""


_Goal = Callable[[Outcome], _Terms]


class Planner:
    """Plans throws within the limits of one arm."""

    def __init__(self, thrower: Thrower) -> None:
        self._chain = thrower.chain
        self._takes_positions = thrower.takes_positions
        self._model = SwingModel(thrower)
        self._clearance = SwingClearance(thrower)

    def farthest(self, y: float | None, height: float) -> Plan:
        """The throw that comes down to `height` farthest ahead, on the line at `y`.

        Without `y` it may land to either side, and its length counts from the release.
        """
        length = self._chain.length

        def goal(outcome: Outcome) -> _Terms:
            landing = _landing(outcome.position, outcome.velocity, height)
            above_rim = outcome.position[:, 2:] - height
            if y is None:
                ahead = landing[:, 0] - outcome.position[:, 0]
                aside = np.empty((len(landing), 0))
            else:
                ahead = landing[:, 0]
                aside = landing[:, 1:2] - y
                above_rim = above_rim - _ABOVE_RIM * length
            cost = _AWKWARDNESS_WEIGHT * outcome.awkwardness - np.arcsinh(ahead / length)
            return _Terms(cost, aside, np.hstack([above_rim, self._in_front(outcome)]))

        candidates = self._model.candidates()
        costs = goal(self._model.outcome(candidates)).cost
        starts = candidates[np.argsort(costs)[:_STARTS]]
        _, plan = self._best(goal, starts)
        return plan

    def towards(self, aim: Array, hint: Plan, *, into_bin: bool = False) -> Plan | None:
        """An easy throw that comes down onto `aim`, or None. The search also starts from `hint`.

        A throw at a dartboard should also tolerate release jitter. Asking that of a lob into a bin
        makes the swing hastier and noisier.
        """
        lowest_release = aim[2] + _ABOVE_RIM * self._chain.length if into_bin else 0.0

        def goal(outcome: Outcome) -> _Terms:
            position = outcome.position
            velocity = outcome.velocity
            time, miss = _arrival(position, velocity, aim)
            cost = outcome.awkwardness
            if not into_bin:
                _, late_miss = _arrival(*outcome.late_state, aim)
                scatter = squared_norm(late_miss - miss) / _TOLERABLE_SCATTER**2
                cost = cost + _TIMING_WEIGHT * np.log1p(scatter)
            forward_speed = velocity[:, 0]
            downward_speed = -velocity_after(velocity, time)[:, 2]
            margins = [
                aim[0] - position[:, 0] - _SHORTEST_FLIGHT,
                velocity[:, 2] - _LEAST_CLIMB * forward_speed,
                downward_speed - _LEAST_DESCENT * forward_speed,
                position[:, 2] - lowest_release,
            ]
            if into_bin:
                margins.append(self._in_front(outcome))
            return _Terms(cost, miss, np.column_stack(margins))

        candidates = self._model.candidates()
        misses = goal(self._model.outcome(candidates)).equalities
        nearest = np.argsort(np.linalg.norm(misses, axis=1))[: _STARTS // 2]
        hinted = [self._model.slowed(hint, factor) for factor in _HINT_FACTORS]
        cost, plan = self._best(goal, [*hinted, *candidates[nearest]])
        return plan if cost < _LARGEST_FEASIBLE_COST else None

    def flight(self, plan: Plan, height: float, drag: float = 0.0) -> tuple[Array, Array]:
        """Where the dart is released, and where it comes down through `height`."""
        position, velocity = self._chain.tip_state(plan.release[None], plan.speed[None])
        centre = height * UP
        plane = Target(centre, centre, -UP, np.eye(3)[:2], ("x", "y"), span=0.0, drag=drag)
        _, _, offset, _ = flight.landing(plane, position, velocity)
        return position[0], centre + offset[0]

    def _in_front(self, outcome: Outcome) -> Array:
        """How far ahead of the shoulder a servo releases: (K, 1), or no column for torques.

        A servo that trails lets go early, so its lob from behind could come down on the arm.
        """
        ahead = outcome.position[:, :1] - self._chain.shoulder[0]
        return ahead if self._takes_positions else ahead[:, :0]

    def _best(self, goal: _Goal, starts: Iterable[Array]) -> tuple[float, Plan]:
        """The lowest cost that is reached from any of the starts, and its plan."""
        solutions = [self._solve(goal, self._with_best_roll(start)) for start in starts]
        cost, unknowns = min(solutions, key=lambda solution: solution[0])
        return cost, self._model.plan(unknowns)

    def _with_best_roll(self, start: Array) -> Array:
        """Turn the last joint to where the ball leaves best."""
        if not self._clearance.has_ball:
            return start
        last = self._chain.joints - 1
        rolled = np.tile(start, (_ROLLS, 1))
        rolled[:, last] = np.linspace(*self._model.bounds()[last], _ROLLS)
        margins = self._clearance.exit_margins(self._model.paths(rolled))
        blockage = np.maximum(-margins, 0).sum(axis=1)
        return rolled[blockage.argmin()]

    def _solve(self, goal: _Goal, start: Array) -> tuple[float, Array]:
        """Minimise from one start. The cost includes a penalty if a constraint stays broken."""

        @lru_cache(maxsize=1)  # SLSQP asks for six things at each point
        def linearised(point: tuple[float, ...]) -> tuple[_Terms, _Terms]:
            return self._linearise(goal, np.array(point))

        def values(point: Array) -> _Terms:
            return linearised(tuple(point))[0]

        def jacobians(point: Array) -> _Terms:
            return linearised(tuple(point))[1]

        constraints = [
            {
                "type": "ineq",
                "fun": lambda point: values(point).inequalities,
                "jac": lambda point: jacobians(point).inequalities,
            }
        ]
        # The first equality is on y. A planar arm meets it whatever it does, and SLSQP cannot take
        # a constraint whose gradient is zero.
        first = 1 if self._chain.planar else 0
        if values(start).equalities[first:].size:
            constraints.append(
                {
                    "type": "eq",
                    "fun": lambda point: values(point).equalities[first:],
                    "jac": lambda point: jacobians(point).equalities[first:],
                }
            )
        with np.errstate(all="ignore"):
            solution = minimize(
                lambda point: values(point).cost,
                start,
                jac=lambda point: jacobians(point).cost,
                bounds=self._model.bounds(),
                constraints=constraints,
                tol=_COST_TOLERANCE,
                options={"maxiter": _ITERATIONS},
            ).x
        cost, equalities, inequalities = values(solution)
        violation = max(abs(equalities).max(initial=0), -inequalities.min())
        if violation < _CONSTRAINT_TOLERANCE:
            return float(cost), solution
        return float(cost) + _INFEASIBLE_COST * (1 + violation), solution

    def _linearise(self, goal: _Goal, point: Array) -> tuple[_Terms, _Terms]:
        """The terms at one point, with the arm's limits, and their finite-difference Jacobians."""
        steps = _FINITE_DIFFERENCE_STEP * np.eye(len(point))
        points = np.vstack([point, point + steps])
        outcome = self._model.outcome(points)
        clearances = self._clearance.margins(self._model.paths(points))
        cost, equalities, inequalities = goal(outcome)
        terms = (cost, equalities, np.hstack([inequalities, outcome.margins, clearances]))
        values = [term[0] for term in terms]
        jacobians = [(term[1:] - term[0]).T / _FINITE_DIFFERENCE_STEP for term in terms]
        return _Terms(*values), _Terms(*map(np.ascontiguousarray, jacobians))


def _landing(position: Array, velocity: Array, height: float) -> Array:
    """Where darts (K, 3) come down through `height`. Only x and y of the result are meaningful."""
    time = fall_time(position, velocity, height)[0]
    return position + velocity * time[:, None]


def _arrival(position: Array, velocity: Array, aim: Array) -> tuple[Array, Array]:
    """The time (K,) at which darts reach the aim's x, and their miss (K, 2) in y and z there."""
    time = (aim[0] - position[:, 0]) / np.maximum(velocity[:, 0], _SLOWEST_FORWARD)
    miss = parabola(position, velocity, time) - aim
    return time, miss[:, 1:]
