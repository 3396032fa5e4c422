"""What the methods that average with a mixing matrix have in common.

Internal: `controllers` may use the names in `__all__`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.contract import Algorithm
from flockopt.optim.kernels import tracking as kernels
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Inbox
from flockopt.optim.problems.scales import Scales

__all__ = ["safe_step"]

RETURNED = 0.02  # of what a lost link had brought, an iteration
_SUM = 1e-9  # how far a row or column may be from summing to one


@dataclass(frozen=True, kw_only=True)
class Mixing(Algorithm):
    """A first-order method with the step size `alpha`, which averages with the weights W once an iteration.

    W is `mixing` if that is given: N by N, where entry (i, j) is the weight with which i hears j. Each agent reads
    its own row alone, and keeps the weight of a link that is down for itself.
    """

    alpha: float | None = None
    mixing: Any = None

    handles = ("region",)
    synchronous = True
    gain_ranges: ClassVar[Mapping[str, Any]] = {"alpha": 10}

    def __post_init__(self) -> None:
        self.validate("alpha")
        if self.mixing is not None:
            object.__setattr__(self, "mixing", _stochastic_rows(self.name, self.mixing))

    @cached_property
    def _matrix(self) -> Array:
        return np.array(self.mixing)

    def _default_weights(self, graph: Graph) -> Array:
        return graph.metropolis_weights()

    def weights(self, graph: Graph) -> Array:
        """The matrix W on this graph."""
        if self.mixing is None:
            return self._default_weights(graph)
        if len(self._matrix) != graph.size:
            raise ProblemError(f"{self.name}: mixing has {len(self._matrix)} rows for {graph.size} agents")
        return self._matrix

    def _check_mixing(self, graph: Graph) -> None:
        """Raise unless the agents can reach each other, by links that the graph has."""
        graph.require_connected(self.name)
        if self.mixing is None:
            return
        used = (self.weights(graph) > 0) & ~np.eye(graph.size, dtype=bool)
        for i, j in np.argwhere(used & (graph.adjacency() == 0))[:1]:
            raise ProblemError(f"{self.name}: mixing[{i}][{j}] is not zero, but agent {i} does not hear agent {j}")
        Graph(graph.size, np.argwhere(used.T).tolist(), directed=True).require_connected(f"{self.name}'s mixing")

    def _mean_step(self, graph: Graph) -> float:
        """What multiplies the mean gradient in an iteration."""
        assert self.alpha
        return self.alpha

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return iteration / (self._mean_step(graph) * scales.least) + super().lag(scales, graph, iteration)

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return f"lower alpha (now {self.alpha:g}), or raise rounds or duration"
        return f"raise alpha (now {self.alpha:g}), rounds or duration; ADMM suits ill-conditioned costs better"

    def _mix(self, inbox: Inbox, metropolis: bool, flows: Array, column: int) -> Array:
        """(W - I) times the messages, (M, F). `flows` counts what each link adds to the numbers from `column` on."""
        rule = kernels.METROPOLIS if metropolis else kernels.UNIFORM
        weight = inbox.weight
        if self.mixing is not None:
            rule = kernels.GIVEN
            weight = self._matrix[inbox.agent[:, None], inbox.sender] * (inbox.weight > 0)
        said = inbox.said[:, 0]
        gain = np.empty(said.shape)
        kernels.mix(said, inbox.values, inbox.heard, weight, rule, flows, column, gain)
        return gain


def _stochastic_rows(name: str, given: Any) -> tuple[tuple[float, ...], ...]:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ProblemError(f"{name}: mixing must be a square matrix of numbers, with a row for each agent")
    if not ((matrix >= 0).all() and (matrix.diagonal() > 0).all()):
        raise ProblemError(f"{name}: mixing needs a positive diagonal and no negative entry")
    if not sums_to_one(matrix, axis=1):
        raise ProblemError(f"{name}: every row of mixing must sum to one, not {matrix.sum(axis=1).tolist()}")
    return tuple(map(tuple, matrix.tolist()))


def sums_to_one(matrix: Array, axis: int) -> bool:
    return bool(np.abs(matrix.sum(axis=axis) - 1).max() <= _SUM)


def link_flows(inbox: Inbox, dim: int) -> Array:
    """Room to count what each link brings, (M, D, d); empty where no neighbour can leave."""
    return np.zeros((*inbox.sender.shape, 0 if inbox.steady else dim))


def close_lost_links(flows: Array, remainder: Array, inbox: Inbox) -> None:
    """Move what the links that have just lost their neighbour had brought into `remainder`, to be given back."""
    if not inbox.steady:
        remainder += (flows * inbox.changed[..., None]).sum(axis=1)
        flows[inbox.changed] = 0.0


def safe_step(weights: Array, momentum: float, largest: float = 0.15, mixes_last: bool = False) -> float:
    """Gradient tracking's alpha times the curvature: the spectral gap, where the rate peaks, or less if a mode rings.

    A mode of the weights with eigenvalue w evolves by the roots of
    (z^2 - (w + momentum) z + momentum)(z - w) + step z (z - 1). One-way cycles need small steps.
    A method that `mixes_last`, after its gradient step, has w times the step there.
    """
    symmetric = np.array_equal(weights, weights.T)
    modes = np.array(sorted(np.linalg.eigvalsh(weights) if symmetric else np.linalg.eigvals(weights), key=abs)[:-1])
    steps = min(1 - np.abs(modes).max(initial=0.0), largest) / 1.5 ** np.arange(12)
    w = modes[-8:]
    companions = np.zeros((len(steps), len(w), 3, 3), complex)
    taken = steps[:, None] * (w if mixes_last else 1.0)
    companions[..., 0, 0] = 2 * w + momentum - taken
    companions[..., 0, 1] = taken - momentum - w * (w + momentum)
    companions[..., 0, 2] = momentum * w
    companions[..., 1, 0] = companions[..., 2, 1] = 1.0
    radii = np.abs(np.linalg.eigvals(companions)).max(axis=(1, 2), initial=0.0)
    return float(steps[np.maximum(radii, 1 - steps / 4).argmin()])
