"""Drawing one episode's starts, paths and obstacles from a scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flockopt._errors import ScenarioError
from flockopt._team import DRONE_RADIUS, SHAPES
from flockopt._types import Array
from flockopt.envs._geometry import distances
from flockopt.envs._scenarios import schema
from flockopt.envs._scenarios.schema import Settings

START_GAP = 0.002  # m; the least free space around a listed start
_SPACING = 0.5  # m; between drawn starts, and between the targets of a ring
_SLOT_SPACING = 0.35  # m; between the slots of the default formation
_PASSAGE = 0.6  # m; kept free between scattered obstacles, and around starts and final goals
_SWEEP = 1.5  # m; how far a scattered obstacle moves to either side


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
            gaps[:, k] = _distances(_listed_obstacle(scenario, obstacle), start)
    if (fence := geofence(scenario)) is not None:
        gaps[:, -1] = np.minimum(start - fence[0], fence[1] - start).min(axis=1)
    return gaps - DRONE_RADIUS


def draw(scenario: Settings, rng: np.random.Generator) -> Layout:
    """Every draw from one scenario has the same numbers of paths and waypoints."""
    pattern, size = scenario.targets[0].pattern, scenario.num_drones
    targets = [_path(scenario, target.waypoints) for target in scenario.targets if target.waypoints]
    if pattern in ("flock", "ring"):
        targets = [_tour(scenario, rng)]
    center = np.mean([paths.at(0.0) for paths in targets], axis=0) if targets else np.zeros(3)
    start = _starts(scenario, center, rng)
    if pattern == "opposite":
        targets = [_still(2 * start.mean(axis=0) - start)]
    elif pattern == "shuffle":
        targets = [_still(start[rng.permutation(size)])]
    offset = points(scenario.drones.formation or (), 0.0)
    if not len(offset):
        offset = _formation(size, scenario.drones.planar) if scenario.task == "track" else np.zeros((size, 3))
    layout = Layout(start, offset, targets, [], _guide(scenario, targets, rng))
    listed = [_listed_obstacle(scenario, o) for o in scenario.obstacles if o.count is None]
    layout.obstacles += listed
    for obstacle in scenario.obstacles:
        for _ in range(obstacle.count or 0):
            layout.obstacles.append(_scattered_obstacle(scenario, obstacle, layout, rng))
    return layout


def resolve(scenario: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """Scenario keys with everything that was drawn written out."""

    def rows(paths: Paths) -> list[list[list[float]]]:
        return [np.column_stack([paths.times, path]).tolist() for path in paths.points.swapaxes(0, 1)]

    obstacles = []
    for shape, half_size, path in layout.obstacles:
        extent = {"size": (2 * half_size).tolist()} if shape == "box" else {"radius": float(half_size[0])}
        place = {"waypoints": rows(path)[0]} if len(path.times) > 1 else {"center": path.points[0, 0].tolist()}
        obstacles.append({"shape": shape, **extent, **place})
    drones = {"start": layout.start.tolist(), "formation": layout.offset.tolist()}
    resolved = scenario | {
        "drones": scenario.get("drones", {}) | drones,
        "targets": [{"waypoints": path} for paths in layout.targets for path in rows(paths)],
        "obstacles": obstacles,
    }
    for key in {"demand", "bounds"} & set(scenario):
        kept = {name: value for name, value in scenario[key].items() if name != "sway"}
        resolved[key] = kept | {"waypoints": rows(layout.guide)[0]}
    return resolved


def _still(places: Array) -> Paths:
    return Paths(np.zeros(1), places[None])


def _path(scenario: Settings, waypoints: Sequence[Sequence[float]]) -> Paths:
    table = np.array(waypoints, dtype=float)
    if table.shape[1] == 3:
        table = np.column_stack([table, np.full(len(table), scenario.altitude)])
    return Paths(table[:, 0], table[:, None, 1:])


def _unit(angle: Array | float) -> Array:
    return np.stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)], axis=-1)


def _ring(size: int, spacing: float, least_radius: float = 0.0, phase: Array | float = 0.0) -> Array:
    radius = max(least_radius, spacing / (2 * math.sin(math.pi / size))) if size > 1 else least_radius
    return radius * _unit(phase + math.tau * np.arange(size) / size)


def _grid(side: int) -> Array:
    """The cells of a square grid around the origin, nearest first."""
    cells = np.stack(np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2, [0.0]), axis=-1).reshape(-1, 3)
    return _SPACING * cells[np.argsort(np.linalg.norm(cells, axis=1), kind="stable")]


def _formation(size: int, planar: bool) -> Array:
    slots = _ring(size, _SLOT_SPACING) if size <= 16 else _grid(math.ceil(math.sqrt(size)))[:size]
    if not planar:
        slots[:, 2] = 0.2 * (np.arange(size) % 2)
    return slots - slots.mean(axis=0)


def _tour(scenario: Settings, rng: np.random.Generator) -> Paths:
    """Targets around a centre that moves at a constant speed on a smooth random curve."""
    target, size, times = scenario.targets[0], scenario.num_drones, knot_times(scenario.duration)
    heading = rng.uniform(0, math.tau) if target.heading is None else target.heading
    middle = times[1:] - 0.5
    turning = target.turn * middle * rng.choice((-1, 1))
    wander = target.wander * np.sin(rng.uniform(0.2, 0.3) * middle + rng.uniform(0, math.tau))
    center = np.cumsum([np.zeros(3), *(target.speed * _unit(heading + turning + wander))], axis=0)
    center[:, 2] = scenario.altitude + target.climb * np.sin(0.25 * times + rng.uniform(0, math.tau))
    if target.pattern == "ring":
        reach = _ring(size, _SPACING, target.spread)[0, 0]
        spin = 0.1 / max(reach, 0.5) * rng.choice((-1, 1))
        around = _ring(size, _SPACING, target.spread, rng.uniform(0, math.tau) + spin * times[:, None])
    else:
        spin = rng.uniform(0.05, 0.2, size) * rng.choice((-1, 1), size)
        angle = rng.uniform(0, math.tau, size) + spin * times[:, None]
        around = target.spread * rng.uniform(0.5, 1, (size, 1)) * _unit(angle)
        around[..., 2] = 0.5 * target.climb * np.sin(angle + rng.uniform(0, math.tau, size))
    return Paths(times, center[:, None] + around - around.mean(axis=1, keepdims=True))


def _starts(scenario: Settings, center: Array, rng: np.random.Generator) -> Array:
    drones, size = scenario.drones, scenario.num_drones
    if drones.start:
        return points(drones.start, scenario.altitude)
    center = np.array([center[0], center[1], scenario.altitude])
    for attempt in range(6):
        if drones.arrange == "circle":
            cells = _ring(size, _SPACING, 2.0 + attempt, rng.uniform(0, math.tau))
            cells[:, :2] += rng.uniform(-0.05, 0.05, (size, 2))
        elif drones.arrange == "grid":
            cells = _grid(math.ceil(math.sqrt(size * 2**attempt)))
        else:
            cells = _grid(math.ceil(math.sqrt(3 * size * 3**attempt)))
            cells[:, :2] += rng.uniform(-0.1, 0.1, (len(cells), 2))
        if not drones.planar:
            cells[:, 2] = min(0.3, scenario.altitude / 3) * rng.uniform(-1, 1, len(cells))
        cells += center
        free = cells[start_gaps(scenario, cells).min(axis=1) > 0.15]
        if len(free) >= size:
            return rng.permutation(free[: 3 * size])[:size] if drones.arrange == "scatter" else free[:size]
    raise ScenarioError(
        f"drones.count: found no room for {size} starts near the targets, clear of the obstacles and "
        "inside the geofence; list them under drones.start"
    )


def _route(targets: list[Paths], time: float | Array) -> Array:
    return np.mean([paths.at(time) for paths in targets], axis=0)


def _guide(scenario: Settings, targets: list[Paths], rng: np.random.Generator) -> Paths:
    guide = scenario.demand or scenario.bounds
    if guide is None:
        return _still(np.zeros((1, 3)))
    if guide.waypoints:
        return _path(scenario, guide.waypoints)
    times = knot_times(scenario.duration)
    sway = (guide.sway or 0.0) * _unit(rng.uniform(0, math.tau) + rng.choice((-0.25, 0.25)) * times)
    return Paths(times, (_route(targets, times) + sway)[:, None])


def _half_size(scenario: Settings, obstacle: schema.Obstacle) -> Array:
    if obstacle.size:
        return points([obstacle.size], 2 * scenario.altitude)[0] / 2
    return np.full(3, obstacle.radius)


def _listed_obstacle(scenario: Settings, obstacle: schema.Obstacle) -> Body:
    path = _path(scenario, obstacle.waypoints or [(0.0, *(obstacle.center or ()))])
    return Body(obstacle.shape, _half_size(scenario, obstacle), path)


def _distances(body: Body, places: Array) -> Array:
    """From each place to the surface of the body where it is at time 0."""
    out = np.empty(len(places))
    distances(SHAPES.index(body.shape), body.half_size, places - body.path.at(0.0), out)
    return out


def _scattered_obstacle(
    scenario: Settings, obstacle: schema.Obstacle, layout: Layout, rng: np.random.Generator
) -> Body:
    """An obstacle near the targets' route that leaves the starts, the final goals and a passage free."""
    half_size = _half_size(scenario, obstacle) * rng.uniform(0.6, 1.0)
    end = scenario.duration
    if scenario.task == "track":
        goals = _route(layout.targets, end) + layout.offset
    else:
        goals = np.concatenate([paths.points[paths.times[1:].searchsorted(end, "right")] for paths in layout.targets])
    keep_clear = np.concatenate([layout.start, goals, *(body.path.points[:60, 0] for body in layout.obstacles)])[:, :2]
    girths = [np.full(min(len(body.path.times), 60), _girth(body.shape, body.half_size)) for body in layout.obstacles]
    needed = np.concatenate([np.zeros(len(layout.start) + len(goals)), *girths])
    needed += _girth(obstacle.shape, half_size) + _PASSAGE
    sweep = np.linspace(-_SWEEP, _SWEEP, 13) if obstacle.speed else np.zeros(1)
    scatter = obstacle.scatter
    while True:  # the band around the route widens until there is room
        time = rng.uniform(0, end, 24)
        ahead = _route(layout.targets, time + 0.5) - (center := _route(layout.targets, time))
        center += scatter * np.sqrt(rng.uniform(size=(24, 1))) * _unit(rng.uniform(0, math.tau, 24))
        across = _unit(np.arctan2(ahead[:, 1], ahead[:, 0]) + math.pi / 2)
        swept = center[:, None, None, :2] + sweep[:, None, None] * across[:, None, None, :2]
        fits = np.flatnonzero((np.linalg.norm(swept - keep_clear, axis=-1) > needed).all(axis=(1, 2)))
        if len(fits):
            break
        scatter *= 1.15
    center, across = center[fits[0]], across[fits[0]]
    if not scenario.drones.planar:
        center[2] += rng.uniform(-0.4, 0.4)
    if not obstacle.speed:
        return Body(obstacle.shape, half_size, _still(center[None]))
    times = knot_times(end)
    swing = _SWEEP * np.sin(obstacle.speed / _SWEEP * times + rng.uniform(0, math.tau))
    return Body(obstacle.shape, half_size, Paths(times, (center + swing[:, None] * across)[:, None]))


def _girth(shape: str, half_size: Array) -> float:
    return float(np.hypot(*half_size[:2]) if shape == "box" else half_size[0])
