"""The paper's Figure 3, the learning curves, with the held-out error beside it."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oche.common import statistics
from oche.common.evaluation import HELD_OUT_THROWS
from oche.common.jobs import Record, column
from oche.common.line_styles import line_style
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.common.report import Row, png
from oche.common.statistics import Interval
from oche.comparing.figure import negative_log_axis
from oche.comparing.runs import scored_steps
from oche.comparing.step_rules import step_columns, step_text
from oche.models.arrays import Array
from oche.study.best import best_job, best_policy_text
from oche.study.claims import Claim
from oche.study.episodes import (
    RESCORED_THROWS,
    curve_jobs,
    learning_errors,
    method_for,
    reported_errors,
)
from oche.study.methods import METHODS, OURS, label, ranking_claims
from oche.study.plan import FIGURE_WIDTH, Section, Study
from oche.videos import palette
from oche.videos.render.charts import plain_log_ticks

_WIDEST_BAND = 3  # a factor about the mean, whose t interval may cross zero on a log axis


@dataclass(frozen=True)
class Results:
    episodes: dict[str, list[Record]]
    """The records of each estimator's episodes, with the full budget."""
    errors: dict[tuple[str, int], Array]
    """The held-out RMS miss of each episode, by (estimator, budget)."""
    best: Record
    """The best policy found offline."""

    def held_out(self, name: str) -> Interval:
        """Return the median held-out RMS miss at each scored step."""
        return statistics.median(column(self.episodes[name], "held_out_rms_m"))

    def best_so_far(self, name: str) -> Interval:
        """Return the paper's measure: the mean over episodes of the best batch's response yet."""
        responses = -(column(self.episodes[name], "batch_rms_m") ** 2)
        return statistics.mean(np.maximum.accumulate(responses, axis=1))

    def diverged(self, name: str) -> int:
        return int(column(self.episodes[name], "diverged").sum())


def run(study: Study) -> Section:
    results = _measure(study)
    return Section(
        paragraphs(_text(study, results), best_policy_text(study, results.best)),
        tables=_tables(study, results),
        figures={"curves": png(partial(_draw, study, results), (FIGURE_WIDTH, 840))},
        claims=_claims(study, results),
    )


def _measure(study: Study) -> Results:
    settings = study.settings
    jobs = {"best": [best_job(study.task, settings)]}
    for name in METHODS:
        jobs[name] = curve_jobs(study, method_for(study, name, settings.steps))
    episodes = study.grouped("curves", jobs)
    (best,) = episodes.pop("best")
    runs = {
        (name, steps): (method_for(study, name, steps), steps)
        for name, steps in product(METHODS, settings.budgets)
    }
    return Results(episodes, reported_errors(study, "shorter budget", runs), best)


def _claims(study: Study, results: Results) -> list[Claim]:
    if study.version == 1:
        errors = {name: learning_errors(results.episodes[name]) for name in METHODS}
        return ranking_claims("Learning error", errors, statistics.geometric_ratio)
    claims = []
    for steps in study.settings.budgets:
        measure = f"Miss after {steps * study.settings.samples:,} throws"
        errors = {name: results.errors[name, steps] for name in METHODS}
        claims += ranking_claims(measure, errors, statistics.geometric_ratio)
    return claims


def _tables(study: Study, results: Results) -> dict[str, list[Row]]:
    last_step = study.settings.steps
    every_step = list(range(1, last_step + 1))
    tables: dict[str, list[Row]] = {"curves": [], "best_so_far": [], "episodes": []}
    for name in METHODS:
        tables["curves"] += _curve_rows(
            study, name, scored_steps(last_step), results.held_out(name), "median_held_out_rms_m"
        )
        tables["best_so_far"] += _curve_rows(
            study, name, every_step, results.best_so_far(name), "mean_best_response_m2"
        )
        tables["episodes"] += _episode_rows(study, name, results.episodes[name])
    if study.version > 1:
        tables["budgets"] = _budget_rows(study, results)
    return tables


def _curve_rows(
    study: Study, name: str, steps: list[int], curve: Interval, quantity: str
) -> list[Row]:
    return [
        {
            "estimator": name,
            "step": step,
            "throws": step * study.settings.samples,
            **Interval(*point).columns(quantity),
        }
        for step, *point in zip(steps, *curve)
    ]


def _episode_rows(study: Study, name: str, episodes: list[Record]) -> list[Row]:
    method = method_for(study, name, study.settings.steps)
    step_rule = step_columns(method) if study.version > 1 else {"step_size": method.step_size}
    return [
        {
            "estimator": name,
            **step_rule,
            "episode": number,
            "diverged": record["diverged"],
            "held_out_rms_m": record["held_out_rms_m"][-1],
            "pybullet_rms_m": record["pybullet_rms_m"],
            "engine_gap_m": record["engine_gap_m"],
        }
        for number, record in enumerate(episodes)
    ]


def _budget_rows(study: Study, results: Results) -> list[Row]:
    return [
        {
            "estimator": name,
            "throws": steps * study.settings.samples,
            **step_columns(method_for(study, name, steps)),
            **statistics.median(errors).columns("median_held_out_rms_m"),
            "worst_m": errors.max(),
        }
        for (name, steps), errors in results.errors.items()
    ]


def _text(study: Study, results: Results) -> str:
    initial_miss = np.median(column(results.episodes[OURS], "held_out_rms_m")[:, 0])
    engine_gap = max(column(group, "engine_gap_m").max() for group in results.episodes.values())
    tables = ["curves", "budgets", "best_so_far", "episodes"]
    if study.version == 1:
        tables.remove("budgets")
    return paragraphs(
        "## Learning curves",
        "![Learning curves](curves.png)",
        f"{_origin_of_step_rules(study)} All of those step rules are of first order. `{OURS}` runs "
        "with its defaults, so **it alone has the Gauss–Newton optimizer here**. Its lead comes "
        "from estimator and optimizer together, and plays no part in the verdicts. The manual's "
        "`docs/benchmarks.md`, under “Estimator and optimizer”, compares the estimators with "
        "equal optimizers.",
        f"The initial policy misses by {100 * initial_miss:.1f} cm. Each policy is scored on "
        f"{HELD_OUT_THROWS:,} held-out throws, and the table gives medians over episodes. A "
        "diverged episode counts with the policy that it diverged to. The paper's measure, on the "
        "left, is a maximum over batches. It therefore favours noisy batches, above all PEGASUS's, "
        "which have few scenarios.",
        _summary_table(study, results),
        f"As a check, PyBullet repeats the first {RESCORED_THROWS} held-out throws of each final "
        f"policy. No miss differs between the engines by more than {engine_gap:.0e} m. "
        + data_links(*tables),
    )


def _origin_of_step_rules(study: Study) -> str:
    if not study.tuned:
        return "The paper's methods have the default step rules of `train`, with an untuned cap."
    tuned = "The step rules of the paper's methods are [tuned below](#step-sizes)"
    if study.version == 1:
        return f"{tuned}."
    return f"{tuned} for each budget. The curves and the last three columns use the full budget's."


def _summary_table(study: Study, results: Results) -> str:
    settings = study.settings
    header = ["Method"]
    for steps in settings.budgets:
        header += ["Step rule", f"After {steps * settings.samples:,} throws, cm"]
    header += ["Final, in PyBullet, cm", "Diverged", "Ended worse than the start"]
    rows = []
    for name, episodes in results.episodes.items():
        row: list[object] = [label(name)]
        for steps in settings.budgets:
            miss = statistics.median(100 * results.errors[name, steps])
            row += [step_text(method_for(study, name, steps)), miss.text(".1f")]
        in_pybullet = np.median(column(episodes, "pybullet_rms_m"))
        held_out = column(episodes, "held_out_rms_m")
        ended_worse = (held_out[:, -1] > held_out[:, 0]).sum()
        rows.append([*row, f"{100 * in_pybullet:.1f}", results.diverged(name), ended_worse])
    return markdown_table(header, rows)


def _draw(study: Study, results: Results, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    _draw_best_so_far(left, study, results)
    _draw_held_out(right, study, results)
    figure.legend(loc="outside lower center", ncols=3)


def _draw_best_so_far(axes: Axes, study: Study, results: Results) -> None:
    """Responses are negative, so their sizes go on an inverted log axis with negative labels."""
    steps = np.arange(1, study.settings.steps + 1)
    for name in METHODS:
        style = line_style(name)
        response = results.best_so_far(name)
        size = -response.value
        smallest = np.maximum(-response.high, size / _WIDEST_BAND)
        largest = np.minimum(-response.low, size * _WIDEST_BAND)
        axes.plot(steps, size, **style)
        axes.fill_between(steps, smallest, largest, color=style["color"], alpha=0.15, lw=0)
    axes.set(title="Best response so far, as in the paper")
    axes.set(xlabel="step", ylabel="mean response, m²")
    negative_log_axis(axes)


def _draw_held_out(axes: Axes, study: Study, results: Results) -> None:
    """Step 0 has no place on the log axis. A dot marks a method tuned for the shorter budget."""
    settings = study.settings
    early = settings.early
    throws = settings.samples * np.array(scored_steps(settings.steps)[1:])
    has_dots = False
    for name in METHODS:
        style = line_style(name)
        colour = style["color"]
        miss = results.held_out(name).times(100)
        title = f"{OURS} with gauss-newton (not in the paper)" if name == OURS else label(name)
        legend = f"{title}, {results.diverged(name)} diverged"
        axes.plot(throws, miss.value[1:], label=legend, **style)
        axes.fill_between(throws, miss.low[1:], miss.high[1:], color=colour, alpha=0.15, lw=0)
        if method_for(study, name, early.steps) != method_for(study, name, settings.steps):
            early_miss = 100 * np.median(results.errors[name, early.steps])
            face = "white" if "linestyle" in style else colour
            axes.plot(early.throws, early_miss, "o", color=colour, mfc=face, ms=5, zorder=3)
            has_dots = True
    if has_dots:
        axes.plot([], "o", color=palette.MUTED, ms=5, label=f"tuned for {early.throws:,} throws")
    best_miss = 100 * results.best["rms_m"]
    axes.axhline(best_miss, color=palette.DART, lw=1, ls=":", label="best policy, found offline")
    axes.set(title="Held-out error", xscale="log", yscale="log")
    axes.set(xlabel="throws", ylabel="median RMS miss, cm")
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
