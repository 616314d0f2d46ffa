"""Recovering policies from logged commands, by least squares: a command is linear in the knots."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oche.lab.samples import Samples, Throw
from oche.lab.series import Series
from oche.models.arrays import Array, Integers
from oche.models.errors import OcheError, warn
from oche.models.records.history import SAME_POLICY
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE
from oche.simulation.spline import basis_of

_AT_TORQUE_LIMIT = 1e-4  # a command within this share of the motor's limit is saturated
_FEWEST_PER_KNOT = 2  # set-points; a joint with fewer different ones hardly moves
_SINGULAR = 1e-13  # share of the largest eigenvalue, under which a knot counts as undetermined
_SHARED_MISFIT_RATIO = 2  # of a throw's mean squared residual under a shared policy, to its own

# Shares of a command, as an RMS, that the task's controller may leave unexplained.
_WARNING_SHARE = 0.03
_WARNING_SHARE_WITH_SPEEDS = 0.005  # with logged speeds, a gain that is 25% off leaves 1%
_REFUSAL_SHARE = 0.3
_LEAST_COMMAND = 20 * SAME_POLICY  # of a command's scale, so that an idle joint gets no warning
_SMOOTHING_PARTS = 4  # a residual is averaged over one such part of a throw


class Command(NamedTuple):
    """One joint's command in one throw, without its feedback terms.

    For the policy's spline s, values = spline_gain·s(times) + rate_gain·s′(times).
    """

    times: Array
    values: Array
    spline_gain: float
    rate_gain: float
    start: float
    """The spline's first value, which is no parameter of the policy."""
    logged: Array
    """The torque as it was logged, or the set-point's distance from the start."""
    rows: Integers

    def equations(
        self, task: Task, times: Array, samples: slice = slice(None)
    ) -> tuple[Array, Array]:
        """A and b of A·knots = b, if these `samples` were taken at `times` (..., samples)."""
        value, rate = basis_of(task.physics, times)
        weights = self.spline_gain * value + self.rate_gain * rate
        return weights[..., 1:], self.values[samples] - self.start * weights[..., 0]


class PolicyGroup(NamedTuple):
    policy: Array
    throws: list[int]
    """The indices of the throws of this policy."""


class _Equations(NamedTuple):
    """matrix·knots = wanted, for one command, with a row a sample."""

    command: Command
    matrix: Array
    wanted: Array

    def residuals(self, knots: Array) -> Array:
        return self.wanted - self.matrix @ knots

    def normal_equations(self) -> Array:
        """[AᵀA | Aᵀb]. Those of several throws add up to those of their shared policy."""
        return np.asarray(self.matrix.T @ np.c_[self.matrix, self.wanted])


def commands(task: Task, throw: Throw, times: Array, qd: Array) -> list[Command]:
    """Take each joint's command from the samples nearest to the controller's `times`.

    `qd` holds the speeds at those times, which serve if the log has none.
    """
    channel = throw.command_channel
    by_joint = []
    for joint in range(task.chain.joints):
        series = _command_samples(task, throw, joint, times)
        effort = task.chain.effort[joint]
        was_clipped = np.isclose(abs(series.values).max(), effort, rtol=_AT_TORQUE_LIMIT)
        if was_clipped and channel == "u":
            series = series.select(is_unsaturated(series.values, effort))

        start = task.plant.start[joint] if task.controller.feedback else 0.0
        logged = series.values - start if channel == "qset" else series.values
        command = Command(series.times, series.values, 1.0, 0.0, start, logged, series.rows)
        if channel == "u" and task.controller.feedback:
            if "qd" in throw.channels:
                speed = throw.channels["qd"][joint].linear(series.times)
            else:
                speed = np.interp(series.times, times, qd[:, joint])
            angle = throw.channels["q"][joint].cubic(series.times)
            kp = task.control.kp[joint]
            kd = task.control.kd[joint]
            feedforward = series.values + kp * angle + kd * speed
            command = command._replace(values=feedforward, spline_gain=kp, rate_gain=kd)
        by_joint.append(command)
    return by_joint


def _command_samples(task: Task, throw: Throw, joint: int, times: Array) -> Series:
    channel = throw.command_channel
    series = throw.channels[channel][joint]
    clock = task.physics.clock
    earliest_release = clock.duration - RELEASE_RANGE * clock.jitter - clock.dt
    if channel == "qset" and throw.duration < earliest_release:
        # The gripper was commanded earlier than the task knows, and the spline went on after that.
        series = throw.whole[channel][joint]
        series = series.select(series.times < clock.duration)
        times = np.arange(0, clock.duration, clock.dt)
    if task.controller.takes_positions:
        # A log that is faster than the robot's table repeats each set-point until the next.
        is_new = np.diff(series.values, prepend=np.inf) != 0
        if np.count_nonzero(is_new) > _FEWEST_PER_KNOT * task.controller.knots:
            series = series.select(is_new)
    return series.select(np.unique(series.nearest(times[:-1])))


def is_unsaturated(torques: Array, effort: float) -> NDArray[np.bool_]:
    return abs(torques) < (1 - _AT_TORQUE_LIMIT) * effort


def solve_normal_equations(gram: Array, moments: Array) -> Array:
    """Solve AᵀA·knots = Aᵀb. What the samples leave undetermined becomes zero."""
    return np.linalg.pinv(gram, _SINGULAR, hermitian=True) @ moments


def policies(samples: Samples, task: Task, by_throw: list[list[Command]]) -> list[PolicyGroup]:
    """Group the throws by policy, in order of first use.

    A throw joins the latest group whose policy explains its commands about as well as a policy of
    its own would.
    """
    throws = [[_equations(task, command) for command in joints] for joints in by_throw]
    normals = np.array([[joint.normal_equations() for joint in throw] for throw in throws])
    own_knots = [_knots(normal) for normal in normals]
    scale = _command_scale(samples, task)
    _check_controller(samples, task, throws, own_knots, scale)

    groups: list[tuple[list[int], Array]] = []  # the members, and their summed normal equations
    for index, throw in enumerate(throws):
        own_misfit = _misfit(throw, own_knots[index])
        allowed = _SHARED_MISFIT_RATIO * own_misfit + (SAME_POLICY * scale) ** 2
        for members, total in reversed(groups):
            shared_knots = _knots(total + normals[index])
            if (_misfit(throw, shared_knots) <= allowed).all():
                members.append(index)
                total += normals[index]
                break
        else:
            groups.append(([index], normals[index].copy()))
    return [PolicyGroup(_knots(total).ravel(), members) for members, total in groups]


def _equations(task: Task, command: Command) -> _Equations:
    return _Equations(command, *command.equations(task, command.times))


def _knots(normal_equations: Array) -> Array:
    """Solve each joint's normal equations: (J, knots)."""
    gram = normal_equations[..., :-1]
    moments = normal_equations[..., -1:]
    return solve_normal_equations(gram, moments)[..., 0]


def _misfit(throw: list[_Equations], knots: Array) -> Array:
    """The mean squared residual of each joint."""
    misfits = []
    for equations, joint_knots in zip(throw, knots):
        residuals = equations.residuals(joint_knots)
        misfits.append(np.sum(residuals**2) / max(len(residuals), 1))
    return np.array(misfits)


def _command_scale(samples: Samples, task: Task) -> Array:
    """How much each joint's command changes if its knots move by the policy's scale."""
    if samples.has("u") and task.controller.feedback:
        return task.control.kp + task.control.kd / task.controller.duration
    return task.policy_scale[:: task.controller.knots]


def _check_controller(
    samples: Samples,
    task: Task,
    throws: list[list[_Equations]],
    own_knots: list[Array],
    scale: Array,
) -> None:
    """Warn of commands that no policy of the task's controller gives, or refuse them."""
    has_torques = samples.has("u")
    has_speeds = samples.has("qd")
    needs_smoothing = has_torques and task.controller.feedback and not has_speeds
    worst_share = _WARNING_SHARE_WITH_SPEEDS if has_torques and has_speeds else _WARNING_SHARE
    error = None
    for joint, name in enumerate(task.joint_names):
        of_joint = [throw[joint] for throw in throws]
        by_throw = [each.residuals(knots[joint]) for each, knots in zip(of_joint, own_knots)]
        residuals = np.concatenate(by_throw)
        if needs_smoothing:
            # Speeds that come from angles differ from the controller's, but not on average.
            width = 1 + len(residuals) // len(throws) // _SMOOTHING_PARTS
            residuals = np.convolve(residuals, np.ones(width) / width, "same")

        logged = np.concatenate([each.command.logged for each in of_joint])
        floor = len(residuals) * (_LEAST_COMMAND * scale[joint]) ** 2 + np.finfo(float).tiny
        share = np.sqrt(residuals @ residuals / (logged @ logged + floor))
        if share > worst_share:
            worst_share = share
            rows = np.concatenate([each.command.rows for each in of_joint])
            error = _unexplained(samples, name, rows[np.argmax(abs(residuals))], share)

    if error is None:
        return
    if worst_share > _REFUSAL_SHARE:
        raise error
    warn(str(error))


def _unexplained(samples: Samples, joint: str, row: int, share: float) -> OcheError:
    channel = samples.throws[0].command_channel
    suspects = "knots and duration"
    if channel == "u":
        suspects = "kp, kd, knots and duration, and that they hold no torque against gravity"
    problem = (
        f"no policy of the task's controller gives these commands: {share:.1%} of them is "
        f"unexplained, most of all here. Check controller.{suspects}"
    )
    return samples.table.error(f"{channel}_{joint}", row, problem)
