"""The space that a drone can reach among any obstacles, as the connected cells of a grid."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.geometry.scene import Scene

_MOST_CELLS = 300_000
_ROOMY = 0.2  # m; distances are measured up to this far beyond the clearance
_TRIED = 500  # cells near a point, of which the nearest in plain view is its own


class FreeSpace:
    """The cells of `room` (2, 3) that keep `clearance` from the scene and the room's sides, and are connected.

    A room with no height is a level slice. Of several connected parts, the largest is kept that is at one of the
    `anchors` (A, 3), or the largest of all. The cells are `pitch` apart, or more in a large room.
    """

    def __init__(self, scene: Scene, room: Array, clearance: float, pitch: float, anchors: Array) -> None:
        self.scene = scene
        extent = room[1] - room[0]
        spanned = extent[extent > 0]
        self.pitch = max(pitch, float(spanned.prod() / _MOST_CELLS) ** (1 / len(spanned)))
        self.clearance = max(clearance, 0.55 * self.pitch)  # so that no wall slips between two free cells
        counts = np.where(extent > 0, (extent - 2 * clearance) // self.pitch + 1, 1).clip(0).astype(int)
        axes = [
            middle + self.pitch * (np.arange(n) - (n - 1) / 2) for middle, n in zip(room.mean(0), counts, strict=True)
        ]
        cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        distance = scene.distance(cells, self.clearance + 2 * _ROOMY)
        part = scipy.ndimage.label((distance >= self.clearance).reshape(counts))[0].ravel()
        free = np.flatnonzero(part)
        sizes = np.bincount(part[free], minlength=2)
        anchored = [part[free[self._nearest(cells[free], anchor)]] for anchor in anchors if len(free)]
        chosen = max(anchored or range(1, len(sizes)), key=lambda k: sizes[k])
        self._kept = (part == chosen).reshape(counts)
        self.cells = cells[part == chosen]
        self.is_roomy = distance[part == chosen] >= self.clearance + _ROOMY
        """Which cells have room to spare."""

    def nearest(self, point: Array) -> int:
        """The cell nearest to `point`, in plain view of it if one is."""
        return self._nearest(self.cells, point)

    def reaches(self, points: Array) -> Array:
        """Whether each point is beside a cell, with nothing in between."""
        if not len(self.cells):
            return np.zeros(len(points), bool)
        distance, cell = scipy.spatial.KDTree(self.cells).query(points)
        return (distance < self.clearance + 2 * self.pitch) & ~self.scene.blocked(points, self.cells[cell])

    def by_distance(self, cell: int) -> Array:
        """Every cell, in the order of the steps that it takes from this one."""
        return scipy.sparse.csgraph.breadth_first_order(self._graph, cell, return_predecessors=False)

    def way(self, start: int, goal: int) -> Array:
        """The corners (L, 3) of a short way between two cells, ends included: a breadth-first path, pulled taut."""
        towards = scipy.sparse.csgraph.breadth_first_order(self._graph, goal)[1]
        path = [start]
        while path[-1] != goal:
            path.append(towards[path[-1]])
        ahead = self.cells[path]
        corners = [ahead[0]]
        while len(ahead := ahead[1:]):
            gaps = self.scene.segment_distance(corners[-1], ahead, self.clearance)[0]
            ahead = ahead[np.flatnonzero(gaps >= 0.95 * self.clearance).max(initial=0) :]
            corners.append(ahead[0])
        return np.array(corners)

    def _nearest(self, cells: Array, point: Array) -> int:
        near = np.argsort(np.linalg.norm(cells - point, axis=1), kind="stable")[:_TRIED]
        return int(near[self.scene.blocked(point, cells[near]).argmin()])

    @cached_property
    def _graph(self) -> Any:
        index = np.where(self._kept, self._kept.cumsum().reshape(self._kept.shape) - 1, -1)
        rows = [np.moveaxis(index, axis, 0) for axis in range(3)]
        pairs = np.hstack([np.stack([row[:-1].ravel(), row[1:].ravel()]) for row in rows])
        pairs = pairs[:, (pairs >= 0).all(axis=0)]
        both = np.hstack([pairs, pairs[::-1]])
        return scipy.sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(len(self.cells),) * 2)
