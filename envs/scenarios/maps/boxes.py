"""Merging neighbouring cells and boxes into fewer, larger boxes that fill the same space."""

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array

DIGITS = 6  # coordinates that agree to a micrometre are the same
_MOST_COMPARED = 5_000  # boxes; more than these are joined along rows first


def _run(line: Array, at: int) -> slice:
    """The stretch of true entries around `at`."""
    gaps = np.flatnonzero(~line)
    k = int(gaps.searchsorted(at))
    return slice(gaps[k - 1] + 1 if k else 0, gaps[k] if k < len(gaps) else len(line))


def boxes_of_cells(blocked: Array, x: Array, y: Array, bottom: float, top: float) -> Array:
    """Boxes (B, 2, 3) that cover exactly the blocked cells, whose edges lie at `x` and `y`.

    Each grows from a cell that is not yet covered, along whichever axis first covers more.
    Boxes may overlap, so two walls that cross stay two boxes.
    """
    uncovered, boxes = blocked.copy(), []
    for i in range(len(blocked)):
        while uncovered[i].any():
            j = int(uncovered[i].argmax())
            along_x, along_y = _run(blocked[:, j], i), _run(blocked[i], j)
            rows, columns = max(
                (along_x, _run(np.logical_and.reduce(blocked[along_x], axis=0), j)),
                (_run(np.logical_and.reduce(blocked[:, along_y], axis=1), i), along_y),
                key=lambda cells: np.count_nonzero(uncovered[cells]),
            )
            new = np.argwhere(uncovered[rows, columns]) + np.array([rows.start, columns.start])
            low, high = new.min(axis=0), new.max(axis=0) + 1
            uncovered[rows, columns] = False
            boxes.append([[x[low[0]], y[low[1]], bottom], [x[high[0]], y[high[1]], top]])
    return np.array(boxes, float).reshape(-1, 2, 3)


def merge(boxes: Array) -> Array:
    """`boxes` (B, 2, 3), with each group of equal height that touch replaced by fewer where that is possible."""
    boxes = np.unique(boxes.round(DIGITS), axis=0)
    if len(boxes) > _MOST_COMPARED:
        boxes = _join_rows(boxes)
    if not 0 < len(boxes) <= _MOST_COMPARED:
        return boxes
    low, high = boxes[:, 0], boxes[:, 1]
    reaches = (low[:, None] <= high).all(axis=2) & (low[:, None, 2] == low[:, 2]) & (high[:, None, 2] == high[:, 2])
    count, labels = scipy.sparse.csgraph.connected_components(reaches & reaches.T, directed=False)
    merged = []
    for group in (boxes[labels == label] for label in range(count)):
        x, y = np.unique(group[..., 0]), np.unique(group[..., 1])
        blocked = np.zeros((len(x) - 1, len(y) - 1), bool)
        for box in group:
            blocked[slice(*x.searchsorted(box[:, 0])), slice(*y.searchsorted(box[:, 1]))] = True
        merged.append(min(group, boxes_of_cells(blocked, x, y, *group[0, :, 2]), key=len))
    return np.concatenate(merged)


def _join_rows(boxes: Array) -> Array:
    """Join the boxes that continue each other along x."""
    joined: list[Array] = []
    for box in sorted(boxes.copy(), key=lambda box: (*box[:, 1:].ravel(), box[0, 0])):
        if joined and (joined[-1][:, 1:] == box[:, 1:]).all() and box[0, 0] <= joined[-1][1, 0]:
            joined[-1][1, 0] = max(joined[-1][1, 0], box[1, 0])
        else:
            joined.append(box)
    return np.array(joined)
