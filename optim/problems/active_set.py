"""The nearest point behind planes, by a dual active-set method.

With x0 the free minimiser, H the Hessian and N the normals, the multipliers m >= 0 minimise
m' (N H^-1 N' + softness I) m / 2 - m . (N x0 - limits). That is solved as Lawson and Hanson solve non-negative least
squares. Every plane is a little soft, so planes that contradict each other give the point that violates them least.

Internal: `controllers` may use the names in `__all__`.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import by_address, inlined, kernel

__all__ = ["nearest_behind"]

_LEAST_SOFTNESS = 1e-10  # of what a plane's own multiplier moves it by
_MET = 1e-11  # a violation that is rounding
_SPARE_PLANES = 64  # beyond one for each coordinate, for planes that contradict each other


@by_address
class ActiveSet(NamedTuple):
    """Scratch space for up to A active planes in d coordinates."""

    plane: Array  # (A,) their numbers
    multiplier: Array  # (A,)
    trial: Array  # (A,)
    move: Array  # (A, d) H^-1 times the normal
    factor: Array  # (A, A)
    free: Array  # (d,) x0

    @classmethod
    def of(cls, planes: int, dim: int) -> Self:
        most = min(planes, dim + _SPARE_PLANES)
        vectors = (np.empty(most, np.int64), np.empty(most), np.empty(most))
        return cls(*vectors, np.empty((most, dim)), np.empty((most, most)), np.empty(dim))


@inlined
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inlined
def _most_violated(normals: Array, limits: Array, x: Array, active: ActiveSet, count: int) -> int:
    """Among the planes that are not active; -1 if `x` is behind them all."""
    worst = -1
    most = 0.0
    for k in range(len(normals)):
        excess = inner(normals[k], x) - limits[k]
        if excess > most and excess > _MET * (1 + abs(limits[k])) and inner(normals[k], normals[k]) > 0:
            is_active = False
            for a in range(count):
                is_active |= active.plane[a] == k
            if not is_active:
                worst = k
                most = excess
    return worst


@inlined
def _solve_active(normals: Array, limits: Array, softness: float, active: ActiveSet, count: int) -> None:
    """The `trial` multipliers that meet the active planes, by Cholesky."""
    factor = active.factor
    trial = active.trial
    for a in range(count):
        normal = normals[active.plane[a]]
        trial[a] = inner(normal, active.free) - limits[active.plane[a]]
        for b in range(a + 1):
            entry = inner(normal, active.move[b])
            least = _LEAST_SOFTNESS * max(entry, 1e-30) + softness
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = entry / factor[b, b]
                trial[a] -= factor[a, b] * trial[b]
            else:
                factor[a, a] = math.sqrt(max(entry, 0.0) + least)
        trial[a] /= factor[a, a]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            trial[a] -= factor[b, a] * trial[b]
        trial[a] /= factor[a, a]


@inlined
def _step_to_trial(active: ActiveSet, count: int) -> int:
    """Move the multipliers towards `trial` until one is zero, and drop its plane. Returns how many are left."""
    share = 1.0
    blocking = -1
    for a in range(count):
        fall = active.multiplier[a] - active.trial[a]
        if active.trial[a] < 0 and active.multiplier[a] < share * fall:
            share = active.multiplier[a] / fall
            blocking = a
    for a in range(count):
        active.multiplier[a] = max(active.multiplier[a] + share * (active.trial[a] - active.multiplier[a]), 0.0)
    if blocking < 0:
        return count
    last = count - 1
    active.plane[blocking] = active.plane[last]
    active.multiplier[blocking] = active.multiplier[last]
    for k in range(active.move.shape[1]):
        active.move[blocking, k] = active.move[last, k]
    return last


@inlined
def move_behind(normals: Array, limits: Array, softness: float, inverse: Array, x: Array, active: ActiveSet) -> int:
    """Move one agent's free minimiser `x` behind its planes. Returns how many of them are active.

    `inverse` is H^-1. With a `softness`, a plane is the penalty violation^2 / (2 softness).
    """
    count = 0
    for k in range(len(x)):
        active.free[k] = x[k]
    for _ in range(4 * len(active.plane)):
        worst = _most_violated(normals, limits, x, active, count)
        if worst < 0 or count == len(active.plane):
            break
        active.plane[count] = worst
        active.multiplier[count] = 0.0
        for k in range(len(x)):
            active.move[count, k] = inner(inverse[k], normals[worst])
        count += 1
        before = count + 1
        while count < before:
            before = count
            _solve_active(normals, limits, softness, active, count)
            count = _step_to_trial(active, count)
        for k in range(len(x)):
            x[k] = active.free[k]
            for a in range(count):
                x[k] -= active.multiplier[a] * active.move[a, k]
    return count


@kernel
def move_all_behind(
    normals: Array, limits: Array, softness: float, inverse: Array, x: Array, active: ActiveSet
) -> None:
    """`move_behind` for each row. `inverse` may hold one matrix for all."""
    for i in range(len(x)):
        move_behind(normals[i], limits[i], softness, inverse[min(i, len(inverse) - 1)], x[i], active)


def nearest_behind(normals: Array, limits: Array, points: Array) -> Array:
    """The nearest point to each of `points` (M, d) with normals (M, q, d) . x <= limits (M, q)."""
    x = np.array(points, float, order="C")
    planes = (np.ascontiguousarray(normals, float), np.ascontiguousarray(limits, float))
    move_all_behind(*planes, 0.0, np.eye(x.shape[1])[None], x, ActiveSet.of(*normals.shape[1:]))
    return x
