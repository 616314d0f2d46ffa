"""The command `oche sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from oche.cli import options
from oche.cli.console import report, resumable

_Out = Annotated[
    Path, Option(metavar="DIR", help="The sweep's folder: new, empty, or one to resume.")
]
_Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=A,B",
        help="The values to try for a key of the task, as in noise.release=0.005,0.01. "
        "Repeat it for more keys.",
    ),
]
_Bodies = Annotated[
    list[str] | None,
    Option(
        "--body",
        metavar="M,KG,SEX",
        help="A body's height, mass and sex, as in 1.6,55,female. Repeat it for more bodies.",
    ),
]
_Estimators = Annotated[
    str | None,
    Option(
        metavar="X,Y",
        help=f"The learning methods, from {options.METHOD_NAMES}.  [default: that of train]",
    ),
]
_Seeds = Annotated[
    int | None,
    Option(metavar="N", help="The number of runs of each method in each cell.  [default: 10]"),
]
_FirstSeed = Annotated[
    int | None, Option(metavar="N", help="The first of the seeds.  [default: 0]")
]


def sweep(
    out: _Out,
    settings: _Settings = None,
    bodies: _Bodies = None,
    estimators: _Estimators = None,
    seeds: _Seeds = None,
    steps: options.Steps = None,
    samples: options.Samples = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    preset: options.Preset = None,
    seed: _FirstSeed = None,
    engine: options.JobEngine = None,
    workers: options.JobWorkers = None,
    resume: options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Train over a grid of task keys, bodies, estimators and seeds."""
    from oche.sweeping import command
    from oche.sweeping.grid import parse_settings

    asked = options.given(
        estimators=estimators, seeds=seeds, seed=seed, steps=steps, samples=samples, engine=engine
    )
    with resumable(out, resume):
        result = command.sweep(
            options.chosen_task(config, preset),
            parse_settings(settings) if settings else None,
            bodies=bodies or None,
            out=out,
            resume=resume,
            workers=options.workers_or_all_cores(workers),
            scheduler=scheduler,
            **asked,
        )
    table = out / "results.csv"
    page = out / command.PAGE
    values = {"results": table, "report": page, "summary": result.tables["summary"]}
    report(as_json, values, *result.lines, f"Wrote {table} and {page}")
