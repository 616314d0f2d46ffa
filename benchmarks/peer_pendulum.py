"""The paper's estimators beside MushroomRL's REINFORCE and GPOMDP, on the pendulum.

`oche.compare` gives MushroomRL's gradients the same episodes, step rules and tuning as ours. It
writes into FOLDER, and resumes there. This needs `pip install torch==2.13.0 "mushroom-rl==1.10.*"`.
"""

import argparse
from functools import partial

import numpy as np
from fast_pendulum import NOISE, STEPS, Pendulum, play
from mushroom_rl.algorithms.policy_search import GPOMDP, REINFORCE
from mushroom_rl.approximators import Regressor
from mushroom_rl.approximators.parametric import LinearApproximator
from mushroom_rl.core import MDPInfo
from mushroom_rl.policy import GaussianPolicy
from mushroom_rl.utils.spaces import Box

import oche

SIZES = {"steps": 30, "samples": 40, "tuning_seeds": 12, "held_out": 200, "batches": 400}
OURS = "baseline", "reinforce", "surface", "weighted-surface", "pegasus"
PARAMETERS = Pendulum.initial_policy.size


class LinearGaussian:
    """MushroomRL's `GaussianPolicy` of a linear model, without its costly checks at each step."""

    weights_size = PARAMETERS

    def diff_log(self, features, noise):
        return features * (noise / NOISE**2)

    def get_weights(self):
        return np.zeros(PARAMETERS)

    def set_weights(self, weights):
        self.weights = weights


class QuickGPOMDP(GPOMDP):
    """GPOMDP averages each step's baseline again for every episode. This does it once before."""

    def _compute_gradient(self, returns):
        self.baseline_num = np.mean(self.baseline_num, axis=1, keepdims=True)
        self.baseline_den = np.mean(self.baseline_den, axis=1, keepdims=True)
        return super()._compute_gradient(returns)


def fitted(algorithm, policy, features, actions, rewards):
    """Let an agent learn from the episodes, with an optimizer that only returns its gradient."""
    space = Box(-np.inf, np.inf, (PARAMETERS,))
    agent = algorithm(MDPInfo(space, space, 1.0, STEPS), policy, lambda _, gradient: gradient)
    agent.fit(
        [
            (state, action, reward, None, False, step == STEPS - 1)
            for episode in zip(features, actions, rewards)
            for step, (state, action, reward) in enumerate(zip(*episode))
        ]
    )


def gradient(algorithm, history):
    """A history holds only each episode's return, so the rewards come from playing it again."""
    _, features, noise, rewards = play(history.policy, len(history.steps), history.seed)
    policy = LinearGaussian()
    fitted(algorithm, policy, features, noise.tolist(), rewards.tolist())
    return policy.weights


def check_shortcuts():
    """The two classes above must give the gradients of MushroomRL as it is."""
    gains = np.array([-1.0, 0.2, -3.0, -0.5])
    history = oche.throw(Pendulum(), gains, 10)
    _, features, _, rewards = play(gains, 10, history.seed)
    for original, quick in ((REINFORCE, REINFORCE), (GPOMDP, QuickGPOMDP)):
        model = Regressor(LinearApproximator, input_shape=(PARAMETERS,), output_shape=(1,))
        policy = GaussianPolicy(model, np.array([[NOISE**2]]))
        policy.set_weights(gains)
        fitted(original, policy, features, history.u + history.noise, rewards)
        np.testing.assert_allclose(gradient(quick, history), policy.get_weights(), rtol=1e-8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()

    check_shortcuts()
    methods = {
        **{name: name for name in OURS},
        "MushroomRL REINFORCE": partial(gradient, REINFORCE),
        "MushroomRL GPOMDP": partial(gradient, QuickGPOMDP),
    }
    folder = {"out": arguments.folder, "resume": True}
    print(oche.compare(Pendulum(), methods, workers=arguments.workers, **folder, **SIZES))


if __name__ == "__main__":
    main()
