"""What a user's problem must give, and what `evaluate` and `train` see of any problem."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from oche.models.arrays import Array, squared_norm
from oche.models.errors import OcheError
from oche.models.records.history import History, response_spread
from oche.models.task import Task
from oche.simulation.demands import JointRecord


@runtime_checkable
class Problem(Protocol):
    """A noisy system with a policy. Any object with these two members is one.

    It may also have `policy_scale`: the size of a large change in each parameter, by default 1.
    """

    if TYPE_CHECKING:  # At run time, a property would keep a subclass from assigning to it.

        @property
        def initial_policy(self) -> ArrayLike: ...

    else:
        initial_policy: ArrayLike

    @abstractmethod
    def history(self, policy: Array, episodes: int, seed: int, /) -> History:
        """Run and log episodes. One seed must give one noise, whatever the policy."""


class Scores(NamedTuple):
    """How some episodes ended. Leading axes, if any, count policies."""

    response: Array
    """(..., N)."""
    miss: Array | None = None
    """(..., N, D), if there is one."""
    response_scale: float | None = None
    """The unit of the response, if the history of the first policy states one."""

    @classmethod
    def of_misses(cls, miss: Array) -> Self:
        return cls(-squared_norm(miss), miss)

    @property
    def unit(self) -> float:
        """The unit of the response, for a problem without a `miss_scale`."""
        return self.response_scale or response_spread(self.response)


class Simulator(ABC):
    """A problem with all that `evaluate` and `train` ask of it. `open_problem` makes one.

    The defaults suit a response of any scale. A subclass overrides them where it knows more.
    """

    noun: ClassVar[str] = "episodes"
    """What messages call its episodes."""
    default_estimator: ClassVar[str] = "surface"
    default_features: ClassVar[str | None] = None
    """None leaves the choice to each history's keys."""
    default_fit: ClassVar[str] = "leave-one-out"
    default_optimizer: ClassVar[str | None] = "adam"
    """It serves estimators whose own default is `ascent`. None keeps that."""
    is_trusted: ClassVar[bool] = False
    """Whether it is known to log without errors, and to repeat its noise."""

    @property
    @abstractmethod
    def initial_policy(self) -> Array:
        """The first policy, flat."""

    @property
    @abstractmethod
    def policy_scale(self) -> Array:
        """The units of the parameters in which step sizes and k² are stated."""

    @abstractmethod
    def history(self, policy: Array, episodes: int, seed: int, /) -> History:
        """Run and log episodes, as `Problem` says."""

    @abstractmethod
    def scores(self, policies: Array, episodes: int, seed: int) -> Iterator[Scores]:
        """Yield the scores of policies (K, P) under common noise, a chunk of episodes at a time."""

    def responses(self, policies: Array, episodes: int, seed: int) -> Array:
        """Return the responses (K, episodes) of policies (K, P) under common noise."""
        return np.hstack([chunk.response for chunk in self.scores(policies, episodes, seed)])

    @property
    def miss_scale(self) -> float | None:
        """The root of the response's unit. None takes that unit from the first batch."""
        return None

    @property
    def task(self) -> Task | None:
        """The dart-throwing task, if any. Only tasks have limits, models and run folders."""
        return None

    @property
    def uses_compiler(self) -> bool:
        """Whether its episodes load the compiler, so that estimators may as well use it too."""
        return False

    def check_batch_size(self, throws: int) -> None:  # noqa: B027
        """Refuse a batch that is too large to log, before any work is done."""


class AimingSimulator(Simulator):
    """A problem whose response is −‖miss‖². It is scored by its RMS miss in m."""

    noun = "throws"
    default_features = "noise-sum"
    default_fit = "batch"
    default_optimizer = None
    is_trusted = True

    @abstractmethod
    def misses(self, policies: Array, throws: int, seed: int) -> Iterator[Array]:
        """Yield the misses of policies (K, P) under common noise, in chunks (K, throws, D)."""

    def scores(self, policies: Array, episodes: int, seed: int) -> Iterator[Scores]:
        return map(Scores.of_misses, self.misses(policies, episodes, seed))

    @property
    def miss_scale(self) -> float:
        return 1.0

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The directions in which a miss is counted."""
        return ("long",)

    def widened_misses(
        self, policy: Array, throws: int, seed: int, factor: float
    ) -> Iterator[tuple[Array, Array]]:
        """Yield misses (N, D) with `factor` times the release jitter, and their weights."""
        raise OcheError("a proposal widens the release jitter, and this task has none")

    def tail_square(self, policy: Array, edge: float, throws: int, seed: int) -> float | None:
        """Return the mean squared miss of releases beyond `edge` standard deviations, if any."""
        return None

    def recording(self) -> tuple[Self, JointRecord | None]:
        """Return a copy that records its joints' peak demands, and the record, if any."""
        return self, None
