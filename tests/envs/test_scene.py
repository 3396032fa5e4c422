"""Flights among turned shapes, meshes, people with bodies and obstacles that come and go."""

import copy
import warnings

import numpy as np
import pytest
import trimesh

import flockopt
from flockopt.geometry.known import known_scene
from flockopt.geometry.nearby import DISTANCE, NORMAL, bounding_planes, empty_planes
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Compound, Solid, turned
from flockopt.kernel import kernel, load

RADIUS = 0.063
ENGINES = ["fast", "pybullet"]
TURNED_WALL = {"shape": "box", "center": [1, 0, 1], "size": [0.1, 4, 2], "yaw": 30}
STUMP = {"shape": "cylinder", "center": [1, 0], "radius": 0.3, "height": 0.5}
LOG = {"shape": "cylinder", "center": [1, 0, 1], "radius": 0.2, "height": 3, "rotation": [90, 0, 0]}


def make(obstacles=(), physics="fast", start=((0, 0, 1),), drones=None, **keys):
    keys = {"task": "navigate", "duration": 6, "targets": [{"waypoints": [[0, 3, 0, 1]]}] * len(start), **keys}
    scenario = flockopt.Scenario(obstacles=list(obstacles), drones={"start": start, **(drones or {})}, **keys)
    env = flockopt.make_env(scenario, physics=physics).unwrapped
    return env, env.reset(seed=0)[0]


def push(env, steps, action=(0.8, 0, 0)):
    for _ in range(steps):
        obs = env.step(np.resize(np.array(action, float), env.action_space.shape))[0]
    return obs


@pytest.mark.parametrize(
    ("obstacle", "x"),
    [
        (TURNED_WALL, 1 - (0.05 + RADIUS) / np.cos(np.pi / 6)),
        (LOG, 0.8 - RADIUS),
        (STUMP | {"height": 2}, 0.7 - RADIUS),
    ],
)
def test_both_engines_find_the_same_first_contact_and_stop_the_drone(obstacle, x):
    times = []
    for physics in ENGINES:
        env, _ = make([obstacle], physics, on_collision="continue")
        while not env.contacts:
            push(env, 1)
        assert env.state.position[0, 0] == pytest.approx(x, abs=0.01)
        assert (env.contacts[0].kind, env.contacts[0].other) == ("obstacle", 0)
        times.append(env.contacts[0].time)
        push(env, 20)
        assert env.scene.distance(env.state.position)[0] == pytest.approx(RADIUS, abs=0.002)
    assert times[0] == pytest.approx(times[1], abs=1e-9)


def test_a_cylinder_with_a_height_stands_on_the_floor_and_can_be_flown_over():
    env, _ = make([STUMP])
    obs = push(env, 70)
    assert abs(env.state.position[0, 0] - 1) < 0.3
    assert obs["obstacle_distance"][0, 0] == pytest.approx(0.5, abs=0.01)
    assert obs["obstacle_normal"][0, 0] == pytest.approx([0, 0, 1])
    push(env, 40)
    assert not env.contacts


def test_a_turned_wall_is_told_as_its_nearest_point_and_in_an_ideal_scan():
    env, obs = make([TURNED_WALL], start=((0.4, 0, 1), (0.4, 0.3, 1)))
    normal = -np.array([np.cos(np.pi / 6), 0.5, 0])
    distance = 0.6 * np.cos(np.pi / 6) - 0.05
    assert obs["obstacle_mask"][0].tolist() == [1, 0, 0, 0, 0, 0]
    assert obs["obstacle_normal"][0, 0] == pytest.approx(normal)
    assert obs["obstacle_center"][0, 0] == pytest.approx([0.4, 0, 1] - distance * normal)
    assert env.team.told
    obs = push(env, 5, (0, 0, 0))
    points = env.team.range_sensor.points(obs["scan"][0], obs["scan_position"][0], obs["scan_orientation"][0])
    assert len(points) > 30
    assert np.abs(env.scene.distance(points)).max() < 1e-5  # and none on the other drone


def test_released_shapes_add_no_keys():
    plain = make([TURNED_WALL | {"yaw": 0}, {"shape": "cylinder", "center": [2, 2], "radius": 0.1, "yaw": 20}])[1]
    assert plain.keys() == make()[1].keys()


@kernel
def _planes(scene, point, planes):
    return bounding_planes(scene, 0, load(point), 1.0, False, planes)


@pytest.mark.parametrize("cloud", [False, True])
def test_fine_walls_leave_room_in_the_list_for_a_thin_pole(cloud):
    room = trimesh.creation.box([8, 0.7, 3]).subdivide_to_size(0.06 if cloud else 0.3)
    walls = Compound(points=room.vertices, point_radius=0.03) if cloud else Compound(room.triangles)
    scene = Scene.of([(Solid.of(walls, turned(20)), (0, 0, 0)), (Solid.cylinder(0.01), (0.8, 0.29, 0))])
    planes = empty_planes(6)
    found = planes[: _planes(scene.arrays, np.array([0.0, 0.1, 0.0]), planes)]
    assert found[0, DISTANCE] == pytest.approx(scene.distance([0, 0.1, 0])[0])
    assert (np.diff(found[:, DISTANCE]) >= 0).all()
    assert 1 in found[:, 0]
    across = found[:, NORMAL : NORMAL + 3] @ [-np.sin(np.pi / 9), np.cos(np.pi / 9), 0]
    assert across.min() < -0.95 and across.max() > 0.95
    assert cloud or len(found) == 3


def test_known_map_and_the_resolved_scenario_hold_the_same_solids():
    scattered = {"shape": "box", "count": 3, "size": [0.2, 0.4, 1], "rotation": [10, 20, 30]}
    env, obs = make([TURNED_WALL, STUMP, LOG, scattered], known_map=True)
    again = flockopt.make_env(env.resolved_scenario(), physics="fast").unwrapped
    again.reset(seed=1)
    points = np.random.default_rng(0).uniform(-3, 4, (200, 3))
    for scene in (known_scene(env.team, obs, 0), again.scene, copy.deepcopy(env).scene):
        assert scene.distance(points) == pytest.approx(env.scene.distance(points), abs=1e-5)


def test_a_turned_wall_hides_and_weakens_links_only_where_it_stands():
    start = ((0.9, -1, 1), (1.7, -0.6, 1), (0.3, -1, 1))  # upright, the wall would part the first two
    keys = {"conditions": {"occlusion": True}, "network": {"graph": "complete", "wall_loss": 0.5}}
    for yaw, parted in ((0, True), (60, False)):
        _, obs = make([TURNED_WALL | {"yaw": yaw, "center": [1.1, 1, 1], "size": [0.1, 5, 2]}], start=start, **keys)
        assert obs["neighbor_mask"][0].sum() == 2 - parted
        assert obs["link_loss"][0].max() == 0.5 * parted


def test_contacts_and_sensing_use_each_drones_own_figures():
    pillar = {"shape": "cylinder", "center": [1.5, 0], "radius": 0.1}
    env, obs = make(
        [pillar], start=((0, 0.25, 1), (0, -0.25, 1)), drones={"radius": [0.06, 0.2], "sensing_range": [2, 1]}
    )
    assert obs["obstacle_mask"][:, 0].tolist() == [1, 0]
    assert env._worlds.sim.clearance[0] == pytest.approx([0.24, 0.24])
    push(env, 110)
    assert [(contact.drone, contact.kind) for contact in env.contacts[:1]] == [(1, "obstacle")]


@pytest.mark.parametrize("physics", ENGINES)
def test_an_obstacle_that_vanishes_is_there_only_between_its_waypoints(physics):
    person = {"shape": "cylinder", "radius": 0.25, "waypoints": [[0.25, 0.8, 0], [0.5, 0.8, 0.01]], "vanish": True}
    env, obs = make([person], physics)
    seen = [obs["obstacle_mask"][0, 0]] + [push(env, 1)["obstacle_mask"][0, 0] for _ in range(100)]
    assert np.flatnonzero(seen).tolist() == list(range(12, 25))
    assert env.state.position[0, 0] > 1.2
    assert not env.contacts
    assert env.resolved_scenario().obstacles[0].vanish
    env, _ = make([person | {"waypoints": [[0.25, 0.8, 0], [5, 0.8, 0.01]]}], physics, on_collision="continue")
    push(env, 70)
    assert env.contacts[0].kind == "obstacle"
    assert env.state.position[0, 0] < 0.6


def test_a_targets_body_hides_others_but_never_itself():
    targets = [{"waypoints": [[0, x, 0], [6, x, 0.01]], "radius": 0.25} for x in (0.6, 1.3)]
    env, obs = make(task="watch", targets=targets)
    assert obs["sighting_mask"][0].tolist() == [1, 0]
    assert obs["obstacle_distance"][0, 0] == pytest.approx(0.35)
    assert env.state.obstacle_position.shape == (0, 3)
    assert env.resolved_scenario().targets[1].radius == 0.25


@pytest.mark.parametrize("physics", ENGINES)
def test_a_targets_body_can_be_hit_while_the_target_is_there(physics):
    late = {"waypoints": [[4, 0, 0], [6, -1, 0]], "radius": 0.25}  # it arrives where the drone starts
    walker = {"waypoints": [[0, 2, 0], [6, -1, 0]], "radius": 0.25, "interpolation": "linear"}
    env, obs = make(physics=physics, task="watch", targets=[late, walker])
    assert not obs["obstacle_mask"].any()
    while not env.contacts:
        push(env, 1, (0, 0, 0))
    assert str(env.contacts[0]).startswith("drone 0 hit target 1")
    assert env.contacts[0].time == pytest.approx((2 - 0.25 - RADIUS) / 0.5, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        (TURNED_WALL | {"rotation": [0, 0, 1]}, "either yaw or rotation"),
        (TURNED_WALL | {"height": 1}, "height goes with a cylinder"),
        (LOG | {"height": None}, "give it a height"),
        (STUMP | {"vanish": True}, "vanish goes with waypoints"),
        (TURNED_WALL | {"yaw": 90}, "starts inside obstacle 0"),
    ],
)
def test_bad_obstacles_are_refused(keys, complaint):
    with pytest.raises(flockopt.ScenarioError, match=complaint):
        make([keys])


def wall_with_a_hole(bottom, top, width):
    """Across the whole geofence of `FENCED`, with the hole at y = 0."""
    slabs = [([1, 0, bottom / 2], [0.1, 4, bottom]), ([1, 0, (top + 3) / 2], [0.1, 4, 3 - top])]
    slabs += [([1, side * (1 + width / 2), 1.5], [0.1, 2, 3]) for side in (-1, 1)]
    return [{"shape": "box", "center": center, "size": size} for center, size in slabs]


FENCED = {"conditions": {"geofence": [[-2, -2, 0], [4, 2, 3]]}}


def test_a_way_that_needs_another_height_is_warned_of():
    with pytest.warns(UserWarning, match=r"start\[0\]: has no level way.*planar = false"):
        make(wall_with_a_hole(1.4, 1.9, 0.5), **FENCED)
    with warnings.catch_warnings(action="error"):
        make(wall_with_a_hole(1.4, 1.9, 0.5), drones={"planar": False}, **FENCED)
        make(wall_with_a_hole(1.4, 1.45, 0.5), **FENCED)  # no height would help
        make(wall_with_a_hole(0.5, 1.9, 0.5), start=((0, 1, 1),), **FENCED)


def test_a_door_that_the_margin_closes_is_warned_of():
    with pytest.warns(UserWarning, match=r"obstacles\[2\]: leaves a passage of 0.25 m"):
        make(wall_with_a_hole(0.2, 2.5, 0.25), preset="lighthouse", **FENCED)
    with warnings.catch_warnings(action="error"):
        make(wall_with_a_hole(0.2, 2.5, 0.6), preset="lighthouse", **FENCED)
        make(wall_with_a_hole(0.2, 2.5, 0.25), preset="lighthouse")  # there is a way round


@pytest.mark.filterwarnings("error:drones.start")
@pytest.mark.parametrize("kind", ["obj", "ply"])
def test_both_engines_stop_a_drone_at_a_mesh_and_at_a_cloud(kind, tmp_path):
    wall = trimesh.creation.box([0.001, 2, 2]).subdivide_to_size(0.1)
    (wall if kind == "obj" else trimesh.PointCloud(wall.vertices)).export(tmp_path / f"wall.{kind}")
    obstacle = {"file": str(tmp_path / f"wall.{kind}"), "center": [0.7, 0, 1], "yaw": 10}
    contacts = []
    for physics in ENGINES:
        env, obs = make([obstacle], physics, on_collision="continue", known_map=True)
        push(env, 80)
        assert env.scene.distance(env.state.position)[0] == pytest.approx(RADIUS, abs=0.002)
        assert env.state.position[0, 0] < 0.7
        contacts.append(env.contacts[0])
    assert contacts[0] == contacts[1]
    assert known_scene(env.team, obs, 0).distance([0, 0, 1]) == pytest.approx(env.scene.distance([0, 0, 1]))
    flockopt.make_controller("direct", env, safety=False, planner=False)(obs)  # its check takes the map's keys
    envs = flockopt.envs.FlockVectorEnv(3, env.scenario)
    assert envs._worlds.sim.scene.pieces is env.scene.arrays.pieces


def test_an_export_may_pass_where_an_obstacle_has_vanished(tmp_path):
    person = {"shape": "cylinder", "radius": 0.25, "waypoints": [[0, 1, 0], [0.2, 1, 0.01]], "vanish": True}
    scenario = make([person], duration=2.5)[0].scenario
    flight = flockopt.fly(scenario, "direct", physics="fast", safety=False, planner=False)
    assert flight["position"][-1, 0, 0] > 1.5
    flockopt.bench.export_crazyswarm(flight, tmp_path)
    assert (tmp_path / "drone_0.csv").exists()
