"""Finding the files that a URDF names, where ROS or PyBullet would look for them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from oche.models.errors import OcheError
from oche.models.records.files import holds_urdf, read_text
from oche.models.sizes import MAX_URDF_BYTES
from oche.models.task.physics import ArmFile
from oche.models.task.presets import PRESETS, urdf_file

_IN_PACKAGE = re.compile(
    r"""
    (?: (?:\w+://+)? \$\([ ]* find(?:-pkg-share)? [ ]+ (?P<found>[^) ]+) [ ]*\)  # $(find arm)
      | (?:package|model)://+ (?P<named>[^/]+)                                   # package://arm
    ) /+ (?P<path>.*)
    """,
    re.DOTALL | re.VERBOSE,
)
_FILE_SCHEME = re.compile(r"^file://(/(?=[A-Za-z]:))?")  # with the slash before a drive letter
_NEARBY = 3  # folders, from the URDF's own upwards, in which a path is tried as it stands
_DEEPEST = 4  # levels under an entry of ROS_PACKAGE_PATH


def urdf_folders(arm: ArmFile) -> list[Path]:
    """Return the folders that hold the URDF.

    A history does not record a folder, but its arm may be that of a preset.
    """
    preset_names = [preset.get("arm", {}).get("urdf") for preset in PRESETS.values()]
    folders = []
    for name in filter(None, [arm.name, *preset_names]):
        with suppress(OcheError):
            file = urdf_file(name)
            if Path(name).is_absolute() or holds_urdf(file, arm.text):
                # These two differ if the file is a symbolic link.
                folders += [file.parent.resolve(), file.resolve().parent]
    return list(dict.fromkeys(folders))


def find(name: str, folders: list[Path]) -> Path | None:
    """Find a file from the folders of the one that names it.

    A name written on Windows may have backslashes, and another letter case than the disk.
    """
    name = name.strip().replace("\\", "/")
    for spelling in dict.fromkeys([name, unquote(name)]):
        for candidate in _candidates(spelling, folders):
            file = _in_any_case(candidate)
            if file is not None:
                return file
    return None


def _in_any_case(path: Path) -> Path | None:
    with suppress(OSError, ValueError):
        siblings = [path] if path.exists() else sorted(path.parent.iterdir())
        for sibling in siblings:
            if sibling.name.lower() == path.name.lower() and sibling.is_file():
                return sibling
    return None


def _candidates(name: str, folders: list[Path]) -> Iterator[Path]:
    match = _IN_PACKAGE.fullmatch(name)
    if match:
        package = match["found"] or match["named"]
        name = match["path"]
        yield from (place / name for place in _packages_above(package, folders))
        yield from (place / name for place in _installed_packages(package))
    else:
        name = _FILE_SCHEME.sub("", name)
        if Path(name).is_absolute():
            yield Path(name)
    # A package that was downloaded under another name still has its meshes near its URDF.
    for folder in folders:
        nearby = [folder, *folder.parents][:_NEARBY]
        yield from (place / name for place in nearby)


def _packages_above(package: str, folders: list[Path]) -> Iterator[Path]:
    """Yield the places for the package among the folders, their parents, and children of those."""
    for folder in folders:
        for ancestor in (folder, *folder.parents):
            for place in (ancestor, ancestor / package):
                if place.name == package:
                    yield place


def _installed_packages(package: str) -> Iterator[Path]:
    """Yield the places where ROS 2 looks, and then those that a search like ROS 1's finds."""
    for prefix in _paths_in("AMENT_PREFIX_PATH"):
        yield prefix / "share" / package
    level = _paths_in("ROS_PACKAGE_PATH")
    for _ in range(_DEEPEST + 1):
        next_level: list[Path] = []
        for folder in level:
            declared = None
            with suppress(OSError, OcheError):
                manifest = folder / "package.xml"
                if manifest.is_file():
                    declared = _declared_name(manifest)
                else:
                    next_level += _subfolders(folder)
            if package in (folder.name, declared):
                yield folder
        level = next_level


def _declared_name(manifest: Path) -> str | None:
    match = re.search(r"<name>\s*(.*?)\s*</name>", read_text(manifest, MAX_URDF_BYTES))
    return match[1] if match else None


def _subfolders(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in visible if path.is_dir())


def _paths_in(variable: str) -> list[Path]:
    entries = os.environ.get(variable, "").split(os.pathsep)
    return [Path(entry) for entry in entries if entry]
