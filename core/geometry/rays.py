"""Casting rays from one origin, `WIDTH` of them at a time, side by side in the processor's vector lanes.

A *packet* is scratch space that holds each quantity of its rays contiguously. Rays that point much the same way meet
the same nodes of a hierarchy, so a packet walks it once for all. Call these helpers from a `vector_kernel`.

Internal: shared by flockopt's packages.
"""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.geometry.hierarchy import AXIS, COUNT, HIGH, descend, next_waiting, pieces_of
from flockopt.geometry.queries import MOVES, TREE, SceneArrays, is_beyond, present_slots
from flockopt.geometry.shapes import (
    BOX,
    CYLINDER,
    HALF_SIZE,
    KIND,
    SPHERE,
    TRIANGLE,
    corners_from,
    into_frame,
    is_compound,
    is_turned,
    local_point,
)
from flockopt.kernel import Vec, add, cross, dot, inlined, load, scale, sub, subroutine

WIDTH = 32
NOTHING = -1
_RANGE, _HIT, _WORLD = 0, WIDTH, 2 * WIDTH  # where quantities begin
_INVERSE = 3 * WIDTH  # after the directions
_FRAME = 6 * WIDTH  # the directions and their inverses: in the world, in a compound, and in one of its pieces


def empty_packet() -> Array:
    return np.empty(_WORLD + 3 * _FRAME)


def packets_of(directions: Array) -> Array:
    """The numbers of these rays, (R, 3), in rows of `WIDTH` that point much the same way. The last row has repeats."""
    waiting = [np.arange(len(directions))]
    rows = []
    while waiting:
        group = waiting.pop()
        if len(group) <= WIDTH:
            rows.append(np.resize(group, WIDTH))
            continue
        own = directions[group]
        group = group[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
        half = math.ceil(len(group) / WIDTH / 2) * WIDTH
        waiting += [group[half:], group[:half]]
    return np.array(rows)


@inlined
def _get(packet: Array, at: int) -> Vec:
    return (packet[at], packet[at + WIDTH], packet[at + 2 * WIDTH])


@inlined
def _inverse(a: float) -> float:
    return 1.0 / (a if abs(a) > 1e-12 else 1e-12)


@inlined
def _put(packet: Array, at: int, a: Vec) -> None:
    packet[at] = a[0]
    packet[at + WIDTH] = a[1]
    packet[at + 2 * WIDTH] = a[2]
    packet[at + _INVERSE] = _inverse(a[0])
    packet[at + _INVERSE + WIDTH] = _inverse(a[1])
    packet[at + _INVERSE + 2 * WIDTH] = _inverse(a[2])


@inlined
def aim(packet: Array, lane: int, direction: Vec, reach: float) -> None:
    """Set one ray. Its direction is a unit vector in the world's frame."""
    _put(packet, _WORLD + lane, direction)
    packet[_RANGE + lane] = reach
    packet[_HIT + lane] = NOTHING


@inlined
def result(packet: Array, lane: int) -> tuple[float, int]:
    """How far a ray has got, and the name of what has stopped it, or `NOTHING`. It gets nowhere from inside a solid."""
    return packet[_RANGE + lane], int(packet[_HIT + lane])


@inlined
def _stop(packet: Array, lane: int, enters: float, leaves: float, name: float) -> None:
    enters = max(enters, 0.0)
    before, hit = packet[_RANGE + lane], packet[_HIT + lane]
    stopped = (enters <= leaves) & (enters < before)
    packet[_RANGE + lane] = enters if stopped else before
    packet[_HIT + lane] = name if stopped else hit


@inlined
def _through_box(low: Vec, high: Vec, inverse: Vec) -> tuple[float, float]:
    """Where a ray from the origin enters and leaves a box."""
    a, b, c = low[0] * inverse[0], low[1] * inverse[1], low[2] * inverse[2]
    d, e, f = high[0] * inverse[0], high[1] * inverse[1], high[2] * inverse[2]
    return max(min(a, d), min(b, e), min(c, f)), min(max(a, d), max(b, e), max(c, f))


@inlined
def _any_enters(packet: Array, frame: int, node: Array, origin: Vec) -> bool:
    low = add(sub(load(node), origin), (-1e-9, -1e-9, -1e-9))
    high = add(sub(load(node, HIGH), origin), (1e-9, 1e-9, 1e-9))
    count = 0
    for lane in range(WIDTH):
        enters, leaves = _through_box(low, high, _get(packet, frame + _INVERSE + lane))
        count += max(enters, 0.0) <= min(leaves, packet[_RANGE + lane])
    return count > 0


@inlined
def _stop_at_triangle(packet: Array, frame: int, piece: Array, origin: Vec, name: float) -> None:
    """Two triangles get the same number, but for its sign, from the edge that they share. So no ray slips between."""
    a, b, c = corners_from(piece, origin)
    volume = dot(a, cross(b, c))
    side = math.copysign(1.0, volume)
    first, second, third = scale(cross(b, c), side), scale(cross(c, a), side), scale(cross(a, b), side)
    for lane in range(WIDTH if abs(volume) > 1e-15 else 0):
        direction = _get(packet, frame + lane)
        u, v, w = dot(direction, first), dot(direction, second), dot(direction, third)
        leaves = math.inf if min(u, v, w) >= 0 else -1.0
        _stop(packet, lane, abs(volume) / max(u + v + w, 1e-300), leaves, name)


@subroutine
def _stop_at_round(packet: Array, frame: int, origin: Vec, size: Vec, name: float) -> None:
    """A sphere or an upright cylinder. `size` holds its radius, half its height, and 1 for a sphere or else 0."""
    radius, half_height, upright = size
    start = (origin[0], origin[1], upright * origin[2])
    outside = dot(start, start) - radius * radius
    for lane in range(WIDTH):
        x, y, z = _get(packet, frame + lane)
        over = 1.0 / max(x * x + y * y + upright * z * z, 1e-24)
        middle = -dot(start, (x, y, z)) * over
        squared = middle * middle - outside * over
        half = math.sqrt(max(squared, 0.0))
        over_z = packet[frame + _INVERSE + 2 * WIDTH + lane]
        level, across = -origin[2] * over_z, half_height * abs(over_z)
        leaves = min(middle + half, level + across) if squared > 0 else -1.0
        _stop(packet, lane, max(middle - half, level - across), leaves, name)


@subroutine
def _turn(packet: Array, frame: int, piece: Array) -> int:
    """Write the directions on the piece's own axes into the next frame, and return that."""
    x, y, z = into_frame(piece, (1.0, 0.0, 0.0)), into_frame(piece, (0.0, 1.0, 0.0)), into_frame(piece, (0.0, 0.0, 1.0))
    for lane in range(WIDTH):
        a, b, c = _get(packet, frame + lane)
        _put(packet, frame + _FRAME + lane, add(add(scale(x, a), y, b), z, c))
    return frame + _FRAME


@inlined
def _stop_at_piece(packet: Array, frame: int, piece: Array, origin: Vec, name: float) -> None:
    kind = piece[KIND]
    if kind == TRIANGLE:
        _stop_at_triangle(packet, frame, piece, origin, name)
        return
    origin = local_point(piece, origin)
    half = load(piece, HALF_SIZE)
    if is_turned(piece):
        frame = _turn(packet, frame, piece)
    if kind != BOX:
        size = (half[0], math.inf if kind == CYLINDER else half[2], 1.0 if kind == SPHERE else 0.0)
        _stop_at_round(packet, frame, origin, size, name)
        return
    low, high = sub(scale(half, -1.0), origin), sub(half, origin)
    for lane in range(WIDTH):
        enters, leaves = _through_box(low, high, _get(packet, frame + _INVERSE + lane))
        _stop(packet, lane, enters, leaves, name)


@inlined
def stop_at_solid(packet: Array, scene: SceneArrays, solid: Array, origin: Vec, name: int) -> None:
    if not is_compound(solid):
        _stop_at_piece(packet, _WORLD, solid, origin, float(name))
        return
    nodes = scene.nodes
    frame = _turn(packet, _WORLD, solid) if is_turned(solid) else _WORLD
    origin = local_point(solid, origin)
    node, trail = int(solid[TREE]), 0
    while node >= 0:
        if _any_enters(packet, frame, nodes[node], origin):
            if nodes[node, COUNT] == 0:
                backwards = packet[frame + int(nodes[node, AXIS]) * WIDTH + WIDTH // 2] < 0
                node, trail = descend(nodes, node, trail, backwards)
                continue
            for k in pieces_of(nodes[node]):
                _stop_at_piece(packet, frame, scene.pieces[k], origin, float(name))
        node, trail = next_waiting(nodes, node, trail)


@inlined
def stop_at_solids(packet: Array, scene: SceneArrays, w: int, origin: Vec, reach: float, only_still: bool) -> None:
    """Stop the rays, which are no longer than `reach`, at the solids of world `w`. A solid's name is its number."""
    for slot in present_slots(scene, w):
        k = scene.present[w, slot]
        solid = scene.solids[w, k]
        if not (is_beyond(solid, origin, (reach, reach, reach)) or (only_still and solid[MOVES])):
            stop_at_solid(packet, scene, solid, origin, k)


@inlined
def stop_at_ball(packet: Array, origin: Vec, center: Vec, radius: float, name: int) -> None:
    _stop_at_round(packet, _WORLD, sub(origin, center), (radius, radius, 1.0), float(name))


@inlined
def stop_at_floor(packet: Array, origin: Vec, name: int) -> None:
    for lane in range(WIDTH):
        over_z = packet[_WORLD + _INVERSE + 2 * WIDTH + lane]
        _stop(packet, lane, -origin[2] * over_z, math.inf if over_z < 0 else -1.0, float(name))
