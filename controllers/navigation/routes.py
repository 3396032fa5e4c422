"""Keeping a drone's route to its goal up to date, and flying along a route."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.free_space import clearance, gather, make_room, nearest_on_segment
from flockopt.controllers.navigation.records import MOVING, WAITING, Record, Settings
from flockopt.controllers.navigation.search import THROUGH, TO_GOAL, Query, Workspace, search
from flockopt.kernel import ZERO, Vec, add, dot, limit, load, norm, scale, store, sub, subroutine

_LOOKAHEAD = 0.25  # m
_ARRIVAL_GAIN = 3.0  # 1/s
_GRAZE = 0.01  # m; a way that cuts this little into the margin is left to the filter
_BIAS = 0.03  # m
_DRIFT = 0.4  # m; a goal that has moved this far is searched for anew
_RETRY = 2.0  # s
_SECONDS_PER_NODE = 5e-5  # of flight, between searches: a long one is not repeated at once


@subroutine
def length_of(route: Record) -> float:
    total = route.beyond
    for k in range(route.count - 1):
        total += norm(sub(load(route.points[k + 1]), load(route.points[k])))
    return total


@subroutine
def point_at(route: Record, way: float) -> tuple[Vec, Vec, int]:
    """The point `way` metres along a route or at its end, the direction there, and the number of that leg."""
    point, heading, leg = load(route.points[0]), ZERO, 0
    for leg in range(route.count - 1):
        a, b = load(route.points[leg]), load(route.points[leg + 1])
        length = norm(sub(b, a))
        if length > 1e-9:
            heading = scale(sub(b, a), 1 / length)
            point, way = add(a, heading, min(way, length)), way - length
            if way <= 0:
                break
    return point, heading, leg


@subroutine
def progress_of(route: Record, point: Vec, within: float) -> float:
    """How far along the first `within` metres of a route its nearest point to `point` lies."""
    least, at, flown = math.inf, 0.0, 0.0
    for leg in range(route.count - 1):
        a, b = load(route.points[leg]), load(route.points[leg + 1])
        distance, along = nearest_on_segment(a, b, point)
        if distance <= least:
            least, at = distance, flown + along
        flown += norm(sub(b, a))
        if flown > within:
            break
    return at


@subroutine
def cut_start(route: Record, way: float) -> None:
    point, _, leg = point_at(route, way)
    route.count -= leg
    for k in range(1, route.count):
        store(route.points[k], load(route.points[k + leg]))
    store(route.points[0], point)


@subroutine
def cut_end(route: Record, way: float) -> None:
    point, _, leg = point_at(route, way)
    route.count, route.beyond = leg + 2, 0.0
    store(route.points[leg + 1], point)


@subroutine
def follow(settings: Settings, drone: Record, route: Record, speed: float, end_velocity: Vec) -> Vec:
    """The velocity that flies a route. It steers the point where the drone would stop, which obeys at once."""
    position = load(drone.position)
    cut_start(route, progress_of(route, position, _LOOKAHEAD))
    stop = add(position, sub(load(drone.velocity), end_velocity), settings.lag)
    way = progress_of(route, stop, norm(sub(stop, position)) + _LOOKAHEAD)
    toward = sub(point_at(route, way + _LOOKAHEAD)[0], stop)
    left = max(length_of(route) - way, norm(toward))
    return limit(add(end_velocity, toward, min(_ARRIVAL_GAIN * left, 2 * speed) / max(norm(toward), 1e-9)), speed)


@subroutine
def _nearest_free(settings: Settings, obstacles: Array, space: Workspace, goal: Vec) -> Vec:
    """The free point nearest to `goal`, or `goal` if none is found close by."""
    aim, wanted, room = goal, settings.clearance, settings.clearance
    for _ in range(3):
        nearby = space.nearby[: gather(obstacles, aim, 2 * wanted, space.nearby)]
        before, (aim, room) = aim, make_room(settings, nearby, aim, wanted, math.inf)
        if norm(sub(aim, before)) < wanted:
            break
    return aim if room > wanted - _GRAZE else goal


@subroutine
def set_aim(settings: Settings, drone: Record, obstacles: Array, space: Workspace) -> None:
    """Move the goal out of the obstacles and into the geofence, by the shortest way.

    A goal that moves through an obstacle is led, so that the drone goes round it and does not wait before it.
    """
    goal, drift = load(drone.goal), load(drone.goal_velocity)
    aim = _nearest_free(settings, obstacles, space, goal)
    if norm(drift) > MOVING and aim != goal:
        lead = add(goal, drift, 4 * max(dot(sub(goal, aim), drift), 0.0) / dot(drift, drift))
        aim = _nearest_free(settings, obstacles, space, lead)
    elif norm(sub(aim, goal)) > settings.clearance:  # of ways out that are equally short, take the drone's side
        aim = _nearest_free(settings, obstacles, space, add(goal, limit(sub(load(drone.position), goal), _BIAS)))
    store(drone.aim, aim)


@subroutine
def _is_clear(obstacles: Array, a: Vec, b: Vec, needed: float) -> bool:
    """Whether a leg keeps the distance `needed`, or as much of it as its start has."""
    needed = clearance(obstacles, a, a, needed) - _GRAZE
    return clearance(obstacles, a, b, needed) >= needed


@subroutine
def _still_leads(settings: Settings, drone: Record, obstacles: Array, route: Record) -> bool:
    """Shorten the route where it can be, and say whether it is still free and ends at the aim."""
    position = load(drone.position)
    if norm(sub(load(drone.aim), load(drone.planned_aim))) > (_GRAZE * 10 if drone.cut_off else _DRIFT):
        return False
    for corner in range(min(route.count - 1, 2), 0, -1):
        if clearance(obstacles, position, load(route.points[corner]), settings.comfort) >= settings.comfort:
            store(route.points[corner - 1], position)
            if corner == 2:
                store(route.points[0], position)
                cut_start(route, 1e-6)
            break
    if norm(sub(position, load(route.points[0]))) > 2 * settings.spacing or (route.beyond > 0 and route.count < 12):
        return False
    needed = settings.clearance - _GRAZE
    for leg in range(1, route.count - 1):
        if clearance(obstacles, load(route.points[leg]), load(route.points[leg + 1]), needed) < needed:
            return False
    start = load(route.points[0])
    return _is_clear(obstacles, position, start, needed) and _is_clear(obstacles, start, load(route.points[1]), needed)


@subroutine
def update_route(
    settings: Settings, drone: Record, obstacles: Array, space: Workspace, route: Record, nobody: Array
) -> None:
    """Make `route` the straight way if that is free, and otherwise keep it or search for a new one.

    Routes take no notice of other drones: `nobody` is an empty list of them, for the search.
    """
    position, aim, was_routed = load(drone.position), load(drone.aim), drone.routed
    # Going back to the straight way takes more room than staying on it, so that a drone does not dither.
    needed = clearance(obstacles, aim, aim, (settings.clearance + settings.comfort) / 2) if was_routed else 0.0
    drone.routed = drone.time < drone.detour_until or not _is_clear(
        obstacles, position, aim, max(needed, settings.clearance)
    )
    if not drone.routed:
        route.count, route.beyond, drone.cut_off = 2, 0.0, False
        store(route.points[0], position)
        store(route.points[1], aim)
        return
    cut_start(route, progress_of(route, position, _LOOKAHEAD))
    if was_routed and not drone.cut_off and route.beyond == 0:
        store(route.points[route.count - 1], aim)
    # An obstacle that cut it off may have gone, and a route that gets it nowhere may double back on itself.
    retry = (drone.cut_off or drone.stalled > _RETRY) and drone.time > drone.next_search + _RETRY
    if was_routed and not retry and (drone.time < drone.next_search or _still_leads(settings, drone, obstacles, route)):
        return
    momentum = scale(load(drone.velocity), (drone.mode < WAITING) / settings.speed)
    found, nodes = search(
        settings, obstacles, Query(TO_GOAL, THROUGH, position, momentum, aim, space.seniors[:0], nobody), space, route
    )
    drone.cut_off, drone.next_search = not found, drone.time + _SECONDS_PER_NODE * nodes
    store(drone.planned_aim, aim)
