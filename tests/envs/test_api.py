import runpy
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import psutil
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test
from scipy.spatial.distance import pdist
from support import ROOT, hold, measure

import flockopt
from flockopt.envs.physics.aviary import aviary_class
from flockopt.envs.physics.client import pybullet


def rollout(env, seed, steps=60):
    results, rng = [env.reset(seed=seed)], np.random.default_rng(1)
    return results + [env.step(rng.uniform(-1, 1, env.action_space.shape)) for _ in range(steps)]


RENDERED = ("open", "house", "lookout")
ALWAYS_CHECKED = {*RENDERED, *flockopt.list_scenarios()[::3]}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name not in ALWAYS_CHECKED)) for name in flockopt.list_scenarios()],
)
def test_every_scenario_passes_gymnasiums_checker(name, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    with warnings.catch_warnings(action="error"):
        check_env(flockopt.make_env(name).unwrapped, skip_render_check=name not in RENDERED)


@pytest.mark.parametrize("task", ["Track", "Navigate", "Allocate"])
def test_each_id_has_a_default_scenario_and_rewards_that_add_up(task):
    env = gym.make(f"flockopt/{task}-v0")
    assert env.unwrapped.team.task == task.lower()
    for _, reward, _, _, info in rollout(env, 0)[1:]:
        assert reward == pytest.approx(sum(info["reward_terms"].values()))


@pytest.mark.parametrize("physics", ["pybullet", "fast"])
def test_a_seed_gives_the_same_rollout_on_fresh_and_used_environments(physics):
    keys = {
        "physics": physics,
        "on_collision": "continue",
        "position_noise": 0.01,
        "loss": 0.3,
        "delay": 0.1,
        "gust": 1,
    }
    fresh, used = (flockopt.make_env("moving-obstacles", **keys) for _ in range(2))
    observation, _ = used.reset(seed=9)
    assert hold(used, (observation["position"].mean(axis=0) - observation["position"]) / 2, 200)[1]["collisions"]
    assert data_equivalence(rollout(fresh, 3), rollout(used, 3), exact=True)
    assert not data_equivalence(rollout(fresh, 3), rollout(used, 4))


def test_environments_do_not_disturb_each_other_and_close_twice():
    expected = rollout(flockopt.make_env("forest"), 0)[-1]
    closed = flockopt.make_env("swap")
    closed.close()
    env, other, rng = flockopt.make_env("forest"), flockopt.make_env("gate"), np.random.default_rng(1)
    env.reset(seed=0)
    other.reset(seed=0)
    for _ in range(60):
        closed.close()  # its client id now belongs to another environment
        other.step(other.action_space.sample())
        last = env.step(rng.uniform(-1, 1, (5, 3)))
    assert data_equivalence(last, expected, exact=True)
    with pytest.raises(flockopt.InputError, match="closed"):
        closed.reset()


def test_import_make_step_and_close_print_nothing_and_need_no_torch():
    program = (
        "import sys, gymnasium as gym; env = gym.make('flockopt:flockopt/Track-v0', render_mode='rgb_array');"
        "import flockopt; policy = flockopt.make_controller('ppo', env); env.step(policy(env.reset(seed=0)[0]));"
        "env.render(); env.close(); env.close(); assert 'torch' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.zeros((4, 3)), r"shape \(4, 3\).*\(5, 3\)"),
        (np.zeros(15), "shape"),
        ("up", "numbers"),
        (np.where(np.eye(5, 3, -2), np.nan, 0), "drone 2 is NaN"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(action, message):
    env = flockopt.make_env("open").unwrapped
    env.reset(seed=0)
    with pytest.raises(flockopt.InputError, match=message):
        env.step(action)
    assert env.state.time == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenario": "forrest"}, "Did you mean 'forest'.*lab"),
        ({"physics": "mujoco"}, "fast, gym-pybullet-drones, pybullet"),
        ({"num_drone": 3}, "Did you mean 'num_drones'"),
        ({"scenario": "swap"}, "use flockopt/Navigate-v0"),
    ],
)
def test_unknown_names_list_the_valid_ones(keys, message):
    with pytest.raises(flockopt.InputError, match=message):
        gym.make("flockopt/Track-v0", **keys)


@pytest.mark.parametrize("resets", [200, pytest.param(2000, marks=pytest.mark.long)])
def test_resets_leave_memory_and_bodies_flat(resets):
    env = flockopt.make_env("gate", num_drones=2).unwrapped

    def after(count):
        for _ in range(count):
            env.reset()
            env.step(np.zeros((2, 3)))
        return psutil.Process().memory_info().rss, pybullet.getNumBodies(env._worlds.engine.clients[0].id)

    (memory, bodies), (later_memory, later_bodies) = after(resets // 10), after(resets)
    assert bodies == later_bodies == 1 + 2 + 2
    assert later_memory - memory < 2 * 2**20


@pytest.mark.parametrize("name", ["forest", "swap", "payload"])
def test_pettingzoo_api_and_seeding(name):
    with warnings.catch_warnings(action="error"):
        parallel_api_test(flockopt.parallel_env(name, physics="fast", duration=1), num_cycles=60)
    parallel_seed_test(lambda: flockopt.parallel_env(name, duration=1))


def test_pettingzoo_agents_get_their_rows_and_share_the_team_reward():
    team, agents = flockopt.make_env("open", physics="fast"), flockopt.parallel_env("open", physics="fast")
    team.reset(seed=0)
    agents.reset(seed=0)
    action = team.action_space.sample()
    observation, reward, *_ = team.step(action)
    rows, rewards, *_ = agents.step(dict(zip(agents.agents, action, strict=True)))
    assert rows["drone_3"] in agents.observation_space("drone_3")
    assert np.array_equal(rows["drone_3"]["position"], observation["position"][3])
    assert np.mean(list(rewards.values())) == pytest.approx(reward)
    assert agents.state() in agents.state_space


def test_the_flat_wrapper_matches_gymnasiums_flattening():
    env, flat = (
        flockopt.make_env("payload", physics="fast"),
        flockopt.FlattenTeam(flockopt.make_env("payload", physics="fast")),
    )
    env.reset(seed=0)
    flat.reset(seed=0)
    action = flat.action_space.sample()
    vector = flat.step(action)[0]
    assert vector in flat.observation_space
    assert np.array_equal(vector, gym.spaces.flatten(env.observation_space, env.step(action.reshape(6, 3))[0]))


def test_lab_flies_on_gym_pybullet_drones():
    try:
        aviary_class()
    except flockopt.UnavailableError as error:
        pytest.skip(str(error))
    assert measure("lab", physics="gym-pybullet-drones", duration=50)["success"]
    assert measure("swap", "direct", physics="gym-pybullet-drones", safety=False)["collisions"]


def test_the_example_flies_in_a_users_own_aviary(tmp_path, monkeypatch):
    try:
        aviary_class()
    except flockopt.UnavailableError:
        pytest.skip("gym-pybullet-drones is not installed")
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(ROOT / "examples/own_aviary.py")
    paths = names["logger"].states[:, :3].transpose(2, 0, 1)
    assert np.abs(paths[-1] - names["GOALS"]).max() < 0.05
    assert min(pdist(points).min() for points in paths) > 2 * names["team"].radius


def test_without_gym_pybullet_drones_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gym_pybullet_drones.envs.VelocityAviary", None)
    with pytest.raises(flockopt.UnavailableError, match=r"pip install .*github\.com"):
        flockopt.make_env("lab", physics="gym-pybullet-drones")
