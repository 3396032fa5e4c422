"""Keeping a drone's aim and its route there up to date."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import clearance, gather, make_room
from flockopt.controllers.navigation.mapping.storage import Map
from flockopt.controllers.navigation.records import BACK, MAIN, MOVING, ROUTE_POINTS, Drone, Route, is_yielding
from flockopt.controllers.navigation.routing.lattice import Scene
from flockopt.controllers.navigation.routing.polylines import LOOKAHEAD, cut_start, make_straight, progress_of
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


@subroutine
def _nearest_free(scene: Scene, goal: Vec) -> Vec:
    """The free point nearest to `goal`, or `goal` if none is found close by."""
    aim = goal
    room = wanted = scene.settings.clearance
    for _ in range(3):
        before = aim
        nearby = scene.space.nearby[: gather(scene.obstacles, aim, 2 * wanted, scene.space.nearby)]
        aim, room = make_room(scene.settings, nearby, aim, wanted, math.inf)
        if norm(sub(aim, before)) < wanted:
            break
    return aim if room > wanted - _GRAZE else goal


@subroutine
def choose_aim(scene: Scene) -> Vec:
    """The goal, moved out of the obstacles and into the geofence by the shortest way.

    A goal that moves through an obstacle is led, so that the drone goes round it and does not wait before it.
    """
    goal = load(scene.drone.goal)
    drift = load(scene.drone.goal_velocity)
    aim = _nearest_free(scene, goal)
    if norm(drift) > MOVING and aim != goal:
        return _nearest_free(scene, add(goal, drift, 4 * max(dot(sub(goal, aim), drift), 0.0) / dot(drift, drift)))
    if norm(sub(aim, goal)) > scene.settings.clearance:
        return _nearest_free(scene, add(goal, limit(sub(load(scene.drone.position), goal), _BIAS)))
    return aim


@subroutine
def _is_clear(obstacles: Map, a: Vec, b: Vec, needed: float) -> bool:
    """Whether a leg keeps the distance `needed`, or as much of it as its start has."""
    needed = clearance(obstacles, a, a, needed) - _GRAZE
    return clearance(obstacles, a, b, needed) >= needed


@inlined
def is_blocked(scene: Scene) -> bool:
    """Whether the straight way is. Going back to it takes more room than staying on it, so a drone does not dither."""
    settings = scene.settings
    drone = scene.drone
    obstacles = scene.obstacles
    aim = load(drone.aim)
    needed = settings.clearance
    if drone.routing.blocked:
        needed = max(clearance(obstacles, aim, aim, (settings.clearance + settings.comfort) / 2), needed)
    return not _is_clear(obstacles, load(drone.position), aim, needed)


@inlined
def _has_aim_moved(scene: Scene) -> bool:
    routing = scene.drone.routing
    moved = norm(sub(load(scene.drone.aim), load(routing.planned_aim)))
    return moved > (_CUT_OFF_DRIFT if routing.cut_off else _DRIFT)


@inlined
def _shorten(scene: Scene, route: Route) -> None:
    """Head straight for the second corner of the route or else the first, where that leaves room."""
    position = load(scene.drone.position)
    comfort = scene.settings.comfort
    for corner in range(min(route.count - 1, 2), 0, -1):
        if clearance(scene.obstacles, position, load(route.points[corner]), comfort) >= comfort:
            store(route.points[corner - 1], position)
            if corner == 2:
                store(route.points[0], position)
                cut_start(route, 1e-6)
            break


@subroutine
def _is_usable(scene: Scene, route: Route) -> bool:
    """Whether the drone is near its route, knows enough of it, and has mapped nothing across it."""
    settings = scene.settings
    obstacles = scene.obstacles
    position = load(scene.drone.position)
    start = load(route.points[0])
    if norm(sub(position, start)) > 2 * settings.spacing or (route.beyond > 0 and route.count < ROUTE_POINTS // 2):
        return False
    needed = settings.clearance - _GRAZE
    for leg in range(1, route.count - 1):
        if clearance(obstacles, load(route.points[leg]), load(route.points[leg + 1]), needed) < needed:
            return False
    return _is_clear(obstacles, position, start, needed) and _is_clear(obstacles, start, load(route.points[1]), needed)


@inlined
def _keep(scene: Scene, route: Route) -> bool:
    """Bring a route that was searched earlier up to date, and say whether it will still do."""
    drone = scene.drone
    routing = drone.routing
    cut_start(route, progress_of(route, load(drone.position), LOOKAHEAD))
    if not routing.cut_off and route.beyond == 0:
        store(route.points[route.count - 1], load(drone.aim))
    if routing.is_due:
        return False
    if drone.time < routing.next_search:
        return True
    # An obstacle that cut it off may have gone, and a route that gets it nowhere may double back on itself.
    is_in_doubt = routing.cut_off or drone.progress.stalled_for > _RETRY
    if (is_in_doubt and drone.time > routing.next_search + _RETRY) or _has_aim_moved(scene):
        return False
    _shorten(scene, route)
    return _is_usable(scene, route)


@inlined
def resumed_query(scene: Scene) -> Query:
    """That of the drone's long search."""
    routing = scene.drone.routing
    return goal_query(
        load(routing.search_start), ZERO, load(routing.planned_aim), scene.space.claims[:0], scene.space.nobody
    )


@inlined
def adopt_search(scene: Scene, outcome: int) -> None:
    """Note how the search for the route to the aim has ended."""
    routing = scene.drone.routing
    routing.searching = False
    routing.cut_off = outcome != FOUND
    routing.no_way = outcome == NO_WAY
    routing.next_search = scene.drone.time + _SECONDS_PER_NODE * scene.space.frontier[0].nodes


@inlined
def _search_anew(scene: Scene, routes: Array) -> None:
    """Replace the route, or begin a long search if one step is not enough."""
    drone = scene.drone
    routing = drone.routing
    momentum = ZERO if is_yielding(drone) else scale(load(drone.velocity), 1 / scene.settings.speed)
    query = goal_query(load(drone.position), momentum, load(drone.aim), scene.space.claims[:0], scene.space.nobody)
    store(routing.planned_aim, query.goal)
    outcome = explore(scene, query)
    if outcome in (FOUND, NO_WAY):
        finish(scene, query, outcome, routes[MAIN])
        adopt_search(scene, outcome)
        if outcome == NO_WAY and leads_out(scene, routes[BACK]):
            routes[MAIN] = routes[BACK]
            routing.no_way = False
    else:
        routing.searching = True
        routing.search_began = drone.time
        store(routing.search_start, query.start)


@inlined
def _await_search(drone: Drone, route: Route) -> None:
    """Stay where the route will begin."""
    if drone.time > drone.routing.search_began + _COASTING:
        make_straight(route, load(drone.position), load(drone.routing.search_start))
        drone.routing.cut_off = True


@subroutine
def update_route(scene: Scene, routes: Array) -> None:
    """Make the route MAIN the straight way if that is free, and otherwise keep it or search for a new one."""
    drone = scene.drone
    routing = drone.routing
    route = routes[MAIN]
    extend_trail(scene.settings, routes[BACK], load(drone.position))
    was_blocked = routing.blocked
    routing.blocked = drone.time < routing.detour_until or is_blocked(scene)
    if not (was_blocked and routing.blocked):
        make_straight(route, load(drone.position), load(drone.aim))
    if not routing.blocked:
        routing.cut_off = routing.no_way = routing.searching = False
    elif routing.searching:
        _await_search(drone, route)
    elif not (was_blocked and _keep(scene, route)):
        _search_anew(scene, routes)
    routing.is_due = False
