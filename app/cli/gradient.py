"""The command `oche gradient`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from oche.cli import options
from oche.cli.console import report
from oche.models.errors import OcheError, normalised_name, warn

if TYPE_CHECKING:
    from oche import Estimate, History

_Log = Annotated[
    Path,
    Argument(metavar="LOG", help="A history (.npz), or a CSV file with a row for each time step."),
]
_Estimator = Annotated[
    str, Option(metavar="NAME", help=f"The estimator: one of {options.ESTIMATOR_NAMES}.")
]
_TaskOfTable = Annotated[
    Path | None, Option(metavar="FILE", help="The task in which a CSV file's throws were made.")
]


def gradient(
    file: _Log,
    estimator: _Estimator = "surface",
    features: options.Features = None,
    k2: options.K2 = None,
    fit: options.Fit = None,
    config: _TaskOfTable = None,
    preset: options.Preset = None,
    as_json: options.Json = False,
) -> None:
    """Estimate the gradient from logged throws, without a simulator."""
    from oche.estimators import estimate

    history = _read_history(file, config, preset)
    result = estimate(history, estimator, **options.given(features=features, k2=k2, fit=fit))
    values = {
        "gradient": result.gradient,
        "standard_error": result.standard_error,
        "throws": len(result.terms),
        "fit_quality": result.fit_quality,
        "lag_s": result.lag,
        "doubts": result.doubts,
    }
    report(as_json, values, *_lines(result, estimator))


def _read_history(file: Path, config: Path | None, preset: str | None) -> "History":
    """Read a stored history, or make one from a table and the task that the options name."""
    from oche.models.records.history import History
    from oche.training.sources import open_log

    log = open_log(file)
    if isinstance(log, History):
        if config is not None or preset is not None:
            warn(f"{file} carries all that is needed, so the task is not used; it serves CSV files")
        return log
    task = options.chosen_task(config, preset)
    if task is None:
        raise OcheError(
            f"{file} is not an .npz history; a table needs the task of its throws: "
            "pass --config FILE"
        )
    if task.controller.takes_positions:
        raise OcheError(
            f"{file} is the log of an arm that takes positions, so it shows no motor noise, which "
            "a gradient needs; `oche calibrate` learns without it"
        )
    history = History.from_table(file, task)
    if history.noise is None:
        raise OcheError(
            f"{file} lacks the columns tau_JOINT, the disturbed commands, which a gradient needs; "
            "`oche calibrate` learns without them"
        )
    return history


def _lines(result: "Estimate", estimator: str) -> list[str]:
    """A table of the gradient's components, and what else the estimator found."""
    lines = [f"{'parameter':>9}  {'gradient':>12}  {'standard error':>14}"]
    for index, (value, error) in enumerate(zip(result.gradient, result.standard_error)):
        lines.append(f"{index:>9}  {value:>12.5g}  {error:>14.3g}")
    if result.fit_quality is not None:
        lines.append(f"Fit quality {result.fit_quality:.3f} (1 is a perfect fit)")
    if result.lag is not None and result.lag.any():
        lags = ", ".join(f"{1000 * lag:.3g}" for lag in result.lag)
        lines.append(f"The motors lag by {lags} ms")
    if normalised_name(estimator).startswith("weighted"):
        lines.append(
            "Weighting shrinks the gradient towards zero; the standard errors leave that bias out."
        )
    return lines
