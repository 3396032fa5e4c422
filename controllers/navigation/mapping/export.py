"""A map in the forms that others read: surface points, free voxels, and the `map_` keys."""

import math
from typing import Annotated

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.navigation.mapping.storage import (
    FREE,
    PRESENT,
    VOXELS,
    Maps,
    find_block,
    next_point,
    voxel_center,
)
from flockopt.kernel import add, inlined, kernel, load, scale, store, sub
from flockopt.observation import blank_rows, map_keys
from flockopt.patches import box_map_keys, to_map_keys

_ALIGNED = 0.1  # m; boxes whose sides round alike to this are joined
_OFFSET = 0.23  # of that, so that walls at round coordinates do not lie where the rounding changes
_UPRIGHT = 1.0  # m; half the height given to a box of a planar map
_RENEWAL = 0.5  # s
_UNREAD = 4  # renewals, after which a copy that nobody reads is left to age


class _Box(Record):
    low: Vector
    high: Vector
    cells: Annotated[Array, ("i8", 3)]  # that it spans from its block on; the first is zero if there is no box


class MapCopy:
    """The `map_` keys that a controller reads. Each row's are renewed on the row's own clock, whoever reads them."""

    def __init__(self, rows: int, dt: float) -> None:
        self._period = max(round(_RENEWAL / dt), 1)
        self._keys = blank_rows(map_keys(1), rows)
        self._unread = 0  # steps

    def step(self, maps: Maps, steps: Array) -> None:
        self._unread += 1
        if not self._is_stale and np.count_nonzero(since := steps % self._period) < len(steps):
            self._renew(maps, np.flatnonzero(since == 0))

    def read(self, maps: Maps) -> Observation:
        if self._is_stale:
            self._keys = map_keys_of(maps)
        self._unread = 0
        return self._keys

    @property
    def _is_stale(self) -> bool:
        return self._unread > _UNREAD * self._period

    def _renew(self, maps: Maps, rows: Array) -> None:
        fresh = map_keys_of(maps, rows)
        if len(rows) < len(maps.contents):
            held, new = self._keys["map_mask"], fresh["map_mask"].shape[1]
            merged = blank_rows(map_keys(max(held.shape[1], new)), len(held))
            for name, array in merged.items():
                array[:, : held.shape[1]] = self._keys[name]
                array[rows] = 0
                array[rows, :new] = fresh[name]
            fresh = merged
        self._keys = fresh


def surface_points(maps: Maps, row: int) -> Array:
    """Those that were seen or heard of, without the guesses."""
    points = maps.points[row, 1 : maps.contents["points"][row] + 1]
    return points["position"][(points["evidence"] > 0) & ((points["samples"] > 0) | points["is_shared"])]


def free_voxels(maps: Maps, row: int, height: float) -> Array:
    centers = np.empty((maps.voxels["free_count"][row, : maps.contents["blocks"][row] + 1].sum(), 3), np.float32)
    _list_free(maps, row, height, centers)
    return centers


def map_keys_of(maps: Maps, rows: Array | None = None) -> Observation:
    """Each row's patches, and its surface points as boxes: one round those of each block, joined along walls."""
    chosen = slice(None) if rows is None else rows
    sizes, blocks = maps.contents["patches"][chosen], maps.contents["blocks"][chosen].max(initial=0)
    entries = maps.patches[chosen, : max(sizes.max(initial=0), not blocks)]
    mask = (np.arange(entries.shape[1]) < sizes[:, None]) & (entries["gone"] == PRESENT)
    keys = to_map_keys(mask, entries["center"], entries["half_size"], entries["radius"])
    if not blocks:
        return keys
    center, half_size = np.zeros((2, len(sizes), blocks, 3), np.float32)
    most = _list_boxes(maps, np.arange(len(maps.contents))[chosen], _Box.zeros(blocks + 1), center, half_size)
    boxes = box_map_keys(center[:, : max(most, 1)], half_size[:, : max(most, 1)])
    return {name: np.concatenate([keys[name], boxes[name]], axis=1) for name in keys}


@inlined
def _bound(maps: Maps, row: int, block: int, box: _Box) -> None:
    low = (math.inf, math.inf, math.inf)
    high = scale(low, -1.0)
    k = maps.blocks[row, block].first
    while k:
        point = maps.points[row, k]
        if point.evidence:
            x, y, z = load(point.position)
            low = (min(low[0], x), min(low[1], y), min(low[2], z))
            high = (max(high[0], x), max(high[1], y), max(high[2], z))
        k = next_point(maps, row, k)
    store(box.low, low)
    store(box.high, high)
    box.cells[0] = box.cells[1] = box.cells[2] = low[0] < math.inf


@inlined
def _is_aligned(a: float, b: float) -> bool:
    return round(a / _ALIGNED + _OFFSET) == round(b / _ALIGNED + _OFFSET)


@inlined
def _continues(box: _Box, other: _Box, axis: int, gap: float) -> bool:
    if not other.cells[0] or other.low[axis] - box.high[axis] > gap:
        return False
    for side in range(3):
        if side != axis and not (
            _is_aligned(box.low[side], other.low[side]) and _is_aligned(box.high[side], other.high[side])
        ):
            return False
    return True


@inlined
def _extend(maps: Maps, row: int, boxes: Array, block: int, axis: int) -> None:
    """Let a block's box take in those that follow it along an axis, while they meet and have the same sides."""
    box = boxes[block]
    cell = maps.blocks[row, block].cell
    while box.cells[0]:
        span = box.cells[axis]
        beyond = (cell[0] + span * (axis == 0), cell[1] + span * (axis == 1), cell[2] + span * (axis == 2))
        other = boxes[find_block(maps, row, beyond)]
        if not _continues(box, other, axis, 2 * maps.spacing):
            break
        for side in range(3):
            box.low[side] = min(box.low[side], other.low[side])
            box.high[side] = max(box.high[side], other.high[side])
        box.cells[axis] += other.cells[axis]
        other.cells[0] = 0


@kernel
def _list_boxes(maps: Maps, rows: Array, boxes: Array, center: Array, half_size: Array) -> int:
    """Returns the most that a row has."""
    pad = (maps.spacing / 2, maps.spacing / 2, maps.spacing / 2 + _UPRIGHT * maps.planar)
    most = 0
    for i, row in enumerate(rows):
        blocks = range(1, maps.contents[row].blocks + 1)
        for block in blocks:
            _bound(maps, row, block, boxes[block])
        for axis in range(2 if maps.planar else 3):
            for block in blocks:
                _extend(maps, row, boxes, block, axis)
        count = 0
        for block in blocks:
            if boxes[block].cells[0]:
                low, high = load(boxes[block].low), load(boxes[block].high)
                store(center[i, count], scale(add(low, high), 0.5))
                store(half_size[i, count], add(pad, sub(high, low), 0.5))
                count += 1
        most = max(most, count)
    return most


@kernel
def _list_free(maps: Maps, row: int, height: float, centers: Array) -> None:
    count = 0
    for k in range(1, maps.contents[row].blocks + 1):
        block = maps.blocks[row, k]
        for voxel in range(VOXELS):
            if maps.voxels[row, k].states[voxel] == FREE:
                store(centers[count], voxel_center(maps, (block.cell[0], block.cell[1], block.cell[2]), voxel, height))
                count += 1
