"""What a kernel may ask of the solids of a world: distances, and whether a segment is blocked.

Internal: shared by flockopt's packages.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.geometry.hierarchy import COUNT, HIGH, descend, descend_towards, next_waiting, pieces_of, squared_gap
from flockopt.geometry.shapes import (
    CENTER,
    PIECE,
    into_frame,
    is_compound,
    local_point,
    out_of_frame,
    piece_crossed,
    piece_distance_along,
    piece_surface,
    slab,
)
from flockopt.kernel import Vec, add, by_address, cross, inlined, load, scale, sub, subroutine

# A solid's row is a piece, and goes on with these columns.
POSITION = CENTER
MOTION = PIECE  # its velocity
EXTENT = MOTION + 3  # half the size of a box round it, on the world's axes
MOVES = EXTENT + 3  # 1 unless it stands in one place for ever
SPIN = MOVES + 1  # its angular velocity
SINCE, UNTIL = SPIN + 3, SPIN + 4  # the times between which it is there
TREE = UNTIL + 1  # the root of a compound's hierarchy
SOLID = TREE + 1  # the number of columns


@by_address
class SceneArrays(NamedTuple):
    """The M solids of each of W worlds. The worlds share the nodes and pieces of their compounds."""

    solids: Array  # (W, M, SOLID)
    present: Array  # (W, 1 + M) how many solids are there, then their numbers in rising order
    nodes: Array  # (., NODE)
    pieces: Array  # (., PIECE) in their compound's frame


@inlined
def present_slots(scene: SceneArrays, w: int) -> range:
    """The places in `scene.present[w]` that hold the numbers of solids."""
    return range(1, 1 + scene.present[w, 0])


@subroutine
def list_present(scene: SceneArrays, w: int, time: float) -> float:
    """Bring `scene.present` up to date. Returns the time until which it stays so."""
    count = 0
    change = math.inf
    for k in range(scene.solids.shape[1]):
        since, until = scene.solids[w, k, SINCE], scene.solids[w, k, UNTIL]
        if time < since:
            change = min(change, since)
        elif time <= until:
            change = min(change, until)
            count += 1
            scene.present[w, count] = k
    scene.present[w, 0] = count
    return change


@inlined
def velocity_at(solid: Array, point: Vec) -> Vec:
    return add(load(solid, MOTION), cross(load(solid, SPIN), sub(point, load(solid, POSITION))))


@inlined
def is_beyond(solid: Array, point: Vec, reach: Vec) -> bool:
    """A quick test that the solid has no part within `reach` of `point` along each axis."""
    x, y, z = sub(point, load(solid, POSITION))
    wide, deep, high = add(load(solid, EXTENT), reach)
    return max(abs(x) - wide, abs(y) - deep, abs(z) - high) > 0


@inlined
def misses(solid: Array, start: Vec, step: Vec, reach: float) -> bool:
    """The same for a segment."""
    half = (abs(step[0]) / 2 + reach, abs(step[1]) / 2 + reach, abs(step[2]) / 2 + reach)
    return is_beyond(solid, add(start, step, 0.5), half)


@inlined
def nearest(scene: SceneArrays, solid: Array, point: Vec, reach: float) -> tuple[float, Vec]:
    """The signed distance to a solid, and its outward normal. A distance beyond `reach` may be given as `reach`."""
    if is_compound(solid):
        return _nearest_piece(scene, solid, point, reach)
    return piece_surface(solid, point)


@subroutine
def _nearest_piece(scene: SceneArrays, solid: Array, point: Vec, reach: float) -> tuple[float, Vec]:
    nodes = scene.nodes
    local = local_point(solid, point)
    least, normal = reach, (0.0, 0.0, 1.0)
    node, trail = int(solid[TREE]), 0
    while node >= 0:
        if squared_gap(nodes[node], local) <= max(least, 0.0) ** 2:
            if nodes[node, COUNT] == 0:
                node, trail = descend_towards(nodes, node, trail, local)
                continue
            for k in pieces_of(nodes[node]):
                distance, outward = piece_surface(scene.pieces[k], local)
                if distance < least:
                    least, normal = distance, outward
        node, trail = next_waiting(nodes, node, trail)
    return least, out_of_frame(solid, normal)


@subroutine
def _passes(node: Array, start: Vec, step: Vec, reach: float) -> bool:
    """Whether a segment enters the node's box, grown by `reach`."""
    half = scale(sub(load(node, HIGH), load(node)), 0.5)
    apart = sub(start, add(load(node), half))
    enters = 0.0
    leaves = 1.0
    for axis in range(3):
        low, high = slab(apart[axis], step[axis], half[axis] + reach + 1e-9)
        enters = max(enters, low)
        leaves = min(leaves, high)
    return enters <= leaves


@subroutine
def _crosses_pieces(scene: SceneArrays, solid: Array, start: Vec, step: Vec) -> bool:
    nodes = scene.nodes
    start, step = local_point(solid, start), into_frame(solid, step)
    node, trail = int(solid[TREE]), 0
    while node >= 0:
        if _passes(nodes[node], start, step, 0.0):
            if nodes[node, COUNT] == 0:
                node, trail = descend(nodes, node, trail, False)
                continue
            for k in pieces_of(nodes[node]):
                if piece_crossed(scene.pieces[k], start, step):
                    return True
        node, trail = next_waiting(nodes, node, trail)
    return False


@inlined
def is_crossed(scene: SceneArrays, solid: Array, start: Vec, step: Vec) -> bool:
    """Whether the segment from `start` to `start + step` meets the solid."""
    return _crosses_pieces(scene, solid, start, step) if is_compound(solid) else piece_crossed(solid, start, step)


@subroutine
def solids_between(scene: SceneArrays, w: int, start: Vec, end: Vec, most: int, ignored: int) -> int:
    """How many solids other than number `ignored` the segment meets, counting no further than `most`."""
    step = sub(end, start)
    count = 0
    for slot in present_slots(scene, w):
        solid = scene.solids[w, scene.present[w, slot]]
        if misses(solid, start, step, 0.0) or scene.present[w, slot] == ignored:
            continue
        if is_crossed(scene, solid, start, step):
            count += 1
            if count == most:
                break
    return count


@subroutine
def distance_along(scene: SceneArrays, solid: Array, start: Vec, step: Vec, reach: float) -> float:
    """The least signed distance from a segment to a solid, or `reach` if that is less."""
    if not is_compound(solid):
        return min(piece_distance_along(solid, start, step, reach), reach)
    nodes = scene.nodes
    start, step = local_point(solid, start), into_frame(solid, step)
    least = reach
    node, trail = int(solid[TREE]), 0
    while node >= 0:
        if least == math.inf or _passes(nodes[node], start, step, max(least, 0.0)):
            if nodes[node, COUNT] == 0:
                node, trail = descend_towards(nodes, node, trail, add(start, step, 0.5))
                continue
            for k in pieces_of(nodes[node]):
                least = min(least, piece_distance_along(scene.pieces[k], start, step, least))
        node, trail = next_waiting(nodes, node, trail)
    return least
