"""The shortest free paths of a scenario, and the metric `path_ratio`."""

import math
from collections import defaultdict

import numpy as np

from flockopt.arrays import Array
from flockopt.envs import Scenario
from flockopt.envs.scenarios.layout import listed_obstacles
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import Scene

_SAME_HEIGHT = 0.02  # m; drones that start within so much of each other share a roadmap
_HEADROOM = 0.05  # m; how far above the highest solid or end a path is looked for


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
    shortest = shortest_paths(scenario, start[arrived], end[arrived], np.flatnonzero(arrived))
    counted = np.isfinite(shortest)
    if shortest[counted].max(initial=0.0) <= scenario.tolerance:
        return None
    return float(flown[arrived][counted].sum() / shortest[counted].sum())


def shortest_paths(scenario: Scenario, start: Array, goal: Array, drones: Array | None = None) -> Array:
    """The length in metres of the shortest path from each start to its goal, (N, 3) each, for a drone alone.

    Its hull keeps off the still obstacles of the resolved `scenario`, the floor and the geofence, and in a
    planar scenario it keeps its starting height. The length is infinite where there is no path, and NaN on
    a map too intricate to search. `drones` holds each row's number in the team, where that is not the row's own.
    """
    start = np.array(start, float)
    goal = np.array(goal, float)
    radii = scenario.drones.each("radius", scenario.num_drones)[np.arange(len(start)) if drones is None else drones]
    still = [body for body in listed_obstacles(scenario) if not (body.vanishes or np.ptp(body.path.points, 0).any())]
    scene = Scene.of((body.solid, body.center(0.0)) for body in still)
    fence = np.array([[-math.inf, -math.inf, 0.0], [math.inf] * 3])
    for corner, given in zip(fence, scenario.conditions.geofence or (), strict=False):
        corner[: len(given)] = given
    fence[0, 2] = max(fence[0, 2], 0.0)
    levels = np.reshape([solid.bounds()[:, 2] + center[2] for solid, center in scene.placed()], (-1, 2))
    spanning = (levels[:, 0] <= fence[0, 2] + 1e-9) & (levels[:, 1] >= fence[1, 2] - 1e-9)
    upright = bool(spanning.all()) and all(solid.is_prism for solid in scene.solids)
    alike = defaultdict(list)
    for row, (radius, height) in enumerate(zip(radii, start[:, 2], strict=True)):
        alike[radius, round(height / _SAME_HEIGHT) * (scenario.planar and not upright)].append(row)
    lengths = np.empty(len(start))
    for (radius, _), rows in alike.items():
        room = fence + np.array([[radius], [-radius]])
        if scenario.planar or upright:
            room[:, 2] = -math.inf, math.inf
            roadmap = Roadmap(scene, radius, float(start[rows, 2].mean()), exact=True, room=room)
        else:
            highest = max(levels[np.isfinite(levels)].max(initial=0.0) + radius, start[:, 2].max(), goal[:, 2].max())
            room[1, 2] = min(room[1, 2], highest + _HEADROOM)
            roadmap = Roadmap(scene, radius, None, room=room)
        lengths[rows] = [_length(way, roadmap) for way in roadmap.ways(start[rows], goal[rows])]
    return np.hypot(lengths, goal[:, 2] - start[:, 2]) if upright and not scenario.planar else lengths


def _length(way: Array | None, roadmap: Roadmap) -> float:
    if way is None:
        return math.inf if roadmap.searchable else math.nan
    return float(np.linalg.norm(np.diff(way, axis=0), axis=1).sum())


def _moves(waypoints: tuple[tuple[float, ...], ...] | None) -> bool:
    return not waypoints or any(row[1:] != waypoints[0][1:] for row in waypoints)
