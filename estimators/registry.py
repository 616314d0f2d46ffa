"""The estimators by name, and how one is run on a history.

To add an estimator, decorate its function with `register`, and import its module in this package's
`__init__.py`. Training, the commands and the study then offer it.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oche.estimators.checks.logging_errors import find_logging_errors
from oche.estimators.logged_noise import NOISE_KEYS, variance_warnings
from oche.estimators.options import Options
from oche.estimators.paper.features import FeatureMap
from oche.estimators.result import Estimate
from oche.models.arrays import finite_array
from oche.models.errors import OcheError, OcheWarning, choose, normalised_name
from oche.models.records.history import History, MissingKeys, holds_throws
from oche.models.records.wording import for_episodes

EstimatorFunction = Callable[[History, Options, bool], Estimate]
"""The last argument says whether the costliest loops may run as machine code."""
OwnEstimator = Callable[[History], Estimate | ArrayLike]
"""A user's estimator. It returns an `Estimate`, or just a gradient."""
LogCheck = Callable[[History], tuple[str, ...]]

_USUAL_STEP = 0.03  # in units of the policy's scale
_LARGEST_TERM = 1e150  # beyond this the variance of the terms overflows


class Estimator(NamedTuple):
    """An estimator's function, and what training needs to know of it."""

    function: EstimatorFunction
    ascent_step: float
    """The default for `ascent`. It gives the least error over a whole run on the reference task."""
    adam_step: float
    """The default step size for `adam`."""
    curvature: bool = False
    """Whether its estimates carry `slopes`, which the optimizer `gauss-newton` needs."""
    reads: tuple[str, ...] = ()
    """The fields of `Options` that it uses."""
    optimizer: str = "ascent"
    """The default optimizer."""
    check: LogCheck | None = None
    """Warns where a log breaks this estimator's assumptions. Training's own throws skip it."""


ESTIMATORS: dict[str, Estimator] = {}


def register(
    name: str,
    *,
    ascent_step: float = _USUAL_STEP,
    adam_step: float = _USUAL_STEP,
    curvature: bool = False,
    reads: tuple[str, ...] = (),
    optimizer: str = "ascent",
    check: LogCheck | None = None,
) -> Callable[[EstimatorFunction], EstimatorFunction]:
    """A decorator that offers a function under `name`. The keywords are fields of `Estimator`."""

    def add(function: EstimatorFunction) -> EstimatorFunction:
        if name in ESTIMATORS:
            raise ValueError(f"there already is an estimator named {name!r}; choose another name")
        ESTIMATORS[name] = Estimator(
            function, ascent_step, adam_step, curvature, reads, optimizer, check
        )
        return function

    return add


def estimate(
    history: History,
    estimator: str | OwnEstimator = "surface",
    *,
    features: str | FeatureMap | None = None,
    k2: float = Options.k2,
    fit: str | None = None,
) -> Estimate:
    """Estimate the gradient of the expected response at the history's policy, with its error.

    `features` is the response surface's feature map: a name, or a function from a history to
    (values, G). `k2` bounds the squared gradient for the weighted estimators. `fit` is "batch" or
    "leave-one-out". Both default to what suits the history's keys. Every history is searched for
    logging errors, and each finding is a warning.
    """
    if not callable(estimator):
        if normalised_name(estimator) == "pegasus":
            raise OcheError(
                "pegasus cannot work from a logged history: it runs several policies under the "
                "same noise, so it serves only in training on a simulator"
            )
        estimator = choose("estimator", estimator, ESTIMATORS)
    options = Options(features, k2, fit)
    warn_of_unused(estimator, **vars(options))
    result = finite_estimate(history, estimator, options)
    for message in result.doubts:
        warnings.warn(message, OcheWarning, stacklevel=2)
    return result


def warn_of_unused(estimator: str | OwnEstimator, **options: object) -> None:
    """Warn of each option that differs from its default although the estimator never reads it."""
    for key, value in options.items():
        changed = value not in (None, getattr(Options, key))
        readers = [name for name, entry in ESTIMATORS.items() if key in entry.reads]
        if changed and estimator not in readers:
            name = "your estimator" if callable(estimator) else estimator
            message = f"{name} ignores `{key}`, which serves {', '.join(readers)}"
            warnings.warn(message, OcheWarning, stacklevel=3)


def finite_estimate(history: History, estimator: str | OwnEstimator, options: Options) -> Estimate:
    """Run an estimator on a user's log, where an overflow is an error."""
    result = run_estimator(history, estimator, options)
    if not -_LARGEST_TERM < result.terms.min() <= result.terms.max() < _LARGEST_TERM:
        raise OcheError(
            "the gradient is not finite: the history's numbers are too large or too small"
        )
    return result


def run_estimator(
    history: History,
    estimator: str | OwnEstimator,
    options: Options,
    *,
    check_log: bool = True,
    compiled: bool = False,
) -> Estimate:
    """Run a key of `ESTIMATORS`, or a user's function. The estimate may have overflowed.

    A caller that has just simulated the history may skip the search for logging errors with
    `check_log=False`. If it used the compiled engine, the compiler is loaded already, and
    `compiled=True` saves more time.
    """
    if not isinstance(history, History):
        raise OcheError(
            f"expected a History, such as oche.History.load(path), not {type(history).__name__}"
        )
    if callable(estimator):
        result = _run_users_own(history, estimator)
    else:
        with _in_words_of(history):
            result = _run_registered(history, estimator, options, compiled)
    own_doubts = result.doubts if callable(estimator) else ()
    if check_log:
        result = _with_log_warnings(result, history, estimator)
    if holds_throws(history):
        return result
    # The warnings of a user's estimator keep their words.
    doubts = tuple(text if text in own_doubts else for_episodes(text) for text in result.doubts)
    return replace(result, doubts=doubts, _of_throws=False)


@contextmanager
def _in_words_of(history: History) -> Iterator[None]:
    """Reword an error about a history of episodes."""
    try:
        yield
    except OcheError as error:
        if not holds_throws(history):
            error.args = (for_episodes(str(error)),)
        raise


def _with_log_warnings(
    result: Estimate, history: History, estimator: str | OwnEstimator
) -> Estimate:
    # The likeliest cause comes first: a logging error can explain all the other warnings.
    messages = result.doubts
    if not callable(estimator):
        check = ESTIMATORS[estimator].check
        with np.errstate(all="ignore"):
            messages = (*variance_warnings(history), *messages)
            if check is not None:
                messages += check(history)
    return replace(result, doubts=(*find_logging_errors(history), *messages))


def _run_users_own(history: History, estimator: OwnEstimator) -> Estimate:
    returned = estimator(history)
    if returned is None:
        raise OcheError("the estimator returned None; it must return an Estimate or a gradient")
    if isinstance(returned, Estimate):
        terms = np.asarray(returned.terms, dtype=float)
        return replace(returned, terms=np.atleast_2d(terms))
    gradient = finite_array("the estimator's gradient", returned)
    return Estimate(gradient.reshape(1, -1))


def _run_registered(history: History, name: str, options: Options, compiled: bool) -> Estimate:
    try:
        with np.errstate(all="ignore"):
            return ESTIMATORS[name].function(history, options, compiled)
    except MissingKeys as error:
        raise MissingKeys(f"{error}, which {name} needs{_alternative(history, name)}") from None
    except (np.linalg.LinAlgError, OverflowError):
        raise OcheError(
            f"{name} cannot be fitted: the history's numbers are too large or too small"
        ) from None


def _alternative(history: History, name: str) -> str:
    """The end of a message about missing keys: what would work without them, if anything."""
    if history.response is None:
        return ""
    if any(getattr(history, key) is None for key in NOISE_KEYS):
        return "; in training, pegasus needs only 'response'"
    if "features" in ESTIMATORS[name].reads:
        return " for these features; the features noise-sum need no more keys"
    return "; the estimator surface needs no more keys"
