"""The limits on one drone's velocity, as half-spaces. docs/safety.md derives them."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, load, norm, scale, store, sub
from flockopt.segments import nearest_along
from flockopt.team import BOX, SPHERE, Team

_SWERVE_TIME = 0.5  # s; of a moving obstacle's motion, added to the margin where there is room
_ENDLESS = 1e4  # m
_OBSTACLE_SHARE = 0.75  # of the rate; an obstacle never gives way, so a drone starts to brake sooner


class Law(NamedTuple):
    dt: float
    planar: bool
    radius: float
    margin: float
    rate: float
    lag: float
    braking: float
    top_speed: float
    low: tuple[float, float, float]
    high: tuple[float, float, float]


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


def default_margin(team: Team) -> float:
    return 0.03 + 4 * team.position_noise


def top_speed(team: Team, margin: float) -> float:
    """The speed from which two drones that meet head on can stop within what they sense. Zero if there is none."""
    speeds, lag = np.linspace(0, team.max_speed, 1001), team.lag + team.reaction
    stops = [stopping_distance(speed, lag, team.braking) + speed * team.dt for speed in speeds.tolist()]
    return float(np.interp((team.sensing_range - team.radius - margin) / 2, stops, speeds))


@inlined
def _facing(law: Law, shape: int, half_size: Vec, offset: Vec, velocity: Vec, normal: Vec, hull: float) -> Vec:
    """The outward normal of the plane that best parts an obstacle from a drone's way to a stop.

    `offset` and `velocity` are the drone's relative to the obstacle, and `normal` faces the drone as it is.
    Any plane between the two is safe; this one does not brake a drone that is flying past.
    """
    speed = max(norm(velocity), 1e-9)
    way = scale(velocity, stopping_distance(speed, law.lag, law.braking) / speed)
    distance, outward = nearest_along(shape, half_size, offset, way)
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
def add_walls(law: Law, limits: Limits, position: Vec, velocity: Vec) -> int:
    """The floor and the geofence."""
    count = 0
    for axis in range(3):
        for sign, distance in ((-1.0, position[axis] - law.low[axis]), (1.0, law.high[axis] - position[axis])):
            spare = distance - law.radius - law.margin - stopping_distance(sign * velocity[axis], law.lag, law.braking)
            toward = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
            count = _add(law, limits, count, toward, law.rate / 2 * spare, math.inf)
    return count


@inlined
def add_drone(law: Law, limits: Limits, count: int, apart: Vec, own: Vec, theirs: Vec) -> int:
    direct = scale(apart, 1 / max(norm(apart), 1e-9))
    toward = _facing(law, SPHERE, ZERO, apart, sub(theirs, own), direct, 2 * law.radius)
    distance = dot(apart, toward)
    mine, other = dot(own, toward), -dot(theirs, toward)
    stops = stopping_distance(mine, law.lag, law.braking) + stopping_distance(other, law.lag, law.braking)
    budget = law.rate * (distance - 2 * law.radius - law.margin - stops)
    # Both drones compute this split. The one behind gets more, up to all of it, but neither is ever
    # made to move while the budget lasts, so stopping is always allowed.
    share = clamp((budget + mine - other) / 2, 0.0, budget) if budget > 0 else budget / 2
    return _add(law, limits, count, toward, share, budget - other)


@inlined
def _extent(touch: float, normal: float) -> float:
    return abs(touch) if normal != 0 else _ENDLESS


@inlined
def add_obstacle(
    law: Law, limits: Limits, count: int, sensed: Obstacles, i: int, k: int, position: Vec, own: Vec
) -> int:
    shape, normal, theirs = int(sensed.shape[i, k]), load(sensed.normal[i, k]), load(sensed.velocity[i, k])
    offset = sub(position, load(sensed.center[i, k]))
    x, y, z = touch = add(offset, normal, -sensed.distance[i, k])
    half_size = (dot(touch, normal), 0.0, 0.0)
    if shape == BOX:  # its size is known along the axes on which the drone is beyond it
        half_size = (_extent(x, normal[0]), _extent(y, normal[1]), _extent(z, normal[2]))
    outward = _facing(law, shape, half_size, offset, sub(own, theirs), normal, law.radius)
    support = dot(half_size, (abs(outward[0]), abs(outward[1]), abs(outward[2]))) if shape == BOX else half_size[0]
    distance, toward = dot(offset, outward) - support, scale(outward, -1.0)
    stop = stopping_distance(dot(sub(own, theirs), toward), law.lag, law.braking)
    hard = dot(theirs, toward) + _OBSTACLE_SHARE * law.rate * (distance - law.radius - law.margin - stop)
    return _add(law, limits, count, toward, hard, hard - _OBSTACLE_SHARE * law.rate * _SWERVE_TIME * norm(theirs))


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
