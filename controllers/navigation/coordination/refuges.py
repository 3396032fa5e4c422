"""Finding a way off other drones' reservations.

The `reservations` that these functions take are the first of `space.reservations`, and they use the entries after them.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.records import Route
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.polylines import cut_end, length_of, point_at, progress_of
from flockopt.controllers.navigation.routing.reservations import SLACK, first_free_point, mark, write_reservation
from flockopt.controllers.navigation.routing.search import (
    FIRM,
    POLITE,
    THROUGH,
    TO_OPEN_SPACE,
    TO_REFUGE,
    place_query,
    search,
)
from flockopt.kernel import Vec, inlined, load, norm, sub, subroutine


@subroutine
def mark_goals(context: Context, reservations: Array, route: Route) -> int:
    """Add a mark on each holder's goal to `reservations`, unless `route` passes it. Returns their new number.

    To back off past a goal in a lane would leave the two drones in the wrong order for good.
    """
    count = len(reservations)
    for k in range(len(reservations)):
        end = load(reservations[k].points[int(reservations[k].count) - 1])
        way = progress_of(route, end, math.inf)
        if reservations[k].final and (
            way < SLACK or norm(sub(point_at(route, way)[0], end)) > context.settings.spacing
        ):
            mark(context.space.reservations[count], end)
            count += 1
    return count


@inlined
def find_refuge(context: Context, reservations: Array, others: Array, aside: Route) -> bool:
    """Find a way to the nearest place off the reservations that hinders no holder."""
    return search(context, place_query(TO_REFUGE, POLITE, load(context.drone.position), reservations, others), aside)


@subroutine
def find_escape(context: Context, reservations: Array, others: Array, pushed: Vec, aside: Route) -> bool:
    """Find a way off the reservations for which another may have to back off.

    `pushed` is that drone's position, or the drone's own if it backs off itself. Either way, the lane
    from there to open space must stay free as well, or the two would never get past each other.
    """
    start = load(context.drone.position)
    count = len(reservations)
    pushes = pushed != start
    found = pushes and search(context, place_query(TO_REFUGE, FIRM, start, reservations, others), aside)
    if not found:
        lane = context.space.reservations[count]
        mark(lane, start)
        barred = context.space.reservations[count : count + 1] if pushes else reservations
        search(context, place_query(TO_OPEN_SPACE, FIRM, pushed, barred, others), aside)
        mark(lane, pushed)
        write_reservation(lane, aside, 0.0, length_of(aside))
        lane.begin = -1.0
        reservations = context.space.reservations[: count + 1]
        found = search(context, place_query(TO_REFUGE, THROUGH if pushes else FIRM, start, reservations, others), aside)
    cut_end(aside, first_free_point(context.settings, reservations, aside) + 2 * SLACK)
    return found
