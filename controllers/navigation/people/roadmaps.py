"""The part of the search lattice around a drone, as a graph in the plane of its flight. Schedules are planned on it."""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import clearance, gather, local_map, make_room
from flockopt.controllers.navigation.mapping.storage import Map
from flockopt.controllers.navigation.records import Route
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, by_address, inlined, load, norm, store, sub, subroutine

SIDE = 48  # cells
NODES = SIDE * SIDE + 1
END = NODES - 1  # the node at the aim, or where the route to it leaves the roadmap
MOST_EDGES = 12
_LEAD = SIDE // 6  # cells by which the roadmap may be shifted towards the aim


@by_address
class LocalGraph(NamedTuple):
    corner: Array  # (2,) the cell of the first node
    points: Array  # (NODES, 3)
    room: Array  # (NODES,) the distance from the nearest obstacle; zero where no drone can be
    degree: Array  # (NODES,)
    edges: Array  # (NODES, MOST_EDGES) the nodes that each leads to
    lengths: Array  # (NODES, MOST_EDGES)
    to_go: Array  # (NODES,) the length of the way to the aim

    @classmethod
    def empty(cls) -> Self:
        return cls(
            corner=np.zeros(2, np.int64),
            points=np.zeros((NODES, 3)),
            room=np.zeros(NODES),
            degree=np.zeros(NODES, np.int64),
            edges=np.zeros((NODES, MOST_EDGES), np.int32),
            lengths=np.zeros((NODES, MOST_EDGES)),
            to_go=np.zeros(NODES),
        )


@inlined
def cells_near(
    settings: PlannerSettings, roadmap: LocalGraph, axis: int, place: float, reach: float
) -> tuple[int, int]:
    """The range of cells along an axis whose nodes may be within `reach` of a place."""
    at = place / settings.pitch - roadmap.corner[axis]
    cells = reach / settings.pitch + 0.75
    return max(math.ceil(at - cells), 0), min(math.floor(at + cells) + 1, SIDE)


@inlined
def _join(roadmap: LocalGraph, obstacles: Map, a: int, b: int, needed: float) -> None:
    start = load(roadmap.points[a])
    end = load(roadmap.points[b])
    if roadmap.room[b] and roadmap.degree[a] < MOST_EDGES and clearance(obstacles, start, end, needed) >= needed:
        for one, other in ((a, b), (b, a)):
            roadmap.edges[one, roadmap.degree[one]] = other
            roadmap.lengths[one, roadmap.degree[one]] = norm(sub(end, start))
            roadmap.degree[one] += 1


@inlined
def _lay_nodes(context: Context, roadmap: LocalGraph) -> None:
    """Each node is moved to where there is most room, and joined to those that were laid before it."""
    settings = context.settings
    space = context.space
    pitch = settings.pitch
    height = context.drone.position[2]
    for row in range(SIDE):
        for column in range(SIDE):
            k = row * SIDE + column
            center = ((roadmap.corner[0] + column) * pitch, (roadmap.corner[1] + row) * pitch, height)
            local = local_map(context.obstacles, center, 3 * pitch + settings.comfort, space.patches)
            nearby = space.nearby[: gather(local, center, settings.comfort + 0.75 * pitch, space.nearby)]
            point, room = make_room(settings, nearby, center, settings.comfort, 0.75 * pitch)
            store(roadmap.points[k], (point[0], point[1], center[2]))
            roadmap.room[k] = room if room >= settings.clearance else 0.0
            roadmap.degree[k] = 0
            for down, left in ((0, 1), (1, 1), (1, 0), (1, -1)):
                if roadmap.room[k] and row >= down and 0 <= column - left < SIDE:
                    _join(roadmap, local, k, k - down * SIDE - left, settings.clearance)


@inlined
def _is_inside(settings: PlannerSettings, roadmap: LocalGraph, point: Vec) -> bool:
    column = point[0] / settings.pitch - roadmap.corner[0]
    row = point[1] / settings.pitch - roadmap.corner[1]
    return 1 < column < SIDE - 2 and 1 < row < SIDE - 2


@inlined
def _lay_end(context: Context, roadmap: LocalGraph, route: Route) -> None:
    settings = context.settings
    obstacles = context.obstacles
    way = length_of(route) - route.beyond
    while way > 0 and not _is_inside(settings, roadmap, point_at(route, way)[0]):
        way -= settings.pitch
    x, y, _ = point_at(route, max(way, 0.0))[0]
    end = (x, y, context.drone.position[2])
    store(roadmap.points[END], end)
    roadmap.room[END] = settings.comfort
    roadmap.degree[END] = 0
    roadmap.to_go[END] = length_of(route) - way
    needed = clearance(obstacles, end, end, settings.clearance) - 0.01
    for row in range(*cells_near(settings, roadmap, 1, y, 0.75 * settings.pitch)):
        for column in range(*cells_near(settings, roadmap, 0, x, 0.75 * settings.pitch)):
            _join(roadmap, obstacles, END, row * SIDE + column, needed)


@inlined
def _measure_ways(roadmap: LocalGraph) -> None:
    """Bellman and Ford's method, sweeping forwards and backwards in turn."""
    for k in range(END):
        roadmap.to_go[k] = math.inf
    for sweep in range(NODES):
        has_changed = False
        for turn in range(END):
            k = END - 1 - turn if sweep % 2 else turn
            for edge in range(roadmap.degree[k]):
                through = roadmap.to_go[roadmap.edges[k, edge]] + roadmap.lengths[k, edge]
                if through < roadmap.to_go[k] - 1e-3:
                    roadmap.to_go[k] = through
                    has_changed = True
        if not has_changed:
            break


@subroutine
def build(context: Context, roadmap: LocalGraph, route: Route) -> None:
    """Lay the roadmap round the drone, whose way to its aim is `route`."""
    drone = context.drone
    for axis in range(2):
        here = round(drone.position[axis] / context.settings.pitch)
        toward = round((drone.aim[axis] - drone.position[axis]) / context.settings.pitch / 2)
        roadmap.corner[axis] = here + min(max(toward, -_LEAD), _LEAD) - SIDE // 2
    _lay_nodes(context, roadmap)
    _lay_end(context, roadmap, route)
    _measure_ways(roadmap)
