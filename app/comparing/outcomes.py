"""The results of a comparison, and their tables."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from oche.common import statistics
from oche.common.report import Row
from oche.common.statistics import Interval
from oche.comparing.accuracy import Accuracy
from oche.comparing.gradients import error_columns, squared_errors
from oche.comparing.learning import Learnt, responses_of
from oche.comparing.plan import Settings
from oche.comparing.runs import scored_steps
from oche.comparing.step_rules import step_columns
from oche.training.method import Method

_ROUGH_REFERENCE = 0.5  # the share of a method's squared error that the true gradient's may make up


class Outcomes(NamedTuple):
    settings: Settings
    aims: bool
    """Whether the response is −‖miss‖²."""
    learnt: list[Learnt]
    """In the user's order. The others are compared with the first."""
    accuracies: list[Accuracy]

    @property
    def episodes(self) -> list[int]:
        """The budget at each point of a learning curve."""
        return [step * self.settings.samples for step in scored_steps(self.settings.steps)]


def lead(one: Learnt, other: Learnt) -> Interval:
    """Return the median over seeds of the difference in the final response."""
    with np.errstate(invalid="ignore"):  # Two runs that could not be scored are equal.
        differences = np.where(one.final == other.final, 0.0, one.final - other.final)
        return statistics.median(differences)


def tables_of(outcomes: Outcomes) -> dict[str, list[Row]]:
    learnt = outcomes.learnt
    tables = {
        "summary": [summary_row(outcomes, method) for method in learnt],
        "curves": [row for method in learnt for row in _curve_rows(outcomes, method)],
        "pairs": [
            {"method": one.label, "over": other.label, **lead(one, other).columns("median_lead")}
            for other, one in combinations(learnt, 2)
        ],
        "gradients": [row for found in outcomes.accuracies for row in gradient_rows(found)],
        "runs": [row for method in learnt for row in _run_rows(method)],
        "tuning": [row for method in learnt for row in _tuning_rows(method)],
    }
    return {name: rows for name, rows in tables.items() if rows}


def summary_row(outcomes: Outcomes, method: Learnt) -> Row:
    return {
        "method": method.label,
        **_rule_columns(method.method),
        "episodes": max(run["episodes"] for run in method.runs),
        **statistics.median(method.final).columns("median_response"),
        **lead(method, outcomes.learnt[0]).columns("lead_over_first", "lead_low", "lead_high"),
        "diverged": sum(run["diverged"] for run in method.runs),
        "worse_than_start": int((method.final < method.curves[:, 0]).sum()),
    }


def gradient_rows(found: Accuracy) -> list[Row]:
    """The ratio is that of a method's squared error to the first method's, on the same batches."""
    first = squared_errors(next(iter(found.errors.values())))
    rows = []
    for label, errors in found.errors.items():
        with np.errstate(all="ignore"):  # An estimator can be exact.
            ratio = statistics.ratio_of_means(squared_errors(errors), first)
        rows.append(
            {
                "point": found.point,
                "method": label,
                **error_columns(errors, found.truth),
                **ratio.columns("ratio_to_first", "ratio_low", "ratio_high"),
                "reference_step": found.truth.get("step", ""),
                "reference_error": found.truth["error"],
            }
        )
    return rows


def _rule_columns(method: Method) -> Row:
    difference = method.difference if method.estimator == "pegasus" else ""
    return {**step_columns(method), "difference": difference}


def _curve_rows(outcomes: Outcomes, method: Learnt) -> list[Row]:
    return [
        {
            "method": method.label,
            "episodes": episodes,
            **Interval(*point).columns("median_response"),
        }
        for episodes, *point in zip(outcomes.episodes, *statistics.median(method.curves))
    ]


def _run_rows(method: Learnt) -> list[Row]:
    return [
        {
            "method": method.label,
            "run": number,
            "initial_response": curve[0],
            "response": curve[-1],
            "diverged": run["diverged"],
            "error": run["error"] or "",
        }
        for number, (run, curve) in enumerate(zip(method.runs, method.curves))
    ]


def _tuning_rows(method: Learnt) -> list[Row]:
    return [
        {
            "method": method.label,
            **_rule_columns(entry.method),
            "seeds": len(entry.records),
            "mean_response": responses_of(entry.records).mean(),
            "diverged": entry.column("diverged").sum(),
            "chosen": entry is method.entries[0],
        }
        for entry in method.entries
    ]


def doubts_of(outcomes: Outcomes) -> list[str]:
    """Return the warnings about the results. One that several methods share is given once."""
    labels_by_doubt: dict[str, list[str]] = {}
    for method in outcomes.learnt:
        doubts = list(method.entrant.pilots[0].doubts)
        if errors := [run["error"] for run in method.runs if run["error"]]:
            doubts.append(
                f"an error ended {len(errors)} of {len(method.runs)} runs, which count as "
                f"diverged. The first was {errors[0]}"
            )
        for doubt in doubts:
            labels_by_doubt.setdefault(doubt, []).append(method.label)
    of_methods = [f"{', '.join(labels)}: {doubt}" for doubt, labels in labels_by_doubt.items()]
    of_references = [_reference_doubt(found) for found in outcomes.accuracies]
    return of_methods + [doubt for doubt in of_references if doubt]


def _reference_doubt(found: Accuracy) -> str | None:
    truth = found.truth
    smallest_error = min(squared_errors(errors).mean() for errors in found.errors.values())
    subject = f"the true gradient at {found.point!r}"
    if truth.get("unsettled"):
        return (
            f"{subject} changes with the step of its central differences; give the problem a "
            "smaller `policy_scale`, or give `gradient`"
        )
    if truth.get("changed") == 0:
        return f"{subject} is taken as zero, since no nearby policy changed any response"
    if truth["error"] > _ROUGH_REFERENCE * smallest_error:
        return (
            f"{subject} is too noisy to measure the smallest squared error; give more `batches`, "
            "or `gradient`"
        )
    return None
