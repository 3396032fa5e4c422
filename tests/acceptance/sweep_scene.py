"""Distances, rays and contacts in public Gazebo worlds, run by `make acceptance`. Skipped where the files are absent.

The independent answer is brute force over every triangle, with trimesh's nearest point.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import flockopt

sys.path.append(str(Path(__file__).parents[1] / "envs"))
from test_geometry import ranges_to, unit

WORLDS = Path(os.environ.get("FLOCKOPT_WORLDS", Path(__file__).parents[3] / "shared/worlds"))
FILES = [
    "aws-warehouse/worlds/small_warehouse.world",
    "turtlebot3/worlds/turtlebot3_house.world",
    "barn/world_6.world",
    "barn/world_299.world",
]
pytestmark = [pytest.mark.skipif(not WORLDS.is_dir(), reason="no public worlds"), pytest.mark.filterwarnings("ignore")]


def triangles_of(compound):
    """Its boxes and cylinders as trimesh makes them, within 0.03 mm."""
    found = [compound.triangles]
    for solid, center in compound.parts:
        keys = solid.scenario_keys()
        if "size" in keys:
            mesh = trimesh.creation.box(keys["size"])
        else:
            mesh = trimesh.creation.cylinder(
                keys["radius"], keys["height"], int(np.pi * (keys["radius"] / 6e-5) ** 0.5)
            )
        found.append(mesh.triangles @ Rotation.from_quat(solid.rotation).as_matrix().T + center)
    return np.concatenate(found)


def nearest(triangles, low, high, point):
    """Only a triangle whose box is nearer than some corner can be the nearest."""
    gaps = np.linalg.norm(point - point.clip(low, high), axis=1)
    near = triangles[gaps <= np.linalg.norm(triangles[:, 0] - point, axis=1).min()]
    return np.nanmin(
        np.linalg.norm(trimesh.triangles.closest_point(near, np.tile(point, (len(near), 1))) - point, axis=1)
    )


@pytest.mark.parametrize("posed", [False, True])
@pytest.mark.parametrize("file", FILES)
def test_distances_and_rays_agree_to_a_millimetre(file, posed):
    rng = np.random.default_rng(5000)
    angles, center = rng.uniform(-180, 180, 3) * posed, rng.uniform(-5, 5, 3) * posed
    obstacle = {"file": str(WORLDS / file), "rotation": angles.tolist(), "center": center.tolist()}
    keys = {"drones": {"start": [[50, 0, 1]]}, "targets": [{"waypoints": [[0, 50, 1, 1]]}]}
    env = flockopt.make_env(flockopt.Scenario(task="navigate", obstacles=[obstacle], **keys), physics="fast").unwrapped
    env.reset(seed=0)
    compound = env.scene.solids[0].compound
    turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    triangles = triangles_of(compound) @ turn.T + center
    points = rng.uniform(*compound.bounds, (300, 3)) @ turn.T + center
    points = points[env.scene.distance(points) > 0]
    low, high = triangles.min(axis=1), triangles.max(axis=1)
    worst = np.abs(env.scene.distance(points) - [nearest(triangles, low, high, point) for point in points]).max()
    errors = []
    for origin in points[:10]:
        directions = unit(rng, 50)
        errors += list(env.scene.cast(origin, directions, 30)[0] - ranges_to(triangles, origin, directions).clip(0, 30))
    print(f"{len(points)} distances within {worst:.1e} m, {len(errors)} rays within {np.abs(errors).max():.1e} m")
    assert worst < 1e-3
    assert np.abs(errors).max() < 1e-3


@pytest.mark.parametrize("file", FILES)
def test_both_engines_find_the_same_first_contact(file):
    drones = {"count": 1, "planar": False, "altitude": 0.3 if "barn" in file else 1.0}
    keys = {"obstacles": [{"file": str(WORLDS / file)}], "targets": [{"pattern": "across"}], "drones": drones}
    scenario = flockopt.Scenario(task="navigate", duration=10, **keys)
    envs = [flockopt.make_env(scenario, physics=physics).unwrapped for physics in ("fast", "pybullet")]
    hits = 0
    for seed in range(5000, 5010):
        for env in envs:
            obs, over = env.reset(seed=seed)[0], False
            action = obs["target_center"] - obs["position"] + np.random.default_rng(seed).normal(0, [1, 1, 0])
            while not over:
                over = any(env.step(action / np.linalg.norm(action))[2:4])
        assert envs[0].contacts[:1] == envs[1].contacts[:1]
        hits += any(contact.kind == "obstacle" for contact in envs[0].contacts)
    print(f"{hits} of 10 flights hit an obstacle")
    assert hits >= 3
