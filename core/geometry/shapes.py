"""Distances, segments and support points of one convex piece.

A piece is a row of `PIECE` numbers: its kind, then a half size, a quaternion (xyzw) and a centre, or else the three
corners of a triangle. A triangle has no inside, so the distance to it is never negative.

Internal: shared by flockopt's packages.
"""

import math

from flockopt.arrays import Array
from flockopt.kernel import Quad, Vec, add, clamp, cross, dot, inlined, load, load4, norm, scale, sub, subroutine

CYLINDER, SPHERE, BOX = range(3)  # as in the observation's `obstacle_shape`; this cylinder is upright and endless
FINITE_CYLINDER, TRIANGLE, COMPOUND = range(3, 6)
PLAIN_KINDS, KINDS = 3, 6
KIND, HALF_SIZE, ROTATION, CENTER, PIECE = 0, 1, 4, 8, 11  # the columns at which quantities begin, and their number
CORNERS = 1  # of a triangle
_CLOSE_ENOUGH = 1e-6  # m


@inlined
def rotate(rotation: Quad, a: Vec) -> Vec:
    axis = (rotation[0], rotation[1], rotation[2])
    twice = scale(cross(axis, a), 2.0)
    return add(add(a, twice, rotation[3]), cross(axis, twice))


@inlined
def is_turned(piece: Array) -> bool:
    return piece[ROTATION + 3] != 1.0


@inlined
def is_plain(piece: Array) -> bool:
    """Whether it is one of the three shapes that the observation can name, and upright."""
    return piece[KIND] <= BOX and not is_turned(piece)


@inlined
def is_compound(solid: Array) -> bool:
    return solid[KIND] == COMPOUND


@inlined
def into_frame(piece: Array, a: Vec) -> Vec:
    """A direction in the piece's own axes."""
    x, y, z, w = load4(piece, ROTATION)
    return a if w == 1.0 else rotate((x, y, z, -w), a)


@inlined
def out_of_frame(piece: Array, a: Vec) -> Vec:
    return rotate(load4(piece, ROTATION), a) if is_turned(piece) else a


@inlined
def local_point(piece: Array, point: Vec) -> Vec:
    return into_frame(piece, sub(point, load(piece, CENTER)))


@inlined
def _round_surface(shape: int, radius: float, point: Vec) -> tuple[float, Vec]:
    """`surface` for a sphere or an endless cylinder."""
    away = (point[0], point[1], point[2] if shape == SPHERE else 0.0)
    length = norm(away)
    return length - radius, scale(away, 1.0 / length) if length > 0 else (1.0, 0.0, 0.0)


@inlined
def surface(shape: int, half_size: Vec, point: Vec) -> tuple[float, Vec]:
    """Signed distance from `point`, relative to the centre of a plain shape, and the outward normal."""
    if shape != BOX:
        return _round_surface(shape, half_size[0], point)
    x = abs(point[0]) - half_size[0]
    y = abs(point[1]) - half_size[1]
    z = abs(point[2]) - half_size[2]
    deepest = max(x, y, z)
    if deepest > 0:
        away = (max(x, 0.0), max(y, 0.0), max(z, 0.0))
    else:
        away = (1.0, 0.0, 0.0) if x == deepest else (0.0, 1.0, 0.0) if y == deepest else (0.0, 0.0, 1.0)
    length = norm(away)
    away = (math.copysign(away[0], point[0]), math.copysign(away[1], point[1]), math.copysign(away[2], point[2]))
    return length if deepest > 0 else deepest, scale(away, 1.0 / length)


@inlined
def plain_distance(piece: Array, point: Vec) -> float:
    """What `piece_surface` gives first, for a piece that `is_plain`. It saves two calls and the normal."""
    return surface(int(piece[KIND]), load(piece, HALF_SIZE), sub(point, load(piece, CENTER)))[0]


@inlined
def _capped(side: float, outward: Vec, half_height: float, z: float) -> tuple[float, Vec]:
    """`surface` of a finite cylinder, from that of the endless one."""
    above = abs(z) - half_height
    up = (0.0, 0.0, math.copysign(1.0, z))
    if side > 0 and above > 0:
        length = math.sqrt(side * side + above * above)
        return length, add(scale(outward, side / length), up, above / length)
    return (side, outward) if side > above else (above, up)


@inlined
def _from_edge(a: Vec, b: Vec) -> Vec:
    """The point of the segment from `a` to `b` that is nearest the origin."""
    edge = sub(b, a)
    return add(a, edge, clamp(-dot(a, edge) / max(dot(edge, edge), 1e-30), 0.0, 1.0))


@inlined
def corners_from(piece: Array, point: Vec) -> tuple[Vec, Vec, Vec]:
    """A triangle's corners, relative to `point`."""
    return sub(load(piece, CORNERS), point), sub(load(piece, CORNERS + 3), point), sub(load(piece, CORNERS + 6), point)


@inlined
def _triangle_surface(piece: Array, point: Vec) -> tuple[float, Vec]:
    a, b, c = corners_from(piece, point)
    normal = cross(sub(b, a), sub(c, a))
    over_face = True
    nearest = a
    for _ in range(3):
        if dot(cross(a, b), normal) <= 0:
            over_face = False
            on_edge = _from_edge(a, b)
            nearest = on_edge if dot(on_edge, on_edge) < dot(nearest, nearest) else nearest
        a, b, c = b, c, a
    if over_face:
        nearest = scale(normal, dot(a, normal) / dot(normal, normal))
    distance = norm(nearest)
    return distance, scale(nearest, -1.0 / distance) if distance > 0 else (0.0, 0.0, 1.0)


@subroutine
def piece_surface(piece: Array, point: Vec) -> tuple[float, Vec]:
    """Signed distance from `point`, and the outward normal at the nearest point."""
    kind = int(piece[KIND])
    if kind == TRIANGLE:
        return _triangle_surface(piece, point)
    local = local_point(piece, point)
    distance, normal = surface(kind, load(piece, HALF_SIZE), local)
    if kind == FINITE_CYLINDER:
        distance, normal = _capped(distance, normal, piece[HALF_SIZE + 2], local[2])
    return distance, out_of_frame(piece, normal)


@inlined
def _middle_within(center: float, half: float, place: float, spare: float) -> float:
    """Along one axis, the middle of a box's part in range. `spare` is the squared range less the squared distance."""
    reach = math.sqrt(max(abs(place - center) - half, 0.0) ** 2 + spare)
    return (max(center - half, place - reach) + min(center + half, place + reach)) / 2


@inlined
def describe(
    solid: Array, shift: Vec, velocity: Vec, position: Vec, nearest: tuple[Vec, Vec], reach: float
) -> tuple[int, float, Vec, Vec, Vec]:
    """A solid as the `obstacle_` keys show it from `position`: its shape, distance, normal, centre and velocity.

    It is taken to be `shift` from where it is. The centre of a box is that of its part within `reach`, unless that is
    zero. A solid that is not plain shows as a sphere of no size on the plane through `nearest`, a point and a normal.
    """
    if not is_plain(solid):
        point, normal = nearest
        distance = dot(sub(position, add(point, shift)), normal)
        return SPHERE, distance, normal, add(position, normal, -distance), velocity
    shape = int(solid[KIND])
    half_size = load(solid, HALF_SIZE)
    center = add(load(solid, CENTER), shift)
    if shape == CYLINDER:
        center = (center[0], center[1], position[2])
        velocity = (velocity[0], velocity[1], 0.0)
    distance, normal = surface(shape, half_size, sub(position, center))
    if shape == BOX and reach > 0:
        spare = max(reach**2 - max(distance, 0.0) ** 2, 0.0)
        center = (
            _middle_within(center[0], half_size[0], position[0], spare),
            _middle_within(center[1], half_size[1], position[1], spare),
            _middle_within(center[2], half_size[2], position[2], spare),
        )
    return shape, distance, normal, center, velocity


@subroutine
def piece_support(piece: Array, direction: Vec) -> float:
    """How far the piece reaches along the unit vector `direction`: the largest dot product with one of its points."""
    kind = piece[KIND]
    if kind == TRIANGLE:
        a, b, c = corners_from(piece, (0.0, 0.0, 0.0))
        return max(dot(a, direction), dot(b, direction), dot(c, direction))
    x, y, z = into_frame(piece, direction)
    half = load(piece, HALF_SIZE)
    reach = half[0]
    if kind == BOX:
        reach = dot(half, (abs(x), abs(y), abs(z)))
    elif kind == FINITE_CYLINDER:
        reach = half[0] * math.sqrt(x * x + y * y) + half[2] * abs(z)
    elif kind == CYLINDER and z != 0:
        reach = math.inf
    return dot(load(piece, CENTER), direction) + reach


@inlined
def slab(start: float, step: float, half_size: float) -> tuple[float, float]:
    """The shares of `step` between which one coordinate is within `half_size` of zero."""
    if step == 0:
        return (-math.inf, math.inf) if abs(start) < half_size else (math.inf, -math.inf)
    middle = -start / step
    half = half_size / abs(step)
    return middle - half, middle + half


@inlined
def crosses(shape: int, half_size: Vec, start: Vec, step: Vec) -> bool:
    """Whether the segment from `start`, relative to the shape's centre, to `start + step` enters it."""
    for axis in range(2):  # most obstacles lie wholly to one side
        if abs(start[axis] + step[axis] / 2) > half_size[axis] + abs(step[axis]) / 2:
            return False
    enters = 0.0
    leaves = 1.0
    for axis in range(0 if shape == BOX else 2 if shape == FINITE_CYLINDER else 3, 3):
        low, high = slab(start[axis], step[axis], half_size[axis])
        enters = max(enters, low)
        leaves = min(leaves, high)
    if shape == BOX or enters >= leaves:
        return enters < leaves
    upright = 1.0 if shape == SPHERE else 0.0
    origin = (start[0], start[1], upright * start[2])
    along = (step[0], step[1], upright * step[2])
    nearest = add(origin, along, clamp(-dot(origin, along) / max(dot(along, along), 1e-18), enters, leaves))
    return dot(nearest, nearest) < half_size[0] ** 2


@subroutine
def piece_crossed(piece: Array, start: Vec, step: Vec) -> bool:
    """Whether the segment from `start` to `start + step` enters the piece."""
    if piece[KIND] != TRIANGLE:
        return crosses(int(piece[KIND]), load(piece, HALF_SIZE), local_point(piece, start), into_frame(piece, step))
    a, b, c = corners_from(piece, start)
    volume = dot(a, cross(b, c))
    along = scale(step, math.copysign(1.0, volume))
    u, v, w = dot(along, cross(b, c)), dot(along, cross(c, a)), dot(along, cross(a, b))
    return min(u, v, w) >= 0 and 0 < abs(volume) < u + v + w


@subroutine
def piece_distance_along(piece: Array, start: Vec, step: Vec, enough: float) -> float:
    """The least signed distance from the segment, or some distance of at least `enough` if it is no less than that.

    The distance is convex along the segment, so the tangents at two points bound it from below (Kelley's method).
    """
    low = 0.0
    high = 1.0
    at_low, normal = piece_surface(piece, start)
    falling = dot(normal, step)
    if falling >= 0 or at_low + falling >= enough:
        return at_low
    at_high, normal = piece_surface(piece, add(start, step))
    rising = dot(normal, step)
    least = min(at_low, at_high)
    for _ in range(40 if rising > 0 else 0):
        share = (at_high - at_low + falling * low - rising * high) / (falling - rising)
        bound = at_low + falling * (share - low)
        if bound >= min(enough, least - _CLOSE_ENOUGH):
            break
        distance, normal = piece_surface(piece, add(start, step, share))
        least = min(least, distance)
        slope = dot(normal, step)
        if slope < 0:
            low, at_low, falling = share, distance, slope
        else:
            high, at_high, rising = share, distance, slope
    return least
