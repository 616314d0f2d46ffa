"""How an arm learns to throw darts under motor noise, after Lawrence, Cowan and Russell (UAI 2003).

Names load on first use, so that the command line starts at once and logs can be read without an
engine.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from oche.moved import Redirection

if TYPE_CHECKING:
    from oche.analysis.command import analyse
    from oche.common.evaluation import Evaluation, evaluate
    from oche.common.problems import throw
    from oche.comparing.command import compare
    from oche.estimators import Estimate, Features, estimate
    from oche.fitted_arm.correction import Correction
    from oche.lab.calibration import calibrate
    from oche.models.errors import OcheError, OcheWarning
    from oche.models.records.history import History
    from oche.models.task import Task
    from oche.showing.command import render
    from oche.simulation.cannon import Cannon
    from oche.simulation.problem import Problem
    from oche.sweeping.command import sweep
    from oche.training.learner import Learner
    from oche.training.loop import Result
    from oche.training.run import train

__version__ = "0.1.0"
__all__ = [
    "Cannon",
    "Correction",
    "Estimate",
    "Evaluation",
    "Features",
    "History",
    "Learner",
    "OcheError",
    "OcheWarning",
    "Problem",
    "Result",
    "Task",
    "analyse",
    "calibrate",
    "compare",
    "estimate",
    "evaluate",
    "render",
    "sweep",
    "throw",
    "train",
]

sys.meta_path.append(Redirection())

_HOMES = {
    "sweeping.command": ("sweep",),
    "comparing.command": ("compare",),
    "analysis.command": ("analyse",),
    "estimators": ("Estimate", "Features", "estimate"),
    "fitted_arm.correction": ("Correction",),
    "lab.calibration": ("calibrate",),
    "models.errors": ("OcheError", "OcheWarning"),
    "models.records.history": ("History",),
    "models.task": ("Task",),
    "simulation.cannon": ("Cannon",),
    "simulation.problem": ("Problem",),
    "common.evaluation": ("Evaluation", "evaluate"),
    "common.problems": ("throw",),
    "showing.command": ("render",),
    "training.learner": ("Learner",),
    "training.loop": ("Result",),
    "training.run": ("train",),
}

if not TYPE_CHECKING:  # a type checker would take every misspelt name for valid

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(f"oche.{home}"), name))
        if name == "gym":
            return import_module("oche.gym")
        raise AttributeError(f"module 'oche' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
