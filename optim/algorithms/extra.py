"""EXTRA and NIDS: distributed gradient descent, with a running correction that removes its bias."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.mixing import RETURNED, Mixing, close_lost_links, link_flows
from flockopt.optim.contract import State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem


def _along(normals: Array, vectors: Array) -> Array:
    """The part of each agent's vector that lies in its plane.

    The projection hides a correction across the plane, so nothing holds that part back: it would add up every
    difference in how the agents measure the plane, and come to light as the plane turns.
    """
    gram = normals @ normals.transpose(0, 2, 1) + 1e-12 * np.eye(normals.shape[1])
    return vectors - (normals.transpose(0, 2, 1) @ np.linalg.solve(gram, normals @ vectors[..., None]))[..., 0]


@dataclass(frozen=True, kw_only=True)
class _Corrected(Mixing):
    """The corrections c_i sum to zero. When a neighbour leaves, its share of c_i fades, so that they do again."""

    def check_graph(self, graph: Graph) -> None:
        graph.require_undirected(self.name)
        self._check_mixing(graph)
        if not np.allclose(weights := self.weights(graph), weights.T, rtol=0, atol=1e-9):
            raise ProblemError(f"{self.name}: mixing must be symmetric")

    @abstractmethod
    def _default_step(self, graph: Graph) -> float:
        """Alpha times the largest curvature."""

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `alpha`."""
        return replace(self, alpha=self.alpha or self._default_step(graph) / curvature)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        return self if self.alpha else self.tuned(graph, problem.scales(start).most)

    def start(self, x: Array, step: Step) -> State:
        flows = link_flows(step.inbox, x.shape[1])
        return State(x=x, correction=np.zeros_like(x), flows=flows, remainder=np.zeros_like(x))

    def begin(self, state: State, step: Step) -> None:
        close_lost_links(state.flows, state.remainder, step.inbox)
        if (plane := step.local.equalities()) is not None:
            state.correction = _along(plane[0], state.correction)

    def _with_degree(self, numbers: Array, step: Step) -> Array:
        return np.column_stack([numbers, step.inbox.weight.sum(axis=1)])

    def _correct(self, state: State, step: Step) -> Array:
        """Add (I - W) / 2 times the messages to the correction, and return (W - I) times them."""
        gain = self._mix(step.inbox, True, state.flows, 0)[:, :-1]
        state.correction = state.correction + (RETURNED * state.remainder - gain) / 2
        state.remainder *= 1 - RETURNED
        return gain


@dataclass(frozen=True, kw_only=True)
class EXTRA(_Corrected):
    """Shi, Ling, Wu and Yin (2015), with the second matrix (I + W) / 2. One iteration a round:

        x <- P(W x - alpha grad f(x) - c),   c <- c + (I - W) x / 2,   both from the old x

    P projects onto the problem's region, which makes it PG-EXTRA. W holds the Metropolis weights, or is a
    symmetric `mixing`. It converges for alpha < (1 + the least eigenvalue of W) / the largest curvature.
    """

    def _default_step(self, graph: Graph) -> float:
        """Half the bound, or less where a long step would slow the agreement down."""
        modes = np.linalg.eigvalsh(self.weights(graph))
        return min((1 + modes[0]) / 2, math.sqrt(1 - modes[:-1].max(initial=0.0)))

    def send(self, state: State, step: Step) -> Array:
        return self._with_degree(state.x, step)

    def receive(self, state: State, step: Step) -> None:
        assert self.alpha
        descent = state.x - self.alpha * step.local.gradient(state.x) - state.correction
        state.x = step.local.project(descent + self._correct(state, step))


@dataclass(frozen=True, kw_only=True)
class NIDS(_Corrected):
    """Li, Shi and Yan (2019), which mixes after the gradient step. One iteration a round:

        y = x - alpha grad f(x) - c,   m = y + x - z,   z <- y - (I - W) m / 2,   c <- c + (I - W) m / 2,   x <- P(z)

    P projects onto the problem's region. W holds the Metropolis weights, or is a symmetric `mixing`.
    It converges for alpha < 2 / the largest curvature, whatever the graph, and the default is half of that.
    """

    def _default_step(self, graph: Graph) -> float:
        return 1.0

    def start(self, x: Array, step: Step) -> State:
        state = super().start(x, step)
        state.unprojected = x.copy()
        state.descent = x.copy()
        return state

    def send(self, state: State, step: Step) -> Array:
        assert self.alpha
        state.descent = state.x - self.alpha * step.local.gradient(state.x) - state.correction
        return self._with_degree(state.descent + state.x - state.unprojected, step)

    def receive(self, state: State, step: Step) -> None:
        state.unprojected = state.descent + self._correct(state, step) / 2
        state.x = step.local.project(state.unprojected).copy()
