"""A task in a few lines of words."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from oche.models.task.task import Task


def described(task: "Task") -> str:
    board = task.board
    lines = [
        f"Task: a {board.kind} {board.distance:g} m ahead and {board.height:g} m high",
        f"  arm      {_arm(task)}",
        f"  joints   {', '.join(task.joint_names)}",
        f"  control  {_controller(task)}",
        f"  noise    {_noise(task)}",
    ]
    return "\n".join(lines)


def _arm(task: "Task") -> str:
    arm = task.arm
    words = str(arm.urdf)
    if task.urdf == arm.body_urdf():
        words = f"{arm.sex}, {arm.height:g} m, {arm.mass:g} kg"
    effects = [name for name in ("lag", "friction") if getattr(task.plant, name).any()]
    if effects:
        words += f", with {' and '.join(effects)}"
    return words


def _controller(task: "Task") -> str:
    controller = task.controller
    kind = "PD" if controller.feedback else "open loop"
    if controller.takes_positions:
        kind = "position servo"
    words = f"{kind}, {controller.knots} knots a joint over {controller.duration:g} s"
    if controller.keep_limits:
        words += ", within limits"
    return words


def _noise(task: "Task") -> str:
    noise = task.noise
    release = f"release {1000 * noise.release:g} ms"
    if task.controller.takes_positions:
        return f"{release}, additive {task.settings()['noise']['additive']} rad"
    independent = task.disturbance.covariance.independent
    multiplicative = noise.multiplicative if independent else "by matrices"
    return f"{release}, additive {noise.additive} N·m, multiplicative {multiplicative}"
