"""Velocity obstacles as costs: how soon a velocity leads into a drone or a wall."""

import math

from flockopt.controllers.motion.obstacles import Surroundings
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.avoidance.formations import holds_place
from flockopt.controllers.navigation.records import Drone
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, add, dot, inlined, load, norm, sub, subroutine

DRONE_HORIZON = 1.2  # s
WALL_HORIZON = 0.5  # s
_BUFFER = 0.015  # m; added to the least spacing


@inlined
def time_to_collision(apart: Vec, closing: Vec, radius: float) -> float:
    """When a point that moves at `closing` first comes within `radius` of `apart`."""
    approach = dot(apart, closing)
    if approach <= 1e-9:
        return math.inf
    grace = _BUFFER * norm(apart) / approach  # so that where it is already there, the slower it closes the better
    outside = dot(apart, apart) - radius * radius
    if outside <= 0:
        return grace
    squared = dot(closing, closing)
    root = approach * approach - squared * outside
    return (approach - math.sqrt(root)) / squared + grace if root > 0 else math.inf


@inlined
def _time_to_wake(settings: PlannerSettings, apart: Vec, closing: Vec) -> float:
    """The same for a drone with downwash, which is an upright cylinder."""
    rise = closing[2] * math.copysign(1.0, apart[2])
    height = abs(apart[2]) - settings.wake
    until_level = 0.0
    if height >= 0:
        until_level = height / rise if rise > 0 else math.inf
    radius = settings.spacing + _BUFFER
    later = add(horizontal(apart), horizontal(closing), -min(until_level, DRONE_HORIZON))
    if until_level > 0 and norm(later) < radius:
        return until_level
    return until_level + time_to_collision(later, horizontal(closing), radius)


@inlined
def _urgency(time: float, horizon: float) -> float:
    return max(1 / (time + 0.1) - 1 / (horizon + 0.1), 0.0)


@inlined
def _drone_cost(settings: PlannerSettings, apart: Vec, closing: Vec, radius: float, horizon: float) -> float:
    if settings.wake:
        return _urgency(_time_to_wake(settings, apart, closing), horizon)
    return _urgency(time_to_collision(apart, closing, settings.clearance + radius + _BUFFER), horizon)


@subroutine
def collision_cost(
    settings: PlannerSettings, drone: Drone, around: Surroundings, velocity: Vec, horizon: float, cuts_through: bool
) -> float:
    """How urgently `velocity` leads into a drone within `horizon` seconds.

    A drone that `cuts_through` its formation counts on those that hold their places to step aside.
    """
    neighbors, _, i = around
    worst = 0.0
    if horizon > 0:
        for k in range(neighbors.mask.shape[1]):
            if neighbors.mask[i, k] and not (cuts_through and holds_place(drone, around, k)):
                apart = sub(load(neighbors.position[i, k]), load(drone.position))
                closing = sub(velocity, load(neighbors.velocity[i, k]))
                worst = max(worst, _drone_cost(settings, apart, closing, neighbors.radius[i, k], horizon))
    return worst


@inlined
def wall_cost(settings: PlannerSettings, around: Surroundings, velocity: Vec, nominal: Vec) -> float:
    """How urgently `velocity` leads into a still obstacle, where `nominal` does so less."""
    _, obstacles, i = around
    worst = 0.0
    for k in range(obstacles.mask.shape[1]):
        normal = load(obstacles.normal[i, k])
        approach = -dot(velocity, normal) - max(-dot(nominal, normal), 0.0)
        if obstacles.mask[i, k] and approach > 0:
            spare = max(obstacles.distance[i, k] - settings.clearance, 0.0) + _BUFFER
            worst = max(worst, _urgency(spare / approach, WALL_HORIZON))
    return worst
