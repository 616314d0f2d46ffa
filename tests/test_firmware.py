"""Tables that a firmware accepts: MoveIt's limits, smoothing, collisions, and the last check."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pybullet_data
import pytest
from helpers import ROOT
from imageio.v3 import imread
from scipy.integrate import cumulative_trapezoid

import oche
from oche.common.collision_model import collision_model
from oche.lab.next_throw import next_throw
from oche.lab.table_check import Motion, check_table
from oche.optimise.braking import set_points
from oche.setup.joint_limits import read_joint_limits
from oche.setup.own_arm import task_for_arm

sys.path.insert(0, str(ROOT / "benchmarks"))

LIMITS = """\
default_velocity_scaling_factor: 0.1
joint_limits:
  shoulder:
    has_velocity_limits: true
    max_velocity: 3.0
    has_acceleration_limits: true
    max_acceleration: 20
    has_jerk_limits: true
    max_jerk: 5000
  elbow:
    has_velocity_limits: true
    max_velocity: !degrees 180
    has_acceleration_limits: false
    max_acceleration: 7
    has_position_limits: true
    min_position: !degrees  -45.0
    max_position: 1.5
"""
RADIUS = 0.03  # m, of each ball of which the beaded arm consists


def beaded_arm(fingers=""):
    """Three links of 0.3 m that turn about y, with a ball at the middle of each."""
    shape = f'<origin xyz="0.15 0 0"/><geometry><sphere radius="{RADIUS}"/></geometry>'
    parts = ['<link name="base"/><link name="tool"/>']
    for joint, parent, child, x in (
        ("shoulder", "base", "upper", 0),
        ("elbow", "upper", "lower", 0.3),
        ("wrist", "lower", "hand", 0.3),
    ):
        parts.append(f"""<link name="{child}"><collision>{shape}</collision></link>
            <joint name="{joint}" type="revolute"><origin xyz="{x} 0 0"/><axis xyz="0 -1 0"/>
            <parent link="{parent}"/><child link="{child}"/>
            <limit lower="-3" upper="3" effort="50" velocity="6"/></joint>""")
    parts.append("""<joint name="mount" type="fixed"><origin xyz="0.3 0 0"/>
        <parent link="hand"/><child link="tool"/></joint>""")
    return f'<robot name="beads">{"".join(parts)}{fingers}</robot>'


# It lies under the tool, and opens downwards by 0.1 m.
FINGER = """<link name="finger">
    <collision><geometry><box size="0.2 0.2 0.02"/></geometry></collision>
    </link><joint name="slide" type="prismatic"><origin xyz="0.3 0 -0.01"/><axis xyz="0 0 1"/>
    <parent link="hand"/><child link="finger"/><limit lower="-0.1" upper="0"/></joint>"""


def beaded_task(folder, fingers="", start=(0.5, 0.5, 0.5), board=(), **arm):
    (folder / "arm.urdf").write_text(beaded_arm(fingers))
    joints = ["shoulder", "elbow", "wrist"]
    return oche.Task(
        arm={"urdf": folder / "arm.urdf", "tip": "tool", "joints": joints, "start": start}
        | {"base_height": 0.5, **arm},
        controller={
            "interface": "position",
            "rate": 1000,
            "duration": 0.6,
            "dt": 0.005,
            "keep_limits": True,
            "initial_policy": np.repeat(start, 3),
        },
        noise={"release": 0.004},
        board={"kind": "bin", "distance": 2.0, "height": 0.2, **dict(board)},
    )


def angles_of(throw):
    cells = [[row[name] for name in row if name.startswith("qset")] for row in throw.rows]
    return np.array(cells, float)


def settings_of(text, folder, encoding="utf-8"):
    (folder / "limits.yaml").write_bytes(text.encode(encoding))
    with pytest.warns(oche.OcheWarning, match="lacks 'wrist'"):
        settings = read_joint_limits(folder / "limits.yaml").settings_for(beaded_task(folder).chain)
    return {key: values.tolist() for key, values in settings.items()}


def indented(text):
    return "".join(f"    {line}\n" for line in text.splitlines())


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (LIMITS, "utf-8"),
        (LIMITS.replace("\n", "\r\n"), "utf-8-sig"),
        (f"---\n# Gelenkgrößen\n{LIMITS}...\n", "utf-16"),
        (LIMITS.replace("  ", "\t"), "cp1252"),
        (LIMITS.replace("5000", "5e3").replace("true", "True").replace("3.0", '"3"'), "utf-8"),
        (LIMITS.replace("elbow", "$(arg prefix)elbow_joint"), "utf-8"),
        (LIMITS.replace("    has_jerk_limits: true\n", ""), "utf-8"),
        (f"/**:\n  ros__parameters:\n{indented(LIMITS)}", "utf-8"),
    ],
)
def test_limits_are_read_as_people_save_them(text, encoding, tmp_path):
    assert settings_of(text, tmp_path, encoding) == {
        "max_speed": [3, np.pi, 6],
        "max_acceleration": [20, 0, 0],
        "max_jerk": [5000, 0, 0],
        "min_angle": [-3, -np.pi / 4, -3],
        "max_angle": [3, 1.5, 3],
    }


@pytest.mark.filterwarnings("ignore:.*lacks 'wrist'")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3.0", "3,0", "joint 'shoulder': max_velocity must be a number.*decimal point"),
        ("!degrees 180", "180", "looks like degrees"),
        ("max_jerk", "max_jerks", "did you mean max_jerk"),
        ("20", "-20", "must not be negative"),
        ("elbow", "shoulder", "line 10.*shoulder is given twice"),
        ("1.5", "!!python/name:os.getcwd", "line 17, is not valid YAML"),
        ("joint_limits", "limits", "must have one section `joint_limits`"),
        (LIMITS, "joint_limits: {other: {}}", "names none of the joints that throw"),
    ],
)
def test_limits_that_cannot_be_right_are_refused(old, new, message, tmp_path):
    (tmp_path / "limits.yaml").write_text(LIMITS.replace(old, new))
    with pytest.raises(oche.OcheError, match=message):
        read_joint_limits(tmp_path / "limits.yaml").settings_for(beaded_task(tmp_path).chain)


def test_a_robots_task_file_describes_no_person(tmp_path):
    task = beaded_task(tmp_path)
    task.save(tmp_path / "task.toml")
    for text in ((tmp_path / "task.toml").read_text(), task.portable_toml):
        assert "sex =" not in text and "mass =" not in text and "1.741" not in text
    assert oche.Task.load(tmp_path / "task.toml") == task
    assert "sex =" in oche.Task().portable_toml


@pytest.mark.long
def test_a_jerk_limit_gives_the_moving_average_of_the_whole_motion(tmp_path):
    """The wrist stops beyond its range, so the way back is averaged too."""
    plain = beaded_task(tmp_path, max_acceleration=40)
    smooth = plain.replace(arm={"max_jerk": 1600})
    policy = np.array([0.6, 0.8, 1.2, 0.4, 0.5, 0.1, 1.0, 1.9, 2.9])
    step = 1e-4
    width = 500  # steps: 2 · 40 / 1600 s
    times = step * np.arange(20000)
    stops = np.full(3, 0.2)
    raw, _ = set_points(plain.physics, policy, stops, times)
    integral = cumulative_trapezoid(np.pad(raw, ((width, 0), (0, 0)), "edge"), axis=0, initial=0)
    angles, speeds = set_points(smooth.physics, policy, stops, times)
    assert raw[:, 2].max() > 3 > raw[-1, 2]
    assert angles == pytest.approx((integral[width:] - integral[:-width]) / width, abs=1e-6)
    assert speeds == pytest.approx(np.gradient(angles, step, axis=0), abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_a_table_keeps_random_limits_from_rest_to_rest(seed, tmp_path):
    rng = np.random.default_rng(seed)
    limits = {
        "max_speed": rng.uniform(1, 4, 3),
        "max_acceleration": rng.uniform(4, 30, 3) * (seed != 0),
        "max_jerk": 10 ** rng.uniform(1.5, 4, 3),
    }
    rate = [1000, 125, 30, 4000][seed % 4]
    task = beaded_task(tmp_path, gripper_delay=rng.uniform(0, 0.1), max_angle=1.4, **limits)
    task = task.replace(controller={"rate": rate})
    angles = angles_of(next_throw(task.physics, rng.uniform(-1, 3, 9)))
    assert (angles[0] == task.plant.start).all() and angles.max() <= 1.4
    assert (angles[-3:] == angles[-1]).all() and (angles[-6] != angles[-1]).any()
    padded = np.pad(angles, ((3, 3), (0, 0)), "edge")
    shares = [
        (abs(np.diff(padded, order, axis=0)) * rate**order / limit).max()
        for order, limit in enumerate(limits.values(), start=1)
        if limit.any()
    ]
    assert 0.45 < max(shares) <= 1


def test_the_last_check_names_the_limit_the_joint_and_the_time(tmp_path):
    task = beaded_task(tmp_path, max_acceleration=10, max_jerk=1e6)
    times = np.arange(900) / 1000
    angles = np.tile(task.plant.start, (900, 1))
    angles[300:, 1] += 1e-4  # 0.1 rad/s and 100 rad/s²
    motion = Motion(times, angles)
    (broken,) = check_table(task.physics, 0.0, motion, motion).broken
    assert str(broken) == "the acceleration limit of 'elbow' at 0.30 s"


def test_gaps_and_their_derivatives_are_those_of_two_spheres(tmp_path):
    task = beaded_task(tmp_path)
    pairs = collision_model(task.physics.file, task.chain).of_arm()
    pair = [pairs.name(index) for index in range(len(pairs.pairs))].index("'hand' clear of 'upper'")
    angles = np.array([0.3, 2.2, 2.0]) + 1e-6 * np.eye(4, 3, -1)
    directions = np.exp(1j * np.cumsum(angles, axis=1))
    exact = abs(directions @ [0.15, 0.3, 0.15]) - 2 * RADIUS
    gaps = pairs.gaps(angles[None], 0.5)[0, pair]
    assert gaps == pytest.approx(exact - 0.002, abs=1e-3)  # PyBullet pads each hull by 1 mm
    assert (gaps - gaps[0]) / 1e-6 == pytest.approx((exact - exact[0]) / 1e-6, abs=0.02)


def test_the_ball_is_measured_against_the_open_finger(tmp_path):
    task = beaded_task(tmp_path, FINGER, board={"ball_radius": 0.02})
    pairs = collision_model(task.physics.file, task.chain).of_ball(0.02)
    centres = task.chain.points[-1] + 1e-6 * np.eye(4, 3, -1)
    gaps = pairs.gaps(np.zeros((1, 4, 3)), 0.5, centres[None])[0, -1]
    assert gaps[0] == pytest.approx(0.1 - 0.02 - 0.001, abs=1e-6)
    assert (gaps[1:] - gaps[0]) / 1e-6 == pytest.approx([0, 0, 1], abs=1e-3)


@pytest.mark.filterwarnings("ignore:controller.keep_limits is false")
def test_a_ball_that_drops_on_a_finger_is_named_with_its_time(tmp_path):
    task = beaded_task(tmp_path, FINGER, start=(0.0, 0.0, 0.0), board={"ball_radius": 0.02})
    task = task.replace(controller={"keep_limits": False})
    time = 0.6 + np.sqrt(2 * 0.079 / 9.81)
    said = f"the ball clear of 'finger' at {time:.2f} s"
    assert said in " ".join(next_throw(task.physics, task.initial_policy).doubts)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:controller.keep_limits is false")
@pytest.mark.parametrize(
    ("start", "end", "board", "obstacle"),
    [
        ((1.0, 2.5, 1.5), (1.0, 2.8, 2.6), {}, "'upper'"),
        ((0.8, -0.6, -0.2), (0.0, 0.0, 0.0), {"distance": 0.5, "height": 0.6}, "the bin"),
    ],
)
def test_a_policy_that_would_collide_is_changed(start, end, board, obstacle, tmp_path):
    task = beaded_task(tmp_path, start=start, board=board)
    policy = np.linspace(start, end, 4)[1:].T.ravel()
    free = next_throw(task.replace(controller={"keep_limits": False}).physics, policy)
    assert f"clear of {obstacle}" in " ".join(free.doubts)

    angles = angles_of(next_throw(task.physics, policy))
    directions = np.exp(1j * np.cumsum(angles, axis=1))
    beads = 0.5j + 0.3 * np.cumsum(directions, axis=1) - 0.15 * directions
    assert abs(beads[:, 2] - beads[:, 0]).min() > 2 * RADIUS
    if board:
        assert (beads.imag[abs(beads.real - 0.5) < 0.09] > 0.6 + RADIUS).all()


def test_a_table_that_starts_in_a_collision_is_never_written(tmp_path):
    task = beaded_task(tmp_path, start=(1.0, 2.9, 2.9))
    with pytest.raises(oche.OcheError, match=r"'hand' clear of 'upper' at 0.00 s.*not written"):
        oche.calibrate(out=tmp_path / "round0", model=task)
    assert not (tmp_path / "round0").exists()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(impossible inertia|is not applied|placeholder)")
def test_folders_keep_the_shapes_and_list_what_is_not_checked(tmp_path):
    shutil.copytree(Path(pybullet_data.getDataPath(), "xarm"), tmp_path / "xarm")
    task = task_for_arm(tmp_path / "xarm" / "xarm6_robot.urdf", interface="position")
    first = oche.calibrate(out=tmp_path / "round0", model=pickle.loads(pickle.dumps(task)))
    shutil.move(tmp_path / "xarm" / "xarm6_robot.urdf", tmp_path / "bare.urdf")
    shutil.rmtree(tmp_path / "xarm")
    second = oche.calibrate(tmp_path / "round0", out=tmp_path / "round1", target=[0.7, 0.1, 0.2])
    bare = task.replace(arm={"urdf": tmp_path / "bare.urdf"})
    third = oche.calibrate(out=tmp_path / "bare", model=bare)

    assert first.throw.unchecked == second.throw.unchecked
    assert [len(each.throw.check.gaps) for each in (first, second, third)] == [2, 2, 0]
    assert "collisions of" not in repr(second)
    assert "Not checked: the jerk, since arm.max_jerk sets no limit" in repr(second)
    assert "'link6'" in third.record()["unchecked"][0]
    with_gaps, without = (imread(tmp_path / name / "next_throw.png") for name in ("round1", "bare"))
    assert len(with_gaps) > len(without)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::oche.OcheWarning")
def test_a_pandas_firmware_accepts_every_table_of_a_loop(tmp_path):
    from accepted_tables import loop, write_model

    write_model(tmp_path / "model.toml")
    tables = loop(tmp_path / "model.toml", tmp_path, seed=1001, rounds=2)
    for table in tables:
        assert max(table["speed"], table["acceleration"], table["jerk"]) <= 1
        assert min(table["range"], table["set-points"], table["arm"], table["ball"]) > 0
    assert tables[-1]["miss"] < 0.05


def test_the_checker_refuses_what_a_panda_would():
    from firmware import Cell, shares_of_limits

    angles = np.zeros((100, 7))
    angles[:, 1] = 7.0 * (np.arange(100) / 1000) ** 2 / 2  # It ends without braking.
    shares = shares_of_limits(angles)
    assert shares["speed"] < 1 < min(shares["acceleration"], shares["jerk"])
    cell = Cell((2.0, 0.0, 0.2), 0.15, 0.02)
    upright, folded = np.array([[[0, 0, 0, -1.5, 0, 1.5, 0]], [[0, 0.9, 0, -3.0, 0, 0.5, 0]]])
    assert cell.arm_gap(folded) < 0 < cell.arm_gap(upright)
    cell.close()
