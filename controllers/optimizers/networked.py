"""Running an algorithm of `optim` over the team's links."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers._following import Follower, StandIn
from flockopt.controllers.contract import refuse_silence
from flockopt.controllers.links import Links
from flockopt.controllers.optimizers.pacing import ideal_links, make_runner, paced_rounds
from flockopt.errors import PairingError, ProblemError
from flockopt.optim import Algorithm, Graph
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.runner import Runner
from flockopt.team import Team

CURVATURE = 2.0  # of the cost |y - T|^2
LARGEST_TUNED_GRAPH = 256
_WIDEST_SPREAD = 10.0  # m
_KEYS = {
    "weights": ("target_weight",),
    "fences": ("fence_normal", "fence_limit"),
    "rail": ("rail_normal", "rail_level"),
}


def tuning_graph(team: Team) -> Graph:
    """The graph from which default gains follow: the team's own, or a line where that is unknown or huge."""
    if team.edges is None or team.num_drones > LARGEST_TUNED_GRAPH:
        return Graph.line(min(team.num_drones, LARGEST_TUNED_GRAPH))
    return Graph(team.num_drones, team.edges, team.directed)


def at_stake(team: Team) -> set[str]:
    """What the scenario adds to the plain problem of `track`."""
    return {name for name, given in zip(_KEYS, (team.target_weights, team.fences, team.rail), strict=True) if given}


class Optimizer(Follower):
    """A thin policy over one algorithm. Its gains are the algorithm's fields and the follower's."""

    problems: ClassVar[tuple[str | None, ...]] = ("consensus",)
    method: ClassVar[Any]

    def __init__(self, team: Team, **gains: Any) -> None:
        self._given = gains
        super().__init__(team, **gains)
        self.algorithm: Any = self._make_algorithm()
        self._runner: Runner | None = None
        self._heeded_keys = [key for name in self.heeded for key in _KEYS[name]]
        if self._needs_messages():
            refuse_silence(team)
        if team.edges is not None:
            try:
                self._check_graph(Graph(team.num_drones, team.edges, team.directed))
            except ProblemError as error:
                raise PairingError(str(error).replace("directed gradient tracking", "'directed-tracking'")) from None
        if team.problem == "consensus" and not team.silent:
            self._stand_in_gains = self._stable_stand_in()

    def default_gains(self) -> dict[str, Any]:
        plain = self.method()
        own = {f.name: getattr(plain, f.name) for f in fields(self.method)}
        return self._following_gains() | own | self._flight_gains()

    def _following_gains(self) -> dict[str, Any]:
        gains, team = Follower.default_gains(self), self.team
        if team.fences and not (self._bad_links() or team.position_noise or team.target_noise):
            gains["bandwidth"] *= 1.75  # the optimum turns a corner whenever a fence begins or ceases to bind
        return gains

    def _stable_stand_in(self) -> StandIn:
        """A stand-in feeds a drone's answer back into its cost. That is stable only if it is slower than the news."""
        team, usual = self.team, StandIn()
        hop = (team.dt / self.rounds + team.delay) / max(1 - team.loss, 0.01)  # s, for news to cross a link
        spread = 1.6 * team.num_drones * hop  # and the team; one that is linked by range is like a square grid
        if team.edges is not None:
            graph = tuning_graph(team)
            spread = 4 * hop * max(graph.adjacency().sum(axis=1).max(), 1.0) / graph.connectivity()
        position_gain = float(min(usual.position_gain, 0.5 / hop, 1 / spread if self._extrapolates() else np.inf))
        return StandIn(position_gain, float(min(usual.velocity_gain, 0.5 * position_gain / spread)))

    def _extrapolates(self) -> bool:
        """Whether the algorithm predicts from its last step, which leaves less room for feedback."""
        return False

    def _make_algorithm(self) -> Algorithm:
        return self.method(**{field.name: self.gains[field.name] for field in fields(self.method)})

    @property
    def rounds(self) -> float:
        """The mean number of exchanges a step that the bandwidth leaves it."""
        return self.team.rounds if self.team.silent else paced_rounds(self.team, self._message_floats())

    @property
    def heeded(self) -> set[str]:
        """Which of the scenario's weights, fences and rail the algorithm is given: those that its paper handles."""
        handles = set(self.method.handles)
        able = {"weights": True, "fences": "inequalities" in handles, "rail": bool(handles & {"equalities", "region"})}
        return {name for name in at_stake(self.team) if able[name]}

    @property
    def note(self) -> str:
        """How what it flies for this team departs from its paper's law or from the scenario's problem; may be empty."""
        ignored = [name for name in _KEYS if name in at_stake(self.team) - self.heeded]
        left_out = f"is not given the {' or '.join(ignored)}" if ignored else ""
        return "; ".join(filter(None, [self._form_note(), left_out]))

    def _form_note(self) -> str:
        return ""

    def computation(self, obstacles: bool) -> Hashable:
        """Equal for two controllers that do the same arithmetic once under way, with or without `obstacles`."""
        return type(self)

    def _needs_messages(self) -> bool:
        return self.algorithm.rounds(self.team.rounds) > 0

    def _message_floats(self) -> int:
        """How many numbers a drone sends in a round, for choosing gains. The runner counts them itself."""
        return self.team.dim

    def _flight_gains(self) -> dict[str, Any]:
        """The gains that follow from the team."""
        return {}

    def _weights(self) -> tuple[float, float, float]:
        """The least, a typical and the largest weight that a drone puts on its target."""
        least, most = self.team.target_weights or (1.0, 1.0)
        return least, (least + most) / 2 * (most / least) ** -0.1, most

    def _check_graph(self, graph: Graph) -> None:
        self.algorithm.check_graph(graph)

    def _bad_links(self) -> bool:
        return not ideal_links(self.team)

    def _why_not(self, problem: str | None) -> str:
        fitting = {"consensus": "admm", "coupled": "graph-qp", "allocation": "allocation"}.get(problem or "")
        if fitting is None:
            return ": that task poses no problem of private costs"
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

    def _objective(self, obs: Observation, center: Array, curvature: float = CURVATURE, **parts: Any) -> QuadraticLocal:
        """The drones' costs in `track`, with what is `heeded` of the scenario's weights and constraints."""
        heeded = {key: obs[key] for key in self._heeded_keys}
        return QuadraticLocal.observed(heeded, self._clock.copy(), curvature, center, **parts)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        self._restarting = rows
        if rows is None:
            self._runner = None

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        local = self._local(obs, target, target_velocity)
        if self._runner is None:
            self._runner = make_runner(
                self.team, self.algorithm, self._link_keys(obs), obs, self._first_iterate(obs, local), local
            )
        elif self._restarting is not None:
            self._runner.restart(self._restarting, self._first_iterate(obs, local), local)
        self._restarting = None
        if not self.team.silent:
            self._runner.connect(obs["link_id"])
        return self._places(obs, self._step(self._runner, obs, local))

    def _step(self, runner: Runner, obs: Observation, local: Any) -> Array:
        return runner.step(local)

    def _links_in_use(self) -> list[Links]:
        return [self._runner.network] if self._runner else []


class SignFlow(Optimizer):
    """An optimizer with a sign coupling, which it flies in implicit form unless asked for the printed one."""

    def _spread(self) -> float:
        """The spread of the targets for which the sign is sized. Only a printed form pays for a generous one."""
        printed = self._given.get("form") == "printed"
        return self._weights()[2] * max(self.team.target_spread, 0.0 if printed else _WIDEST_SPREAD)

    def _extrapolates(self) -> bool:
        return not self._bad_links()

    def _preconditions(self) -> bool:
        given = self._given.get("precondition")
        return (
            "weights" in self.heeded and "precondition" in self.method.__dataclass_fields__ if given is None else given
        )

    def _message_floats(self) -> int:
        dim = self.team.dim
        trial = dim + (dim * (dim + 1) // 2 if self._preconditions() else 1)
        return trial if ideal_links(self.team) else (trial + dim) * self.team.max_links

    def _form_note(self) -> str:
        return "" if self.algorithm.printed else "implicit sign, not the printed law"

    def _dual_ascent(self, obstacles: bool = False) -> Hashable:
        """While no sign saturates, every gradient-form law is the same ascent on the links' multipliers."""
        if self.algorithm.printed:
            return type(self)
        return "dual ascent", frozenset(self.heeded), obstacles, self.rounds

    def _step(self, runner: Runner, obs: Observation, local: QuadraticLocal) -> Array:
        # An explicit step reads the data at its start, and the observation is all there is.
        return runner.step(local.shifted(self.team.dt) if self.algorithm.printed else local)
