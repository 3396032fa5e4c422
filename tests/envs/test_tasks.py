import numpy as np
import pytest
from scipy import optimize
from scipy.interpolate import CubicSpline
from support import hold, scenario

import flockopt

LINE = [[0, 0, 1], [0.5, 0, 1], [3, 0, 1]]


def started(source, seed=0, **keys):
    env = flockopt.make_env(source, physics="fast", **keys).unwrapped
    return env, *env.reset(seed=seed)


def test_a_row_holds_only_what_is_in_range():
    _, observation, _ = started(scenario(LINE, obstacles=[{"shape": "sphere", "center": [3, 1.4, 1], "radius": 0.5}]))
    assert observation["neighbor_mask"].sum(axis=1).tolist() == [1, 1, 0]
    assert observation["obstacle_mask"].sum(axis=1).tolist() == [0, 0, 1]
    assert observation["obstacle_distance"][2, 0] == pytest.approx(0.9)
    assert observation["obstacle_normal"][2, 0] == pytest.approx([0, -1, 0])
    assert not observation["neighbor_position"][2].any()


def test_row_size_does_not_grow_with_the_team():
    small, large = (started("forest", num_drones=n)[1] for n in (3, 200))
    assert {key: rows.shape[1:] for key, rows in small.items()} == {key: rows.shape[1:] for key, rows in large.items()}


def test_the_spatial_index_finds_what_brute_force_finds():
    env, observation, _ = started("open", num_drones=300, planar=False, range=0.9)
    position = env.state.position
    distance = np.linalg.norm(position[:, None] - position, axis=2) + 99 * np.eye(300)
    for i in range(300):
        nearest = [j for j in np.argsort(distance[i])[:8] if distance[i, j] - 0.063 <= 1]
        assert np.allclose(observation["neighbor_position"][i, : len(nearest)], position[nearest])
        assert observation["neighbor_mask"][i].sum() == len(nearest)
        assert set(observation["link_id"][i]) - {-1} == set(np.flatnonzero(distance[i] <= 0.9))


@pytest.mark.parametrize("size", [2, 8, 9])
def test_what_is_sensed_stays_what_brute_force_finds_as_drones_mingle(size):
    def matches(sensed, expected):  # `pytest.approx` would be most of the time
        return sensed.shape == expected.shape and (np.abs(sensed - expected) <= 1e-5).all()

    env, _, _ = started("moving-obstacles", num_drones=size, on_collision="continue")
    rng, lists = np.random.default_rng(0), set()
    for step in range(900):
        if step % 300 == 0:
            env.reset()
            obstacles = env.resolved_scenario().obstacles
            radii, axes = [each.radius for each in obstacles], [(1, 1, each.shape == "sphere") for each in obstacles]
        if step % 30 == 0:
            lure = env.state.obstacle_position[0] + rng.normal(0, 1.5, (size, 3))
        observation, state = env.step(lure - env.state.position)[0], env.state
        for i, position in enumerate(state.position):
            apart = np.linalg.norm(state.position - position, axis=1)
            nearest = [j for j in np.argsort(apart)[1:] if apart[j] - 0.063 <= 1]
            sensed = observation["neighbor_position"][i][observation["neighbor_mask"][i] > 0]
            assert matches(sensed, state.position[nearest])
            gaps = np.sort(np.linalg.norm((state.obstacle_position - position) * axes, axis=1) - radii)
            sensed = observation["obstacle_distance"][i][observation["obstacle_mask"][i] > 0]
            assert matches(sensed, gaps[gaps <= 1][:6])
            lists.add((i, len(sensed) > 0, *nearest))
    assert len(lists) > 3 * size


@pytest.mark.parametrize("kept", [[0, 4], [0, 1, 4], [0, 1, 3, 4], [0, 1, 2, 3, 4]])
def test_targets_follow_a_cubic_spline_and_are_held_after_it(kept):
    rows = np.array([[0.5, 0, 0, 1], [1, 1, 0.5, 1], [2.5, 1.5, 2, 1.2], [3, 0, 2, 1], [4, 0, 1, 1]])[kept]
    env, *_ = started(scenario([[5, 5, 1]], targets=[{"waypoints": rows.tolist(), "interpolation": "spline"}]))
    spline = CubicSpline(rows[:, 0], rows[:, 1:])
    for _ in range(34):
        hold(env, [0, 0, 0], 7)
        time = env.state.time
        assert env.state.target_position[0] == pytest.approx(spline(np.clip(time, 0.5, 4)))
        assert env.state.target_velocity[0] == pytest.approx(spline(time, 1) * (0.5 <= time <= 4))


def test_the_targets_of_open_move_on_a_curve_at_a_quarter_metre_a_second():
    velocity = flockopt.fly("open", "direct", physics="fast")["target_velocity"].mean(axis=1)
    assert np.linalg.norm(velocity, axis=1) == pytest.approx(0.25, abs=0.003)
    assert np.ptp(np.unwrap(np.arctan2(velocity[:, 1], velocity[:, 0]))) > np.pi


def test_targets_are_assigned_in_turn_or_sensed_by_range():
    source = scenario(LINE, [[0, 1, 1], [1, 1, 1], [9, 9, 1], [0, -3, 1]], task="track")
    env, observation, info = started(source)
    assert observation["target_count"].tolist() == [2, 1, 1]
    assert env.state.optimal_position.mean(axis=0) == pytest.approx([10 / 3, 3, 1])
    assert info["coverage"] == 1 / 4
    env, observation, info = started(source, target_range=1.2)
    assert observation["target_count"].tolist() == [1, 2, 0]
    assert env.state.optimal_position.mean(axis=0) == pytest.approx([0.25, 1, 1])
    assert info["coverage"] == 2 / 4
    assert info["center_error"] == pytest.approx(np.hypot(3.5 / 3 - 0.25, 1))


@pytest.mark.parametrize("planar", [True, False])
def test_the_navigate_optimum_matches_scipy(planar):
    env, observation, _ = started("escort", seed=3, planar=planar, **{"targets.0.climb": 0.3})
    goal, free = env.state.target_position, 2 if planar else 3

    def cost(flat):
        x = flat.reshape(6, free)
        return np.sum((x - goal[:, :free]) ** 2) + 0.25 * np.sum((x - np.roll(x, 1, axis=0)) ** 2)

    bounds = optimize.Bounds(observation["bounds_low"][:, :free].ravel(), observation["bounds_high"][:, :free].ravel())
    best = optimize.minimize(cost, np.zeros(6 * free), bounds=bounds, tol=1e-14).x
    assert np.isclose(best, bounds.ub).any() or np.isclose(best, bounds.lb).any()
    assert env.state.optimal_position[:, :free].ravel() == pytest.approx(best, abs=1e-5)


def test_the_allocate_optimum_matches_scipy():
    env, observation, _ = started("payload", planar=False)
    weights, goal = np.array([1, 2, 4, 1, 2, 4])[:, None], env.state.target_position
    balance = {"type": "eq", "fun": lambda x: x.reshape(6, 3).sum(axis=0) - observation["demand"].sum(axis=0)}
    best = optimize.minimize(
        lambda x: np.sum(weights * (x.reshape(6, 3) - goal) ** 2), np.zeros(18), constraints=balance, tol=1e-12
    )
    assert np.abs(best.x - goal.ravel()).max() > 0.1
    assert env.state.optimal_position.ravel() == pytest.approx(best.x, abs=1e-5)


def test_noise_has_the_stated_size_and_leaves_the_truth_alone():
    env, *_ = started(scenario(LINE), position_noise=0.02, target_noise=0.1)
    seen = [hold(env, [0, 0, 0], 1)[0] for _ in range(500)]
    assert np.std([obs["position"] - LINE for obs in seen]) == pytest.approx(0.02, rel=0.05)
    assert np.std([obs["target_center"] - LINE for obs in seen]) == pytest.approx(0.1, rel=0.05)
    assert env.state.position == pytest.approx(np.array(LINE))


def test_neighbours_beacons_are_delayed_and_lost():
    env, *_ = started(scenario(LINE), delay=0.125, loss=0.4)
    seen = [hold(env, [0, 1, 0], 1)[0] for _ in range(1000)]
    current = [
        np.array_equal(now["link_position"][0, 0], then["position"][1])
        for then, now in zip(seen, seen[6:], strict=False)
    ]
    assert np.mean(current) == pytest.approx(0.6, abs=0.05)


def test_links_and_drones_drop_out_and_come_back():
    outages = [{"link": [0, 1], "start": 1, "end": 2}, {"drone": 2, "start": 3}]
    env, *_ = started(scenario(LINE, network={"outages": outages}))
    assert hold(env, [0, 1, 0], 72)[0]["link_id"].tolist() == [[-1, 2], [-1, 2], [0, 1]]
    assert hold(env, [0, 1, 0], 48)[0]["link_mask"].all()
    observation, _ = hold(env, [0, 1, 0], 240)
    assert observation["link_id"].tolist() == [[1, -1], [0, -1], [-1, -1]]
    assert observation["active"].tolist() == [1, 1, 0]
    assert env.state.velocity[:, 1] == pytest.approx([1, 1, 0], abs=0.01)


def test_a_drone_that_drops_out_does_not_fly_back_at_those_behind_it():
    env, *_ = started(scenario(LINE, network={"outages": [{"drone": 2, "start": 1}]}))
    along = [hold(env, [0, 1, 0], 4)[0]["position"][2, 1] for _ in range(48)]
    assert max(along) - along[-1] < 0.05 < along[-1] - along[11]


@pytest.mark.parametrize("name", sorted({*flockopt.list_scenarios()} - {"deliveries"}))  # which draws goals in flight
def test_the_resolved_scenario_gives_the_same_world_under_any_seed(name):
    env, *_ = started(name, seed=4, gust=0)
    again, *_ = started(env.resolved_scenario(), seed=5)
    for each in (env, again):
        hold(each, [0.1, 0, 0], 50)
    for key, value in vars(env.state).items():
        is_noisy = key == "marks" and env.team.camera  # they show detections
        assert is_noisy or np.allclose(value, getattr(again.state, key), equal_nan=True), key
