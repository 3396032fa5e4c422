import numpy as np
import pytest
from scipy import optimize
from support import measure, scenario, succeeds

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


def unguided(seed, **keys):
    """The metrics of a reckless flight that only the filter restrains."""
    return flockopt.fly("swap", Reckless, seed=seed, physics="fast", planner=False, **keys).metrics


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


@pytest.mark.thinned(every=3)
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
        assert unguided(seed, **keys)["first_contact"] is None
    assert measure("swap", Reckless, safety=False, **keys)["collisions"]


@pytest.mark.parametrize(
    "keys",
    [{"preset": "mocap", "planar": False, "downwash": True}, {"preset": "lighthouse"}, {"latency": 0.125}],
    ids=str,
)
def test_reckless_commands_cause_no_contact_with_real_sensing(keys):
    metrics = unguided(0, num_drones=12, duration=20, geofence=[[-4, -4, 0], [4, 4, 3]], **keys)
    assert metrics["min_clearance"] > 0.02


def test_a_dead_end_is_seen_in_time_when_side_walls_fill_the_slots():
    cells = [[x, y] for x in np.arange(0, 4, 0.1).tolist() for y in (-0.2, 0.2)] + [[3.5, 0]]
    walls = [{"shape": "box", "center": cell, "size": [0.1, 0.1 if cell[1] else 0.3]} for cell in cells]
    env = flockopt.make_env(scenario([[-1, 0]], [[9, 0]], obstacles=walls, duration=15), physics="fast")
    policy, (observation, _) = flockopt.make_controller("direct", env, planner=False), env.reset(seed=0)
    for _ in range(15 * 48):
        observation, _, _, _, info = env.step(policy(observation))
        assert info["clearance"] > 0.02
    assert observation["position"][0, 0] > 3.3


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("keys", [{}, {"preset": "mocap"}, {"preset": "lighthouse"}, {"latency": 0.125}], ids=str)
@pytest.mark.parametrize(("task", "name"), [("navigate", "graph-qp"), ("track", "barrier")])
def test_a_team_takes_off_and_lands_elsewhere(task, name, keys):
    starts, goals = [[0, 0, 0], [0, 0.5, 0]], [[2, 0.5, 0], [2, 0, 0]]
    drones = {"planar": False} | ({"formation": [[0, 0.25, 0], [0, -0.25, 0]]} if task == "track" else {})
    source = scenario(starts, goals, task, drones, duration=12, conditions={"ground_effect": True})
    rollout = flockopt.fly(source, name, physics="fast", **keys)
    assert rollout.metrics["success"]
    assert rollout["position"][..., 2].max() > 0.2
    assert rollout["position"][-48:, :, 2] == pytest.approx(0.063, abs=1e-3)


@pytest.mark.thinned
@pytest.mark.parametrize(
    ("name", "safety", "planner"), [("direct", True, True), ("direct", True, False), ("dmpc", False, True)]
)
@pytest.mark.parametrize("speed", [0.05, 0.2, 0.5])
def test_a_landed_drone_takes_off_before_it_is_run_over(speed, name, safety, planner):
    path = [[0, -0.6 - 2 * speed, 0.05], [10, 8 * speed - 0.6, 0.05]]
    cart = {"shape": "cylinder", "radius": 0.25, "waypoints": path, "interpolation": "linear"}
    source = scenario([[0, 0, 0]], obstacles=[cart], duration=10)
    rollout = flockopt.fly(source, name, physics="fast", safety=safety, planner=planner)
    assert not rollout.contacts
    assert rollout["position"][0, 0, 2] < 0.064 < rollout["position"][..., 2].max()


@pytest.mark.parametrize("name", ["dmpc", "orca"])
def test_a_drone_takes_off_for_a_far_goal_on_the_floor(name):
    assert succeeds(scenario([[0, 0, 0]], [[20, 0, 0]], duration=25), name, safety=False)


def test_the_default_formation_leaves_room_for_the_wakes_of_larger_drones():
    assert succeeds("open", radius=0.12, planar=False, downwash=True, sensing_range=2, duration=15)


class Skimming(flockopt.Controller):
    """Down at the floor, on its way to a goal far along it."""

    def command(self, obs):
        return np.tile([0.9, 0.0, -0.3], (len(obs["time"]), 1))

    def goal(self, obs):
        return obs["target_center"].astype(float), np.zeros(obs["position"].shape)


@pytest.mark.parametrize("name", ["dmpc", "orca"])
def test_the_floor_is_a_wall_until_a_drone_is_over_its_goal(name):
    source = scenario([[0, 0, 0.4]], [[20, 0, 0]], drones={"planar": False}, duration=6)
    rollout = flockopt.fly(source, name, physics="fast", safety=False, planner=False, optimizer=Skimming)
    assert not rollout.contacts
    assert 0.063 + 0.02 < rollout["position"][..., 2].min() < 0.15


class Idle(flockopt.Controller):
    def command(self, obs):
        return np.zeros(obs["position"].shape)


@pytest.mark.parametrize("keys", [{}, {"preset": "mocap"}, {"preset": "lighthouse"}], ids=str)
def test_the_filter_does_not_lift_a_resting_drone(keys):
    source = scenario([[0, 0, 0], [1, 0, 0]], [[0, 0, 1], [1, 0, 1]], duration=10)
    assert flockopt.fly(source, Idle, physics="fast", **keys)["position"][..., 2].max() < 0.064


@pytest.mark.parametrize(
    ("starts", "goals"),
    [
        ([[-1, 0, 1], [1, 0.05, 1.3]], [[1, 0, 1], [-1, 0.05, 1.3]]),
        ([[-1, 0.02, 1], [0, 0, 1.45]], [[1, 0.02, 1], [0, 0, 1.45]]),
        ([[0, 0, 1], [0.02, 0, 3]], [[0, 0, 3], [0.02, 0, 1]]),
    ],
    ids=["crossing", "underneath", "vertical"],
)
def test_drones_keep_out_of_each_others_wake(starts, goals):
    def in_wake(**keys):
        rollout = flockopt.fly(scenario(starts, goals, duration=10), "direct", physics="fast", planar=False, **keys)
        x, y, z = np.diff(rollout["position"], axis=1)[:, 0].T
        assert rollout.metrics["success"]
        return np.any((np.hypot(x, y) < 0.24) & (np.abs(z) < 0.6))

    assert in_wake()
    assert not in_wake(downwash=True)


def test_a_safe_command_passes_unchanged():
    env = flockopt.make_env(scenario([[0, 0], [0, 0.8]], [[5, 0], [5, 0.8]]), physics="fast")
    plain, filtered = (flockopt.make_controller("direct", env, safety=safety) for safety in (False, True))
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        action = filtered(observation)
        assert action == pytest.approx(plain(observation), abs=1e-6)
        observation = env.step(action)[0]


@pytest.mark.long
def test_32_drones_swap_across_a_circle_with_obstacles_inside():
    assert succeeds("swap", num_drones=32, physics="pybullet")


def test_a_drone_in_a_crowd_is_slow_enough_to_stop_for_one_that_it_cannot_sense():
    """Two drones at this speed need more than their lags' travel to stop: they may still be gathering speed."""
    ring = [[0.8 * np.cos(angle), 0.8 * np.sin(angle)] for angle in np.linspace(2, 4.3, 8)]  # all behind it
    env = flockopt.make_env(scenario([[0, 0], *ring], [[9, 0], *ring]), physics="fast")
    team, policy = env.unwrapped.team, flockopt.make_controller("direct", env, planner=False)
    speed = team.max_speed * policy(env.reset(seed=0)[0])[0, 0]
    way = (team.lag + team.reaction) * speed + speed**2 / (2 * team.braking)
    assert 2 * way == pytest.approx(0.8 - 2 * team.radius, rel=1e-3)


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
    assert succeeds(scenario(starts, goals, duration=20), "direct", planar=planar)


@pytest.mark.thinned(every=2)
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
    assert succeeds(scenario([[0, 0]], [[4, 0]], task=task, obstacles=obstacles, duration=20), name)


def test_a_goal_inside_a_pillar_is_not_orbited():
    source = scenario(
        [[0, 0]], [[1.3, 0]], obstacles=[{"shape": "cylinder", "center": [2, 0], "radius": 1}], duration=15
    )
    assert flockopt.fly(source, "direct", physics="fast")["position"][:, 0, 0].max() < 1.6


def test_between_closing_walls_it_reports_and_commands_towards_neither():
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
        trapped += [abs(action[0, 0])] * int(policy.infeasible[0])
        observation, _, terminated, _, _ = env.step(action)
    assert policy.infeasible_count == len(trapped) > 5
    assert max(trapped) < 0.01
