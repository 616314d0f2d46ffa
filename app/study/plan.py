"""What each part of a study is given, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from oche.common.jobs import Job, Record, Results, grouped
from oche.common.report import Row
from oche.models.errors import choose, whole_number
from oche.models.sizes import MAX_EPISODES, MAX_SAMPLES, MAX_SEED, MAX_STEPS
from oche.models.task import Task
from oche.simulation.engines.registry import ENGINES
from oche.study.claims import Claim
from oche.training.method import Method

FORMAT_VERSION = 2
FIGURE_WIDTH = 1760  # pixels

_PAPER_EPISODES = 100
_EARLY_STEPS = 10  # the shorter of the two budgets at which methods are compared
_MIN_SAMPLES = 5  # throws in a batch

Key = TypeVar("Key")


@dataclass(frozen=True)
class Settings:
    """The size of a study; by default that of the paper. Every part grows with `episodes`."""

    episodes: int = _PAPER_EPISODES
    steps: int = 100
    samples: int = 100
    seed: int = 0
    engine: str = "compiled"

    def __post_init__(self) -> None:
        whole_number("episodes", self.episodes, 1, MAX_EPISODES)
        whole_number("steps", self.steps, 1, MAX_STEPS)
        whole_number("samples", self.samples, _MIN_SAMPLES, MAX_SAMPLES)
        whole_number("seed", self.seed, 0, MAX_SEED)
        object.__setattr__(self, "engine", choose("engine", self.engine, ENGINES))

    @property
    def early(self) -> "Settings":
        """The same settings with the shorter budget."""
        return replace(self, steps=min(_EARLY_STEPS, self.steps))

    @property
    def budgets(self) -> list[int]:
        """The numbers of steps after which methods are compared."""
        return sorted({self.early.steps, self.steps})

    @property
    def effort(self) -> int:
        """The factor on the sizes of measurements that stop growing at the paper's size."""
        return min(self.episodes, _PAPER_EPISODES)

    @property
    def throws(self) -> int:
        """The number of throws in one episode."""
        return self.steps * self.samples


@dataclass(frozen=True)
class Study:
    """A study in progress."""

    task: Task
    settings: Settings
    results: Results
    version: int = FORMAT_VERSION
    """The folder's format. It fixes the procedure, so that a stored study keeps its numbers."""
    tuned: dict[tuple[str, int], Method] = field(default_factory=dict)
    """The best method for each (estimator, budget). The part `tuning` fills it in."""

    def keyed(self, heading: str, jobs: Mapping[Key, Job]) -> dict[Key, Record]:
        """Return `results` under the keys of the jobs."""
        return dict(zip(jobs, self.results(heading, list(jobs.values()))))

    def grouped(self, heading: str, groups: Mapping[Key, Sequence[Job]]) -> dict[Key, list[Record]]:
        return grouped(self.results, heading, groups)


@dataclass(frozen=True)
class Section:
    """One part's share of the report. Tables and figures are keyed as in `Report`."""

    text: str
    tables: dict[str, list[Row]] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)
    claims: Sequence[Claim] = ()
