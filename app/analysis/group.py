"""A group of darts: the Gaussian that fits their hits, and the strays that do not belong to it.

`hits` is (darts, 2) throughout: right and up from the aim, in m.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from oche.analysis.score_map import resolvable
from oche.analysis.screening import Mask
from oche.common.statistics import Interval, mean
from oche.models.arrays import Array, squared_norm

_CORE_SHARE = 0.75  # of the darts: those nearest to the median, which are never strays
_FEWEST_IN_CORE = 4  # darts; fewer say too little about a covariance
_FALSE_ALARMS = 0.001  # the share of Gaussian groups in which some dart is taken for a stray
_NEAREST_STRAY = 0.03  # m from the centre; in a tight group, a nearer one may only be rounded
_SIGNIFICANCE = 0.05  # of the test for a bias
_TAILS = (0.975, 0.025)  # of a 95% interval; the upper χ² quantile gives its lower end


@dataclass(frozen=True, eq=False)
class Group:
    hits: Array
    is_stray: Mask

    @cached_property
    def members(self) -> Array:
        """The hits without the strays."""
        return self.hits[~self.is_stray]

    @cached_property
    def bias(self) -> Interval:
        """The group's centre, right and up from the aim."""
        return mean(self.members)

    @cached_property
    def covariance(self) -> Array:
        return np.cov(self.members.T)

    @property
    def spread(self) -> Interval:
        """The standard deviations, right and up, with their χ² intervals."""
        deviations = np.sqrt(np.diag(self.covariance))
        freedom = len(self.members) - 1
        low, high = np.sqrt(freedom / stats.chi2.ppf(_TAILS, freedom))
        return Interval(deviations, low * deviations, high * deviations)

    @property
    def correlation(self) -> float:
        """Between right and up. It is positive if the group leans like a slash."""
        covariance = resolvable(self.covariance)
        return float(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))

    @property
    def is_biased(self) -> bool:
        """Whether the centre is too far from the aim for chance (Hotelling's T²)."""
        count = len(self.members)
        centre = self.bias.value
        statistic = count * centre @ np.linalg.solve(resolvable(self.covariance), centre)
        return bool(statistic > _hotelling_bound(count, _SIGNIFICANCE))

    def plausible_covariances(self, count: int, seed: int) -> Array:
        """Draw (count, 2, 2) from the covariance's posterior under Jeffreys' prior."""
        freedom = len(self.members) - 1
        scatter = freedom * resolvable(self.covariance)
        return stats.invwishart.rvs(freedom, scatter, count, np.random.default_rng(seed))


def group_of(hits: Array) -> Group:
    """Grow the group from its core, so that several strays cannot hide each other."""
    distance = squared_norm(hits - np.median(hits, axis=0))
    core_size = max(round(_CORE_SHARE * len(hits)), _FEWEST_IN_CORE)
    is_member = np.zeros(len(hits), bool)
    is_member[np.argsort(distance)[:core_size]] = True
    while not is_member.all():
        joins = _could_come_from(hits[is_member], hits) & ~is_member
        if not joins.any():
            break
        is_member |= joins
    return Group(hits, ~is_member)


def _could_come_from(members: Array, hits: Array) -> Mask:
    """Which hits lie in the members' prediction ellipse, with Bonferroni's correction."""
    count = len(members)
    offsets = hits - members.mean(axis=0)
    precision = np.linalg.inv(resolvable(np.cov(members.T)))
    squared_distance = np.einsum("ni,ij,nj->n", offsets, precision, offsets)
    bound = (1 + 1 / count) * _hotelling_bound(count, _FALSE_ALARMS / len(hits))
    return (squared_distance < bound) | (squared_norm(offsets) < _NEAREST_STRAY**2)


def _hotelling_bound(count: int, chance: float) -> float:
    """The value that Hotelling's T² of `count` points in a plane exceeds with this chance."""
    return float(2 * (count - 1) / (count - 2) * stats.f.isf(chance, 2, count - 2))
