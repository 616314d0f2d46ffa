"""Sample reuse: the effective size of a batch after the policy has taken one step."""

from functools import partial

import numpy as np
from scipy.special import softmax

from oche.common import statistics
from oche.common.jobs import Job, Record, column
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.comparing.step_rules import step_text
from oche.models.arrays import Array
from oche.models.covariance import Covariance
from oche.models.records.history import History
from oche.models.task import Task
from oche.simulation.noise import derived_seed
from oche.study.episodes import compiled_history, method_for, trained
from oche.study.methods import file_name
from oche.study.plan import Section, Settings, Study
from oche.training.method import Method
from oche.training.registry import choose_method

_ESTIMATOR = "surface"
_MAX_EPISODES = 30
_FORMATS = {"step_length": ".3f", "divergence_nats": ".1f", "effective_throws": ".1f"}
"""The measured quantities, and how the report prints each."""


def run(study: Study) -> Section:
    settings = study.settings
    default = choose_method(_ESTIMATOR)
    tuned = method_for(study, _ESTIMATOR, settings.steps)
    jobs = {method: _jobs(study, method) for method in (default, tuned)}
    rows = []
    printed_rows = []
    for method, records in study.grouped("reuse", jobs).items():
        step_rule = step_text(method)
        for index, step in enumerate(_measured_steps(settings)):
            cells = [step_rule, str(step)]
            for quantity, spec in _FORMATS.items():
                median = statistics.median(column(records, quantity)[:, index])
                labels = {"step_rule": step_rule, "step": step, "quantity": quantity}
                rows.append(labels | median.columns("median"))
                cells.append(median.text(spec))
            printed_rows.append(cells)
    return Section(_text(settings, printed_rows), tables={"reuse": rows})


def log_weights(history: History, move: Array) -> Array:
    """Return log P(h | π + move) − log P(h | π) of each throw, from a log of the exact noise.

    In the same state the other policy would have commanded u + (∂u/∂π)·move. To give the same
    motion, its noise must be smaller by as much.
    """
    covariance = Covariance(history.noise_c, history.noise_sigma0)
    shift = history.du_dpi @ move
    before_release = np.arange(len(shift)) < history.steps[:, None]

    def log_likelihood(commands: Array, noise: Array) -> Array:
        sigma = covariance.at(commands[before_release])
        n = noise[before_release]
        precision_times_n = np.linalg.solve(sigma, n[..., None])[..., 0]
        mahalanobis = (n * precision_times_n).sum(axis=-1)
        _, log_determinant = np.linalg.slogdet(sigma)
        by_time_step = np.zeros(before_release.shape)
        by_time_step[before_release] = -(mahalanobis + log_determinant) / 2
        return by_time_step.sum(axis=1)

    moved = log_likelihood(history.u + shift, history.noise - shift)
    return moved - log_likelihood(history.u, history.noise)


def effective_size(logarithms: Array) -> float:
    """Return (Σw)² / Σw², from the weights' logarithms. It lies between 1 and their number."""
    return float(1 / np.square(softmax(logarithms)).sum())


def _measured_steps(settings: Settings) -> list[int]:
    return sorted({1, *settings.budgets})


def _jobs(study: Study, method: Method) -> list[Job]:
    work = partial(_episode, study.task, study.settings, method)
    return [
        Job(f"reuse-{file_name(method)}-{number}", partial(work, number))
        for number in range(min(study.settings.episodes, _MAX_EPISODES))
    ]


def _episode(task: Task, settings: Settings, method: Method, number: int) -> Record:
    """Measure some steps of one episode. After a divergence, its last step stands for the rest."""
    seed = derived_seed(settings.seed, "curves", number)
    exactly_logged = task.replace(noise={"torque_sensor": 0})
    policies = trained(task, settings, method, seed).policies
    record: Record = {quantity: [] for quantity in _FORMATS}
    for step in _measured_steps(settings):
        before, after = policies[: step + 1][-2:]
        move = after - before
        batch_seed = derived_seed(seed, "reuse", step)
        history = compiled_history(exactly_logged, before, settings.samples, batch_seed)
        logarithms = log_weights(history, move)
        record["step_length"].append(float(np.linalg.norm(move / task.policy_scale)))
        record["divergence_nats"].append(float(-logarithms.mean()))
        record["effective_throws"].append(effective_size(logarithms))
    return record


def _text(settings: Settings, rows: list[list[str]]) -> str:
    header = [
        "Step rule",
        "Step",
        "Length of the step",
        "KL divergence, nats",
        f"Effective throws of {settings.samples}",
    ]
    return paragraphs(
        "## Reusing throws",
        "The paper suggests reusing earlier throws. A throw counts for the next policy with the "
        "importance weight w, the ratio of its likelihoods under the two policies. A batch then "
        "has the effective size (Σw)²/Σw², which is at least one. The table gives medians over "
        f"{min(settings.episodes, _MAX_EPISODES)} episodes of `{_ESTIMATOR}`, across one step, "
        f"with the noise logged exactly. {data_links('reuse')}",
        markdown_table(header, rows),
    )
