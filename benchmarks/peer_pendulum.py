"""The paper's estimators beside MushroomRL's REINFORCE and GPOMDP, on the pendulum.

`oche.compare` gives MushroomRL's gradients the same episodes, step rules and tuning as ours. Its
loops over single steps would take most of the time, so its two formulas are run on whole arrays.
The script first checks that those give the library's own gradients. `--library` runs the library
throughout. The script needs `pip install torch==2.13.0 "mushroom-rl==1.10.*"`.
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
from oche.estimators import eligibility, step_eligibility

SIZES = {"steps": 30, "samples": 40, "tuning_seeds": 12, "held_out": 200, "batches": 400}
OURS = "baseline", "reinforce", "surface", "weighted-surface", "pegasus"
CHECKED_GAINS = [0, 0, 0, 0], [-1, 0.2, -3, -0.5], [-2, 0, -1, -2]
PARAMETERS = Pendulum.initial_policy.size


def replayed(history):
    """A history holds only each episode's return, so the rewards come from playing it again."""
    return play(history.policy, len(history.steps), history.seed)


def with_baselines(scores, rewards):
    """Return the mean of score·(reward − b), with the best baseline b for each parameter.

    The first axis counts episodes, and the last counts parameters.
    """
    baseline = (scores**2 * rewards).mean(axis=0) / (scores**2).mean(axis=0)
    return (scores * (rewards - baseline)).mean(axis=0)


def reinforce(history):
    return with_baselines(eligibility(history), history.response[:, None])


def gpomdp(history):
    """Each step's reward is credited only to the actions up to it."""
    scores = step_eligibility(history).cumsum(axis=1)
    return with_baselines(scores, replayed(history).rewards[..., None]).sum(axis=0)


def by_the_library(algorithm, history):
    """Let an agent learn from the episodes, with an optimizer that stores its gradient."""
    model = Regressor(LinearApproximator, input_shape=(PARAMETERS,), output_shape=(1,))
    policy = GaussianPolicy(model, np.array([[NOISE**2]]))
    policy.set_weights(history.policy)
    space = Box(-np.inf, np.inf, (PARAMETERS,))
    agent = algorithm(MDPInfo(space, space, 1.0, STEPS), policy, lambda _, gradient: gradient)
    _, features, _, rewards = replayed(history)
    agent.fit(
        [
            (state, action, reward, None, False, step == STEPS - 1)
            for episode in zip(features, history.u + history.noise, rewards)
            for step, (state, action, reward) in enumerate(zip(*episode))
        ]
    )
    return policy.get_weights()


PEERS = {"MushroomRL REINFORCE": (REINFORCE, reinforce), "MushroomRL GPOMDP": (GPOMDP, gpomdp)}


def check_formulas():
    for seed, gains in enumerate(CHECKED_GAINS):
        history = oche.throw(Pendulum(), gains, SIZES["samples"], seed=seed)
        for algorithm, formula in PEERS.values():
            expected = by_the_library(algorithm, history)
            np.testing.assert_allclose(formula(history), expected, rtol=1e-8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", help="where to write, or resume")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--library", action="store_true", help="use no formula of ours")
    arguments = parser.parse_args()

    check_formulas()
    methods = {name: name for name in OURS}
    for label, (algorithm, formula) in PEERS.items():
        methods[label] = partial(by_the_library, algorithm) if arguments.library else formula
    folder = {"out": arguments.folder, "resume": True}
    print(oche.compare(Pendulum(), methods, workers=arguments.workers, **folder, **SIZES))


if __name__ == "__main__":
    main()
