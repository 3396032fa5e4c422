"""Private data made of the user's own functions.

Internal: `controllers` may use the names in `__all__`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems import newton, nonsmooth, reference
from flockopt.optim.problems.batched import StackedCosts
from flockopt.optim.problems.functions import Function, Quadratic, Signal, at_time, is_quadratic, total
from flockopt.optim.problems.local import Local, Penalty, apply
from flockopt.optim.problems.sets import Affine, Box, ConvexSet

__all__ = ["GeneralLocal"]


@dataclass
class AgentData:
    """What one agent alone knows. `constraints` are as the user gave them, and the other two lists follow from them."""

    cost: Function
    inequalities: list[Function] = field(default_factory=list)
    equalities: list[Affine] = field(default_factory=list)
    demand: Signal = 0.0
    constraints: list[ConvexSet | Function] = field(default_factory=list)

    @classmethod
    def of(cls, cost: Function, constraints: list[Any], dim: int) -> Self:
        agent = cls(cost, constraints=constraints)
        for constraint in constraints:
            if isinstance(constraint, Affine):
                agent.equalities.append(constraint)
            elif isinstance(constraint, ConvexSet):
                agent.inequalities += constraint.inequalities(dim)
            else:
                agent.inequalities.append(constraint)
        return agent

    @property
    def flat(self) -> bool:
        """Whether it is known to have a quadratic cost, and planes alone for constraints."""
        return is_quadratic(self.cost) and all(isinstance(c, ConvexSet) and c.flat for c in self.constraints)


def _later(agent: AgentData, seconds: float, dim: int) -> AgentData:
    def delayed(call: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, t: call(x, t + seconds)

    def function(old: Function) -> Function:
        prox = (lambda v, step, t: old.prox(v, step, t + seconds)) if old.has_prox else None
        return Function(delayed(old.value), delayed(old.gradient), delayed(old.hessian), prox)

    def signal(old: Any) -> Any:
        return (lambda t: old(t + seconds)) if callable(old) else old

    def constraint(old: Any) -> Any:
        if isinstance(old, Function):
            return function(old)
        assert is_dataclass(old) and not isinstance(old, type)
        return replace(old, **{field.name: signal(getattr(old, field.name)) for field in fields(old)})

    return AgentData.of(total(map(function, agent.cost.terms)), [constraint(each) for each in agent.constraints], dim)


class GeneralLocal(Local):
    """The data of one run. `at` gives the same run's data at another time, and keeps what was worked out.

    `t` may hold a time for each row, as for the worlds of a batch. Each row's functions are then moved to the first's.
    Costs that are all `Quadratic` are stacked.
    """

    forgiving = False
    """Whether an agent whose constraints conflict violates them least, where it would else raise."""

    def __init__(self, agents: list[AgentData], dim: int, t: float | Array, region: ConvexSet | None = None) -> None:
        times = np.broadcast_to(t, len(agents))
        t = float(times[0])
        self._ahead = times - t
        agents = [_later(agent, by, dim) if by else agent for agent, by in zip(agents, self._ahead, strict=True)]
        self.quadratic = all(is_quadratic(agent.cost) for agent in agents)  # type: ignore[misc]
        self._stack = StackedCosts([agent.cost for agent in agents], dim, t) if self.quadratic else None
        self._agents = agents
        self._dim = dim
        self._t = t
        self._region = region
        self._count = max(len(agent.inequalities) for agent in agents)
        self._demand_moves = any(callable(agent.demand) for agent in agents)
        self._sets_move = any(isinstance(c, ConvexSet) and c.moving for agent in agents for c in agent.constraints)
        constrained = [i for i, agent in enumerate(agents) if agent.inequalities or agent.equalities]
        self._boxed = [i for i in constrained if self._clips(agents[i])]
        self._constrained = sorted(set(constrained) - set(self._boxed))
        # Agents with a kink get a solver of their own: at once if they have a prox, or else when Newton's method fails.
        self._solvers: dict[int, Any] = {
            i: nonsmooth.solver_for(agent.cost, agent.inequalities, agent.equalities)
            for i, agent in enumerate(agents)
            if any(term.has_prox for term in agent.cost.terms)
        }
        self._chord: dict[Any, Array] = {}  # the inverse Hessians of the last proximal step
        self.demand = self._stack_demand()
        self._stack_sets()

    def _clips(self, agent: AgentData) -> bool:
        """Whether the agent's constrained minimiser is its free one, clipped."""
        if not (agent.constraints and all(isinstance(constraint, Box) for constraint in agent.constraints)):
            return False
        if self._dim == 1 or not isinstance(agent.cost, Quadratic) or agent.cost.moving[0]:
            return self._dim == 1
        hessian = agent.cost.hessian(np.zeros(self._dim), self._t)
        return np.array_equal(hessian, np.diag(hessian.diagonal()))

    def _stack_demand(self) -> Array:
        demand = np.empty((len(self._agents), self._dim))
        for i, agent in enumerate(self._agents):
            demand[i] = at_time(agent.demand, self._t)
        return demand

    def _stack_sets(self) -> None:
        self._high = np.full((len(self._agents), self._dim), np.inf)
        self._low = -self._high
        for i in self._boxed:
            for box in self._agents[i].constraints:
                assert isinstance(box, Box)
                self._low[i] = np.maximum(self._low[i], at_time(box.low, self._t))
                self._high[i] = np.minimum(self._high[i], at_time(box.high, self._t))
        self._equalities: tuple[Array, Array] | None = None
        if any(agent.equalities for agent in self._agents):
            each = [reference.stacked(agent.equalities, self._dim, self._t) for agent in self._agents]
            rows = max(len(rhs) for _, rhs in each)
            matrices = np.zeros((len(each), rows, self._dim))
            sides = np.zeros((len(each), rows))
            self._equalities = matrices, sides
            for i, (matrix, rhs) in enumerate(each):
                matrices[i, : len(rhs)] = matrix
                sides[i, : len(rhs)] = rhs

    @property
    def time(self) -> Array:  # type: ignore[override]
        return self._t + self._ahead

    def at(self, t: float) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _t=t)
        if self._stack:
            other._stack = self._stack.at(t)
        if self._demand_moves:
            other.demand = other._stack_demand()
        if self._sets_move:
            other._stack_sets()
        return other

    def shifted(self, seconds: float) -> Self:
        return self.at(self._t + seconds)

    def gradient(self, x: Array) -> Array:
        if self._stack:
            return self._stack.gradient(x)
        return np.array([agent.cost.gradient(own, self._t) for agent, own in zip(self._agents, x, strict=True)])

    def hessian(self, x: Array) -> Array:
        if self._stack:
            return self._stack.hessian.copy()
        return np.array([agent.cost.hessian(own, self._t) for agent, own in zip(self._agents, x, strict=True)])

    def secant_gradient(self, x: Array, width: float) -> Array:
        """The slopes from `width` before `x` to `width` after it, (M, d), which are continuous even at a kink."""
        asides = width * np.eye(x.shape[1])
        return np.column_stack([self._values(x + aside) - self._values(x - aside) for aside in asides]) / (2 * width)

    def secant_hessian(self, x: Array, width: float) -> Array:
        """The slopes of `secant_gradient` over the same width, (M, d, d)."""
        asides = width * np.eye(x.shape[1])
        rises = [self.secant_gradient(x + aside, width) - self.secant_gradient(x - aside, width) for aside in asides]
        return np.stack(rises, axis=1) / (2 * width)

    def _values(self, x: Array) -> Array:
        return np.array([agent.cost.value(own, self._t) for agent, own in zip(self._agents, x, strict=True)])

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        values = np.full((len(x), self._count), -1.0)
        normals = np.zeros((len(x), self._count, self._dim))
        for i, agent in enumerate(self._agents):
            for k, g in enumerate(agent.inequalities):
                values[i, k] = g.value(x[i], self._t)
                normals[i, k] = g.gradient(x[i], self._t)
        return values, normals

    def inequality_hessian(self, x: Array, weights: Array) -> Array:
        hessian = np.zeros((len(x), self._dim, self._dim))
        for i, agent in enumerate(self._agents):
            for k, g in enumerate(agent.inequalities):
                hessian[i] += weights[i, k] * g.hessian(x[i], self._t)
        return hessian

    def equalities(self) -> tuple[Array, Array] | None:
        return self._equalities

    def project(self, x: Array) -> Array:
        if self.in_region:
            regions: list[Any] = [agent.constraints[0] for agent in self._agents]
            return np.array([region.project(own, self._t) for region, own in zip(regions, x, strict=True)])
        return x if self._region is None else self._region.project(x, self._t)

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        points = self._free_proximal(linear, ridge, guess)
        if self._boxed:
            np.clip(points, self._low, self._high, out=points)
        for i in self._constrained:
            agent = self._agents[i]
            if i in self._solvers:
                continue
            if agent.equalities or any(g.value(points[i], self._t) > 0 for g in agent.inequalities):
                points[i] = self._constrained_proximal(i, linear[i], ridge[i], guess[i])
        for i, solver in self._solvers.items():
            hold = 0.0 if ridge[i] else 1.0  # without a ridge, a step of the proximal point method
            points[i] = solver.proximal(linear[i] + hold * guess[i], ridge[i] + hold, guess[i], self._t)
        return points

    def _free_proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        """Without the constraints, and only for the agents that have no solver of their own."""
        if self._stack:
            return self._stack.proximal(linear, ridge)
        points = guess.copy()
        smooth = [i for i in range(len(guess)) if i not in self._solvers]
        if not smooth:
            return points
        part = self.at(self._t)
        part._agents = [self._agents[i] for i in smooth]
        key = (*smooth, ridge.tobytes())
        linear = linear[smooth]
        ridge = ridge[smooth]
        if (
            key in self._chord
            and (found := part._chord_steps(self._chord[key], linear, ridge, guess[smooth])) is not None
        ):
            points[smooth] = found
            return points
        points[smooth], inverse, residual = newton.Newton(part, linear, ridge).solve(guess[smooth], patient=False)
        self._chord.clear()
        self._chord[key] = inverse
        doubtful = ~(residual <= 1e-5 * ridge * (1 + np.abs(points[smooth]).max(axis=1)))
        for k in np.flatnonzero(doubtful):
            agent = part._agents[k]
            i = smooth[k]
            if not np.isfinite(residual[k]) or nonsmooth.has_kink(agent.cost, points[i], self._t):
                self._solvers[i] = nonsmooth.CuttingPlanes(agent.cost, agent.inequalities, agent.equalities)
        return points

    def _chord_steps(self, inverse: Array, linear: Array, ridge: Array, x: Array) -> Array | None:
        """Newton steps with an old inverse Hessian, which need gradients alone; None unless they converge fast."""
        last = np.inf
        while True:
            move = apply(inverse, self.gradient(x) + ridge[:, None] * x - linear)
            size = (np.abs(move) / (1 + np.abs(x))).max()
            x = x - move
            if size < 1e-8:
                return x
            if not size < last / 5:
                return None
            last = size

    def _constrained_proximal(self, i: int, linear: Array, ridge: float, guess: Array) -> Array:
        """Sequential quadratic programming from the guess, which is near; SciPy if that does not settle."""
        agent = self._agents[i]
        t = self._t
        planes = reference.stacked(agent.equalities, self._dim, t)
        steps = 1 if agent.flat else 12
        x, settled = reference.sequential_qp(
            agent.cost, agent.inequalities, planes, t, guess, linear=linear, ridge=ridge, steps=steps
        )
        if settled or (agent.flat and x is not guess):
            return x
        if any(nonsmooth.has_kink(f, x, t) for f in (agent.cost, *agent.inequalities)):
            self._solvers[i] = nonsmooth.CuttingPlanes(agent.cost, agent.inequalities, agent.equalities)
            return guess
        cost = agent.cost + Quadratic(ridge, -linear)
        try:
            return reference.minimize(cost, agent.inequalities, agent.equalities, t, guess)
        except reference.InfeasibleError:
            if not self.forgiving:
                raise
        penalized = reference.with_penalties(cost, agent.inequalities, agent.equalities, t, guess)
        return reference.minimize(penalized, [], [], t, guess)

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        if not self._stack or (penalty and (self._count or self._equalities)):
            return newton.minimize(self, linear, guess, penalty)
        ridge = np.zeros(len(linear))
        return self._stack.proximal(linear, ridge), self._stack.inverse(ridge)
