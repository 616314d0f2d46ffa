"""The <collision> shapes of a URDF's links, as convex hulls."""

from contextlib import suppress

import numpy as np

from oche.models.arm.urdf_xml import parse_xml
from oche.models.arrays import Array
from oche.models.errors import OcheError, quoted
from oche.models.task.physics import ArmFile
from oche.videos.meshes.formats import NO_COLOUR
from oche.videos.meshes.visuals import ShapeReader


class CollisionShapes(ShapeReader):
    """`hulls` has the corners of each link's shapes, in that link's frame."""

    def __init__(self, file: ArmFile, length: float) -> None:
        super().__init__(file, length)
        self.hulls: dict[str, list[Array]] = {}
        self._unread: dict[str, str] = {}
        self._shapeless = []
        for link in parse_xml(file.text).findall("link"):
            name = link.attrib["name"]
            if link.find("collision") is None and link.find("visual") is not None:
                self._shapeless.append(name)
            for element in link.findall("collision"):
                try:
                    parts = self.shape(f"link {name!r}", element, NO_COLOUR)
                except OcheError as error:
                    self._unread[name] = str(error)
                else:
                    points = np.vstack([part.mesh.vertices for part in parts if part.mesh])
                    self.hulls.setdefault(name, []).append(_hull(points))

    def unchecked(self) -> list[str]:
        """Say which links are left out, and why."""
        if not (self.hulls or self._unread):
            return ["collisions, since the URDF has no <collision> shapes"]
        lines = []
        if self._unread:
            reason, *others = self._unread.values()
            reason += ", and likewise for the others" if others else ""
            lines.append(f"collisions of {quoted(self._unread)}, since {reason}")
        if self._shapeless:
            lines.append(
                f"collisions of {quoted(self._shapeless)}, for want of a <collision> shape"
            )
        return lines


def _hull(points: Array) -> Array:
    from scipy.spatial import ConvexHull, QhullError  # which an arm without shapes need not load

    with suppress(QhullError):  # A flat shape keeps all its points.
        points = points[ConvexHull(points).vertices]
    return points
