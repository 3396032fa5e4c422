"""A run's graph, fixed or switching, as the slots and weights of each step."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.network.graph import Graph

_HOLD = 1.0  # s


@runtime_checkable
class _NetworkX(Protocol):
    """A networkx graph, known without importing networkx."""

    def is_directed(self) -> bool: ...


def _as_graph(graph: Any, size: int) -> Graph:
    if not isinstance(graph, Graph):
        try:
            graph = Graph.from_networkx(graph) if isinstance(graph, _NetworkX) else Graph(size, graph)
        except TypeError:
            raise ProblemError(f"expected a Graph, a networkx graph or a list of edges, not {graph!r}") from None
    if graph.size != size:
        raise ProblemError(f"the graph has {graph.size} agents but the problem has {size}")
    return graph


class Schedule:
    """Every link that is ever up has a slot for the whole run, and weight 0 while it is down.

    So its ends keep what they have agreed on, and a graph that is connected only over time will do. On
    links that are not `reliable` the two ends' records differ a little, which would bias the answer for
    as long as the link is down. There a link that the graph can spare leaves its slot after a second.
    """

    def __init__(self, graph: Any, size: int, steps: int, dt: float, reliable: bool) -> None:
        self._graphs: list[Graph] = []
        self._known: dict[bytes, int] = {}
        if callable(graph):
            self._order = [self._number(_as_graph(graph(k * dt), size)) for k in range(steps)]
        elif isinstance(graph, Sequence) and graph and all(isinstance(g, Graph | _NetworkX) for g in graph):
            cycle = [self._number(_as_graph(member, size)) for member in graph]
            self._order = [cycle[k % len(cycle)] for k in range(max(steps, len(cycle)))]
        else:
            self._graphs = [_as_graph(graph, size)]
            self._order = [0]
        self.switches = len(self._graphs) > 1
        self.mean = self._mean() if self.switches else self._graphs[0]
        """Each link with its mean weight over the run. Gains follow from it."""
        self._senders = self.mean.slots()[0]
        rows = np.arange(size)[:, None]
        used = self._senders >= 0
        self._weights = [g.adjacency()[rows, self._senders] * used for g in self._graphs if self.switches]
        self._spares = [not reliable and g.connected() for g in self._graphs if self.switches]
        self._down = np.zeros(self._senders.shape)  # s, for which each link has been down
        self._dt = dt

    def _number(self, graph: Graph) -> int:
        if self._graphs and graph is self._graphs[-1]:
            return len(self._graphs) - 1
        number = self._known.setdefault(b"".join(part.tobytes() for part in graph.slots()), len(self._graphs))
        if number == len(self._graphs):
            self._graphs.append(graph)
        return number

    def _mean(self) -> Graph:
        mean = sum(count * self._graphs[k].adjacency() for k, count in Counter(self._order).items())
        edges = [(j, i, weight / len(self._order)) for (i, j), weight in np.ndenumerate(mean) if weight]
        return Graph(self._graphs[0].size, edges, any(graph.directed for graph in self._graphs))

    def window(self) -> int:
        """The most steps in a row that it takes for the links to connect all agents."""
        connects: dict[frozenset[int], bool] = {}
        seen: frozenset[int] = frozenset()
        longest = steps = 0
        for number in self._order:
            seen |= {number}
            steps += 1
            if seen not in connects:
                arcs = [arc for k in seen for arc in np.argwhere(self._graphs[k].adjacency()).tolist()]
                connects[seen] = Graph(self.mean.size, arcs, directed=True).connected()
            if connects[seen]:
                longest = max(longest, steps)
                seen = frozenset()
                steps = 0
        return max(longest, steps)

    def links(self, step: int) -> tuple[Array, Array]:
        """The senders and weights during the step with this number, counted from 0. Call it in order."""
        if not self.switches:
            return self.mean.slots()
        weights = self._weights[self._order[step]]
        self._down = np.where(weights > 0, 0.0, self._down + self._dt)
        if self._spares[self._order[step]]:
            self._down[self._down > _HOLD] = np.inf
        return np.where(np.isinf(self._down), -1, self._senders), weights
