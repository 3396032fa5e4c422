"""Constraints between the places of two drones, as a task states them with `pair_constraints()`.

Internal: `controllers` and `envs` may use the names in `__all__`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems.sets import Ball, ConvexSet

__all__ = ["PairPlanes", "pair_planes"]

_SIDES = 16  # of the polygon in a circle; its sides lie at 98% of the radius
_CORNERS = 48  # of the polyhedron in a sphere; its faces lie at 93% or more


class PairPlanes(NamedTuple):
    """normals[p] . (x_i - x_j) <= limits[p] for each pair p = (i, j). A zero normal is padding."""

    pairs: Array  # (P, 2)
    normals: Array  # (P, F, dim)
    limits: Array  # (P, F)

    def rows(self, size: int) -> Array:
        """The normals over the places of all `size` drones, (P, F, size dim)."""
        signs = np.eye(size)[self.pairs[:, 0]] - np.eye(size)[self.pairs[:, 1]]
        return np.einsum("pi,pfd->pfid", signs, self.normals).reshape(*self.limits.shape, -1)

    def excess(self, places: Array) -> Array:
        """How far each pair is outside its set, (W, P), for `places` (W, N, dim). Negative inside."""
        apart = places[:, self.pairs[:, 0]] - places[:, self.pairs[:, 1]]
        return (np.einsum("pfd,wpd->wpf", self.normals, apart) - self.limits).max(axis=2)

    def of_each(self, size: int) -> tuple[Array, Array, Array]:
        """Each drone's partners (N, K), -1 for none, and its planes on its own place less theirs, (N, K, F, ...)."""
        most = np.bincount(self.pairs.ravel()).max()
        partners = np.full((size, most), -1)
        normals = np.zeros((size, most, *self.normals.shape[1:]))
        limits = np.ones(normals.shape[:3])
        for p, (i, j) in enumerate(self.pairs):
            for own, other, sign in ((i, j, 1.0), (j, i, -1.0)):
                k = np.count_nonzero(partners[own] >= 0)
                partners[own, k] = other
                normals[own, k] = sign * self.normals[p]
                limits[own, k] = self.limits[p]
        return partners, normals, limits


def pair_planes(objective: Any, size: int, dim: int) -> PairPlanes | None:
    """What an objective states, if anything. A `Ball` becomes the polytope inside it."""
    hook = getattr(objective, "pair_constraints", None)
    if not (given := hook() if callable(hook) else None):
        return None
    where = f"{type(objective).__name__}.pair_constraints"
    if objective.problem != "coupled":
        raise ProblemError(f'{where} needs problem = "coupled", in which each drone has a place of its own')
    if not isinstance(given, Mapping):
        raise ProblemError(f"{where} must return a dict from pairs of drones to sets, not {type(given).__name__}")
    faces = []
    for pair, allowed in given.items():
        if np.shape(pair) != (2,) or pair[0] == pair[1] or not set(pair) <= set(range(size)):
            raise ProblemError(f"{where}: {pair!r} is not a pair of two drones, numbered 0 to {size - 1}")
        if not isinstance(allowed, ConvexSet) or allowed.moving:
            raise ProblemError(f"{where}: the pair {pair} needs one set that does not move, such as optim.Ball")
        faces.append(_inscribed(allowed, dim) if isinstance(allowed, Ball) else allowed.planes(dim, 0.0))
    normals = np.zeros((len(faces), max(len(limits) for _, limits in faces), dim))
    limits = np.ones(normals.shape[:2])
    for p, (own_normals, own_limits) in enumerate(faces):
        lengths = np.linalg.norm(own_normals, axis=1)
        lengths[lengths == 0] = 1.0
        normals[p, : len(lengths)] = own_normals / lengths[:, None]
        limits[p, : len(lengths)] = own_limits / lengths
    return PairPlanes(np.array(list(given), int), normals, limits)


def _inscribed(ball: Ball, dim: int) -> tuple[Array, Array]:
    """The faces of a polytope with its corners on the ball. Those of a polygon follow each other round it."""
    if dim == 2:
        angle = 2 * np.pi * np.arange(_SIDES) / _SIDES
        normals = np.column_stack([np.cos(angle), np.sin(angle)])
        distances = np.full(_SIDES, np.cos(np.pi / _SIDES))
    else:
        from scipy.spatial import ConvexHull

        height = 1 - (2 * np.arange(_CORNERS) + 1) / _CORNERS  # a Fibonacci lattice
        angle = np.pi * (3 - np.sqrt(5)) * np.arange(_CORNERS)
        width = np.sqrt(1 - height**2)
        faces = ConvexHull(np.column_stack([width * np.cos(angle), width * np.sin(angle), height])).equations
        normals, distances = faces[:, :3], -faces[:, 3]
    center = np.broadcast_to(np.asarray(ball.center, float), dim)
    return normals, distances * np.asarray(ball.radius, float) + normals @ center
