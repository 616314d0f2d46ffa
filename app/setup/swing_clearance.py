"""How far the swings of `swing_model.py` stay from collisions, and how well their ball gets out.

The ball's gaps have a local minimum at each finger, in which a search would stick. The search
therefore judges the direction in which the ball leaves the hand. That must not point at any part
of the hand, whether the arm brakes at once or runs on.
"""

import numpy as np

from oche.common.collision_model import Pairs, collision_model
from oche.models.arrays import Array
from oche.optimise.limits.collisions import ARM_MARGIN
from oche.setup.swing_model import JITTER, Paths, Thrower
from oche.simulation.flight import parabola

# The arm.
_ROOM_TO_LEARN = 2  # times the margin that `keep_limits` demands
_SHARES = np.linspace(0, 1, 10)[:, None, None]  # of the way from the start to rest
_USUAL_GAP = 0.75  # the quantile of a pair's gaps over all poses

# The ball.
_EXIT_DELAY = 0.08  # s after the release, by which it has fallen about its own size
_BRAKING_TIMES = np.array([0.0, _EXIT_DELAY - 3 * JITTER])[:, None, None]  # s, within that delay
_IN_THE_WAY = 0.04  # m; a part of the hand that is nearer to the ball may block it
_GAP_USED = 0.5  # share of its gap to such a part that it may close
_PASSING_DISTANCE = 0.6  # ball radii that it travels, besides that gap, to get past such a part
_DIFFERENCE = 1e-6  # m, the finite-difference step


class SwingClearance:
    def __init__(self, thrower: Thrower) -> None:
        self._chain = thrower.chain
        model = collision_model(thrower.file, thrower.chain)
        self._arm = model.of_arm(likely=True)
        self._arm_margin = _ROOM_TO_LEARN * ARM_MARGIN * thrower.chain.length
        if self._arm:
            # Links that are always near to each other keep half of their usual gap.
            sampled = self._arm.gaps(self._chain.sample_poses()[:, None], 2 * self._arm_margin)
            self._needed_gaps = np.maximum(np.quantile(sampled, _USUAL_GAP, axis=0) / 2, 0)
        ball = model.of_ball(thrower.ball_radius)
        self.has_ball = ball is not None
        if ball:
            self._away, self._allowed_approach = _walls(ball)

    def margins(self, paths: Paths) -> Array:
        """Return margins (K, n) of very similar swings. None is negative if nothing collides."""
        margins = [np.empty((len(paths.start), 0))]
        if self._arm:
            poses = paths.start + _SHARES * (paths.at_rest - paths.start)
            gaps = self._arm.gaps(poses, 2 * self._arm_margin)
            margins.append((gaps - self._needed_gaps).min(axis=1).T / self._arm_margin)
        if self.has_ball:
            margins.append(self.exit_margins(paths))
        return np.hstack(margins)

    def exit_margins(self, paths: Paths) -> Array:
        """Return margins (K, n) of any swings, which are negative if the hand blocks the ball."""
        position, velocity = self._chain.tip_state(paths.release, paths.speed)
        lost_time = np.minimum(_BRAKING_TIMES**2 / (2 * paths.stop_time), _BRAKING_TIMES)
        pose = self._chain.pose(paths.release + paths.speed * (_EXIT_DELAY - lost_time))
        moved = parabola(position, velocity, _EXIT_DELAY) - pose.tip
        in_hand = np.einsum("nkab,nka->nkb", pose.turns[:, :, -1], moved)
        direction = in_hand / np.linalg.norm(in_hand, axis=-1, keepdims=True)
        return np.hstack(direction @ self._away.T + self._allowed_approach)


def _walls(ball: Pairs) -> tuple[Array, Array]:
    """Find the direction (n, 3) away from each part of the hand that is near the ball.

    Also return the largest cosine (n,) at which the ball may move towards that part.
    """
    chain = ball.chain
    centres = chain.points[-1] + _DIFFERENCE * np.eye(4, 3, -1)
    (gaps,) = ball.gaps(np.zeros((1, len(centres), chain.joints)), _IN_THE_WAY, centres[None])
    is_hand = [ball.solids[link].body == chain.joints - 1 for link, _ in ball.pairs]
    gaps = gaps[is_hand & (gaps.max(axis=1) < _IN_THE_WAY)]
    gap = gaps[:, 0]
    away = (gaps[:, 1:] - gap[:, None]) / _DIFFERENCE
    return away, _GAP_USED * gap / (gap + _PASSING_DISTANCE * ball.solids[-1].radius)
