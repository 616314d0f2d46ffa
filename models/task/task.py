"""A throwing task: checked settings, the arm's URDF, and the physics that follow from them."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeGuard

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arm.reduction import serial_chain
from oche.models.arm.selection import select
from oche.models.arm.urdf import parse_urdf
from oche.models.arrays import Array
from oche.models.errors import OcheError, choose, warn
from oche.models.records.files import PathLike, holds_urdf, read_text, write_text
from oche.models.sizes import MAX_TASK_BYTES, MAX_URDF_BYTES
from oche.models.task import firmware, parts
from oche.models.task.clock import clock_of
from oche.models.task.consistency import (
    body_warnings,
    change_warnings,
    idle_body_keys,
    interface_warnings,
)
from oche.models.task.description import described
from oche.models.task.file import Sections, format_toml, known_sections, parse_toml
from oche.models.task.physics import ArmFile, Physics
from oche.models.task.presets import PRESETS, PYBULLET_DATA, urdf_file
from oche.models.task.settings import (
    SECTIONS,
    ArmSettings,
    BoardSettings,
    ControllerSettings,
    NoiseSettings,
    validated,
)
from oche.models.task.target import Target, target_of

_PORTABLE_URDF_NAME = "arm.urdf"  # It stands for the user's path, where the URDF is stored too.


class Task:
    """Frozen settings in the sections `arm`, `controller`, `noise` and `board`.

    Each section is given as a mapping of its keys, and omitted keys keep their defaults:
    `Task(noise={"release": 0.001})`. Engines take its `physics`, whose parts are also attributes
    of the task.
    """

    miss_scale = 1.0
    """This and `policy_scale` are the units in which step sizes and k² are stated."""

    def __init__(self, **sections: Mapping[str, Any]) -> None:
        self._build(known_sections(sections), None)
        for warning in self._warnings:
            warn(warning)

    def _build(self, given: Sections, urdf: str | None, file: ArmFile | None = None) -> None:
        """Check the settings, set every attribute, and freeze the task. It issues no warning.

        If the text `urdf` is None, it is read or made as the settings say. The arm's shapes are
        those of `file`, or else of that URDF.
        """
        given = {name: _without_none(table) for name, table in given.items()}
        self.arm = validated(ArmSettings, "arm", given["arm"])
        self.controller = validated(ControllerSettings, "controller", given["controller"])
        self.noise = validated(NoiseSettings, "noise", given["noise"])
        self.board = validated(BoardSettings, "board", given["board"])
        self.urdf = _urdf_of(self.arm) if urdf is None else urdf
        self.physics, warnings = self._make_physics(file or ArmFile(self.urdf, self.arm.urdf))
        self._warnings = [*warnings, *body_warnings(self.arm, self.urdf), *interface_warnings(self)]
        # This is the task without the path of the user's file, for stores that hold the URDF too.
        self.portable_toml = self._toml(_PORTABLE_URDF_NAME)
        self._key = (self.portable_toml, self.urdf)

    def _make_physics(self, file: ArmFile) -> tuple[Physics, list[str]]:
        """The physics of these settings, and the warnings about them."""
        dt = self.controller.dt
        takes_positions = self.controller.takes_positions
        chain, warnings = _chain_of(self.arm, self.urdf, takes_positions)
        start = parts.start_of(self.arm, chain)
        control = parts.control_of(self.controller, chain, start, warnings)
        noise = parts.set_point_noise(self.noise) if takes_positions else self.noise
        disturbance = parts.disturbance_of(noise, chain, dt)
        clock = clock_of(self.controller, self.noise.release, self.arm.gripper_delay)
        target = target_of(self.board, chain, warnings)
        if takes_positions:
            plant = parts.servo_plant_of(self.arm, chain)
        else:
            plant = parts.plant_of(self.arm, chain, control, dt, warnings)
        plant = firmware.with_rate_limits(self.arm, self.controller, chain, plant)
        clock = clock._replace(smoothing=firmware.smoothing_time(plant, clock.duration))
        return Physics(chain, plant, control, disturbance, target, clock, file), warnings

    @classmethod
    def _from_sections(
        cls,
        given: Sections,
        urdf: str | None,
        already_issued: Sequence[str] = (),
        file: ArmFile | None = None,
    ) -> Self:
        task = cls.__new__(cls)
        task._build(given, urdf, file)
        for warning in task._warnings:
            if warning not in already_issued:
                warn(warning)
        return task

    @classmethod
    def preset(cls, name: str) -> Self:
        """A task that comes with the package: `paper`, the default, `human`, `panda` or `iiwa`."""
        return cls(**PRESETS[choose("preset", name, PRESETS)])

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a task file. Its `arm.urdf` is relative to the file."""
        path = Path(path)
        text = read_text(path, MAX_TASK_BYTES)
        try:
            given = parse_toml(text)
            urdf = given["arm"].get("urdf")
            if _is_own_file(urdf):
                given["arm"]["urdf"] = path.parent.absolute() / urdf.replace("\\", "/")
            return cls._from_sections(given, None)
        except OcheError as error:
            raise OcheError(f"{path}: {error}") from None

    @classmethod
    def from_text(cls, toml: str, urdf: str) -> Self:
        """The task of a history's `task` and `urdf`. No file is read."""
        given = parse_toml(toml)
        arm = validated(ArmSettings, "arm", given["arm"])
        if urdf != arm.body_urdf():
            # Without a name, `replace` would put the human arm in the place of this one.
            given["arm"].setdefault("urdf", _PORTABLE_URDF_NAME)
        for key in idle_body_keys(arm, urdf):
            given["arm"].pop(key, None)
        return cls._from_sections(given, urdf)

    def replace(self, **sections: Mapping[str, Any]) -> Self:
        """A task with these keys changed. `None` takes a key back to its default."""
        changes = known_sections(sections)
        given = {name: _given_keys(getattr(self, name)) | changes[name] for name in SECTIONS}
        same_file = self.arm.urdf is not None and "urdf" not in changes["arm"]
        if same_file:
            task = self._from_sections(given, self.urdf, self._warnings, self.physics.file)
        else:
            task = self._from_sections(given, None, self._warnings)
        just_issued = set(task._warnings) - set(self._warnings)
        for warning in change_warnings(self, task, changes):
            if warning not in just_issued:
                warn(warning)
        return task

    def with_shapes_of(self, other: "Task") -> Self:
        """This task, with the shapes of another of the same arm, which knows where they are."""
        given = {name: _given_keys(getattr(self, name)) for name in SECTIONS}
        return self._from_sections(given, self.urdf, self._warnings, other.physics.file)

    def settings(self) -> Sections:
        """The value of each key in use, with the defaults that depend on the arm filled in."""
        sections: Sections = {}
        for name in SECTIONS:
            sections[name] = {key: _shortest(value) for key, value in getattr(self, name)}
        sections["arm"]["hold"] = dict(self.arm.hold) if self.arm.hold else None
        sections["arm"]["stops"] = self.plant.stops.tolist()
        sections["controller"]["initial_policy"] = self.control.knots.tolist()
        sections["board"]["aim"] = self.board.aim  # Two equal offsets stay two.
        sections["arm"]["tool_offset"] = self.arm.tool_offset
        if self.controller.takes_positions:
            sections["noise"]["additive"] = _shortest(parts.set_point_noise(self.noise).additive)
        for full_key in self.controller.unused_keys:
            name, key = full_key.split(".")
            del sections[name][key]
        return sections

    def _toml(self, urdf: str | None, kept: Collection[str] = ()) -> str:
        """The file's text. A robot's leaves out the keys of a person's body, unless `kept`."""
        sections = self.settings()
        sections["arm"]["urdf"] = urdf
        for key in set(idle_body_keys(self.arm, self.urdf)).difference(kept):
            del sections["arm"][key]
        return format_toml(sections)

    def save(self, path: PathLike) -> None:
        """Write the task file, with `arm.urdf` made relative to it.

        If no such file holds this arm, as for a corrected task, the URDF is written beside the task
        file, as `NAME.toml.urdf`.
        """
        path = Path(path)
        urdf = self.arm.urdf
        if _is_own_file(urdf):
            urdf = self._urdf_path_for(path, Path(urdf))
        write_text(path, self._toml(urdf, kept=self.arm.model_fields_set))

    def _urdf_path_for(self, task_file: Path, urdf_path: Path) -> str:
        """The path from a task file to a file of this URDF, which is written if there is none."""
        folder = task_file.absolute().parent.resolve()
        file = urdf_path.resolve()
        if not holds_urdf(file, self.urdf):
            file = folder / f"{task_file.name}.urdf"
            write_text(file, self.urdf)
        with suppress(ValueError):  # Windows has no relative path to another drive.
            file = Path(os.path.relpath(file, folder))
        return file.as_posix()

    @property
    def chain(self) -> Chain:
        return self.physics.chain

    @property
    def plant(self) -> parts.Plant:
        return self.physics.plant

    @property
    def control(self) -> parts.Control:
        return self.physics.control

    @property
    def disturbance(self) -> parts.Disturbance:
        return self.physics.disturbance

    @property
    def target(self) -> Target:
        return self.physics.target

    @property
    def time_steps(self) -> int:
        return self.physics.clock.steps

    @property
    def initial_policy(self) -> Array:
        """The first policy: flat, joint by joint."""
        return self.control.knots.flatten()

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The moving joints from the root outwards, which is their order in a history's arrays."""
        return self.chain.names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The name of each entry of a policy: its joint, and its knot counted from 1."""
        knots = range(1, self.controller.knots + 1)
        return tuple(f"{joint}_{knot}" for joint in self.joint_names for knot in knots)

    @property
    def policy_scale(self) -> Array:
        return self.control.scale

    def __setattr__(self, name: str, value: object) -> None:
        if "_key" in vars(self):
            raise AttributeError("a Task is frozen; use task.replace(...)")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*SECTIONS, "urdf")}
        return state | {"file": tuple(self.physics.file)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = {name: _given_keys(state[name]) for name in SECTIONS}
        self._build(given, state["urdf"], ArmFile(*state["file"]) if "file" in state else None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return described(self)


def _given_keys(section: Any) -> dict[str, Any]:
    """The keys of a section that the user set, with their values."""
    return {key: getattr(section, key) for key in section.model_fields_set}


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _shortest(value: Any) -> Any:
    """Write equal numbers for all joints as one number, so that both spellings are one task."""
    if isinstance(value, tuple) and len(set(value)) == 1 and isinstance(value[0], float):
        return value[0]
    return value


def _is_own_file(urdf: object) -> TypeGuard[str]:
    """Whether a value of `arm.urdf` is the path of a user's file."""
    return isinstance(urdf, str) and urdf != "" and not urdf.startswith(PYBULLET_DATA)


def _chain_of(arm: ArmSettings, urdf: str, takes_positions: bool) -> tuple[Chain, list[str]]:
    robot = parse_urdf(urdf)
    hold = dict(arm.hold or ())
    selection = select(robot, arm.tip, arm.joints, hold)
    chain, warnings = serial_chain(robot, selection, arm.base_height, not takes_positions)
    chain = firmware.with_narrowed_ranges(arm, chain)
    if any(arm.tool_offset):
        chain = chain.with_tool(np.array(arm.tool_offset))
    if arm.damping is not None and not takes_positions:
        damping = parts.per_joint("arm.damping", arm.damping, chain)
        chain = dataclasses.replace(chain, damping=damping)
    if selection.held and arm.joints is None and not hold:
        warnings.append(
            f"these joints do not throw, and are held: {', '.join(selection.held)}; see arm.hold"
        )
    return chain, warnings


def _urdf_of(arm: ArmSettings) -> str:
    if arm.urdf is None:
        return arm.body_urdf()
    try:
        return read_text(urdf_file(arm.urdf), MAX_URDF_BYTES)
    except OcheError as error:
        raise OcheError(f"arm.urdf: {error}") from None
