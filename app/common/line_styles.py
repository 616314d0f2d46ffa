"""How each learning method is drawn, in every figure that compares them."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

# These are the colours of Okabe and Ito, which colour-blind readers can tell apart.
ORANGE = "#e69f00"
SKY_BLUE = "#56b4e9"
GREEN = "#009e73"
BLUE = "#0072b2"
VERMILION = "#d55e00"
PURPLE = "#cc79a7"
GREY = "#8c8c8c"
BLACK = "#111111"

# A weighted estimator has the colour of its plain form, and is dashed.
_STYLES: dict[str, dict[str, Any]] = {
    "reinforce": {"color": GREY},
    "baseline": {"color": ORANGE},
    "weighted-baseline": {"color": ORANGE, "linestyle": "--"},
    "surface": {"color": BLUE},
    "weighted-surface": {"color": BLUE, "linestyle": "--"},
    "surface, noise-sum": {"color": PURPLE},
    "surface, leave-one-out": {"color": SKY_BLUE, "linestyle": ":"},
    "pegasus": {"color": GREEN},
    "fitted-dynamics": {"color": BLACK, "linewidth": 2.6},
}


def line_style(method: str) -> dict[str, Any]:
    """Return Matplotlib's keywords for this method's line."""
    return dict(_STYLES.get(method, {"color": VERMILION}))


def distinct_styles(methods: Sequence[str]) -> list[dict[str, Any]]:
    """Return a style for each method. One that has none, or comes again, gets a spare one."""
    spares = cycle(product(("-", "-.", ":"), (VERMILION, PURPLE, SKY_BLUE)))
    styles = []
    for place, method in enumerate(methods):
        if method in _STYLES and method not in methods[:place]:
            styles.append(line_style(method))
        else:
            dashes, colour = next(spares)
            styles.append({"color": colour} | ({} if dashes == "-" else {"linestyle": dashes}))
    return styles
