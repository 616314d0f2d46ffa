"""The flight of a dart or a ball as a free body in PyBullet, up to where it stops."""

import math

import numpy as np

from oche.models.arrays import Array
from oche.models.props import asset
from oche.models.task import Task
from oche.simulation.drag import deceleration
from oche.simulation.engines.bullet import Client, pybullet
from oche.simulation.flight import landing
from oche.videos.scene.bin import bin_of
from oche.videos.scene.bodies import place_body

_FLIGHT_DT = 0.002  # s
_LONGEST_FLIGHT = 10.0  # s


class Air:
    """Holds one dart, alone in its world so that it cannot collide with the arm."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.client = Client()
        self._dart = self.client.load(asset("dart.urdf"), (0, 0, 0), fixed=False)
        pybullet.setTimeStep(_FLIGHT_DT, physicsClientId=self.client.id)

    def fly(self, position: Array, velocity: Array) -> tuple[Array, Array, bool]:
        """Return the times since release, the path until it stops, and whether it arrived."""
        target = self._task.target
        if not target.is_bin:
            return self._free_flight(position, velocity, wall=target.centre[0], floor=0.0)
        the_bin = bin_of(self._task)
        _, arrived, offset, _ = landing(target, position, velocity)
        inside = bool(arrived) and math.dist(target.aim + offset, target.centre) < the_bin.radius
        support = the_bin.bottom if inside else 0.0
        floor = the_bin.ball_radius + support
        times, path, _ = self._free_flight(position, velocity, wall=math.inf, floor=floor)
        return times, the_bin.stopped(path, inside), bool(arrived)

    def _free_flight(
        self, position: Array, velocity: Array, wall: float, floor: float
    ) -> tuple[Array, Array, bool]:
        """Fly to x = wall or down to z = floor. The last result says whether it was the wall."""
        client = self.client.id
        drag = self._task.target.drag
        # Semi-implicit Euler follows a parabola exactly from the velocity of half a step ago.
        earlier_velocity = velocity + deceleration(velocity, drag) * _FLIGHT_DT / 2
        place_body(self.client, self._dart, position)
        pybullet.resetBaseVelocity(self._dart, earlier_velocity, (0, 0, 0), client)
        path = [position]
        while path[-1][0] < wall:
            is_falling = path[-1][2] < path[-2][2] if len(path) > 1 else velocity[2] <= 0
            has_fallen = path[-1][2] <= floor and is_falling
            if has_fallen or len(path) * _FLIGHT_DT >= _LONGEST_FLIGHT:
                break
            if drag:
                self._apply_drag()
            pybullet.stepSimulation(client)
            point, _ = pybullet.getBasePositionAndOrientation(self._dart, client)
            path.append(np.array(point))
        return _cut_at_contact(np.array(path), wall, floor)

    def _apply_drag(self) -> None:
        """Take one step's drag from the velocity. PyBullet's own damping has another law."""
        client = self.client.id
        drag = self._task.target.drag
        earlier_velocity = np.array(pybullet.getBaseVelocity(self._dart, client)[0])
        velocity = earlier_velocity - deceleration(earlier_velocity, drag) * _FLIGHT_DT / 2
        loss = drag * math.hypot(*velocity) * velocity * _FLIGHT_DT
        pybullet.resetBaseVelocity(self._dart, earlier_velocity - loss, (0, 0, 0), client)


def _cut_at_contact(path: Array, wall: float, floor: float) -> tuple[Array, Array, bool]:
    """Shorten the last step of a flight so that it ends on the wall or the floor."""
    times = _FLIGHT_DT * np.arange(len(path), dtype=float)
    if len(path) == 1:
        return times, path, False
    before, after = path[-2:]
    step = after - before
    to_wall = (wall - before[0]) / step[0] if after[0] >= wall else np.inf
    to_floor = (floor - before[2]) / step[2] if after[2] <= floor < before[2] else np.inf
    share = min(to_wall, to_floor, 1.0)
    path[-1] = before + share * step
    times[-1] = times[-2] + share * _FLIGHT_DT
    return times, path, bool(to_wall == share)
