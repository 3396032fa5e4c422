"""The corners of a visibility graph: points just outside the solids, at which a shortest path may bend.

Grown by a clearance, a solid has rounded edges, and a shortest path is straight except where it wraps round those. A
ring of corners stands for the rounding. A corner is a row: its position, its normal, the direction of its edge, and
the sine of the angle by which a tangent may lean along the normal.
"""

import math
from collections.abc import Iterator

import numpy as np

from flockopt.arrays import Array
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Solid

NORMAL, EDGE, SLACK, CORNER = 3, 6, 9, 10
SPACING = 0.5  # m; between corners along an edge
_BULGE = 0.003  # m; how far exact corners stand outside a rounded edge in the plane; three times that in space
_PROBE = 0.04  # m; between tests for free space along an edge
_SPHERE_CORNERS = 200
_SPHERE_ANGLE = 0.2  # rad; within which each corner stands for the surface
_MOST_TRIANGLES = 600  # of all meshes together, for a search in space
_MOST_RINGS = 50_000  # round one mesh or cloud, in the plane
_UP = np.array([0.0, 0.0, 1.0])


class TooIntricateError(Exception):
    """There would be too many corners to search."""


def rows(position: Array, normal: Array | float = 0.0, edge: Array | float = 0.0, slack: float = 1.0) -> Array:
    """By default, corners to which every line is tangent."""
    table = np.empty((*position.shape[:-1], CORNER))
    table[..., :NORMAL] = position
    table[..., NORMAL:EDGE] = normal
    table[..., EDGE:SLACK] = edge
    table[..., SLACK] = slack
    return table.reshape(-1, CORNER)


def _ring(half_size: Array, rounding: float, count: int) -> tuple[Array, Array, float]:
    """The offsets and normals of a polygon round a rounded rectangle, each (count, 2), and the slack of its corners."""
    angle = (np.arange(count) + 0.5) * math.tau / count
    normal = np.column_stack([np.cos(angle), np.sin(angle)])
    offset = np.sign(normal) * half_size + normal * rounding / math.cos(math.pi / count)
    return offset, normal, math.sin(math.pi / count) + 1e-6


def _sides(rounding: float, bulge: float) -> int:
    return 4 * math.ceil(math.pi / 4 / math.acos(rounding / (rounding + bulge)))


def _parts(scene: Scene) -> Iterator[tuple[Solid, Array]]:
    """Each solid and its centre, and after a compound its boxes, cylinders and spheres."""
    for solid, center in scene.placed():
        yield solid, center
        for part, offset in solid.compound.parts if solid.compound else ():
            yield part.rotated(solid.rotation), center + solid.matrix @ offset


def _triangles(solid: Solid) -> Array:
    if solid.compound:
        return solid.compound.triangles @ solid.matrix.T
    vertices, faces = solid.mesh(tolerance=_BULGE)
    return vertices[faces]


def in_plane(scene: Scene, clearance: float, height: float, exact: bool) -> Array:
    """Unless they are `exact`, an upright box has four corners, and anything round an octagon."""
    found = [np.zeros((0, CORNER))]
    for solid, center in _parts(scene):
        if (core := solid.core) is not None and not any(solid.rotation[:2]):
            half_size, radius = core
            above = max(abs(height - center[2]) - half_size[2], 0.0)
            if above >= radius + clearance:
                continue
            rounding = math.sqrt((radius + clearance) ** 2 - above**2) if exact or radius else clearance
            places = center[None]
        else:
            half_size = np.zeros(3)
            pitch = _BULGE / 2 if exact else clearance / 8  # a point that is left out lies within a diagonal of another
            rounding = clearance + 1.5 * pitch + (solid.compound.point_radius if solid.compound else _BULGE)
            radius = rounding
            places = center + _section(solid, height - center[2], rounding, pitch)
        offset, normal, slack = _ring(
            half_size[:2], rounding, _sides(rounding, _BULGE) if exact else 8 if radius else 4
        )
        axes = solid.matrix.T[:2] if half_size[0] else np.eye(3)[:2]
        found.append(rows(places[:, None] + offset @ axes, normal @ axes, _UP, slack if exact or not core else 1.0))
    corners = np.concatenate(found)
    corners[:, 2] = height
    return corners


def _section(solid: Solid, height: float, reach: float, pitch: float) -> Array:
    """Points, about `pitch` apart at least, that outline what a solid has within `reach` of a height."""
    triangles = _triangles(solid)
    starts, ends = triangles.reshape(-1, 3), np.roll(triangles, 1, axis=1).reshape(-1, 3)
    points = np.concatenate([starts, solid.compound.points @ solid.matrix.T]) if solid.compound else starts
    found = [points[np.abs(points[:, 2] - height) < reach]]
    for level in height + reach * np.array([-0.9, 0.0, 0.9]):
        cut = (starts[:, 2] < level) & (level < ends[:, 2]) | (ends[:, 2] < level) & (level < starts[:, 2])
        a, b = starts[cut], ends[cut]
        found.append(a + (b - a) * (level - a[:, 2:]) / (b[:, 2:] - a[:, 2:]))
    points = np.concatenate(found)
    points = points[np.unique(np.round(points[:, :2] / pitch) @ [1, 1j], return_index=True)[1]]
    if len(points) > _MOST_RINGS:
        raise TooIntricateError
    return points


def in_space(scene: Scene, clearance: float, room: Array) -> Array:
    """Corners along each stretch of an edge that lies in free space within `room`, and all over each sphere."""
    compounds = [solid.compound for solid, _ in scene.placed() if solid.compound]
    if any(len(own.points) for own in compounds) or sum(len(own.triangles) for own in compounds) > _MOST_TRIANGLES:
        raise TooIntricateError
    found = [np.zeros((0, CORNER))]
    edges = []  # each one's centre, axes with its direction last, half size on those, and rounding
    for solid, center in _parts(scene):
        if solid.core is None or (solid.core[1] and 0 < solid.core[0][2] < math.inf):
            edges += [(center + middle, axes, half, clearance + _BULGE) for middle, axes, half in _creases(solid)]
            continue
        half_size, radius = solid.core
        if not half_size.any():
            found.append(_all_over(center, radius + clearance))
        for axis in np.flatnonzero(half_size).tolist():
            order = [(axis + 1) % 3, (axis + 2) % 3, axis]
            edges.append((center, solid.matrix.T[order], half_size[order], radius + clearance))
    spans = [_span(center, axes[2], half[2] + rounding, room) for center, axes, half, rounding in edges]
    spacing = max(SPACING, sum(high - low for low, high in spans) / 200)
    for (center, axes, half, rounding), (low, high) in zip(edges, spans, strict=True):
        offset, normal, slack = _ring(half[:2], rounding, _sides(rounding, 3 * _BULGE))
        along = np.linspace(low, high, min(math.ceil((high - low) / _PROBE), 2000) + 1)
        probes = center + (offset @ axes[:2])[:, None] + along[:, None] * axes[2]
        free = is_free(scene, clearance, room, probes.reshape(-1, 3)).reshape(probes.shape[:2])
        for (side, first), (_, past) in np.argwhere(np.diff(free, prepend=False, append=False)).reshape(-1, 2, 2):
            count = math.ceil((along[past - 1] - along[first]) / spacing) + 1
            chosen = np.unique(np.linspace(first, past - 1, count).round().astype(int))
            found.append(rows(probes[side, chosen], normal[side] @ axes[:2], axes[2], slack))
    return np.concatenate(found)


def _span(center: Array, direction: Array, half_length: float, room: Array) -> tuple[float, float]:
    """From where to where an edge runs, measured from its centre. One along an axis is cut off at the room's sides."""
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) < 1 - 1e-9:
        return -half_length, half_length
    low, high = np.clip([-half_length, half_length], *np.sort((room[:, axis] - center[axis]) * direction[axis]))
    return low, high


def _all_over(center: Array, radius: float) -> Array:
    z = 1 - (2 * np.arange(_SPHERE_CORNERS) + 1) / _SPHERE_CORNERS
    angle = np.arange(_SPHERE_CORNERS) * math.pi * (3 - math.sqrt(5))
    ring = np.sqrt(1 - z**2)
    normal = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    return rows(center + normal * radius / math.cos(_SPHERE_ANGLE), normal, 0.0, 2 * _SPHERE_ANGLE)


def _creases(solid: Solid) -> Iterator[tuple[Array, Array, Array]]:
    """The middle, axes and half size of each edge of its mesh, but for those at which two triangles lie flat."""
    sides: dict[bytes, list[tuple[Array, Array, Array]]] = {}
    for triangle in _triangles(solid):
        for a, b, c in (triangle, triangle[[1, 2, 0]], triangle[[2, 0, 1]]):
            inward = np.cross(np.cross(b - a, c - a), b - a)
            if inward.any():
                sides.setdefault(((a + b).round(6) + 0.0).tobytes(), []).append((a, b, inward / np.linalg.norm(inward)))
    for (a, b, inward), *others in sides.values():
        if not any(inward @ other < 1e-6 - 1 for _, _, other in others):
            length = np.linalg.norm(b - a)
            axes = np.array([inward, np.cross(b - a, inward) / length, (b - a) / length])
            yield (a + b) / 2, axes, np.array([0.0, 0.0, length / 2])


def is_free(scene: Scene, clearance: float, room: Array, points: Array) -> Array:
    inside = ((points >= room[0] - 1e-9) & (points <= room[1] + 1e-9)).all(axis=1)
    return inside & (scene.distance(points, clearance) >= clearance - 1e-6)
