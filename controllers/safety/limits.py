"""The limits on one drone's velocity, as half-spaces. docs/safety.md derives them."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.kernel import ZERO, Vec, clamp, dot, inlined, norm, scale, store, sub

_SWERVE_TIME = 0.5  # s; of a moving obstacle's motion, added to the margin where there is room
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
    distance = max(norm(apart), 1e-9)
    toward = scale(apart, 1 / distance)
    mine, other = dot(own, toward), -dot(theirs, toward)
    stops = stopping_distance(mine, law.lag, law.braking) + stopping_distance(other, law.lag, law.braking)
    budget = law.rate * (distance - 2 * law.radius - law.margin - stops)
    # Both drones compute this split. The one behind gets more, up to all of it, but neither is ever
    # made to move while the budget lasts, so stopping is always allowed.
    share = clamp((budget + mine - other) / 2, 0.0, budget) if budget > 0 else budget / 2
    return _add(law, limits, count, toward, share, budget - other)


@inlined
def add_obstacle(law: Law, limits: Limits, count: int, distance: float, toward: Vec, own: Vec, theirs: Vec) -> int:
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
