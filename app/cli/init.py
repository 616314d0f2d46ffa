"""The command `oche init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from oche.cli import options
from oche.cli.console import report
from oche.models.errors import OcheError

_File = Annotated[Path, Argument(metavar="[FILE]", help="The task file to write.")]
_Urdf = Annotated[Path | None, Option(metavar="FILE", help="Make the settings suit this arm.")]
_Tip = Annotated[
    str | None,
    Option(metavar="LINK", help="The link that holds the dart. Without it, one is chosen."),
]
_KeepLimits = Annotated[
    bool | None,
    Option(
        "--keep-limits/--no-keep-limits",
        help="Throw within the URDF's limits, into a bin if a dartboard is too far. "
        "This is the default, except for an unbranched planar arm.",
    ),
]
_Interface = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="What the robot takes: torque, or position for a servo of its own. "
        "The default is torque, unless the URDF has no masses.",
    ),
]
_Rate = Annotated[
    float | None, Option(metavar="HZ", help="How often the robot takes a row of its table.")
]
_Limits = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="MoveIt's joint_limits.yaml, with the robot's speeds, accelerations and jerks.",
    ),
]
_BallRadius = Annotated[
    float | None,
    Option(metavar="M", help="Throw a ball of this size into a bin. The default fits the hand."),
]
_Height = Annotated[
    float | None, Option(metavar="M", help="Make the settings suit a body of this height.")
]
_Mass = Annotated[
    float | None, Option(metavar="KG", help="The body's mass. The default suits the height.")
]
_Sex = Annotated[
    str | None, Option(metavar="NAME", help="The body's sex: male (default) or female.")
]


def init(
    file: _File = Path("task.toml"),
    urdf: _Urdf = None,
    tip: _Tip = None,
    keep_limits: _KeepLimits = None,
    interface: _Interface = None,
    rate: _Rate = None,
    limits: _Limits = None,
    ball_radius: _BallRadius = None,
    height: _Height = None,
    mass: _Mass = None,
    sex: _Sex = None,
    preset: options.Preset = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented task file."""
    from oche.models.records.files import check_writable
    from oche.models.task import Task
    from oche.setup.own_arm import describe_choices, task_for_arm
    from oche.setup.own_body import task_for_body

    own_body = bool(options.given(sex=sex, height=height, mass=mass))
    if urdf is None and tip is not None:
        raise OcheError("--tip names a link of the arm given with --urdf")
    if urdf is None and keep_limits is not None:
        raise OcheError(
            "--keep-limits goes with --urdf; in any other task file, set controller.keep_limits"
        )
    of_robot = options.given(interface=interface, rate=rate, limits=limits, ball=ball_radius)
    if urdf is None and of_robot:
        raise OcheError(
            "--interface, --rate, --limits and --ball-radius describe the robot given with --urdf"
        )
    if urdf is not None and (own_body or preset is not None):
        raise OcheError(
            "--preset, --height, --mass and --sex make an arm, so they do not go with --urdf"
        )
    if _names_an_arm(file, urdf):
        raise OcheError(
            f"{file} names an arm, not the task file to write; try: oche init task.toml --urdf FILE"
        )
    if limits is not None and file.resolve() == limits.resolve():
        raise OcheError(f"{file} holds the limits; name another task file to write")
    check_writable(file, overwrite=force)

    if urdf is not None:
        task = task_for_arm(urdf, tip, keep_limits, interface, rate, limits, ball_radius)
        lines = [*describe_choices(task), f"Wrote {file}"]
    elif own_body:
        task = task_for_body(Task.preset(preset or "paper"), sex, height, mass)
        arm = task.arm
        lines = [f"Wrote {file} for a {arm.sex} body of {arm.height:g} m and {arm.mass:g} kg"]
    else:
        task = Task.preset(preset or "paper")
        lines = [f"Wrote {file}"]
    task.save(file)
    values = {
        "file": file,
        "joints": task.joint_names,
        "tip": task.chain.tip,
        "held": dict(task.arm.hold or ()),
    }
    report(as_json, values, *lines)


def _names_an_arm(file: Path, urdf: Path | None) -> bool:
    """Whether writing the task to `file` could replace the user's description of an arm."""
    if file.suffix.lower() in (".urdf", ".xacro"):
        return True
    return urdf is not None and file.resolve() == urdf.resolve()
