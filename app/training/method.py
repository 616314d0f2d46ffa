"""The checked choice of estimator, optimizer and step size. `choose_method` makes one."""

from dataclasses import dataclass

from oche.estimators.options import Options
from oche.estimators.paper.pegasus import DIFFERENCE
from oche.estimators.registry import OwnEstimator
from oche.models.errors import warn
from oche.optimise.optimizers import LONGEST_ASCENT

OMITTED_SETTINGS = {"cap": LONGEST_ASCENT, "difference": DIFFERENCE}
"""These settings are stored only where they differ from these defaults."""


@dataclass(frozen=True)
class Method:
    """The settings of a learning method. `start_method` turns them into one that can learn."""

    estimator: str | OwnEstimator
    optimizer: str
    step_size: float
    options: Options
    cap: float = LONGEST_ASCENT
    """The longest step of `ascent`. The pickles and checkpoints of earlier releases lack it."""
    difference: float = DIFFERENCE
    """The finite-difference step of `pegasus`. Earlier releases' pickles lack it too."""

    def settings(self) -> dict[str, object]:
        """Return the arguments of `choose_method`, with a user's function as its name."""
        values = {**vars(self), **vars(self.options)}
        del values["options"]
        for key, default in OMITTED_SETTINGS.items():
            if values.get(key) == default:
                del values[key]
        return {key: own_name(value) if callable(value) else value for key, value in values.items()}

    def warn_of_unused(self) -> None:
        if self.difference != DIFFERENCE and self.estimator != "pegasus":
            warn("only pegasus uses `difference`")
        if self.cap != LONGEST_ASCENT and self.optimizer != "ascent":
            warn(f"{self.optimizer} ignores `cap`, which serves the optimizer ascent")


def own_name(function: object) -> str:
    return f"own function {getattr(function, '__qualname__', type(function).__qualname__)}"
