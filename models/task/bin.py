"""The size of a task's bin. It suits the arm, and no score depends on it."""

import numpy as np

from oche.models.task.physics import Physics

_RADIUS_PER_LENGTH = 0.11
_RADIUS_PER_DISTANCE = (0.06, 0.2)  # at least and at most
_RADIUS_RANGE = (0.02, 0.3)  # m
_RADIUS_PER_BALL = 1.5  # at least


def bin_radius(physics: Physics) -> float:
    """It follows the arm's length and the distance of the throw."""
    throw = physics.target.centre - physics.chain.shoulder
    distance = float(np.linalg.norm(throw[:2]))
    least, most = _RADIUS_PER_DISTANCE
    radius = np.clip(_RADIUS_PER_LENGTH * physics.chain.length, least * distance, most * distance)
    for_ball = _RADIUS_PER_BALL * (physics.target.ball_radius or 0.0)
    return max(float(np.clip(radius, *_RADIUS_RANGE)), for_ball)
