"""The `orca` baseline, against the reference implementation and against geometry."""

import numpy as np
import pytest
from support import measure, scenario

import flockopt

HORIZON, MARGIN = 2.0, 0.04


class Wish(flockopt.Controller):
    """Commands whatever the observation holds as the target's velocity."""

    def command(self, obs):
        return obs["target_center_velocity"]


def orca_velocities(position, velocity, wish, obstacles=(), planar=True):
    world = scenario(position.tolist(), drones={"sensing_range": 9, "planar": planar}, obstacles=list(obstacles))
    env = flockopt.make_env(world, physics="fast")
    obs = env.reset(seed=0)[0]
    seen = np.linalg.norm(obs["neighbor_position"][:, :, None] - position, axis=-1).argmin(axis=-1)
    obs["velocity"][:], obs["neighbor_velocity"][:], obs["target_center_velocity"][:] = velocity, velocity[seen], wish
    gains = {"optimizer": Wish, "margin": MARGIN, "time_horizon": HORIZON, "obstacle_horizon": HORIZON}
    policy = flockopt.make_controller("orca", env, safety=False, **gains)
    return policy(obs), policy.infeasible, env.unwrapped.team


def pyrvo_velocities(team, position, velocity, wish, radius, walls=()):
    simulator = pytest.importorskip("pyrvo").RVOSimulator()
    simulator.set_time_step(team.dt)
    for k, place in enumerate(position[:, :2].tolist()):
        simulator.add_agent(place, 20.0, 10, HORIZON, HORIZON, radius, team.max_speed)
        simulator.set_agent_velocity(k, velocity[k, :2].tolist())
        simulator.set_agent_pref_velocity(k, wish[k, :2].tolist())
    for corners in walls:
        simulator.add_obstacle(corners)
    simulator.process_obstacles()
    simulator.do_step()
    return np.array([[v.x, v.y] for v in map(simulator.get_agent_velocity, range(len(position)))])


def test_velocities_among_drones_are_those_of_pyrvo():
    rng, changed, cornered = np.random.default_rng(0), 0, 0
    grid = np.stack(np.meshgrid(range(4), range(4), [0]), axis=-1).reshape(-1, 3)
    for pitch in np.linspace(0.18, 0.6, 30):  # the closest overlap with their margins
        position = pitch * rng.permutation(grid)[:8] + rng.uniform(-0.02, 0.02, (8, 3)) * [1, 1, 0] + [0, 0, 1]
        velocity, wish = rng.uniform(-0.7, 0.7, (2, 8, 3)) * [1, 1, 0]
        ours, infeasible, team = orca_velocities(position, velocity, wish)
        theirs = pyrvo_velocities(team, position, velocity, wish, team.radius + MARGIN / 2)
        assert ours[:, :2] == pytest.approx(theirs, abs=1e-3)
        changed += np.count_nonzero(np.linalg.norm(ours - wish, axis=1) > 0.05)
        cornered += infeasible.sum()
    assert changed > 150 and cornered > 10


@pytest.mark.parametrize("wish", [[0.9, 0.3, 0], [0.6, -0.6, 0], [-0.5, 0.1, 0]])
def test_the_velocity_before_a_wall_is_that_of_pyrvo(wish):
    position, wish = np.array([[0.0, 0.0, 1.0]]), np.array([wish])
    ours, _, team = orca_velocities(position, wish, wish, [{"shape": "box", "center": [1, 0], "size": [1, 40]}])
    wall = [(0.5, -20), (1.5, -20), (1.5, 20), (0.5, 20)]
    theirs = pyrvo_velocities(team, position, wish, wish, team.radius + MARGIN, [wall])
    assert ours[:, :2] == pytest.approx(theirs, abs=1e-3)


def test_in_space_the_chosen_velocities_just_miss():
    rng, times = np.random.default_rng(1), np.linspace(0, HORIZON, 2001)[:, None]
    for _ in range(8):
        apart = rng.normal(size=3)
        apart *= 0.8 / np.linalg.norm(apart)
        position, wish = np.array([[0, 0, 5], np.add(apart, [0, 0, 5])]), np.array([apart, -apart]) / 2
        wish += rng.uniform(-0.03, 0.03, (2, 3))
        (first, second), _, team = orca_velocities(position, wish, wish, planar=False)
        least = np.linalg.norm(apart + times * (second - first), axis=1).min()
        assert least == pytest.approx(2 * team.radius + MARGIN, abs=1e-3)


def test_two_drones_that_meet_head_on_get_past_each_other():
    metrics = measure(scenario([[-1, 0], [1, 0]], [[1, 0], [-1, 0]], duration=12), "orca", safety=False, margin=0.15)
    assert metrics["success"] and metrics["messages_per_second"] == 0
