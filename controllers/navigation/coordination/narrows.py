"""The stretches of a route that have room for one drone alone, and dead ends."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import gather, make_room
from flockopt.controllers.navigation.records import MAIN, TRIAL, Route
from flockopt.controllers.navigation.routing.claims import HORIZON
from flockopt.controllers.navigation.routing.lattice import Scene
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.routing.search import onward_query, search
from flockopt.kernel import Vec, inlined, subroutine

_RUN_OUT = 0.6  # m; by which a claim goes on beyond the approach, since those who wait crowd there
_RUN_OUT_TIME = 3.0  # s; for which a drone that has left a narrow stretch keeps that claim
_DEAD_END_PERIOD = 1.0  # s; between two looks beyond the goal


@subroutine
def is_narrow(scene: Scene, point: Vec) -> bool:
    settings = scene.settings
    space = scene.space
    nearby = space.nearby[: gather(scene.obstacles, point, 2 * settings.wide, space.nearby)]
    return (
        len(nearby) > 0 and make_room(settings, nearby, point, settings.wide, settings.wide)[1] < 0.98 * settings.wide
    )


@subroutine
def narrow_stretch(scene: Scene, route: Route) -> tuple[float, float]:
    """Where along the route the next one begins and ends, with its approaches."""
    settings = scene.settings
    begin = math.inf
    end = way = 0.0
    farthest = HORIZON / 2
    while way < min(length_of(route), farthest):
        if is_narrow(scene, point_at(route, way)[0]):
            begin = min(begin, way - settings.approach)
            end = way + settings.approach + _RUN_OUT
            farthest = min(way + 2 * settings.approach, HORIZON)
        way += settings.pitch
    return begin, end


@inlined
def stretch_to_claim(scene: Scene, route: Route) -> tuple[float, float]:
    """The next narrow stretch, or what is left of the last claim: a drone must get past those who waited for it."""
    drone = scene.drone
    progress = drone.progress
    begin, end = narrow_stretch(scene, route)
    if end > 0:
        progress.claimed_to = progress.remaining - end
        progress.claim_until = drone.time + _RUN_OUT_TIME
    elif drone.time < progress.claim_until:
        return 0.0, min(progress.remaining - progress.claimed_to, scene.settings.approach + _RUN_OUT) + _RUN_OUT
    return begin, end


@inlined
def watch_dead_end(scene: Scene, routes: Array) -> None:
    """Note whether the drone is heading into a dead end to stay, and how far that goes on beyond its goal."""
    drone = scene.drone
    space = scene.space
    progress = drone.progress
    goal, heading, _ = point_at(routes[MAIN], math.inf)
    if not (scene.settings.spacing < progress.remaining < HORIZON and is_narrow(scene, goal)):
        progress.in_dead_end = False
    elif drone.time >= progress.next_dead_end:
        progress.next_dead_end = drone.time + _DEAD_END_PERIOD
        leads_on = search(scene, onward_query(goal, heading, space.claims[:0], space.nobody), routes[TRIAL])
        progress.beyond_goal = length_of(routes[TRIAL])
        progress.in_dead_end = not leads_on and progress.beyond_goal < HORIZON
