"""What a drone must keep clear of, in one form: sensed drones, sensed obstacles, and the floor or the geofence."""

import math
from typing import NamedTuple, Self

from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, sighted
from flockopt.controllers.motion.stopping import room_corners
from flockopt.kernel import ZERO, Vec, by_address, inlined, load, norm, scale, sub
from flockopt.team import Team

_HALF_WALL = 0.3  # m; the radius of an obstacle whose `size` is one half


@by_address
class Space(NamedTuple):
    """Where a hull of this `radius` may fly."""

    planar: bool
    radius: float
    low: Vec
    high: Vec

    @classmethod
    def of(cls, team: Team) -> Self:
        return cls(team.planar, float(team.radius), *room_corners(team))


class Hazard(NamedTuple):
    gap: float  # from the drone's hull, in metres
    toward: Vec  # a unit vector
    velocity: Vec
    size: float  # from 0 for a drone to 1 for a wall


@inlined
def free_part(space: Space, a: Vec) -> Vec:
    """`a` along the axes on which the drone is free to move."""
    return (a[0], a[1], 0.0 if space.planar else a[2])


@inlined
def drone_hazard(space: Space, neighbors: Neighbors, i: int, k: int, position: Vec) -> Hazard:
    apart = sub(load(neighbors.position[i, k]), position)
    toward = scale(apart, 1 / max(norm(apart), 1e-9))
    velocity = load(neighbors.velocity[i, k])
    return Hazard(norm(apart) - 2 * space.radius, free_part(space, toward), free_part(space, velocity), 0.0)


@inlined
def obstacle_hazard(space: Space, obstacles: Obstacles, i: int, k: int, position: Vec) -> Hazard:
    distance = obstacles.distance[i, k]
    toward = scale(load(obstacles.normal[i, k]), -1.0)
    velocity = load(obstacles.velocity[i, k])
    radius = max(norm(sub(load(obstacles.center[i, k]), position)) - distance, 0.0)
    size = radius / (radius + _HALF_WALL) if sighted(obstacles, i, k, position, 0.0).radius else 1.0
    return Hazard(distance - space.radius, free_part(space, toward), free_part(space, velocity), size)


@inlined
def boundary_hazard(space: Space, position: Vec, landing: bool) -> Hazard:
    """The nearest of the floor and the geofence's faces. The floor is none for a drone that is `landing`."""
    least = math.inf
    toward = ZERO
    for axis in range(2 if space.planar else 3):
        for sign, distance in ((-1.0, position[axis] - space.low[axis]), (1.0, space.high[axis] - position[axis])):
            if distance < least and not (landing and axis == 2 and sign < 0):
                least = distance
                toward = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
    return Hazard(least - space.radius, toward, ZERO, 1.0)
