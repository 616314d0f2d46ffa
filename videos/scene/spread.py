"""Where the next dart will land, judged from a group of misses."""

import numpy as np
from scipy.special import fdtri

from oche.models.arrays import Array

FEWEST = 5
"""Throws, below which the region is too vague to draw."""


def region(misses: Array) -> tuple[Array, Array]:
    """The ellipse that holds a further throw 19 times in 20, if misses (n, D) are normal.

    Returns its centre and its half axes, one a row; for D = 1 it is an interval. The mean and the covariance S are
    only estimates, so its edge is at dᵀS⁻¹d = D(n² − 1) / (n(n − D)) · F(D, n − D), which tends to χ²(D).
    """
    count, axes = misses.shape
    edge = axes * (count**2 - 1) / (count * (count - axes)) * fdtri(axes, count - axes, 0.95)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(misses.T)))
    return misses.mean(axis=0), (directions * np.sqrt(edge * np.maximum(variances, 0))).T
