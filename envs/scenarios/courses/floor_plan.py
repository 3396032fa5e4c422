"""A course seen from above, and the parts that the courses share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.layout import Body, Paths, start_spacing
from flockopt.envs.scenarios.schema import Course
from flockopt.geometry.solids import Solid

WALL = 0.1  # m; thickness


class Brief(NamedTuple):
    """What a course is drawn for."""

    course: Course
    drones: int
    radius: float  # of a drone
    reach: float  # from the formation's centre to its farthest offset
    duration: float
    height: float  # of the walls

    @property
    def spacing(self) -> float:
        return start_spacing(self.radius)


class Wall(NamedTuple):
    west: float
    south: float
    east: float
    north: float


class Part(NamedTuple):
    """A piece of a course, and its centre."""

    solid: Solid
    center: tuple[float, float, float]


def block(size: tuple[float, float, float], x: float = 0.0, y: float = 0.0, bottom: float = 0.0) -> Part:
    return Part(Solid.box(size), (x, y, bottom + size[2] / 2))


def post(radius: float, height: float | None = None, x: float = 0.0, y: float = 0.0) -> Part:
    """It stands on the floor, and is endless unless it has a height."""
    return Part(Solid.cylinder(radius, height), (x, y, (height or 0.0) / 2))


def ball(radius: float, height: float) -> Part:
    return Part(Solid.sphere(radius), (0.0, 0.0, height))


class Person(NamedTuple):
    radius: float
    path: Paths  # with points (S, 1, 2)


class FloorPlan(NamedTuple):
    low: Array  # (2,) the inner corners of the enclosing walls
    high: Array
    start: Array | None = None  # (N, 2); without it, starts and targets are drawn in the free space
    targets: Paths | None = None  # with points (S, N, 2)
    walls: Sequence[Wall] = ()
    pillars: Sequence[Array] = ()  # x, y, radius
    people: Sequence[Person] = ()
    bodies: Sequence[Body] = ()  # whatever has a height and a heading of its own


def enclosure(low: Array, high: Array) -> list[Wall]:
    """The four walls around a rectangle."""
    west, south = low
    east, north = high
    return [
        Wall(west - WALL, south - WALL, west, north + WALL),
        Wall(east, south - WALL, east + WALL, north + WALL),
        Wall(west, south - WALL, east, south),
        Wall(west, north, east, north + WALL),
    ]


class StartGrid(NamedTuple):
    """A grid of places for drones to start or end on, with its margins. It runs east from x = 0, centred on y = 0."""

    rows: int
    columns: int
    spacing: float

    @classmethod
    def holding(cls, drones: int, spacing: float, least_breadth: float) -> "StartGrid":
        """An apron with two places for each drone, and at least this broad."""
        columns = max(math.ceil(least_breadth / spacing) - 1, math.ceil(math.sqrt(2 * drones)))
        return cls(max(math.ceil(2 * drones / columns), 2), columns, spacing)

    @property
    def depth(self) -> float:
        return (self.rows + 1) * self.spacing

    @property
    def breadth(self) -> float:
        return (self.columns + 1) * self.spacing

    def draw(self, drones: int, rng: np.random.Generator) -> Array:
        """Distinct places (drones, 2), a little off the grid."""
        row, column = np.divmod(rng.permutation(self.rows * self.columns)[:drones], self.columns)
        places = self.spacing * np.column_stack([row + 1, column - (self.columns - 1) / 2])
        return places + rng.uniform(-0.05, 0.05, places.shape)


def trade_sides(apron: StartGrid, drones: int, length: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Starts and goals on aprons west of x = 0 and east of x = `length`. Every other drone flies east."""
    west = apron.draw(drones, rng) * (-1, 1)
    east = apron.draw(drones, rng) + np.array([length, 0.0])
    eastbound = (np.arange(drones) % 2 == 0)[:, None]
    return np.where(eastbound, west, east), np.where(eastbound, east, west)
