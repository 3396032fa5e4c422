import numpy as np
import pytest
from scipy import optimize
from support import measure, scenario

import flockopt
from flockopt.controllers.safety.halfspaces import nearest


class Reckless(flockopt.Controller):
    """Full speed at the nearest thing, with random reversals."""

    def start(self, obs, rows):
        self.rng = np.random.default_rng(self.seed)

    def command(self, obs):
        if round(float(obs["time"][0]) * 48) % 20 == 0:
            self.mood = self.rng.integers(4, size=(len(obs["time"]), 1))
            self.noise = self.rng.normal(size=obs["position"].shape)
        drone = (obs["neighbor_position"][:, 0] - obs["position"]) * obs["neighbor_mask"][:, :1]
        aims = [drone, -obs["obstacle_normal"][:, 0], -obs["position"], self.noise]
        return 100 * np.choose(self.mood, aims)


@pytest.mark.parametrize("seed", range(40))
def test_the_nearest_point_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    normals, bounds, wish = rng.normal(size=(6, 3)), rng.uniform(-0.35, 0.6, 6), 2 * rng.normal(size=3)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    limits = {"type": "ineq", "fun": lambda u: [*(bounds - normals @ u), 1 - u @ u]}
    best = optimize.minimize(lambda u: np.sum((u - wish) ** 2), np.zeros(3), constraints=limits, tol=1e-12).x
    found, point = nearest(normals, bounds, 6, tuple(wish), 1.0)
    assert found == (min(limits["fun"](best)) > -1e-6)
    assert not found or point == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize(("max_speed", "sensing_range"), [(1, 1), (1, 0.3), (3, 1), (3, 4)])
def test_reckless_commands_cause_no_contact(planar, max_speed, sensing_range):
    keys = {
        "num_drones": 12,
        "duration": 20,
        "planar": planar,
        "max_speed": max_speed,
        "sensing_range": sensing_range,
        "geofence": [[-4, -4, 0], [4, 4, 3]],
    }
    for seed in range(3):
        assert measure("swap", Reckless, seed, **keys)["first_contact"] is None
    assert measure("swap", Reckless, safety=False, **keys)["collisions"]


def test_a_safe_command_passes_unchanged():
    env = flockopt.make_env(scenario([[0, 0], [0, 0.8]], [[5, 0], [5, 0.8]]), physics="fast")
    plain, filtered = (flockopt.make_controller("direct", env, safety=safety) for safety in (False, True))
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        action = filtered(observation)
        assert action == pytest.approx(plain(observation), abs=1e-6)
        observation = env.step(action)[0]


def test_32_drones_swap_across_a_circle_with_obstacles_inside():
    assert measure("swap", num_drones=32, physics="pybullet")["success"]


def test_a_crowd_arrives_without_contact():
    metrics = measure("crowd", num_drones=196, duration=45)
    assert metrics["collisions"] == 0
    assert metrics["arrived"] >= 0.95


@pytest.mark.parametrize(
    ("starts", "planar"),
    [
        ([[-1, 0, 1], [1, 0, 1]], True),
        ([[0, 0, 1], [0, 0, 3]], False),
        ([[2 * np.cos(a), 2 * np.sin(a), 1] for a in np.arange(8) * np.pi / 4], True),
    ],
    ids=["head on", "vertical", "circle"],
)
def test_perfectly_symmetric_swaps_do_not_deadlock(starts, planar):
    goals = np.roll(starts, len(starts) // 2, axis=0).tolist()
    assert measure(scenario(starts, goals, duration=20), "direct", planar=planar)["success"]


@pytest.mark.parametrize(
    "obstacles",
    [
        [{"shape": "cylinder", "center": [2, 0], "radius": 1}],
        [{"shape": "sphere", "center": [2, 0], "radius": 0.5}],
        [{"shape": "box", "center": [2, 0], "size": [0.1, 3]}],
        [{"shape": "cylinder", "center": [2, y], "radius": 0.4} for y in (-0.42, 0.42)],
        [{"shape": "cylinder", "waypoints": [[0, 3, 0], [10, -3, 0]], "radius": 0.3}],
    ],
    ids=["pillar", "ball", "wall", "notch", "oncoming"],
)
@pytest.mark.parametrize(("task", "name"), [("navigate", "direct"), ("track", "barrier")])
def test_an_obstacle_dead_ahead_is_passed(obstacles, task, name):
    assert measure(scenario([[0, 0]], [[4, 0]], task=task, obstacles=obstacles, duration=20), name)["success"]


def test_a_goal_inside_a_pillar_is_not_orbited():
    source = scenario(
        [[0, 0]], [[1.3, 0]], obstacles=[{"shape": "cylinder", "center": [2, 0], "radius": 1}], duration=15
    )
    assert flockopt.fly(source, "direct", physics="fast")["position"][:, 0, 0].max() < 1.6


def test_with_no_safe_command_it_brakes_and_reports():
    walls = [{"shape": "box", "size": [0.1, 50], "waypoints": [[0, x, 0], [2, 0, 0]]} for x in (-1, 1)]
    env = flockopt.make_env(scenario([[0, 0]], [[0, 20]], obstacles=walls), physics="fast")
    policy, (observation, _), terminated, trapped = (
        flockopt.make_controller("direct", env),
        env.reset(seed=0),
        False,
        [],
    )
    while not terminated:
        action = policy(observation)
        trapped += [np.linalg.norm(action)] * int(policy.infeasible[0])
        observation, _, terminated, _, _ = env.step(action)
    assert policy.infeasible_count == len(trapped) > 5
    assert max(trapped) < 0.01
