"""`oche.gym.problem`, which makes a problem of a Gymnasium environment."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Sequence
from scipy import integrate, stats

import oche
import oche.gym

pytestmark = pytest.mark.filterwarnings("error::oche.OcheWarning")


class Lever(gymnasium.Env):
    """An action a earns a − 2a². One above 0.3 ends the episode, and so does the third."""

    action_space = Box(-0.25, 0.5, (1,), np.float32)
    observation_space = Box(0, 3, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observation(), {}

    def observation(self):
        return np.array([self.time], np.float32)

    def step(self, action):
        assert action in self.action_space
        self.time += 1
        return self.observation(), self.reward(action), action[0] > 0.3, self.time == 3, {}

    def reward(self, action):
        return action - 2 * action**2  # an array, as rewards often are


def lever_with(**members):
    return type("Lever", (Lever,), members)()


def expected_of_lever(policy, noise, multiplicative):
    total = 0.0
    going_on = 1.0
    for time in range(3):
        command = policy @ [time, 1]
        disturbed = stats.norm(command, np.hypot(noise, multiplicative * command))
        edges = np.linspace(-0.25, 0.5, 2001)
        rewards = Lever().reward(edges)
        inside = integrate.simpson(rewards * disturbed.pdf(edges), x=edges)
        clipped = rewards[0] * disturbed.cdf(-0.25) + rewards[-1] * disturbed.sf(0.5)
        total += going_on * (inside + clipped)
        going_on *= disturbed.cdf(0.3)
    return total


@pytest.mark.long
@pytest.mark.parametrize("multiplicative", [0, 1.5])
def test_bounds_a_cost_on_the_action_and_early_ends_leave_the_gradient_unbiased(multiplicative):
    policy = np.array([0.1, -0.15])
    ahead, behind = (
        np.array([expected_of_lever(policy + step, 0.3, multiplicative) for step in h * np.eye(2)])
        for h in (1e-5, -1e-5)
    )
    truth = (ahead - behind) / 2e-5
    problem = oche.gym.problem(Lever(), noise=0.3, multiplicative=multiplicative)
    history = problem.history(policy, 10_000, seed=0)
    assert set(history.steps) == {1, 2, 3}
    assert np.mean((history.u + history.noise)[:, 0] < -0.25) > 0.3
    for estimator in ("reinforce", "baseline", "surface"):
        found = oche.estimate(history, estimator)
        assert (abs(found.gradient - truth) < 4 * found.standard_error).all()
        assert (found.standard_error < abs(truth) / 10).all()


def test_the_log_replays_in_the_environment_itself():
    """The context gives the first state, and the logged commands and noise give the rest."""
    policy = np.array([0.5, -3, -0.4, 0.1])
    history = oche.gym.problem("Pendulum-v1", multiplicative=0.2).history(policy, 2, seed=4)
    env = gymnasium.make("Pendulum-v1", max_episode_steps=200)
    for number, (cosine, sine, speed) in enumerate(history.context):
        env.reset()
        env.unwrapped.state = np.array([np.arctan2(sine, cosine), speed])
        total = 0
        for step in range(200):
            action = history.u[number, step] + history.noise[number, step]
            observation, reward, *_ = env.step(action.astype(np.float32))
            total += reward
            if step < 199:
                assert history.du_dpi[number, step + 1, 0, :3] == pytest.approx(
                    observation, abs=0.01
                )
        assert total == pytest.approx(history.response[number], rel=1e-4)
    assert history.u == pytest.approx(history.du_dpi @ policy)


def test_an_episode_of_a_seed_has_one_noise_whatever_the_policy_and_the_batch():
    problem = oche.gym.problem(Lever())
    short = problem.history([0, 0.3], 20, seed=1)
    long = problem.history([0, -0.2], 30, seed=1)
    assert (short.steps < long.steps[:20]).any()
    for number, steps in enumerate(short.steps):
        assert np.array_equal(short.noise[number, :steps], long.noise[number, :steps])
    assert not np.isin(problem.history([0, 0.3], 20, seed=2).noise[:, 0], long.noise).any()
    score = oche.evaluate(problem, [0, 0.3], 20, seed=1)
    assert score.response == pytest.approx(short.response.mean())


def test_several_actions_and_observations_of_any_kind():
    class Board(gymnasium.Env):
        action_space = Box(np.float32([[0, -4]]), np.float32([[1, 4]]))
        observation_space = Dict(place=Box(-5, 5, (1, 2)), side=Discrete(2))

        def reset(self, *, seed=None, options=None):
            return {"place": np.float32([[2, 3]]), "side": 1}, {}

        def step(self, action):
            assert action in self.action_space
            return self.reset()[0], action.sum(), False, False, {}

    problem = oche.gym.problem(Board(), max_steps=300)
    assert problem.action(problem.initial_policy, Board().reset()[0]).tolist() == [[0.5, 0]]
    history = problem.history(np.arange(10).reshape(2, 5) / 100, 3, seed=0)
    assert history.du_dpi[2, 299] == pytest.approx(np.kron(np.eye(2), [2, 3, 0, 1, 1]))
    assert history.noise.std(axis=(0, 1)) == pytest.approx([0.1, 0.8], rel=0.1)
    applied = np.clip(history.u + history.noise, [0, -4], [1, 4])
    assert history.response == pytest.approx(applied.sum(axis=(1, 2)), rel=1e-6)


@pytest.mark.parametrize("env", ["Pendulum-v1", lever_with()])
def test_a_problem_pickles_with_its_lambda_and_its_class(env):
    problem = oche.gym.problem(env, features=lambda x: [x[-1], 2.0], max_steps=5)
    again = pickle.loads(pickle.dumps(problem))
    first, second = (each.history([0.1, 0.1], 3, seed=0) for each in (problem, again))
    assert np.array_equal(first.response, second.response)
    assert (first.du_dpi[:, 0, 0, 1] == 2).all()


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["surface", "pegasus"])
def test_the_defaults_learn(estimator):
    problem = oche.gym.problem(Lever(), initial_policy=[0, -0.1])
    policy = oche.train(problem, estimator=estimator, steps=40, samples=60).policy
    assert expected_of_lever(problem.initial_policy, 0.075, 0) < -0.3
    assert expected_of_lever(policy, 0.075, 0) > 0.25  # The noise-free best is 0.375.


UNBOUNDED = Box(-np.inf, np.inf, (1,))


@pytest.mark.parametrize(
    ("env", "how", "words"),
    [
        ("CartPole-v1", {}, r"Discrete\(2\).*needs continuous actions"),
        (lever_with(action_space=Box(0, 3, (1,), int)), {}, "a Box of floats"),
        ("Pendlum-v1", {}, "cannot make the environment 'Pendlum-v1'.*Pendulum"),
        (gymnasium.make_vec("Pendulum-v1", 2), {}, "not a vector environment"),
        (Lever, {}, "expected a Gymnasium environment or its id"),
        (lever_with(action_space=UNBOUNDED), {}, "no bounds, so give `noise`"),
        (lever_with(observation_space=Sequence(UNBOUNDED)), {}, "so give `features`"),
        (lever_with(observation_space=Box(0, 1, (2,))), {}, "observation_space has 2"),
        (Lever(), {"noise": [1, 2]}, "noise must be one number.*has 1"),
        (Lever(), {"multiplicative": -1}, "multiplicative must be"),
        (Lever(), {"features": [1]}, "must be a function"),
        (Lever(), {"features": lambda x: 1.0}, "must return a vector"),
        (Lever(), {"features": lambda x: np.ones(1 + int(x[0]))}, "vector of 1 each time"),
        (Lever(), {"initial_policy": [1]}, r"shape \(1, 2\).*a constant 1"),
        (Lever(), {"max_steps": 0}, "max_steps"),
        (Lever(), {"noise": 0}, "noise is zero.*pegasus"),
        (lever_with(reward=lambda *_: np.nan), {}, "'response' is not finite at episode 0"),
        (lever_with(reward=lambda *_: np.ones(2)), {}, "must be one number, not 2"),
        (
            lever_with(
                observation=lambda self: np.array([np.inf if self.time == 2 else 0]),
                step=lambda self, _: Lever.step(self, np.float32([0])),
            ),
            {},
            "observation that is not finite, first at episode 0, step 2",
        ),
    ],
)
def test_what_cannot_work_is_refused(env, how, words):
    with pytest.raises(oche.OcheError, match=words):
        oche.train(oche.gym.problem(env, **how), steps=1, samples=10)


def test_an_endless_episode_and_a_log_that_is_too_large_are_refused():
    endless = lever_with(step=lambda self, _: (np.zeros(1), 0.0, False, False, {}))
    with pytest.raises(oche.OcheError, match="give `max_steps`"):
        oche.evaluate(oche.gym.problem(endless), [0, 0])
    with pytest.raises(oche.OcheError, match="over the limit of 2 GB; use fewer"):
        oche.throw(oche.gym.problem("Pendulum-v1"), np.zeros(4), 1_000_000)
