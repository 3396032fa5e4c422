"""The rules by which people are predicted and avoided, one at a time. Kernels' helpers run here as plain Python."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from support import scenario

import flockopt
from flockopt.controllers.motion.dodging import Dynamics
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.navigation.people import evasion, prediction, schedules, space_time, streams, tracking, trails
from flockopt.controllers.navigation.people.roadmaps import BLOCKED, NODES, OFFSETS, LocalGraph, lay_roadmap
from flockopt.controllers.navigation.people.space_time import SLICES, STEPS, TimeExpandedGraph
from flockopt.controllers.navigation.people.tracking import ObstacleTrack
from flockopt.controllers.navigation.records import ASIDE, Drone, Route
from flockopt.controllers.navigation.routing.lattice import workspace
from flockopt.controllers.navigation.settings import make_settings
from flockopt.kernel import ZERO
from flockopt.patches import ENDLESS, Patch

TEAM = flockopt.Team(task="navigate", num_drones=2, edges=None, sensing_range=3.0)
SETTINGS = make_settings(TEAM, 0.03, TEAM.radius, 0.0)
TIMES = np.array([space_time.slice_time(SETTINGS, k) for k in range(SLICES)])


def records(kind, count=1):
    return kind.zeros(count).view(np.recarray)


def box(x, y, width, depth):
    return {"shape": "box", "center": [x, y], "size": [width, depth]}


def planner_at(starts, goals=None, radius=None, **keys):
    """A planner that has taken one step in a known map, with a scheduler that nobody has used yet."""
    source = scenario(
        starts,
        goals,
        drones={"sensing_range": 3} | ({"radius": radius} if radius else {}),
        known_map="obstacles" in keys,
        **keys,
    )
    env = flockopt.make_env(source, physics="fast")
    planner = flockopt.make_controller("direct", env, safety=False, planner=True)
    observation = env.reset(seed=0)[0]
    planner(observation)
    state = planner._state
    world = SimpleNamespace(state=state, space=workspace(state.maps.patches.shape[1]), roadmaps=LocalGraph.zeros(1))
    world.around = Surroundings(Neighbors.of(observation), Obstacles.of(observation), 0)
    world.table = schedules.PrioritizedPlanner(planner._channel("schedules"), SETTINGS, observation).flood.table
    world.drone = state.drones.view(np.recarray)[0]
    lay_roadmap(SETTINGS, state, 0, world.space, world.roadmaps)
    return world


@pytest.fixture(scope="module")
def field():
    return planner_at([[0, 0]])


def penalty_at(world, grid, place, seconds):
    node = np.linalg.norm(world.roadmaps["points"][0] - place, axis=1)[world.roadmaps["to_go"][0] < BLOCKED]
    k = np.flatnonzero(world.roadmaps["to_go"][0] < BLOCKED)[node.argmin()]
    return grid.on_path[k] if seconds is None else grid.penalty[np.searchsorted(TIMES, seconds), k]


class Watcher:
    """What one drone makes of the sightings of people."""

    def __init__(self, world):
        self.world, self.people = world, records(trails.PersonTrail, 4)
        self.person, self.time = self.people[0], 0.0

    def follow(self, *rows, period=0.25):
        """Watch a walk through rows of (t, x, y)."""
        table = np.array(rows, float)
        place = lambda time: np.array([np.interp(time, table[:, 0], axis) for axis in table.T[1:]] + [0])  # noqa: E731
        track = records(ObstacleTrack)[0]
        for time in np.arange(table[0, 0] + 0.01, table[-1, 0], period):
            track.center, track.velocity = place(time), (place(time + 1e-3) - place(time)) / 1e-3
            self.time = track.stamp = time
            track.radius = 0.2
            self.is_surprised = prediction._take_in(self.people, track)
        return self

    def guess(self):
        self.people["guessed_at"] = -1e9
        state, people = self.world.state, np.asarray(self.people).view(trails.PersonTrail.dtype())
        prediction.guess_lanes(state, 0, self.world.space, people)
        return self

    def expected(self, time):
        return np.array(trails.expected(self.person, time)[:2])

    def penalty(self, place, seconds=None):
        """For being at a place so long after the last sighting; or with None, at any time."""
        grid = TimeExpandedGraph.empty()
        people = np.asarray(self.people).view(trails.PersonTrail.dtype())
        prediction.charge_people(SETTINGS, self.time, people, self.world.roadmaps, 0, grid)
        return penalty_at(self.world, grid, place, seconds)


# A lane along x from -2.5, which bends at x = 2 and opens at y = 2.5. It has a niche below x = 1.
BEND = [box(-0.9, -0.5, 3.2, 0.2), box(1.95, -0.5, 1.3, 0.2), box(1, -1.1, 1, 0.2), box(0.6, -0.8, 0.2, 0.6)]
BEND += [box(1.4, -0.8, 0.2, 0.6), box(2.5, 1, 0.2, 3), box(-0.45, 1.45, 4.1, 2.1)]


@pytest.fixture(scope="module")
def lane():
    return planner_at([[0, 0]], radius=0.15, obstacles=BEND)


def test_a_walk_that_has_been_seen_to_both_ends_is_predicted_exactly(field):
    lap = [[0, 0], [2, 0], [2, 1], [2, 0]]
    rows = np.column_stack([np.cumsum([0] + [4, 2, 2, 4] * 2), lap * 2 + lap[:1]])
    watcher = Watcher(field).follow(*rows[:6])
    assert trails.known_way(watcher.person) > 1e6
    for time in range(16, 24):
        assert watcher.expected(time) == pytest.approx([np.interp(time, rows[:, 0], x) for x in rows.T[1:]], abs=0.3)


def test_a_person_is_expected_to_follow_the_lane_beyond_both_ends_of_the_trail(lane):
    watcher = Watcher(lane).follow([0, -1, 0], [2, 0, 0]).guess()
    assert watcher.expected(2 + 6) == pytest.approx([2, 1], abs=0.3)
    assert watcher.penalty([-2, 0]) == 1
    assert watcher.penalty([1, -0.7]) == 0


@pytest.mark.parametrize("y", [0.18, -0.18])
def test_a_person_who_keeps_to_one_wall_is_expected_to_go_on_so(lane, y):
    watcher = Watcher(lane).follow([0, -2, y], [2, -1, y]).guess()
    assert watcher.expected(2 + 3)[1] == pytest.approx(y, abs=0.05)


def test_a_guess_counts_for_less_than_a_trail_and_fades_but_never_to_nothing(lane):
    grid = TimeExpandedGraph.empty()
    watcher = Watcher(lane).follow([0, -1, 0], [2, 0, 0]).guess()
    prediction._write_expected(SETTINGS, watcher.person, 0.0, grid)
    assert 0.25 < grid.costs[-1] / prediction._CONTACT < 0.4 and grid.costs[0] > 2 * grid.costs[-1]
    fresh = grid.costs.copy()
    prediction._write_expected(SETTINGS, watcher.person, 10.0, grid)  # so long after the last sighting
    assert (grid.costs < 0.4 * fresh).all()


def test_off_the_trail_a_person_may_go_straight_on(field):
    assert Watcher(field).follow([0, -1, 0], [2, 0, 0]).penalty([1, 0], 2.0) > 20


def test_a_person_may_turn_back_at_any_moment(lane):
    watcher = Watcher(lane).follow([0, -2, 0], [4, 0, 0]).guess()
    beyond_the_trail = watcher.penalty([-1.1, 0], 2.0)
    assert watcher.penalty([-1.1, 0], 4.0) == 0
    on_it = Watcher(lane).follow([0, 1.5, 0], [7, -2, 0], [11, 0, 0]).penalty([-1.1, 0], 2.0)
    assert beyond_the_trail > 2 * on_it > 0


def test_to_stay_just_ahead_of_a_person_costs_far_less_than_a_contact(lane):
    watcher = Watcher(lane).follow([0, 1.5, 0], [7, -2, 0], [11, 0, 0])
    assert watcher.penalty([0.9, 0], 2.0) > 4 * watcher.penalty([1.35, 0], 2.0) > 40
    assert watcher.penalty([1.35, 0], 2.0) < 0.3 * prediction._CONTACT


def test_a_person_who_has_just_rounded_a_corner_is_not_guessed_to_go_back(lane):
    watcher = Watcher(lane).follow([0, 2.2, 1.5], [3, 2.2, 0], [3.42, 1.99, 0], period=0.1).guess()
    assert watcher.expected(3.5 + 4)[0] < 1


def test_one_who_takes_another_turning_than_was_guessed_has_not_turned_back(field):
    watcher = Watcher(field).follow([0, -1, 0], [1.8, -0.1, 0])
    trails.append(watcher.person, (0, 0, 0))
    trails.append(watcher.person, (0, 2, 0))
    watcher.follow([2, 0, 0.2], [3, 0, -0.3])
    assert watcher.person.points[watcher.person.first, 0] < -0.9
    assert not watcher.person.turns_behind and not watcher.person.surprises


def test_a_person_who_stops_is_expected_to_stand_and_may_set_off_either_way(lane):
    watcher = Watcher(lane).follow([0, -2, 0], [4, 0, 0], [4.2, 0, 0]).guess()
    assert watcher.is_surprised
    assert watcher.expected(10) == pytest.approx([0, 0], abs=0.1)
    assert min(watcher.penalty([x, 0], 2.0) for x in (-1, 1)) > 70


def test_a_person_who_turns_in_mid_lane_is_not_taken_to_pace(lane):
    steady = Watcher(lane).follow([0, 1, 0], [4, -1, 0]).guess()
    watcher = Watcher(lane).follow([0, 1, 0], [4, -1, 0], [6, 0, 0], [7, -0.5, 0]).guess()
    assert watcher.penalty([0.5, 0]) > 1.5 * steady.penalty([0.5, 0]) > 0
    assert watcher.penalty([-2, 0]) > 0  # beyond the place where the person first turned


def test_a_person_is_taken_to_walk_on_where_no_lane_is_known(field):
    assert Watcher(field).follow([0, -1, 0], [2, 0, 0]).guess().expected(4.5) == pytest.approx([1.25, 0], abs=0.3)


def test_even_the_trail_of_an_erratic_person_is_trusted_only_for_a_while(lane):
    grid = TimeExpandedGraph.empty()
    watcher = Watcher(lane).follow([0, 2, 0], [16, -2, 0], [17, -2, 0], [17.5, -1.9, 0])
    watcher.person.surprises = 6
    prediction._write_expected(SETTINGS, watcher.person, 0.0, grid)
    assert grid.costs[0] == prediction._CONTACT > 2 * grid.costs[np.searchsorted(TIMES, 10)]


def test_a_person_who_walks_past_an_old_turn_is_no_longer_expected_to_turn_there(field):
    watcher = Watcher(field).follow([0, 0, 0], [2, 1, 0], [4, 0, 0], [5, 0.5, 0])
    assert watcher.person.turns_ahead
    assert not watcher.follow([5, 0.5, 0], [7.5, 1.75, 0]).person.turns_ahead


def test_a_person_who_takes_another_way_leaves_the_old_trail(field):
    watcher = Watcher(field).follow([0, 0, 0], [6, 3, 0], [9, 1.5, 0], [12, 1.5, 1.5])
    assert watcher.penalty([1.5, 1]) and not watcher.penalty([0.3, 0])


def test_a_person_is_known_again_on_the_guessed_way_which_then_counts_as_seen(lane):
    watcher = Watcher(lane).follow([0, -2, 0], [2, -1, 0]).guess().follow([9, 2, 0.5], [10, 2, 1])
    assert np.count_nonzero(watcher.people["count"]) == 1
    assert (watcher.person.last - watcher.person.first) * trails.SPACING == pytest.approx(4.8, abs=0.4)


def test_two_people_in_one_lane_are_kept_apart(lane):
    watcher = Watcher(lane)
    for time in np.arange(0, 2, 0.25):
        for x in (-2, 0):
            watcher.follow([time, x + time / 2, 0], [time + 0.2, x + time / 2 + 0.1, 0]).guess()
    assert watcher.people["position"][:3, 0] == pytest.approx([-1.1, 0.9, 0], abs=0.05)


@pytest.mark.parametrize(("distance", "is_expected"), [(2.0, False), (4.0, True)])
def test_a_person_is_given_up_only_where_the_drone_would_sense_it(field, distance, is_expected):
    watcher = Watcher(field).follow([0, 0, 0], [2, 1, 0])
    drone = records(Drone)[0]
    drone.time, drone.position = 4.0, (0.5, distance, 1)
    prediction.watch_people(SETTINGS, drone, None, field.around, watcher.people)
    assert (watcher.penalty([0.5, 0], 1.0) > 0) == is_expected
    assert watcher.penalty([0.5, 0])  # the trail is shunned either way


@pytest.mark.parametrize("seed", range(3))
def test_one_who_stops_and_turns_at_random_is_never_where_a_drone_would_rest(lane, seed):
    rng, rows = np.random.default_rng(seed), [[0, 0, 0]]
    while rows[-1][0] < 30:
        x = rows[-1][1] if len(rows) % 3 == 0 else rng.uniform(-2, 1.8)
        rows.append([rows[-1][0] + (abs(x - rows[-1][1]) / rng.uniform(0.3, 0.8) or 2) + 0.3, x, 0])
    watcher = Watcher(lane)
    for start, end in itertools.pairwise(rows):
        watcher.follow(start, end).guess()
        assert np.count_nonzero(watcher.people["count"]) == 1
        assert watcher.expected(watcher.time) == pytest.approx(watcher.person.position[:2], abs=0.1)
    xs = [row[1] for row in rows]
    assert min(watcher.penalty([x, 0]) for x in np.linspace(min(xs), max(xs), 5)) > 2


def test_the_cost_to_go_is_that_of_dijkstra_on_the_same_graph(lane):
    grid, last = TimeExpandedGraph.empty(), 12  # steps
    grid.penalty[:] = np.random.default_rng(0).exponential(1, grid.penalty.shape)
    space_time.solve(SETTINGS, lane.roadmaps, 0, grid)
    lengths, first, edges = lane.roadmaps["lengths"][0], STEPS - 1 - last, []
    free = np.flatnonzero(lane.roadmaps["to_go"][0] < BLOCKED)
    sink = (last + 3) * NODES
    for step in range(last):
        cost = grid.stay + grid.penalty[(first + step) // 2]
        edges.append((step * NODES + free, (step + 1) * NODES + free, cost[free]))
        for length, offset, took in zip(lengths, OFFSETS, (2, 2, 3, 3), strict=True):
            k = free[length[free] < BLOCKED]
            flying = 2 * space_time._MOVING / SETTINGS.pitch * length[k]
            for a, b in ((k, k - offset), (k - offset, k)):
                edges.append((step * NODES + a, (step + took) * NODES + b, took * cost[a] + flying))
    edges += [
        (step * NODES + free, np.full_like(free, sink), grid.to_go[-1, free] + 1) for step in range(last, last + 3)
    ]
    starts, ends, costs = map(np.concatenate, zip(*edges, strict=True))
    least = dijkstra(coo_array((costs, (ends, starts)), (sink + 1, sink + 1)).tocsr(), indices=sink)
    assert grid.to_go[first, free] == pytest.approx(least[free] - 1, rel=1e-4)


def test_a_roadmap_is_laid_anew_when_the_map_changes():
    world = planner_at([[0, 0]], obstacles=[box(1, 0, 0.2, 0.2)])
    free = np.count_nonzero(world.roadmaps["to_go"] < BLOCKED)
    world.state.maps.patches["half_size"][0, 0, 1] = 1
    lay_roadmap(SETTINGS, world.state, 0, world.space, world.roadmaps)
    assert np.count_nonzero(world.roadmaps["to_go"] < BLOCKED) < free - 10


def test_a_roadmap_has_a_node_in_a_corner():
    world = planner_at([[0.5, 0.5]], obstacles=[box(-0.08, 1, 0.2, 2.4), box(1, -0.08, 2.4, 0.2)])
    points = world.roadmaps["points"][0][world.roadmaps["to_go"][0] < BLOCKED]
    assert np.linalg.norm(points - 0.02 - SETTINGS.clearance, axis=1).min() < 0.04


@pytest.mark.parametrize(("x", "pace"), [(-0.6, 1.6), (-1.5, 1.0), (0.6, 1.0)], ids=["close", "far", "leaving"])
def test_a_drone_hurries_along_its_schedule_when_a_person_is_close_behind(x, pace):
    walker = {
        "shape": "cylinder",
        "radius": 0.2,
        "interpolation": "linear",
        "waypoints": [[-1, x - 0.5, 0], [1, x + 0.5, 0]],
    }
    world, plans = planner_at([[0, 0]], obstacles=[walker]), schedules.TimedPlan.zeros(1)
    world.drone.is_scheduled = True
    schedules._keep_to(SETTINGS, world.state, world.around.obstacles, plans)
    assert plans["flown"][0] == pytest.approx(pace * SETTINGS.dt)


@pytest.fixture
def pair():
    """Two drones that are close together, of which the second has announced that it will wait."""
    world = planner_at([[0, 0], [0.3, 0]], network={"range": 3})
    world.record = world.table.records[0, 1]
    world.record[0] = world.table.arrived[0, 1] = 1
    schedules._write_knots(np.tile([0.3, 0.0], (STEPS, 1)), world.record)
    return world


def teammate_costs(world):
    grid = TimeExpandedGraph.empty()
    schedules._charge_drones(SETTINGS, world.state, 0, world.table, world.around.neighbors, world.roadmaps, grid)
    return [penalty_at(world, grid, [0.3, 0], seconds) for seconds in (0.5, 10)]


def test_a_waiting_drone_may_be_planned_through_unless_it_cannot_make_way(pair):
    soon, later = teammate_costs(pair)
    pair.record[schedules._FIRM] = 1
    assert 0 < later < 0.15 * soon
    assert teammate_costs(pair) == [soon, soon]


def test_a_drone_that_is_sensed_but_not_heard_counts_just_as_much(pair):
    heard = teammate_costs(pair)
    pair.record[:] = 0
    assert teammate_costs(pair) == pytest.approx(heard)


def test_a_drone_replans_at_once_when_the_one_beside_it_cannot_make_way(pair):
    assert not schedules._is_pressed(SETTINGS, pair.drone, 0.0, pair.table, 0)
    pair.record[schedules._FIRM] = 1
    assert schedules._is_pressed(SETTINGS, pair.drone, 0.0, pair.table, 0)


@pytest.mark.parametrize(("aside", "is_firm"), [(0.05, True), (0.2, False)])
def test_a_schedule_that_runs_into_another_is_announced_as_firm(pair, aside, is_firm):
    path = np.column_stack([np.linspace(-2, 2, STEPS), np.full(STEPS, aside)])
    schedules._announce(SETTINGS, pair.state, 0, path, pair.table, 1.0, TimeExpandedGraph.empty())
    assert pair.table.records[0, 0, schedules._FIRM] == is_firm


def test_a_schedule_is_heard_as_it_was_planned(pair):
    steps, grid = np.arange(STEPS), TimeExpandedGraph.empty()
    path = np.column_stack([np.interp(steps, [0, 20, 50, 90], axis) for axis in ([0, 1, 1, 3], [0, 1, 1, -1])])
    schedules._write_knots(path, pair.record)
    schedules._write_announced(SETTINGS, pair.record, 0.0, grid)
    assert grid.centers == pytest.approx((path[::2] + path[1::2]) / 2, abs=0.03)


def evader_after(velocities):
    """That of a drone that has followed one person, who had each of these velocities for half a second."""
    drone, tracks, evader = records(Drone)[0], records(ObstacleTrack), records(evasion.Evader)[0]
    for k, velocity in enumerate(velocities):
        seen = tracking.Sighting(Patch(ZERO, (0, 0, ENDLESS), 0.25), (*velocity, 0), k / 2)
        tracking.update_track(drone, tracks, drone.track_count - 1, seen)
        evasion._learn(SETTINGS, drone, tracks, evader)
    return evader


def zone_after(velocities):
    return evasion.zone_width(evader_after(velocities))


def test_the_buffer_zone_follows_how_fast_and_how_erratic_people_are():
    straight, zigzag = np.tile([1.4, 0], (200, 1)), np.tile(np.repeat([[1.4, 0], [0, 1.4]], 2, axis=0), (50, 1))
    assert zone_after(straight[:1]) == zone_after(zigzag) == pytest.approx(1.4, abs=0.01)
    assert zone_after(straight[:4]) > 1.2
    assert zone_after(straight) == pytest.approx(0.4 * 1.4, abs=0.01)
    assert zone_after(zigzag / 4) == pytest.approx(0.35, abs=0.01)
    assert zone_after([*zigzag[:4], *zigzag[:20] * 0]) > 0.6  # whoever stands may set off as fast again


@pytest.mark.parametrize(("radius", "people"), [(0.25, 1), (0.15, 0)])
def test_a_pillar_that_looks_like_a_person_who_was_seen_walking_is_taken_for_one(radius, people):
    world = planner_at([[0, 0]], obstacles=[{"shape": "cylinder", "center": [1, 0], "radius": radius}])
    evader, hazards = records(evasion.Evader)[0], records(evasion.MovingPatch, 4)
    evader.pace, evader.radius = 1.0, 0.25
    assert evasion._list_people(SETTINGS, world.drone, None, evader, world.around, hazards) == people


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("barrier", ["wall", "teammate", "fence"])
def test_a_drone_steps_aside_to_where_there_is_room(barrier, side):
    starts = [[0, 0], [0, 0.45 * side]][: 1 + (barrier == "teammate")]
    keys = {
        "wall": {"obstacles": [box(0, 0.5 * side, 8, 0.2)]},
        "fence": {"conditions": {"geofence": [[-9, 0.4 * side - 9 * (side > 0)], [9, 0.4 * side + 9 * (side < 0)]]}},
    }.get(barrier, {})
    coming = {"shape": "cylinder", "radius": 0.25, "waypoints": [[0, 2, -0.02 * side], [4, -2, -0.02 * side]]}
    keys["obstacles"] = [*keys.get("obstacles", []), coming | {"interpolation": "linear"}]
    env = flockopt.make_env(scenario(starts, drones={"sensing_range": 3}, **keys), physics="fast")
    planner = flockopt.make_controller("direct", env, safety=False, planner=True)
    assert planner(env.reset(seed=0)[0])[0, 1] * side < 0


def test_what_flies_by_is_not_feared_as_a_walker_would_be():
    assert zone_after([[5, 0]]) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(("others", "pace"), [(0.9, 1.5), (1.6, 2.5)])
def test_one_jogger_among_strollers_does_not_make_a_crowd_of_runners(others, pace):
    evader = evader_after([[2.5, 0]] + [[others, 0]] * 20)
    assert evasion.crowd_pace(evader) == pytest.approx(pace, abs=0.03)


def test_a_pace_that_is_not_seen_again_is_forgotten():
    evader = records(evasion.Evader)[0]
    evader.pace = 1.0
    for _ in range(60):
        evasion._learn(SETTINGS._replace(dt=3.0), records(Drone)[0], None, evader)
    assert evader.pace < 0.1


def test_a_drone_would_rather_wait_off_a_trail_than_on_it(lane):
    grid = TimeExpandedGraph.empty()
    k = np.flatnonzero(lane.roadmaps["to_go"][0] < BLOCKED)[0]
    space_time.solve(SETTINGS, lane.roadmaps, 0, grid)
    waiting, left_there = grid.stay[k], grid.to_go[-1, k]
    grid.on_path[k] = 1
    space_time.solve(SETTINGS, lane.roadmaps, 0, grid)
    assert grid.stay[k] > waiting and grid.to_go[-1, k] > left_there


@pytest.mark.parametrize(("width", "standoff", "is_scheduled"), [(0.8, 0, True), (2.0, 0, False), (0.8, 0.9, False)])
def test_schedules_are_for_lanes_and_for_drones_that_keep_no_standoff(width, standoff, is_scheduled):
    walls = [box(0, side * (width / 2 + 0.1), 8, 0.2) for side in (-1, 1)]
    walker = {"shape": "cylinder", "radius": 0.2, "interpolation": "linear", "waypoints": [[0, 1, 0], [4, 3, 0]]}
    keys = {"task": "watch", "task_settings": {"standoff": standoff}, "known_map": True}
    env = flockopt.make_env(scenario([[0, 0]], [[-2, 0]], obstacles=[*walls, walker], **keys), physics="fast")
    planner = flockopt.make_controller("watch", env, safety=False, planner=True)
    planner(env.reset(seed=0)[0])
    assert (planner._people.scheduler is not None) == is_scheduled


def test_a_known_map_holds_nothing_of_a_person():
    walker = {"shape": "cylinder", "radius": 0.2, "waypoints": [[0, 1, 0], [4, 3, 0]]}
    env = flockopt.make_env(scenario([[0, 0]], obstacles=[walker], known_map=True), physics="fast")
    assert not any(values.any() for key, values in env.reset(seed=0)[0].items() if key.startswith("map_"))


def sighting(x, y, velocity=(1.0, 0.0), stamp=0.0):
    return tracking.Sighting(Patch((x, y, 0.0), (0, 0, ENDLESS), 0.25), (*velocity, 0.0), stamp)


@pytest.mark.parametrize(("beside", "track"), [(0.3, 0), (0.6, -1)])
def test_one_who_walks_beside_a_track_that_is_out_of_sight_does_not_take_it_over(beside, track):
    drone, tracks = records(Drone)[0], records(ObstacleTrack)
    tracking.update_track(drone, tracks, -1, sighting(0, 0))
    assert tracking.find_track(SETTINGS, drone, tracks, sighting(0.5, beside, stamp=0.5)) == track


def test_a_drone_with_no_room_for_another_track_keeps_the_nearest():
    drone, tracks = records(Drone)[0], records(ObstacleTrack, 2)
    for x in (3, 1, 2, 4):
        tracking.update_track(drone, tracks, -1, sighting(x, 0))
    assert sorted(tracks["center"][:, 0]) == [1, 2]


@pytest.mark.parametrize(
    ("speed", "age", "distance", "lives"),
    [(1, 2, 9, True), (1, 4, 9, False), (0, 20, 9, True), (0, 30, 9, False), (0, 1, 1, False), (0, 0.1, 1, True)],
)
def test_a_track_ends_with_age_and_where_nobody_is_sensed(field, speed, age, distance, lives):
    drone, tracks = records(Drone)[0], records(ObstacleTrack)
    tracking.update_track(drone, tracks, -1, sighting(distance, 0, (speed, 0)))
    drone.time = age
    tracking.end_tracks(SETTINGS, drone, tracks, field.around)
    assert drone.track_count == lives


@pytest.mark.parametrize(
    ("velocity", "stamp", "is_told", "is_alerted"),
    [((1, 0), 0.1, False, False), ((1, 0), 0.6, True, False), ((1, 0.5), 0.1, True, True)],
    ids=["steady", "long untold", "turning"],
)
def test_a_turn_is_told_and_acted_on_at_once(velocity, stamp, is_told, is_alerted):
    drone, tracks = records(Drone)[0], records(ObstacleTrack)
    tracking.update_track(drone, tracks, -1, sighting(0, 0))
    assert drone.is_alerted
    drone.is_alerted = tracks[0].sends_left = 0
    tracking.update_track(drone, tracks, 0, sighting(stamp, 0, velocity, stamp))
    assert (tracks[0].sends_left, drone.is_alerted) == (is_told, is_alerted)


def risk_of(place, velocity, pace=1.0, own=(0, 0), step=0, **fields):
    """Of a person who is at `place` after this step, for a drone that is then at the origin, and else far away."""
    hazard, evader = records(evasion.MovingPatch)[0], records(evasion.Evader)[0]
    evader.pace, center = pace, np.subtract(place, np.multiply(velocity, 0.1 * (step + 1)))
    patch = Patch((*center, 0), (0, 0, ENDLESS), 0.25)
    evasion._add_person(SETTINGS, records(Drone)[0], evader, hazard, patch, (*velocity, 0))
    for name, value in fields.items():
        hazard[name] = value
    path = np.tile([0.0, 99, 0, 0, 0, 0], (evasion._STEPS, 1))
    path[step] = (0, 0, 0, *own, 0)
    return evasion._risk(hazard, path)


def test_a_drone_that_flies_towards_a_person_needs_more_room_than_one_that_flies_away():
    assert risk_of((1.5, 0), (0, 0), own=(1, 0)) > 0 == risk_of((1.5, 0), (0, 0), own=(-1, 0))


def test_a_gap_must_be_the_wider_the_later_it_is_passed_and_the_faster_people_are():
    soon, late, late_and_slow = (risk_of((0, 0.9), (1, 0), p, step=k, weight=0) for p, k in [(1, 0), (1, 9), (0.2, 9)])
    assert late > 0 == soon == late_and_slow


def test_a_runner_who_passes_between_two_steps_costs_as_much_as_one_who_is_met():
    assert risk_of((0.3, 0.3), (6, 0), weight=0) == pytest.approx(risk_of((0, 0.3), (6, 0), weight=0))


def test_the_zone_of_a_runner_counts_for_less_than_that_of_a_walker():
    assert 0 < risk_of((0, 1), (3, 0), 1.5) < risk_of((0, 1), (1.4, 0), 1.5) / 3


def test_among_runners_the_zone_of_a_walker_reaches_ahead():
    assert risk_of((-3, 0), (1.3, 0), pace=2.5) > 0 == risk_of((-3, 0), (1.3, 0)) == risk_of((3, 0), (1.3, 0), pace=2.5)


def test_a_manoeuvre_that_ends_in_a_persons_way_is_not_safe():
    coming, going = (risk_of((-1.5, 0), (way, 0), step=evasion._STEPS - 1, weight=0) for way in (1, -1))
    assert coming > 100 * going


def test_the_model_foretells_a_reversal_of_the_drone():
    env = flockopt.make_env(scenario([[0, 0]], [[9, 0]]), physics="fast").unwrapped
    env.reset(seed=0)
    flown = [env.step(np.array([[1.0 if k < 144 else -1.0, 0, 0]]))[0]["position"][0, 0] for k in range(144 + 24)]
    rows = evasion.EvasionRows.empty([Dynamics.of(env.team, 0.03)], 0, 0.0)
    evasion._fly_ahead(rows.dynamics[0], evasion.Start(ZERO, (1, 0, 0), ZERO, ZERO, 1.0), rows, (-1, 0, 0), 99)
    assert rows.path[4, 0] == pytest.approx(flown[-1] - flown[143], abs=0.04)


@pytest.mark.parametrize(("pace", "is_near"), [(1.4, False), (2.5, True)])
def test_teammates_leave_each_other_more_room_among_runners(pace, is_near):
    world, hazards = planner_at([[0, 0], [0.7, 0]]), records(evasion.MovingPatch, 2)
    assert evasion._list_others(SETTINGS, world.drone, pace, world.around, hazards, 0) == 1
    assert (evasion._risk(hazards[0], np.tile([0, 0, 1.0, 0, 0, 0], (evasion._STEPS, 1))) > 0) == is_near


def test_the_goal_counts_for_more_in_a_stall_among_steady_walkers_and_on_the_way_out_of_a_stream():
    drone, steady = records(Drone)[0], evader_after([[1, 0]] * 60)
    assert evasion._urgency(drone, steady) == 1
    drone.stalled_for = 5
    assert evasion._urgency(drone, steady) > 1 == evasion._urgency(drone, evader_after([[1, 0], [0, 1]] * 30))
    steady.waited = 5
    assert evasion._urgency(drone, steady) == 1
    steady.is_waiting = True
    assert evasion._urgency(drone, steady) > 1


def wait_for(lines, pace=2.5, speed=2.5, age=0.0, waited=0.0, x=0.0):
    """The y at which a drone waits on its way from the origin to y = 9, if people pass along x at these y; or None."""
    drone, tracks, route = records(Drone)[0], records(ObstacleTrack, len(lines)), records(Route)[0]
    route.count, route.points[1], drone.time = 2, (0, 9, 0), age
    for y in lines:
        tracking.update_track(drone, tracks, -1, sighting(x, y, (speed, 0)))
    weight = streams.stream_weight(SETTINGS, pace, waited)
    waits, place = streams.waiting_place(SETTINGS, drone, tracks, route, weight, np.zeros(streams.PLACES))
    return place[1] if waits else None


def test_a_drone_leaves_a_stream_by_the_nearer_side():
    assert wait_for([0.5, 1.2, 1.9, 2.6]) < -0.5
    assert wait_for([-0.5, -1.2, -1.9, -2.6]) is None


def test_a_drone_waits_outside_a_stream_for_walkers_too_once_it_has_seen_runners():
    assert wait_for([3, 3.7, 4.4], speed=1.3) < 1


@pytest.mark.parametrize("change", [{"pace": 1.4}, {"speed": 0.5}, {"age": 9}, {"waited": 40}, {"x": 20}], ids=str)
def test_a_drone_does_not_wait_for_the_slow_the_gone_or_the_far_nor_for_ever(change):
    assert wait_for([2, 2.7, 3.4]) is not None
    assert wait_for([2, 2.7, 3.4], **change) is None


def test_two_people_who_cross_are_not_taken_to_have_turned(field):
    watcher = Watcher(field)
    for time in np.arange(0, 4, 0.25):
        for way in (1, -1):
            watcher.follow([time, way * (time / 2 - 1.06), 0], [time + 0.2, way * (time / 2 - 0.96), 0])
    assert watcher.people["position"][:2, 0] == pytest.approx([0.8, -0.8], abs=0.05)


def test_a_person_is_not_known_again_farther_along_the_line_than_one_can_have_walked(lane):
    watcher = Watcher(lane).follow([0, -2, 0], [2, -1, 0]).guess().follow([3.5, 2, 1], [3.7, 2, 1.1])
    assert np.count_nonzero(watcher.people["count"]) == 2


def test_a_person_is_known_again_on_a_trail_rather_than_on_the_guess_of_another(lane):
    watcher = Watcher(lane).follow([0, 1.8, 0], [4, -0.2, 0]).follow([4, -2.3, 0], [6, -1.3, 0]).guess()
    watcher.follow([10, 0.8, 0], [10.2, 0.9, 0])  # just where the second is guessed to be
    assert watcher.people["stamp"][:2] == pytest.approx([10, 5.8], abs=0.1)


def test_a_turn_that_was_not_seen_is_placed_by_the_time_of_the_return(lane):
    watcher = Watcher(lane).follow([0, -2, 0], [2, -1, 0]).guess().follow([9.75, -0.875, 0], [10.5, -1.25, 0])
    assert watcher.person.turns_behind
    assert watcher.person.points[watcher.person.first] == pytest.approx([1, 0], abs=0.2)


def test_a_second_turn_at_one_place_ends_the_trail_there(field):
    watcher = Watcher(field).follow([0, 3, 0], [6, 0, 0], [8, 1, 0], [10, 0, 0], [12, 1, 0], [14, 0, 0], [15, 0.5, 0])
    assert watcher.penalty([0.5, 0]) and not watcher.penalty([2, 0])
    assert watcher.person.turns_ahead and watcher.person.turns_behind and not watcher.person.surprises


@pytest.mark.parametrize(("second_begins", "is_lost"), [(2.5, True), (1.0, False)], ids=["in turn", "together"])
def test_two_records_that_were_never_in_sight_together_may_be_of_one_person(field, second_begins, is_lost):
    watcher, drone = Watcher(field).follow([0, 0, 0], [1.1, 0.55, 0]), records(Drone)[0]
    drone.position = (0, 9, 1)
    for rows in ([second_begins, 0.5, 2], [second_begins + 0.2, 0.5, 1.9]), ([2.8, 0.5, 1.8], [5, 0.5, 0.6]):
        drone.time = watcher.follow(*rows).time
        prediction.watch_people(SETTINGS, drone, None, field.around, watcher.people)
    assert (watcher.person.is_lost, np.count_nonzero(watcher.people["count"])) == (is_lost, 2)


# A lane along x meets one along y, which is a dead end at y = -1.6 and opens at y = 2.
TEE = [box(-1.4, 1.2, 2, 1.6), box(-1.4, -1, 2, 1.2), box(0.5, 0.2, 0.2, 3.6), box(0, -1.7, 1.2, 0.2)]


@pytest.fixture(scope="module")
def junction():
    return planner_at([[0, 1]], radius=0.15, obstacles=TEE)


def test_at_a_junction_a_person_may_take_either_turning(junction):
    watcher = Watcher(junction).follow([0, -2, 0], [2, -1, 0]).guess()
    assert watcher.expected(6)[1] > 0.5
    assert watcher.penalty([0, -1], 4.0) > 50


def test_a_person_is_not_feared_to_walk_through_a_wall(lane):
    watcher = Watcher(lane).follow([0, 0, 0], [3.1, 1.55, 0]).guess()
    assert watcher.person.room_ahead == pytest.approx(2.4 - 0.4 - 1.5, abs=0.05)
    assert not watcher.person.other_turning
    prediction._write_straight(SETTINGS, watcher.person, 0.0, grid := TimeExpandedGraph.empty())
    assert grid.centers[:, 0].max() == pytest.approx(2.0, abs=0.05)


def test_a_person_who_has_just_turned_into_a_dead_end_is_expected_to_walk_into_it_but_not_into_its_corners(junction):
    watcher = Watcher(junction).follow([0, -2, 0], [4, 0, 0], [4.3, 0, -0.15], period=0.1).guess()
    assert watcher.person.points[watcher.person.count - 1] == pytest.approx([0, -1.2], abs=0.15)


def penalties(world, path, **keys):
    """Of something that is due along rows of (t, x, y), as a function of the place and the time."""
    grid, table = TimeExpandedGraph.empty(), np.array(path, float)
    grid.centers[:] = np.column_stack([np.interp(TIMES, table[:, 0], axis) for axis in table.T[1:]])
    grid.costs[np.searchsorted(TIMES, 5)] = 100
    footprint = space_time.Footprint(
        **{"radius": 0.3, "buffer": 0, "slack": 0.9, "untimely": 0.1, "hardness": 0} | keys
    )
    space_time.charge(SETTINGS, world.roadmaps.view(np.recarray)[0], grid, footprint)
    return lambda place: penalty_at(world, grid, place, 5)


def test_one_who_is_due_at_a_corner_may_still_be_on_the_way_in_or_already_on_the_way_out(field):
    at = penalties(field, [[0, -5, 0], [5, 0, 0], [10, 0, 5]])
    assert at([-0.78, 0]) and at([0, 0.78]) and not at([0.52, 0.0]) and not at([-0.52, 0.52])


def test_a_plan_cannot_slip_through_a_person_between_two_slices(field):
    at = penalties(field, [[0, -5, 0], [10, 5, 0]])
    assert at([0.52, 0]) > 2 * at([0.91, 0]) > 0


def test_to_fly_through_a_person_costs_far_more_than_to_give_up_the_margin(field):
    watcher = Watcher(field).follow([0, 0, 0], [2, 1, 0], [4, 0, 0], [4.2, 0, 0])
    assert watcher.penalty([0, 0], 4.0) > 10 * watcher.penalty([0, 0.26], 4.0) > 0


def test_a_drone_gives_a_person_a_buffer_zone_where_it_can(field):
    at = penalties(field, [[0, 0, 0], [10, 0, 0]], buffer=0.3)
    assert at([0.39, 0]) > at([0.52, 0]) > at([0.65, 0]) == 0


def test_a_person_who_keeps_turning_in_new_places_is_not_taken_to_turn_at_the_end_of_the_trail(field):
    rows = [[0, 3, 0], [6, 0, 0], [8, 1, 0], [9, 0.5, 0], [11, 1.5, 0], [15, -0.5, 0], [16, 0, 0]]
    assert not Watcher(field).follow(*rows).person.turns_behind


def test_a_wall_is_feared_to_go_on_beyond_what_has_been_seen_of_it():
    world, grid = planner_at([[0, 0]], obstacles=[box(0, 0.52, 1, 0.1)]), TimeExpandedGraph.empty()
    k = np.linalg.norm(world.roadmaps["points"][0] - [0.91, 0.52], axis=1).argmin()
    costs = []
    for measured in (7, 2):
        world.state.maps.patches["measured"][0, 0] = measured
        world.roadmaps["good_until"] = 0
        lay_roadmap(SETTINGS, world.state, 0, world.space, world.roadmaps)
        space_time.solve(SETTINGS, world.roadmaps, 0, grid)
        costs.append(grid.stay[k])
    assert costs[1] > 5 * costs[0]


def test_a_drone_that_has_fallen_behind_its_schedule_does_not_steer_through_a_wall():
    world, plans = planner_at([[0, 0]], obstacles=[box(-0.4, 0.2, 1.6, 0.1)]), schedules.TimedPlan.zeros(1)
    corners = ([0, 0.6, 0.6, 0], [0, 0, 0.4, 0.4])
    plans["path"][0] = np.column_stack([np.interp(np.arange(STEPS), [0, 9, 15, 24], axis) for axis in corners])
    world.drone.is_scheduled, plans["flown"] = True, 2.5
    schedules._keep_to(SETTINGS, world.state, world.around.obstacles, plans)
    assert world.state.routes["points"][0, ASIDE, 0, 0] == pytest.approx(0.6)


def test_a_person_who_walks_beside_the_trail_is_not_expected_to_jump_onto_it(field):
    watcher, grid = Watcher(field).follow([0, 3, 0], [6, 0, 0], [7, 0.5, 0], [9, 1.5, 0.3]), TimeExpandedGraph.empty()
    prediction._write_expected(SETTINGS, watcher.person, 0.0, grid)
    assert grid.centers[0, 1] > 0.2 and grid.centers[-1, 1] == 0


@pytest.mark.parametrize(("speed", "is_evading"), [(0.3, False), (0.8, True)])
def test_a_drone_that_tracks_a_goal_in_the_open_leaves_what_is_slow_to_the_filter(speed, is_evading):
    walker = {"shape": "cylinder", "radius": 0.25, "interpolation": "linear"}
    walker["waypoints"] = [[0, 0.8, 0.1], [4, 0.8 - 4 * speed, 0.1]]
    targets = [{"waypoints": [[0, 0, 0], [4, 1, 0]], "interpolation": "linear"}]
    env = flockopt.make_env(scenario([[0, 0]], task="track", obstacles=[walker], targets=targets), physics="fast")
    planner = flockopt.make_controller("direct", env, safety=False, planner=True)
    observation = env.reset(seed=0)[0]
    for _ in range(12):
        observation = env.step(planner(observation))[0]
    assert planner._state.drones["goal_velocity"].any()
    assert planner._people.evasion.evaders["is_evading"][0] == is_evading
