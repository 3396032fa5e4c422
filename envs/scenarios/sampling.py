"""Drawing one episode's starts, paths and obstacles from a scenario."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.courses import draw_course
from flockopt.envs.scenarios.layout import (
    Body,
    Layout,
    Paths,
    center_of,
    free_pattern,
    knot_times,
    listed_obstacles,
    listed_path,
    listed_starts,
    points,
    raised,
    start_gaps,
    start_spacing,
    still,
    target_bodies,
)
from flockopt.envs.scenarios.roaming import Site, draw_roaming, listed_site
from flockopt.envs.scenarios.scattering import scatter_obstacles
from flockopt.envs.scenarios.schema import START_GAP, Settings
from flockopt.envs.scenarios.schema.paths import Target
from flockopt.errors import ScenarioError
from flockopt.kernel import ZERO, Vec, add, inlined, kernel, load, store, sub
from flockopt.team import DRONE_RADIUS, WAKE_RADIUS

_INDOORS = 1.2  # m; this near to the origin, every place is within a house, however it is turned
_SLOT_SPACING = 0.35  # m; between the places of the default formation


class _Curve(NamedTuple):
    """The way of the targets' centre. A wave is an amplitude, a frequency in rad/s and a phase."""

    speed: float
    heading: float
    turn: float  # rad/s
    wander: Vec  # a wave, of the heading
    altitude: float
    climb: Vec  # a wave, of the height


class _Orbits(NamedTuple):
    """Each target's circle round that centre, along which it bobs once."""

    radius: Array
    spin: Array  # rad/s
    phase: Array
    bob: float  # m
    bob_phase: Array


def draw(scenario: Settings, rng: np.random.Generator) -> Layout:
    """Every draw from one scenario has the same numbers of paths and waypoints."""
    offset = _offsets(scenario)
    targets = _followed(scenario, [target for target in scenario.targets if target.waypoints], offset)
    if scenario.course:
        start, targets, obstacles = _course(scenario, offset, targets, rng)
    else:
        start, targets, obstacles = _open_air(scenario, offset, targets, rng)
    layout = Layout(start, offset, targets, obstacles, still(np.zeros((1, 3))), scenario.planar)
    layout.guide = _guide(scenario, layout, rng)
    layout.scattered = scatter_obstacles(scenario, layout, rng)
    return layout


def _followed(scenario: Settings, entries: Sequence[schema.PathKeys], offset: Array) -> list[Paths]:
    """Listed paths. In a flight that is 3-D for other reasons, those on the ground are raised to `altitude`."""
    if not entries:
        return []
    altitude = scenario.altitude
    paths = [listed_path(entry, altitude) for entry in entries]
    for own in paths:
        if raised(scenario, own.points[:, 0]):
            own.points[..., 2] = altitude - offset[:, 2].min(initial=0.0)
    return paths


def _open_air(
    scenario: Settings, offset: Array, targets: list[Paths], rng: np.random.Generator
) -> tuple[Array, list[Paths], list[Body]]:
    if scenario.pattern in ("across", "stroll"):
        site = listed_site(scenario)
        start, drawn = draw_roaming(scenario, site, scenario.targets[0], _kept_together(scenario, offset), rng)
        return start, [drawn], list(site.obstacles)
    if scenario.pattern in ("flock", "ring"):
        targets = [_tour(scenario, rng)]
    center = center_of(targets, 0.0) if targets else np.zeros(3)
    obstacles = listed_obstacles(scenario)
    if scenario.drones.arrange == "formation" and not scenario.drones.start:
        start = _in_formation(scenario, obstacles, center, offset)
    else:
        start = _starts(scenario, obstacles + _standing_targets(scenario, targets), center, rng)
    if scenario.pattern == "opposite":
        targets = [still(2 * start.mean(axis=0) - start)]
    elif scenario.pattern == "shuffle":
        targets = [still(start[rng.permutation(len(start))])]
    return start, targets, obstacles


def _standing_targets(scenario: Settings, targets: list[Paths]) -> list[Body]:
    """The bodies of those targets that have one, where they are at first."""
    if not (solids := target_bodies(scenario)) or not targets:
        return []
    paths = [own._replace(points=own.points[:, [k]]) for own in targets for k in range(own.points.shape[1])]
    return [
        Body(solid, still(paths[k].at(0.0)[None] * (1, 1, 0) + (0, 0, solid.half_size[2])))
        for k, solid in solids.items()
    ]


def _course(
    scenario: Settings, offset: Array, targets: list[Paths], rng: np.random.Generator
) -> tuple[Array, list[Paths], list[Body]]:
    """Starts and targets that the scenario lists take the place of the course's own."""
    walls, start, drawn = draw_course(scenario, offset, rng)
    if start is None or drawn is None:
        start, drawn = draw_roaming(
            scenario,
            Site(scenario, walls, anchors=_ring(8, 0.0, _INDOORS) + np.array([0.0, 0.0, scenario.altitude])),
            _course_targets(scenario),
            _kept_together(scenario, offset),
            rng,
        )
    if scenario.drones.start:
        start = points(scenario.drones.start, scenario.altitude)
        gaps, nearest = start_gaps(scenario, walls, listed_starts(scenario))
        for i in np.flatnonzero((gaps < START_GAP) & (nearest >= 0)):
            raise ScenarioError(
                f"drones.start[{i}]: drone {i} starts inside obstacle {nearest[i]} of the course that this seed "
                "draws; move it, or let the course draw the starts"
            )
    return start, targets or [drawn], walls


def _course_targets(scenario: Settings) -> Target:
    assert scenario.course is not None
    given = scenario.course.model_fields_set
    walks = scenario.course.speed > 0 if "speed" in given else free_pattern(scenario) == "stroll"
    keys = {"pattern": "stroll", "speed": scenario.course.speed} if walks else {"pattern": "across"}
    return Target.model_validate(keys | {"count": scenario.course.targets})


def _kept_together(scenario: Settings, offset: Array) -> Array | None:
    """Where targets lie around their centre, if the team follows that centre, which must then stay in free space."""
    if scenario.task.in_formation:
        return offset
    if scenario.task.problem == "allocation":
        return _ring(scenario.num_drones, start_spacing(scenario.drones.radius))
    return None


def _unit(angle: Array | float) -> Array:
    unit = np.zeros((*np.shape(angle), 3))
    unit[..., 0] = np.cos(angle)
    unit[..., 1] = np.sin(angle)
    return unit


def _signs(rng: np.random.Generator, size: int | None = None) -> Any:
    """The same draws as `rng.integers(2, size=size)` makes, in a quarter of the time."""
    return 2.0 * (rng.random(size, np.float32) >= 0.5) - 1.0


def _ring(size: int, spacing: float, least_radius: float = 0.0, phase: Array | float = 0.0) -> Array:
    radius = max(least_radius, spacing / (2 * math.sin(math.pi / size))) if size > 1 else least_radius
    return radius * _unit(phase + math.tau * np.arange(size) / size)


@lru_cache(maxsize=16)
def _grid(side: int, spacing: float) -> Array:
    """The cells of a square grid around the origin, nearest first. Copy them before changing them."""
    cells = np.stack(np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2, [0.0]), axis=-1).reshape(-1, 3)
    return spacing * cells[np.argsort(np.linalg.norm(cells, axis=1), kind="stable")]


def _offsets(scenario: Settings) -> Array:
    size = scenario.num_drones
    radius = scenario.drones.radius
    if scenario.drones.formation:
        return points(scenario.drones.formation, 0.0)
    if not scenario.task.in_formation:
        return np.zeros((size, 3))
    wake = WAKE_RADIUS * radius / DRONE_RADIUS if scenario.conditions.downwash and not scenario.planar else 0.0
    return _default_formation(size, radius, scenario.planar, wake + 0.1).copy()


@lru_cache(maxsize=16)
def _default_formation(size: int, radius: float, planar: bool, least: float) -> Array:
    if size <= 16:
        slots = _ring(size, max(_SLOT_SPACING, 2 * radius + 0.15, least))
    else:
        slots = _grid(math.ceil(math.sqrt(size)), max(start_spacing(radius), least))[:size].copy()
    if not planar:
        slots[:, 2] = 0.2 * (np.arange(size) % 2)
    return slots - slots.mean(axis=0)


def _tour(scenario: Settings, rng: np.random.Generator) -> Paths:
    """Targets around a centre that moves at a constant speed on a smooth random curve."""
    target = scenario.targets[0]
    size = scenario.num_drones
    times = knot_times(scenario.duration)
    heading = math.tau * rng.random() if target.heading is None else target.heading
    turn = target.turn * _signs(rng)
    pace, wander_phase, climb_phase = rng.random(3).tolist()
    wander = (target.wander, 0.2 + (0.3 - 0.2) * pace, math.tau * wander_phase)
    curve = _Curve(target.speed, heading, turn, wander, scenario.altitude, (target.climb, 0.25, math.tau * climb_phase))
    if target.pattern == "ring":
        reach = _ring(size, start_spacing(scenario.drones.radius), target.spread)[0, 0]
        spin = np.full(size, 0.1 / max(reach, 0.5) * _signs(rng))
        phase = math.tau * rng.random() + math.tau * np.arange(size) / size
        orbits = _Orbits(np.full(size, reach), spin, phase, 0.0, phase)
    else:
        spin = (0.05 + (0.2 - 0.05) * rng.random(size)) * _signs(rng, size)
        phase, share, bob_phase = rng.random((3, size))
        radius = target.spread * (0.5 + 0.5 * share)
        orbits = _Orbits(radius, spin, math.tau * phase, 0.5 * target.climb, math.tau * bob_phase)
    places = np.empty((len(times), size, 3))
    _trace(curve, orbits, places)
    return Paths(times, places)


@inlined
def _wave(wave: Vec, time: float) -> float:
    amplitude, frequency, phase = wave
    return amplitude * math.sin(frequency * time + phase) if amplitude else 0.0


@kernel
def _trace(curve: _Curve, orbits: _Orbits, places: Array) -> None:
    """Where the targets are at each whole second. As array operations this would take a sixth of a reset."""
    size = places.shape[1]
    x = y = 0.0
    for second in range(len(places)):
        total = ZERO
        for k in range(size):
            angle = orbits.phase[k] + orbits.spin[k] * second
            height = _wave((orbits.bob, 1.0, orbits.bob_phase[k]), angle)
            around = (orbits.radius[k] * math.cos(angle), orbits.radius[k] * math.sin(angle), height)
            store(places[second, k], around)
            total = add(total, around)
        center = (x, y, curve.altitude + _wave(curve.climb, float(second)))
        mean = (total[0] / size, total[1] / size, total[2] / size)
        for k in range(size):
            store(places[second, k], sub(add(center, load(places[second, k])), mean))
        heading = curve.heading + curve.turn * (second + 0.5) + _wave(curve.wander, second + 0.5)
        x += curve.speed * math.cos(heading)
        y += curve.speed * math.sin(heading)


def _in_formation(scenario: Settings, obstacles: list[Body], center: Array, offset: Array) -> Array:
    """Each drone in its slot, around the targets' centre."""
    if len(offset) > 1 and not offset.any():
        raise ScenarioError(
            'drones.arrange: "formation" needs a formation; give drones.formation, or arrange otherwise'
        )
    height = scenario.altitude if scenario.planar or not center[2] else center[2]
    start = offset + np.array([center[0], center[1], height])
    gaps = start_gaps(scenario, obstacles, start)[0]
    if gaps.min() < START_GAP:
        raise ScenarioError(
            f"drones.arrange: the slot of drone {gaps.argmin()} is in an obstacle or outside the geofence at the "
            "start; move the targets, or arrange the drones otherwise"
        )
    return start


def _starts(scenario: Settings, obstacles: list[Body], center: Array, rng: np.random.Generator) -> Array:
    drones = scenario.drones
    size = scenario.num_drones
    spacing = start_spacing(scenario.drones.radius)
    if drones.start:
        return points(drones.start, scenario.altitude)
    center = np.array([center[0], center[1], scenario.altitude])
    is_open = not (obstacles or scenario.conditions.geofence)
    for attempt in range(6):
        if drones.arrange == "circle":
            cells = _ring(size, spacing, 2.0 + attempt, rng.uniform(0, math.tau))
            cells[:, :2] += rng.uniform(-0.05, 0.05, (size, 2))
        elif drones.arrange == "grid":
            cells = _grid(math.ceil(math.sqrt(size * 2**attempt)), spacing).copy()
        else:
            cells = _grid(math.ceil(math.sqrt(3 * size * 3**attempt)), spacing).copy()
            cells[:, :2] += 0.2 * rng.random((len(cells), 2)) - 0.1
        if not scenario.planar:
            cells[:, 2] = min(
                0.3, scenario.altitude / 3, max(scenario.altitude - drones.radius - START_GAP, 0)
            ) * rng.uniform(-1, 1, len(cells))
        cells += center
        free = cells if is_open else cells[start_gaps(scenario, obstacles, cells)[0] > 0.15]
        if any(obstacle.file for obstacle in scenario.obstacles):  # a mesh is hollow, and may have closed rooms
            near = tuple((center.round() if scenario.pattern else center).tolist())
            free = free[listed_site(scenario, near, anchored=not scenario.pattern).flown_space().reaches(free)]
        if len(free) >= size:
            return (
                free[rng.permutation(min(len(free), 3 * size))[:size]] if drones.arrange == "scatter" else free[:size]
            )
    raise ScenarioError(
        f"drones.count: found no room for {size} starts near the targets, clear of the obstacles and "
        "inside the geofence; list them under drones.start"
    )


def _guide(scenario: Settings, layout: Layout, rng: np.random.Generator) -> Paths:
    if (guide := scenario.guide) is None:
        return layout.guide
    if guide.waypoints:
        return (
            _followed(scenario, [guide], layout.offset)[0] if scenario.demand else listed_path(guide, scenario.altitude)
        )
    times = knot_times(scenario.duration)
    sway = (guide.sway or 0.0) * _unit(rng.uniform(0, math.tau) + 0.25 * _signs(rng) * times)
    return Paths(times, (layout.center(times) + sway)[:, None])
