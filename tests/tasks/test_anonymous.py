"""Tracking and watching through cameras."""

import numpy as np
import pytest

import flockopt
from flockopt.envs import FlockVectorEnv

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
