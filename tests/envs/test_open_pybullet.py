"""Bodies that users add to PyBullet are sensed, hit and recorded."""

import copy
from pathlib import Path

import gymnasium
import numpy as np
import pybullet
import pybullet_data
import pytest
import trimesh
from test_scene import RADIUS, TURNED_WALL, make, push

import flockopt

DATA = Path(pybullet_data.getDataPath())


def add(client, position, kind=pybullet.GEOM_BOX, mass=0, **keys):
    keys = keys or {"halfExtents": [0.05, 2, 1]}
    shape = pybullet.createCollisionShape(kind, **keys, physicsClientId=client)
    return pybullet.createMultiBody(mass, shape, -1, position, physicsClientId=client)


def test_an_added_wall_is_sensed_and_hit_and_outlasts_a_reset():
    env, _ = make(physics="pybullet")
    wall = add(env.pybullet_client, [0.9, 0, 1])
    obs = push(env, 1, (0, 0, 0))
    listed, _ = make([{"shape": "box", "center": [0.9, 0, 1], "size": [0.1, 4, 2]}], "pybullet")
    for _ in range(2):
        assert obs["obstacle_distance"][0, 0] == pytest.approx(0.85, abs=1e-4)
        obs = env.reset(seed=0)[0]
    push(env, 70)
    push(listed, 70)
    assert [(contact.kind, contact.other) for contact in env.contacts] == [("body", wall)]
    assert env.contacts[0].time == pytest.approx(listed.contacts[0].time, abs=0.005)
    assert env.state.position[0, 0] == pytest.approx(0.85 - RADIUS, abs=0.003)
    with pytest.raises(flockopt.InputError, match="cannot be copied"):
        copy.deepcopy(env)
    pybullet.removeBody(wall, env.pybullet_client)
    assert add(env.pybullet_client, [0, 0.5, 1], pybullet.GEOM_SPHERE, radius=0.1) == wall  # the id is used again
    assert push(env, 1)["obstacle_mask"].sum() == 1
    assert np.isnan(env.state.body_pose[:, 0]).tolist() == [True, False]
    assert env.reset(seed=0)[0]["obstacle_distance"][0, 0] == pytest.approx(0.4)
    assert len(env.bodies) == 1


@pytest.mark.parametrize("name", ["r2d2.urdf", "duck_vhacd.urdf", "concave", "capsule", "heightfield"])
@pytest.mark.filterwarnings("error:PyBullet does not")
def test_any_body_is_scanned_as_bullets_own_rays_find_it(name, tmp_path):
    sensor = {"fov": [70, 70], "rays": [20, 20], "pinhole": True, "range": 3, "rate": 48}
    env, _ = make(physics="pybullet", drones={"range_sensor": sensor, "action": "velocity"})
    client, place, turn = env.pybullet_client, [1.2, 0, 1], pybullet.getQuaternionFromEuler([0.3, 0.5, 1])
    if name == "capsule":
        body = add(client, place, pybullet.GEOM_CAPSULE, radius=0.3, height=0.5)
    elif name == "heightfield":
        keys = {"heightfieldData": [0, 0.2, 0, 0.3] * 4, "numHeightfieldRows": 4, "numHeightfieldColumns": 4}
        body = add(client, place, pybullet.GEOM_HEIGHTFIELD, meshScale=[0.4, 0.4, 1], **keys)
        turn = pybullet.getQuaternionFromEuler([0, -1, 0])
    elif name == "concave":
        trimesh.creation.torus(0.4, 0.15, 12, 6).export(tmp_path / "ring.obj")
        mesh = '<origin xyz="0 0.1 0" rpy="1 0 0"/><geometry><mesh filename="ring.obj" scale="1 1 1.5"/></geometry>'
        link = f'<link name="ring"><collision concave="yes">{mesh}</collision></link>'
        (tmp_path / "ring.urdf").write_text(f'<robot name="ring">{link}</robot>')
        body = pybullet.loadURDF(str(tmp_path / "ring.urdf"), useFixedBase=True, physicsClientId=client)
    else:
        scale = {"r2d2.urdf": 1.5, "duck_vhacd.urdf": 10}[name]
        body = pybullet.loadURDF(str(DATA / name), useFixedBase=True, globalScaling=scale, physicsClientId=client)
    pybullet.resetBasePositionAndOrientation(body, place, turn, client)
    if name == "heightfield":
        with pytest.warns(UserWarning, match="does not hand out the shape"):
            push(env, 1, (0, 0, 0))
    scan = push(env, 1, (0, 0, 0))["scan"][0]
    origin = env.state.position[0]
    ends = origin + 3 * env.team.range_sensor.directions
    starts = origin + 0.1 * env.team.range_sensor.directions
    hits = pybullet.rayTestBatch(starts, ends, physicsClientId=client)
    expected, met = np.array([0.1 + 2.9 * hit[2] for hit in hits]), np.array([hit[0] == body for hit in hits])
    assert met.sum() > 20
    assert np.mean(np.abs(scan - expected)[met] < 0.01) > 0.9
    assert np.mean(np.abs(scan - expected)[~met] < 0.01) > 0.95


class Bowling(flockopt.Task):
    def build(self, client):
        self._client = client
        self._ball = add(client, [1.5 + self.rng.uniform(0, 0.5), 0, 1], pybullet.GEOM_SPHERE, radius=0.2)
        return [self._ball]

    def metrics(self, state):
        position, turn = pybullet.getBasePositionAndOrientation(self._ball, self._client)
        pybullet.resetBasePositionAndOrientation(self._ball, np.subtract(position, [1 / 48, 0, 0]), turn, self._client)
        return {}


def test_a_task_builds_and_moves_bodies_in_every_world():
    scenario = flockopt.Scenario(task=Bowling, drones={"start": [[0, 0, 1]]}, targets=[{"waypoints": [[0, 0, 0, 1]]}])
    envs = gymnasium.make_vec("flockopt/Task-v0", 2, scenario=scenario, physics="pybullet")
    envs.reset(seed=0)
    times, speeds = {}, []
    while len(times) < 2:
        obs, _, terminated, _, _ = envs.step(np.zeros((2, 1, 3)))
        speeds += obs["obstacle_velocity"][obs["obstacle_mask"] > 0][:, 0].tolist()
        times |= {w: envs.contacts[w][0].time for w in np.flatnonzero(terminated)}
    assert speeds == pytest.approx([-1] * len(speeds)) and len(speeds) > 50
    assert times[0] != times[1]
    assert all(1.2 < time < 1.8 for time in times.values())
    envs.reset(seed=0)
    assert len(envs._worlds.bodies(0)) == 1
    with pytest.raises(flockopt.InputError, match="need physics='pybullet'"):
        flockopt.make_env(scenario, physics="fast")


def test_added_bodies_meet_the_scenarios_own_solids():
    shelf = TURNED_WALL | {"center": [2, 2, 0.5], "size": [1, 1, 1]}
    env, _ = make([shelf], "pybullet")
    add(env.pybullet_client, [2, 2, 1.3], pybullet.GEOM_SPHERE, mass=1, radius=0.1)
    push(env, 30, (0, 0, 0))
    assert env.state.body_pose[0, :3] == pytest.approx([2, 2, 1.1], abs=0.005)
