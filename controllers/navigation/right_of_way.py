"""Who goes first, as one drone decides it from the claims that it has heard.

A drone claims its route through a narrow place, or the next metre of it when it is stuck. A drone of
lower rank waits short of a claim or, if it is on it, backs off it. While it does, it carries the
claimant's rank, so those behind it make way too. A drone with nowhere to back off to takes the
higher rank itself and comes out. None of this bears on safety: where views differ, the filter holds.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.claims import SLACK, judge, locate, outranks
from flockopt.controllers.navigation.free_space import gather, make_room, nearest_on_segment
from flockopt.controllers.navigation.records import (
    CLAIM_POINTS,
    DIRECT,
    ESCAPING,
    RETREATING,
    ROUTED,
    WAITING,
    Record,
    Settings,
)
from flockopt.controllers.navigation.routes import cut_end, length_of, point_at
from flockopt.controllers.navigation.search import TO_OPEN_SPACE, TO_REFUGE, Query, Workspace, search
from flockopt.kernel import ZERO, inlined, kernel, load, norm, store, sub

ARRIVED = 0.05  # m
_HORIZON = 8.0  # m; how far ahead a drone claims and heeds claims
_PATIENCE, _INSIST = 0.75, 1.5  # s; without progress before a drone insists, and for how long it then does
_HANDICAP = 0.5  # m; added to the way to go of a drone that has yielded, so that a close call stands


@inlined
def _watch_progress(settings: Settings, drone: Record, route: Record, others: Array) -> None:
    drone.remaining = length_of(route) + norm(sub(load(route.points[0]), load(drone.position)))
    if drone.remaining < ARRIVED:
        drone.since = drone.time
    in_the_way, position = False, load(drone.position)
    for k in range(len(others)):
        distance, along = nearest_on_segment(position, point_at(route, settings.spacing)[0], load(others[k]))
        in_the_way = in_the_way or (distance < settings.spacing + SLACK and along > 0)
    moved = drone.remaining < drone.least_remaining - 0.1 or drone.remaining > drone.least_remaining + 1.0
    if moved or drone.remaining < ARRIVED or drone.mode >= WAITING:
        drone.least_remaining, drone.stalled = drone.remaining, 0.0
    else:
        drone.stalled += settings.tick * settings.dt
    if drone.stalled > _PATIENCE and in_the_way:
        drone.insist_until = drone.time + _INSIST


@kernel
def _narrow_stretch(settings: Settings, obstacles: Array, space: Workspace, route: Record) -> tuple[float, float]:
    """Where along the route the next stretch with room for one drone alone begins and ends, with its approaches."""
    begin, end, way, pad = math.inf, 0.0, 0.0, settings.wide + 2 * settings.spacing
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


@kernel
def _write_claim(claim: Record, route: Record, begin: float, end: float) -> None:
    """Claim a stretch of a route. The first point, the drone's position, is already there."""
    claim.count, claim.begin = 1, max(begin, 0.0)
    if end > claim.begin:
        point, _, leg = point_at(route, end)
        claim.count = min(leg + 2, CLAIM_POINTS)
        for k in range(1, int(claim.count)):
            store(claim.points[k], point if k == leg + 1 else load(route.points[k]))


@inlined
def _collect_seniors(settings: Settings, drone: Record, own: Record, heard: Array, seniors: Array) -> int:
    """Copy the live claims that outrank `own` into `seniors`, highest first."""
    count = 0
    for k in range(len(heard)):
        claim = heard[k]
        live = claim.count > 1 and drone.time - claim.heard < settings.claim_life
        if live and claim.stamp - claim.leader_stamp < 3 * settings.claim_life and claim.leader != drone.index:
            if outranks(claim, own):
                at, count = count, count + 1
                while at > 0 and outranks(claim, seniors[at - 1]):
                    seniors[at], at = seniors[at - 1], at - 1
                seniors[at] = claim
    return count


@kernel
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
def _first_free_point(settings: Settings, seniors: Array, route: Record) -> float:
    way = 0.0
    while way < length_of(route) and judge(settings, seniors, point_at(route, way)[0], ZERO, way, SLACK)[0] >= 0:
        way += settings.spacing / 3
    return way


@inlined
def _inherit(own: Record, senior: Record, chain: float) -> None:
    own.leader, own.leader_stamp, own.since = senior.leader, senior.leader_stamp, senior.since
    own.remaining, own.chain = senior.remaining, senior.chain + chain


@inlined
def _has_escaped(settings: Settings, drone: Record, heard: Array, aside: Record) -> bool:
    """Whether a drone that was cornered is out, or has passed the one that cornered it."""
    for k in range(len(heard)):
        if heard[k].drone == drone.escape_from and heard[k].count > 0:
            other = load(heard[k].points[0])
            ahead = point_at(aside, settings.spacing / 2)[0]
            apart, least = norm(sub(other, load(drone.position))), math.inf
            for leg in range(aside.count - 1):
                least = min(least, nearest_on_segment(load(aside.points[leg]), load(aside.points[leg + 1]), other)[0])
            if least > max(2 * settings.spacing, apart - SLACK) and norm(sub(other, ahead)) > apart:
                return True
    return length_of(aside) < ARRIVED or drone.time > drone.escape_until


@kernel
def settle(
    settings: Settings, drone: Record, obstacles: Array, space: Workspace, routes: Array, claims: Array, others: Array
) -> None:
    """Set the drone's mode and its own claim, `claims[0]`; the rest are those that it has heard.

    `routes[0]` leads to its goal. When it yields, `routes[1]` gets the way that it flies instead.
    """
    route, aside, own, heard, position = routes[0], routes[1], claims[0], claims[1:], load(drone.position)
    _watch_progress(settings, drone, route, others)
    own.drone, own.stamp, own.strict = drone.index, drone.time, drone.time < drone.insist_until
    store(own.points[0], position)
    if drone.mode == ESCAPING and not _has_escaped(settings, drone, heard, aside):
        own.leader_stamp = drone.time
    else:
        own.leader, own.leader_stamp, own.since, own.chain = drone.index, drone.time, drone.since, 0.0
        own.remaining = drone.remaining + _HANDICAP * (drone.mode >= WAITING)
        drone.mode = ROUTED if drone.routed else DIRECT
    seniors = space.seniors[: _collect_seniors(settings, drone, own, heard, space.seniors)]
    if drone.mode == ESCAPING and (not len(seniors) or _last_free_stop(settings, seniors, aside) == math.inf):
        own.strict = False
        _write_claim(own, aside, 0.0, _HORIZON)
        return
    stop = _last_free_stop(settings, seniors, route) if len(seniors) else math.inf
    on = judge(settings, seniors, position, ZERO, 0.0, 0.0)[0]
    if stop < math.inf:
        drone.mode, drone.insist_until, own.strict = WAITING, 0.0, False
        routes[1] = routes[0]
        cut_end(aside, max(stop, 0.0))
    if stop == math.inf or on < 0:
        drone.mode = drone.mode if drone.mode != ESCAPING else ROUTED
        begin, end = _narrow_stretch(settings, obstacles, space, route)
        if own.strict:
            begin, end = 0.0, max(end if begin < 1.0 else 0.0, 4 * settings.spacing)
        _write_claim(own, route, begin, min(end, stop - 2 * settings.spacing) if drone.remaining > ARRIVED else 0.0)
        return
    senior = seniors[on]
    _inherit(own, senior, locate(senior, position)[1])
    if stop < 0:
        drone.mode = RETREATING
        if not search(settings, obstacles, Query(TO_REFUGE, position, ZERO, seniors, others), space, aside)[0]:
            search(settings, obstacles, Query(TO_OPEN_SPACE, position, ZERO, seniors[:0], others), space, aside)
            drone.mode, drone.escape_from = ESCAPING, senior.drone
            drone.escape_until = drone.time + 3.0 + 3 * length_of(aside) / settings.speed
            own.leader, own.leader_stamp, own.since, own.chain = drone.index, drone.time, senior.since - 1.0, 0.0
            _write_claim(own, aside, 0.0, _HORIZON)
            return
    # Claiming only as far as the first free point asks those in a niche to move up, and no more.
    _write_claim(own, aside, 0.0, _first_free_point(settings, seniors, aside))
