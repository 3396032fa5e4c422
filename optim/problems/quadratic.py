"""Quadratic costs behind planes, solved by kernels: the case that control loops need.

Internal: `controllers` and `envs` may use the names in `__all__`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.kernel import inlined, kernel
from flockopt.optim.problems.active_set import ActiveSet, inner, move_all_behind, move_behind
from flockopt.optim.problems.local import BreakdownError, Local, Penalty, apply

__all__ = ["QuadraticLocal", "team_optimum"]


@dataclass
class QuadraticLocal(Local):
    """(x - center)' curvature (x - center) / 2, with normals . x <= limits and rails . x = levels.

    A zero normal is padding. The rails are orthonormal, and every agent knows them. With `in_region` so it does
    the planes. With a `softness` the planes are no constraints, but add violation^2 / (2 softness) to the cost.
    Planes that contradict each other are violated as little as can be.
    """

    time: Array  # (M,)
    curvature: Array  # (M,) for round costs, or (M, d, d)
    center: Array  # (M, d)
    center_velocity: Array | float = 0.0
    demand: Array | float = 0.0  # type: ignore[assignment]
    demand_velocity: Array | float = 0.0
    normals: Array | None = None  # (M, q, d)
    limits: Array | None = None  # (M, q)
    rails: Array | None = None  # (M, p, d)
    levels: Array | None = None  # (M, p)
    softness: float = 0.0
    in_region: bool = False
    _last_inverse: tuple[Array, Array] | None = field(default=None, init=False, repr=False, compare=False)

    quadratic = True

    @classmethod
    def observed(cls, rows: Observation, time: Array, curvature: float, center: Array, **parts: Any) -> Self:
        """The costs of `track`, with whichever of its weights, fences and rail `rows` holds."""
        local = cls(time, np.full(len(center), curvature), center, **parts)
        dim = center.shape[1]
        if "target_weight" in rows:
            local.curvature = curvature * rows["target_weight"][:, :dim, :dim].astype(float)
        if "fence_normal" in rows:
            local.add_planes(rows["fence_normal"][..., :dim].astype(float), rows["fence_limit"].astype(float))
        if "rail_normal" in rows:
            local.rails = rows["rail_normal"][:, None, :dim].astype(float)
            local.levels = rows["rail_level"][:, None].astype(float)
        return local

    def add_planes(self, normals: Array, limits: Array) -> None:
        if self.normals is not None and self.limits is not None:
            normals = np.hstack([self.normals, normals])
            limits = np.hstack([self.limits, limits])
        self.normals = normals
        self.limits = limits

    def shifted(self, seconds: float) -> Self:
        return replace(
            self,
            time=self.time + seconds,
            center=self.center + seconds * self.center_velocity,
            demand=self.demand + seconds * self.demand_velocity,
        )

    def gradient(self, x: Array) -> Array:
        away = x - self.center
        gradient = self.curvature[:, None] * away if self.curvature.ndim == 1 else apply(self.curvature, away)
        if self.softness and self.normals is not None:
            gradient += np.einsum("mq,mqd->md", np.maximum(self.plane_values(x), 0.0), self.normals) / self.softness
        return gradient

    def hessian(self, x: Array) -> Array:
        hessian = self.curvature[:, None, None] * np.eye(x.shape[1]) if self.curvature.ndim == 1 else self.curvature
        if self.softness and self.normals is not None:
            violated = self.normals * (self.plane_values(x) > 0)[..., None]
            return hessian + violated.swapaxes(1, 2) @ violated / self.softness
        return hessian

    def plane_values(self, x: Array) -> Array:
        """normals . x - limits, (M, q), whether or not the planes are soft."""
        return np.zeros((len(x), 0)) if self.normals is None else apply(self.normals, x) - self.limits

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        if self.normals is None or self.softness:
            return super().inequalities(x)
        return self.plane_values(x), self.normals

    def equalities(self) -> tuple[Array, Array] | None:
        return None if self.rails is None or self.levels is None else (self.rails, self.levels)

    def project(self, x: Array) -> Array:
        if self.in_region and self.normals is not None and not self.softness:
            return replace(self, curvature=np.ones(len(x)), center=x).proximal(0 * x, np.zeros(len(x)), x)
        return x if self.rails is None else x - apply(self.rails.swapaxes(1, 2), apply(self.rails, x) - self.levels)

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        if self.curvature.ndim == 1 and self.normals is None:
            return self.project((self.curvature[:, None] * self.center + linear) / (self.curvature + ridge)[:, None])
        linear = linear - ridge[:, None] * self.center
        if self._last_inverse and np.array_equal(ridge, self._last_inverse[0]):  # as in every round of a step
            inverse = self._last_inverse[1]
            x = self.center + apply(inverse, linear)
        else:
            x, inverse = self._free(linear, ridge)
            self._last_inverse = None if self.rails is not None else (ridge.copy(), inverse)
        self._keep_to_rails(x, inverse, math.inf)
        if self.normals is not None and self.limits is not None:
            move_all_behind(self.normals, self.limits, self.softness, inverse, x, ActiveSet.of(*self.normals.shape[1:]))
        return x

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        x, inverse = self._free(linear, None)
        if penalty:
            self._keep_to_rails(x, inverse, penalty.kappa)
        if self.normals is None or self.limits is None:
            return x, inverse
        if self.softness:
            _apply_soft_planes(
                self.normals, self.limits, self.softness, x, inverse, ActiveSet.of(*self.normals.shape[1:])
            )
        elif penalty:
            scratch = (np.empty(self.normals.shape[1]), np.empty(self.normals.shape[1:]))
            _apply_planes(self.normals, self.limits, 1 / penalty.rho, penalty.sigma, x, inverse, *scratch)
        return x, inverse

    def _free(self, linear: Array, ridge: Array | None) -> tuple[Array, Array]:
        rows, dim = linear.shape
        x = np.empty((rows, dim))
        inverse = np.empty((rows, dim, dim))
        if self.curvature.ndim == 1:
            _free_minimum(self.curvature if ridge is None else self.curvature + ridge, self.center, linear, x, inverse)
        elif not _oval_minimum(
            self.curvature, np.zeros(rows) if ridge is None else ridge, self.center, linear, x, inverse
        ):
            raise BreakdownError("singular", "a Hessian is singular; this method needs strongly convex costs")
        return x, inverse

    def _keep_to_rails(self, x: Array, inverse: Array, kappa: Array | float) -> None:
        """Move the free minimiser. With an infinite `kappa` the rails hold exactly."""
        if self.rails is not None and self.levels is not None and np.any(kappa):
            _apply_rails(self.rails, self.levels, np.full(len(x), 1 / kappa), x, inverse, np.empty(x.shape[1]))


def team_optimum(local: QuadraticLocal, counted: Array, active: Array) -> Array:
    """The point of each of W teams that minimises its `counted` agents' costs, (W, d).

    It meets the constraints of the `active` agents. Both masks are (W, N), and a team must count someone.
    """
    worlds, size = counted.shape
    dim = local.center.shape[1]
    hessians = local.hessian(local.center) * counted.reshape(-1, 1, 1)
    hessian = hessians.reshape(worlds, size, dim, dim).sum(axis=1)
    pull = apply(hessians, local.center).reshape(worlds, size, dim).sum(axis=1)
    whole = QuadraticLocal(np.zeros(worlds), hessian, np.zeros((worlds, dim)))
    if local.normals is not None and local.limits is not None:
        whole.normals = (local.normals * active.reshape(-1, 1, 1)).reshape(worlds, -1, dim)
        whole.limits = local.limits.reshape(worlds, -1)
    if local.rails is not None and local.levels is not None:
        whole.rails = local.rails[::size].copy()
        whole.levels = local.levels[::size].copy()
    return whole.proximal(pull, np.zeros(worlds), pull)


@kernel
def _free_minimum(curvature: Array, center: Array, linear: Array, x: Array, inverse: Array) -> None:
    for i in range(len(x)):
        inverse[i] = 0.0
        for a in range(x.shape[1]):
            x[i, a] = center[i, a] + linear[i, a] / curvature[i]
            inverse[i, a, a] = 1 / curvature[i]


@inlined
def _invert(matrix: Array) -> bool:
    """Gauss-Jordan elimination in place, which needs no pivoting if `matrix` is positive definite. False if not."""
    dim = len(matrix)
    for k in range(dim):
        if matrix[k, k] <= 0:
            return False
        pivot = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for b in range(dim):
            matrix[k, b] *= pivot
        for a in range(dim):
            factor = matrix[a, k]
            if a != k and factor:
                matrix[a, k] = 0.0
                for b in range(dim):
                    matrix[a, b] -= factor * matrix[k, b]
    return True


@kernel
def _oval_minimum(curvature: Array, ridge: Array, center: Array, linear: Array, x: Array, inverse: Array) -> bool:
    """`_free_minimum` for a matrix of curvatures. False if one is singular."""
    dim = x.shape[1]
    for i in range(len(x)):
        for a in range(dim):
            for b in range(dim):
                inverse[i, a, b] = curvature[i, a, b]
            inverse[i, a, a] += ridge[i]
        if not _invert(inverse[i]):
            return False
        for a in range(dim):
            x[i, a] = center[i, a] + inner(inverse[i, a], linear[i])
    return True


@inlined
def _stiffen(inverse: Array, normal: Array, softness: float, column: Array) -> float:
    """Sherman-Morrison: add normal normal' / softness to the Hessian. `column` becomes the old inverse times normal."""
    for a in range(len(normal)):
        column[a] = inner(inverse[a], normal)
    factor = 1 / (softness + inner(column, normal))
    for a in range(len(normal)):
        for b in range(len(normal)):
            inverse[a, b] -= factor * column[a] * column[b]
    return factor


@inlined
def _trace(matrix: Array) -> float:
    total = 0.0
    for a in range(len(matrix)):
        total += matrix[a, a]
    return total


@kernel
def _apply_rails(rails: Array, levels: Array, softness: Array, x: Array, inverse: Array, column: Array) -> None:
    for i in range(len(x)):
        size = _trace(inverse[i])
        for k, rail in enumerate(rails[i]):
            give = softness[i]
            for a in range(len(rail)):
                give += rail[a] * inner(inverse[i, a], rail)
            if give <= 1e-12 * size * inner(rail, rail):  # padding, or a repeat of earlier rails
                continue
            push = _stiffen(inverse[i], rail, softness[i], column) * (inner(rail, x[i]) - levels[i, k])
            for a in range(len(rail)):
                x[i, a] -= push * column[a]


@inlined
def _multiplier(free_slack: float, give: float, gap: float) -> float:
    """The root of multiplier * (free_slack + give * multiplier) = gap, in the form that does not cancel."""
    root = math.sqrt(free_slack * free_slack + 4 * give * gap)
    return 2 * gap / (free_slack + root) if free_slack > 0 else (root - free_slack) / (2 * give)


@inlined
def _ascend(
    normals: Array,
    limits: Array,
    gap: float,
    sigma: float,
    least_give: float,
    moves: Array,
    multipliers: Array,
    x: Array,
) -> float:
    """One pass over an agent's planes. Returns the largest change in a slack."""
    moved = 0.0
    for k in range(len(normals)):
        give = inner(normals[k], moves[k])
        if give > least_give:
            free_slack = sigma + limits[k] - inner(normals[k], x) - give * multipliers[k]
            change = _multiplier(free_slack, give, gap) - multipliers[k]
            multipliers[k] += change
            moved = max(moved, abs(change) * give)
            for a in range(len(x)):
                x[a] -= change * moves[k, a]
    return moved


@kernel
def _apply_soft_planes(
    normals: Array, limits: Array, softness: float, x: Array, inverse: Array, active: ActiveSet
) -> None:
    for i in range(len(x)):
        for a in range(move_behind(normals[i], limits[i], softness, inverse[i], x[i], active)):
            _stiffen(inverse[i], normals[i, active.plane[a]], softness, active.free)


@inlined
def _count_planes(normals: Array) -> int:
    """How many come before the padding."""
    count = len(normals)
    while count and not inner(normals[count - 1], normals[count - 1]):
        count -= 1
    return count


@kernel
def _apply_planes(
    normals: Array, limits: Array, gap: Array, sigma: Array, x: Array, inverse: Array, multipliers: Array, moves: Array
) -> None:
    """Coordinate ascent on the multipliers, each times its slack being `gap`. It needs no feasible start."""
    for i in range(len(x)):
        planes = normals[i, : _count_planes(normals[i])]
        if not len(planes):
            continue
        multipliers[:] = 0.0
        for k, normal in enumerate(planes):
            for a in range(len(normal)):
                moves[k, a] = inner(inverse[i, a], normal)
        least_give = 1e-12 * _trace(inverse[i])
        for _ in range(500):
            if _ascend(planes, limits[i], gap[i], sigma[i], least_give, moves, multipliers, x[i]) < 1e-12:
                break
        for k, normal in enumerate(planes):
            if multipliers[k] > 0:
                _stiffen(inverse[i], normal, gap[i] / multipliers[k] ** 2, moves[0])
