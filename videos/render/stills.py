"""Still pictures: the paper's Figure 4, the spread of throws, their hits, and before and after."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from oche.models.arrays import Array
from oche.models.task import Task
from oche.simulation.flight import flight_curve, state_after
from oche.videos import overlay, palette
from oche.videos.render import layers
from oche.videos.render.camera import Size
from oche.videos.render.hit_panel import HitPanel
from oche.videos.render.options import Look
from oche.videos.render.raster import Stage
from oche.videos.render.sheet import Sheet, halves, side_by_side
from oche.videos.render.viewpoints import close_camera
from oche.videos.scene.arm import drawn_length
from oche.videos.scene.group import ThrowGroup
from oche.videos.scene.replay import SLOWEST_SPEED, Replay

_SUPERSAMPLING = 3
_SCENE_SHARE = 0.62  # of the width of Figure 4
_CLOSE_VIEW_SHARE = 0.64  # of the height beside the scene

# The close view of the arm.
_CLOSE_FLIGHT = 0.3  # arm lengths, before and after the release
_RUN_BACK_POINTS = 30
_FRAMED_POSES = 100
_DASHED_WIDTH = 0.8  # line widths
_HAND_DOT_RADIUS = 1.4  # line widths
_RELEASE_DOT_RADIUS = 2  # line widths

# Its key. Lengths are in heights of the key's text.
_KEY_TEXT_SIZE = 0.7  # times that of the sheet, at most
_NARROWEST_VIEW = 32  # The text shrinks to keep this width for the view with its key.
_KEY_WIDTH = 10.5
_KEY_ROW = 1.5
_SAMPLE_LENGTH = 1.8
_SAMPLE_WIDTH = 0.13
_NAME_INDENT = 2.3
_CONTINUATION_TOP = 4.3
_FOOTNOTE_TOP = 6
_FOOTNOTE_SIZE = 0.9


def figure_four(group: ThrowGroup, look: Look) -> Image.Image:
    """Draw superimposed poses with the dart's path, a close view of the arm, and the hit."""
    sheet = Sheet(look.size)
    parts = []
    if look.camera == "close":
        close_box, panel_box = sheet.scene_and_panel()
    else:
        scene_box, rest = sheet.body.beside(_SCENE_SHARE)
        close_box, panel_box = rest.stacked(_CLOSE_VIEW_SHARE)
        parts.append((scene_box, _scene(group, group.replays, look.camera, scene_box.size)))
    parts.append((close_box, _close_view(group, close_box.size, sheet.text_height)))
    parts.append((panel_box, HitPanel(group, panel_box.size, sheet.text_height).picture()))
    return sheet.composed(parts, group.title, group.outcome())


def spread_picture(group: ThrowGroup, look: Look) -> Image.Image:
    """Draw the flights of all the throws, beside their hits."""
    return _scene_and_hits(group, group.replays, look.camera, Sheet(look.size))


def board_picture(group: ThrowGroup, look: Look) -> Image.Image:
    """Draw the hits alone."""
    sheet = Sheet(look.size)
    panel = HitPanel(group, sheet.body.size, sheet.text_height)
    return sheet.composed([(sheet.body, panel.picture())], group.title, group.outcome())


def comparison_picture(before: ThrowGroup, after: ThrowGroup, look: Look) -> Image.Image:
    """Draw two groups side by side, with the same camera."""
    both = [*before.replays, *after.replays]
    left_sheet, right_sheet = halves(look.size)
    left = _scene_and_hits(before, both, look.camera, left_sheet)
    right = _scene_and_hits(after, both, look.camera, right_sheet)
    return side_by_side(left, right)


def _scene_and_hits(
    group: ThrowGroup, framed: Sequence[Replay], camera: str, sheet: Sheet
) -> Image.Image:
    scene_box, panel_box = sheet.scene_and_panel()
    scene = _scene(group, framed, camera, scene_box.size)
    hits = HitPanel(group, panel_box.size, sheet.text_height).picture()
    return sheet.composed([(scene_box, scene), (panel_box, hits)], group.title, group.outcome())


def _scene(group: ThrowGroup, framed: Sequence[Replay], camera: str, size: Size) -> Image.Image:
    stage = layers.stage_for(group.task, framed, camera, size, _SUPERSAMPLING, trails=True)
    return layers.superimposed(stage, group.replays)


def _close_view(group: ThrowGroup, size: Size, sheet_text_height: float) -> Image.Image:
    """Draw the arm alone, with the hand's path, the flight that it joins, and a key."""
    task = group.task
    replay = group.replays[0]
    width, height = size
    text = min(_KEY_TEXT_SIZE * sheet_text_height, width / _NARROWEST_VIEW)
    key_left = max(width - round(_KEY_WIDTH * text), 1)

    length = _CLOSE_FLIGHT * drawn_length(task.chain)
    from_release = np.linalg.norm(replay.flight - replay.flight[0], axis=1)
    early_flight = replay.flight[from_release < length]
    swing = replay.q[replay.times <= replay.release_time]
    stride = max(len(swing) // _FRAMED_POSES, 1)
    poses = swing[::-stride]  # Counting backwards keeps the pose at release.
    camera = close_camera(task, poses, early_flight, (key_left, height))
    stage = Stage(task, camera, [replay], _SUPERSAMPLING, bare=True)

    image = Image.new("RGB", size, palette.PAPER)
    image.paste(_draw_swing(stage, replay, early_flight, length, task.board.drag))
    interval = layers.pose_times(stage, replay)[1]
    _draw_key(image, key_left, text, task, interval)
    return image


def _draw_swing(
    stage: Stage, replay: Replay, early_flight: Array, length: float, drag: float
) -> Image.Image:
    image = stage.room.copy()
    width = layers.close_line_width(image)
    earlier_times = layers.pose_times(stage, replay)[:-1]
    for time in earlier_times:
        layers.draw_ghost(image, stage, replay, time)
    stage.arm(replay.pose(replay.release_time)).paste(image)
    overlay.line(image, stage.pixels(early_flight), palette.DART, width)
    if len(replay.flight) > 1:
        pixels = stage.pixels(_run_back(replay, length, drag))
        overlay.line(image, pixels, palette.DART, _DASHED_WIDTH * width, dashed=True)
    layers.draw_hand_path(image, stage, replay)
    for time in earlier_times:
        hand = stage.pixels(replay.dart(time).position)
        overlay.dot(image, hand, palette.HAND, _HAND_DOT_RADIUS * width)
    overlay.dot(image, stage.pixels(replay.flight[0]), palette.DART, _RELEASE_DOT_RADIUS * width)
    return image


def _run_back(replay: Replay, length: float, drag: float) -> Array:
    """Return about `length` m of the flight, extended to before the release."""
    speed = max(float(np.linalg.norm(replay.release_velocity)), SLOWEST_SPEED)
    duration = min(length / speed, replay.release_time)
    times = np.linspace(0, -duration, _RUN_BACK_POINTS)
    points, _ = state_after(replay.flight[0], replay.release_velocity, times, drag)
    return points


def _draw_key(image: Image.Image, left: float, text: float, task: Task, interval: float) -> None:
    """Explain the close view's lines. `interval` is the time in s between two poses."""
    top = image.height / 2 - 3 * text
    names_left = left + _NAME_INDENT * text
    lines = (
        ("hand", palette.HAND, False),
        ("ball" if task.target.is_bin else "dart", palette.DART, False),
        (f"its {flight_curve(task.target)},", palette.DART, True),
    )
    for row, (name, colour, dashed) in enumerate(lines):
        y = top + _KEY_ROW * row * text
        sample = np.array([[left, y], [left + _SAMPLE_LENGTH * text, y]])
        overlay.line(image, sample, colour, _SAMPLE_WIDTH * text, dashed=dashed)
        overlay.label(image, (names_left, y), name, text, anchor="lm")
    y = top + _CONTINUATION_TOP * text
    overlay.label(image, (names_left, y), "run back", text, anchor="lm")
    y = top + _FOOTNOTE_TOP * text
    footnote = f"a pose every {1000 * interval:.0f} ms"
    overlay.label(image, (left, y), footnote, _FOOTNOTE_SIZE * text, palette.MUTED)
