"""The hardware of mujoco_robot.py: its servos, its hidden flaws and its model. Units are SI."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

STEP = 0.001  # s


@dataclass(frozen=True)
class Servo:
    """A joint's motor and its law, torque = kp·(qset − q) + kd·(qdset − qd)."""

    kp: tuple[float, ...]  # from the base outwards; interpolated for another number of joints
    kd: tuple[float, ...]
    feed_forward: bool = True  # without it, the servo takes qdset as 0 and trails by kd / kp
    look_ahead: float = 0.0  # s, a first-order lag of the set-points
    holds_rows: bool = False  # keeps each set-point until the next, and does not interpolate
    cancels_gravity: bool = True  # of the arm, but not of the ball
    rotor_inertia: float = 0.1
    damping: float = 0.0  # added to the URDF's
    friction: float = 0.0  # added to the URDF's
    torque_limit: float = np.inf  # applies where it is below the URDF's
    encoder_step: float = 0.0  # rad
    torque_noise: float = 0.0  # a standard deviation in each step, as a share of the torque


# The gains are those of MuJoCo Menagerie, and for the SO-101 those of LeRobot and SO-ARM100.
SERVOS = {
    "panda": Servo(
        kp=(4500, 4500, 3500, 3500, 2000, 2000, 2000), kd=(450, 450, 350, 350, 200, 200, 200)
    ),
    "ur5": Servo(
        kp=(2000, 2000, 2000, 500, 500, 500), kd=(400, 400, 400, 100, 100, 100), look_ahead=0.03
    ),
    "so101": Servo(
        kp=(8.9,),
        kd=(0.0,),
        holds_rows=True,
        cancels_gravity=False,
        rotor_inertia=0.028,
        damping=0.6,
        friction=0.052,
        torque_limit=2.94,
        encoder_step=2 * np.pi / 4096,
    ),
}


@dataclass(frozen=True)
class Hidden:
    """What the model does not know. The defaults are the manual's Panda, with a tennis ball."""

    servo: Servo = SERVOS["panda"]  # a torque task replaces its gains
    mass_factors: tuple[float, ...] = (1.1,)  # of the URDF's links in turn, repeated as needed
    torque_noise: float = 0.15  # as in `Servo`, and only under a torque task's PD law
    dead_time: float = 0.02  # by which the set-points reach the servo late
    gripper_delay: float = 0.06  # from the gripper's command until the ball leaves
    jitter: float = 0.003  # the standard deviation of that delay
    ball_mass: float = 0.057
    drag: float = 0.018  # 1/m: the ball's deceleration over its squared speed
    tool_offset: tuple[float, ...] = (0.01, -0.005, 0.014)  # the ball's place, in the tip's frame
    target_offset: tuple[float, ...] = (0.03, 0.02, -0.01)  # from its nominal place
    encoder_noise: float = 0.0001  # rad, a standard deviation
    reading_error: float = 0.01  # of a landing, a standard deviation on each axis


def prepare_urdf(path: Path, tip: str, tool_offset) -> str:
    """Return the URDF without its shapes, and with a ball fixed to its tip."""
    urdf = ElementTree.parse(path).getroot()
    for link in urdf.findall("link"):
        link[:] = link.findall("inertial")
    # Massless frames must survive, and some makers' inertia tensors are impossible.
    additions = f"""<robot>
      <mujoco><compiler fusestatic="false" balanceinertia="true"
                        boundmass="1e-9" boundinertia="1e-12"/></mujoco>
      <link name="ball"/>
      <joint name="grasp" type="fixed"><origin xyz="{" ".join(map(str, tool_offset))}"/>
        <parent link="{tip}"/><child link="ball"/></joint>
    </robot>"""
    urdf.extend(ElementTree.fromstring(additions))
    return ElementTree.tostring(urdf, encoding="unicode")


def build_model(urdf: Path, arm: dict, joints: tuple[str, ...], hidden: Hidden) -> mujoco.MjModel:
    """Build the arm with a servo at each of `joints`. The other joints are welded."""
    servo = hidden.servo
    spec = mujoco.MjSpec.from_string(prepare_urdf(urdf, arm["tip"], hidden.tool_offset))
    spec.option.timestep = STEP
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    spec.worldbody.first_body().pos[2] += arm.get("base_height", 1.45)
    for body, factor in zip(spec.bodies, np.resize(hidden.mass_factors, len(spec.bodies))):
        body.mass *= factor
        body.inertia *= factor
        body.fullinertia *= factor
        body.gravcomp = servo.cancels_gravity and body.name not in ("world", "ball")
    spec.body("ball").mass = hidden.ball_mass
    spec.body("ball").ipos = np.zeros(3)
    spec.body("ball").explicitinertial = True

    for joint in [joint for joint in spec.joints if joint.name not in joints]:
        place = arm.get("hold", {}).get(joint.name, np.clip(0, *joint.range))
        frame = Rotation.from_quat(joint.parent.quat, scalar_first=True)
        if joint.type == mujoco.mjtJoint.mjJNT_SLIDE:
            joint.parent.pos += frame.apply(place * joint.axis)
        else:
            turned = frame * Rotation.from_rotvec(place * joint.axis)
            joint.parent.quat = turned.as_quat(scalar_first=True)
        spec.delete(joint)
    for mimic in list(spec.equalities):
        spec.delete(mimic)

    for name, kp, kd in zip(joints, *gains(servo, len(joints)), strict=True):
        motor = spec.add_actuator(target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        motor.biastype = mujoco.mjtBias.mjBIAS_AFFINE
        motor.biasprm[:3] = [0, -kp, -kd]  # the control adds kp·qset + kd·qdset
        limit = min(servo.torque_limit, spec.joint(name).actfrcrange[1] or np.inf)
        motor.forcerange = [-limit, limit]
    model = spec.compile()
    model.dof_armature += servo.rotor_inertia
    model.dof_damping += servo.damping
    model.dof_frictionloss += servo.friction
    return model


def gains(servo: Servo, joints: int) -> list[np.ndarray]:
    places = np.linspace(0, 1, joints)
    return [np.interp(places, np.linspace(0, 1, len(gain)), gain) for gain in (servo.kp, servo.kd)]
