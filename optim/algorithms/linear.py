"""Linear consensus with a pull towards each agent's own cost: the plain baseline."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem, require_consensus


@dataclass(frozen=True, kw_only=True)
class LinearConsensus(Algorithm):
    """x_i <- argmin f_i(x) + coupling sum_j |x - x_j|^2 / 2, once a round.

    The agents never quite agree: what is left falls as 1 / coupling, and so does the speed.
    """

    coupling: float = 20.0

    def __post_init__(self) -> None:
        self._validate(nonnegative="coupling")

    def check_graph(self, graph: Graph) -> None:
        graph.require_connected(self.name)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        require_consensus(self.name, problem, inequalities=True, equalities=True)
        return self

    def start(self, x: Array, step: Step) -> State:
        return State(x=x.copy())

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None]

    def receive(self, state: State, step: Step) -> None:
        springs = self.coupling * step.inbox.weight * step.inbox.heard
        pull = np.einsum("ms,msd->md", springs, step.inbox.values)
        state.x = step.local.proximal(pull, springs.sum(axis=1), state.x)
