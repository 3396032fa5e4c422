"""Passing other drones and moving obstacles where there is room, with no messages.

A drone whose velocity would soon bring it too near something takes the best of a fan of others:
close to the one it wants, and long free of trouble. All lean to the right, so two that meet agree.
A loose formation that obstacles have scattered is not gone round but flown through: the others step aside.
"""

import math

from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.navigation.records import MOVING, Record, Settings
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    clamp,
    cross,
    dot,
    inlined,
    limit,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
)
from flockopt.team import BOX, SPHERE

_DRONE_HORIZON, _OBSTACLE_HORIZON, _WALL_HORIZON = 1.2, 1.5, 0.5  # s
_BERTH = 0.015  # m; added to the least spacing
_CREEP = 0.1  # s; of crawling, after which a drone would rather go round
_RESOLVE = 1.5  # s; for which it then keeps to the side that it has taken
_OUTRUN = 1.5  # weight of fleeing along a moving obstacle's way, which only puts off passing it
_DIRECTIONS = 16
_CAUTION, _HABIT, _LEAN = 0.5, 0.25, 0.12  # weights of trouble, of the last choice and of keeping right
_CROWD_LEAN = 0.6  # a crowd that all keep well to the right turns like a roundabout
_IN_STEP = 0.2  # m/s; a drone whose velocity is this near to the formation's is holding its place
_LOOSE = 1.7  # spacings between the places of a formation that can let a drone through
_REGROUPING = 5.0  # s after the last obstacle, for which a formation counts as scattered
_TRUST = 0.1  # the rate at which crawling counts while the others may yet step aside
_PRESSING = 0.1  # m/s; nobody steps aside for a drone that closes in more slowly
_NOTICE = 0.8  # s; how far ahead a drone looks for where another will pass
_YIELD = 0.5  # s; for how much of the other's approach it makes room
_OBLIGING, _FIRMNESS = 1.2, 2.5  # s; after stepping aside for that long, a drone stays in its place for this long
_FORGETTING = 0.2  # the rate at which that count falls again
_ASIDE_GAIN, _ASIDE_SPEED = 4.0, 0.4  # 1/s, m/s


@inlined
def _time_to_reach(apart: Vec, closing: Vec, radius: float) -> float:
    """When a point that moves at `closing` first comes within `radius` of `apart`."""
    approach, squared = dot(apart, closing), dot(closing, closing)
    if approach <= 1e-9:
        return math.inf
    outside = dot(apart, apart) - radius * radius
    if outside <= 0:  # already there: the slower it closes, the better
        return _BERTH * norm(apart) / approach
    root = approach * approach - squared * outside
    return (approach - math.sqrt(root)) / squared + _BERTH * norm(apart) / approach if root > 0 else math.inf


@inlined
def _time_to_wake(settings: Settings, apart: Vec, closing: Vec) -> float:
    """The same for a drone with downwash, which is an upright cylinder."""
    rise, height = closing[2] * math.copysign(1.0, apart[2]), abs(apart[2]) - settings.wake
    level = 0.0 if height < 0 else height / rise if rise > 0 else math.inf  # when the two are near in height
    flat, radius = (closing[0], closing[1], 0.0), settings.spacing + _BERTH
    later = add((apart[0], apart[1], 0.0), flat, -min(level, _DRONE_HORIZON))
    return level if level > 0 and norm(later) < radius else level + _time_to_reach(later, flat, radius)


@inlined
def _urgency(time: float, horizon: float) -> float:
    return max(1 / (time + 0.1) - 1 / (horizon + 0.1), 0.0)


@inlined
def _holds_place(drone: Record, neighbors: Neighbors, i: int, k: int) -> bool:
    return neighbors.mask[i, k] and norm(sub(load(neighbors.velocity[i, k]), load(drone.goal_velocity))) < _IN_STEP


@subroutine
def _in_loose_formation(settings: Settings, drone: Record, neighbors: Neighbors, i: int) -> bool:
    """Whether the drone follows a goal past obstacles, and those that move with it have room to let another through."""
    if settings.wake or drone.time >= drone.scattered_until or norm(load(drone.goal_velocity)) < MOVING:
        return False
    for k in range(neighbors.mask.shape[1]):
        for other in range(k if _holds_place(drone, neighbors, i, k) else 0):
            apart = sub(load(neighbors.position[i, k]), load(neighbors.position[i, other]))
            if norm(apart) < _LOOSE * settings.spacing and _holds_place(drone, neighbors, i, other):
                return False
    return True


@subroutine
def step_aside(settings: Settings, drone: Record, neighbors: Neighbors, i: int) -> Vec:
    """What a drone in its place adds to its velocity, to widen the way of those that are about to pass it."""
    position, frame, change = load(drone.position), load(drone.goal_velocity), ZERO
    for k in range(neighbors.mask.shape[1]):
        passing, away = sub(load(neighbors.velocity[i, k]), frame), sub(position, load(neighbors.position[i, k]))
        if not neighbors.mask[i, k] or dot(passing, passing) < _PRESSING**2:  # too slow, whichever way it flies
            continue
        closing = dot(away, passing) / max(norm(away), 1e-9)
        if closing > _PRESSING:
            miss = add(away, passing, -min(dot(away, passing) / dot(passing, passing), _NOTICE))
            need = min(_LOOSE * settings.spacing - norm(miss), _YIELD * (closing - _PRESSING))
            change = add(change, miss, _ASIDE_GAIN * max(need, 0.0) / max(norm(miss), 1e-6))
    yields = norm(change) > 0 and drone.time > drone.firm_until and _in_loose_formation(settings, drone, neighbors, i)
    drone.obliging = max(drone.obliging + settings.dt * (1.0 if yields else -_FORGETTING), 0.0)
    if drone.obliging > _OBLIGING:  # nobody takes so long to pass: the drones are stepping aside for each other
        drone.obliging, drone.firm_until = 0.0, drone.time + _FIRMNESS
    return limit(change, _ASIDE_SPEED) if yields else ZERO


@subroutine
def _trouble(
    settings: Settings, drone: Record, neighbors: Neighbors, sensed: Obstacles, i: int, velocity: Vec, horizon: float
) -> float:
    """How urgently `velocity` leads into a drone within `horizon` seconds, or into a moving obstacle."""
    position, worst = load(drone.position), 0.0
    for k in range(neighbors.mask.shape[1] if horizon > 0 else 0):
        if neighbors.mask[i, k] and not (drone.cuts_through and _holds_place(drone, neighbors, i, k)):
            apart, closing = (
                sub(load(neighbors.position[i, k]), position),
                sub(velocity, load(neighbors.velocity[i, k])),
            )
            time = (
                _time_to_wake(settings, apart, closing)
                if settings.wake
                else _time_to_reach(apart, closing, settings.spacing + _BERTH)
            )
            worst = max(worst, _urgency(time, horizon))
    for k in range(sensed.mask.shape[1]):
        drift = load(sensed.velocity[i, k])
        if drift != ZERO and sensed.mask[i, k]:
            x, y, z = sub(load(sensed.center[i, k]), position)
            apart, closing = (x, y, z if sensed.shape[i, k] == SPHERE else 0.0), sub(velocity, drift)
            if sensed.shape[i, k] == BOX:  # as a ball under its nearest point, as wide as what is known of it
                touch = scale(load(sensed.normal[i, k]), -sensed.distance[i, k])
                depth = dot(sub(touch, (x, y, z)), load(sensed.normal[i, k]))
                apart = add(touch, load(sensed.normal[i, k]), -depth)
            radius = norm(apart) - sensed.distance[i, k] + settings.clearance + 2 * _BERTH
            worst = max(worst, _urgency(_time_to_reach(apart, closing, radius), _OBSTACLE_HORIZON))
    return worst


@inlined
def _wall_trouble(settings: Settings, sensed: Obstacles, i: int, velocity: Vec, wanted: Vec) -> float:
    """How urgently `velocity` leads into a still obstacle, where `wanted` does so less."""
    worst = 0.0
    for k in range(sensed.mask.shape[1]):
        normal = load(sensed.normal[i, k])
        approach = -dot(velocity, normal) - max(-dot(wanted, normal), 0.0)
        if sensed.mask[i, k] and approach > 0:
            spare = max(sensed.distance[i, k] - settings.clearance, 0.0) + _BERTH
            worst = max(worst, _urgency(spare / approach, _WALL_HORIZON))
    return worst


@inlined
def _sweep(sensed: Obstacles, i: int) -> Vec:
    """The direction of the nearest moving obstacle that is coming closer, or zero."""
    for k in range(sensed.mask.shape[1]):
        drift = load(sensed.velocity[i, k])
        if sensed.mask[i, k] and dot(drift, load(sensed.normal[i, k])) > 0:
            return scale(drift, 1 / norm(drift))
    return ZERO


@subroutine
def swerve(
    settings: Settings, drone: Record, neighbors: Neighbors, sensed: Obstacles, i: int, wanted: Vec, horizon: float
) -> Vec:
    """What to add to the velocity `wanted`, which the drone would keep for `horizon` seconds. Zero if it is free."""
    horizon, last = min(horizon, _DRONE_HORIZON), load(drone.swerve)
    if sensed.mask[i, 0]:
        drone.scattered_until = drone.time + _REGROUPING
    patient = horizon > 0 and drone.creeping < _CREEP and not drone.side
    drone.cuts_through = patient and _in_loose_formation(settings, drone, neighbors, i)
    trouble = _trouble(settings, drone, neighbors, sensed, i, wanted, horizon)
    if (
        trouble
        and not norm(last)
        and not _trouble(settings, drone, neighbors, sensed, i, load(drone.velocity), horizon)
    ):
        # The one ahead may be setting off as well, so there is time to wait and see.
        trouble = _trouble(settings, drone, neighbors, sensed, i, wanted, min(horizon, _WALL_HORIZON))
    best, least = ZERO, _CAUTION * trouble + _HABIT * norm(last) / settings.speed
    frame = limit(load(drone.goal_velocity), settings.speed)  # a formation is passed as it moves
    own, roomy = sub(wanted, frame), not sensed.mask[i, 0] or sensed.distance[i, 0] > settings.wide
    slow = (
        horizon > 0
        and roomy
        and norm(sub(load(drone.velocity), frame)) < (0.25 if drone.cuts_through else 0.5) * norm(own)
    )
    crawling = (_TRUST if drone.cuts_through else 1.0) if slow and (trouble > 0 or drone.cuts_through) else -1.0
    drone.creeping = clamp(drone.creeping + crawling * settings.dt, 0.0, 9 * _CREEP)
    impatience = clamp(drone.creeping / _CREEP - 1, 0.0, 1.0)  # slowing down only helps if the other moves on
    in_the_open = not sensed.mask[i, 0] or sensed.distance[i, 0] > settings.approach
    drone.in_a_crowd = in_the_open and neighbors.mask[i, -1] and norm(frame) < MOVING
    impatience *= not drone.in_a_crowd  # there the others do move on, and pushing only jams it
    drone.side *= in_the_open and not drone.in_a_crowd  # among obstacles the better side changes
    if drone.side and drone.creeping > 6 * _CREEP:  # that side is getting it nowhere, so it chooses afresh
        drone.side, drone.creeping, last = 0.0, 2 * _CREEP, ZERO
    if drone.side:  # once it has set off round a formation, it stops at no gap on the way
        impatience = 1.0
    if trouble > 0:
        least, drift = least + impatience, _sweep(sensed, i)
        ahead = scale(own, 1 / norm(own)) if norm(own) > 1e-6 else (1.0, 0.0, 0.0)
        right = cross(ahead, (1.0, 0.0, 0.0) if abs(ahead[2]) > 0.95 else (0.0, 0.0, 1.0))
        right = scale(right, 1 / norm(right))
        lean = _CROWD_LEAN if drone.in_a_crowd else _LEAN
        up, pace = cross(right, ahead), max(norm(own), 0.5 * settings.speed)
        for k in range(_DIRECTIONS * (3 if settings.planar else 4)):
            turn, ring = k % _DIRECTIONS / (_DIRECTIONS / 2) - 1, k // _DIRECTIONS
            angle = math.pi * turn * (0.4 + 0.6 * abs(turn))  # finer towards the front
            direction = add(scale(ahead, math.cos(angle)), up if ring == 3 else right, math.sin(angle))
            velocity = limit(add(frame, direction, pace * (1.0, 0.6, 0.25, 1.0)[ring]), settings.speed)
            change = sub(velocity, wanted)
            cost = (norm(change) + _HABIT * norm(sub(change, last)) - lean * dot(change, right)) / settings.speed
            cost += _OUTRUN * max(dot(sub(velocity, frame), drift), 0.0) / settings.speed
            cost += dot(change, right) * drone.side < 0
            cost += impatience * (ring == 1 or ring == 2)
            if cost < least:
                trouble = _trouble(settings, drone, neighbors, sensed, i, velocity, horizon)
                cost += (_CAUTION + impatience) * max(trouble, _wall_trouble(settings, sensed, i, velocity, wanted))
                if cost < least:
                    best, least = change, cost
        if impatience > 0 and norm(best) > 0:
            drone.side = math.copysign(_RESOLVE, drone.side or dot(best, right))
    drone.side -= clamp(drone.side, -settings.dt, settings.dt)
    store(drone.swerve, best)
    return best
