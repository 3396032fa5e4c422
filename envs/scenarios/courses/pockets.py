"""`pocket` and `pursuit`: the straight way leads into a dead end, and the real one round it."""

import math

import numpy as np

from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, StartGrid, Wall
from flockopt.envs.scenarios.layout import Paths, knot_times, still

_LOOP = 0.8  # m; radius of the circle on which the pursued targets end up
_SPREAD = 0.5  # m; how far they stray from their centre


def pocket(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    walls, apron, side = _dead_end(brief, rng)
    behind = walls[0].east
    start = apron.draw(brief.drones, rng) * (-1, 1) - (brief.spacing, 0.0)
    goal = apron.draw(brief.drones, rng) + np.array([behind, 0.0])
    low = np.array([-apron.depth - brief.spacing, -side])
    high = np.array([behind + apron.depth, side])
    return FloorPlan(low, high, start, still(goal), walls)


def pursuit(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    """The targets fly into the pocket and through its back wall, then circle behind it."""
    walls, apron, side = _dead_end(brief, rng)
    start = apron.draw(brief.drones, rng) * (-1, 1) - (brief.spacing, 0.0)
    clear = brief.reach + brief.radius + 0.6  # from the targets' centre to the walls, once it circles
    first = -brief.spacing - apron.depth / 2
    turn = walls[0].east + clear + _LOOP
    times = knot_times(brief.duration)
    flown = first + brief.course.speed * times
    angle = np.maximum(flown - turn, 0.0) / _LOOP
    x = np.minimum(flown, turn) + _LOOP * np.sin(angle)
    y = rng.choice((-1, 1)) * _LOOP * (1 - np.cos(angle))
    phase = rng.uniform(0, math.tau, brief.drones) + rng.uniform(-0.2, 0.2, brief.drones) * times[:, None]
    around = _SPREAD * np.stack([np.cos(phase), np.sin(phase)], axis=-1)
    targets = np.column_stack([x, y])[:, None] + around - around.mean(axis=1, keepdims=True)
    side = max(side, 2 * _LOOP + clear)
    low = np.array([-apron.depth - brief.spacing, -side])
    high = np.array([turn + _LOOP + clear, side])
    return FloorPlan(low, high, start, Paths(times, targets), walls)


def _dead_end(brief: Brief, rng: np.random.Generator) -> tuple[list[Wall], StartGrid, float]:
    """The walls of a pocket that opens to the west at x = 0, back wall first; an apron; half the room's breadth."""
    width = brief.course.opening
    depth = (brief.course.length or 2.5) * rng.uniform(1.0, 1.1)
    south = width * (rng.uniform(-0.1, 0.1) - 0.5)
    north = south + width
    walls = [
        Wall(depth, south - WALL, depth + WALL, north + WALL),
        Wall(0.0, south - WALL, depth, south),
        Wall(0.0, north, depth, north + WALL),
    ]
    apron = StartGrid.holding(brief.drones, brief.spacing, width)
    return walls, apron, max(apron.breadth / 2, 0.6 * width + WALL + brief.spacing * rng.uniform(1.6, 2.4))
