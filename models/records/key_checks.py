"""Checks that a history's arrays hold finite numbers, in shapes that agree with each other."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from oche.models.arrays import Array, Integers
from oche.models.errors import OcheError
from oche.models.records.wording import for_episodes

Symbols = tuple[str, ...]
"""The names of an array's axes, such as ("N", "T", "J")."""
Shape = tuple[int, ...]

_POSITIVE_KEYS = ("dt", "policy_scale", "miss_scale", "response_scale", "release_time")
_AXIS_NAMES = {
    "N": "throw",
    "T": "step",
    "T+1": "step",
    "J": "joint",
    "P": "parameter",
    "M": "matrix",
}
_DERIVED_SIZES = {"T+1": ("T", 1, 1), "2J": ("J", 2, 0)}
"""Each is (base, factor, offset), for a size of factor·base + offset."""


class NotFinite(OcheError):
    """A value is NaN or infinite. In training, the policy may have made the system unstable."""


def check_arrays(
    arrays: Mapping[str, Array], declared: Mapping[str, Symbols], finite: bool, throws: bool
) -> None:
    """Refuse arrays that break their `declared` shapes. Messages speak of `throws`, or episodes."""
    symbols = _symbols_in_use(arrays, declared)
    sizes = _agreed_sizes(tuple((key, array.shape, symbols[key]) for key, array in arrays.items()))
    for key, array in arrays.items():
        if array.dtype.kind not in "iuf":
            raise OcheError(f"{key!r} in the history must hold real numbers, not {array.dtype}")
        if finite and not np.isfinite(array).all():
            message = _not_finite(key, array, symbols[key], arrays.get("steps"))
            raise NotFinite(message if throws else for_episodes(message))
        if key in _POSITIVE_KEYS and array.min() <= 0:
            raise OcheError(f"{key!r} in the history must be above zero")
    if "steps" in arrays:
        message = _steps_error(np.asarray(arrays["steps"]), sizes.get("T", np.inf))
        if message:
            raise OcheError(message if throws else for_episodes(message))


def _symbols_in_use(
    arrays: Mapping[str, Array], declared: Mapping[str, Symbols]
) -> dict[str, Symbols]:
    """The declared axes of each key, without those that the log omits.

    A planar log omits D. A `du_dpi` that all episodes share omits N, and a context of one value C.
    """
    witness = "dmiss_dx" if "dmiss_dx" in arrays else "miss"
    is_planar = witness not in arrays or arrays[witness].ndim != len(declared[witness])
    symbols = {}
    for key, array in arrays.items():
        omitted = "D" if is_planar else None
        if array.ndim < len(declared[key]):
            omitted = {"du_dpi": "N", "context": "C"}.get(key, omitted)
        symbols[key] = tuple(symbol for symbol in declared[key] if symbol != omitted)
    return symbols


def _steps_error(steps: Integers, most: float) -> str:
    rule = f"'steps' in the history must be whole numbers from 1 to T = {most}"
    if steps.dtype.kind != "i":
        return rule
    wrong = np.flatnonzero((steps < 1) | (steps > most))
    if wrong.size:
        return f"{rule}, but is {steps[wrong[0]]} at throw {wrong[0]} (counting from 0)"
    return ""


def _not_finite(key: str, array: Array, symbols: Symbols, steps: Array | None) -> str:
    """Say where the first value that is not finite stands."""
    message = f"{key!r} in the history holds a value that is not finite (NaN or infinity)"
    if not symbols:
        return message
    indices = np.unravel_index(np.argmin(np.isfinite(array)), array.shape)
    axes = [_AXIS_NAMES.get(symbol, "entry") for symbol in symbols]
    place = ", ".join(f"{axis} {index}" for axis, index in zip(axes, indices))
    message += f", first at {place} (counting from 0)"
    if steps is None or steps.dtype.kind != "i" or symbols[:2] != ("N", "T"):
        return message
    if indices[1] >= steps[indices[0]]:
        message += "; fill the entries after the last step with zeros"
    return message


@lru_cache
def _agreed_sizes(keys: tuple[tuple[str, Shape, Symbols], ...]) -> Mapping[str, int]:
    """The sizes N, T, J and so on. A key whose shape disagrees with them is refused."""
    sizes = _majority_sizes(keys)
    for key, shape, symbols in keys:
        if shape != tuple(sizes.get(symbol) for symbol in symbols):
            wanted = f"({', '.join(_with_size(symbol, sizes) for symbol in symbols)})"
            if key == "du_dpi" and "N" not in symbols:
                wanted += ", or (N, T, J, P) for a policy that depends on the state"
            raise OcheError(f"{key!r} in the history has the shape {shape}, but must be {wanted}")
        if 0 in shape and key != "noise_c":
            raise OcheError(f"{key!r} in the history is empty")
    return {symbol: int(size) for symbol, size in sizes.items()}


def _majority_sizes(keys: tuple[tuple[str, Shape, Symbols], ...]) -> dict[str, float]:
    """Take each size as most of the shapes have it, so that an error blames the odd key out."""
    votes: dict[str, list[float]] = {}
    for _, shape, symbols in keys:
        if len(shape) != len(symbols):
            continue
        for symbol, size in zip(symbols, shape):
            base, factor, offset = _DERIVED_SIZES.get(symbol, (symbol, 1, 0))
            votes.setdefault(base, []).append((size - offset) / factor)
    sizes = {symbol: max(values, key=values.count) for symbol, values in votes.items()}
    sizes["3"] = 3
    for symbol, (base, factor, offset) in _DERIVED_SIZES.items():
        if base in sizes:
            sizes[symbol] = sizes[base] * factor + offset
    return sizes


def _with_size(symbol: str, sizes: Mapping[str, float]) -> str:
    if symbol.isdigit() or symbol not in sizes:
        return symbol
    return f"{symbol} = {sizes[symbol]:g}"
