"""Finding ways that are closed to the drones: by the margin that their sensing needs, or by their holding a height."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import layout, schema
from flockopt.envs.scenarios.schema import Settings
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Solid
from flockopt.margin import EXACT_MARGIN, margin_for

_STOPPING_LAG = 0.35  # s; of a Crazyflie. Another airframe's changes the margin by millimetres
_PLAY = 0.02  # m; what a passage must leave beside the hull and the margins
_PITCH = 0.01  # m; between the places on a way at which its width is measured
_TRIED = 100  # pairs of a start and a goal
_FEW, _MANY = 100, 500  # obstacles; among more, ways are found roughly, or not at all, so that loading stays quick
_FEW_WAYS = 3


def needed_width(scenario: Settings) -> float:
    """The narrowest passage that the drones fly with their default margin, rounded up to a centimetre."""
    errors = scenario.conditions
    margin = margin_for(errors, _STOPPING_LAG + errors.latency)
    return math.ceil(round(100 * (2 * (scenario.drones.radius + margin) + _PLAY + errors.position_bias), 6)) / 100


def closed_passage(scenario: Settings) -> tuple[str, float] | None:
    """The key and the width of a passage that the drones need and that their margin closes, if there is one."""
    least = 2 * (scenario.drones.radius + EXACT_MARGIN)
    needed = needed_width(scenario)
    if margin_for(scenario.conditions, _STOPPING_LAG) == EXACT_MARGIN:
        return None
    if scenario.course:
        return ("course.width", scenario.course.opening) if scenario.course.opening < needed else None
    if not scenario.planar:
        return None
    keys, scene = _still_obstacles(scenario)
    height = ((scenario.drones.start or [()])[0][2:] or (scenario.altitude,))[0]
    starts = layout.points(scenario.drones.start or (), height)
    goals = layout.points([target.waypoints[-1][1:] for target in scenario.targets if target.waypoints], height)
    if not keys:
        return None
    wide, narrow = (Roadmap(scene, width / 2, height, exact=len(keys) <= _FEW) for width in (needed, least))
    if not wide.searchable:
        return None
    shut = np.argwhere(np.isinf(wide.distances(starts, goals)))
    for way in narrow.ways(starts[shut[:, 0]][:_TRIED], goals[shut[:, 1]][:_TRIED]):
        if way is not None and (passage := _narrowest(scene, way, needed)):
            return keys[passage[0]], passage[1]
    return None


def must_climb(scenario: Settings) -> int | None:
    """A listed start with no level way to its own target, if the obstacles may leave a way at another height."""
    goals = [target.waypoints[-1][1:] for target in scenario.targets if target.waypoints]
    listed = scenario.drones.start and goals and 0 < len(scenario.obstacles) <= _MANY
    if not (listed and scenario.planar and scenario.task.prototype.hands_out_targets):
        return None
    starts = layout.listed_starts(scenario)[: min(len(goals), _TRIED)]
    ends = layout.points(goals, 0.0)[: len(starts)]
    ends[:, 2] = starts[:, 2]
    scene = _still_obstacles(scenario)[1]
    radius = min(scenario.drones.listed("radius"))
    fence = layout.geofence(scenario)
    ceiling = schema.MAX_ALTITUDE if fence is None else fence[1, 2]
    for i in np.flatnonzero(scene.blocked(starts, ends) & (scene.distance(ends, radius) >= radius))[
        :_FEW_WAYS
    ].tolist():
        level = Roadmap(scene, radius, starts[i, 2], exact=len(scene.solids) <= _FEW)
        if level.way(starts[i], ends[i]) is None and level.searchable:
            room = np.array([[-math.inf, -math.inf, radius], [math.inf, math.inf, ceiling - radius]])
            free = Roadmap(scene, radius, None, room=room)
            if free.way(starts[i], ends[i]) is not None or not free.searchable:
                return i
    return None


def _narrowest(scene: Scene, way: Array, needed: float) -> tuple[int, float] | None:
    """The lower number of the two sides, and the width, of the narrowest passage on a way, if that is too narrow."""
    lengths = np.append(0.0, np.linalg.norm(np.diff(way, axis=0), axis=1).cumsum())
    along = np.arange(0.0, lengths[-1], max(_PITCH, lengths[-1] / 1e5))
    points = np.column_stack([np.interp(along, lengths, axis) for axis in way.T])
    distance, normal, side = scene.nearest(points, needed)
    if not (near := side >= 0).any():
        return None
    points, distance, normal, side = points[near], distance[near], normal[near], side[near]
    low, high = np.zeros(len(points)), np.full(len(points), needed / 2)
    other = side.copy()
    for _ in range(20):  # for the largest ball that touches the nearest surface where the point's own does
        radius = (low + high) / 2
        room, _, touched = scene.nearest(points + (radius - distance)[:, None] * normal, needed)
        fits = room > radius - 1e-7
        low, high, other = np.where(fits, radius, low), np.where(fits, high, radius), np.where(fits, other, touched)
    k = int(high.argmin())
    return (int(min(side[k], other[k])), 2 * float(high[k])) if high[k] < needed / 2 else None


def _still_obstacles(scenario: Settings) -> tuple[list[str], Scene]:
    """Those that are listed, and the geofence's sides."""
    names = [f"obstacles[{k}]" for k, obstacle in enumerate(scenario.obstacles) if obstacle.count is None]
    bodies = zip(names, layout.listed_obstacles(scenario), strict=True)
    placed = [(name, body.solid, body.center(0.0)) for name, body in bodies if body.is_still]
    if (fence := layout.geofence(scenario)) is not None and placed:
        size = fence[1] - fence[0]
        sides = fence.mean(axis=0) + size * [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)]
        placed += [("conditions.geofence", Solid.box(size), center) for center in sides]
    return [name for name, _, _ in placed], Scene.of(own[1:] for own in placed)
