"""Linear consensus with a pull towards each agent's own cost: the plain baseline."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.scales import decade


@dataclass(frozen=True, kw_only=True)
class LinearConsensus(Algorithm):
    """x_i <- argmin f_i(x) + coupling sum_j |x - x_j|^2 / 2, once a round.

    The agents never quite agree: what is left falls as 1 / coupling, and so does the speed.
    It defaults to twenty times the costs' curvature, to the nearest power of ten.
    """

    coupling: float | None = None

    handles = ("inequalities", "equalities")
    gain_ranges: ClassVar[Mapping[str, Any]] = {"coupling": 10}

    def __post_init__(self) -> None:
        self.validate(nonnegative="coupling")

    def check_graph(self, graph: Graph) -> None:
        graph.require_connected(self.name)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        return (
            self if self.coupling is not None else replace(self, coupling=20 * decade(problem.scales(start).curvature))
        )

    def remedy(self, disagree: bool) -> str:
        return f"this baseline is inexact: raise coupling (now {self.coupling:g}) together with rounds, or use ADMM"

    def start(self, x: Array, step: Step) -> State:
        return State(x=x.copy())

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None]

    def receive(self, state: State, step: Step) -> None:
        springs = self.coupling * step.inbox.weight * step.inbox.heard
        pull = np.einsum("ms,msd->md", springs, step.inbox.values)
        state.x = step.local.proximal(pull, springs.sum(axis=1), state.x)
