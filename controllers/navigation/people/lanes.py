"""Noticing that a person walks where there is no room to get out of the way."""

from flockopt.arrays import Array
from flockopt.controllers.motion.vectors import horizontal, unit
from flockopt.controllers.navigation.mapping.free_space import free_run, gather, make_room
from flockopt.controllers.navigation.mapping.storage import Map, map_of, walls_of
from flockopt.controllers.navigation.mapping.told import is_round
from flockopt.controllers.navigation.people.tracking import (
    CREEPING,
    ObstacleTrack,
    is_at_height,
    radius_of,
)
from flockopt.controllers.navigation.records import PlannerState, is_deciding
from flockopt.controllers.navigation.routing.lattice import Workspace
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import add, inlined, kernel, load, norm

_LOOK_AHEAD = 0.75  # m; a person this near to a lane's mouth counts as in it
_LANE_ROOM = 0.2  # m; what a passage leaves beside the person and a drone, on each side, if it is no lane
_MEMORY = 45.0  # s; for which a drone counts on meeting a person who was in a lane


@inlined
def _is_in_lane(settings: PlannerSettings, walls: Map, space: Workspace, track: ObstacleTrack, height: float) -> bool:
    start = (track.expected[0] * 1.0, track.expected[1] * 1.0, height)
    heading = unit(horizontal(load(track.velocity)))
    point = add(start, heading, free_run(walls, start, heading, radius_of(track) / 2, _LOOK_AHEAD))
    half_width = radius_of(track) + 2 * settings.clearance + _LANE_ROOM
    nearby = space.nearby[: gather(walls, point, 2 * half_width, space.nearby)]
    has_wall = False
    for k in range(len(nearby)):
        has_wall |= not is_round(nearby[k])
    is_walled = has_wall and len(nearby) > 1
    return is_walled and make_room(settings, nearby, point, half_width, half_width)[1] < 0.9 * half_width


@kernel
def notice_lanes(state: PlannerState, space: Workspace, until: Array) -> None:
    """Put off `until` for each row that knows of a person in a lane."""
    for i in range(len(until)):
        settings = state.settings[i]
        drone = state.drones[i]
        height = drone.position[2] * 1.0
        for k in range(drone.track_count * is_deciding(settings, drone)):
            track = state.tracks[i, k]
            walks = norm(horizontal(load(track.velocity))) > CREEPING and is_at_height(
                track, height, settings.clearance
            )
            if walks and _is_in_lane(settings, walls_of(map_of(state.maps, i)), space, track, height):
                until[i] = drone.time + _MEMORY
