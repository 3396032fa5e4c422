"""Quadratic programs whose matrices have a graph's sparsity.

Internal: `controllers` may use the names in `__all__`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems import reference
from flockopt.optim.problems.functions import Signal, at_time
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.scales import Scales
from flockopt.optim.problems.sets import require_full_rank

__all__ = ["QPBlocks"]


class QPBlocks(NamedTuple):
    """Each agent's blocks of the QP: d variables, c constraints (zero rows pad), D link slots."""

    own_cost: Array  # (M, d, d) Q_ii
    link_cost: Array  # (M, D, d, d) Q_ij
    linear: Array  # (M, d)
    own_rows: Array  # (M, c, d) its constraints, on its variables
    link_rows: Array  # (M, D, c, d) its constraints, on a neighbour's variables
    their_rows: Array  # (M, D, c, d) a neighbour's constraints, on its variables
    bound: Array  # (M, c)


def _symmetric(matrix: Array) -> bool:
    return np.allclose(matrix, matrix.T, atol=1e-9 * np.abs(matrix).max())


class GraphQP(Problem):
    """Minimise x'Qx / 2 + linear(t) . x subject to A x >= bound(t).

    Agent i owns entries `i * dim` to `(i + 1) * dim - 1` of x. `owners[k]` is the agent in charge of
    row k of A, by default the one with the row's largest coefficients. Q and the rows may couple
    an agent with its graph neighbours only.
    """

    def __init__(
        self,
        Q: ArrayLike,
        linear: Signal,
        A: ArrayLike | None = None,
        bound: Signal = (),
        *,
        dim: int = 1,
        owners: Sequence[int] | None = None,
    ) -> None:
        self.Q = np.atleast_2d(np.asarray(Q, dtype=float))
        total = len(self.Q)
        self.A = np.zeros((0, total)) if A is None else np.atleast_2d(np.asarray(A, dtype=float))
        if dim < 1 or total % dim or self.Q.shape != (total, total) or not _symmetric(self.Q):
            raise ProblemError(f"Q must be symmetric, with a multiple of dim = {dim} rows")
        if np.linalg.eigvalsh(self.Q)[0] <= 0:
            raise ProblemError("Q must be positive definite")
        self.size = total // dim
        self.dim = dim
        self._linear = linear
        self._bound = bound
        if self.A.shape[1] != total or [len(part) for part in self.signals(0.0)] != [total, len(self.A)]:
            raise ProblemError(
                f"A needs {total} columns, linear {total} entries, and bound one entry for each row of A"
            )
        self._check_rows()
        self._rows = self.A.reshape(len(self.A), self.size, dim)
        self.owners = np.linalg.norm(self._rows, axis=2).argmax(axis=1) if owners is None else np.array(owners, int)
        if len(self.owners) != len(self.A) or not np.isin(self.owners, range(self.size)).all():
            raise ProblemError("owners must name an agent for each row of A")
        self.places = np.array([np.sum(self.owners[:k] == owner) for k, owner in enumerate(self.owners)], int)
        """Each row's number among its owner's rows."""
        self._blocks: tuple[Graph, tuple[Array, ...]] | None = None

    def _check_rows(self) -> None:
        require_full_rank(self.A, "the constraint matrix A")

    def graph(self) -> Graph:
        """The sparsest graph that carries the problem."""
        coupled = np.asarray(self.Q.reshape(self.size, self.dim, self.size, self.dim).any(axis=(1, 3)))
        for owner, row in zip(self.owners, self._rows, strict=True):
            coupled[owner] |= row.any(axis=1)
        return Graph(self.size, [(i, j) for i, j in np.argwhere(coupled).tolist() if i != j])

    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        return self._solve(t)[0].reshape(self.size, self.dim)

    def disagreement(self, x: Array, t: float = 0.0) -> float:
        """How far `x` lies outside the farthest row of A."""
        misses = (self.signals(t)[1] - self.A @ x.ravel()) / np.linalg.norm(self.A, axis=1)
        return float(misses.max(initial=0.0))

    def _costs(self, x: Array, t: float) -> Array:
        return np.sum(x * (self.Q @ x.ravel() / 2 + self.signals(t)[0]).reshape(x.shape), axis=1)

    def _apart(self, x: Array, t: float) -> Array:
        return np.zeros(self.dim)

    def _breach(self, x: Array, t: float, unit: Array) -> float:
        misses = (self.signals(t)[1] - self.A @ x.ravel()) / (np.abs(self.A) @ unit.ravel())
        return float(misses.max(initial=0.0))

    def _spread(self, x: Array, t: float, widths: Array) -> Array:
        """The terms of a variable's row of the gradient, each as the distance by which it pulls."""
        terms = np.abs(self.Q * x.ravel()).max(axis=1)
        return (np.maximum(terms, np.abs(self.signals(t)[0])) / self.Q.diagonal()).reshape(x.shape)

    def _drift(self, x: Array, earlier: float, t: float, widths: Array) -> Array:
        """A lag anywhere spreads along the couplings, so every variable gets the largest share of its own width."""
        linear, bound = (np.abs(now - then) for now, then in zip(self.signals(t), self.signals(earlier), strict=True))
        pulled = linear / self.Q.diagonal() / widths.ravel()
        pushed = bound / (np.abs(self.A) @ widths.ravel())
        return max(pulled.max(), pushed.max(initial=0.0)) * widths

    def _pooled(self, sizes: Array) -> Array:
        """Every variable may have a unit of its own."""
        return sizes

    def scales(self, x: Array, t: float = 0.0) -> Scales:
        least, most = np.linalg.eigvalsh(self.Q)[[0, -1]]
        linear = self.signals(t)[0]
        gradient = np.abs(self.Q @ x.ravel() + linear).max()
        drift = np.abs(self.signals(t + 1e-5)[0] - linear).max() / 1e-5
        return Scales(least, math.sqrt(least * most), most, most / least, gradient, drift)

    def multipliers(self, t: float = 0.0) -> Array:
        """The optimal multiplier of each row of A."""
        return self._solve(t)[1]

    def _solve(self, t: float) -> tuple[Array, Array]:
        linear, bound = self.signals(t)
        return reference.solve_qp(self.Q, linear, self.A, bound)

    def signals(self, t: float) -> tuple[Array, Array]:
        """`linear` and `bound` at time `t`."""
        return at_time(self._linear, t).ravel(), at_time(self._bound, t).ravel()

    def local(self, t: float = 0.0, graph: Graph | None = None, agents: slice = slice(None)) -> QPBlocks:
        graph = graph or self.graph()
        if self._blocks is None or self._blocks[0] is not graph:
            self._blocks = graph, self._split(graph)
        own_cost, link_cost, own_rows, link_rows, their_rows = self._blocks[1]
        linear, bounds = self.signals(t)
        bound = np.full(own_rows.shape[:2], -1.0)
        bound[self.owners, self.places] = bounds
        return QPBlocks(
            own_cost=own_cost[agents],
            link_cost=link_cost[agents],
            linear=linear.reshape(self.size, self.dim)[agents],
            own_rows=own_rows[agents],
            link_rows=link_rows[agents],
            their_rows=their_rows[agents],
            bound=bound[agents],
        )

    def _split(self, graph: Graph) -> tuple[Array, ...]:
        if missing := set(self.graph().edges) - {(min(edge), max(edge)) for edge in graph.edges}:
            i, j = min(missing)
            raise ProblemError(f"the QP couples agents {i} and {j}, but the graph has no edge between them")
        costs = self.Q.reshape(self.size, self.dim, self.size, self.dim).swapaxes(1, 2)
        rows = np.zeros((self.size, self.size, self.places.max(initial=-1) + 1, self.dim))
        rows[self.owners, :, self.places] = self._rows
        senders = graph.slots()[0]
        linked = (senders >= 0)[..., None, None]
        own = np.arange(self.size)
        me = own[:, None]
        blocks = (
            costs[own, own],
            costs[me, senders] * linked,
            rows[own, own],
            rows[me, senders] * linked,
            rows[senders, me] * linked,
        )
        return tuple(np.ascontiguousarray(block) for block in blocks)
