"""PEGASUS (Ng and Jordan, 2000): forward differences between policies that meet the same noise.

A scenario is one draw of all the noise of a throw. Every policy is thrown once in each scenario, so
the noise cancels in the differences. That needs a simulator: the caller makes the throws that
`planned_policies` asks for, and PEGASUS is not among the estimators that read a history.
"""

import numpy as np

from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import squeeze_axis

DIFFERENCE = 1e-4
"""The default finite-difference step of each parameter, in units of its scale."""
_FLAT = (
    "no response changed over the finite differences of pegasus, so its gradient is zero; for a "
    "response that jumps, such as a hit or a miss, try a larger `difference`, such as 0.1"
)


def scenarios(parameters: int, samples: int) -> int:
    """How many noise scenarios `samples` throws pay for."""
    if samples <= parameters:
        raise OcheError(
            f"pegasus runs {parameters + 1} policies at each step, so samples must be at least "
            f"{parameters + 1}, not {samples}"
        )
    return samples // (parameters + 1)


def planned_policies(policy: Array, steps: Array) -> Array:
    """The policy, then a neighbour at each parameter's finite-difference step: (P + 1, P)."""
    offsets = np.vstack([np.zeros_like(steps), np.diag(steps)])
    return policy + offsets


def pegasus(responses: Array, steps: Array, misses: Array | None = None) -> Estimate:
    """The gradient from the responses (P + 1, scenarios) of `planned_policies`.

    With their `misses` (P + 1, scenarios, D), the same throws also give each scenario's ∂miss/∂π,
    which `gauss-newton` needs.
    """
    jacobians = None
    if misses is not None:
        jacobians = squeeze_axis(_differences(misses, steps))
    terms = _differences(responses, steps)
    return Estimate(terms, slopes=jacobians, doubts=() if terms.any() else (_FLAT,))


def _differences(values: Array, steps: Array) -> Array:
    """Forward differences of values (P + 1, ...), with the parameters on the last axis."""
    changes = values[1:] - values[0]
    return np.moveaxis(changes, 0, -1) / steps
