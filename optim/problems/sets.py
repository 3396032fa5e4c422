"""Closed convex sets. Each parameter is a constant or a function of time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems.active_set import nearest_behind
from flockopt.optim.problems.functions import Function, Signal, at_time


class ConvexSet(ABC):
    flat: ClassVar[bool] = True
    """Whether its faces are planes."""

    @property
    def moving(self) -> bool:
        """Whether a parameter is a function of time."""
        return any(map(callable, vars(self).values()))

    @abstractmethod
    def project(self, x: Array, t: float = 0.0) -> Array:
        """The nearest point of the set, for each point along the last axis of `x`."""

    @abstractmethod
    def inequalities(self, dim: int) -> list[Function]:
        """Smooth functions g with g <= 0 on the set."""

    def planes(self, dim: int, t: float) -> tuple[Array, Array]:
        """The normals (q, dim) and limits (q,) of a `flat` set, which is where normals @ x <= limits."""
        origin = np.zeros(dim)
        faces = self.inequalities(dim)
        normals = np.reshape([face.gradient(origin, t) for face in faces], (-1, dim))
        return normals, np.array([-face.value(origin, t) for face in faces])


@dataclass(frozen=True)
class HalfSpace(ConvexSet):
    """normal . x <= limit"""

    normal: Signal
    limit: Signal

    def __post_init__(self) -> None:
        if not at_time(self.normal, 0.0).any():
            raise ProblemError("a half-space needs a normal that is not zero")

    def project(self, x: Array, t: float = 0.0) -> Array:
        normal = np.atleast_1d(at_time(self.normal, t))
        excess = np.maximum(x @ normal - at_time(self.limit, t), 0.0)
        return x - excess[..., None] * normal / (normal @ normal)

    def inequalities(self, dim: int) -> list[Function]:
        flat = np.zeros((dim, dim))
        return [
            Function(
                lambda x, t: x @ np.atleast_1d(at_time(self.normal, t)) - at_time(self.limit, t),
                lambda x, t: at_time(self.normal, t),
                lambda x, t: flat,
            )
        ]


@dataclass(frozen=True)
class Polytope(ConvexSet):
    """normals @ x <= limits, with `normals` (q, d). A row whose normal is zero is padding, whatever its limit."""

    normals: Signal
    limits: Signal

    def __post_init__(self) -> None:
        normals, limits = at_time(self.normals, 0.0), at_time(self.limits, 0.0)
        if normals.ndim < 2 or normals.shape[-2:-1] != limits.shape[-1:]:
            raise ProblemError(
                f"a polytope needs q normals and q limits, not shapes {normals.shape} and {limits.shape}"
            )

    def planes(self, dim: int, t: float) -> tuple[Array, Array]:
        normals = at_time(self.normals, t)
        if normals.shape[-1] != dim:
            raise ProblemError(f"a polytope's normals need {dim} entries each, not {normals.shape[-1]}")
        return normals, np.where(normals.any(axis=-1), at_time(self.limits, t), 1.0)

    def project(self, x: Array, t: float = 0.0) -> Array:
        dim = x.shape[-1]
        normals, limits = self.planes(dim, t)
        points = x.reshape(-1, dim)
        each = (np.tile(normals, (len(points), 1, 1)), np.tile(limits, (len(points), 1)))
        return nearest_behind(*each, points).reshape(x.shape)

    def inequalities(self, dim: int) -> list[Function]:
        flat = np.zeros((dim, dim))

        def face(k: int) -> Function:
            def value(x: Array, t: float) -> float:
                normals, limits = self.planes(dim, t)
                return normals[k] @ x - limits[k]

            return Function(value, lambda x, t: at_time(self.normals, t)[k], lambda x, t: flat)

        return [face(k) for k in range(len(self.planes(dim, 0.0)[1]))]


@dataclass(frozen=True)
class Box(ConvexSet):
    """low <= x <= high. A scalar bounds every coordinate; infinite entries leave a side open."""

    low: Signal
    high: Signal

    def __post_init__(self) -> None:
        if not np.all(at_time(self.low, 0.0) <= at_time(self.high, 0.0)):
            raise ProblemError("a box needs low <= high")

    def project(self, x: Array, t: float = 0.0) -> Array:
        return np.clip(x, at_time(self.low, t), at_time(self.high, t))

    def inequalities(self, dim: int) -> list[Function]:
        def face(bound: Signal, sign: float, axis: int) -> HalfSpace:
            def limit(t: float) -> float:
                return sign * np.broadcast_to(at_time(bound, t), dim)[axis]

            return HalfSpace(sign * np.eye(dim)[axis], limit if callable(bound) else limit(0.0))

        faces = [face(bound, sign, axis) for bound, sign in ((self.low, -1), (self.high, 1)) for axis in range(dim)]
        return [f.inequalities(dim)[0] for f in faces if np.isfinite(at_time(f.limit, 0.0))]


@dataclass(frozen=True)
class Ball(ConvexSet):
    """|x - center| <= radius"""

    center: Signal
    radius: Signal

    flat = False

    def __post_init__(self) -> None:
        if not at_time(self.radius, 0.0) > 0:
            raise ProblemError("a ball needs a positive radius")

    def project(self, x: Array, t: float = 0.0) -> Array:
        center = at_time(self.center, t)
        radius = at_time(self.radius, t)
        length = np.linalg.norm(x - center, axis=-1, keepdims=True)
        return center + (x - center) * radius / np.maximum(length, radius)

    def inequalities(self, dim: int) -> list[Function]:
        return [
            Function(
                lambda x, t: np.sum((x - at_time(self.center, t)) ** 2) - at_time(self.radius, t) ** 2,
                lambda x, t: 2 * (x - at_time(self.center, t)),
                lambda x, t: 2 * np.eye(dim),
            )
        ]


@dataclass(frozen=True)
class Affine(ConvexSet):
    """matrix @ x = rhs, with independent rows."""

    matrix: Signal
    rhs: Signal

    def __post_init__(self) -> None:
        matrix, rhs = self.at(0.0)
        if len(rhs) != len(matrix):
            raise ProblemError(f"an affine set with {len(matrix)} rows needs {len(matrix)} right-hand sides")
        require_full_rank(matrix, "the equality constraint")

    def at(self, t: float) -> tuple[Array, Array]:
        """The matrix (m, d) and the right-hand side (m,) at the time `t`, in seconds."""
        return np.atleast_2d(at_time(self.matrix, t)), np.atleast_1d(at_time(self.rhs, t))

    def project(self, x: Array, t: float = 0.0) -> Array:
        matrix, rhs = self.at(t)
        return x - (x @ matrix.T - rhs) @ np.linalg.pinv(matrix).T

    def inequalities(self, dim: int) -> list[Function]:
        return []

    def planes(self, dim: int, t: float) -> tuple[Array, Array]:
        matrix, rhs = self.at(t)
        return np.vstack([matrix, -matrix]), np.concatenate([rhs, -rhs])


def require_full_rank(matrix: Array, label: str) -> None:
    if not np.isfinite(matrix).all():
        raise ProblemError(f"{label} has an entry that is not finite")
    lengths = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    if len(matrix) and (rank := np.linalg.matrix_rank(matrix / lengths)) < len(matrix):
        raise ProblemError(f"{label} is rank-deficient: {len(matrix)} rows of rank {rank}; remove the dependent rows")
