"""The record by which a comparison's folder knows that it is resumed with the same things.

A user's problem or function cannot be stored. So the record holds a few numbers that each gave,
and an edit is noticed if it changes those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from oche.common.folders import check_same, refusing_damage, stored_task, task_record
from oche.common.jobs import Record
from oche.comparing.entrants import Entrant
from oche.comparing.plan import Point, Settings
from oche.models.errors import OcheError
from oche.models.records.files import read_record, write_record
from oche.simulation.noise import derived_seed
from oche.simulation.problem import Simulator

FORMAT_VERSION = 1
MANIFEST = "comparison.json"
RESUME = "pass resume=True to go on"

_PROBE_MOVE = 0.01  # of a second policy from the first, in units of its scale
_PROBE_EPISODES = 100  # at most
_ROUNDING = 1e-4  # relative; another processor rounds single-precision noise differently


def manifest_of(
    problem: Simulator, settings: Settings, entrants: Sequence[Entrant], points: Sequence[Point]
) -> Record:
    """`seeds` is left out, since more or fewer of them change no job."""
    start = problem.initial_policy
    policies = np.array([start, start + _PROBE_MOVE * problem.policy_scale])
    episodes = min(settings.samples, _PROBE_EPISODES)
    responses = problem.responses(policies, episodes, derived_seed(settings.seed, "probe"))
    return {
        "settings": {key: value for key, value in asdict(settings).items() if key != "seeds"},
        "task": task_record(problem.task) if problem.task else None,
        "problem": {
            "initial_policy": start.tolist(),
            "policy_scale": problem.policy_scale.tolist(),
            "mean response": [responses.mean()],
            "response to its noise": (responses - responses.mean()).tolist(),
        },
        "at": [point.policy.tolist() for point in points],
        "methods": [_method_record(entrant) for entrant in entrants],
    }


def _method_record(entrant: Entrant) -> Record:
    settings = entrant.method.settings()
    return {
        "label": entrant.label,
        "given": {key: settings.get(key) for key in sorted(entrant.given)},
        "gradients": entrant.pilots[0].gradients.tolist(),
    }


def resumed_manifest(folder: Path, asked: Record) -> Record:
    """Return the stored record with any new methods added, unless something else differs."""
    path = folder / MANIFEST
    stored = read_record(path, FORMAT_VERSION, tuple(asked))
    with refusing_damage(path):
        changes = _changes(stored, asked)
        tasks = [stored_task(record["task"]) for record in (stored, asked) if record["task"]]
        known = {method["label"] for method in stored["methods"]}
    if len(tasks) == 2:
        check_same(folder, {}, {}, *tasks)
    if changes:
        raise OcheError(f"cannot resume {folder} with different settings: {'; '.join(changes)}")
    new = [method for method in asked["methods"] if method["label"] not in known]
    return stored | {"methods": stored["methods"] + new}


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    write_record(folder / MANIFEST, FORMAT_VERSION, manifest)


def _changes(stored: Record, asked: Record) -> list[str]:
    """Name the first kind of thing that differs. It would explain differences in the others."""
    changes = [
        f"{key} was {stored['settings'][key]} and is now {value}"
        for key, value in asked["settings"].items()
        if stored["settings"][key] != value
    ]
    if changes:
        return changes
    for key, values in asked["problem"].items():
        if not _are_close(stored["problem"][key], values):
            return [f"the problem's {key} is another"]
    if not _are_close(stored["at"], asked["at"]):
        return ["the policies of `at` are others"]
    before = {method["label"]: method for method in stored["methods"]}
    for method in asked["methods"]:
        label = method["label"]
        old = before.get(label, method)
        if old["given"] != method["given"]:
            changes.append(f"{label!r} was {old['given']} and is now {method['given']}")
        elif not _are_close(old["gradients"], method["gradients"]):
            changes.append(f"{label!r} now gives other gradients, so give it a new label")
    return changes


def _are_close(old: Any, new: Any) -> bool:
    if np.shape(old) != np.shape(new):
        return False
    return bool(np.linalg.norm(np.subtract(old, new)) <= _ROUNDING * np.linalg.norm(old))
