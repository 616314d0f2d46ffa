"""Finding where in its rows a logged throw starts.

The commands show it, since their spline leaves the start pose at time zero. The spline is fitted
for many starting times, and the best one counts if the evidence for it is clear.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from oche.lab.logged_policy import Command, solve_normal_equations
from oche.lab.samples import Samples, Throw
from oche.lab.series import Series
from oche.lab.throw_rows import GAP_SHARE, TIME_DECIMALS
from oche.models.arrays import Array
from oche.models.errors import warn
from oche.models.task import Task

# An offset is harmless if it is under either of these.
_HARMLESS_STEPS = 0.5  # time steps, which leaves each sample in its own step
_HARMLESS_JITTERS = 4.0  # standard deviations of the time stamps; the first errs like any other
_JITTER_PER_DEVIATION = 1.05  # a Gaussian stamp's standard deviation over its spans' median one

_WIDEST_OFFSET = 0.6  # share of the duration, each way; a log further off is refused for its length
_GRID_POINTS = 49  # offsets that are tried before the best is refined
_NEEDED_EVIDENCE = 30.0  # twice the log likelihood ratio, which is about 5.5 standard deviations
_FEWEST_INDEPENDENT = 2.0  # samples that even a smooth residual counts for
_ROUNDING = 1e-6  # share of a joint's largest command, under which a residual is rounding
_LEAST_SQUARE = 1e-30  # so that a command of zeros has a logarithm
START_DECIMALS = 5  # of a start in s, so that a log read twice gives the same numbers
_ON_STEP = 0.05  # time steps; an offset so near to a whole number of steps is that number


def start_time(task: Task, throw: Throw, commands: list[Command]) -> float:
    """The time on the throw's own clock at which its spline begins, or zero if it is unclear."""
    dt = task.controller.dt
    stamps = throw.channels["q"][0].times
    harmless = max(_HARMLESS_STEPS * dt, _HARMLESS_JITTERS * _stamp_jitter(stamps))
    # Fewer samples than these would fit at any offset.
    commands = [command for command in commands if len(command.times) > task.controller.knots + 2]

    if task.controller.takes_positions and commands:
        # Such a table may start between two rows, and its set-points show where exactly.
        start = _best_start(task, commands)
        if start > 0:
            return round(start, START_DECIMALS)

    costs_near_zero = _costs(task, commands, np.array([0.0, -harmless, harmless]))
    if costs_near_zero.argmin() == 0:
        return 0.0
    start = _best_start(task, commands)
    if abs(start) <= harmless:
        return 0.0
    if sum(_evidence(task, command, start) for command in commands) < _NEEDED_EVIDENCE:
        return 0.0

    nearest_stamp = stamps[abs(stamps - start).argmin()]
    if abs(nearest_stamp - start) <= harmless:
        return float(nearest_stamp)
    steps = start / dt
    if abs(steps - round(steps)) < _ON_STEP:
        return round(steps) * dt
    return start


def from_starts(samples: Samples, task: Task, starts: list[float]) -> Samples:
    """Set each throw's clock to zero at its start. Drop idle rows, and report missing ones."""
    if min(starts) < 0:
        _report_missing_starts(samples, task, starts)
    throws = [
        from_start(throw, task, start) if start else throw
        for throw, start in zip(samples.throws, starts)
    ]
    return replace(samples, throws=throws)


def _stamp_jitter(stamps: Array) -> float:
    """Estimate the standard deviation of the time stamps, in a way that gaps do not disturb."""
    spans = np.diff(stamps)
    median_deviation = np.median(abs(spans - np.median(spans)))
    return float(_JITTER_PER_DEVIATION * median_deviation)


def _best_start(task: Task, commands: list[Command]) -> float:
    grid = _WIDEST_OFFSET * task.controller.duration * np.linspace(-1, 1, _GRID_POINTS)
    spacing = grid[1] - grid[0]
    best = grid[_costs(task, commands, grid).argmin()]

    def cost(start: float) -> float:
        return float(_costs(task, commands, np.array([start]))[0])

    refined = minimize_scalar(cost, bounds=(best - spacing, best + spacing), method="bounded")
    return float(refined.x)


def _costs(task: Task, commands: list[Command], starts: Array) -> Array:
    """Score each start. Each joint has noise of its own size, so logarithms are added."""
    costs = np.zeros(len(starts))
    for command in commands:
        costs += np.log(_mean_squares(command, _residuals(task, command, starts)))
    return costs


def _residuals(task: Task, command: Command, starts: Array) -> Array:
    """What the best spline from each start leaves unexplained of a command: (starts, samples).

    The first sample is left out, since a speed that comes from angles is taken to be zero there.
    """
    samples = slice(1, None)
    times = np.maximum(command.times[samples] - starts[:, None], 0)
    matrix, wanted = command.equations(task, times, samples)
    transposed = matrix.swapaxes(1, 2)
    knots = solve_normal_equations(transposed @ matrix, transposed @ wanted[..., None])
    return np.asarray(wanted - (matrix @ knots)[..., 0])


def _mean_squares(command: Command, residuals: Array) -> Array:
    rounding = _ROUNDING * abs(command.values).max()
    return np.asarray(np.mean(residuals**2, axis=-1) + rounding**2 + _LEAST_SQUARE)


def _evidence(task: Task, command: Command, start: float) -> float:
    """Twice the log likelihood ratio of `start` against zero.

    Wrong gains or knots leave a smooth residual, of which an offset can absorb a part. The samples
    therefore count only as far as their residuals are independent.
    """
    both = _residuals(task, command, np.array([0.0, start]))
    square_at_zero, square_at_start = _mean_squares(command, both)
    residuals = both[1]
    correlation = max(np.mean(residuals[1:] * residuals[:-1]) / square_at_start, 0.0)
    degrees_of_freedom = len(residuals) - task.controller.knots - 1
    independent = degrees_of_freedom * (1 - correlation) / (1 + correlation)
    independent = max(independent, min(_FEWEST_INDEPENDENT, degrees_of_freedom))
    return float(independent * np.log(square_at_zero / square_at_start))


def _report_missing_starts(samples: Samples, task: Task, starts: list[float]) -> None:
    """Warn of throws whose first rows are missing. Refuse them if more than a gap is missing."""
    missing = -min(starts)
    worst = samples.throws[int(np.argmin(starts))]
    count = sum(start < 0 for start in starts)
    column = f"q_{task.joint_names[0]}"
    row = worst.channels["q"][0].rows[0]
    cause = (
        f"by its commands, {worst.name} had started {1000 * missing:.3g} ms before this row, its "
        f"first; {count} of {len(starts)} throws lack their start"
    )
    advice = "Begin each log at the start of the throw, or a few rows before it"
    if missing > GAP_SHARE * task.controller.duration:
        raise samples.table.error(column, row, f"{cause}. {advice}")
    repair = "The missing motion is filled in from rest at arm.start, and its noise is unknown"
    warn(str(samples.table.error(column, row, f"{cause}. {repair}. {advice}")))


def from_start(throw: Throw, task: Task, start: float) -> Throw:
    """Set a throw's clock to zero at the time `start`."""
    channels: dict[str, list[Series]] = {}
    for channel, joints in throw.channels.items():
        channels[channel] = []
        for joint, series in enumerate(joints):
            shifted = _shifted(series, start)
            if channel == "q":
                kept = _from_rest(shifted, task.plant.start[joint], power=2)
            elif channel == "qd":
                kept = _from_rest(shifted, 0.0, power=1)
            else:
                kept = _without_idle_samples(shifted)
            channels[channel].append(kept)
    whole = {
        channel: [_without_idle_samples(_shifted(series, start)) for series in joints]
        for channel, joints in throw.whole.items()
    }
    duration = round(throw.duration - start, TIME_DECIMALS)
    mark = None if throw.mark is None else round(throw.mark - start, TIME_DECIMALS)
    return replace(throw, duration=duration, channels=channels, mark=mark, whole=whole)


def _shifted(series: Series, start: float) -> Series:
    return series._replace(times=(series.times - start).round(TIME_DECIMALS))


def _without_idle_samples(series: Series) -> Series:
    """Drop the samples before time zero, but keep the two that interpolation needs."""
    first = min(np.searchsorted(series.times, 0), len(series.times) - 2)
    return series.select(slice(first, None))


def _from_rest(series: Series, at_rest: float, power: int) -> Series:
    """Make a series begin at time zero, by adding samples as under constant acceleration.

    They set out from the last idle sample, or else from `at_rest`. `power` is that of the time: 2
    for an angle, and 1 for a speed.
    """
    kept = _without_idle_samples(series)
    if kept.times[0] <= 0:
        return kept
    idle = series.values[series.times < 0]
    origin = idle[-1] if idle.size else at_rest

    count = max(round(kept.times[0] / kept.spacing), 1)
    shares = np.arange(count) / count
    times = shares * kept.times[0]
    values = origin + (kept.values[0] - origin) * shares**power
    rows = np.full(count, kept.rows[0])
    return Series(np.r_[times, kept.times], np.r_[values, kept.values], np.r_[rows, kept.rows])
