"""Warnings about settings that are valid, but are unlikely to do what the user meant."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from oche.models.arm.body import shoulder_height
from oche.models.task.file import Sections
from oche.models.task.settings import SECTIONS, ArmSettings

if TYPE_CHECKING:
    from oche.models.task.task import Task

_NO_EFFECT = "arm.sex, arm.height, arm.mass and arm.body have no effect while arm.urdf is set"
_SHOULDER_TOLERANCE = 0.05  # of the height at which the body has its shoulder; chosen by trial


def body_warnings(arm: ArmSettings, urdf: str) -> Iterator[str]:
    """Warn of a body that is not used, or whose shoulder was left at the default height.

    A shoulder that the user moved gets no warning: the thrower may sit, or stand on something.
    """
    default = ArmSettings()
    if urdf != arm.body_urdf():
        if _body(arm) != _body(default):
            yield _NO_EFFECT
        return
    natural_height = shoulder_height(arm.height)
    mismatch = abs(arm.base_height / natural_height - 1)
    if arm.base_height == default.base_height and mismatch > _SHOULDER_TOLERANCE:
        command = f"oche init --height {arm.height:g} --mass {arm.mass:g} --sex {arm.sex}"
        yield (
            f"arm.base_height leaves the shoulder at {arm.base_height:g} m, but a body of "
            f"{arm.height:g} m has it at {natural_height:.2f} m; `{command}` suits the task to "
            "the body"
        )


def idle_body_keys(arm: ArmSettings, urdf: str) -> list[str]:
    """The keys of a person's body that a robot's task file leaves out: those not changed."""
    if urdf == arm.body_urdf():
        return []
    default = ArmSettings()
    keys = ("sex", "height", "mass", "body")
    return [key for key in keys if getattr(arm, key) == getattr(default, key)]


def interface_warnings(task: "Task") -> Iterator[str]:
    """Warn of keys that were changed, but belong to the other `controller.interface`."""
    changed = []
    for full_key in task.controller.unused_keys:
        name, key = full_key.split(".")
        if getattr(getattr(task, name), key) != SECTIONS[name].model_fields[key].default:
            changed.append(full_key)
    if changed:
        interface = task.controller.interface
        yield f'with controller.interface = "{interface}", no use is made of {", ".join(changed)}'


def change_warnings(old: "Task", new: "Task", changes: Sections) -> Iterator[str]:
    """Warn of what `Task.replace` was asked for, where the new task alone does not show it."""
    body_changed = _body(old.arm) != _body(new.arm) or old.arm.body != new.arm.body
    keeps_urdf = new.arm.urdf is not None and "urdf" not in changes["arm"]
    if body_changed and keeps_urdf:
        yield _NO_EFFECT

    feedback_changed = old.controller.feedback != new.controller.feedback
    policy_given = "initial_policy" in changes["controller"]
    same_policy = np.array_equal(old.initial_policy, new.initial_policy)
    if feedback_changed and same_policy and not policy_given:
        yield (
            f"controller.initial_policy holds {_knot_kind(old)}, which now count as "
            f"{_knot_kind(new)}; change it along with feedback"
        )


def _body(arm: ArmSettings) -> tuple[str, float, float]:
    return arm.sex, arm.height, arm.mass


def _knot_kind(task: "Task") -> str:
    return "angles" if task.controller.feedback else "torques"
