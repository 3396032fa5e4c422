"""Problems that a task states with `cost(row)` and `constraints(row)`: the drones' private data, and the optimum.

Internal: `controllers` and `envs` may use the names in `__all__`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.errors import HookError, ProblemError, hook_failed
from flockopt.optim.problems.functions import Function, Quadratic, as_function, at_time, is_quadratic, total
from flockopt.optim.problems.general import AgentData, GeneralLocal
from flockopt.optim.problems.kinds import AllocationProblem, ConsensusProblem
from flockopt.optim.problems.local import Local, apply
from flockopt.optim.problems.pairs import pair_planes
from flockopt.optim.problems.placement import Placement, shared_variables
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.problems.reference import InfeasibleError, with_penalties
from flockopt.optim.problems.scales import measure
from flockopt.optim.problems.sets import Affine, Box, ConvexSet, HalfSpace, Polytope
from flockopt.team import Objective

__all__ = ["StatedOptimum", "Statement", "linearized", "measure_curvature"]

_FLATTEST = 1e-6  # the least share of its largest curvature that a cost needs in every direction, to be batched
_SECANT = 0.1  # m
_NEWTON_STEPS = 8
_SETTLED = 1e-7  # m
_FEASIBLE = 1e-6
_CONFLICT = 0.01  # a penalized optimum that violates a constraint by more shows that none is feasible

_Stated = tuple[Function, list[Any]]
"""One drone's cost and constraints."""


class Statement:
    """Reads an objective on rows of an observation. Row i of the result comes from row i alone.

    Strongly convex `Quadratic` costs behind half-spaces and boxes become a `QuadraticLocal`, and anything else a
    `GeneralLocal`. The hooks are first offered all rows at once. That lasts while their answer holds a quadratic for
    each row, and agrees with a call on a single row, which is a different one each time.

    `dim` is the size of a cost's argument. `drones` numbers the rows of one world, for the messages of errors.
    """

    def __init__(self, objective: Objective, dim: int, drones: Sequence[int] = (0,)) -> None:
        self._objective = objective
        self._drones = drones
        self._dim = dim
        self._stacks = True
        self._calls = 0
        self._private = self._has_region = False

    def local(self, rows: Observation) -> Local:
        """The private data of all rows."""
        time = rows["time"].astype(float)
        self._private = False
        local: Local | None = None
        if self._stacks and len(time) > 1:
            local = self._stacked(rows, time)
            self._stacks = local is not None
        if local is None:
            stated = [self._checked(rows, i) for i in range(len(time))]
            local = _as_quadratic(stated, time, self._dim) or _as_general(stated, time, self._dim)
        local.in_region = self._has_region and not self._private
        return local

    def read(self, rows: Observation, i: int) -> tuple[Function, list[Any]]:
        """The cost and the constraints of row i."""
        row = {key: array[i] for key, array in rows.items()}
        caller = HookCaller(self._objective, float(row["time"]), int(self._drones[i % len(self._drones)]))
        cost = caller.call("cost", self._objective.cost, row)
        constraints = caller.call("constraints", self._objective.constraints, row)
        if not (callable(cost) or isinstance(cost, Function)):
            raise ProblemError(f"a task's cost(row) must return a function of x or an optim.Function, not {cost!r}")
        if not isinstance(constraints, Sequence):
            raise ProblemError("a task's constraints(row) must return a list of constraints, even of one")
        limits = [each if isinstance(each, ConvexSet) else caller.guard("constraints", each) for each in constraints]
        region = caller.call("shared_region", self._region, row)
        if not all(isinstance(each, ConvexSet) for each in region):
            raise ProblemError(f"a task's shared_region(row) must return a set such as optim.Box, not {region[0]!r}")
        self._private |= bool(limits)
        self._has_region = bool(region)
        return caller.guard("cost", cost), [*limits, *region]

    def _region(self, row: Observation) -> list[Any]:
        hook = getattr(self._objective, "shared_region", None)
        region = hook(row) if callable(hook) else None
        return [] if region is None else [region]

    def _checked(self, rows: Observation, i: int) -> _Stated:
        cost, constraints = self.read(rows, i)
        if not self._calls:
            point = np.append(rows["position"][i], np.zeros(self._dim))[: self._dim]
            cost.check(point, float(rows["time"][i]), "the task's cost")
        self._calls += 1
        return cost, constraints

    def _stacked(self, rows: Observation, time: Array) -> QuadraticLocal | None:
        i = self._calls % len(time)
        own = self._checked(rows, i)
        if (single := _as_quadratic([own], time[i : i + 1], self._dim)) is None:
            return None
        try:
            with np.errstate(all="ignore"):
                constraints = [*self._objective.constraints(rows), *self._region(rows)]
                stacked = _unstack(self._objective.cost(rows), constraints, own, time)
        except Exception:  # a hook that is written for one row may fail in any way on many
            return None
        return stacked if stacked is not None and _same_row(stacked, i, single) else None


class _DomainError(HookError, ValueError):
    """A user's function has no value at a point, which a solver that only tried that point may forgive."""


class HookCaller(NamedTuple):
    """Calls a user's code for one drone, and names the hook, the drone and the time if it fails."""

    objective: Objective
    time: float
    drone: int

    def call(self, hook: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            failure = hook_failed(self.objective, hook, error, self.time, self.drone)
            raise _DomainError(*failure.args) if isinstance(error, ValueError | ArithmeticError) else failure from error

    def guard(self, hook: str, given: Any) -> Function:
        terms = as_function(given).terms
        return total(
            term if isinstance(term, Quadratic) else _Guarded(term, partial(self.call, hook)) for term in terms
        )


class _Guarded(Function):
    """`function`, evaluated through `call`."""

    def __init__(self, function: Function, call: Callable[..., Any]) -> None:
        self._function = function
        self._call = call

    @property
    def has_prox(self) -> bool:
        return self._function.has_prox

    def value(self, x: Array, t: float) -> float:
        return self._call(self._function.value, x, t)

    def gradient(self, x: Array, t: float) -> Array:
        return self._call(self._function.gradient, x, t)

    def subgradient(self, x: Array, t: float) -> Array:
        return self._call(self._function.subgradient, x, t)

    def hessian(self, x: Array, t: float) -> Array:
        return self._call(self._function.hessian, x, t)

    def prox(self, v: Array, step: float, t: float) -> Array:
        return self._call(self._function.prox, v, step, t)


def _as_general(stated: list[_Stated], time: Array, dim: int) -> GeneralLocal:
    local = GeneralLocal([AgentData.of(*each, dim) for each in stated], dim, time)
    local.forgiving = True
    return local


def _as_quadratic(stated: list[_Stated], time: Array, dim: int) -> QuadraticLocal | None:
    sets = [each for _, constraints in stated for each in constraints]
    flat = all(isinstance(each, ConvexSet) and each.flat and not isinstance(each, Affine) for each in sets)
    if not (flat and all(is_quadratic(cost) for cost, _ in stated)):
        return None
    origin = np.zeros(dim)
    hessians = np.array([cost.hessian(origin, t) for (cost, _), t in zip(stated, time, strict=True)])
    linear = np.array([cost.gradient(origin, t) for (cost, _), t in zip(stated, time, strict=True)])
    local = _strongly_convex(time, hessians, linear)
    planes = [[each.planes(dim, t) for each in constraints] for (_, constraints), t in zip(stated, time, strict=True)]
    if local is not None and (count := max(sum(len(limits) for _, limits in own) for own in planes)):
        local.normals = np.zeros((len(stated), count, dim))
        local.limits = np.ones((len(stated), count))
        for i, own in enumerate(planes):
            if own:
                normals, limits = map(np.concatenate, zip(*own, strict=True))
                local.normals[i, : len(limits)] = normals
                local.limits[i, : len(limits)] = limits
    return local


def _strongly_convex(time: Array, hessians: Array, linear: Array) -> QuadraticLocal | None:
    first = hessians[:, 0, 0].copy()
    if np.array_equal(hessians, first[:, None, None] * np.eye(linear.shape[1])):
        return QuadraticLocal(time, first, -linear / first[:, None]) if (first > 0).all() else None
    spectrum = np.linalg.eigvalsh(hessians)
    if not (spectrum[:, 0] > _FLATTEST * spectrum[:, -1]).all():
        return None
    return QuadraticLocal(time, hessians, -np.linalg.solve(hessians, linear[..., None])[..., 0])


def _unstack(cost: Any, constraints: Any, single: _Stated, time: Array) -> QuadraticLocal | None:
    """The data in the hooks' answer for all rows. Their answer for a `single` row tells what each axis means."""
    count = len(time)

    def each_row(stacked: Any, own: Any) -> Array:
        if callable(stacked):
            raise TypeError("a function of time cannot be stacked")
        return np.broadcast_to(np.asarray(stacked, float), (count, *np.shape(own)))

    hessians: Any = 0.0
    linear: Any = 0.0
    dim = next(term.parts[1].shape[1] for term in cost.terms if term.stacked)
    for term, own in zip(cost.terms, single[0].terms, strict=True):
        assert isinstance(own, Quadratic)
        hessian = each_row(term.parts[0], own.parts[0])
        hessians = hessians + (hessian if hessian.ndim == 3 else hessian.reshape(count, -1, 1) * np.eye(dim))
        linear = linear + each_row(term.parts[1], own.parts[1]).reshape(count, -1)
    local = _strongly_convex(time, hessians, linear)
    if local is None:
        return None
    for constraint, own_set in zip(constraints, single[1], strict=True):
        if isinstance(own_set, HalfSpace):
            limit = each_row(constraint.limit, own_set.limit).reshape(count, 1).copy()
            local.add_planes(each_row(constraint.normal, own_set.normal)[:, None].copy(), limit)
        elif isinstance(own_set, Polytope):
            each = Polytope(each_row(constraint.normals, own_set.normals), each_row(constraint.limits, own_set.limits))
            local.add_planes(*(np.array(part, order="C") for part in each.planes(dim, 0.0)))
        elif isinstance(own_set, Box):
            low = each_row(constraint.low, own_set.low)
            high = each_row(constraint.high, own_set.high)
            local.add_planes(*_faces(low.reshape(count, -1), high.reshape(count, -1), dim))
    return local


def _faces(low: Array, high: Array, dim: int) -> tuple[Array, Array]:
    """The normals and limits of a box for each row, without the sides that are open in all."""
    shape = (len(low), dim)
    limits = np.hstack([-np.broadcast_to(low, shape), np.broadcast_to(high, shape)])
    closed = np.isfinite(limits)
    normals = np.vstack([-np.eye(dim), np.eye(dim)]) * closed[..., None]
    kept = closed.any(axis=0)
    return np.ascontiguousarray(normals[:, kept]), np.ascontiguousarray(np.where(closed, limits, 1.0)[:, kept])


def _same_row(stacked: QuadraticLocal, i: int, single: QuadraticLocal) -> bool:
    def numbers(local: QuadraticLocal, row: int) -> Array:
        curvature = local.curvature[row]
        parts = [curvature if curvature.ndim else curvature * np.eye(local.center.shape[1]), local.center[row]]
        if local.normals is not None and local.limits is not None:
            parts += [local.normals[row], local.limits[row]]
        return np.concatenate([part.ravel() for part in parts])

    theirs = numbers(stacked, i)
    own = numbers(single, 0)
    return theirs.shape == own.shape and bool((np.abs(theirs - own) <= 1e-5 * (1 + np.abs(own))).all())


def linearized(local: Local, x: Array, curvature: Array, center: Array) -> QuadraticLocal:
    """A quadratic cost behind the tangent planes, at `x`, of `local`'s constraints."""
    model = QuadraticLocal(local.time, curvature, center, in_region=local.in_region)
    values, normals = local.inequalities(x)
    if values.shape[1]:
        model.add_planes(normals, apply(normals, x) - values)
    if equalities := local.equalities():
        model.rails, model.levels = equalities
    return model


def measure_curvature(local: Local, x: Array, steepest: Array) -> tuple[float, float, float]:
    """The least, a typical and the largest curvature of the costs near `x`, and near their `steepest` points."""
    scales = measure(local, x, isinstance(local, QuadraticLocal))
    # A secant, since the Hessian at a kink is infinite.
    rises = [
        local.gradient(steepest + aside) - local.gradient(steepest - aside) for aside in _SECANT * np.eye(len(x.T))
    ]
    sharpest = np.abs(rises).max() / (2 * _SECANT)
    curvatures = (scales.least, scales.curvature, max(scales.most, float(sharpest)))
    if not (np.isfinite(curvatures).all() and scales.most > 0):
        raise ProblemError("it has no finite curvature")
    return curvatures


class StatedOptimum:
    """The central optimum of an objective, for each of many worlds of `size` drones.

    Newton steps on all worlds at once start from the last answer. A world in which they do not settle, as at a kink
    or far from the optimum, goes to the reference solver. Where no point meets every constraint, the answer is the
    one that violates them least.

    Attributes:
        last: the costs and constraints of the last `solve`, and its answer.
    """

    last: tuple[Local, Array]

    def __init__(self, objective: Objective, size: int, dim: int, cohesion: float = 0.0) -> None:
        variables = shared_variables(objective)
        self._placement = Placement(objective, dim, list(range(size))) if variables else None
        self._pairs = pair_planes(objective, size, dim)
        self._was_infeasible = False
        self._vectors: dict[int, Array] = {}
        self._dim = variables or dim
        self._statement = Statement(objective, self._dim, range(size))
        self._problem = objective.problem
        self._size = size
        self._cohesion = cohesion

    def places(self, rows: Observation, guess: Array, worlds: Sequence[int] | None = None) -> Array:
        """Each row's optimal place, (M, dim), from a `guess` at it. Only active drones count.

        A shared vector starts from its last value instead. For that, number the `worlds` unless they are always all.
        """
        if self._placement:
            worlds = range(len(guess) // self._size) if worlds is None else worlds
            blank = np.zeros(self._dim)
            times = rows["time"][:: self._size]
            start = [self._vectors.get(w, blank) if time else blank for w, time in zip(worlds, times, strict=True)]
            y = self.solve(rows, np.repeat(start, self._size, axis=0))
            self._vectors.update(zip(worlds, y[:: self._size], strict=True))
            return self._placement.places(y, rows)
        offset = rows["offset"][:, : self._dim].astype(float) if self._problem == "consensus" else 0.0
        first = np.array(guess, float) - offset
        if self._problem == "consensus":
            first = np.repeat(self._by_world(first).mean(axis=1), self._size, axis=0)
        return self.solve(rows, first) + offset

    def solve(self, rows: Observation, start: Array) -> Array:
        """The optimal argument of each row's cost."""
        local = self._statement.local(rows)
        x, settled = self._newton(local, rows, start)
        for world in np.flatnonzero(~settled):
            own = slice(world * self._size, (world + 1) * self._size)
            x[own] = self._reference({key: array[own] for key, array in rows.items()}, start[own])
        self.last = local, x
        return x

    def minimize(self, local: QuadraticLocal, rows: Observation, start: Array) -> Array:
        """`solve` for costs that are given. A world in which they have no minimum stays at `start`."""
        return self._newton(local, rows, start)[0]

    def _by_world(self, array: Array) -> Array:
        return array.reshape(-1, self._size, *array.shape[1:])

    def _newton(self, local: Local, rows: Observation, x: Array) -> tuple[Array, Array]:
        """The points, and for each world whether they are its optimum."""
        worlds = len(x) // self._size
        settled = np.zeros(worlds, bool)
        lost = np.zeros(worlds, bool)
        last_move = np.full(worlds, np.inf)
        for _ in range(_NEWTON_STEPS):
            whole, solvable = self._whole(local, rows, x)
            found = whole.proximal(-self._whole_gradient(local, rows, x), np.zeros(worlds), whole.center)
            move = np.abs(found - whole.center).max(axis=1)
            usable = isinstance(local, QuadraticLocal) | (_violation(whole, found) < _FEASIBLE)
            lost |= ~settled & ~(solvable & (move < last_move) & usable)
            x = np.where(np.repeat(settled | lost, self._size)[:, None], x, self._rows_of(found))
            settled |= ~lost & ((move < _SETTLED * (1 + np.abs(found).max(axis=1))) | isinstance(local, QuadraticLocal))
            last_move = move
            if (settled | lost).all():
                break
        return x, settled

    def _rows_of(self, whole: Array) -> Array:
        return np.repeat(whole, self._size, axis=0) if self._problem == "consensus" else whole.reshape(-1, self._dim)

    def _whole_gradient(self, local: Local, rows: Observation, x: Array) -> Array:
        gradient = self._by_world(local.gradient(x) * (rows["active"] > 0)[:, None])
        if self._problem == "consensus":
            return gradient.sum(axis=1)
        if self._problem == "coupled" and self._cohesion:
            gradient = gradient + self._springs(rows) @ self._by_world(x - rows["offset"][:, : self._dim])
        return gradient.reshape(len(gradient), -1)

    def _springs(self, rows: Observation) -> Array:
        """The Hessian of cohesion times the sum over links of |x_i - x_j|^2 in each coordinate, (W, N, N)."""
        links = (rows["link_id"][..., None] == np.arange(self._size)).sum(axis=1)
        adjacency = self._by_world(links * (rows["active"] > 0)[:, None])
        return 2 * self._cohesion * (adjacency.sum(axis=2)[..., None] * np.eye(self._size) - adjacency)

    def _whole(self, local: Local, rows: Observation, x: Array) -> tuple[QuadraticLocal, Array]:
        """Each world as one agent, whose cost has the Hessian at `x` and its minimum there; and which are definite."""
        active = rows["active"] > 0
        model = linearized(local, x, local.hessian(x) * active[:, None, None], x)
        if self._problem == "coupled":
            model.add_planes(
                *_faces(rows["bounds_low"][:, : self._dim], rows["bounds_high"][:, : self._dim], self._dim)
            )
        whole = self._shared(model) if self._problem == "consensus" else self._apart(model, rows)
        if model.normals is not None and model.limits is not None:
            whole.normals, whole.limits = self._whole_rows(model.normals, model.limits, active, padding=1.0)
        if model.rails is not None and model.levels is not None:
            whole.rails, whole.levels = self._whole_rows(model.rails, model.levels, active, padding=0.0)
        if self._pairs:
            both = np.expand_dims(self._by_world(active)[:, self._pairs.pairs].all(axis=2), -1)
            normals = (self._pairs.rows(self._size) * both[..., None]).reshape(len(both), -1, whole.center.shape[1])
            whole.add_planes(normals, np.where(both, self._pairs.limits, 1.0).reshape(len(both), -1))
        if self._problem == "allocation":
            self._add_balance(whole, rows)
        spectrum = np.linalg.eigvalsh(np.nan_to_num(whole.curvature))
        definite = np.isfinite(whole.curvature).all(axis=(1, 2)) & (spectrum[:, 0] > _FLATTEST * spectrum[:, -1])
        whole.curvature[~definite] = np.eye(whole.center.shape[1])
        return whole, definite

    def _shared(self, model: QuadraticLocal) -> QuadraticLocal:
        time = model.time[:: self._size]
        return QuadraticLocal(time, self._by_world(model.curvature).sum(axis=1), model.center[:: self._size].copy())

    def _apart(self, model: QuadraticLocal, rows: Observation) -> QuadraticLocal:
        idle = (rows["active"] <= 0)[:, None, None] * np.eye(self._dim)  # holds such a drone where it is
        curvature = self._spread(model.curvature + idle)
        if self._problem == "coupled" and self._cohesion:
            curvature += np.kron(self._springs(rows), np.eye(self._dim))
        return QuadraticLocal(model.time[:: self._size], curvature, model.center.reshape(len(curvature), -1))

    def _spread(self, blocks: Array) -> Array:
        """Each drone's rows (M, k, d), as rows over all its world's coordinates, (W, N k, N d)."""
        spread = np.einsum("wikd,ij->wikjd", self._by_world(blocks), np.eye(self._size))
        return np.ascontiguousarray(spread.reshape(len(spread), -1, self._size * self._dim))

    def _whole_rows(self, normals: Array, sides: Array, active: Array, padding: float) -> tuple[Array, Array]:
        normals = normals * active[:, None, None]
        sides = np.where(active[:, None], sides, padding).astype(float).reshape(len(normals) // self._size, -1)
        if self._problem == "consensus":
            return normals.reshape(len(sides), -1, self._dim), sides
        return self._spread(normals), sides

    def _add_balance(self, whole: QuadraticLocal, rows: Observation) -> None:
        active = self._by_world(rows["active"] > 0)
        rails = np.kron(active[:, None].astype(float), np.eye(self._dim))
        levels = (self._by_world(rows["demand"][:, : self._dim].astype(float)) * active[..., None]).sum(axis=1)
        if whole.rails is not None and whole.levels is not None:
            rails = np.hstack([whole.rails, rails])
            levels = np.hstack([whole.levels, levels])
        whole.rails = rails
        whole.levels = levels

    def _reference(self, rows: Observation, guess: Array) -> Array:
        """One world's optimum by the solver that `optim.solve` is judged against."""
        active = np.flatnonzero(rows["active"] > 0)
        if not len(active):
            return guess
        stated = [self._statement.read(rows, int(i)) for i in active]
        if self._was_infeasible:  # the solver takes long to give up, so look first whether it still would
            x, violation = self._least_violation(rows, active, stated, guess)
            if violation > _CONFLICT:
                return x
        try:
            x = self._exact_reference(rows, active, stated, guess)
        except InfeasibleError:
            self._was_infeasible = True
            return self._least_violation(rows, active, stated, guess)[0]
        self._was_infeasible = False
        return x

    def _least_violation(
        self, rows: Observation, active: Array, stated: Sequence[_Stated], guess: Array
    ) -> tuple[Array, float]:
        """The optimum with the drones' constraints as steep penalties, and the largest of their inequalities there."""
        t = float(rows["time"][0])
        agents = {i: AgentData.of(*each, self._dim) for i, each in zip(active, stated, strict=True)}
        penalized: list[_Stated] = [
            (with_penalties(agent.cost, agent.inequalities, agent.equalities, t, guess[i]), [])
            for i, agent in agents.items()
        ]
        try:
            x = self._exact_reference(rows, active, penalized, guess)
        except InfeasibleError:  # the pairs' constraints conflict with each other, or with the bounds
            x = guess
        return x, max((g.value(x[i], t) for i, agent in agents.items() for g in agent.inequalities), default=0.0)

    def _exact_reference(self, rows: Observation, active: Array, stated: Sequence[_Stated], guess: Array) -> Array:
        t = float(rows["time"][0])
        costs, constraints = zip(*stated, strict=True)
        x = guess.copy()
        if self._problem == "consensus":
            x[:] = ConsensusProblem(costs, self._dim, constraints).optimum(t, guess)[0]
        elif self._problem == "allocation":
            demands = list(rows["demand"][active, : self._dim])
            x[active] = AllocationProblem(costs, demands, self._dim, constraints).optimum(t, guess[active])
        else:
            problem = self._coupled(rows, active, costs, constraints)
            x[active] = problem.optimum(t, guess[active].reshape(1, -1)).reshape(-1, self._dim)
        return x

    def _coupled(
        self, rows: Observation, active: Array, costs: Sequence[Function], constraints: Sequence[list[Any]]
    ) -> ConsensusProblem:
        """A problem of one agent, over the places of all that are active."""
        dim = self._dim
        t = float(rows["time"][0])
        springs = np.kron(self._springs(rows)[0][np.ix_(active, active)], np.eye(dim))
        terms: list[Function] = [Quadratic(springs, -springs @ rows["offset"][active, :dim].ravel())]
        limits: list[Any] = [Box(rows["bounds_low"][active, :dim].ravel(), rows["bounds_high"][active, :dim].ravel())]
        for cost, own, picks in zip(costs, constraints, np.split(np.eye(len(springs)), len(active)), strict=True):
            agent = AgentData.of(cost, own, dim)
            terms.append(_of_part(cost, picks))
            limits += [_of_part(inequality, picks) for inequality in agent.inequalities]
            limits += [Affine(at_time(each.matrix, t) @ picks, each.at(t)[1]) for each in agent.equalities]
        if self._pairs:
            kept = np.isin(self._pairs.pairs, active).all(axis=1)
            normals = self._pairs.rows(self._size)[kept].reshape(-1, self._size, dim)[:, active]
            limits.append(Polytope(normals.reshape(-1, len(springs)), self._pairs.limits[kept].ravel()))
        return ConsensusProblem([total(terms)], len(springs), [limits])


def _of_part(function: Function, picks: Array) -> Function:
    """`function` of the coordinates that the rows of `picks` select."""
    return Function(
        lambda x, t: function.value(picks @ x, t),
        lambda x, t: function.gradient(picks @ x, t) @ picks,
        lambda x, t: picks.T @ function.hessian(picks @ x, t) @ picks,
    )


def _violation(local: QuadraticLocal, x: Array) -> Array:
    worst = local.inequalities(x)[0].max(axis=1, initial=0.0)
    if local.rails is not None:
        worst = np.maximum(worst, np.abs(apply(local.rails, x) - local.levels).max(axis=1))
    return worst / (1 + np.abs(x).max(axis=1))
