"""`house`: furnished rooms between skewed walls, joined by doors and windows."""

import math
from collections.abc import Callable

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, Part, ball, block, post
from flockopt.envs.scenarios.courses.maze import spanning_tree
from flockopt.envs.scenarios.layout import Body, still
from flockopt.geometry.solids import turned

HEIGHT = 2.5  # m; at least
_ROOM = 4.0  # m; the side of a room, before its corners are moved
_SKEW = 0.15  # of that side; how far a corner is moved
_DOOR = (0.02, 2.0)  # m; the heights between which a wall is open
_WINDOW = (1.1, 2.0)
_NO_OPENING = (2.0, 2.0)
_JAMB = 0.5  # m; the least wall beside an opening
_KEPT_CLEAR = 0.7  # m; from an opening's middle to any furniture
_TRIES = 100


def house(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    """Doors join all rooms. Every other inner wall has a door, a window or neither. It draws no starts or targets."""
    columns = brief.course.cells or 3
    rows = max(columns - 1, 1)
    side = max(_ROOM, 2 * (brief.course.opening + 2 * _JAMB))
    corners = side * np.indices((columns + 1, rows + 1), float).transpose(1, 2, 0)
    corners[1:-1, :, 0] += side * rng.uniform(-_SKEW, _SKEW, (columns - 1, rows + 1))
    corners[:, 1:-1, 1] += side * rng.uniform(-_SKEW, _SKEW, (columns + 1, rows - 1))
    rooms = [(i, j) for i in range(columns) for j in range(rows)]
    doors = spanning_tree(rooms, rng)
    bodies: list[Body] = []
    taken = []  # x, y and radius of the discs that furniture keeps out of
    for i, j in rooms:
        for other in (room for room in ((i + 1, j), (i, j + 1)) if room in rooms):
            gap = _DOOR if ((i, j), other) in doors else (_DOOR, _WINDOW, _NO_OPENING)[rng.integers(3)]
            wall, middle = _wall(corners[other], corners[i + 1, j + 1], brief.course.opening, gap, brief.height, rng)
            bodies += wall
            taken.append([*middle, _KEPT_CLEAR])
    for i, j in rooms:
        outline = corners[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]]
        for piece, by_a_wall in _FURNITURE:
            bodies += _furnish(piece(rng), by_a_wall, outline, taken, rng)
    return FloorPlan(np.zeros(2), side * np.array([columns, rows]), bodies=bodies)


def _wall(
    start: Array, end: Array, width: float, gap: tuple[float, float], height: float, rng: np.random.Generator
) -> tuple[list[Body], Array]:
    """The wall beside, under and over an opening, and the opening's middle."""
    length = float(np.linalg.norm(end - start))
    left = rng.uniform(_JAMB, length - _JAMB - width)
    right = left + width
    spans = [(0, left, 0, height), (right, length, 0, height), (left, right, 0, gap[0]), (left, right, gap[1], height)]
    parts = [block((b - a, WALL, high - low), (a + b) / 2, 0.0, low) for a, b, low, high in spans]
    heading = math.atan2(*(end - start)[::-1])
    return _placed(parts, start, heading), start + (end - start) * (left + right) / 2 / length


def _placed(parts: list[Part], origin: Array, heading: float) -> list[Body]:
    turn = np.array([[math.cos(heading), -math.sin(heading)], [math.sin(heading), math.cos(heading)]])
    rotation = turned(math.degrees(heading))
    return [
        Body(solid.rotated(rotation), still(np.array([[*(origin + turn @ center[:2]), center[2]]])))
        for solid, center in parts
    ]


def _furnish(parts: list[Part], by_a_wall: bool, outline: Array, taken: list, rng: np.random.Generator) -> list[Body]:
    """The piece at the first of some random places that is clear, or else at the clearest. Its back is its -y."""
    bounds = np.vstack([solid.bounds() + center for solid, center in parts])[:, :2]
    radius = float(np.linalg.norm(bounds, axis=1).max())
    edge = rng.integers(4, size=_TRIES)
    along = (np.roll(outline, -1, axis=0) - outline)[edge]
    length = np.linalg.norm(along, axis=1, keepdims=True)
    if by_a_wall:
        inward = along[:, ::-1] * (-1, 1) / length
        distance = radius + 0.2 + rng.random((_TRIES, 1)) * (length - 2 * radius - 0.4)
        places = outline[edge] + distance * along / length + (WALL / 2 - bounds[:, 1].min()) * inward
        headings = np.arctan2(along[:, 1], along[:, 0])
    else:
        middle = outline.mean(axis=0)
        places = middle + rng.uniform(0, 0.45, (_TRIES, 1)) * (outline[edge] + rng.random((_TRIES, 1)) * along - middle)
        headings = rng.uniform(0, math.tau, _TRIES)
    discs = np.reshape(taken, (-1, 3))
    room = (np.linalg.norm(places[:, None] - discs[:, :2], axis=2) - discs[:, 2] - radius).min(axis=1)
    best = np.minimum(room, 0.0).argmax()
    taken.append([*places[best], radius])
    return _placed(parts, places[best], headings[best])


def _cupboard(rng: np.random.Generator) -> list[Part]:
    return [block((rng.uniform(0.8, 1.3), rng.uniform(0.35, 0.6), rng.uniform(1.4, 2.1)))]


def _sofa(rng: np.random.Generator) -> list[Part]:
    length = rng.uniform(1.0, 1.7)
    return [block((length, 0.55, 0.45), y=0.1), block((length, 0.2, 0.85), y=-0.275)]


def _table(rng: np.random.Generator) -> list[Part]:
    length = rng.uniform(0.9, 1.4)
    width = rng.uniform(0.6, 0.8)
    legs = [post(0.03, 0.71, x * (length / 2 - 0.06), y * (width / 2 - 0.06)) for x in (-1, 1) for y in (-1, 1)]
    return [block((length, width, 0.04), bottom=0.71), *legs]


def _floor_lamp(rng: np.random.Generator) -> list[Part]:
    height = rng.uniform(1.3, 1.7)
    return [post(0.02, height), ball(0.16, height)]


_FURNITURE: tuple[tuple[Callable[[np.random.Generator], list[Part]], bool], ...] = (
    (_cupboard, True),
    (_sofa, True),
    (_table, False),
    (_floor_lamp, False),
)
