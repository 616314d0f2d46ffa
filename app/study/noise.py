"""How noise shapes the best throw, and whether the hand follows the dart's path before release."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oche.analysis.window import APPROACH, hand_and_dart, path_gap, released
from oche.common.jobs import Job, Record, column
from oche.common.line_styles import GREEN, ORANGE
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.common.report import Row, png
from oche.common.statistics import Interval
from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.flight import flight_curve
from oche.study.best import best_job, rms_interval
from oche.study.hand_path import Gaps, gaps_text, hand_claim, pair_gaps, pair_jobs, with_noise
from oche.study.plan import FIGURE_WIDTH, Section, Study
from oche.videos import palette

# These times are shares of the throw's duration, which is 200 ms on the reference task.
_JITTERS = 0, 0.005, 0.01, 0.025, 0.05, 0.1
_DRAWN_JITTERS = 0.005, 0.05, 0.1
_DIFFERENCE_STEP = 0.005  # for the derivative of the miss by the release time
_DRAWN_DELAY = 0.15  # on either side of the mean release
_DRAWN_APPROACH = 2 * APPROACH

_TORQUE_FACTORS = 0, 0.25, 0.5, 1, 2
_JITTER_DECIMALS = 9  # so that a product that should equal the task's own jitter does


class Level(NamedTuple):
    """A release jitter in s, and a factor on the task's torque noise."""

    jitter: float
    torque_factor: float


def run(study: Study) -> Section:
    task = study.task
    levels = list(dict.fromkeys(_jitter_levels(task) + _torque_levels(task)))
    best_jobs = [_best_job(study, level) for level in levels]
    records = study.results("noise", best_jobs + pair_jobs(task, study.settings, "pair"))
    best = dict(zip(levels, records))
    pairs = records[len(levels) :]

    gaps = pair_gaps(pairs)
    rows = [_row(task, level, record) for level, record in best.items()]
    gap_rows = [
        {"gap_with_noise_m": noisy, "gap_without_m": noise_free}
        for noisy, noise_free in zip(gaps["with"], gaps["without"])
    ]
    return Section(
        _text(task, rows, gaps),
        tables={"noise": rows, "hand_path": gap_rows},
        figures={"noise": png(partial(_draw, task, best, pairs), (FIGURE_WIDTH, 1120))},
        claims=[hand_claim(task, gaps)],
    )


def _jitter_levels(task: Task, shares: tuple[float, ...] = _JITTERS) -> list[Level]:
    duration = task.controller.duration
    return [Level(round(share * duration, _JITTER_DECIMALS), 1) for share in shares]


def _torque_levels(task: Task) -> list[Level]:
    return [Level(task.noise.release, factor) for factor in _TORQUE_FACTORS]


def _best_job(study: Study, level: Level) -> Job:
    """At the task's own level of noise, this is the job that other parts use too."""
    if level == Level(study.task.noise.release, 1):
        return best_job(study.task, study.settings)
    task = with_noise(study.task, level.jitter, level.torque_factor)
    return best_job(task, study.settings, f"best-{level.jitter}-{level.torque_factor}")


def _row(task: Task, level: Level, best: Record) -> Row:
    """Describe the best policy at one level of noise, and its noise-free throw."""
    policy = np.array(best["policy"])
    step = _DIFFERENCE_STEP * task.controller.duration
    flight = released(task, policy, np.array([-step, 0, step]))
    early_miss, _, late_miss = flight.miss[:, -1]
    velocity = flight.velocity[1]
    forward, _, up = velocity
    return {
        "release_ms": 1000 * level.jitter,
        "torque_factor": level.torque_factor,
        **rms_interval(best).columns("rms_m"),
        "speed": np.linalg.norm(velocity),
        "angle_deg": np.degrees(np.arctan2(up, forward)),
        "miss_per_second": (late_miss - early_miss) / (2 * step),
        "path_gap_m": path_gap(task, policy),
    }


def _text(task: Task, rows: list[Row], gaps: Gaps) -> str:
    curve = flight_curve(task.target)
    header = [
        "Jitter, ms",
        "Torque noise",
        "RMS miss, cm",
        "Speed, m/s",
        "Angle, °",
        "Miss per ms of delay, cm",
        f"Hand to {curve}, mm",
    ]
    approach_ms = 1000 * APPROACH * task.controller.duration
    return paragraphs(
        "## Noise and the shape of the throw",
        "![The best throw under different noise](noise.png)",
        "Each row is the best policy found for that noise. The last four columns describe its "
        "noise-free throw.",
        markdown_table(header, [_cells(row) for row in rows]),
        f"From each of {len(gaps['with'])} starts, least squares trains one policy with the task's "
        f"noise and one with none. Over the last {approach_ms:g} ms before release, the hand's "
        f"median RMS distance from the dart's {curve} is {gaps_text(gaps)}. "
        + data_links("noise", "hand_path"),
    )


def _cells(row: Row) -> list[str]:
    miss = Interval(row["rms_m"], row["low"], row["high"])
    cm_per_ms = row["miss_per_second"] / 10
    return [
        f"{row['release_ms']:g}",
        f"×{row['torque_factor']:g}",
        miss.times(100).text(),
        f"{row['speed']:.1f}",
        f"{row['angle_deg']:.0f}",
        f"{cm_per_ms:+.2f}",
        f"{1000 * row['path_gap_m']:.1f}",
    ]


def _draw(task: Task, best: dict[Level, Record], pairs: list[Record], figure: Figure) -> None:
    top, bottom = figure.subplots(2, 3)
    by_jitter = {1000 * level.jitter: best[level] for level in _jitter_levels(task)}
    _draw_errors(top[0], by_jitter)
    top[0].set(title="Release jitter", xlabel="standard deviation, ms")
    by_torque = {level.torque_factor: best[level] for level in _torque_levels(task)}
    _draw_errors(top[1], by_torque)
    top[1].set(title="Torque noise", xlabel="multiple of the task's")

    # The pair that is drawn has the median distance when trained without noise.
    gaps = pair_gaps(pairs)
    typical = pairs[int(np.argsort(gaps["without"])[len(pairs) // 2])]
    policies = {"trained without noise": typical["without"]["policy"]}
    for level in _jitter_levels(task, _DRAWN_JITTERS):
        policies[f"best for {1000 * level.jitter:g} ms"] = best[level]["policy"]
    _draw_timing(top[2], task, policies)

    bottom[1].sharey(bottom[0])
    _draw_hand(bottom[0], task, np.array(typical["with"]["policy"]), "Trained with noise")
    _draw_hand(bottom[1], task, np.array(typical["without"]["policy"]), "Trained without noise")
    _draw_gaps(bottom[2], task, gaps)


def _draw_errors(axes: Axes, best_by_level: dict[float, Record]) -> None:
    records = list(best_by_level.values())
    rms = column(records, "rms_m")
    low, high = column(records, "interval_m").T
    bars = np.array([rms - low, high - rms])
    axes.errorbar(list(best_by_level), 100 * rms, 100 * bars, fmt="o-", color=palette.HAND, ms=4)
    axes.set_ylabel("RMS miss of the best policy, cm")
    axes.set_ylim(bottom=0)


def _draw_timing(axes: Axes, task: Task, policies: dict[str, list[float]]) -> None:
    delays = np.linspace(-_DRAWN_DELAY, _DRAWN_DELAY, 121) * task.controller.duration
    colours = palette.MUTED, ORANGE, palette.HAND, GREEN
    for (name, policy), colour in zip(policies.items(), colours):
        miss = released(task, np.array(policy), delays).miss[:, -1]
        axes.plot(1000 * delays, 100 * miss, color=colour, label=name)
    axes.set(title="Miss against release time", ylim=(-70, 70))
    axes.set(xlabel="delay of release, ms", ylabel="miss, cm")
    axes.legend(loc="upper right")


def _draw_hand(axes: Axes, task: Task, policy: Array, title: str) -> None:
    hand, dart = hand_and_dart(task, policy, _DRAWN_APPROACH)
    release_point = hand[-1]

    def side_view(path: Array) -> tuple[Array, Array]:
        forward, _, up = 100 * (path - release_point).T
        return forward, up

    span_ms = 1000 * _DRAWN_APPROACH * task.controller.duration
    axes.plot(*side_view(hand), color=palette.HAND, label=f"hand, last {span_ms:g} ms")
    label = f"dart's {flight_curve(task.target)}, extended"
    axes.plot(*side_view(dart), "--", color=palette.DART, lw=1.3, label=label)
    axes.plot(0, 0, "o", color=palette.DART)
    axes.set(title=title, xlabel="forward of release, cm", ylabel="above release, cm")
    axes.legend(loc="upper left")


def _draw_gaps(axes: Axes, task: Task, gaps: Gaps) -> None:
    millimetres = 1000 * np.array([gaps["with"], gaps["without"]])
    axes.plot([0, 1], millimetres, "o-", color=palette.HAND, lw=0.6, ms=3, alpha=0.5)
    title = f"Hand to {flight_curve(task.target)}, by start"
    axes.set(title=title, ylabel="RMS distance, mm", xlim=(-0.4, 1.4))
    axes.set_xticks([0, 1], ["with noise", "without noise"])
    axes.set_ylim(bottom=0)
