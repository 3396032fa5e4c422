"""Round quadratic costs behind half-spaces, solved in closed form: the case that control loops need.

Internal: `controllers` may use the names in `__all__`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import inlined, kernel
from flockopt.optim.problems.local import Local, Penalty, apply

__all__ = ["QuadraticLocal"]


@dataclass
class QuadraticLocal(Local):
    """curvature |x - center|^2 / 2, subject to normals . x <= limits. A zero normal is padding."""

    time: Array  # (M,)
    curvature: Array  # (M,)
    center: Array  # (M, d)
    center_velocity: Array | float = 0.0
    demand: Array | float = 0.0  # type: ignore[assignment]
    demand_velocity: Array | float = 0.0
    normals: Array | None = None  # (M, q, d)
    limits: Array | None = None  # (M, q)

    def shifted(self, seconds: float) -> Self:
        return replace(
            self,
            time=self.time + seconds,
            center=self.center + seconds * self.center_velocity,
            demand=self.demand + seconds * self.demand_velocity,
        )

    def gradient(self, x: Array) -> Array:
        return self.curvature[:, None] * (x - self.center)

    def hessian(self, x: Array) -> Array:
        return self.curvature[:, None, None] * np.eye(x.shape[1])

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        if self.normals is None:
            return super().inequalities(x)
        return apply(self.normals, x) - self.limits, self.normals

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        return (self.curvature[:, None] * self.center + linear) / (self.curvature + ridge)[:, None]

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        rows, dim = linear.shape
        x, inverse = np.empty((rows, dim)), np.empty((rows, dim, dim))
        _free_minimum(self.curvature, self.center, linear, x, inverse)
        if penalty and self.normals is not None and self.limits is not None:
            scratch = np.empty(self.limits.shape[1] + dim)
            _apply_barrier(self.curvature, self.normals, self.limits, penalty.rho, penalty.sigma, x, inverse, scratch)
        return x, inverse


@kernel
def _free_minimum(curvature: Array, center: Array, linear: Array, x: Array, inverse: Array) -> None:
    for i in range(len(x)):
        inverse[i] = 0.0
        for a in range(x.shape[1]):
            x[i, a], inverse[i, a, a] = center[i, a] + linear[i, a] / curvature[i], 1 / curvature[i]


@inlined
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _apply_barrier(
    curvature: Array, normals: Array, limits: Array, rho: Array, sigma: Array, x: Array, inverse: Array, scratch: Array
) -> None:
    """Coordinate ascent on the barrier's multipliers. It needs no feasible start and stays finite."""
    count, dim = normals.shape[1:]
    multipliers, column = scratch[:count], scratch[count:]
    for i in range(len(x)):
        multipliers[:] = 0.0
        for _ in range(500):
            moved = 0.0
            for k in range(count):
                give = inner(normals[i, k], normals[i, k]) / curvature[i]
                if give > 0:  # solve multiplier * (free_slack + give * multiplier) = 1 / rho
                    free = sigma[i] + limits[i, k] - inner(normals[i, k], x[i]) - give * multipliers[k]
                    root = math.sqrt(free * free + 4 * give / rho[i])
                    change = (2 / (rho[i] * (free + root)) if free > 0 else (root - free) / (2 * give)) - multipliers[k]
                    multipliers[k] += change
                    moved = max(moved, abs(change) * give)
                    for a in range(dim):
                        x[i, a] -= change * normals[i, k, a] / curvature[i]
            if moved < 1e-12:
                break
        for k in range(count):  # Sherman-Morrison, adding rho multiplier^2 n n' to the Hessian
            if multipliers[k] > 0:
                for a in range(dim):
                    column[a] = inner(inverse[i, a], normals[i, k])
                factor = 1 / (1 / (rho[i] * multipliers[k] ** 2) + inner(column, normals[i, k]))
                for a in range(dim):
                    for b in range(dim):
                        inverse[i, a, b] -= factor * column[a] * column[b]
