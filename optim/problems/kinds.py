"""Consensus and allocation problems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems import nonsmooth, reference
from flockopt.optim.problems.functions import Function, Quadratic, Signal, as_function, at_time, is_quadratic, total
from flockopt.optim.problems.general import AgentData, GeneralLocal
from flockopt.optim.problems.local import Penalty
from flockopt.optim.problems.scales import Scales, measure
from flockopt.optim.problems.sets import Affine, ConvexSet, require_full_rank

_Callable = Function | Callable[..., Any]
_Constraints = Sequence[Sequence[ConvexSet | _Callable]]


class Problem(ABC):
    """A time-varying problem shared among `size` agents, each with `dim` variables."""

    size: int
    dim: int
    constraint_kinds: frozenset[str] = frozenset()
    """Which of `"inequalities"` and `"equalities"` some agent has, and `"private"` unless all know them all."""

    @abstractmethod
    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        """Each agent's variables at the centralized solution, (size, dim)."""

    @abstractmethod
    def local(self, t: float = 0.0, graph: Graph | None = None, agents: slice = slice(None)) -> Any:
        """The private data of `agents` at time `t`, as an algorithm reads them."""

    @abstractmethod
    def scales(self, x: Array, t: float = 0.0) -> Scales:
        """The problem's sizes near the agents' points `x`, (size, dim), for choosing gains."""

    def cost(self, x: Array, t: float = 0.0) -> float:
        """The total cost of the agents' points `x`, (size, dim). In a consensus it is taken at their mean."""
        return float(self._costs(x, t).sum())

    def disagreement(self, x: Array, t: float = 0.0) -> float:
        """How far the agents' points `x` are from fitting together, in the units of x. It needs no solver."""
        return float(self._apart(x, t).max())

    def violation(self, x: Array, t: float = 0.0) -> float:
        """The `disagreement`, or the farthest that an agent is outside one of its constraints if that is more."""
        return max(self.disagreement(x, t), self._breach(x, t, np.ones(x.shape)))

    @abstractmethod
    def _costs(self, x: Array, t: float) -> Array:
        """Each agent's part of `cost`, (size,)."""

    @abstractmethod
    def _apart(self, x: Array, t: float) -> Array:
        """The disagreement in each coordinate, (dim,)."""

    @abstractmethod
    def _breach(self, x: Array, t: float, unit: Array) -> float:
        """How many times `unit`, (size, dim), the points must move to meet the tangent of their farthest constraint."""

    @abstractmethod
    def _spread(self, x: Array, t: float, widths: Array) -> Array:
        """How far from `x` each agent's own data would put it, (size, dim). Curvature is measured over `widths`."""

    @abstractmethod
    def _drift(self, x: Array, earlier: float, t: float, widths: Array) -> Array:
        """How far that place has moved between two times, (size, dim)."""

    def _pooled(self, sizes: Array) -> Array:
        """`sizes`, (size, dim), with the largest for all entries that have the same unit."""
        return np.broadcast_to(sizes.max(axis=0), sizes.shape)

    @property
    def _exact(self) -> bool:
        """Whether `optimum` comes from an exact solver."""
        return True

    def _blur(self, x: Array, t: float, widths: Array) -> Array:
        """How far rounding in numerical gradients may move the optimum `x`, (size, dim)."""
        return np.zeros(x.shape)

    def _advance(self, local: Any, t: float, graph: Graph) -> Any:
        """The data of a run's next step."""
        return self.local(t, graph)

    def _optima(self, times: Sequence[float], guess: Array) -> Array:
        return np.array([guess := self.optimum(t, guess) for t in times])

    def _is_maximum(self, x: Array, t: float) -> bool:
        """Whether the cost falls to both sides of the agents' answer, as no convex one does."""
        return False

    def _check_start(self, start: Array) -> None:  # noqa: B027
        """Raise if the user's functions fail at the start."""


class _FunctionProblem(Problem):
    def __init__(
        self, costs: Sequence[_Callable], dim: int, constraints: _Constraints | None, region: ConvexSet | None = None
    ) -> None:
        if callable(costs) or isinstance(costs, Function) or not len(costs) or dim < 1:
            raise ProblemError("a problem needs a list of costs, one for each agent, and dim of at least 1")
        self.size = len(costs)
        self.dim = dim
        self.region = region
        self._agents = [AgentData(as_function(cost)) for cost in costs]
        if any(isinstance(term, Quadratic) and term.stacked for agent in self._agents for term in agent.cost.terms):
            raise ProblemError("an agent's Quadratic needs a vector for its linear term, not a matrix")
        self._quadratic = all(is_quadratic(agent.cost) for agent in self._agents)
        constraints = [[]] * self.size if constraints is None else constraints
        self._one_each("constraints", constraints)
        for i, own in enumerate(constraints):
            if not isinstance(own, Sequence):
                raise ProblemError(f"constraints[{i}] must be a list of agent {i}'s constraints, even of one")
            self._constrain(i, [*own, *([region] if region else [])])
        kinds = {"inequalities" for agent in self._agents if agent.inequalities}
        kinds |= {"equalities" for agent in self._agents if agent.equalities}
        self.constraint_kinds = frozenset(kinds | ({"private"} if kinds and any(constraints) else set()))

    def _constrain(self, i: int, constraints: list[ConvexSet | _Callable]) -> None:
        agent = self._agents[i]
        agent.constraints = [c if isinstance(c, ConvexSet) else as_function(c) for c in constraints]
        for constraint in agent.constraints:
            if isinstance(constraint, Affine):
                if (columns := constraint.at(0.0)[0].shape[1]) != self.dim:
                    raise ProblemError(f"an equality of agent {i} has {columns} columns, but dim is {self.dim}")
                agent.equalities.append(constraint)
            else:
                agent.inequalities += (
                    [constraint] if isinstance(constraint, Function) else constraint.inequalities(self.dim)
                )
        if agent.equalities:
            require_full_rank(reference.stacked(agent.equalities, self.dim, 0.0)[0], f"agent {i}'s equality constraint")

    def _one_each(self, name: str, entries: Sequence[Any]) -> None:
        if len(entries) != self.size:
            raise ProblemError(f"{name} has {len(entries)} entries for {self.size} agents; give one each")

    def local(self, t: float = 0.0, graph: Graph | None = None, agents: slice = slice(None)) -> GeneralLocal:
        return GeneralLocal(self._agents[agents], self.dim, t, self.region)

    def scales(self, x: Array, t: float = 0.0) -> Scales:
        return measure(self.local(t), x, self._quadratic)

    def _advance(self, local: GeneralLocal, t: float, graph: Graph) -> GeneralLocal:
        return local.at(t)

    def _optima(self, times: Sequence[float], guess: Array) -> Array:
        """The solver runs again only when the data near the optimum have changed."""
        local = self.local()
        optima: list[Array] = []
        last: list[Array] = []
        for t in times:
            local = local.at(t)
            if not (last and all(map(np.array_equal, last, _fingerprint(local, guess)))):
                guess = self.optimum(t, guess)
                last = _fingerprint(local, guess)
            optima.append(guess)
        return np.array(optima)

    @property
    def _exact(self) -> bool:
        return all(agent.flat for agent in self._agents)

    def _costs(self, x: Array, t: float) -> Array:
        return np.array([agent.cost.value(own, t) for agent, own in zip(self._agents, x, strict=True)])

    def _breach(self, x: Array, t: float, unit: Array) -> float:
        worst = 0.0
        for agent, own, units in zip(self._agents, x, unit, strict=True):
            misses = [(value, g.gradient(own, t)) for g in agent.inequalities if (value := g.value(own, t)) > 0]
            for matrix, rhs in (equality.at(t) for equality in agent.equalities):
                misses += zip(np.abs(matrix @ own - rhs), matrix, strict=True)
            worst = max([worst, *(miss / max(np.abs(normal) @ units, 1e-300) for miss, normal in misses)])
        return float(worst)

    def _curvatures(self, x: Array, t: float, widths: Array) -> Array:
        """Each agent's curvature along each axis, (size, dim), from its values `widths` to either side; or 0."""
        bends = np.zeros(x.shape)
        for i, agent in enumerate(self._agents):
            if is_quadratic(agent.cost):
                bends[i] = agent.cost.hessian(x[i], t).diagonal()
                continue
            with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError):  # outside the cost's domain
                middle = agent.cost.value(x[i], t)
                sides = [agent.cost.value(x[i] + e, t) + agent.cost.value(x[i] - e, t) for e in np.diag(widths[i])]
                rises = np.array(sides) - 2 * middle
                bends[i] = np.where(rises > 1e-15 * np.abs(sides), rises, 0.0) / widths[i] ** 2
        return np.nan_to_num(bends, posinf=0.0)

    def _drift(self, x: Array, earlier: float, t: float, widths: Array) -> Array:
        now = self.local(t)
        then = now.at(earlier)
        pulled = _over(np.abs(now.gradient(x) - then.gradient(x)), self._curvatures(x, t, widths).max(axis=0))
        return np.maximum(pulled, np.abs(now.demand - then.demand))

    def _blur(self, x: Array, t: float, widths: Array) -> Array:
        noise = np.sum([agent.cost.gradient_noise(own, t) for agent, own in zip(self._agents, x, strict=True)], axis=0)
        near, far = (self._curvatures(x, t, w).sum(axis=0) for w in (widths, 10 * np.maximum(widths, 1.0)))
        return np.broadcast_to(_over(noise, np.where(near > 0, near, far)), x.shape)  # rounding may hide the near one

    def _check_start(self, start: Array) -> None:
        for i, agent in enumerate(self._agents):
            agent.cost.check(start[i], 0.0, f"the cost of agent {i}")
            for k, inequality in enumerate(agent.inequalities):
                inequality.check(start[i], 0.0, f"inequality {k} of agent {i}")

    def _minimize(
        self, cost: Function, inequalities: list[Function], equalities: list[Affine], t: float, guess: Array
    ) -> Array:
        if self._exact:
            exact = reference.minimize_quadratic(cost, inequalities, equalities, t, guess)
            if exact is not None:
                return exact

        def kinked(x: Array) -> bool:
            near = [g for g in inequalities if g.value(x, t) > -1e-3]
            return any(term.has_prox for term in cost.terms) or any(nonsmooth.has_kink(f, x, t) for f in (cost, *near))

        x = reference.minimize(cost, inequalities, equalities, t, guess, hopeless=kinked)
        polish = nonsmooth.polish if kinked(x) else reference.polish
        return polish(cost, inequalities, equalities, t, x)


def _over(slopes: Array, curvatures: Array) -> Array:
    """Slopes as distances; 0 where there is no curvature."""
    return slopes / np.where(curvatures > 0, curvatures, np.inf)


def _fingerprint(local: GeneralLocal, x: Array) -> list[Array]:
    """The data at `x` and to either side of it, where a kink shows its slopes."""
    aside = 1e-3 * np.cos(np.arange(x.shape[1]))
    slopes = [local.gradient(x + aside), local.gradient(x - aside)]
    return [*slopes, *local.inequalities(x), *(local.equalities() or ()), local.demand]


class ConsensusProblem(_FunctionProblem):
    """Minimise the sum of `costs` over one shared point.

    Args:
        costs: one for each agent: a `Function`, a `Quadratic`, or a plain `f(x, t)` or `f(x)`.
        dim: how many numbers the point has.
        constraints: a list for each agent, of convex sets and of functions g that mean g <= 0.
        region: a set that every agent knows.
    """

    def __init__(
        self,
        costs: Sequence[_Callable],
        dim: int,
        constraints: _Constraints | None = None,
        region: ConvexSet | None = None,
    ) -> None:
        super().__init__(costs, dim, constraints, region)

    def _parts(self) -> tuple[Function, list[Function], list[Affine]]:
        known = self._agents if "private" in self.constraint_kinds else self._agents[:1]
        return (
            total(agent.cost for agent in self._agents),
            [g for agent in known for g in agent.inequalities],
            [equality for agent in known for equality in agent.equalities],
        )

    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        start = np.zeros(self.dim) if guess is None else np.mean(guess, axis=0)
        return np.tile(self._minimize(*self._parts(), t, start), (self.size, 1))

    def _is_maximum(self, x: Array, t: float) -> bool:
        if self._quadratic or self.constraint_kinds:
            return False
        cost = self._parts()[0]
        point = x.mean(axis=0)
        own = cost.value(point, t)
        nudges = np.diag(0.01 * np.maximum(np.abs(point), 1.0))
        try:
            with np.errstate(all="ignore"):
                return any(all(cost.value(point + a, t) < own - 1e-9 * abs(own) for a in (e, -e)) for e in nudges)
        except (ValueError, ArithmeticError):  # the answer lies at the edge of the cost's domain
            return False

    def penalized_optimum(self, t: float, guess: Array, rho: ArrayLike, sigma: ArrayLike, kappa: ArrayLike) -> Array:
        """The minimiser of the costs - sum log(sigma - g) / rho + kappa sum |Ax - b|^2 / 2 over all agents, (dim,).

        `rho`, `sigma` and `kappa` are each one number, or one for each agent.
        """
        inequalities = [g for agent in self._agents for g in agent.inequalities]
        equalities = [equality for agent in self._agents for equality in agent.equalities]
        inequality_counts = [len(agent.inequalities) for agent in self._agents]
        equality_counts = [len(reference.stacked(agent.equalities, self.dim, t)[1]) for agent in self._agents]
        penalty = Penalty(
            rho=np.repeat(np.broadcast_to(rho, self.size), inequality_counts),
            sigma=np.repeat(np.broadcast_to(sigma, self.size), inequality_counts),
            kappa=np.repeat(np.broadcast_to(kappa, self.size), equality_counts),
        )
        return reference.minimize_penalized(self._parts()[0], inequalities, equalities, t, guess, penalty)

    def _costs(self, x: Array, t: float) -> Array:
        return super()._costs(np.broadcast_to(x.mean(axis=0), x.shape).copy(), t)

    def _apart(self, x: Array, t: float) -> Array:
        """The largest difference between two agents."""
        return np.ptp(x, axis=0)

    def _spread(self, x: Array, t: float, widths: Array) -> Array:
        """An agent with little curvature has little say, so the team's mean curvature serves for all."""
        return _over(np.abs(self.local(t).gradient(x)), self._curvatures(x, t, widths).mean(axis=0))


class AllocationProblem(_FunctionProblem):
    """Minimise the sum of `costs[i](x_i, t)` while the x_i sum to the sum of `demands`.

    Args:
        costs: one for each agent, as in `ConsensusProblem`.
        demands: each agent's share of the demand: `dim` numbers, or a function of time.
        dim: how many numbers each x_i has.
        constraints: a list for each agent, of limits on its own x_i, such as `[Box(low, high)]`.
    """

    def __init__(
        self,
        costs: Sequence[_Callable],
        demands: Sequence[Signal],
        dim: int = 1,
        constraints: _Constraints | None = None,
    ) -> None:
        super().__init__(costs, dim, constraints)
        self._one_each("demands", demands)
        for i, (agent, demand) in enumerate(zip(self._agents, demands, strict=True)):
            if at_time(demand, 0.0).shape not in ((), (dim,)) or not np.isfinite(at_time(demand, 0.0)).all():
                raise ProblemError(f"the demand of agent {i} must be {dim} finite numbers")
            agent.demand = demand

    def _demand(self, t: float) -> Array:
        return np.array([np.broadcast_to(at_time(agent.demand, t), self.dim) for agent in self._agents])

    def optimum(self, t: float = 0.0, guess: Array | None = None) -> Array:
        demand = self._demand(t)
        whole = self.size * self.dim
        places = [slice(i * self.dim, (i + 1) * self.dim) for i in range(self.size)]
        cost = total(_Part(agent.cost, place) for agent, place in zip(self._agents, places, strict=True))
        inequalities: list[Function] = []
        equalities = [Affine(np.tile(np.eye(self.dim), self.size), demand.sum(axis=0))]
        for agent, place in zip(self._agents, places, strict=True):
            inequalities += [_Part(g, place) for g in agent.inequalities]
            equalities += [Affine(e.at(t)[0] @ np.eye(whole)[place], e.at(t)[1]) for e in agent.equalities]
        start = np.ravel(demand if guess is None else guess)
        return self._minimize(cost, inequalities, equalities, t, start).reshape(demand.shape)

    def _apart(self, x: Array, t: float) -> Array:
        """The gap between supply and demand, for each agent."""
        return np.abs((x - self._demand(t)).mean(axis=0))

    def _spread(self, x: Array, t: float, widths: Array) -> Array:
        return np.abs(self._demand(t))


class _Part(Function):
    """One agent's function, as a function of all agents' variables laid end to end."""

    def __init__(self, function: Function, place: slice) -> None:
        self._function = function
        self._place = place
        self._prox = None

    def _spread(self, own: Array, size: int) -> Array:
        whole = np.zeros((size,) * own.ndim)
        whole[(self._place,) * own.ndim] = own
        return whole

    def value(self, x: Array, t: float) -> float:
        return self._function.value(x[self._place], t)

    def gradient(self, x: Array, t: float) -> Array:
        return self._spread(self._function.gradient(x[self._place], t), len(x))

    def subgradient(self, x: Array, t: float) -> Array:
        return self._spread(self._function.subgradient(x[self._place], t), len(x))

    def hessian(self, x: Array, t: float) -> Array:
        return self._spread(self._function.hessian(x[self._place], t), len(x))
