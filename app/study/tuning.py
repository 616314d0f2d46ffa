"""Tuning of the step rules of the paper's methods, on seeds that the reported episodes never use.

Every method tries the same grid, in the race of `compare`.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from oche.common import statistics
from oche.common.jobs import Job
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.comparing import race as racing
from oche.comparing.race import Entry, Round
from oche.comparing.runs import tuning_steps
from oche.comparing.step_rules import step_columns, step_text
from oche.estimators.options import Options
from oche.optimise.optimizers import LONGEST_ASCENT
from oche.study.episodes import trial_jobs
from oche.study.methods import PAPER
from oche.study.plan import Key, Section, Study
from oche.training.method import Method
from oche.training.registry import choose_method

ASCENT_STEPS = 0.01, 0.02, 0.05, 0.1, 0.2, 0.5
CAPS = 0.025, 0.05, 0.1, 0.2, 0.4
ADAM_STEPS = 0.01, 0.02, 0.05, 0.1, 0.2

_FINAL_EPISODES = 36  # that a finalist gets. A smaller study has fewer

# The step rules in each round, where None means all. Large steps fail only rarely, so the last
# round must be wide enough to hold conservative rules too.
_ENTRIES_BY_ROUND = None, 10, 6

_SMALL_K2 = 0.5  # (m²/rad)²; below about this, the weights fall in proportion to k²


def run(study: Study) -> Section:
    grids = {name: grid(name) for name in PAPER}
    rankings = race(study, "tuning", grids, study.settings.budgets)
    for key, entries in rankings.items():
        study.tuned[key] = entries[0].method
    rows = [
        {
            "estimator": name,
            "throws": steps * study.settings.samples,
            **step_columns(entry.method),
            "episodes": len(entry.column("rms_m")),
            "learning_error_m": _error(entry),
            "median_error_m": np.median(entry.column("rms_m")),
            "diverged": entry.column("diverged").sum(),
            "chosen": entry is entries[0],
        }
        for (name, steps), entries in rankings.items()
        for entry in entries
    ]
    return Section(_text(study, rankings), tables={"tuning": rows})


def grid(name: str, k2: float = Options.k2) -> list[Method]:
    """Return the estimator with each step rule to try.

    A small k² shrinks a weighted estimate, so the step sizes of `ascent` grow to make up for it.
    """
    factor = max(_SMALL_K2 / k2, 1.0)
    with_ascent = [
        choose_method(name, "ascent", factor * size, k2=k2, cap=cap)
        for size, cap in product(ASCENT_STEPS, CAPS)
    ]
    with_adam = [choose_method(name, "adam", size, k2=k2) for size in ADAM_STEPS]
    return with_ascent + with_adam


def race(
    study: Study, heading: str, grids: Mapping[Key, list[Method]], budgets: list[int]
) -> dict[tuple[Key, int], list[Entry]]:
    """Run one race for each (grid, budget), and return its entries with the winner first."""

    def jobs_of(key: tuple[Key, int], method: Method, numbers: range) -> list[Job]:
        _, steps = key
        return trial_jobs(study, method, "tuning", numbers, tuning_steps(steps))

    by_budget = {(key, steps): grids[key] for key, steps in product(grids, budgets)}
    rankings = racing.race(study.results, heading, by_budget, _rounds(study), jobs_of, _error)
    for entries in rankings.values():
        finalists = entries[: _ENTRIES_BY_ROUND[-1]]
        winner = entries.pop(_place_of_winner(finalists))
        entries.insert(0, winner)
    return rankings


def _rounds(study: Study) -> list[Round]:
    return racing.rounds_for(min(study.settings.episodes, _FINAL_EPISODES), _ENTRIES_BY_ROUND)


def _error(entry: Entry) -> float:
    return float(statistics.geometric_mean(entry.column("rms_m")))


def _place_of_winner(finalists: list[Entry]) -> int:
    """Choose the best finalist with at most the default cap, unless the leader is clearly better.

    A large cap does harm only in rare episodes, which the race may not have met.
    """
    leader = finalists[0]
    for place, entry in enumerate(finalists):
        if entry.method.cap <= LONGEST_ASCENT:
            ratio = statistics.geometric_ratio(entry.column("rms_m"), leader.column("rms_m"))
            return 0 if ratio.low > 1 else place
    return 0


def _text(study: Study, rankings: dict[tuple[str, int], list[Entry]]) -> str:
    rows = []
    for (name, steps), entries in rankings.items():
        chosen, second, third = map(_entry_text, entries[:3])
        rows.append([name, f"{steps * study.settings.samples:,}", f"**{chosen}**", second, third])
    grid_size = len(grid(PAPER[0]))
    episodes = [seeds for seeds, _ in _rounds(study)]
    return paragraphs(
        "## Step sizes",
        f"The paper names no step rule, so each of its methods tries the same {grid_size}. "
        f"`ascent` tries the step sizes {_listed(ASCENT_STEPS)}, each with the step's length "
        f"capped at {_listed(CAPS)}. `adam` tries the step sizes {_listed(ADAM_STEPS)}.",
        "The step rules are tuned once for each budget, on seeds that no reported episode uses. "
        f"All get {episodes[0]} episodes, the best {_ENTRIES_BY_ROUND[1]} go on to {episodes[1]}, "
        f"and the best {_ENTRIES_BY_ROUND[2]} to {episodes[2]}. The score, in cm, is the geometric "
        "mean of the held-out RMS miss over the last fifth of the budget and over those episodes, "
        "including diverged ones. The lowest score wins. However, a cap over "
        f"{LONGEST_ASCENT} must lead by more than its 95% interval, since its rare failures are "
        f"easily missed. {data_links('tuning')}",
        markdown_table(["Method", "Throws", "Chosen", "Best other", "Next best"], rows),
    )


def _entry_text(entry: Entry) -> str:
    return f"{step_text(entry.method)}: {100 * _error(entry):.1f}"


def _listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
