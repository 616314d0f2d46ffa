"""Scale a human preset to a body of another sex, height or mass."""

from typing import Any

import numpy as np

from oche.models.arm.body import DE_LEVA, arm_urdf, shoulder_height
from oche.models.arm.reduction import serial_chain
from oche.models.arm.selection import select
from oche.models.arm.urdf import parse_urdf
from oche.models.arrays import Array, rounded
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.models.task.settings import ArmSettings, validated
from oche.models.task.stability import effective_inertia
from oche.setup.trials import quicker_engine
from oche.simulation.flight import fly
from oche.simulation.release import release_states

_SWING_FACTORS = np.linspace(0.5, 2, 31)  # multiples of the preset's swing that are tried


def task_for_body(
    reference: Task, sex: str | None, height: float | None, mass: float | None
) -> Task:
    """Suit the preset `reference` to another body.

    An omitted height is that of the mean subject of this sex in de Leva (1996). An omitted mass
    keeps that subject's body mass index.
    """
    asked = {"sex": sex, "height": height, "mass": mass}
    stated = {key: value for key, value in asked.items() if value is not None}
    checked = validated(ArmSettings, "arm", stated)
    subject = DE_LEVA[checked.sex]
    if height is None:
        height = subject.height
    if mass is None:
        mass = round(subject.mass * (height / subject.height) ** 2, 1)
    if reference.arm.urdf is not None:
        raise OcheError(
            "--height, --mass and --sex describe a human body, but this preset is a robot"
        )

    task = _scaled_task(reference, checked.sex, height, mass)
    if task.controller.feedback:
        policy = _matching_swing(task, reference).round(3)
    else:  # the policy holds torques, which also grow with the inertia
        policy = rounded(reference.initial_policy * task.policy_scale / reference.policy_scale)
    return task.replace(controller={"initial_policy": policy.reshape(task.chain.joints, -1)})


def _scaled_task(reference: Task, sex: Any, height: float, mass: float) -> Task:
    """Scale the gains, the stops' stiffness and the noise with the inertia.

    Every body's joints then move alike. `control` and `plant` hold an array for each setting, where
    `controller` and `arm` hold what the user wrote, which may be one number for all joints.
    """
    base_height = round(shoulder_height(height), 3)
    body = {"sex": sex, "height": height, "mass": mass, "base_height": base_height}
    if reference.controller.takes_positions:  # a servo moves every body alike
        return reference.replace(arm=body)
    arm = reference.arm
    robot = parse_urdf(arm_urdf(sex, height, mass, arm.body))
    selection = select(robot, arm.tip, arm.joints, dict(arm.hold or ()))
    chain, _ = serial_chain(robot, selection)
    ratio = effective_inertia(chain) / effective_inertia(reference.chain)
    gains = {
        "kp": rounded(ratio * reference.control.kp),
        "kd": rounded(ratio * reference.control.kd),
    }
    return reference.replace(
        arm=body | {"stops": rounded(ratio * reference.plant.stops)},
        controller=gains if reference.controller.feedback else {},
        noise={"additive": rounded(ratio * reference.noise.additive)},
    )


def _matching_swing(task: Task, reference: Task) -> Array:
    """The multiple of the preset's swing whose dart lands where the preset's first throw does.

    A shorter arm, on a lower shoulder, must swing further for the same throw.
    """
    start = np.repeat(task.plant.start, task.controller.knots)
    swing = task.initial_policy - start
    policies = [start + factor * swing for factor in _SWING_FACTORS]
    wanted = _noise_free_miss(reference, reference.initial_policy)
    return min(policies, key=lambda policy: abs(_noise_free_miss(task, policy) - wanted))


def _noise_free_miss(task: Task, policy: Array) -> float:
    """How far too high the dart lands without noise, in m; or too far, if the target is a bin."""
    on_time = np.array([task.controller.duration])
    states = release_states(task.physics, policy, on_time, quicker_engine(task))
    return float(fly(task.physics, *states).miss[0, -1])
