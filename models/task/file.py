"""The TOML text of a task: reading it with helpful errors, and writing it with its comments."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from oche.models.errors import STRICT_SIMILARITY, OcheError, check_version, closest
from oche.models.task.settings import KEYS, SECTIONS

FORMAT_VERSION = 1
Sections = dict[str, dict[str, Any]]

_COMMENTS = {
    "arm.sex": "de Leva's table, scaled to the body below; unused if `urdf` is set",
    "arm.height": "m",
    "arm.mass": "kg",
    "arm.body": '"planar" has 3 joints, and "spatial" 7',
    "arm.urdf": "instead of the body; relative to this file",
    "arm.tip": "the link whose origin holds the dart",
    "arm.joints": "those that throw; if left out, every turning joint from the root to `tip`",
    "arm.hold": "rad or m, where the others are fixed; if left out, at 0 or the nearest limit",
    "arm.base_height": "m, of the URDF's root; on the body, the shoulder",
    "arm.start": "rad, from the root outwards; on the body, positive turns the hand up and back",
    "arm.stops": "N·m/rad, of the springs that push back past a joint's range",
    "arm.lag": "s: the time constant with which a motor's torque follows its command",
    "arm.friction": "N·m, against each joint's motion",
    "arm.damping": "N·m·s/rad; if left out, the URDF's",
    "arm.max_speed": "rad/s; if left out, the URDF's. Only `keep_limits` and reports read it",
    "arm.max_acceleration": "rad/s², of the set-points; 0 for a joint without a limit",
    "arm.max_jerk": "rad/s³, likewise. With it, the set-points are smoothed",
    "arm.min_angle": "rad; this and `max_angle` narrow the URDF's ranges for `keep_limits`",
    "arm.cancel_gravity": "true: the plant holds the arm up, as a robot's firmware does",
    "arm.servo_delay": "s: the dead time before a joint answers its set-point",
    "arm.servo_lag": "s by which a joint then trails a set-point that moves steadily",
    "arm.servo_damping": "the damping ratio of that response; from 1 up it is two lags",
    "arm.gripper_delay": "s from the gripper's command to the release; it is commanded so early",
    "arm.tool_offset": "m from `tip` to where the dart really is, along that link's axes",
    "controller.interface": 'the robot takes "torque", or "position" for a servo of its own',
    "controller.rate": "Hz, of the table that `calibrate` writes; if left out, about 1/dt",
    "controller.keep_limits": "true: learners keep the joints' limits, and avoid collisions",
    "controller.kp": "N·m/rad",
    "controller.kd": "N·m·s/rad",
    "controller.feedback": "false: the spline is the torque itself (paper, 4.1)",
    "controller.knots": "per joint, evenly spaced up to `duration`",
    "controller.duration": "s, also the mean release time",
    "controller.dt": "s",
    "controller.initial_policy": "a row a joint; if left out, it follows `knots` and `feedback`",
    "noise": "standard deviations; torque noise is stated for a 2 ms step and scales with 1/√dt",
    "noise.additive": "N·m",
    "noise.multiplicative": "of each joint's command; a list of C_j matrices is accepted too",
    "noise.release": "s",
    "noise.angle_sensor": "rad, on what the controller and the log see",
    "noise.velocity_sensor": "rad/s",
    "noise.torque_sensor": "error of the logged noise n_t, as a share of `additive`",
    "board.distance": "m from the arm's root, along +x; z is up",
    "board.height": "m",
    "board.lateral": "m to the thrower's left; if left out, in a planar arm's plane, or else 0",
    "board.kind": 'or "bin", a level target whose rim is at `height`',
    "board.aim": 'or a bed such as "T20", or [right, up] in m',
    "board.drag": "1/m: the air's deceleration over speed²; 0.018 for a tennis ball",
    "board.ball_radius": "m; with it, `keep_limits` makes sure that the ball leaves the open hand",
}
_POSITION_COMMENTS = _COMMENTS | {
    "noise": "standard deviations; additive noise is stated for a 2 ms step and scales with 1/√dt",
    "noise.additive": "rad, on the set-point",
    "noise.angle_sensor": "rad, on what the log sees",
}
_COMMENT_COLUMN = 28  # characters to which a line is padded before its comment
# A key that is not set is written as a comment, with one of these values.
_EXAMPLES = {
    "arm.urdf": "my_arm.urdf",
    "arm.tip": "tool",
    "arm.joints": ["a", "b"],
    "arm.hold": {"jaw": 0.2},
    "arm.damping": 0.1,
    "arm.max_speed": 2.0,
    "arm.max_acceleration": 10.0,
    "arm.max_jerk": 5000.0,
    "arm.min_angle": -3.0,
    "arm.max_angle": 3.0,
    "controller.rate": 500.0,
    "board.lateral": 0.0,
    "board.ball_radius": 0.02,
}
# At these values a key is written as a comment, so that releases without it can open the file.
_OPTIONAL = {
    "arm.body": "planar",
    "arm.lag": 0.0,
    "arm.friction": 0.0,
    "arm.cancel_gravity": False,
    "arm.gripper_delay": 0.0,
    "arm.tool_offset": (0.0, 0.0, 0.0),
    "controller.interface": "torque",
    "controller.keep_limits": False,
    "board.kind": "dartboard",
    "board.aim": "bull",
    "board.drag": 0.0,
}

_SECTION_NAMES = ", ".join(f"[{name}]" for name in SECTIONS)
_SWITCH = re.compile(r"(?im)^(\s*(?:feedback|keep_limits|cancel_gravity)\s*=\s*)(true|false)\b")
_LONGEST_QUOTE = 80  # characters of a line that a message repeats
_SYNTAX_MISTAKES = {
    r"=\s*[-+]?\d+,\d": "has a decimal comma; write a point",
    r"\\": "has a backslash; write the path with / or in 'single quotes'",
    "[“”‘’−–\u00a0]": "has a typographic quote, dash or space; type a plain one",
    r"(?i)[=,\[]\s*[-+]?(nan|inf|infinity)\b": (
        "has NaN or infinity, but every number must be finite"
    ),
    r"[=,\[]\s*[-+]?(\.\d|\d+\.(?!\d))": (
        "has a bare decimal point; write a digit on each side of it"
    ),
    r"=\s*(?!(true|false)$)[A-Za-z][\w./-]*$": (
        'has a bare word; write text in "quotes", and a switch as true or false'
    ),
}
"""Patterns of common mistakes in a line, with what to say. The first that matches is reported."""


def parse_toml(text: str) -> Sections:
    """Read the sections of a task file. Names and switches may be in any letter case."""
    text = _SWITCH.sub(lambda switch: switch[1] + switch[2].lower(), text)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise OcheError(_syntax_message(text, error)) from None
    document = _with_lower_case_keys(document)
    check_version("the task file", document.pop("format_version", 1), FORMAT_VERSION)
    return known_sections(document)


def known_sections(document: Mapping[str, Any]) -> Sections:
    """Every section, empty if it was left out. An unknown section or key is refused."""
    sections: Sections = {name: {} for name in SECTIONS}
    for name, table in _with_lower_case_keys(document).items():
        _check_section(name, table)
        sections[name] = _with_lower_case_keys(table, prefix=f"{name}.")
        for key in sections[name]:
            full_key = f"{name}.{key}"
            if full_key not in KEYS:
                raise OcheError(f"unknown key {full_key!r}; {_key_advice(name, key)}")
    return sections


def _check_section(name: str, table: object) -> None:
    if not isinstance(table, Mapping):
        if name in SECTIONS:
            raise OcheError(f"{name} must be a section, [{name}], with keys below it")
        raise OcheError(f"unknown key {name!r} outside any section; {_key_advice('', name)}")
    if name not in SECTIONS:
        meant = closest(name, SECTIONS)
        advice = f"did you mean [{meant}]?" if meant else f"the sections are {_SECTION_NAMES}"
        raise OcheError(f"unknown section {name!r}; {advice}")


def _with_lower_case_keys(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        lower_key = str(key).lower()
        if lower_key in lowered:
            raise OcheError(f"{prefix}{key} is given twice")
        lowered[lower_key] = value
    return lowered


def _key_advice(section: str, key: str) -> str:
    """Suggest a key of this section, or else a very similar one of another, or list the choices."""
    own_keys = list(SECTIONS[section].model_fields) if section else []
    full_keys = {full_key.partition(".")[2]: full_key for full_key in reversed(KEYS)}
    meant = closest(key, own_keys)
    if meant and key not in full_keys:
        return f"did you mean {section}.{meant}?"
    meant = closest(key, full_keys, STRICT_SIMILARITY)
    if meant:
        return f"did you mean {full_keys[meant]}?"
    if section:
        return f"the keys of [{section}] are {', '.join(own_keys)}"
    return f"the sections are {_SECTION_NAMES}"


def _syntax_message(text: str, error: Exception) -> str:
    """Quote the line at which the TOML parser failed, and name the likely mistake in it."""
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    uncommented, _, _ = lines[number - 1].partition("#")
    line = uncommented.strip()[:_LONGEST_QUOTE]
    causes = (cause for pattern, cause in _SYNTAX_MISTAKES.items() if re.search(pattern, line))
    cause = next(causes, f"is not valid TOML: {error}")
    return f"line {number}, {line!r}, {cause}"


def format_toml(sections: Sections) -> str:
    """Write a task file that reads back to exactly these values."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    takes_positions = sections["controller"].get("interface") == "position"
    comments = _POSITION_COMMENTS if takes_positions else _COMMENTS
    for name, table in sections.items():
        lines += ["", _with_comment(f"[{name}]", comments.get(name))]
        for key, value in table.items():
            line = _setting_line(name, key, value)
            lines.append(_with_comment(line, comments.get(f"{name}.{key}")))
    return "\n".join(lines) + "\n"


def _setting_line(section: str, key: str, value: object) -> str:
    full_key = f"{section}.{key}"
    if value is None:
        return f"# {key} = {_literal(_EXAMPLES[full_key])}"
    line = f"{key} = {_literal(value)}"
    return f"# {line}" if value == _OPTIONAL.get(full_key) else line


def _literal(value: object) -> str:
    """Write a value in TOML. That differs from JSON only in tables and in the character DEL."""
    if isinstance(value, dict):
        pairs = [f"{_literal(key)} = {_literal(item)}" for key, item in value.items()]
        return "{ " + ", ".join(pairs) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _with_comment(line: str, comment: str | None) -> str:
    return f"{line:<{_COMMENT_COLUMN}}  # {comment}" if comment else line
