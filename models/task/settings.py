"""The sections of a task, with each key's default and range. `Task` checks how they fit together.

The ranges are wide. They are there to catch a value in the wrong unit, not to judge a design.
"""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from oche.models.arm.body import BODIES, DE_LEVA, SHOULDER_HEIGHT, arm_urdf
from oche.models.errors import OcheError
from oche.models.task import validators
from oche.models.task.validators import (
    CENTIMETRES,
    MILLISECONDS,
    PERCENT,
    Numbers,
    in_range,
    one_of,
)
from oche.models.task.validators import DEGREES as DEGREES

LARGEST_ANGLE = 12.6
"""In rad. A knot may lie well past a joint's range, but not by more than two turns."""
LARGEST_SPEED = 1000
"""In rad/s. It stands for no limit."""

_Name = Annotated[str | None, PlainValidator(validators.name_or_path)]
_Names = Annotated[tuple[str, ...] | None, PlainValidator(validators.joint_names)]
_Positions = Annotated[
    tuple[tuple[str, float], ...] | None, PlainValidator(validators.joint_positions)
]
_Boolean = Annotated[bool, PlainValidator(validators.boolean)]
_Height = Annotated[float, in_range(0, 20, "m", CENTIMETRES)]
_Angles = Annotated[float | Numbers, in_range(-6.3, 6.3, "rad", DEGREES, depth=1)]
_PerJoint = Annotated[float | Numbers, in_range(0, 1e9, depth=1)]
_Speeds = Annotated[float | Numbers | None, in_range(1e-3, LARGEST_SPEED, "rad/s", depth=1)]
_RangeEnds = Annotated[
    float | Numbers | None, in_range(-LARGEST_ANGLE, LARGEST_ANGLE, "rad", DEGREES, depth=1)
]
_ServoTimes = Annotated[float | Numbers, in_range(0, 1, "s", MILLISECONDS, depth=1)]

_DRAG_COEFFICIENT = "a drag coefficient, but this is the deceleration over the squared speed"
LARGEST_DRAG = 0.5
"""In 1/m. It is over twice a shuttlecock's."""
KEYS_OF_INTERFACE = {
    "torque": (
        "arm.stops",
        "arm.lag",
        "arm.friction",
        "arm.damping",
        "arm.cancel_gravity",
        "controller.kp",
        "controller.kd",
        "controller.feedback",
        "noise.multiplicative",
    ),
    "position": ("arm.servo_delay", "arm.servo_lag", "arm.servo_damping"),
}
"""The keys that mean something only under one `controller.interface`."""


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class ArmSettings(Section):
    sex: Annotated[str, one_of("sex", DE_LEVA)] = "male"
    height: Annotated[float, in_range(0.5, 3, "m", f"feet, {CENTIMETRES}")] = 1.741
    mass: Annotated[float, in_range(5, 500, "kg", "grams")] = 73.0
    body: Annotated[str, one_of("body", BODIES)] = "planar"
    urdf: _Name = None
    tip: _Name = None
    joints: _Names = None
    hold: _Positions = None
    base_height: _Height = SHOULDER_HEIGHT
    start: _Angles = (-0.5, 2.4, 0.6)
    stops: _PerJoint = (300.0, 300.0, 40.0)
    lag: Annotated[float | Numbers, in_range(0, 0.5, "s", MILLISECONDS, depth=1)] = 0.0
    friction: Annotated[float | Numbers, in_range(0, 1e4, "N·m", depth=1)] = 0.0
    damping: Annotated[float | Numbers | None, in_range(0, 1e4, "N·m·s/rad", depth=1)] = None
    max_speed: _Speeds = None
    max_acceleration: Annotated[float | Numbers | None, in_range(0, 1e6, "rad/s²", depth=1)] = None
    max_jerk: Annotated[float | Numbers | None, in_range(0, 1e9, "rad/s³", depth=1)] = None
    min_angle: _RangeEnds = None
    max_angle: _RangeEnds = None
    cancel_gravity: _Boolean = False
    servo_delay: _ServoTimes = 0.0
    servo_lag: _ServoTimes = 0.02
    servo_damping: Annotated[float | Numbers, in_range(0.1, 100, depth=1)] = 1.0
    gripper_delay: Annotated[float, in_range(-0.5, 1, "s", MILLISECONDS)] = 0.0
    tool_offset: Annotated[Numbers, PlainValidator(validators.tool_offset)] = (0.0, 0.0, 0.0)

    def body_urdf(self) -> str:
        """The URDF of the human arm that these settings describe, whether or not it is used."""
        return arm_urdf(self.sex, self.height, self.mass, self.body)


class ControllerSettings(Section):
    interface: Annotated[str, one_of("interface", KEYS_OF_INTERFACE)] = "torque"
    rate: Annotated[float | None, in_range(5, 10_000, "Hz")] = None
    kp: _PerJoint = (40.0, 20.0, 3.0)
    kd: _PerJoint = (2.5, 1.2, 0.1)
    feedback: _Boolean = True
    knots: Annotated[int, PlainValidator(validators.knot_count)] = 3
    duration: Annotated[float, in_range(0.01, 10, "s", MILLISECONDS)] = 0.2
    dt: Annotated[float, in_range(1e-6, 0.1, "s", MILLISECONDS)] = 0.002
    initial_policy: Annotated[Any, in_range(-1e9, 1e9, depth=2)] = (
        (-0.3, -0.1, 0.1),
        (2.3, 2.0, 1.3),
        (0.6, 0.4, 0.0),
    )
    keep_limits: _Boolean = False

    @property
    def takes_positions(self) -> bool:
        return self.interface == "position"

    @property
    def unused_keys(self) -> tuple[str, ...]:
        """The task's keys that belong to the other interface."""
        return KEYS_OF_INTERFACE["torque" if self.takes_positions else "position"]


class NoiseSettings(Section):
    additive: _PerJoint = (3.0, 1.8, 0.3)
    multiplicative: Annotated[Any, in_range(-3, 3, "", PERCENT, depth=3)] = 0.2
    release: Annotated[float, in_range(0, 0.5, "s", MILLISECONDS)] = 0.01
    angle_sensor: Annotated[float | Numbers, in_range(0, 0.3, "rad", DEGREES, depth=1)] = 0.0
    velocity_sensor: Annotated[float | Numbers, in_range(0, 10, "rad/s", DEGREES, depth=1)] = 0.0
    torque_sensor: Annotated[float | Numbers, in_range(0, 3, "", PERCENT, depth=1)] = 0.0


class BoardSettings(Section):
    distance: Annotated[float, in_range(0.01, 50, "m", CENTIMETRES)] = 2.37
    height: _Height = 1.73
    lateral: Annotated[float | None, in_range(-5, 5, "m", CENTIMETRES)] = None
    kind: Annotated[str, one_of("kind", ("dartboard", "bin"))] = "dartboard"
    aim: Annotated[str | Numbers, PlainValidator(validators.aim_point)] = "bull"
    drag: Annotated[float, in_range(0, LARGEST_DRAG, "1/m", _DRAG_COEFFICIENT)] = 0.0
    ball_radius: Annotated[float | None, in_range(1e-3, 0.3, "m", CENTIMETRES)] = None


SECTIONS: dict[str, type[Section]] = {
    "arm": ArmSettings,
    "controller": ControllerSettings,
    "noise": NoiseSettings,
    "board": BoardSettings,
}
KEYS = [f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields]

_S = TypeVar("_S", bound=Section)


def validated(kind: type[_S], name: str, values: dict[str, Any]) -> _S:
    """Make the section called `name`, or raise an error that names its first bad key."""
    try:
        return kind(**values)
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0]
        problem = first["msg"].removeprefix("Value error, ")
        raise OcheError(f"{name}.{key}: {problem}") from None
