"""The dart and the board. Their URDFs in `assets` give the rings' sizes and the dart's point."""

import math
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import ArrayLike

from oche.models.arm.urdf import parse_urdf
from oche.models.arm.urdf_xml import parse_xml
from oche.models.arrays import Integers

SECTORS = (20, 1, 18, 4, 13, 6, 10, 15, 2, 17, 3, 19, 7, 16, 8, 11, 14, 9, 12, 5)
"""The numbers of a dartboard's sectors, clockwise from the top."""
_BED_DECIMALS = 12  # of a position in m, so that a bed straight above the bull is exactly so
_RINGS = (  # from the bull outwards: the name, its own points, and its multiple of the sector's
    ("bull", 50, 0),
    ("outer bull", 25, 0),
    ("single {}", 0, 1),
    ("treble {}", 0, 3),
    ("single {}", 0, 1),
    ("double {}", 0, 2),
    ("surround", 0, 0),
)


@cache
def asset(name: str) -> str:
    """The text of a file in `assets`."""
    return files("oche.models").joinpath("assets", name).read_text(encoding="utf-8")


def ring_radii() -> dict[str, float]:
    """The outer radius of each ring in m, from the board's edge inwards."""
    radii = {}
    for link in parse_xml(asset("board.urdf")).findall("link"):
        cylinder = next(link.iter("cylinder"))
        radii[link.attrib["name"]] = float(cylinder.attrib["radius"])
    return radii


@cache
def beds() -> dict[str, tuple[float, float]]:
    """The middle of each double, treble and outer single bed, as (right, up) from the bull in m."""
    _, double, outer_single, treble, inner_single, *_ = ring_radii().values()
    middle_radii = {
        "D": (double + outer_single) / 2,
        "S": (outer_single + treble) / 2,
        "T": (treble + inner_single) / 2,
    }
    middles = {}
    for ring, radius in middle_radii.items():
        for index, number in enumerate(SECTORS):
            angle = 2 * math.pi * index / len(SECTORS)
            right = round(radius * math.sin(angle), _BED_DECIMALS)
            up = round(radius * math.cos(angle), _BED_DECIMALS)
            middles[f"{ring}{number}"] = right, up
    return middles


def points_at(right: ArrayLike, up: ArrayLike) -> Integers:
    """The scores of darts at these places, in m from the bull.

    The wires have no width. A dart on one scores in the bed inside it, or clockwise from it.
    """
    ring, number = _ring_and_number(right, up)
    _, own_points, multiples = map(np.array, zip(*_RINGS))
    return own_points[ring] + multiples[ring] * number


def bed_name(right: float, up: float) -> str:
    """What a player calls the bed at this place, such as "treble 19"."""
    ring, number = _ring_and_number(right, up)
    name, _, _ = _RINGS[int(ring)]
    return name.format(number)


def _ring_and_number(right: ArrayLike, up: ArrayLike) -> tuple[Integers, Integers]:
    """Each place's index in `_RINGS`, and the number of its sector."""
    wires = sorted(ring_radii().values())[:-1]
    ring = np.searchsorted(wires, np.hypot(right, up))
    turns = np.arctan2(right, up) / (2 * np.pi)
    sector = np.floor(turns * len(SECTORS) + 0.5).astype(int)
    return ring, np.take(SECTORS, sector, mode="wrap")


@cache
def point_distance() -> float:
    """The distance from where the dart is held to its point, in m."""
    dart = parse_urdf(asset("dart.urdf"))
    joint = next(joint for joint in dart.joints if joint.child == "point")
    return float(joint.xyz[0])
