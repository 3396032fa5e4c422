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


def test_crowded_obstacles_are_drawn_as_in_the_last_release():
    """Many find no room at first, and so take more numbers from the generator."""
    pillars = {"shape": "cylinder", "radius": 0.3, "count": 40, "scatter": 0.5}
    balls = {"shape": "sphere", "radius": 0.2, "count": 6, "speed": 0.3}
    obstacles = drawn("airspace", 3, obstacles=[pillars, balls]).obstacles
    total = sum(np.sum(o.center or o.waypoints) + o.radius for o in obstacles)
    assert total == pytest.approx(8052.051610888542, abs=1e-8)


def test_scattered_obstacles_stand_in_the_scene_as_the_resolved_scenario_lists_them():
    crates = {"shape": "box", "size": [0.5, 0.9, 0.7], "yaw": 30, "count": 4}
    drums = {"shape": "cylinder", "radius": 0.3, "height": 1.2, "count": 3, "speed": 0.4}
    env = flockopt.make_env("forest", physics="fast", obstacles=[crates, drums]).unwrapped
    env.reset(seed=0)
    env.reset(seed=1)
    listed = flockopt.make_env(env.resolved_scenario(), physics="fast").unwrapped
    listed.reset(seed=1)
    assert env.scene.arrays.solids == pytest.approx(listed.scene.arrays.solids)
    assert [solid.half_size for solid in env.scene.solids] == [solid.half_size for solid in listed.scene.solids]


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
