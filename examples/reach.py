"""A reach under signal-dependent noise, after Harris and Wolpert (1998).

The hand must hold still on a target after the movement. Nothing in the score asks for smoothness.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import oche

DT = 0.025  # s
MOVE = 16  # steps, each with a command of its own, in m/s²
HOLD = 20  # steps after those, with no command
TARGET = 0.3  # m
NOISE = 0.1  # the standard deviation of a command, over its size
FLOOR = 0.1  # m/s²: the noise of a zero command

# A mass, driven through a muscle with two lags. Row t holds each command's effect at step t.
force = np.eye(MOVE + HOLD, MOVE)
for decay in np.exp(-DT / np.array([0.03, 0.04])):
    force = signal.lfilter([1 - decay], [1, -decay], force, axis=0)
SPEED = DT * force.cumsum(axis=0)
HELD = DT * SPEED.cumsum(axis=0)[MOVE:]


class Reach:
    """The response is minus the mean squared distance from the target during the hold, in cm²."""

    # A kick, a coast at constant speed, and a kick back. Without noise it ends on the target.
    initial_policy = np.r_[1, np.zeros(MOVE - 2), -1] * TARGET / (DT**2 * (MOVE - 1))
    policy_scale = 10.0

    def history(self, policy, episodes, seed):
        normals = np.random.default_rng(seed).standard_normal((episodes, MOVE))
        noise = normals * np.hypot(FLOOR, NOISE * policy)
        distance = 100 * ((policy + noise) @ HELD.T - TARGET)
        return oche.History(
            steps=np.full(episodes, MOVE),
            u=np.tile(policy, (episodes, 1))[..., None],
            noise=noise[..., None],
            du_dpi=np.eye(MOVE)[:, None],
            noise_c=[[[NOISE]]],
            noise_sigma0=[[FLOOR**2]],
            response=-(distance**2).mean(axis=1),
        )


# The plant is linear, so the expected response is a quadratic, with this gradient and maximum.
GRAM = HELD.T @ HELD
CURVATURE = GRAM + NOISE**2 * np.diag(np.diag(GRAM))
OPTIMUM = np.linalg.solve(CURVATURE, TARGET * HELD.sum(axis=0))


def exact_gradient(policy):
    return 2 * 100**2 / HOLD * CURVATURE @ (OPTIMUM - policy)


def main(steps, samples, **sizes):
    reach = Reach()
    methods = ["baseline", "reinforce", "surface", "weighted-surface", "pegasus"]
    points = {"start": reach.initial_policy, "optimum": OPTIMUM}
    options = {"gradient": exact_gradient, "at": points, "out": "reach", "resume": True}
    comparison = oche.compare(reach, methods, steps=steps, samples=samples, **options, **sizes)
    print(comparison, f"Optimum: {oche.evaluate(reach, OPTIMUM, 100_000)}", sep="\n")

    longer = oche.train(reach, steps=10 * steps, samples=samples, step_size=0.02)
    print(f"Ten times as long: {oche.evaluate(reach, longer.policy, 100_000)}")
    learnt = {"surface": comparison.policies["surface"][0], "ten times as long": longer.policy}
    _, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for (name, policy), style in zip((points | learnt).items(), ["k:", "k-", "c.-", "C0.-"]):
        axes.plot(DT * np.arange(MOVE + HOLD + 1), [0, *SPEED @ policy], style, label=name)
    axes.set(xlabel="time, s", ylabel="the hand's speed without noise, m/s")
    axes.legend(frameon=False)
    plt.savefig("reach/speed.png", dpi=130)


if __name__ == "__main__":
    main(steps=200, samples=400, tuning_seeds=9)
