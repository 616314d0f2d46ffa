"""The estimator `fitted-dynamics`. docs/fitted-dynamics.md has the derivation.

It fits a model of the motion to one batch, and takes each throw's Jacobian ∂miss/∂π from that
model. Thresholds without a stated reason were chosen by trial.
"""

import numpy as np

from oche.estimators.checks.objective import objective_warnings
from oche.estimators.dynamics.deviations import Deviations
from oche.estimators.dynamics.jacobians import miss_jacobians
from oche.estimators.dynamics.lag import (
    LaggedResponse,
    find_lag,
    measure_lagged_response,
    refine_lag,
)
from oche.estimators.dynamics.local_model import LocalModel, fit_local_model
from oche.estimators.dynamics.model_errors import friction_error, motion_error
from oche.estimators.dynamics.passive_search import find_passive_torques
from oche.estimators.dynamics.passive_torque import Friction, PassiveTorque
from oche.estimators.interface import holds_set_points
from oche.estimators.logged_noise import LoggedNoise, logged_noise, time_major
from oche.estimators.options import Options
from oche.estimators.registry import register
from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.records.history import History

NOT_FOR_SERVOS = (
    "fitted-dynamics models how torques move an arm, so it cannot serve one that takes positions; "
    "use fitted-arm, or pegasus in a simulator"
)
_KEYS = ("dt", "release_time", "q", "qd", "gain", "miss", "dmiss_dx")
_RELEASE_SLACK = 1.5  # steps from the middle of the last one; a rounded clock may be a step off

_LOW_QUALITY = 0.5
_QUALITY_WITH_ERROR = 0.8  # at most this is reported where the model is known to lack something
_FEW_THROWS = 10  # or twice the joints, if that is more
_LARGE_DRIFT = 0.2  # of the angles from the integral of the speeds, as a share of their travel
_OUTLIER = 300  # times the median Jacobian, or the number of throws if that is more

_GAIN_THROWS = 200  # at most, on which the controller's law is checked
_GAIN_STRIDE = 10  # steps between those that are checked
_GAIN_UNEXPLAINED = 0.5  # the share of the commands' spread that the law may leave
_GAIN_ROUNDING = 1e-5  # of the commands' size, which covers storage in single precision


def assumption_warnings(history: History) -> tuple[str, ...]:
    """Warnings where a log breaks what the method assumes of its controller or its response."""
    messages = []
    if not _follows_gain(history):
        messages.append(
            "fitted-dynamics may be biased: 'u' does not follow u = K(x* − x) with 'gain' as K; "
            "check its sign and size"
        )
    return (*messages, *objective_warnings(history, "fitted-dynamics"))


@register("fitted-dynamics", curvature=True, optimizer="gauss-newton", check=assumption_warnings)
def fitted_dynamics(history: History, options: Options, compiled: bool = False) -> Estimate:
    """The gradient of the response −‖miss‖² is the mean of −2·miss·∂miss/∂π.

    It is biased where the model fits poorly, which the standard error does not show.
    """
    if holds_set_points(history):
        raise OcheError(NOT_FOR_SERVOS)
    log = logged_noise(history, *_KEYS, compiled=compiled)
    if not log.shares_du_dpi:
        raise OcheError(
            "fitted-dynamics needs one 'du_dpi' (T, J, P) for all throws, and fixed feedback in "
            "'gain'; for a policy that depends on the state, use the estimator surface"
        )
    _check_release_times(history)
    deviations, response = measure_lagged_response(history, log)
    lag, passives = _lag_and_passive_torques(history, log, deviations, response)
    model = fit_local_model(history, log, lag, passives)
    jacobians = miss_jacobians(history, log, model)
    miss = history.miss.reshape(len(jacobians), -1)
    terms = np.einsum("nd,ndp->np", -2 * miss, jacobians)

    # A large drift has its own warning, and would be mistaken for a filter.
    model_error = None if model.drift > _LARGE_DRIFT else motion_error(history, deviations, model)
    if model_error is None and not lag.any():
        model_error = friction_error(history, log, response, model, jacobians)
    quality = model.quality
    causes = _causes_of_bias(model, jacobians)
    if model_error is not None:
        quality = min(quality, _QUALITY_WITH_ERROR)
        causes.insert(0, model_error)

    return Estimate(
        terms,
        slopes=jacobians.reshape(*history.miss.shape, -1),
        fit_quality=quality,
        lag=lag,
        doubts=tuple(f"fitted-dynamics may be biased: {cause}" for cause in causes),
    )


def _check_release_times(history: History) -> None:
    from_middle_of_last_step = history.release_time / history.dt - history.steps + 0.5
    if (abs(from_middle_of_last_step) > _RELEASE_SLACK).any():
        raise OcheError(
            "'release_time' in the history must fall in the last of each throw's 'steps' of 'dt': "
            "it counts seconds from the throw's own start"
        )


def _lag_and_passive_torques(
    history: History, log: LoggedNoise, deviations: Deviations, response: LaggedResponse
) -> tuple[Array, tuple[PassiveTorque, ...]]:
    """The motors' lag in s, and the joints' passive torques.

    Without lag no passive torques are sought, since the plain model then learns as well.
    """
    lag = history.dt * find_lag(deviations, response)
    if not lag.any():
        return lag, ()
    rough = find_passive_torques(history, log, lag)
    if not rough:
        return lag, ()
    if any(isinstance(passive, Friction) for passive in rough):  # it made the lag seem shorter
        lag = history.dt * refine_lag(deviations, response, lag / history.dt, rough)
    return lag, find_passive_torques(history, log, lag, known=rough)


def _follows_gain(history: History) -> bool:
    """Whether the throws' commands differ by −K times the differences of their states."""
    checked = np.s_[: history.steps.min() : _GAIN_STRIDE, :, :_GAIN_THROWS]
    u = time_major(history.u)[checked]
    state = np.hstack([time_major(history.q)[checked], time_major(history.qd)[checked]])
    feedforward = u + history.gain @ state  # which one policy makes the same in all throws
    spread, unexplained = np.std([u, feedforward], axis=3).sum(axis=(1, 2))
    rounding = _GAIN_ROUNDING * abs(u).mean(axis=2).sum()
    return not unexplained > _GAIN_UNEXPLAINED * spread + rounding


def _causes_of_bias(model: LocalModel, jacobians: Array) -> list[str]:
    causes = []
    if model.quality < _LOW_QUALITY:
        causes.append(
            f"the fit's quality is low: it explains under {_LOW_QUALITY:.0%} of how the throws "
            "differ"
        )
    joints = len(model.lag)
    needed_throws = max(_FEW_THROWS, 2 * joints)
    if len(jacobians) < needed_throws:
        causes.append(
            f"fewer than {needed_throws} throws cannot show how the dynamics change along the throw"
        )
    if model.drift > _LARGE_DRIFT:
        causes.append("'qd' is not the rate of 'q' at this 'dt'")
    if _has_outlier(jacobians):
        causes.append(
            "one throw's slope dwarfs the others', as when too few throws are left to fit the last "
            "steps"
        )
    return causes


def _has_outlier(jacobians: Array) -> bool:
    """Whether one throw's Jacobian is large enough to outweigh all the others together."""
    squared_norms = np.einsum("ndp,ndp->n", jacobians, jacobians)
    throws = len(squared_norms)
    median = np.partition(squared_norms, throws // 2)[throws // 2]
    return bool(squared_norms.max() > max(_OUTLIER, throws) ** 2 * median > 0)
