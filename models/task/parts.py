"""The parts of a task: each section's settings as arrays that suit the arm.

Each `..._of` function checks its settings against the chain and fills in the defaults that depend
on the arm. It appends to `warnings` what is accepted but may be a mistake.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from oche.models.arm.chain import GRAVITY, Chain
from oche.models.arrays import Array
from oche.models.covariance import Covariance
from oche.models.errors import OcheError, quoted
from oche.models.task.settings import (
    DEGREES,
    LARGEST_ANGLE,
    ArmSettings,
    ControllerSettings,
    NoiseSettings,
)
from oche.models.task.stability import (
    friction_speeds,
    safe_stops,
    stability_margin,
    stability_ratio,
)
from oche.models.task.target import Target as Target  # pickles name it here

NOISE_STEP = 0.002
"""The time step for which torque noise is stated, in s."""

SET_POINT_NOISE = 2e-5
"""The default additive noise of a servo's set-point, in rad. A robot repeats itself closely."""
_LARGEST_SET_POINT_NOISE = 0.1  # rad

_DEFAULT_TORQUE_KNOTS = np.array([[0.65, 0.03, 0.42], [-0.27, -0.42, -0.68], [-1.2, -1.8, -2.6]])
"""They swing the default arm as the default angles do. The unit is `torque_scale`."""
_DEFAULT_JOINTS, _DEFAULT_KNOTS = _DEFAULT_TORQUE_KNOTS.shape
_DEFAULT_STOPS_RATIO = 0.5  # the stability ratio up to which the default stops suit an arm
_TORQUE_PER_RADIAN = 8  # in inertia / duration²: this torque turns a joint 1 rad in half a throw


@dataclass(frozen=True, eq=False)
class Servo:
    """How each joint follows its set-point: exp(−delay·s) / (1 + lag·s + (lag·s / 2·damping)²)."""

    delay: Array
    lag: Array
    damping: Array


@dataclass(frozen=True, eq=False)
class Plant:
    """What acts on the joints besides the chain's own dynamics. Arrays have an entry a joint."""

    start: Array
    stops: Array
    """The stiffness of the spring that pushes back beyond a joint's range."""
    lag: Array
    friction: Array
    friction_speed: Array
    """The speed over which friction sets in."""
    max_speed: Array
    gravity: float
    """The acceleration of gravity on the arm. It is zero if the plant cancels gravity."""
    servo: Servo | None = None
    """That of an arm that takes positions. It stands for all of the arm's dynamics."""
    max_acceleration: Array | float = np.inf
    max_jerk: Array | float = np.inf
    """These two limit the set-points."""

    @property
    def cancels_gravity(self) -> bool:
        return self.gravity == 0


@dataclass(frozen=True, eq=False)
class Control:
    """The controller. Without feedback its gains are zero, and its knots are torques.

    For a servo the gains are zero too, and the knots are angles: the feedback is the robot's own.
    """

    kp: Array
    kd: Array
    knots: Array
    """The first policy, a row a joint."""
    scale: Array
    """The scale of each parameter of a flat policy."""
    feedback: bool
    keep_limits: bool

    @property
    def knot_count(self) -> int:
        """The number of knots that each joint has."""
        return self.knots.shape[1]


@dataclass(frozen=True, eq=False)
class Disturbance:
    """The torque noise of one step, and the standard deviations of the sensors' errors."""

    covariance: Covariance
    angle_sensor: Array
    velocity_sensor: Array
    torque_sensor: Array


def start_of(arm: ArmSettings, chain: Chain) -> Array:
    start = per_joint("arm.start", arm.start, chain)
    for name, angle, lower, upper in zip(chain.names, start, chain.lower, chain.upper):
        if not lower <= angle <= upper:
            raise OcheError(
                f"arm.start: {angle:g} rad is outside the range of {name!r}, {lower:g} to {upper:g}"
            )
    return start


def plant_of(
    arm: ArmSettings, chain: Chain, control: Control, dt: float, warnings: list[str]
) -> Plant:
    stops = _stops(arm, chain, dt)
    friction = per_joint("arm.friction", arm.friction, chain)
    margin = stability_margin(chain, control.kp, control.kd, stops, dt)
    if chain.friction.any() and not friction.any():
        joints = quoted(name for name, stated in zip(chain.names, chain.friction) if stated)
        warnings.append(
            f"the <dynamics friction> of {joints} is not applied; to apply it, "
            f"set arm.friction = {abs(chain.friction).tolist()}"
        )
    return Plant(
        start=start_of(arm, chain),
        stops=stops,
        lag=per_joint("arm.lag", arm.lag, chain),
        friction=friction,
        friction_speed=friction_speeds(chain, friction, margin, dt),
        max_speed=max_speed_of(arm, chain),
        gravity=0.0 if arm.cancel_gravity else GRAVITY,
    )


def servo_plant_of(arm: ArmSettings, chain: Chain) -> Plant:
    """The plant of an arm that takes positions, on which nothing acts but its servo."""
    return Plant(
        start=start_of(arm, chain),
        stops=np.zeros(chain.joints),
        lag=np.zeros(chain.joints),
        friction=np.zeros(chain.joints),
        friction_speed=np.ones(chain.joints),
        max_speed=max_speed_of(arm, chain),
        gravity=GRAVITY,
        servo=Servo(
            delay=per_joint("arm.servo_delay", arm.servo_delay, chain),
            lag=per_joint("arm.servo_lag", arm.servo_lag, chain),
            damping=per_joint("arm.servo_damping", arm.servo_damping, chain),
        ),
    )


def max_speed_of(arm: ArmSettings, chain: Chain) -> Array:
    if arm.max_speed is None:
        return chain.max_speed
    return per_joint("arm.max_speed", arm.max_speed, chain)


def _stops(arm: ArmSettings, chain: Chain, dt: float) -> Array:
    """The stops as given, or else the default ones if they suit the arm, or else its own."""
    if "stops" in arm.model_fields_set:
        return per_joint("arm.stops", arm.stops, chain)
    default = np.array(arm.stops)
    if chain.joints == default.size:
        ratio, _ = stability_ratio(chain, default, np.zeros(chain.joints), dt)
        if ratio < _DEFAULT_STOPS_RATIO:
            return default
    return safe_stops(chain, dt)


def control_of(
    controller: ControllerSettings, chain: Chain, start: Array, warnings: list[str]
) -> Control:
    if controller.takes_positions and not controller.feedback:
        raise OcheError(
            'controller.feedback: false makes the knots torques, but the interface is "position"'
        )
    knots = _initial_knots(controller, chain, start, warnings)
    kp = np.zeros(chain.joints)
    kd = np.zeros(chain.joints)
    scale = np.ones(knots.size)
    if not controller.feedback:
        scale = np.repeat(torque_scale(chain, start, controller.duration), controller.knots)
    elif not controller.takes_positions:
        kp = per_joint("controller.kp", controller.kp, chain)
        kd = per_joint("controller.kd", controller.kd, chain)
    return Control(kp, kd, knots, scale, controller.feedback, controller.keep_limits)


def torque_scale(chain: Chain, start: Array, duration: float) -> Array:
    """The torque knot of each joint that matters about as much as one radian of an angle knot."""
    inertia = np.diag(chain.mass_matrix(start))
    return _TORQUE_PER_RADIAN * inertia / duration**2


def _initial_knots(
    controller: ControllerSettings, chain: Chain, start: Array, warnings: list[str]
) -> Array:
    """The first policy, shaped (J, knots)."""
    given = controller.initial_policy
    if "initial_policy" not in controller.model_fields_set:
        return _default_knots(controller, chain, start)
    if not controller.feedback and given == ControllerSettings().initial_policy:
        warnings.append(
            "controller.initial_policy holds the reference angles, but without feedback knots are "
            "torques; the default torques are used instead"
        )
        return _default_knots(controller, chain, start)

    shape = (chain.joints, controller.knots)
    flat_shape = (chain.joints * controller.knots,)
    knots = _rectangular(given)
    if knots.shape not in (shape, flat_shape):
        message = (
            f"controller.initial_policy: needs {chain.joints} rows (joints) of "
            f"{controller.knots} numbers (controller.knots)"
        )
        if chain.joints == _DEFAULT_JOINTS:
            message += "; leave it out to get a default of that shape"
        raise OcheError(message)
    largest = abs(knots).max()
    if controller.feedback and largest > LARGEST_ANGLE:
        raise OcheError(f"controller.initial_policy: {largest:g} looks like {DEGREES}")
    return knots.reshape(shape)


def _default_knots(controller: ControllerSettings, chain: Chain, start: Array) -> Array:
    """The default swing, interpolated linearly to the controller's number of knots."""
    if chain.joints != _DEFAULT_JOINTS:
        raise _wrong_length("controller.initial_policy", _DEFAULT_JOINTS, "a row a joint", chain)
    if controller.feedback:
        rows = np.column_stack([start, controller.initial_policy])
    else:
        torques = _DEFAULT_TORQUE_KNOTS * torque_scale(chain, start, controller.duration)[:, None]
        rows = np.column_stack([np.zeros(chain.joints), torques])
    default_times = np.arange(_DEFAULT_KNOTS + 1)
    times = np.arange(1, controller.knots + 1) * _DEFAULT_KNOTS / controller.knots
    return np.array([np.interp(times, default_times, row) for row in rows])


def set_point_noise(noise: NoiseSettings) -> NoiseSettings:
    """The noise of an arm that takes positions. It is in rad, and does not grow with the angle."""
    additive = noise.additive if "additive" in noise.model_fields_set else SET_POINT_NOISE
    if np.max(additive, initial=0) > _LARGEST_SET_POINT_NOISE:
        raise OcheError(
            f"noise.additive: {np.max(additive):g} looks like N·m, but a servo's noise is in rad; "
            "`oche init --urdf FILE --interface position` writes settings that suit a servo"
        )
    return noise.model_copy(update={"additive": additive, "multiplicative": ()})


def disturbance_of(noise: NoiseSettings, chain: Chain, dt: float) -> Disturbance:
    """Scale the torque noise with 1/√dt, so that its effect does not depend on the time step."""
    step_factor = math.sqrt(NOISE_STEP / dt)
    additive = step_factor * per_joint("noise.additive", noise.additive, chain)
    matrices = step_factor * _noise_matrices(noise.multiplicative, chain)
    return Disturbance(
        covariance=Covariance(matrices, np.diag(additive**2)),
        angle_sensor=per_joint("noise.angle_sensor", noise.angle_sensor, chain),
        velocity_sensor=per_joint("noise.velocity_sensor", noise.velocity_sensor, chain),
        torque_sensor=additive * per_joint("noise.torque_sensor", noise.torque_sensor, chain),
    )


def _noise_matrices(value: Any, chain: Chain) -> Array:
    """The Cⱼ of `noise.multiplicative`, as (M, J, J). Shares of the commands give one a joint."""
    key = "noise.multiplicative"
    joints = chain.joints
    if value == ():
        return np.zeros((0, joints, joints))
    is_nested = isinstance(value, tuple) and any(isinstance(item, tuple) for item in value)
    if not is_nested:
        shares = per_joint(key, value, chain)
        if shares.min() < 0:
            raise OcheError(f"{key}: must not be negative, but is {shares.min():g}")
        return np.array([np.diag(row) for row in np.diag(shares)])
    matrices = _rectangular(value)
    if matrices.shape[1:] != (joints, joints) or len(matrices) > joints**2:
        raise OcheError(
            f"{key}: must be a number, one a joint, or a list of up to {joints**2} "
            f"{joints}×{joints} matrices"
        )
    return matrices


def per_joint(key: str, value: Any, chain: Chain) -> Array:
    """Expand the setting `key` to an entry a joint. One number stands for all joints."""
    if isinstance(value, tuple) and len(value) != chain.joints:
        all_whole = all(float(item).is_integer() for item in value)
        decimal_commas = all_whole and len(value) > chain.joints
        wanted = f"one number or {chain.joints}, one a joint"
        raise _wrong_length(key, len(value), wanted, chain, decimal_commas)
    return np.broadcast_to(np.array(value, dtype=float), chain.joints).copy()


def _wrong_length(
    key: str, found: int, wanted: str, chain: Chain, decimal_commas: bool = False
) -> OcheError:
    message = f"{key}: has {found} entries, but needs {wanted} ({', '.join(chain.names)})"
    if decimal_commas:
        message += "; if those are decimal commas, write points"
    elif found == _DEFAULT_JOINTS:
        message += "; `oche init`, with --urdf or --preset, writes settings that suit an arm"
    return OcheError(message)


def _rectangular(nested: Any) -> Array:
    """Nested tuples as an array, which is empty if their lengths differ."""
    try:
        return np.array(nested, dtype=float)
    except ValueError:
        return np.empty(0)
