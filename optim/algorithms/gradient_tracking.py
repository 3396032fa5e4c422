"""Liu (Drones, 2025): algorithms 1 and 2."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.mixing import RETURNED, Mixing, close_lost_links, link_flows, safe_step, sums_to_one
from flockopt.optim.contract import State, Step
from flockopt.optim.kernels import tracking as kernels
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem


@dataclass(frozen=True, kw_only=True)
class GradientTracking(Mixing):
    """Algorithm 1: gradient tracking with a feasible direction and momentum, one iteration a round.

        x_i <- sum_j W_ij x_j + momentum (x_i - previous x_i) + beta (P(x_i - alpha l_i / beta) - x_i)
        l_i <- sum_j W_ij l_j + (new gradient of f_i - old gradient of f_i),   l_i(0) = gradient of f_i

    P projects onto the problem's region. W holds the Metropolis weights, or is `mixing`, and must be doubly
    stochastic. `alpha` defaults to a value that follows from the graph and the costs' curvature.
    """

    beta: float = 0.2
    momentum: float = 0.1

    reported = ("tracker", "gradient")
    gain_ranges: ClassVar[Mapping[str, Any]] = {"alpha": 10, "beta": 4, "momentum": (0.0, 0.6)}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.validate("beta", fractions="momentum")

    def check_graph(self, graph: Graph) -> None:
        if (graph.directed or self.mixing) and not sums_to_one(self.weights(graph), axis=0):
            if self.mixing:
                raise ProblemError(f"{self.name}: every column of mixing must sum to one; else use DirectedTracking")
            graph.require_undirected(self.name)
        self._check_mixing(graph)

    def step_bounds(self, graph: Graph, least_curvature: float, most_curvature: float) -> tuple[float, float]:
        """Rules (12) and (13), corrected: Theorem 1 holds for any `alpha` and `momentum` below these two bounds.

        It needs beta = 2 alpha `most_curvature`. The bound on the momentum is for this `alpha`, or for half the
        bound on alpha if that is None. Each is the least of the paper's terms, where the print has their largest.
        """
        weights = self.weights(graph)
        most = most_curvature
        if not (sums_to_one(weights, axis=0) and 0 < least_curvature <= most):
            raise ProblemError("the step bounds need doubly stochastic weights, and 0 < least <= most curvature")
        graph.require_connected("the step bounds")
        gap = min(1 - float(np.linalg.norm(weights - 1 / graph.size, 2)), 0.9)  # the second row needs rho above 0
        q1 = 1 / 4
        q2 = 9 * most / (4 * least_curvature * gap)
        q3 = 3 * most / (2 * gap)
        # Each row of the paper's (10) reads: momentum < constant - slope alpha.
        constants = np.array([gap * q1 / 2, 0.0, 1 - 2 * q1, gap * q3 / (2 * most) - 2 * q1])
        chain = 7 * most * (q1 + q2) + q3
        slopes = np.array([3 * most * q1 + q3, 3 * most * q1 + q3 - least_curvature * q2, chain, chain])
        largest = float((constants / slopes)[slopes > 0].min())
        return largest, max(float((constants - slopes * (self.alpha or largest / 2)).min()), 0.0)

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `alpha`."""
        return replace(self, alpha=self.alpha or safe_step(self.weights(graph), self.momentum) / curvature)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        return self.tuned(graph, 1.0 if self.alpha else problem.scales(start).most)

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return f"lower alpha (now {self.alpha:g}) or momentum, or raise rounds or duration"
        return super().remedy(disagree)

    def start(self, x: Array, step: Step) -> State:
        gradient = step.local.gradient(x)
        state = State(x=x, previous=x.copy(), tracker=gradient.copy(), gradient=gradient, remainder=np.zeros_like(x))
        state.message = np.hstack([x, gradient, step.inbox.weight.sum(axis=1, keepdims=True)])
        state.flows = link_flows(step.inbox, x.shape[1])
        return state

    def begin(self, state: State, step: Step) -> None:
        """The trackers must sum to the gradients of those who are left, so what a lost link brought is given back."""
        close_lost_links(state.flows, state.remainder, step.inbox)

    def send(self, state: State, step: Step) -> Array:
        return state.message

    def _move(self, state: State, step: Step, metropolis: bool) -> Array:
        """Step x, and return what mixing adds to the message."""
        assert self.alpha
        x = np.empty(state.x.shape)
        gain = self._mix(step.inbox, metropolis, state.flows, x.shape[1])
        aim = step.local.project(state.x - self.alpha / self.beta * state.tracker)
        kernels.move(state.x, state.previous, aim, gain, float(self.momentum), float(self.beta), x)
        state.previous = state.x
        state.x = x
        return gain

    def receive(self, state: State, step: Step) -> None:
        gain = self._move(state, step, metropolis=True)
        gradient = step.local.gradient(state.x)
        if not step.inbox.steady:
            state.tracker -= RETURNED * state.remainder
            state.remainder *= 1 - RETURNED
        kernels.track(state.tracker, gain, state.gradient, gradient, state.x, step.inbox.weight, state.message)
        state.gradient = gradient


@dataclass(frozen=True, kw_only=True)
class DirectedTracking(GradientTracking):
    """Algorithm 2: the same on any strongly connected graph, with row-stochastic weights or `mixing`.

    Each agent also mixes a vector of N numbers, started at its own unit vector. Its own entry
    tends to its weight in the stationary distribution, and divides its gradient. On a long cycle that
    entry all but vanishes before its first lap, so it is kept above `floor`, which must be below the
    least stationary weight. With `alpha` left at None, it defaults to half of that.

    As printed, a change in the links would bias both the tracker and that vector for good. So the agents
    mix the running sum of l_i in its place, which gives the same iterates and has no sum to corrupt. And every
    `refresh` iterations they adopt the vector's answer and start it again; the default lets it settle first.

    The other gains are those of `GradientTracking`.
    """

    floor: float | None = None
    refresh: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.validate("refresh", fractions="floor")

    def check_graph(self, graph: Graph) -> None:
        self._check_mixing(graph)

    def _default_weights(self, graph: Graph) -> Array:
        return graph.row_stochastic_weights()

    def step_bounds(self, graph: Graph, least_curvature: float, most_curvature: float) -> tuple[float, float]:
        """The paper gives none for algorithm 2."""
        raise ProblemError("the paper bounds the steps of algorithm 1 alone, which is GradientTracking")

    def tuned(self, graph: Graph, curvature: float) -> Self:
        weights = self.weights(graph)
        values, vectors = np.linalg.eig(weights.T)
        stationary = np.abs(vectors[:, values.real.argmax()])
        least = float(stationary.min() / stationary.sum())
        slowest = min(max([*np.sort(np.abs(values))[:-1], 0.5]), 1 - 1e-9)
        tuned = replace(self, refresh=self.refresh or graph.size + math.ceil(40 / -math.log(slowest)))
        if self.alpha:
            return tuned
        alpha = safe_step(weights, self.momentum) * min(2 * least, 1 / graph.size) / curvature
        return replace(tuned, alpha=alpha, floor=self.floor or least / 2)

    def _mean_step(self, graph: Graph) -> float:
        return super()._mean_step(graph) * graph.size

    def start(self, x: Array, step: Step) -> State:
        gradient = step.local.gradient(x)
        rows = len(x)
        state = State(x=x, previous=x.copy(), tracker=gradient.copy(), gradient=gradient, share=np.ones(rows))
        state.message = np.hstack([x, gradient, _unit_vectors(step)])  # the tracker's place holds its running sum
        state.flows = np.zeros((rows, step.inbox.max_links, 0))
        state.age = np.zeros(rows, int)
        return state

    def begin(self, state: State, step: Step) -> None:
        pass

    def receive(self, state: State, step: Step) -> None:
        assert self.refresh
        rows, dim = state.x.shape
        gain = self._move(state, step, metropolis=False)
        vector = state.message[:, 2 * dim :]
        vector += gain[:, 2 * dim :]
        own = vector[np.arange(rows), step.inbox.agent]
        state.age = state.age + 1
        due = state.age % self.refresh == 0
        # An agent whom nobody hears for a while finds a weight of nearly zero, and keeps the old one.
        adopt = (state.age < self.refresh) | (due & (own > state.share / 20))
        state.share = np.where(adopt, np.maximum(own, (state.age < self.refresh) * (self.floor or 1e-300)), state.share)
        if due.any():
            vector[due] = _unit_vectors(step)[due]
        state.gradient = step.local.gradient(state.x) / state.share[:, None]
        state.tracker = gain[:, dim : 2 * dim] + state.gradient
        state.message[:, :dim] = state.x
        state.message[:, dim : 2 * dim] += state.tracker


def _unit_vectors(step: Step) -> Array:
    return (step.inbox.agent[:, None] == np.arange(step.inbox.size)).astype(float)
