"""The first part of a planner's step: taking in the drone's own state, its goal and what it senses."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings, inner_solid
from flockopt.controllers.navigation.mapping import drop_missing, map_sighting
from flockopt.controllers.navigation.records import Drone, PlannerState, Settings, is_deciding
from flockopt.controllers.navigation.tracking import STILL, end_tracks, find_track, lay_blockers, update_track
from flockopt.controllers.navigation.wall_following import note_growth
from flockopt.kernel import add, by_address, inlined, kernel, load, norm, store, sub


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
        drone.is_alerted = False
        store(drone.position, load(now.position[i]))
        store(drone.velocity, load(now.velocity[i]))
        store(drone.aim, add(load(drone.aim), sub(goal, load(drone.goal))))
        store(drone.goal, goal)
        store(drone.goal_velocity, load(now.goal_velocity[i]))
        if settings.planar:
            drone.goal[2] = drone.aim[2] = drone.position[2]
            drone.velocity[2] = drone.goal_velocity[2] = 0.0


@inlined
def _take_in(settings: Settings, drone: Drone, entries: Array, tracks: Array, around: Surroundings) -> None:
    """Track each sensed obstacle that moves or has moved, and map the others."""
    _, obstacles, i = around
    for k in range(obstacles.mask.shape[1]):
        if not obstacles.mask[i, k]:
            continue
        solid = inner_solid(obstacles, i, k, load(drone.position))
        normal = load(obstacles.normal[i, k])
        track = find_track(settings, drone, tracks, solid, drone.time) if drone.track_count else -1
        if track >= 0 or norm(solid.velocity) >= STILL:
            update_track(drone, tracks, track, solid, drone.time)
        elif map_sighting(settings, drone, entries, solid, normal) and k == 0:
            note_growth(drone, normal, obstacles.distance[i, k])
    if is_deciding(settings, drone):
        drop_missing(settings, drone, entries, obstacles, i)
        end_tracks(settings, drone, tracks, around)
    lay_blockers(drone, tracks, entries)


@kernel
def perceive(settings: Settings, state: PlannerState, neighbors: Neighbors, obstacles: Obstacles) -> int:
    """Update every drone's map and tracks. Returns the size of the largest map."""
    largest = 0
    for i in range(len(state.drones)):
        drone = state.drones[i]
        _take_in(settings, drone, state.maps[i], state.tracks[i], Surroundings(neighbors, obstacles, i))
        largest = max(largest, drone.map_size)
    return largest
