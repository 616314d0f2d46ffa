"""The arm as it is drawn, and the space that it sweeps.

A link has the URDF's own shapes and colours, or a rounded limb where none of them can be drawn.
Whatever carries the arm must leave the swept space free.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from oche.models.arm.chain import Chain
from oche.models.arrays import Array
from oche.models.errors import warn
from oche.models.task import Task
from oche.simulation.engines.bullet import Client
from oche.videos import palette
from oche.videos.meshes.solids import ColouredMesh, Mesh, joined_by_colour, limb
from oche.videos.meshes.visuals import Visual, Visuals
from oche.videos.scene.bodies import add_meshes, place_body
from oche.videos.scene.replay import Replay

BASE = -1  # the index of the links that no joint moves
_SHORTEST_ARM = 0.02  # m; an arm without any length is drawn as if it had this
_SMALLEST_SHAPES = 0.05  # of a link's length; shapes that span less leave the link invisible
_LIMB_SLENDERNESS = 22  # the arm's length over the radius of a limb
_TOOL_SLENDERNESS = 120  # the same for the rod that stands for `arm.tool_offset`
_LIMB_TAPER = 0.75  # a limb's radius at its far end, over that at its joint
_OUTLINE_DIRECTIONS = np.array(list(product((-1, 0, 1), repeat=3)))
_POSES_PER_THROW = 120
_POSES_PER_KNOT = 10
_POINTS_PER_LINK = 8

ArmMeshes = dict[int, list[ColouredMesh]]
_latest: dict[object, ArmMeshes] = {}


def link_ends(chain: Chain) -> Array:
    """Return the vector (J, 3) from each joint to the next one, or to the tip's link.

    Without a tool frame, the last link is taken to have its centre of mass half way along.
    """
    to_tip = _to_tip_link(chain)
    return np.vstack([chain.spans[:-1], to_tip if to_tip.any() else 2 * chain.centres[-1]])


def _to_tip_link(chain: Chain) -> Array:
    """Return the last span without `arm.tool_offset`, which moves the dart and not the arm."""
    return chain.frames[chain.tip].position - chain.points[-2]


def drawn_length(chain: Chain) -> float:
    """Return the summed length of the links in m, which sets the scale of the scene."""
    lengths = np.linalg.norm(link_ends(chain), axis=1)
    return max(float(lengths.sum()), _SHORTEST_ARM)


def arm_meshes(task: Task, afresh: bool = False) -> ArmMeshes:
    """Return the meshes of each body that is drawn, one for each colour.

    They are at the zero pose, relative to the body's joint; those of `BASE` are in the world.
    The latest arm's are cached, so that a picture reads its files, and warns about them, once.
    """
    key = task.arm, task.urdf
    meshes = _latest.get(key)
    if afresh or meshes is None:
        meshes = _build_meshes(task)
        _latest.clear()
        _latest[key] = meshes
    return meshes


def _build_meshes(task: Task) -> ArmMeshes:
    chain = task.chain
    visuals = Visuals(task)
    by_body = _visuals_by_body(chain, visuals)
    _warn_of_limbs([*visuals.warnings, *_drop_tiny_shapes(chain, by_body)])

    skin = palette.ARM if task.urdf == task.arm.body_urdf() else None
    meshes = {}
    for body, shapes in by_body.items():
        parts = [(skin or colour, mesh) for colour, mesh in shapes if mesh]
        undrawn_colours = [colour for colour, mesh in shapes if not mesh]
        if body != BASE and (undrawn_colours or not shapes):
            colour = skin or max(undrawn_colours, default=palette.METAL)
            parts += [(colour, mesh) for mesh in _plain_limb(chain, body)]
        if body == chain.joints - 1 and any(task.arm.tool_offset):
            radius = drawn_length(chain) / _TOOL_SLENDERNESS
            tool = limb(_to_tip_link(chain), chain.spans[-1], radius, radius)
            parts.append((skin or palette.METAL, tool))
        if parts:
            meshes[body] = joined_by_colour(parts)
    return meshes


def _visuals_by_body(chain: Chain, visuals: Visuals) -> dict[int, list[Visual]]:
    """Gather the shapes of the links that move together, in the frame of their joint."""
    by_body: dict[int, list[Visual]] = {body: [] for body in range(BASE, chain.joints)}
    for link, (position, rotation, body) in chain.frames.items():
        offset = position if body == BASE else position - chain.points[body]
        for colour, mesh in visuals.links.get(link, []):
            moved = mesh.moved(rotation, offset) if mesh else None
            by_body[body].append(Visual(colour, moved))
    return by_body


def _drop_tiny_shapes(chain: Chain, by_body: dict[int, list[Visual]]) -> list[str]:
    """Remove the meshes of each body that they are too small to show, and return the warnings."""
    warnings = []
    for body, end in enumerate(link_ends(chain)):
        shapes = by_body[body]
        vertices = [mesh.vertices for _, mesh in shapes if mesh]
        if not shapes or len(vertices) < len(shapes):
            continue  # This body gets a limb anyway.
        size = np.ptp(np.vstack(vertices), axis=0).max()
        if 0 < size < _SMALLEST_SHAPES * np.linalg.norm(end):
            name = chain.names[body]
            warnings.append(f"what joint {name!r} carries is only {1000 * size:.2g} mm across")
            by_body[body] = [Visual(colour, None) for colour, _ in shapes]
    return warnings


def _warn_of_limbs(causes: list[str]) -> None:
    if not causes:
        return
    first, *others = dict.fromkeys(causes)
    message = f"plain limbs stand in for some of the arm's shapes: {first}"
    if others:
        message += f", and {len(others)} more cannot be drawn"
    warn(message)


def _plain_limb(chain: Chain, body: int) -> list[Mesh]:
    """Return a limb, or nothing between joints that coincide. The last body is at least a ball."""
    end = link_ends(chain)[body]
    if not end.any() and body < chain.joints - 1:
        return []
    radius = drawn_length(chain) / _LIMB_SLENDERNESS
    return [limb((0, 0, 0), end, radius, _LIMB_TAPER * radius)]


def _vertices(parts: list[ColouredMesh]) -> Array:
    return np.vstack([mesh.vertices for _, mesh in parts])


def _moving_vertices(task: Task) -> dict[int, Array]:
    return {body: _vertices(parts) for body, parts in arm_meshes(task).items() if body != BASE}


def _outermost(points: Array) -> Array:
    extents = points @ _OUTLINE_DIRECTIONS.T
    return points[extents.argmax(axis=0)]


def base_outline(task: Task) -> Array:
    """Return the outermost points (m, 3) of the fixed links, or none if they have no shapes."""
    parts = arm_meshes(task).get(BASE)
    if parts is None:
        return np.empty((0, 3))
    return _outermost(_vertices(parts))


def outline(task: Task, q: Array) -> Array:
    """Return the outermost points (m, 3) of the drawn arm and its base in the poses q (n, J)."""
    pose = task.chain.pose(q)
    points = [base_outline(task)]
    for body, vertices in _moving_vertices(task).items():
        rotated = _outermost(vertices) @ pose.turns[:, body].swapaxes(1, 2)
        in_world = pose.points[:, body, None] + rotated
        points.append(in_world.reshape(-1, 3))
    return np.vstack(points)


def swept_poses(task: Task, replays: Sequence[Replay]) -> Array:
    """Return joint angles (n, J) along the throws whose arms are drawn.

    Without such throws, the poses lead from the start through the knots of the initial policy.
    """
    paths = []
    for replay in replays:
        if replay.has_arm:
            stride = max(len(replay.q) // _POSES_PER_THROW, 1)
            paths.append(replay.q[::stride])
    if paths:
        return np.vstack(paths)
    if not task.controller.feedback:  # The knots are torques.
        return task.plant.start[None]
    knots = np.vstack([task.plant.start, task.control.knots.T])
    knots = knots.clip(task.chain.lower, task.chain.upper)
    return np.linspace(knots[:-1], knots[1:], _POSES_PER_KNOT).reshape(-1, task.chain.joints)


def swept_links(task: Task, replays: Sequence[Replay]) -> Array:
    """Return points (n, 3) along the centre line of each link, in all the swept poses."""
    pose = task.chain.pose(swept_poses(task, replays))
    links = (pose.turns @ link_ends(task.chain)[..., None])[..., 0]
    shares = np.linspace(0, 1, _POINTS_PER_LINK)
    points = pose.points[:, :-1] + np.multiply.outer(shares, links)
    return points.reshape(-1, 3)


class VisibleArm:
    """The moving bodies of the arm, in a PyBullet client that draws them."""

    def __init__(self, task: Task, client: Client) -> None:
        self._chain = task.chain
        self._client = client
        self._vertices = _moving_vertices(task)
        meshes = arm_meshes(task)
        self._ids = {body: add_meshes(client, meshes[body]) for body in self._vertices}

    def place(self, q: Array) -> None:
        pose = self._chain.pose(q)
        quaternions = Rotation.from_matrix(pose.turns).as_quat()
        for body, ids in self._ids.items():
            for body_id in ids:
                place_body(self._client, body_id, pose.points[body], quaternions[body])

    def hull(self, q: Array) -> Array:
        """Return points (n, 3) all over the arm's surface in the pose q."""
        pose = self._chain.pose(q)
        points = [
            pose.points[body] + vertices @ pose.turns[body].T
            for body, vertices in self._vertices.items()
        ]
        return np.vstack(points)
