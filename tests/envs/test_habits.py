"""What people do with Gymnasium's own environments works on these."""

import copy
import multiprocessing
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from support import ROOT, hold, scenario

import flockopt
from flockopt.envs.batch import resources

ID = "flockopt/Track-v0"
CLONES = [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]
PAIR = {"starts": [[0, 0, 1], [1, 0, 1]], "duration": 8}


def steps(env, seed, count=20):
    rng = np.random.default_rng(seed)
    return [env.step(rng.uniform(-1, 1, env.action_space.shape)) for _ in range(count)]


def flown(env, observation, count):
    policy = flockopt.make_controller("direct", env, safety=False)
    for _ in range(count):
        observation, *_, info = env.step(policy(observation))
    return observation, info


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("physics", ["pybullet", "fast"])
def test_a_copy_goes_on_from_the_same_state_on_its_own(physics, clone):
    keys = {"physics": physics, "position_noise": 0.01, "render_mode": "rgb_array"}
    env, reference = (flockopt.make_env("moving-obstacles", **keys) for _ in range(2))
    for each in (env, reference):
        each.reset(seed=0)
        steps(each, 1)
    env.render()
    twin, stray, expected = clone(env), clone(env), steps(reference, 2)
    steps(stray, 3)
    stray.reset(seed=5)
    stray.close()
    assert data_equivalence(steps(env, 2), expected, exact=True)
    env.close()
    assert steps(twin, 2)[-1][0]["position"] == pytest.approx(expected[-1][0]["position"], abs=1e-6)
    assert data_equivalence(twin.reset(), reference.reset(), exact=True)
    assert np.array_equal(twin.render(), reference.render())


@pytest.mark.parametrize("clone", CLONES)
def test_a_threaded_batch_survives_a_copy(clone):
    envs = gym.make_vec(ID, 4, threads=2, duration=0.5)
    envs.reset(seed=0)
    steps(envs, 1)
    twin, expected = clone(envs), steps(envs, 2)
    envs.close()
    assert data_equivalence(steps(twin, 2), expected, exact=True)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_threaded_batch_survives_a_fork():
    envs, context = gym.make_vec(ID, 4, threads=2), multiprocessing.get_context("fork")
    envs.reset(seed=0)
    steps(envs, 1)
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: (theirs.send(steps(envs, 2)[-1][1]), envs.close()), daemon=True)
    child.start()
    assert ours.poll(60)
    assert np.array_equal(ours.recv(), steps(envs, 2)[-1][1])
    child.join(60)
    assert child.exitcode == 0


def test_reset_options_last_for_one_episode_and_are_flown():
    env = flockopt.make_env(scenario(**PAIR), physics="fast")
    start, goals = np.array([[0, 2, 1], [1, 2, 1]]), [[0, 3], [[0, 1, 2, 1], [1, 1.5, 2, 1], [2, 2, 2, 1]]]
    observation, _ = env.reset(seed=0, options={"start": start, "targets": goals})
    assert observation["position"] == pytest.approx(start)
    assert env.unwrapped.resolved_scenario().drones.start[1] == (1, 2, 1)
    flown(env, observation, 48)
    assert env.unwrapped.state.target_position == pytest.approx(np.array([[0, 3, 1], [1.5, 2, 1]]))
    observation, info = flown(env, observation, 7 * 48)
    assert info["is_success"]
    assert observation["position"] == pytest.approx(np.array([[0, 3, 1], [2, 2, 1]]), abs=0.01)
    fresh = flockopt.make_env(scenario(**PAIR), physics="fast")
    assert data_equivalence(
        [env.reset(seed=1), steps(env, 0, 99)], [fresh.reset(seed=1), steps(fresh, 0, 99)], exact=True
    )


@pytest.mark.parametrize("name", flockopt.list_scenarios())
def test_every_scenario_takes_its_own_starts_and_goals_as_options(name):
    env = flockopt.make_env(name, physics="fast").unwrapped
    env.reset(seed=0)
    start, goals = env.state.position, env.state.target_position
    env.reset(seed=0, options={"start": start[::-1]})
    assert np.array_equal(env.state.position, start[::-1])
    env.reset(seed=0, options={"targets": goals[::-1]})
    if name != "evaders":  # which flee from wherever they are put
        hold(env, [0, 0, 0], 2)
    assert env.state.target_position == pytest.approx(goals[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strat": []}, "Did you mean 'start'"),
        ({"start": [[0, 0, 1]]}, "each of the 2 drones"),
        ({"start": [[0, 0, 1], [0.01, 0, 1]]}, "overlap"),
        ({"start": [[0, 0, 1], [np.nan, 0, 1]]}, "finite"),
        ({"targets": [[0, 0, 1]] * 3}, "each of the 2 targets"),
        ({"targets": [0, 0]}, "each of the 2 targets"),
        ({"targets": [[0, 0, 1], "home"]}, "must be a point"),
        ("start", "must be a dict"),
    ],
)
def test_bad_options_are_refused_by_every_face(options, message):
    for env in (
        flockopt.make_env(scenario(**PAIR), physics="fast"),
        flockopt.parallel_env(scenario(**PAIR), physics="fast"),
        flockopt.envs.FlockVectorEnv(3, scenario(**PAIR)),
    ):
        with pytest.raises(flockopt.InputError, match=message):
            env.reset(options=options)


def test_each_world_of_a_batch_can_have_its_own_options():
    envs, single = gym.make_vec(ID, 2, scenario="forest"), flockopt.make_env("forest", physics="fast")
    targets = np.array([[[1, 1, 1]], [[2, -1, 1]]])
    envs.reset(seed=0)
    envs.reset(seed=3, options={"targets": targets, "reset_mask": np.array([False, True])})
    single.reset(seed=4, options={"targets": targets[1]})
    ours, theirs = (
        hold(single, [0.2, 0, 0], 9)[0],
        [envs.step(np.tile([0.2, 0, 0], (2, 5, 1))) for _ in range(9)][-1][0],
    )
    assert theirs["position"][1] == pytest.approx(ours["position"])
    assert envs.state.target_position[1] == pytest.approx(np.tile([2, -1, 1], (5, 1)))
    assert envs.state.target_velocity[0].any()


def test_set_target_changes_a_goal_in_flight():
    moving = [{"waypoints": [[0, 0, 0, 1], [3, 0, 1, 1], [6, 0, 2, 1]]}, {"waypoints": [[0, 1, 0, 1]]}]
    env = flockopt.make_env(scenario(**PAIR, targets=moving), physics="fast").unwrapped
    with pytest.raises(flockopt.InputError, match="reset"):
        env.set_target(0, [0, 0])
    observation, _ = flown(env, env.reset(seed=0)[0], 160)
    with warnings.catch_warnings(action="error"):
        env.set_target(0, [-1, 1])
    observation, info = flown(env, observation, 8 * 48 - 160)
    assert info["is_success"]
    assert observation["position"] == pytest.approx(np.array([[-1, 1, 1], [1, 0, 1]]), abs=0.02)
    for k, position, message in ((2, [0, 0], "numbered 0 to 1"), (0, 1, "must be"), (0, [np.nan, 0], "finite")):
        with pytest.raises(flockopt.InputError, match=message):
            env.set_target(k, position)
    with pytest.warns(UserWarning, match="planar"):
        env.set_target(1, [1, 0, 2])
    env.reset()
    assert env.state.target_position == pytest.approx(np.array(PAIR["starts"]))


def test_set_target_in_a_batch():
    envs = flockopt.envs.FlockVectorEnv(3, scenario(**PAIR))
    envs.reset(seed=0)
    envs.set_target(0, [[0, 1], [0, 2], [0, 3]])
    envs.set_target(1, [5, 5, 1], world=2)
    assert envs.step(np.zeros((3, 2, 3)))[0]["target_center"][..., 1].tolist() == [[1, 0], [2, 0], [3, 5]]


def same_info(ours, theirs):
    blank = {key for key in ("first_contact", "is_success") if key in theirs and key not in ours}
    assert not any(theirs[key].any() for key in blank)
    theirs = {key: value for key, value in theirs.items() if key.removeprefix("_") not in blank}
    for key in theirs.keys() & {"first_contact", "is_success"}:  # a single environment lists them while they are blank
        given = ours[f"_{key}"]
        assert (ours[key][given].tolist(), any(theirs[key][~given])) == (theirs[key][given].tolist(), False)
        theirs |= {key: ours[key], f"_{key}": given}
    assert set(ours) - {"rewards", "_rewards"} == set(theirs)  # only a vector has each drone's reward
    for key, value in theirs.items():
        if isinstance(value, dict):
            same_info(ours[key], value)
        else:
            assert ours[key].dtype == value.dtype, key
            assert all(data_equivalence(a, b, exact=True) for a, b in zip(ours[key], value, strict=True)), key


@pytest.mark.parametrize(
    "keys", [{"duration": 2}, {"max_episode_steps": 90}, {"duration": 2, "on_collision": "continue"}]
)
def test_infos_masks_and_time_limits_are_those_of_gymnasiums_own_vector(keys):
    keys, mode = {"physics": "fast", **keys}, AutoresetMode.SAME_STEP
    native = gym.make_vec(ID, 3, autoreset_mode=mode, **keys)
    sync = gym.vector.SyncVectorEnv([lambda: flockopt.make_env("open", **keys)] * 3, autoreset_mode=mode)
    observation, info = native.reset(seed=0)
    same_info(info, sync.reset(seed=0)[1])
    seen = set()
    for _ in range(100):
        action = np.zeros((3, 5, 3))
        action[1] = np.sign(observation["position"][1].mean(axis=0) - observation["position"][1])
        (observation, *ours, info), (_, *theirs, expected) = native.step(action), sync.step(action)
        assert np.allclose(ours, theirs)
        same_info(info, expected)
        seen |= {*info.get("final_info", ()), *["truncated"] * int(ours[2].any())}
    assert {"first_contact", "truncated"} <= seen
    same_info(*(envs.reset(options={"reset_mask": np.array([False, True, False])})[1] for envs in (native, sync)))


@pytest.mark.parametrize("source", ["forest", ROOT / "tests/data/scenario.toml", flockopt.load_scenario("open")])
def test_a_spec_goes_to_json_and_back(source):
    for make, env in (
        (gym.make, flockopt.make_env(source, physics="fast", max_episode_steps=5, duration=3)),
        (gym.make, gym.make(ID, scenario=source, physics="fast", wind=np.array([0.1, 0, 0]))),
        (gym.make_vec, gym.make_vec(ID, 2, scenario=source, autoreset_mode=AutoresetMode.SAME_STEP)),
    ):
        again = make(EnvSpec.from_json(env.spec.to_json()))
        assert data_equivalence([env.reset(seed=0), steps(env, 0, 5)], [again.reset(seed=0), steps(again, 0, 5)])


def test_writes_to_metadata_stick_to_one_environment():
    env, other = (gym.make(ID, physics="fast") for _ in range(2))
    env.metadata["render_fps"] = 10
    assert (env.unwrapped.metadata["render_fps"], other.metadata["render_fps"]) == (10, 48)


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_make_controller_looks_through_vector_wrappers(mode):
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 2, vectorization_mode=mode, physics="fast"))
    assert flockopt.make_controller("direct", envs, safety=False)(envs.reset(seed=0)[0]).shape == (2, 5, 3)


def test_a_pybullet_batch_too_large_for_memory_is_refused_at_once(monkeypatch):
    assert resources.available_memory() > 0
    monkeypatch.setattr(resources, "available_memory", lambda: 2**28)
    with pytest.raises(flockopt.InputError, match=r"GiB .* physics='fast', or at most \d+ worlds"):
        gym.make_vec(ID, 40, physics="pybullet")
    assert gym.make_vec(ID, 40, physics="fast").num_envs == 40
