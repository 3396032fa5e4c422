"""Who goes first: priority inheritance, as one drone decides it from the reservations that it has heard.

A drone reserves its route through a narrow place, or the next part of it when it is stuck. Towards reservations of
higher priority it does the first of these that it can:

1. follow, or cross well ahead (`reservations.last_free_stop`);
2. take a detour (`_take_detour`);
3. wait short of the reservation (`_wait`);
4. back off it, with the holder's priority, so that those behind make way too (`_back_off`);
5. come out of a dead end with a higher priority than the holder's (`_come_out`).

A drone that is stuck and seems not to be heard steps out of the lane by itself (`_give_up`).
None of this bears on safety: where views differ, the filter holds.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.coordination.narrows import stretch_to_reserve, watch_dead_end
from flockopt.controllers.navigation.coordination.progress import (
    PATIENCE,
    Progress,
    find_blocker,
    update_progress,
    watch_blocker,
)
from flockopt.controllers.navigation.coordination.refuges import find_escape, find_refuge, mark_goals
from flockopt.controllers.navigation.records import (
    ARRIVED,
    ASIDE,
    DIRECT,
    ESCAPING,
    MAIN,
    RESERVATION_POINTS,
    RETREATING,
    ROUTED,
    TRIAL,
    WAITING,
    Drone,
    Reservation,
    Route,
    is_yielding,
)
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.polylines import cut_end, length_of
from flockopt.controllers.navigation.routing.reservations import (
    HORIZON,
    collect_higher,
    covering,
    first_free_point,
    inherit_priority,
    last_free_stop,
    locate,
    mark,
    write_reservation,
)
from flockopt.controllers.navigation.routing.search import goal_query, search
from flockopt.kernel import ZERO, Vec, inlined, load, store, subroutine, uniform

_LINGER = 0.75  # s; for which a drone that has got out of the way stays there unasked
_GIVE_UP = 4.0  # s; insisting in vain for one to two times this, a drone takes itself to be unheard
_DETOUR_REACH = 2.0  # m; a drone that would wait within this looks for a way round
_DETOUR_PERIOD = 0.5  # s; this often
_LONG_AGO = -100.0  # s
_HYSTERESIS = 0.5  # m; added to a yielding drone's remaining distance, so that priorities do not flip


@inlined
def _random_backoff(drone: Drone) -> float:
    """A number in (0, 1) that differs between drones and changes every second. It breaks ties in waiting."""
    return uniform(0, int(drone.time), drone.index, 0)


@inlined
def _seniority(drone: Drone, progress: Progress) -> float:
    """A reservation's `since`. A dead end is filled from the far end: those bound for one go first, in order."""
    return _LONG_AGO + progress.beyond_goal / HORIZON if progress.in_dead_end else progress.since - progress.head_start


@inlined
def _lead(drone: Drone, own: Reservation) -> None:
    """Let the drone's reservation carry its own priority."""
    own.leader = drone.index
    own.leader_stamp = drone.time
    own.chain = 0.0


@inlined
def renew_reservation(drone: Drone, progress: Progress, own: Reservation, keeps_priority: bool) -> None:
    """Begin this decision's reservation."""
    own.drone = drone.index
    own.stamp = drone.time
    store(own.points[0], load(drone.position))
    _lead(drone, own)
    if not keeps_priority:
        own.since = _seniority(drone, progress)
        own.remaining = drone.remaining + (_HYSTERESIS if is_yielding(drone) else 0.0)


@inlined
def _take_detour(context: Context, progress: Progress, routes: Array, higher: Array) -> bool:
    """Replace the route by one that is not much longer and crosses no reservation, if there is one."""
    settings = context.settings
    drone = context.drone
    if drone.time <= progress.next_detour or drone.remaining <= _DETOUR_REACH or drone.cut_off or drone.searching:
        return False
    progress.next_detour = drone.time + _DETOUR_PERIOD
    detour = routes[TRIAL]
    if not search(
        context, goal_query(load(drone.position), ZERO, load(drone.aim), higher, context.space.nobody), detour
    ):
        return False
    is_short = length_of(detour) < length_of(routes[MAIN]) + settings.detour
    if not is_short or last_free_stop(settings, higher, detour) < math.inf:
        return False
    routes[MAIN] = detour
    drone.detour_until = drone.time + 2 * _DETOUR_PERIOD
    return True


@inlined
def _stop_insisting(progress: Progress, own: Reservation) -> None:
    progress.insist_until = 0.0
    own.strict = False


@inlined
def _wait(drone: Drone, progress: Progress, routes: Array, own: Reservation, stop: float) -> None:
    """Fly only the first `stop` metres of the route."""
    drone.mode = WAITING
    _stop_insisting(progress, own)
    routes[ASIDE] = routes[MAIN]
    cut_end(routes[ASIDE], max(stop, 0.0))


@inlined
def _begin_escape(context: Context, progress: Progress, aside: Route, linger: float) -> None:
    drone = context.drone
    drone.mode = ESCAPING
    progress.since = drone.time
    progress.cornered_for = 0.0
    progress.linger = linger
    progress.escape_until = drone.time + linger + 2.0 + 3 * length_of(aside) / context.settings.speed


@inlined
def _come_out(context: Context, progress: Progress, aside: Route, own: Reservation) -> None:
    """Reserve the way `aside` with a priority just above the one that the drone has inherited."""
    _begin_escape(context, progress, aside, _LINGER)
    _lead(context.drone, own)
    own.since -= 1.0
    write_reservation(own, aside, 0.0, length_of(aside))


@inlined
def _back_off(
    context: Context,
    progress: Progress,
    routes: Array,
    reservations: Array,
    others: Array,
    reservation: Reservation,
    must_leave: bool,
) -> bool:
    """Get off `reservation` with its priority: along the route if that has a free place, and otherwise to a refuge.

    Says whether the drone is cornered.
    """
    settings = context.settings
    drone = context.drone
    space = context.space
    own = reservations[0]
    aside = routes[ASIDE]
    holder = load(reservation.points[0])
    inherit_priority(own, reservation, locate(reservation, load(drone.position))[1])
    higher = space.reservations[: collect_higher(settings, drone, reservations, space.reservations)]
    is_cornered = False
    if must_leave:
        drone.mode = RETREATING
        marked = space.reservations[: mark_goals(context, higher, routes[MAIN])]
        is_cornered = not find_refuge(context, marked, others, aside)
        if is_cornered:
            progress.cornered_for += settings.tick * settings.dt
            if progress.cornered_for < PATIENCE * (0.3 + _random_backoff(drone)):
                cut_end(aside, 0.0)
            elif find_escape(context, marked, others, holder, aside):
                _come_out(context, progress, aside, own)
                return False
            else:  # there is no way past behind the holder, so it will have to find one ahead
                find_refuge(context, higher, others, aside)
    # Reserving only as far as the first free point asks those in a niche to move up, and no more.
    write_reservation(own, aside, 0.0, first_free_point(settings, higher, aside))
    return is_cornered


@inlined
def _give_up(context: Context, progress: Progress, aside: Route, own: Reservation, others: Array, blocker: Vec) -> None:
    """Make way for the drone at `blocker` as if it had asked."""
    drone = context.drone
    position = load(drone.position)
    unheard = context.space.reservations[0]
    mark(unheard, blocker)
    store(unheard.points[1], position)
    unheard.count = 2
    own.count = 1
    _stop_insisting(progress, own)
    find_escape(context, context.space.reservations[:1], others, position, aside)
    _begin_escape(context, progress, aside, _LINGER + 4 * _random_backoff(drone))


@inlined
def _reserve_route(context: Context, progress: Progress, route: Route, own: Reservation, stop: float) -> None:
    """Reserve the next narrow stretch, and the next part of the route too if the drone insists; nothing near `stop`."""
    spacing = context.settings.spacing
    begin, end = stretch_to_reserve(context, progress, route)
    if own.strict:
        end = max(end if begin < 1.0 else 0.0, 4 * spacing)
        begin = 0.0
    end = min(end, stop - 2 * spacing) if context.drone.remaining > ARRIVED else 0.0
    write_reservation(own, route, begin, end)
    own.final = end >= length_of(route) and route.count <= RESERVATION_POINTS


@inlined
def _give_way(
    context: Context, progress: Progress, routes: Array, reservations: Array, higher: Array, others: Array, blocker: int
) -> bool:
    """Apply the rules to the reservations `higher`, which outrank the drone's own. Says if it is cornered."""
    settings = context.settings
    drone = context.drone
    own = reservations[0]
    own.since = _seniority(drone, progress)
    own.strict = drone.time < progress.insist_until
    stop = last_free_stop(settings, higher, routes[MAIN])
    if stop < _DETOUR_REACH and _take_detour(context, progress, routes, higher):
        stop = last_free_stop(settings, higher, routes[MAIN])
    drone.mode = ROUTED if drone.blocked or drone.time < drone.detour_until else DIRECT
    if stop < math.inf:
        _wait(drone, progress, routes, own, stop)
    on = covering(settings, higher, load(drone.position), 0.0)
    if stop < math.inf and on >= 0:
        return _back_off(context, progress, routes, reservations, others, higher[on], stop < 0)
    if blocker >= 0 and drone.stalled_for > _GIVE_UP * (1 + _random_backoff(drone)):
        _give_up(context, progress, routes[ASIDE], own, others, load(others[blocker]))
    else:
        _reserve_route(context, progress, routes[MAIN], own, stop)
    return False


@subroutine
def settle_right_of_way(
    context: Context, progress: Progress, routes: Array, reservations: Array, others: Array
) -> None:
    """Set the drone's mode, its own reservation `reservations[0]` and, if it yields, its route ASIDE.

    The rest of `reservations` are those that it has heard, and `others` are the positions of the drones that it senses.
    """
    settings = context.settings
    drone = context.drone
    space = context.space
    blocker = find_blocker(settings, drone, routes[MAIN], others)
    update_progress(settings, drone, progress, routes[MAIN], blocker >= 0)
    watch_dead_end(context, progress, routes)
    watch_blocker(settings, drone, progress, others, blocker)
    way_aside = length_of(routes[ASIDE])
    if drone.mode == ESCAPING and way_aside < ARRIVED:
        progress.escape_until = min(progress.escape_until, drone.time + progress.linger)
    if drone.is_scheduled:  # which takes the place of reservations
        renew_reservation(drone, progress, reservations[0], False)
        reservations[0].count = 1
        return
    is_escaping = drone.mode == ESCAPING and drone.time < progress.escape_until
    renew_reservation(drone, progress, reservations[0], is_escaping and way_aside >= ARRIVED)
    higher = space.reservations[: collect_higher(settings, drone, reservations, space.reservations)]
    if is_escaping and last_free_stop(settings, higher, routes[ASIDE]) == math.inf:
        write_reservation(reservations[0], routes[ASIDE], 0.0, way_aside if way_aside > ARRIVED else 0.0)
        return
    if not _give_way(context, progress, routes, reservations, higher, others, blocker):
        progress.cornered_for = 0.0
