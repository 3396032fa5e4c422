"""The contract of a distributed algorithm. docs/own-algorithm.md works through an example.

Internal: `controllers` may use the names in `__all__`.
"""

from abc import ABC, abstractmethod
from collections.abc import Container, Mapping
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError, unknown
from flockopt.extensible import Extensible
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Inbox

__all__ = ["Algorithm", "State", "Step"]


if TYPE_CHECKING:
    from flockopt.optim.problems.kinds import Problem
    from flockopt.optim.problems.scales import Scales


class State(SimpleNamespace):
    """An algorithm's variables, given as keywords: arrays with one row for each agent.

    `x`, (M, d), is the agents' answer. Create every variable in `start`, so that one world of a batch can restart.
    """

    def __init__(self, **variables: Any) -> None:
        super().__init__(**variables)


@dataclass
class Step:
    """What the agents are given for one step.

    Attributes:
        local: their private data as they are at the end of the step: a `Local`, or the blocks of a `GraphQP`.
        inbox: their links, and the messages that have arrived.
        dt: the length of the step in seconds.
    """

    local: Any
    inbox: Inbox
    dt: float


class Algorithm(Extensible, ABC):
    """A method as each agent sees it. Gains are fields or class attributes; whatever changes lives in the state.

    A step is `begin`, then `send` and `receive` once an iteration, then `finish`. Only `start` and
    `send` are required. In every array, row i of a result must depend on row i of the arguments alone.
    """

    solves: ClassVar[tuple[str, ...]] = ("ConsensusProblem",)
    """The names of the kinds of problem that it takes."""
    handles: ClassVar[tuple[str, ...]] = ()
    """The constraints that it heeds: `"inequalities"`, `"equalities"`, or `"region"` for one set that all know."""
    form: str
    """Which version of its law it runs, if it has several."""
    forms: ClassVar[tuple[str, ...]] = ()
    """The values that its `form` may take, if it has one."""
    reported: ClassVar[tuple[str, ...]] = ()
    """State variables that `solve` records beside `x`."""
    synchronous: ClassVar[bool] = False
    """Whether `receive` needs every neighbour's latest message. On bad links it then waits for them."""
    gain_ranges: ClassVar[Mapping[str, Any]] = {}
    """What `tune` searches for each gain: within a factor of its default, a pair of bounds, or a list of choices."""

    @property
    def name(self) -> str:
        """What results and messages call it: by default, the name of its class."""
        return type(self).__name__

    @property
    def printed(self) -> bool:
        """Whether it runs its paper's law as printed, one round a step."""
        return getattr(self, "form", None) == "printed"

    def rounds(self, allowed: int) -> int:
        """How many of the allowed rounds a step uses."""
        return 1 if self.printed else allowed

    def check_graph(self, graph: Graph) -> None:
        """Raise `ProblemError` for a graph that it cannot use. By default it needs a connected, undirected one."""
        graph.require_undirected(self.name)
        graph.require_connected(self.name)

    def check_problem(self, problem: "Problem") -> None:
        """Raise `ProblemError` for a problem outside `solves` and `handles`."""
        if not {kind.__name__ for kind in type(problem).__mro__} & set(self.solves):
            kinds = " or ".join(f"{'an' if kind[0] in 'AEIOU' else 'a'} {kind}" for kind in self.solves)
            raise ProblemError(f"{self.name} solves {kinds}, not {type(problem).__name__}")
        for kind in sorted(problem.constraint_kinds - {"private", *self.handles}):
            if "region" not in self.handles:
                raise ProblemError(f"{self.name} cannot handle {kind}; use AdaptiveBarrier, Projection or ADMM")
            if "private" in problem.constraint_kinds:
                raise ProblemError(f"{self.name} takes one set known to all agents: pass it as the problem's region")

    def prepare(self, problem: "Problem", graph: Graph, start: Array) -> Self:
        """The algorithm to run, with the gains that were left at None filled in, as from `problem.scales(start)`."""
        return self

    def _for_jumps(self, dt: float, rounds: float, iteration: float) -> Self:
        """With any gains that `prepare` would set too low to follow unit quadratics whose minima jump."""
        return self

    @abstractmethod
    def start(self, x: Array, step: Step) -> State:
        """The state at time 0, from the agents' starting points `x`, (M, d)."""

    def begin(self, state: State, step: Step) -> None:
        """Take in the step's data."""

    @abstractmethod
    def send(self, state: State, step: Step) -> Array:
        """The message: (M, F) for all neighbours alike, or (M, D, F) for each slot its own. F never changes."""

    def receive(self, state: State, step: Step) -> None:
        """Read `step.inbox` after the messages have been exchanged."""

    def finish(self, state: State, step: Step) -> None:
        """Set `state.x` for the end of the step."""

    def lag(self, scales: "Scales", graph: Graph, iteration: float) -> float:
        """The seconds by which it is known to trail a moving optimum, when an iteration takes `iteration` seconds.

        `Result.converged` forgives that much. By default it is the time for news to spread through the graph.
        """
        return iteration * 4 * max(graph.adjacency().sum(axis=1).max(), 1.0) / graph.connectivity()

    def offset(self, problem: "Problem", t: float, optimum: Array) -> float:
        """How far from the `optimum` it settles by design, as a barrier does."""
        return 0.0

    def remedy(self, disagree: bool) -> str:
        """What to try when the agents still `disagree`, or else agree off the optimum."""
        return "raise duration or rounds, or change its gains"

    def validate(
        self, positive: str = "", nonnegative: str = "", fractions: str = "", each: Container[str] = ()
    ) -> None:
        """Check `form`, and the gains named in each space-separated list. None passes.

        A gain in `each` may also be a tuple of such numbers, one for each agent.
        """
        if self.forms and (form := getattr(self, "form", None)) not in self.forms:
            raise ProblemError(f"{self.name}: {unknown('form', form, self.forms)}")
        for names, wanted, holds in (
            (positive, "a positive number", lambda value: 0 < value < np.inf),
            (nonnegative, "zero or more", lambda value: 0 <= value < np.inf),
            (fractions, "at least 0 and below 1", lambda value: 0 <= value < 1),
        ):
            for name in names.split():
                value = getattr(self, name)
                numbers = value if name in each and isinstance(value, tuple) else (value,)
                if value is not None and not all(isinstance(number, Real) and holds(number) for number in numbers):
                    raise ProblemError(f"{self.name}: {name} must be {wanted}, not {value!r}")
