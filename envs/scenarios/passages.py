"""Finding passages that drones could fly with exact sensing, but not with the margin that their sensing needs."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import Settings
from flockopt.margin import EXACT_MARGIN, margin_for
from flockopt.roadmap import MAX_OBSTACLES, Roadmap
from flockopt.team import BOX, CYLINDER

_STOPPING_LAG = 0.35  # s; of a Crazyflie. Another airframe's changes the margin by millimetres
_PLAY = 0.02  # m; what a passage must leave beside the hull and the margins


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
    keys, center, half_size, radius = _still_obstacles(scenario)
    apart = np.abs(center[:, None] - center) - half_size[:, None] - half_size
    gaps = np.linalg.norm(np.maximum(apart, 0.0), axis=2) - radius[:, None] - radius
    gaps[(gaps <= least) | (gaps >= needed)] = 0.0
    if not gaps.any():
        return None
    if len(keys) <= MAX_OBSTACLES:
        wide, narrow = (_connections(scenario, center, half_size, radius, width) for width in (needed, least))
        if wide >= narrow:
            return None
    return keys[int(gaps.max(axis=1).argmax())], float(gaps.max())


def _still_obstacles(scenario: Settings) -> tuple[list[str], Array, Array, Array]:
    """Those at the drones' height and the geofence's sides, seen from above: each is a box grown by a radius."""
    height = (scenario.drones.start or [()])[0][2:] or (scenario.altitude,)
    rows = {}
    for k, obstacle in enumerate(scenario.obstacles):
        if obstacle.center is None:
            continue
        size = obstacle.size or (0.0, 0.0)
        reach = size[2] / 2 if len(size) == 3 else obstacle.radius if obstacle.shape == "sphere" else None
        if reach is None or len(obstacle.center) == 2 or abs(obstacle.center[2] - height[0]) < reach:
            rows[f"obstacles[{k}]"] = [*obstacle.center[:2], size[0] / 2, size[1] / 2, obstacle.radius or 0.0]
    keys = list(rows)
    table = list(rows.values())
    if fence := scenario.conditions.geofence:
        low, high = np.array([corner[:2] for corner in fence])
        for side in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            keys.append("conditions.geofence")
            table.append([*((low + high) / 2 + side * (high - low)), *((high - low) / 2), 0.0])
    solids = np.reshape(table, (-1, 5))
    return keys, solids[:, :2], solids[:, 2:4], solids[:, 4]


def _connections(scenario: Settings, center: Array, half_size: Array, radius: Array, width: float) -> int:
    """How many pairs of a listed start and a target's last place are joined by a way of this `width`."""
    starts = np.reshape([start[:2] for start in scenario.drones.start or ()], (-1, 2))
    goals = np.reshape([target.waypoints[-1][1:3] for target in scenario.targets if target.waypoints], (-1, 2))
    upright = ((0, 0), (0, 1))
    sizes = np.pad(half_size + radius[:, None], upright, constant_values=1.0)
    roadmap = Roadmap(np.where(radius > 0, CYLINDER, BOX), np.pad(center, upright), sizes, width / 2, 0.0)
    return int(np.isfinite(roadmap.distances(starts, goals)).sum())
