"""The <visual> shapes of a URDF's links, with their colours: boxes, cylinders, balls and meshes."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from oche.models.arm.urdf_xml import numbers, origin, parse_xml
from oche.models.arrays import Array
from oche.models.errors import OcheError
from oche.models.task import Task
from oche.models.task.physics import ArmFile
from oche.videos import palette
from oche.videos.meshes.archive import ARCHIVE, read_archive
from oche.videos.meshes.files import Model, read_model
from oche.videos.meshes.formats import MESH_FORMATS, NO_COLOUR, packed
from oche.videos.meshes.search import find, urdf_folders
from oche.videos.meshes.solids import Mesh, box, cylinder, ellipsoid, shaded

_SHORTEST_ARM = 0.1  # m; the sizes of a shorter arm's shapes are judged against this
_OVERSIZED = 5  # times the arm's length, for a shape's longest side
_UNDERSIZED = 1e-3  # times the arm's length: the size of a whole arm in m, scaled as if in mm
_LIKELY_MILLIMETRES = 20  # m; a larger shape gets a hint about its unit
_NO_SIZE = 1e-9  # of a dimension in m, or of a scale
_LARGEST_CHANNEL = 2  # A colour with a larger channel runs from 0 to 255, not to 1.
_DARKEST = 0.14  # Pure black would show no shading,
_LIGHTEST = 0.83  # and nor would pure white.


class Visual(NamedTuple):
    """A shape in its link's frame. It has no mesh if it cannot be drawn."""

    colour: str
    mesh: Mesh | None


class ShapeReader:
    """Reads the shapes of a URDF whose arm has this `length`.

    `models` has the content of the files that were read, under their names in the URDF.
    """

    def __init__(self, file: ArmFile, length: float) -> None:
        self._folders = urdf_folders(file) if "filename" in file.text else []
        self._text = file.text
        self._length = max(length, _SHORTEST_ARM)
        self._archived, self._archive_error = self._read_archive()
        self.models: dict[str, Model] = {}

    def whole_archive(self) -> Path | None:
        """Return the archive beside the URDF, if it has every mesh file that can be read."""
        meshes = parse_xml(self._text).iter("mesh")
        names = {mesh.get("filename", "") for mesh in meshes}
        readable = {name for name in names if name.strip().lower().endswith(MESH_FORMATS)}
        if not self._archived or not readable <= self._archived.keys():
            return None
        return next(folder / ARCHIVE for folder in self._folders if (folder / ARCHIVE).is_file())

    def _read_archive(self) -> tuple[dict[str, Model], str]:
        """Return the meshes that a run folder keeps, and the error if they cannot be read."""
        for folder in self._folders:
            try:
                if (folder / ARCHIVE).is_file():
                    return read_archive(folder / ARCHIVE), ""
            except (OcheError, OSError) as error:
                return {}, str(error)
        return {}, ""

    def shape(self, owner: str, element: Element, colour: int) -> list[Visual]:
        """Return one <visual> or <collision>, in a part for each of its colours."""
        position, rotation = origin(owner, element)
        mesh = element.find("geometry/mesh")
        if mesh is None:
            solid = _primitive(owner, element)
            self._check_not_oversized(f"a shape of {owner}", _extent(solid.vertices))
            return [Visual(_toned(colour), solid.moved(rotation, position))]

        name = mesh.get("filename", "")
        if not _is_readable_mesh(element):
            raise OcheError(f"{name!r} is neither STL nor OBJ")
        is_uniform = len(mesh.get("scale", "").split()) == 1
        scale = numbers(owner, element, "geometry/mesh", "scale", "1" if is_uniform else "1 1 1")
        model = self._model(name)
        self._check_mesh_size(name, model, scale)
        whole = shaded(model.vertices, model.faces).moved(rotation * scale, position)

        # A file in one colour mostly has its exporter's default, so the URDF's colour replaces it.
        overridden = colour != NO_COLOUR and (model.colours == model.colours[0]).all()
        colours = np.where(overridden | (model.colours == NO_COLOUR), colour, model.colours)
        distinct = np.unique(colours).tolist()
        return [Visual(_toned(each), whole.part(colours == each)) for each in distinct]

    def _check_mesh_size(self, name: str, model: Model, scale: Array) -> None:
        if abs(scale).min() < _NO_SIZE or not len(model.faces):
            raise OcheError(f"{name!r} has no size")
        size = _extent(model.vertices * scale)
        self._check_not_oversized(repr(name), size)
        if size < _UNDERSIZED * self._length:
            raise OcheError(
                f"{name!r} is only {1000 * size:.2g} mm across; a mesh in metres needs no scale"
            )

    def _check_not_oversized(self, what: str, size: float) -> None:
        """Refuse a shape that would dwarf the arm, such as a ground plane or one in mm."""
        if size > _OVERSIZED * self._length:
            message = f"{what} is {size:.4g} m across"
            if size > _LIKELY_MILLIMETRES:
                message += '; a mesh in mm needs scale="0.001 0.001 0.001"'
            raise OcheError(message)

    def _model(self, name: str) -> Model:
        """Return the content of a file, from the run's archive if that has it."""
        model = self._archived.get(name)
        if model is None:
            path = find(name, self._folders)
            if path is None:
                not_found = f"{name!r} was not found near the URDF or through ROS_PACKAGE_PATH"
                raise OcheError(self._archive_error or not_found)
            model = read_model(path)
            if model is None:
                raise OcheError(f"{path} is damaged, empty or too large")
        return self.models.setdefault(name, model)


class Visuals(ShapeReader):
    """`links` has the visuals of each link, and `warnings` says why any of them cannot be drawn."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.physics.file, task.chain.length)
        robot = parse_xml(task.urdf)
        self._materials = _named_materials(robot)
        self.warnings: list[str] = []
        self.links = {link.attrib["name"]: list(self._link(link)) for link in robot.findall("link")}

    def _link(self, link: Element) -> Iterator[Visual]:
        """Yield a link's visuals.

        Makers whose visuals are DAE files mostly give the same shapes, coarser, as STL files for
        collisions. Those replace the first visual whose format cannot be read.
        """
        owner = f"link {link.attrib['name']!r}"
        collisions = [shape for shape in link.findall("collision") if _is_readable_mesh(shape)]
        collisions_used = False
        for visual in link.findall("visual"):
            shapes = [visual]
            is_mesh = visual.find("geometry/mesh") is not None
            if collisions and is_mesh and not _is_readable_mesh(visual):
                shapes = [] if collisions_used else collisions
                collisions_used = True
            colour = self._colour(visual.find("material"))
            if colour is None:
                continue
            try:
                yield from [part for shape in shapes for part in self.shape(owner, shape, colour)]
            except OcheError as error:
                self.warnings.append(str(error))
                yield Visual(_toned(colour), None)

    def _colour(self, material: Element | None) -> int | None:
        """Return the material's colour, or None if it is wholly transparent."""
        if material is not None and not len(material):
            material = self._materials.get(material.get("name"))
        if material is None:
            return NO_COLOUR
        texture = material.find("texture")
        try:
            if material.find("color") is not None:
                *rgb, alpha = numbers("a material", material, "color", "rgba", "1 1 1 1")
                full = 255 if max(rgb) > _LARGEST_CHANNEL else 1
                return packed(np.divide(rgb, full)) if alpha else None
            if texture is not None:
                return int(self._model(texture.get("filename", "")).colours[0])
        except OcheError:
            pass  # The shape is still worth drawing.
        return NO_COLOUR


def _named_materials(robot: Element) -> dict[str | None, Element]:
    """Return the first definition of each material that has a name."""
    materials: dict[str | None, Element] = {}
    for material in robot.iter("material"):
        if len(material) and material.get("name"):
            materials.setdefault(material.get("name"), material)
    return materials


def _extent(vertices: Array) -> float:
    return np.ptp(vertices, axis=0).max()


def _is_readable_mesh(shape: Element) -> bool:
    mesh = shape.find("geometry/mesh")
    return mesh is not None and mesh.get("filename", "").strip().lower().endswith(MESH_FORMATS)


def _toned(colour: int) -> str:
    """Return the colour as "#rrggbb", moved away from black and white."""
    if colour < 0:
        return palette.METAL
    red_green_blue = (colour & 0xFFFFFF).to_bytes(3, "big")
    channels = np.array(list(red_green_blue)) / 255
    return f"#{packed(_DARKEST + (_LIGHTEST - _DARKEST) * channels):06x}"


def _primitive(owner: str, visual: Element) -> Mesh:
    def dimensions(shape: str, key: str, default: str = "0") -> Array:
        values = numbers(owner, visual, f"geometry/{shape}", key, default)
        if values.min() < _NO_SIZE:
            raise OcheError(f"{owner} has a shape without a size, or of a kind that URDF lacks")
        return values

    if visual.find("geometry/box") is not None:
        return box((0, 0, 0), dimensions("box", "size", "0 0 0"))
    if visual.find("geometry/sphere") is not None:
        return ellipsoid((0, 0, 0), dimensions("sphere", "radius"))
    (radius,) = dimensions("cylinder", "radius")
    (length,) = dimensions("cylinder", "length")
    return cylinder(radius, length)
