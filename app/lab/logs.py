"""Turning a robot's table into histories: resample it, and add all that follows from the task."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from oche.lab.follow_through import nearest_miss, sample_keys
from oche.lab.log_start import from_starts, start_time
from oche.lab.logged_policy import PolicyGroup, commands, is_unsaturated, policies
from oche.lab.plausibility import check_misses, check_motion
from oche.lab.samples import Samples, Throw, read_samples
from oche.lab.series import Series
from oche.models.arrays import Array, squared_norm
from oche.models.errors import OcheError, warn
from oche.models.records.history import History, squeeze_axis
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE, steps_until
from oche.simulation.controller import controller_of
from oche.simulation.flight import fly, miss_jacobian
from oche.simulation.throws import check_log_size, history_keys_of

_ROUNDING = 1e-3  # share of a time step by which a time stamp may be off through rounding
_NOISY_SHARE = 0.3  # of the angle series; if more are noisy, speeds from them get a warning
_SPARSE_TORQUES = 1.25  # time steps between samples of `tau`, beyond which it gets a warning


class _Motion(NamedTuple):
    """A throw's state at the start of each time step, and last at its release."""

    times: Array
    q: Array
    qd: Array

    @property
    def steps(self) -> int:
        return len(self.times) - 1


def history_from_table(table: Any, task: Task) -> History:
    """Read a table of one policy, and warn of what may mislead a gradient estimator."""
    samples = _checked_samples(table, task)
    histories, groups = _histories(samples, task)
    if len(groups) > 1:
        raise _several_policies(samples, task, groups)
    (history,) = histories
    if not task.controller.takes_positions:
        _warn_of_noisy_speeds(samples)
    _warn_of_sparse_torques(samples, task)
    _warn_of_release_times(samples, task, history.release_time)
    return history


def histories_from_table(table: Any, task: Task) -> list[History]:
    """Read a history for each policy in the table.

    It omits the warnings for gradient estimators. They concern what `calibrate` does not read, or
    finds out by itself.
    """
    histories, _ = _histories(_checked_samples(table, task), task)
    return histories


def _checked_samples(table: Any, task: Task) -> Samples:
    """Read the throws, check their motion, and set each clock to zero at the throw's start."""
    if not isinstance(task, Task):
        raise OcheError(
            f"task must be an oche.Task, such as oche.Task.load(path), not {type(task).__name__}"
        )
    samples = read_samples(table, task)
    check_log_size(task, len(samples.throws))
    check_motion(samples, task)
    starts = []
    for throw in samples.throws:
        motion = _resampled(throw, task.controller.dt)
        starts.append(start_time(task, throw, commands(task, throw, motion.times, motion.qd)))
    return from_starts(samples, task, starts)


def _histories(samples: Samples, task: Task) -> tuple[list[History], list[PolicyGroup]]:
    motions = [_resampled(throw, task.controller.dt) for throw in samples.throws]
    longer_task = _with_steps_until(task, max(motion.times[-1] for motion in motions))

    release_q = np.array([motion.q[-1] for motion in motions])
    release_qd = np.array([motion.qd[-1] for motion in motions])
    at_release = fly(longer_task.physics, release_q, release_qd).miss
    nearest = [nearest_miss(task, *pair) for pair in zip(samples.throws, at_release)]
    check_misses(samples, np.array(nearest))

    by_throw = [
        commands(longer_task, throw, motion.times, motion.qd)
        for throw, motion in zip(samples.throws, motions)
    ]
    groups = policies(samples, longer_task, by_throw)
    histories = []
    for policy, members in groups:
        throws = [samples.throws[index] for index in members]
        history = _history(longer_task, policy, throws, [motions[index] for index in members])
        # A history names the user's own task.
        history = replace(history, task=task.portable_toml, release_sigma=task.noise.release)
        histories.append(history)
    return histories, groups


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
    """Assemble the history of one policy. Its arrays are zero after each throw's release."""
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
    miss = np.array([throw.miss for throw in throws])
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
        miss=squeeze_axis(miss),
        response=-squared_norm(miss),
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
