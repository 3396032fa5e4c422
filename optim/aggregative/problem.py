"""The public problem class."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.aggregative import central
from flockopt.optim.aggregative.functions import AgentFunctions, AggregativeData, OneByOne
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.functions import Function, Quadratic, as_function
from flockopt.optim.problems.kinds import ConsensusProblem, Problem
from flockopt.optim.problems.scales import Scales
from flockopt.optim.problems.sets import ConvexSet

_Callable = Function | Callable[..., Any]


class AggregativeProblem(Problem):
    """Minimise `shared_cost(total)` plus the sum of `costs[i](x_i, total)`, where total sums `contributions[i](x_i)`.

    Each agent has a variable of its own, and any method for a `ConsensusProblem` solves it, by tracking the total.
    Every function may take the time `t` as its last argument.

    Args:
        costs: one for each agent: `f(x, total)`, or any cost of x alone, as in `ConsensusProblem`.
        dim: how many numbers each x_i has.
        constraints: a list for each agent, of limits on its own x_i.
        contributions: a function for each agent, or one for all, that returns a vector. By default x itself.
        shared_cost: a function of the total that every agent knows. It counts once.
        options: a list for each agent of the only points that it may take, (C, dim). Its functions then need not be
            smooth, and an infinite cost forbids an option.
        capacity: with `options`, what each number of the total must not exceed. Contributions must be whole numbers.
    """

    def __init__(
        self,
        costs: Sequence[_Callable],
        dim: int = 1,
        constraints: Sequence[Sequence[ConvexSet | _Callable]] | None = None,
        *,
        contributions: Sequence[Callable[..., Any]] | Callable[..., Any] | None = None,
        shared_cost: _Callable | None = None,
        options: Sequence[ArrayLike] | None = None,
        capacity: ArrayLike | None = None,
    ) -> None:
        if callable(costs) or isinstance(costs, Function) or not len(costs) or dim < 1:
            raise ProblemError("a problem needs a list of costs, one for each agent, and dim of at least 1")
        size = self.size = len(costs)
        self.dim = dim
        self._sets = ConsensusProblem([Quadratic(1.0, np.zeros(dim))] * size, dim, constraints)
        self.constraint_kinds = self._sets.constraint_kinds
        if options is not None and self.constraint_kinds:
            raise ProblemError(
                "options take no constraints: leave out those that break them, or give them infinite cost"
            )
        self._constraints = [
            [each if isinstance(each, ConvexSet) else as_function(each) for each in own]
            for own in constraints or [[]] * size
        ]
        parts = [contributions] * size if contributions is None or callable(contributions) else contributions
        lists = [None] * size if options is None else options
        for name, entries in (("contributions", parts), ("options", lists)):
            if len(entries) != size:
                raise ProblemError(f"{name} has {len(entries)} entries for {size} agents; give one each")
        self._agents = [
            AgentFunctions.of(cost, part, shared_cost, own, capacity)
            for cost, part, own in zip(costs, parts, lists, strict=True)
        ]
        self._options = self._at(0.0).options()
        self._is_linear = shared_cost is None and not self._at(0.0).reads_total

    def total(self, x: Array, t: float = 0.0) -> Array:
        """The sum of the contributions at the agents' points `x`, (size, dim)."""
        return self._at(t).contribution(np.asarray(x, float)[None])[0].sum(axis=0)

    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        if self._options is not None:
            best = central.best_options(self._at(t), self._options, self._is_linear)
            return guess if guess is not None and self._ties(guess, best, t) else best
        start = np.zeros((self.size, self.dim)) if guess is None else np.asarray(guess, float)
        return central.best_points(self._at(t), self._constraints, start, t)

    def local(self, t: float = 0.0, graph: Graph | None = None, agents: slice = slice(None)) -> AggregativeData:
        own = self._agents[agents]
        time = np.full(len(own), t)
        return AggregativeData(
            time,
            np.full(len(own), self.size),
            lambda rows, x: OneByOne([own[row] for row in rows], time[rows]),
            lambda: self._sets.local(t, graph, agents) if self.constraint_kinds else None,
        )

    def scales(self, x: Array, t: float = 0.0) -> Scales:
        if self._options is not None:
            return Scales(least=1.0, curvature=1.0, most=1.0, condition=1.0, gradient=1.0, drift=0.0)
        return self._stacked(t).scales(x.reshape(1, -1), t)

    def _at(self, t: float) -> OneByOne:
        return OneByOne(self._agents, np.full(self.size, t))

    def _stacked(self, t: float) -> ConsensusProblem:
        return central.stacked(self._at(t), self._constraints, self.dim, t)

    def _ties(self, x: Array, best: Array, t: float) -> bool:
        """Whether `x` is a choice of options that is as good as the `best`."""
        is_choice = np.asarray(self._options == x).all(axis=2).any(axis=0).all() and not self._apart(x, t).any()
        return bool(is_choice and np.isclose(self.cost(x, t), self.cost(best, t), rtol=1e-12))

    def _term_size(self, x: Array) -> float:
        """About the largest number that the agents will have to average."""
        agents = self._at(0.0)
        points = x[None] if self._options is None else self._options
        parts = agents.contribution(points)
        costs = agents.cost(points, self.size * parts)
        return max(np.abs(parts).max(), np.abs(costs).max(where=np.isfinite(costs), initial=1.0))

    @property
    def _exact(self) -> bool:
        return self._options is not None

    def _costs(self, x: Array, t: float) -> Array:
        return central.agents_costs(self._at(t), x[None])[0]

    def _apart(self, x: Array, t: float) -> Array:
        """How far the total is over its capacity."""
        total = self.total(x, t)
        capacity = self._at(t).capacity(len(total))
        return np.full(self.dim, 0.0 if capacity is None else max((total - capacity[0]).max(), 0.0))

    def _breach(self, x: Array, t: float, unit: Array) -> float:
        return self._sets._breach(x, t, unit)

    def _spread(self, x: Array, t: float, widths: Array) -> Array:
        return np.zeros(x.shape)

    def _drift(self, x: Array, earlier: float, t: float, widths: Array) -> Array:
        if self._options is not None:
            return np.zeros(x.shape)
        change = central.team_gradient(self._at(t), x) - central.team_gradient(self._at(earlier), x)
        return np.abs(change) / self.scales(x, t).most

    def _check_start(self, start: Array) -> None:
        self._sets._check_start(start)
        if self._options is None and not np.isfinite(self._costs(start, 0.0)).all():
            raise ProblemError("a cost or a contribution is not finite at the start")
