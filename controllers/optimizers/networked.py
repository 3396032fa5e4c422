"""Running an algorithm of `optim` over the team's links."""

from abc import abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers._following import Follower
from flockopt.controllers.optimizers.pacing import ideal_links, make_runner, paced_rounds
from flockopt.errors import PairingError, ProblemError
from flockopt.optim import Graph
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.runner import Runner
from flockopt.team import Team

CURVATURE = 2.0  # of the cost |y - T|^2
LARGEST_TUNED_GRAPH = 256


def tuning_graph(team: Team) -> Graph:
    """The graph from which default gains follow: the team's own, or a line where that is unknown or huge."""
    if team.edges is None or team.num_drones > LARGEST_TUNED_GRAPH:
        return Graph.line(min(team.num_drones, LARGEST_TUNED_GRAPH))
    return Graph(team.num_drones, team.edges, team.directed)


class Optimizer(Follower):
    """A thin policy over one algorithm. Its gains are the algorithm's fields and the follower's."""

    tasks: ClassVar[tuple[str, ...]] = ("track",)
    method: ClassVar[Any]

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self.algorithm = self.method(**{field.name: self.gains[field.name] for field in fields(self.method)})
        self._runner: Runner | None = None
        if team.edges is not None:
            try:
                self._check_graph(Graph(team.num_drones, team.edges, team.directed))
            except ProblemError as error:
                raise PairingError(str(error).replace("directed gradient tracking", "'directed-tracking'")) from None

    def default_gains(self) -> dict[str, Any]:
        plain = self.method()
        own = {f.name: getattr(plain, f.name) for f in fields(self.method)}
        return super().default_gains() | own | self._flight_gains()

    @property
    def rounds(self) -> float:
        """The mean number of exchanges a step that the bandwidth leaves it, on default gains."""
        return paced_rounds(self.team, self._message_floats())

    def _message_floats(self) -> int:
        """How many numbers a drone sends in a round. This is the count of the sign laws."""
        dim = self.team.dim
        return dim + 1 if ideal_links(self.team) else (2 * dim + 1) * self.team.max_links

    def _flight_gains(self) -> dict[str, Any]:
        """The gains that follow from the team."""
        return {}

    def _check_graph(self, graph: Graph) -> None:
        self.algorithm.check_graph(graph)

    def _bad_links(self) -> bool:
        return not ideal_links(self.team)

    def _why_not(self, task: str) -> str:
        fitting = {"navigate": "graph-qp", "allocate": "allocation"}[task]
        return f": its algorithm does not solve that task's problem. Use {fitting!r}, 'central' or a baseline"

    @abstractmethod
    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> Any:
        """Each drone's private data."""

    def _first_iterate(self, obs: Observation, local: Any) -> Array:
        return self._flat(obs, "position") - self._flat(obs, "offset")

    def _places(self, obs: Observation, x: Array) -> Array:
        return x + obs["offset"][:, : self.team.dim]

    def _quadratic(self, center: Array, curvature: float = CURVATURE, **parts: Any) -> QuadraticLocal:
        return QuadraticLocal(self._clock.copy(), np.full(len(center), curvature), center, **parts)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        self._restarting = rows
        if rows is None:
            self._runner = None

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        local = self._local(obs, target, target_velocity)
        if self._runner is None:
            self._runner = make_runner(
                self.team, self.algorithm, self.seed, obs, self._first_iterate(obs, local), local
            )
        elif self._restarting is not None:
            self._runner.restart(self._restarting, self._first_iterate(obs, local), local)
        self._restarting = None
        self._runner.connect(obs["link_id"])
        return self._places(obs, self._step(self._runner, obs, local))

    def _step(self, runner: Runner, obs: Observation, local: Any) -> Array:
        return runner.step(local)

    def _sent(self) -> tuple[Any, Any]:
        return tuple(self._runner.network.sent.sum(axis=1).tolist()) if self._runner else (0, 0)


class SignFlow(Optimizer):
    """An optimizer whose printed form takes explicit steps."""

    def _step(self, runner: Runner, obs: Observation, local: QuadraticLocal) -> Array:
        # An explicit step reads the data at its start, and the observation is all there is.
        return runner.step(local.shifted(self.team.dt) if self.algorithm.printed else local)
