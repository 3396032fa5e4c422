"""Liu (Drones, 2025): algorithms 1 and 2."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.kernels import tracking as kernels
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.scales import Scales

_RETURNED = 0.02  # of the remainder, an iteration


@dataclass(frozen=True, kw_only=True)
class GradientTracking(Algorithm):
    """Algorithm 1: gradient tracking with a feasible direction and momentum, one iteration a round.

        x_i <- sum_j W_ij x_j + momentum (x_i - previous x_i) + beta (P(x_i - alpha l_i / beta) - x_i)
        l_i <- sum_j W_ij l_j + (new gradient of f_i - old gradient of f_i),   l_i(0) = gradient of f_i

    P projects onto the problem's region and W holds the Metropolis weights, which must be doubly
    stochastic. `alpha` defaults to a value that follows from the graph and the costs' curvature.
    """

    alpha: float | None = None
    beta: float = 0.2
    momentum: float = 0.1

    handles = ("region",)
    reported = ("tracker", "gradient")
    synchronous = True

    def __post_init__(self) -> None:
        self.validate("alpha beta", fractions="momentum")

    def check_graph(self, graph: Graph) -> None:
        if graph.directed and not np.allclose(graph.metropolis_weights().sum(axis=0), 1):
            graph.require_undirected(self.name)
        graph.require_connected(self.name)

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `alpha`."""
        return replace(self, alpha=self.alpha or _safe_step(graph.metropolis_weights(), self.momentum) / curvature)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        return self.tuned(graph, 1.0 if self.alpha else problem.scales(start).most)

    def _mean_step(self, graph: Graph) -> float:
        """What multiplies the mean gradient in an iteration."""
        assert self.alpha
        return self.alpha

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return iteration / (self._mean_step(graph) * scales.least) + super().lag(scales, graph, iteration)

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return f"lower alpha (now {self.alpha:g}) or momentum, or raise rounds or duration"
        return f"raise alpha (now {self.alpha:g}), rounds or duration; ADMM suits ill-conditioned costs better"

    def start(self, x: Array, step: Step) -> State:
        gradient, inbox = step.local.gradient(x), step.inbox
        degree = inbox.weight.sum(axis=1, keepdims=True)
        state = State(x=x, previous=x.copy(), tracker=gradient.copy(), gradient=gradient, remainder=np.zeros_like(x))
        state.message = np.hstack([x, gradient, degree])
        state.flows = np.zeros((len(x), inbox.max_links, 0 if inbox.steady else x.shape[1]))
        return state

    def begin(self, state: State, step: Step) -> None:
        """The trackers must sum to the gradients of those who are left, so what a lost link brought is given back."""
        if not step.inbox.steady:
            state.remainder += (state.flows * step.inbox.changed[..., None]).sum(axis=1)
            state.flows[step.inbox.changed] = 0.0

    def send(self, state: State, step: Step) -> Array:
        return state.message

    def _move(self, state: State, step: Step, metropolis: bool) -> Array:
        """Step x, and return what mixing adds to the message."""
        assert self.alpha
        inbox, gain, x = step.inbox, np.empty(state.message.shape), np.empty(state.x.shape)
        kernels.mix(inbox.said[:, 0], inbox.values, inbox.heard, inbox.weight, metropolis, state.flows, gain)
        aim = step.local.project(state.x - self.alpha / self.beta * state.tracker)
        kernels.move(state.x, state.previous, aim, gain, float(self.momentum), float(self.beta), x)
        state.x, state.previous = x, state.x
        return gain

    def receive(self, state: State, step: Step) -> None:
        gain, gradient = self._move(state, step, True), step.local.gradient(state.x)
        if not step.inbox.steady:
            state.tracker -= _RETURNED * state.remainder
            state.remainder *= 1 - _RETURNED
        kernels.track(state.tracker, gain, state.gradient, gradient, state.x, step.inbox.weight, state.message)
        state.gradient = gradient


@dataclass(frozen=True, kw_only=True)
class DirectedTracking(GradientTracking):
    """Algorithm 2: the same on any strongly connected graph, with row-stochastic weights.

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
        graph.require_connected(self.name)

    def tuned(self, graph: Graph, curvature: float) -> Self:
        weights = graph.row_stochastic_weights()
        values, vectors = np.linalg.eig(weights.T)
        stationary = np.abs(vectors[:, values.real.argmax()])
        least = float(stationary.min() / stationary.sum())
        slowest = min(max([*np.sort(np.abs(values))[:-1], 0.5]), 1 - 1e-9)
        tuned = replace(self, refresh=self.refresh or graph.size + math.ceil(40 / -math.log(slowest)))
        if self.alpha:
            return tuned
        alpha = _safe_step(weights, self.momentum) * min(2 * least, 1 / graph.size) / curvature
        return replace(tuned, alpha=alpha, floor=self.floor or least / 2)

    def _mean_step(self, graph: Graph) -> float:
        return super()._mean_step(graph) * graph.size

    def start(self, x: Array, step: Step) -> State:
        gradient, rows = step.local.gradient(x), len(x)
        state = State(x=x, previous=x.copy(), tracker=gradient.copy(), gradient=gradient, share=np.ones(rows))
        state.message = np.hstack([x, gradient, _unit_vectors(step)])  # the tracker's place holds its running sum
        state.flows, state.age = np.zeros((rows, step.inbox.max_links, 0)), np.zeros(rows, int)
        return state

    def begin(self, state: State, step: Step) -> None:
        pass

    def receive(self, state: State, step: Step) -> None:
        assert self.refresh
        gain, (rows, dim) = self._move(state, step, False), state.x.shape
        vector = state.message[:, 2 * dim :]
        vector += gain[:, 2 * dim :]
        own, state.age = vector[np.arange(rows), step.inbox.agent], state.age + 1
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


def _safe_step(weights: Array, momentum: float) -> float:
    """Alpha times the curvature: the spectral gap, where the rate peaks, or less if a mode would ring.

    A mode of the weights with eigenvalue w evolves by the roots of
    (z^2 - (w + momentum) z + momentum)(z - w) + step z (z - 1). One-way cycles need small steps.
    """
    symmetric = np.array_equal(weights, weights.T)
    modes = np.array(sorted(np.linalg.eigvalsh(weights) if symmetric else np.linalg.eigvals(weights), key=abs)[:-1])
    steps, w = min(1 - np.abs(modes).max(initial=0.0), 0.15) / 1.5 ** np.arange(12), modes[-8:]
    companions = np.zeros((len(steps), len(w), 3, 3), complex)
    companions[..., 0, 0] = 2 * w + momentum - steps[:, None]
    companions[..., 0, 1] = steps[:, None] - momentum - w * (w + momentum)
    companions[..., 0, 2], companions[..., 1, 0], companions[..., 2, 1] = momentum * w, 1.0, 1.0
    radii = np.abs(np.linalg.eigvals(companions)).max(axis=(1, 2), initial=0.0)
    return float(steps[np.maximum(radii, 1 - steps / 4).argmin()])
