"""Keeping an arm's meshes in a folder, so that it can be drawn and checked wherever that goes."""

import shutil
from pathlib import Path

from oche.models.errors import OcheError, warn
from oche.models.records.files import atomic
from oche.models.task import Task
from oche.videos.meshes.archive import ARCHIVE, read_archive, write_archive
from oche.videos.meshes.collisions import CollisionShapes
from oche.videos.meshes.visuals import ShapeReader, Visuals


def keep_meshes(task: Task, folder: Path) -> None:
    """Store what can be read of the arm's mesh files. Unreadable ones are named when drawn."""
    if "filename" not in task.urdf:
        return
    file = task.physics.file
    try:
        # Copying an archive saves reading every shape.
        if archive := ShapeReader(file, task.chain.length).whole_archive():
            with atomic(folder / ARCHIVE) as scratch:
                shutil.copyfile(archive, scratch)
        elif models := Visuals(task).models | CollisionShapes(file, task.chain.length).models:
            write_archive(folder / ARCHIVE, models)
    except OcheError as error:
        warn(f"{error}; pictures and checks of this run will lack the arm's meshes")


def has_damaged_meshes(folder: Path) -> bool:
    try:
        if (folder / ARCHIVE).exists():
            read_archive(folder / ARCHIVE)
    except OcheError:
        return True
    return False
