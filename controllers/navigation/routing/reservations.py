"""Reservations: writing them, ordering them by priority, and judging a point or a route against them."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import nearest_on_segment
from flockopt.controllers.navigation.records import RESERVATION_POINTS, Drone, Reservation, Route
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, dot, inlined, load, norm, scale, store, sub, subroutine

SLACK = 0.03  # m; what a reservation adds to the least spacing
HORIZON = 8.0  # m; how far ahead a drone reserves and heeds reservations
_SAME_WAY = 0.3  # the cosine above which a drone goes with a reservation


@subroutine
def write_reservation(reservation: Reservation, route: Route, begin: float, end: float) -> None:
    """Reserve a stretch of a route. The first point, the drone's position, is already there."""
    reservation.count = 1
    reservation.begin = 0.0  # it is sent, so it must be finite even if nothing is reserved
    reservation.final = False
    if end > max(begin, 0.0):
        reservation.begin = max(begin, 0.0)
        point, _, leg = point_at(route, end)
        reservation.count = min(leg + 2, RESERVATION_POINTS)
        for k in range(1, int(reservation.count)):
            store(reservation.points[k], point if k == leg + 1 else load(route.points[k]))


@inlined
def mark(reservation: Reservation, point: Vec) -> None:
    """Make `reservation` that of a drone which stands at `point`, so that no way to a refuge goes through there."""
    reservation.count = 1
    reservation.begin = 0.0
    store(reservation.points[0], point)


@inlined
def outranks(a: Reservation, b: Reservation) -> bool:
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
def inherit_priority(own: Reservation, reservation: Reservation, distance: float) -> None:
    """Priority inheritance: a drone that is `distance` ahead on a reservation ranks just below that reservation."""
    own.leader = reservation.leader
    own.leader_stamp = reservation.leader_stamp
    own.since = reservation.since
    own.remaining = reservation.remaining
    own.chain = reservation.chain + distance


@subroutine
def collect_higher(settings: PlannerSettings, drone: Drone, reservations: Array, scratch: Array) -> int:
    """Copy the live reservations that outrank the drone's own, the first, into `scratch`, and return their number.

    They are in order of falling priority.
    """
    count = 0
    for k in range(1, len(reservations)):
        reservation = reservations[k]
        is_live = reservation.count > 1 and drone.time - reservation.heard < settings.reservation_life
        is_led = (
            reservation.stamp - reservation.leader_stamp < 3 * settings.reservation_life
            and reservation.leader != drone.index
        )
        if is_live and is_led and outranks(reservation, reservations[0]):
            at = count
            while at > 0 and outranks(reservation, scratch[at - 1]):
                scratch[at] = scratch[at - 1]
                at -= 1
            scratch[at] = reservation
            count += 1
    return count


@subroutine
def locate(reservation: Reservation, point: Vec) -> tuple[float, float, Vec]:
    """The distance from a point to the reserved stretch, how far the holder is from there, and its direction there.

    What lies behind the stretch is infinitely far.
    """
    least = math.inf
    heading = ZERO
    at = flown = 0.0
    for k in range(int(reservation.count) - 1):
        a = load(reservation.points[k])
        b = load(reservation.points[k + 1])
        distance, along = nearest_on_segment(a, b, point)
        length = norm(sub(b, a))
        if distance < least and length > 1e-6:
            least = distance
            at = flown + along
            heading = scale(sub(b, a), 1 / length)
        flown += length
    return (least if at > reservation.begin else math.inf), at, heading


@inlined
def arrives_first(settings: PlannerSettings, way: float, at: float, lags: float) -> bool:
    """Whether a drone with `way` to fly is at a place some `lags` before a holder that is `at` from there."""
    return way + settings.spacing + lags * settings.lag * settings.speed < at


@subroutine
def covering(settings: PlannerSettings, reservations: Array, point: Vec, extra: float) -> int:
    """The first of `reservations`, widened by `extra`, that covers a point, or -1."""
    for k in range(len(reservations)):
        if locate(reservations[k], point)[0] < settings.spacing + SLACK + extra:
            return k
    return -1


@subroutine
def forbids(settings: PlannerSettings, reservations: Array, point: Vec, heading: Vec, way: float, extra: float) -> bool:
    """Whether one of `reservations`, widened by `extra`, forbids flying through a point.

    A drone that has `way` metres to fly there may go with a reservation, or against it well before the holder comes.
    """
    for k in range(len(reservations)):
        distance, at, theirs = locate(reservations[k], point)
        is_in_the_way = reservations[k].strict or dot(heading, theirs) < _SAME_WAY
        is_late = not arrives_first(settings, way, at, 2.0)
        if distance < settings.spacing + SLACK + extra and is_in_the_way and is_late:
            return True
    return False


@inlined
def _have_passed(settings: PlannerSettings, reservations: Array, point: Vec, way: float) -> bool:
    """Whether all who reserve a point will have passed it before a drone that has `way` to fly gets there."""
    for k in range(len(reservations)):
        distance, at, _ = locate(reservations[k], point)
        if distance < settings.spacing + SLACK and at > way - settings.spacing:
            return False
    return True


@subroutine
def last_free_stop(settings: PlannerSettings, reservations: Array, route: Route) -> float:
    """How far along a route a drone may go and rest: infinity for all the way, and -1 for nowhere."""
    length = length_of(route)
    way = 0.0
    stop = -1.0
    while way < HORIZON:
        point, heading, _ = point_at(route, way)
        # A place to stop lies a little farther off than the edge at which a drone has to move.
        extra = SLACK if 0 < way < length else 0.0
        if covering(settings, reservations, point, extra) < 0:
            stop = way
        elif forbids(settings, reservations, point, heading, way, extra):
            return stop
        if way >= length:
            return math.inf if _have_passed(settings, reservations, point, way) else stop
        way = min(way + settings.spacing / 3, length)
    return math.inf


@subroutine
def first_free_point(settings: PlannerSettings, reservations: Array, route: Route) -> float:
    """How far along a route it leaves the reservations."""
    way = 0.0
    while way < length_of(route) and covering(settings, reservations, point_at(route, way)[0], SLACK) >= 0:
        way += settings.spacing / 3
    return way
