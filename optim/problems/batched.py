"""The `Quadratic` costs of many agents, stacked so that one call serves them all."""

import copy
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import kernel
from flockopt.optim.problems.functions import Function, Quadratic
from flockopt.optim.problems.local import BreakdownError


class StackedCosts:
    """Only the parts that move are evaluated again, and an inverse is kept for as long as it holds."""

    def __init__(self, costs: Sequence[Function], dim: int, t: float) -> None:
        self._terms = [[term for term in cost.terms if isinstance(term, Quadratic)] for cost in costs]
        self._moving_hessians, self._moving_linears = (
            [i for i, terms in enumerate(self._terms) if any(term.moving[part] for term in terms)] for part in (0, 1)
        )
        self._dim = dim
        self.hessian = np.zeros((len(costs), dim, dim))
        self._linear = np.zeros((len(costs), dim))
        self._read_hessians(range(len(costs)), t)
        self._read_linears(range(len(costs)), t)

    def _read_hessians(self, rows: Iterable[int], t: float) -> None:
        self.hessian = self.hessian.copy()
        point = np.zeros(self._dim)
        self._inverses: dict[bytes, Array] = {}
        for i in rows:
            self.hessian[i] = sum(term.hessian(point, t) for term in self._terms[i])

    def _read_linears(self, rows: Iterable[int], t: float) -> None:
        self._linear = self._linear.copy()
        for i in rows:
            self._linear[i] = sum(term.linear(self._dim, t) for term in self._terms[i])

    def at(self, t: float) -> Self:
        if not (self._moving_hessians or self._moving_linears):
            return self
        other = copy.copy(self)
        if self._moving_hessians:
            other._read_hessians(self._moving_hessians, t)
        other._read_linears(self._moving_linears, t)
        return other

    def gradient(self, x: Array) -> Array:
        gradient = self._linear.copy()
        _add_products(self.hessian, x, gradient)
        return gradient

    def inverse(self, ridge: Array) -> Array:
        """Of each Hessian plus its `ridge`."""
        if (key := ridge.tobytes()) not in self._inverses:
            if len(self._inverses) >= 4:
                self._inverses.clear()
            matrices = self.hessian + ridge[:, None, None] * np.eye(self._dim)
            try:
                inverse = np.linalg.inv(matrices)
            except np.linalg.LinAlgError:
                inverse = np.full_like(matrices, np.inf)
            if not (np.abs(inverse).max(axis=(1, 2)) * matrices.max(axis=(1, 2)) < 1e14).all():
                raise BreakdownError("singular", "a Hessian is singular; this method needs strongly convex costs")
            self._inverses[key] = inverse
        return self._inverses[key]

    def proximal(self, linear: Array, ridge: Array) -> Array:
        x = np.zeros(linear.shape)
        _add_products(self.inverse(ridge), linear - self._linear, x)
        return x


@kernel
def _add_products(symmetric: Array, vectors: Array, out: Array) -> None:
    """Summing scaled rows, two at a time, vectorizes where a dot product would not."""
    dim = vectors.shape[1]
    for i in range(len(vectors)):
        total = out[i]
        for b in range(0, dim - 1, 2):
            first = symmetric[i, b]
            second = symmetric[i, b + 1]
            u = vectors[i, b]
            v = vectors[i, b + 1]
            for a in range(dim):
                total[a] += u * first[a] + v * second[a]
        if dim % 2:
            for a in range(dim):
                total[a] += vectors[i, dim - 1] * symmetric[i, dim - 1, a]
