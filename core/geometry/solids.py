"""What an obstacle is, apart from where it is: a box, a cylinder, a sphere, or a compound of many pieces.

Internal: shared by flockopt's packages.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # which loads its parts on first use
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import InputError, unknown
from flockopt.geometry import hierarchy
from flockopt.geometry.shapes import (
    BOX,
    CENTER,
    COMPOUND,
    CORNERS,
    CYLINDER,
    FINITE_CYLINDER,
    HALF_SIZE,
    KIND,
    PIECE,
    ROTATION,
    SPHERE,
    TRIANGLE,
    rotate,
)
from flockopt.kernel import Quad, Vec

SHAPES = ("cylinder", "sphere", "box")
UPRIGHT = (0.0, 0.0, 0.0, 1.0)
MAX_PIECES = 5_000_000
_KEYS = ("shape", "size", "radius", "height", "yaw", "rotation", "triangles", "points")
_NAMES = {CYLINDER: "cylinder", FINITE_CYLINDER: "cylinder", SPHERE: "sphere", BOX: "box"}
_CUBE = np.array([(x, y, z) for x in (-1.0, 1.0) for y in (-1.0, 1.0) for z in (-1.0, 1.0)])
_CUBE_SIDES = np.array([(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)])


def turned(degrees: float | Sequence[float]) -> Quad:
    """The quaternion (xyzw) of a yaw, or of a roll, a pitch and a yaw about the world's x, y and z axes in turn."""
    angles = np.radians([0.0, 0.0, degrees] if np.ndim(degrees) == 0 else degrees) / 2
    (a, b, c), (d, e, f) = np.sin(angles), np.cos(angles)
    return _quaternion((a * e * f - d * b * c, d * b * f + a * e * c, d * e * c - a * b * f, d * e * f + a * b * c))


def _quaternion(rotation: ArrayLike | None) -> Quad:
    """From a quaternion or a matrix. One that is upright but for rounding becomes `UPRIGHT`."""
    if rotation is None or rotation is UPRIGHT:
        return UPRIGHT
    numbers = np.asarray(rotation, float)
    if numbers.ndim == 2:
        numbers = scipy.spatial.transform.Rotation.from_matrix(numbers).as_quat()
    x, y, z, w = (numbers / math.copysign(math.hypot(*numbers), numbers[3])).tolist()
    return UPRIGHT if w >= 1.0 else (x, y, z, w)


def _vector(values: ArrayLike) -> Vec:
    x, y, z = np.asarray(values, float).tolist()
    return (x, y, z)


class Solid(NamedTuple):
    """A shape about its own centre, turned as it stands in the world. Make one with the class methods."""

    kind: int
    half_size: Vec  # on its own axes; of a sphere or an endless cylinder, the radius three times
    rotation: Quad = UPRIGHT
    compound: "Compound | None" = None

    @classmethod
    def box(cls, size: ArrayLike, rotation: ArrayLike | None = None) -> Self:
        """`rotation` is a quaternion (xyzw) or a matrix, here and below."""
        return cls(BOX, _vector(np.divide(size, 2)), _quaternion(rotation))

    @classmethod
    def sphere(cls, radius: float) -> Self:
        return cls(SPHERE, (float(radius),) * 3)

    @classmethod
    def cylinder(cls, radius: float, height: float | None = None, rotation: ArrayLike | None = None) -> Self:
        """With no height it is endless, and upright."""
        if height is None:
            return cls(CYLINDER, (float(radius),) * 3)
        return cls(FINITE_CYLINDER, (float(radius), float(radius), float(height) / 2), _quaternion(rotation))

    @classmethod
    def named(cls, shape: str, half_size: ArrayLike, rotation: ArrayLike | None = None) -> Self:
        """The finite shape of this name that fills a box of this half size."""
        if shape not in SHAPES:
            raise InputError(unknown("shape", shape, SHAPES))
        x, y, z = _vector(half_size)
        if shape == "box":
            return cls(BOX, (x, y, z), _quaternion(rotation))
        return cls.sphere(x) if shape == "sphere" else cls.cylinder(x, 2 * z, rotation)

    @classmethod
    def of(cls, compound: "Compound", rotation: ArrayLike | None = None) -> Self:
        """Its centre is the origin of the compound's coordinates."""
        return cls(COMPOUND, _vector(np.abs(compound.bounds).max(axis=0)), _quaternion(rotation), compound)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "Solid":
        """From `shape` with `size`, or with `radius` and perhaps `height`; or from `triangles` or `points`.

        Points are spheres of `radius`. `yaw` or `rotation` turns it, in degrees.
        """
        if strange := set(keys) - set(_KEYS):
            raise InputError(unknown("key", min(strange), _KEYS))
        rotation = turned(keys.get("rotation", keys.get("yaw", 0.0)))
        if "shape" not in keys and keys.keys() & {"triangles", "points"}:
            return cls.of(
                Compound(keys.get("triangles", ()), keys.get("points", ()), keys.get("radius", 0.02)), rotation
            )
        if (shape := keys.get("shape")) not in SHAPES:
            raise InputError(unknown("shape", shape, SHAPES))
        extent = "size" if shape == "box" else "radius"
        if set(keys) - {"yaw", "rotation", "height" if shape == "cylinder" else ""} != {"shape", extent}:
            raise InputError(f"a {shape} takes center and {extent}, and perhaps velocity, yaw or rotation")
        lengths = np.array(keys[extent], float, ndmin=1)
        if lengths.shape != ((3,) if shape == "box" else (1,)):
            raise InputError(f"{extent} must be {'three finite numbers' if shape == 'box' else 'a number'}")
        if not all(0 < length < math.inf for length in (*lengths, keys.get("height", 1.0))):
            raise InputError(f"{extent} must be positive, as must a height")
        if shape == "cylinder":
            return cls.cylinder(lengths[0], keys.get("height"), rotation)
        return cls.box(lengths, rotation) if shape == "box" else cls.sphere(lengths[0])

    @property
    def endless(self) -> bool:
        return self.kind == CYLINDER

    @property
    def plain(self) -> bool:
        """Whether the observation can name it: an upright box, a sphere or an endless cylinder."""
        return self.kind <= BOX and self.rotation == UPRIGHT

    @property
    def matrix(self) -> Array:
        """Of its rotation: the columns are its own axes."""
        return np.array([rotate(self.rotation, (x, y, z)) for x, y, z in np.eye(3).tolist()]).T

    @property
    def extent(self) -> Vec:
        """Half the size of a box on the world's axes that holds it, about its centre."""
        if self.kind == CYLINDER:
            return (self.half_size[0], self.half_size[1], math.inf)
        return self.half_size if self.rotation == UPRIGHT else _vector(np.abs(self.bounds()).max(axis=0))

    @property
    def girth(self) -> float:
        """The radius of a circle about its centre that holds it, seen from above."""
        if self.kind in (CYLINDER, SPHERE):
            return self.half_size[0]
        return float(np.hypot(*self.extent[:2]))

    @property
    def core(self) -> tuple[Array, float] | None:
        """The half size of a box on its own axes, and a radius that rounds that box into it. None for a compound.

        A cylinder's core is its axis, which leaves the rims of a finite one rounder than they are.
        """
        if self.kind == BOX:
            return np.array(self.half_size), 0.0
        half_height = {CYLINDER: math.inf, FINITE_CYLINDER: self.half_size[2]}.get(self.kind, 0.0)
        return None if self.compound else (np.array([0.0, 0.0, half_height]), self.half_size[0])

    @property
    def is_prism(self) -> bool:
        """Whether it is the same at every height from its bottom to its top."""
        return self.kind not in (SPHERE, COMPOUND) and not any(self.rotation[:2])

    def grown(self, margin: float) -> Self:
        """With each face so much further out, and its edges as sharp as they were. Not for a compound."""
        x, y, z = self.half_size
        return self._replace(half_size=(x + margin, y + margin, z + margin))

    def piece(self) -> tuple[float, ...]:
        """Its row as a piece, up to the centre."""
        return (self.kind, *self.half_size, *self.rotation)

    def scenario_keys(self) -> dict[str, Any]:
        """The keys of `[[obstacles]]` that describe it, unless it is a compound."""
        x, y, z = self.half_size
        keys: dict[str, Any] = {"shape": _NAMES[self.kind]}
        keys |= {"size": [2 * x, 2 * y, 2 * z]} if self.kind == BOX else {"radius": x}
        if self.kind == FINITE_CYLINDER:
            keys["height"] = 2 * z
        if self.rotation != UPRIGHT:
            m = self.matrix
            level = math.hypot(m[0, 0], m[1, 0])
            yaw = math.atan2(m[1, 0], m[0, 0]) if level > 1e-7 else math.atan2(-m[0, 1], m[1, 1])
            roll = math.atan2(m[2, 1], m[2, 2]) if level > 1e-7 else 0.0
            angles = np.degrees([roll, math.atan2(-m[2, 0], level), yaw]).tolist()
            keys |= {"rotation": angles} if any(self.rotation[:2]) else {"yaw": angles[2]}
        return keys

    def rotated(self, rotation: ArrayLike) -> Self:
        """Turned further, about the world's axes. A sphere and an endless cylinder stay as they are."""
        if self.kind in (CYLINDER, SPHERE):
            return self
        (*a, b), (*c, d) = _quaternion(rotation), self.rotation
        axis = b * np.array(c) + d * np.array(a) + np.cross(a, c)
        return self._replace(rotation=_quaternion([*axis, b * d - np.dot(a, c)]))

    def scaled(self, factor: float) -> "Solid":
        if self.compound:
            return Solid.of(self.compound.scaled(factor), self.rotation)
        x, y, z = self.half_size
        return Solid(self.kind, (factor * x, factor * y, factor * z), self.rotation)

    def support(self, directions: ArrayLike) -> Array:
        """How far it reaches from its centre along each unit vector, (..., 3)."""
        local = np.asarray(directions, float) @ self.matrix
        if self.compound:
            return self.compound.support(local)
        radius, _, half_height = self.half_size
        if self.kind == BOX:
            return np.abs(local) @ self.half_size
        if self.kind == FINITE_CYLINDER:
            return radius * np.hypot(local[..., 0], local[..., 1]) + half_height * np.abs(local[..., 2])
        return np.where((local[..., 2] != 0) & self.endless, math.inf, radius)

    def bounds(self) -> Array:
        """The lowest and highest corner of the least box on the world's axes that holds it, about its centre."""
        if self.rotation == UPRIGHT:
            return self.compound.bounds.copy() if self.compound else np.array([[-1.0], [1.0]]) * self.extent
        return np.array([-self.support(-np.eye(3)), self.support(np.eye(3))])

    def mesh(self, height: float = 2.0, tolerance: float = 0.005) -> tuple[Array, Array]:
        """Vertices about its centre, (V, 3), and triangles, (F, 3), which stray by about `tolerance` metres at most.

        An endless cylinder is cut to `height`. A compound's points are left out.
        """
        if self.compound:
            vertices, faces = self.compound.mesh(tolerance)
        elif self.kind == BOX:
            vertices, faces = _CUBE * self.half_size, _split(_CUBE_SIDES)
        else:
            radius = self.half_size[0]
            sides = 4 * min(max(math.ceil(math.pi / 4 * math.sqrt(radius / tolerance)), 3), 64)
            latitude = np.linspace(-math.pi / 2, math.pi / 2, sides // 2 + 1)
            top = height / 2 if self.endless else self.half_size[2]
            profile = np.array([(0.0, -top), (radius, -top), (radius, top), (0.0, top)])
            if self.kind == SPHERE:
                profile = radius * np.column_stack([np.cos(latitude), np.sin(latitude)])
            vertices, faces = _revolved(profile, sides)
        return vertices @ self.matrix.T, faces


def _split(quads: Array) -> Array:
    return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _revolved(profile: Array, sides: int) -> tuple[Array, Array]:
    """The closed mesh that rows of radius and height sweep round the z axis. The first and last lie on the axis."""
    angle = math.tau * np.arange(sides) / sides
    radius, height = profile[1:-1, :1], profile[1:-1, 1:]
    rings = np.stack(np.broadcast_arrays(radius * np.cos(angle), radius * np.sin(angle), height), axis=-1)
    vertices = np.vstack([(0.0, 0.0, profile[0, 1]), *rings, (0.0, 0.0, profile[-1, 1])])
    index = np.arange(1 - sides, len(vertices) + sides - 1).reshape(-1, sides).clip(0, len(vertices) - 1)
    ahead = np.roll(index, -1, axis=1)
    faces = _split(np.stack([index[:-1], ahead[:-1], ahead[1:], index[1:]], axis=-1).reshape(-1, 4))
    return vertices, faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


class Compound:
    """Many pieces that move as one, under one bounding-volume hierarchy: a mesh, a point cloud or a whole world.

    Args:
        triangles: (T, 3, 3). They need be neither convex nor closed.
        points: (P, 3), each a sphere of `point_radius`.
        parts: finite boxes, cylinders and spheres, each with its centre.
    """

    def __init__(
        self,
        triangles: ArrayLike = (),
        points: ArrayLike = (),
        point_radius: float = 0.0,
        parts: Sequence[tuple[Solid, ArrayLike]] = (),
    ) -> None:
        self.triangles = np.asarray(triangles, float).reshape(-1, 3, 3)
        self.points = np.asarray(points, float).reshape(-1, 3)
        self.point_radius = float(point_radius)
        self.parts = [(solid, np.asarray(center, float)) for solid, center in parts]
        count = len(self.triangles) + len(self.points) + len(self.parts)
        if not 0 < count <= MAX_PIECES:
            raise InputError(f"an obstacle needs 1 to {MAX_PIECES:,} triangles, points and shapes, not {count:,}")
        if any(solid.endless or solid.compound for solid, _ in self.parts):
            raise InputError("the parts of a compound must be finite boxes, cylinders and spheres")
        boxes = self._boxes()
        if not np.isfinite(boxes).all():
            raise InputError("an obstacle's coordinates must be finite")
        self.bounds = np.array([boxes[:, :3].min(axis=0), boxes[:, 3:].max(axis=0)])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it never changes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tree"}

    @cached_property
    def tree(self) -> tuple[Array, Array]:
        """The nodes of its hierarchy, and its pieces in their order."""
        nodes, order = hierarchy.build(self._boxes())
        pieces = np.zeros((len(order), PIECE))
        triangles, points, parts = np.split(pieces, np.cumsum([len(self.triangles), len(self.points)]))
        triangles[:, KIND] = TRIANGLE
        triangles[:, CORNERS : CORNERS + 9] = self.triangles.reshape(-1, 9)
        points[:, KIND] = SPHERE
        points[:, HALF_SIZE:ROTATION] = self.point_radius
        points[:, ROTATION:CENTER] = UPRIGHT
        points[:, CENTER:] = self.points
        parts[:] = np.reshape([(*solid.piece(), *center) for solid, center in self.parts], (-1, PIECE))
        return nodes, pieces[order]

    def scaled(self, factor: float) -> "Compound":
        parts = [(solid.scaled(factor), factor * center) for solid, center in self.parts]
        return Compound(factor * self.triangles, factor * self.points, factor * self.point_radius, parts)

    def support(self, directions: Array) -> Array:
        corners = (directions @ self.triangles.reshape(-1, 3).T).max(axis=-1, initial=-math.inf)
        points = (directions @ self.points.T).max(axis=-1, initial=-math.inf) + self.point_radius
        parts = [solid.support(directions) + directions @ center for solid, center in self.parts]
        return np.max([corners, points, *parts], axis=0)

    def mesh(self, tolerance: float) -> tuple[Array, Array]:
        vertices = [self.triangles.reshape(-1, 3)]
        faces = [np.arange(len(vertices[0])).reshape(-1, 3)]
        count = len(vertices[0])
        for solid, center in self.parts:
            own, triangles = solid.mesh(tolerance=tolerance)
            vertices.append(own + center)
            faces.append(triangles + count)
            count += len(own)
        return np.concatenate(vertices), np.concatenate(faces)

    def _boxes(self) -> Array:
        return np.concatenate(
            [
                np.hstack([self.triangles.min(axis=1), self.triangles.max(axis=1)]),
                np.hstack([self.points - self.point_radius, self.points + self.point_radius]),
                np.reshape([solid.bounds() + center for solid, center in self.parts], (-1, 6)),
            ]
        )
