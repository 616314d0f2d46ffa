"""The settings that all estimators share, checked once."""

from dataclasses import dataclass

from oche.estimators.paper.features import FEATURES, FeatureMap, default_features
from oche.models.errors import choose, positive
from oche.models.records.history import History, has_episode_keys

FITS = ("batch", "leave-one-out")


@dataclass(frozen=True)
class Options:
    """Where `features` or `fit` is None, each history gets the default that suits it."""

    features: str | FeatureMap | None = "release-time"
    """The response surface's features Φ: a name in `FEATURES`, or a user's function."""
    k2: float = 10.0
    """The bound k² of equation (13), in (m²/rad)² for angle knots."""
    fit: str | None = "batch"
    """`batch` fits the surface on the throws that it corrects, as the paper does.

    That biases the gradient a little. `leave-one-out` corrects each throw by a fit to the others.
    """

    def __post_init__(self) -> None:
        if not (self.features is None or callable(self.features)):
            object.__setattr__(self, "features", choose("feature map", self.features, FEATURES))
        object.__setattr__(self, "k2", positive("k2", self.k2))
        if self.fit is not None:
            object.__setattr__(self, "fit", choose("fit", self.fit, FITS))

    def feature_map_for(self, history: History) -> FeatureMap:
        if self.features is None:
            return default_features(history)
        return self.features if callable(self.features) else FEATURES[self.features]

    def fit_for(self, history: History) -> str:
        """The bias of `batch` grows large with many features, or eligibilities with long tails."""
        if self.fit is not None:
            return self.fit
        return "leave-one-out" if has_episode_keys(history) else "batch"
