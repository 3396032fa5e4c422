"""One episode's starts, paths and obstacles, and the parts of them that a scenario lists."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.schema import START_GAP, Settings
from flockopt.geometry import distances
from flockopt.team import FLOOR_LEVEL, SHAPES


class Paths(NamedTuple):
    """Paths that share their waypoint times."""

    times: Array  # (S,)
    points: Array  # (S, P, 3)
    interpolation: str = "smooth"

    def at(self, time: float | Array) -> Array:
        """A rough (piecewise linear) position of the paths' centre."""
        k = self.times[:-1].searchsorted(time)
        if (self.times[k] == time).all():  # at waypoints, which is the usual question and the quicker one
            return self.points[k].sum(axis=-2) / self.points.shape[1]
        center = self.points.sum(axis=1) / self.points.shape[1]
        return np.array([np.interp(time, self.times, axis) for axis in center.T]).T


class Body(NamedTuple):
    shape: str
    half_size: Array  # (3,); the radius three times for a sphere or cylinder
    path: Paths


@dataclass
class Layout:
    start: Array  # (N, 3)
    offset: Array  # (N, 3)
    targets: list[Paths]
    obstacles: list[Body]
    guide: Paths  # the demand, the centre of the bounds, or the anchor of the constraints
    planar: bool = True

    def center(self, time: float | Array) -> Array:
        """Roughly where the targets' centre is."""
        return center_of(self.targets, time)

    def paths(self) -> list[Paths]:
        return [*self.targets, *(body.path for body in self.obstacles), self.guide]


def center_of(groups: Sequence[Paths], time: float | Array) -> Array:
    return np.ascontiguousarray(reduce(np.add, [paths.at(time) for paths in groups]) / len(groups))


def points(rows: Sequence[Sequence[float]], height: float) -> Array:
    return np.array([(*row, height)[:3] for row in rows], dtype=float).reshape(-1, 3)


def start_spacing(radius: float) -> float:
    """Metres between drawn starts, for drones of this radius."""
    return max(0.5, 2 * radius + 0.3)


def knot_times(duration: float) -> Array:
    """Once a second, and past the end so that a drawn path does not stop dead there."""
    return np.arange(math.ceil(duration) + 3.0)


def geofence(scenario: Settings) -> Array | None:
    """The lowest and highest corner, (2, 3)."""
    if fence := scenario.conditions.geofence:
        return np.concatenate([points(fence[:1], -1.0), points(fence[1:], schema.MAX_COORDINATE)])
    return None


def listed_starts(scenario: Settings) -> Array:
    """The listed starts, with those on the floor as they will rest there."""
    start = points(scenario.drones.start or (), scenario.altitude)
    start[:, 2] = np.maximum(start[:, 2], scenario.drones.radius + START_GAP)
    return start


def start_gaps(scenario: Settings, obstacles: Sequence[Body], start: Array) -> tuple[Array, Array]:
    """For each start, the free space to the nearest obstacle or the geofence, and which it is (-1 for the fence)."""
    gaps = np.full(len(start), np.inf)
    nearest = np.full(len(start), -1)
    if (fence := geofence(scenario)) is not None:
        gaps = np.minimum(start - fence[0], fence[1] - start).min(axis=1)
    for k, body in enumerate(obstacles if len(start) else ()):
        own = _distances(body, start)
        nearest[own < gaps] = k
        gaps = np.minimum(gaps, own)
    return gaps - scenario.drones.radius, nearest


def on_ground(scenario: Settings, places: Array) -> bool:
    """Whether a path through these places, (S, 3), stays too low for a drone to fly along, and is no landing.

    A team that takes off from the floor to `navigate` to a still goal there means to land.
    """
    radius = scenario.drones.radius
    heights = places[:, 2]
    if heights.max() >= radius + 0.03:
        return False
    takes_off = (points(scenario.drones.start or (), np.inf)[:, 2] < radius + START_GAP).any()
    pad = abs(heights[0]) < radius + FLOOR_LEVEL and not np.ptp(places, axis=0).any()
    return not (takes_off and pad and scenario.task.problem in ("coupled", "assignment"))


def raised(scenario: Settings, places: Array) -> bool:
    """Whether such a path is lifted, to be followed from above in a flight that is 3-D for other reasons."""
    return not scenario.planar and "planar" not in scenario.drones.model_fields_set and on_ground(scenario, places)


def still(places: Array) -> Paths:
    return Paths(np.zeros(1), places[None])


def listed_path(entry: schema.PathKeys, altitude: float) -> Paths:
    table = np.array(entry.waypoints, dtype=float)
    if table.shape[1] == 3:
        table = np.column_stack([table, np.full(len(table), altitude)])
    return Paths(table[:, 0], table[:, None, 1:], entry.interpolation)


def half_size_of(obstacle: schema.Obstacle, altitude: float) -> Array:
    return np.array((*obstacle.size, 2 * altitude)[:3]) / 2 if obstacle.size else np.full(3, obstacle.radius)


def listed_obstacles(scenario: Settings) -> list[Body]:
    """The obstacles that have a `center` or `waypoints`."""
    altitude = scenario.altitude
    return [
        Body(
            obstacle.shape,
            half_size_of(obstacle, altitude),
            still(points([obstacle.center], altitude)) if obstacle.center else listed_path(obstacle, altitude),
        )
        for obstacle in scenario.obstacles
        if obstacle.count is None
    ]


def _distances(body: Body, places: Array) -> Array:
    """From each place to the surface of the body where it is at time 0."""
    out = np.empty(len(places))
    times, path, interpolation = body.path
    latest = max(int(times.searchsorted(0.0, "right")) - 1, 0)
    center = path[latest, 0] if interpolation == "hold" or times[latest] >= 0 else body.path.at(0.0)
    distances(SHAPES.index(body.shape), body.half_size, places - center, out)
    return out
