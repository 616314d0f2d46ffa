"""Copies of a task with other physical values.

The fit needs thousands of copies, so it makes unchecked `Physics`. Users get a checked `Task`.
"""

from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, tostring

import numpy as np
from numpy.typing import ArrayLike

from oche.common.folders import stored_task
from oche.models.arm.chain import Chain
from oche.models.arm.urdf_xml import parse_xml
from oche.models.arrays import Array, finite_array, rounded
from oche.models.covariance import Covariance
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.models.task.clock import steps_until
from oche.models.task.file import format_toml
from oche.models.task.parts import NOISE_STEP, per_joint
from oche.models.task.physics import Physics
from oche.models.task.settings import ArmSettings

TARGET_KEYS = "distance", "lateral", "height"
"""The settings of the target's centre, along x, y and z."""
_IN_PLANE = 1e-3  # m; a target this near to a planar arm's plane is put in it
_DIGITS = 5  # significant digits of a value in a task file
_LARGEST_MULTIPLICATIVE = 3  # in units of the command
_INERTIA_KEYS = "ixx", "ixy", "ixz", "iyy", "iyz", "izz"


class Values(NamedTuple):
    """The physical values that may differ. All but the last two have one number a joint."""

    mass: Array
    """The mass of the body beyond the joint. Its inertia changes in proportion."""
    damping: Array
    friction: Array
    stops: Array
    lag: Array
    additive: Array
    angle_sensor: Array
    multiplicative: Array
    """A factor on the task's multiplicative noise, as an array of one number."""
    target: Array
    """The target's centre."""


def values_of(task: Task) -> Values:
    return Values(
        mass=task.chain.masses,
        damping=task.chain.damping,
        friction=task.plant.friction,
        stops=task.plant.stops,
        lag=task.plant.lag,
        additive=per_joint("noise.additive", task.noise.additive, task.chain),
        angle_sensor=task.disturbance.angle_sensor,
        multiplicative=np.ones(1),
        target=task.target.centre,
    )


def lengthened(physics: Physics, delay: float) -> Physics:
    """Add time steps for darts that leave `delay` seconds late."""
    extra_steps = int(steps_until(delay, physics.clock.dt)) if delay > 0 else 0
    return physics.with_steps(physics.clock.steps + extra_steps)


def physics_with_values(physics: Physics, values: Values) -> Physics:
    """Make a quick copy with these values, without checking that its motion is stable."""
    mass_factors = _mass_factors(physics.chain, values)
    chain = replace(
        physics.chain,
        masses=values.mass,
        inertias=physics.chain.inertias * mass_factors[:, None, None],
        damping=values.damping,
    )
    plant = replace(
        physics.plant,
        friction=values.friction,
        stops=values.stops,
        lag=np.maximum(values.lag, 0),
    )
    disturbance = replace(physics.disturbance, covariance=_torque_noise(physics, values))
    aim = physics.target.aim + values.target - physics.target.centre
    target = replace(physics.target, centre=values.target, aim=aim)
    return replace(physics, chain=chain, plant=plant, disturbance=disturbance, target=target)


def _torque_noise(physics: Physics, values: Values) -> Covariance:
    """The motors' noise, plus the torque with which the controller answers its sensors' errors.

    One combined noise is cheaper to draw than three.
    """
    from_motors = values.additive**2 * NOISE_STEP / physics.clock.dt
    from_angles = (physics.control.kp * values.angle_sensor) ** 2
    from_speeds = (physics.control.kd * physics.disturbance.velocity_sensor) ** 2
    multiplicative = values.multiplicative * physics.disturbance.covariance.c
    return Covariance(multiplicative, np.diag(from_motors + from_angles + from_speeds))


def task_with_values(task: Task, values: Values, release_jitter: float | None = None) -> Task:
    """Make a checked task with a URDF of its own. It is refused if its motion would be unstable."""
    defaults = ArmSettings()
    # The URDF takes the place of the body that these describe.
    arm = {key: getattr(defaults, key) for key in ("sex", "height", "mass")}
    arm["urdf"] = "arm.urdf"
    for key in ("damping", "friction", "stops", "lag"):
        arm[key] = as_setting(getattr(values, key))

    multiplicative = values.multiplicative[0] * np.array(task.noise.multiplicative)
    multiplicative = np.clip(multiplicative, -_LARGEST_MULTIPLICATIVE, _LARGEST_MULTIPLICATIVE)
    noise = {
        "additive": as_setting(values.additive),
        "angle_sensor": as_setting(values.angle_sensor),
        "multiplicative": as_setting(multiplicative),
    }
    if release_jitter is not None:
        noise["release"] = as_setting(release_jitter)
    board = target_settings(task, values.target)
    return task_with_settings(
        task, _urdf_with_masses(task, values), arm=arm, noise=noise, board=board
    )


def task_with_settings(task: Task, urdf: str | None = None, **changes: dict[str, Any]) -> Task:
    """As `Task.replace`, but without its warnings, and with the URDF's text if that changes."""
    sections = task.settings()
    if task.arm.urdf is not None:
        sections["arm"]["urdf"] = "arm.urdf"
    for name, table in changes.items():
        sections[name] |= table
    stored = stored_task({"toml": format_toml(sections), "urdf": urdf or task.urdf})
    return stored.with_shapes_of(task)


def target_settings(task: Task, centre: Array) -> dict[str, Any]:
    """The keys of `board` that put its centre here. A planar arm's target stays in its plane."""
    settings = dict(zip(TARGET_KEYS, as_setting(centre)))
    if len(task.target.axes) == 1:
        del settings["lateral"]
        if task.target.centre[1] == task.target.aim[1]:
            settings["lateral"] = None  # which follows the tool's offset
    return settings


def with_target(task: Task, centre: ArrayLike, shift: Array | float = 0.0) -> Task:
    """The task whose target has this centre, which a user gave as (x, y, z) in m, plus `shift`."""
    place = finite_array("the target", centre)
    if place.shape != (3,):
        raise OcheError(f"the target must be three numbers, x, y and z in m, not {centre!r}")
    board = dict(zip(TARGET_KEYS, (place + shift).tolist()))
    if len(task.target.axes) == 1:
        plane = task.target.centre[1]
        if abs(place[1] - plane) > _IN_PLANE:
            raise OcheError(f"the arm is planar, so the target's y must be {plane:.3f} m")
        del board["lateral"]
    try:
        return task_with_settings(task, board=board)
    except OcheError as error:
        raise OcheError(f"the target cannot be at {place.tolist()}: {error}") from None


def as_setting(values: Array | float) -> Any:
    return rounded(values, _DIGITS).tolist()


def _mass_factors(chain: Chain, values: Values) -> Array:
    """Each body's new mass over its old one, or 1 for a body without mass."""
    factors = np.ones_like(values.mass)
    return np.divide(values.mass, chain.masses, out=factors, where=chain.masses > 0)


def _urdf_with_masses(task: Task, values: Values) -> str:
    robot = parse_xml(task.urdf)
    factors = _mass_factors(task.chain, values)
    for link in robot.findall("link"):
        body = task.chain.frames[link.attrib["name"]].body
        if body >= 0:  # the other links are fixed to the base
            _scale_attributes(link.find("inertial/mass"), ("value",), factors[body])
            _scale_attributes(link.find("inertial/inertia"), _INERTIA_KEYS, factors[body])
    return f'<?xml version="1.0"?>\n{tostring(robot, "unicode")}\n'


def _scale_attributes(element: Element | None, keys: tuple[str, ...], factor: float) -> None:
    if element is None:
        return
    for key in keys:
        if key in element.attrib:
            scaled = factor * float(element.attrib[key])
            element.set(key, f"{scaled:.9g}")
