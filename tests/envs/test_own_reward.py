import pickle

import gymnasium as gym
import numpy as np
import pytest

import flockopt


def eastwards(outcome):
    return outcome.state.velocity[..., 0] - outcome.slot_error


def test_every_face_pays_the_users_reward():
    action = np.tile(np.float32([0.5, 0, 0]), (5, 1))
    env = flockopt.make_env("open", physics="fast", reward=eastwards)
    envs = gym.make_vec("flockopt/Track-v0", 2, reward=f"{__file__}:eastwards")
    agents = flockopt.parallel_env("open", physics="fast", reward=eastwards)
    env.reset(seed=1), envs.reset(seed=0), agents.reset(seed=1)
    envs = pickle.loads(pickle.dumps(envs))
    for _ in range(10):
        _, reward, _, _, info = env.step(action)
        rewards = envs.step(np.stack([action, action]))[1]
        each = agents.step(dict(zip(agents.agents, action, strict=True)))[1]
    state = env.unwrapped.state
    expected = state.velocity[:, 0] - np.linalg.norm(state.position - state.optimal_position, axis=1)
    assert list(each.values()) == pytest.approx(expected)
    assert (reward, rewards[1], info["reward_terms"]["own"]) == pytest.approx([expected.mean()] * 3)


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (lambda outcome: outcome.action, r"shape \(1, 5\).*returned shape \(1, 5, 3\)"),
        (lambda outcome: None, "returned NoneType"),
        (lambda outcome: outcome.slot_error * np.nan, "NaN"),
        ("eastwards", "file.py:function"),
        (f"{__file__}:eastward", "eastwards"),
        ("absent.py:reward", "cannot load"),
    ],
)
def test_a_bad_reward_is_refused_with_its_cause(reward, message):
    with pytest.raises(flockopt.InputError, match=message):
        env = flockopt.make_env("open", physics="fast", reward=reward)
        env.reset()
        env.step(np.zeros((5, 3)))
