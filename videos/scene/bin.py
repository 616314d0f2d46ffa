"""The bin, drawn in wire, and its ball. Their sizes suit the arm, and no score depends on them."""

from itertools import product
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from oche.models.arm.chain import UP
from oche.models.arrays import Array
from oche.models.task import Task
from oche.models.task.bin import bin_radius
from oche.videos import overlay, palette
from oche.videos.meshes.solids import ColouredMesh, Mesh, cylinder, joined, lathe

# The size of a ball that the task leaves open.
_BALL_PER_RADIUS = 0.22  # at most
_BALL_PER_LENGTH = 0.04  # at most
_SHORTEST_ARM = 0.1  # m; a shorter arm gets the ball of this one

# The bin's proportions, as multiples of its radius.
_TALLEST = 3  # A bin whose rim is higher stands on a post.
_DEPTH_ON_POST = 2
_PLATE_THICKNESS = 0.04
_RIM_RADIUS = 0.05  # of the tube that forms the rim
_WIRE_RADIUS = 0.014
_POST_RADIUS = 0.12
_FOOT_RADIUS = 0.8
_FOOT_THICKNESS = 0.06
_BOUNDING_RADIUS = 1.1

_WIRES = 20
_HOOPS = 3
_SIDES = 48  # of the polygons that stand for the bin's circles
_WIRE_SIDES = 6
_TUBE_SIDES = 8
_TINY = 1e-12  # m; it keeps a division by a distance finite


class Bin(NamedTuple):
    centre: Array
    """The centre of the rim."""
    radius: float
    ball_radius: float

    @property
    def bottom(self) -> float:
        """The height of the plate on which a ball comes to rest."""
        rim = float(self.centre[2])
        on_post = rim > _TALLEST * self.radius
        underside = rim - _DEPTH_ON_POST * self.radius if on_post else 0.0
        return underside + _PLATE_THICKNESS * self.radius

    def corners(self) -> Array:
        """Return the corners (8, 3) of a box around the bin, without its post."""
        x, y, rim = self.centre
        half = _BOUNDING_RADIUS * self.radius
        corners = product((x - half, x + half), (y - half, y + half), (self.bottom, rim))
        return np.array(list(corners))

    def meshes(self) -> list[ColouredMesh]:
        radius = self.radius
        bottom = self.bottom
        rim = max(self.centre[2], bottom)
        foot = self.centre * [1, 1, 0]
        wire = _WIRE_RADIUS * radius
        thickness = _PLATE_THICKNESS * radius

        angles = np.linspace(0, 2 * np.pi, _WIRES, endpoint=False)
        outwards = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(_WIRES)])
        frame = [_upright(at, wire, bottom, rim, _WIRE_SIDES) for at in foot + radius * outwards]
        for height in np.linspace(bottom, rim, _HOOPS, endpoint=False):
            frame.append(_hoop(foot, radius, height, wire))
        if bottom > radius:
            frame.append(_upright(foot, _POST_RADIUS * radius, 0, bottom - thickness / 2))
            frame.append(_upright(foot, _FOOT_RADIUS * radius, 0, _FOOT_THICKNESS * radius))
        return [
            (palette.BIN, _hoop(foot, radius, rim, _RIM_RADIUS * radius)),
            (palette.TROUSERS, joined(frame)),
            (palette.BIN_FLOOR, _upright(foot, radius, bottom - thickness, bottom)),
        ]

    def paint(self, image: Image.Image, centre: tuple[float, float], scale: float) -> None:
        """Paint the bin from above, around the pixel `centre`, at `scale` pixels a metre."""
        draw = ImageDraw.Draw(image)
        for share, colour in ((1 + _RIM_RADIUS, palette.BIN), (1 - _RIM_RADIUS, palette.BIN_FLOOR)):
            draw.ellipse(overlay.square_around(centre, share * scale * self.radius), colour)

    def stopped(self, path: Array, inside: bool) -> Array:
        """Return the ball's path (n, 3), changed so that it drops along any wires that it meets.

        `inside` says whether the ball fell through the rim.
        """
        outwards = (path - self.centre) * [1, 1, 0]
        distances = np.linalg.norm(outwards, axis=1)
        below_rim = path[:, 2] < self.centre[2]
        if inside:
            contact = self.radius - self.ball_radius
            stays_below_rim = np.logical_and.accumulate(below_rim[::-1])[::-1]
            touching = stays_below_rim & (distances > contact)
        else:
            contact = self.radius + self.ball_radius
            beside_wires = below_rim & (path[:, 2] > self.bottom - self.ball_radius)
            starts_outside = distances[0] > contact
            touching = beside_wires & (distances < contact) & starts_outside
        if not touching.any():
            return path
        first = int(touching.argmax())
        at_wires = self.centre + outwards[first] * contact / max(distances[first], _TINY)
        path = path.copy()
        path[first:, :2] = at_wires[:2]
        return path


def _hoop(foot: Array, radius: float, height: float, tube_radius: float) -> Mesh:
    """Return a level ring at this height above the point `foot` on the floor."""
    angles = np.linspace(-np.pi, np.pi, _TUBE_SIDES + 1)
    radii = radius + tube_radius * np.cos(angles)
    heights = height + tube_radius * np.sin(angles)
    return lathe(radii, heights, angles, _SIDES).shifted(foot)


def _upright(foot: Array, radius: float, low: float, high: float, sides: int = _SIDES) -> Mesh:
    """Return a vertical cylinder between two heights above the point `foot` on the floor."""
    return cylinder(radius, high - low, sides).shifted(foot + UP * (low + high) / 2)


def bin_of(task: Task) -> Bin:
    """Return the bin of a task whose target is one."""
    radius = bin_radius(task.physics)
    length = max(task.chain.length, _SHORTEST_ARM)
    suitable_ball = min(_BALL_PER_RADIUS * radius, _BALL_PER_LENGTH * length)
    return Bin(task.target.centre, radius, task.target.ball_radius or suitable_ball)
