"""Finding a way off other drones' claims."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.claims import SLACK, judge
from flockopt.controllers.navigation.records import CLAIM_POINTS, Record, Settings
from flockopt.controllers.navigation.routes import cut_end, length_of, point_at, progress_of
from flockopt.controllers.navigation.search import FIRM, THROUGH, TO_OPEN_SPACE, TO_REFUGE, Query, Workspace, search
from flockopt.kernel import ZERO, Vec, inlined, load, norm, store, sub, subroutine


@subroutine
def write_claim(claim: Record, route: Record, begin: float, end: float) -> None:
    """Claim a stretch of a route. The first point, the drone's position, is already there."""
    claim.count, claim.begin, claim.final = 1, max(begin, 0.0), False
    if end > claim.begin:
        point, _, leg = point_at(route, end)
        claim.count = min(leg + 2, CLAIM_POINTS)
        for k in range(1, int(claim.count)):
            store(claim.points[k], point if k == leg + 1 else load(route.points[k]))


@subroutine
def first_free_point(settings: Settings, claims: Array, route: Record) -> float:
    """How far along a route it leaves the claims."""
    way = 0.0
    while way < length_of(route) and judge(settings, claims, point_at(route, way)[0], ZERO, way, SLACK)[0] >= 0:
        way += settings.spacing / 3
    return way


@inlined
def mark(claim: Record, point: Vec) -> None:
    """Make `claim` that of a drone which stands at `point`, so that no way off the claims goes through there."""
    claim.count, claim.begin = 1, 0.0
    store(claim.points[0], point)


@subroutine
def mark_goals(settings: Settings, seniors: Array, count: int, route: Record) -> int:
    """Mark the goals of the first `count` claimants, unless `route` passes them. Returns the new count.

    To back off past a goal in a lane would leave the two drones in the wrong order for good.
    """
    total = count
    for k in range(count):
        end = load(seniors[k].points[int(seniors[k].count) - 1])
        way = progress_of(route, end, math.inf)
        if seniors[k].final and (way < SLACK or norm(sub(point_at(route, way)[0], end)) > settings.spacing):
            mark(seniors[total], end)
            total += 1
    return total


@subroutine
def escape(settings: Settings, obstacles: Array, space: Workspace, query: Query, pushed: Vec, aside: Record) -> bool:
    """Find a way off the claims of `query`, the first of `space.seniors`, for which another may have to back off.

    `pushed` is that drone's position, or the drone's own if it backs off itself. Either way, the lane
    from there to open space must stay free as well, or the two would never get past each other.
    """
    count, start, lane, others = len(query.claims), query.start, space.seniors[len(query.claims)], query.others
    asks = pushed != start
    found = asks and search(settings, obstacles, _ask(TO_REFUGE, FIRM, start, query.claims, others), space, aside)[0]
    if not found:
        mark(lane, start)
        barred = space.seniors[count : count + 1] if asks else query.claims
        search(settings, obstacles, _ask(TO_OPEN_SPACE, FIRM, pushed, barred, others), space, aside)
        mark(lane, pushed)
        write_claim(lane, aside, 0.0, length_of(aside))
        lane.begin, count = -1.0, count + 1
        query = _ask(TO_REFUGE, THROUGH if asks else FIRM, start, space.seniors[:count], others)
        found = search(settings, obstacles, query, space, aside)[0]
    cut_end(aside, first_free_point(settings, space.seniors[:count], aside) + 2 * SLACK)
    return found


@inlined
def _ask(kind: int, manner: int, start: Vec, claims: Array, others: Array) -> Query:
    return Query(kind + 0, manner + 0, start, ZERO, ZERO, claims, others)  # adding makes a constant a plain integer
