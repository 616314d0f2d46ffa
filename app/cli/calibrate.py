"""The command `oche calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from oche.cli import options
from oche.cli.console import report
from oche.models.errors import OcheError

_Out = Annotated[
    Path, Option(metavar="DIR", help="A new folder for the corrected task and the next throw.")
]
_Logs = Annotated[
    list[Path] | None,
    Argument(
        metavar="LOG",
        help="CSV logs or recordings, histories or earlier calibrations. "
        "Without any, the first throw is written.",
    ),
]
_RoughModel = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A task file with your rough model. Without it, the earlier calibration's is used.",
    ),
]
_Target = Annotated[
    str | None,
    Option(
        metavar="X,Y,Z", help="Throw next at a target with this centre, in m. Needs no new log."
    ),
]
_Landings = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A CSV file with the miss of each throw, in the order of the logs, if they lack it.",
    ),
]


def calibrate(
    out: _Out,
    logs: _Logs = None,
    config: _RoughModel = None,
    preset: options.Preset = None,
    landings: _Landings = None,
    target: _Target = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Correct a model from a robot's logs, and write its next throw."""
    from oche.lab import calibration
    from oche.training.run_folder import NEXT_THROW

    centre = None if target is None else _point(target)
    model = options.chosen_task(config, preset)
    result = calibration.calibrate(
        logs or [], out=out, model=model, target=centre, landings=landings, seed=seed
    )
    values = {**result.record(), "out": out}
    next_throw = out / NEXT_THROW
    report(as_json, values, *result.lines(), f"Wrote {out}; throw {next_throw}")


def _point(text: str) -> list[float]:
    try:
        x, y, z = map(float, text.strip("()[] ").replace("−", "-").split(","))
    except ValueError:
        raise OcheError(
            f"--target takes x, y and z in m with decimal points, as in 1.5,-0.2,0.3, not {text!r}"
        ) from None
    return [x, y, z]
