"""Read people's throws from motion capture: a table of the dart's state at each release.

`states` is (rows, 6) throughout: a position in m, then a velocity in m/s. A row that is left out
becomes NaN, so that the others keep their numbers for the messages.
"""

from dataclasses import replace

import numpy as np

from oche.analysis import screening
from oche.analysis.releases import Releases
from oche.analysis.table_checks import (
    check_not_empty,
    check_stated_units,
    listed,
    rows_of,
    warn_left_out,
)
from oche.models.arrays import Array, squared_norm
from oche.models.errors import OcheError, warn
from oche.models.tables.reader import Table
from oche.models.task.parts import Target

_POSITION = ("x", "y", "z")
_VELOCITY = ("vx", "vy", "vz")
UNITS = dict.fromkeys(_POSITION, "m") | dict.fromkeys(_VELOCITY, "m/s")

_AXES = (
    "x must point to the target, y to the thrower's left and z up, "
    "from the floor under the shoulder"
)
_RIGHT = np.array([0.0, -1.0, 0.0])
_IMPLAUSIBLE_OFFSET = 1.0  # m from the aim; a median beyond it suggests wrong units or axes


def captured_releases(table: Table, target: Target) -> Releases:
    """The table's throws at this target. Each row that is left out is named in a warning."""
    _check_columns(table)
    states = np.column_stack([table.numbers(name, gaps=True) for name in UNITS])
    incomplete = np.isnan(states.sum(axis=1))
    check_not_empty(table, UNITS, states)
    _check_magnitudes(table, states)
    check_stated_units(table, _POSITION)
    check_stated_units(table, _VELOCITY)

    lost = screening.is_impossible(states) & ~incomplete
    if (lost | incomplete).all():
        raise OcheError(
            f"{table.source}: each row has a position or a velocity of zero, or too large for a "
            "release"
        )
    states[lost | incomplete] = np.nan
    _refuse_trajectories(table, states)
    wild, unusual = screening.outliers(states)
    states[wild] = np.nan
    _check_axes(table, states, target)

    warn_left_out(table, incomplete, "a missing number", with_blank=True)
    warn_left_out(table, lost, "zeros or impossible numbers, as a lost marker gives")
    warn_left_out(
        table,
        wild,
        "a position or a velocity far from all the others, as a mistaken marker gives",
    )
    _warn_of_repeated_labels(table)

    kept = ~(incomplete | lost | wild)
    releases = Releases(_with_sideways_axis(target), states[kept, :3], states[kept, 3:])
    squared_miss = squared_norm(releases.miss)
    if unusual.any():
        rms_of_others = np.sqrt(np.mean(squared_miss[~unusual[kept]]))
        warn(
            f"{table.source}: check {listed(rows_of(table, unusual))}, where the release is unlike "
            f"the others. It is counted; the others alone miss by {100 * rms_of_others:.1f} cm RMS"
        )
    median_miss = np.sqrt(np.median(squared_miss))
    if median_miss > _IMPLAUSIBLE_OFFSET:
        warn(
            f"{table.source}: half of the throws miss by over {median_miss:.1f} m. Check the "
            f"units, the task's target, and the axes: {_AXES}"
        )
    return releases


def _with_sideways_axis(target: Target) -> Target:
    """A person also misses sideways, even if the task's arm is planar."""
    axes = np.array([_RIGHT, target.axes[-1]])
    return replace(target, axes=axes, axis_names=("right", target.axis_names[-1]))


def _check_columns(table: Table) -> None:
    """Require all six columns, with advice for the usual exports that lack some of them."""
    absent = {name for name in UNITS if name not in table}
    try:
        table.require(*UNITS)
    except OcheError as error:
        if absent == {"z", *_VELOCITY}:
            raise OcheError(f"{error}; if x and y are hits, name them right and up") from None
        if absent.intersection(_POSITION) == {"z"}:
            advice = (
                "for a video from the side, name the height z and its speed vz, "
                "and fill y and vy with 0"
            )
        elif absent == set(_VELOCITY):
            advice = "export the velocities too"
        else:
            raise
        raise OcheError(f"{error}; {advice}. Each row must be one throw, at its release") from None


def _check_magnitudes(table: Table, states: Array) -> None:
    """Refuse a column in which most numbers are too large, since it is in another unit."""
    for name, column, largest in zip(UNITS, states.T, screening.LARGEST):
        too_large = abs(column) > largest
        nonzero = abs(column) > 0
        if too_large.sum() > nonzero.sum() / 2:
            unit = UNITS[name]
            first = int(too_large.argmax())
            problem = f"{column[first]:g} {unit} is too much for a release"
            if not table.states_unit(name):
                problem += f"; if the unit is another, state it, as in '{name} (m{unit})'"
            raise table.error(name, first, problem)


def _refuse_trajectories(table: Table, states: Array) -> None:
    """Refuse a table with a row for each frame of the camera, instead of each throw."""
    complete = np.flatnonzero(~np.isnan(states).any(axis=1))
    stretches = screening.trajectories(states[complete])
    if not stretches:
        return
    first, last = (table.grid.rows[complete[index]] for index in stretches[0])
    problem = f"rows {first} to {last} follow one dart from frame to frame"
    if len(stretches) > 1:
        problem += f", as do {len(stretches) - 1:,} more sets of rows"
    raise OcheError(
        f"{table.source}: {problem}. Each row must be one throw; keep only the frame at which "
        "each dart leaves the hand"
    )


def _check_axes(table: Table, states: Array, target: Target) -> None:
    """Refuse throws whose coordinates have other axes, or another origin, than the task's."""
    _, y, z, vx, vy, _ = np.nanmedian(states, axis=0)
    if abs(vy) > abs(vx):
        raise OcheError(f"{table.source}: most darts fly along y, but {_AXES}")
    if vx <= abs(vy):
        direction = "backwards" if vx else "nowhere"
        raise OcheError(f"{table.source}: most darts fly {direction}, but {_AXES}")
    sideways_offset = abs(y - target.aim[1])
    if not target.is_bin and sideways_offset > max(abs(z), _IMPLAUSIBLE_OFFSET):
        raise OcheError(
            f"{table.source}: y is about {y:.1f} m and z {z:.1f} m, as if y were the height, "
            f"but {_AXES}"
        )
    underground = states[:, 2] <= 0
    if underground.any():
        problem = f"the release is not above the floor; {_AXES}"
        raise table.error("z", int(underground.argmax()), problem)
    past_target = states[:, 0] >= target.aim[0]
    if past_target.any():
        problem = f"the release is not short of the target at {target.aim[0]:g} m; {_AXES}"
        raise table.error("x", int(past_target.argmax()), problem)


def _warn_of_repeated_labels(table: Table) -> None:
    if "throw" not in table:
        return
    labels = [label for label in table.texts("throw") if label]
    if len(set(labels)) < len(labels):
        warn(
            f"{table.source}: labels repeat in the column 'throw', but all rows are pooled, "
            "each as one throw"
        )
