"""`hall`: free-standing walls in a square hall, and targets that stroll round them."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, Wall, block
from flockopt.envs.scenarios.layout import Paths, knot_times, still
from flockopt.errors import ScenarioError
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import Scene

_SIDE = 12.0  # m
_AREA_PER_WALL = 14.4  # m^2
_MOST_WALLS = 200  # unless more are asked for
_WALL_LENGTHS = (1.5, 3.0)  # m
_CLEARANCE = 0.35  # m; how far targets keep from walls
_NEAR = 1.2  # m; from the nearest drone to a target's start
_FAR = 3.0
_ROOM = 0.9  # m; from a target's body to the drones, at the start
_TRIES = 200


def hall(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    course = brief.course
    side = course.length or _SIDE * max(math.sqrt(brief.drones / 20), 1.0)
    count = min(round(side**2 / _AREA_PER_WALL), _MOST_WALLS) if course.walls is None else course.walls
    clearance = max(_CLEARANCE, brief.radius + 0.2, (course.radius or 0.0) + 0.1)
    walls = _walls(side, count, 2 * clearance + 0.1, rng)
    corners = np.pad(np.reshape(walls, (-1, 2, 2)), ((0, 0), (0, 0), (0, 1)))
    sizes = corners[:, 1] - corners[:, 0] + [0.0, 0.0, 2.0]
    solids = [block(size).solid for size in sizes]
    roadmap = Roadmap(Scene.of(zip(solids, corners.mean(axis=1), strict=True)), clearance, 0.0)
    axis = np.arange(clearance + 0.1, side - clearance, brief.spacing)
    spots = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    spots = spots[roadmap.gaps(spots) > clearance + 0.1] + rng.uniform(-0.05, 0.05, 2)
    start, first = _first_places(brief, roadmap, spots, side, rng)
    targets = still(first)
    if course.speed:
        times = knot_times(brief.duration)
        strolls = [_stroll(roadmap, spots, place, course.speed * times, rng) for place in first]
        targets = Paths(times, np.stack(strolls, axis=1))
    return FloorPlan(np.zeros(2), np.full(2, side), start, targets, walls)


def _walls(side: float, count: int, gap: float, rng: np.random.Generator) -> list[Wall]:
    """Each leaves `gap` to the others and to the hall's own, so that all free space is connected."""
    low, high = np.zeros((2, 0, 2))
    for _ in range(count):
        size = rng.permuted(np.column_stack([rng.uniform(*_WALL_LENGTHS, _TRIES), np.full(_TRIES, WALL)]), axis=1)
        corner = gap + rng.random((_TRIES, 2)) * (side - 2 * gap - size)
        apart = np.maximum(corner[:, None] - high, low - (corner + size)[:, None]).max(axis=2, initial=-np.inf)
        fitting = np.flatnonzero((apart > gap).all(axis=1) & (size < side - 2 * gap).all(axis=1))
        if not len(fitting):
            raise ScenarioError(f"course.walls: {count} do not fit into a hall of {side:g} m; raise course.length")
        low = np.vstack([low, corner[fitting[0]]])
        high = np.vstack([high, (corner + size)[fitting[0]]])
    return [Wall(*row) for row in np.hstack([low, high]).tolist()]


def _first_places(
    brief: Brief, roadmap: Roadmap, spots: Array, side: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The drones start together. The targets start anywhere near one of them, or far from all."""
    count = brief.course.targets or brief.drones
    order = np.argsort(np.linalg.norm(spots - rng.uniform(0.25, 0.75, 2) * side, axis=1))
    start = spots[rng.permutation(order[: 2 * brief.drones])[: brief.drones]]
    apart = np.linalg.norm(spots[:, None] - start, axis=2).min(axis=1, initial=np.inf)
    if brief.course.start == "far":
        places = spots[apart > _FAR]
    else:
        least = brief.course.radius + _ROOM if brief.course.radius else 0.0
        places = spots[(least <= apart) & (apart < least + _NEAR)]
        places = places[roadmap.distances(places, start).min(axis=1, initial=np.inf) < least + _NEAR]
    if len(start) < brief.drones or len(places) < (count if brief.course.start == "far" else 1):
        raise ScenarioError(f"course.length: {side:g} m leaves no room for the drones and the targets; raise it")
    return start, rng.choice(places, count, replace=len(places) < count)


def _stroll(roadmap: Roadmap, spots: Array, first: Array, distances: Array, rng: np.random.Generator) -> Array:
    """Where a target is after walking each of `distances`, by the shortest ways to one random spot after another."""
    corners = first[None]
    walked = np.zeros(1)
    while walked[-1] < distances[-1]:
        way = roadmap.way(corners[-1], rng.choice(spots))
        assert way is not None  # the walls leave gaps
        corners = np.vstack([corners, way[1:]])
        walked = np.append(walked, walked[-1] + np.linalg.norm(np.diff(way, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(distances, walked, axis) for axis in corners.T])
