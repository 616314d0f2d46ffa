"""The values of a model that the fit may change, and their prior.

There are two vectors of unknowns, and both are zero for the model as given.

- `x` moves the dynamics and the target. Its prior is standard normal.
- `noise` holds the logarithms of factors: on each joint's additive noise, then on the
  multiplicative noise, and last on the angle sensors' error. Its prior is a correlated normal.

The prior is meant to be weak. Its widths are judgements of how wrong a rough model may be.
"""

import numpy as np

from oche.fitted_arm.variants import Values, values_of
from oche.models.arrays import Array
from oche.models.task import Task
from oche.models.task.parts import torque_scale

# Standard deviations of the prior on the dynamics and the target.
_MASS_SD = 0.2  # of the logarithm
_STOPS_SD = 0.5  # of the logarithm
_TARGET_SD = 0.06  # m
_DAMPING_SD_OF_KD = 0.05  # share of the controller's kd
_DAMPING_SD_OF_TORQUE = 0.02  # share of a typical torque times the throw's duration
_FRICTION_SD_OF_TORQUE = 0.03  # share of a typical torque
_SD_OF_GIVEN = 0.5  # share of the model's own damping or friction, added to those above
_LAG_SD = 0.01  # s
_LAG_SD_OF_GIVEN = 0.25  # share of the model's own lag, added to that above

# Standard deviations of the prior on the logarithms of the noise.
_ADDITIVE_SD = 0.2  # for each joint by itself
_MULTIPLICATIVE_SD = 1.5 * _ADDITIVE_SD
_SHARED_SD = 0.4  # of one more factor, which all torque noise shares
_SENSOR_SD = 1.0
_FIXED_PRECISION = 1e12  # of an unknown that must not move

# A factor cannot change a noise of zero, so the fit starts from at least these.
FINEST_SENSOR = 3e-4  # rad
_ABSENT_NOISE = 1e-3  # share of a typical torque

# Bounds, which keep a fit to bad data from overflowing.
_LARGEST_X = 8.0  # standard deviations of the prior
_LEAST_LOG_NOISE = -5.0
_LARGEST_LOG_NOISE = 6
_LEAST_SENSOR = FINEST_SENSOR / 3  # rad
_LARGEST_SENSOR = 0.3  # rad

_TYPICAL_TORQUE = 4  # in units of `torque_scale`, unless the motor's limit is lower
_DECIMALS = 12  # so that a value on its bound of zero is not negative by rounding


class Unknowns:
    """The unknowns of one model. What is fixed stays as the model has it."""

    def __init__(
        self, model: Task, fix_torque_noise: bool = False, fix_target: bool = False
    ) -> None:
        self.model = model
        given = values_of(model)
        torque = _typical_torque(model)
        self._origin = given._replace(
            additive=np.where(given.additive > 0, given.additive, _ABSENT_NOISE * torque),
            angle_sensor=np.maximum(given.angle_sensor, FINEST_SENSOR),
        )

        deviations = _prior_deviations(model, given, torque)
        if fix_target:
            deviations["target"] = np.zeros(3)
        sizes = [len(deviation) for deviation in deviations.values()]
        self._deviations = np.concatenate(list(deviations.values()))
        self._free = self._deviations > 0
        self._splits = np.cumsum(sizes)[:-1]
        self.kinds = np.repeat(list(deviations), sizes)[self._free]
        """The field of `Values` that each entry of x moves."""

        x_at_zero = -_room_to_fall(given)[self._free] / self._deviations[self._free]
        self.lowest = np.maximum(x_at_zero, -_LARGEST_X)
        self.highest = np.full_like(self.lowest, _LARGEST_X)

        self.noise_precision = _noise_precision(model.chain.joints, fix_torque_noise)
        self.noise_size = len(self.noise_precision)

    def values(self, x: Array, noise: Array) -> Values:
        """The physical values that the unknowns stand for."""
        changes = np.zeros_like(self._deviations)
        changes[self._free] = x * self._deviations[self._free]
        mass, damping, friction, stops, lag, target = np.split(changes, self._splits)
        factors = np.exp(noise)
        origin = self._origin
        return Values(
            mass=origin.mass * np.exp(mass),
            damping=(origin.damping + damping).round(_DECIMALS),
            friction=(origin.friction + friction).round(_DECIMALS),
            stops=origin.stops * np.exp(stops),
            lag=(origin.lag + lag).round(_DECIMALS),
            additive=origin.additive * factors[:-2],
            multiplicative=factors[-2:-1],
            angle_sensor=np.minimum(origin.angle_sensor * factors[-1], _LARGEST_SENSOR),
            target=(origin.target + target).round(_DECIMALS),
        )

    def bounded_noise(self, noise: Array) -> Array:
        least = np.full(self.noise_size, _LEAST_LOG_NOISE)
        least[-1] = np.log(_LEAST_SENSOR / self._origin.angle_sensor.max())
        return np.clip(noise, least, _LARGEST_LOG_NOISE)


def target_deviations(model: Task) -> Array:
    """The prior's standard deviations of the target's x, y and z."""
    can_miss_sideways = len(model.target.axes) > 1
    return _TARGET_SD * np.array([1.0, can_miss_sideways, 1.0])


def _typical_torque(model: Task) -> Array:
    scale = torque_scale(model.chain, model.plant.start, model.controller.duration)
    return np.minimum(model.chain.effort, _TYPICAL_TORQUE * scale)


def _prior_deviations(model: Task, given: Values, torque: Array) -> dict[str, Array]:
    """The prior's standard deviation of each value. A value whose deviation is 0 is not fitted."""
    chain = model.chain
    has_stop = np.isfinite(chain.lower) | np.isfinite(chain.upper)
    damping = (
        _SD_OF_GIVEN * given.damping
        + _DAMPING_SD_OF_KD * model.control.kd
        + _DAMPING_SD_OF_TORQUE * torque * model.controller.duration
    )
    shared_lag = _LAG_SD + _LAG_SD_OF_GIVEN * given.lag.mean()
    return {
        "mass": np.where(chain.masses > 0, _MASS_SD, 0.0),
        "damping": damping,
        "friction": _SD_OF_GIVEN * given.friction + _FRICTION_SD_OF_TORQUE * torque,
        "stops": np.where(has_stop, _STOPS_SD, 0.0),
        "lag": np.array([shared_lag]),
        "target": target_deviations(model),
    }


def _room_to_fall(given: Values) -> Array:
    """How far each value may fall, in the order of `_prior_deviations`.

    Damping, friction, lag and the target's height cannot be negative. Masses and stops change by
    factors, so they need no bound.
    """
    unbounded = np.full(len(given.mass), np.inf)
    target = [np.inf, np.inf, given.target[2]]
    return np.r_[unbounded, given.damping, given.friction, unbounded, given.lag.min(), target]


def _noise_precision(joints: int, fix_torque_noise: bool) -> Array:
    """The inverse covariance of the prior on `noise`."""
    own = np.r_[np.full(joints, _ADDITIVE_SD), _MULTIPLICATIVE_SD, _SENSOR_SD]
    is_torque_noise = np.r_[np.ones(joints + 1), 0.0]
    shared = _SHARED_SD**2 * np.outer(is_torque_noise, is_torque_noise)
    precision = np.linalg.inv(np.diag(own**2) + shared)
    if fix_torque_noise:
        precision += _FIXED_PRECISION * np.diag(is_torque_noise)
    return precision
