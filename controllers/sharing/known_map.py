"""What `watch` and `assign` ask of a drone's map: sight lines, free places, and the lengths of ways.

No other module of those controllers knows how a map is stored.
"""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.geometry.known import known_scene
from flockopt.geometry.queries import SceneArrays, is_crossed, nearest
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import allocate
from flockopt.geometry.shapes import crosses, rotate, surface
from flockopt.geometry.solids import Solid
from flockopt.kernel import Vec, by_address, inlined, load, load4, sub, subroutine
from flockopt.team import Team

_CLEARANCE = 0.2  # m; between a free place and an obstacle
_FIELDS = ("mask", "shape", "center", "half_size", "rotation")
_UNTURNED = np.zeros((0, 0, 4), np.float32)


@by_address
class KnownMap(NamedTuple):
    """The still obstacles that each row knows."""

    mask: Array
    shape: Array
    center: Array
    half_size: Array
    rotation: Array  # empty if none is turned
    files: SceneArrays  # the obstacles that were read from files, each in its own frame
    file_of: Array  # for each obstacle up to the last of those, its place among them, or -1

    @classmethod
    def of(cls, team: Team, known: Observation) -> Self:
        """From `Controller.known_obstacles`."""
        mask, shape, center, half_size = (known[f"map_{field}"] for field in _FIELDS[:-1])
        rotation = known.get("map_rotation", _UNTURNED)
        return cls(mask, shape, center, half_size, rotation, *_files(team.compounds))


@lru_cache(maxsize=2)
def _files(compounds: tuple[tuple[int, Any], ...]) -> tuple[SceneArrays, Array]:
    numbers = [number for number, _ in compounds]
    file_of = np.full(max(numbers, default=-1) + 1, -1)
    file_of[numbers] = np.arange(len(numbers))
    return allocate([Solid.of(compound) for _, compound in compounds], 1), file_of


@inlined
def _in_frame(known: KnownMap, row: int, m: int, point: Vec) -> Vec:
    apart = sub(point, load(known.center[row, m]))
    if not len(known.rotation):
        return apart
    x, y, z, w = load4(known.rotation[row, m], 0)
    return rotate((x, y, z, -w), apart)


@inlined
def _file(known: KnownMap, m: int) -> int:
    return known.file_of[m] if m < len(known.file_of) else -1


@subroutine
def is_blocked(known: KnownMap, row: int, start: Vec, end: Vec) -> bool:
    """Whether the straight line meets an obstacle that `row` knows."""
    for m in range(known.mask.shape[1]):
        if not known.mask[row, m]:
            continue
        first = _in_frame(known, row, m, start)
        step = sub(_in_frame(known, row, m, end), first)
        if _file(known, m) >= 0:
            if is_crossed(known.files, known.files.solids[0, _file(known, m)], first, step):
                return True
        elif crosses(known.shape[row, m], load(known.half_size[row, m]), first, step):
            return True
    return False


@subroutine
def is_free(known: KnownMap, row: int, point: Vec) -> bool:
    """Whether a drone can hover there, as far as `row` knows."""
    for m in range(known.mask.shape[1]):
        if not known.mask[row, m]:
            continue
        apart = _in_frame(known, row, m, point)
        size = load(known.half_size[row, m])
        gap = _CLEARANCE
        if _file(known, m) >= 0:
            gap = nearest(known.files, known.files.solids[0, _file(known, m)], apart, _CLEARANCE)[0]
        elif abs(apart[0]) < size[0] + _CLEARANCE and abs(apart[1]) < size[1] + _CLEARANCE:
            gap = surface(known.shape[row, m], size, apart)[0]
        if gap < _CLEARANCE:
            return False
    return True


class WayLengths:
    """The lengths of the ways round known obstacles. Rows with the same map share a roadmap."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._roadmaps: dict[bytes, Roadmap] = {}
        self._last: dict[int, tuple[tuple[int, bytes, bytes], Array]] = {}

    def between(self, known: KnownMap, row: int, starts: Array, goals: Array, height: float) -> Array:
        """From each start to each goal, (A, B), in level flight at `height`. Infinite where `row` knows of no way."""
        if not (mask := known.mask[row] > 0).any():
            return np.linalg.norm(starts[:, None] - goals, axis=2)
        keys = {f"map_{field}": array for field in _FIELDS if len(array := getattr(known, field))}
        height = round(2 * height) / 2  # so that hovering does not make a new roadmap
        key = b"".join(array[row, mask].tobytes() for array in keys.values()) + np.array(height).tobytes()
        question = (hash(key), starts.tobytes(), goals.tobytes())
        if row not in self._last or self._last[row][0] != question:
            if key not in self._roadmaps:
                if len(self._roadmaps) > 2 * len(known.mask):
                    self._roadmaps.clear()
                self._roadmaps[key] = Roadmap(known_scene(self._team, keys, row), self._team.radius, height)
            self._last[row] = question, self._roadmaps[key].distances(starts, goals)
        return self._last[row][1].copy()
