"""Drawing one episode's starts, paths and obstacles from a scenario."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.courses import draw_course
from flockopt.envs.scenarios.layout import (
    START_GAP,
    Body,
    Layout,
    Paths,
    half_size_of,
    knot_times,
    listed_obstacle,
    listed_path,
    points,
    start_gaps,
    start_spacing,
    still,
    surface_distances,
)
from flockopt.envs.scenarios.schema import Settings
from flockopt.envs.tasks import task_class
from flockopt.errors import ScenarioError

_SLOT_SPACING = 0.35  # m; between the slots of the default formation
_PASSAGE = 0.6  # m; kept free between scattered obstacles, and around starts and final goals
_SWEEP = 1.5  # m; how far a scattered obstacle moves to either side


def draw(scenario: Settings, rng: np.random.Generator) -> Layout:
    """Every draw from one scenario has the same numbers of paths and waypoints."""
    pattern, size, offset = scenario.pattern, scenario.num_drones, _offsets(scenario)
    targets = [listed_path(scenario, target.waypoints) for target in scenario.targets if target.waypoints]
    if scenario.course:
        return _course(scenario, offset, targets, rng)
    if pattern in ("flock", "ring"):
        targets = [_tour(scenario, rng)]
    center = np.mean([paths.at(0.0) for paths in targets], axis=0) if targets else np.zeros(3)
    start = _starts(scenario, center, rng)
    if pattern == "opposite":
        targets = [still(2 * start.mean(axis=0) - start)]
    elif pattern == "shuffle":
        targets = [still(start[rng.permutation(size)])]
    layout = Layout(start, offset, targets, [], _guide(scenario, targets, rng))
    listed = [listed_obstacle(scenario, o) for o in scenario.obstacles if o.count is None]
    layout.obstacles += listed
    for obstacle in scenario.obstacles:
        for _ in range(obstacle.count or 0):
            layout.obstacles.append(_scattered_obstacle(scenario, obstacle, layout, rng))
    return layout


def _course(scenario: Settings, offset: Array, listed: list[Paths], rng: np.random.Generator) -> Layout:
    """Starts and targets that the scenario lists take the place of the course's own."""
    start, drawn, walls = draw_course(scenario, offset, rng)
    if scenario.drones.start:
        start = points(scenario.drones.start, scenario.altitude)
        for k, wall in enumerate(walls):
            for i in np.flatnonzero(surface_distances(wall, start) < scenario.drones.radius + START_GAP):
                raise ScenarioError(
                    f"drones.start[{i}]: drone {i} starts inside obstacle {k} of the course that this seed draws; "
                    "move it, or let the course draw the starts"
                )
    targets = listed or [drawn]
    return Layout(start, offset, targets, walls, _guide(scenario, targets, rng))


def _unit(angle: Array | float) -> Array:
    return np.stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)], axis=-1)


def _ring(size: int, spacing: float, least_radius: float = 0.0, phase: Array | float = 0.0) -> Array:
    radius = max(least_radius, spacing / (2 * math.sin(math.pi / size))) if size > 1 else least_radius
    return radius * _unit(phase + math.tau * np.arange(size) / size)


def _grid(side: int, spacing: float) -> Array:
    """The cells of a square grid around the origin, nearest first."""
    cells = np.stack(np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2, [0.0]), axis=-1).reshape(-1, 3)
    return spacing * cells[np.argsort(np.linalg.norm(cells, axis=1), kind="stable")]


def _offsets(scenario: Settings) -> Array:
    size, radius = scenario.num_drones, scenario.drones.radius
    if scenario.drones.formation:
        return points(scenario.drones.formation, 0.0)
    if not task_class(scenario.task).in_formation:
        return np.zeros((size, 3))
    if size <= 16:
        slots = _ring(size, max(_SLOT_SPACING, 2 * radius + 0.15))
    else:
        slots = _grid(math.ceil(math.sqrt(size)), start_spacing(radius))[:size]
    if not scenario.planar:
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
        spacing = start_spacing(scenario.drones.radius)
        reach = _ring(size, spacing, target.spread)[0, 0]
        spin = 0.1 / max(reach, 0.5) * rng.choice((-1, 1))
        around = _ring(size, spacing, target.spread, rng.uniform(0, math.tau) + spin * times[:, None])
    else:
        spin = rng.uniform(0.05, 0.2, size) * rng.choice((-1, 1), size)
        angle = rng.uniform(0, math.tau, size) + spin * times[:, None]
        around = target.spread * rng.uniform(0.5, 1, (size, 1)) * _unit(angle)
        around[..., 2] = 0.5 * target.climb * np.sin(angle + rng.uniform(0, math.tau, size))
    return Paths(times, center[:, None] + around - around.mean(axis=1, keepdims=True))


def _starts(scenario: Settings, center: Array, rng: np.random.Generator) -> Array:
    drones, size, spacing = scenario.drones, scenario.num_drones, start_spacing(scenario.drones.radius)
    if drones.start:
        return points(drones.start, scenario.altitude)
    center = np.array([center[0], center[1], scenario.altitude])
    for attempt in range(6):
        if drones.arrange == "circle":
            cells = _ring(size, spacing, 2.0 + attempt, rng.uniform(0, math.tau))
            cells[:, :2] += rng.uniform(-0.05, 0.05, (size, 2))
        elif drones.arrange == "grid":
            cells = _grid(math.ceil(math.sqrt(size * 2**attempt)), spacing)
        else:
            cells = _grid(math.ceil(math.sqrt(3 * size * 3**attempt)), spacing)
            cells[:, :2] += rng.uniform(-0.1, 0.1, (len(cells), 2))
        if not scenario.planar:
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
        return still(np.zeros((1, 3)))
    if guide.waypoints:
        return listed_path(scenario, guide.waypoints)
    times = knot_times(scenario.duration)
    sway = (guide.sway or 0.0) * _unit(rng.uniform(0, math.tau) + rng.choice((-0.25, 0.25)) * times)
    return Paths(times, (_route(targets, times) + sway)[:, None])


def _scattered_obstacle(
    scenario: Settings, obstacle: schema.Obstacle, layout: Layout, rng: np.random.Generator
) -> Body:
    """An obstacle near the targets' route that leaves the starts, the final goals and a passage free."""
    half_size = half_size_of(scenario, obstacle) * rng.uniform(0.6, 1.0)
    end = scenario.duration
    if task_class(scenario.task).in_formation:
        goals = _route(layout.targets, end) + layout.offset
    else:
        goals = np.concatenate([paths.points[paths.times[1:].searchsorted(end, "right")] for paths in layout.targets])
    keep_clear = np.concatenate([layout.start, goals, *(body.path.points[:60, 0] for body in layout.obstacles)])[:, :2]
    girths = [np.full(min(len(body.path.times), 60), _girth(body.shape, body.half_size)) for body in layout.obstacles]
    needed = np.concatenate([np.zeros(len(layout.start) + len(goals)), *girths])
    needed += _girth(obstacle.shape, half_size) + max(_PASSAGE, 2 * scenario.drones.radius + 0.4)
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
    if not scenario.planar:
        center[2] += rng.uniform(-0.4, 0.4)
    if not obstacle.speed:
        return Body(obstacle.shape, half_size, still(center[None]))
    times = knot_times(end)
    swing = _SWEEP * np.sin(obstacle.speed / _SWEEP * times + rng.uniform(0, math.tau))
    return Body(obstacle.shape, half_size, Paths(times, (center + swing[:, None] * across)[:, None]))


def _girth(shape: str, half_size: Array) -> float:
    return float(np.hypot(*half_size[:2]) if shape == "box" else half_size[0])
