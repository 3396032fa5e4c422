"""Who goes first, as one drone decides it from the claims that it has heard.

A drone claims its route through a narrow place, or the next metre of it when it is stuck. A drone of
lower rank waits short of a claim or, if it is on it, backs off it. While it does, it carries the
claimant's rank, so those behind it make way too. A drone with nowhere to back off to takes the
higher rank itself and comes out, and so does one that is stuck and seems not to be heard.
None of this bears on safety: where views differ, the filter holds.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.claims import SLACK, judge, locate, outranks
from flockopt.controllers.navigation.free_space import gather, make_room, nearest_on_segment
from flockopt.controllers.navigation.records import (
    CLAIM_POINTS,
    DIRECT,
    ESCAPING,
    MOVING,
    RETREATING,
    ROUTED,
    WAITING,
    Record,
    Settings,
)
from flockopt.controllers.navigation.refuges import escape, first_free_point, mark, mark_goals, write_claim
from flockopt.controllers.navigation.routes import cut_end, length_of, point_at
from flockopt.controllers.navigation.search import (
    POLITE,
    THROUGH,
    TO_GOAL,
    TO_REFUGE,
    Query,
    Workspace,
    search,
)
from flockopt.kernel import ZERO, clamp, inlined, load, norm, store, sub, subroutine, uniform

ARRIVED = 0.05  # m
_HORIZON = 8.0  # m; how far ahead a drone claims and heeds claims
_PATIENCE, _INSIST = 0.75, 1.5  # s; without progress before a drone insists, and for how long it then does
_LINGER = 0.75  # s; for which a drone that has got out of the way stays there unasked
_GIVE_UP = 4.0  # s; insisting in vain for one to two times this, a drone takes itself to be unheard
_NEAR, _RETHINK = 2.0, 0.5  # m and s; a drone that would wait within this looks this often for a way round
_HANDICAP = 0.5  # m; added to the way to go of a drone that has yielded, so that a close call stands


@subroutine
def _narrow_stretch(settings: Settings, obstacles: Array, space: Workspace, route: Record) -> tuple[float, float]:
    """Where along the route the next stretch with room for one drone alone begins and ends, with its approaches."""
    begin, end, way, pad = math.inf, 0.0, 0.0, settings.approach
    while way < min(length_of(route), _HORIZON if end else 0.5 * _HORIZON) and (not end or way < end + pad):
        point = point_at(route, way)[0]
        count = gather(obstacles, point, 2 * settings.wide, space.nearby)
        if (
            count
            and make_room(settings, space.nearby[:count], point, settings.wide, settings.wide)[1] < 0.98 * settings.wide
        ):
            begin, end = min(begin, way - pad), way + pad
        way += settings.pitch
    return begin, end


@inlined
def _collect_seniors(settings: Settings, drone: Record, own: Record, claims: Array, seniors: Array) -> int:
    """Copy the live claims that outrank `own` into `seniors`, highest first."""
    count = 0
    for k in range(1, len(claims)):
        claim = claims[k]
        live = claim.count > 1 and drone.time - claim.heard < settings.claim_life
        led = claim.stamp - claim.leader_stamp < 3 * settings.claim_life and claim.leader != drone.index
        if live and led and outranks(claim, own):
            at, count = count, count + 1
            while at > 0 and outranks(claim, seniors[at - 1]):
                seniors[at], at = seniors[at - 1], at - 1
            seniors[at] = claim
    return count


@subroutine
def _last_free_stop(settings: Settings, seniors: Array, route: Record) -> float:
    """How far along a route a drone may go and rest: infinity for all the way, and -1 for nowhere."""
    length, way, stop = length_of(route), 0.0, -1.0
    while way < _HORIZON:
        point, heading, _ = point_at(route, way)
        # A place to stop lies a little farther off than the edge at which a drone has to move.
        covering, forbidding = judge(settings, seniors, point, heading, way, SLACK if 0 < way < length else 0.0)
        if forbidding >= 0 or (covering >= 0 and way >= length):
            return stop
        if way >= length:
            break
        stop, way = way if covering < 0 else stop, min(way + settings.spacing / 3, length)
    return math.inf


@inlined
def _inherit(own: Record, senior: Record, chain: float) -> None:
    own.leader, own.leader_stamp, own.since = senior.leader, senior.leader_stamp, senior.since
    own.remaining, own.chain = senior.remaining, senior.chain + chain


@inlined
def _watch_progress(settings: Settings, drone: Record, route: Record, others: Array) -> int:
    """Returns the sensed drone that is in the way, or -1."""
    position, ahead, blocker = load(drone.position), point_at(route, settings.spacing)[0], -1
    drone.remaining = length_of(route) + norm(sub(load(route.points[0]), position))
    if drone.remaining < ARRIVED:
        drone.since = drone.time
    for k in range(len(others) - 1, -1, -1):
        x, y, z = load(others[k])
        z += clamp(ahead[2] - z, -settings.wake, settings.wake)
        distance, along = nearest_on_segment(position, ahead, (x, y, z))
        blocker = k if distance < settings.spacing + SLACK and along > 0 else blocker
    moving = norm(load(drone.goal_velocity)) > MOVING
    if moving:  # to be left behind for a while is no sign of being stuck
        drone.least_remaining = max(drone.least_remaining, drone.remaining)
    moved = drone.remaining < drone.least_remaining - 0.1 or drone.remaining > drone.least_remaining + 1.0
    free = moving and blocker < 0
    if moved or free or drone.remaining < ARRIVED or drone.mode >= WAITING:
        drone.least_remaining, drone.stalled = drone.remaining, 0.0
    else:
        # Whoever stops for a claim falls behind a moving goal, so there it is the last resort. In a crowd,
        # claims would stop everyone.
        drone.stalled += settings.tick * settings.dt / (3 if moving else 10 if drone.in_a_crowd else 1)
    if drone.stalled > _PATIENCE and blocker >= 0:
        drone.insist_until = drone.time + _INSIST
    return blocker


@inlined
def _is_worth(settings: Settings, seniors: Array, detour: Record, route: Record) -> bool:
    short = length_of(detour) < length_of(route) + settings.detour
    return short and _last_free_stop(settings, seniors, detour) == math.inf


@inlined
def _begin_escape(settings: Settings, drone: Record, aside: Record, linger: float) -> None:
    drone.mode, drone.since, drone.cornered, drone.linger = ESCAPING, drone.time, 0.0, linger
    drone.escape_until = drone.time + linger + 2.0 + 3 * length_of(aside) / settings.speed


@subroutine
def settle(
    settings: Settings, drone: Record, obstacles: Array, space: Workspace, routes: Array, claims: Array, others: Array
) -> None:
    """Set the drone's mode and its own claim, `claims[0]`; the rest are those that it has heard.

    `routes[0]` leads to its goal. When it yields, `routes[1]` gets the way that it flies instead.
    """
    route, aside, own, position = routes[0], routes[1], claims[0], load(drone.position)
    blocker, luck = _watch_progress(settings, drone, route, others), uniform(0, int(drone.time), drone.index, 0)
    own.drone, own.stamp, own.leader, own.leader_stamp, own.chain = drone.index, drone.time, drone.index, drone.time, 0
    store(own.points[0], position)
    if drone.mode == ESCAPING and length_of(aside) < ARRIVED:
        drone.escape_until = min(drone.escape_until, drone.time + drone.linger)
    escaping = drone.mode == ESCAPING and drone.time < drone.escape_until
    if not escaping or length_of(aside) < ARRIVED:
        own.since, own.remaining = drone.since, drone.remaining + _HANDICAP * (drone.mode >= WAITING)
    seniors = space.seniors[: _collect_seniors(settings, drone, own, claims, space.seniors)]
    if escaping and _last_free_stop(settings, seniors, aside) == math.inf:
        write_claim(own, aside, 0.0, length_of(aside) if length_of(aside) > ARRIVED else 0.0)
        return
    own.since, own.strict = drone.since, drone.time < drone.insist_until
    stop, on = _last_free_stop(settings, seniors, route), judge(settings, seniors, position, ZERO, 0.0, 0.0)[0]
    if stop < _NEAR and drone.time > drone.next_detour and drone.remaining > _NEAR and not drone.cut_off:
        query = Query(TO_GOAL, THROUGH, position, ZERO, load(drone.aim), seniors, others[:0])
        drone.next_detour, detour = drone.time + _RETHINK, routes[2]
        if search(settings, obstacles, query, space, detour)[0] and _is_worth(settings, seniors, detour, route):
            routes[0], stop, drone.routed, drone.detour_until = routes[2], math.inf, True, drone.time + 2 * _RETHINK
            store(drone.planned_aim, load(drone.aim))
    drone.mode, cornered, drone.cornered = ROUTED if drone.routed else DIRECT, drone.cornered, 0.0
    if stop < math.inf:
        drone.mode, drone.insist_until, own.strict = WAITING, 0.0, False
        routes[1] = routes[0]
        cut_end(aside, max(stop, 0.0))
    if stop < math.inf and on >= 0:
        claimant = load(seniors[on].points[0])
        _inherit(own, seniors[on], locate(seniors[on], position)[1])
        seniors = space.seniors[: _collect_seniors(settings, drone, own, claims, space.seniors)]  # at its new rank
        if stop < 0:
            marked = space.seniors[: mark_goals(settings, space.seniors, len(seniors), route)]
            drone.mode, query = RETREATING, Query(TO_REFUGE, POLITE, position, ZERO, ZERO, marked, others)
            if not search(settings, obstacles, query, space, aside)[0]:
                drone.cornered = cornered + settings.tick * settings.dt
                if drone.cornered < _PATIENCE * (0.3 + luck):
                    cut_end(aside, 0.0)
                elif escape(settings, obstacles, space, query, claimant, aside):
                    _begin_escape(settings, drone, aside, _LINGER)
                    own.leader, own.leader_stamp, own.since, own.chain = drone.index, drone.time, own.since - 1.0, 0.0
                    write_claim(own, aside, 0.0, length_of(aside))
                    return
                else:  # there is no way past behind the claimant, so it will have to find one ahead
                    search(
                        settings,
                        obstacles,
                        Query(TO_REFUGE, POLITE, position, ZERO, ZERO, seniors, others),
                        space,
                        aside,
                    )
        # Claiming only as far as the first free point asks those in a niche to move up, and no more.
        write_claim(own, aside, 0.0, first_free_point(settings, seniors, aside))
    elif blocker >= 0 and drone.stalled > _GIVE_UP * (1 + luck):
        unheard = space.seniors[0]  # the claim that the other would have made
        mark(unheard, load(others[blocker]))
        store(unheard.points[1], position)
        unheard.count, own.count, own.strict, drone.insist_until = 2, 1, False, 0.0
        query = Query(TO_REFUGE, POLITE, position, ZERO, ZERO, space.seniors[:1], others)
        escape(settings, obstacles, space, query, position, aside)
        _begin_escape(settings, drone, aside, _LINGER + 4 * luck)
    else:
        begin, end = _narrow_stretch(settings, obstacles, space, route)
        if own.strict:
            begin, end = 0.0, max(end if begin < 1.0 else 0.0, 4 * settings.spacing)
        end = min(end, stop - 2 * settings.spacing) if drone.remaining > ARRIVED else 0.0
        write_claim(own, route, begin, end)
        own.final = end >= length_of(route) and route.count <= CLAIM_POINTS
