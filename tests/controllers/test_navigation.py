import copy
import tracemalloc

import numpy as np
import pytest
from support import arrivals, measure, scenario, succeeds

import flockopt
from flockopt.controllers import Planner

RADIUS, MARGIN = 0.063, 0.03


def box(x, y, width, depth):
    return {"shape": "box", "center": [x, y], "size": [width, depth]}


def rooms(picture, starts, goals, cell=0.3, **keys):
    """A floor plan of square cells, with a drone from each letter of `starts` to that of `goals`."""
    cells = [(x * cell, -y * cell, mark) for y, row in enumerate(picture.split()) for x, mark in enumerate(row)]
    places = {mark: [x, y] for x, y, mark in cells}
    walls = [box(x, y, cell, cell) for x, y, mark in cells if mark == "#"]
    keys = {"duration": 40, "network": {"range": 3}, "controller": "direct"} | keys
    return scenario([places[mark] for mark in starts], [places[mark] for mark in goals], obstacles=walls, **keys)


def steps(env, policy, count, seed=0):
    """The observation before each of `count` steps."""
    observation = env.reset(seed=seed)[0]
    policy.reset(seed=seed)
    for _ in range(count):
        yield observation
        observation = env.step(policy(observation))[0]


WALL = [box(0, y - 2.5, 1, 1) for y in range(6)]
NICHE = "########### #a.......b# #####.##### ###########"
PEN = [box(3, 1, 2.2, 0.2), box(3, -1, 2.2, 0.2), box(2, 0, 0.2, 2.2), box(4, 0, 0.2, 2.2)]


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("known_map", [False, True])
def test_a_wall_of_six_boxes_is_passed_by_nearly_the_shortest_way(known_map):
    source = scenario([[-2, 0.1]], [[2, 0.1]], obstacles=WALL, duration=25, known_map=known_map)
    rollout = flockopt.fly(source, physics="fast")
    shortest = 2 * np.hypot(1.5, 2.9) + 1  # for a point, round the two nearer corners
    flown = np.linalg.norm(np.diff(rollout["position"][:, 0], axis=0), axis=1).sum()
    assert rollout.metrics["success"]
    assert shortest < flown < (1.1 if known_map else 1.5) * shortest


def test_without_the_planner_the_filter_only_stops():
    metrics = measure(scenario([[-2, 0.1]], [[2, 0.1]], obstacles=WALL, duration=8), planner=False)
    assert metrics["collisions"] == 0
    assert metrics["final_error"] == pytest.approx(2.5 + RADIUS + MARGIN, abs=0.01)


def test_a_filter_put_together_by_hand_finds_the_way_too():
    env = flockopt.make_env(scenario([[-2, 0.1]], [[2, 0.1]], obstacles=WALL[2:4]), physics="fast")
    bare = flockopt.make_controller("direct", env, safety=False)
    policy = flockopt.SafetyFilter(bare)
    *_, last = steps(env, policy, 600)
    assert policy.controller is bare
    assert last["position"][0, :2] == pytest.approx([2, 0.1], abs=0.01)


def test_a_drone_under_a_table_goes_round_its_edge():
    table = {"shape": "box", "center": [0, 0, 1], "size": [1, 1, 0.1]}
    assert succeeds(scenario([[0, 0, 0.5]], [[0, 0, 2]], obstacles=[table], duration=10), planar=False)


@pytest.mark.parametrize("seed", range(6))
def test_a_door_is_found_wherever_it_lies(seed):
    y, half = np.random.default_rng(seed).uniform(-1, 1), RADIUS + MARGIN + 0.025
    walls = [box(0, y + side * (half + 2), 0.1, 4) for side in (-1, 1)]
    source = scenario([[-1, 0]], [[1, 0]], obstacles=walls, duration=15, known_map=seed % 2 == 0)
    assert succeeds(source, "direct", geofence=[[-2, -2], [2, 2]])


def test_two_boxes_with_one_centre_are_not_taken_for_one():
    cross = [box(0, 0, 3, 0.2), box(0, 0, 0.2, 3)]
    metrics = measure(scenario([[-0.6, -0.6]], [[0.5, 0.5]], obstacles=cross, duration=25), "direct")
    assert metrics["success"]


@pytest.mark.thinned
@pytest.mark.parametrize(
    ("picture", "starts", "goals"),
    [
        (NICHE, "ab", "ba"),
        ("########### #a...c...b# ##.######## ###########", "ac", "bc"),
        ("########### #...####### #a...c...b# #...####### ###########", "ac", "bc"),
        ("########### #...####### #....a.b.c# #...####### ###########", "abc", "cba"),
        ("########### #a.c...d.b# #####.##### #####.##### #####.##### #####.##### ###########", "abcd", "badc"),
    ],
    ids=["backing out", "leaving a goal", "cornered on a goal", "turning a file round", "four at a junction"],
)
@pytest.mark.parametrize("links", [{}, {"loss": 0.3, "delay": 0.1}], ids=["good links", "bad links"])
def test_right_of_way_is_settled_in_one_lane(picture, starts, goals, links):
    assert succeeds(rooms(picture, starts, goals, duration=70), **links)


@pytest.mark.parametrize("links", [{"graph": "line"}, {"loss": 1}, {"bandwidth": 6000}])
def test_a_doorway_is_shared_over_relays_a_narrow_radio_or_none(links):
    assert succeeds("doorway", "direct", num_drones=6, **links)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("links", [{}, {"loss": 0.3, "delay": 0.1}], ids=["good links", "bad links"])
def test_two_large_streams_come_to_use_a_door_each(links):
    """The second door is far out of everyone's way."""
    walls = [box(0, -1.66, 0.1, 3), box(0, 1.25, 0.1, 2.18), box(0, 2.93, 0.1, 0.54)]
    west = [[-2.5 - 0.4 * column, 0.4 * row - 0.6] for column in range(3) for row in range(4)]
    east = (np.array(west) * [-1, 1]).tolist()
    keys = {"conditions": {"geofence": [[-5, -3], [5, 3]]}, "network": {"range": 8}, "known_map": True}
    source = scenario(west + east, east + west, obstacles=walls, duration=40, **keys)
    flight = flockopt.fly(source, "direct", physics="fast", **links)
    x, y, _ = flight["position"].transpose(2, 0, 1)
    goes_round = y[np.abs(x).argmin(axis=0), np.arange(24)] > 1
    assert flight.metrics["success"]
    assert abs(goes_round[:12].sum() - goes_round[12:].sum()) >= 9


def test_a_goal_inside_a_pillar_is_waited_for_at_the_nearest_point():
    pillar = {"shape": "cylinder", "center": [2, 0], "radius": 1}
    rollout = flockopt.fly(scenario([[0, 0]], [[2, 0.4]], obstacles=[pillar], duration=12), "direct", physics="fast")
    assert rollout["position"][-1, 0, :2] == pytest.approx([2, 1 + RADIUS + MARGIN], abs=0.02)
    assert (rollout.metrics["unreachable"], rollout.metrics["success"]) == (1, False)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("shape", [{"shape": "box", "size": [1, 1]}, {"shape": "cylinder", "radius": 0.5}], ids=str)
def test_a_goal_at_the_very_centre_of_an_obstacle_is_waited_for_too(shape):
    source = scenario([[-2, 0]], [[1, 0]], obstacles=[shape | {"center": [1, 0]}], duration=30)
    rollout = flockopt.fly(source, physics="fast")
    assert np.linalg.norm(rollout["position"][-1, 0, :2] - [1, 0]) == pytest.approx(0.5 + RADIUS + MARGIN, abs=0.04)
    assert np.abs(rollout["velocity"][-240:]).max() < 0.01
    assert rollout.metrics["failure"] == "unreachable"


def test_a_landed_drone_makes_way_in_a_tunnel_along_the_floor():
    blocks = [([0, y, 1.5], [1, 1.85, 3]) for y in (-1.075, 1.075)] + [([0, 0, 1.65], [1, 0.3, 2.7])]
    walls = [{"shape": "box", "center": center, "size": size} for center, size in blocks]
    source = scenario([[-1.5, 0, 0], [0, 0, 0]], [[1.5, 0, 0], [0, 0, 0]], obstacles=walls, duration=15)
    assert succeeds(source, geofence=[[-2, -2, 0], [2, 2, 3]])


def test_a_walled_in_goal_is_waited_for_at_the_nearest_point():
    rollout = flockopt.fly(
        scenario([[0, 0], [0, 3]], [[3, 0.6], [1, 3]], obstacles=PEN, duration=40), "direct", physics="fast"
    )
    assert rollout["position"][-1, 0, :2] == pytest.approx([3, 1.1 + RADIUS + MARGIN], abs=0.1)
    assert np.abs(rollout["velocity"][-48:]).max() < 0.01
    assert rollout.metrics["unreachable"] == 1


def test_an_obstacle_that_has_left_is_taken_off_the_map():
    door = {
        "shape": "box",
        "size": [0.2, 2.2],
        "waypoints": [[0, 2, 0], [20, 2, 0], [26, 2, -4]],
        "interpolation": "linear",
    }
    source = scenario([[0, 0]], [[2.5, 0]], obstacles=[*PEN[:2], door, PEN[3]], duration=35)
    assert succeeds(source, "direct")


def test_what_one_drone_has_mapped_spares_another_the_dead_end():
    pocket = [box(3, 0, 0.1, 2), box(1.75, 1, 2.6, 0.1), box(1.75, -1, 2.6, 0.1)]
    late = {"waypoints": [[0, -1, 0], [25, 5, 0]], "interpolation": "hold"}
    targets = [{"waypoints": [[0, 5, 0.5]]}, late]

    def depth(**links):
        source = scenario([[0, 0], [-1, 0]], obstacles=pocket, targets=targets, duration=45)
        rollout = flockopt.fly(source, "direct", physics="fast", **links)
        x, y, _ = rollout["position"][:, 1].T
        assert rollout.metrics["success"]
        return x[(np.abs(y) < 1) & (x < 3)].max()

    assert depth() < 1 < 1.8 < depth(loss=1)


@pytest.mark.parametrize("name", ["barrier", "admm"])
def test_with_a_clear_way_the_planner_changes_and_sends_nothing(name):
    env = flockopt.make_env("open", physics="fast", start=[[0, 0], [0, 1]], formation=[[0, -0.5], [0, 0.5]])
    bare, planned = (flockopt.make_controller(name, env, safety=False, planner=on) for on in (False, True))
    bare.adopt_filter()  # or `barrier` would do its own avoiding
    bare.reset(seed=0)
    planned.reset(seed=0)
    observation = env.reset(seed=0)[0]
    for _ in range(400):
        action = planned(observation)
        assert np.array_equal(action, bare(observation))
        observation = env.step(action)[0]
    assert isinstance(planned, Planner)
    assert planned.traffic == bare.traffic


def test_its_traffic_is_counted_and_kept_within_its_share_of_the_radio():
    source = rooms(NICHE, "ab", "ba", duration=6)  # one link, so each packet counts once
    assert measure(source, planner=False)["floats_per_second"] == 0
    assert (
        0 < 4 * measure(source, bandwidth=2000)["floats_per_second"] <= 400 < 4 * measure(source)["floats_per_second"]
    )


def test_news_of_an_obstacle_travels_one_link_a_step_at_most():
    size = 6
    source = scenario([[0, 3 * k] for k in range(size)], [[9, 3 * k] for k in range(size)])
    env = flockopt.make_env(source, physics="fast", graph="line")
    policy = flockopt.make_controller("direct", env, safety=False, planner=True)
    observations = list(steps(env, policy, 80))

    def replay(sighting):
        policy.reset(seed=0)
        for observation in copy.deepcopy(observations):
            for key, value in sighting.items():  # drone 0 alone senses a pillar, which stands in everybody's way
                observation[f"obstacle_{key}"][0, 0] = value(observation) if callable(value) else value
            yield policy(observation)

    center = np.array([9, 7.5, 1])
    away = lambda obs: obs["position"][0] - center  # noqa: E731
    pillar = {
        "mask": 1,
        "center": center,
        "distance": lambda obs: np.linalg.norm(away(obs)) - 8,
        "normal": lambda obs: away(obs) / np.linalg.norm(away(obs)),
    }
    changed = (np.array(list(replay(pillar))) != np.array(list(replay({})))).any(axis=2)
    assert changed.any(axis=0).all()
    assert (np.diff(changed.argmax(axis=0)) >= 1).all()


class Beeline(flockopt.DroneController):
    def command(self, obs):
        return obs["target_center_velocity"] + 2 * (obs["target_center"] + obs["offset"] - obs["position"])


@pytest.mark.parametrize("task", ["navigate", "track"])
def test_a_controller_that_names_no_goal_is_routed_too(task):
    assert succeeds(scenario([[-2, 0.1]], [[2, 0.1]], task=task, obstacles=WALL, duration=25), Beeline)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["barrier", "admm"])
def test_a_formation_follows_its_targets_through_the_back_of_a_pocket(name):
    assert succeeds("pursuit", name, 3)


def test_a_drone_whose_slot_is_across_the_formation_gets_there():
    """The gaps between the others are barely wide enough, so a drone could swing between two of them for good."""
    times, contacts = arrivals(flockopt.load_scenario("open", duration=11), "admm", seeds=160)
    assert (times < 10).all()
    assert not contacts


class Springy(flockopt.Controller):
    """A plain proportional law, which the drone's lag leaves poorly damped."""

    def goal(self, obs):
        center, drift = (
            obs[key].reshape(-1, self.team.num_drones, 3).mean(axis=1).repeat(self.team.num_drones, axis=0)
            for key in ("target_center", "target_center_velocity")
        )
        return center + obs["offset"], drift

    def command(self, obs):
        place, drift = self.goal(obs)
        return drift + 3 * (place - obs["position"])


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("controller", "keys"),
    [("admm", {"num_drones": 12}), ("admm", {"preset": "lighthouse"}), (Springy, {}), (Springy, {"num_drones": 9})],
)
def test_stepping_aside_does_not_keep_a_formation_rippling(controller, keys):
    roof = [{"shape": "box", "center": [0, 0, 1.9], "size": [40, 40, 0.1]}]  # always sensed, and never in the way
    times, contacts = arrivals(flockopt.load_scenario("open", duration=16, obstacles=roof, **keys), controller, 20)
    assert (times < 14).all()
    assert not contacts


def test_memory_does_not_grow_with_flight_time():
    env = flockopt.make_env("doorway", physics="fast", known_map=True)  # so that the mapped area stays the same
    flight = steps(env, flockopt.make_controller("direct", env), 800)
    next(flight), next(flight)  # loads the kernels
    arrays, held = [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)], []
    tracemalloc.start()
    for step, _ in enumerate(flight):
        if step in (100, 700):
            held.append(sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces(arrays).traces))
    tracemalloc.stop()
    assert 0 < held[1] <= held[0]


@pytest.mark.parametrize("name", ["corridor", "maze", "patrol"])
def test_a_planner_sends_nothing_that_its_neighbours_would_discard(name):
    env = flockopt.make_env(name, physics="fast")
    policy = flockopt.make_controller("direct", env, safety=False, planner=True)
    sent = 0
    for _ in steps(env, policy, 480):
        if policy._is_started:
            links = policy._messenger._links
            packets = zip(links.outbox, links.out_length, strict=True)
            assert all(np.isfinite(packet[:length]).all() for packet, length in packets)
            sent += links.out_length.sum()
    assert sent > 1000
