"""The contract of a distributed algorithm.

Internal: `controllers` may use the names in `__all__`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError, unknown
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Inbox

__all__ = ["Algorithm", "State", "Step"]


if TYPE_CHECKING:
    from flockopt.optim.problems.kinds import Problem


class State(SimpleNamespace):
    """An algorithm's variables: arrays with a leading agent axis. `x` is the agents' answer."""


@dataclass
class Step:
    """What the agents are given for one step."""

    local: Any
    """Their private data, as it is at the end of the step."""
    inbox: Inbox
    dt: float


class Algorithm(ABC):
    """A method as one agent sees it. Settings are fields; whatever changes lives in the state.

    A step is `begin`, then `send` and `receive` once a round, then `finish`. In every array,
    row i of a result depends on row i of the arguments alone.
    """

    forms: ClassVar[tuple[str, ...]] = ()
    reported: ClassVar[tuple[str, ...]] = ()
    """State variables that `solve` records beside `x`."""
    synchronous: ClassVar[bool] = False
    """Whether `receive` needs every neighbour's latest message. On bad links it then waits for them."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def printed(self) -> bool:
        return getattr(self, "form", None) == "printed"

    def rounds(self, allowed: int) -> int:
        """How many of the allowed rounds a step uses."""
        return 1 if self.printed else allowed

    def check_graph(self, graph: Graph) -> None:
        graph.require_undirected(self.name)
        graph.require_connected(self.name)

    def prepare(self, problem: "Problem", graph: Graph, start: Array) -> Self:
        """Refuse a problem outside the method's class, and fill in the gains left at None."""
        return self

    @abstractmethod
    def start(self, x: Array, step: Step) -> State: ...

    def begin(self, state: State, step: Step) -> None:  # noqa: B027
        """Take in the step's data."""

    @abstractmethod
    def send(self, state: State, step: Step) -> Array:
        """(M, 1, F) for all neighbours alike, or (M, D, F) for each its own."""

    def receive(self, state: State, step: Step) -> None:  # noqa: B027
        """Read `step.inbox` after a round."""

    def finish(self, state: State, step: Step) -> None:  # noqa: B027
        """Set `state.x` for the end of the step."""

    def _validate(self, positive: str = "", nonnegative: str = "", fractions: str = "") -> None:
        """Check `form` and the gains named in each space-separated list; None passes."""
        if self.forms and (form := getattr(self, "form", None)) not in self.forms:
            raise ProblemError(f"{self.name}: {unknown('form', form, self.forms)}")
        for names, wanted, holds in (
            (positive, "a positive number", lambda value: 0 < value < np.inf),
            (nonnegative, "zero or more", lambda value: 0 <= value < np.inf),
            (fractions, "at least 0 and below 1", lambda value: 0 <= value < 1),
        ):
            for name in names.split():
                if (value := getattr(self, name)) is not None and not (isinstance(value, Real) and holds(value)):
                    raise ProblemError(f"{self.name}: {name} must be {wanted}, not {value!r}")
