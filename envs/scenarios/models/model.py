"""The geometry of a file, in metres with z up.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flockopt.arrays import Array
from flockopt.geometry.solids import Solid

__all__ = ["Model"]

MAX_TRIANGLES = 1_000_000
MAX_POINTS = 1_000_000
MAX_PRIMITIVES = 10_000
_TOLERANCE = 5e-4  # m; of the facets that stand for a round surface


@dataclass(frozen=True, eq=False)
class Model:
    vertices: Array = field(default_factory=lambda: np.zeros((0, 3)))
    faces: Array = field(default_factory=lambda: np.zeros((0, 3), np.int32))
    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    primitives: tuple[tuple[Solid, Array], ...] = ()
    """Each with its centre."""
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
            tuple((solid.rotated(turn), turn @ center + shift) for solid, center in self.primitives),
            self.point_radius,
        )

    def scaled(self, factors: Array | float) -> "Model":
        """Stretched along its axes. Primitives become triangles, unless every axis is stretched alike."""
        stretch = np.broadcast_to(factors, 3)
        if np.ptp(stretch) or stretch[0] < 0:
            return Model(*self.triangles(), self.points).placed(np.diag([*stretch, 1.0]))
        k = float(stretch[0])
        primitives = tuple((solid.scaled(k), k * center) for solid, center in self.primitives)
        return Model(k * self.vertices, self.faces, k * self.points, primitives, k * self.point_radius)

    def triangles(self) -> tuple[Array, Array]:
        """The vertices and faces of the mesh and of the primitives."""
        meshes = [(*solid.mesh(tolerance=_TOLERANCE), center) for solid, center in self.primitives]
        whole = joined([self, *(Model(vertices + center, faces) for vertices, faces, center in meshes)])
        return whole.vertices, whole.faces

    def bounds(self) -> Array:
        """The lowest and highest corner, (2, 3)."""
        places = np.vstack([self.vertices, self.points, *(solid.bounds() + at for solid, at in self.primitives)])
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


def primitive(solid: Solid, height: float = 0.0) -> Model:
    """With its centre at this height above the origin."""
    return Model(primitives=((solid, np.array([0.0, 0.0, height])),))
