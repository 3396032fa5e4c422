"""Private data whose costs are all `Quadratic`, stacked so that one call serves every agent."""

from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import kernel
from flockopt.optim.problems.functions import Quadratic
from flockopt.optim.problems.general import Agent, GeneralLocal
from flockopt.optim.problems.local import BreakdownError, Penalty
from flockopt.optim.problems.sets import ConvexSet


class BatchedLocal(GeneralLocal):
    """Only the parts that move are evaluated again, and an inverse is kept for as long as it holds."""

    quadratic = True

    def __init__(self, agents: list[Agent], dim: int, t: float, region: ConvexSet | None = None) -> None:
        super().__init__(agents, dim, t, region)
        self._terms = [[term for term in agent.cost.terms if isinstance(term, Quadratic)] for agent in agents]
        self._moving_hessians, self._moving_linears = (
            [i for i, terms in enumerate(self._terms) if any(term.moving[part] for term in terms)] for part in (0, 1)
        )
        self._hessian = np.zeros((len(agents), dim, dim))
        self._linear = np.zeros((len(agents), dim))
        self._read_hessians(range(len(agents)))
        self._read_linears(range(len(agents)))

    def _read_hessians(self, rows: list[int] | range) -> None:
        self._hessian = self._hessian.copy()
        point = np.zeros(self._dim)
        self._inverses: dict[bytes, Array] = {}
        for i in rows:
            self._hessian[i] = sum(term.hessian(point, self._t) for term in self._terms[i])

    def _read_linears(self, rows: list[int] | range) -> None:
        self._linear = self._linear.copy()
        for i in rows:
            self._linear[i] = sum(term.linear(self._dim, self._t) for term in self._terms[i])

    def at(self, t: float) -> Self:
        other = super().at(t)
        if self._moving_hessians:
            other._read_hessians(self._moving_hessians)
        if self._moving_linears:
            other._read_linears(self._moving_linears)
        return other

    def gradient(self, x: Array) -> Array:
        gradient = self._linear.copy()
        _add_products(self._hessian, x, gradient)
        return gradient

    def hessian(self, x: Array) -> Array:
        return self._hessian.copy()

    def _inverse(self, ridge: Array) -> Array:
        if (key := ridge.tobytes()) not in self._inverses:
            if len(self._inverses) >= 4:
                self._inverses.clear()
            matrices = self._hessian + ridge[:, None, None] * np.eye(self._dim)
            try:
                inverse = np.linalg.inv(matrices)
            except np.linalg.LinAlgError:
                inverse = np.full_like(matrices, np.inf)
            if not (np.abs(inverse).max(axis=(1, 2)) * matrices.max(axis=(1, 2)) < 1e14).all():
                raise BreakdownError("singular", "a Hessian is singular; this method needs strongly convex costs")
            self._inverses[key] = inverse
        return self._inverses[key]

    def _free_proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        x = np.zeros(linear.shape)
        _add_products(self._inverse(ridge), linear - self._linear, x)
        return x

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        if penalty and (self._count or self._equalities):
            return super().minimize(linear, guess, penalty)
        ridge = np.zeros(len(linear))
        return self._free_proximal(linear, ridge, guess), self._inverse(ridge)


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
