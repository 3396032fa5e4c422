"""The part of the search lattice around a drone, as a graph in the plane of its flight. Schedules are planned on it."""

import math
from typing import Annotated

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.navigation.mapping.free_space import clearance, gather, local_map, make_room
from flockopt.controllers.navigation.mapping.storage import Map, map_of
from flockopt.controllers.navigation.records import MAIN, PlannerState, Route
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, inlined, kernel, load, norm, store, sub

SIDE = 48  # cells, of which the outermost are never free
NODES = SIDE * SIDE
BLOCKED = 1e9  # stands for an infinite length or cost
# An edge joins node k to node k - offset. The first two run along the axes.
OFFSETS = np.array([1, SIDE, SIDE + 1, SIDE - 1])
_LEAD = 8  # cells by which the roadmap may be shifted towards the aim
_STRIDE = 6  # cells by which it moves with the drone
_SNUG = 0.005  # m; beyond the clearance, for a node in a corner
_UNSEEN = 0.6  # m; how far a wall whose end has not been seen may go on
_LIFE = 3.0  # s; after which it is laid anew, since surface points move and fade


class LocalGraph(Record):
    corner: Annotated[Array, ("i8", 2)]  # the cell of the first node
    end: Vector  # the aim, or where the route to it leaves the roadmap
    goal: int  # the node there
    checksum: float  # of the map
    good_until: float
    points: Annotated[Array, ("f4", (NODES, 2))]
    may_be_wall: Annotated[Array, ("u1", NODES)]  # beyond what has been seen of one
    lengths: Annotated[Array, ("f4", (len(OFFSETS), NODES))]  # of the edges
    to_go: Annotated[Array, ("f4", NODES)]  # the length of the way to the end


@inlined
def node_at(roadmap: LocalGraph, k: int) -> Vec:
    return (roadmap.points[k, 0] * 1.0, roadmap.points[k, 1] * 1.0, roadmap.end[2])


@inlined
def cells_near(pitch: float, roadmap: LocalGraph, axis: int, place: float, reach: float) -> tuple[int, int]:
    """The range of cells along an axis whose nodes may be within `reach` of a place."""
    at = place / pitch - roadmap.corner[axis]
    cells = reach / pitch + 0.75
    return max(math.ceil(at - cells), 1), min(math.floor(at + cells) + 1, SIDE - 1)


@inlined
def _join(roadmap: LocalGraph, obstacles: Map, k: int, needed: float, needed_at_goal: float) -> None:
    """Join a node to the free ones that were laid before it."""
    start = node_at(roadmap, k)
    for edge in range(len(OFFSETS)):
        other = k - OFFSETS[edge]
        end = node_at(roadmap, other)
        least = needed_at_goal if roadmap.goal in (k, other) else needed
        if roadmap.to_go[other] == 0 and clearance(obstacles, start, end, least) >= least:
            roadmap.lengths[edge, k] = norm(sub(end, start))


@inlined
def _place_node(settings: PlannerSettings, nearby: Array, center: Vec) -> tuple[Vec, float]:
    """Move a node to where there is most room. One that is pushed out of a corner stays in it, as a place to hide."""
    point, room = make_room(settings, nearby, center, settings.comfort, 0.75 * settings.pitch)
    if room > settings.clearance and point != center:
        snug = make_room(settings, nearby, center, settings.clearance + _SNUG, settings.pitch)[0]
        left = make_room(settings, nearby, snug, settings.comfort, 0.0)[1]
        # Off a single wall, it would lose as much room as it is moved back.
        if left > settings.clearance and norm(sub(snug, point)) > 1.2 * (room - left) > 0.01:
            return snug, left
    return point, room


@inlined
def _lay_nodes(context: Context, roadmap: LocalGraph) -> None:
    """The free ones are marked by a `to_go` of zero."""
    settings = context.settings
    space = context.space
    pitch = settings.pitch
    end = load(roadmap.end)
    needed_at_goal = clearance(context.obstacles, end, end, settings.clearance) - 0.01
    for k in range(NODES):
        row, column = divmod(k, SIDE)
        roadmap.to_go[k] = BLOCKED
        for edge in range(len(OFFSETS)):
            roadmap.lengths[edge, k] = BLOCKED
        if min(row, column) == 0 or max(row, column) == SIDE - 1:
            continue
        center = ((roadmap.corner[0] + column) * pitch, (roadmap.corner[1] + row) * pitch, end[2])
        local = local_map(context.obstacles, center, 3 * pitch + settings.comfort, space.patches)
        nearby = space.nearby[: gather(local, center, settings.comfort + 0.75 * pitch, space.nearby)]
        point, room = _place_node(settings, nearby, center)
        roadmap.points[k, 0], roadmap.points[k, 1], _ = end if k == roadmap.goal else point
        if room >= settings.clearance or k == roadmap.goal:
            roadmap.to_go[k] = 0.0
            _join(roadmap, local, k, settings.clearance, needed_at_goal)


@inlined
def _mark_unseen_walls(settings: PlannerSettings, walls: Array, roadmap: LocalGraph) -> None:
    """A wall is mapped only as far as a drone has come along it, so there seems to be a door just ahead."""
    for k in range(NODES):
        roadmap.may_be_wall[k] = False
    for w in range(len(walls)):
        wall = walls[w]
        is_level = abs(wall.center[2] - roadmap.end[2]) < wall.half_size[2] + settings.clearance
        if wall.gone or not is_level or int(wall.measured) & 3 == 3:
            continue
        wide = wall.half_size[0] + (settings.clearance if int(wall.measured) & 1 else _UNSEEN)
        deep = wall.half_size[1] + (settings.clearance if int(wall.measured) & 2 else _UNSEEN)
        first, last = cells_near(settings.pitch, roadmap, 0, wall.center[0], wide)
        low, high = cells_near(settings.pitch, roadmap, 1, wall.center[1], deep)
        for row in range(low, high):
            for k in range(row * SIDE + first, row * SIDE + last):
                x, y, _ = sub(node_at(roadmap, k), load(wall.center))
                roadmap.may_be_wall[k] |= abs(x) < wide and abs(y) < deep


@inlined
def _measure_ways(roadmap: LocalGraph) -> None:
    """Bellman and Ford's method, sweeping forwards and backwards in turn."""
    to_go = roadmap.to_go
    for k in range(NODES):
        to_go[k] = BLOCKED * (k != roadmap.goal)
    for sweep in range(NODES):
        has_changed = False
        for turn in range(SIDE + 1, NODES - SIDE - 1):
            k = NODES - 1 - turn if sweep % 2 else turn
            for edge in range(len(OFFSETS)):
                other = k + OFFSETS[edge] if sweep % 2 else k - OFFSETS[edge]
                through = to_go[other] + roadmap.lengths[edge, max(k, other)]
                if through < to_go[k] - 1e-3:
                    to_go[k] = through
                    has_changed = True
        if sweep and not has_changed:
            break


@inlined
def _end_of(pitch: float, corner: tuple[int, int], route: Route) -> Vec:
    way = length_of(route) - route.beyond
    while True:
        point = point_at(route, max(way, 0.0))[0]
        column = point[0] / pitch - corner[0]
        row = point[1] / pitch - corner[1]
        if way <= 0 or (1 < column < SIDE - 2 and 1 < row < SIDE - 2):
            return point
        way -= pitch


@inlined
def _first_cell(pitch: float, place: float, aim: float) -> int:
    lead = min(max((aim - place) / pitch / 2, -_LEAD), _LEAD)
    return _STRIDE * round((place / pitch + lead) / _STRIDE) - SIDE // 2


@inlined
def _checksum(obstacles: Map) -> float:
    total = 1.0 * obstacles.maps.contents[obstacles.row].points
    for k in range(len(obstacles.patches)):
        patch = obstacles.patches[k]
        total += (patch.gone == 0) * (1.0 + patch.half_size[0] + patch.half_size[1] + patch.center[0] + patch.center[1])
    return total


@inlined
def _cell_within(pitch: float, place: float, first: int) -> int:
    return min(max(round(place / pitch) - first, 1), SIDE - 2)


@kernel
def lay_roadmap(settings: PlannerSettings, state: PlannerState, row: int, space: Workspace, roadmaps: Array) -> None:
    """Lay a row's roadmap round the drone, unless the last one still holds. That halves the time of a schedule."""
    drone = state.drones[row]
    roadmap = roadmaps[row]
    pitch = settings.pitch
    context = Context(settings, drone, map_of(state.maps, row), space, state.doors[row, :0])
    corner = (_first_cell(pitch, drone.position[0], drone.aim[0]), _first_cell(pitch, drone.position[1], drone.aim[1]))
    x, y, _ = _end_of(pitch, corner, state.routes[row, MAIN])
    end = (x, y, drone.position[2] * 1.0)
    checksum = _checksum(context.obstacles)
    is_in_place = corner == (roadmap.corner[0], roadmap.corner[1]) and norm(sub(end, load(roadmap.end))) < 0.02
    if is_in_place and abs(checksum - roadmap.checksum) < 0.01 and drone.time < roadmap.good_until:
        return
    roadmap.corner[0], roadmap.corner[1] = corner
    store(roadmap.end, end)
    roadmap.goal = _cell_within(pitch, y, corner[1]) * SIDE + _cell_within(pitch, x, corner[0])
    roadmap.checksum = checksum
    roadmap.good_until = drone.time + _LIFE
    _lay_nodes(context, roadmap)
    _mark_unseen_walls(settings, context.obstacles.patches, roadmap)
    _measure_ways(roadmap)
