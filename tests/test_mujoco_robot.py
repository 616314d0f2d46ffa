"""The stand-in robot of examples/, against closed forms and against our own kinematics."""

import ast
import csv
import sys
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import pybullet_data
import pytest
from scipy import signal

import oche
from oche.models.arm.reduction import serial_chain
from oche.models.arm.selection import select
from oche.models.arm.urdf import parse_urdf
from oche.simulation import flight

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))

import mujoco_robot  # noqa: E402
from mujoco_robot import STEP, Hidden, Robot, Servo, Table, fly  # noqa: E402

G = 9.81
MASS = 2.0  # kg, at the end of the rod
LENGTH = 0.5  # m
ROD = f"""<robot name="rod">
  <link name="base"><visual><geometry><mesh filename="missing.dae"/></geometry></visual></link>
  <link name="rod"><inertial><origin xyz="{LENGTH} 0 0"/><mass value="{MASS}"/>
    <inertia ixx="1e-6" iyy="1e-6" izz="1e-6" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <link name="tip"/>
  <joint name="lift" type="revolute"><parent link="base"/><child link="rod"/><axis xyz="0 -1 0"/>
    <limit lower="-3" upper="3" effort="100" velocity="10"/></joint>
  <joint name="end" type="fixed"><parent link="rod"/><child link="tip"/>
    <origin xyz="{LENGTH} 0 0"/></joint>
</robot>"""
ROD_TASK = """
arm = { urdf = "rod.urdf", tip = "tip", base_height = 0.0, cancel_gravity = true }
controller = { interface = "position", kp = 300, kd = 20 }
board = { kind = "bin", distance = 1.0, height = 0.0 }
"""
SERVO = Servo(kp=(400,), kd=(40,))
FLAWLESS = Hidden(
    servo=SERVO,
    mass_factors=(1,),
    torque_noise=0,
    dead_time=0,
    gripper_delay=0,
    jitter=0,
    ball_mass=0,
    drag=0,
    tool_offset=(0, 0, 0),
    target_offset=(0, 0, 0),
    encoder_noise=0,
    reading_error=0,
)


@pytest.fixture
def rod(tmp_path):
    def build(interface="position", **flaws):
        (tmp_path / "rod.urdf").write_text(ROD)
        (tmp_path / "rod.toml").write_text(ROD_TASK.replace("position", interface))
        return Robot(tmp_path / "rod.toml", ("lift",), replace(FLAWLESS, **flaws))

    return build


def swing(start=0.0, rate=500):
    """Return a table that speeds up at 8 rad/s² for 0.6 s, with the release at 0.4 s."""
    times = np.arange(0.6 * rate + 1) / rate
    angles = start + 4 * times[:, None] ** 2
    return Table(("lift",), times, angles, 8 * times[:, None], round(0.4 * rate))


def still(angle=0.0):
    table = swing()
    return replace(table, angles=0 * table.angles + angle, speeds=0 * table.speeds)


def angles_of(robot, table):
    return robot.throw(table, np.random.default_rng(0))["q_lift"]


@pytest.mark.parametrize("name", ["mujoco_robot.py", "mujoco_arm.py"])
def test_the_robot_imports_nothing_of_ours(name):
    nodes = list(ast.walk(ast.parse((EXAMPLES / name).read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [part.name for node in nodes if isinstance(node, ast.Import) for part in node.names]
    packages = {module.split(".")[0] for module in modules}
    assert "mujoco" in packages
    assert "oche" not in packages


@pytest.mark.parametrize(
    ("interface", "feed_forward", "look_ahead", "kp", "kd"),
    [
        ("position", True, 0, 400, 40),
        ("position", False, 0, 400, 40),
        ("position", True, 0.03, 400, 40),
        ("torque", True, 0, 300, 20),
    ],
)
def test_a_servo_follows_its_transfer_function(rod, interface, feed_forward, look_ahead, kp, kd):
    servo = replace(SERVO, feed_forward=feed_forward, look_ahead=look_ahead)
    robot = rod(interface, servo=servo, dead_time=0.02, mass_factors=(1.2,))
    table = swing()
    inertia = 1.2 * MASS * LENGTH**2 + servo.rotor_inertia
    numerator = [kd, kp] if feed_forward else [kp]
    denominator = np.polymul([inertia, kd, kp], [look_ahead, 1])
    delayed = 4 * np.maximum(table.times - 0.02, 0) ** 2
    _, expected, _ = signal.lsim((numerator, denominator), delayed, table.times)
    # MuJoCo's integrator is of first order, and this is what half a step amounts to.
    assert angles_of(robot, table) == pytest.approx(expected, abs=table.speeds.max() * STEP / 2)


def test_a_held_set_point_is_late_by_half_a_period(rod):
    table = swing(rate=30)
    servo = replace(SERVO, feed_forward=False)
    held = angles_of(rod(servo=replace(servo, holds_rows=True)), table)
    delayed = angles_of(rod(servo=servo, dead_time=1 / 60), table)
    assert held == pytest.approx(delayed, abs=0.005)  # rad, of 0.06 without the delay


def test_a_joint_sags_under_the_ball_until_it_leaves(rod):
    table = replace(still(), release_row=0)
    angles = angles_of(rod(ball_mass=0.1, gripper_delay=0.05), table)
    sag = 0.1 * G * LENGTH / 400
    assert angles[table.times <= 0.05] == pytest.approx(-sag, rel=0.01)
    assert abs(angles[-1]) < 0.01 * sag


def test_an_arm_that_does_not_cancel_gravity_sags_under_its_own_weight(rod):
    angles = angles_of(rod(servo=replace(SERVO, cancels_gravity=False)), still())
    assert angles == pytest.approx(-MASS * G * LENGTH / 400, rel=0.01)


@pytest.mark.parametrize("servo_limit", [2.0, np.inf])
def test_a_saturated_joint_accelerates_at_its_torque_limit(rod, servo_limit):
    robot = rod(servo=Servo(kp=(1e4,), kd=(0,), torque_limit=servo_limit))
    table = still()
    table.angles[1:] = 2.0
    accelerations = np.diff(angles_of(robot, table)[2:30], 2) / table.times[1] ** 2
    inertia = MASS * LENGTH**2 + 0.1
    assert accelerations == pytest.approx(min(servo_limit, 100) / inertia, rel=1e-3)


def test_a_ball_thrown_straight_up_peaks_where_the_closed_form_says():
    speed = 6.0
    drag = 0.12
    peak = np.log(1 + drag * speed**2 / G) / (2 * drag)
    miss = fly(np.zeros(3), np.array([0, 0, speed]), drag, np.array([1.0, 0, 3.0]), is_bin=True)
    assert miss == pytest.approx([0, -np.hypot(1, 3 - peak)], abs=1e-6)


@pytest.mark.parametrize("preset", ["panda", "iiwa"])
def test_without_drag_a_ball_is_scored_as_in_the_task(preset):
    target = oche.Task.preset(preset).physics.target
    rng = np.random.default_rng(0)
    positions = rng.normal([0, 0, target.aim[2]], 0.3, (40, 3))
    velocities = rng.normal([2, 0, 1], 2, (40, 3))
    _, arrives, _, expected = flight.landing(target, positions, velocities)
    misses = [
        fly(*state, 0, target.aim, target.is_bin)
        for state in zip(positions, velocities, strict=True)
    ]
    assert 0 < arrives.mean() < 1
    assert np.array(misses) == pytest.approx(expected, abs=1e-6)


def test_the_ball_leaves_late_from_the_true_tool_towards_the_true_target(rod):
    robot = rod(gripper_delay=0.1, tool_offset=(0.02, 0, 0), target_offset=(0.03, 0.04, 0))
    table = swing(start=-2.0)
    log = robot.throw(table, np.random.default_rng(0), target=(0.9, 0.1, -0.6))
    row = table.release_row + 50
    angle = log["q_lift"][row]
    speed = np.gradient(log["q_lift"], table.times)[row]
    x, z = (LENGTH + 0.02) * np.array([np.cos(angle), np.sin(angle)])
    vx, vz = speed * np.array([-z, x])
    flight_time = (vz + np.sqrt(vz**2 + 2 * G * (z + 0.6))) / G
    expected = [0.14, x + vx * flight_time - 0.93]
    assert mujoco_robot.measured_miss(log) == pytest.approx(expected, abs=1e-4)
    assert np.flatnonzero(log["release"]) == [table.release_row]


@pytest.mark.long
@pytest.mark.parametrize("interface", ["position", "torque"])
def test_the_true_miss_is_that_of_many_throws(rod, interface):
    table = swing(start=-1.6)
    centre = rod(interface).throw(table, np.random.default_rng(0), target=(0, 0, -0.6))
    target = (mujoco_robot.measured_miss(centre)[1], 0, -0.6)
    robot = rod(interface, jitter=0.003 * (interface == "position"), torque_noise=0.5)
    rng = np.random.default_rng(1)
    logs = [robot.throw(table, rng, target) for _ in range(150)]
    squares = np.array([np.sum(mujoco_robot.measured_miss(log) ** 2) for log in logs])
    variance = squares.var() / len(squares)
    if interface == "torque":
        variance += squares.var() / mujoco_robot.NOISY_MOTIONS
    assert squares.mean() > 1e-6
    assert abs(robot.true_rms(table, target) ** 2 - squares.mean()) < 3 * np.sqrt(variance)


@pytest.mark.parametrize(
    ("urdf", "tip", "hold"),
    [
        ("franka_panda/panda.urdf", "panda_grasptarget", {}),
        ("franka_panda/panda.urdf", "panda_leftfinger", {"panda_finger_joint1": 0.03}),
        ("xarm/xarm6_robot.urdf", "link6", {"joint3": -0.7}),
    ],
)
def test_the_ball_is_where_our_kinematics_put_the_tip(urdf, tip, hold):
    path = Path(pybullet_data.getDataPath(), urdf)
    parsed = parse_urdf(path.read_text())
    chain, _ = serial_chain(parsed, select(parsed, tip, hold=hold), height=0.3)
    arm = {"tip": tip, "hold": hold, "base_height": 0.3}
    model = mujoco_robot.build_model(path, arm, chain.names, FLAWLESS)
    data = mujoco.MjData(model)
    for angles in chain.sample_poses(5):
        data.qpos = angles
        mujoco.mj_kinematics(model, data)
        assert data.body("ball").xpos == pytest.approx(chain.pose(angles).tip, abs=1e-6)


def test_the_command_writes_a_log_with_one_miss_a_throw(rod, tmp_path, monkeypatch, capsys):
    rod()
    table = swing(start=-2.0)
    columns = table.times, table.times == 0.4, table.angles, table.speeds
    header = "time,release,qset_lift,qdset_lift"
    np.savetxt(
        tmp_path / "table.csv", np.column_stack(columns), "%g", ",", header=header, comments=""
    )
    monkeypatch.chdir(tmp_path)
    arguments = "rod.toml table.csv log.csv --throws 2 --target 1,0.5,-0.6"
    monkeypatch.setattr(sys, "argv", ["mujoco_robot.py", *arguments.split()])
    mujoco_robot.main()

    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert len(rows) == 2 * len(table.times)
    marked = [row for row in rows if row["miss_right"]]
    marks = [(row["throw"], row["time"], row["release"]) for row in marked]
    assert marks == [("0", "0.4", "1"), ("1", "0.4", "1")]
    hidden = Hidden()
    right = 0.5 + hidden.target_offset[1] - hidden.tool_offset[1]
    printed = capsys.readouterr().out
    for row in marked:
        miss = float(row["miss_right"]), float(row["miss_long"])
        assert miss[0] == pytest.approx(right, abs=4 * hidden.reading_error)
        assert f"{100 * np.hypot(*miss):.1f}" in printed
