from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from support import PAPER_CONTROLLERS, lab_flight, measure, scenario, succeeds

import flockopt
from flockopt.controllers.assembly.registry import tasks_of

LAB = flockopt.load_scenario("lab")


@cache
def error_in_open_air(source, name):
    return measure(source, name, obstacles=[], duration=18)["slot_error"]


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["barrier", "finite-time"])
def test_the_papers_formation_is_held_to_a_tenth_of_a_millimetre(name):
    rollout = flockopt.fly("open", name, formation=LAB.drones.formation)
    assembled = rollout["time"] > 15
    assert rollout.metrics["success"]
    assert np.sqrt(np.mean(rollout["center_error"][assembled] ** 2)) < 1e-4


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", PAPER_CONTROLLERS)
@pytest.mark.parametrize(
    "keys",
    [
        {"num_drones": 3},
        {"num_drones": 12, "graph": "line"},
        {"num_drones": 8, "graph": "random", "planar": False, "targets.0.climb": 0.3},
    ],
)
def test_every_algorithm_tracks_in_open_air(name, keys):
    metrics = measure("open", name, duration=21, **keys)
    assert metrics["success"]
    assert metrics["center_error"] < 0.01
    assert metrics["slot_error"] < 0.05


def test_directed_tracking_follows_on_a_long_one_way_ring():
    metrics = measure("open", "directed-tracking", num_drones=12, directed=True)
    assert metrics["center_error"] < 0.01
    assert metrics["slot_error"] < 0.05


def test_lab_is_flown_without_contact_and_tracked_again_after_each_detour():
    rollout = lab_flight()
    time, error = rollout["time"], rollout["center_error"]
    assert rollout.metrics["success"]
    assert not rollout.contacts
    for detour, after in (((20, 30), (45, 55)), ((66, 78), (93, 100))):
        assert error[(time > detour[0]) & (time < detour[1])].max() > 0.2
        assert error[(time > after[0]) & (time < after[1])].max() < 1e-3
    assert np.max(rollout["slot_error"] - error, where=time > 5, initial=0) < 0.01  # it detours as one


def test_the_barrier_alone_keeps_a_drone_off_an_obstacle_and_direct_does_not():
    target = [{"waypoints": [[0, 0, 0.1, 1], [16, 4, 0.1, 1]]}]
    source = scenario(
        [[0, 0, 1]],
        task="track",
        targets=target,
        duration=18,
        obstacles=[{"shape": "cylinder", "center": [2, 0], "radius": 0.3}],
    )
    flockopt.assert_collision_free_tracking("barrier", source, safety=False)
    with pytest.raises(AssertionError, match=r"direct, seed 0: drone 0 hit obstacle 0 at t = 6\.6\d\d s"):
        flockopt.assert_collision_free_tracking("direct", source, safety=False)


def test_the_assertion_also_fails_on_poor_tracking():
    with pytest.raises(AssertionError, match="from its slot"):
        flockopt.assert_collision_free_tracking("direct", physics="fast", duration=5)
    with pytest.raises(AssertionError, match="slot error"):
        flockopt.assert_collision_free_tracking("consensus", physics="fast", max_slot_error=1e-3, duration=10)


@pytest.mark.thinned(every=8)
@pytest.mark.parametrize("name", flockopt.list_scenarios())
def test_every_scenario_is_flown_by_its_default_controller(name):
    assert lab_flight().metrics["success"] if name == "lab" else succeeds(name, seed=7)


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize("name", ["forest", "gate", "directed", "swap", "escort", "payload"])
@pytest.mark.parametrize("keys", [{"num_drones": 11}, {"num_drones": 3, "planar": False, "targets.0.climb": 0.3}])
def test_scenarios_scale_and_leave_the_plane(name, keys):
    assert succeeds(name, **keys)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("central", "escort"),
        ("central", "payload"),
        ("graph-qp", "escort"),
        ("allocation", "payload"),
        ("consensus", "escort"),
    ],
)
def test_navigate_and_allocate_are_solved_where_flying_direct_is_not(name, source):
    assert error_in_open_air(source, name) < 0.03 < 0.1 < error_in_open_air(source, "direct")


def test_the_linear_baseline_allocates_roughly():
    assert error_in_open_air("payload", "consensus") < 0.6 * error_in_open_air("payload", "direct")


def scenario_of(controller, tracked):
    if "track" in tasks_of(controller):
        return tracked
    return {"navigate": "tether", "watch": "hall", "assign": "matching"}.get(tasks_of(controller)[0], tracked)


@pytest.mark.thinned(every=4)
@pytest.mark.parametrize("name", flockopt.list_controllers())
def test_bad_links_leave_every_controller_finite_and_clear(name):
    metrics = measure(scenario_of(name, "lossy"), name, loss=0.3, delay=0.1, duration=12)
    assert metrics["collisions"] == 0
    bound = {"admm": 0.05, "assign": 3, "cbaa": 3, "local": 4, "cmommt": 4}.get(name, 2)
    assert (metrics["slot_error"] or metrics["estimate_error"]) < bound


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["barrier", "finite-time", "allocation", "admm", "central"])
@pytest.mark.parametrize(
    "keys",
    [
        {"outages": [{"drone": 1, "start": 6}]},
        {"outages": [{"drone": 1, "start": 3, "end": 6}, {"link": [2, 3], "start": 8}]},
        {"range": 1.5},
        {"num_drones": 8, "targets": [{"waypoints": [[0, 0, 0], [30, 6, 2]]}] * 2},
    ],
    ids=["drone lost", "drone back", "range", "six sense nothing"],
)
def test_the_team_copes_with_changing_links_and_blind_drones(name, keys):
    metrics = measure("open", name, **keys)
    assert metrics["success"]
    assert metrics["final_error"] < 0.05


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize("name", ["barrier", "admm"])
@pytest.mark.parametrize(
    "keys",
    [
        {"num_drones": 4, "preset": "mocap", "loss": 0.3, "delay": 0.1},
        {"num_drones": 12, "loss": 0.3, "delay": 0.1},
        {"num_drones": 6, "delay": 0.5},
        {"num_drones": 12, "rounds": 1},
    ],
    ids=str,
)
def test_a_team_settles_on_a_target_that_one_drone_senses_however_slow_the_links(name, keys):
    metrics = measure("open", name, duration=35, targets=[{"waypoints": [[0, 0, 0], [5, 1, 0]]}], **keys)
    assert metrics["success"]
    assert metrics["final_error"] < 0.02


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["barrier", "admm", "gradient-tracking", "central", "direct"])
def test_a_team_that_senses_no_target_stays_nearby(name):
    rollout = flockopt.fly(
        scenario([[0, 0], [1, 0], [0, 1]], [[50, 0]], task="track", duration=8), name, physics="fast", target_range=1
    )
    assert not rollout.contacts
    assert np.abs(rollout["position"][..., :2]).max() < 2.5
    assert np.abs(rollout["velocity"][-1]).max() < 0.01


def test_traffic_is_counted_for_each_link():
    metrics = measure("open", "barrier", duration=1, rounds=4, predict=False)
    assert (metrics["messages_per_second"], metrics["floats_per_second"]) == pytest.approx((2 * 4 * 48, 2 * 4 * 48 * 3))
    assert measure("open", "direct", duration=1)["messages_per_second"] == 0


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", np.roll(flockopt.list_controllers(), -1).tolist())  # test_benchmark.py has the others
def test_a_controller_drives_a_batch_as_it_drives_each_world(name):
    keys = {"scenario": scenario_of(name, "forest"), "physics": "fast", "duration": 0.5}
    envs, env = gym.make_vec("flockopt/Task-v0", 3, **keys), flockopt.make_env(**keys)
    batch, single = flockopt.make_controller(name, envs), flockopt.make_controller(name, env)
    observations, observation = envs.reset(seed=4)[0], env.reset(seed=5)[0]
    for step in range(45):
        if step == 12:  # world 1 starts over while the others fly on
            observations, observation = envs.reset(options={"reset_mask": np.arange(3) == 1})[0], env.reset()[0]
            single.reset()
        actions, action = batch(observations), single(observation)
        assert actions[1] == pytest.approx(action, abs=1e-4)
        observations = envs.step(actions)[0]
        observation = env.reset()[0] if observation["time"][0] >= 0.5 else env.step(action)[0]
