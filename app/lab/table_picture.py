"""The picture of a table against its limits, to look at before the robot plays it."""

from pathlib import Path

import numpy as np

from oche.lab.next_throw import NextThrow
from oche.lab.table_check import WIDEST_GAP, Gaps, Motion, Rate
from oche.models.task.physics import Physics
from oche.videos import palette
from oche.videos.render.strip_chart import Curve, Strip, StripChart

_JOINT_COLOURS = "#2a6fb0", "#e08a1e", "#2e8561", "#8e5ea2", "#3fb0c4", "#8c6244", "#d977ad"
_GAP_COLOURS = {"the set-points": palette.MUTED, "the model's arm": palette.INK}
_PERCENT = 100
_CENTIMETRES = 100


def draw_table(path: Path, physics: Physics, throw: NextThrow) -> None:
    check = throw.check
    strips = [_angles(physics, check.set_points), *map(_rate, check.rates)]
    if check.gaps:
        strips.append(_gaps(check.gaps))
    command = next(float(row["time"]) for row in throw.rows if row["release"] == "1")
    marks = {"release": command}
    if physics.clock.gripper_delay:
        marks = {"gripper's command": command, "release": command + physics.clock.gripper_delay}
    if check.broken:
        title = f"The table does not keep {check.broken[0]}"
    else:
        title = "The table keeps every limit that was checked"
    StripChart(
        title,
        is_alarm=bool(check.broken),
        legend=dict(zip(physics.joint_names, _JOINT_COLOURS)),
        strips=strips,
        end=float(throw.rows[-1]["time"]),
        marks=marks,
        notes=[f"Not checked: {line}" for line in throw.unchecked],
    ).save(path)


def _angles(physics: Physics, set_points: Motion) -> Strip:
    """A joint without ends to its range gets a full turn to each side of its start."""
    chain = physics.chain
    start = physics.plant.start
    lower = np.where(np.isfinite(chain.soft_lower), chain.soft_lower, start - 2 * np.pi)
    upper = np.where(np.isfinite(chain.soft_upper), chain.soft_upper, start + 2 * np.pi)
    shares = _PERCENT * (set_points.angles - lower) / (upper - lower)
    curves = [Curve(set_points.times, *each) for each in zip(shares.T, _JOINT_COLOURS)]
    return Strip("Angle", "% of the range", curves, limits=(0, _PERCENT))


def _rate(rate: Rate) -> Strip:
    """Draw shares of the limits. If no joint has a limit, draw the values themselves."""
    is_limited = np.isfinite(rate.limit)
    title = rate.name.capitalize()
    if not is_limited.any():
        curves = [Curve(rate.times, *each) for each in zip(rate.values.T, _JOINT_COLOURS)]
        return Strip(title, f"{rate.unit}; no limit is set", curves, limits=())
    shares = _PERCENT * rate.values / rate.limit
    curves = [
        Curve(rate.times, shares[:, joint], _JOINT_COLOURS[joint])
        for joint in np.flatnonzero(is_limited)
    ]
    unit = f"% of the limit; at most {abs(shares).max():.1f}"
    return Strip(title, unit, curves, limits=(-_PERCENT, _PERCENT))


def _gaps(all_gaps: list[Gaps]) -> Strip:
    curves = [
        Curve(
            gaps.times,
            _CENTIMETRES * gaps.narrowest,
            _GAP_COLOURS.get(gaps.name, palette.OCHE),
            gaps.name,
        )
        for gaps in all_gaps
    ]
    unit = f"cm, measured up to {_CENTIMETRES * WIDEST_GAP:g}"
    return Strip("Narrowest gap", unit, curves, limits=(0,))
