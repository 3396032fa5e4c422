"""The planner's rules, one at a time. Its kernels' helpers are plain functions, so they are called as such."""

import ast
import math
import re

import numpy as np
import pytest
from support import ROOT, scenario

import flockopt
from flockopt.compiling.python import make_kernel
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.navigation.avoidance import passing, steering
from flockopt.controllers.navigation.coordination import narrows, progress, right_of_way, traffic
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.records import BACK, MAIN, WAITING, Door, Reservation
from flockopt.controllers.navigation.routing import reservations, routes
from flockopt.controllers.navigation.routing.lattice import Context, workspace
from flockopt.controllers.navigation.routing.polylines import length_of, make_straight
from flockopt.controllers.navigation.routing.search import penalty_between

ZERO = (0.0, 0.0, 0.0)
readable = make_kernel(lambda value: value, False)  # its records' fields become attributes


def box(x, y, width, depth):
    return {"shape": "box", "center": [x, y], "size": [width, depth]}


class Plans:
    """What the drones' planners hold after their first decision, with the map known."""

    def __init__(self, starts, goals, obstacles=(), **keys):
        source = scenario(starts, goals, obstacles=list(obstacles), known_map=True, **keys)
        env = flockopt.make_env(source, physics="fast")
        self.planner = flockopt.make_controller("direct", env, safety=False, planner=True)
        self.observation = env.reset(seed=0)[0]
        self.planner(self.observation)
        state = readable(self.planner._state)
        self.settings, self.drones, self.maps, self.routes = state.settings[0], state.drones, state.maps, state.routes
        self.routings = readable(self.planner._router.routings)
        self.progress = readable(self.planner._coordinator.progress)
        self.reservations = readable(self.planner._coordinator.reservations)
        self.passings = readable(self.planner._avoider.passings)

    def context(self, row=0):
        drone = self.drones[row]
        space = readable(workspace(self.maps.patches.shape[1]))
        return Context(self.settings, drone, map_of(self.maps, row), space, readable(Door.zeros(0)))

    def around(self, row=0):
        return Surroundings(Neighbors.of(self.observation, 0.063), Obstacles.of(self.observation), row)

    def goes_first(self):
        """The drone whose reservation outranks the other's."""
        for drone, own, held in zip(self.drones, self.progress, self.reservations, strict=True):
            right_of_way.renew_reservation(drone, own, held[0], False)
        return 0 if reservations.outranks(self.reservations[0, 0], self.reservations[1, 0]) else 1


DOOR = [box(0, 2.16, 0.1, 4), box(0, -2.16, 0.1, 4)]
LANE = [box(0, 0.26, 6, 0.2), box(0, -0.26, 6, 0.2)]


def test_the_drone_with_less_far_to_go_is_first_and_one_that_has_yielded_does_not_win_by_a_hair():
    plans = Plans([[-1, 0], [1, 0]], [[1.8, 0], [-2, 0]], DOOR)
    assert plans.goes_first() == 0
    plans.drones[0].mode = WAITING
    assert plans.goes_first() == 1


@pytest.mark.parametrize(("left_at", "first"), [(0.3, 0), (1.3, 1)])
def test_only_whole_seconds_away_from_the_goal_give_priority(left_at, first):
    plans = Plans([[-1, 0], [1, 0]], [[1.8, 0], [-2, 0]], DOOR)
    drone = plans.drones[0]
    drone.time = left_at
    make_straight(plans.routes[0, BACK], drone.position, drone.position)
    progress.update_progress(plans.settings, drone, plans.progress[0], plans.routes[0, BACK], False)
    progress.update_progress(plans.settings, drone, plans.progress[0], plans.routes[0, MAIN], False)
    assert plans.goes_first() == first


def test_a_reservation_on_a_door_reaches_past_those_who_wait_and_lasts_until_the_drone_has_passed_them():
    plans = Plans([[-1, 0]], [[4, 0]], DOOR)
    context, route = plans.context(), plans.routes[0, MAIN]
    waiting_at = plans.settings.approach + plans.settings.spacing
    assert narrows.stretch_to_reserve(context, plans.progress[0], route)[1] > 1 + waiting_at + 0.2
    make_straight(route, (0.5, 0, 1), (4, 0, 1))
    context.drone.remaining = 3.5
    assert narrows.narrow_stretch(context, route)[1] == 0
    assert narrows.stretch_to_reserve(context, plans.progress[0], route)[1] > 0.5
    context.drone.time += 3.5
    assert narrows.stretch_to_reserve(context, plans.progress[0], route)[1] == 0


@pytest.mark.parametrize(
    ("walls", "closes_up"), [([box(0, 0.4, 6, 0.2)], True), ([], False)], ids=["by a wall", "open"]
)
def test_a_drone_closes_up_on_the_one_ahead_where_there_is_little_room_to_overtake(walls, closes_up):
    plans = Plans([[-1, 0], [-0.5, 0]], [[5, 0], [6, 0]], walls)
    plans.drones[0].velocity[:] = [1.0, 0, 0]
    plans.passings[0].last_change[:] = 0
    course = steering.PreferredMotion((1.0, 0.0, 0.0), 6.0, ZERO)
    change = steering._avoidance(plans.settings, plans.drones[0], plans.passings[0], plans.around(), course)
    assert (change == ZERO) == closes_up


def test_a_dead_end_is_filled_from_its_far_end():
    """The drone that is bound for the far end goes first, although it has farther to go."""
    plans = Plans([[-3.5, 0.5], [-3.5, -0.5]], [[0, 0], [2.5, 0]], [*LANE, box(3.1, 0, 0.2, 0.72)])
    assert plans.goes_first() == 1
    assert Plans([[-3.5, 0.5], [-3.5, -0.5]], [[0, 0], [2.5, 0]], LANE).goes_first() == 0


def test_a_drone_that_is_bound_for_a_dead_end_goes_before_one_that_is_not():
    plans = Plans([[-3.5, 0.5], [-3.5, -0.5]], [[-3.5, 2], [2.5, 0]], [*LANE, box(3.1, 0, 0.2, 0.72)])
    assert plans.goes_first() == 1


@pytest.mark.parametrize(("holder", "may_go"), [(-3.0, False), (-0.5, True)], ids=["behind", "ahead"])
def test_a_drone_does_not_settle_in_a_lane_ahead_of_one_that_must_get_past(holder, may_go):
    plans = Plans([[-2, 0]], [[0, 0]], LANE)
    reservation = readable(Reservation.zeros(1))
    reservation[0].count = 2
    reservation[0].points[:2] = [[holder, 0, 1], [3, 0, 1]]
    assert (reservations.last_free_stop(plans.settings, reservation, plans.routes[0, MAIN]) == math.inf) == may_go


@pytest.mark.parametrize("came_in", [True, False])
def test_a_drone_that_seems_walled_in_leaves_by_the_way_that_it_came(came_in):
    gap = 0.085  # from the middle: more than the hull, and less than a route needs
    pen = [box(0.5, 0, 0.1, 1.1), box(0, 0.5, 1, 0.1), box(0, -0.5, 1, 0.1)]
    pen += [box(-0.5, side * (gap + 0.25), 0.1, 0.5) for side in (-1, 1)]
    plans = Plans([[0, 0]], [[2, 0]], pen)
    context = plans.context()
    assert context.drone.no_way
    plans.routes[0, BACK].count = 0
    for x in np.arange(-1.2, 0, 0.02) if came_in else ():
        routes.extend_trail(plans.settings, plans.routes[0, BACK], (x, 0.0, 1.0))
    routes._search_anew(context, plans.routings[0], plans.routes[0])
    assert context.drone.no_way != came_in
    assert (length_of(plans.routes[0, MAIN]) > 1) == came_in


def preference(velocity, in_a_crowd=False, last_change=ZERO, side=0.0):
    """What a velocity costs a drone that wants to fly along x, to the right of which y is negative."""
    plans = Plans([[0, 0]], [[5, 0]])
    memory = plans.passings[0]
    memory.last_change[:] = last_change
    memory.side = side
    situation = passing.Situation((1.0, 0.0, 0.0), 1.0, ZERO, False, 1.0, False, True, in_a_crowd)
    return passing.preference_cost(plans.settings, memory, situation, (0.0, -1.0, 0.0), velocity)


SLIGHT_LEFT, SLIGHT_RIGHT, HARD_RIGHT = (1.0, 0.2, 0.0), (1.0, -0.2, 0.0), (1.0, -0.4, 0.0)


def test_drones_that_meet_at_a_pillar_route_round_opposite_sides_though_one_side_is_shorter():
    pillar = {"shape": "cylinder", "center": [0, -0.1], "radius": 0.4}
    plans = Plans([[-2, 0], [2, 0]], [[2, 0], [-2, 0]], [pillar])
    east, west = (route["points"][1, 1] for route in plans.routes[:, MAIN])
    assert east < 0 < west


def test_drones_lean_right_and_in_a_crowd_well_to_the_right():
    assert preference(SLIGHT_RIGHT) < preference(SLIGHT_LEFT) < preference(HARD_RIGHT)
    assert preference(HARD_RIGHT, in_a_crowd=True) < preference(SLIGHT_LEFT, in_a_crowd=True)


@pytest.mark.parametrize("memory", [{"last_change": (0.0, 0.2, 0.0)}, {"side": -1.0}], ids=["habit", "side"])
def test_a_drone_that_has_turned_left_keeps_to_that(memory):
    assert preference(SLIGHT_LEFT, **memory) < preference(SLIGHT_RIGHT, **memory)


@pytest.mark.parametrize(("start", "share"), [(1.3, 1.0), (7.3, math.exp(-0.5))], ids=["together", "6 m later"])
def test_a_door_costs_most_against_a_drone_that_comes_at_the_same_time(start, share):
    plans = Plans([[-1, 0], [start, 0]], [[2, 0], [-2, 0]], DOOR)
    record, doors = np.zeros(60), readable(Door.zeros(4))
    traffic.list_passages(plans.context(1), plans.routes[1, MAIN], record)
    traffic.add_penalties(plans.settings, plans.drones[0], doors, record)
    assert plans.drones[0].door_count == 1
    west, east = (-0.2, 0.0, 1.0), (0.2, 0.0, 1.0)
    assert penalty_between(doors[:1], west, east) == pytest.approx(3 * share, rel=0.03)
    assert penalty_between(doors[:1], east, west) == pytest.approx(0.3 * share, rel=0.03)
    assert penalty_between(doors[:1], (-1.0, 0.0, 1.0), west) == 0


@pytest.mark.parametrize(("doors", "first"), [(True, 1), (False, 0)])
def test_in_traffic_the_drone_with_far_to_go_is_first(doors, first):
    plans = Plans([[-1, 0], [1, 0]], [[2, 0], [-9, 0]], DOOR)
    records = np.zeros((2, 60))
    for row in (0, 1) if doors else ():
        traffic.list_passages(plans.context(row), plans.routes[row, MAIN], records[row])
    for drone, own in zip(plans.drones, plans.progress, strict=True):
        traffic.renew_penalties(plans.settings, drone, own, readable(Door.zeros(4)), records, 1.0)
    assert plans.goes_first() == first


def test_each_part_of_the_planner_writes_only_its_own_fields_of_the_shared_record():
    folder = ROOT / "controllers/navigation"
    body = (folder / "records.py").read_text(encoding="utf-8").split("class Drone(")[1].split("\n\n\n")[0]
    parts = re.split(r"^    # (\w+):\n", body, flags=re.MULTILINE)[1:]
    fields = dict(zip(parts[::2], parts[1::2], strict=True))
    for part in ("Routing", "Coordination", "Avoidance"):
        written = {
            node.attr
            for path in (folder / part.lower()).glob("*.py")
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if ast.unparse(node.value).endswith("drone")
        }
        assert written and written <= set(re.findall(r"^    (\w+):", fields[part], re.MULTILINE))
