"""Consensus and allocation problems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems import reference
from flockopt.optim.problems.functions import Function, Signal, as_function, at_time, total
from flockopt.optim.problems.general import Agent, GeneralLocal
from flockopt.optim.problems.sets import Affine, ConvexSet, require_full_rank

_Callable = Function | Callable[..., Any]


class Problem(ABC):
    """A time-varying problem shared among `size` agents, each with `dim` variables."""

    size: int
    dim: int

    @abstractmethod
    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        """Each agent's variables at the centralized solution, (size, dim)."""

    @abstractmethod
    def _local(self, t: float, graph: Graph, agents: slice = slice(None)) -> Any:
        """The private data of `agents`."""

    def _check_start(self, start: Array) -> None:  # noqa: B027
        """Raise if the user's functions fail at the start."""


class _FunctionProblem(Problem):
    def __init__(self, costs: Sequence[_Callable], dim: int) -> None:
        if callable(costs) or not len(costs) or dim < 1:
            raise ProblemError("a problem needs a list of costs, one for each agent, and dim of at least 1")
        self.size, self.dim = len(costs), dim
        self.region: ConvexSet | None = None
        self._agents = [Agent(as_function(cost)) for cost in costs]

    def _one_each(self, name: str, entries: Sequence[Any]) -> None:
        if len(entries) != self.size:
            raise ProblemError(f"{name} has {len(entries)} entries for {self.size} agents; give one each")

    def _local(self, t: float, graph: Graph, agents: slice = slice(None)) -> GeneralLocal:
        return GeneralLocal(self._agents[agents], self.dim, t, self.region)

    def _check_start(self, start: Array) -> None:
        for i, agent in enumerate(self._agents):
            agent.cost.check(start[i], 0.0, f"the cost of agent {i}")
            for k, inequality in enumerate(agent.inequalities):
                inequality.check(start[i], 0.0, f"inequality {k} of agent {i}")


class ConsensusProblem(_FunctionProblem):
    """Minimise the sum of `costs` over one shared point.

    `constraints` holds a list for each agent, of convex sets and of functions g that mean g <= 0.
    `region` is a set that every agent knows.
    """

    def __init__(
        self,
        costs: Sequence[_Callable],
        dim: int,
        constraints: Sequence[Sequence[ConvexSet | _Callable]] | None = None,
        region: ConvexSet | None = None,
    ) -> None:
        super().__init__(costs, dim)
        constraints = [[]] * self.size if constraints is None else constraints
        self._one_each("constraints", constraints)
        self.region, self._private_constraints = region, any(constraints)
        for i, (agent, own) in enumerate(zip(self._agents, constraints, strict=True)):
            if not isinstance(own, Sequence):
                raise ProblemError(f"constraints[{i}] must be a list of agent {i}'s constraints, even of one")
            for constraint in [*own, *([region] if region else [])]:
                if isinstance(constraint, Affine):
                    if (columns := constraint.at(0.0)[0].shape[1]) != dim:
                        raise ProblemError(f"an equality of agent {i} has {columns} columns, but dim is {dim}")
                    agent.equalities.append(constraint)
                elif isinstance(constraint, ConvexSet):
                    agent.inequalities += constraint.inequalities(dim)
                else:
                    agent.inequalities.append(as_function(constraint))
            require_full_rank(reference.stacked(agent.equalities, dim, 0.0)[0], f"agent {i}'s equality constraint")

    def _parts(self) -> tuple[Function, list[Function], list[Affine]]:
        return (
            total([agent.cost for agent in self._agents]),
            [g for agent in self._agents for g in agent.inequalities],
            [equality for agent in self._agents for equality in agent.equalities],
        )

    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        start = np.zeros(self.dim) if guess is None else np.mean(guess, axis=0)
        return np.tile(reference.minimize(*self._parts(), t, start), (self.size, 1))


class AllocationProblem(_FunctionProblem):
    """Minimise the sum of `costs[i](x_i, t)` while the x_i sum to the sum of `demands`."""

    def __init__(self, costs: Sequence[_Callable], demands: Sequence[Signal], dim: int = 1) -> None:
        super().__init__(costs, dim)
        self._one_each("demands", demands)
        for i, (agent, demand) in enumerate(zip(self._agents, demands, strict=True)):
            if at_time(demand, 0.0).shape not in ((), (dim,)) or not np.isfinite(at_time(demand, 0.0)).all():
                raise ProblemError(f"the demand of agent {i} must be {dim} finite numbers")
            agent.demand = demand

    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        shape, demand = (self.size, self.dim), GeneralLocal(self._agents, self.dim, t).demand
        costs = [agent.cost for agent in self._agents]
        cost = Function(
            lambda x, t: sum(f.value(own, t) for f, own in zip(costs, x.reshape(shape), strict=True)),
            lambda x, t: [f.gradient(own, t) for f, own in zip(costs, x.reshape(shape), strict=True)],
        )
        balance = Affine(np.tile(np.eye(self.dim), self.size), demand.sum(axis=0))
        return reference.minimize(cost, [], [balance], t, np.ravel(demand if guess is None else guess)).reshape(shape)


def require_consensus(
    method: str, problem: Problem, *, inequalities: bool = False, equalities: bool = False
) -> ConsensusProblem:
    """`problem`, if it is a consensus problem with only the allowed kinds of constraint."""
    if not isinstance(problem, ConsensusProblem):
        raise ProblemError(f"{method} solves a ConsensusProblem, not {type(problem).__name__}")
    for kind, allowed in (("inequalities", inequalities), ("equalities", equalities)):
        if not allowed and any(getattr(agent, kind) for agent in problem._agents):
            raise ProblemError(f"{method} cannot handle {kind}; use AdaptiveBarrier, Projection or ADMM")
    return problem
