"""The settings that go with a planned swing: its first policy, time step, gains and noise.

The constants that give no reason were chosen by trial.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arrays import Array, rounded
from oche.models.errors import warn
from oche.models.task import Task
from oche.models.task.file import Sections
from oche.models.task.parts import NOISE_STEP
from oche.models.task.stability import effective_inertia, safe_stops, stability_ratio
from oche.optimise.feasible import first_policy
from oche.setup.swing_model import JITTER, Plan

# Shares of the planned speed, since a first throw on a real arm should fall short.
_FIRST_SPEED = {"bin": 0.8, "dartboard": 0.93}
_FIRST_SERVO_SPEED = 0.93  # a real servo trails, and so falls shorter by itself

# The noise.
_JITTER_SHARE = 0.05  # of a short throw's duration, as in the paper
_GRIPPER_JITTER = 0.005  # s; one lab measured 6 ms on a Robotiq 2F-85
_SPEED_NOISE = 0.01  # of a joint's top speed: the deviation that the torque noise causes
_MOST_NOISE = 0.02  # of a motor's limit

# The time step and the gains.
_STEPS = 120  # time steps up to the mean release
_DAMPING_STABILITY_RATIO = 0.45  # the most that the joints' own damping may cause
_TOTAL_STABILITY_RATIO = 0.65  # the most with the gains and the stops too
_BANDWIDTH = 14.0  # the controller's natural frequency, in rad per duration of the throw
_DAMPING_RATIO = 0.8
_FRICTION_ERROR = 0.03  # rad, by which friction may hold a joint back
_SOFTENING = 0.8  # the factor on a gain that is too high for the time step
_MOST_SOFTENINGS = 200


def task_for_plan(
    chain: Chain, arm: dict[str, Any], interface: str, target: dict[str, Any], plan: Plan
) -> Task:
    """The task whose first policy follows the plan a little slower, and keeps every limit."""
    sections = _for_servo(plan) if interface == "position" else _for_torques(chain, plan)
    start = np.clip(plan.start.round(3), chain.soft_lower, chain.soft_upper) + 0.0
    speed = _FIRST_SERVO_SPEED if interface == "position" else _FIRST_SPEED[target["kind"]]
    knots = start[:, None] + speed * plan.travel_to_knots()
    sections["arm"] |= {**arm, "start": start}
    if np.isfinite(chain.max_speed).all():
        sections["arm"]["max_speed"] = chain.max_speed
    sections["controller"] |= {
        "duration": plan.duration,
        "initial_policy": knots.round(3),
        "keep_limits": True,
    }
    task = Task(**sections, board=target)
    feasible = first_policy(task.physics, task.initial_policy)
    return task.replace(controller={"initial_policy": feasible.round(5) + 0.0})


def _for_servo(plan: Plan) -> Sections:
    return {
        "arm": {},
        "controller": {"interface": "position", "dt": _usual_time_step(plan.duration)},
        "noise": {"release": _GRIPPER_JITTER},
    }


def _for_torques(chain: Chain, plan: Plan) -> Sections:
    arm: dict[str, Any] = {"friction": abs(chain.friction), "cancel_gravity": True}
    dt, damping = _time_step_and_damping(chain, plan.duration)
    if (damping < chain.damping).any():
        chain = replace(chain, damping=damping)
        arm["damping"] = damping
    kp, kd, arm["stops"] = _gains(chain, plan, dt)
    noise = {
        "additive": rounded(_additive_noise(chain, plan, kd, dt)),
        "release": min(JITTER, rounded(_JITTER_SHARE * plan.duration)),
    }
    return {"arm": arm, "controller": {"kp": kp, "kd": kd, "dt": dt}, "noise": noise}


def _usual_time_step(duration: float) -> float:
    return float(rounded(duration / _STEPS, 1))


def _additive_noise(chain: Chain, plan: Plan, kd: Array, dt: float) -> Array:
    """The torque noise that shakes each joint by a set share of its top speed.

    White torque noise σ gives an inertia I with damping b the speed variance σ²·Δ / (2·b·I), where
    Δ is `NOISE_STEP`.
    """
    top_speed = np.minimum(chain.max_speed, 2 * abs(plan.speed).max())
    torque_per_speed = np.sqrt(2 * (kd + chain.damping) * effective_inertia(chain) / NOISE_STEP)
    most = _MOST_NOISE * chain.effort * np.sqrt(dt / NOISE_STEP)
    return np.minimum(_SPEED_NOISE * top_speed * torque_per_speed, most)


def _time_step_and_damping(chain: Chain, duration: float) -> tuple[float, Array]:
    """Choose a time step, and lower any damping that would be unstable with it.

    Makers often give a wrist of a few grams the damping of the shoulder. The time step is halved
    once for such a joint, and after that its damping is.
    """
    usual_dt = _usual_time_step(duration)
    dt = usual_dt
    damping = chain.damping.copy()
    no_stiffness = np.zeros(chain.joints)
    while True:
        ratio, joint = stability_ratio(chain, no_stiffness, damping, dt)
        if not ratio > _DAMPING_STABILITY_RATIO:
            break
        if dt == usual_dt:
            dt /= 2
        else:
            damping[joint] /= 2
    for name, stated, kept, inertia in zip(
        chain.names, chain.damping, damping, effective_inertia(chain)
    ):
        if kept < stated:
            warn(
                f"joint {name!r} is so light that its damping of {stated:g} needs time steps under "
                f"{1000 * inertia / stated:.2g} ms; arm.damping lowers it to {kept:.3g}"
            )
    return dt, damping


def _gains(chain: Chain, plan: Plan, dt: float) -> tuple[Array, Array, Array]:
    """Choose kp, kd and the stiffness of the stops.

    The gains are stiff and nearly critically damped, as a robot's firmware is. They are softer at
    a joint that would be unstable with this time step.
    """
    frequency = _BANDWIDTH / plan.duration
    inertia_at_release = np.diag(chain.mass_matrix(plan.release))
    inertia_at_start = np.diag(chain.mass_matrix(plan.start))
    inertia = np.maximum(inertia_at_release, inertia_at_start)
    # Even a light joint must overcome its damping and friction.
    least_kp = 2 * frequency * chain.damping + abs(chain.friction) / _FRICTION_ERROR
    kp = np.maximum(inertia * frequency**2, least_kp)
    kd = 2 * _DAMPING_RATIO * inertia * frequency
    stops = safe_stops(chain, dt)
    for _ in range(_MOST_SOFTENINGS):
        ratio, _ = stability_ratio(chain, kp + stops, kd + chain.damping, dt)
        if ratio < _TOTAL_STABILITY_RATIO:
            break
        _, joint = stability_ratio(chain, kp, kd, dt)
        if dt * kp[joint] > 0.5 * kd[joint]:
            kp[joint] *= _SOFTENING
        else:
            kd[joint] *= _SOFTENING
        well_damped_kp = max(2 * frequency * kd[joint], least_kp[joint])
        kp[joint] = min(kp[joint], well_damped_kp)
    return rounded(kp), rounded(kd), rounded(stops)
