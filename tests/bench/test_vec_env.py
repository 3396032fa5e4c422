"""`drone_vec_env` keeps Stable-Baselines3's contracts, and what is trained on it flies as it was trained."""

import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize
from support import scenario

import flockopt

PAIR = scenario([[0, 0], [0, 1.5]], [[2, 0], [2, 1.5]], duration=2)  # each drone's frame is the world's
FORWARD = np.array([[1.0, 0, 0]] * 2)


class Homing:
    def predict(self, rows, **_):
        return np.clip(2 * rows[:, :3], -1, 1), None


def positions(env):
    return env.unwrapped.parts[0].worlds.state(0).position


def test_evaluation_gets_whole_episodes_with_their_returns_and_verdicts():
    env = flockopt.drone_vec_env(PAIR, 3, seed=0, duration=5)
    ends = []
    returns, lengths = evaluate_policy(
        Homing(),
        VecMonitor(env),
        12,
        return_episode_rewards=True,
        callback=lambda known, _: known["done"] and ends.append(known["info"]["is_success"]),
    )
    assert (lengths, ends) == ([40] * 12, [True] * 12)
    rows = env.reset()
    for _ in range(40):
        rows, _, _, infos = env.step(Homing().predict(rows)[0])
    assert (infos[0]["episode"]["l"], infos[0]["episode"]["r"]) == (40, pytest.approx(returns[0], rel=1e-4))


def test_staggered_worlds_end_at_different_times_and_a_cut_episode_is_not_logged():
    env = flockopt.drone_vec_env(PAIR, 30, seed=0, stagger=True)
    env.reset()
    steps = [env.step(np.zeros((60, 3))) for _ in range(15)]
    assert sum(ended.any() for _, _, ended, _ in steps) > 5
    assert not any("episode" in info or "is_success" in info for *_, infos in steps for info in infos)


def test_a_curriculum_changes_the_scenario_from_the_next_step_on():
    env = flockopt.drone_vec_env([PAIR, PAIR], 1, seed=0)
    env.reset()
    env.set_attr("max_speed", 0.2, indices=[0, 1])
    _, _, ended, infos = env.step(np.tile(FORWARD, (2, 1)))
    assert (ended.tolist(), infos[0]["TimeLimit.truncated"]) == ([True, True, False, False], True)
    speeds = [env.step(np.tile(FORWARD, (2, 1)))[0] for _ in range(12)][-1][
        :, env.observation_space.layout.indices["velocity"]
    ]
    assert speeds[:, 0] == pytest.approx([0.2, 0.2, 1, 1], abs=0.05)
    assert env.get_attr("max_speed", [0]) == [0.2]
    assert [each.drones.max_speed for each in env.get_attr("scenario")] == [0.2, 0.2, 1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("max_sped", 0.2), "max_speed"),
        (("num_drones", 3), "number of drones"),
        (("max_speed", 0.2, [0]), "all streams"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(change, message):
    env = flockopt.drone_vec_env("swap", 1, num_drones=2)
    env.reset()
    with pytest.raises(flockopt.InputError, match=message):
        env.set_attr(*change)
    assert not env.step(FORWARD)[2].any()


def test_options_hold_for_one_reset():
    env = flockopt.drone_vec_env(PAIR, 1, seed=0)
    env.set_options({"start": [[1.5, 0], [1, 1.5]]})
    assert (env.reset()[:, 0].tolist(), env.reset()[:, 0].tolist()) == ([0.5, 1], [2, 2])
    with pytest.raises(flockopt.InputError, match="start"):
        env.set_options({"starts": []})


def test_the_layouts_indices_tile_a_row():
    env = flockopt.drone_vec_env(PAIR, 1, message=2, lidar=8)
    parts = env.observation_space.layout.indices
    row = env.reset()[0]
    assert np.concatenate([np.arange(len(row))[part] for part in parts.values()]).tolist() == list(range(len(row)))
    assert (row[parts["way"]].tolist(), row[parts["lidar"]].shape) == ([2, 0, 0], (8,))


@pytest.mark.parametrize(("keys", "decisions"), [({}, 1), ({"delay": 0.2}, 2), ({"loss": 0.999999}, None)])
def test_a_message_crosses_the_links(keys, decisions):
    env = flockopt.drone_vec_env(PAIR, 1, seed=0, message=2, **keys)
    env.reset()
    action = np.array([[0, 0, 0, 0.5, -0.25], [0, 0, 0, 0.125, 1]])
    inboxes = [env.step(action)[0][:, env.observation_space.layout.indices["inbox"]] for _ in range(4)]
    assert next((k + 1 for k, inbox in enumerate(inboxes) if inbox.any()), None) == decisions
    if decisions:
        assert inboxes[-1][:, 7:9] == pytest.approx(action[::-1, 3:])
        assert inboxes[-1][:, :3] == pytest.approx(np.array([[0, 1.5, 0], [0, -1.5, 0]]), abs=1e-3)


@pytest.mark.parametrize(("bandwidth", "packets"), [(None, 8), (200, 2)])
def test_messages_are_counted_and_keep_to_the_bandwidth(bandwidth, packets):
    talker = flockopt.from_sb3(lambda rows: np.zeros((len(rows), 7)), flockopt.drone_vec_env(PAIR, 1, message=4))
    flight = flockopt.fly(PAIR, talker, physics="fast", safety=False, duration=3, bandwidth=bandwidth)
    assert flight.metrics["bytes_per_second"] == pytest.approx(packets * 4 * (5 + 4), rel=0.35)
    assert flight.metrics["bytes_per_second"] <= (bandwidth or np.inf)


@pytest.mark.parametrize("safety", [False, True])
def test_a_place_is_reached_round_a_wall_only_behind_the_planner(safety):
    wall = {"shape": "box", "center": [1, 0, 1], "size": [0.1, 1.5, 2]}
    env = flockopt.drone_vec_env(
        scenario([[0, 0]], [[2, 0]], obstacles=[wall]), 1, place=2.5, safety=safety, duration=8
    )
    rows = env.reset()
    for _ in range(64):
        rows, _, _, infos = env.step(rows[:, :3] / 2.5)
    assert infos[0]["is_success"] == safety


def stacked(env):
    return VecNormalize(VecFrameStack(env, 3))


@pytest.mark.parametrize(
    ("learner", "policy", "wrap", "keys"),
    [
        (RecurrentPPO, "MlpLstmPolicy", lambda env: env, {"message": 2}),
        (PPO, "MlpPolicy", stacked, {"place": 1.0, "safety": True}),
    ],
)
def test_a_policy_with_a_memory_flies_as_in_training_and_forgets_at_a_reset(learner, policy, wrap, keys):
    env = wrap(flockopt.drone_vec_env(PAIR, 1, seed=0, **keys))
    small = {"lstm_hidden_size": 8, "n_lstm_layers": 2} if learner is RecurrentPPO else {}
    model = learner(
        policy, env, n_steps=8, batch_size=16, n_epochs=1, seed=0, policy_kwargs={"ortho_init": False} | small
    )
    model.learn(16)
    env.training = False
    rows, state = env.reset(), None
    for _ in range(8):
        action, state = model.predict(rows, state, deterministic=True)
        rows = env.step(action)[0]
    assert np.abs(positions(env)[:, :2] - PAIR.drones.start).max() > 0.01
    flown = flockopt.make_env(PAIR, physics="fast")
    controller = flockopt.make_controller(flockopt.from_sb3(model), flown, safety=keys.get("safety", False))
    for _ in range(2):
        observation = flown.reset(seed=0)[0]
        for _ in range(48):
            observation = flown.step(controller(observation))[0]
        assert observation["position"] == pytest.approx(positions(env), abs=1e-4)


def test_missing_statistics_and_frames_are_noticed(tmp_path):
    for wrap, message in ((VecNormalize, "VecNormalize.load"), (lambda env: VecFrameStack(env, 2), "stacked frames")):
        env = wrap(flockopt.drone_vec_env("swap", 2, seed=0))
        PPO("MlpPolicy", env, n_steps=8, n_epochs=1, seed=0).learn(16).save(tmp_path / "model")
        with pytest.raises(flockopt.InputError, match=message):
            flockopt.from_sb3(PPO.load(tmp_path / "model"))
        flockopt.from_sb3(PPO.load(tmp_path / "model"), env)
