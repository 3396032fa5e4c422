"""Flying back the way that a drone came.

A gap that a drone has just squeezed through may be too tight for the search, which then finds it walled in.
"""

from flockopt.controllers.navigation.mapping.free_space import clearance
from flockopt.controllers.navigation.records import ROUTE_POINTS, Route
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.search import NO_WAY, explore, goal_query
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, inlined, load, norm, store, sub

_POCKET = 500  # lattice points; a drone that can reach no more than these is walled in
_SQUEEZE = 0.03  # m; by which the way that it came may seem to cut into the margin


@inlined
def extend_trail(settings: PlannerSettings, trail: Route, position: Vec) -> None:
    """Keep the drone's last places, the newest first and without loops."""
    for k in range(trail.count - 1, -1, -1):
        if norm(sub(load(trail.points[k]), position)) < settings.pitch:
            trail.count -= k
            for kept in range(trail.count):
                store(trail.points[kept], load(trail.points[kept + k]))
            return
    trail.count = min(trail.count + 1, ROUTE_POINTS)
    for k in range(trail.count - 1, 0, -1):
        store(trail.points[k], load(trail.points[k - 1]))
    store(trail.points[0], position)


@inlined
def leads_out(context: Context, trail: Route) -> bool:
    """After a search that found no way: whether the trail is still free, and goes back to where there may be one."""
    space = context.space
    if space.frontier[0].nodes > _POCKET or trail.count < 2:
        return False
    needed = context.settings.clearance - _SQUEEZE
    for k in range(trail.count - 1):
        if clearance(context.obstacles, load(trail.points[k]), load(trail.points[k + 1]), needed) < needed:
            return False
    start = load(trail.points[trail.count - 1])
    return (
        explore(context, goal_query(start, ZERO, load(context.drone.aim), space.reservations[:0], space.nobody))
        != NO_WAY
    )
