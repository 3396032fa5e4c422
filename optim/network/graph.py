"""Communication graphs."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError


class Graph:
    """Who hears whom among agents 0 to `size` - 1.

    Each of `edges` is `(i, j)` or `(i, j, weight)`. In a directed graph it means that j hears i.
    """

    def __init__(self, size: int, edges: Iterable[Sequence[float]], directed: bool = False) -> None:
        if size < 1:
            raise ProblemError(f"a graph needs at least one agent, not {size}")
        self.size = size
        self.directed = directed
        self.window = 1.0
        """For the mean of graphs that switch, the most iterations that they take to connect all agents."""
        self._heard: list[dict[int, float]] = [{} for _ in range(size)]
        for edge in edges:
            if len(edge) not in (2, 3) or any(end not in range(size) for end in edge[:2]):
                raise ProblemError(f"edge {list(edge)} must join two of the agents 0 to {size - 1}")
            i = int(edge[0])
            j = int(edge[1])
            weight = float(edge[2]) if len(edge) == 3 else 1.0
            if i == j:
                raise ProblemError(f"edge {list(edge)} joins an agent to itself")
            if not 0 < weight < np.inf:
                raise ProblemError(f"edge {list(edge)} needs a positive weight")
            self._heard[j][i] = weight
            if not directed:
                self._heard[i][j] = weight

    @classmethod
    def line(cls, size: int) -> Self:
        """`size` agents, each linked to the next."""
        return cls(size, [(i, i + 1) for i in range(size - 1)])

    @classmethod
    def ring(cls, size: int, directed: bool = False) -> Self:
        """A line of `size` agents whose last is linked to its first. If `directed`, each hears only the one before."""
        return cls(size, [(i, (i + 1) % size) for i in range(size) if size > 1], directed)

    @classmethod
    def complete(cls, size: int) -> Self:
        """`size` agents, each linked to all the others."""
        return cls(size, [(i, j) for i in range(size) for j in range(i)])

    @classmethod
    def random(cls, size: int, seed: int = 0) -> Self:
        """A connected graph: a random tree plus up to `size // 2` random edges."""
        rng = np.random.default_rng(seed)
        order = rng.permutation(size).tolist()
        tree = [(order[k], order[rng.integers(k)]) for k in range(1, size)]
        extra = [(i, j) for i, j in rng.integers(size, size=(size // 2, 2)).tolist() if i != j]
        return cls(size, tree + extra)

    @classmethod
    def unbalanced(cls, size: int) -> Self:
        """A directed ring with two chords. At size 8 it is the graph of Liu's example."""
        chords = [(size // 4, size // 2), (size // 8, 5 * size // 8)]
        return cls(size, [*cls.ring(size, True).edges, *((i, j) for i, j in chords if i != j)], True)

    @classmethod
    def from_networkx(cls, graph: Any) -> Self:
        """Agents are numbered in the order of `graph.nodes`; the `weight` attribute is kept."""
        index = {node: i for i, node in enumerate(graph.nodes)}
        edges = [(index[a], index[b], weight) for a, b, weight in graph.edges(data="weight", default=1.0)]
        return cls(len(index), edges, graph.is_directed())

    @property
    def edges(self) -> list[tuple[int, int]]:
        """(sender, receiver) pairs; an undirected edge appears once."""
        return sorted((i, j) for j, heard in enumerate(self._heard) for i in heard if self.directed or i < j)

    def adjacency(self) -> Array:
        """Entry (i, j) is the weight with which i hears j."""
        matrix = np.zeros((self.size, self.size))
        for i, heard in enumerate(self._heard):
            matrix[i, list(heard)] = list(heard.values())
        return matrix

    def laplacian(self) -> Array:
        """Each agent's total weight on the diagonal, less the adjacency matrix."""
        adjacency = self.adjacency()
        return np.diag(adjacency.sum(axis=1)) - adjacency

    def metropolis_weights(self) -> Array:
        """Mixing matrix a_ij / (1 + max(d_i, d_j)), doubly stochastic on an undirected graph."""
        adjacency = self.adjacency()
        degree = adjacency.sum(axis=1)
        weights = adjacency / (1 + np.maximum.outer(degree, degree))
        return weights + np.diag(1 - weights.sum(axis=1))

    def row_stochastic_weights(self) -> Array:
        """Mixing matrix a_ij / (1 + d_i), which needs only what an agent hears."""
        weights = self.adjacency() + np.eye(self.size)
        return weights / weights.sum(axis=1, keepdims=True)

    def slots(self, width: int = 1) -> tuple[Array, Array]:
        """Each agent's senders (-1 where empty) and their weights, in at least `width` columns."""
        width = max(width, *map(len, self._heard))
        senders = np.full((self.size, width), -1)
        weights = np.zeros((self.size, width))
        for i, heard in enumerate(self._heard):
            for slot, j in enumerate(sorted(heard)):
                senders[i, slot] = j
                weights[i, slot] = heard[j]
        return senders, weights

    def connectivity(self) -> float:
        """The Laplacian's second eigenvalue, which sets how fast the agents can agree; 1 for a lone agent."""
        if self.size == 1:
            return 1.0
        if self.directed:
            return max(float(np.sort(np.linalg.eigvals(self.laplacian()).real)[1]), 1e-9)
        return max(float(np.linalg.eigvalsh(self.laplacian())[1]), 1e-9)

    def _cut_off(self) -> set[int]:
        """The agents that agent 0 cannot reach, or that cannot reach it."""
        told: list[list[int]] = [[] for _ in range(self.size)]
        for i, heard in enumerate(self._heard):
            for j in heard:
                told[j].append(i)
        missed: set[int] = set()
        for links in (self._heard, told):
            reached = {0}
            waiting = [0]
            while waiting:
                new = set(links[waiting.pop()]) - reached
                reached |= new
                waiting += new
            missed |= set(range(self.size)) - reached
        return missed

    def connected(self) -> bool:
        """Whether every agent's messages can reach every other agent."""
        return not self._cut_off()

    def require_connected(self, method: str) -> None:
        """Raise unless the graph is `connected`."""
        if cut_off := self._cut_off():
            kind = "not strongly connected" if self.directed else "disconnected"
            raise ProblemError(
                f"{method} needs a connected graph, but this one is {kind}: "
                f"agents 0 and {min(cut_off)} cannot both reach each other"
            )

    def require_undirected(self, method: str) -> None:
        """Raise an error that names `method` if any link goes one way only."""
        if self.directed and not np.array_equal(adjacency := self.adjacency(), adjacency.T):
            raise ProblemError(
                f"{method} needs an undirected graph, but this one is directed; "
                "directed gradient tracking is the method for directed graphs"
            )
