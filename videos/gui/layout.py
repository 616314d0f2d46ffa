"""Where each widget lies: a panel down the left side, and a status strip under the scene.

Lengths are in units of the layout. One unit is a pixel in a window of the size `WINDOW`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from oche.videos import overlay, palette
from oche.videos.gui.actions import KNOTS_A_PAGE, Actions
from oche.videos.gui.scene import VIEWS
from oche.videos.gui.widgets import SMALL_TEXT, Box, Button, Hits, Label, Slider, Widget
from oche.videos.gui.workbench import FASTEST, SHOWN_HITS, SLOWEST, Workbench
from oche.videos.scene.group import SIDES

WINDOW = 1280, 720
_SMALLEST_SCALE = 0.25  # pixels a unit
_PANEL_WIDTH = 432
_STRIP_HEIGHT = 120
_STRIP_PADDING = 8  # above and below
_NARROWEST_STRIP = 800
_MARGIN = 16
_INNER_WIDTH = _PANEL_WIDTH - 2 * _MARGIN

_HEADING_TEXT = 16
_STATUS_TEXT = 18
_OUTCOME_TEXT = 21  # at most
_OUTCOME_SHARE = 0.97  # of the strip's width

# The panel, from the top down.
_ACTION_BUTTONS = Box(_MARGIN, top=12, width=_INNER_WIDTH, height=32)
_VIEW_BUTTONS = Box(_MARGIN, top=50, width=_INNER_WIDTH, height=32)
_HITS = Box(_MARGIN, top=92, width=197, height=197)
_NOISE_HEADING = Box(left=228, top=92, width=188, height=26)
_FIRST_NOISE_SLIDER = Box(left=228, top=130, width=188, height=42)
_NOISE_SLIDER_SPACING = 55
_KNOTS_HEADING = Box(_MARGIN, top=298, width=200, height=26)
_EARLIER_BUTTON = Box(left=228, top=298, width=34, height=26)
_PAGE_LABEL = Box(left=264, top=298, width=116, height=26)
_LATER_BUTTON = Box(left=382, top=298, width=34, height=26)
_KNOT_TIMES = Box(left=110, top=326, width=306, height=20)
_FIRST_JOINT_NAME = Box(_MARGIN, top=350, width=92, height=42)  # Many joints get lower rows.
_WIDEST_JOINT_SPACING = 60
_KNOT_GAP = 2
_HINT = Box(_MARGIN, top=-30, width=_INNER_WIDTH, height=22)  # from the panel's bottom
_BELOW_KNOTS = 34

# The strip, from its top left.
_OUTCOME_HEIGHT = 32
_SPREAD = Box(left=0, top=32, width=345, height=28)
_NOTICE_LEFT = 350
_PAUSE_BUTTON = Box(left=0, top=70, width=126, height=32)
_BACK_BUTTON = Box(left=132, top=70, width=38, height=32)
_FORWARD_BUTTON = Box(left=176, top=70, width=38, height=32)
_TIME_SLIDER = Box(left=230, top=64, width=0, height=40)  # It takes the width that is left.
_SPEED_SLIDER = Box(left=-170, top=64, width=170, height=40)  # from the strip's right
_SLIDER_GAP = 20

_MOST_ADDITIVE = 3.0  # times the task's noise
_MOST_MULTIPLICATIVE = 2.999  # just under the largest value that a task accepts
_MOST_JITTER = 0.15  # of the throw's duration
_MOST_DECIMALS = 6

Widgets = dict[str, Widget]


class Frame(NamedTuple):
    """A window's size in pixels, and how it is divided."""

    width: int
    height: int

    @property
    def scale(self) -> float:
        """The pixels in one unit of the layout."""
        return max(min(self.width / WINDOW[0], self.height / WINDOW[1]), _SMALLEST_SCALE)

    @property
    def corner(self) -> tuple[int, int]:
        """The pixel at the scene's bottom left, where the panel meets the strip."""
        return round(_PANEL_WIDTH * self.scale), self.height - round(_STRIP_HEIGHT * self.scale)


def lay_out(actions: Actions, frame: Frame) -> Widgets:
    """Return all the widgets, by name, as they should look now."""
    width = frame.width / frame.scale
    height = frame.height / frame.scale
    panel_bottom = max(height, WINDOW[1])
    strip = Box(
        left=_PANEL_WIDTH + _MARGIN,
        top=height - _STRIP_HEIGHT + _STRIP_PADDING,
        width=max(width - _PANEL_WIDTH - 2 * _MARGIN, _NARROWEST_STRIP),
        height=_STRIP_HEIGHT - 2 * _STRIP_PADDING,
    )
    hint = "Ctrl-drag turns the camera, the wheel zooms, q quits"
    return {
        **_buttons(actions),
        "hits": _hits(actions.bench),
        **_noise(actions.bench),
        **_knots_heading(actions),
        **_knots(actions, bottom=panel_bottom - _BELOW_KNOTS),
        "hint": Label(_HINT.shifted(0, panel_bottom), hint, SMALL_TEXT, palette.MUTED),
        **_status(actions, strip),
        **_playback(actions, strip),
    }


def _buttons(actions: Actions) -> Widgets:
    bench = actions.bench
    again, switch, save = _ACTION_BUTTONS.columns(3)
    other = bench.other_name.capitalize() if len(bench.policies) > 1 else "Reset knots"
    widgets: Widgets = {
        "again": Button(again, "Throw again (n)", bench.throw_again),
        "switch": Button(switch, f"{other} (t)", bench.switch_policy),
        "save": Button(save, "Save (s)", actions.save),
    }
    boxes = _VIEW_BUTTONS.columns(len(VIEWS))
    for key, (view, box) in enumerate(zip(VIEWS, boxes), 1):
        text = f"{view.capitalize()} ({key})"
        widgets[view] = Button(box, text, partial(actions.look, view), lit=view == actions.view)
    return widgets


def _hits(bench: Workbench) -> Hits:
    misses = tuple(tuple(hit.miss.tolist()) for hit in bench.hits[-SHOWN_HITS:])
    sides = tuple(SIDES[name] for name in bench.base.target.axis_names)
    return Hits(_HITS, misses, sides)


def _noise(bench: Workbench) -> Widgets:
    noise = bench.base.noise
    largest_multiplicative = float(np.abs(noise.multiplicative).max(initial=1.0))
    highest = {
        "additive": _MOST_ADDITIVE,
        "multiplicative": _MOST_MULTIPLICATIVE / largest_multiplicative,
        "release": max(_MOST_JITTER * bench.base.controller.duration, noise.release),
    }
    widgets: Widgets = {"noise": Label(_NOISE_HEADING, "Noise", _HEADING_TEXT, bold=True)}
    for row, (key, level) in enumerate(bench.levels.items()):
        text = (
            f"release jitter {1000 * level:.1f} ms" if key == "release" else f"{key} × {level:.2f}"
        )
        widgets[key] = Slider(
            _FIRST_NOISE_SLIDER.shifted(0, _NOISE_SLIDER_SPACING * row),
            text,
            low=0,
            high=highest[key],
            value=level,
            move=partial(bench.set_noise, key),
            mark=noise.release if key == "release" else 1.0,
        )
    return widgets


def _knots_on_page(actions: Actions) -> range:
    first = KNOTS_A_PAGE * actions.page
    return range(first, min(first + KNOTS_A_PAGE, actions.bench.base.controller.knots))


def _knots_heading(actions: Actions) -> Widgets:
    controller = actions.bench.base.controller
    title = "Knots: angles, rad" if controller.feedback else "Knots: torques, N·m"
    widgets: Widgets = {"knots": Label(_KNOTS_HEADING, title, _HEADING_TEXT, bold=True)}
    if controller.knots > KNOTS_A_PAGE:
        knots = _knots_on_page(actions)
        shown = f"{knots.start + 1}–{knots.stop}" if len(knots) > 1 else knots.stop
        widgets["earlier"] = Button(_EARLIER_BUTTON, "◀", partial(actions.turn_page, -1))
        widgets["page"] = Label(_PAGE_LABEL, f"{shown} of {controller.knots}", centred=True)
        widgets["later"] = Button(_LATER_BUTTON, "▶", partial(actions.turn_page, 1))
    return widgets


def _knots(actions: Actions, bottom: float) -> Widgets:
    """Lay out a row of sliders for each joint, with a column for each knot of the page."""
    task = actions.bench.base
    count = task.controller.knots
    boxes = _KNOT_TIMES.columns(min(count, KNOTS_A_PAGE), _KNOT_GAP)
    columns = dict(zip(_knots_on_page(actions), boxes))
    widgets: Widgets = {}
    for knot, column in columns.items():
        time = f"at {1000 * task.controller.duration * (knot + 1) / count:.0f} ms"
        widgets[f"knot {knot}"] = Label(column, time, SMALL_TEXT, palette.MUTED, centred=True)

    spacing = min((bottom - _FIRST_JOINT_NAME.top) / task.chain.joints, _WIDEST_JOINT_SPACING)
    height = min(spacing - _KNOT_GAP, _FIRST_JOINT_NAME.height)
    for joint, name in enumerate(task.chain.names):
        row = _FIRST_JOINT_NAME._replace(height=height).shifted(0, joint * spacing)
        text = name.replace("_", " ") if overlay.legible(name) else f"joint {joint + 1}"
        widgets[f"joint {joint}"] = Label(row, text)
        for knot, column in columns.items():
            index = joint * count + knot
            box = Box(column.left, row.top, column.width, height)
            widgets[f"policy {index}"] = _knot_slider(actions.bench, index, box)
    return widgets


def _knot_slider(bench: Workbench, index: int, box: Box) -> Slider:
    """Return a slider that reaches one policy scale to either side of the unedited value."""
    value = bench.policy[index]
    unedited = bench.policies[bench.name][index]
    scale = bench.base.policy_scale[index]
    decimals = int(np.clip(2 - np.floor(np.log10(scale)), 0, _MOST_DECIMALS))
    return Slider(
        box,
        overlay.with_minus_sign(f"{value:z.{decimals}f}"),
        low=unedited - scale,
        high=unedited + scale,
        value=value,
        move=partial(bench.set_knot, index),
        mark=unedited,
    )


def _status(actions: Actions, strip: Box) -> Widgets:
    outcome = _capitalised(actions.bench.outcome_text())
    size = overlay.fitted_size(outcome, _OUTCOME_TEXT, _OUTCOME_SHARE * strip.width, bold=True)
    spread = _SPREAD.shifted(strip.left, strip.top)
    notice = Box(strip.left + _NOTICE_LEFT, spread.top, strip.width - _NOTICE_LEFT, spread.height)
    colour = palette.DART if actions.failed else palette.BOARD_GREEN
    return {
        "outcome": Label(strip._replace(height=_OUTCOME_HEIGHT), outcome, int(size), bold=True),
        "spread": Label(spread, _capitalised(actions.bench.spread_text()), _STATUS_TEXT),
        "notice": Label(notice, _capitalised(actions.notice), _STATUS_TEXT, colour, bold=True),
    }


def _playback(actions: Actions, strip: Box) -> Widgets:
    bench = actions.bench
    pause, back, forward, time = (
        box.shifted(strip.left, strip.top)
        for box in (_PAUSE_BUTTON, _BACK_BUTTON, _FORWARD_BUTTON, _TIME_SLIDER)
    )
    speed = _SPEED_SLIDER.shifted(strip.right, strip.top)
    time = time._replace(width=speed.left - _SLIDER_GAP - time.left)
    pause_text = "Play (space)" if bench.paused else "Pause (space)"
    time_text = f"time {bench.time:.3f} s"
    speed_text = f"speed × {bench.speed:.2f} (↑ ↓)"
    return {
        "pause": Button(pause, pause_text, actions.pause),
        "back": Button(back, "←", partial(actions.step, -1)),
        "forward": Button(forward, "→", partial(actions.step, 1)),
        "time": Slider(time, time_text, 0, bench.replay.end_time, bench.time, bench.seek),
        "speed": Slider(speed, speed_text, SLOWEST, FASTEST, bench.speed, bench.set_speed),
    }


def _capitalised(text: str) -> str:
    """Unlike `str.capitalize`, leave all but the first letter as they are."""
    return text[:1].upper() + text[1:]
