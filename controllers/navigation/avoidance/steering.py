"""The fast part of a planner's step: following the route, and passing what is near."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.motion.vectors import flyable
from flockopt.controllers.navigation.avoidance.formations import step_aside, update_obliging
from flockopt.controllers.navigation.avoidance.passing import Passing, pass_others
from flockopt.controllers.navigation.avoidance.wall_following import WallFollowing, along_wall, note_growth
from flockopt.controllers.navigation.records import (
    ARRIVED,
    ASIDE,
    DIRECT,
    MAIN,
    Drone,
    PlannerState,
    Route,
    is_displaced,
    is_yielding,
)
from flockopt.controllers.navigation.routing.polylines import LOOKAHEAD, cut_start, length_of, point_at, progress_of
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, clamp, inlined, kernel, limit, load, norm, store, sub, subroutine

ARRIVAL_GAIN = 3.0  # 1/s
_QUEUE_HORIZON = 0.4  # s; with no room to overtake, a drone closes up on the one ahead
_CATCHING_UP = 0.5  # m; with less than this to go, a drone flies in the frame of its moving goal


class Avoider:
    """The owner of what each row remembers of passing others and of following walls."""

    def __init__(self, rows: int) -> None:
        self.passings = Passing.zeros(rows)
        self._walls = WallFollowing.zeros(rows)

    def restart(self, rows: Array) -> None:
        self.passings[rows] = self._walls[rows] = 0

    def steer(self, state: PlannerState, neighbors: Neighbors, obstacles: Obstacles, commands: Array) -> Array:
        """Change the commands of the drones whose way is not clear, and return a mask of those drones."""
        detouring = np.empty(len(commands), bool)
        _steer(state, self.passings, self._walls, neighbors, obstacles, commands, detouring)
        return detouring


class PreferredMotion(NamedTuple):
    """What a drone would fly if nothing moved near it."""

    velocity: Vec
    remaining: float
    end_velocity: Vec  # of the place where it is going


@subroutine
def follow(settings: PlannerSettings, drone: Drone, route: Route, speed: float, end_velocity: Vec) -> Vec:
    """Pure pursuit of a route. It steers the point where the drone would stop, which obeys at once."""
    position = load(drone.position)
    stop = add(position, sub(load(drone.velocity), end_velocity), settings.lag)
    way = progress_of(route, stop, norm(sub(stop, position)) + LOOKAHEAD)
    toward = sub(point_at(route, way + LOOKAHEAD)[0], stop)
    left = max(length_of(route) - way, norm(toward))
    return limit(add(end_velocity, toward, min(ARRIVAL_GAIN * left, 2 * speed) / max(norm(toward), 1e-9)), speed)


@inlined
def _along_route(
    settings: PlannerSettings, drone: Drone, wall: WallFollowing, routes: Array, nominal: Vec
) -> PreferredMotion:
    """Move the route's ends with the drone and its aim, and follow it."""
    route = routes[ASIDE if is_yielding(drone) else MAIN]
    ends_short = is_yielding(drone) or drone.cut_off
    if not (ends_short or route.beyond > 0):
        store(route.points[route.count - 1], load(drone.aim))
    end_velocity = load(drone.goal_velocity)
    if ends_short or is_displaced(drone) or length_of(route) > _CATCHING_UP:
        end_velocity = ZERO
    speed = settings.speed if is_yielding(drone) else clamp(norm(nominal), 0.5 * settings.speed, settings.speed)
    cut_start(route, progress_of(route, load(drone.position), LOOKAHEAD))
    velocity = follow(settings, drone, route, speed, end_velocity)
    if not is_yielding(drone):
        velocity = along_wall(settings, drone, wall, route, speed, velocity)
    return PreferredMotion(velocity, length_of(route), end_velocity)


@inlined
def _avoidance(
    settings: PlannerSettings, drone: Drone, passing: Passing, around: Surroundings, course: PreferredMotion
) -> Vec:
    """What to add to the course's velocity for the sake of what is near."""
    horizon = 0.0
    if course.remaining > ARRIVED:
        horizon = course.remaining / max(norm(sub(course.velocity, course.end_velocity)), 1e-3)
    _, obstacles, i = around
    if obstacles.mask[i, 0] and obstacles.distance[i, 0] < 1.5 * settings.wide:
        horizon = min(horizon, _QUEUE_HORIZON)
    change = pass_others(settings, drone, passing, around, course.velocity, horizon)
    if course.remaining < 2 * settings.spacing and not norm(change):
        change = step_aside(settings, drone, passing.obliging, around)
        update_obliging(settings, drone, passing.obliging, norm(change) > 0)
    return change


@kernel
def _steer(
    state: PlannerState,
    passings: Array,
    walls: Array,
    neighbors: Neighbors,
    obstacles: Obstacles,
    commands: Array,
    detouring: Array,
) -> None:
    for i in range(len(state.drones)):
        settings = state.settings[i]
        drone = state.drones[i]
        around = Surroundings(neighbors, obstacles, i)
        if drone.wall_has_grown:
            note_growth(drone, walls[i], around)
        given = load(commands[i])
        nominal = limit(flyable(settings.planar, given), settings.speed)
        is_routed = drone.mode != DIRECT or is_displaced(drone)
        if is_routed:
            course = _along_route(settings, drone, walls[i], state.routes[i], nominal)
        else:
            course = PreferredMotion(
                nominal, norm(sub(load(drone.aim), load(drone.position))), load(drone.goal_velocity)
            )
        change = ZERO
        if not drone.is_scheduled:
            change = _avoidance(settings, drone, passings[i], around, course)
        if is_routed or norm(change) > 0:
            store(commands[i], add(course.velocity, change))
        detouring[i] = load(commands[i]) != given
