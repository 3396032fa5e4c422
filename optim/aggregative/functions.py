"""The agents' private functions in an aggregative problem, as the decision rules evaluate them.

R agents are evaluated at C points each. A point x has d numbers, and the sum has m.

Internal: `controllers` and `envs` may use the names in `__all__`.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems.functions import Function
from flockopt.optim.problems.local import Local

__all__ = ["AggregativeData"]

_DIFFERENCE = 1e-4  # of a number's size


class AgentFunctions(NamedTuple):
    """What one agent knows. Each function takes the time last."""

    cost: Callable[[Array, Array, Any], Any]  # of x and the sum
    contribution: Callable[[Array, Any], Any]  # of x
    shared_cost: Callable[[Array, Any], Any]  # of the sum
    options: Array | None  # (C, d)
    capacity: Array | None  # (m,)
    reads_total: bool  # whether `cost` depends on the sum

    @classmethod
    def of(cls, cost: Any, contribution: Any, shared_cost: Any, options: Any, capacity: Any) -> "AgentFunctions":
        """From functions as users write them, with or without their last arguments. None means the default."""
        reads_total = _reads_total(cost)
        plain = None if reads_total else _timed(cost, "a cost", 1)
        return cls(
            cost=_timed(cost, "a cost", 2) if plain is None else lambda x, total, t: plain(x, t),
            contribution=(lambda x, t: x) if contribution is None else _timed(contribution, "a contribution", 1),
            shared_cost=(lambda total, t: 0.0) if shared_cost is None else _timed(shared_cost, "the shared cost", 1),
            options=None if options is None else _numbers(options, "options must be rows of equally many numbers"),
            capacity=None if capacity is None else _numbers(capacity, "the capacity must be numbers"),
            reads_total=reads_total,
        )


def _numbers(given: Any, rule: str) -> Array:
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not numbers.size or np.isnan(numbers).any():
        raise ProblemError(f"{rule}, not {given!r}")
    return numbers


def _parameters(function: Any) -> list[str]:
    """The names of those that must be given, and of a `t` that need not."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # numpy's own functions
        return ["x"]
    return [each.name for each in parameters if each.default is inspect.Parameter.empty or each.name == "t"]


def _reads_total(cost: Any) -> bool:
    """As in other problems, `f(x, t)` is a function of time."""
    return not isinstance(cost, Function) and _parameters(cost)[1:2] not in ([], ["t"], ["time"])


def _timed(function: Any, what: str, arguments: int) -> Callable[..., Any]:
    """`function`, taking the time after its first `arguments` arguments whether or not it reads it."""
    if isinstance(function, Function):
        return function.value
    if not callable(function):
        raise ProblemError(f"{what} must be a function, not {function!r}")
    return function if len(_parameters(function)) > arguments else lambda *given: function(*given[:-1])


class Evaluator(Protocol):
    """The functions of R agents at one instant."""

    reads_total: bool

    def options(self) -> Array | None:
        """The points that each may choose, (C, R, d); None if it may choose any."""

    def capacity(self, width: int) -> Array | None:
        """What the sum must not exceed, (R, m); None for no limit."""

    def contribution(self, x: Array) -> Array:
        """(C, R, m) at the points (C, R, d)."""

    def cost(self, x: Array, total: Array) -> Array:
        """(C, R)."""

    def shared_cost(self, total: Array) -> Array:
        """(C, R)."""


class OneByOne:
    """Calls each agent's functions on one point at a time."""

    def __init__(self, agents: Sequence[AgentFunctions], time: Array) -> None:
        self._agents = list(zip(agents, time.tolist(), strict=True))
        self.reads_total = any(agent.reads_total for agent in agents)

    def options(self) -> Array | None:
        """An agent with fewer options than the others repeats its own."""
        lists = [agent.options for agent, _ in self._agents if agent.options is not None]
        if not lists:
            return None
        if len(lists) < len(self._agents):
            raise ProblemError("either every agent has options, or none has")
        turns = np.arange(max(map(len, lists)))
        return np.stack([own.reshape(len(own), -1)[turns % len(own)] for own in lists], axis=1)

    def capacity(self, width: int) -> Array | None:
        if all(agent.capacity is None for agent, _ in self._agents):
            return None
        return np.array([_limits(agent.capacity, (width,)) for agent, _ in self._agents])

    def contribution(self, x: Array) -> Array:
        parts = [
            [np.ravel(agent.contribution(points[i], t)) for i, (agent, t) in enumerate(self._agents)] for points in x
        ]
        if len({len(part) for each in parts for part in each}) > 1:
            raise ProblemError("every contribution must have equally many numbers")
        return np.array(parts, float)

    def cost(self, x: Array, total: Array) -> Array:
        return _scalars(
            [
                [agent.cost(points[i], sums[i], t) for i, (agent, t) in enumerate(self._agents)]
                for points, sums in zip(x, total, strict=True)
            ],
            x.shape[:2],
        )

    def shared_cost(self, total: Array) -> Array:
        values = [[agent.shared_cost(sums[i], t) for i, (agent, t) in enumerate(self._agents)] for sums in total]
        return _scalars(values, total.shape[:2])


class AllAtOnce:
    """Calls one set of functions on all points of all agents, which lead the axes."""

    def __init__(self, functions: AgentFunctions, time: Array) -> None:
        self._functions = functions
        self._time = time
        self.reads_total = functions.reads_total

    def options(self) -> Array | None:
        if (options := self._functions.options) is None:
            return None
        options = options[:, None] if options.ndim == 1 else options
        return np.broadcast_to(options, (len(self._time), *options.shape[-2:])).swapaxes(0, 1)

    def capacity(self, width: int) -> Array | None:
        capacity = self._functions.capacity
        return None if capacity is None else _limits(capacity, (len(self._time), width))

    def contribution(self, x: Array) -> Array:
        return np.asarray(self._functions.contribution(x, self._time), float).reshape(*x.shape[:2], -1)

    def cost(self, x: Array, total: Array) -> Array:
        return np.zeros(x.shape[:2]) + self._functions.cost(x, total, self._time)

    def shared_cost(self, total: Array) -> Array:
        return np.zeros(total.shape[:2]) + self._functions.shared_cost(total, self._time)


def _scalars(values: list[list[Any]], shape: tuple[int, ...]) -> Array:
    try:
        return np.array(values, float).reshape(shape)
    except (TypeError, ValueError):
        raise ProblemError(f"a cost must return one number, not {values[0][0]!r}") from None


def _limits(capacity: Array | None, shape: tuple[int, ...]) -> Array:
    if capacity is None or not np.isfinite(capacity).all():
        raise ProblemError("every agent must know a finite capacity, if any does")
    try:
        return np.broadcast_to(capacity, shape)
    except ValueError:
        raise ProblemError(f"the capacity must be one number, or {shape[-1]} as a contribution is") from None


@dataclass
class AggregativeData:
    """The private data of M agents at one instant.

    Attributes:
        time: (M,) in seconds.
        group_size: (M,) how many agents the sum runs over: those that each can reach, itself included.
        read: gives the functions of the listed rows, whose variables are now the second argument.
        constraints: gives a `Local` with all rows' constraints, or None.
    """

    time: Array
    group_size: Array
    read: Callable[[Array, Array], Evaluator]
    constraints: Callable[[], Local | None] = lambda: None


def difference_steps(point: Array) -> Array:
    return _DIFFERENCE * np.maximum(np.abs(point), 1.0)


def slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """The gradient at `point`, (R, n), of a function from (C, R, n) to (C, R). Zero where it is infinite."""
    steps = difference_steps(point)
    moves = np.eye(point.shape[1])[:, None] * steps
    ahead, behind = np.split(function(point + np.concatenate([moves, -moves])), 2)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(ahead - behind, posinf=0.0, neginf=0.0).T / (2 * steps)


def slopes_by_total(agents: Evaluator, x: Array, total: Array) -> Array:
    """Of each agent's cost by the sum, (R, m); or (R, 0) if the costs do not depend on it."""
    if not agents.reads_total:
        return np.zeros((len(x), 0))
    return slopes(lambda sums: agents.cost(np.broadcast_to(x, (len(sums), *x.shape)), sums), total)
