"""What a drone is told of the solids near it, when one solid may have many surfaces that matter.

The nearest point of a convex piece gives a plane that the whole piece lies behind. Pieces are taken nearest first, and
those that lie behind an earlier plane are passed over. So a wall of a thousand triangles takes one place in the list,
and the planes bound a convex region of free space round the drone, as in Liu et al.'s safe flight corridors (2017).

Internal: shared by flockopt's packages.
"""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.geometry.hierarchy import COUNT, HIGH, descend_towards, next_waiting, pieces_of, squared_gap
from flockopt.geometry.queries import MOVES, TREE, SceneArrays, is_beyond, present_slots, solids_between
from flockopt.geometry.shapes import into_frame, is_compound, local_point, out_of_frame, piece_support, piece_surface
from flockopt.kernel import Vec, add, dot, inlined, load, store, subroutine

NUMBER, DISTANCE, NORMAL = 0, 1, 2  # the columns of a plane: its solid, how far it is, and which way it faces
_LOCAL = 5  # the normal again, in the frame of the pieces that are being searched; zero where the plane hides none
_SHORT = 1e-3  # m; a line of sight to a surface ends this far before it
_ROUGHNESS = 0.01  # m; how far a piece may stand out of a plane and yet be passed over
_SLOPE = 0.1  # and how much more, for each metre by which it is farther away


def empty_planes(slots: int) -> Array:
    """With one more row, for the best candidate so far."""
    return np.empty((slots + 1, _LOCAL + 3))


@subroutine
def is_hidden(scene: SceneArrays, w: int, point: Vec, distance: float, normal: Vec) -> bool:
    """Whether something lies between `point` and a surface at this distance, with this normal."""
    return distance > _SHORT and solids_between(scene, w, point, add(point, normal, _SHORT - distance), 1, -1) > 0


@inlined
def _is_behind(plane: Array, point: Vec, support: float, distance: float) -> bool:
    """Of something at `distance`, which reaches as far as `support` along the plane's normal."""
    normal = load(plane, _LOCAL)
    allowed = _ROUGHNESS + _SLOPE * max(distance - plane[DISTANCE], 0.0)
    return dot(normal, normal) > 0 and support - dot(point, normal) + plane[DISTANCE] <= allowed


@inlined
def _node_is_behind(planes: Array, count: int, node: Array, point: Vec, distance: float) -> bool:
    for j in range(count):
        support = 0.0
        for axis in range(3):
            support += max(planes[j, _LOCAL + axis] * node[axis], planes[j, _LOCAL + axis] * node[HIGH + axis])
        if _is_behind(planes[j], point, support, distance):
            return True
    return False


@subroutine
def _try_piece(
    scene: SceneArrays, w: int, k: int, piece: Array, at: tuple[Vec, Vec], planes: Array, count: int, occlusion: bool
) -> None:
    """Make a piece of solid `k` the candidate if it is the nearest so far. `at` is in the world's frame, then its."""
    point, local = at
    distance, normal = piece_surface(piece, local)
    if distance >= planes[count, DISTANCE]:
        return
    for j in range(count):
        if _is_behind(planes[j], local, piece_support(piece, load(planes[j], _LOCAL)), distance):
            return
    if is_compound(scene.solids[w, k]):
        normal = out_of_frame(scene.solids[w, k], normal)
    if not (occlusion and is_hidden(scene, w, point, distance, normal)):
        planes[count, NUMBER] = k
        planes[count, DISTANCE] = distance
        store(planes[count], normal, NORMAL)


@inlined
def _try_solid(scene: SceneArrays, w: int, k: int, point: Vec, planes: Array, count: int, occlusion: bool) -> None:
    solid = scene.solids[w, k]
    for j in range(count):  # what moves hides nothing else, and is hidden by nothing else
        own = int(planes[j, NUMBER])
        if own == k and not is_compound(solid):
            return
        hides = own == k or solid[MOVES] + scene.solids[w, own, MOVES] == 0
        normal = load(planes[j], NORMAL) if hides else (0.0, 0.0, 0.0)
        store(planes[j], into_frame(solid, normal) if is_compound(solid) else normal, _LOCAL)
    if not is_compound(solid):
        _try_piece(scene, w, k, solid, (point, point), planes, count, occlusion)
        return
    nodes = scene.nodes
    local = local_point(solid, point)
    node, trail = int(solid[TREE]), 0
    while node >= 0:
        gap = math.sqrt(squared_gap(nodes[node], local))
        if gap <= max(planes[count, DISTANCE], 0.0) and not _node_is_behind(planes, count, nodes[node], local, gap):
            if nodes[node, COUNT] == 0:
                node, trail = descend_towards(nodes, node, trail, local)
                continue
            for piece in pieces_of(nodes[node]):
                _try_piece(scene, w, k, scene.pieces[piece], (point, local), planes, count, occlusion)
        node, trail = next_waiting(nodes, node, trail)


@subroutine
def bounding_planes(scene: SceneArrays, w: int, point: Vec, reach: float, occlusion: bool, planes: Array) -> int:
    """Fill in the planes within `reach` of `point`, nearest first, and return their number."""
    for count in range(len(planes) - 1):
        planes[count, NUMBER] = -1
        planes[count, DISTANCE] = reach
        for slot in present_slots(scene, w):
            least = max(planes[count, DISTANCE], 0.0)
            if not is_beyond(scene.solids[w, scene.present[w, slot]], point, (least, least, least)):
                _try_solid(scene, w, int(scene.present[w, slot]), point, planes, count, occlusion)
        if planes[count, NUMBER] < 0:
            return count
    return len(planes) - 1
