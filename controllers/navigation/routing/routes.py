"""Keeping a drone's aim and its route there up to date."""

import math

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.navigation.mapping.free_space import clearance, gather, make_room
from flockopt.controllers.navigation.mapping.storage import Map
from flockopt.controllers.navigation.mapping.told import mark_stale
from flockopt.controllers.navigation.records import (
    ARRIVED,
    BACK,
    MAIN,
    MOVING,
    ROUTE_POINTS,
    Drone,
    Route,
    is_displaced,
    is_yielding,
)
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.polylines import (
    LOOKAHEAD,
    cut_start,
    length_of,
    make_straight,
    progress_of,
)
from flockopt.controllers.navigation.routing.retracing import extend_trail, leads_out
from flockopt.controllers.navigation.routing.search import FOUND, NO_WAY, Query, explore, finish, goal_query
from flockopt.kernel import ZERO, Vec, add, dot, inlined, limit, load, norm, scale, store, sub, subroutine

_GRAZE = 0.01  # m; a way that cuts this little into the margin is left to the filter
_BIAS = 0.03  # m; towards the drone, which decides between equally short ways out of an obstacle
_DRIFT = 0.4  # m; an aim that has moved this far is searched for anew
_CUT_OFF_DRIFT = 0.1  # m; the same for an aim that no route reached
_RETRY = 2.0  # s
_COASTING = 0.25  # s; for which a drone flies on while a long search is under way
_SECONDS_PER_NODE = 5e-5  # of flight, between searches: a long one is not repeated at once
_RECHECK_ROUND = 5.0  # s; of waiting with no way, after which a drone doubts the round obstacles, which may be people
_RECHECK_ALL = 30.0  # s; the same for walls, which may be doors; it doubles each time


class Routing(Record):
    """What a drone remembers of its searches."""

    planned_aim: Vector  # the aim when the route was searched
    search_start: Vector  # of a long search
    search_began: float
    next_search: float
    idle_for: float  # at the end of a route that is cut off
    rechecks: int  # how often it has doubted its map since it last got through


@subroutine
def _nearest_free(context: Context, goal: Vec) -> Vec:
    """The free point nearest to `goal`, or `goal` if none is found close by."""
    aim = goal
    room = wanted = context.settings.clearance
    for _ in range(3):
        before = aim
        nearby = context.space.nearby[: gather(context.obstacles, aim, 2 * wanted, context.space.nearby)]
        aim, room = make_room(context.settings, nearby, aim, wanted, math.inf)
        if norm(sub(aim, before)) < wanted:
            break
    return aim if room > wanted - _GRAZE else goal


@subroutine
def choose_aim(context: Context) -> Vec:
    """The goal, moved out of the obstacles and into the geofence by the shortest way.

    A goal that moves through an obstacle is led, so that the drone goes round it and does not wait before it.
    """
    goal = load(context.drone.goal)
    drift = load(context.drone.goal_velocity)
    aim = _nearest_free(context, goal)
    if norm(drift) > MOVING and aim != goal:
        return _nearest_free(context, add(goal, drift, 4 * max(dot(sub(goal, aim), drift), 0.0) / dot(drift, drift)))
    if norm(sub(aim, goal)) > context.settings.clearance:
        return _nearest_free(context, add(goal, limit(sub(load(context.drone.position), goal), _BIAS)))
    return aim


@subroutine
def _is_clear(obstacles: Map, a: Vec, b: Vec, needed: float) -> bool:
    """Whether a leg keeps the distance `needed`, or as much of it as its start has."""
    needed = clearance(obstacles, a, a, needed) - _GRAZE
    return clearance(obstacles, a, b, needed) >= needed


@inlined
def is_blocked(context: Context) -> bool:
    """Whether the straight way is. Going back to it takes more room than staying on it, so a drone does not dither."""
    settings = context.settings
    drone = context.drone
    obstacles = context.obstacles
    aim = load(drone.aim)
    needed = settings.clearance
    if drone.blocked:
        needed = max(clearance(obstacles, aim, aim, (settings.clearance + settings.comfort) / 2), needed)
    return not _is_clear(obstacles, load(drone.position), aim, needed)


@inlined
def _has_aim_moved(drone: Drone, routing: Routing) -> bool:
    moved = norm(sub(load(drone.aim), load(routing.planned_aim)))
    return moved > (_CUT_OFF_DRIFT if drone.cut_off else _DRIFT)


@inlined
def _shorten(context: Context, route: Route) -> None:
    """Head straight for the second corner of the route or else the first, where that leaves room."""
    position = load(context.drone.position)
    comfort = context.settings.comfort
    for corner in range(min(route.count - 1, 2), 0, -1):
        if clearance(context.obstacles, position, load(route.points[corner]), comfort) >= comfort:
            store(route.points[corner - 1], position)
            if corner == 2:
                store(route.points[0], position)
                cut_start(route, 1e-6)
            break


@subroutine
def _is_usable(context: Context, route: Route) -> bool:
    """Whether the drone is near its route, knows enough of it, and has mapped nothing across it."""
    settings = context.settings
    obstacles = context.obstacles
    position = load(context.drone.position)
    start = load(route.points[0])
    if norm(sub(position, start)) > 2 * settings.spacing or (route.beyond > 0 and route.count < ROUTE_POINTS // 2):
        return False
    needed = settings.clearance - _GRAZE
    for leg in range(1, route.count - 1):
        if clearance(obstacles, load(route.points[leg]), load(route.points[leg + 1]), needed) < needed:
            return False
    return _is_clear(obstacles, position, start, needed) and _is_clear(obstacles, start, load(route.points[1]), needed)


@inlined
def _keep(context: Context, routing: Routing, route: Route) -> bool:
    """Bring a route that was searched earlier up to date, and say whether it will still do."""
    drone = context.drone
    cut_start(route, progress_of(route, load(drone.position), LOOKAHEAD))
    if not drone.cut_off and route.beyond == 0:
        store(route.points[route.count - 1], load(drone.aim))
    if drone.reroute_step >= drone.route_step > 0:
        return False
    if drone.time < routing.next_search:
        return True
    # An obstacle that cut it off may have gone, and a route that gets it nowhere may double back on itself.
    is_in_doubt = drone.cut_off or drone.stalled_for > _RETRY
    if (is_in_doubt and drone.time > routing.next_search + _RETRY) or _has_aim_moved(drone, routing):
        return False
    _shorten(context, route)
    return _is_usable(context, route)


@inlined
def resumed_query(context: Context, routing: Routing) -> Query:
    """That of the drone's long search."""
    return goal_query(
        load(routing.search_start),
        ZERO,
        load(routing.planned_aim),
        context.space.reservations[:0],
        context.space.nobody,
    )


@inlined
def adopt_search(context: Context, routing: Routing, outcome: int) -> None:
    """Note how the search for the route to the aim has ended."""
    drone = context.drone
    drone.searching = False
    drone.cut_off = outcome != FOUND
    drone.no_way = outcome == NO_WAY
    routing.next_search = drone.time + _SECONDS_PER_NODE * context.space.frontier[0].nodes


@inlined
def _search_anew(context: Context, routing: Routing, routes: Array) -> None:
    """Replace the route, or begin a long search if one step is not enough."""
    drone = context.drone
    momentum = ZERO if is_yielding(drone) else scale(load(drone.velocity), 1 / context.settings.speed)
    query = goal_query(
        load(drone.position), momentum, load(drone.aim), context.space.reservations[:0], context.space.nobody
    )
    store(routing.planned_aim, query.goal)
    outcome = explore(context, query)
    if outcome in (FOUND, NO_WAY):
        finish(context, query, outcome, routes[MAIN])
        adopt_search(context, routing, outcome)
        if outcome == NO_WAY and leads_out(context, routes[BACK]):
            routes[MAIN] = routes[BACK]
            drone.no_way = False
    else:
        drone.searching = True
        routing.search_began = drone.time
        store(routing.search_start, query.start)


@inlined
def _await_search(drone: Drone, routing: Routing, route: Route) -> None:
    """Stay where the route will begin."""
    if drone.time > routing.search_began + _COASTING:
        make_straight(route, load(drone.position), load(routing.search_start))
        drone.cut_off = True


@inlined
def _look_again(context: Context, routing: Routing) -> None:
    """Let the map of a drone that has no way fade, so that it tries again what was blocked."""
    settings = context.settings
    drone = context.drone
    maps, row, _ = context.obstacles
    if not drone.no_way:
        if drone.remaining < ARRIVED:
            routing.idle_for = 0.0
            routing.rechecks = 0
        return
    before = routing.idle_for
    if drone.remaining < settings.spacing:
        routing.idle_for += settings.tick * settings.dt
    if routing.idle_for > _RECHECK_ALL * 2.0**routing.rechecks:
        mark_stale(maps, row, load(drone.position), drone.time, True)
        routing.idle_for = 0.0
        routing.rechecks += 1
    elif before <= _RECHECK_ROUND < routing.idle_for:
        mark_stale(maps, row, load(drone.position), drone.time, False)


@subroutine
def update_route(context: Context, routing: Routing, routes: Array) -> None:
    """Make the route MAIN the straight way if that is free, and otherwise keep it or search for a new one."""
    drone = context.drone
    route = routes[MAIN]
    extend_trail(context.settings, routes[BACK], load(drone.position))
    is_detouring = drone.time < drone.detour_until
    if is_detouring:
        store(routing.planned_aim, load(drone.aim))
    was_blocked = is_detouring or drone.blocked
    drone.blocked = is_detouring or is_blocked(context)
    if not (was_blocked and drone.blocked):
        make_straight(route, load(drone.position), load(drone.aim))
    if not drone.blocked:
        drone.cut_off = drone.no_way = drone.searching = False
    elif drone.searching:
        _await_search(drone, routing, route)
    elif not (was_blocked and _keep(context, routing, route)):
        _search_anew(context, routing, routes)
    drone.route_step = drone.step
    drone.unreachable = (is_displaced(drone) or drone.no_way) and length_of(route) < 4 * context.settings.spacing
    _look_again(context, routing)
