"""One episode's starts, paths and obstacles, and the parts of them that a scenario lists."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.schema import Settings
from flockopt.geometry import distances
from flockopt.team import SHAPES

START_GAP = 0.002  # m; the least free space around a listed start


class Paths(NamedTuple):
    """Paths that share their waypoint times."""

    times: Array  # (S,)
    points: Array  # (S, P, 3)

    def at(self, time: float | Array) -> Array:
        """A rough (piecewise linear) position of the paths' centre."""
        center = self.points.mean(axis=1)
        return np.stack([np.interp(time, self.times, center[:, axis]) for axis in range(3)], axis=-1)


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
    guide: Paths  # the demand, or the centre of the bounds

    def paths(self) -> list[Paths]:
        return [*self.targets, *(body.path for body in self.obstacles), self.guide]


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


def start_gaps(scenario: Settings, start: Array) -> Array:
    """Free space from each start to each listed obstacle and, in the last column, to the geofence."""
    gaps = np.full((len(start), len(scenario.obstacles) + 1), np.inf)
    for k, obstacle in enumerate(scenario.obstacles):
        if obstacle.count is None:
            gaps[:, k] = surface_distances(listed_obstacle(scenario, obstacle), start)
    if (fence := geofence(scenario)) is not None:
        gaps[:, -1] = np.minimum(start - fence[0], fence[1] - start).min(axis=1)
    return gaps - scenario.drones.radius


def still(places: Array) -> Paths:
    return Paths(np.zeros(1), places[None])


def listed_path(scenario: Settings, waypoints: Sequence[Sequence[float]]) -> Paths:
    table = np.array(waypoints, dtype=float)
    if table.shape[1] == 3:
        table = np.column_stack([table, np.full(len(table), scenario.altitude)])
    return Paths(table[:, 0], table[:, None, 1:])


def half_size_of(scenario: Settings, obstacle: schema.Obstacle) -> Array:
    if obstacle.size:
        return points([obstacle.size], 2 * scenario.altitude)[0] / 2
    return np.full(3, obstacle.radius)


def listed_obstacle(scenario: Settings, obstacle: schema.Obstacle) -> Body:
    path = listed_path(scenario, obstacle.waypoints or [(0.0, *(obstacle.center or ()))])
    return Body(obstacle.shape, half_size_of(scenario, obstacle), path)


def surface_distances(body: Body, places: Array) -> Array:
    """From each place to the surface of the body where it is at time 0."""
    out = np.empty(len(places))
    distances(SHAPES.index(body.shape), body.half_size, places - body.path.at(0.0), out)
    return out
