"""Cutting triangles with a plane, and closing the cut."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array

_MOST_CROSSINGS = 400_000  # of the outlines with the lines that divide them into trapezoids
_QUAD = np.array([[0, 1, 2], [0, 2, 3]])


class Clipped(NamedTuple):
    triangles: Array  # (T, 3, 3) what is kept
    source: Array  # (T,) the triangle that each was part of
    edges: Array  # (E, 2, 3) along the cut
    edge_source: Array  # (E,)


def clip(triangles: Array, beyond: Array) -> Clipped:
    """Keep the side of a plane on which `beyond`, (T, 3) for the corners, is negative."""
    inside = beyond < 0
    count = inside.sum(axis=1)
    whole = np.flatnonzero(count == 3)
    cut = np.flatnonzero(count % 3)
    tip_kept = count[cut] == 1
    order = ((inside[cut] == tip_kept[:, None]).argmax(axis=1)[:, None] + np.arange(3)) % 3  # the lone corner first
    a, b, c = triangles[cut[:, None], order].swapaxes(0, 1)
    at_a, at_b, at_c = beyond[cut[:, None], order].T[..., None]
    ab = (a * at_b - b * at_a) / (at_b - at_a)  # symmetric, so that both triangles of an edge get the very same point
    ac = (a * at_c - c * at_a) / (at_c - at_a)
    pieces = [((a, ab, ac), tip_kept), ((ab, b, c), ~tip_kept), ((ab, c, ac), ~tip_kept)]
    return Clipped(
        np.concatenate([triangles[whole], *(np.stack(corners, axis=1)[kept] for corners, kept in pieces)]),
        np.concatenate([whole, *(cut[kept] for _, kept in pieces)]),
        np.stack([ab, ac], axis=1),
        cut,
    )


def connected_parts(vertices: Array, faces: Array) -> Array:
    """A number for each face, the same for those that hang together. Loose triangles are joined at equal corners."""
    loose = np.flatnonzero(np.bincount(faces.ravel(), minlength=len(vertices)) == 1)
    pairs = np.vstack([faces[:, :2], faces[:, 1:], np.column_stack([loose, loose[_first_equal(vertices[loose])]])])
    graph = scipy.sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(vertices),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1][faces[:, 0]]


def cap(edges: Array, part: Array, open_at: Array, width: float) -> Array:
    """Triangles that close a level cut, whose `edges` belong to the connected parts `part`.

    An outline that is not closed, or that runs round one of the points `open_at`, is a sheet and not a solid. It gets
    a ribbon of this `width`.
    """
    if not len(edges):
        return np.zeros((0, 3, 3))
    ends = np.column_stack([np.repeat(part, 2), edges[..., :2].reshape(-1, 2)])
    sheets = ends[np.bincount(_first_equal(ends), minlength=len(ends)) % 2 == 1, 0]
    closed = ~np.isin(part, sheets)
    quads, owner = _trapezoids(edges[closed, :, :2], part[closed])
    filled = ~np.isin(owner, [k for point in open_at[:64] for k in owner[_hold(quads, point)]])
    start, end = edges[~np.isin(part, owner[filled]), :, :2].swapaxes(0, 1)
    along = (end - start) * width / 2 / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), 1e-12)
    aside = along[:, ::-1] * (-1, 1)
    ribbons = np.stack([start - aside, end - aside, end + aside, start + aside], axis=1)
    flat = np.concatenate([quads[filled], ribbons])[:, _QUAD].reshape(-1, 3, 2)
    return np.dstack([flat, np.full(flat.shape[:2], edges[0, 0, 2])])


def normals(triangles: Array) -> Array:
    """Unit vectors (T, 3); zeros for a triangle with no area."""
    across = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    return across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-30)


def _first_equal(rows: Array) -> Array:
    """For each row, the first that equals it."""
    keys = np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}").ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first[group]


def _trapezoids(edges: Array, part: Array) -> tuple[Array, Array]:
    """The inside of each part's outlines by the even-odd rule, as corners (Q, 4, 2), and the part of each."""
    corners = np.column_stack([np.repeat(part, 2), edges[..., 1].ravel()])
    lines, line = np.unique(corners, axis=0, return_inverse=True)
    first, last = np.sort(line.reshape(-1, 2), axis=1).T
    if (last - first).sum() > _MOST_CROSSINGS:
        return np.zeros((0, 4, 2)), part[:0]
    edge = np.repeat(np.arange(len(edges)), last - first)
    strip = np.arange(len(edge)) - (np.cumsum(last - first) - last)[edge]
    y = lines[strip[:, None] + (0, 1), 1]
    (x0, y0), (x1, y1) = edges[edge].transpose(1, 2, 0)[..., None]
    crossings = np.stack([x0 + (y - y0) * (x1 - x0) / (y1 - y0), y], axis=-1)  # (C, 2, 2): lower and upper
    left, right = np.lexsort((crossings[..., 0].sum(axis=1), strip)).reshape(-1, 2).T
    quads = np.stack([crossings[left, 0], crossings[right, 0], crossings[right, 1], crossings[left, 1]], axis=1)
    return quads, part[edge[left]]


def _hold(quads: Array, point: Array) -> Array:
    """Which of the trapezoids hold the point."""
    low, high = quads[:, 0, 1], quads[:, 3, 1]
    share = ((point[1] - low) / (high - low))[:, None]
    left, right = ((1 - share) * quads[:, [0, 1], 0] + share * quads[:, [3, 2], 0]).T
    return (low <= point[1]) & (point[1] <= high) & (left < point[0]) & (point[0] < right)
