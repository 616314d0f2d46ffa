"""The links and joints of a URDF, read and checked. Visual and collision shapes play no part."""

import math
import re
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.limits import MAX_LINKS

_LARGEST_NUMBER = 1e6


@dataclass(frozen=True, eq=False)
class Link:
    """A rigid body. `inertia` is about `centre`, in the link's own axes. A bare frame has no mass."""

    name: str
    mass: float
    centre: Array
    inertia: Array


@dataclass(frozen=True, eq=False)
class Joint:
    """`xyz` and `rpy` place the child in the parent. A fixed joint has no axis; unset limits are infinite."""

    name: str
    parent: str
    child: str
    xyz: Array
    rpy: Array
    axis: Array | None = None
    lower: float = -math.inf
    upper: float = math.inf
    effort: float = math.inf
    damping: float = 0.0


@dataclass(frozen=True, eq=False)
class Robot:
    """A tree of links. Each joint comes after the one that carries its parent."""

    root: str
    links: dict[str, Link]
    joints: tuple[Joint, ...]


def rotation(rpy: Array) -> Array:
    """The matrix of a roll, pitch and yaw about the fixed axes x, y and z."""
    (cr, cp, cy), (sr, sp, sy) = np.cos(rpy), np.sin(rpy)
    roll = np.array([[1, 0, 0], [0, cr, -sr], [0, sr, cr]])
    pitch = np.array([[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]])
    yaw = np.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]])
    return yaw @ pitch @ roll


def parse_xml(text: str) -> Element:
    """The <robot> element of URDF text."""
    if "<!ENTITY" in text:
        raise OcheError("the URDF declares XML entities, which are not read")
    try:
        robot = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*\?>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise OcheError(f"the URDF is not well-formed XML: {error}") from None
    for element in robot.iter():
        if "xacro" in element.tag:
            raise OcheError("the URDF holds xacro macros; expand them with xacro first")
        element.tag = element.tag.rpartition("}")[2]
    if robot.tag != "robot":
        raise OcheError(f"the URDF must have <robot> at its top, not <{robot.tag}>")
    return robot


def parse_urdf(text: str) -> Robot:
    robot = parse_xml(text)
    if max(len(robot.findall("link")), len(robot.findall("joint"))) > MAX_LINKS:
        raise OcheError(f"the URDF has more links than the limit of {MAX_LINKS}")
    links = {name: _link(name, element) for name, element in _named(robot, "link").items()}
    joints = [_joint(name, element) for name, element in _named(robot, "joint").items()]
    return _as_tree(links, joints)


def _named(robot: Element, tag: str) -> dict[str, Element]:
    elements: dict[str, Element] = {}
    for element in robot.findall(tag):
        name = element.get("name")
        if not name:
            raise OcheError(f"the URDF has a <{tag}> without a name")
        if name in elements:
            raise OcheError(f"the URDF has two {tag}s named {name!r}")
        elements[name] = element
    return elements


def numbers(owner: str, parent: Element, tag: str, key: str, default: str, bounded: bool = True) -> Array:
    """The numbers in one attribute of a child element, as many as `default` holds."""
    element = parent.find(tag)
    text = default if element is None else element.get(key, default)
    count = len(default.split())
    try:
        values = np.array([float(word) for word in text.split()])
    except ValueError:
        values = np.empty(0)
    if len(values) != count or not (abs(values) <= (_LARGEST_NUMBER if bounded else math.inf)).all():
        wanted = "a number" if count == 1 else f"{count} numbers"
        raise OcheError(f"{owner}: <{tag} {key}> must be {wanted} within ±1e6, not {text!r}")
    return values


def _link(name: str, element: Element) -> Link:
    inertial = element.find("inertial")
    if inertial is None:
        return Link(name, 0.0, np.zeros(3), np.zeros((3, 3)))
    owner = f"link {name!r}"
    xx, xy, xz, yy, yz, zz = (
        numbers(owner, inertial, "inertia", key, "0")[0] for key in ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
    )
    turn = rotation(numbers(owner, inertial, "origin", "rpy", "0 0 0"))
    return Link(
        name,
        float(numbers(owner, inertial, "mass", "value", "0")[0]),
        numbers(owner, inertial, "origin", "xyz", "0 0 0"),
        turn @ np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) @ turn.T,
    )


def _joint(name: str, element: Element) -> Joint:
    owner, kind = f"joint {name!r}", element.get("type")
    parent, child = (_end(owner, element, tag) for tag in ("parent", "child"))
    xyz, rpy = (numbers(owner, element, "origin", key, "0 0 0") for key in ("xyz", "rpy"))
    if kind == "fixed":
        return Joint(name, parent, child, xyz, rpy)
    if kind not in ("revolute", "continuous"):
        what = "slides (prismatic)" if kind == "prismatic" else f"has the type {kind!r}"
        raise OcheError(f"{owner} {what}; only revolute, continuous and fixed joints are supported")
    if element.find("mimic") is not None:
        raise OcheError(f"{owner} mimics another joint; every moving joint needs its own motor")

    axis = numbers(owner, element, "axis", "xyz", "1 0 0")
    lower, upper, effort = (
        float(numbers(owner, element, "limit", key, "0", bounded=False)[0]) for key in ("lower", "upper", "effort")
    )
    damping = float(numbers(owner, element, "dynamics", "damping", "0")[0])
    if kind == "continuous" or lower == upper:
        lower, upper = -math.inf, math.inf
    if np.linalg.norm(axis) < 1e-9:
        raise OcheError(f"{owner} has an axis of zero length")
    if lower > upper:
        raise OcheError(f"{owner} has a lower limit of {lower:g}, above its upper limit of {upper:g}")
    if damping < 0:
        raise OcheError(f"{owner} has negative damping")
    effort = effort if effort > 0 else math.inf  # exporters write 0 or −1 for "not set"
    return Joint(name, parent, child, xyz, rpy, axis / np.linalg.norm(axis), lower, upper, effort, damping)


def _end(owner: str, joint: Element, tag: str) -> str:
    element = joint.find(tag)
    if element is None or not element.get("link"):
        raise OcheError(f"{owner} names no {tag} link")
    return element.attrib["link"]


def _as_tree(links: dict[str, Link], joints: list[Joint]) -> Robot:
    children: set[str] = set()
    for joint in joints:
        for name in (joint.parent, joint.child):
            if name not in links:
                raise OcheError(f"joint {joint.name!r} names the link {name!r}, which the URDF lacks")
        if joint.child in children:
            raise OcheError(f"joint {joint.name!r} gives the link {joint.child!r} a second parent")
        children.add(joint.child)
    roots = [name for name in links if name not in children]
    if len(roots) != 1:
        raise OcheError(f"the URDF must have one root link, but has {', '.join(map(repr, roots)) or 'none'}")

    ordered = [joint for joint in joints if joint.parent == roots[0]]
    for reached in ordered:
        ordered.extend(joint for joint in joints if joint.parent == reached.child)
    for joint in joints:
        if joint not in ordered:
            raise OcheError(f"joint {joint.name!r} is part of a loop")
    return Robot(roots[0], links, tuple(ordered))
