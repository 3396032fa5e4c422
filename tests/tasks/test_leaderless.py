"""Aggregative tasks, and `watch` and `assign` with no leader."""

import dataclasses
import runpy

import numpy as np
import pytest
from support import ROOT, measure, scenario

import flockopt
from flockopt import memory, optim
from flockopt.envs import FlockVectorEnv
from flockopt.scripts.examples.extra import Extra

METHODS = ["barrier", "finite-time", "projection", "gradient-tracking", "admm", Extra]
FENCE = {"geofence": [[-3, -3, 0], [3, 3, 4]]}
DT = 1 / 48
BAD = {"loss": 0.3, "delay": DT}


class Census(flockopt.Task):
    """Each drone has one option, its offset, so the sum is known."""

    problem = "aggregative"
    vectorized = True

    def options(self, row):
        return row["offset"][..., None, :2]


@pytest.mark.parametrize(
    ("method", "links"), [("gradient-tracking", {}), ("projection", {}), ("admm", BAD), ("finite-time", BAD)], ids=str
)
def test_each_drone_tracks_its_groups_sum_as_the_team_splits_and_joins(method, links):
    team = flockopt.make_env("open", task=Census, physics="fast", graph="line", **links).unwrapped.team
    team = dataclasses.replace(team, outages=True, rounds=5)
    policy, obs = flockopt.make_controller(method, team, safety=False), team.blank_observation()
    obs["offset"][:, 0] = terms = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
    line, step = obs["link_id"].copy(), 0
    for groups in ([[0, 1], [2], [3, 4]], [[0, 1, 2, 3, 4]]):
        label = np.array([next(g for g, group in enumerate(groups) if i in group) for i in range(5)])
        obs["link_id"][:] = np.where(label[line] == label[:, None], line, -1)
        for _ in range(4 * 48):
            obs["time"][:] = step * DT
            policy(obs)
            step += 1
        assert policy.totals[:, 0] == pytest.approx(np.bincount(label, terms)[label], abs=0.25)


class Perches(flockopt.Task):
    problem = "aggregative"
    places = 1.5 * np.array([[np.cos(angle), np.sin(angle)] for angle in range(6)])

    def options(self, row):
        return self.places

    def contribution(self, row):
        return lambda x: (self.places == x).all(axis=1)

    def capacity(self, row):
        return 1

    def cost(self, row):
        return lambda x: np.sum((x - [1.0, 1.0]) ** 2)

    def success(self, state):
        return (np.linalg.norm(state.position[:, None, :2] - self.places, axis=2) < 0.1).any(axis=0).sum() == 5


@pytest.mark.parametrize("controller", ["admm", "central"])
def test_a_task_shares_out_options_that_all_drones_want_alike(controller):
    assert measure("open", controller, task=Perches, duration=7, rounds=3)["success"]


def test_the_example_follows_its_optimum_and_stands_in_the_manual():
    path = ROOT / "examples/escort.py"
    assert path.read_text(encoding="utf-8") in (ROOT / "docs/aggregative.md").read_text(encoding="utf-8")
    task = runpy.run_path(str(path))["Escort"]
    assert measure("open", "finite-time", task=task, duration=1.5)["reference_error"] < 0.03


class Apart(flockopt.Task):
    """The variable is a distance along x. The drones' sum is wanted at 6, and none may pass 2."""

    problem = "aggregative"
    variables = 1

    def cost(self, row):
        return lambda x: (x[0] - row["offset"][1] - 1) ** 2

    def shared_cost(self, row):
        return lambda total: (total[0] - 6) ** 2

    def constraints(self, row):
        return [optim.Box(-np.inf, 2.0)]

    def place(self, y, row):
        return [y[0], row["offset"][1] + 1]


def test_the_flown_and_the_scored_optimum_are_the_closed_forms():
    starts = [[1, 0], [1.5, 1], [2, 2]]
    source = scenario(starts, task=Apart, drones={"formation": [[0, -1], [0, 0], [0, 1]]}, duration=2)
    flight = flockopt.fly(source, physics="fast")
    best = np.array([[1.0, 0], [2.0, 1], [2.0, 2]])  # x_i = i + (6 - total), up to 2
    assert flight["optimal_position"][-1, :, :2] == pytest.approx(best, abs=1e-4)
    assert flight["position"][-1, :, :2] == pytest.approx(best, abs=0.03)
    assert max(flight.metrics[name] for name in ("reference_error", "disagreement", "violation")) < 0.01


def test_check_task_finds_a_vectorized_hook_that_mixes_rows():
    class Peeking(Census):
        def cost(self, row):
            return lambda x: np.sum((x - row["position"][:, :2].mean(axis=0)) ** 2, axis=-1)

    flockopt.check_task(Census)
    with pytest.raises(AssertionError, match="other drones' rows"):
        flockopt.check_task(Peeking)
    with pytest.raises(flockopt.InputError, match='belongs to problem = "aggregative"'):
        flockopt.make_env(task=type("Wrong", (Census,), {"problem": "consensus"}))


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("method", METHODS)
def test_a_method_splits_drones_that_all_see_the_same_targets(method):
    ends = [[4, 0], [-2, 3.5], [-2, -3.5]]
    targets = [{"waypoints": [[0, 0.1 * x, 0.1 * y], [10, x, y]]} for x, y in ends]
    source = scenario([[0.8, 0], [0.8, 0.3], [0.8, -0.3]], task="watch", targets=targets, duration=7)
    flight = flockopt.fly(source, method, physics="fast", safety=False, on_collision="continue", rounds=3)
    assert flight["coverage"][-1] == 1 and flight.metrics["coverage"] > 0.9


@pytest.mark.parametrize("method", ["admm", "projection"])
def test_ties_are_no_obstacle(method):
    source = scenario([[0, 0.5 * k] for k in range(3)], [[1 + 0.5 * k, 0] for k in range(3)], task="assign", duration=7)
    assert measure(source, method)["success"]


@pytest.mark.parametrize("controller", ["assign", "admm", "flood", "cbaa", "local"])
def test_goals_outside_the_geofence_or_walled_in_are_left_alone(controller):
    sides = [([1, 1.5], [1.2, 0.1]), ([1, 0.5], [1.2, 0.1]), ([0.5, 1], [0.1, 1.2]), ([1.5, 1], [0.1, 1.2])]
    walls = [{"shape": "box", "center": [*center, 1], "size": [*size, 2]} for center, size in sides]
    goals = [[3.5, 0], [1, 1], [0, -2], [2, -2]]
    keys = {"task": "assign", "obstacles": walls, "known_map": True, "conditions": FENCE, "duration": 5}
    assert measure(scenario([[2, 0], [0, 0]], goals, **keys), controller)["success"]


def test_a_spare_drone_takes_the_goal_of_one_that_drops_out():
    network = {"graph": "ring", "outages": [{"drone": 0, "start": 0.5}]}
    source = scenario([[0, 0], [0, 1], [-1, 2], [0, 3]], [[2, 0], [2, 1], [2, 3]], task="assign", network=network)
    assert measure(source, "admm", duration=8)["success"]


@pytest.mark.parametrize("controller", ["watch", "admm"])
def test_the_search_covers_every_height_of_the_geofence(controller):
    fence = {"geofence": [[-1.5, -1.5, 0], [1.5, 1.5, 4]]}
    source = scenario([[0, 0, 1], [0.5, 0, 1]], [[1, 1, 3.7]], task="watch", conditions=fence, duration=12)
    assert measure(source, controller)["found"] == 1


@pytest.mark.parametrize("name", ["outnumbered", "matching"])
def test_traffic_does_not_grow_with_the_team(name):
    def bytes_sent(drones, targets):
        env = flockopt.make_env(name, physics="fast", num_drones=drones, **{"course.targets": targets})
        policy, obs = flockopt.make_controller("finite-time", env, safety=False), env.reset(seed=0)[0]
        for _ in range(48):
            policy(obs)
            obs = env.step(np.zeros((drones, 3)))[0]
        return policy.bytes_sent.mean()

    few = bytes_sent(8, 4)
    assert bytes_sent(32, 4) <= 1.1 * few
    assert few < bytes_sent(8, 12) <= 3 * few


@pytest.mark.parametrize(("name", "controller"), [("scarce", "admm"), ("matching", "projection")])
def test_a_world_that_starts_over_disturbs_no_other(name, controller):
    envs, env = FlockVectorEnv(2, name, threads=1), flockopt.make_env(name, physics="fast")
    batch, single = (flockopt.make_controller(controller, each, safety=False) for each in (envs, env))
    observations, observation = envs.reset(seed=4)[0], env.reset(seed=4)[0]
    for step in range(60):
        if step == 20:
            observations = envs.reset(options={"reset_mask": np.arange(2) == 1})[0]
        actions, action = batch(observations), single(observation)
        assert actions[0] == pytest.approx(action, abs=1e-4)
        observations, observation = envs.step(actions)[0], env.step(action)[0]


def test_traffic_keeps_to_a_scarce_bandwidth():
    metrics = measure("scarce", "finite-time", duration=4, safety=False, on_collision="continue")
    assert 1000 < metrics["bytes_per_second"] <= flockopt.make_env("scarce").unwrapped.team.controller_bandwidth


@pytest.mark.parametrize(("name", "controller"), [("hall", "local"), ("hall", "cmommt"), ("matching", "local")])
def test_the_silent_baselines_send_nothing(name, controller):
    assert measure(name, controller, duration=1, safety=False, on_collision="continue")["bytes_per_second"] == 0


@pytest.mark.parametrize("drones", [[[-0.2, 0], [9, 0], [9, 9]], [[-0.2, 0], [1.0, 0], [9, 0]]], ids=["alone", "two"])
def test_local_leaves_other_targets_to_the_drones_that_it_cannot_sense(drones):
    """There is a drone for each target, so none stands between two, and none leaves to search for the third."""
    targets = np.array([[0, 0], [0.8, 0], [9, 0]])
    source = scenario(drones, targets.tolist(), "watch", {"target_range": 1.5, "sensing_range": 1.5}, duration=3)
    end = flockopt.fly(source, "local", physics="fast")["position"][-1, :, :2]
    near = np.array(drones)[:, 0] < 2
    assert end[near] == pytest.approx(targets[: near.sum()], abs=0.1)


def test_local_remembers_which_goals_are_taken():
    source = scenario([[0, 0], [-0.5, 0]], [[0.5, 0], [4, 0]], task="assign", duration=8)
    assert measure(source, "local")["success"]


@pytest.mark.parametrize(("task", "controller"), [("watch", "watch"), ("assign", "assign"), ("assign", "admm")])
def test_a_team_that_would_not_fit_into_memory_is_refused_at_once(task, controller, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**27)
    team = flockopt.Team(task=task, num_drones=2000, num_targets=100, target_range=1.5, edges=None)
    with pytest.raises(flockopt.InputError, match=r"2,000 drones and 100 targets, needs about [\d.]+ GiB"):
        flockopt.make_controller(controller, team, safety=False)(team.blank_observation())


def test_so_is_an_observation_that_would_not(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**27)
    with pytest.raises(flockopt.InputError, match=r"observation of 1,000 drones needs about [\d.]+ GiB"):
        flockopt.make_env("open", task="assign", physics="fast", num_drones=1000)


@pytest.mark.parametrize("gains", [{"rate": 0}, {"send_threshold": -1}, {"penalty": 1}], ids=str)
def test_bad_gains_are_refused(gains):
    with pytest.raises(flockopt.FlockoptError, match=next(iter(gains))):
        flockopt.make_controller("projection", flockopt.make_env("hall", physics="fast"), **gains)
