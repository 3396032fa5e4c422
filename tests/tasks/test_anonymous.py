"""Tracking and watching through cameras."""

import numpy as np
import pytest

import flockopt
from flockopt.controllers.cameras.tracker import OwnTracks, fuse
from flockopt.envs import FlockVectorEnv

CAMERA = flockopt.Camera(anonymous=True, noise_growth=0)
TEAM = flockopt.Team(task="watch", num_drones=1, edges=(), camera=CAMERA, action="velocity-yaw", target_noise=0.03)
WALKERS = [
    {"waypoints": [[0, 2, 0, 1], [6, 3.5, 1, 1]]},
    {"waypoints": [[0, 1.5, 1.5, 1], [6, 1, 3, 1]]},
    {"waypoints": [[0, -2, 0, 1], [6, -3, -1, 1]]},
]


def scenario(targets=WALKERS, anonymous=True):
    return flockopt.Scenario(
        task="watch",
        duration=6,
        targets=targets,
        drones={"start": [[0, 0, 1], [0, 0.6, 1], [0, -0.6, 1]]},
        camera={"anonymous": anonymous, "false_alarms": 0.2 * anonymous},
        conditions={"detection": 0.8, "target_noise": 0.03},
        task_settings={"standoff": 0.9},
    )


def test_tracks_are_born_cross_and_die_and_false_alarms_make_none():
    rng = np.random.default_rng(0)
    own, obs = OwnTracks(TEAM, CAMERA, 1, 0.1), TEAM.blank_observation()
    counts = []
    for frame in range(66):
        time = frame / 12
        points = [(1 + time / 2, time / 2 - 0.75, 1), (1 + time / 2, 0.75 - time / 2, 1.2), (frame, 9, 1)]
        obs["detection_position"][0, :3] = rng.permutation(points) + rng.normal(0, 0.03, (3, 3))
        obs["detection_mask"][0, :3] = frame < 36
        own.update(obs, np.array([4.0 * frame + 1]))
        counts.append(own.confirmed.sum())
        if frame == 35:
            rising, falling = sorted(own.tracks[own.confirmed][:, 1:7].tolist(), key=lambda track: track[2])
    assert counts[:59] == [0] * 2 + [2] * 57
    assert counts[-1] == 0
    assert rising == pytest.approx([2.46, 0.71, 1, 0.5, 0.5, 0], abs=0.3)
    assert falling == pytest.approx([2.46, -0.71, 1.2, 0.5, -0.5, 0], abs=0.3)


def test_fusion_pairs_tracks_whatever_their_numbers():
    """Two targets, 0.2 m apart, that two drones track under swapped numbers; a third that one drone has lost."""
    tracks = np.zeros((1, 2, 3, 10))
    for at, stamp, x, variance in [
        ((0, 0), 200, 1.0, 0.01),
        ((0, 1), 200, 1.2, 0.011),
        ((1, 0), 200, 1.25, 0.022),
        ((1, 2), 200, 0.95, 0.02),
        ((1, 1), 152, 5.0, 0.01),
        ((0, 2), 50, 8.0, 0.01),
    ]:
        tracks[0, *at] = (stamp, x, 0, 1, 0, 0, 0, variance, 0, 0)
    fused = fuse(tracks, np.array([200.0]), 1 / 48, 0.1)
    assert fused.position[0, :, 0] == pytest.approx([0.99, 1.21, 5])
    assert fused.age[0] == pytest.approx([0, 0, 1])


def test_drones_share_what_they_track_and_keep_the_standoff():
    shared, alone = (flockopt.fly(scenario(), name, physics="fast").metrics for name in ("watch", "local"))
    assert shared["coverage"] > 0.8
    assert shared["gospa"] < 0.2 < alone["gospa"]
    assert shared["inside_standoff"] < 0.01
    assert alone["bytes_per_second"] < shared["bytes_per_second"]


def test_with_ids_drones_turn_to_their_targets_and_keep_the_standoff():
    passing = [{"waypoints": [[0, 1.8, 0, 1], [2, 1.8, 1, 1], [6, 0, 2.2, 1]]}]
    metrics = flockopt.fly(scenario(passing, anonymous=False), "watch", physics="fast").metrics
    assert metrics["coverage"] > 0.8
    assert metrics["inside_standoff"] < 0.05


def test_neither_renumbering_nor_a_batch_changes_a_command():
    def actions(targets, seeds):
        env = FlockVectorEnv(len(seeds), scenario(targets), threads=1)
        policy = flockopt.make_controller("watch", env)
        obs = env.reset(seed=seeds)[0]
        policy.reset(seed=seeds)
        sent = []
        for _ in range(60):
            sent.append(policy(obs))
            obs = env.step(sent[-1])[0]
        return np.array(sent)[:, -1]

    first = actions(WALKERS, [3])
    assert np.abs(first[..., :2]).max() > 0.2
    assert np.array_equal(first, actions(WALKERS[::-1], [3]))
    assert first == pytest.approx(actions(WALKERS, [2, 3]), abs=1e-5)


def test_the_people_of_a_hall_start_clear_of_the_drones_and_keep_their_bodies():
    env = flockopt.make_env("lookout", physics="fast").unwrapped
    env.reset(seed=1)
    start, people = env.state.position, env.state.target_position
    assert np.linalg.norm(start[:, None] - people, axis=2).min() > 1.1
    assert env.scene.distance(people) == pytest.approx([-0.25] * 5)
    env.reset(seed=1, options={"targets": people[::-1]})
    assert env.scene.distance(people) == pytest.approx([-0.25] * 5)
    assert [target.radius for target in env.resolved_scenario().targets] == [0.25] * 5
