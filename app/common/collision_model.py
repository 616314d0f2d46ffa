"""What an arm can collide with: its own links, the floor, the bin, and the ball that it lets go.

Each <collision> shape counts as its convex hull, as in PyBullet, and the fingers are fully open.
Shapes use N poses, K variants of each that are very near to each other, J joints and P pairs.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from itertools import combinations, product

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arm.fingers import with_open_hand
from oche.models.arm.urdf import parse_urdf
from oche.models.arrays import Array
from oche.models.errors import OcheError, quoted
from oche.models.task.bin import bin_radius
from oche.models.task.physics import ArmFile, Physics
from oche.simulation.engines.registry import ENGINES
from oche.simulation.solids import FIXED, Solid, gaps, placed
from oche.videos.meshes.collisions import CollisionShapes

SMALLEST_BALL = 0.008
"""A marble's radius, in m. A tip with less room around it is no place where a ball is held."""
BALL_CLEARANCE = 0.003
"""The gap, in m, that a ball needs in the open hand."""
_SAMPLE_POSES = 200  # which show the pairs that always touch, and the near links that never do
_FLOOR_SIZE = 4  # arm lengths
_WIDEST_HAND = 0.3  # m
_BIN_SIDES = 24
_BIN_GRID = 0.002  # m; the bin's size is rounded up to this, so that few shapes are made


@dataclass(frozen=True, eq=False)
class Pairs:
    """Solids, and the pairs of them that must not touch."""

    chain: Chain
    solids: list[Solid]
    pairs: list[tuple[int, int]]

    def name(self, pair: int) -> str:
        obstacle, mover = (self.solids[index].name for index in self.pairs[pair])
        return f"{mover} clear of {obstacle}"

    def gaps(self, angles: Array, widest: float, last_centre: Array | None = None) -> Array:
        """Measure the gaps (N, P, K) at angles (N, K, J), up to `widest` m.

        With `last_centre` (N, K, 3), the last solid has left the arm and is there.
        """
        placement = placed(self.chain, self.solids, angles)
        if last_centre is not None:
            placement.centres[:, :, -1] = last_centre
        return gaps(self.solids, np.array(self.pairs, int).reshape(-1, 2), placement, widest)


class CollisionModel:
    """The solids of one arm, which stands on the floor."""

    def __init__(self, file: ArmFile, chain: Chain) -> None:
        self._chain = chain
        self._links, self.unread = _link_solids(file, chain)
        """`unread` says which shapes are missing, and why."""
        self._moving = [index for index, link in enumerate(self._links) if link.body != FIXED]
        self.has_shapes = bool(self._moving)
        self._solids = [*self._links, _floor(chain)]
        self._pairs: list[tuple[int, int]] = []
        self._likely_pairs: list[tuple[int, int]] = []
        self.room_in_hand: float | None = None
        """The radius of the largest ball at the tip, if the URDF shows a hand there."""
        if self.has_shapes:
            self._choose_pairs()
            self._measure_hand()

    def _choose_pairs(self) -> None:
        """Leave out the links that a joint joins, and the pairs that touch in every pose."""
        bodies = [link.body for link in self._links]
        apart = {
            (earlier, later): bodies[later] - bodies[earlier]
            for earlier, later in combinations(range(len(bodies)), 2)
        }
        candidates = [pair for pair, joints in apart.items() if joints > 1]
        candidates += [(len(bodies), link) for link in self._moving]
        poses = self._chain.sample_poses(_SAMPLE_POSES)[:, None]
        sampled = Pairs(self._chain, self._solids, candidates).gaps(poses, BALL_CLEARANCE)[..., 0]
        for pair, pair_gaps in zip(candidates, sampled.T):
            if pair_gaps.max() > 0:
                self._pairs.append(pair)
                # The sample covers two joints so well that it would have shown a collision.
                if apart.get(pair) != 2 or pair_gaps.min() < BALL_CLEARANCE:
                    self._likely_pairs.append(pair)

    def _measure_hand(self) -> None:
        hand = [link for link in self._links if link.body == self._chain.joints - 1]
        if hand:
            marble = self._around_ball(hand, SMALLEST_BALL)
            gap = marble.gaps(np.zeros((1, 1, self._chain.joints)), _WIDEST_HAND).min()
            if gap >= BALL_CLEARANCE:
                self.room_in_hand = SMALLEST_BALL + float(gap)

    def of_arm(self, physics: Physics | None = None, likely: bool = False) -> Pairs | None:
        """The links against each other and the floor, and against the bin of `physics`.

        `likely` saves time by leaving out near links that can hardly touch.
        """
        if not self.has_shapes:
            return None
        solids = self._solids
        pairs = self._likely_pairs if likely else self._pairs
        if physics and physics.target.is_bin:
            pairs = [*pairs, *((len(solids), link) for link in self._moving)]
            solids = [*solids, _bin(physics)]
        return Pairs(self._chain, solids, pairs) if pairs else None

    def of_ball(self, radius: float | None) -> Pairs | None:
        """A ball at the origin of the tip's link, as the last solid, against the moving links."""
        if radius is None or self.room_in_hand is None:
            return None
        return self._around_ball([self._links[index] for index in self._moving], radius)

    def _around_ball(self, links: list[Solid], radius: float) -> Pairs:
        chain = self._chain
        centre = chain.frames[chain.tip].position
        ball = Solid.around("the ball", chain.joints - 1, chain, centre[None], radius)
        return Pairs(chain, [*links, ball], [(link, len(links)) for link in range(len(links))])


@dataclass(frozen=True)
class _Arm:
    """What decides a collision model. Arms that differ in their masses or their tool share one."""

    file: ArmFile
    geometry: tuple[object, ...]
    chain: Chain = field(compare=False)


def collision_model(file: ArmFile, chain: Chain) -> CollisionModel:
    frames = [part for frame in chain.frames.values() for part in (frame.position, frame.turn)]
    geometry = chain.tip, chain.names, b"".join(part.tobytes() for part in frames)
    return _kept_model(_Arm(file, geometry, chain))


@lru_cache(maxsize=8)
def _kept_model(arm: _Arm) -> CollisionModel:
    return CollisionModel(arm.file, arm.chain)


def unchecked(physics: Physics) -> list[str]:
    """Say what a table of this task is not checked for, and why."""
    model = collision_model(physics.file, physics.chain)
    lines = list(model.unread)
    if model.has_shapes and physics.target.ball_radius is None:
        lines.append("the way out of the hand, since board.ball_radius is not set")
    elif model.has_shapes and model.room_in_hand is None:
        lines.append(
            f"the way out of the hand, since the shapes show no open hand at {physics.chain.tip!r}"
        )
    plant = physics.plant
    limits = {
        "speed": plant.max_speed,
        "acceleration": plant.max_acceleration,
        "jerk": plant.max_jerk,
    }
    for name, limit in limits.items():
        is_unset = np.isinf(np.broadcast_to(limit, physics.chain.joints))
        if is_unset.any():
            joints = np.array(physics.joint_names)[is_unset].tolist()
            which = "" if is_unset.all() else f" of {quoted(joints)}"
            lines.append(f"the {name}{which}, since arm.max_{name} sets no limit")
    if not physics.chain.has_masses:
        lines.append("the torques, since the URDF has no masses")
    return lines


def _link_solids(file: ArmFile, chain: Chain) -> tuple[list[Solid], list[str]]:
    """The hulls of the URDF's collision shapes, and what is missing from them."""
    shapes = CollisionShapes(file, chain.length)
    if not shapes.hulls:
        return [], shapes.unchecked()
    try:
        import_module(ENGINES["pybullet"])
    except OcheError:
        return [], ["collisions, since PyBullet cannot be imported"]
    frames = with_open_hand(parse_urdf(file.text), chain, shapes.hulls)
    solids = []
    for link, hulls in shapes.hulls.items():
        position, turn, body = frames[link]
        solids += [
            Solid.around(repr(link), body, chain, position + hull @ turn.T) for hull in hulls
        ]
    return sorted(solids, key=lambda solid: solid.body), shapes.unchecked()


def _floor(chain: Chain) -> Solid:
    size = _FLOOR_SIZE * chain.length
    x, y, _ = chain.shoulder
    corners = product((x - size, x + size), (y - size, y + size), (-size, 0.0))
    return Solid.around("the floor", FIXED, chain, np.array(list(corners)))


def _bin(physics: Physics) -> Solid:
    """A solid prism around the bin, from the floor to its rim."""
    x, y, rim = physics.target.centre
    radius = bin_radius(physics) / np.cos(np.pi / _BIN_SIDES)
    radius, height = _BIN_GRID * np.ceil(np.maximum([radius, rim], _BIN_GRID) / _BIN_GRID)
    angles = np.linspace(0, 2 * np.pi, _BIN_SIDES, endpoint=False)
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    corners = np.array([[*point, z] for point in ring for z in (-height / 2, height / 2)])
    offset = np.array([x, y, rim - height / 2]) - physics.chain.shoulder
    return Solid("the bin", FIXED, offset, np.eye(3), corners)
