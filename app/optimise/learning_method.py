"""What `Learner` and `train` need of a way to learn."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

from numpy.typing import ArrayLike

from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import History
from oche.simulation.problem import Scores, Simulator


class Outcome(NamedTuple):
    """Of one batch that a method threw itself."""

    method: "LearningMethod | None"
    """After learning from the batch, or None if the throws or their gradient overflowed."""
    estimate: Estimate | None
    scores: Scores
    """Of the policy that `ask` gave."""
    throws: int


class LearningMethod(ABC):
    """An immutable value. Learning returns a new one, so a refused batch changes nothing."""

    remedy: ClassVar[str] = "a smaller step size"
    """What to try if it diverges."""
    correction: Any = None
    """The `Correction` of a method that corrects a model."""

    @abstractmethod
    def ask(self) -> Array:
        """The policy to throw next."""

    @abstractmethod
    def best(self) -> Array:
        """The policy to keep if learning stopped now."""

    @abstractmethod
    def tell(self, history: History) -> tuple[Self, Estimate]:
        """Learn from a log that was made elsewhere, and so must be checked."""

    @abstractmethod
    def step(self, problem: Simulator, samples: int, seed: int) -> Outcome:
        """Make at most `samples` throws of the problem, and learn from them."""

    def aimed_at(self, target: ArrayLike) -> Self:
        """The method whose target has this centre, with all that it has learnt."""
        raise OcheError("only fitted-arm has a model that carries over to another target")

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Its entries in a checkpoint's state, as JSON values."""

    @abstractmethod
    def restored(self, state: dict[str, Any]) -> Self:
        """The method that wrote this state. `self` is the same one before its first batch."""
