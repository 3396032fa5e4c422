"""Worlds from files in scenarios, what is drawn in their free space, the house, and turned courses."""

import pickle
import tomllib

import numpy as np
import pytest
import trimesh

import flockopt
from flockopt import ScenarioError
from flockopt.envs import convert_map
from flockopt.envs.scenarios.layout import listed_obstacles, scene_of
from flockopt.envs.scenarios.sampling import draw

# Two rooms of 4 by 4 m, joined by a window only, and a closet that nothing leads into.
WALLS = [
    *([[x - 0.05, 0, 0], [x + 0.05, 4, 2.5]] for x in (0, 9)),
    *([[0, y - 0.05, 0], [9, y + 0.05, 2.5]] for y in (0, 4)),
    [[0, 0, 2.5], [9, 4, 2.6]],
    [[4.95, 0, 0], [5.05, 4, 1.4]],
    [[4.95, 0, 1.4], [5.05, 1.5, 2.5]],
    [[4.95, 2.5, 1.4], [5.05, 4, 2.5]],
    [[0, 0, 0], [1.5, 1.5, 2.5]],
]


@pytest.fixture
def rooms(tmp_path):
    trimesh.util.concatenate([trimesh.creation.box(bounds=box) for box in WALLS]).export(tmp_path / "rooms.stl")
    return tmp_path / "rooms.stl"


def drawn(source, seed, **settings):
    return draw(flockopt.load_scenario(source, **settings), np.random.default_rng(seed))


def gaps(points):
    """To the solid boxes, without flockopt's geometry."""
    low, high = np.swapaxes(WALLS, 0, 1)
    points = np.reshape(points, (-1, 1, 3))
    return np.linalg.norm(np.maximum(np.maximum(low - points, points - high), 0), axis=2).min(axis=1)


def world(file, task="navigate", **keys):
    return flockopt.Scenario(task=task, obstacles=[{"file": file}], **keys)


def test_a_file_is_placed_turned_and_scaled_from_the_scenarios_folder(rooms, tmp_path):
    entry = 'file = "..\\ROOMS.stl"\ncenter = [1, 2]\nyaw = 90\nscale = 2'
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/s.toml").write_text(f'task = "navigate"\n[[obstacles]]\n{entry}')
    scenario = flockopt.load_scenario(tmp_path / "deep/s.toml")
    bounds = scene_of(listed_obstacles(scenario)).bounds()
    assert bounds == pytest.approx(np.array([[-7.1, 1.9, 0], [1.1, 20.1, 5.2]]), abs=1e-5)
    assert len(repr(scenario.obstacles)) < 400
    trimesh.creation.box(bounds=[[0, 0, 0], [1, 1, 1]]).export(tmp_path / "other.obj")
    other = flockopt.load_scenario(scenario, **{"obstacles.0.file": tmp_path / "other.obj"})
    assert scene_of(listed_obstacles(other)).bounds()[1] == pytest.approx([1, 4, 2])


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"shape": "box"}, "a file takes no shape"),
        ({"radius": 0.1}, "has none"),
        ({"scale": 1000}, "scale = 0.001"),
        ({"geometry": "AAAA"}, "is damaged"),
        ({"file": "https://example.invalid/a.stl"}, "nothing is downloaded"),
        ({"file": "absent.world"}, "absent.world"),
    ],
)
def test_a_wrong_entry_is_refused(keys, complaint, rooms):
    with pytest.raises(ScenarioError, match=complaint):
        flockopt.Scenario(task="navigate", obstacles=[{"file": rooms} | keys])


def test_units_and_axes_that_look_wrong_get_advice_that_works(rooms, tmp_path):
    mesh = trimesh.load(rooms)
    mesh.copy().apply_scale(100).export(tmp_path / "cm.stl")
    mesh.apply_transform(trimesh.transformations.rotation_matrix(-np.pi / 2, [1, 0, 0])).export(tmp_path / "y.obj")
    for name, advice, keys in (
        ("cm.stl", "0.01 for", {"scale": 0.01}),
        ("y.obj", "90, 0, 0", {"rotation": [90, 0, 0]}),
    ):
        with pytest.warns(UserWarning, match=advice):
            world(tmp_path / name)
        mended = flockopt.Scenario(task="navigate", obstacles=[{"file": tmp_path / name} | keys])
        assert scene_of(listed_obstacles(mended)).bounds()[1] == pytest.approx([9.05, 4.05, 2.6], abs=1e-4)
    with pytest.raises(ScenarioError, match="flockopt convert"):
        flockopt.load_scenario(rooms)


def test_trips_stay_in_one_room_in_the_plane_and_take_the_window_in_3d(rooms):
    for planar in (True, False):
        layouts = [drawn(world(rooms), seed, planar=planar) for seed in range(5)]
        starts, goals = np.array([(own.start, own.targets[0].points[0]) for own in layouts]).swapaxes(0, 1)
        assert gaps([starts, goals]).min() > 0.16  # so none is in the hollow closet either
        assert (np.max([starts[..., 0], goals[..., 0]]) < 5) == planar
        assert (np.ptp(goals[..., 2]) > 0.5) != planar
        assert np.linalg.norm(goals - starts, axis=2).min() > (1.5 if planar else 2.5)
    goals = drawn(world(rooms), 0, start=[[8, 2]]).targets[0].points
    assert 5 < goals[0, 0, 0] < 9  # in the smaller room, where the listed start is


@pytest.mark.parametrize("task", ["watch", "track", "allocate"])
def test_targets_walk_through_the_free_space_at_their_speed(task, rooms):
    extra = {"demand": {"sway": 0.1}} if task == "allocate" else {}
    layout = drawn(world(rooms, task, duration=60, **extra), 1)
    times, places, _ = layout.targets[0]
    walked = places if task == "watch" else places.mean(axis=1, keepdims=True)
    assert gaps(np.linspace(walked[:-1], walked[1:], 5)).min() > 0.2 < gaps(layout.start).min()
    assert np.median(np.linalg.norm(np.diff(walked, axis=0), axis=2)) == pytest.approx(0.25 * times[1])
    assert np.linalg.norm(walked[0, :, None] - layout.start, axis=2).min(axis=1).max() < 1.5


def test_people_with_bodies_begin_clear_of_the_drones(rooms):
    for targets in ([{"pattern": "stroll", "count": 8, "radius": 0.3}], [{"pattern": "flock", "radius": 0.3}]):
        for seed in range(4):
            keys = {"obstacles": [{"file": rooms}]} if "count" in targets[0] else {}
            layout = drawn(flockopt.Scenario(task="watch", targets=targets, **keys), seed)
            first = layout.targets[0].points[0]
            assert len(first) == targets[0].get("count", 5)
            assert np.linalg.norm((first[:, None] - layout.start)[..., :2], axis=2).min() > 0.3 + 0.063


def test_starts_near_listed_targets_are_on_their_side_of_the_walls(rooms):
    scenario = world(rooms, "track", targets=[{"waypoints": [[0, 1.9, 0.5]]}], drones={"count": 12})
    start = drawn(scenario, 0).start
    assert gaps(start).min() > 0.2 and start[:, 1].min() > 0


def test_a_converted_world_is_written_without_its_geometry(rooms, cli, tmp_path):
    cli("convert", "rooms.stl", "--out", "out/s.toml", "--drones", 3, "--scale", 2, "--set", "altitude=2")
    keys = tomllib.loads((tmp_path / "out/s.toml").read_text())
    assert keys["obstacles"] == [{"file": "../rooms.stl", "scale": 2}]
    scenario = flockopt.load_scenario(tmp_path / "out/s.toml")
    assert (len(scenario.drones.start), len(scenario.targets), scenario.planar) == (3, 3, False)
    assert scenario.conditions.geofence[1] == pytest.approx((18.1, 8.1, 5.2))
    watched = convert_map(rooms, task="watch", region="5,0,9,4")
    assert watched.pattern == "stroll" and drawn(watched, 0).targets[0].points[..., 0].min() > 5


def test_a_scenario_and_its_rollout_need_the_file_no_more(rooms, tmp_path):
    scenario = world(rooms, duration=0.5, controller="direct", drones={"count": 2})
    rooms.unlink()
    assert pickle.loads(pickle.dumps(scenario)) == scenario == flockopt.Scenario(**scenario.to_dict())
    flockopt.fly(scenario, physics="fast", safety=False).save(tmp_path / "r.npz")
    rollout = flockopt.Rollout.load(tmp_path / "r.npz")
    again = flockopt.fly(rollout.scenario, physics="fast", safety=False)
    assert again["clearance"] == pytest.approx(rollout["clearance"], abs=1e-5)


def test_every_house_has_the_same_parts_and_all_its_rooms_can_be_reached():
    layouts = [drawn("house", seed, **{"course.yaw": 20 * seed}) for seed in range(4)]
    assert len({tuple(body.solid.kind for body in own.obstacles) for own in layouts}) == 1
    for own in layouts:
        ends = np.vstack([own.start, own.targets[0].points[0]])
        scene = scene_of(own.obstacles)
        assert scene.distance(ends).min() > 0.16
        assert scene.blocked(ends, ends + np.array([0, 0, 3])).all()  # under the roof
        assert np.linalg.norm(ends[:5] - ends[5:], axis=1).min() > 4


def test_a_turned_course_is_the_same_course():
    straight, turned = (drawn("patrol", 3, **{"course.yaw": yaw}) for yaw in (0, 30))
    turn = trimesh.transformations.rotation_matrix(np.pi / 6, [0, 0, 1])[:3, :3]
    assert turned.start == pytest.approx(straight.start @ turn.T)
    assert turned.targets[0].points == pytest.approx(straight.targets[0].points @ turn.T)
    probes = np.random.default_rng(0).uniform(-2, 2, (200, 3))
    distances = scene_of(straight.obstacles, 5.0).distance(probes)
    assert scene_of(turned.obstacles, 5.0).distance(probes @ turn.T) == pytest.approx(distances)


def test_each_listed_start_needs_room_for_its_own_drone_only():
    keys = {"task": "navigate", "targets": [{"pattern": "shuffle"}]}
    pole = {"shape": "cylinder", "center": [-0.2, 0], "radius": 0.1}
    drones = {"radius": [0.06, 0.3], "start": [[0, 0, 1], [0.4, 0, 1]]}
    flockopt.Scenario(**keys, drones=drones, obstacles=[pole])
    with pytest.raises(ScenarioError, match="drone 0 starts inside"):
        flockopt.Scenario(**keys, drones=drones | {"radius": [0.3, 0.06]}, obstacles=[pole])
    with pytest.warns(UserWarning, match="lists 3 values for 2 drones"):
        flockopt.Scenario(**keys, drones=drones | {"max_speed": [1, 2, 3]})
