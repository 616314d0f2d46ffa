"""Run the parts of a study in a folder, and write its report."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from oche.common.derived import ReportFiles
from oche.common.folders import check_same, owned_folder, refusing_damage, task_record
from oche.common.jobs import open_runner, stored_results
from oche.common.markdown import data_links, markdown_table, paragraphs
from oche.common.progress import Progress
from oche.common.report import Report, write_report
from oche.common.statistics import Interval
from oche.estimators.paper.pegasus import scenarios
from oche.models.errors import OcheError, choose, whole_number
from oche.models.records.files import read_record, read_text, write_record
from oche.models.sizes import MAX_RECORD_BYTES, MAX_WORKERS
from oche.models.task import Task
from oche.simulation.throws import check_log_size
from oche.study import (
    cannon,
    curves,
    limits,
    noise,
    people,
    proposal,
    reuse,
    tuning,
    tuning_v1,
    variance,
    weighting,
)
from oche.study.claims import NEGLIGIBLE, Claim
from oche.study.plan import FORMAT_VERSION, Section, Settings, Study

MANIFEST = "study.json"
PAGE = "report.md"

Parts = dict[str, Callable[[Study], Section]]

PARTS: Parts = {
    "cannon": cannon.run,
    "tuning": tuning.run,  # before the curves, which use its result
    "curves": curves.run,
    "variance": variance.run,
    "weighting": weighting.run,
    "noise": noise.run,
    "limits": limits.run,
    "proposal": proposal.run,
    "reuse": reuse.run,
    "people": people.run,
}
_PARTS_OF_FORMAT_1: Parts = {
    "cannon": cannon.run,
    "tuning": tuning_v1.run,
    "curves": curves.run,
    "variance": variance.run,
    "noise": noise.run,
}
_LAST_IN_REPORT = "cannon", "tuning"  # the report opens with the arm's results
_PARTS_WITH_PEGASUS = {"tuning", "curves", "variance"}


def run_study(
    folder: Path,
    task: Task | None,
    asked: dict[str, Any],
    only: Sequence[str] | None,
    *,
    workers: int,
    scheduler: str | None,
    resume: bool,
    progress: Progress,
) -> list[Claim]:
    """Run the parts named in `only`, write the report, and return the verdicts on the claims.

    `asked` holds fields of `Settings`. On resuming, whatever is not given is read from the folder,
    and parts that were finished before stay in the report.
    """
    stored = _read_manifest(folder) if resume and (folder / MANIFEST).exists() else {}
    task = task or stored.get("task") or Task()
    if task.controller.takes_positions:
        raise OcheError(
            "the study is about learning under torque noise, but this arm takes positions; "
            "to compare methods on it, use `oche sweep --estimators`"
        )
    settings = Settings(**stored.get("settings", {}) | asked)
    if only is None:
        parts = stored.get("parts", list(PARTS))
    else:
        parts = [choose("part", name, PARTS) for name in only]
    version = stored.get("version", FORMAT_VERSION)
    procedure = _procedure(folder, version, parts)
    whole_number("workers", workers, 1, MAX_WORKERS)
    _check_batch_sizes(task, settings, parts)

    with (
        open_runner(workers, scheduler) as runner,
        owned_folder(folder, MANIFEST, resume) as begun_before,
    ):
        finished: list[str] = []
        if begun_before:
            stored = _read_manifest(folder)  # again, now that no other process can change it
            check_same(folder, stored["settings"], asdict(settings), stored["task"], task)
            finished = stored["finished"]
        parts = [name for name in PARTS if name in parts or name in finished]
        manifest = {
            "settings": asdict(settings),
            "parts": parts,
            "finished": finished,
            "task": task_record(task),
        }
        files = ReportFiles(folder, stored.get("written"))
        write_record(folder / MANIFEST, version, manifest)
        study = Study(task, settings, stored_results(folder / "jobs", runner, progress), version)
        sections = {name: procedure[name](study) for name in parts}
        claims = _claims_of(sections)
        report = _report(study, sections, claims)
        write_report(report, folder / PAGE, fixed_columns={"claims": Claim._fields})
        manifest |= {"finished": parts, "written": files.digests()}
        write_record(folder / MANIFEST, version, manifest)
    return claims


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    record = read_record(path, FORMAT_VERSION, ("settings", "parts", "finished", "task"))
    with refusing_damage(path):
        as_stored = json.loads(read_text(path, MAX_RECORD_BYTES))
        return record | {
            "version": as_stored.get("format_version", 1),
            "task": Task.from_text(**record["task"]),
            "settings": asdict(Settings(**record["settings"])),
        }


def _procedure(folder: Path, version: int, wanted: Sequence[str]) -> Parts:
    """Return the parts of this format, which must include all that are wanted."""
    procedure = _PARTS_OF_FORMAT_1 if version == 1 else PARTS
    for name in wanted:
        if name not in procedure:
            raise OcheError(
                f"{folder} is a study of format {version}, which has no part {name!r}; "
                "use a new folder"
            )
    return procedure


def _check_batch_sizes(task: Task, settings: Settings, parts: Sequence[str]) -> None:
    """Refuse batches too large to log, or too small for PEGASUS, before any work is done."""
    largest_batch = settings.samples
    if "variance" in parts:
        largest_batch = max(largest_batch, *variance.SIZES)
    check_log_size(task, largest_batch)
    if _PARTS_WITH_PEGASUS.intersection(parts):
        scenarios(task.policy_scale.size, settings.samples)


def _claims_of(sections: Mapping[str, Section]) -> list[Claim]:
    """Collect the parts' claims, with all the measures of one claim next to each other."""
    claims = [claim for section in sections.values() for claim in section.claims]
    statements = [claim.claim for claim in claims]
    return sorted(claims, key=lambda claim: statements.index(claim.claim))


def _report(study: Study, sections: Mapping[str, Section], claims: Sequence[Claim]) -> Report:
    texts = ["# The study", _introduction(study)]
    if claims:
        texts.append(_claims_text(study, claims))
    tables = {"claims": [claim._asdict() for claim in claims]}
    figures: dict[str, bytes] = {}
    for name in sorted(sections, key=lambda name: name in _LAST_IN_REPORT):
        texts.append(sections[name].text)
        tables |= sections[name].tables
        figures |= sections[name].figures
    return Report(paragraphs(*texts) + "\n", figures, tables, lines=[])


def _introduction(study: Study) -> str:
    settings = study.settings
    task = "the reference task" if study.task == Task() else f"the task stored in {MANIFEST}"
    return (
        "`oche study` wrote this page. It repeats the experiments of Lawrence, Cowan and Russell "
        f"(UAI 2003) on {task}. Each method has {settings.episodes} training runs (episodes) of "
        f"{settings.steps} steps of {settings.samples} throws, with seed {settings.seed} and the "
        f"{settings.engine} engine. Ranges in brackets and bands in figures are 95% intervals."
    )


def _claims_text(study: Study, claims: Sequence[Claim]) -> str:
    rows = [[claim.claim, claim.measure, _effect_text(claim), claim.verdict] for claim in claims]
    if study.version == 1:
        measure_of_learning = (
            "An episode's learning error is the geometric mean of its held-out RMS miss at steps "
            "1, 2, 3, 5, 7, 10, 20 and so on."
        )
    else:
        measure_of_learning = (
            "A ratio of misses is a geometric mean over all episodes, including diverged ones. "
            "Its interval does not include the uncertainty of the tuning."
        )
    return paragraphs(
        "## The paper's claims",
        markdown_table(["Claim", "Measure", "Effect", "Verdict"], rows),
        f"A claimed gain is reproduced if the interval of its ratio lies below {NEGLIGIBLE}, and "
        "not reproduced if it lies above. For “does not help” it is the other way round. Ratios "
        f"are paired by seed. {measure_of_learning}",
        "The error of direction is 1 − cos of the angle between an estimate and the true gradient. "
        "Unlike the squared error, it does not reward merely shrinking an estimate, which a larger "
        f"step size would undo. {data_links('claims')}",
    )


def _effect_text(claim: Claim) -> str:
    if claim.low == claim.high:
        return f"{claim.effect:.2f} (exact)"
    return Interval(claim.effect, claim.low, claim.high).text()
