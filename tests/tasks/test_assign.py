"""The task `assign`, and its controllers."""

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support import measure, scenario

import flockopt
from flockopt import optim
from flockopt.envs import FlockVectorEnv
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Solid


def assign(starts, goals, **keys):
    return scenario(starts, goals, task="assign", **keys)


def agreed(controller, drones, goals, steps, seed=0, **keys):
    """The goals that drones on a ring choose while they stand still, and the squared distances."""
    edges = tuple(optim.Graph.ring(drones).edges)
    team = flockopt.Team(task="assign", num_drones=drones, num_targets=goals, edges=edges, max_links=2, **keys)
    policy, obs, rng = (
        flockopt.make_controller(controller, team, safety=False),
        team.blank_observation(),
        np.random.default_rng(seed),
    )
    obs["position"][:, :2] = rng.uniform(0, 10, (drones, 2))
    obs["goal_position"][..., :2] = rng.uniform(0, 10, (goals, 2))
    obs["goal_mask"][:] = 1
    for step in range(steps):
        obs["time"][:] = step * team.dt
        policy(obs)
    return policy.goals, np.square(obs["goal_position"] - obs["position"][:, None], dtype=float).sum(axis=2)


def scipys(cost):
    best = np.full(len(cost), -1)
    drones, goals = linear_sum_assignment(cost)
    best[drones] = goals
    return best


@pytest.mark.parametrize(
    ("drones", "goals"),
    [(1, 1), (10, 10), (50, 50), pytest.param(200, 200, marks=pytest.mark.long), (10, 4), (50, 80), (200, 120)],
)
def test_the_matching_is_scipys_on_lossy_links(drones, goals):
    chosen, cost = agreed("assign", drones, goals, 72 + 2 * drones, loss=0.3)
    assert np.array_equal(chosen, scipys(cost))


@pytest.mark.parametrize(("drones", "goals"), [(10, 10), (6, 10), (10, 6)])
def test_prices_give_scipys_matching(drones, goals):
    chosen, cost = agreed("admm", drones, goals, 200, loss=0.3)
    assert np.array_equal(chosen, scipys(cost))


@pytest.mark.parametrize(("drones", "goals"), [(10, 10), (6, 10), (10, 6)])
def test_cbaa_gives_the_greedy_matching(drones, goals):
    chosen, cost = agreed("cbaa", drones, goals, 90, loss=0.3)
    greedy = np.full(drones, -1)
    for _ in range(min(drones, goals)):
        drone, goal = np.unravel_index(cost.argmin(), cost.shape)
        greedy[drone], cost[drone], cost[:, goal] = goal, np.inf, np.inf
    assert np.array_equal(chosen, greedy)


@pytest.mark.parametrize(("drones", "goals"), [(7, 7), (4, 9), (9, 4)])
def test_the_environments_places_are_scipys_matching(drones, goals):
    envs = FlockVectorEnv(20, "matching", num_drones=drones, **{"course.targets": goals})
    envs.reset(seed=0)
    state = envs.state
    for position, targets, places in zip(state.position, state.target_position, state.optimal_position, strict=True):
        best = scipys(np.square(position[:, None] - targets).sum(axis=2))
        assert places == pytest.approx(np.where(best[:, None] >= 0, targets[best], position))


def test_ways_round_obstacles_are_as_long_as_on_a_fine_grid():
    half_size = np.array([[0.1, 1.0, 1], [0.8, 0.1, 1], [0.4, 0.4, 0.4]])
    center = np.array([[1.0, 1.5, 1], [2.6, 2.0, 1], [2.4, 0.9, 1]])
    solids = [Solid.box(2 * half_size[0]), Solid.box(2 * half_size[1]), Solid.cylinder(0.4)]
    roadmap, pitch = Roadmap(Scene.of(zip(solids, center, strict=True)), 0.1, 1.0), 0.05
    cells = np.stack(np.meshgrid(*[np.arange(80)] * 2), axis=-1).reshape(-1, 2)
    apart = np.abs(pitch * cells[:, None] - center[:, :2])
    blocked = (apart[:, :2] < half_size[:2, :2] + 0.1).all(axis=2).any(axis=1) | (np.hypot(*apart[:, 2].T) < 0.5)
    free, graph = set(map(tuple, cells[~blocked])), nx.Graph()
    moves = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2)]
    edges = [((x, y), (x + a, y + b), pitch * np.hypot(a, b)) for x, y in free for a, b in moves]
    graph.add_weighted_edges_from(edge for edge in edges if edge[1] in free)
    goals = [(30, 30), (52, 60), (70, 16), (4, 70)]
    lengths = nx.single_source_dijkstra_path_length(graph, (6, 28))
    found = roadmap.distances(pitch * np.array([[6, 28]]), pitch * np.array(goals))[0]
    assert found == pytest.approx([lengths[goal] for goal in goals], rel=0.04)
    way = roadmap.way(pitch * np.array([6, 28]), pitch * np.array(goals[2]))
    assert np.linalg.norm(np.diff(way, axis=0), axis=1).sum() == pytest.approx(found[2])


@pytest.mark.parametrize("controller", ["assign", "admm", "central"])
def test_the_matching_goes_by_the_way_round_known_walls(controller):
    wall = {"shape": "box", "center": [0, 0, 1], "size": [0.1, 8, 2]}
    source = assign([[-0.5, 0], [0.5, 2]], [[0.5, 0], [-0.5, 2]], obstacles=[wall], known_map=True, duration=5)
    flight = flockopt.fly(source, controller, physics="fast")
    assert flight["position"][-1, :, :2] == pytest.approx(np.array([[-0.5, 2], [0.5, 0]]), abs=0.05)
    assert flight.metrics["assignment_ratio"] == 1


@pytest.mark.parametrize("dropped", [0, 1])
def test_a_spare_drone_takes_the_goal_of_one_that_drops_out(dropped):
    network = {"graph": "complete", "loss": 0.3, "outages": [{"drone": dropped, "start": 1}]}
    source = assign([[0, 0], [0, 1], [-2, 2], [0, 3]], [[4, 0], [4, 1], [4, 3]], network=network, duration=15)
    flight = flockopt.fly(source, physics="fast")
    assert flight.metrics["success"]
    assert flight["position"][-1, 2, 0] == pytest.approx(4, abs=0.1)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("controller", ["assign", "dmpc", "orca", "cbaa"])
def test_moving_goals_are_filled(controller):
    assert measure("open", controller, task="assign", duration=10, loss=0.3)["success"]


def test_chasing_the_nearest_goal_leaves_one_empty():
    source = assign([[0, 0], [0, 1]], [[1, 0.5], [4, 0]], duration=8)
    assert not measure(source, "direct")["success"]
    assert measure(source)["success"]


def test_each_goal_that_is_reached_is_replaced_and_counted():
    flight = flockopt.fly("deliveries", physics="fast", duration=20)
    jumps = np.linalg.norm(np.diff(flight["target_position"], axis=0), axis=2) > 0
    assert flight.metrics["success"] and flight.metrics["slot_error"] is None
    assert flight.metrics["throughput"] == pytest.approx(jumps.sum() / 20) and jumps.sum() > 8
    for step, goal in np.argwhere(jumps):
        apart = flight["position"][step + 1] - flight["target_position"][step, goal]
        assert np.linalg.norm(apart, axis=1).min() < flight.scenario.tolerance
    assert measure("deliveries", duration=2, max_speed=0.01)["failure"] == "stuck"
