"""Aggregative problems that a task states, from the rows of an observation.

Internal: `controllers`, `envs` and `bench` may use the names in `__all__`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.errors import ProblemError
from flockopt.optim.aggregative import central
from flockopt.optim.aggregative.functions import AgentFunctions, AggregativeData, AllAtOnce, Evaluator, OneByOne
from flockopt.optim.problems.functions import Function, Quadratic
from flockopt.optim.problems.general import AgentData, GeneralLocal
from flockopt.optim.problems.placement import Placement, shared_variables
from flockopt.optim.problems.sets import ConvexSet
from flockopt.optim.problems.stated import HookCaller

__all__ = ["AggregativeOptimum", "AggregativeStatement"]

_FUNCTIONS = ("cost", "contribution", "shared_cost")
_HOOKS = (*_FUNCTIONS, "options", "capacity")


class _SomeRows(Mapping[str, Array]):
    """One row or several, with `further` keys. Only the keys that are read are copied."""

    def __init__(self, obs: Observation, rows: Any, further: Observation) -> None:
        self._obs = obs
        self._rows = rows
        self._read = dict(further)

    def __getitem__(self, key: str) -> Array:
        if key not in self._read:
            self._read[key] = self._obs[key][self._rows]
        return self._read[key]

    def __iter__(self) -> Iterator[str]:
        return iter({*self._obs, *self._read})

    def __len__(self) -> int:
        return len({*self._obs, *self._read})


class AggregativeStatement:
    """Reads the hooks of an aggregative `Task`, or of any `objective` that has them. A hook that it lacks gives None.

    A row has two more keys: `choice`, the drone's present variable, and `group_size`. `drones` numbers the rows of one
    world, for the messages of errors.
    """

    def __init__(self, objective: Any, dim: int, drones: list[int]) -> None:
        self._objective = objective
        self._dim = dim
        self._drones = drones
        self._placement = Placement(objective, dim, drones)

    def first_choice(self, obs: Observation) -> Array:
        """Each row's variable at the start: its position, or zeros if the task says what its variables mean."""
        if size := shared_variables(self._objective):
            return np.zeros((len(obs["time"]), size))
        return obs["position"][:, : self._dim].astype(float)

    def places(self, x: Array, obs: Observation) -> Array:
        """Where the rows belong if their variables are `x`, (M, dim)."""
        return self._placement.places(x, obs) if shared_variables(self._objective) else x

    def local(
        self, obs: Observation, group_size: Array, x: Array, further: Callable[[Array], Observation] | None = None
    ) -> AggregativeData:
        """The private data of all rows, whose variables are `x`. `further(rows)` gives more keys for some of them."""

        def read(rows: Array, x: Array) -> Evaluator:
            keys = {"choice": x, "group_size": group_size[rows]} | (further(rows) if further else {})
            return self.read(obs, rows, keys)

        def constraints() -> GeneralLocal | None:
            stated = self._constraints(obs, np.arange(len(x)), {"choice": x, "group_size": group_size})
            agents = [AgentData.of(Quadratic(1.0), own, x.shape[1]) for own in stated]
            return GeneralLocal(agents, x.shape[1], obs["time"].astype(float)) if any(stated) else None

        return AggregativeData(obs["time"].astype(float), group_size, read, constraints)

    def read(self, obs: Observation, rows: Array, keys: Observation) -> Evaluator:
        time = obs["time"][rows].astype(float)
        if self._objective.vectorized:
            return AllAtOnce(self._functions(_SomeRows(obs, rows, keys), self._caller(obs, rows[0])), time)
        return OneByOne([self._functions(*each) for each in self._each(obs, rows, keys)], time)

    def sample(self, obs: Observation, rows: Array) -> Array:
        """For checks: the functions of these rows at their options, or near their first choice. Rows are axis 1."""
        x = self.first_choice(obs)[rows]
        size = len(self._drones)
        agents = self.read(obs, rows, {"choice": x, "group_size": np.full(len(x), size)})
        options = agents.options()
        points = x + np.random.default_rng(0).normal(0.0, 0.5, (4, 1, x.shape[1])) if options is None else options
        parts = agents.contribution(points)
        return np.dstack([points, parts, agents.cost(points, size * parts), agents.shared_cost(size * parts)])

    def optimum(self, obs: Observation, rows: Array, guess: Array) -> Array:
        """The centralized answer for these rows, the active drones of one world, from a `guess` at it."""
        keys = {"choice": guess, "group_size": np.full(len(rows), len(rows))}
        agents = self.read(obs, rows, keys)
        return central.best_points(agents, self._constraints(obs, rows, keys), guess, float(obs["time"][rows[0]]))

    def _caller(self, obs: Observation, row: int) -> HookCaller:
        return HookCaller(self._objective, float(obs["time"][row]), int(self._drones[row % len(self._drones)]))

    def _each(self, obs: Observation, rows: Array, keys: Observation) -> Iterator[tuple[_SomeRows, HookCaller]]:
        for i, row in enumerate(rows.tolist()):
            yield _SomeRows(obs, row, {key: array[i] for key, array in keys.items()}), self._caller(obs, row)

    def _functions(self, row: _SomeRows, caller: HookCaller) -> AgentFunctions:
        hooks = {name: getattr(self._objective, name, None) for name in _HOOKS}
        functions = AgentFunctions.of(*(hook and caller.call(name, hook, row) for name, hook in hooks.items()))
        named: dict[str, Any] = {name: partial(caller.call, name, getattr(functions, name)) for name in _FUNCTIONS}
        return functions._replace(**named)

    def _constraints(self, obs: Observation, rows: Array, keys: Observation) -> list[list[ConvexSet | Function]]:
        stated = []
        for row, caller in self._each(obs, rows, keys):
            own = caller.call("constraints", self._objective.constraints, row)
            if not isinstance(own, Sequence):
                raise ProblemError("a task's constraints(row) must return a list of constraints, even of one")
            region = caller.call("shared_region", self._objective.shared_region, row)
            own = [*own, *([] if region is None else [region])]
            stated.append([each if isinstance(each, ConvexSet) else caller.guard("constraints", each) for each in own])
        return stated


class AggregativeOptimum:
    """The central optimum of a task without options, for each of many worlds of `size` drones.

    It starts from the last answer, so of several minima it follows one.
    """

    def __init__(self, objective: Any, size: int, dim: int) -> None:
        self._statement = AggregativeStatement(objective, dim, list(range(size)))
        self._size = size
        self._last: dict[int, Array] = {}

    def places(self, obs: Observation, guess: Array, worlds: Sequence[int]) -> Array:
        """Each row's optimal place, (M, dim). The rows are those of `worlds`, and only active drones count."""
        x = self._statement.first_choice(obs)
        for world, rows in zip(worlds, np.arange(len(x)).reshape(-1, self._size), strict=True):
            if obs["time"][rows[0]] and world in self._last:
                x[rows] = self._last[world]
            if len(active := rows[obs["active"][rows] > 0]):
                x[active] = self._statement.optimum(obs, active, x[active])
            self._last[world] = x[rows]
        return self._statement.places(x, obs)
