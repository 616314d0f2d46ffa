"""What a study's parts are given, and what they give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from oche.models.errors import choose, whole
from oche.models.limits import MAX_EPISODES, MAX_SAMPLES, MAX_SEED, MAX_STEPS
from oche.models.task import Task
from oche.simulation.engines import ENGINES
from oche.study.claims import Claim
from oche.study.jobs import Job, Record


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's size. The effort of every part grows with `episodes`."""

    episodes: int = 100
    steps: int = 100
    samples: int = 100
    seed: int = 0
    engine: str = "compiled"

    def __post_init__(self) -> None:
        whole("episodes", self.episodes, 1, MAX_EPISODES)
        whole("steps", self.steps, 1, MAX_STEPS)
        whole("samples", self.samples, 5, MAX_SAMPLES)
        whole("seed", self.seed, 0, MAX_SEED)
        object.__setattr__(self, "engine", choose("engine", self.engine, ENGINES))


@dataclass(frozen=True)
class Study:
    task: Task
    settings: Settings
    folder: Path
    results: Callable[[str, Sequence[Job]], list[Record]]
    """Runs jobs under a heading, and gives their results in order."""
    step_sizes: dict[str, float] = field(default_factory=dict)
    """By estimator, once `tuning` has run."""


class Section(NamedTuple):
    text: str
    """Markdown for the report."""
    claims: Sequence[Claim] = ()


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])
