"""What is drawn over the bodies, as line segments that the GUI, videos, plots and pages all show alike.

Internal: `bench` and `scripts` may use the names in `__all__`.
"""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.marks import CIRCLE, LINE, POINT
from flockopt.envs.rendering.colors import LINK, MAPPED, TARGET, drone_colors
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.errors import InputError, plain_name, unknown
from flockopt.team import BOX, SPHERE

__all__ = [
    "LAYERS",
    "Insight",
    "Layers",
    "Moment",
    "Strokes",
    "caption",
    "check_layers",
    "chosen_layers",
    "overlay",
    "polylines",
    "present_targets",
    "target_colors",
    "targets_are_owned",
]

Layers = str | Collection[str]
LAYERS = ("slots", "goals", "routes", "ranges", "map", "marks", "links", "trails", "numbers", "heights")
_NEEDS = {  # the array of a rollout that a layer shows, and why it may lack it
    "slots": ("optimal_position", "the task has no known optimum"),
    "goals": ("goal", "this flight recorded no goals"),
    "routes": ("route", "this flight recorded no planner's routes"),
    "map": ("mapped", "this flight recorded no planner's map of obstacles"),
    "marks": ("marks", "the task drew none"),
}
_MOST_NUMBERS = 40  # drones; more numbers hide the flight


@dataclass(frozen=True)
class Insight:
    """What the ground truth does not hold: the team's intentions and its map. Each may be unknown."""

    goal: Array | None = None  # (N, 3)
    routes: Array | None = None  # (N, P, 3) the corners ahead of each drone, padded with NaN
    mapped: Array | None = None  # (E, 7) shape, centre and half size of each obstacle in some drone's map
    coverage: float | None = None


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
            array, reason = _NEEDS[word]
            if array not in recorded or np.isnan(recorded[array]).all():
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
    size = max(1.8 * moment.scenario.drones.radius, 2.4 * moment.dot)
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
    drones = moment.scenario.drones
    radii = {drones.sensing_range, drones.target_range or drones.sensing_range}
    return _joined(*(circles(_flying(moment.state), r, _own_colors(moment.state)) for r in sorted(radii)), opacity=0.55)


def _map(moment: Moment) -> Strokes:
    """The outline of each mapped obstacle, as near to the team's height as the obstacle reaches."""
    if moment.insight.mapped is None:
        return _joined()
    shape, center, half = np.split(moment.insight.mapped.astype(float), [1, 4], axis=1)
    box = shape[:, 0] == BOX
    reach = np.where(box, half[:, 2], np.where(shape[:, 0] == SPHERE, 0.0, np.inf))
    above = moment.state.position[:, 2].max() + moment.scenario.drones.radius
    center[:, 2] = np.clip(above, center[:, 2] - reach, center[:, 2] + reach)
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0], [-1, -1, 0]])
    colors = np.tile(MAPPED, (len(box), 1))
    boxes = polylines(center[box, None] + corners * np.nan_to_num(half[box, None], posinf=0), colors[box])
    return _joined(boxes, circles(center[~box], half[~box, 0], colors[~box], sides=20), width=2.0)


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
    size = max(0.6 * moment.scenario.drones.radius, moment.dot)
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
