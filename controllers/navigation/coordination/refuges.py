"""Finding a way off other drones' claims.

The `claims` that these functions take are the first of `space.claims`, and they use the entries after them.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.records import Route
from flockopt.controllers.navigation.routing.claims import SLACK, first_free_point, mark, write_claim
from flockopt.controllers.navigation.routing.lattice import Scene
from flockopt.controllers.navigation.routing.polylines import cut_end, length_of, point_at, progress_of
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
def mark_goals(scene: Scene, claims: Array, route: Route) -> int:
    """Add a mark on each claimant's goal to `claims`, unless `route` passes it. Returns their new number.

    To back off past a goal in a lane would leave the two drones in the wrong order for good.
    """
    count = len(claims)
    for k in range(len(claims)):
        end = load(claims[k].points[int(claims[k].count) - 1])
        way = progress_of(route, end, math.inf)
        if claims[k].final and (way < SLACK or norm(sub(point_at(route, way)[0], end)) > scene.settings.spacing):
            mark(scene.space.claims[count], end)
            count += 1
    return count


@inlined
def find_refuge(scene: Scene, claims: Array, others: Array, aside: Route) -> bool:
    """Find a way to the nearest place off the claims that hinders no claimant."""
    return search(scene, place_query(TO_REFUGE, POLITE, load(scene.drone.position), claims, others), aside)


@subroutine
def find_escape(scene: Scene, claims: Array, others: Array, pushed: Vec, aside: Route) -> bool:
    """Find a way off the claims for which another may have to back off.

    `pushed` is that drone's position, or the drone's own if it backs off itself. Either way, the lane
    from there to open space must stay free as well, or the two would never get past each other.
    """
    start = load(scene.drone.position)
    count = len(claims)
    pushes = pushed != start
    found = pushes and search(scene, place_query(TO_REFUGE, FIRM, start, claims, others), aside)
    if not found:
        lane = scene.space.claims[count]
        mark(lane, start)
        barred = scene.space.claims[count : count + 1] if pushes else claims
        search(scene, place_query(TO_OPEN_SPACE, FIRM, pushed, barred, others), aside)
        mark(lane, pushed)
        write_claim(lane, aside, 0.0, length_of(aside))
        lane.begin = -1.0
        claims = scene.space.claims[: count + 1]
        found = search(scene, place_query(TO_REFUGE, THROUGH if pushes else FIRM, start, claims, others), aside)
    cut_end(aside, first_free_point(scene.settings, claims, aside) + 2 * SLACK)
    return found
