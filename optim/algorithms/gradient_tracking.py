"""Liu (Drones, 2025): algorithms 1 and 2."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.kernel import kernel
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem, require_consensus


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

    reported = ("tracker", "gradient")
    synchronous = True

    def __post_init__(self) -> None:
        self._validate("alpha beta", fractions="momentum")

    def check_graph(self, graph: Graph) -> None:
        if not np.allclose(graph.metropolis_weights().sum(axis=0), 1):
            graph.require_undirected(self.name)
        graph.require_connected(self.name)

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `alpha`."""
        return replace(self, alpha=self.alpha or _safe_step(graph.metropolis_weights(), self.momentum) / curvature)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        problem = require_consensus(self.name, problem, inequalities=True, equalities=True)
        if problem._private_constraints:
            raise ProblemError(f"{self.name} takes one set known to all agents: pass it as the problem's region")
        curvature = np.linalg.eigvalsh(problem._local(0.0, graph).hessian(start)).max()
        if self.alpha is None and curvature < 1e-6:
            raise ProblemError(f"{self.name} needs strongly convex costs, but they are flat at the start")
        return self.tuned(graph, curvature)

    def _extra(self, step: Step) -> Array:
        """The rest of the message: here the degree, from which the weights follow."""
        return step.inbox.weight.sum(axis=1, keepdims=True)

    def _mix(self, state: State, step: Step, message: Array) -> Array:
        mixed, inbox = np.empty_like(message), step.inbox
        _mix(message, inbox.values, inbox.heard, inbox.weight, True, mixed)
        return mixed

    def _gradient(self, state: State, step: Step) -> Array:
        return step.local.gradient(state.x)

    def start(self, x: Array, step: Step) -> State:
        gradient = step.local.gradient(x)
        return State(x=x.copy(), previous=x.copy(), tracker=gradient.copy(), gradient=gradient, extra=self._extra(step))

    def begin(self, state: State, step: Step) -> None:
        state.extra = self._extra(step)

    def send(self, state: State, step: Step) -> Array:
        state.message = np.concatenate([state.x, state.tracker, state.extra], axis=1)
        return state.message[:, None]

    def receive(self, state: State, step: Step) -> None:
        x, dim, mixed = state.x, state.x.shape[1], self._mix(state, step, state.message)
        reach = self.alpha / self.beta  # type: ignore[operator]
        direction = step.local.project(x - reach * state.tracker) - x
        state.x, state.previous = (mixed[:, :dim] + self.momentum * (x - state.previous) + self.beta * direction, x)
        gradient = self._gradient(state, step)
        state.tracker, state.gradient = mixed[:, dim : 2 * dim] + gradient - state.gradient, gradient


@dataclass(frozen=True, kw_only=True)
class DirectedTracking(GradientTracking):
    """Algorithm 2: the same on any strongly connected graph, with row-stochastic weights.

    Each agent also mixes a vector of N numbers, started at its own unit vector. Its own entry
    tends to its weight in the stationary distribution, and divides its gradient. On a long cycle that
    entry all but vanishes before its first lap, so it is kept above `floor`, which must be below the
    least stationary weight. With `alpha` left at None, it defaults to half of that.
    """

    floor: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._validate(fractions="floor")

    def check_graph(self, graph: Graph) -> None:
        graph.require_connected(self.name)

    def tuned(self, graph: Graph, curvature: float) -> Self:
        weights = graph.row_stochastic_weights()
        values, vectors = np.linalg.eig(weights.T)
        stationary = np.abs(vectors[:, values.real.argmax()])
        least = float(stationary.min() / stationary.sum())
        alpha = _safe_step(weights, self.momentum) * min(2 * least, 1 / graph.size) / curvature
        return self if self.alpha else replace(self, alpha=alpha, floor=self.floor or least / 2)

    def _extra(self, step: Step) -> Array:
        return (step.inbox.agent[:, None] == np.arange(step.inbox.size)).astype(float)

    def begin(self, state: State, step: Step) -> None:
        pass

    def _mix(self, state: State, step: Step, message: Array) -> Array:
        mixed, inbox = np.empty_like(message), step.inbox
        _mix(message, inbox.values, inbox.heard, inbox.weight, False, mixed)
        state.extra = mixed[:, -inbox.size :]
        return mixed

    def _gradient(self, state: State, step: Step) -> Array:
        own = np.maximum(state.extra[np.arange(len(state.x)), step.inbox.agent], self.floor or 1e-300)
        return step.local.gradient(state.x) / own[:, None]


def _safe_step(weights: Array, momentum: float) -> float:
    """Alpha times the curvature: the spectral gap, where the rate peaks, or less if a mode would ring.

    A mode of the weights with eigenvalue w evolves by the roots of
    (z^2 - (w + momentum) z + momentum)(z - w) + step z (z - 1). One-way cycles need small steps.
    """
    modes = sorted(np.linalg.eigvals(weights), key=abs)[:-1]
    step = min(1 - max(map(abs, modes), default=0.0), 0.15)

    def radius(step: float) -> float:
        polynomials = [
            np.convolve([1, -w - momentum, momentum], [1, -w]) + step * np.array([0, 1, -1, 0]) for w in modes[-8:]
        ]
        return max((np.abs(np.roots(polynomial)).max() for polynomial in polynomials), default=0.0)

    return float(min((step / 1.5**k for k in range(12)), key=lambda step: max(radius(step), 1 - step / 4)))


@kernel
def _mix(message: Array, values: Array, heard: Array, weight: Array, metropolis: bool, mixed: Array) -> None:
    for i in range(len(message)):
        degree = 0.0
        for slot in range(heard.shape[1]):
            degree += weight[i, slot]
        for k in range(message.shape[1]):
            mixed[i, k] = message[i, k]
        for slot in range(heard.shape[1]):
            if heard[i, slot]:
                share = weight[i, slot] / (1 + (max(degree, values[i, slot, -1]) if metropolis else degree))
                for k in range(message.shape[1]):
                    mixed[i, k] += share * (values[i, slot, k] - message[i, k])
