"""Solving an aggregative problem with any consensus method.

Internal: `controllers` may use the names in `__all__`.
"""

from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.aggregative.best_response import BestResponse
from flockopt.optim.aggregative.descent import Descent
from flockopt.optim.aggregative.functions import Evaluator
from flockopt.optim.aggregative.pricing import Pricing
from flockopt.optim.aggregative.rule import Rule
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.functions import Quadratic
from flockopt.optim.problems.kinds import ConsensusProblem
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.problems.scales import Scales

__all__ = ["Pace", "SumTracking", "prepared_for_averaging", "settling_time"]

_DIVERGED = 1e12


class Pace(NamedTuple):
    dt: float  # s, of a step
    rounds: float  # in a step
    iteration: float  # s, for news to cross a link


def prepared_for_averaging(method: Algorithm, graph: Graph, pace: Pace, size: float) -> Algorithm:
    """`method` with gains to track the mean of terms of about this `size`."""
    problem = ConsensusProblem([Quadratic(1.0, -size * np.cos(2.4 * i)) for i in range(graph.size)], 1)
    method.check_problem(problem)
    prepared = method._for_jumps(*pace).prepare(problem, graph, np.zeros((graph.size, 1)))
    if not isinstance(prepared, Algorithm):
        raise ProblemError(f"{method.name}.prepare must return the algorithm to run")
    return prepared


def settling_time(method: Algorithm, graph: Graph, iteration: float) -> float:
    """The seconds that a prepared method takes to follow a change in one of the terms."""
    unit = Scales(least=1.0, curvature=1.0, most=1.0, condition=1.0, gradient=1.0, drift=0.0)
    return max(method.lag(unit, graph, iteration), 1e-9)


class SumTracking(Algorithm):
    """Solves an aggregative problem, while the consensus `method` tracks the sums that the agents need.

    The method is given the costs |y - v_i|^2 / 2, where v_i are agent i's terms. Their minimiser is the mean of the
    terms, and the size of the agent's group times that is the sum. Only the method sends messages. A `Rule` decides
    from its iterate, no faster than the method settles.
    """

    solves = ("AggregativeProblem",)
    handles = ("inequalities", "equalities")
    reported = ("total",)
    _rule: Rule
    _averaging: Step

    def __init__(self, method: Algorithm, settling: float) -> None:
        self.method = method
        self.settling = settling
        self.synchronous = method.synchronous  # type: ignore[misc]

    @property
    def name(self) -> str:
        return self.method.name

    def rounds(self, allowed: int) -> int:
        return self.method.rounds(allowed)

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return 4 * self.settling * scales.condition

    def remedy(self, disagree: bool) -> str:
        return self._rule.remedy

    def start(self, x: Array, step: Step) -> State:
        agents = step.local.read(np.arange(len(x)), x)
        self._rule = _rule_for(agents, x)
        state = self._rule.start(x, step.local, agents)
        state.tracker = self.method.start(state.terms.copy(), self._averaging_step(state, step))
        if getattr(getattr(state.tracker, "x", None), "shape", None) != state.terms.shape:
            raise ProblemError(f"{self.name}.start must return a State whose x has shape {state.terms.shape}")
        self._estimate(state, step)
        return state

    def begin(self, state: State, step: Step) -> Any:
        self._rule.update(state, step, self._estimate(state, step), self.settling)
        self._averaging = self._averaging_step(state, step)
        return _lost(self.method.begin(state.tracker, self._averaging), state)  # type: ignore[func-returns-value]

    def send(self, state: State, step: Step) -> Array:
        return self.method.send(state.tracker, self._averaging)

    def receive(self, state: State, step: Step) -> Any:
        return _lost(self.method.receive(state.tracker, self._averaging), state)  # type: ignore[func-returns-value]

    def finish(self, state: State, step: Step) -> Any:
        return _lost(self.method.finish(state.tracker, self._averaging), state)  # type: ignore[func-returns-value]

    def _averaging_step(self, state: State, step: Step) -> Step:
        return Step(QuadraticLocal(step.local.time, np.ones(len(state.x)), state.terms), step.inbox, step.dt)

    def _estimate(self, state: State, step: Step) -> Array:
        """The mean of the terms. An agent that is alone, or whose method has diverged, goes by its own."""
        size = step.local.group_size[:, None]
        heard = (size > 1) & (np.abs(state.tracker.x) < _DIVERGED).all(axis=1, keepdims=True)
        mean = np.where(heard, state.tracker.x, state.terms)
        state.total = size * mean[:, : self._rule.width]
        return mean


def _lost(result: Any, state: State) -> Any:
    """What a hook of the method returned, for the runner to refuse; None if that is just its state."""
    return None if result is state.tracker else result


def _rule_for(agents: Evaluator, x: Array) -> Rule:
    options = agents.options()
    if options is not None and options.shape[2] != x.shape[1]:
        raise ProblemError(f"an option has {options.shape[2]} numbers, and an agent's variable has {x.shape[1]}")
    width = agents.contribution(x[None] if options is None else options[:1]).shape[2]
    if agents.capacity(width) is None:
        return Descent(width) if options is None else BestResponse(width)
    if options is None:
        raise ProblemError("a capacity needs options to choose from; without them, use a shared cost as a penalty")
    return Pricing(width)
