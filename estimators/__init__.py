"""Logged histories in, a gradient of the expected response out. Pure functions that know no simulator."""

from oche.estimators.eligibility import eligibility, step_eligibility
from oche.estimators.features import Features
from oche.estimators.result import Estimate
from oche.estimators.table import ESTIMATORS, estimate

__all__ = ["ESTIMATORS", "Estimate", "Features", "eligibility", "estimate", "step_eligibility"]
