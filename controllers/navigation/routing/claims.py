"""Claims: writing them, ordering them by priority, and judging a point or a route against them."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import nearest_on_segment
from flockopt.controllers.navigation.records import CLAIM_POINTS, Claim, Drone, Route
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.settings import Settings
from flockopt.kernel import ZERO, Vec, dot, inlined, load, norm, scale, store, sub, subroutine

SLACK = 0.03  # m; what a claim adds to the least spacing
HORIZON = 8.0  # m; how far ahead a drone claims and heeds claims
_CRUISE = 0.6  # of the top speed; what a drone counts on among walls when it races an obstacle
_SAME_WAY = 0.3  # the cosine above which a drone goes with a claim


@subroutine
def write_claim(claim: Claim, route: Route, begin: float, end: float) -> None:
    """Claim a stretch of a route. The first point, the drone's position, is already there."""
    claim.count = 1
    claim.begin = 0.0  # it is sent, so it must be finite even if nothing is claimed
    claim.final = False
    if end > max(begin, 0.0):
        claim.begin = max(begin, 0.0)
        point, _, leg = point_at(route, end)
        claim.count = min(leg + 2, CLAIM_POINTS)
        for k in range(1, int(claim.count)):
            store(claim.points[k], point if k == leg + 1 else load(route.points[k]))


@inlined
def mark(claim: Claim, point: Vec) -> None:
    """Make `claim` that of a drone which stands at `point`, so that no way off the claims goes through there."""
    claim.count = 1
    claim.begin = claim.widening = claim.pace = claim.notice = 0.0
    store(claim.points[0], point)


@inlined
def outranks(a: Claim, b: Claim) -> bool:
    """The longer away from its goal goes first, then the nearer to it.

    Whoever goes first gets nearer still and whoever backs out gets farther, so a decision stands, and
    a file of drones keeps the way until its last has passed.
    """
    if a.leader == b.leader:
        return a.chain < b.chain or (a.chain == b.chain and a.drone < b.drone)
    if a.since != b.since:
        return a.since < b.since
    return a.remaining < b.remaining or (a.remaining == b.remaining and a.leader < b.leader)


@inlined
def inherit_priority(own: Claim, claim: Claim, distance: float) -> None:
    """Priority inheritance: a drone that is `distance` ahead on a claim ranks just below that claim."""
    own.leader = claim.leader
    own.leader_stamp = claim.leader_stamp
    own.since = claim.since
    own.remaining = claim.remaining
    own.chain = claim.chain + distance


@subroutine
def collect_higher(settings: Settings, drone: Drone, claims: Array, movers: Array, scratch: Array) -> int:
    """Copy the live claims that outrank the drone's own, `claims[0]`, into `scratch`, and return their number.

    Those of moving obstacles, `movers`, come first, and the others by falling priority.
    """
    first = count = drone.mover_claim_count
    for k in range(first):
        scratch[k] = movers[k]
    for k in range(1, len(claims)):
        claim = claims[k]
        is_live = claim.count > 1 and drone.time - claim.heard < settings.claim_life
        is_led = claim.stamp - claim.leader_stamp < 3 * settings.claim_life and claim.leader != drone.index
        if is_live and is_led and outranks(claim, claims[0]):
            at = count
            while at > first and outranks(claim, scratch[at - 1]):
                scratch[at] = scratch[at - 1]
                at -= 1
            scratch[at] = claim
            count += 1
    return count


@subroutine
def locate(claim: Claim, point: Vec) -> tuple[float, float, Vec]:
    """The distance from a point to the claimed stretch, how far the claimant is from there, and its direction there.

    What lies behind the stretch is infinitely far.
    """
    least = math.inf
    heading = ZERO
    at = flown = 0.0
    for k in range(int(claim.count) - 1):
        a = load(claim.points[k])
        b = load(claim.points[k + 1])
        distance, along = nearest_on_segment(a, b, point)
        length = norm(sub(b, a))
        if distance < least and length > 1e-6:
            least = distance
            at = flown + along
            heading = scale(sub(b, a), 1 / length)
        flown += length
    return (least if at > claim.begin else math.inf), at, heading


@inlined
def width_of(settings: Settings, claim: Claim) -> float:
    """How far from its line a claim keeps the centres of drones, without slack."""
    return settings.spacing + claim.widening


@inlined
def _covers(settings: Settings, claim: Claim, distance: float, at: float, extra: float) -> bool:
    return distance < width_of(settings, claim) + SLACK + extra and not 0 < claim.notice < at


@inlined
def arrives_first(settings: Settings, claim: Claim, way: float, at: float, lags: float) -> bool:
    """Whether a drone with `way` to fly is at a place some `lags` before a claimant that is `at` from there."""
    ahead = way + width_of(settings, claim) + lags * settings.lag * settings.speed
    if claim.pace:
        ahead = width_of(settings, claim) + claim.pace * (way / (_CRUISE * settings.speed) + 2 * lags * settings.lag)
    return ahead < at


@subroutine
def covering(settings: Settings, claims: Array, point: Vec, extra: float) -> int:
    """The first of `claims`, widened by `extra`, that covers a point, or -1."""
    for k in range(len(claims)):
        distance, at, _ = locate(claims[k], point)
        if _covers(settings, claims[k], distance, at, extra):
            return k
    return -1


@subroutine
def forbids(settings: Settings, claims: Array, point: Vec, heading: Vec, way: float, extra: float) -> bool:
    """Whether one of `claims`, widened by `extra`, forbids flying through a point.

    A drone that has `way` metres to fly there may go with a claim, or against it well before the claimant comes.
    """
    for k in range(len(claims)):
        distance, at, theirs = locate(claims[k], point)
        is_in_the_way = claims[k].strict or dot(heading, theirs) < _SAME_WAY
        is_late = not arrives_first(settings, claims[k], way, at, 2.0)
        if _covers(settings, claims[k], distance, at, extra) and is_in_the_way and is_late:
            return True
    return False


@inlined
def _have_passed(settings: Settings, claims: Array, point: Vec, way: float) -> bool:
    """Whether all who claim a point will have passed it before a drone that has `way` to fly gets there."""
    for k in range(len(claims)):
        distance, at, _ = locate(claims[k], point)
        if _covers(settings, claims[k], distance, at, 0.0) and at > way - settings.spacing:
            return False
    return True


@subroutine
def last_free_stop(settings: Settings, claims: Array, route: Route) -> float:
    """How far along a route a drone may go and rest: infinity for all the way, and -1 for nowhere."""
    length = length_of(route)
    way = 0.0
    stop = -1.0
    while way < HORIZON:
        point, heading, _ = point_at(route, way)
        # A place to stop lies a little farther off than the edge at which a drone has to move.
        extra = SLACK if 0 < way < length else 0.0
        if covering(settings, claims, point, extra) < 0:
            stop = way
        elif forbids(settings, claims, point, heading, way, extra):
            return stop
        if way >= length:
            return math.inf if _have_passed(settings, claims, point, way) else stop
        way = min(way + settings.spacing / 3, length)
    return math.inf


@subroutine
def first_free_point(settings: Settings, claims: Array, route: Route) -> float:
    """How far along a route it leaves the claims."""
    way = 0.0
    while way < length_of(route) and covering(settings, claims, point_at(route, way)[0], SLACK) >= 0:
        way += settings.spacing / 3
    return way
