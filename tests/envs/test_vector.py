import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

import flockopt
from flockopt.envs import FlockVectorEnv

ROUGH = {
    "scenario": "moving-obstacles",
    "physics": "fast",
    "position_noise": 0.01,
    "target_noise": 0.02,
    "loss": 0.2,
    "gust": 1.0,
    "downwash": True,
    "range": 1.5,
}


def batch(worlds=3, **keys):
    return gym.make_vec("flockopt/Track-v0", num_envs=worlds, **ROUGH | keys)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_batch_equals_its_worlds_run_alone_across_resets(mode):
    native = batch(duration=1.5, autoreset_mode=mode)
    separate = gym.vector.SyncVectorEnv([lambda: flockopt.make_env(**ROUGH, duration=1.5)] * 3, autoreset_mode=mode)
    assert isinstance(native, flockopt.envs.FlockVectorEnv)
    assert native.metadata["autoreset_mode"] == mode
    observation = native.reset(seed=5)[0]
    assert data_equivalence(observation, dict(separate.reset(seed=5)[0]), exact=True)
    endings = np.zeros(2)
    for _ in range(200):
        action = np.sign(observation["position"].mean(axis=1, keepdims=True) - observation["position"])
        action[0] = 0
        (observation, *rest, info), (expected, *expected_rest, expected_info) = (
            native.step(action),
            separate.step(action),
        )
        assert observation in native.observation_space
        assert data_equivalence(observation, dict(expected), exact=True)
        assert np.allclose(rest, expected_rest)
        assert np.array_equal(info["slot_error"], expected_info["slot_error"])
        for ours, theirs in zip(info.get("final_obs", ()), expected_info.get("final_obs", ()), strict=True):
            assert data_equivalence(ours, theirs, exact=True)
        endings += np.sum(rest[1:], axis=1)
    assert endings.all()  # both a contact and a time limit were crossed


def test_results_do_not_depend_on_the_thread_count():
    results = []
    for threads in (1, 2, 5):
        envs, rng = batch(7, threads=threads), np.random.default_rng(0)
        envs.reset(seed=0)
        results.append([envs.step(rng.uniform(-1, 1, (7, 5, 3))) for _ in range(50)])
        envs.close()
    assert data_equivalence(results[0], results[1], exact=True)
    assert data_equivalence(results[0], results[2], exact=True)


def test_without_autoreset_worlds_are_reset_by_mask():
    envs, still = batch(duration=0.01, autoreset_mode="Disabled"), np.zeros((3, 5, 3))
    envs.reset(seed=0)
    assert envs.step(still)[3].all()
    observation, _ = envs.reset(options={"reset_mask": np.array([True, False, True])})
    assert (observation["time"][:, 0] > 0).tolist() == [False, True, False]
    with pytest.raises(flockopt.InputError, match="world 1 has ended"):
        envs.step(still)


@pytest.mark.parametrize(("name", "controller"), [("forest", "barrier"), ("lossy", "ppo"), ("swap", "dmpc")])
def test_a_controller_shared_among_threads_flies_and_counts_as_one(name, controller):
    flights = []
    for threads in (1, 3):
        envs = FlockVectorEnv(5, name, threads=threads, loss=0.3, duration=0.75)
        policy, observation = flockopt.make_controller(controller, envs), envs.reset(seed=4)[0]
        policy.reset(seed=4)
        for step in range(60):  # over the end of an episode
            policy = copy.deepcopy(policy) if step == 20 else policy
            observation = envs.step(policy(observation))[0]
        assert isinstance(policy, flockopt.SafetyFilter)
        flights.append((observation["position"], *policy.sent, policy.infeasible, policy.unreachable, policy.traffic))
    assert all(np.array_equal(alone, shared) for alone, shared in zip(*flights, strict=True))
