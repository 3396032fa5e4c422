"""Shortest ways round a scene's solids: a visibility graph of the corners that `corners` finds.

Internal: shared by flockopt's packages.
"""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.geometry import corners
from flockopt.geometry.corners import EDGE, NORMAL, SLACK
from flockopt.geometry.queries import TREE, SceneArrays, distance_along, is_beyond, is_crossed, misses, nearest
from flockopt.geometry.scene import Scene, row_of
from flockopt.kernel import Vec, add, by_address, dot, inlined, kernel, load, norm, sub, subroutine

_ROUGH = 0.95  # of the clearance; a line between two rough corners of one solid must count as clear
_MOST_CORNERS = 30_000
_MOST_ROUGH_CORNERS = 4_000
_BLOCK = 2**22  # pairs tested in one call
_EVERYWHERE = np.array([[-math.inf] * 3, [math.inf] * 3])


@by_address
class _Obstacles(NamedTuple):
    scene: SceneArrays
    grown: Array  # (M, SOLID) what a way keeps out of
    rounding: Array  # (M,) and by how much


class Roadmap:
    """Shortest ways that keep `clearance` from the solids: level ones at `height`, or with None ways through space.

    By default boxes keep their sharp corners as they grow, which makes a small graph, and ways a few percent too long.
    `exact` ways, which those through space always are, are within half a percent. `room` is the lowest and highest
    corner of where a way may bend. A way that begins or ends too near a solid is let off.
    """

    def __init__(
        self, scene: Scene, clearance: float, height: float | None, *, exact: bool = False, room: Array = _EVERYWHERE
    ) -> None:
        self._height = height
        self._exact = exact or height is None
        self._clearance = clearance
        self._margin = clearance if self._exact else _ROUGH * clearance
        self._room = room
        placed = scene.placed()
        self._scene = Scene.of(placed)
        sharp = [not (self._exact or solid.compound) for solid, _ in placed]
        grown = self._scene.arrays.solids[0].copy()
        for k in np.flatnonzero(sharp):
            grown[k, :TREE] = row_of(placed[k][0].grown(self._margin), placed[k][1])
        self._obstacles = _Obstacles(self._scene.arrays, grown, np.where(sharp, 0.0, self._margin - 1e-6))

    @property
    def searchable(self) -> bool:
        """If not, the scene is too intricate. A way that is blocked then counts as straight, or if `exact` as NaN."""
        return self._corners is not None

    def gaps(self, points: Array) -> Array:
        """The distance from each point to the nearest solid."""
        return self._scene.distance(self._ends(points)[:, :NORMAL])

    def distances(self, starts: Array, goals: Array) -> Array:
        """The length of the way from each start to each goal, (A, B), with any climb. Infinite where there is none."""
        first, last = self._ends(starts), self._ends(goals)
        lengths = self._lines(first, last)
        blocked = np.flatnonzero(np.isinf(lengths).any(axis=1))
        if len(blocked) and self._corners is None:
            straight = np.linalg.norm(first[:, None, :NORMAL] - last[:, :NORMAL], axis=2)
            lengths = np.where(np.isinf(lengths), self._give_up(straight), lengths)
        elif len(blocked) and self._corners is not None:
            own = lengths[blocked]
            _relax(self._search(first[blocked])[0], self._lines(self._corners, last), own)
            lengths[blocked] = own
        level = self._height is not None and starts.shape[1] == 3
        return np.hypot(lengths, starts[:, None, 2] - goals[:, 2]) if level else lengths

    def way(self, start: Array, goal: Array) -> Array | None:
        """The corners of the shortest way, ends included, (L, 2) or in space (L, 3). None if none is found."""
        way = self.ways(start[None], goal[None])[0]
        return way if way is None or self._height is None else way[:, :2]

    def ways(self, starts: Array, goals: Array) -> list[Array | None]:
        """The same from each start to its own goal, each (L, 3). In space it is pulled taut along the edges."""
        first, last = self._ends(starts), self._ends(goals)
        found: list[Array | None] = [np.array([a[:NORMAL], b[:NORMAL]]) for a, b in zip(first, last, strict=True)]
        blocked = [k for k in range(len(first)) if np.isinf(self._lines(first[k : k + 1], last[k : k + 1])).any()]
        for k in blocked:
            found[k] = None
        if not blocked or self._corners is None or not (count := len(self._corners)):
            return found
        for group in np.array_split(blocked, math.ceil(len(blocked) * count / _BLOCK)):
            reached, before = self._search(first[group])
            for k, total, earlier in zip(group, reached + self._lines(last[group], self._corners), before, strict=True):
                if np.isfinite(total.min()):
                    route = [total.argmin()]
                    while earlier[route[0]] < count:
                        route.insert(0, earlier[route[0]])
                    path = np.vstack([first[k], self._corners[route], last[k]])
                    if self._height is None:
                        _tighten(self._obstacles, self._room, path, corners.SPACING, np.empty((len(path), 3)))
                    found[k] = path[:, :NORMAL]
        return found

    @cached_property
    def _corners(self) -> Array | None:
        try:
            if self._height is None:
                found = corners.in_space(self._scene, self._clearance, self._room)
            else:
                found = corners.in_plane(self._scene, self._clearance, self._height, self._exact)
        except corners.TooIntricateError:
            return None
        found = found[corners.is_free(self._scene, self._margin, self._room, found[:, :NORMAL])]
        return found if len(found) <= (_MOST_CORNERS if self._exact else _MOST_ROUGH_CORNERS) else None

    @cached_property
    def _tangents(self) -> Any:
        assert self._corners is not None
        count = len(self._corners)
        rows = max(_BLOCK // max(count, 1), 1)
        blocks = [self._lines(self._corners[k : k + rows], self._corners, k) for k in range(0, max(count, 1), rows)]
        return (half := scipy.sparse.vstack([_sparse(block) for block in blocks], format="csr")) + half.T

    def _search(self, starts: Array) -> tuple[Array, Array]:
        """From each start to each corner: the length of the way, and the corner before, which at first is no corner."""
        assert self._corners is not None
        count = len(self._corners)
        graph, leaving = self._tangents, _sparse(self._lines(starts, self._corners))
        pointers = np.concatenate([graph.indptr, leaving.indptr[1:] + graph.indptr[-1]])
        parts = np.concatenate([graph.data, leaving.data]), np.concatenate([graph.indices, leaving.indices]), pointers
        joined = scipy.sparse.csr_array(parts, shape=(count + len(starts),) * 2)
        found = scipy.sparse.csgraph.dijkstra(joined, indices=count + np.arange(len(starts)), return_predecessors=True)
        return np.ascontiguousarray(found[0][:, :count]), found[1]

    def _give_up(self, straight: Array) -> Array:
        if self._exact:
            return straight * math.nan
        warnings.warn(f"distances ignore the obstacles, which have over {_MOST_ROUGH_CORNERS:,} corners", stacklevel=3)
        return straight

    def _ends(self, points: Array) -> Array:
        if self._height is not None:
            points = np.column_stack([points[:, :2], np.full(len(points), self._height)])
        return corners.rows(points)

    def _lines(self, starts: Array, ends: Array, first: int = -1) -> Array:
        """The lengths of the clear lines, and infinity. If `starts` is `ends` from `first` on: each tangent, once."""
        lengths = np.full((len(starts), len(ends)), math.inf)
        _clear_lines(self._obstacles, starts, ends, first, lengths)
        return lengths


def _sparse(lengths: Array) -> Any:
    clear = lengths < math.inf
    pointers = np.concatenate([[0], clear.sum(axis=1).cumsum()]).astype(np.int32)
    return scipy.sparse.csr_array(
        (lengths[clear] + 1e-12, clear.nonzero()[1].astype(np.int32), pointers), lengths.shape
    )


@subroutine
def _blocks(obstacles: _Obstacles, k: int, start: Vec, step: Vec) -> bool:
    scene, grown, rounding = obstacles.scene, obstacles.grown[k], obstacles.rounding[k]
    if rounding > 0:
        least = distance_along(scene, grown, start, step, rounding)
        if least >= rounding:
            return False
        ends = min(nearest(scene, grown, start, rounding)[0], nearest(scene, grown, add(start, step), rounding)[0])
        return least < ends - 1e-6 or ends >= rounding
    if not is_crossed(scene, grown, start, step):
        return False
    too_near = min(nearest(scene, grown, start, 1.0)[0], nearest(scene, grown, add(start, step), 1.0)[0]) < 0
    return not too_near or is_crossed(scene, scene.solids[0, k], start, step)


@subroutine
def _blocker(obstacles: _Obstacles, start: Vec, end: Vec, likely: int) -> int:
    """A solid that blocks the segment, looking first at `likely`, or -1."""
    count = len(obstacles.rounding)
    step = sub(end, start)
    for turn in range(count):
        k = turn + likely - count * (turn + likely >= count)
        if not misses(obstacles.grown[k], start, step, obstacles.rounding[k]) and _blocks(obstacles, k, start, step):
            return k
    return -1


@inlined
def _is_tangent(corner: Array, along: Vec) -> bool:
    across = dot(along, along) - dot(along, load(corner, EDGE)) ** 2
    return dot(along, load(corner, NORMAL)) ** 2 <= corner[SLACK] ** 2 * across + 1e-12


@kernel
def _clear_lines(obstacles: _Obstacles, starts: Array, ends: Array, first: int, lengths: Array) -> None:
    for i in range(len(starts)):
        likely = 0
        for j in range(0 if first < 0 else first + i + 1, len(ends)):
            along = sub(load(ends[j]), load(starts[i]))
            if first < 0 or (_is_tangent(starts[i], along) and _is_tangent(ends[j], along)):
                blocker = _blocker(obstacles, load(starts[i]), load(ends[j]), likely)
                if blocker < 0:
                    lengths[i, j] = norm(along)
                else:
                    likely = blocker


@kernel
def _relax(first: Array, second: Array, lengths: Array) -> None:
    """Lower `lengths` to the min-plus product of the two legs."""
    for a in range(len(first)):
        for corner in range(first.shape[1]):
            if first[a, corner] < math.inf:
                for b in range(second.shape[1]):
                    lengths[a, b] = min(lengths[a, b], first[a, corner] + second[corner, b])


@kernel
def _tighten(obstacles: _Obstacles, room: Array, path: Array, step: float, best: Array) -> None:
    """Slide the corners of `path` along their edges, in ever smaller steps.

    Each pass lets every corner step back, stay or step on, and finds the best of all those paths.
    """
    length = math.inf
    while step > 1e-3:
        for move in range(3):
            best[0, move] = 0.0
        for k in range(1, len(path)):
            for move in range(3):
                best[k, move] = _best_leg(obstacles, room, path, best, k, move, step)[0]
        gain = length - best[-1, 1]
        length = best[-1, 1]
        move = 1
        for k in range(len(path) - 1, 0, -1):
            earlier = _best_leg(obstacles, room, path, best, k, move, step)[1]
            for a in range(3):
                path[k, a] += (move - 1) * step * path[k, EDGE + a]
            move = earlier
        if not gain > 1e-5:
            step /= 2


@subroutine
def _best_leg(
    obstacles: _Obstacles, room: Array, path: Array, best: Array, k: int, move: int, step: float
) -> tuple[float, int]:
    """The least length up to corner `k` after `move`, and the move of the corner before that gives it."""
    end = add(load(path[k]), load(path[k], EDGE), (move - 1) * step)
    least = math.inf
    choice = 1
    for a in range(3):
        if move != 1 and path[k, EDGE + a] and not room[0, a] <= end[a] <= room[1, a]:
            return least, choice
    if move != 1 and k < len(path) - 1 and _is_too_near(obstacles, end):
        return least, choice
    for earlier in (1, 0, 2):
        start = add(load(path[k - 1]), load(path[k - 1], EDGE), (earlier - 1) * step)
        length = best[k - 1, earlier] + norm(sub(end, start))
        if length < least and _blocker(obstacles, start, end, 0) < 0:
            least = length
            choice = earlier
    return least, choice


@inlined
def _is_too_near(obstacles: _Obstacles, point: Vec) -> bool:
    for k in range(len(obstacles.rounding)):
        rounding = obstacles.rounding[k]
        solid = obstacles.grown[k]
        near = not is_beyond(solid, point, (rounding, rounding, rounding))
        if near and nearest(obstacles.scene, solid, point, rounding)[0] < rounding:
            return True
    return False
