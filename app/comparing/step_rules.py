"""How a step rule, which is an optimizer with its step size and cap, is named and described."""

from oche.common.report import Row
from oche.estimators.options import Options
from oche.estimators.paper.pegasus import DIFFERENCE
from oche.optimise.optimizers import LONGEST_ASCENT
from oche.training.method import Method


def rule_name(method: Method) -> str:
    """Name a step rule, and what is tuned with it, within a job's name. Defaults are left out."""
    words = [f"{method.step_size:g}"]
    if method.optimizer == "adam":
        words.append("adam")
    if method.cap != LONGEST_ASCENT:
        words.append(f"cap{method.cap:g}")
    if method.options.k2 != Options.k2:
        words.append(f"k{method.options.k2:g}")
    if method.difference != DIFFERENCE:
        words.append(f"difference{method.difference:g}")
    return "-".join(words)


def step_columns(method: Method) -> Row:
    """Describe a method's step rule as cells of a table. Only `ascent` has a cap."""
    cap = method.cap if method.optimizer == "ascent" else ""
    return {"step_size": method.step_size, "optimizer": method.optimizer, "cap": cap}


def step_text(method: Method) -> str:
    """Describe a method's step rule in words, such as "ascent 0.05, cap 0.1"."""
    text = f"{method.optimizer} {method.step_size:g}"
    if method.optimizer == "ascent":
        text += f", cap {method.cap:g}"
    if method.difference != DIFFERENCE:
        text += f", difference {method.difference:g}"
    return text
