"""The description of a throw that engines take, apart from the settings that users write."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from oche.models.arm.chain import Chain
from oche.models.arrays import Array
from oche.models.task.clock import Clock
from oche.models.task.parts import Control, Disturbance, Plant
from oche.models.task.target import Target

_ACCELERATION_SHARE = 0.995  # of the limit; the rest is for rounding in the table and the firmware


class ArmFile(NamedTuple):
    """A URDF with an arm's shapes, and its `arm.urdf`, from which its meshes can be found."""

    text: str
    name: str | None


@dataclass(frozen=True, eq=False)
class Physics:
    """An immutable value: two with the same numbers are equal, and share their engines' tables.

    `Task` checks its settings and builds one. A variant with other masses or a longer clock is made
    with `dataclasses.replace`, which checks nothing.
    """

    chain: Chain
    plant: Plant
    control: Control
    disturbance: Disturbance
    target: Target
    clock: Clock
    file: ArmFile

    def __post_init__(self) -> None:
        for value in _leaves(self):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def initial_policy(self) -> Array:
        return self.control.knots.flatten()

    @property
    def policy_scale(self) -> Array:
        return self.control.scale

    @property
    def joint_names(self) -> tuple[str, ...]:
        return self.chain.names

    @cached_property
    def allowed_acceleration(self) -> Array:
        """That of each unsmoothed set-point, so that the table keeps its acceleration and jerk."""
        allowed = np.broadcast_to(self.plant.max_acceleration, self.chain.joints)
        if self.clock.smoothing:
            allowed = np.minimum(allowed, self.plant.max_jerk * self.clock.smoothing / 2)
        return _ACCELERATION_SHARE * allowed

    @property
    def limits_acceleration(self) -> bool:
        return bool(np.isfinite(self.allowed_acceleration).any())

    def with_steps(self, steps: int) -> "Physics":
        """The same physics, simulated for another number of time steps."""
        return replace(self, clock=self.clock._replace(steps=steps))

    @cached_property
    def _value(self) -> tuple[object, ...]:
        """All that decides a throw. The URDF and its links' frames serve only for its shapes."""
        leaves = [
            leaf
            for leaf in _leaves(self)
            if leaf is not self.chain.frames and leaf is not self.file
        ]
        return tuple(leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Physics) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)


def _leaves(holder: Any) -> Iterator[Any]:
    """The fields of a dataclass, with nested dataclasses opened."""
    for field in fields(holder):
        value = getattr(holder, field.name)
        if is_dataclass(value):
            yield from _leaves(value)
        else:
            yield value
