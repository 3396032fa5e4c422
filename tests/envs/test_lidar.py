import numpy as np
import pybullet
import pytest
from support import scenario

import flockopt
from flockopt.envs import FlockVectorEnv

RAYS = 37


def rays_of_bullet(env):
    """The same rays cast by Bullet in the engine's own world. A ray that begins inside a hull does not hit it."""
    position, client = env.state.position, env._worlds.engine.clients[0].id
    angles = 2 * np.pi * np.arange(RAYS) / RAYS
    ends = position[:, None] + env.team.sensing_range * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    pybullet.performCollisionDetection(client)
    hits = pybullet.rayTestBatch(np.repeat(position, RAYS, axis=0), ends.reshape(-1, 3), physicsClientId=client)
    return env.team.sensing_range * np.reshape([hit[2] for hit in hits], (-1, RAYS))


@pytest.mark.parametrize(("name", "keys"), [("maze", {}), ("swap", {"num_drones": 40}), ("airspace", {})])
def test_ranges_agree_with_bullets_rays(name, keys):
    env = flockopt.make_env(name, lidar=RAYS, sensing_range=2.5, **keys).unwrapped
    for seed in range(3):
        observation = env.reset(seed=seed)[0]
        assert observation in env.observation_space
        assert (observation["lidar"] < 2.5).any()
        assert np.mean(np.abs(observation["lidar"] - rays_of_bullet(env)) < 0.005) > 0.99  # but for grazing rays


def test_the_nearer_thing_hides_the_farther_and_rays_pass_over_what_is_low():
    things = [
        {"shape": "box", "center": [0.9, 0], "size": [0.2, 1]},
        {"shape": "box", "center": [0, 0.5, 0.2], "size": [1, 0.2, 0.4]},
        {"shape": "cylinder", "center": [-0.7, 0], "radius": 0.2},
    ]
    env = flockopt.make_env(scenario([[0, 0], [0.4, 0]], obstacles=things), physics="fast", lidar=4)
    assert env.reset()[0]["lidar"] == pytest.approx(np.array([[0.337, 1, 0.5, 1], [0.4, 1, 0.337, 1]]), abs=1e-6)


def test_a_world_scans_the_same_in_a_batch_and_on_either_engine():
    envs, env = (
        FlockVectorEnv(3, "moving-obstacles", lidar=8, threads=2),
        flockopt.make_env("moving-obstacles", lidar=8),
    )
    envs.reset(seed=0), env.reset(seed=2)
    for _ in range(20):
        batch, alone = envs.step(np.full((3, 5, 3), 0.3))[0], env.step(np.full((5, 3), 0.3))[0]
    assert batch["lidar"][2] == pytest.approx(alone["lidar"], abs=1e-4)
