"""The map that a drone builds from its scans, and flying by it."""

import numpy as np
import pytest
from agents_support import row_of
from clutter import clutter
from scipy.spatial.transform import Rotation
from support import arrivals_in, measure, scenario

import flockopt
from flockopt.controllers.navigation.mapping.free_space import clearance
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.kernel import kernel
from flockopt.range_sensor import RANGE_SENSORS

RADIUS, MARGIN = 0.063, 0.03


def box(x, y, width, depth, **keys):
    return {"shape": "box", "center": [x, y], "size": [width, depth], **keys}


def pole(x, y, radius):
    return {"shape": "cylinder", "center": [x, y], "radius": radius}


def walker(*waypoints, **keys):
    return {"shape": "cylinder", "radius": 0.25, "interpolation": "linear", "waypoints": list(waypoints), **keys}


class Hover(flockopt.Controller):
    """Keeps what it was last given."""

    def command(self, obs):
        self.seen = obs
        return np.zeros((len(obs["time"]), 3))


def fly(source, seconds, controller=Hover, sensor="lidar", **keys):
    """The planner at the end, and the observation and action of each step."""
    env = flockopt.make_env(source, physics="fast", range_sensor=sensor, duration=seconds + 1, **keys)
    planner = flockopt.make_controller(controller, env, safety=False, planner=True)
    observation, steps = env.reset(seed=0)[0], []
    planner.reset(seed=0)
    for _ in range(round(48 * seconds)):
        steps.append((observation, planner(observation)))
        observation = env.step(steps[-1][1])[0]
    return planner, steps


def near(points, x, y, reach):
    return np.count_nonzero(np.hypot(points[:, 0] - x, points[:, 1] - y) < reach)


def test_free_occupied_and_unknown_differ():
    planner, _ = fly(scenario([[0, 0]], obstacles=[box(1.1, 0, 0.2, 2)]), 0.5)
    occupied, free = planner.occupied(0), planner.free(0)
    assert np.abs(occupied[:, 0] - 1).max() < 0.04
    assert np.diff(np.sort(occupied[:, 1]), prepend=-1, append=1).max() < 0.08
    assert near(free, 0.6, 0, 0.2) == pytest.approx(np.pi * 0.2**2 / 0.05**2, rel=0.1)
    assert near(free, 1.5, 0, 0.45) == 0


@kernel
def _clearances(maps, segments, found):
    for k in range(len(found)):
        a, b = segments[k]
        found[k] = clearance(map_of(maps, 0), (a[0], a[1], a[2]), (b[0], b[1], b[2]), 0.5)


def test_the_room_along_a_segment_is_the_least_distance_to_any_point():
    obstacles = [box(1, 0, 0.2, 2, yaw=30), pole(-1, -1, 0.3)]
    planner, _ = fly(scenario([[0, 0, 1]], obstacles=obstacles), 0.3, sensor="lidar-3d", planar=False)
    segments, found = np.random.default_rng(0).uniform([-2, -2, 0], [2, 2, 3], (100, 2, 3)), np.empty(100)
    maps = planner._mapper.maps
    _clearances(maps, segments, found)
    points = maps.points[0]["position"][maps.points[0]["evidence"] > 0]
    apart, step = points - segments[:, :1], segments[:, 1:] - segments[:, :1]
    along = np.clip((apart * step).sum(-1) / (step**2).sum(-1), 0, 1)
    least = np.linalg.norm(apart - along[..., None] * step, axis=-1).min(axis=1) - maps.thickness
    assert found == pytest.approx(np.minimum(least, 0.5), abs=1e-6)
    assert 20 < np.count_nonzero(found < 0.5) < 90


def test_what_has_left_is_cleared_and_memory_follows_the_space_seen():
    source = scenario([[0, 0]], obstacles=[box(-1, 0, 0.2, 2), walker([0, 1, 0], [1, 1, 0], vanish=True)])
    before, after, later = (fly(source, seconds)[0] for seconds in (0.9, 2, 5))
    assert near(before.occupied(0), 1, 0, 0.4) > 10
    assert near(after.occupied(0), 1, 0, 0.4) == 0 < near(after.free(0), 1, 0, 0.1)
    assert later._mapper.maps.contents["points"] < 1.2 * after._mapper.maps.contents["points"]


def widest_gap(places, first, last):
    return np.diff(np.sort(places), prepend=first, append=last).max()


def test_under_occlusion_only_the_faces_that_show_are_mapped_and_a_pillar_all_round():
    source = scenario([[0, 0]], obstacles=[box(0.6, 0.5, 0.4, 0.6), pole(-0.7, 0, 0.2)])
    x, y, _ = fly(source, 0.1, sensor=None, occlusion=True)[0].occupied(0).T
    west, south, round_ = abs(x - 0.4) < 0.02, abs(y - 0.2) < 0.02, abs(np.hypot(x + 0.7, y) - 0.2) < 0.01
    assert np.all(np.where(x > 0, west | south, round_))
    assert widest_gap(y[west], 0.2, 0.8) < 2 * RADIUS > widest_gap(x[south & (x > 0)], 0.4, 0.8)
    assert 0.2 * widest_gap(np.arctan2(y, x + 0.7)[round_], -np.pi, np.pi) < 2 * RADIUS


def test_under_occlusion_what_has_left_is_cleared_within_half_a_second():
    source = scenario([[0, 0]], obstacles=[box(-0.6, 0, 0.2, 2), walker([0, 0.6, 0], [1, 0.6, 0], vanish=True)])
    before, after = (fly(source, seconds, sensor=None, occlusion=True)[0].occupied(0) for seconds in (0.9, 1.5))
    assert near(before, 0.6, 0, 0.3) > 10
    assert near(after, 0.6, 0, 0.3) == 0 < near(after, -0.5, 0, 0.1)


def test_a_teammate_is_not_mapped():
    planner, steps = fly(scenario([[0, 0], [0.5, 0], [0, 2]]), 0.5)
    assert np.count_nonzero((steps[-1][0]["scan"][0] > 0) & (steps[-1][0]["scan"][0] < 3)) > 15
    assert len(planner.occupied(0)) == 0


def test_a_person_is_followed_and_kept_off_the_map():
    planner, _ = fly(scenario([[0, 0]], obstacles=[walker([0, -2.5, 1.0], [10, 2.5, 1.0])]), 5)
    seen = planner.controller.seen
    assert seen["obstacle_velocity"][0, 0] == pytest.approx([0.5, 0, 0], abs=0.12)
    assert seen["obstacle_distance"][0, 0] == pytest.approx(0.75, abs=0.06)
    assert near(planner.occupied(0), 0, 0, 1.8) == 0


def test_a_map_reaches_a_teammate_within_the_planners_share_of_the_radio():
    source = scenario([[0, 0], [-4, 0]], obstacles=[box(1.1, 0, 0.2, 2)])
    planner, _ = fly(source, 3, bandwidth=8000)
    assert np.diff(np.sort(planner.occupied(1)[:, 1]), prepend=-1, append=1).max() < 2 * RADIUS  # no hull fits through
    assert 0 < planner._aired().max() <= 3 * 0.2 * 8000
    assert len(fly(source, 1, loss=1)[0].occupied(1)) == 0


def test_moving_an_obstacle_that_no_ray_has_met_changes_no_command():
    def commands(x):
        source = scenario([[0, 0]], [[3, 0]], obstacles=[box(1, 0, 0.2, 4), pole(x, 0, 0.1)])
        return np.array([action for _, action in fly(source, 1, "direct")[1]])

    assert np.array_equal(commands(1.3), commands(1.6))
    assert not np.array_equal(commands(1.3), commands(0.5))


def test_a_bare_controller_is_given_the_planes_of_the_map():
    source = scenario([[0, 0]], obstacles=[box(0.4, 0, 0.2, 3)])
    env = flockopt.make_env(source, physics="fast", range_sensor="lidar")
    policy, observation = flockopt.make_controller(Hover, env, safety=False), env.reset(seed=0)[0]
    for _ in range(24):
        observation = env.step(policy(observation))[0]
    seen = policy.controller.seen
    assert not observation["obstacle_mask"].any()
    assert seen["obstacle_distance"][0, 0] == pytest.approx(0.3, abs=0.025)
    assert seen["obstacle_normal"][0, 0] == pytest.approx([-1, 0, 0], abs=0.15)


def test_a_drone_with_a_depth_camera_turns_to_look_before_it_flies():
    source = scenario([[0, 0]], [[-3, 0]], obstacles=[pole(-0.3, 0, 0.05)], duration=8)
    flight = flockopt.fly(source, "direct", physics="fast", range_sensor="depth")
    looks_back = np.cos(flight["yaw"][:, 0]) < 0
    assert np.linalg.norm(flight["velocity"][: looks_back.argmax(), 0], axis=1).max() < 0.15
    assert flight.metrics["success"]


@pytest.mark.parametrize("planar", [True, False])
def test_a_known_map_of_a_turned_wall_becomes_points_and_boxes_that_hold_them(planar):
    source = scenario([[0, 0, 1]], obstacles=[box(3, 0, 0.2, 2, yaw=30)], known_map=True)
    planner, _ = fly(source, 0.05, sensor=None, planar=planar)
    points, boxes = planner.occupied(0), planner.mapped()
    across = (points[:, :2] - [3, 0]) @ [np.cos(np.pi / 6), np.sin(np.pi / 6)]
    assert np.abs(across).max() == pytest.approx(0.1, abs=0.005)
    assert np.ptp(points[:, 1]) > 1.7
    assert (np.abs(points[:, None] - boxes["map_center"]) <= boxes["map_half_size"]).all(-1).any(-1).all()


@pytest.mark.parametrize("planar", [True, False])
def test_the_points_of_a_straight_wall_become_few_boxes_and_its_door_stays_open(planar):
    walls = [box(0.85, side * 0.9, 0.1, 1.4) for side in (-1, 1)]
    source = scenario([[0, 0, 1]], obstacles=[*walls, box(9, 9, 0.1, 0.1, yaw=30)], known_map=True)
    planner, _ = fly(source, 0.05, sensor=None, planar=planar)
    points, boxes = planner.occupied(0), planner.mapped()

    def is_held(places):
        return (np.abs(places[:, None] - boxes["map_center"]) <= boxes["map_half_size"]).all(-1).any(-1)

    assert is_held(points).all()
    assert not is_held(np.array([[0.85, y, 1.0] for y in (-0.15, 0, 0.15)])).any()
    cubes = np.unique(np.floor(points[points[:, 0] < 2] / 0.4), axis=0)
    assert np.count_nonzero(boxes["map_center"][..., 0] < 2) <= len(cubes) / 3


def test_the_map_that_a_controller_reads_does_not_depend_on_other_reads_or_worlds():
    class Reader(flockopt.Controller):
        def command(self, obs):
            step = round(48 * float(obs["time"][0]))
            if step % self.gains["every"] == 0:
                known = self.known_obstacles(obs)
                self.read[step] = known["map_half_size"][0, known["map_mask"][0] > 0].tolist()
            return np.tile([0.0, 0.8, 0.0], (len(obs["time"]), 1))

        def default_gains(self):
            self.read = {}
            return {"every": 1}

    def read(every, restarts):
        source = scenario([[0, 0]], [[0, 5]], obstacles=[box(1, 2, 0.1, 8)], conditions={"occlusion": True})
        envs = flockopt.envs.FlockVectorEnv(2, source, threads=1)
        planner = flockopt.make_controller(Reader, envs, safety=False, planner=True, every=every)
        observation = envs.reset(seed=0)[0]
        for step in range(200):
            observation = envs.step(planner(observation))[0]
            if step == restarts:
                observation = envs.reset(options={"reset_mask": np.array([False, True])})[0]
        return planner.controller.read

    always = read(1, None)
    assert always[192][0][1] > always[48][0][1] + 0.5
    for every, restarts in (7, None), (1, 30), (192, None):
        sometimes = read(every, restarts)
        assert sometimes == {step: always[step] for step in sometimes}


def test_the_seventh_pillar_is_not_hit():
    six = [pole(x, y, 0.25) for x in (1.5, 1.6, 1.7) for y in (-0.5, 0.5)]
    assert measure(scenario([[-2, 0]], [[6, 0]], obstacles=[*six, pole(2, 0, 0.25)], duration=7))["collisions"] == 0


@pytest.mark.parametrize("name", ["direct", "dmpc"])
def test_a_small_drone_takes_a_door_that_a_large_one_goes_round(name):
    walls = [box(0, side * 0.9, 0.1, 1.5) for side in (-1, 1)]
    drones = {"radius": [0.063, 0.2], "max_speed": [1.0, 0.6]}
    source = scenario([[-1, 0], [-2, 0]], [[2, 0], [1, 0]], obstacles=walls, drones=drones, duration=18)
    flight = flockopt.fly(source, name, physics="fast", safety=name == "direct")
    aside = np.abs(flight["position"][..., 1]).max(axis=0)
    assert flight.metrics["success"]
    assert aside[0] < 0.3 and aside[1] > 1.65 + 0.2


@pytest.mark.parametrize(("sensor", "planar"), [("lidar", True), ("depth", False)])
def test_agents_in_lockstep_map_and_fly_by_their_scans_as_the_batch_does(sensor, planar):
    source = scenario([[0, 0, 1], [-3, 0, 1]], [[3, 1, 1], [3, -1, 1]], obstacles=[box(1.1, 0, 0.2, 2)])
    env = flockopt.make_env(source, physics="fast", range_sensor=sensor, planar=planar, delay=1 / 48).unwrapped
    batch = flockopt.make_controller("direct", env)
    agents = [flockopt.make_agent("direct", env, drone) for drone in range(2)]
    observation, packets = env.reset(seed=0)[0], []
    for _ in range(48):
        action = batch(observation)
        steps = [agent.step(row_of(observation, k, links=True), packets) for k, agent in enumerate(agents)]
        velocities, packets = zip(*steps, strict=True)
        assert np.array(velocities)[:, :3] / env.team.max_speed == pytest.approx(action[:, :3], abs=1e-5)
        observation = env.step(action)[0]
    assert batch.parts[0].detouring.all()  # the second has only heard of the wall


def test_a_learner_is_given_the_scans():
    source = scenario([[0, 0]], obstacles=[box(1.1, 0, 0.2, 2)])
    streams = flockopt.drone_vec_env(source, 2, seed=0, range_sensor={"kind": "lidar", "rays": [1, 8], "dropout": 0})
    streams.reset()
    scans = np.sinh(streams.step(np.zeros((2, 3)))[0][:, streams.observation_space.layout.indices["scan"]])
    assert scans[:, [0, 4]] == pytest.approx(np.array([[1, 12], [1, 12]]), abs=0.05)


def slab(z, height):
    return {"shape": "box", "center": [0, 0, z + height / 2], "size": [8, 8, height]}


def test_a_depth_camera_reaches_a_goal_overhead_by_a_ramp_and_never_climbs_into_an_unseen_ceiling():
    source = scenario([[0, 0, 0.6]], [[0, 0, 1.4]], duration=9)
    assert measure(source, range_sensor="depth", planar=False)["success"]
    source = scenario([[0, 0, 0.6]], [[0, 0, 1.4]], obstacles=[slab(0.8, 0.2)], duration=4)
    assert measure(source, range_sensor="depth", planar=False)["collisions"] == 0


def test_a_drone_that_is_pressed_to_a_wall_stays_where_its_depth_camera_can_see_it():
    source = scenario([[0, 0, 1]], [[2, 0.3, 1.3]], obstacles=[box(1.1, 0, 0.2, 6)], duration=4)
    flight = flockopt.fly(source, "direct", physics="fast", range_sensor="depth", planar=False, planner=False)
    assert RANGE_SENSORS["depth"].min_range < 1 - flight["position"][:, 0, 0].max() < 0.15


def highest_mapped_hit(observation, sensor):
    ranges = observation["scan"][0].ravel()
    rises = Rotation.from_quat(observation["scan_orientation"][0]).apply(sensor.directions.copy())[:, 2] * ranges
    return observation["scan_position"][0, 2] + rises[ranges < 3.5].max()


@pytest.mark.parametrize(("height", "flies_over"), [(4.0, False), (1.0, True)])
def test_a_wall_is_taken_to_go_on_upwards_unless_its_top_was_seen(height, flies_over):
    wall = {"shape": "box", "center": [0.7, 0, height / 2], "size": [0.1, 5, height]}
    source = scenario([[0, 0, 0.8]], [[2, 0, 0.8]], obstacles=[wall])
    planner, steps = fly(source, 1.5, "direct", sensor="lidar-3d", planar=False)
    assert (np.abs(planner.routes[0][:, 1]).max() < 1) == flies_over
    highest_hit = max(highest_mapped_hit(step[0], RANGE_SENSORS["lidar-3d"]) for step in steps)
    assert planner.occupied(0)[:, 2].max() < highest_hit + 0.01 < height + 0.1, "guessed points are not shown"


def test_the_thin_walls_of_a_house_are_not_taken_for_people():
    env = flockopt.make_env("house", physics="fast")
    policy, observation = flockopt.make_controller("direct", env), env.reset(seed=6)[0]
    for _ in range(4 * 48):
        observation = env.step(policy(observation))[0]
        assert not policy.parts[0]._state.drones["track_count"].any()


@pytest.mark.parametrize("sensor", [None, "lidar"])
def test_nothing_is_touched_in_random_clutter(sensor):
    times, contacts = arrivals_in([flockopt.load_scenario(clutter(seed), range_sensor=sensor) for seed in (0, 2, 4, 6)])
    assert contacts == 0 and np.isfinite(times).any()
