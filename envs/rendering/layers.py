"""What is drawn over the bodies, as line segments that the GUI, videos, plots and pages all show alike.

Internal: `bench` and `scripts` may use the names in `__all__`.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.marks import CIRCLE, LINE, POINT
from flockopt.envs.rendering.colors import LINK, MAPPED, TARGET, drone_colors
from flockopt.envs.rendering.cutting import clip
from flockopt.envs.rendering.drone_model import drone_radii
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.errors import InputError, plain_name, unknown
from flockopt.geometry.solids import Solid

__all__ = [
    "LAYERS",
    "Dots",
    "Insight",
    "Layers",
    "Moment",
    "Strokes",
    "by_drone",
    "caption",
    "check_layers",
    "chosen_layers",
    "dots",
    "overlay",
    "polylines",
    "present_targets",
    "target_colors",
    "targets_are_owned",
]

Layers = str | Collection[str]
GUI_LAYERS = ("slots", "goals", "routes", "ranges", "map", "marks", "links", "trails", "numbers", "heights", "scans")
LAYERS = (*GUI_LAYERS, "view")
_NEEDS = {  # the arrays of a rollout that a layer shows, and why it may lack them
    "slots": ("optimal_position", "the task has no known optimum"),
    "goals": ("goal", "this flight recorded no goals"),
    "routes": ("route", "this flight recorded no planner's routes"),
    "map": ("mapped occupied", "this flight recorded no planner's map of obstacles"),
    "marks": ("marks", "the task drew none"),
    "scans": ("scan_points", "the drones have no range sensor"),
}
FLOOR_HEIGHT = 0.06  # m; what lies wholly under it is a floor, and every picture has its own
_MOST_NUMBERS = 40  # drones; more numbers hide the flight


@dataclass(frozen=True)
class Insight:
    """What the ground truth does not hold: the team's intentions, what it senses, and added bodies' shapes."""

    goal: Array | None = None  # (N, 3)
    routes: Array | None = None  # (N, P, 3) the corners ahead of each drone, padded with NaN
    mapped: Array | None = None  # (E, 7) shape, centre and half size of each obstacle in some drone's map
    coverage: float | None = None
    occupied: Array | None = None  # (P, 4) a drone, and a surface point in its map; the oldest first
    scans: Array | None = None  # (P, 4) a drone, and a point of its latest scan
    bodies: Sequence[Solid] = ()  # those that were added to PyBullet, each in the frame of its `state.body_pose`


class Moment(NamedTuple):
    scenario: Scenario
    state: State
    insight: Insight
    dot: float
    """The radius in metres of a dot that is a few pixels wide."""


class Strokes(NamedTuple):
    segments: Array  # (L, 2, 3)
    colors: Array  # (L, 3) in [0, 1]
    width: float = 1.0  # pixels, in a picture 480 high
    opacity: float = 1.0


class Dots(NamedTuple):
    points: Array  # (P, 3)
    colors: Array  # (P, 3) in [0, 1]
    size: float = 1.0  # pixels, in a picture 480 high


def targets_are_owned(scenario: Scenario) -> bool:
    """Whether target k is drone k's own, and takes its colour."""
    return scenario.task.problem == "coupled" and len(scenario.targets) == scenario.num_drones


def target_colors(scenario: Scenario, count: int) -> Array:
    return drone_colors(np.arange(count)) if targets_are_owned(scenario) else np.tile(TARGET, (count, 1))


def present_targets(state: State) -> Array:
    """(K,) bool."""
    present = state.target_present
    return np.ones(len(state.target_position), bool) if present is None else np.asarray(present, bool)


def chosen_layers(layers: Layers, scenario: Scenario, links: bool) -> set[str]:
    """The scenario's usual layers, with those that `layers` names, and without those that it names as `no-...`."""
    usual = {
        "marks": True,
        "trails": True,
        "links": links,
        "numbers": scenario.num_drones <= _MOST_NUMBERS,
        "heights": not scenario.planar,
        "scans": bool(scenario.drones.range_sensor),
        "map": bool(scenario.drones.range_sensor),
        "view": bool(scenario.camera),
        "goals": scenario.task.problem in ("watch", "assignment"),
    }
    chosen = {name for name, on in usual.items() if on}
    for word in _words(layers):
        name = word.removeprefix("no-")
        named = set(LAYERS) if name == "all" else {name}
        chosen = chosen | named if word == name else chosen - named
    return chosen


def check_layers(layers: Layers, recorded: Mapping[str, Array] | None = None) -> None:
    """Refuse unknown names, and warn of each layer for which the `recorded` arrays of a flight hold nothing."""
    for word in _words(layers):
        if recorded is not None and word in _NEEDS:
            arrays, reason = _NEEDS[word]
            if all(name not in recorded or np.isnan(recorded[name]).all() for name in arrays.split()):
                warnings.warn(f"the layer {word} stays empty, because {reason}", stacklevel=3)


def _words(layers: Layers) -> list[str]:
    words = list(map(plain_name, layers.replace(",", " ").split() if isinstance(layers, str) else layers))
    for word in words:
        if word.removeprefix("no-") not in (*LAYERS, "all"):
            raise InputError(f"{unknown('layer', word, (*LAYERS, 'all'))}; with no- in front, it is switched off")
    return words


def caption(state: State, insight: Insight) -> str:
    """The clock, and how well the team is doing."""
    text = f"t = {state.time:.1f} s"
    misses = (state.position - state.optimal_position)[np.asarray(state.active, bool)]
    if len(misses) and np.isfinite(misses).all():
        error = np.sqrt(np.mean(np.sum(misses**2, axis=1)))
        text += f"    slot error {error:.2f} m" if error >= 0.9995 else f"    slot error {1e3 * error:.0f} mm"
    if insight.coverage is not None and np.isfinite(insight.coverage):
        text += f"    targets in sight {insight.coverage:.0%}"
    return text


def overlay(moment: Moment, layers: set[str]) -> dict[str, Strokes]:
    """Those of `layers` that consist of lines, the lowest first. One with nothing to show has no segments."""
    drawn = {name: draw(moment) for name, draw in _DRAW.items() if name in layers}
    return {name: _finite(strokes) for name, strokes in drawn.items()}


def by_drone(points: Array) -> Array:
    """Rows of a drone and a point, from points (N, K, 3) that are padded with NaN."""
    drone, k = np.nonzero(np.isfinite(points).all(axis=2))
    return np.column_stack([drone, points[drone, k]])


def dots(insight: Insight, layers: set[str], top: float = np.inf) -> dict[str, Dots]:
    """Those of `layers` that consist of points, the lowest first, each in its drone's colour.

    A point that several drones have mapped shows in the colour of the first. Points on the floor and above `top` would
    only veil the flight, and are left out.
    """

    def shown(rows: Array) -> Array:
        return rows[(rows[:, 3] > FLOOR_HEIGHT) & (rows[:, 3] < top)]

    drawn = {}
    if "map" in layers and insight.occupied is not None:
        rows = shown(insight.occupied)[::-1]
        drawn["map"] = Dots(rows[:, 1:], 1 - 0.6 * (1 - drone_colors(rows[:, 0])), 1.5)
    if "scans" in layers and insight.scans is not None:
        rows = shown(insight.scans)
        drawn["scans"] = Dots(rows[:, 1:], 0.9 * drone_colors(rows[:, 0]), 2.0)
    return drawn


def _finite(strokes: Strokes) -> Strokes:
    kept = np.isfinite(strokes.segments).all(axis=(1, 2))
    return strokes._replace(segments=strokes.segments[kept], colors=strokes.colors[kept])


def _joined(*parts: Strokes, width: float = 1.0, opacity: float = 1.0) -> Strokes:
    segments = np.concatenate([np.zeros((0, 2, 3)), *(part.segments for part in parts)])
    return Strokes(segments, np.concatenate([np.zeros((0, 3)), *(part.colors for part in parts)]), width, opacity)


def polylines(points: Array, colors: Array) -> Strokes:
    """Through the points (L, P, 3), each line in its colour (L, 3)."""
    segments = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3)
    return Strokes(segments, np.repeat(colors, points.shape[1] - 1, axis=0))


def circles(centers: Array, radii: Array | float, colors: Array, sides: int = 48) -> Strokes:
    """Level ones."""
    angles = np.linspace(0, 2 * np.pi, sides + 1)
    rim = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides + 1)])
    return polylines(centers[:, None] + np.reshape(radii, (-1, 1, 1)) * rim, colors)


def _lines(starts: Array, ends: Array, colors: Array) -> Strokes:
    return Strokes(np.stack([starts, ends], axis=1), colors)


def _own_colors(state: State) -> Array:
    return drone_colors(np.arange(len(state.position)))


def _flying(state: State) -> Array:
    """The positions, with NaN for a drone that has dropped out, so that nothing is drawn for it."""
    return np.where(np.asarray(state.active, bool)[:, None], state.position, np.nan)


def _slots(moment: Moment) -> Strokes:
    """A diamond at each drone's optimal place, and a line to it."""
    state = moment.state
    colors = _own_colors(state)
    size = np.maximum(1.8 * drone_radii(moment.scenario), 2.4 * moment.dot)
    diamonds = circles(state.optimal_position, size, colors, sides=4)
    return _joined(diamonds, _lines(_flying(state), state.optimal_position, colors), width=1.5)


def _goals(moment: Moment) -> Strokes:
    """A cross where each drone's controller wants it, and a dashed line to it."""
    if moment.insight.goal is None:
        return _joined()
    colors = _own_colors(moment.state)
    start = _flying(moment.state)
    goal = moment.insight.goal + 0 * start
    arms = 1.3 * moment.dot * np.array([[1, 1, 0], [1, -1, 0]])
    dashes = [
        _lines(start + k / 16 * (goal - start), start + (k + 1) / 16 * (goal - start), colors) for k in range(1, 16, 2)
    ]
    return _joined(*dashes, *(_lines(goal - arm, goal + arm, colors) for arm in arms), width=1.3, opacity=0.9)


def _routes(moment: Moment) -> Strokes:
    if moment.insight.routes is None:
        return _joined()
    points = np.concatenate([_flying(moment.state)[:, None], moment.insight.routes], axis=1)
    return _joined(polylines(points, _own_colors(moment.state)), width=2.2, opacity=0.55)


def _ranges(moment: Moment) -> Strokes:
    """How far each drone senses others and obstacles, and how far it sees targets."""
    scenario = moment.scenario
    sensing, seeing = (scenario.drones.each(key, scenario.num_drones) for key in ("sensing_range", "target_range"))
    if scenario.camera and scenario.task == "watch":  # its marks show the cones
        seeing = sensing
    radii = (sensing, np.where((seeing > 0) & (seeing != sensing), seeing, np.nan))
    return _joined(*(circles(_flying(moment.state), r, _own_colors(moment.state)) for r in radii), opacity=0.55)


def _map(moment: Moment) -> Strokes:
    """The outline of each mapped obstacle, as near to the team's height as the obstacle reaches."""
    if moment.insight.mapped is None or (moment.insight.occupied is not None and len(moment.insight.occupied)):
        return _joined()
    above = moment.state.position[:, 2].max() + moment.scenario.drones.radius
    outlines = [np.zeros((0, 2, 3))]
    for kind, x, y, z, *half_size in moment.insight.mapped.tolist():
        outline, reach = _outline(int(kind), *half_size)
        outlines.append(outline + np.array([x, y, min(max(above, z - reach), z + reach)]))
    segments = np.concatenate(outlines)
    return Strokes(segments, np.tile(MAPPED, (len(segments), 1)), width=2.0)


@lru_cache(maxsize=4096)
def _outline(kind: int, x: float, y: float, z: float) -> tuple[Array, float]:
    """The level section through a solid's centre, and how far the solid reaches above that."""
    solid = Solid(kind, (x, y, min(max(z, 0.01), 1e3)))
    vertices, faces = solid.mesh()
    return clip(vertices[faces], vertices[faces, 2] - 1e-6).edges, solid.extent[2]


def _marks(moment: Moment) -> Strokes:
    marks = moment.state.marks
    if marks is None:
        return _joined()
    lines, rings, points = (marks[marks[:, 0] == kind] for kind in (LINE, CIRCLE, POINT))
    return _joined(
        _lines(lines[:, 2:5], lines[:, 5:8], drone_colors(lines[:, 1])),
        circles(rings[:, 2:5], rings[:, 5], drone_colors(rings[:, 1])),
        *(circles(points[:, 2:5], r * moment.dot, drone_colors(points[:, 1]), sides=8) for r in (0.3, 0.7)),
        width=1.6,
        opacity=0.85,
    )


def _links(moment: Moment) -> Strokes:
    state = moment.state
    listener, slot = np.nonzero(state.links >= 0)
    pairs = np.unique(np.sort(np.column_stack([listener, state.links[listener, slot]]), axis=1), axis=0)
    return Strokes(state.position[pairs].reshape(-1, 2, 3), np.tile(LINK, (len(pairs), 1)), opacity=0.85)


def _heights(moment: Moment) -> Strokes:
    """A plumb line from each drone to a ring on the floor."""
    position = moment.state.position
    colors = _own_colors(moment.state)
    feet = position * (1, 1, 0) + (0, 0, 0.003)
    size = np.maximum(0.6 * drone_radii(moment.scenario), moment.dot)
    return _joined(_lines(position, feet, colors), circles(feet, size, colors, sides=12), opacity=0.7)


_DRAW: dict[str, Callable[[Moment], Strokes]] = {
    "map": _map,
    "heights": _heights,
    "ranges": _ranges,
    "links": _links,
    "routes": _routes,
    "marks": _marks,
    "goals": _goals,
    "slots": _slots,
}
