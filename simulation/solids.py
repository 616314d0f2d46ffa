"""The gaps between convex solids that an arm carries, measured by PyBullet.

Bounding boxes first rule out the pairs that are far apart, which leaves few calls to PyBullet.
Shapes use N poses, S solids and P pairs. There are K variants of each pose, so near to each other
that the closest points of the first serve for all. Their differences give the gaps' derivatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arrays import Array, Integers

FIXED = -1
"""The body of a solid that no joint moves."""
_HULL_MARGIN = 0.001  # m, by which PyBullet pads a hull


@dataclass(frozen=True, eq=False)
class Solid:
    """The convex hull of some corners, or a ball, as it lies at the chain's zero pose."""

    name: str
    body: int
    offset: Array
    """The middle of its bounding box, from its body's joint. A fixed one counts from the first."""
    turn: Array
    """The axes of that box."""
    corners: Array
    """Along those axes, from that middle."""
    radius: float = 0.0
    """That of a ball, which has one corner."""

    @classmethod
    def around(cls, name: str, body: int, chain: Chain, points: Array, radius: float = 0.0) -> Self:
        """The solid around points (n, 3), which are in the world at the zero pose."""
        centred = points - points.mean(axis=0)
        _, principal = np.linalg.eigh(centred.T @ centred)
        principal *= np.linalg.det(principal).round()  # the eigenvectors may be left-handed
        turn = min(np.eye(3), principal, key=lambda axes: np.ptp(points @ axes, axis=0).prod())
        along = points @ turn
        middle = (along.min(axis=0) + along.max(axis=0)) / 2
        offset = turn @ middle - chain.points[max(body, 0)]
        return cls(name, body, offset, turn, along - middle, radius)

    @cached_property
    def half_sizes(self) -> Array:
        return abs(self.corners).max(axis=0) + (self.radius or _HULL_MARGIN)


class Placement(NamedTuple):
    """Where solids are in the world."""

    centres: Array
    """(N, K, S, 3)."""
    turns: Array
    """(N, K, S, 3, 3)."""


def placed(chain: Chain, solids: Sequence[Solid], angles: Array) -> Placement:
    """Place the solids for joint angles (N, K, J)."""
    pose = chain.pose(angles)
    bodies = np.array([solid.body for solid in solids])
    carrier = np.maximum(bodies, 0)
    turns = np.ascontiguousarray(pose.turns)[:, :, carrier]
    turns[:, :, bodies == FIXED] = np.eye(3)
    offsets = np.einsum("nksab,sb->nksa", turns, np.array([solid.offset for solid in solids]))
    own_turns = np.array([solid.turn for solid in solids])
    return Placement(pose.points[:, :, carrier] + offsets, turns @ own_turns)


def gaps(solids: Sequence[Solid], pairs: Integers, placement: Placement, widest: float) -> Array:
    """Return the gap of each of the pairs (P, 2), in m, but at most `widest`: (N, P, K).

    A negative gap is the depth to which the solids overlap. A ball must be the second of its pair,
    since PyBullet would otherwise swap the closest points.
    """
    poses, variants = placement.centres.shape[:2]
    found = np.full((poses, len(pairs), variants), widest)
    pose, pair = _near_pairs(solids, pairs, placement, widest)
    if not len(pose):
        return found
    first, second = pairs[pair].T
    shift, turn = _relative(placement, pose, first, second)
    on_first, on_second, normal = _closest_points(solids, pairs[pair], shift[:, 0], turn[:, 0])
    fixed_in_second = np.einsum("mab,ma->mb", turn[:, 0], on_second - shift[:, 0])
    moved = shift + np.einsum("mkab,mb->mka", turn, fixed_in_second)
    distances = np.einsum("mka,ma->mk", on_first[:, None] - moved, normal)
    found[pose, pair] = np.minimum(distances, widest)
    return found


def _relative(
    placement: Placement, pose: Integers, first: Integers, second: Integers
) -> tuple[Array, Array]:
    """The place (M, K, 3) and axes (M, K, 3, 3) of each second solid, along the first one's."""
    centres, turns = placement
    own_axes = turns[pose, :, first]
    between = centres[pose, :, second] - centres[pose, :, first]
    shift = np.einsum("mkab,mka->mkb", own_axes, between)
    return shift, own_axes.swapaxes(-1, -2) @ turns[pose, :, second]


def _near_pairs(
    solids: Sequence[Solid], pairs: Integers, placement: Placement, widest: float
) -> tuple[Integers, Integers]:
    """Find the poses and pairs that neither bounding spheres nor boxes show to be far apart."""
    one_variant = Placement(placement.centres[:, :1], placement.turns[:, :1])
    half_sizes = np.array([solid.half_sizes for solid in solids])
    radii = np.linalg.norm(half_sizes, axis=1)
    centres = one_variant.centres[:, 0]
    between = centres[:, pairs[:, 0]] - centres[:, pairs[:, 1]]
    squared = np.einsum("npa,npa->np", between, between)
    pose, pair = np.nonzero(squared < (radii[pairs].sum(axis=1) + widest) ** 2)

    first, second = pairs[pair].T
    shift, turn = (part[:, 0] for part in _relative(one_variant, pose, first, second))
    spread = abs(turn)
    along_first = abs(shift) - np.einsum("mab,mb->ma", spread, half_sizes[second])
    along_second = abs(np.einsum("mab,ma->mb", turn, shift))
    along_second -= np.einsum("mab,ma->mb", spread, half_sizes[first])
    apart = np.maximum(along_first - half_sizes[first], along_second - half_sizes[second])
    is_near = apart.max(axis=1) < widest
    return pose[is_near], pair[is_near]


def _closest_points(solids: Sequence[Solid], pairs: Integers, shift: Array, turn: Array) -> Array:
    """Return the points on both solids, and the normal towards the first: (3, M, 3)."""
    from scipy.spatial.transform import Rotation  # which a task without shapes need not wait for

    if not _world().client.alive:
        _world.cache_clear()
    world = _world()
    shapes = [world.shape(solid) for solid in solids]
    quaternions = Rotation.from_matrix(turn).as_quat().tolist()
    return np.array(
        [
            world.closest(shapes[first], shapes[second], place, quaternion)
            for (first, second), place, quaternion in zip(
                pairs.tolist(), shift.tolist(), quaternions
            )
        ]
    ).swapaxes(0, 1)


class _World:
    """A PyBullet world that holds only shapes, each of them once."""

    def __init__(self) -> None:
        from oche.simulation.engines.bullet import Client, pybullet

        self._bullet = pybullet
        self.client = Client()
        self.client.marked(pybullet.createMultiBody(physicsClientId=self.client.id))
        self._shapes: dict[tuple[bytes, float], int] = {}

    def shape(self, solid: Solid) -> int:
        key = solid.corners.tobytes(), solid.radius
        if key not in self._shapes:
            bullet = self._bullet
            kind = bullet.GEOM_SPHERE if solid.radius else bullet.GEOM_MESH
            size = (
                {"radius": solid.radius} if solid.radius else {"vertices": solid.corners.tolist()}
            )
            self._shapes[key] = bullet.createCollisionShape(
                kind, **size, physicsClientId=self.client.id
            )
        return self._shapes[key]

    def closest(self, first: int, second: int, place: Any, quaternion: Any) -> Any:
        """The closest points and the normal of two shapes. The first lies at the origin."""
        contacts = self._bullet.getClosestPoints(
            -1,
            -1,
            np.inf,
            collisionShapeA=first,
            collisionShapeB=second,
            collisionShapePositionB=place,
            collisionShapeOrientationB=quaternion,
            physicsClientId=self.client.id,
        )
        return contacts[0][5:8]


@cache
def _world() -> _World:
    return _World()
