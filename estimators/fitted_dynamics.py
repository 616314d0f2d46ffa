"""Each throw's ∂miss/∂π from a fitted model of the motion. docs/fitted-dynamics.md has the derivation."""

import numpy as np

from oche.estimators.local_model import LocalModel, fit_local_model
from oche.estimators.logged_noise import LoggedNoise, logged_noise
from oche.estimators.options import Options
from oche.estimators.result import Estimate
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.history import History

LOW_QUALITY = 0.5
_FEW_THROWS = 10
_LARGE_DRIFT = 0.2


def fitted_dynamics(history: History, options: Options) -> Estimate:
    """The mean of −2·miss·∂miss/∂π. Biased where the fit is poor, which the standard error does not show."""
    log = logged_noise(history, "dt", "release_time", "q", "qd", "gain", "miss", "dmiss_dx")
    lengths = _step_lengths(history)
    noise_slope = _noise_slope(log)
    model = fit_local_model(history, log)
    slopes = _miss_slopes(history, log, model, lengths, noise_slope)
    return Estimate(
        -2 * history.miss[:, None] * slopes,
        slopes=slopes,
        fit_quality=model.quality,
        doubts=log.doubts() + _doubts(history, model),
    )


def _step_lengths(history: History) -> Array:
    """(T, N): dt, then the partial step, then zero."""
    if (abs(history.release_time / history.dt - history.steps + 0.5) > 1.5).any():
        raise OcheError("'release_time' in the history must fall in the last of each throw's 'steps' of 'dt'")
    steps = np.arange(history.steps.max())[:, None]
    return np.clip(history.release_time - history.dt * steps, 0, history.dt) * (steps < history.steps)


def _noise_slope(log: LoggedNoise) -> Array:
    """∂(u + n)/∂u = I + ½·∂Σ/∂u·Σ⁻¹n, which stretches the logged n as its distribution stretches with u.

    The diagonal (T, J, N) for independent joints, else the matrices (T, N, J, J).
    """
    precision = log.precision(with_sensor=True)
    if log.independent:
        return 1 + log.covariance.growth[:, None] * log.u * log.noise * precision
    pull = precision @ log.noise.transpose(0, 2, 1)[..., None]
    c, directions = log.covariance.c, log.covariance.directions(log.u.transpose(0, 2, 1))
    stretch = np.tensordot((directions @ pull)[..., 0], c, 1)
    stretch += directions.swapaxes(-1, -2) @ np.tensordot(pull[..., 0], c, (-1, 1))
    return np.eye(c.shape[-1]) + stretch / 2


def _miss_slopes(history: History, log: LoggedNoise, model: LocalModel, lengths: Array, noise_slope: Array) -> Array:
    """∂miss/∂π of each throw, (N, P).

    Carrying ∂miss/∂x back from release equals carrying ∂x/∂π forward, at a P-th of the work.
    """
    steps, joints, throws = log.u.shape
    by_state = history.dmiss_dx.T.copy()
    by_angle, by_speed = by_state[:joints], by_state[joints:]
    by_command = np.empty((steps, joints, throws))
    square_slope, feedback, independent = 2 * model.deviation, history.gain.T, log.independent
    for t in reversed(range(steps)):
        travel = lengths[t] * by_angle
        by_regressor = model.weights[t] @ (lengths[t] * (by_speed + model.lead * travel))
        by_torque = by_regressor[2 * joints : 3 * joints]
        by_command[t] = (
            by_torque * noise_slope[t] if independent else np.einsum("jn,njk->kn", by_torque, noise_slope[t])
        )
        by_speed += travel
        by_angle += by_regressor[3 * joints :] * square_slope[t]
        by_state += by_regressor[: 2 * joints] - feedback @ by_command[t]
    return by_command.reshape(-1, throws).T @ log.du_dpi.reshape(steps * joints, -1)


def _follows_gain(history: History) -> bool:
    """Under one policy, the throws' commands differ by −K times their states' difference."""
    early = np.s_[:, : history.steps.min() : 10]
    u, fed_back = history.u[early], np.concatenate([history.q[early], history.qd[early]], axis=2) @ history.gain.T
    spread, residual = (np.std(values, axis=0).sum() for values in (u, u + fed_back))
    return not residual > 0.5 * spread + 1e-5 * abs(u).mean(axis=0).sum()


def _doubts(history: History, model: LocalModel) -> tuple[str, ...]:
    causes = []
    if model.quality < LOW_QUALITY:
        causes.append(f"the fit's quality is low: it explains under {LOW_QUALITY:.0%} of how the throws differ")
    if len(history.steps) < _FEW_THROWS:
        causes.append(f"fewer than {_FEW_THROWS} throws cannot show how the dynamics change along the throw")
    if model.drift > _LARGE_DRIFT:
        causes.append("'qd' is not the rate of 'q' at this 'dt'")
    if not _follows_gain(history):
        causes.append("'u' does not follow u = K(x* − x) with 'gain' as K; check its sign and size")
    return tuple(f"fitted-dynamics may be biased: {cause}" for cause in causes)
