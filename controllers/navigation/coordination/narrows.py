"""The stretches of a route that have room for one drone alone, and dead ends."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.coordination.progress import Progress
from flockopt.controllers.navigation.mapping.free_space import gather, make_room
from flockopt.controllers.navigation.records import MAIN, TRIAL, Route
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.routing.reservations import HORIZON
from flockopt.controllers.navigation.routing.search import onward_query, search
from flockopt.kernel import Vec, inlined, subroutine

_RUN_OUT = 0.6  # m; by which a reservation goes on beyond the approach, since those who wait crowd there
_RUN_OUT_TIME = 3.0  # s; for which a drone that has left a narrow stretch keeps that reservation
_DEAD_END_PERIOD = 1.0  # s; between two looks beyond the goal


@subroutine
def is_narrow(context: Context, point: Vec) -> bool:
    settings = context.settings
    space = context.space
    nearby = space.nearby[: gather(context.obstacles, point, 2 * settings.wide, space.nearby)]
    return (
        len(nearby) > 0 and make_room(settings, nearby, point, settings.wide, settings.wide)[1] < 0.98 * settings.wide
    )


@subroutine
def narrow_stretch(context: Context, route: Route) -> tuple[float, float]:
    """Where along the route the next one begins and ends, with its approaches."""
    settings = context.settings
    begin = math.inf
    end = way = 0.0
    farthest = HORIZON / 2
    while way < min(length_of(route), farthest):
        if is_narrow(context, point_at(route, way)[0]):
            begin = min(begin, way - settings.approach)
            end = way + settings.approach + _RUN_OUT
            farthest = min(way + 2 * settings.approach, HORIZON)
        way += settings.pitch
    return begin, end


@inlined
def stretch_to_reserve(context: Context, progress: Progress, route: Route) -> tuple[float, float]:
    """The next narrow stretch, or what is left of the last reservation: a drone must get past those who waited."""
    drone = context.drone
    begin, end = narrow_stretch(context, route)
    if end > 0:
        progress.reserved_to = drone.remaining - end
        progress.reservation_until = drone.time + _RUN_OUT_TIME
    elif drone.time < progress.reservation_until:
        return 0.0, min(drone.remaining - progress.reserved_to, context.settings.approach + _RUN_OUT) + _RUN_OUT
    return begin, end


@inlined
def watch_dead_end(context: Context, progress: Progress, routes: Array) -> None:
    """Note whether the drone is heading into a dead end to stay, and how far that goes on beyond its goal."""
    drone = context.drone
    space = context.space
    goal, heading, _ = point_at(routes[MAIN], math.inf)
    if not (context.settings.spacing < drone.remaining < HORIZON and is_narrow(context, goal)):
        progress.in_dead_end = False
    elif drone.time >= progress.next_dead_end:
        progress.next_dead_end = drone.time + _DEAD_END_PERIOD
        leads_on = search(context, onward_query(goal, heading, space.reservations[:0], space.nobody), routes[TRIAL])
        progress.beyond_goal = length_of(routes[TRIAL])
        progress.in_dead_end = not leads_on and progress.beyond_goal < HORIZON
