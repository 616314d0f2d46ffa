"""How hard the throws press against the joint stops, and what it costs to keep the limits."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oche.analysis.stop_usage import stop_usage
from oche.analysis.window import path_gap
from oche.common.evaluation import HELD_OUT_THROWS
from oche.common.jobs import Job, Record, column
from oche.common.markdown import data_links, literal, markdown_table, paragraphs
from oche.common.report import Row, png
from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.flight import flight_curve
from oche.simulation.noise import derived_seed
from oche.study.best import best_job, score
from oche.study.episodes import compiled_history, trained
from oche.study.hand_path import Gaps, gaps_text, hand_claim, pair_gaps, pair_jobs, without_noise
from oche.study.methods import OURS
from oche.study.plan import FIGURE_WIDTH, Section, Settings, Study
from oche.training.registry import choose_method
from oche.videos import palette

_MAX_EPISODES = 30
_LOGGED_THROWS = 100  # of each policy, to measure its use of the stops
_MAX_DRAWN_JOINTS = 4


class Case(NamedTuple):
    policy: str
    """Either "trained" or "best"."""
    keep_limits: bool

    @property
    def label(self) -> str:
        return f"{self.policy}, keeping the limits" if self.keep_limits else self.policy


Results = dict[Case, list[Record]]
"""The records of `_described`: one for each trained policy, or one for the best."""


def run(study: Study) -> Section:
    results, gaps = _measure(study)
    rows = {case: _joint_rows(study.task, case, records) for case, records in results.items()}
    return Section(
        _text(study, rows, gaps),
        tables={"limits": [row for joint_rows in rows.values() for row in joint_rows]},
        figures={"limits": png(partial(_draw, study.task, results), (FIGURE_WIDTH, 680))},
        claims=[hand_claim(study.task, gaps, ", within the joints' limits")],
    )


def overreach(task: Task, policy: Array, seed: int) -> Array:
    """Return each joint's largest excursion past its range in a throw: the median, in rad."""
    history = compiled_history(task, policy, _LOGGED_THROWS, seed)
    within_range = np.clip(history.q, task.chain.lower, task.chain.upper)
    excursions = abs(history.q - within_range)  # (throws, times, joints)
    before_release = np.arange(excursions.shape[1]) <= history.steps[:, None]
    largest = (excursions * before_release[..., None]).max(axis=1)
    return np.median(largest, axis=0)


def _measure(study: Study) -> tuple[Results, Gaps]:
    settings = study.settings
    tasks = {keep: study.task.replace(controller={"keep_limits": keep}) for keep in (False, True)}
    jobs: dict[Case, list[Job]] = {}
    for keep, task in tasks.items():
        word = "kept" if keep else "free"
        jobs[Case("trained", keep)] = [
            Job(f"limits-{word}-{number}", partial(_train, task, settings, number))
            for number in range(min(settings.episodes, _MAX_EPISODES))
        ]
        name = "best" if task == study.task else f"best-{word}"
        jobs[Case("best", keep)] = [best_job(task, settings, name)]
    results = study.grouped("limits", jobs)
    for keep, task in tasks.items():
        (best,) = results[Case("best", keep)]
        policy = np.array(best["policy"])
        results[Case("best", keep)] = [_described(task, policy, best["rms_m"], settings.seed)]
    pairs = study.results("hand's path", pair_jobs(tasks[True], settings, "pair-kept"))
    return results, pair_gaps(pairs)


def _train(task: Task, settings: Settings, number: int) -> Record:
    seed = derived_seed(settings.seed, "curves", number)
    policy = trained(task, settings.early, choose_method(OURS), seed).policies[-1]
    rms = score(task, policy, HELD_OUT_THROWS, seed).rms_m
    return _described(task, policy, rms, seed)


def _described(task: Task, policy: Array, rms: float, seed: int) -> Record:
    history = compiled_history(task, policy, _LOGGED_THROWS, seed)
    return {
        "policy": policy.tolist(),
        "rms_m": rms,
        "past_range_rad": overreach(task, policy, seed).tolist(),
        "stop_share": [joint.stop_share for joint in stop_usage(task, history)],
        "path_gap_m": path_gap(task, policy),
    }


def _joint_rows(task: Task, case: Case, records: list[Record]) -> list[Row]:
    """Return a row for each joint, with medians over the records."""

    def median(key: str) -> Any:
        return np.median(column(records, key), axis=0)

    excursions = median("past_range_rad")
    stop_shares = median("stop_share")
    return [
        {
            "policy": case.policy,
            "keep_limits": case.keep_limits,
            "rms_m": median("rms_m"),
            "path_gap_m": median("path_gap_m"),
            "joint": name,
            "past_range_deg": np.degrees(excursions[joint]),
            "stop_torque_nm": excursions[joint] * task.plant.stops[joint],
            "stop_share": stop_shares[joint],
        }
        for joint, name in enumerate(task.joint_names)
    ]


def _text(study: Study, rows: dict[Case, list[Row]], gaps: Gaps) -> str:
    settings = study.settings
    curve = flight_curve(study.task.target)
    header = ["Policy", "RMS miss, cm", "Use of the stops", f"Hand to {curve}, mm"]
    body = [_cells(case, joint_rows) for case, joint_rows in rows.items()]
    return paragraphs(
        "## Use of the joint stops",
        "![The joints' angles against their ranges](limits.png)",
        "Past its range a joint meets a spring, the stop. The stop's torque has no noise, so a "
        "learner may use it in place of a muscle. `keep_limits` forbids that. It holds every joint "
        "and its set-point within the range, and every speed and torque within its limit, with a "
        "margin for the noise.",
        f"“Trained” is the median of {min(settings.episodes, _MAX_EPISODES)} runs of `{OURS}` for "
        f"{settings.early.throws:,} throws, and “best” comes from the offline search. For each "
        "joint that a median throw takes past its range, the table gives how far it goes, the "
        "stop's torque there, and the stop's share of all the torque on that joint.",
        markdown_table(header, body),
        f"Within the limits, over {len(gaps['with'])} starts, the hand's median distance from the "
        f"dart's {curve} is {gaps_text(gaps)}. {data_links('limits')}",
    )


def _cells(case: Case, joint_rows: list[Row]) -> list[str]:
    stops = [
        f"{literal(row['joint'])}: {row['past_range_deg']:.0f}°, "
        f"{row['stop_torque_nm']:.0f} N·m, {row['stop_share']:.0%}"
        for row in joint_rows
        if row["past_range_deg"] > 0
    ]
    first = joint_rows[0]  # every joint's row repeats the miss and the distance
    return [
        case.label,
        f"{100 * first['rms_m']:.2f}",
        "; ".join(stops) or "none",
        f"{1000 * first['path_gap_m']:.1f}",
    ]


def _draw(task: Task, results: Results, figure: Figure) -> None:
    """Plot the noise-free throw of each case's median policy."""
    noise_free = without_noise(task)
    joints = _joints_farthest_past_range(results)
    panels = figure.subplots(1, len(joints), squeeze=False)[0]
    for case, records in results.items():
        typical = sorted(records, key=lambda record: record["rms_m"])[len(records) // 2]
        (angles,) = compiled_history(noise_free, np.array(typical["policy"]), 1, 0).q
        times = 1000 * task.controller.dt * np.arange(len(angles))
        for axes, joint in zip(panels, joints):
            axes.plot(times, np.degrees(angles[:, joint]), label=case.label, **_line_style(case))
    for axes, joint in zip(panels, joints):
        lower = np.degrees(task.chain.lower[joint])
        upper = np.degrees(task.chain.upper[joint])
        _shade_outside(axes, lower, upper)
        axes.set(title=task.joint_names[joint], xlabel="time, ms", xlim=(0, times[-1]))
    panels[0].set_ylabel("angle, °")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _joints_farthest_past_range(results: Results) -> list[int]:
    excursions = np.vstack([column(records, "past_range_rad") for records in results.values()])
    ranked = np.argsort(-excursions.max(axis=0), kind="stable")
    return sorted(ranked[:_MAX_DRAWN_JOINTS].tolist())


def _line_style(case: Case) -> dict[str, Any]:
    colour = palette.HAND if case.keep_limits else palette.DART
    if case.policy == "trained":
        return {"color": colour, "lw": 1.2, "ls": "--"}
    return {"color": colour}


def _shade_outside(axes: Axes, lower: float, upper: float) -> None:
    bottom, top = axes.get_ylim()
    style: dict[str, Any] = {"color": palette.FAINT, "alpha": 0.6, "lw": 0}
    axes.axhspan(min(upper, top), top, label="past the joint's range", **style)
    axes.axhspan(bottom, max(lower, bottom), **style)
    axes.set_ylim(bottom, top)
