"""What stills and films both draw on a stage: earlier poses, paths and darts."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from oche.models.arrays import Array
from oche.models.task import Task
from oche.videos import overlay, palette
from oche.videos.render.camera import Size
from oche.videos.render.raster import Stage
from oche.videos.render.viewpoints import camera_named
from oche.videos.scene.replay import Replay

_POSES = 4  # from the start to the release
_CLOSE_POSES = 8
_DARTS_IN_FLIGHT = 4  # in the still of a single throw
_FIRST_GHOST = 0.14  # the strength of the first pose, where 1 is the arm's own colour
_BRAKING_POSES = 2  # after the release, if the arm follows a table
_GHOST_GAIN = 0.4  # the strength that later poses gain until the release

_SINGLE_PATH_WIDTH = 0.12  # text heights
_GROUP_PATH_WIDTH = 0.07  # text heights
_THINNEST_PATH = 0.8  # pixels
_FADING = -0.35  # A path's opacity is the number of throws to this power.
_FAINTEST_PATH = 0.1
_LINES_ACROSS = 180  # the picture's shorter side over the width of a line in a close view


def stage_for(
    task: Task,
    replays: Sequence[Replay],
    camera: str,
    size: Size,
    supersampling: int = 2,
    trails: bool = False,
) -> Stage:
    """Return the stage for a named camera.

    A close view with trails has no room or figure, since the hand passes in front of the head.
    """
    bare = trails and camera == "close"
    return Stage(task, camera_named(camera, task, replays, size), replays, supersampling, bare)


def pose_times(stage: Stage, replay: Replay) -> Array:
    """Return the times of the superimposed poses, from the start to the release."""
    return np.linspace(0, replay.release_time, _CLOSE_POSES if stage.bare else _POSES)


def braking_times(replay: Replay) -> Array:
    """Return the times of poses evenly spaced along the hand's way to rest, the last one first.

    There are none if the braking is only for show.
    """
    if not replay.follows_table:
        return np.empty(0)
    after = replay.times >= replay.release_time
    travel = np.linalg.norm(np.diff(replay.hand[after], axis=0), axis=1).cumsum()
    wanted = np.linspace(travel[-1], 0, _BRAKING_POSES, endpoint=False)
    return np.interp(wanted, travel, replay.times[after][1:])


def close_line_width(image: Image.Image) -> float:
    return min(image.size) / _LINES_ACROSS


def draw_ghost(image: Image.Image, stage: Stage, replay: Replay, time: float) -> None:
    """Draw another pose of the arm. The further it is from the release, the paler."""
    nearness = np.interp(time, [0, replay.release_time, replay.times[-1]], [0, 1, 0])
    strength = _FIRST_GHOST + _GHOST_GAIN * float(nearness)
    stage.ghost(replay.pose(time), strength).paste(image)


def draw_flights(
    image: Image.Image, stage: Stage, replays: Sequence[Replay], total: int, time: float = np.inf
) -> None:
    """Draw the paths up to this time. The larger the `total` of throws, the fainter each is."""
    relative_width = _SINGLE_PATH_WIDTH if total == 1 else _GROUP_PATH_WIDTH
    width = max(overlay.text_height(image) * relative_width, _THINNEST_PATH)
    opacity = max(total**_FADING, _FAINTEST_PATH)
    for replay in replays:
        if time > replay.release_time:
            overlay.line(image, stage.pixels(replay.dart_path(time)), palette.DART, width, opacity)


def draw_hand_path(image: Image.Image, stage: Stage, replay: Replay, time: float = np.inf) -> None:
    """Draw the hand's path, but only on a bare stage. From afar it would just cover the head."""
    if stage.bare:
        pixels = stage.pixels(replay.hand_path(time))
        overlay.line(image, pixels, palette.HAND, close_line_width(image))


def superimposed(stage: Stage, replays: Sequence[Replay]) -> Image.Image:
    """Draw poses of the first throw, and the whole flight of each throw."""
    image = stage.room.copy()
    first = replays[0]
    for time in (*braking_times(first), *pose_times(stage, first)[:-1]):
        draw_ghost(image, stage, first, time)
    arm = stage.arm(first.pose(first.release_time))
    arm.paste(image)
    draw_hand_path(image, stage, first)
    draw_flights(image, stage, replays, len(replays))
    if len(replays) == 1:
        flight = first.release_time, first.landing_time
        for time in np.linspace(*flight, _DARTS_IN_FLIGHT, endpoint=False):
            stage.dart(first.dart(time), arm).paste(image)
    for replay in replays:
        stage.dart(replay.dart(np.inf), arm).paste(image)
    return image
