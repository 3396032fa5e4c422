"""Teams whose drones differ in size, speed, ranges and airframe."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import hold, scenario
from test_airframes import HEAVY

import flockopt

ROW = [[0, 0, 1], [0.6, 0, 1], [1.4, 0, 1]]


def test_the_scalar_fields_are_safe_to_assume_of_every_drone():
    lists = {"radius": [0.06, 0.15], "max_speed": [2, 1], "sensing_range": [1, 3], "braking": [2, 3], "lag": [0.3, 0.3]}
    team = flockopt.Team(task="navigate", num_drones=3, edges=None, per_drone=lists)
    assert (team.radius, team.max_speed, team.sensing_range, team.braking, team.lag) == (0.15, 2, 1, 2, 0.3)
    assert team.drones.radius.tolist() == [0.06, 0.15, 0.06] and team.drones.tilt_lag.tolist() == [team.tilt_lag] * 3
    assert (team.like(1).radius, team.like(1).max_speed, team.like(1).per_drone) == (0.15, 1, {})
    assert team.tabulate(lambda own: own.radius * own.max_speed).tolist() == [0.12, 0.15, 0.12]
    assert replace(team, loss=0.1).per_drone == team.per_drone and hash(pickle.loads(pickle.dumps(team))) == hash(team)


@pytest.mark.parametrize("lists", [{"size": [1]}, {"radius": []}, {"radius": [0.1, -1]}, {"radius": 0.1}])
def test_a_team_refuses_a_bad_list(lists):
    with pytest.raises(flockopt.InputError, match="per_drone"):
        flockopt.Team(task="navigate", num_drones=3, edges=None, per_drone=lists)


def test_lists_survive_a_preset_an_override_and_storage():
    own = {"mass": 0.1, "thrust": 0.6, "motor_lag": 0.03, "arm": 0.08}
    mixed = scenario(ROW, drones={"airframe": ["cf21", own], "max_speed": [1, 2]}, preset="mocap")
    mixed = flockopt.load_scenario(mixed, duration=3)
    assert mixed.to_dict()["drones"] == {"start": ROW, "airframe": ["cf21", own], "max_speed": [1, 2]}
    assert flockopt.Scenario(**mixed.to_dict()) == mixed != flockopt.load_scenario(mixed, max_speed=[2, 1])
    assert mixed.drones.each("radius", 3).tolist() == [0.063, 0.127, 0.063]


@pytest.mark.parametrize("keys", [{"radius": []}, {"radius": [0.1, 9]}, {"airframe": ["cf21", "cf12"]}])
def test_a_scenario_refuses_a_bad_list(keys):
    with pytest.raises(flockopt.ScenarioError, match=f"drones.{next(iter(keys))}"):
        scenario(ROW, drones=keys)


def test_a_drone_senses_its_neighbours_sizes():
    env = flockopt.make_env(scenario(ROW, drones={"radius": [0.07, 0.1, 0.2]}), physics="fast")
    obs, _ = env.reset(seed=0)
    assert obs in env.observation_space
    np.testing.assert_allclose(obs["neighbor_radius"][1, :2], [0.07, 0.2])
    assert "neighbor_radius" not in flockopt.make_env(scenario(ROW), physics="fast").reset(seed=0)[0]


@pytest.mark.parametrize("physics", ["fast", "pybullet"])
def test_each_drone_flies_as_it_would_in_a_team_of_its_own_kind(physics):
    def flown(**keys):
        env = flockopt.make_env(scenario([[0, 0, 9], [0, 5, 9], [0, 10, 9]]), physics=physics, planar=False, **keys)
        env.reset(seed=0)
        return hold(env, [0.6, 0, 0.3], 48)[0]["position"]

    mixed = flown(airframe=["cf21", HEAVY], max_speed=[1, 2], drag=True)
    np.testing.assert_allclose(mixed[::2], flown(airframe="cf21", max_speed=1, drag=True)[::2], atol=1e-6)
    np.testing.assert_allclose(mixed[1], flown(airframe=HEAVY, max_speed=2, drag=True)[1], atol=1e-6)


def test_drones_of_two_sizes_rest_on_the_floor_take_off_and_land():
    pads = [[0, 0, 0], [0, 2, 0]]
    source = scenario(pads, np.add(pads, [1.5, 0, 0]).tolist(), drones={"airframe": ["cf21", HEAVY]}, duration=9)
    flight = flockopt.fly(source, physics="fast", sensing_range=2)
    assert flight.metrics["success"]
    np.testing.assert_allclose(flight["position"][[0, -1], :, 2], [[0.063, 0.396]] * 2, atol=2e-3)


def test_each_drone_follows_its_reference_by_its_own_response():
    paths = [{"waypoints": [[t, np.sin(t / 2), y + np.cos(t / 3), 3] for t in range(6)]} for y in (0, 4)]
    source = scenario([[0, 1, 3], [0, 5, 3]], targets=paths, duration=3)
    mixed, alike = (
        flockopt.fly(source, "graph-qp", physics="fast", airframe=airframe, safety=False)["position"][:, 0]
        for airframe in (["ideal", HEAVY | {"motor_lag": 0.25}], "ideal")
    )
    np.testing.assert_allclose(mixed, alike, atol=1e-5)
