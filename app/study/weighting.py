"""Whether the verdict on weighted eligibilities depends on the bound k², or on the miss's unit.

The two are one question. With the miss in centimetres the gradient is 10⁴ times as large, so the
weights are those that a k² 10⁸ times as small gives in metres.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from oche.common import statistics
from oche.common.jobs import Job, Record
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.common.report import Row
from oche.common.statistics import Interval
from oche.comparing.gradients import batch_seed
from oche.comparing.step_rules import step_text
from oche.estimators.options import Options
from oche.estimators.paper.weighting import weighted
from oche.estimators.registry import run_estimator
from oche.models.task import Task
from oche.simulation.engines.registry import engine_named
from oche.simulation.throws import logged_throws
from oche.study import claims
from oche.study.episodes import reported_errors
from oche.study.gradients import (
    BATCHES_PER_EPISODE,
    direction_error,
    true_gradient_job,
)
from oche.study.plan import Section, Settings, Study
from oche.study.tuning import grid, race
from oche.training.method import Method

IN_CENTIMETRES = Options.k2 * 1e-8
"""The k² that weights a miss in metres as the paper's k² weights a miss in centimetres."""

_ESTIMATORS = "surface", "baseline"
_BOUNDS = IN_CENTIMETRES, 0.1, 1.0, Options.k2, 100.0
_TRAINED_BOUNDS = IN_CENTIMETRES, 0.1, Options.k2  # fewer, since each needs its own tuning
_VERDICTS = {
    claims.REPRODUCED: "helps",
    claims.NOT_REPRODUCED: "does not help",
    claims.INCONCLUSIVE: "inconclusive",
}

Form = tuple[str, float | None]
"""An estimator and the k² of its weights, or None for its plain form."""


class Comparison(NamedTuple):
    """The weighted form of an estimator against its plain form, by one measure."""

    estimator: str
    k2: float
    measure: str
    ratio: Interval
    """The weighted form's error over the plain form's."""
    step_rule: str = ""

    @property
    def verdict(self) -> str:
        return _VERDICTS[claims.verdict_on_gain(self.ratio)]

    def row(self) -> Row:
        return {
            "estimator": self.estimator,
            "k2": self.k2,
            "measure": self.measure,
            **self.ratio.columns("ratio"),
            "verdict": self.verdict,
            "step_rule": self.step_rule,
        }


def run(study: Study) -> Section:
    comparisons = _compare_directions(study) + _compare_learning(study)
    rows = [comparison.row() for comparison in comparisons]
    return Section(_text(comparisons), tables={"weighting": rows})


def _gradients(task: Task, settings: Settings) -> Record:
    """Sample gradients at the initial policy, from the batches that the part `variance` uses.

    Each estimator's are (batches, 1 + bounds, P): the plain gradient, then one for each bound.
    """
    engine = engine_named(settings.engine)
    compiled = settings.engine == "compiled"
    record: Record = {name: [] for name in _ESTIMATORS}
    for batch in range(BATCHES_PER_EPISODE * settings.effort):
        seed = batch_seed(settings.seed, settings.samples, batch)
        history = logged_throws(task, task.initial_policy, settings.samples, seed, engine)
        for name in _ESTIMATORS:
            plain = run_estimator(history, name, Options(), check_log=False, compiled=compiled)
            estimates = [plain] + [weighted(plain, history, k2) for k2 in _BOUNDS]
            gradients = np.array([estimate.gradient for estimate in estimates])
            record[name].append((gradients * task.policy_scale).tolist())
    return record


def _compare_directions(study: Study) -> list[Comparison]:
    task = study.task
    jobs = [
        true_gradient_job(task, study.settings, task.initial_policy, "start-noisy"),
        Job("weighting-start", partial(_gradients, task, study.settings)),
    ]
    truth, sampled = study.results("weighted gradients", jobs)
    true_gradient = np.array(truth["gradient"])
    comparisons = []
    for name in _ESTIMATORS:
        plain, *by_bound = np.swapaxes(sampled[name], 0, 1)
        plain_errors = direction_error(plain, true_gradient)
        for k2, gradients in zip(_BOUNDS, by_bound):
            errors = direction_error(gradients, true_gradient)
            ratio = statistics.ratio_of_means(errors, plain_errors)
            comparisons.append(Comparison(name, k2, "Error of direction at the start", ratio))
    return comparisons


def _compare_learning(study: Study) -> list[Comparison]:
    """Tune and train every form for the shorter budget. The full one costs ten times as much."""
    early = study.settings.early
    grids: dict[Form, list[Method]] = {(name, None): grid(name) for name in _ESTIMATORS}
    for name, k2 in product(_ESTIMATORS, _TRAINED_BOUNDS):
        grids[name, k2] = grid(f"weighted-{name}", k2)
    rankings = race(study, "weighting", grids, [early.steps])
    winners = {form: entries[0].method for (form, _), entries in rankings.items()}
    runs = {form: (method, early.steps) for form, method in winners.items()}
    errors = reported_errors(study, "weighted episodes", runs)
    measure = f"Miss after {early.throws:,} throws"
    comparisons = []
    for name, k2 in product(_ESTIMATORS, _TRAINED_BOUNDS):
        ratio = statistics.geometric_ratio(errors[name, k2], errors[name, None])
        comparisons.append(Comparison(name, k2, measure, ratio, step_text(winners[name, k2])))
    return comparisons


def _text(comparisons: list[Comparison]) -> str:
    return paragraphs(
        "## Weighting and units",
        f"The paper sets k² = {Options.k2:g} and names no units; we read it in (m²/rad)². "
        "Measuring the miss in another unit changes the weights exactly as another k² does. As k² "
        "grows the weights go to 1, and as it shrinks they become proportional to 1/variance. Each "
        "cell is the error of the weighted estimator over that of the plain one, in bold where its "
        f"interval lies below {claims.NEGLIGIBLE}. For the miss after learning, the step rule is "
        f"[tuned](#step-sizes) separately for each k². {data_links('weighting')}",
        _table(comparisons),
    )


def _table(comparisons: list[Comparison]) -> str:
    cells = {}
    for comparison in comparisons:
        text = comparison.ratio.text()
        if comparison.verdict == "helps":
            text = f"**{text}**"
        cells[comparison.estimator, comparison.k2, comparison.measure] = text
    measures = list(dict.fromkeys(comparison.measure for comparison in comparisons))
    remarks = {
        IN_CENTIMETRES: f", or {Options.k2:g} with the miss in cm",
        Options.k2: ", the paper's",
    }
    rows = []
    for name, k2 in product(_ESTIMATORS, _BOUNDS):
        ratios = [cells.get((name, k2, measure), "") for measure in measures]
        rows.append([name, f"{k2:g}{remarks.get(k2, '')}", *ratios])
    return markdown_table(["Estimator", "k²", *measures], rows)
