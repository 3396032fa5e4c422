"""What every reader returns: a room, its boxes and the drones' trips, in metres."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.boxes import boxes_of_cells

CELL = 0.5  # m; the side of a grid cell, unless the user gives one
ALTITUDE, CEILING = 1.0, 2.0  # m; of a map that has no heights


class Trip(NamedTuple):
    start: tuple[float, ...]
    goal: tuple[float, ...]
    source: str
    """The file and line that list it."""


@dataclass
class Instance:
    room: Array
    """The lowest and highest corner, (2, 3)."""
    boxes: Array
    """The lowest and highest corner of each, (B, 2, 3)."""
    trips: list[Trip] = field(default_factory=list)
    cell: float | None = None
    """The side of the cells on whose centres drones start and end, if the map has such."""
    planar: bool = True
    settings: dict[str, Any] = field(default_factory=dict)
    """The scenario settings that the source fixes."""


def of_cells(blocked: Array, cell: float, origin: tuple[float, float] = (0.0, 0.0)) -> Instance:
    """The room of a grid. `blocked[i, j]` is the i-th cell along x and the j-th along y."""
    x, y = (origin[axis] + cell * np.arange(blocked.shape[axis] + 1) for axis in range(2))
    room = np.array([[x[0], y[0], 0.0], [x[-1], y[-1], CEILING]])
    return Instance(room, boxes_of_cells(blocked, x, y, 0.0, CEILING))


def cell_center(i: int, j: int, cell: float) -> tuple[float, float, float]:
    return (i + 0.5) * cell, (j + 0.5) * cell, ALTITUDE
