"""The methods of `real_robots.py`. Each is told the rough model and the logs, and nothing else.

A method has a `proposal` to throw next. `learn` takes the logs of its throws, and `aimed_at`
proposes a throw at another target.
"""

from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
from mujoco_robot import Table, measured_miss, write_log
from scipy.spatial.transform import Rotation

import oche
from oche.fitted_arm.variants import with_target
from oche.lab.next_throw import next_throw
from oche.models.records.history import by_axis
from oche.models.task.clock import RELEASE_RANGE
from oche.optimise.feasible import first_policy
from oche.optimise.offline import polished

THROWS_TO_PLAN = 32  # simulated in the model, under fixed noise
STEPS_TO_PLAN = 60
STEPS_TO_REPLAN = 16
DIFFERENCE_STEP = 0.02  # of the speed's scale, and of the yaw in rad
ROOM_AT_START = 0.05  # rad, between the first joint and the end of its range
NEWTON_STEPS = 5  # in the model, towards a new target


class Proposal(NamedTuple):
    table: Table
    predicted_m: float | None = None
    warnings: tuple[str, ...] = ()


class Calibrate:
    """`oche calibrate`, through its folders and files as a lab uses it."""

    def __init__(self, model, folder):
        self.names = (folder / f"round{number}" for number in count())
        self.last_folder, self.proposal = self.calibrated([], model=model)

    def calibrated(self, inputs, **options):
        out = next(self.names)
        result = oche.calibrate(logs=inputs, out=out, seed=0, **options)
        table = Table.read(out / "next_throw.csv")
        return out, Proposal(table, result.predicted_rms_m, tuple(result.doubts))

    def learn(self, logs):
        log = self.last_folder.with_suffix(".csv")
        write_log(log, logs)
        self.last_folder, self.proposal = self.calibrated([self.last_folder, log])

    def aimed_at(self, target):
        return self.calibrated([self.last_folder], target=target)[1]


@cache
def best_throw(model, speed_share):
    """Return the model's best policy within this share of the speed limits.

    A share below 1 leaves a peer room to speed up.
    """
    slower = model.replace(arm={"max_speed": speed_share * model.chain.max_speed})
    return polished(slower, model.initial_policy, THROWS_TO_PLAN, 0, STEPS_TO_PLAN)


def proposal_of(task, policy):
    return Proposal(Table.from_rows(next_throw(task.physics, policy).rows))


def turn_to(target, model):
    """Return the angle about the base from the model's target to this one."""
    first = model.target.centre
    return np.arctan2(target[1], target[0]) - np.arctan2(first[1], first[0])


def mean_miss(logs):
    return np.mean([measured_miss(log) for log in logs], axis=0)


def miss_in_model(task, policy):
    history = oche.throw(task, policy, THROWS_TO_PLAN, engine="compiled")
    return by_axis(history.miss).mean(axis=0)


def shortened(step, longest):
    return step / max(1, np.linalg.norm(step) / longest)


class RootSearch:
    """The steps of both peers, which turn two knobs until a noisy miss is zero.

    After a step that made the miss clearly worse, the search goes back and takes one half as long.
    After any other, that bound doubles, up to `longest_step`.
    Once the misses are below `small_miss`, the gain falls, which averages out the reading errors.
    """

    def __init__(self, small_miss, longest_step):
        self.small_miss = small_miss
        self.longest_step = longest_step
        self.radius = longest_step
        self.origin = np.zeros(2)
        self.step = np.zeros(2)
        self.residual_at_origin = None
        self.least_miss = np.inf
        self.small_misses = 0

    @property
    def knobs(self):
        return self.origin + self.step

    def advance(self, miss, residual, jacobian):
        """Take Newton's step on `residual`, which was measured at `knobs` along with `miss`.

        Return whether those knobs were kept as the step's origin.
        """
        size = np.linalg.norm(miss)
        self.least_miss = min(self.least_miss, size)
        is_worse = size > self.least_miss + self.small_miss
        if is_worse:
            self.radius = np.linalg.norm(self.step) / 2
        else:
            self.radius = min(2 * self.radius, self.longest_step)
            self.origin = self.knobs
            self.residual_at_origin = residual
            self.small_misses += size < self.small_miss
        gain = 2 / max(self.small_misses + 1, 2)
        newton = -np.linalg.lstsq(jacobian, self.residual_at_origin)[0]
        self.step = shortened(gain * newton, self.radius)
        return not is_worse


class Broyden:
    """Tune the speed and the yaw of a throw that hits in the model, by Broyden's method.

    That throw is `init`'s own swing, or with a `speed_share` the model's best. The table goes on
    for `coast` seconds after the release before it brakes, in case the gripper is late.
    The first Jacobian is the model's. A step whose effect should be below `small_miss` does not
    update it, since the reading error would dominate.
    """

    def __init__(self, model, speed_share, coast, small_miss, longest_step):
        self.policy = best_throw(model, speed_share) if speed_share else model.initial_policy
        self.model = model.replace(
            noise={"release": max(coast / RELEASE_RANGE, model.noise.release)}
        )
        self.search = RootSearch(small_miss, longest_step)
        self.model_jacobian = self.jacobian_in(self.model)
        self.jacobian = self.model_jacobian.copy()
        self.first_knobs = self.knobs_in_model(model.target.centre)
        self.search.origin = self.first_knobs
        self.proposal = proposal_of(*self.throw_at(self.model, self.first_knobs))

    def throw_at(self, model, knobs):
        """Return the task and policy of the scaled and turned throw, within the limits.

        The start pose turns too, as far as the first joint's range allows.
        """
        faster, yaw = knobs
        start = model.plant.start.copy()
        travel = self.policy.reshape(len(start), -1) - start[:, None]
        knots = start[:, None] + (1 + faster) * travel
        knots[0] += yaw
        lowest = min(model.chain.soft_lower[0] + ROOM_AT_START, start[0])
        highest = max(model.chain.soft_upper[0] - ROOM_AT_START, start[0])
        start[0] = np.clip(start[0] + yaw, lowest, highest)
        task = model.replace(arm={"start": start})
        return task, first_policy(task.physics, knots.ravel())

    def miss_in(self, model, knobs):
        task, policy = self.throw_at(model, knobs)
        return miss_in_model(task.replace(noise={"release": 0}), policy)

    def jacobian_in(self, model):
        differences = [
            self.miss_in(model, step) - self.miss_in(model, -step)
            for step in DIFFERENCE_STEP * np.eye(2)
        ]
        return np.transpose(differences) / (2 * DIFFERENCE_STEP)

    def learn(self, logs):
        miss = mean_miss(logs)
        search = self.search
        expected_change = self.jacobian @ search.step
        if np.linalg.norm(expected_change) > search.small_miss:
            surprise = miss - search.residual_at_origin - expected_change
            self.jacobian += np.outer(surprise, search.step) / (search.step @ search.step)
        search.advance(miss, miss, self.jacobian)
        self.proposal = proposal_of(*self.throw_at(self.model, search.knobs))

    def knobs_in_model(self, target):
        model = with_target(self.model, target)
        change = np.array([0, turn_to(target, self.model)])
        for _ in range(NEWTON_STEPS):
            step = np.linalg.lstsq(self.model_jacobian, -self.miss_in(model, change))[0]
            change += shortened(step, self.search.longest_step)
        return change

    def aimed_at(self, target):
        """Add to the tuned knobs what the model needs to reach the new target."""
        knobs = self.search.knobs + self.knobs_in_model(target) - self.first_knobs
        return proposal_of(*self.throw_at(with_target(self.model, target), knobs))


class AimAlone:
    """Shift the aim against the error of the model's predicted miss, and plan again in the model.

    The knobs are that shift along the axes of the miss, in m.
    """

    def __init__(self, model, speed_share, small_miss, longest_step):
        self.model = model
        self.policy = best_throw(model, speed_share)
        self.kept_policy = self.policy
        self.search = RootSearch(small_miss, longest_step)
        self.proposal = proposal_of(model, self.policy)

    def planned_for(self, target):
        """Plan for a target, with the shift turned about the base as far as the target is."""
        turn = Rotation.from_euler("z", turn_to(target, self.model))
        shift = turn.apply(self.search.knobs @ self.model.target.axes)
        task = with_target(self.model, target + shift)
        return polished(task, self.kept_policy, THROWS_TO_PLAN, 0, STEPS_TO_REPLAN)

    def learn(self, logs):
        miss = mean_miss(logs)
        model_error = miss - miss_in_model(self.model, self.policy)
        if self.search.advance(miss, model_error + self.search.knobs, np.eye(2)):
            self.kept_policy = self.policy
        self.policy = self.planned_for(self.model.target.centre)
        self.proposal = proposal_of(self.model, self.policy)

    def aimed_at(self, target):
        return proposal_of(self.model, self.planned_for(np.array(target)))
