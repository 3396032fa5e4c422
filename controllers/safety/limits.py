"""The limits on one drone's velocity, as half-spaces. docs/safety.md derives them."""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.kernel import ZERO, Vec, add, by_address, clamp, dot, inlined, load, norm, scale, store, sub
from flockopt.segments import nearest_along, nearest_along_round
from flockopt.team import BOX, CYLINDER, SPHERE, Team

_SWERVE_TIME = 0.5  # s; of a moving obstacle's motion, added to the margin where there is room
_ENDLESS = 1e4  # m
_OBSTACLE_SHARE = 0.75  # of the rate; an obstacle never gives way, so a drone starts to brake sooner
WAKE_MARGIN = 0.02  # m
_SAG = 0.25  # of the wake's depth
_BEND = 0.25  # of the distance that full braking adds; how far the way to a stop may bend aside at that speed
_BERTH = 0.015  # s; of two drones' relative motion, added to their margin
_SWING = 0.25  # of a surge in any direction, since that turns the plane between two drones
_CRAWL = 0.2  # m/s; allowed however cluttered the surroundings


@by_address
class Law(NamedTuple):
    dt: float
    planar: bool
    radius: float
    margin: float
    drone_margin: float  # less the position error that neighbours share
    rate: float
    lag: float  # s; by which the stopping point leads, with reaction and latency
    braking: float
    top_speed: float
    low: Vec
    high: Vec
    wake_radius: float  # 0 where there are no wakes
    wake_depth: float

    @classmethod
    def of(cls, team: Team, margin: float, rate: float) -> "Law":
        (x, y, z), high = fence_corners(team)
        wake_radius, wake_depth = team.wake or (0.0, 0.0)
        return cls(
            dt=team.dt,
            planar=team.planar,
            radius=float(team.radius),
            margin=margin,
            drone_margin=max(margin - team.position_bias, margin / 2),
            rate=rate,
            lag=stopping_lag(team),
            braking=float(team.braking),
            top_speed=top_speed(team, margin),
            low=(x, y, max(z, 0.0)),
            high=tuple(high),
            wake_radius=wake_radius,
            wake_depth=wake_depth,
        )


class Motion(NamedTuple):
    """One drone's own state."""

    position: Vec
    velocity: Vec
    surge: Vec  # m; how far commands already sent will move its stopping point, unseen as yet in its velocity
    sag: float  # m; how far the wake of a drone overhead may press it down


@by_address
class Limits(NamedTuple):
    """One drone's half-spaces: normal . u <= hard always, and <= soft where there is room."""

    normal: Array
    hard: Array
    soft: Array
    used: Array


@inlined
def stopping_distance(speed: float, lag: float, braking: float) -> float:
    """Negative when receding, which credits only the distance that the drone's lag makes certain."""
    return lag * speed + max(speed - braking * lag, 0.0) ** 2 / (2 * braking)


def fence_corners(team: Team) -> list[Any]:
    """The lowest and the highest corner of the geofence, which are infinite without one."""
    return np.array(team.geofence or [[-math.inf] * 3, [math.inf] * 3], float).tolist()


def stopping_lag(team: Team) -> float:
    return float(team.lag + team.reaction + team.latency)


def default_margin(team: Team) -> float:
    return 0.03 + 4 * team.position_noise + stopping_lag(team) * team.velocity_noise + team.position_bias


def default_rate(team: Team) -> float:
    return min(0.4 / (team.reaction + 0.8 * team.latency), 5.0)


def speed_within(team: Team, room: float) -> float:
    """The highest speed, up to `max_speed`, from which a drone stops within `room` metres."""
    speeds = np.linspace(0, team.max_speed, 1001)
    return float(
        np.interp(room, [team.stopping_distance(speed) + speed * team.dt for speed in speeds.tolist()], speeds)
    )


def least_spacing(team: Team, margin: float) -> float:
    """How far apart the filter keeps the centres of two drones at one height."""
    return max(2 * team.radius + margin, team.wake[0] + WAKE_MARGIN if team.wake else 0.0)


def top_speed(team: Team, margin: float) -> float:
    """The speed from which two drones that meet head on can stop within what they sense. Zero if there is none."""
    return speed_within(team, (team.sensing_range + team.radius - least_spacing(team, margin)) / 2)


@inlined
def speed_in_clutter(law: Law, position: Vec, neighbors: Neighbors, sensed: Obstacles, i: int) -> float:
    """The top speed of a drone whose slots are full: beyond the farthest thing in them may be one that is not."""
    speed, knee = math.inf, law.braking * law.lag
    if sensed.mask[i, -1]:
        room = sensed.distance[i, -1] - law.radius
        speed = room / law.lag if room < knee * law.lag else math.sqrt(2 * law.braking * room - knee**2)
    if neighbors.mask[i, -1]:
        # In a crowd the room shrinks without warning, while the drone is still gathering speed. So it
        # must be able to fly on for the whole of its lag, and brake only then.
        room = max(norm(sub(load(neighbors.position[i, -1]), position)) / 2 - law.radius, 0.0)
        speed = min(speed, math.sqrt(knee**2 + 2 * law.braking * room) - knee)
    return min(max(speed, _CRAWL), law.top_speed)


@inlined
def sag_under(law: Law, position: Vec, neighbors: Neighbors, i: int) -> float:
    """Even beyond the depth that the filter keeps, a wake presses on a drone. It fades towards its edge."""
    share = 0.0
    for k in range(neighbors.mask.shape[1] if law.wake_radius > 0 else 0):
        x, y, z = sub(load(neighbors.position[i, k]), position)
        if neighbors.mask[i, k] and z > law.radius:
            share = max(share, clamp(2 - math.hypot(x, y) / law.wake_radius, 0.0, 1.0))
    return share * _SAG * law.wake_depth


@inlined
def _bend(law: Law, velocity: Vec) -> float:
    speed = norm(velocity)
    return _BEND * (stopping_distance(speed, law.lag, law.braking) - law.lag * speed)


@inlined
def _facing(law: Law, shape: int, half_size: Vec, offset: Vec, velocity: Vec, normal: Vec, hull: float) -> Vec:
    """The outward normal of the plane that best parts an obstacle from a drone's way to a stop.

    `offset` and `velocity` are the drone's relative to the obstacle, and `normal` faces the drone as it is.
    Any plane between the two is safe; this one does not brake a drone that is flying past.
    """
    speed = max(norm(velocity), 1e-9)
    way = scale(velocity, stopping_distance(speed, law.lag, law.braking) / speed)
    if shape == BOX:
        distance, outward = nearest_along(shape, half_size, offset, way)
    else:
        distance, outward = nearest_along_round(shape, half_size, offset, way)
    return outward if distance > hull + law.margin / 2 else normal


@inlined
def _add(law: Law, limits: Limits, count: int, toward: Vec, hard: float, soft: float) -> int:
    if law.planar:
        toward = (toward[0], toward[1], 0.0)
    length = norm(toward)
    if length < 1e-6 or min(hard, soft) > length * law.top_speed:
        return count
    store(limits.normal[count], scale(toward, 1 / length))
    limits.hard[count], limits.soft[count] = hard / length, min(hard, soft) / length
    return count + 1


@inlined
def _surge(own: Motion, toward: Vec) -> float:
    return max(dot(own.surge, toward), 0.0)


@inlined
def add_walls(law: Law, limits: Limits, own: Motion, floor_margin: float) -> int:
    """The floor and the geofence. `floor_margin` is negative for a drone that may touch down."""
    count = 0
    for axis in range(3):
        place = own.position[axis]
        for sign, distance in ((-1.0, place - law.low[axis]), (1.0, law.high[axis] - place)):
            toward = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
            margin = floor_margin if toward[2] < 0 and law.low[2] == 0 else law.margin
            spare = distance - law.radius - margin - stopping_distance(sign * own.velocity[axis], law.lag, law.braking)
            count = _add(law, limits, count, toward, law.rate / 2 * (spare - _surge(own, toward)), math.inf)
    return count


@inlined
def toward_drone(law: Law, own: Motion, apart: Vec, theirs: Vec) -> Vec:
    """The normal of the plane between two drones, pointing at the other."""
    direct = scale(apart, 1 / max(norm(apart), 1e-9))
    return _facing(law, SPHERE, ZERO, apart, sub(theirs, own.velocity), direct, 2 * law.radius)


@inlined
def add_drone(law: Law, limits: Limits, count: int, own: Motion, apart: Vec, theirs: Vec, toward: Vec) -> int:
    distance = dot(apart, toward)
    mine, other = dot(own.velocity, toward), -dot(theirs, toward)
    stops = stopping_distance(mine, law.lag, law.braking) + stopping_distance(other, law.lag, law.braking)
    margin = (
        law.drone_margin
        + 2 * (_bend(law, own.velocity) + _bend(law, theirs))
        + _BERTH * norm(sub(own.velocity, theirs))
    )
    budget = law.rate * (distance - 2 * law.radius - margin - stops)
    # Both drones compute this split. The one behind gets more, up to all of it, but neither is ever
    # made to move while the budget lasts, so stopping is always allowed.
    share = clamp((budget + mine - other) / 2, 0.0, budget) if budget > 0 else budget / 2
    # Only a drone itself knows its surge, so that comes out of its own share.
    surge = law.rate * (_surge(own, toward) + _SWING * norm(own.surge))
    share = max(share - surge, min(budget - surge, 0.0))
    return _add(law, limits, count, toward, share, budget - other)


@inlined
def add_wake(law: Law, limits: Limits, count: int, own: Motion, apart: Vec, theirs: Vec) -> int:
    """Keep beside another drone's wake or clear of it vertically, or where both hold, the roomier.

    The limit is on the relative velocity, so it does not slow a formation, and it yields to those on contact.
    """
    closing, up = sub(own.velocity, theirs), 1.0 if apart[2] > 0 else -1.0
    across = math.hypot(apart[0], apart[1])
    direct = (apart[0] / across, apart[1] / across, 0.0) if across > 1e-6 else (up, 0.0, 0.0)
    toward = _facing(law, CYLINDER, ZERO, apart, scale(closing, -1.0), direct, law.wake_radius)
    # Both drones brake, each for half of the closing speed.
    spare = dot(apart, toward) - law.wake_radius - 2 * stopping_distance(dot(closing, toward) / 2, law.lag, law.braking)
    above = abs(apart[2]) - law.wake_depth - 2 * stopping_distance(up * closing[2] / 2, law.lag, law.braking)
    beside, clear = across > law.wake_radius, abs(apart[2]) > law.wake_depth
    if above > spare if beside == clear else clear:
        toward, spare = (0.0, 0.0, up), above
    share = (law.rate * (spare - WAKE_MARGIN) + dot(add(own.velocity, theirs), toward)) / 2
    return _add(law, limits, count, toward, 2 * law.top_speed, share - law.rate * _surge(own, toward))


@inlined
def _extent(touch: float, normal: float) -> float:
    return abs(touch) if normal != 0 else _ENDLESS


@inlined
def add_obstacle(law: Law, limits: Limits, count: int, own: Motion, sensed: Obstacles, i: int, k: int) -> int:
    shape, normal, theirs = int(sensed.shape[i, k]), load(sensed.normal[i, k]), load(sensed.velocity[i, k])
    offset = sub(own.position, load(sensed.center[i, k]))
    x, y, z = touch = add(offset, normal, -sensed.distance[i, k])
    half_size = (dot(touch, normal), 0.0, 0.0)
    if shape == BOX:  # its size is known along the axes on which the drone is beyond it
        half_size = (_extent(x, normal[0]), _extent(y, normal[1]), _extent(z, normal[2]))
    outward = _facing(law, shape, half_size, offset, sub(own.velocity, theirs), normal, law.radius)
    support = dot(half_size, (abs(outward[0]), abs(outward[1]), abs(outward[2]))) if shape == BOX else half_size[0]
    distance, toward = dot(offset, outward) - support, scale(outward, -1.0)
    stop = stopping_distance(dot(sub(own.velocity, theirs), toward), law.lag, law.braking)
    rate, margin = _OBSTACLE_SHARE * law.rate, law.margin + _bend(law, own.velocity) + own.sag * max(outward[2], 0.0)
    hard = dot(theirs, toward) + rate * (distance - law.radius - margin - stop - _surge(own, toward))
    return _add(law, limits, count, toward, hard, hard - rate * _SWERVE_TIME * norm(theirs))


@inlined
def _relaxed(law: Law, limits: Limits, count: int, slack: float, keep_hard: bool) -> bool:
    """Put limits loosened by `slack` into `limits.used`, and say whether any command meets them."""
    for k in range(count):
        limits.used[k] = min(limits.soft[k] + slack, limits.hard[k]) if keep_hard else limits.hard[k] + slack
    return nearest(limits.normal, limits.used, count, ZERO, law.top_speed)[0]


@inlined
def settle(law: Law, limits: Limits, count: int) -> float:
    """Loosen the limits as little as possible. Returns by how much the hard ones gave way."""
    if _relaxed(law, limits, count, 0.0, True):
        return 0.0
    keep_hard, low, high = _relaxed(law, limits, count, 0.0, False), 0.0, 0.0
    for k in range(count):
        high = max(high, limits.hard[k] - limits.soft[k] if keep_hard else -limits.hard[k])
    for _ in range(10):
        if _relaxed(law, limits, count, (low + high) / 2, keep_hard):
            high = (low + high) / 2
        else:
            low = (low + high) / 2
    _relaxed(law, limits, count, high + 1e-6, keep_hard)
    return 0.0 if keep_hard else high
