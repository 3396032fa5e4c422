"""Relaxed consensus ADMM."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.algorithms.dual import Dual, compliance
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.kernels import admm as kernels
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import AllocationProblem, Problem
from flockopt.optim.problems.scales import Scales


@dataclass(frozen=True, kw_only=True)
class ADMM(Algorithm):
    """Relaxed ADMM with one variable z_ij at each end of a link, and one iteration a round.

        x_i = argmin f_i(x) - x . sum_j z_ij + penalty d_i |x|^2 / 2
        z_ij <- (1 - relaxation) z_ij + relaxation (2 penalty x_j - z_ji),  when j's message arrives

    It keeps no sum that a lost message could corrupt, so loss, delay and changing links slow it
    down without moving its fixed point. A link that is down keeps pulling with its last force.
    Costs may have kinks, with or without a `prox`. On an allocation problem the agents agree on
    the price. `penalty` defaults to a value that follows from the graph and the costs' curvature.
    """

    penalty: float | None = None
    relaxation: float = 0.7

    solves = ("ConsensusProblem", "AllocationProblem")
    handles = ("inequalities", "equalities")
    gain_ranges: ClassVar[Mapping[str, Any]] = {"penalty": 20, "relaxation": (0.3, 0.99)}

    def __post_init__(self) -> None:
        self.validate("penalty relaxation", fractions="relaxation")

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `penalty`, balancing the slowest disagreement against the drag on the mean."""
        if self.penalty:
            return self
        degree = max(graph.adjacency().sum() / graph.size, 1e-9) if graph.size > 1 else 1.0
        return replace(self, penalty=curvature / math.sqrt(2 * degree * graph.connectivity()))

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> "ADMM":
        if isinstance(problem, AllocationProblem):
            return _PriceADMM(penalty=self.penalty, relaxation=self.relaxation).tuned(graph, compliance(problem, start))
        return self if self.penalty else self.tuned(graph, problem.scales(start).curvature)

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        assert self.penalty
        degree = graph.adjacency().sum() / graph.size
        drag = self.penalty * degree / scales.least
        stretch = scales.most / (self.penalty * graph.connectivity())
        return iteration * (1 + drag + stretch) / self.relaxation

    def remedy(self, disagree: bool) -> str:
        return f"{'raise' if disagree else 'lower'} penalty (now {self.penalty:g}), or raise rounds or duration"

    def start(self, x: Array, step: Step) -> State:
        rows, dim = x.shape
        slots = step.inbox.max_links
        z = np.zeros((rows, slots, dim))
        offer = np.zeros((rows, slots, dim))
        stiffness = np.zeros((rows, slots))
        return State(x=x, z=z, offer=offer, stiffness=stiffness, idle=np.zeros(rows), ridge=np.zeros(rows))

    def begin(self, state: State, step: Step) -> None:
        assert self.penalty
        inbox = step.inbox
        kernels.open_links(
            inbox.sender,
            inbox.weight,
            inbox.heard,
            inbox.values,
            float(self.penalty),
            self._shared(state),
            state.z,
            state.offer,
            state.stiffness,
            state.idle,
            state.ridge,
        )

    def _shared(self, state: State) -> Array:
        """The variable on which the agents must agree."""
        return state.x

    def _minimize(self, state: State, step: Step, linear: Array) -> None:
        state.x = step.local.proximal(linear, state.ridge, state.x)

    def send(self, state: State, step: Step) -> Array:
        linear = np.empty(state.x.shape)
        kernels.gather(state.z, state.idle, self._shared(state), linear)
        self._minimize(state, step, linear)
        kernels.offer(state.z, state.stiffness, self._shared(state), state.offer)
        return state.offer

    def receive(self, state: State, step: Step) -> None:
        kernels.relax(state.z, step.inbox.fresh, step.inbox.values, float(self.relaxation))


@dataclass(frozen=True, kw_only=True)
class _PriceADMM(ADMM):
    """`ADMM` on the dual of an allocation problem."""

    reported = ("price",)

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return super().lag(scales._replace(least=1 / scales.most, most=1 / scales.least), graph, iteration)

    def remedy(self, disagree: bool) -> str:
        return f"raise rounds or duration, or change penalty (now {self.penalty:g})"

    def start(self, x: Array, step: Step) -> State:
        state = super().start(x, step)
        state.price = step.local.gradient(x)
        return state

    def _shared(self, state: State) -> Array:
        return state.price

    def _minimize(self, state: State, step: Step, linear: Array) -> None:
        dual = Dual(step.local, state.x)
        state.price = dual.proximal(linear, state.ridge, state.price)
        state.x = dual.supply
