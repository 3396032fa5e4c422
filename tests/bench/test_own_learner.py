"""A learner of one's own: `drone_vec_env`, `from_sb3`, and `flockopt train` on a user's task."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from support import manual_script, measure, scenario

import flockopt


def homing(rows):
    """The first vector of a row is the way to the drone's place."""
    return np.clip(2 * rows[:, :3], -1, 1)


def test_each_drone_is_a_stream_that_sees_the_same_in_a_turned_and_shifted_world():
    seen = []
    for turn, shift in ((np.eye(2), 0.0), (np.array([[0.6, -0.8], [0.8, 0.6]]), 3.0)):
        starts = np.array([[-0.4, 0], [0.4, 0.1]]) @ turn.T + shift
        env = flockopt.drone_vec_env(scenario(starts.tolist(), starts[::-1].tolist()), 3, seed=0)
        assert isinstance(env, VecEnv)
        assert env.num_envs == 6
        seen.append(env.reset())
    assert seen[0][0, :3] == pytest.approx([np.hypot(0.8, 0.1), 0, 0], abs=1e-5)
    assert seen[0] == pytest.approx(seen[1], abs=1e-4)


def test_a_drone_is_paid_for_its_own_action():
    env = flockopt.drone_vec_env(scenario([[0, 0], [0, 3]], [[2, 0], [2, 3]]), 1, seed=0)
    env.reset()
    rewards = [env.step(np.array([[1.0, 0, 0], [-1.0, 0, 0]]))[1] for _ in range(3)]
    assert rewards[-1][0] > rewards[-1][1] + 0.03


@pytest.mark.parametrize("action", [np.zeros((3, 3)), np.full((4, 3), np.nan)])
def test_bad_actions_are_refused(action):
    env = flockopt.drone_vec_env("swap", 1, num_drones=4)
    env.reset()
    with pytest.raises(flockopt.InputError, match=r"shape|NaN"):
        env.step(action)


def test_a_function_and_a_module_fly_alike():
    env = flockopt.drone_vec_env("swap", 1)
    module = torch.nn.Linear(env.observation_space.shape[0], 3, bias=False)
    module.weight.data = 2 * torch.eye(3, module.in_features)
    apart = scenario([[0, 0], [0, 3]], [[2, 1], [-1, 2]], duration=8)
    flights = [flockopt.fly(apart, flockopt.from_sb3(each), physics="fast", safety=False) for each in (homing, module)]
    assert flights[0].metrics["success"]
    assert flights[0]["position"] == pytest.approx(flights[1]["position"], abs=1e-4)


@pytest.mark.parametrize(("learner", "normalized"), [(PPO, False), (PPO, True), (SAC, False)])
def test_a_model_commands_in_flight_what_it_predicts_in_training(learner, normalized):
    eastwards = scenario([[0, 0], [0, 0.6]], [[2, 0], [2, 0.6]])  # so each drone's frame is the world's
    env = flockopt.drone_vec_env(eastwards, 1, seed=0)
    env = VecNormalize(env) if normalized else env
    model = learner("MlpPolicy", env, seed=0, **({"buffer_size": 500} if learner is SAC else {"n_steps": 32}))
    model.learn(64)
    env.training = False
    expected = model.predict(env.reset(), deterministic=True)[0]
    flown = flockopt.make_env(eastwards, physics="fast")
    action = flockopt.make_controller(flockopt.from_sb3(model), flown, safety=False)(flown.reset(seed=0)[0])
    assert np.abs(expected[:, :2]).max() > 1e-3
    assert action[:, :2] == pytest.approx(expected[:, :2], abs=1e-4)


def test_a_policy_of_the_wrong_shape_is_refused():
    with pytest.raises(flockopt.InputError, match="actions of shape"):
        measure("swap", flockopt.from_sb3(lambda rows: rows[:, :2]))


def test_the_manuals_learner_enters_a_benchmark(tmp_path, monkeypatch, no_report):
    """tests/acceptance/sweep_learning.py trains it in full."""
    script = manual_script("training.md")
    assert len(script.splitlines()) <= 20
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(script.replace("2_000_000", "10_000").replace("seeds=100", "seeds=2, workers=1"), names)
    assert [(entry["controller"], entry["errors"]) for entry in names["results"].summary] == [("PPO", 0), ("dmpc", 0)]


def test_the_vector_environment_reports_each_drones_reward():
    envs = gym.make_vec("flockopt/Track-v0", 2, scenario="open", physics="fast")
    envs.reset(seed=0)
    _, reward, *_, info = envs.step(np.zeros(envs.action_space.shape, np.float32))
    assert np.ptp(info["rewards"], axis=1).min() > 0
    assert info["rewards"].mean(axis=1) == pytest.approx(reward)


def test_torchrl_takes_the_vector_environment():
    from torchrl.envs import GymWrapper

    envs = gym.make_vec("flockopt/Track-v0", 2, autoreset_mode="Disabled", duration=0.25, physics="fast")
    assert GymWrapper(envs).rollout(30, break_when_any_done=False).shape == (2, 30)


def test_a_drone_on_a_goal_is_paid_to_stay_and_a_newcomer_to_hurry_to_the_free_one():
    row = scenario([[0, 0], [-1, 0.3]], [[0, 0], [3, 0]], task="assign")  # the cheapest matching would move both up
    pay = []
    for speed in (0.0, 0.5, 1.0):
        env = flockopt.drone_vec_env(row, 1, seed=0, duration=1000)
        env.reset()
        pay.append([env.step(np.array([[0, 0, 0], [speed, 0, 0]]))[1] for _ in range(2)][-1])
    assert pay[0][0] == pytest.approx(0, abs=1e-3)
    assert pay[0][1] < pay[1][1] < pay[2][1]
