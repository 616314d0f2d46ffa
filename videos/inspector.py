"""The PyBullet GUI: a window that replays the workbench's throws."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from oche.models.arrays import Planar
from oche.simulation.bullet import Client, pybullet
from oche.simulation.flight import in_space
from oche.simulation.quiet import quiet
from oche.videos import palette
from oche.videos.arm_shapes import visible_arm
from oche.videos.panel import KEY_HELP, Panel
from oche.videos.replay import Replay
from oche.videos.scene import VisibleDart, add_room
from oche.videos.views import wall_height
from oche.videos.workbench import Workbench

WINDOW = 1400, 800
_FRAME = 1 / 60
_TRAIL_POINTS, _SHOWN_HITS = 600, 200
_HIDDEN = (
    "COV_ENABLE_RGB_BUFFER_PREVIEW",
    "COV_ENABLE_DEPTH_BUFFER_PREVIEW",
    "COV_ENABLE_SEGMENTATION_MARK_PREVIEW",
    "COV_ENABLE_KEYBOARD_SHORTCUTS",
    "COV_ENABLE_MOUSE_PICKING",
    "COV_ENABLE_SHADOWS",
)


def run_inspector(bench: Workbench, seconds: float | None = None) -> None:
    """Show the window until it is closed, `q` or Ctrl-C is pressed, or `seconds` have passed."""
    red, green, blue, _ = palette.rgba(palette.PAPER)
    colours = f"--background_color_red={red} --background_color_green={green} --background_color_blue={blue}"
    with quiet() as say, suppress(KeyboardInterrupt):
        client = Client(pybullet.GUI, f"--width={WINDOW[0]} --height={WINDOW[1]} {colours}")
        try:
            _loop(client, bench, math.inf if seconds is None else seconds, say)
        except pybullet.error:
            if pybullet.isConnected(physicsClientId=client.id):  # otherwise the user closed the window
                raise
        finally:
            client.close()


def _loop(client: Client, bench: Workbench, seconds: float, say: Callable[[str], None]) -> None:
    window, panel = _Window(client, bench), Panel(client, bench, say)
    say(KEY_HELP)
    shown: Replay | None = None
    last = begun = time.monotonic()
    while not panel.quit and last - begun < seconds:
        if bench.replay is not shown:
            shown = bench.replay
            window.show_throw()
            say(bench.summary())
        window.show_moment()
        time.sleep(max(last + _FRAME - time.monotonic(), 0))
        now = time.monotonic()
        bench.play(min(now - last, 0.25))
        panel.poll()
        last = now


class _Window:
    def __init__(self, client: Client, bench: Workbench) -> None:
        self._id, self._bench, task = client.id, bench, bench.task
        for flag in (*_HIDDEN, "COV_ENABLE_RENDERING"):
            pybullet.configureDebugVisualizer(getattr(pybullet, flag), 0, physicsClientId=self._id)
        add_room(client, task, wall_height(task), 512)
        self._arm, self._dart = visible_arm(task, client), VisibleDart(task, client)
        self._items: dict[str, int] = {}
        self._texts: dict[str, str] = {}
        top = max(wall_height(task), task.arm.base_height + task.chain.reach)
        self._size = size = max(top, 0.9 * task.board.distance)
        self._top = top
        target = 0.5 * task.board.distance + 0.1 * size, task.chain.lateral, 0.6 * top
        pybullet.resetDebugVisualizerCamera(1.2 * size, -14, -6, target, physicsClientId=self._id)
        pybullet.configureDebugVisualizer(lightPosition=(-6, -8, 9), physicsClientId=self._id)
        pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, 1, physicsClientId=self._id)

    def show_throw(self) -> None:
        """Each debug item costs a frame to change, so trails are single clouds of points, set once a throw."""
        bench, replay = self._bench, self._bench.replay
        self._points("hand", _resampled(replay.hand_path(np.inf)), palette.HAND, 2)
        self._points("dart", _resampled(replay.flight), palette.DART, 2)
        self._points(
            "hits",
            np.array([hit.flight[-1] for hit in bench.hits[-_SHOWN_HITS:]]) - 0.004 + 0.002j,
            palette.HIT,
            6,
        )
        self._text("summary", bench.summary(), 0, palette.INK)

    def show_moment(self) -> None:
        bench = self._bench
        self._arm.reset(bench.replay.pose(bench.time))
        self._dart.place(bench.replay.dart(bench.time))
        self._text("clock", bench.clock(), 1, palette.MUTED)

    def _points(self, name: str, points: Planar, colour: str, size: float) -> None:
        self._items[name] = pybullet.addUserDebugPoints(
            in_space(points, self._bench.task.chain.lateral).tolist(),
            [palette.rgba(colour)[:3]] * len(points),
            size,
            replaceItemUniqueId=self._items.get(name, -1),
            physicsClientId=self._id,
        )

    def _text(self, name: str, text: str, row: int, colour: str) -> None:
        if self._texts.get(name) != text:
            self._texts[name] = text
            self._items[name] = pybullet.addUserDebugText(
                text,
                (
                    -0.25 * self._size,
                    self._bench.task.chain.lateral,
                    self._top + (0.2 - 0.07 * row) * self._size,
                ),
                palette.rgba(colour)[:3],
                1.3,
                replaceItemUniqueId=self._items.get(name, -1),
                physicsClientId=self._id,
            )


def _resampled(path: Planar) -> Planar:
    along = np.r_[0, abs(np.diff(path)).cumsum()]
    return np.interp(np.linspace(0, along[-1], _TRAIL_POINTS), along, path)
