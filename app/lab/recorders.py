"""The headings under which recorders write a robot's angles, and the columns that they stand for.

A new recorder is a line in `_PATTERNS` for each kind of column. The times need none: `__time`,
`%time` and `timestamp` are spellings of `time` already.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from oche.models.arm.selection import select
from oche.models.arm.urdf import parse_urdf
from oche.models.arrays import Array
from oche.models.errors import OcheError, quoted
from oche.models.tables import cells
from oche.models.tables.reader import Table
from oche.models.task import Task

SENT = "sent"
"""The channel of the set-points that a recorder saw. Unlike `qset`, they may have been filtered."""
STAMP = "sensor_stamp"
"""The column of the times at which a ROS driver read the angles, before they were passed on."""

_MOST_SLOTS = 64  # joints in a ROS message

_PATTERNS = {
    # PlotJuggler
    r"(?P<topic>.*?)/(?P<joint>JOINT)/position": "q_{joint}",
    r"(?P<topic>.*)/header/stamp": STAMP,
    # rostopic echo -p
    r"field\.name(?P<slot>\d+)": "slot_{slot}_joint",
    r"field\.position(?P<slot>\d+)": "slot_{slot}_angle",
    r"field\.header\.stamp": STAMP,
    # The RTDE recorder of Universal Robots
    r"actual_q_(?P<index>\d+)": "q_{joint}",
    r"target_q_(?P<index>\d+)": SENT + "_{joint}",
    # libfranka's logToCSV
    r"state\.q\[(?P<index>\d+)\]": "q_{joint}",
    r"cmd\.q_d\[(?P<index>\d+)\]": SENT + "_{joint}",
}
"""An `index` counts the arm's joints from its base. A `slot` is a place in a ROS message."""
_STATED_UNIT = r"(?P<unit>\s*[(\[][^\d()\[\]]+[)\]])?"


class Recorders:
    """It translates a recorder's header into the names of a task's log."""

    def __init__(self, task: Task) -> None:
        self._joints = {name.lower(): name for name in task.joint_names}
        self._by_index = dict(enumerate(_turning_joints(task)))
        self._own_keys = {cells.name_key(f"q_{name}") for name in task.joint_names}
        any_joint = "|".join(map(re.escape, task.joint_names))
        self._patterns = {
            re.compile(pattern.replace("JOINT", any_joint) + _STATED_UNIT, re.IGNORECASE): name
            for pattern, name in _PATTERNS.items()
        }

    @property
    def units(self) -> dict[str, str]:
        """The columns that only recorders have."""
        units = {STAMP: "s"} | {f"{SENT}_{name}": "rad" for name in self._joints.values()}
        for slot in range(_MOST_SLOTS):
            units |= {f"slot_{slot}_joint": "", f"slot_{slot}_angle": "rad"}
        return units

    def __call__(self, header: Sequence[str]) -> list[str]:
        by_topic: dict[str, dict[int, str]] = defaultdict(dict)
        for position, heading in enumerate(header):
            if translation := self._translated(cells.plain(heading)):
                topic, name = translation
                by_topic[topic][position] = name
        if not by_topic or self._own_keys & set(map(cells.name_key, header)):
            return list(header)
        names = by_topic[_measured_topic(by_topic)]
        return [names.get(position, heading) for position, heading in enumerate(header)]

    def _translated(self, heading: str) -> tuple[str, str] | None:
        """The heading's topic, which may be empty, and our name for it with any stated unit."""
        for pattern, name in self._patterns.items():
            if match := pattern.fullmatch(heading):
                fields = match.groupdict("")
                if "index" in fields:
                    fields["joint"] = self._by_index.get(int(fields["index"]), "")
                elif "joint" in fields:
                    fields["joint"] = self._joints[fields["joint"].lower()]
                return fields.get("topic", ""), name.format(**fields) + fields["unit"]
        return None


def angles_in(table: Table, task: Task) -> tuple[Table, dict[str, Array]]:
    """Read each joint's angles, as its column `q_JOINT`. That is NaN in a row without one.

    A ROS message says in each row which joint fills which slot. The returned table then names, in
    its errors, the slot that the joint fills most often.
    """
    columns = [f"q_{joint}" for joint in task.joint_names]
    slots = [slot for slot in range(_MOST_SLOTS) if has_slot(table, slot)]
    if not slots:
        table.require(*columns)
        return table, {column: table.numbers(column, gaps=True) for column in columns}

    angles = {column: np.full(len(table), np.nan) for column in columns}
    usual_slot: dict[str, tuple[int, str]] = {}
    for slot in slots:
        names = np.array(table.texts(f"slot_{slot}_joint"), dtype=object)
        slot_column = f"slot_{slot}_angle"
        for joint, column in zip(task.joint_names, columns):
            rows = np.flatnonzero(names == joint)
            if rows.size:
                angles[column][rows] = table.numbers(slot_column, gaps=True)[rows]
                usual_slot[column] = max(usual_slot.get(column, (0, "")), (rows.size, slot_column))

    missing = [name for name, column in zip(task.joint_names, columns) if column not in usual_slot]
    if missing:
        found = [table.texts(f"slot_{slot}_joint")[0] for slot in slots]
        raise OcheError(
            f"{table.source} lacks the task's joints {quoted(missing)}; it has {quoted(found)}"
        )
    return table.with_aliases({column: slot for column, (_, slot) in usual_slot.items()}), angles


def has_slot(table: Table, slot: int = 0) -> bool:
    """Whether the table holds ROS messages of more than so many joints."""
    return f"slot_{slot}_joint" in table and f"slot_{slot}_angle" in table


def _turning_joints(task: Task) -> list[str]:
    """The joints as a robot's controller counts them: with those that the task holds still."""
    robot = parse_urdf(task.urdf)
    tip = select(robot, task.arm.tip, task.arm.joints, dict(task.arm.hold or ())).tip
    return [joint.name for joint in robot.path_to(tip) if joint.can_throw]


def _measured_topic(by_topic: dict[str, dict[int, str]]) -> str:
    """Choose the topic with the most joints. Of several, `/joint_states` holds the sensed ones."""

    def rank(topic: str) -> tuple[int, bool, int]:
        angles = sum(name.startswith(("q_", "slot_")) for name in by_topic[topic].values())
        return angles, topic.lower().endswith("joint_states"), -len(topic)

    return max(by_topic, key=rank)
