"""A bounding-volume hierarchy over boxes, and how a kernel walks it without a stack.

A node is a row: the corners of its box, then where its two children or its pieces begin, how many pieces it has (none
unless it is a leaf), its parent and the axis along which it was split. Siblings are rows 2j and 2j + 1, and the root is
row 1. A walk keeps a *trail*, with a bit for each level at which a sibling still waits.
"""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import Vec, clamp, dot, inlined, kernel, load, store, sub

LOW, HIGH, FIRST, COUNT, PARENT, AXIS, NODE = 0, 3, 6, 7, 8, 9, 10
ROOT = 1
_LEAF = 4  # pieces, at most
_BINS = 16
_UNBALANCED_LEVELS = 36  # below these, nodes are halved, so that a trail fits into 63 bits
_NOWHERE = ((math.inf, math.inf, math.inf), (-math.inf, -math.inf, -math.inf))


def build(boxes: Array) -> tuple[Array, Array]:
    """The nodes over these boxes, (P, 6), split by the surface area heuristic; and the boxes' order in the leaves."""
    order = np.arange(len(boxes))
    nodes = np.zeros((2 * len(boxes), NODE))
    used = _build(boxes.copy(), order, nodes, np.zeros(len(nodes), np.int8), np.empty((_BINS, 8)))
    return nodes[:used].copy(), order


def moved(nodes: Array, first_node: int, first_piece: int) -> Array:
    """The nodes as they read in a longer table, in which they and their pieces begin at these rows."""
    nodes = nodes.copy()
    nodes[:, FIRST] += np.where(nodes[:, COUNT] > 0, first_piece, first_node)
    nodes[:, PARENT] += first_node
    return nodes


@inlined
def descend(nodes: Array, node: int, trail: int, second_first: bool) -> tuple[int, int]:
    """One child of a node that is no leaf. The other waits."""
    return int(nodes[node, FIRST]) + (1 if second_first else 0), 2 * trail + 1


@inlined
def descend_towards(nodes: Array, node: int, trail: int, point: Vec) -> tuple[int, int]:
    first = int(nodes[node, FIRST])
    return descend(nodes, node, trail, squared_gap(nodes[first + 1], point) < squared_gap(nodes[first], point))


@inlined
def next_waiting(nodes: Array, node: int, trail: int) -> tuple[int, int]:
    """Where the walk goes on once `node` is done with; node -1 at its end."""
    if trail == 0:
        return -1, 0
    while trail & 1 == 0:
        node = int(nodes[node, PARENT])
        trail >>= 1
    return node ^ 1, trail - 1


@inlined
def pieces_of(node: Array) -> range:
    return range(int(node[FIRST]), int(node[FIRST] + node[COUNT]))


@inlined
def squared_gap(node: Array, point: Vec) -> float:
    x, y, z = point
    apart = sub(point, (clamp(x, node[0], node[3]), clamp(y, node[1], node[4]), clamp(z, node[2], node[5])))
    return dot(apart, apart)


@inlined
def _joined(box: tuple[Vec, Vec], low: Vec, high: Vec) -> tuple[Vec, Vec]:
    (a, b, c), (d, e, f) = box
    return (min(a, low[0]), min(b, low[1]), min(c, low[2])), (max(d, high[0]), max(e, high[1]), max(f, high[2]))


@inlined
def _cost(box: tuple[Vec, Vec], count: float) -> float:
    x, y, z = sub(box[1], box[0])
    return count * (x * y + y * z + z * x + 1e-3 * (x + y + z)) if count > 0 else math.inf


@inlined
def _bin(box: Array, node: Array, axis: int) -> int:
    share = ((box[axis] + box[HIGH + axis]) / 2 - node[axis]) / max(node[HIGH + axis] - node[axis], 1e-30)
    return min(int(share * _BINS), _BINS - 1)


@inlined
def _best_split(boxes: Array, node: Array, axis: int, bins: Array) -> tuple[float, int]:
    """The least cost of a split along `axis`, and its first bin to the right. A bin holds a box, a count and a cost."""
    for row in bins:
        store(row, _NOWHERE[0])
        store(row, _NOWHERE[1], HIGH)
        row[6] = 0
    for k in pieces_of(node):
        row = bins[_bin(boxes[k], node, axis)]
        low, high = _joined((load(row), load(row, HIGH)), load(boxes[k]), load(boxes[k], HIGH))
        store(row, low)
        store(row, high, HIGH)
        row[6] += 1
    box, count = _NOWHERE, 0.0
    for row in bins:
        row[7] = _cost(box, count)
        box, count = _joined(box, load(row), load(row, HIGH)), count + row[6]
    box, count = _NOWHERE, 0.0
    best = (math.inf, 0)
    for k in range(_BINS - 1, 0, -1):
        box, count = _joined(box, load(bins[k]), load(bins[k], HIGH)), count + bins[k, 6]
        if bins[k, 7] + _cost(box, count) < best[0]:
            best = (bins[k, 7] + _cost(box, count), k)
    return best


@inlined
def _partition(boxes: Array, order: Array, node: Array, bins: Array) -> int:
    """Put the node's boxes in order, left before right, and return how many are left. Zero if none part them."""
    least, split = math.inf, 0
    for axis in range(3):
        cost, own = _best_split(boxes, node, axis, bins)
        if cost < least:
            least, split, node[AXIS] = cost, own, axis
    left = int(node[FIRST])
    for k in pieces_of(node):
        if _bin(boxes[k], node, int(node[AXIS])) < split:
            order[k], order[left] = order[left], order[k]
            for column in range(6):
                boxes[k, column], boxes[left, column] = boxes[left, column], boxes[k, column]
            left += 1
    return left - int(node[FIRST])


@kernel
def _build(boxes: Array, order: Array, nodes: Array, depth: Array, bins: Array) -> int:
    nodes[ROOT, COUNT] = len(boxes)
    at, used = ROOT, ROOT + 1
    while at < used:
        node = nodes[at]
        box = _NOWHERE
        for k in pieces_of(node):
            box = _joined(box, load(boxes[k]), load(boxes[k], HIGH))
        store(node, box[0])
        store(node, box[1], HIGH)
        if node[COUNT] > _LEAF:
            left = _partition(boxes, order, node, bins) if depth[at] < _UNBALANCED_LEVELS else 0
            left = left or int(node[COUNT]) // 2
            nodes[used, FIRST], nodes[used + 1, FIRST] = node[FIRST], node[FIRST] + left
            nodes[used, COUNT], nodes[used + 1, COUNT] = left, node[COUNT] - left
            nodes[used, PARENT] = nodes[used + 1, PARENT] = at
            depth[used] = depth[used + 1] = depth[at] + 1
            node[FIRST], node[COUNT] = used, 0
            used += 2
        at += 1
    return used
