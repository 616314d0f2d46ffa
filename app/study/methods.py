"""The methods that the study compares, their names, and the paper's claims about their ranking."""

from collections.abc import Callable, Mapping

from oche.common.statistics import Interval
from oche.comparing.step_rules import rule_name
from oche.models.arrays import Array
from oche.study import claims
from oche.training import registry
from oche.training.method import Method

LIKELIHOOD_RATIO = ("reinforce", "baseline", "weighted-baseline", "surface", "weighted-surface")
PAPER = (*LIKELIHOOD_RATIO, "pegasus")
OURS = "fitted-dynamics"
METHODS = tuple(name for name, kind in registry.METHODS.items() if not kind.corrects_model)


def label(name: str) -> str:
    """Return an estimator's name for tables and legends."""
    if name in METHODS and name not in PAPER:
        return f"{name} (not in the paper)"
    return name


def file_name(method: Method) -> str:
    """Name a method within a job's name."""
    return f"{method.estimator}-{rule_name(method)}"


def ranking_claims(
    measure: str, errors: Mapping[str, Array], ratio: Callable[[Array, Array], Interval]
) -> list[claims.Claim]:
    """Judge the paper's ranking, from each method's errors under the same seeds.

    PEGASUS is compared with the likelihood-ratio estimator that comes closest to it.
    """

    def pegasus_over(name: str) -> float:
        return ratio(errors["pegasus"], errors[name]).value

    rival = max(LIKELIHOOD_RATIO, key=pegasus_over)
    comparisons = (
        (claims.gain, "The surface beats the baseline", "surface", "baseline"),
        (claims.gain, "Weighting helps the surface", "weighted-surface", "surface"),
        (claims.no_gain, "Weighting does not help the baseline", "weighted-baseline", "baseline"),
        (claims.gain, "PEGASUS is the best of the paper's methods", "pegasus", rival),
    )
    return [
        judge(claim, f"{measure}: {top} / {bottom}", ratio(errors[top], errors[bottom]))
        for judge, claim, top, bottom in comparisons
    ]
