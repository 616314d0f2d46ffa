"""Plots of one logged throw: its motion, and its miss against the time of release."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from oche.models.arrays import Array, flat_policy
from oche.models.errors import whole_number
from oche.models.records.history import History, by_axis
from oche.models.sizes import MAX_SEED
from oche.models.task import Task
from oche.models.task.clock import RELEASE_RANGE
from oche.simulation.controller import desired
from oche.simulation.engines.registry import engine_named
from oche.simulation.flight import fly
from oche.simulation.release import release_states
from oche.videos import palette
from oche.videos.render.charts import chart
from oche.videos.scene.group import in_words
from oche.videos.scene.replay import Replayer
from oche.videos.scene.swings import SetPoints, interpolated

_MOST_COLUMNS = 4  # joints side by side; further ones start a new row
_RELEASE_WIDTH = 1.5  # columns
_COLUMN_INCHES = 2.5
_ROW_INCHES = 3.4
_LEAST_INCHES = 12  # of the figure's width
_RELEASE_SPAN = 3  # standard deviations of the release time, on either side of its mean
_LEAST_RELEASE_SPAN = 0.05  # of the throw's duration
_RELEASE_TIMES = 61
_LEGEND: Final = "outside lower center"
_LEGEND_COLUMNS = 6
_LEAST_ANGLE_SPAN = 0.05  # rad, of a servo's plot
_LEAST_SPEED_SPAN = 0.2  # rad/s


class _Motion(NamedTuple):
    ms: Array
    q: Array
    qd: Array


def write_plots(
    path: Path,
    task: Task,
    history: History,
    index: int,
    size: tuple[int, int],
    table: SetPoints | None = None,
) -> None:
    """Write the plots of one throw as a PNG. With a robot's `table`, they go on to its end."""
    history.require("q", "u", "noise", optional=("seed",))
    rows = math.ceil(task.chain.joints / _MOST_COLUMNS)
    columns = math.ceil(task.chain.joints / rows)
    width, height = size
    for_columns = _COLUMN_INCHES * (columns + _RELEASE_WIDTH)
    for_rows = _ROW_INCHES * rows * width / height
    with chart(path, size, inches=max(_LEAST_INCHES, for_columns, for_rows)) as figure:
        grid = figure.add_gridspec(1, 2, width_ratios=[columns, _RELEASE_WIDTH])
        motion = figure.add_subfigure(grid[0])
        release = figure.add_subfigure(grid[1])
        _plot_joints(motion, rows, columns, task, history, index, table)
        panels = release.subplots(len(task.target.axes), sharex=True, squeeze=False)[:, 0]
        _plot_miss_curves(list(panels), task, history, index)
        _mark_release(list(panels), task, history, index)
        release.legend(*panels[0].get_legend_handles_labels(), loc=_LEGEND)


def _plot_joints(
    figure: SubFigure,
    rows: int,
    columns: int,
    task: Task,
    history: History,
    index: int,
    table: SetPoints | None,
) -> None:
    """Plot each joint's angle above its torque, or above its speed if the arm takes positions."""
    takes_positions = task.controller.takes_positions
    steps = history.steps[index]
    times = np.append(task.controller.dt * np.arange(steps), history.release_time[index])
    policy = flat_policy(history.policy, task.policy_scale.size)
    wanted = _Motion(1000 * times, *desired(task.physics, policy, times))
    actual = _motion_through(times, history.q[index, : steps + 1])
    braking_ms = np.empty(0)
    braking_u = np.empty((0, task.chain.joints))
    if table is not None:
        replay = Replayer(task, table).replay(history, index)
        wanted = _Motion(1000 * table.times, table.angles, table.speeds)
        actual = _motion_through(replay.times, replay.q)
        if task.controller.feedback:
            braking_ms = actual.ms[steps:]
            angles, speeds = table.at(replay.times[steps:])
            braking_u = task.control.kp * (angles - actual.q[steps:])
            braking_u += task.control.kd * (speeds - actual.qd[steps:])
    has_set_points = task.controller.feedback or table is not None
    wanted_label = "set-point" if takes_positions else "desired angle"

    grid = figure.add_gridspec(2 * rows, columns)
    for joint, name in enumerate(task.chain.names):
        row, column = divmod(joint, columns)
        upper = figure.add_subplot(grid[2 * row, column])
        if has_set_points:
            upper.plot(wanted.ms, wanted.q[:, joint], "--", color=palette.MUTED, label=wanted_label)
        label = "actual motion" if takes_positions else "actual angle"
        upper.plot(actual.ms, actual.q[:, joint], color=palette.HAND, label=label)
        upper.set_title(name)
        upper.tick_params(labelbottom=False)
        _mark_gripper(upper, task, None if table is None else times[-1])

        lower = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
        if takes_positions:
            lower.plot(wanted.ms, wanted.qd[:, joint], "--", color=palette.MUTED)
            lower.plot(actual.ms, actual.qd[:, joint], color=palette.HAND)
            _widen(upper, _LEAST_ANGLE_SPAN)
            _widen(lower, _LEAST_SPEED_SPAN)
        else:
            u = history.u[index, :steps, joint]
            _plot_torque(lower, 1000 * times, u, history.noise[index, :steps, joint])
            lower.plot(braking_ms, braking_u[:, joint], color=palette.INK)

        if joint + columns >= task.chain.joints:
            lower.set_xlabel("time, ms")
        if column == 0:
            upper.set_ylabel("angle, rad")
            lower.set_ylabel("speed, rad/s" if takes_positions else "torque, N·m")
        if joint == 0:
            figure.legend(loc=_LEGEND, ncols=_LEGEND_COLUMNS)


def _motion_through(times: Array, q: Array) -> _Motion:
    """Add the speeds to these angles. A step that the release cuts short gives none of its own."""
    is_whole = np.r_[np.diff(times) > np.diff(times).max() / 2, True]
    speeds = np.gradient(q[is_whole], times[is_whole], axis=0)
    return _Motion(1000 * times, q, interpolated(times, times[is_whole], speeds))


def _plot_torque(axes: Axes, ms: Array, u: Array, noise: Array) -> None:
    axes.stairs(u + noise, ms, baseline=None, color=palette.DART, lw=0.8, label="disturbed torque")
    axes.plot(ms[:-1], u, color=palette.INK, label="commanded torque")


def _widen(axes: Axes, least_span: float) -> None:
    """Keep a joint that stands still from looking as if it shook."""
    low, high = axes.get_ylim()
    margin = max(least_span - (high - low), 0) / 2
    axes.set_ylim(low - margin, high + margin)


def _mark_gripper(axes: Axes, task: Task, release_time: float | None) -> None:
    """Mark a delayed gripper's command, and the release if the plot goes on after it."""
    if task.arm.gripper_delay:
        command = 1000 * task.physics.clock.gripper_command
        axes.axvline(command, color=palette.BIN, lw=1, ls=":", label="gripper's command")
    if release_time is not None:
        axes.axvline(1000 * release_time, color=palette.BIN, lw=1, label="release")


def _plot_miss_curves(panels: Sequence[Axes], task: Task, history: History, index: int) -> None:
    """Plot the miss that each release time would give, with a panel for each of its axes."""
    mean = task.controller.duration
    jitter = task.noise.release
    deviation = abs(history.release_time[index] - mean)
    span = max(_RELEASE_SPAN * jitter, _LEAST_RELEASE_SPAN * mean, deviation)
    times = np.linspace(max(mean - span, task.controller.dt), mean + span, _RELEASE_TIMES)
    # A task with more jitter has more steps, and the same noise in the steps that both have.
    longer = task.replace(noise={"release": max(jitter, span / RELEASE_RANGE)})
    engine = engine_named("pybullet")

    def plot(seed: int | None, style: str, colour: str, label: str) -> None:
        states = release_states(longer.physics, history.policy, times, engine, seed, index)
        for axes, misses in zip(panels, fly(task.physics, *states).miss.T):
            axes.plot(1000 * times, 100 * misses, style, color=colour, label=label)

    noise = "set-point noise" if task.controller.takes_positions else "torque noise"
    plot(None, "--", palette.MUTED, f"without {noise}")
    if history.seed is not None:
        seed = whole_number("the history's 'seed'", history.seed, 0, MAX_SEED)
        plot(seed, "-", palette.HAND, f"with this throw's {noise}")


def _mark_release(panels: Sequence[Axes], task: Task, history: History, index: int) -> None:
    """Mark the usual release times and this throw, and label the panels."""
    early = 1000 * (task.controller.duration - task.noise.release)
    late = 1000 * (task.controller.duration + task.noise.release)
    released = 1000 * history.release_time[index]
    miss = by_axis(history.miss)[index]
    label = f"this throw: {in_words(miss, task.target.axis_names)}"
    for axes, name, component in zip(panels, task.target.axis_names, miss):
        axes.axvspan(early, late, color=palette.FAINT, alpha=0.4, lw=0, label="release ± 1 σ")
        axes.plot(released, 100 * component, "o", color=palette.DART, label=label)
        axes.set_ylabel(f"miss {name}, cm")
    panels[0].set_title("miss against release time")
    panels[-1].set_xlabel("release time, ms")
