"""What a task draws in the GUI, in videos and in plots."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array

LINE = 1
CIRCLE = 2
POINT = 3


class Mark(NamedTuple):
    """A line, a circle or a point to draw: one row of `State.marks`. Make one with `line`, `circle` or `point`.

    `kind` is 1, 2 or 3 in that order, and `drone` is whose colour to use, or -1. (`x0`, `y0`, `z0`) is the first
    point, and (`x1`, `y1`, `z1`) a line's other end. A circle's radius is `x1`.
    """

    kind: int
    drone: int
    x0: float
    y0: float
    z0: float
    x1: float = 0.0
    y1: float = 0.0
    z1: float = 0.0

    @classmethod
    def line(cls, start: ArrayLike, end: ArrayLike, drone: int = -1) -> Self:
        """From `start` to `end`, in metres. A point given as [x, y] lies on the floor."""
        return cls(LINE, drone, *_point(start), *_point(end))

    @classmethod
    def circle(cls, center: ArrayLike, radius: float, drone: int = -1) -> Self:
        """A level circle."""
        return cls(CIRCLE, drone, *_point(center), float(radius))

    @classmethod
    def point(cls, position: ArrayLike, drone: int = -1) -> Self:
        """A dot."""
        return cls(POINT, drone, *_point(position))


def _point(given: ArrayLike) -> tuple[float, float, float]:
    x, y, *rest = np.asarray(given, float).tolist()
    return x, y, rest[0] if rest else 0.0


def line_marks(starts: Array, ends: Array, drones: Array) -> Array:
    """Many lines at once, as rows of `State.marks`."""
    return np.column_stack([np.full(len(drones), LINE), drones, starts, ends])
