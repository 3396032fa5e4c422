"""What `watch` and `assign` ask of a drone's map: sight lines, free places, and the lengths of ways.

No other module of those controllers knows how a map is stored.
"""

from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.geometry import crosses, surface
from flockopt.kernel import Vec, by_address, load, sub, subroutine
from flockopt.roadmap import Roadmap
from flockopt.team import Team

_CLEARANCE = 0.2  # m; between a free place and an obstacle


@by_address
class KnownMap(NamedTuple):
    """The still obstacles that each row knows."""

    mask: Array
    shape: Array
    center: Array
    half_size: Array

    @classmethod
    def of(cls, known: Observation) -> Self:
        """From `Controller.known_obstacles`."""
        return cls._make(known[f"map_{field}"] for field in cls._fields)


@subroutine
def is_blocked(known: KnownMap, row: int, start: Vec, end: Vec) -> bool:
    """Whether the straight line meets an obstacle that `row` knows."""
    for m in range(known.mask.shape[1]):
        apart = sub(start, load(known.center[row, m]))
        if known.mask[row, m] and crosses(known.shape[row, m], load(known.half_size[row, m]), apart, sub(end, start)):
            return True
    return False


@subroutine
def is_free(known: KnownMap, row: int, point: Vec) -> bool:
    """Whether a drone can hover there, as far as `row` knows."""
    for m in range(known.mask.shape[1]):
        apart = sub(point, load(known.center[row, m]))
        size = load(known.half_size[row, m])
        near = abs(apart[0]) < size[0] + _CLEARANCE and abs(apart[1]) < size[1] + _CLEARANCE
        if known.mask[row, m] and near and surface(known.shape[row, m], size, apart)[0] < _CLEARANCE:
            return False
    return True


class WayLengths:
    """The lengths of the ways round known obstacles. Rows with the same map share the work."""

    def __init__(self, team: Team) -> None:
        self._radius = team.radius
        self._roadmaps: dict[bytes, Roadmap] = {}

    def between(self, known: KnownMap, row: int, starts: Array, goals: Array, height: float) -> Array:
        """From each start to each goal, (A, B), in level flight at `height`. Infinite where `row` knows of no way."""
        if not (mask := known.mask[row] > 0).any():
            return np.linalg.norm(starts[:, None] - goals, axis=2)
        parts = [array[row, mask] for array in (known.shape, known.center, known.half_size)]
        height = round(2 * height) / 2  # so that hovering does not make a new roadmap
        key = b"".join(array.tobytes() for array in (*parts, np.array(height)))
        if key not in self._roadmaps:
            if len(self._roadmaps) > 2 * len(known.mask):
                self._roadmaps.clear()
            self._roadmaps[key] = Roadmap(parts[0], parts[1], parts[2], self._radius, height)
        return self._roadmaps[key].distances(starts, goals)
