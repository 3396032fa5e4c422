"""The first part of a planner's step: taking in the drone's own state, its goal and what it senses."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles, inner_solid
from flockopt.controllers.navigation.mapping import drop_missing, map_sighting
from flockopt.controllers.navigation.records import Drone, PlannerState, Settings, is_deciding
from flockopt.controllers.navigation.wall_following import note_growth
from flockopt.kernel import add, by_address, inlined, kernel, load, norm, store, sub

_STILL = 1e-3  # m/s


@by_address
class PlannerInput(NamedTuple):
    """Where each drone is, and where its controller wants it."""

    time: Array
    position: Array
    velocity: Array
    goal: Array
    goal_velocity: Array


@kernel
def begin_step(settings: Settings, drones: Array, now: PlannerInput) -> None:
    """The aim moves with the goal."""
    for i in range(len(drones)):
        drone = drones[i]
        goal = load(now.goal[i])
        drone.time = now.time[i]
        store(drone.position, load(now.position[i]))
        store(drone.velocity, load(now.velocity[i]))
        store(drone.aim, add(load(drone.aim), sub(goal, load(drone.goal))))
        store(drone.goal, goal)
        store(drone.goal_velocity, load(now.goal_velocity[i]))
        if settings.planar:
            drone.goal[2] = drone.aim[2] = drone.position[2]
            drone.velocity[2] = drone.goal_velocity[2] = 0.0


@inlined
def _take_in(settings: Settings, drone: Drone, entries: Array, obstacles: Obstacles, i: int) -> None:
    for k in range(obstacles.mask.shape[1]):
        if not obstacles.mask[i, k]:
            continue
        solid = inner_solid(obstacles, i, k, load(drone.position))
        normal = load(obstacles.normal[i, k])
        if norm(solid.velocity) < _STILL and map_sighting(settings, drone, entries, solid, normal) and k == 0:
            note_growth(drone, normal, obstacles.distance[i, k])
    if is_deciding(settings, drone):
        drop_missing(settings, drone, entries, obstacles, i)


@kernel
def perceive(settings: Settings, state: PlannerState, obstacles: Obstacles) -> int:
    """Update every drone's map. Returns the size of the largest."""
    largest = 0
    for i in range(len(state.drones)):
        drone = state.drones[i]
        _take_in(settings, drone, state.maps[i], obstacles, i)
        largest = max(largest, drone.map_size)
    return largest
