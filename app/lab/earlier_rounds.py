"""The folders of earlier calibrations, and what their throws mean under a model edited since."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from oche.common.folders import refusing_damage
from oche.fitted_arm.variants import TARGET_KEYS
from oche.models.arrays import Array
from oche.models.errors import OcheError, OcheWarning
from oche.models.records.files import read_record
from oche.models.task import Task
from oche.training.run_folder import read_task

RECORD = "calibration.json"
LOG_FOLDER = "logs"
FORMAT_VERSION = 2
"""Only a record with `aims` needs it. A reader of version 1 would put all throws at one aim."""

_SAME_PLACE = 1e-3  # m, since a corrected task is written to five digits
_NEAR_FITTED_PLACE = 0.5  # share of an edit's size; a target put so near the fit's has not moved

_FITTED_SETTINGS = {
    "arm.urdf",
    "arm.sex",
    "arm.height",
    "arm.mass",
    "arm.damping",
    "arm.friction",
    "arm.stops",
    "arm.lag",
    "arm.servo_delay",
    "arm.servo_lag",
    "arm.servo_damping",
    "arm.gripper_delay",
    "arm.tool_offset",
    "board.drag",
    "noise.additive",
    "noise.multiplicative",
    "noise.release",
    "noise.angle_sensor",
    "board.distance",
    "board.lateral",
    "board.height",
}
"""A corrected task differs from its model in these."""
_CONVENTIONS = (
    "board.kind",
    "controller.interface",
    "controller.feedback",
    "controller.knots",
    "controller.duration",
    "controller.dt",
)
"""These give a stored policy, angle or miss its meaning."""
_ARM_SETTINGS = (
    "arm.base_height",
    "arm.start",
    "arm.hold",
    "arm.cancel_gravity",
    "controller.kp",
    "controller.kd",
)
"""The fit takes these as given. A lab may have changed them, or only have measured them anew."""


class Reading(NamedTuple):
    """How a folder's throws are understood under a model."""

    aims: Array
    """The point from which the misses of each of its logs were measured: (logs, 3)."""
    task: Task
    """The model, with the target at which the folder's table throws."""
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Round:
    """The folder that one call of `calibrate` wrote."""

    folder: Path
    model: Task
    """The uncorrected model, whose target is the one that the folder's table throws at."""
    corrected: Task
    """The folder's task.toml, as it is now."""
    fitted_centre: Array
    """Where the fit put the target."""
    logs: list[Path]
    aims: Array
    """The aim of each log, in the frame of `model`."""
    gripper_delay: float
    """The one that the folder's table allows for."""
    frame_shift: Array
    """From the user's places to those of `model`, which differ if it began as a corrected task."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / RECORD
        if not path.is_file():
            raise OcheError(f"{folder} is a folder without {RECORD}; name the log files themselves")
        record = read_record(path, FORMAT_VERSION, ("model", "logs"))
        with refusing_damage(path):
            model = Task.from_text(**record["model"])
            logs = [folder / LOG_FOLDER / Path(name).name for name in record["logs"]]
            aims = _stored_aims(record, model)
            fitted_centre = _fitted_centre(record, model)
            delay = float(record.get("gripper_delay", 0.0))
            frame_shift = np.array(record.get("frame_shift", [0, 0, 0]), float).reshape(3)
        with _without_task_warnings():
            corrected = read_task(folder)
        return cls(folder, model, corrected, fitted_centre, logs, aims, delay, frame_shift)

    @property
    def is_edited(self) -> bool:
        """Whether task.toml differs from what the fit wrote, in a value that is not fitted anew."""
        target_shift = np.linalg.norm(self.corrected.target.centre - self.fitted_centre)
        changed = _differences(_settings(self.model), _settings(self.corrected))
        other_delay = self.corrected.arm.gripper_delay != self.gripper_delay
        is_moved = bool(target_shift > _SAME_PLACE)
        return is_moved or other_delay or not _FITTED_SETTINGS.issuperset(changed)

    def frame_shift_of(self, model: Task) -> Array:
        """What a user's place needs added in `model`. A corrected task holds the fitted error."""
        if model == self.model:
            return self.frame_shift
        if self._is_copy_of_corrected(model):
            return self.frame_shift + self.fitted_centre - self.model.target.centre
        return np.zeros(3)

    def _is_copy_of_corrected(self, model: Task) -> bool:
        """The fit changes the URDF's masses, or else the servo's lag."""
        same_urdf = model.urdf == self.corrected.urdf
        return same_urdf and model.arm.servo_lag == self.corrected.arm.servo_lag

    def under(self, model: Task) -> Reading:
        """Interpret the throws under a model. One in which they mean nothing is refused."""
        if model == self.model:
            return Reading(self.aims, model, [])
        changed = _differences(_conventions(self.model), _conventions(model))
        if changed:
            raise OcheError(
                f"the throws of {self.folder} were made with another {' and '.join(changed)}, so "
                "they do not fit this model. To start anew from what they taught, edit a copy of "
                f"{self.folder / 'task.toml'} and give it as --config, without the folder"
            )
        old_centre, target_warnings = self._old_target_in(model)
        shift = old_centre - self.model.target.centre
        task = self._with_old_target(model, shift)
        return Reading(self.aims + shift, task, target_warnings + self._arm_warnings(model))

    def _old_target_in(self, model: Task) -> tuple[Array, list[str]]:
        """Find the centre of this folder's target in the frame of `model`.

        No throw can tell a target that has moved from a better estimate of the old one, so the
        choice between the two comes with a warning.
        """
        centre = model.target.centre
        is_copy = self._is_copy_of_corrected(model)
        unedited = self.fitted_centre if is_copy else self.model.target.centre
        distance = np.linalg.norm(centre - unedited)
        if distance <= _SAME_PLACE:
            return centre, []

        edit = f"the model's target is {100 * distance:.1f} cm from that of {self.folder}"
        if np.linalg.norm(centre - self.fitted_centre) < _NEAR_FITTED_PLACE * distance:
            return centre, [
                f"{edit}, and near where its throws had put it. It is taken as a better guess at "
                "the same target. If the target has moved, move it in a copy of "
                f"{self.folder / 'task.toml'}, and give that as --config"
            ]
        return unedited, [
            f"{edit}. It is taken to have moved: all throws so far, new logs included, were "
            "measured from the old place, and the next throw goes to the new one. If it has not "
            "moved, and this is a better guess at its place, give the log files without the folder"
        ]

    def _with_old_target(self, model: Task, shift: Array) -> Task:
        """Give `model` this folder's target, moved by `shift` into the frame of `model`."""
        centre = self.model.target.centre + shift
        board = dict(self.model.board)
        board.update(zip(TARGET_KEYS, centre.tolist()))
        if len(model.target.axes) == 1:
            board["lateral"] = self.model.board.lateral
        with _without_task_warnings():
            return model.replace(board=board)

    def _arm_warnings(self, model: Task) -> list[str]:
        changed = _differences(_arm_description(self.model), _arm_description(model))
        if not changed and not _same_geometry(self.model, model):
            changed = ["geometry of the arm"]
        if not changed:
            return []
        return [
            f"the model has another {' and '.join(changed)} than that of {self.folder}. It is "
            "taken as a better description of the arm that made the throws so far. If the arm "
            f"itself was changed, they mislead: edit a copy of {self.folder / 'task.toml'} and "
            "give it as --config, without the folder"
        ]


def chosen_model(rounds: Sequence[Round], given: Task | None) -> Task:
    """Choose the model to fit: the `given` one, or else that of the latest round.

    A folder's corrected task already holds what its throws say. Unless it was edited, it therefore
    stands for the uncorrected model that it came from.
    """
    for earlier in reversed(rounds):
        if given is None or given == earlier.corrected:
            return earlier.corrected if earlier.is_edited else earlier.model
    if given is None:
        raise OcheError(
            "calibrate needs a rough model: pass --config FILE, or an earlier calibration's folder"
        )
    return given


def _without_task_warnings() -> AbstractContextManager[None]:
    """Silence the warnings of a variant of the model, which the model itself has already given."""
    return warnings.catch_warnings(action="ignore", category=OcheWarning)


def _stored_aims(record: dict[str, Any], model: Task) -> Array:
    count = len(record["logs"])
    stored = record.get("aims", [model.target.aim] * count)
    aims = np.array(stored, float).reshape(count, 3)
    if not np.isfinite(aims).all():
        raise ValueError("its aims are not all finite")
    return aims


def _fitted_centre(record: dict[str, Any], model: Task) -> Array:
    fitted = {change["quantity"]: change["after"] for change in record.get("changes", ())}
    centre = [
        fitted.get(f"target's {key}", given) for key, given in zip(TARGET_KEYS, model.target.centre)
    ]
    return np.array(centre, float)


def _conventions(task: Task) -> dict[str, Any]:
    settings = _settings(task)
    conventions = {key: settings.get(key) for key in _CONVENTIONS}
    conventions["arm.joints"] = task.joint_names
    conventions["number of axes of the miss"] = len(task.target.axes)
    conventions["smoothing of the set-points (arm.max_jerk)"] = task.physics.clock.smoothing
    return conventions


def _arm_description(task: Task) -> dict[str, Any]:
    settings = _settings(task)
    description = {key: settings.get(key) for key in _ARM_SETTINGS}
    description["arm.tip"] = task.chain.tip
    return description


def _same_geometry(one: Task, other: Task) -> bool:
    """Whether the URDFs agree. The tool's offset is fitted, and so may differ."""
    points, other_points = (task.chain.with_tool(np.zeros(3)).points for task in (one, other))
    return np.allclose(points, other_points) and np.allclose(one.chain.axes, other.chain.axes)


def _settings(task: Task) -> dict[str, Any]:
    """All settings, by names such as `arm.lag`."""
    return {
        f"{section}.{key}": value
        for section, table in task.settings().items()
        for key, value in table.items()
    }


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [key for key in old if old[key] != new.get(key)]
