"""A history in brief: a row a throw, or a few lines."""

import textwrap
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from oche.models.arrays import squared_norm
from oche.models.errors import OcheError, plural
from oche.models.records.history import History, by_axis, has_episode_keys, holds_throws
from oche.models.records.wording import for_episodes

_PER_THROW_KEYS = (
    "steps",
    "release_time",
    "release_position",
    "release_velocity",
    "miss",
    "response",
    "context",
)
_LINE_WIDTH = 100  # characters
_KEYS_LABEL = "  keys     "


def miss_columns(axes: Sequence[str]) -> list[str]:
    """The names that tables give to the miss along a target's axes."""
    return ["miss"] if len(axes) == 1 else [f"miss_{axis}" for axis in axes]


def by_throw(history: History) -> dict[str, Any]:
    """Columns with an entry a throw. The release is named as in tables from motion capture."""
    present = [key for key in _PER_THROW_KEYS if getattr(history, key) is not None]
    if not present:
        raise OcheError(f"the history has none of the keys {', '.join(_PER_THROW_KEYS)}")
    history.require(*present, finite=False)
    throws = len(getattr(history, present[0]))
    row_name = "episode" if has_episode_keys(history) else "throw"
    columns: dict[str, Any] = {row_name: np.arange(throws)}
    names = {
        "release_position": ("x", "y", "z"),
        "release_velocity": ("vx", "vy", "vz"),
        "miss": _miss_names(history),
    }
    for key in present:
        values = by_axis(getattr(history, key))
        numbered = [f"{key}_{index}" for index in range(values.shape[1])]
        columns.update(zip(names.get(key, numbered if key == "context" else [key]), values.T))
    return columns


def _miss_names(history: History) -> list[str]:
    """Name the axes of the miss. Two are those of a target, and any others are numbered."""
    count = history.miss.shape[1] if np.ndim(history.miss) == 2 else 1
    if count != 2:
        return miss_columns([str(axis + 1) for axis in range(count)])
    return miss_columns(["right", "long" if _aims_at_bin(history) else "up"])


def _aims_at_bin(history: History) -> bool:
    with suppress(tomllib.TOMLDecodeError, KeyError, TypeError):
        return tomllib.loads(str(history.task))["board"]["kind"] == "bin"
    return False


def described(history: History) -> str:
    """Describe any history in a few lines. What is missing or malformed is left out."""
    title = f"History{_size_in_words(history)}"
    if holds_throws(history):
        lines = [title]
        describers = _miss_line, _release_line
    else:
        lines = [for_episodes(title)]
        describers = _response_line, _steps_line
    for describe in describers:
        with suppress(OcheError), np.errstate(all="ignore"):
            lines.append(describe(history))
    lines.append(_key_lines(history))
    return "\n".join(lines)


def _size_in_words(history: History) -> str:
    words = ""
    for key in (*_PER_THROW_KEYS, "u"):
        values = getattr(history, key)
        if np.ndim(values):
            words = f" of {_counted(len(values), 'throw')}"
    if np.ndim(history.u) == 3:
        _, steps, joints = history.u.shape
        words += f": {_counted(joints, 'joint')}, up to {_counted(steps, 'step')}"
        if isinstance(history.dt, float):
            words += f" of {1000 * history.dt:g} ms"
    return words


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {plural(noun, count)}"


def _response_line(history: History) -> str:
    history.require("response")
    response = history.response
    return f"  response {response.mean():.4g} on average, standard deviation {response.std():.3g}"


def _steps_line(history: History) -> str:
    history.require("steps")
    steps = history.steps
    if steps.min() == steps.max():
        return f"  steps    {steps.max():,} in every episode"
    return f"  steps    {steps.min():,} to {steps.max():,}, on average {steps.mean():,.1f}"


def _miss_line(history: History) -> str:
    history.require("miss")
    miss_cm = 100 * by_axis(history.miss)
    rms = np.sqrt(squared_norm(miss_cm).mean())
    means = []
    for mean, name in zip(miss_cm.mean(axis=0), _miss_names(history)):
        direction = name.removeprefix("miss").replace("_", " ")
        means.append(f"{mean:+.1f} cm{direction}")
    return f"  miss     {rms:.1f} cm RMS, on average {' and '.join(means)}"


def _release_line(history: History) -> str:
    history.require("release_time")
    times_ms = 1000 * history.release_time
    line = f"  release  after {times_ms.mean():.1f} ± {times_ms.std():.1f} ms"
    with suppress(OcheError):
        history.require("release_velocity")
        speeds = np.sqrt(squared_norm(history.release_velocity))
        line += f", at {speeds.mean():.2f} m/s"
    return line


def _key_lines(history: History) -> str:
    present = [key for key, value in vars(history).items() if value is not None]
    listed = ", ".join(key for key in present if key != "format_version")
    return textwrap.fill(
        listed or "none",
        _LINE_WIDTH,
        initial_indent=_KEYS_LABEL,
        subsequent_indent=" " * len(_KEYS_LABEL),
    )
