"""The geometry of a file, in metres with z up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array

MAX_TRIANGLES = 1_000_000
MAX_POINTS = 1_000_000
MAX_PRIMITIVES = 10_000
_SAG = 4e-4  # m; the most that a facet lies inside the round surface that it stands for
_MOST_SIDES = 256


class Primitive(NamedTuple):
    shape: str  # "box", "sphere" or "cylinder", whose axis is its own z
    half_size: Array  # (3,)
    center: Array  # (3,)
    rotation: Array  # (3, 3)


@dataclass(frozen=True, eq=False)
class Model:
    vertices: Array = field(default_factory=lambda: np.zeros((0, 3)))
    faces: Array = field(default_factory=lambda: np.zeros((0, 3), np.int32))
    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    primitives: tuple[Primitive, ...] = ()
    point_radius: float = 0.0
    """Balls of this radius around the points close the gaps between neighbours."""

    def __bool__(self) -> bool:
        return bool(len(self.faces) or len(self.points) or self.primitives)

    def placed(self, pose: Array) -> "Model":
        """Moved by the matrix `pose` (4, 4). It may stretch and mirror only a model that has no primitives."""
        turn = pose[:3, :3]
        shift = pose[:3, 3]
        return Model(
            self.vertices @ turn.T + shift,
            self.faces[:, ::-1] if np.linalg.det(turn) < 0 else self.faces,
            self.points @ turn.T + shift,
            tuple(p._replace(center=turn @ p.center + shift, rotation=turn @ p.rotation) for p in self.primitives),
            self.point_radius,
        )

    def scaled(self, factors: Array | float) -> "Model":
        """Stretched along its axes. Primitives become triangles, unless every axis is stretched alike."""
        stretch = np.broadcast_to(factors, 3)
        if np.ptp(stretch) or stretch[0] < 0:
            return Model(*self.triangles(), self.points).placed(np.diag([*stretch, 1.0]))
        k = float(stretch[0])
        primitives = tuple(p._replace(half_size=k * p.half_size, center=k * p.center) for p in self.primitives)
        return Model(k * self.vertices, self.faces, k * self.points, primitives, k * self.point_radius)

    def triangles(self) -> tuple[Array, Array]:
        """The vertices and faces of the mesh and of the primitives. Round ones are within 1 mm, up to 5 m."""
        whole = joined([Model(self.vertices, self.faces), *map(_tessellated, self.primitives)])
        return whole.vertices, whole.faces

    def bounds(self) -> Array:
        """The lowest and highest corner, (2, 3)."""
        places = np.vstack([self.triangles()[0], self.points])
        return np.array([places.min(axis=0), places.max(axis=0)])


def joined(models: Sequence[Model]) -> Model:
    models = [Model(), *models]
    first = np.cumsum([0, *(len(model.vertices) for model in models)])
    return Model(
        np.vstack([model.vertices for model in models]),
        np.vstack([model.faces + k for model, k in zip(models, first, strict=False)]).astype(np.int32),
        np.vstack([model.points for model in models]),
        tuple(primitive for model in models for primitive in model.primitives),
    )


def primitive(shape: str, half_size: Sequence[float] | Array, height: float = 0.0) -> Model:
    """One upright primitive, with its centre at this height above the origin."""
    return Model(primitives=(Primitive(shape, np.array(half_size, float), np.array([0.0, 0.0, height]), np.eye(3)),))


def revolved(profile: Array, sides: int) -> Model:
    """The surface that rows of radius and height, listed from the bottom, sweep around the z axis."""
    angle = math.tau * (np.arange(sides) + 0.5) / sides
    radius, height = profile.T[..., None]
    vertices = np.stack(np.broadcast_arrays(radius * np.cos(angle), radius * np.sin(angle), height), axis=-1)
    here = np.arange(len(profile) * sides).reshape(-1, sides)
    beside = np.roll(here, -1, axis=1)
    lower = np.stack([here[:-1], beside[:-1], beside[1:]], axis=-1)[profile[:-1, 0] > 0]
    upper = np.stack([here[:-1], beside[1:], here[1:]], axis=-1)[profile[1:, 0] > 0]
    return Model(vertices.reshape(-1, 3), np.vstack([lower, upper]).reshape(-1, 3))


def sides_for(radius: float) -> int:
    return min(max(math.ceil(math.pi * math.sqrt(radius / (2 * _SAG))), 8), _MOST_SIDES)


def _tessellated(part: Primitive) -> Model:
    sides = 4 if part.shape == "box" else sides_for(part.half_size[:2].max())
    if part.shape == "sphere":
        latitude = np.linspace(-math.pi / 2, math.pi / 2, sides // 2 + 2)
        profile = np.column_stack([np.cos(latitude).round(12), np.sin(latitude)])
    else:
        rim = math.sqrt(2) if part.shape == "box" else 1.0
        profile = np.array([[0.0, -1.0], [rim, -1.0], [rim, 1.0], [0.0, 1.0]])
    pose = np.eye(4)
    pose[:3, :3] = part.rotation * part.half_size
    pose[:3, 3] = part.center
    return revolved(profile, sides).placed(pose)
