"""Check that a log's response is −‖miss‖². The methods that model the miss maximise no other."""

import numpy as np

from oche.estimators.checks.excerpt import usable
from oche.models.arrays import Array, squared_norm
from oche.models.records.history import History, by_axis

_SLACK = 2e-3
"""The relative difference that always passes. It covers storage in half precision."""
_SINGLE_PRECISION = 2e-7
"""The relative error of a decimal number that was stored in single precision."""
_MOST_DIGITS = 12
"""Rounding to more decimals or significant digits than this is not looked for."""


def objective_warnings(history: History, method: str) -> tuple[str, ...]:
    """A warning if the log's objective is not −‖miss‖², since `method` would ignore it."""
    if _response_differs(history):
        ignored = "'response', which is not −miss² in this log"
    elif _has_command_cost(history):
        ignored = "the cost on the command that 'dresponse_du' describes"
    else:
        return ()
    return (
        f"{method} minimises the squared miss, and ignores {ignored}; "
        "to maximise your own response, use a likelihood-ratio estimator such as surface",
    )


def is_squared_miss(history: History) -> bool:
    """Whether the log has a miss, and its response is −‖miss‖²."""
    return usable(history, "miss", "response") and not _response_differs(history)


def _has_command_cost(history: History) -> bool:
    if not usable(history, "steps", "dresponse_du"):
        return False
    taken = np.arange(history.dresponse_du.shape[1]) < history.steps[:, None]
    return bool((history.dresponse_du.any(axis=2) & taken).any())


def _response_differs(history: History) -> bool:
    """Whether some response is further from −‖miss‖² than the rounding of the two explains."""
    if not usable(history, "miss", "response"):
        return False
    miss = by_axis(history.miss)
    with np.errstate(all="ignore"):
        square = squared_norm(miss)
        allowed = squared_norm(abs(miss) + _rounding_error(miss)) - square
        allowed += _rounding_error(history.response)
        allowed += _SLACK * (square + square.mean())
        return bool((abs(history.response + square) > allowed).any())


def _rounding_error(values: Array) -> Array:
    """How far each value may be off, if all were rounded to some decimals or significant digits."""
    is_zero = values == 0
    exponents = np.floor(np.log10(np.where(is_zero, 1.0, abs(values))))
    leading_place = 10**exponents
    mantissas = values / leading_place
    by_decimals = _last_place(values)
    by_digits = np.where(is_zero, 0.0, _last_place(mantissas) * leading_place)
    return np.maximum(by_decimals, by_digits) / 2


def _last_place(values: Array) -> float:
    """The largest of 1, 0.1, 0.01 and so on of which all values are multiples, or else zero."""
    for decimals in range(_MOST_DIGITS):
        remainders = abs(values - values.round(decimals))
        if (remainders <= _SINGLE_PRECISION * abs(values)).all():
            return 10.0**-decimals
    return 0.0
