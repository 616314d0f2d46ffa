"""The problem of examples/pendulum.py, with the equations of Pendulum-v1 run on a whole batch.

That is tens of times as fast as Gymnasium. A test checks that the two agree at every step.
"""

from typing import NamedTuple

import numpy as np

import oche

STEPS = 200
DT = 0.05  # s
GRAVITY = 10.0  # m/s²; the rod has a length of 1 m and a mass of 1 kg
MAX_SPEED = 8.0  # rad/s
MAX_TORQUE = 2.0  # N·m
NOISE = 0.5  # N·m


class Episodes(NamedTuple):
    start: np.ndarray
    """The first angle from the top, and the first speed: (2, N)."""
    features: np.ndarray
    """(N, T, 4)."""
    noise: np.ndarray
    rewards: np.ndarray
    """These two are (N, T)."""


def play(policy, episodes, seed):
    generator = np.random.default_rng(seed)
    start = generator.uniform([-np.pi, -1], [np.pi, 1], (episodes, 2)).T
    noise = NOISE * generator.standard_normal((STEPS, episodes))
    features = np.empty((STEPS, 4, episodes))
    states = np.empty((STEPS, 3, episodes))
    angle, speed = start
    for step in range(STEPS):
        sin = np.sin(angle)
        cos = np.cos(angle)
        features[step] = sin, speed, cos * sin, cos * speed
        torque = (policy @ features[step] + noise[step]).clip(-MAX_TORQUE, MAX_TORQUE)
        states[step] = angle, speed, torque
        speed = (speed + 3 * (GRAVITY / 2 * sin + torque) * DT).clip(-MAX_SPEED, MAX_SPEED)
        angle = angle + speed * DT
    angles, speeds, torques = states.transpose(1, 2, 0)
    from_the_top = (angles + np.pi) % (2 * np.pi) - np.pi
    rewards = -(from_the_top**2 + 0.1 * speeds**2 + 0.001 * torques**2)
    return Episodes(start, features.transpose(2, 0, 1), noise.T, rewards)


class Pendulum:
    initial_policy = np.zeros(4)
    policy_scale = MAX_TORQUE

    def history(self, policy, episodes, seed):
        (angle, speed), features, noise, rewards = play(policy, episodes, seed)
        return oche.History(
            steps=np.full(episodes, STEPS),
            u=(features @ policy)[..., None],
            noise=noise[..., None],
            du_dpi=features[:, :, None],
            noise_c=[],
            noise_sigma0=[[NOISE**2]],
            response=rewards.sum(axis=1),
            context=np.column_stack([np.cos(angle), np.sin(angle), speed]),
            seed=seed,
        )
