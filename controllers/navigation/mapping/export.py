"""A map in the forms that others read: surface points, free voxels, and the `map_` keys."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.navigation.mapping.storage import FREE, PRESENT, VOXELS, Maps, voxel_center
from flockopt.kernel import kernel, load, scale, store
from flockopt.patches import to_map_keys

_ALIGNED = 0.1  # m; boxes whose sides round alike to this are joined
_UNITS = np.array([1, *[_ALIGNED] * 6])
_UPRIGHT = 1.0  # m; half the height given to a box of a planar map


def surface_points(maps: Maps, row: int) -> Array:
    """Those that were seen or heard of, without the guesses."""
    points = maps.points[row, 1 : maps.contents["points"][row] + 1]
    return points["position"][(points["evidence"] > 0) & ((points["samples"] > 0) | points["is_shared"])]


def free_voxels(maps: Maps, row: int, height: float) -> Array:
    centers = np.empty((maps.blocks["free_count"][row, : maps.contents["blocks"][row] + 1].sum(), 3), np.float32)
    _list_free(maps, row, height, centers)
    return centers


def map_keys_of(maps: Maps) -> Observation:
    """Each row's patches, and its surface points as boxes: one round those of each block, joined along walls."""
    sizes = maps.contents["patches"]
    entries = maps.patches[:, : max(sizes.max(initial=0), 1)]
    mask = (np.arange(entries.shape[1]) < sizes[:, None]) & (entries["gone"] == PRESENT)
    parts = [mask, entries["center"], entries["half_size"], entries["radius"]]
    if maps.contents["points"].any():
        parts = [np.concatenate(pair, axis=1) for pair in zip(parts, _as_boxes(maps), strict=True)]
    return to_map_keys(*parts)


def _as_boxes(maps: Maps) -> tuple[Array, Array, Array, Array]:
    boxes = np.empty((maps.contents["blocks"].sum(), 7))  # the row, and the lowest and the highest corner
    boxes = boxes[: _bound_blocks(maps, boxes)]
    for axis in range(2 if maps.planar else 3) if len(boxes) else ():
        boxes = _joined_along(boxes, axis, 2 * maps.spacing)
    rows = boxes[:, 0].astype(int)
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    mask = np.zeros((len(maps.contents), slots.max(initial=0) + 1), bool)
    center, half_size = np.zeros((2, *mask.shape, 3))
    mask[rows, slots] = True
    center[rows, slots] = (boxes[:, 4:] + boxes[:, 1:4]) / 2
    half_size[rows, slots] = (boxes[:, 4:] - boxes[:, 1:4] + maps.spacing) / 2
    if maps.planar:
        half_size[..., 2] += _UPRIGHT
    return mask, center, half_size, np.zeros(mask.shape)


def _joined_along(boxes: Array, axis: int, gap: float) -> Array:
    """Sorted by row."""
    sides = np.rint(boxes / _UNITS + 0.23).take([k for k in range(7) if k not in (1 + axis, 4 + axis)], axis=1)
    short = sides.astype(np.int64).astype(np.int16)  # which sort four times as fast
    order = np.lexsort([boxes[:, 1 + axis], *short.T[:0:-1], sides[:, 0]])
    joined = np.empty_like(boxes)
    return joined[: _join(boxes, sides, order, axis, gap, joined)]


@kernel
def _join(boxes: Array, sides: Array, order: Array, axis: int, gap: float, joined: Array) -> int:
    """Join each box to the one before it in `order`, if they have the same sides and meet. Returns their number."""
    count = last = 0
    for k in order:
        is_apart = not count or boxes[k, 1 + axis] - boxes[last, 4 + axis] > gap
        for side in range(sides.shape[1]):
            is_apart |= sides[k, side] != sides[last, side]
        count += is_apart
        box = joined[count - 1]
        for field in range(len(box)):
            before = boxes[k, field] if is_apart else box[field]
            box[field] = min(before, boxes[k, field]) if field < 4 else max(before, boxes[k, field])
        last = k
    return count


@kernel
def _bound_blocks(maps: Maps, boxes: Array) -> int:
    count = 0
    for i in range(len(maps.contents)):
        for block in range(1, maps.contents[i].blocks + 1):
            k = maps.blocks[i, block].first
            low = (math.inf, math.inf, math.inf)
            high = scale(low, -1.0)
            while k:
                point = maps.points[i, k]
                if point.evidence:
                    x, y, z = load(point.position)
                    low = (min(low[0], x), min(low[1], y), min(low[2], z))
                    high = (max(high[0], x), max(high[1], y), max(high[2], z))
                k = point.next
            if low[0] < math.inf:
                boxes[count, 0] = i
                store(boxes[count], low, 1)
                store(boxes[count], high, 4)
                count += 1
    return count


@kernel
def _list_free(maps: Maps, row: int, height: float, centers: Array) -> None:
    count = 0
    for k in range(1, maps.contents[row].blocks + 1):
        block = maps.blocks[row, k]
        for voxel in range(VOXELS):
            if block.voxels[voxel] == FREE:
                store(centers[count], voxel_center(maps, (block.cell[0], block.cell[1], block.cell[2]), voxel, height))
                count += 1
