"""One episode's starts, paths and obstacles, and the parts of them that a scenario lists.

Internal: `bench` and `live` may use the names in `__all__`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.schema import START_GAP, Settings
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Solid
from flockopt.team import FLOOR_LEVEL

__all__ = ["listed_obstacles", "scene_of", "target_bodies"]

_INSTANT = 1e-6  # s


class Paths(NamedTuple):
    """Paths that share their waypoint times."""

    times: Array  # (S,)
    points: Array  # (S, P, 3)
    interpolation: str = "smooth"

    def at(self, time: float | Array) -> Array:
        """A rough (piecewise linear) position of the paths' centre."""
        count = self.points.shape[1]
        if isinstance(time, float) and self.times[k := self.times[:-1].searchsorted(time)] == time:
            return np.add.reduce(self.points[k]) / count  # at a waypoint, which is the usual question
        center = np.einsum("spa->sa", self.points) / count
        if time is self.times:
            return center
        return np.array([np.interp(time, self.times, axis) for axis in center.T]).T


class Body(NamedTuple):
    """An obstacle, and the path of its centre."""

    solid: Solid
    path: Paths
    vanishes: bool = False
    """Whether it is there only from its first waypoint to its last."""

    @property
    def is_still(self) -> bool:
        """Whether it stands in one place for ever."""
        return len(self.path.times) == 1 and not self.vanishes

    @property
    def stay(self) -> tuple[float, float]:
        """From when until when it is there."""
        times = self.path.times
        return (times[0] - _INSTANT, times[-1] + _INSTANT) if self.vanishes else (-math.inf, math.inf)

    def is_present(self, time: float) -> bool:
        return self.stay[0] <= time <= self.stay[1]

    def center(self, time: float) -> Array:
        """Exact at a waypoint, and rough between two."""
        times, places, interpolation = self.path
        latest = max(int(times.searchsorted(time, "right")) - 1, 0)
        return places[latest, 0] if interpolation == "hold" or times[latest] >= time else self.path.at(time)


class Scattered(NamedTuple):
    """Obstacles of one shape in several sizes. Making no `Body` of each takes a quarter off a reset of `forest`."""

    largest: Solid
    factors: Array  # (P,) each one's share of that size
    paths: Paths

    def bodies(self) -> list[Body]:
        times, places, _ = self.paths
        sizes = enumerate(self.factors.tolist())
        return [Body(self.largest.scaled(factor), Paths(times, places[:, k : k + 1])) for k, factor in sizes]


@dataclass
class Layout:
    start: Array  # (N, 3)
    offset: Array  # (N, 3)
    targets: list[Paths]
    listed: list[Body]  # the obstacles of the scenario or its course
    guide: Paths  # the demand, the centre of the bounds, or the anchor of the constraints
    planar: bool = True
    scattered: Sequence[Scattered] = ()

    @property
    def obstacles(self) -> list[Body]:
        return [*self.listed, *(body for group in self.scattered for body in group.bodies())]

    def center(self, time: float | Array) -> Array:
        """Roughly where the targets' centre is."""
        return center_of(self.targets, time)

    def paths(self) -> list[Paths]:
        scattered = [group.paths for group in self.scattered]
        return [*self.targets, *[body.path for body in self.listed], *scattered, self.guide]


def center_of(groups: Sequence[Paths], time: float | Array) -> Array:
    if len(groups) == 1:
        return np.ascontiguousarray(groups[0].at(time))
    return np.ascontiguousarray(reduce(np.add, [paths.at(time) for paths in groups]) / len(groups))


def points(rows: Sequence[Sequence[float]], height: float) -> Array:
    return np.array([(*row, height)[:3] for row in rows], dtype=float).reshape(-1, 3)


def start_spacing(radius: float) -> float:
    """Metres between drawn starts, for drones of this radius."""
    return max(0.5, 2 * radius + 0.3)


def knot_times(duration: float) -> Array:
    """Once a second, and past the end so that a drawn path does not stop dead there."""
    return np.arange(math.ceil(duration) + 3.0)


def walking_times(duration: float, speed: float) -> Array:
    """Often enough that a walk does not cut its corners: at least once a second, and every 0.2 m."""
    rate = max(math.ceil(speed / 0.2), 1)
    return knot_times(duration * rate) / rate


def free_pattern(scenario: Settings) -> str:
    """The default in a world's free space: goals for a task that has them, or else walking targets."""
    return "across" if scenario.task.problem in ("coupled", "assignment") else "stroll"


def geofence(scenario: Settings) -> Array | None:
    """The lowest and highest corner, (2, 3)."""
    if fence := scenario.conditions.geofence:
        return np.concatenate([points(fence[:1], -1.0), points(fence[1:], schema.MAX_COORDINATE)])
    return None


def listed_starts(scenario: Settings) -> Array:
    """The listed starts, with those on the floor as they will rest there."""
    start = points(scenario.drones.start or (), scenario.altitude)
    start[:, 2] = np.maximum(start[:, 2], scenario.drones.each("radius", len(start)) + START_GAP)
    return start


def start_gaps(scenario: Settings, obstacles: Sequence[Body], start: Array) -> tuple[Array, Array]:
    """For each start, the free space to the nearest obstacle or the geofence, and which it is (-1 for the fence).

    With one start for each drone, each has its own radius. Any other number of places is for the largest.
    """
    gaps = np.full(len(start), np.inf)
    nearest = np.full(len(start), -1)
    if (fence := geofence(scenario)) is not None:
        gaps = np.minimum(start - fence[0], fence[1] - start).min(axis=1)
    if obstacles and len(start):
        own, _, numbers = scene_of(obstacles).nearest(start)
        nearest = np.where(own < gaps, numbers, -1)
        gaps = np.minimum(gaps, own)
    drones = scenario.drones
    return gaps - (drones.each("radius", len(start)) if len(start) == scenario.num_drones else drones.radius), nearest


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


def listed_obstacles(scenario: Settings) -> list[Body]:
    """The obstacles that are not scattered by `count`."""
    listed = [obstacle for obstacle in scenario.obstacles if obstacle.count is None]
    altitude = scenario.altitude if listed else 0.0
    bodies = []
    for obstacle in listed:
        level = obstacle.level(altitude)
        path = listed_path(obstacle, level) if obstacle.waypoints else still(points([obstacle.center or (0, 0)], level))
        bodies.append(Body(obstacle.solid(altitude), path, obstacle.vanish))
    return bodies


def target_bodies(scenario: Settings) -> dict[int, Solid]:
    """By the number of each target that has one. It stands on the floor under the target."""
    entries = list(scenario.targets)
    if scenario.pattern:
        entries *= entries[0].count or scenario.num_drones
    if (course := scenario.course) and course.radius and not entries:
        return dict.fromkeys(range(course.targets or scenario.num_drones), Solid.cylinder(course.radius, None))
    return {k: solid for k, entry in enumerate(entries) if (solid := entry.solid())}


def scene_of(bodies: Sequence[Body], time: float = 0.0) -> Scene:
    """The bodies as they stand at `time`, under the numbers that they have in the list."""
    scene = Scene.of((body.solid, body.center(time)) for body in bodies)
    present = np.array([body.is_present(time) for body in bodies])
    return scene if present.all() else scene.only(present)
