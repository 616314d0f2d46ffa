"""A problem with state feedback, a cost on the command and episodes that end early.

Its expected response follows from backward induction, so its gradient is known without sampling.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.stats import norm

import oche

DRIFT = 1.1
PUSH = np.array([0.5, -0.3])  # of each input on the position
SIGMA0 = np.diag([0.3, 0.5]) ** 2
INDEPENDENT = np.array([np.diag([0.3, 0]), np.diag([0, 0.2])])
COUPLED = np.array([[[0.3, 0.1], [-0.2, 0.2]]])
EFFORT = 0.5
WALL = 1.0
START = 0.8  # positions start evenly within this distance of the middle


@dataclass
class Corridor:
    """An unstable point earns 1 − x² − effort·‖u‖² a step, until it meets a wall.

    Its two inputs are u = policy @ [x, 1].
    """

    horizon: int = 8
    noise_c: np.ndarray = field(default_factory=lambda: INDEPENDENT)
    sensor: float = 0.0
    unit: float = 1.0
    offset: float = 0.0
    initial_policy: np.ndarray = field(default_factory=lambda: np.array([[-0.2, 0.2], [0.3, 0.1]]))

    def history(self, policy, episodes, seed):
        rng = np.random.default_rng(seed)
        gains = np.reshape(policy, (2, 2))
        start = x = rng.uniform(-START, START, episodes)
        shape = episodes, self.horizon, 2
        noise = rng.multivariate_normal([0, 0], SIGMA0, shape[:2])
        factors = rng.normal(size=(*shape[:2], len(self.noise_c)))
        u = np.zeros(shape)
        du_dpi = np.zeros((*shape, 4))
        steps = np.zeros(episodes, int)
        response = np.zeros(episodes)
        inside = np.ones(episodes, bool)
        for t in range(self.horizon):  # What is logged after an episode's end is not zero.
            features = np.column_stack([x, np.ones(episodes)])
            u[:, t] = features @ gains.T
            du_dpi[:, t, 0, :2] = du_dpi[:, t, 1, 2:] = features
            noise[:, t] += np.einsum("nm,mjk,nk->nj", factors[:, t], self.noise_c, u[:, t])
            response += inside * reward(x, u[:, t])
            steps += inside
            x = DRIFT * x + (u[:, t] + noise[:, t]) @ PUSH
            inside &= abs(x) < WALL
        return oche.History(
            steps=steps,
            u=u,
            noise=noise + rng.normal(0, self.sensor, shape),
            du_dpi=du_dpi,
            noise_c=self.noise_c,
            noise_sigma0=SIGMA0,
            noise_sensor=self.sensor**2 * np.eye(2),
            response=self.unit * response + self.offset,
            dresponse_du=-2 * self.unit * EFFORT * u,
            context=start,
        )

    def expected_response(self, policy):
        """That of a unit of 1 and no offset, by Gauss–Legendre quadrature over each position."""
        nodes, weights = leggauss(80)
        x = np.r_[WALL * nodes, START * nodes]  # the positions inside, and then the starts
        u = np.column_stack([x, np.ones_like(x)]) @ np.reshape(policy, (2, 2)).T
        variance = PUSH @ SIGMA0 @ PUSH + ((PUSH @ self.noise_c @ u.T) ** 2).sum(axis=0)
        mean = DRIFT * x + u @ PUSH
        moves = norm.pdf(WALL * nodes, mean[:, None], np.sqrt(variance)[:, None]) * WALL * weights
        value = np.zeros_like(x)
        for _ in range(self.horizon):
            value = reward(x, u) + moves @ value[: len(nodes)]
        return value[len(nodes) :] @ weights / 2

    def gradient(self, policy):
        flat = np.ravel(policy)
        ahead, behind = (
            np.array([self.expected_response(flat + step) for step in size * np.eye(4)])
            for size in (1e-5, -1e-5)
        )
        return (ahead - behind) / 2e-5


def reward(x, u):
    return 1 - x**2 - EFFORT * (u**2).sum(axis=-1)
