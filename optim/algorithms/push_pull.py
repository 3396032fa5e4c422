"""Push-pull gradient tracking, for directed graphs that switch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.mixing import Mixing, safe_step
from flockopt.optim.contract import State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem

_WINDOW = 1.5  # iterations; a longer window is relaxed to count as this many


@dataclass(frozen=True, kw_only=True)
class PushPull(Mixing):
    """Pu, Shi, Xu and Nedic (2021). Agents pull points and push shares of their trackers, one iteration a round:

        x <- R P(x - alpha y),   y <- C y + (new gradient - old gradient),   y(0) = gradient

    R weighs an agent and those that it hears alike, or is `mixing`. C splits a tracker equally between its agent
    and those that hear it, so each agent must know how many they are. P projects onto the problem's region.

    The trackers sum to the gradients on any sequence of graphs, so the graphs need to be strongly connected only
    over time. But an agent that leaves for good leaves its last gradient in that sum.

    `relaxation` scales R - I and C - I. Graphs that each last for many iterations would pass values round a cycle
    undamped, so there it defaults to less than 1, and the method sees little but their mean.
    """

    relaxation: float | None = None

    reported = ("tracker", "gradient")
    gain_ranges: ClassVar[Mapping[str, Any]] = {"alpha": 10, "relaxation": (0.2, 1.0)}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.validate("relaxation")
        if self.relaxation and self.relaxation > 1:
            raise ProblemError(f"{self.name}: relaxation must be at most 1, not {self.relaxation}")

    def _default_weights(self, graph: Graph) -> Array:
        return graph.row_stochastic_weights()

    def check_graph(self, graph: Graph) -> None:
        self._check_mixing(graph)

    def tuned(self, graph: Graph, curvature: float) -> Self:
        """Fill in `alpha` and `relaxation`."""
        relaxation = self.relaxation or min(_WINDOW / graph.window, 1.0)
        alpha = self.alpha or relaxation * safe_step(self.weights(graph), 0.0) / curvature
        return replace(self, alpha=alpha, relaxation=relaxation)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        return self.tuned(graph, 1.0 if self.alpha else problem.scales(start).most)

    def start(self, x: Array, step: Step) -> State:
        gradient = step.local.gradient(x)
        return State(x=x, tracker=gradient.copy(), gradient=gradient, aim=x.copy())

    def send(self, state: State, step: Step) -> Array:
        assert self.alpha
        state.aim = step.local.project(state.x - self.alpha * state.tracker)
        return np.hstack([state.aim, state.tracker / (1 + step.inbox.listeners[:, None])])

    def receive(self, state: State, step: Step) -> None:
        inbox = step.inbox
        dim = state.x.shape[1]
        relaxation = self.relaxation or 1.0
        pull = self._mix(inbox, False, np.zeros((*inbox.sender.shape, 0)), 0)[:, :dim]
        state.x = state.aim + relaxation * pull
        taken = np.einsum("ms,msd->md", inbox.heard & (inbox.weight > 0), inbox.values[..., dim:])
        given = inbox.listeners[:, None] * inbox.said[:, 0, dim:]
        gradient = step.local.gradient(state.x)
        state.tracker = state.tracker + relaxation * (taken - given) + gradient - state.gradient
        state.gradient = gradient
