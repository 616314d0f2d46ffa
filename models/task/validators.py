"""Checks of one setting at a time, which pydantic calls. Each returns the value as it is stored.

A `ValueError` here says what is wrong with the value. `settings.validated` adds the key's name.
"""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from pydantic import PlainValidator

from oche.models.errors import choose, whole_number
from oche.models.props import beds
from oche.models.sizes import MAX_KNOTS

Numbers = tuple[float, ...]

# What a number that is too large may have been meant as. Each completes "it looks like ...".
CENTIMETRES = "centimetres or millimetres, but lengths are in metres"
MILLISECONDS = "milliseconds, but times are in seconds"
DEGREES = "degrees, but angles are in radians"
PERCENT = "a percentage, but 20% is written 0.2"

_NEARLY_OVERFLOWING = 1e300  # A larger number counts as infinite, since an int may not fit a float.
_LARGEST_HELD_POSITION = 7  # rad or m: a little over one turn
_LARGEST_AIM_OFFSET = 1  # m from the middle of the target
_LARGEST_TOOL_OFFSET = 1  # m along each axis


def in_range(
    low: float, high: float, unit: str = "", hint: str = "", depth: int = 0
) -> PlainValidator:
    """Accept a number from `low` to `high`, or lists of such that are nested up to `depth` deep."""

    def check(value: object, depth_left: int) -> Any:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if depth_left and isinstance(value, list | tuple):
            return tuple(check(item, depth_left - 1) for item in value)
        return _number(value, low, high, unit, hint)

    return PlainValidator(lambda value: check(value, depth))


def one_of(kind: str, options: Iterable[str]) -> PlainValidator:
    return PlainValidator(lambda value: choose(kind, value, options))


def knot_count(value: object) -> int:
    return whole_number("the number of knots", value, 1, MAX_KNOTS)


def name_or_path(value: object) -> str:
    text = value.__fspath__() if hasattr(value, "__fspath__") else value
    if not isinstance(text, str) or not text:
        raise ValueError(f"must be a name in quotes, not {value!r}")
    if re.search(r"[\b\t\n\f\r]", text):
        raise ValueError(
            f"in {text!r} a backslash was read as an escape; "
            "write the path with / or in 'single quotes'"
        )
    return text


def joint_names(value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        raise ValueError(f'must be a list of names, such as ["shoulder", "elbow"], not {value!r}')
    return tuple(map(name_or_path, value))


def joint_positions(value: Any) -> tuple[tuple[str, float], ...] | None:
    """Turn a table of joints and positions into sorted pairs, since settings are immutable."""
    is_pairs = isinstance(value, tuple) and all(np.shape(pair) == (2,) for pair in value)
    if not (isinstance(value, Mapping) or is_pairs):
        raise ValueError(
            f"must be a table of joints and positions, such as {{ jaw = 0.2 }}, not {value!r}"
        )
    largest = _LARGEST_HELD_POSITION
    pairs = [
        (name_or_path(name), _number(position, -largest, largest, "rad or m", DEGREES))
        for name, position in dict(value).items()
    ]
    return tuple(sorted(pairs)) or None


def boolean(value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "false"):
        raise ValueError(f"must be true or false, not {value!r}")
    return word == "true"


def aim_point(value: Any) -> str | Numbers:
    """Accept "bull", a scoring region such as "T20", or two offsets from the target's middle."""
    if isinstance(value, list | tuple | np.ndarray) and len(value) == 2:
        largest = _LARGEST_AIM_OFFSET
        return tuple(_number(offset, -largest, largest, "m", CENTIMETRES) for offset in value)
    name = str(value).upper().replace(" ", "")
    if name == "BULL":
        return "bull"
    if name not in beds():
        raise ValueError(
            'must be "bull", a bed such as "T20", "D16" or "S5", or [right, up] in m, '
            f"not {value!r}"
        )
    return name


def tool_offset(value: Any) -> Numbers:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 3:
        raise ValueError(f"must be [x, y, z] in m, not {value!r}")
    largest = _LARGEST_TOOL_OFFSET
    return tuple(_number(offset, -largest, largest, "m", CENTIMETRES) for offset in value)


def _number(value: object, low: float, high: float, unit: str, hint: str) -> float:
    number = _finite_number(value)
    if low <= number <= high:
        return number
    if number < 0 <= low:
        raise ValueError(f"must not be negative, but is {number:g}")
    allowed = f"from {low:g} to {high:g} {unit}".rstrip()
    message = f"must be {allowed}, but is {number:g}"
    if hint and abs(number) > high:
        message += f"; it looks like {hint}"
    raise ValueError(message)


def _finite_number(value: Any) -> float:
    if isinstance(value, str):
        if re.search(r"\d,\d", value):
            raise ValueError(f"{value!r} has a decimal comma; write a point, and no quotes")
        raise ValueError(f"must be a bare number, not the text {value!r}")
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number:
        raise ValueError(f"must be a number, not {value!r}")
    if abs(value) >= _NEARLY_OVERFLOWING:
        raise ValueError("must be a finite number, not infinity")
    if math.isnan(value):
        raise ValueError("must be a finite number, not NaN")
    return float(value)
