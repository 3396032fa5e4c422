"""The shortest free paths of a scenario, and the metric `path_ratio`.

Grown by the drone's radius, every obstacle is a box with rounded edges: a sphere has no size but its
rounding, and a cylinder only a height. A shortest path is straight except where it wraps round those
edges, so it is found in the graph of tangents between corners that stand just outside them. In three
dimensions the corners of the path then slide along their edges until it is taut.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.bench.flights.sight_lines import Corners, Solids, mark_clear, mark_in_sight, tighten
from flockopt.envs import Scenario

_ENDLESS = 1e4  # m; half the height of a cylinder
_BULGE = 0.003  # m; how far corners stand outside a rounded edge in the plane; three times that in space
_PROBE = 0.04  # m; between tests for free space along an edge
_SPACING = 0.5  # m; between corners along an edge
_SPHERE_CORNERS = 200
_SPHERE_ANGLE = 0.2  # rad; within which each corner stands for the surface
_MOST_CORNERS = 30_000
_BLOCK = 2**22  # pairs tested in one call


def path_ratio(scenario: Scenario, start: Array, end: Array, goal: Array, flown: Array) -> float | None:
    """The length flown over the shortest free length, each summed over the drones that arrived.

    `scenario` is resolved. `start`, `end` and `goal` are each drone's first, last and last optimal position,
    (N, 3), and `flown` is the length of its path, (N,), all in metres. The result is None if the goals move,
    or if no drone that arrived had further to go than the scenario's tolerance.
    """
    guides = [guide for guide in (scenario.demand, scenario.bounds) if guide]
    if any(_moves(thing.waypoints) for thing in [*scenario.targets, *guides]):
        return None
    arrived = np.linalg.norm(end - goal, axis=1) < scenario.tolerance
    shortest = shortest_paths(scenario, start[arrived], end[arrived])
    counted = np.isfinite(shortest)
    if shortest[counted].max(initial=0.0) <= scenario.tolerance:
        return None
    return float(flown[arrived][counted].sum() / shortest[counted].sum())


def shortest_paths(scenario: Scenario, start: Array, goal: Array) -> Array:
    """The length in metres of the shortest path from each start to its goal, (N, 3) each, for a drone alone.

    Its hull keeps off the still obstacles of the resolved `scenario`, the floor and the geofence, and in a
    planar scenario it keeps its starting height. The length is infinite where there is no path, and NaN on
    a map too intricate to search.
    """
    start = np.array(start, float)
    goal = np.array(goal, float)
    radius = scenario.drones.radius
    solids = _solids(scenario)
    room = np.array([[-_ENDLESS, -_ENDLESS, 0.0], [_ENDLESS] * 3])
    for corner, fence in zip(room, scenario.conditions.geofence or (), strict=False):
        corner[: len(fence)] = fence
    room[0, 2] = max(room[0, 2], 0.0)
    room += [[radius], [-radius]]
    bottom, top = (solids.center[:, 2] + sign * solids.half_size[:, 2] for sign in (-1, 1))
    upright = (bottom <= room[0, 2]).all() and (top >= room[1, 2]).all()
    if not (scenario.planar or upright):
        return _lengths(solids, room, start, goal, planar=False)
    climb = np.zeros(len(start)) if scenario.planar else goal[:, 2] - start[:, 2]
    height = start[:, 2].copy()
    lengths = np.empty(len(start))
    alike = defaultdict(list)
    start[:, 2] = goal[:, 2] = 0.0
    room[:, 2] = -1.0, 1.0
    above = np.maximum(np.maximum(bottom - height[:, None], height[:, None] - top), 0.0) * (not upright)
    for drone, rounding in enumerate(np.sqrt(np.maximum(solids.rounding**2 - above**2, 0.0))):
        alike[rounding.tobytes()].append(drone)
    for key, drones in alike.items():
        cut = (rounding := np.frombuffer(key)) > 0
        section = Solids(solids.center[cut] * [1, 1, 0], solids.half_size[cut] * [1, 1, 0], rounding[cut])
        lengths[drones] = _lengths(section, room, start[drones], goal[drones], planar=True)
    return np.hypot(lengths, climb)


def _moves(waypoints: tuple[tuple[float, ...], ...] | None) -> bool:
    return not waypoints or any(row[1:] != waypoints[0][1:] for row in waypoints)


def _solids(scenario: Scenario) -> Solids:
    rows = []
    for obstacle in scenario.obstacles:
        if obstacle.center or not _moves(obstacle.waypoints):
            center = (*(obstacle.center or (obstacle.waypoints or ())[0][1:]), scenario.altitude)[:3]
            size = (*obstacle.size, 2 * scenario.altitude)[:3] if obstacle.size else (0.0, 0.0, 0.0)
            height = 2 * _ENDLESS if obstacle.shape == "cylinder" else size[2] / 2
            rows.append((*center, size[0] / 2, size[1] / 2, height, (obstacle.radius or 0.0) + scenario.drones.radius))
    table = np.array(rows, float).reshape(-1, 7)
    return Solids(table[:, :3].copy(), table[:, 3:6].copy(), table[:, 6].copy())


def _lengths(solids: Solids, room: Array, start: Array, goal: Array, *, planar: bool) -> Array:
    lengths = np.linalg.norm(goal - start, axis=1)
    if not len(solids.center):
        return lengths
    blocked = np.flatnonzero(~_clear(solids, start, goal))
    if not len(blocked):
        return lengths
    corners = _corners_in_plane(solids, room) if planar else _corners_in_space(solids, room, np.vstack([start, goal]))
    if not 0 < (count := len(corners.position)) <= _MOST_CORNERS:
        lengths[blocked] = math.nan if count else math.inf
        return lengths
    tangents = _sight_lines(solids, corners, corners, mutual=True)
    tangents += tangents.T
    for drones in np.array_split(blocked, math.ceil(len(blocked) * count / _BLOCK)):
        first, last = (_sight_lines(solids, _points(ends[drones]), corners) for ends in (start, goal))
        graph = scipy.sparse.vstack([tangents, first], format="csr")
        graph.resize(graph.shape[0], graph.shape[0])
        reached, before = scipy.sparse.csgraph.dijkstra(
            graph, indices=count + np.arange(len(drones)), return_predecessors=True
        )
        total = reached[:, :count] + np.where((onward := last.toarray()) > 0, onward, math.inf)
        lengths[drones] = total.min(axis=1)
        for k in np.flatnonzero(np.isfinite(lengths[drones])) if not planar else ():
            route = [total[k].argmin()]
            while before[k, route[0]] < count:
                route.insert(0, before[k, route[0]])
            path = np.vstack([start[drones[k]], corners.position[route], goal[drones[k]]])
            edges = np.pad(corners.edge[route], ((1, 1), (0, 0)))
            lengths[drones[k]] = tighten(solids, room, path, edges, _SPACING, np.empty((len(path), 3)))
    return lengths


def _points(position: Array) -> Corners:
    return Corners(position, np.zeros_like(position), np.zeros_like(position), np.ones(len(position)))


def _round_edges(half_size: Array, rounding: float, axis: int, bulge: float) -> tuple[Array, Array, float]:
    """The offsets and normals of a polygon around a solid's cross-section, and the slack of its corners."""
    count = 4 * math.ceil(math.pi / 4 / math.acos(rounding / (rounding + bulge)))
    angle = (np.arange(count) + 0.5) * math.tau / count
    normal = np.zeros((count, 3))
    normal[:, (axis + 1) % 3] = np.cos(angle)
    normal[:, (axis + 2) % 3] = np.sin(angle)
    offset = np.sign(normal) * half_size + normal * rounding / math.cos(math.pi / count)
    return offset, normal, math.sin(math.pi / count) + 1e-6


def _free_corners(solids: Solids, room: Array, parts: list[tuple[Array, Array, Array, float]]) -> Corners:
    position, normal, edge, slack = (
        np.concatenate([np.broadcast_to(part[k], part[0].shape if k < 3 else len(part[0])) for part in parts])
        for k in range(4)
    )
    free = _free(solids, room, position)
    return Corners(*(np.ascontiguousarray(column[free]) for column in (position, normal, edge, slack)))


def _corners_in_plane(solids: Solids, room: Array) -> Corners:
    parts = []
    for center, half_size, rounding in zip(*solids, strict=True):
        offset, normal, slack = _round_edges(half_size, rounding, 2, _BULGE)
        parts.append((center + offset, normal, np.eye(3)[2], slack))
    return _free_corners(solids, room, parts)


def _corners_in_space(solids: Solids, room: Array, ends: Array) -> Corners:
    """Corners along each stretch of an edge that lies in free space, and all over each sphere."""
    reach = solids.half_size + solids.rounding[:, None]
    levels = np.concatenate([ends[:, 2], *(solids.center[:, 2] + sign * reach[:, 2] for sign in (-1, 1))])
    levels = levels[np.abs(levels) < _ENDLESS]
    span = room.copy()
    span[:, 2] = np.clip([levels.min() - _PROBE, levels.max() + _PROBE], *room[:, 2])
    spacing = max(_SPACING, np.minimum(reach, span[1] - span[0]).sum() / 100)
    parts = [(np.zeros((0, 3)), np.zeros(3), np.zeros(3), 0.0)]
    for k, (center, half_size, rounding) in enumerate(zip(*solids, strict=True)):
        if not half_size.any():
            z = 1 - (2 * np.arange(_SPHERE_CORNERS) + 1) / _SPHERE_CORNERS
            angle = np.arange(_SPHERE_CORNERS) * math.pi * (3 - math.sqrt(5))
            ring = np.sqrt(1 - z**2)
            normal = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
            parts.append((center + normal * rounding / math.cos(_SPHERE_ANGLE), normal, np.zeros(3), 2 * _SPHERE_ANGLE))
        touching = (np.abs(solids.center - center) <= reach + reach[k] + _PROBE).all(axis=1)
        near = Solids(*(column[touching] for column in solids))
        for axis in np.flatnonzero(half_size).tolist():
            offset, normal, slack = _round_edges(half_size, rounding, axis, 3 * _BULGE)
            low, high = np.clip(center[axis] + np.array([-1, 1]) * reach[k, axis], *span[:, axis])
            probes = np.repeat((center + offset)[:, None], min(math.ceil((high - low) / _PROBE), 2000) + 1, axis=1)
            probes[..., axis] = np.linspace(low, high, probes.shape[1])
            free = _free(near, room, probes.reshape(-1, 3)).reshape(probes.shape[:2])
            for (side, first), (_, past) in np.argwhere(np.diff(free, prepend=False, append=False)).reshape(-1, 2, 2):
                length = probes[side, past - 1, axis] - probes[side, first, axis]
                chosen = np.unique(np.linspace(first, past - 1, math.ceil(length / spacing) + 1).round().astype(int))
                parts.append((probes[side, chosen], normal[side], np.eye(3)[axis], slack))
    return _free_corners(solids, room, parts)


def _free(solids: Solids, room: Array, points: Array) -> Array:
    return ((points >= room[0]) & (points <= room[1])).all(axis=1) & _clear(solids, points, points)


def _clear(solids: Solids, start: Array, end: Array) -> Array:
    clear = np.empty(len(start), bool)
    mark_clear(solids, np.ascontiguousarray(start), np.ascontiguousarray(end), clear)
    return clear


def _sight_lines(solids: Solids, sources: Corners, corners: Corners, *, mutual: bool = False) -> Any:
    """The lengths of the clear lines from `sources` to `corners`; if `mutual`, of the tangents, each once."""
    rows = max(_BLOCK // len(corners.position), 1)
    pairs = []
    for first in range(0, len(sources.position), rows):
        seen = np.zeros((min(rows, len(sources.position) - first), len(corners.position)), bool)
        mark_in_sight(solids, sources, corners, first, mutual, seen)
        pairs.append(np.flatnonzero(seen) + first * len(corners.position))
    source, corner = np.divmod(np.concatenate(pairs), len(corners.position))
    lengths = np.linalg.norm(sources.position[source] - corners.position[corner], axis=1) + 1e-12
    return scipy.sparse.csr_matrix((lengths, (source, corner)), (len(sources.position), len(corners.position)))
