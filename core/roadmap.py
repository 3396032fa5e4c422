"""Ways round upright obstacles, seen from above: a visibility graph of their corners.

Internal: shared by flockopt's packages.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.geometry import crosses, surface
from flockopt.kernel import Vec, add, by_address, inlined, kernel, load, sub
from flockopt.team import BOX, CYLINDER

MAX_OBSTACLES = 500
_SLACK = 0.95  # of the clearance; a line between two corners of one obstacle must count as clear
_SQUARE = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])
_OCTAGON = np.column_stack([f(np.arange(8) * math.pi / 4) for f in (np.cos, np.sin)]) / math.cos(math.pi / 8)


@by_address
class _Solids(NamedTuple):
    shape: Array
    center: Array
    half_size: Array
    margin: float


class Roadmap:
    """Shortest level ways that keep `clearance` from those of the obstacles that reach the given `height`."""

    def __init__(self, shape: Array, center: Array, half_size: Array, clearance: float, height: float) -> None:
        kept = (shape == CYLINDER) | (np.abs(center[:, 2] - height) < half_size[:, 2] + clearance)
        if kept.sum() > MAX_OBSTACLES:
            warnings.warn(f"distances ignore the obstacles, since there are more than {MAX_OBSTACLES}", stacklevel=2)
            kept[:] = False
        boxes = shape[kept] == BOX
        center = center[kept] * [1.0, 1.0, 0.0]
        half_size = half_size[kept].astype(float)
        self._solids = _Solids(np.where(boxes, BOX, CYLINDER), center, half_size, _SLACK * clearance)
        reach = half_size[:, None, :2] + clearance
        outlines = [
            center[of, None, :2] + reach[of] * outline for of, outline in ((boxes, _SQUARE), (~boxes, _OCTAGON))
        ]
        corners = np.concatenate([outline.reshape(-1, 2) for outline in outlines])
        self._corners = corners[self.gaps(corners) >= self._solids.margin]
        self._between = self._before = np.zeros((0, 0))
        if len(self._corners):
            lines = self._lines(self._corners, self._corners) + 1e-12
            graph = scipy.sparse.csr_array(np.where(np.isfinite(lines), lines, 0.0))
            self._between, self._before = scipy.sparse.csgraph.dijkstra(graph, return_predecessors=True)

    def gaps(self, points: Array) -> Array:
        """The level distance from each point to the nearest obstacle."""
        gaps = np.empty(len(points))
        _gaps(self._solids, _level(points), gaps)
        return gaps

    def distances(self, starts: Array, goals: Array) -> Array:
        """The length of the way from each start to each goal, (A, B), with any climb. Infinite where there is none."""
        lengths = self._lines(starts, goals)
        if len(self._corners) and not np.isfinite(lengths).all():
            reached = np.full((len(starts), len(self._corners)), math.inf)
            _relax(self._lines(starts, self._corners), self._between, reached)
            _relax(reached, self._lines(self._corners, goals), lengths)
        return np.hypot(lengths, starts[:, None, 2] - goals[:, 2]) if starts.shape[1] == 3 else lengths

    def way(self, start: Array, goal: Array) -> Array | None:
        """The corners of the shortest way, ends included, (L, 2). None if there is no way."""
        ends = np.array([start[:2], goal[:2]])
        if np.isfinite(self._lines(ends[:1], ends[1:])).all():
            return ends
        leaving, arriving = self._lines(ends, self._corners)
        lengths = leaving[:, None] + self._between + arriving
        if not np.isfinite(lengths).any():
            return None
        first, last = np.unravel_index(lengths.argmin(), lengths.shape)
        corners = [last]
        while corners[-1] != first:
            corners.append(self._before[first, corners[-1]])
        return np.vstack([ends[0], self._corners[corners[::-1]], ends[1]])

    def _lines(self, starts: Array, ends: Array) -> Array:
        lengths = np.empty((len(starts), len(ends)))
        _clear_lines(self._solids, _level(starts), _level(ends), lengths)
        return lengths


def _level(points: Array) -> Array:
    level = np.zeros((len(points), 3))
    level[:, :2] = points[:, :2]
    return level


@kernel
def _gaps(solids: _Solids, points: Array, gaps: Array) -> None:
    for i in range(len(points)):
        gaps[i] = math.inf
        for k in range(len(solids.shape)):
            size = (solids.half_size[k, 0], solids.half_size[k, 1], math.inf)
            gaps[i] = min(gaps[i], surface(solids.shape[k], size, sub(load(points[i]), load(solids.center[k])))[0])


@inlined
def _blocks(shape: int, size: Vec, margin: float, start: Vec, step: Vec) -> bool:
    """A way that begins or ends within the margin only has to miss the obstacle itself."""
    grown = add(size, (1.0, 1.0, 1.0), margin)
    nothing = (0.0, 0.0, 0.0)
    if not crosses(shape, grown, start, step):
        return False
    within_margin = crosses(shape, grown, start, nothing) or crosses(shape, grown, add(start, step), nothing)
    return not within_margin or crosses(shape, size, start, step)


@kernel
def _clear_lines(solids: _Solids, starts: Array, ends: Array, lengths: Array) -> None:
    for a in range(len(starts)):
        for b in range(len(ends)):
            step = sub(load(ends[b]), load(starts[a]))
            lengths[a, b] = math.sqrt(step[0] ** 2 + step[1] ** 2)
            for k in range(len(solids.shape)):
                start = sub(load(starts[a]), load(solids.center[k]))
                if _blocks(solids.shape[k], load(solids.half_size[k]), solids.margin, start, step):
                    lengths[a, b] = math.inf
                    break


@kernel
def _relax(first: Array, second: Array, lengths: Array) -> None:
    """Lower `lengths` to the min-plus product of the two legs."""
    for a in range(len(first)):
        for corner in range(first.shape[1]):
            if first[a, corner] < math.inf:
                for b in range(second.shape[1]):
                    lengths[a, b] = min(lengths[a, b], first[a, corner] + second[corner, b])
