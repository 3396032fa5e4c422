"""Range sensors in the simulator, and users' own scans."""

import gymnasium
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_scene import make, push

import flockopt
from flockopt import RangeSensor

EXACT = {"noise": 0, "noise_growth": 0, "dropout": 0}
WALL = {"shape": "box", "center": [2.05, 0, 0], "size": [0.1, 200, 200]}


@pytest.mark.parametrize("physics", ["fast", "pybullet"])
@pytest.mark.parametrize("kind", ["lidar", "lidar-3d", "depth"])
def test_rays_tilt_and_turn_with_the_body(kind, physics):
    drones = {"range_sensor": {"kind": kind, "rate": 48, **EXACT}, "action": "velocity-yaw"}
    env, _ = make([WALL], physics, drones=drones)
    obs = push(env, 12, (0.8, 0.5, 0, 0.5))
    state, sensor = env.state, env.team.range_sensor
    attitude = Rotation.from_quat(state.orientation[0])
    assert np.abs(attitude.as_euler("xyz")).min() > 0.03
    x, _, z = attitude.apply(sensor.directions).T
    to_wall, to_floor = (2 - state.position[0, 0]) / x, -state.position[0, 2] / z
    expected = np.minimum(np.where(x > 0, to_wall, np.inf), np.where(z < 0, to_floor, np.inf)).clip(0, sensor.range)
    assert obs["scan"][0] == pytest.approx(expected, abs=1e-4)
    assert not obs["obstacle_mask"].any()
    assert not env.team.told
    assert env.observation_space.contains(obs)


def test_the_layouts_of_the_named_sensors():
    lidar, depth = RangeSensor.named("lidar"), RangeSensor.named("depth")
    assert lidar.directions[0] == pytest.approx([1, 0, 0])
    assert lidar.directions[1, 1] > 0
    top_left = depth.directions[0] / depth.directions[0, 0]
    assert top_left[1:] == pytest.approx(np.tan(np.radians([43.5, 29])) * [63 / 64, 47 / 48])
    assert RangeSensor.named("depth", pitch=30).directions.mean(axis=0)[2] < -0.4
    for kind, action in {"lidar": 3, "lidar-3d": 3, "depth": 4, "multiranger": 4}.items():
        assert make(drones={"range_sensor": kind})[0].action_space.shape == (1, action)


def test_walls_people_and_drones_look_alike():
    person = {"shape": "cylinder", "radius": 0.25, "waypoints": [[0, 0, 1], [6, 1, 1]]}
    drones = {"range_sensor": {"rays": [1, 4], "range": 5}, "radius": [0.06, 0.2]}
    targets = [{"waypoints": [[0, 0, -3, 1]], "radius": 0.5}, {"waypoints": [[0, -4, 4, 1]]}]
    _, obs = make([WALL, person], start=((0, 0, 1), (-1.5, 0, 1)), drones=drones, targets=targets)
    assert obs["scan"] == pytest.approx(np.array([[2, 0.75, 1.3, 2.5], [1.44, 5, 5, 5]]))


def test_a_cone_reads_the_nearest_thing_in_it():
    drones = {"range_sensor": {"kind": "multiranger", **EXACT}}
    for degrees in np.linspace(-16, 16, 17):
        center = [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
        _, obs = make([{"shape": "cylinder", "radius": 0.02, "center": center}], drones=drones)
        front, *others = obs["scan"][0]
        assert others == [4] * 4
        assert front == (pytest.approx(1, abs=0.035) if abs(degrees) < 15 else 4)


def test_rate_noise_missed_returns_and_the_blind_zone():
    env, obs = make(
        [WALL],
        start=((0, 0, 5), (1.9, 20, 5)),
        drones={"range_sensor": "depth"},
        targets=[{"waypoints": [[0, 0, 0]]}] * 2,
    )
    sensor = env.team.range_sensor
    true = 2 / sensor.directions[:, 0]
    read = obs["scan"][0] > 0
    errors = (obs["scan"][0] - true)[read] / (0.002 + 0.004 * true[read] ** 2)
    assert (1 - read.mean(), errors.mean(), errors.std()) == pytest.approx((0.02, 0, 1), abs=0.07)
    assert 0.01 < 1 - read.mean() < 0.03
    assert not obs["scan"][1][0.1 / sensor.directions[:, 0] < 0.109].any()
    steps = [obs] + [push(env, 1, (0, 0, 0, 0)) for _ in range(48)]
    fresh = np.diff([step["scan_time"] for step in steps], axis=0) > 0
    assert fresh.sum(axis=0).tolist() == [15, 15]
    assert not fresh.all(axis=1).any()
    assert ((np.diff([step["scan"] for step in steps], axis=0) != 0).any(axis=2) == fresh).all()


def test_a_world_scans_the_same_alone_and_in_a_batch():
    keys = {"scenario": "forest", "physics": "fast", "drones": {"range_sensor": "lidar"}}
    batch = gymnasium.make_vec("flockopt/Track-v0", 3, threads=2, **keys)
    alone = gymnasium.make("flockopt/Track-v0", **keys)
    batch.reset(seed=0)
    alone.reset(seed=2)
    for _ in range(7):
        together, single = (env.step(np.full(env.action_space.shape, 0.3))[0] for env in (batch, alone))
    assert (together["scan"][2] == single["scan"]).all()
    assert 0 < (single["scan"] < 12).mean() < 1


@pytest.mark.parametrize(
    ("sensor", "complaint"),
    [
        ("lidr", "lidar"),
        ({"kind": "depth", "fov": [200, 60]}, "pinhole"),
        ({"kind": "multiranger", "rays": [2, 2]}, "has bearings"),
        ({"min_range": 20}, "beyond min_range"),
        ({"rays": [1000, 1000]}, "rays must"),
        ({"rate": 100}, "rate"),
    ],
)
def test_bad_sensors_are_refused(sensor, complaint):
    with pytest.raises(flockopt.ScenarioError, match=f"range_sensor.*{complaint}"):
        make(drones={"range_sensor": sensor})


def test_a_sensor_survives_storing_and_rules_out_a_known_map():
    sensor = RangeSensor.named("depth", range=3.0)
    env, _ = make(drones={"range_sensor": sensor})
    assert env.team.range_sensor == sensor
    assert flockopt.Scenario(**env.scenario.to_dict()) == env.scenario
    with pytest.raises(flockopt.ScenarioError, match="known_map"):
        make(drones={"range_sensor": "lidar"}, known_map=True)


def test_the_builder_holds_a_users_own_scans():
    sensor = RangeSensor(rays=(1, 4), range=5.0, min_range=0.1)
    team = flockopt.Team(task="navigate", num_drones=2, edges=((0, 1),), range_sensor=sensor)
    builder = flockopt.ObservationBuilder(team)
    position, left = np.array([[0, 0, 1.0], [3, 0, 1]]), [0, 0, 0.5**0.5, 0.5**0.5]
    builder.observation(0.5, position, scan=[[2, np.inf, np.nan, 0.05], None], scan_orientation=left)
    obs = builder.observation(0.6, position + 1)
    assert obs["scan"].tolist() == [[2, 5, 0, 0], [0, 0, 0, 0]]
    assert obs["scan_time"].tolist() == [0.5, 0]
    assert sensor.points(obs["scan"][0], obs["scan_position"][0], obs["scan_orientation"][0]) == pytest.approx(
        np.array([[0, 2, 1]]), abs=1e-6
    )
    assert not builder.observation(0, position)["scan"].any()
    for keys, complaint in [
        ({"scan": np.ones((2, 4))}, "needs scan_orientation"),
        ({"scan": np.ones((2, 3)), "scan_orientation": left}, "4 ranges"),
        ({"obstacles": [WALL]}, "told of no obstacle"),
    ]:
        with pytest.raises(flockopt.InputError, match=complaint):
            builder.observation(1, position, **keys)


def test_a_point_cloud_becomes_the_scan_that_it_came_from():
    env, obs = make([WALL], drones={"range_sensor": {"kind": "depth", "range": 2.5}})
    sensor, scan = env.team.range_sensor, obs["scan"][0]
    cloud = np.vstack([(sensor.directions * scan[:, None] * 1.000001)[::-1], [-1, 0, 0], [np.nan] * 3])
    assert sensor.scan_of(cloud) == pytest.approx(scan, abs=1e-5)


def test_the_builder_tells_of_turned_shapes_as_the_simulator_does():
    obstacles = [WALL | {"yaw": 20, "center": [0.8, 0, 0]}, {"shape": "cylinder", "radius": 0.1, "center": [0, 0.5]}]
    env, obs = make(obstacles)
    built = flockopt.ObservationBuilder(env.team, obstacles=obstacles).observation(0, obs["position"])
    for key in (key for key in obs if key.startswith(("obstacle", "scan"))):
        assert built[key] == pytest.approx(obs[key], abs=1e-5), key
