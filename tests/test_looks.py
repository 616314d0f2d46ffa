"""A robot's own meshes and materials, its base, and its ball and bin."""

import shutil
import struct
import warnings
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import trimesh
from helpers import SAMPLES, SENSORS, oche_cli
from PIL import Image
from scipy.spatial import KDTree

import oche
from oche.models.task.physics import ArmFile
from oche.models.task.presets import urdf_file
from oche.simulation.engines.bullet import Client, pybullet
from oche.simulation.flight import parabola
from oche.videos import palette
from oche.videos.meshes.archive import read_archive
from oche.videos.meshes.files import read_model
from oche.videos.meshes.solids import box
from oche.videos.meshes.visuals import Visuals
from oche.videos.render.hit_map import HitMap
from oche.videos.render.layers import stage_for
from oche.videos.render.options import CAMERAS
from oche.videos.render.viewpoints import camera_named
from oche.videos.scene.arm import BASE, VisibleArm, arm_meshes, base_outline
from oche.videos.scene.bin import bin_of
from oche.videos.scene.group import replayed
from oche.videos.scene.replay import Replayer
from oche.videos.scene.stand import stand_for

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")
BAR = box((0.25, 0, 0), (0.5, 0.08, 0.04))
RED = '<material name="red"><color rgba="1 0 0 1"/></material>'
SMALL = {"size": (200, 120), "view": "spread", "throws": 1}


def binary_stl(mesh=BAR, scale=1):
    rows = (
        struct.pack("<12fH", 0, 0, 0, *(scale * corners).ravel(), 0)
        for corners in mesh.vertices[mesh.faces]
    )
    return (
        b"solid, as SolidWorks begins a binary file".ljust(80)
        + struct.pack("<I", len(mesh.faces))
        + b"".join(rows)
    )


def text_stl():
    loops = (
        "".join(f"vertex {x} {y} {z}\n" for x, y, z in corners)
        for corners in BAR.vertices[BAR.faces]
    )
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    return f"solid pièce\n{facets}endsolid pièce\n"


def obj(materials=()):
    """Of six quadrilaterals, which take the materials in turn."""
    lines = ["# pièce", "mtllib my colours.mtl", *(f"v {x} {y} {z}" for x, y, z in BAR.vertices)]
    for side in range(6):
        lines += [f"usemtl {materials[side % len(materials)]}"] if materials else []
        lines.append("f " + " ".join(str(4 * side + corner) for corner in (1, 2, 3, 4)))
    return "\n".join(lines) + "\n"


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())


def mesh(name, scale="1 1 1", material=RED, tag="visual"):
    return (
        f'<{tag}><geometry><mesh filename="{name}" scale="{scale}"/></geometry>{material}</{tag}>'
    )


def robot(folder, shapes="", size=1.0, base="", raised=0.0, rim=0.2, materials=""):
    """Two links of half a metre times `size`, with these shapes, that lob into a bin."""
    moments = " ".join(
        f'i{a}{b}="{(a == b) * size**2 / 48}"' for a, b in ("xx", "yy", "zz", "xy", "xz", "yz")
    )
    mass = f'<origin xyz="{size / 4} 0 0"/><mass value="1"/><inertia {moments}/>'
    link = f"<inertial>{mass}</inertial>{shapes}"
    joints = "".join(
        f'<joint name="j{i}" type="{"fixed" if i == 2 else "continuous"}">'
        f'<parent link="l{i}"/><child link="l{i + 1}"/>'
        f'<origin xyz="{size / 2 * (i > 0)} 0 {size / 5 * (i == 0)}"/><axis xyz="0 -1 0"/></joint>'
        for i in range(3)
    )
    moving = f'<link name="l1">{link}</link><link name="l2">{link}</link>'
    links = f'<link name="l0">{base}</link>{moving}<link name="l3"/>'
    put(folder / "robot.urdf", f'<robot name="robot">{materials}{links}{joints}</robot>')
    knots = [[2.1, 1.9, 1.6], [0.7, 0.55, 0.3]]
    return oche.Task(
        arm={
            "urdf": folder / "robot.urdf",
            "start": [2.2, 0.8],
            "base_height": raised,
            "cancel_gravity": True,
        },
        controller={
            "kp": 200 * size,
            "kd": 3 * size**1.5,
            "duration": 0.4 * size**0.5,
            "initial_policy": knots,
        },
        noise={"additive": 0.05 * size},
        board={"kind": "bin", "distance": 1.5 * size, "height": raised + rim * size},
    )


def drawn(task, body=0):
    """Each colour's bounds."""
    parts = arm_meshes(task, afresh=True)[body]
    return {
        colour: np.r_[part.vertices.min(axis=0), part.vertices.max(axis=0)].round(5).tolist()
        for colour, part in parts
    }


def hue(colour):
    return "rgb"[np.argmax(list(bytes.fromhex(colour[1:])))]


def is_red_bar(task):
    return [(hue(colour), bounds) for colour, bounds in drawn(task).items()] == [
        ("r", [0, -0.04, -0.02, 0.5, 0.04, 0.02])
    ]


def relative_obj():
    """Each side's vertices come just before its face, which counts back to them."""
    sides = (
        "".join(f"v {x} {y} {z}\nvt 0 0\n" for x, y, z in side)
        for side in BAR.vertices.reshape(6, 4, 3)
    )
    return "".join(f"{side}vn 0 0 1\nf -4/-4/-1 -3/-3/-1 -2/-2/-1 -1/-1/-1\n" for side in sides)


SPELLINGS = {
    "end solid.stl": text_stl().replace("endsolid", "end solid"),
    "named.stl": text_stl().replace("pièce", "normal vertex of a solid"),
    "capitals.stl": text_stl().upper().replace(" ", "\t").replace("\n", "\r"),
    "one line.stl": text_stl().replace("\n", " "),
    "commas.stl": text_stl().replace(".", ","),
    "two solids.stl": text_stl().replace("endfacet\n", "endfacet\nendsolid a\nsolid b\n", 1),
    "relative.obj": relative_obj(),
    "tabs.obj": obj().replace(" ", "\t"),
    "indented.obj": obj().replace("\n", " # f 1 2 3\r  "),
    "continued.obj": obj().replace("f ", "f \\\n"),
    "weighted.obj": obj().replace("\nv", " 1.0\nv", 5),
    "no texture.obj": obj().replace("f 1 2 3 4", "g usemtl\nf 1/1 2/2 3/3 4/4\nl 1 2"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_a_text_file_gives_the_whole_solid(name, tmp_path, caplog):
    put(tmp_path / name, SPELLINGS[name])
    vertices, faces, _ = read_model(tmp_path / name)
    assert len(faces) == 12
    assert np.linalg.det(vertices[faces]).sum() / 6 == pytest.approx(0.5 * 0.08 * 0.04)
    assert is_red_bar(robot(tmp_path, mesh(name)))
    assert not [record for record in caplog.records if record.levelname != "DEBUG"]


@pytest.mark.parametrize(
    ("name", "content", "scale"),
    [
        ("a.STL", binary_stl(scale=1000), "0.001 0.001 0.001"),
        ("a.stl", binary_stl() + b"\r\n", "1"),
        ("a.stl", text_stl().replace("\n", "\r\n").encode("cp1252"), "1 1 1"),
        ("a.obj", obj().encode("cp1252"), "1 1 1"),
        ("a.obj", obj().replace("\n", "\r\n").encode("utf-8-sig"), "1 1 1"),
    ],
    ids=range(5),
)
def test_a_file_gives_its_shape_however_it_was_saved(name, content, scale, tmp_path):
    put(tmp_path / name, content)
    assert is_red_bar(robot(tmp_path, mesh(name, scale)))


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("../meshes/a.stl", "work/arm/meshes/a.stl"),
        (r"meshes\A.STL", "work/arm/urdf/meshes/a.stl"),
        ("file://HERE/my%20parts/a.stl", "my parts/a.stl"),
        ("package://arm/meshes/a.stl", "work/arm/meshes/a.stl"),
        ("package://gripper/a.stl", "work/gripper/a.stl"),
        ("package://arm_description/meshes/a.stl", "work/arm/meshes/a.stl"),
        ("package://meshes/a.stl", "work/arm/urdf/meshes/a.stl"),
        ("$(find maker)/a.stl", "ros/maker/a.stl"),
        ("file://$(find maker)/a.stl", "ros/maker/a.stl"),
        ("file:///$(find-pkg-share maker)/a.stl", "ament/share/maker/a.stl"),
        ("package://maker/a.stl", "ros/src/robots/maker/a.stl"),
        ("package://declared/a.stl", "ros/download-main/a.stl"),
        ("package://maker/a.stl", "ament/share/maker/a.stl"),
    ],
)
def test_a_mesh_is_found_where_ros_or_pybullet_would_look(name, place, tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_PACKAGE_PATH", f"{tmp_path / 'gone'}::{tmp_path / 'ros'}")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "ament"))
    put(tmp_path / "ros/download-main/package.xml", "<package><name>declared</name></package>")
    put(tmp_path / place, binary_stl())
    assert is_red_bar(robot(tmp_path / "work/arm/urdf", mesh(name.replace("HERE", str(tmp_path)))))


def test_colours_come_from_the_urdf_unless_the_file_has_several_or_the_urdf_none(tmp_path):
    put(
        tmp_path / "my colours.mtl",
        "newmtl g\nKd 0 1 0\nnewmtl b\nKd 1 1 1\nmap_Kd blue.png\n".encode("utf-8-sig"),
    )
    Image.new("RGB", (4, 4), "blue").save(tmp_path / "blue.png")
    put(tmp_path / "one.obj", obj(["g"]))
    put(tmp_path / "two.obj", obj(["g", "b"]))
    named = '<material name="red"/>'
    textured = '<material name=""><texture filename="blue.png"/></material>'
    for name, material, hues in (
        ("one", named, "r"),
        ("one", "", "g"),
        ("two", RED, "bg"),
        ("one", textured, "b"),
    ):
        task = robot(tmp_path, mesh(f"{name}.obj", material=material), materials=RED)
        assert "".join(sorted(map(hue, drawn(task)))) == hues


def test_a_dae_visual_is_drawn_by_its_collision_mesh(tmp_path):
    put(tmp_path / "a.stl", binary_stl())
    assert is_red_bar(robot(tmp_path, mesh("a.dae") + mesh("a.stl", material="", tag="collision")))


@pytest.mark.parametrize(("scale", "order"), [("1 -1 1", 1), ("1 1 1", -1)])
def test_a_mirrored_or_inverted_mesh_shows_its_outside(scale, order, tmp_path):
    put(tmp_path / "a.stl", binary_stl(BAR._replace(faces=BAR.faces[:, ::order])))
    ((_, part),) = arm_meshes(robot(tmp_path, mesh("a.stl", scale)), afresh=True)[0]
    first, second, third = part.vertices[part.faces.T] - (0.25, 0, 0)
    assert np.sum(first * np.cross(second, third)) / 6 == pytest.approx(0.5 * 0.08 * 0.04)
    assert ((part.vertices - (0.25, 0, 0)) * part.normals).sum(axis=1).min() > 0.019


def test_a_fine_mesh_is_thinned_and_keeps_its_shape(tmp_path):
    trimesh.creation.icosphere(5).export(tmp_path / "a.stl")
    vertices, faces, _ = read_model(tmp_path / "a.stl")
    assert 2000 < len(faces) <= 6000
    assert abs(np.linalg.norm(vertices, axis=1) - 1).max() < 0.002
    assert np.linalg.det(vertices[faces]).sum() / 6 == pytest.approx(4 / 3 * np.pi, rel=0.01)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("gone.stl", None, "'gone.stl' was not found"),
        ("a.stl", b"", "damaged"),
        ("a.stl", binary_stl()[:200], "damaged"),
        ("a.stl", binary_stl(scale=np.nan), "damaged"),
        ("a.stl", binary_stl(scale=1000), "500 m across"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nf 1 2 9\n", "damaged"),
        ("a.obj", "version https://git-lfs.github.com/spec/v1\n", "damaged"),
        ("a.dae", "<COLLADA/>", "neither STL nor OBJ"),
        ("a.stl", binary_stl(scale=0.001), "'a.stl' is only 0.5 mm across"),
        ("a.stl", text_stl()[:900], "damaged"),
        ("a.stl", text_stl().replace("vertex", "", 3), "damaged"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nf -1 -2 -3\nv 0 1 0\n", "damaged"),
        ("a.stl", binary_stl(scale=0.0254), "carries is only 13 mm across"),
    ],
    ids=range(13),
)
def test_a_mesh_that_cannot_be_drawn_becomes_a_limb(name, content, cause, tmp_path):
    if content is not None:
        put(tmp_path / name, content)
    with pytest.warns(oche.OcheWarning, match=cause) as caught:
        (bounds,) = drawn(robot(tmp_path, mesh(name))).values()
    assert len(caught) == 1
    assert [bounds] == list(drawn(robot(tmp_path)).values())


def test_a_small_part_beside_a_whole_link_gives_no_warning(tmp_path):
    put(tmp_path / "a.stl", binary_stl())
    assert is_red_bar(robot(tmp_path, mesh("a.stl") + mesh("a.stl", "0.005")))


def test_a_ground_plane_is_left_out(tmp_path):
    with pytest.warns(oche.OcheWarning, match="link 'l0' is 10 m across"):
        assert not len(
            base_outline(
                robot(tmp_path, base='<visual><geometry><box size="10 10 1"/></geometry></visual>')
            )
        )


@pytest.mark.parametrize(
    ("name", "whole"),
    [("a.stl", binary_stl()), ("b.stl", text_stl().encode()), ("c.obj", obj("g").encode())],
    ids=["binary", "text", "obj"],
)
def test_damage_to_a_file_never_raises(name, whole, tmp_path):
    rng = np.random.default_rng(0)
    models = []
    for index in range(40):
        data = np.frombuffer(whole, np.uint8).copy()
        places = rng.integers(len(data), size=1 + index % 3)
        data[places] = rng.integers(256, size=len(places))
        put(path := tmp_path / f"{index}{name}", data.tobytes())
        models.append(read_model(path))
    read = [model for model in models if model is not None]
    assert len(read) >= 3
    for vertices, faces, colours in read:
        assert np.isfinite(vertices[faces]).all()
        assert 0 < len(faces) == len(colours) <= 12


@pytest.mark.long
def test_training_is_silent_about_meshes_and_a_picture_warns_once(tmp_path):
    task = robot(tmp_path, mesh("gone.stl"), base=mesh("lost.stl"))
    oche.train(task, steps=1, samples=2, estimator="baseline", out=tmp_path / "run")
    with pytest.warns(oche.OcheWarning, match="and 1 more") as caught:
        oche.render(tmp_path / "run", **SMALL | {"view": "compare"})
    assert len(caught) == 1


def test_a_run_keeps_its_looks_when_the_originals_are_gone_and_writes_only_in_itself(tmp_path):
    put(tmp_path / "maker/a.stl", binary_stl())
    task = robot(
        tmp_path / "maker/x/y", mesh("../../a.stl"), base=mesh(tmp_path / "maker/a.stl", "0.2 1 1")
    )
    before = set(tmp_path.rglob("*"))
    run = tmp_path / "run"
    result = oche.train(task, steps=0, out=run)
    assert all(path == run or path.parent == run for path in set(tmp_path.rglob("*")) - before)
    picture = oche.render(task, result, **SMALL).data
    shutil.rmtree(tmp_path / "maker")
    moved = run.rename(tmp_path / "moved")
    oche.train(oche.Task.load(moved / "task.toml"), steps=0, out=tmp_path / "child")
    oche.throw(task, result.policy, 1).save(moved / "log.npz")
    for source in (tmp_path / "child", moved / "log.npz"):
        assert oche.render(source, title="After training", **SMALL).data == picture
    pixels = np.array(Image.open(BytesIO(picture)), int)
    assert ((pixels[..., 0] > 80) & (pixels[..., 1:].max(axis=-1) < 45)).sum() > 40

    put(moved / "meshes.npz", b"PK")
    with pytest.warns(oche.OcheWarning, match="meshes.npz is not a readable"):
        drawn(oche.Task.load(moved / "task.toml"))


def test_resuming_writes_a_damaged_archive_of_meshes_again(tmp_path):
    put(tmp_path / "a.stl", binary_stl())
    task = robot(tmp_path, mesh("a.stl"))
    archive = tmp_path / "run/meshes.npz"
    oche.train(task, steps=0, out=archive.parent)
    put(archive, archive.read_bytes()[:100])
    oche.train(task, steps=0, out=archive.parent, resume=True)
    assert len(read_archive(archive)["a.stl"].faces) == 12


def test_the_first_archive_of_meshes_opens():
    (name, (vertices, faces, colours)), *_ = read_archive(SAMPLES / "meshes-1.npz").items()
    assert name == "package://arm/bar.obj"
    assert set(colours) == {0x00FF00, 0xFF0000}
    assert np.linalg.det(vertices[faces]).sum() / 6 == pytest.approx(0.5 * 0.08 * 0.04)


@pytest.mark.long
def test_the_pandas_links_and_held_fingers_lie_where_pybullet_puts_them():
    task = oche.Task.preset("panda").replace(arm={"hold": {"panda_finger_joint1": 0.035}})
    client = Client()
    body = pybullet.loadURDF(
        str(urdf_file(task.arm.urdf)), useFixedBase=True, physicsClientId=client.id
    )
    for joint, position in zip([*range(7), 9, 10], [*task.plant.start, 0.035, 0.035]):
        pybullet.resetJointState(body, joint, position, physicsClientId=client.id)
    ours = KDTree(
        np.vstack([VisibleArm(task, Client()).hull(task.plant.start), base_outline(task)])
    )
    shapes = pybullet.getVisualShapeData(body, physicsClientId=client.id)[1:]
    assert len(shapes) == 10  # seven links, the hand and two fingers
    for _, link, _, _, file, place, turn, *_ in shapes:
        frame = pybullet.getLinkState(
            body, link, computeForwardKinematics=1, physicsClientId=client.id
        )[4:6]
        place, turn = pybullet.multiplyTransforms(*frame, place, turn)
        lines = Path(file.decode()).read_text().splitlines()
        points = np.array([line.split()[1:4] for line in lines if line.startswith("v ")], float)
        theirs = points @ np.reshape(pybullet.getMatrixFromQuaternion(turn), (3, 3)).T + place
        assert ours.query(theirs)[0].max() < (0.001 if link > 8 else 0.01)


@pytest.mark.parametrize("engine", ["pybullet", pytest.param("compiled", marks=pytest.mark.long)])
@pytest.mark.parametrize("cancel_gravity", [True, False])
def test_a_replay_follows_the_log_through_lag_friction_and_cancelled_gravity(
    cancel_gravity, engine
):
    task = oche.Task.preset("panda").replace(
        arm={"lag": 0.02, "friction": 0.5, "cancel_gravity": cancel_gravity}
    )
    for noise in ({}, SENSORS):
        history = oche.throw(
            task := task.replace(noise=noise), task.initial_policy, 1, engine=engine
        )
        replay = Replayer(task).replay(history, 0)
        steps = history.steps[0]
        assert abs(replay.hand[steps] - history.release_position[0]).max() < 1e-7
        sensed = abs(replay.q[: steps + 1] - history.q[0, : steps + 1]).max()
        assert sensed < 6 * noise.get("angle_sensor", 0) + 1e-7
        assert abs(replay.q[-1] - replay.q[-2]).max() < 0.03 * task.controller.dt


def test_an_arm_that_only_its_firmware_holds_up_does_not_sag_after_release(tmp_path):
    task = robot(tmp_path)
    weak = task.urdf.replace("</joint>", '<limit effort="4" velocity="9"/></joint>')
    task = oche.Task.from_text(task.portable_toml, weak).replace(arm={"start": [0.2, 0.0]})
    replay = Replayer(task).replay(oche.throw(task, np.repeat([0.2, 0.0], 3), 1), 0)
    assert task.chain.gravity_torque(replay.q[0])[0] > 8
    assert abs(replay.q - replay.q[0]).max() < 0.01


@pytest.mark.parametrize("rim", [0.0, 0.2, 0.9])
def test_a_ball_flies_its_parabola_and_rests_in_the_bin_only_if_it_fell_through_the_rim(
    rim, tmp_path
):
    task = robot(tmp_path, rim=rim)
    rng = np.random.default_rng(0)
    replayer = Replayer(task)
    the_bin = bin_of(task)
    start = np.array([0.0, 0.1, 1.0])
    fates = set()
    for offset in the_bin.radius * rng.uniform(-1.8, 1.8, (25, 3)) * [1, 1, 0]:
        velocity = (the_bin.centre + offset - start) / 0.7 + [0, 0, 4.905 * 0.7]
        times, path, arrived = replayer.fly(start, velocity)
        above = (times < 0.7) & (path[:, 2] > the_bin.centre[2])
        assert arrived
        assert abs(path - parabola(start, velocity, times))[above].max() < 1e-4
        inside = np.linalg.norm(offset) < the_bin.radius
        away = np.linalg.norm((path[-1] - the_bin.centre)[:2])
        assert path[-1, 2] == pytest.approx(the_bin.ball_radius + inside * the_bin.bottom)
        assert (away < the_bin.radius) == inside
        fates.add(inside)
    assert len(fates) == 2


def test_the_arm_hides_a_ball_only_if_that_is_behind_it(tmp_path):
    task = robot(tmp_path)
    replay = Replayer(task).replay(oche.throw(task, task.initial_policy, 1), 0)
    stage = stage_for(task, [replay], "close", (200, 200), trails=True)
    elbow = task.chain.pose(replay.q[0]).points[1]
    poses = (replay.dart(0)._replace(position=np.add(elbow, (0, y, 0))) for y in (-0.2, 0.2))
    before, behind = (
        stage.dart(pose, stage.arm(replay.q[0])).image.getchannel("A").getextrema()[1]
        for pose in poses
    )
    assert (before, behind) == (255, 0)


def test_hits_on_a_bin_are_mapped_from_above_and_put_in_words():
    task = oche.Task.preset("panda").replace(board={"aim": [0.05, 0.08]})
    history = oche.throw(task, task.initial_policy, 1)
    shots = replayed(Replayer(task), history, [0], "")
    right, long = history.miss[0]
    assert long < -0.1
    assert shots.outcome().endswith(f" {-100 * long:.1f} cm short")
    hits = HitMap(shots, (600, 600), 4)
    image = hits.picture(np.array([True]), True)
    out = bin_of(task).radius
    for point, colour in (
        ((right, long), palette.HIT),
        ((-0.05, out - 0.08), palette.BIN),
        ((out - 0.05, -0.08), palette.BIN),
    ):
        assert (
            bytes(image.getpixel(tuple(hits.pixels(np.array(point)).astype(int).tolist()))).hex()
            == colour[1:]
        )
    high = task.replace(board={"height": 3.0})
    assert replayed(Replayer(high), history, [0], "").outcome().startswith("stayed below the rim")


@pytest.mark.parametrize(("size", "raised"), [(0.2, 0), (0.2, 0.8), (2, 0), (2, 1)])
def test_each_camera_frames_an_arm_of_any_size_with_its_base_and_bin(size, raised, tmp_path):
    cube = f'<geometry><box size="{size / 5} {size / 5} {size / 5}"/></geometry>'
    base = f'<visual><origin xyz="0 0 {size / 10}"/>{cube}</visual>'
    task = robot(tmp_path, size=size, base=base, raised=raised)
    replay = Replayer(task).replay(oche.throw(task, task.initial_policy, 1), 0)
    visible = VisibleArm(task, Client())
    arm = np.vstack([*(visible.hull(q) for q in replay.q[::10]), base_outline(task)])
    for camera in CAMERAS:
        points = arm if camera == "close" else np.vstack([arm, bin_of(task).corners()])
        pixels = camera_named(camera, task, [replay], (600, 400)).project(points)
        assert (pixels >= 0).all()
        assert (pixels <= (600, 400)).all()
        assert np.ptp(pixels[: len(arm)], axis=0).max() > 130
    tops = [part.vertices[:, 2].max() for _, part in stand_for(task, [replay]).meshes()]
    assert tops == pytest.approx([raised] if raised else [])


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["franka_panda/panda.urdf", "kuka_iiwa/model.urdf", "xarm/xarm6_with_gripper.urdf"]
)
def test_every_shape_of_pybullets_arms_is_drawn(name):
    file = urdf_file(f"package://pybullet_data/{name}")
    physics = SimpleNamespace(file=ArmFile(file.read_text(), str(file)))
    task = SimpleNamespace(urdf=file.read_text(), physics=physics, chain=SimpleNamespace(length=1))
    visuals = Visuals(task)
    assert not visuals.warnings
    assert sum(map(bool, visuals.links.values())) == task.urdf.count("<visual>")


@pytest.mark.long
def test_a_history_of_a_preset_finds_its_meshes_and_the_base_is_in_the_room():
    task = oche.Task.preset("panda")
    history = oche.throw(task, task.initial_policy, 1)
    assert (
        oche.render(history, title="A", **SMALL).data == oche.render(task, title="A", **SMALL).data
    )
    stage = stage_for(task, [Replayer(task).replay(history, 0)], "side", (300, 200))
    foot = stage.pixels(arm_meshes(task)[BASE][0][1].vertices.mean(axis=0))
    colour = stage.room.getpixel(tuple(foot.astype(int).tolist()))
    assert np.ptp(colour) < 4  # The base is white, whereas the floor and the paper are not.


@pytest.mark.long
def test_every_view_shows_a_bin_and_the_command_warns_in_one_line(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        oche.train(robot(tmp_path, mesh("gone.stl")), steps=1, samples=10, out=tmp_path / "run")
        for view, camera in zip(("throw", "spread", "board", "compare", "plots"), CAMERAS):
            for format in ("png", "gif")[: 1 if view == "plots" else 2]:
                how = {"format": format, "size": (240, 140), "speed": 2, "fps": 5, "trails": True}
                film = oche.render(tmp_path / "run", view=view, camera=camera, **how)
                assert np.array(Image.open(BytesIO(film.data)).convert("L")).std() > 5
    done = oche_cli("render", tmp_path / "run", "--out", tmp_path / "a.png", "--size", "200x100")
    assert done.returncode == 0
    assert done.stderr.startswith("Warning: plain limbs")
    assert done.stderr.count("\n") == 1
