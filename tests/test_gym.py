"""The Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import COUPLED, SENSORS

import oche
import oche.gym


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")  # actions are torques in N·m
def test_it_passes_gymnasiums_checks_and_draws_the_throw():
    env = gymnasium.make("oche/DartThrow-v0", render_mode="rgb_array")
    check_env(env.unwrapped)
    env.reset(seed=0)
    first = env.render()
    while not env.step(np.zeros(3))[2]:
        pass
    assert first.shape == (400, 640, 3) and (env.render() != first).any()
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(3))


@pytest.mark.parametrize("noise", [{}, SENSORS | {"multiplicative": COUPLED}])
def test_the_pd_law_makes_the_very_throws_of_oche_throw(noise):
    task = oche.Task(noise=noise)
    env, history = gymnasium.make("oche/DartThrow-v0", task=task), oche.throw(task, task.initial_policy, 4, seed=9)
    for index in range(4):
        observation, _ = env.reset(seed=None if index else 9)
        for step in range(history.steps[index]):
            observation, reward, over, _, info = env.step(env.unwrapped.pd_action(task.initial_policy, observation))
            assert info["noise"] == pytest.approx(history.noise[index, step])
        assert over and (reward, info["miss"]) == pytest.approx((history.response[index], history.miss[index]))
