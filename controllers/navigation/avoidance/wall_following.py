"""Flying along a wall whose end has not been seen.

Such a wall ends in the map right beside the drone, so the route always turns round that end. Following it, the drone
would creep. It flies on along the wall instead, for as long as the wall keeps growing.
"""

from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.motion.obstacles import Surroundings
from flockopt.controllers.motion.vectors import flyable, unit
from flockopt.controllers.navigation.records import Drone, Route
from flockopt.controllers.navigation.routing.polylines import point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, add, dot, inlined, limit, load, norm, scale, store, sub

_PAUSE = 0.15  # s; a wall that has not grown for this long has ended
_SQUARE = 0.9999  # a normal with a component above this is that of a face, not an edge
_WARM_UP = 1.0  # s; from half speed to full, so that the end of a short wall is not overshot
_HOLD_GAIN = 2.0  # 1/s; on the distance from the wall
_SLIDING = 0.03  # m/s


class WallFollowing(Record):
    """The wall that the drone is flying along beyond its mapped end."""

    normal: Vector
    distance: float
    since: float
    last_grown: float


@inlined
def note_growth(drone: Drone, wall: WallFollowing, around: Surroundings) -> None:
    """Call this when the drone's `wall_has_grown`."""
    normal = load(around.obstacles.normal[around.row, 0])
    if max(abs(normal[0]), abs(normal[1]), abs(normal[2])) < _SQUARE:
        wall.last_grown = drone.time - _PAUSE
        return
    if drone.time > wall.last_grown + _PAUSE or dot(normal, load(wall.normal)) < _SQUARE:
        wall.since = drone.time
    store(wall.normal, normal)
    wall.distance = around.obstacles.distance[around.row, 0]
    wall.last_grown = drone.time


@inlined
def along_wall(
    settings: PlannerSettings, drone: Drone, wall: WallFollowing, route: Route, speed: float, pursuit: Vec
) -> Vec:
    """The velocity along a growing wall that the route is about to turn round. Otherwise `pursuit`."""
    normal = load(wall.normal)
    velocity = load(drone.velocity)
    sliding = flyable(settings.planar, add(velocity, normal, -dot(velocity, normal)))
    if drone.time >= wall.last_grown + _PAUSE or norm(sliding) < _SLIDING:
        return pursuit
    ahead = sub(point_at(route, wall.distance + 2 * settings.comfort)[0], load(drone.position))
    turns_round = dot(ahead, normal) + wall.distance < settings.clearance / 2
    if not turns_round or dot(sub(point_at(route, settings.clearance)[0], load(route.points[0])), sliding) <= 0:
        return pursuit
    speed *= min(0.5 + 0.5 * (drone.time - wall.since) / _WARM_UP, 1.0)
    return limit(add(scale(unit(sliding), speed), normal, _HOLD_GAIN * (settings.comfort - wall.distance)), speed)
