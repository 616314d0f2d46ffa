"""The methods that `peers.py` compares. Each yields (throws so far, its policy) and has a grid of settings."""

from functools import partial
from itertools import count, product

import numpy as np

import oche
from oche.models.arrays import squared
from oche.simulation.engines import engine_named
from oche.simulation.flight import fly
from oche.simulation.noise import derived_seed, draw
from oche.simulation.throws import batch_of, misses
from oche.training.loop import Training
from oche.training.method import choose_method

TASK, ENGINE = oche.Task(), engine_named("compiled")


def squared_misses(policies, repeats, seed, step, common):
    """The mean over `repeats` throws of each policy, from the stream that `oche.train` would use at this step."""
    policies, stream = np.array(policies), derived_seed(seed, "training", step)
    if common:
        return squared(misses(TASK, policies, draw(TASK, stream, repeats), ENGINE)).mean(axis=1)
    q, qd = ENGINE(TASK, batch_of(TASK, policies, draw(TASK, stream, repeats * len(policies))), False).final
    return squared(fly(TASK, q.T, qd.T).miss).reshape(-1, repeats).mean(axis=1)


def ours(estimator, seed, samples, optimizer=None, step_size=None, cap=None):
    training = Training(TASK, choose_method(estimator, optimizer, step_size, cap=cap), samples, seed)
    while not training.diverged:
        training.advance(ENGINE)
        yield training.curve[-1].throws, training.policies[-1]


def pycma(common, seed, sigma, population, repeats):
    import cma

    search = cma.CMAEvolutionStrategy(
        TASK.initial_policy, sigma, {"popsize": population, "seed": seed + 1, "verbose": -9}
    )
    for step in count(1):
        policies = search.ask()
        search.tell(policies, squared_misses(policies, repeats, seed, step, common).tolist())
        yield step * population * repeats, np.array(search.result.xfavorite)


def mushroom(make_agent, seed, samples):
    """Each throw is an episode of one step, whose reward is the response."""
    from mushroom_rl.core import MDPInfo
    from mushroom_rl.utils.spaces import Box

    np.random.seed(seed)
    space = Box(-np.inf, np.inf, (9,))
    agent = make_agent(MDPInfo(space, space, 1.0, 1))
    for step in count(1):
        try:
            agent.policy.tried = []
            for _ in range(samples):
                agent.episode_start()
            rewards = -squared_misses(agent.policy.tried, 1, seed, step, common=False)
            agent.fit([(None, None, reward, None, True, True) for reward in rewards])
        except np.linalg.LinAlgError:  # its covariance has collapsed
            return
        yield step * samples, agent.distribution.get_parameters()[:9]


class Recorder:
    """Stands in for MushroomRL's policy, and keeps the parameters that the agent wants thrown."""

    def set_weights(self, weights):
        self.tried.append(weights)

    def reset(self):
        pass


def reps(seed, covariance, sigma, eps, samples):
    from mushroom_rl.algorithms.policy_search import REPS
    from mushroom_rl.distributions import GaussianCholeskyDistribution, GaussianDiagonalDistribution

    if covariance == "full":
        spread = GaussianCholeskyDistribution(TASK.initial_policy, sigma**2 * np.eye(9))
    else:
        spread = GaussianDiagonalDistribution(TASK.initial_policy, np.full(9, sigma))
    return mushroom(lambda info: REPS(info, spread, Recorder(), eps), seed, samples)


def pgpe(seed, optimizer, sigma, rate, samples):
    from mushroom_rl.algorithms.policy_search import PGPE
    from mushroom_rl.distributions import GaussianDiagonalDistribution
    from mushroom_rl.utils.optimizers import AdamOptimizer, AdaptiveOptimizer

    spread = GaussianDiagonalDistribution(TASK.initial_policy, np.full(9, sigma))
    rule = AdamOptimizer(rate) if optimizer == "adam" else AdaptiveOptimizer(3 * rate)
    return mushroom(lambda info: PGPE(info, spread, Recorder(), rule), seed, samples)


def grid(**options):
    return [dict(zip(options, values)) for values in product(*options.values())]


_CMA = grid(sigma=(0.05, 0.15, 0.4), population=(10, 20, 50), repeats=(1, 3, 10))
_SIZES = {"step_size": (0.01, 0.03, 0.1), "samples": (30, 100, 300)}
_PAPER = grid(optimizer=["ascent"], **_SIZES, cap=(0.1, 0.2, 0.4)) + grid(optimizer=["adam"], **_SIZES)
GRIDS = {
    "fitted-dynamics + gauss-newton": (partial(ours, "fitted-dynamics"), grid(samples=[100])),  # its defaults
    "weighted-surface (the paper)": (partial(ours, "weighted-surface"), _PAPER),
    "pegasus (replays noise)": (partial(ours, "pegasus"), _PAPER),
    "pycma, common noise (replays noise)": (partial(pycma, True), _CMA),
    "pycma, fresh noise": (partial(pycma, False), _CMA),
    "MushroomRL REPS": (
        reps,
        grid(covariance=("full", "diagonal"), sigma=(0.1, 0.3), eps=(0.2, 0.5, 1.0), samples=(100, 400)),
    ),
    "MushroomRL PGPE": (
        pgpe,
        grid(optimizer=("adam", "adaptive"), sigma=(0.05, 0.15), rate=(0.003, 0.01, 0.03), samples=(100, 400)),
    ),
}
