"""Shortest free paths, against lengths known by geometry."""

import math

import numpy as np
import pytest
from support import scenario

from flockopt.bench.flights.shortest_path import path_ratio, shortest_paths

RADIUS = 0.1


def box(center, size):
    return {"shape": "box", "center": center, "size": size}


def shortest(start, goal, obstacles, planar=True, fence=None):
    drones, conditions = {"radius": RADIUS, "planar": planar}, {"geofence": fence}
    world = scenario([start], [goal], drones=drones, obstacles=obstacles, conditions=conditions)
    return shortest_paths(world, np.array([start]), np.array([goal]))[0]


def wrap(ahead, aside, radius=RADIUS):
    """From a point to the top of a circle whose centre lies `ahead` of it and `aside`."""
    distance = math.hypot(ahead, aside)
    return math.sqrt(distance**2 - radius**2) + radius * (math.atan2(aside, ahead) + math.asin(radius / distance))


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("shape", ["cylinder", "sphere"])
def test_round_a_round_obstacle(shape, planar):
    obstacle = {"shape": shape, "center": [0, 0, 2], "radius": 0.9}
    length = shortest([-2, 0, 2], [2, 0, 2], [obstacle], planar)
    assert 1 <= length / (2 * wrap(2, 0, 1.0)) < (1.01 if shape == "sphere" and not planar else 1.002)


def test_a_plane_cuts_a_sphere_and_passes_over_a_low_box():
    obstacles = [{"shape": "sphere", "center": [0, 0, 1.4], "radius": 0.9}, box([1, 0, 0.5], [1, 9, 1])]
    assert shortest([-2, 0, 2], [2, 0, 2], obstacles) == pytest.approx(2 * wrap(2, 0, 0.8), rel=0.002)


def test_a_climb_round_a_cylinder_is_a_helix():
    pillar, far = {"shape": "cylinder", "center": [0, 0], "radius": 0.9}, box([9, 9, 1], [1, 1, 1])
    for obstacles in ([pillar], [pillar, far]):
        length = shortest([-2, 0, 1], [2, 0, 4], obstacles, planar=False)
        assert length == pytest.approx(math.hypot(2 * wrap(2, 0, 1.0), 3), rel=0.004)


def test_a_wall_is_passed_at_its_nearer_end_unless_the_fence_shuts_that():
    whole, cells = [box([0, 1], [0.5, 4])], [box([0, y - 0.5], [0.5, 1]) for y in range(4)]
    for wall in (whole, cells):
        assert shortest([-2, 0, 1], [2, 0, 1], wall) == pytest.approx(2 * wrap(1.75, 1) + 0.5, rel=0.002)
    length = shortest([-2, 0, 1], [2, 0, 1], whole, fence=[[-5, -1.15], [5, 5]])
    assert length == pytest.approx(2 * wrap(1.75, 3) + 0.5, rel=0.002)
    assert shortest([-2, 0, 1], [2, 0, 1], whole, fence=[[-5, -1.15], [5, 3.15]]) == math.inf


@pytest.mark.parametrize(("gap", "passes"), [(0.21, True), (0.19, False)])
def test_a_door_must_be_wider_than_the_hull(gap, passes):
    wall = [box([0, side * (1 + gap / 2)], [0.2, 2]) for side in (-1, 1)]
    expected = 2 * wrap(1.9, 0.5 - gap / 2 if passes else 1.5 + gap / 2) + 0.2
    assert shortest([-2, 0.5, 1], [2, 0.5, 1], wall) == pytest.approx(expected, rel=0.002)


def test_slantwise_over_a_wall_and_through_a_window():
    length = shortest([-2, -1.3, 1], [2, 1.7, 1], [box([0, 0, 1], [0.5, 30, 2])], planar=False)
    assert length == pytest.approx(math.hypot(2 * wrap(1.75, 1) + 0.5, 3), rel=0.004)
    frame = [box([0, 0, 1], [0.2, 20, 2]), box([0, 0, 6.4], [0.2, 20, 8])]
    frame += [box([0, side * 5.2, 5], [0.2, 10, 10]) for side in (-1, 1)]
    length = shortest([-2, 0, 1], [2, 0, 1], frame, planar=False)
    assert length == pytest.approx(2 * wrap(1.9, 1) + 0.2, rel=0.004)


def test_the_ratio_counts_the_drones_that_arrived_at_goals_that_stand_still():
    start, goal = np.array([[0, 0, 1], [0, 1, 1.0]]), np.array([[3, 4, 1], [1, 1, 1.0]])
    passing = [{"shape": "sphere", "radius": 0.5, "waypoints": [[0, 1.5, 2, 1], [9, 1.5, 9, 1]]}]
    world, flown = scenario(start.tolist(), goal.tolist(), obstacles=passing), np.array([6.0, 3.0])
    assert path_ratio(world, start, goal, goal, flown) == pytest.approx(9 / 6)
    assert path_ratio(world, start, np.array([goal[0], start[1]]), goal, flown) == pytest.approx(6 / 5)
    assert path_ratio(world, start, start, goal, flown) is None
    assert path_ratio(world, start, start, start, flown) is None
    moving = scenario(start.tolist(), targets=[{"waypoints": [[0, 0, 0, 1], [9, 3, 4, 1]]}])
    assert path_ratio(moving, start, goal, goal, flown) is None
