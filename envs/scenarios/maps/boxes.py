"""Merging neighbouring cells and boxes into fewer, larger boxes that fill the same space."""

from typing import Any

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


def _corners(blocked: Array) -> int:
    """How many convex corners the blocked area has."""
    padded = np.pad(blocked, 1)
    sides = (padded[:-2, 1:-1], padded[2:, 1:-1]), (padded[1:-1, :-2], padded[1:-1, 2:])
    return sum(int(np.count_nonzero(blocked & ~along_x & ~along_y)) for along_x in sides[0] for along_y in sides[1])


def boxes_of_cells(blocked: Array, x: Array, y: Array, heights: tuple[float, float], most: int) -> Array | None:
    """Boxes (B, 2, 3) that cover exactly the blocked cells, whose edges lie at `x` and `y`. None if over `most`.

    Each grows from a cell that is not yet covered, along whichever axis first covers more.
    Boxes may overlap, so two walls that cross stay two boxes.
    """
    if _corners(blocked) > 4 * most:  # each is a corner of a box
        return None
    uncovered = blocked.copy()
    boxes: list[Any] = []
    for i in range(len(blocked)):
        while uncovered[i].any():
            if len(boxes) == most:
                return None
            j = int(uncovered[i].argmax())
            along_x = _run(blocked[:, j], i)
            along_y = _run(blocked[i], j)
            rows, columns = max(
                (along_x, _run(np.logical_and.reduce(blocked[along_x], axis=0), j)),
                (_run(np.logical_and.reduce(blocked[:, along_y], axis=1), i), along_y),
                key=lambda cells: np.count_nonzero(uncovered[cells]),
            )
            new_x = rows.start + np.flatnonzero(uncovered[rows, columns].any(axis=1))
            new_y = columns.start + np.flatnonzero(uncovered[rows, columns].any(axis=0))
            uncovered[rows, columns] = False
            boxes.append([[x[new_x[0]], y[new_y[0]], heights[0]], [x[new_x[-1] + 1], y[new_y[-1] + 1], heights[1]]])
    return np.array(boxes, float).reshape(-1, 2, 3)


def merge(boxes: Array) -> Array:
    """`boxes` (B, 2, 3), with each group of equal height that touch replaced by fewer where that is possible."""
    boxes = np.unique(boxes.round(DIGITS), axis=0)
    if len(boxes) > _MOST_COMPARED:
        boxes = _join_rows(boxes)
    if not 0 < len(boxes) <= _MOST_COMPARED:
        return boxes
    low = boxes[:, 0]
    high = boxes[:, 1]
    reaches = (low[:, None] <= high).all(axis=2) & (low[:, None, 2] == low[:, 2]) & (high[:, None, 2] == high[:, 2])
    count, labels = scipy.sparse.csgraph.connected_components(reaches & reaches.T, directed=False)
    merged = []
    for group in (boxes[labels == label] for label in range(count)):
        x = np.unique(group[..., 0])
        y = np.unique(group[..., 1])
        blocked = np.zeros((len(x) - 1, len(y) - 1), bool)
        for box in group:
            blocked[slice(*x.searchsorted(box[:, 0])), slice(*y.searchsorted(box[:, 1]))] = True
        fewer = boxes_of_cells(blocked, x, y, tuple(group[0, :, 2]), len(group) - 1)
        merged.append(group if fewer is None else fewer)
    return np.concatenate(merged)


def _join_rows(boxes: Array) -> Array:
    """Join the boxes that continue each other along x."""
    boxes = boxes[np.lexsort([boxes[:, 0, 0], *boxes[..., 1:].reshape(-1, 4).T])]
    joined: list[Any] = []
    for low, high in boxes.tolist():
        if joined and (joined[-1][0][1:], joined[-1][1][1:]) == (low[1:], high[1:]) and low[0] <= joined[-1][1][0]:
            joined[-1][1][0] = max(joined[-1][1][0], high[0])
        else:
            joined.append([low, high])
    return np.array(joined)
