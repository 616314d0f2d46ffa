"""MoveIt's `joint_limits.yaml`, also as Universal Robots write it, as a task's settings."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from oche.models.arm.chain import Chain
from oche.models.errors import STRICT_SIMILARITY, OcheError, closest, quoted, warn
from oche.models.records.files import read_text
from oche.models.sizes import MAX_TASK_BYTES
from oche.models.task.settings import LARGEST_ANGLE, LARGEST_SPEED

_SWITCHES = {
    "min_position": "has_position_limits",
    "max_position": "has_position_limits",
    "max_velocity": "has_velocity_limits",
    "max_acceleration": "has_acceleration_limits",
    "max_deceleration": "has_deceleration_limits",
    "max_jerk": "has_jerk_limits",
    "max_effort": "has_effort_limits",
}
"""Each limit, and the key that turns it on or off."""
_OTHER_KEYS = ("min_velocity", "min_acceleration", "min_jerk", "min_effort", "has_soft_limits")
_KNOWN_KEYS = (*_SWITCHES, *_SWITCHES.values(), *_OTHER_KEYS)
_DEEPEST = 4  # levels above `joint_limits`, as in a file of ROS 2 parameters
_SUBSTITUTION = re.compile(r"\$\(.*?\)|\$\{.*?\}")  # such as $(arg arm_id), or ${prefix}
_FASTEST_IN_RADIANS = 50  # rad/s; a higher speed is more likely in degrees
_UNLIMITED = 1e6  # Some files write a huge number for a limit that is not set.


class _Loader(yaml.SafeLoader):
    """It knows xacro's tags for angles, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _angle(loader: _Loader, node: Any) -> float | str:
    """Read a tagged angle in rad. Text that is no number stays text, and is refused later."""
    text = str(loader.construct_scalar(node))
    try:
        return math.radians(float(text)) if node.tag == "!degrees" else float(text)
    except ValueError:
        return text


_Loader.add_constructor("!degrees", _angle)
_Loader.add_constructor("!radians", _angle)


class JointLimits(NamedTuple):
    """The entries of a file, by their joints' names."""

    path: Path
    entries: dict[str, Any]

    def settings_for(self, chain: Chain) -> dict[str, Any]:
        """The keys of `[arm]` that say what the file says. Elsewhere the URDF's limits stay."""
        by_joint = [self._limits(name) for name in self._entry_names(chain)]

        def column(key: str, otherwise: Any) -> Any:
            defaults = np.broadcast_to(otherwise, chain.joints)
            return np.array([own.get(key, default) for own, default in zip(by_joint, defaults)])

        settings = {}
        speeds = column("max_velocity", chain.max_speed)
        if np.isfinite(speeds).any():
            settings["max_speed"] = np.minimum(speeds, LARGEST_SPEED)
        accelerations = np.minimum(
            column("max_acceleration", np.inf), column("max_deceleration", np.inf)
        )
        jerks = column("max_jerk", np.inf)
        for key, values in (("max_acceleration", accelerations), ("max_jerk", jerks)):
            if np.isfinite(values).any():
                settings[key] = np.nan_to_num(values, posinf=0.0)
        lower = np.maximum(column("min_position", -np.inf), chain.soft_lower)
        upper = np.minimum(column("max_position", np.inf), chain.soft_upper)
        if not np.allclose([lower, upper], [chain.soft_lower, chain.soft_upper], rtol=0):
            settings["min_angle"] = np.maximum(lower, -LARGEST_ANGLE)
            settings["max_angle"] = np.minimum(upper, LARGEST_ANGLE)
        weaker = np.array(chain.names)[column("max_effort", np.inf) < chain.effort].tolist()
        if weaker:
            warn(
                f"{self.path}: the max_effort of {quoted(weaker)} is under the URDF's, but is not "
                "applied; write it into the URDF's <limit effort>"
            )
        return settings

    def _entry_names(self, chain: Chain) -> list[str | None]:
        """The file's name for each joint. It may lack the URDF's prefix, or a final `_joint`."""
        names: list[str | None] = []
        for joint in chain.names:
            alike = [
                name for name in self.entries if f"_{_stem(joint)}".endswith(f"_{_stem(name)}")
            ]
            names.append(joint if joint in self.entries else max(alike, key=len, default=None))
        missing = [joint for joint, name in zip(chain.names, names) if name is None]
        if len(missing) == chain.joints:
            raise OcheError(
                f"{self.path} names none of the joints that throw, {quoted(chain.names)}; it has "
                f"{quoted(self.entries)}"
            )
        if missing:
            warn(f"{self.path} lacks {quoted(missing)}, so only the URDF's limits apply there")
        return names

    def _limits(self, name: str | None) -> dict[str, float]:
        """The limits that are turned on. As in MoveIt, one without its switch counts."""
        entry = self.entries[name] or {} if name else {}
        owner = f"{self.path}, joint {name!r}"
        if not isinstance(entry, dict):
            raise OcheError(f"{owner}: must have keys such as max_velocity below it")
        for key in map(str, entry):
            if key not in _KNOWN_KEYS and (meant := closest(key, _KNOWN_KEYS, STRICT_SIMILARITY)):
                raise OcheError(f"{owner}: unknown key {key!r}; did you mean {meant}?")
        limits = {}
        for key, switch in _SWITCHES.items():
            is_on = _is_on(f"{owner}: {switch}", entry.get(switch, key in entry))
            value = _limit(f"{owner}: {key}", key, entry.get(key)) if is_on else None
            if value is not None:
                limits[key] = value
            elif is_on and key in ("max_acceleration", "max_jerk"):  # which the URDF cannot supply
                warn(f"{owner}: {key} is turned on, but has no value, so there is no such limit")
        return limits


def read_joint_limits(path: Path) -> JointLimits:
    text = read_text(path, MAX_TASK_BYTES)
    try:
        documents = list(yaml.load_all(text.expandtabs(), _Loader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise OcheError(f"{path}, line {line}, is not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise OcheError(f"{path} is not a YAML file") from None
    found = [entries for document in documents for entries in _sections(document, _DEEPEST)]
    if len(found) != 1:
        raise OcheError(
            f"{path} must have one section `joint_limits` with the joints below it, as MoveIt's "
            f"joint_limits.yaml has, but has {len(found) or 'none'}"
        )
    return JointLimits(path, {str(name): entry for name, entry in found[0].items()})


def _sections(document: object, depth: int) -> Iterator[dict[Any, Any]]:
    """Yield each `joint_limits` that has entries."""
    if not isinstance(document, dict) or depth < 0:
        return
    for key, value in document.items():
        if key == "joint_limits" and isinstance(value, dict) and value:
            yield value
        else:
            yield from _sections(value, depth - 1)


def _stem(name: str) -> str:
    return _SUBSTITUTION.sub("", name).lower().replace("/", "_").strip("_").removesuffix("_joint")


def _is_on(what: str, value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "false", "1", "0"):
        raise OcheError(f"{what} must be true or false, not {value!r}")
    return word in ("true", "1")


def _limit(what: str, key: str, value: object) -> float | None:
    """Check a value. It is None if the file leaves it out, or writes it as a limit of 0."""
    if value is None:
        return None
    try:
        number = float(str(value))  # YAML 1.1 takes 5e3 for text
    except ValueError:
        number = math.nan
    if math.isnan(number):
        advice = "; write a decimal point" if re.fullmatch(r"-?\d+,\d+", str(value)) else ""
        raise OcheError(f"{what} must be a number, not {value!r}{advice}")
    if abs(number) >= _UNLIMITED:
        return math.copysign(math.inf, number) if key.endswith("position") else math.inf
    largest = {"max_velocity": _FASTEST_IN_RADIANS}.get(key, math.inf)
    if key.endswith("position"):
        largest = LARGEST_ANGLE
    if abs(number) > largest:
        raise OcheError(f"{what} is {number:g}, which looks like degrees; write !degrees before it")
    if key.endswith("position"):
        return number
    if number < 0 and key != "max_deceleration":  # which is negative by convention
        raise OcheError(f"{what} must not be negative, but is {number:g}")
    return abs(number) or None
