"""The command `oche study`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from oche.cli import options
from oche.cli.console import report, resumable
from oche.common.progress import stage_progress

_PARTS = "cannon, tuning, curves, variance, weighting, noise, limits, proposal, reuse and people"

_Out = Annotated[
    Path, Option(metavar="DIR", help="The study's folder: new, empty, or one to resume.")
]
_Only = Annotated[
    str | None,
    Option(
        metavar="PARTS", help=f"The parts to run, joined by commas, from {_PARTS}.  [default: all]"
    ),
]
_Episodes = Annotated[
    int | None,
    Option(metavar="N", help="The number of training runs of each method.  [default: 100]"),
]
_Steps = Annotated[
    int | None, Option(metavar="N", help="The number of learning steps in a run.  [default: 100]")
]
_Samples = Annotated[
    int | None, Option(metavar="N", help="The number of throws in a step.  [default: 100]")
]


def study(
    out: _Out,
    only: _Only = None,
    episodes: _Episodes = None,
    steps: _Steps = None,
    samples: _Samples = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    preset: options.Preset = None,
    seed: options.OptionalSeed = None,
    engine: options.JobEngine = None,
    workers: options.JobWorkers = None,
    resume: options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Repeat the paper's experiments and write a report."""
    from oche.study.run import run_study

    asked = options.given(episodes=episodes, steps=steps, samples=samples, seed=seed, engine=engine)
    parts = None if only is None else only.split(",")
    with resumable(out, resume), stage_progress(True) as progress:
        claims = run_study(
            out,
            options.chosen_task(config, preset),
            asked,
            parts,
            workers=options.workers_or_all_cores(workers),
            scheduler=scheduler,
            resume=resume,
            progress=progress,
        )
    page = out / "report.md"
    values = {"report": page, "claims": [claim._asdict() for claim in claims]}
    lines = [
        f"{claim.verdict:<15} {claim.claim} ({claim.measure} = {claim.effect:.2f})"
        for claim in claims
    ]
    report(as_json, values, *lines, f"Wrote {page}")
