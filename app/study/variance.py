"""Bias, variance and squared error of each estimator, at three policies and several batch sizes."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oche.common import statistics
from oche.common.jobs import Job, Record, column
from oche.common.line_styles import line_style
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.common.report import Row, png, significant
from oche.comparing.gradients import error_columns, squared_errors
from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.noise import derived_seed
from oche.study import claims
from oche.study.best import best_job
from oche.study.episodes import trained
from oche.study.gradients import (
    BATCHES_PER_EPISODE,
    VARIANTS,
    direction_error,
    sampled_gradients,
    true_gradient_job,
)
from oche.study.methods import OURS, label, ranking_claims
from oche.study.plan import FIGURE_WIDTH, Section, Settings, Study
from oche.training.registry import choose_method
from oche.videos import palette
from oche.videos.render.charts import plain_log_ticks

POINTS = "start", "plateau", "best"
RELEASES = "noisy", "fixed"
SIZES = 20, 50, 200, 500, 1000  # throws in a batch, besides the study's own size

_OTHER_BATCHES_PER_EPISODE = 2  # at each of `SIZES`, which only the figure and the CSV file show
_BATCHES_PER_JOB = 50
_WIDEST_BAND = 3  # a band is cut at the mean over this, since a log axis cannot show zero
_TITLES = {"start": "At the start", "plateau": "On the plateau", "best": "At the best policy"}


class Case(NamedTuple):
    """One of `POINTS`, one of `RELEASES`, and the number of throws in a batch."""

    point: str
    release: str
    size: int


@dataclass(frozen=True)
class Results:
    truths: dict[tuple[str, str], Record]
    """The record of `true_gradient`, by (point, release)."""
    errors: dict[Case, dict[str, Array]]
    """Each estimator's gradients minus the true one, (batches, P)."""

    def squared_errors(self, case: Case, name: str) -> Array:
        return squared_errors(self.errors[case][name])

    def row(self, case: Case, name: str) -> Row:
        return {
            "point": case.point,
            "release": case.release,
            "throws": case.size,
            "estimator": name,
            **error_columns(self.errors[case][name], self.truths[case.point, case.release]),
        }

    def squared_gradient(self, point: str, release: str) -> float:
        return np.square(self.truths[point, release]["gradient"]).sum()


def run(study: Study) -> Section:
    results = _measure(study)
    rows = [results.row(case, name) for case, name in product(results.errors, VARIANTS)]
    return Section(
        _text(study, results),
        tables={"variance": rows},
        figures={"variance": png(partial(_draw, results), (FIGURE_WIDTH, 800))},
        claims=_claims(study, results),
    )


def _measure(study: Study) -> Results:
    settings = study.settings
    policies = _policies(study)
    tasks = {"noisy": study.task, "fixed": study.task.replace(noise={"release": 0})}
    truth_jobs = {
        (point, release): true_gradient_job(
            tasks[release], settings, policies[point], f"{point}-{release}"
        )
        for point, release in product(POINTS, RELEASES)
    }
    truths = study.keyed("true gradients", truth_jobs)
    jobs = {
        case: _sampling_jobs(tasks[case.release], settings, policies[case.point], case, batches)
        for case, batches in _batch_counts(study).items()
    }
    errors: dict[Case, dict[str, Array]] = {}
    for case, records in study.grouped("variance", jobs).items():
        truth = truths[case.point, case.release]["gradient"]
        errors[case] = {}
        for name in VARIANTS:
            gradients = np.vstack([record[name] for record in records])
            errors[case][name] = gradients - truth
    return Results(truths, errors)


def _policies(study: Study) -> dict[str, Array]:
    """Return the policy at each of `POINTS`."""
    jobs = [
        Job("plateau", partial(_plateau, study.task, study.settings)),
        best_job(study.task, study.settings),
    ]
    plateau, best = column(study.results("policies", jobs), "policy")
    return {"start": study.task.initial_policy, "plateau": plateau, "best": best}


def _plateau(task: Task, settings: Settings) -> Record:
    """Return the policy at which one run of `weighted-surface` ends."""
    seed = derived_seed(settings.seed, "plateau")
    training = trained(task, settings, choose_method("weighted-surface"), seed)
    return {"policy": training.policy.tolist()}


def _batch_counts(study: Study) -> dict[Case, int]:
    """Return how many batches each case gets. PEGASUS needs more throws than parameters."""
    settings = study.settings
    counts = {}
    for point, size in product(POINTS, SIZES):
        if size > study.task.policy_scale.size:
            counts[Case(point, "noisy", size)] = _OTHER_BATCHES_PER_EPISODE * settings.episodes
    for point, release in product(POINTS, RELEASES):
        counts[Case(point, release, settings.samples)] = BATCHES_PER_EPISODE * settings.episodes
    return dict(sorted(counts.items()))


def _sampling_jobs(
    task: Task, settings: Settings, policy: Array, case: Case, batches: int
) -> list[Job]:
    jobs = []
    for first in range(0, batches, _BATCHES_PER_JOB):
        share = range(first, min(first + _BATCHES_PER_JOB, batches))
        work = partial(
            sampled_gradients, task, policy, case.size, share, settings.seed, settings.engine
        )
        jobs.append(Job(f"variance-{case.point}-{case.release}-{case.size}-{first}", work))
    return jobs


def _claims(study: Study, results: Results) -> list[claims.Claim]:
    size = study.settings.samples
    truth = np.array(results.truths["start", "noisy"]["gradient"])
    at_start = results.errors[Case("start", "noisy", size)]
    directions = {name: direction_error(errors + truth, truth) for name, errors in at_start.items()}
    judged = ranking_claims(
        "Error of direction at the start", directions, statistics.ratio_of_means
    )

    feature_claims = [(claims.gain, "fixed", "Noise-sum features help with a fixed release")]
    if study.task.noise.release:
        feature_claims.append(
            (claims.no_gain, "noisy", "Noise-sum features do not help with a noisy release")
        )
    for judge, release, claim in feature_claims:
        for point in ("start", "plateau"):
            case = Case(point, release, size)
            ratio = statistics.ratio_of_means(
                results.squared_errors(case, "surface, noise-sum"),
                results.squared_errors(case, "baseline"),
            )
            measure = f"Squared gradient error at the {point}: noise-sum / baseline"
            judged.append(judge(claim, measure, ratio))
    return judged


def _text(study: Study, results: Results) -> str:
    settings = study.settings
    without_jitter = "This task has no release jitter, so the “noisy” release is fixed too."
    return paragraphs(
        "## Gradient error",
        "![Squared gradient error against batch size](variance.png)",
        "The table gives each estimator's mean squared error over "
        f"{BATCHES_PER_EPISODE * settings.episodes:,} batches of {settings.samples} throws. The "
        "true gradient comes from central differences under common noise. The share of the error "
        "that is bias stands in brackets; the rest is variance. The plateau is the policy at which "
        "one run of `weighted-surface` ended. The CSV file has the intervals. "
        + data_links("variance"),
        "" if study.task.noise.release else without_jitter,
        _error_table(results, settings.samples),
        f"The next table gives errors as multiples of that of `{OURS}`, with a noisy release.",
        _ratio_table(results, settings.samples),
    )


def _error_table(results: Results, size: int) -> str:
    cases = [Case(point, release, size) for release in RELEASES for point in POINTS]
    header = [f"{case.point.title()}, {case.release} release" for case in cases]
    rows = []
    for name in VARIANTS:
        cells = [_error_cell(results.row(case, name)) for case in cases]
        rows.append([label(name), *cells])
    gradients = [results.squared_gradient(case.point, case.release) for case in cases]
    rows.append(["squared true gradient", *map(significant, gradients)])
    return markdown_table(["Estimator", *header], rows)


def _error_cell(row: Row) -> str:
    bias_share = max(row["squared_bias"] / row["squared_error"], 0)
    return f"{significant(row['squared_error'])} ({bias_share:.0%})"


def _ratio_table(results: Results, size: int) -> str:
    likelihood_ratio = [name for name in VARIANTS if name not in ("pegasus", OURS)]
    rows = []
    for point in POINTS:
        case = Case(point, "noisy", size)
        errors = {name: results.squared_errors(case, name) for name in VARIANTS}
        _, rival = min((errors[name].mean(), name) for name in likelihood_ratio)
        of_rival = statistics.ratio_of_means(errors[rival], errors[OURS])
        of_pegasus = statistics.ratio_of_means(errors["pegasus"], errors[OURS])
        rows.append([point, f"{of_rival.text('.1f')}, {rival}", of_pegasus.text(".1f")])
    return markdown_table(["Policy", "Best likelihood-ratio estimator", "PEGASUS"], rows)


def _draw(results: Results, figure: Figure) -> None:
    panels = figure.subplots(1, len(POINTS))
    for axes, point in zip(panels, POINTS):
        _draw_point(axes, results, point)
    panels[0].set_ylabel("squared error of the gradient, scaled units")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _draw_point(axes: Axes, results: Results, point: str) -> None:
    cases = [case for case in results.errors if case.point == point and case.release == "noisy"]
    sizes = [case.size for case in cases]
    for name in VARIANTS:
        style = line_style(name)
        rows = [results.row(case, name) for case in cases]
        error = column(rows, "squared_error")
        low = np.maximum(column(rows, "low"), error / _WIDEST_BAND)
        axes.plot(sizes, error, label=label(name), **style)
        axes.fill_between(sizes, low, column(rows, "high"), color=style["color"], alpha=0.12, lw=0)
    if point != "best":  # the gradient vanishes there
        gradient = results.squared_gradient(point, "noisy")
        axes.axhline(gradient, color=palette.DART, lw=1, ls=":", label="squared true gradient")
    axes.set(title=_TITLES[point], xlabel="throws in a batch", xscale="log", yscale="log")
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis, (1,))
