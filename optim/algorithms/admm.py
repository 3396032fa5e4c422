"""Relaxed consensus ADMM."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem, require_consensus


@dataclass(frozen=True, kw_only=True)
class ADMM(Algorithm):
    """Relaxed ADMM with one variable z_ij at each end of a link, and one iteration a round.

        x_i = argmin f_i(x) - x . sum_j z_ij + penalty d_i |x|^2 / 2
        z_ij <- (1 - relaxation) z_ij + relaxation (2 penalty x_j - z_ji),  when j's message arrives

    It keeps no sum that a lost message could corrupt, so loss, delay and changing links slow it
    down without moving its fixed point. `penalty` defaults to a value that follows from the graph
    and the costs' curvature.
    """

    penalty: float | None = None
    relaxation: float = 0.7

    def __post_init__(self) -> None:
        self._validate("penalty relaxation", fractions="relaxation")

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `penalty`, balancing the slowest disagreement against the drag on the mean."""
        degree = max(graph.adjacency().sum() / graph.size, 1.0)
        connectivity = max(np.linalg.eigvalsh(graph.laplacian())[1], 1e-9) if graph.size > 1 else 1.0
        return replace(self, penalty=self.penalty or curvature / math.sqrt(2 * degree * connectivity))

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        local = require_consensus(self.name, problem, inequalities=True, equalities=True)._local(0.0, graph)
        curvature = float(np.linalg.eigvalsh(local.hessian(start)).mean())
        return self.tuned(graph, curvature if curvature > 1e-3 else 1.0)

    def start(self, x: Array, step: Step) -> State:
        return State(x=x.copy(), z=np.zeros((*step.inbox.sender.shape, x.shape[1])))

    def begin(self, state: State, step: Step) -> None:
        state.stiffness = self.penalty * step.inbox.weight[..., None]
        state.ridge = state.stiffness.sum(axis=(1, 2))
        # A link that has not spoken yet pulls towards where the agent already is.
        state.z = np.where(step.inbox.heard[..., None], state.z, state.stiffness * state.x[:, None])

    def send(self, state: State, step: Step) -> Array:
        state.x = step.local.proximal(state.z.sum(axis=1), state.ridge, state.x)
        return 2 * state.stiffness * state.x[:, None] - state.z

    def receive(self, state: State, step: Step) -> None:
        state.z += self.relaxation * step.inbox.fresh[..., None] * (step.inbox.values - state.z)
