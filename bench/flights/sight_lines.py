"""Which straight lines miss a set of rounded boxes: the compiled part of `shortest_path`."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.kernel import Vec, add, clamp, dot, inlined, kernel, load, norm, sub, subroutine


class Solids(NamedTuple):
    center: Array  # (B, 3)
    half_size: Array  # (B, 3), before rounding
    rounding: Array  # (B,)


class Corners(NamedTuple):
    position: Array  # (V, 3)
    normal: Array  # (V, 3)
    edge: Array  # (V, 3) the direction of its edge; zero on a sphere
    slack: Array  # (V,) the sine of the angle by which a tangent may lean along the normal


@inlined
def _outside(point: Vec, half_size: Vec) -> Vec:
    """From the nearest point of a box at the origin to `point`."""
    x, y, z = half_size
    return sub(point, (clamp(point[0], -x, x), clamp(point[1], -y, y), clamp(point[2], -z, z)))


@inlined
def _hits(solids: Solids, k: int, start: Vec, along: Vec) -> bool:
    start = sub(start, load(solids.center[k]))
    half_size = load(solids.half_size[k])
    rounding = solids.rounding[k]
    for a in range(3):
        if abs(start[a] + along[a] / 2) > half_size[a] + rounding + abs(along[a]) / 2:
            return False
    # The squared distance has a rising slope that is linear between the planes of the box's faces.
    low = 0.0
    high = 1.0
    for a in range(3):
        for face in (-half_size[a], half_size[a]):
            t = (face - start[a]) / along[a]
            if t > low and t < high:
                low, high = (t, high) if dot(_outside(add(start, along, t), half_size), along) < 0 else (low, t)
    falling = dot(_outside(add(start, along, low), half_size), along)
    rising = dot(_outside(add(start, along, high), half_size), along)
    t = low if falling >= 0 else high if rising <= 0 else low + (high - low) * falling / (falling - rising)
    return norm(_outside(add(start, along, t), half_size)) < rounding - 1e-6


@subroutine
def _blocker(solids: Solids, start: Vec, end: Vec, likely: int) -> int:
    """A solid that the segment hits, looking first at `likely`, or -1."""
    count = len(solids.rounding)
    for turn in range(count):
        k = turn + likely - count * (turn + likely >= count)
        if _hits(solids, k, start, sub(end, start)):
            return k
    return -1


@kernel
def mark_clear(solids: Solids, start: Array, end: Array, clear: Array) -> None:
    for i in range(len(start)):
        clear[i] = _blocker(solids, load(start[i]), load(end[i]), i * len(solids.rounding) // len(start)) < 0


@inlined
def _tangent(corners: Corners, k: int, along: Vec) -> bool:
    across = dot(along, along) - dot(along, load(corners.edge[k])) ** 2
    return dot(along, load(corners.normal[k])) ** 2 <= corners.slack[k] ** 2 * across + 1e-12


@kernel
def mark_in_sight(solids: Solids, sources: Corners, corners: Corners, first: int, mutual: bool, seen: Array) -> None:
    for i in range(first, first + len(seen)):
        source = load(sources.position[i])
        likely = 0
        for j in range(i + 1 if mutual else 0, len(corners.position)):
            along = sub(load(corners.position[j]), source)
            if not mutual or (_tangent(sources, i, along) and _tangent(corners, j, along)):
                blocker = _blocker(solids, source, load(corners.position[j]), likely)
                seen[i - first, j] = blocker < 0
                likely = likely if blocker < 0 else blocker


@kernel
def tighten(solids: Solids, room: Array, path: Array, edges: Array, step: float, best: Array) -> float:
    """Slide the corners of `path` along their `edges`, in ever smaller steps, and return its length.

    Each pass lets every corner step back, stay or step on, and finds the best of all those paths.
    """
    length = math.inf
    while step > 1e-3:
        best[0] = 0.0
        for k in range(1, len(path)):
            for move in range(3):
                best[k, move] = _best_leg(solids, room, path, edges, best, k, move, step)[0]
        gain = length - best[-1, 1]
        length = best[-1, 1]
        move = 1
        for k in range(len(path) - 1, 0, -1):
            earlier = _best_leg(solids, room, path, edges, best, k, move, step)[1]
            for a in range(3):
                path[k, a] += (move - 1) * step * edges[k, a]
            move = earlier
        if not gain > 1e-5:
            step /= 2
    return length


@subroutine
def _best_leg(
    solids: Solids, room: Array, path: Array, edges: Array, best: Array, k: int, move: int, step: float
) -> tuple[float, int]:
    """The least length up to corner `k` after `move`, and the move of the corner before that gives it."""
    end = add(load(path[k]), load(edges[k]), (move - 1) * step)
    least = math.inf
    choice = 1
    for a in range(3):
        if move != 1 and edges[k, a] and not room[0, a] <= end[a] <= room[1, a]:
            return least, choice
    for earlier in (1, 0, 2):
        start = add(load(path[k - 1]), load(edges[k - 1]), (earlier - 1) * step)
        length = best[k - 1, earlier] + norm(sub(end, start))
        if length < least and _blocker(solids, start, end, 0) < 0:
            least = length
            choice = earlier
    return least, choice
