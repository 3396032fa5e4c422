"""The contract of a distributed algorithm, and the loop that runs one over a network."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from flockopt._errors import ProblemError, unknown
from flockopt._types import Array
from flockopt.optim._graph import Graph
from flockopt.optim._network import Inbox, Network

if TYPE_CHECKING:
    from flockopt.optim._problems import Problem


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

    @abstractmethod
    def prepare(self, problem: "Problem", graph: Graph, start: Array) -> Self:
        """Refuse a problem outside the method's class, and fill in the gains left at None."""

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


class Runner:
    """Steps an algorithm, with every message going through the network."""

    def __init__(self, algorithm: Algorithm, network: Network, x: Array, local: Any, dt: float) -> None:
        self.algorithm, self.network, self.dt = algorithm, network, dt
        self.state = algorithm.start(x, Step(local, network.inbox, dt))

    def step(self, local: Any) -> Array:
        algorithm, state, step = self.algorithm, self.state, Step(local, self.network.inbox, self.dt)
        algorithm.begin(state, step)
        network, period = self.network, self.network.patience if algorithm.synchronous else 1
        for _ in range(step.inbox.rounds):
            network.exchange(algorithm.send(state, step))
            if network.round % period == 0:
                algorithm.receive(state, step)
        algorithm.finish(state, step)
        return state.x

    def restart(self, rows: Array, x: Array, local: Any) -> None:
        """Start `rows` afresh and leave the others as they are."""
        self.network.restart(rows)
        copy_rows(self.state, self.algorithm.start(x, Step(local, self.network.inbox, self.dt)), rows)


def copy_rows(into: object, source: object, rows: Array) -> None:
    """Copy `rows` of every array that `source` holds, at any depth."""
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):
            merged = getattr(into, name).copy()  # the old array may be shared with a caller
            merged[rows] = value[rows]
            setattr(into, name, merged)
        elif hasattr(value, "__dict__"):
            copy_rows(getattr(into, name), value, rows)
