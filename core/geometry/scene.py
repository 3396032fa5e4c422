"""Solids at their places, and what Python may ask of them.

Internal: shared by flockopt's packages.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.geometry import hierarchy, rays
from flockopt.geometry.queries import (
    MOTION,
    MOVES,
    POSITION,
    SINCE,
    SOLID,
    TREE,
    SceneArrays,
    distance_along,
    is_beyond,
    misses,
    nearest,
    present_slots,
    solids_between,
)
from flockopt.geometry.shapes import PIECE, ROTATION
from flockopt.geometry.solids import Compound, Solid
from flockopt.kernel import ZERO, kernel, load, store, sub, vector_kernel

_OCTANTS = np.array([(x, y, z) for x in (-1.0, 1.0) for y in (-1.0, 1.0) for z in (-1.0, 1.0)])


@lru_cache(maxsize=2)
def _joined(compounds: tuple[Compound, ...]) -> tuple[dict[Compound, int], Array, Array]:
    """Each one's root, and the nodes and pieces of all."""
    if len(compounds) == 1:
        return {compounds[0]: hierarchy.ROOT}, *compounds[0].tree
    nodes, pieces = [np.zeros((0, hierarchy.NODE))], [np.zeros((0, PIECE))]
    roots = {}
    for compound in compounds:
        before = sum(map(len, nodes)), sum(map(len, pieces))
        roots[compound] = before[0] + hierarchy.ROOT
        nodes.append(hierarchy.moved(compound.tree[0], *before))
        pieces.append(compound.tree[1])
    return roots, np.concatenate(nodes), np.concatenate(pieces)


def row_of(solid: Solid, center: Iterable[float] = ZERO) -> tuple[float, ...]:
    """The columns before `TREE` of a solid that stands still for ever."""
    return (*solid.piece(), *center, *ZERO, *solid.extent, 0.0, *ZERO, -math.inf, math.inf)


def allocate(solids: Sequence[Solid], worlds: int) -> SceneArrays:
    """Room for so many worlds, each of which holds these solids at the origin. A compound is stored once for all."""
    roots, *trees = _joined(tuple(dict.fromkeys(solid.compound for solid in solids if solid.compound)))
    present = np.array([len(solids), *range(len(solids))], np.int32)
    scene = SceneArrays(np.zeros((worlds, len(solids), SOLID)), np.tile(present, (worlds, 1)), *trees)
    reshape(scene, slice(None), solids)
    scene.solids[..., TREE] = [roots[solid.compound] if solid.compound else 0 for solid in solids]
    return scene


def extended(scene: SceneArrays, kept: int, solids: Sequence[Sequence[Solid]]) -> SceneArrays:
    """Its first `kept` solids as they stand, and after them the rest of each world's `solids`, not yet there."""
    roots, *trees = _joined(tuple(dict.fromkeys(solid.compound for own in solids for solid in own if solid.compound)))
    table = np.zeros((len(solids), max(scene.solids.shape[1], *map(len, solids)), SOLID))
    table[:, :kept] = scene.solids[:, :kept]
    for rows, own in zip(table, solids, strict=True):
        rows[kept : len(own), :TREE] = np.reshape(list(map(row_of, own[kept:])), (-1, TREE))
        rows[: len(own), TREE] = [roots[solid.compound] if solid.compound else 0 for solid in own]
    table[:, kept:, SINCE] = math.inf
    return SceneArrays(table, np.pad(scene.present, ((0, 0), (0, table.shape[1] - scene.solids.shape[1]))), *trees)


def reshape(scene: SceneArrays, w: int | slice, solids: Sequence[Solid]) -> None:
    """Give the first solids of world `w` these shapes, at rest at the origin. A compound may only be turned."""
    if solids:
        scene.solids[w, : len(solids), :TREE] = list(map(row_of, solids))


class Scene:
    """The solids of world `w` of `arrays`, as they stand there. Points are (P, 3), in metres in the world's frame.

    A distance is negative inside a box, a cylinder or a sphere, and never inside a mesh. A solid's number is its place
    in `solids`, and -1 stands for none.
    """

    def __init__(self, solids: Sequence[Solid], arrays: SceneArrays, w: int = 0) -> None:
        self.solids = solids
        self.arrays = arrays
        self.w = w

    @classmethod
    def of(cls, placed: Iterable[tuple[Solid, ArrayLike]]) -> Self:
        """From each solid and its centre."""
        placed = list(placed)
        solids = [solid for solid, _ in placed]
        scene = cls(solids, allocate(solids, 1))
        scene.centers[:] = np.reshape([center for _, center in placed], (-1, 3))
        return scene

    @property
    def centers(self) -> Array:
        """Of all solids, as a view that may be written to."""
        return self.arrays.solids[self.w, :, POSITION:MOTION]

    @property
    def present(self) -> Array:
        """The numbers of the solids that are there."""
        listed = self.arrays.present[self.w]
        return listed[1 : 1 + listed[0]].astype(int)

    @property
    def still(self) -> Array:
        """Whether each solid stands in one place for ever."""
        return self.arrays.solids[self.w, :, MOVES] == 0

    def set_velocities(self, velocities: ArrayLike) -> None:
        """Of all solids, (M, 3). Those with none count as `still`."""
        rows = self.arrays.solids[self.w]
        rows[:, MOTION : MOTION + 3] = velocities
        rows[:, MOVES] = rows[:, MOTION : MOTION + 3].any(axis=1)

    def placed(self) -> list[tuple[Solid, Array]]:
        """Each solid that is there, as it is turned now, with its centre."""
        rows = self.arrays.solids[self.w].copy()
        turns = map(tuple, rows[self.present, ROTATION:POSITION].tolist())
        return [
            (self.solids[k]._replace(rotation=turn), rows[k, POSITION:MOTION])
            for k, turn in zip(self.present.tolist(), turns, strict=True)
        ]

    def only(self, kept: Array) -> "Scene":
        """A copy in which only those solids are there that are `kept`, (M,). All keep their numbers."""
        numbers = [k for k in self.present if kept[k]]
        present = np.zeros_like(self.arrays.present[:1])
        present[0, : 1 + len(numbers)] = [len(numbers), *numbers]
        return Scene(self.solids, self.arrays._replace(solids=self.arrays.solids[[self.w]], present=present))

    def bounds(self) -> Array:
        """The lowest and highest corner of a box that holds all, (2, 3). It is infinite, and inverted if empty."""
        boxes = np.reshape([solid.bounds() + center for solid, center in self.placed()], (-1, 2, 3))
        return np.array([boxes[:, 0].min(axis=0, initial=math.inf), boxes[:, 1].max(axis=0, initial=-math.inf)])

    def nearest(self, points: ArrayLike, reach: float = math.inf) -> tuple[Array, Array, Array]:
        """For each point: the distance, at most `reach`; the outward normal where it is nearest; the solid."""
        points = _points(points)
        found = np.empty(len(points)), np.empty((len(points), 3)), np.empty(len(points), np.int64)
        _nearest(self.arrays, self.w, points, float(reach), *found)
        return found

    def distance(self, points: ArrayLike, reach: float = math.inf) -> Array:
        return self.nearest(points, reach)[0]

    def segment_distance(self, starts: ArrayLike, ends: ArrayLike, reach: float = math.inf) -> tuple[Array, Array]:
        """For each segment: its least distance, at most `reach`, and the number of the solid that it passes so near."""
        starts, ends = (_points(view.copy()) for view in np.broadcast_arrays(starts, ends))
        found = np.empty(len(starts)), np.empty(len(starts), np.int64)
        _segment_distances(self.arrays, self.w, starts, ends, float(reach), *found)
        return found

    def blocked(self, starts: ArrayLike, ends: ArrayLike) -> Array:
        """Whether each segment meets a solid."""
        starts, ends = (_points(view.copy()) for view in np.broadcast_arrays(starts, ends))
        blocked = np.empty(len(starts), bool)
        _mark_blocked(self.arrays, self.w, starts, ends, blocked)
        return blocked

    def cast(self, origin: ArrayLike, directions: ArrayLike, reach: float = math.inf) -> tuple[Array, Array]:
        """For rays from one origin along unit vectors: how far each gets, at most `reach`, and the solid's number.

        They are quickest if each `rays.WIDTH` in a row point much the same way; `rays.packets_of` finds such an order.
        """
        directions = _points(directions)
        found = np.empty(len(directions)), np.empty(len(directions), np.int64)
        _cast(self.arrays, self.w, _points(origin), directions, float(reach), rays.empty_packet(), *found)
        return found

    def surface_points(self, spacing: float, low: ArrayLike, high: ArrayLike) -> Array:
        """Points on the surfaces between two corners: one in each cube of side `spacing` that a surface runs through.

        They are found by halving the cubes that are near a surface, so the time follows the area and not the volume.
        """
        low, high = np.asarray(low, float), np.asarray(high, float)
        half = spacing * 2.0 ** math.ceil(math.log2(max((high - low).max() / spacing, 1.0))) / 2
        cubes = low[None] + half
        while True:
            cubes = cubes[(cubes - half <= high).all(axis=1)]
            distance, normal, _ = self.nearest(cubes, 2 * half)
            near = np.abs(distance) <= math.sqrt(3) * half
            if half < spacing:
                break
            half /= 2
            cubes = (cubes[near, None] + half * _OCTANTS).reshape(-1, 3)
        points = (cubes - distance[:, None] * normal)[near]
        points = points[((points >= low - 1e-9) & (points <= high + 1e-9)).all(axis=1)]
        cells = ((points - low) / spacing + 1e-6).astype(np.int64)
        return points[np.unique(cells @ [1 << 42, 1 << 21, 1], return_index=True)[1]]


def _points(points: ArrayLike) -> Array:
    return np.require(points, float, ["C", "W"]).reshape(-1, 3)


@kernel
def _nearest(
    scene: SceneArrays, w: int, points: Array, reach: float, distances: Array, normals: Array, numbers: Array
) -> None:
    for i in range(len(points)):
        distances[i] = reach
        numbers[i] = -1
        store(normals[i], ZERO)
        for slot in present_slots(scene, w):
            solid = scene.solids[w, scene.present[w, slot]]
            least = max(distances[i], 0.0)
            if not is_beyond(solid, load(points[i]), (least, least, least)):
                distance, normal = nearest(scene, solid, load(points[i]), distances[i])
                if distance < distances[i]:
                    distances[i] = distance
                    numbers[i] = scene.present[w, slot]
                    store(normals[i], normal)


@kernel
def _segment_distances(
    scene: SceneArrays, w: int, starts: Array, ends: Array, reach: float, distances: Array, numbers: Array
) -> None:
    for i in range(len(starts)):
        start = load(starts[i])
        step = sub(load(ends[i]), start)
        distances[i] = reach
        numbers[i] = -1
        for slot in present_slots(scene, w):
            solid = scene.solids[w, scene.present[w, slot]]
            if not misses(solid, start, step, max(distances[i], 0.0)):
                distance = distance_along(scene, solid, start, step, distances[i])
                if distance < distances[i]:
                    distances[i] = distance
                    numbers[i] = scene.present[w, slot]


@kernel
def _mark_blocked(scene: SceneArrays, w: int, starts: Array, ends: Array, blocked: Array) -> None:
    for i in range(len(starts)):
        blocked[i] = solids_between(scene, w, load(starts[i]), load(ends[i]), 1, -1) > 0


@vector_kernel
def _cast(
    scene: SceneArrays,
    w: int,
    origin: Array,
    directions: Array,
    reach: float,
    packet: Array,
    ranges: Array,
    numbers: Array,
) -> None:
    for first in range(0, len(directions), rays.WIDTH):
        count = min(len(directions) - first, rays.WIDTH)
        for lane in range(rays.WIDTH):
            rays.aim(packet, lane, load(directions[first + min(lane, count - 1)]), reach)
        rays.stop_at_solids(packet, scene, w, load(origin[0]), reach, False)
        for lane in range(count):
            ranges[first + lane], numbers[first + lane] = rays.result(packet, lane)
