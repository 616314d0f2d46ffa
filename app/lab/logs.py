"""Turning a robot's table into histories: resample it, and add all that follows from the task."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from oche.lab.follow_through import nearest_miss, sample_keys
from oche.lab.log_start import from_starts, start_time
from oche.lab.logged_policy import Command, PolicyGroup, commands, is_unsaturated, policies
from oche.lab.misses import Misses, misses_in_log
from oche.lab.plausibility import check_misses, check_motion
from oche.lab.samples import (
    Samples,
    Throw,
    check_joints,
    has_commands,
    labelled_throws,
    read_log,
    read_samples,
)
from oche.lab.series import Series
from oche.models.arrays import Array, squared_norm
from oche.models.errors import OcheError, warn
from oche.models.records.history import History, squeeze_axis
from oche.models.tables.reader import Table
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE, steps_until
from oche.simulation.controller import controller_of
from oche.simulation.flight import fly, miss_jacobian
from oche.simulation.throws import check_log_size, history_keys_of

_ROUNDING = 1e-3  # share of a time step by which a time stamp may be off through rounding
_NOISY_SHARE = 0.3  # of the angle series; if more are noisy, speeds from them get a warning
_SPARSE_TORQUES = 1.25  # time steps between samples of `tau`, beyond which it gets a warning

_Item = TypeVar("_Item")


class _Motion(NamedTuple):
    """A throw's state at the start of each time step, and last at its release."""

    times: Array
    q: Array
    qd: Array

    @property
    def steps(self) -> int:
        return len(self.times) - 1


def history_from_table(source: Any, task: Task) -> History:
    """Read a table of one policy, and warn of what may mislead a gradient estimator."""
    if not isinstance(task, Task):
        raise OcheError(
            f"task must be an oche.Task, such as oche.Task.load(path), not {type(task).__name__}"
        )
    table = read_log(source, task)
    check_joints(table, task)
    if not has_commands(table, task):
        torques = "" if task.controller.takes_positions else "torques as u_JOINT, or "
        raise OcheError(
            f"{table.source} lacks the commands: {torques}set-points as qset_JOINT. Only "
            "`oche calibrate` can take them from the table that was played"
        )
    misses = misses_in_log(table, labelled_throws(table), task, all_seen=True)
    samples = checked_samples(table, task)
    groups = policy_groups(samples, task)
    if len(groups) > 1:
        raise _several_policies(samples, task, groups)
    (history,) = histories_of(samples, task, groups, misses)
    if not task.controller.takes_positions:
        _warn_of_noisy_speeds(samples)
    _warn_of_sparse_torques(samples, task)
    _warn_of_release_times(samples, task, history.release_time)
    return history


def checked_samples(table: Table, task: Task) -> Samples:
    """Read the throws, check their motion, and set each clock to zero at the throw's start."""
    samples = read_samples(table, task)
    check_log_size(task, len(samples.throws))
    check_motion(samples, task)
    starts = [start_time(task, throw, _commands(task, throw)) for throw in samples.throws]
    return from_starts(samples, task, starts)


def policy_groups(samples: Samples, task: Task) -> list[PolicyGroup]:
    return policies(samples, task, [_commands(task, throw) for throw in samples.throws])


def histories_of(
    samples: Samples, task: Task, groups: list[PolicyGroup], misses: Misses | None
) -> list[History]:
    """Make a history for each policy, and another without misses for its unseen landings."""
    throws = samples.throws
    motions = [_resampled(throw, task.controller.dt) for throw in throws]
    longer_task = _with_steps_until(task, max(motion.times[-1] for motion in motions))
    is_seen = np.zeros(len(throws), bool) if misses is None else misses.seen
    if misses is not None and is_seen.any():
        seen = np.flatnonzero(is_seen)
        _check_misses(task, _at(throws, seen), _at(motions, seen), misses.select(seen))

    histories = []
    for policy, members in groups:
        for were_seen in (False, True):
            chosen = [index for index in members if is_seen[index] == were_seen]
            if not chosen:
                continue
            history = _history(longer_task, policy, _at(throws, chosen), _at(motions, chosen))
            if misses is not None and were_seen:
                miss = misses.values[chosen]
                history = replace(history, miss=squeeze_axis(miss), response=-squared_norm(miss))
            # A history names the user's own task.
            history = replace(history, task=task.portable_toml, release_sigma=task.noise.release)
            histories.append(history)
    return histories


def _at(items: Sequence[_Item], indices: Iterable[int]) -> list[_Item]:
    return [items[index] for index in indices]


def _commands(task: Task, throw: Throw) -> list[Command]:
    motion = _resampled(throw, task.controller.dt)
    return commands(task, throw, motion.times, motion.qd)


def _check_misses(task: Task, throws: list[Throw], motions: list[_Motion], misses: Misses) -> None:
    release_q = np.array([motion.q[-1] for motion in motions])
    release_qd = np.array([motion.qd[-1] for motion in motions])
    at_release = fly(task.physics, release_q, release_qd).miss
    nearest = [nearest_miss(task, *each) for each in zip(throws, misses.values, at_release)]
    check_misses(misses, np.array(nearest))


def _with_steps_until(task: Task, latest_release: float) -> Task:
    """Widen the release jitter if need be, since it decides how many time steps a task has."""
    if steps_until(latest_release, task.controller.dt) <= task.time_steps:
        return task
    jitter = (latest_release - task.controller.duration) / RELEASE_RANGE
    return task.replace(noise={"release": jitter})


def _resampled(throw: Throw, dt: float) -> _Motion:
    """Put a throw on the controller's clock."""
    angles = throw.channels["q"]
    # A release just past the end of a step is that end, rounded, unless each has its own row.
    last_span = np.diff(angles[0].times)[-1]
    has_own_row = last_span < 2 * _ROUNDING * dt
    tolerance = 0.0 if has_own_row else _ROUNDING * dt
    steps = int(steps_until(throw.duration - tolerance, dt))
    times = np.r_[dt * np.arange(steps), min(throw.duration, steps * dt)]

    q = [angle.cubic(times) for angle in angles]
    if "qd" in throw.channels:
        qd = [speed.linear(times) for speed in throw.channels["qd"]]
    else:
        qd = [angle.derivative(times, dt) for angle in angles]
    return _Motion(times, np.column_stack(q), np.column_stack(qd))


def _history(task: Task, policy: Array, throws: list[Throw], motions: list[_Motion]) -> History:
    """Assemble one policy's history, but for its misses. Its arrays are zero after each release."""
    controller = controller_of(task.physics)
    feedforward = controller.feedforward(policy[None])[..., 0]
    q, qd = np.zeros((2, len(throws), task.time_steps + 1, task.chain.joints))
    u, noise = np.zeros((2, len(throws), task.time_steps, task.chain.joints))
    for index, (throw, motion) in enumerate(zip(throws, motions)):
        end = motion.steps
        state = np.c_[motion.q, motion.qd][:-1]
        torques = feedforward[:end] - state @ controller.gain.T
        speeds = motion.qd
        if "u" in throw.channels:
            torques = _with_logged_torques(task, throw, motion, torques)
            if "qd" not in throw.channels:
                speeds = _speeds_from_torques(task, throw, motion, feedforward[:end], torques)
        q[index, : end + 1] = motion.q
        qd[index, : end + 1] = speeds
        u[index, :end] = torques
        if "tau" in throw.channels:
            noise[index, :end] = _measured_noise(task, throw, motion, torques)

    steps = np.array([motion.steps for motion in motions])
    at_release = (np.arange(len(throws)), steps)
    flight = fly(task.physics, q[at_release], qd[at_release])
    optional: dict[str, Any] = {"noise": noise} if "tau" in throws[0].channels else {}
    return History(
        policy=policy,
        steps=steps,
        release_time=np.array([motion.times[-1] for motion in motions]),
        q=q,
        qd=qd,
        u=u,
        release_position=flight.position,
        release_velocity=flight.velocity,
        dmiss_dx=squeeze_axis(miss_jacobian(task.physics, flight)),
        **history_keys_of(task),
        **sample_keys(task, throws),
        **optional,
    )


def _with_logged_torques(task: Task, throw: Throw, motion: _Motion, computed: Array) -> Array:
    """Take the logged commands (steps, J). The `computed` ones stand in before the log begins."""
    torques = computed.copy()
    for joint, logged in enumerate(throw.channels["u"]):
        first = _first_step(logged, task)
        torques[first:, joint] = logged.linear(motion.times[first:-1])
    return torques


def _speeds_from_torques(
    task: Task, throw: Throw, motion: _Motion, feedforward: Array, torques: Array
) -> Array:
    """Solve the PD law for the speeds that the controller sensed, where the angles are noisy."""
    speeds = motion.qd.copy()
    for joint, angle in enumerate(throw.channels["q"]):
        kp = task.control.kp[joint]
        kd = task.control.kd[joint]
        if kd and angle.is_noisy():
            damping_torque = feedforward[:, joint] - kp * motion.q[:-1, joint] - torques[:, joint]
            known = np.flatnonzero(is_unsaturated(torques[:, joint], task.chain.effort[joint]))
            speeds[known, joint] = damping_torque[known] / kd
    return speeds


def _measured_noise(task: Task, throw: Throw, motion: _Motion, torques: Array) -> Array:
    """The measured torque less the command, in each time step: (steps, J)."""
    noise = np.zeros_like(torques)
    for joint, measured in enumerate(throw.channels["tau"]):
        if "u" in throw.channels:
            command = throw.channels["u"][joint]
        else:
            command = Series(motion.times[:-1], torques[:, joint], measured.rows)
        difference = measured._replace(values=measured.values - command.linear(measured.times))
        # Before the log begins the noise is unknown, so it stays at its mean of zero.
        first = _first_step(measured, task)
        noise[first:, joint] = difference.step_means(motion.times)[first:]
    return noise


def _first_step(series: Series, task: Task) -> int:
    """The time step of a series' first sample, which is not step 0 if the log began late."""
    return int(series.times[0] / task.controller.dt + _ROUNDING)


def _several_policies(samples: Samples, task: Task, groups: list[PolicyGroup]) -> OcheError:
    first = samples.throws[groups[0].throws[0]]
    other = samples.throws[groups[1].throws[0]]
    channel = other.command_channel
    problem = (
        f"the commands of {other.name} are of another policy than those of {first.name}. A history "
        f"holds one policy, and this table {len(groups)}; split it, or give it to `oche calibrate`"
    )
    row = other.channels[channel][0].rows[0]
    return samples.table.error(f"{channel}_{task.joint_names[0]}", row, problem)


def _warn_of_noisy_speeds(samples: Samples) -> None:
    if samples.has("qd"):
        return
    is_noisy = [angle.is_noisy() for throw in samples.throws for angle in throw.channels["q"]]
    if np.mean(is_noisy) > _NOISY_SHARE:
        warn(
            f"{samples.table.source} has no speeds, and its angles are noisy, so the speeds are "
            "rough; log qd_JOINT if you can"
        )


def _warn_of_sparse_torques(samples: Samples, task: Task) -> None:
    if not samples.has("tau"):
        return
    dt = task.controller.dt
    spacing = samples.throws[0].channels["tau"][0].spacing
    if spacing > _SPARSE_TORQUES * dt:
        warn(
            f"{samples.table.source} has a torque every {1000 * spacing:.3g} ms, but the task a "
            f"step every {1000 * dt:g} ms, so the noise in between is unknown; if the robot's "
            "controller runs at the log's rate, set controller.dt to it"
        )


def _warn_of_release_times(samples: Samples, task: Task, times: Array) -> None:
    """Warn if the mean release time, or any single one, is too far from the task's."""
    dt = task.controller.dt
    expected = task.controller.duration
    jitter = task.noise.release
    widest = RELEASE_RANGE * jitter
    mean_is_off = abs(times.mean() - expected) > dt + widest / np.sqrt(len(times))
    one_is_off = abs(times - expected).max() > dt + widest
    if mean_is_off or one_is_off:
        warn(
            f"the releases in {samples.table.source} come after {1000 * times.mean():.1f} ± "
            f"{1000 * times.std():.1f} ms, but those of the task after {1000 * expected:g} ± "
            f"{1000 * jitter:g} ms; check noise.release and arm.gripper_delay"
        )
