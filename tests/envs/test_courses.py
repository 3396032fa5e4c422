"""The seeded courses, checked on a fine grid that knows nothing of how they were drawn."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import pdist

import flockopt

COURSES = ["doorway", "corridor", "pocket", "maze", "thicket", "pursuit"]
PITCH = 0.025


def drawn(name, seeds, **keys):
    env = flockopt.make_env(name, physics="fast", **keys)
    for seed in seeds:
        env.reset(seed=seed)
        yield env.unwrapped.resolved_scenario()


def gaps(scenario, x, y):
    """The distance from points to the nearest obstacle, seen from above."""
    nearest = np.inf
    for obstacle in scenario.obstacles:
        dx, dy = np.abs(x - obstacle.center[0]), np.abs(y - obstacle.center[1])
        if obstacle.size:
            dx, dy = np.maximum(dx - obstacle.size[0] / 2, 0), np.maximum(dy - obstacle.size[1] / 2, 0)
        nearest = np.minimum(nearest, np.hypot(dx, dy) - (obstacle.radius or 0))
    return nearest


def goals(scenario):
    last = np.array([target.waypoints[-1][1:3] for target in scenario.targets])
    return last if scenario.task == "navigate" else last.mean(axis=0) + np.array(scenario.drones.formation)[:, :2]


def check_solvable_and_closed(scenario):
    start, radius = np.array(scenario.drones.start)[:, :2], scenario.drones.radius
    reach = np.abs([obstacle.center[:2] for obstacle in scenario.obstacles]).max(axis=0) + 0.6
    x, y = (np.arange(-half, half, PITCH) for half in reach)
    regions, _ = ndimage.label(gaps(scenario, x[:, None], y) > radius + 0.04)
    cells = np.rint((np.vstack([start, goals(scenario)]) + reach) / PITCH).astype(int)
    (region,) = set(regions[tuple(cells.T)])
    assert region not in (0, regions[0, 0])
    assert pdist(goals(scenario)).min(initial=np.inf) > 2 * radius + 0.1


@pytest.mark.parametrize("name", COURSES)
def test_every_seed_draws_another_closed_course_with_a_way_through(name):
    scenarios = list(drawn(name, range(6)))
    assert len({scenario.obstacles for scenario in scenarios}) == 6
    assert len({tuple(obstacle.shape for obstacle in scenario.obstacles) for scenario in scenarios}) == 1
    for scenario in scenarios:
        check_solvable_and_closed(scenario)
        start = np.array(scenario.drones.start)[:, :2]
        straight = start + np.linspace(0, 1, 400)[:, None, None] * (goals(scenario) - start)
        assert gaps(scenario, *straight.T).min() < scenario.drones.radius


@pytest.mark.thinned
@pytest.mark.parametrize("name", COURSES)
@pytest.mark.parametrize("keys", [{"num_drones": 1}, {"num_drones": 40}, {"radius": 0.2}], ids=str)
def test_courses_fit_the_team(name, keys):
    wider = {"course.width": 0.6} if "radius" in keys and name in ("doorway", "corridor") else {}
    for scenario in drawn(name, [0], **keys, **wider):
        check_solvable_and_closed(scenario)


def test_a_thicket_has_gaps_that_no_drone_fits():
    for scenario in drawn("thicket", range(3)):
        pillars = np.array([(*o.center[:2], o.radius) for o in scenario.obstacles if o.radius])
        between = pdist(pillars[:, :2]) - pdist(pillars[:, 2:], lambda a, b: a[0] + b[0])
        assert len(pillars) == 40
        assert between.min() >= 0
        assert (between < 2 * scenario.drones.radius).sum() >= 8


def test_a_course_in_three_dimensions_has_a_lid():
    (scenario,) = drawn("pocket", [0], planar=False)
    *walls, lid = scenario.obstacles
    for wall in walls:
        assert wall.size[2] == pytest.approx(lid.center[2] - lid.size[2] / 2)
        assert np.all(np.abs(np.subtract(wall.center, lid.center))[:2] < np.divide(lid.size, 2)[:2])


def test_listed_starts_and_targets_replace_the_drawn_ones():
    (plain,) = drawn("doorway", [0], num_drones=1)
    (own,) = drawn("doorway", [0], start=[[-1, 0]], targets=[{"waypoints": [[0, 1, 0]]}])
    assert (own.drones.start, own.targets[0].waypoints) == (((-1, 0, 1),), ((0, 1, 0, 1),))
    assert own.obstacles == plain.obstacles
    with pytest.raises(flockopt.ScenarioError, match="starts inside obstacle 0 of the course"):
        list(drawn("doorway", [0], start=[plain.obstacles[0].center]))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("corridor", {"radius": 0.15}, "course.width: 0.3 m is too narrow.*at least 0.38"),
        ("doorway", {"course": {"pillars": 3}}, "a doorway takes width, but no pillars"),
        ("maze", {"course.cells": 3, "num_drones": 9}, "9 drones need at least 5"),
        ("maze", {"num_drones": 5000}, "limit"),
        ("maze", {"task": "track"}, 'flown with task = "navigate"'),
        ("maze", {"targets": [{"pattern": "shuffle"}]}, "targets: the course draws its own"),
    ],
)
def test_a_course_that_cannot_be_drawn_is_refused(name, keys, message):
    with pytest.raises(flockopt.ScenarioError, match=message):
        flockopt.load_scenario(name, **keys)
