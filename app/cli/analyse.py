"""The command `oche analyse`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from oche.cli import options
from oche.cli.console import report
from oche.common.progress import progress_bar

_Out = Annotated[Path, Option(metavar="DIR", help="The folder for the page: new or empty.")]
_Source = Annotated[
    Path | None,
    Argument(
        metavar="[RUN or LOG]",
        help="A run folder, a log (.npz or CSV), or a CSV file of hits or from motion capture. "
        "Without it, the task's initial policy is analysed.",
    ),
]
_Radius = Annotated[
    float, Option(metavar="M", help="A dart within this distance of the aim is on target.")
]
_Force = Annotated[bool, Option("--force", help="Replace an earlier analysis in the folder.")]


def analyse(
    out: _Out,
    source: _Source = None,
    radius: _Radius = 0.05,
    config: options.Config = None,
    preset: options.Preset = None,
    seed: options.Seed = 0,
    force: _Force = False,
    as_json: options.Json = False,
) -> None:
    """Explain why the darts miss and where to aim, in a page with figures and tables."""
    from oche.analysis import command

    task = options.chosen_task(config, preset)
    with progress_bar("Analysing") as bar:
        analysis = command.analyse(
            source, task=task, out=out, radius=radius, seed=seed, force=force, progress=bar
        )
    page = out / command.PAGE
    values = {
        "noise_budget_m": analysis.noise_budget_m,
        "window_s": analysis.window_s,
        "costs_m": analysis.costs_m,
        "spread_m": analysis.spread_m,
        "bias_m": analysis.bias_m,
        "best_aim_m": analysis.best_aim_m,
        "expected_score": analysis.expected_score,
        "expected_score_interval": analysis.expected_score_interval,
        "doubts": analysis.doubts,
        "report": page,
    }
    report(as_json, values, *analysis.lines, f"Wrote {page}")
