"""Quadratic models of costs that are nearly flat far from their minimum.

Where a cost is flat, Newton's step is far too long, and no point at all may have the gradient that a Newton
flow asks for. A model has the cost's own gradient, so the optimum is the same, but enough curvature that
its minimum does not lie beyond the cost's. For sqrt(r^2 + c) that is iteratively reweighted least squares.

Internal: `controllers` may use the names in `__all__`.
"""

from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems import newton
from flockopt.optim.problems.local import BreakdownError, Local, Penalty, apply

__all__ = ["CostModel"]

_FARTHEST = 10.0  # times 1 + |x|; a cost that still falls there is taken to end there
_NEAREST = 1e-6  # the same unit
_CLOSE = 0.03  # of the slope or of the distance; the search for a minimum ends there
_MEMORY = 0.5  # the least curvature keeps this much of its last value, where a cost has none of its own
_FLAT = 20.0  # the fall in curvature along a ray that makes a cost flat


class CostModel:
    """A quadratic for each agent, fitted anew in every step. `x`, (M, d), gives the sizes."""

    def __init__(self, x: Array) -> None:
        rows, dim = x.shape
        self.curvature = np.zeros((rows, dim, dim))
        self.center = x.copy()
        self._reach = np.ones(rows)  # how far downhill the cost's minimum lay in the last step
        self._least = np.zeros(rows)

    def fit(self, local: Local, x: Array) -> tuple[Array, Array]:
        """The `curvature` (M, d, d) and `center` (M, d) of the models at `x`. A quadratic cost is its own model."""
        gradient = local.gradient(x)
        hessian = local.hessian(x)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise BreakdownError("diverged", "a cost's derivatives are no longer finite")
        values, vectors = np.linalg.eigh(hessian)
        slope = np.linalg.norm(gradient, axis=1)
        downhill = -gradient / np.maximum(slope, 1e-300)[:, None]
        self._reach = _distance_to_minimum(local, x, downhill, slope, self._reach)
        lacking = slope / self._reach - np.sum(downhill * apply(hessian, downhill), axis=1)
        least = np.maximum(values[:, 0] + np.maximum(lacking, 0.0), _MEMORY * self._least)
        least = np.maximum(least, 1e-9 * np.abs(values).max(axis=1))
        self._least = np.where(least > 0, np.maximum(least, 1e-30), 1.0)
        values = np.maximum(values, self._least[:, None])
        self.curvature = vectors * values[:, None] @ vectors.swapaxes(1, 2)
        self.center = x - apply(vectors, apply(vectors.swapaxes(1, 2), gradient) / values)
        return self.curvature, self.center


def _slope(local: Local, x: Array, direction: Array, length: Array) -> Array:
    """The costs' slopes along `direction`, `length` away from `x`; NaN outside a cost's domain."""
    try:
        with np.errstate(all="ignore"):
            return np.sum(local.gradient(x + length[:, None] * direction) * direction, axis=1)
    except (ValueError, ArithmeticError):
        return np.full(len(x), np.nan)


def _distance_to_minimum(local: Local, x: Array, downhill: Array, slope: Array, guess: Array) -> Array:
    """How far each cost falls along `downhill`, by doubling `guess` and then by bisection. Exact for a quadratic."""
    size = 1 + np.abs(x).max(axis=1)
    nearest = _NEAREST * size
    farthest = _FARTHEST * size
    low = np.zeros(len(x))
    high = np.full(len(x), np.inf)
    length = np.clip(guess, nearest, farthest)
    while True:
        found = _slope(local, x, downhill, length)
        close = np.abs(found) <= _CLOSE * slope
        low = np.where(found < 0, length, low)
        high = np.where(found < 0, high, length)
        searching = ~close & (low < (1 - _CLOSE) * high) & (low < farthest) & (high > nearest) & (slope > 0)
        if not searching.any():
            break
        length = np.where(searching, np.minimum(2 * length, (low + high) / 2), length)
    secant = (slope > 0) & (close | ((high <= nearest) & (found > 0)))
    length[secant] *= slope[secant] / (slope + found)[secant]
    return np.maximum(length, 1e-300)


def flat_costs(local: Local, x: Array) -> Array:
    """Which agents' costs, (M,), lose their curvature along a ray from `x`, or never had any."""
    flat = np.zeros(len(x), bool)
    if local.quadratic:
        return flat
    lengths = np.outer(10.0 ** np.arange(-1, 4), 1 + np.abs(x).max(axis=1))
    gradient = local.gradient(x)
    for axis in np.vstack([np.eye(x.shape[1]), -np.eye(x.shape[1])]):
        ray = np.broadcast_to(axis, x.shape)
        slopes = np.array([_slope(local, x, ray, length) for length in lengths])
        rises = slopes - gradient @ axis
        secants = rises / lengths
        flat |= secants[-1] * _FLAT <= secants.max(axis=0)
        flat |= rises[-1] <= np.abs(slopes[0])
    return flat


class FlatCosts:
    """Stands a model in for each cost that is flat, and leaves the others as they are."""

    def __init__(self, local: Local, x: Array) -> None:
        self.flat = flat_costs(local, x)
        self.model = CostModel(x)

    def refit(self, local: Local, x: Array) -> None:
        """Begin a step at `x`. A model that is stiffer than its cost trails a moving optimum by about a step."""
        if np.count_nonzero(self.flat):
            self.model.fit(local, x)

    def replaced(self, local: Local) -> Local:
        """`local`, with the models of the last `refit`."""
        return _Modelled(local, self.flat, self.model) if np.count_nonzero(self.flat) else local


class _Modelled(Local):
    def __init__(self, exact: Local, flat: Array, model: CostModel) -> None:
        self._exact = exact
        self._flat = flat
        self._model = model
        self.time = exact.time
        self.demand = exact.demand

    def shifted(self, seconds: float) -> Self:
        return type(self)(self._exact.shifted(seconds), self._flat, self._model)

    def gradient(self, x: Array) -> Array:
        modelled = apply(self._model.curvature, x - self._model.center)
        return modelled if self._flat.all() else np.where(self._flat[:, None], modelled, self._exact.gradient(x))

    def hessian(self, x: Array) -> Array:
        modelled = self._model.curvature
        return modelled if self._flat.all() else np.where(self._flat[:, None, None], modelled, self._exact.hessian(x))

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        return self._exact.inequalities(x)

    def inequality_hessian(self, x: Array, weights: Array) -> Array | float:
        return self._exact.inequality_hessian(x, weights)

    def equalities(self) -> tuple[Array, Array] | None:
        return self._exact.equalities()

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        constrained = penalty is not None and (self.equalities() is not None or self.inequalities(guess)[0].size)
        if constrained or not self._flat.all():
            return newton.minimize(self, linear, guess, penalty)
        inverse = np.linalg.inv(self._model.curvature)
        return self._model.center + apply(inverse, linear), inverse
