"""Forward cameras: their cones, detections and images, and the standoff."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation
from test_scene import ENGINES, make, push

import flockopt
from flockopt.bench.speed.cameras import add_mesh, pybullet_frame
from flockopt.envs import FlockVectorEnv
from flockopt.envs.contract.marks import LINE, POINT
from flockopt.envs.physics.client import Client

HOVER = (0, 0, 0, 0)
IMAGES = ["depth", "segmentation", "rgb"]
PLACES = [(2, 0.5, 1), (1, -0.5, 1), (2.5, -1, 1.2), (-2, 0, 1)]


def standing(places, **keys):
    return [{"waypoints": [[0, *place]], **keys} for place in places]


def watch(places=PLACES, camera=None, **keys):
    return make(**{"task": "watch", "targets": standing(places), "camera": camera or {}, **keys})


def polar(distance, degrees, height=1):
    return distance * np.cos(np.radians(degrees)), distance * np.sin(np.radians(degrees)), height


def test_a_camera_detects_what_is_in_its_cone_and_not_hidden():
    inside = [polar(2.9, 0), polar(2, 43), polar(1, -43), (1, 0, 1.7)]
    outside = [polar(3.1, 0), polar(2, 44), polar(1, 180), (1, 0, 1.72), polar(2, 20)]
    pillar = {"shape": "cylinder", "radius": 0.1, "center": polar(1, 20)[:2]}
    env, obs = watch(inside + outside, {"noise_growth": 0}, obstacles=[pillar], drones={"planar": False})
    assert obs["sighting_mask"][0].tolist() == [1] * 4 + [0] * 5
    assert obs["sighting_position"][0, :4] == pytest.approx(np.array(inside), abs=1e-6)
    assert obs["detection_position"][0, :4] == pytest.approx(np.array(inside)[[2, 3, 1, 0]], abs=1e-6)
    assert obs["detection_mask"].sum() == obs["target_count"][0] == 4
    assert env.step(np.zeros((1, 4)))[-1]["coverage"] == pytest.approx(4 / 9)
    marks = env.state.marks
    assert (marks[:, 0] == POINT).sum() == 4
    for edge in (polar(3, 43.5), polar(3, -43.5)):
        assert np.linalg.norm(marks[marks[:, 0] == LINE, 5:] - edge, axis=1).min() < 1e-3


@pytest.mark.parametrize("physics", ENGINES)
def test_the_cone_turns_and_tilts_with_the_drone(physics):
    places = np.random.default_rng(0).uniform((-1, -3, 0.1), (3, 3, 3), (60, 3))
    camera = {"rate": 48, "pitch": 10, "max_detections": 60}
    env, first = watch(places.tolist(), camera, physics=physics, drones={"planar": False})
    obs = push(env, 12, (0.8, 0.5, 0, 0.9))
    attitude = Rotation.from_quat(env.state.orientation[0])
    assert np.abs(attitude.as_euler("xyz")).min() > 0.03
    x, y, z = (attitude * Rotation.from_euler("y", 10, degrees=True)).inv().apply(places - env.state.position).T
    half = np.tan(np.radians(43.5))
    expected = (abs(y) < half * x) & (abs(z) < 0.75 * half * x) & (x * x + y * y + z * z < 9)
    assert obs["sighting_mask"][0].tolist() == expected.tolist() != first["sighting_mask"][0].tolist()
    assert env.observation_space.contains(obs)


def test_frames_come_at_their_rate():
    env, _ = watch(camera={"rate": 10, "images": ["depth"], "size": [4, 3]})
    steps = [push(env, 1, (0, 0, 0.5, 1)) for _ in range(24)]
    frames = [k + 1 for k, obs in enumerate(steps) if obs["camera_time"][0] == pytest.approx(obs["time"][0])]
    assert frames == [5, 10, 15, 20, 24]
    assert [k + 1 for k, obs in enumerate(steps[:12]) if obs["detection_mask"].any()] == [5, 10]
    assert np.array_equal(steps[4]["depth"], steps[8]["depth"])


def test_misses_noise_and_false_alarms_have_their_rates():
    def frames(places, camera, **conditions):
        keys = {"drones": {"start": [[0, 0, 1]]}, "camera": {"rate": 48, **camera}, "conditions": conditions}
        env = FlockVectorEnv(20, flockopt.Scenario(task="watch", targets=standing(places), **keys), threads=1)
        env.reset(seed=0)
        steps = [env.step(np.zeros((20, 1, 4)))[0] for _ in range(25)]
        return {key: np.concatenate([obs[key][:, 0] for obs in steps]) for key in steps[0]}

    places = [(1, 0, 1), (2.5, 0.5, 1)]
    obs = frames(places, {"noise_growth": 0.01}, detection=0.8, target_noise=0.02)
    for k, spread in enumerate([0.03, 0.085]):
        seen = obs["sighting_mask"][:, k] > 0
        assert seen.mean() == pytest.approx(0.8, abs=0.07)
        assert (obs["sighting_position"][seen, k] - places[k]).std() == pytest.approx(spread, rel=0.1)
    obs = frames([(-2, 0, 1)], {"anonymous": True, "false_alarms": 1.5, "noise_growth": 0})
    counts = obs["detection_mask"].sum(axis=1)
    assert counts.mean() == pytest.approx(1.5, abs=0.22)
    assert counts.var() == pytest.approx(1.5, abs=0.45)
    x, y, _ = obs["detection_position"][obs["detection_mask"] > 0].T
    assert 2.9 < np.hypot(x, y).max() < 3.001
    assert 42 < np.degrees(np.abs(np.arctan2(y, x))).max() < 43.6


def test_anonymous_cameras_give_away_no_id_and_no_count():
    camera = {"anonymous": True, "false_alarms": 0.5, "rate": 24, "images": IMAGES, "size": [16, 12]}
    targets = standing(PLACES[:2]) + standing(PLACES[2:], radius=0.2, height=1.7)

    def fly(listed):
        keys = {"conditions": {"detection": 0.7, "target_noise": 0.05}, "start": ((0, 0, 1), (0, 1, 1))}
        env, first = watch(camera=camera, targets=listed, **keys)
        return env, [first, *(push(env, 2, (0.3, 0, 0, 0.2)) for _ in range(3))]

    env, steps = fly(targets)
    assert sum(obs["detection_mask"].sum() for obs in steps) > 10
    assert steps[0]["segmentation"].max() == 4
    for obs, renumbered in zip(steps, fly([targets[k] for k in (2, 1, 3, 0)])[1], strict=True):
        assert [key for key in obs if not np.array_equal(obs[key], renumbered[key])] == []
    fewer = watch(
        camera=camera, targets=targets[2:3], start=((0, 0, 1), (0, 1, 1)), conditions=env.scenario.conditions
    )[0]
    assert (fewer.team, fewer.observation_space) == (env.team, env.observation_space)
    assert env.team.blank_observation().keys() == steps[0].keys()


def test_a_world_of_a_batch_sees_what_it_would_alone():
    camera = {"anonymous": True, "false_alarms": 1, "images": IMAGES, "size": [8, 6]}
    env, _ = watch(camera=camera)
    batch = FlockVectorEnv(3, env.scenario, threads=2)
    batch.reset(seed=5)
    env.reset(seed=7)
    for step in range(5):
        if step == 2:
            batch.reset(options={"reset_mask": np.array([False, True, False])})
        alone, together = push(env, 1, (1, 0, 0, 1)), batch.step(np.tile([1.0, 0, 0, 1], (3, 1, 1)))[0]
        assert [key for key in alone if not np.allclose(alone[key], together[key][2], atol=1e-5)] == []


@pytest.mark.parametrize("physics", ENGINES)
def test_images_agree_with_pybullet(physics, tmp_path):
    ring = trimesh.creation.annulus(0.25, 0.5, 0.3, sections=12)
    ring.apply_transform(trimesh.transformations.rotation_matrix(1.2, (0, 1, 0))).apply_translation((2, -0.6, 1))
    ring.export(tmp_path / "ring.stl")
    crate = {"shape": "box", "center": [2.5, 1.5, 0.5], "size": [0.6, 1, 1], "yaw": 30}
    targets = standing([(3, 0.3, 1)], radius=0.3, height=1.7) + standing([(1, -0.2, 0.5)])
    env, _ = watch(
        camera={"images": IMAGES, "range": 4, "rate": 6},
        targets=targets,
        physics=physics,
        obstacles=[{"file": str(tmp_path / "ring.stl"), "center": [0, 0, 0]}, crate],
        start=((0, 0, 1), (1, 0.6, 1.3)),
        drones={"radius": [0.06, 0.15], "planar": False},
    )
    obs = push(env, 8, (0.5, 0.5, 0, 0.3))
    state, ball = env.state, trimesh.creation.icosphere(2).triangles
    shown = [
        (1, trimesh.creation.box((12, 12, 1)).subdivide().subdivide().triangles - (0, 0, 0.5)),
        (2, ring.triangles),
        (
            2,
            trimesh.creation.box(crate["size"]).triangles @ Rotation.from_euler("z", -30, True).as_matrix()
            + crate["center"],
        ),
        (3, 0.15 * ball + state.position[1]),
        (4, trimesh.creation.cylinder(0.3, 1.7).triangles + np.array([3, 0.3, 0.85])),
        (5, 0.1 * ball + (1, -0.2, 0.5)),
    ]
    client = Client()
    labels = {-1: 0} | {add_mesh(client.id, triangles)[0]: label for label, triangles in shown}
    depth, ids = pybullet_frame(client.id, env.team.camera, state.position[0], state.orientation[0])()
    client.close()
    expected, ours = np.vectorize(labels.get)(ids), obs["segmentation"][0]
    for label in range(6):
        assert ((ours == label) & (expected == label)).sum() > 0.85 * ((ours == label) | (expected == label)).sum()
    assert np.quantile(np.abs(obs["depth"][0] - depth), 0.98) < 0.01
    red, _, blue = np.moveaxis(obs["rgb"][0].astype(int), -1, 0)
    assert np.array_equal(red > 2 * blue, ours >= 4)
    assert np.ptp(red[ours == 4]) > 30  # a round body is shaded
    assert env.observation_space.contains(obs)


def test_the_share_of_time_inside_the_standoff():
    visitor = {"waypoints": [[0, 0.5, 0, 1], [0.25, 0.5, 0, 1]]}
    keys = {"task": "watch", "start": ((0, 0, 1), (0, 1, 1)), "targets": [visitor], "drones": {"planar": True}}
    env, _ = make(task_settings={"standoff": 0.9}, **keys)
    push(env, 24, (0, 0, 0))
    assert env.team.standoff == 0.9
    assert env.task_metrics()["inside_standoff"] == pytest.approx(1 / 2 * 1 / 2)


def test_a_camera_as_an_override():
    scenario = flockopt.load_scenario("hall", camera={})
    assert (scenario.drones.action, scenario.drones.target_range) == ("velocity-yaw", 3)
    changed = flockopt.load_scenario(flockopt.load_scenario(scenario, **{"camera.range": 5}), camera={"fov": 60})
    assert (changed.camera.fov, changed.drones.target_range) == (60, 5)
    assert flockopt.Scenario(**changed.to_dict()) == changed
    assert flockopt.load_scenario(changed, camera=None).drones.action == "velocity"
    with pytest.warns(UserWarning, match="target_range: is ignored"):
        flockopt.load_scenario(changed, target_range=1)


@pytest.mark.parametrize(
    ("scenario", "camera", "complaint"),
    [
        ("hall", {"fov": 180}, "camera: fov"),
        ("hall", {"images": ["colour"]}, "image"),
        ("hall", {"size": [64, 0]}, "size"),
        ("hall", {"false_alarms": 17}, "max_detections"),
        ("open", {"anonymous": True}, "only in watch"),
    ],
)
def test_a_wrong_camera_is_refused(scenario, camera, complaint):
    with pytest.raises(flockopt.ScenarioError, match=complaint):
        flockopt.load_scenario(scenario, camera=camera)


@pytest.mark.parametrize(("name", "gains"), [("watch", {"optimizer": "admm"}), ("ppo", {})])
def test_controllers_that_need_ids_are_refused(name, gains):
    camera = flockopt.Camera(anonymous=True)
    team = flockopt.Team(task="watch", num_drones=2, edges=((0, 1),), target_range=3, camera=camera)
    with pytest.raises(flockopt.PairingError, match="anonymous"):
        flockopt.make_controller(name, team, **gains)
