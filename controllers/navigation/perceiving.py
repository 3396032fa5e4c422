"""The first part of a planner's step: taking in the drone's own state, its goal, what it hears and what it senses."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings, sighted
from flockopt.controllers.navigation.mapping.told import (
    Report,
    drop_missing,
    merge,
)
from flockopt.controllers.navigation.messages import Post, read_packets
from flockopt.controllers.navigation.people.tracking import (
    STILL,
    Sighting,
    end_tracks,
    find_track,
    lay_blockers,
    update_track,
)
from flockopt.controllers.navigation.records import Drone, PlannerState, is_deciding
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, add, by_address, inlined, kernel, load, norm, store, sub
from flockopt.patches import measured_axes


@by_address
class PlannerInput(NamedTuple):
    """What is passed between a step's Python and its kernels, besides the observation."""

    goal: Array  # where the controller wants each drone, and then as near to that as the drone can fly
    goal_velocity: Array
    lowest: Array  # the height at which a drone rests on a goal on the floor
    is_still: Array  # for each sensed obstacle, as `perceive` finds


@inlined
def _begin_step(settings: PlannerSettings, drone: Drone, now: PlannerInput, i: int) -> None:
    """The aim moves with the goal."""
    goal = (now.goal[i, 0], now.goal[i, 1], max(now.goal[i, 2], now.lowest[i]))
    drone.is_alerted = drone.wall_has_grown = False
    store(drone.aim, add(load(drone.aim), sub(goal, load(drone.goal))))
    store(drone.goal, goal)
    store(drone.goal_velocity, load(now.goal_velocity[i]))
    if settings.planar:
        drone.goal[2] = drone.aim[2] = drone.position[2]
        drone.velocity[2] = drone.goal_velocity[2] = 0.0
    now.goal[i, 2] = drone.goal[2]
    now.goal_velocity[i, 2] = drone.goal_velocity[2]


@inlined
def _take_in(state: PlannerState, around: Surroundings, is_still: Array) -> None:
    """Track each sensed obstacle that moves or has moved, and mark the others. Map those if they are told exactly."""
    _, obstacles, i = around
    settings = state.settings[i]
    drone = state.drones[i]
    tracks = state.tracks[i]
    for k in range(obstacles.mask.shape[1]):
        is_still[k] = False
        if not obstacles.mask[i, k]:
            continue
        patch = sighted(obstacles, i, k, load(drone.position), 0.0)
        seen = Sighting(patch, load(obstacles.velocity[i, k]), drone.time)
        may_be_tracked = drone.track_count and (patch.radius > 0 or patch.half_size != ZERO or seen.velocity != ZERO)
        track = find_track(settings, drone, tracks, seen) if may_be_tracked else -1
        is_still[k] = track < 0 and norm(seen.velocity) < STILL
        if not is_still[k]:
            update_track(drone, tracks, track, seen)
        elif not settings.maps_points:
            normal = load(obstacles.normal[i, k])
            report = Report(patch, measured_axes(obstacles.shape[i, k], normal), drone.time, False)
            if merge(state.maps, i, report, drone.time) and k == 0:
                drone.wall_has_grown = True
    if is_deciding(settings, drone):
        drop_missing(settings, state.maps, load(drone.position), obstacles, i, drone.time)
        end_tracks(settings, drone, tracks, around)
    lay_blockers(drone, tracks, state.maps, i)


@kernel
def perceive(
    state: PlannerState,
    now: PlannerInput,
    post: Post,
    has_heard: bool,
    neighbors: Neighbors,
    obstacles: Obstacles,
    time: Array,
    position: Array,
    velocity: Array,
) -> int:
    """Update every drone's state, tracks and patches. Returns the most patches that a map has."""
    largest = 0
    for i in range(len(state.drones)):
        drone = state.drones[i]
        drone.time = time[i]
        store(drone.position, load(position[i]))
        store(drone.velocity, load(velocity[i]))
        _begin_step(state.settings[i], drone, now, i)
        if has_heard:
            read_packets(post, state, i)
        _take_in(state, Surroundings(neighbors, obstacles, i), now.is_still[i])
        largest = max(largest, state.maps.contents[i].patches)
    return largest
