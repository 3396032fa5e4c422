"""The way that a person is expected to take along a lane in which it has not been seen."""

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import free_run
from flockopt.controllers.navigation.mapping.storage import Map, map_of, walls_of
from flockopt.controllers.navigation.records import TRIAL, PlannerState
from flockopt.controllers.navigation.routing.lattice import Scene, Workspace
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.routing.search import onward_query, search
from flockopt.kernel import Vec, add, kernel, norm, scale, sub, subroutine

_SPACING = 0.15  # m; of the points of a way
_MOST_POINTS = 100
_LANE = 1.2  # m; the farthest wall that a person is taken to keep to
_BEND = 0.3  # m; a lane's direction is taken over this, before and after a point


@subroutine
def _beside(walls: Map, point: Vec, heading: Vec, side: float) -> tuple[Vec, float]:
    """The direction to the left (`side` 1) or the right, and the distance to the wall there."""
    direction = (-side * heading[1], side * heading[0], 0.0)
    return direction, free_run(walls, point, direction, 1e-3, _LANE)


@kernel
def _follow_lane(state: PlannerState, row: int, space: Workspace, start: Vec, heading: Vec, points: Array) -> int:
    """Search the way out to open space, and shift it to keep the person's present distance from the nearer wall."""
    settings = state.settings[row]
    drone = state.drones[row]
    walls = walls_of(map_of(state.maps, row))
    lane = state.routes[row, TRIAL]
    scene = Scene(settings, drone, walls, space, state.doors[row, :0])
    search(scene, onward_query(start, heading, space.claims[:0], space.nobody), lane)
    left = right = _LANE
    for k in range(4):  # at a corner there is no wall beside it yet
        point = add(start, heading, free_run(walls, start, heading, _BEND, k * _SPACING))
        left = min(left, _beside(walls, point, heading, 1.0)[1])
        right = min(right, _beside(walls, point, heading, -1.0)[1])
    side = 1.0 if left < right else -1.0
    kept = min(left, right)
    count = min(int(length_of(lane) / _SPACING), len(points))
    shift = 0.0
    for k in range(count):
        way = (k + 1) * _SPACING
        point = point_at(lane, way)[0]
        along = sub(point_at(lane, way + _BEND)[0], point_at(lane, max(way - _BEND, 0.0))[0])
        along = scale(along, 1 / max(norm(along), 1e-9))
        direction, distance = _beside(walls, point, along, side)
        if max(distance, kept) < 0.7 * _LANE and distance - kept < shift + _BEND:  # and not into a niche
            shift = distance - kept
        across = _beside(walls, point, along, -side)[1]
        shift = min(max(shift, min(kept - across, 0.0)), max(distance - kept, 0.0))
        points[k, 0], points[k, 1], _ = add(point, direction, shift)
    return count


def way_on(state: PlannerState, row: int, space: Workspace, start: Array, heading: Array) -> Array:
    """The points, (K, 2), of a person's way on from `start`, by the map of `row`."""
    points = np.zeros((_MOST_POINTS, 2))
    height = float(state.drones["position"][row, 2])
    place = (float(start[0]), float(start[1]), height)
    direction = (float(heading[0]), float(heading[1]), 0.0)
    return points[: _follow_lane(state, row, space, place, direction, points)]
