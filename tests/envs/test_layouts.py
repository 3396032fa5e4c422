"""Drawn layouts: the same as in the first release, and roomy enough for any hull."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import flockopt

# The sum of all starts, offsets, waypoints and obstacles that flockopt 0.1.0 draws from seed 3.
RELEASED = {
    "airspace": 7575.433777029184,
    "crowd": 50.0,
    "directed": 4398.276217557722,
    "escort": 4369.54065138772,
    "forest": 6231.069987490809,
    "gate": 5656.055170515163,
    "lab": 2831.86,
    "moving-obstacles": 12255.592997014373,
    "open": 2746.48449848013,
    "payload": 4167.185750343464,
    "swap": 20.237208838558175,
}


def drawn(name, seed, **keys):
    env = flockopt.make_env(name, physics="fast", **keys)
    env.reset(seed=seed)
    return env.unwrapped.resolved_scenario()


@pytest.mark.parametrize("name", RELEASED)
def test_a_seed_draws_what_it_always_did(name):
    scenario = drawn(name, 3)
    parts = [scenario.drones.start, scenario.drones.formation, *(target.waypoints for target in scenario.targets)]
    parts += [part for o in scenario.obstacles for part in (o.center or o.waypoints, o.size or o.radius)]
    assert sum(np.sum(part) for part in parts) == pytest.approx(RELEASED[name], abs=1e-8)


@pytest.mark.thinned
@pytest.mark.parametrize("name", ["forest", "swap", "crowd", "escort", "airspace"])
@pytest.mark.parametrize(("size", "radius"), [(6, 0.15), (20, 0.5)])
def test_drawn_layouts_leave_room_for_a_larger_hull(name, size, radius):
    scenario = drawn(name, 0, num_drones=size, radius=radius)
    goals = [target.waypoints[0][1:] for target in scenario.targets]
    for places in (scenario.drones.start, scenario.drones.formation if scenario.task == "track" else goals):
        assert pdist(places).min() > 2 * radius + 0.09
    pillars = np.array([(*o.center[:2], o.radius) for o in scenario.obstacles if o.shape == "cylinder"]).reshape(-1, 3)
    assert np.all(pdist(pillars[:, :2]) - pdist(pillars[:, 2:], lambda a, b: a[0] + b[0]) > 2 * radius + 0.39)


def test_a_known_map_that_would_not_fit_in_memory_is_refused():
    keys = {"num_drones": 5000, "obstacles": [{"shape": "sphere", "radius": 0.1, "count": 2000}]}
    assert not flockopt.load_scenario("crowd", **keys).known_map
    with pytest.raises(flockopt.ScenarioError, match=r"known_map: 5,000 drones .* 2,000 obstacles .* limit"):
        flockopt.load_scenario("crowd", known_map=True, **keys)
