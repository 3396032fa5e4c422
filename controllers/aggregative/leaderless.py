"""What the controllers of aggregative problems share: the method, the head count, and a step of both."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.contract import Controller
from flockopt.controllers.optimizers.adapter import gains_of
from flockopt.controllers.optimizers.networked import Optimizer, tuning_graph
from flockopt.controllers.optimizers.pacing import delay_in_rounds, iteration_time, make_runner
from flockopt.controllers.optimizers.solutions import Solution
from flockopt.controllers.sharing.footprint import method_bytes
from flockopt.controllers.sharing.headcount import Headcount
from flockopt.errors import InputError, PairingError, ProblemError
from flockopt.optim.aggregative.stated import AggregativeStatement
from flockopt.optim.aggregative.tracking import Pace, SumTracking, prepared_for_averaging, settling_time
from flockopt.optim.runner import Runner
from flockopt.team import Team

HEADCOUNT_SHARE = 0.16  # of a limited bandwidth
_BARRIER_RATE = 0.05  # 1/s; the links' stored signs decay at this rate too, and must be renewed by messages
_AUTHORITY = 20.0  # 1/s; how often one link can carry the whole team's terms


class Leaderless(Controller):
    """Each drone takes its own decision, and the consensus method of the class `_method` tracks the team's sum.

    Its gains are the method's. With a `send_threshold`, a drone sends a message only when one of its numbers has
    changed by more than that.
    """

    _share: ClassVar[float] = 1 - HEADCOUNT_SHARE
    """The method's part of a limited bandwidth."""
    _term_size: ClassVar[float] = 100.0
    """About the largest number that is averaged, which the gains of sign couplings must be able to carry."""
    _runner: Runner

    def __init__(self, team: Team, *, _method: type[Optimizer], **gains: Any) -> None:
        method = self._method = _method  # the underscore keeps it apart from the gains
        super().__init__(team, **gains)
        if team.silent:
            raise PairingError("it needs messages, and the drones are silent. Use 'central' or a baseline")
        if self.gains["send_threshold"] < 0:
            raise InputError(f"the gain send_threshold must be zero or more, not {self.gains['send_threshold']}")
        self.thread_safe = self.thread_safe and method.thread_safe  # type: ignore[misc]
        self._plain = method.plain_algorithm(**{name: self.gains[name] for name in gains_of(method.plain_algorithm())})
        try:
            if team.edges is not None:
                self._plain.check_graph(optim.Graph(team.num_drones, team.edges, team.directed))
            floats = max(team.num_targets, 2) + 1  # a guess, until there is a message
            self._tune(min(team.rounds_per_step(floats / self._share), self._plain.rounds(team.rounds)))
        except ProblemError as error:
            raise PairingError(str(error).replace("directed gradient tracking", "'directed-tracking'")) from None

    def default_gains(self) -> dict[str, Any]:
        """Terms jump, so a sign is not extrapolated."""
        plain = self._method.plain_algorithm()
        gains = gains_of(plain)
        if isinstance(plain, optim.Barrier | optim.FiniteTime):
            gains["extrapolate"] = False
        if isinstance(plain, optim.Barrier):
            gains |= {"rate": _BARRIER_RATE, "beta": _AUTHORITY * self.team.num_drones * self._term_size}
        return super().default_gains() | {"send_threshold": 0.0} | gains

    def _tune(self, rounds: float) -> None:
        """Fill in the method's gains for so many rounds a step."""
        team = self.team
        graph = tuning_graph(team)
        rounds = rounds or 1.0
        iteration = (1 + delay_in_rounds(team, rounds)) * team.dt / rounds / max(1 - team.loss, 0.01)
        if self._plain.synchronous:
            iteration = iteration_time(team, rounds)
        self.algorithm = prepared_for_averaging(self._plain, graph, Pace(team.dt, rounds, iteration), self._term_size)
        self.gains |= gains_of(self.algorithm)
        self._settling = settling_time(self.algorithm, graph, iteration)

    @abstractmethod
    def _objective(self) -> Any:
        """What states the problem: it has the hooks of an aggregative `Task`."""

    @abstractmethod
    def _first_choice(self, obs: Observation) -> Array:
        """Each row's variable at the start."""

    def _perceive(self, obs: Observation, rows: Array) -> Observation:
        """Further keys for the hooks, for the rows that are about to decide."""
        return {}

    def _tracking_bytes(self, terms: int) -> float:
        """What a row needs for the head count, and to track so many terms."""
        return 32 * self.team.num_drones + method_bytes(self.team, self.algorithm, terms)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        count = len(obs["time"])
        if rows is None:
            self._headcount = Headcount(self._channel("roster", HEADCOUNT_SHARE), obs)
            self._statement = AggregativeStatement(
                self._objective(), self.team.dim, drone_indices(self.team, count).tolist()
            )
            self._starting = np.ones(count, bool)
            self._is_open = False
        else:
            self._headcount.restart(obs, rows)
            self._starting = rows

    def _choices(self, obs: Observation) -> Array:
        """Take a step, and return each row's variable."""
        self._headcount.update(obs)
        slots = max(self.team.num_drones - 1, 1)  # a message for each link need leave no room for more
        links: Observation = {
            key: np.ascontiguousarray(obs[key][:, :slots]) for key in ("link_id", "link_loss") if key in obs
        }
        if self._starting.any():
            self._start_rows(obs, links)
        self._runner.connect(links["link_id"], link_loss=links.get("link_loss"))
        return self._runner.step(self._local(obs, self._runner.state.x))

    def _local(self, obs: Observation, x: Array) -> Any:
        return self._statement.local(obs, self._headcount.size, x, lambda rows: self._perceive(obs, rows))

    def _start_rows(self, obs: Observation, links: Observation) -> None:
        first = self._first_choice(obs)
        local = self._local(obs, first)
        if self._is_open:
            self._runner.restart(self._starting, first, local)
        else:
            tracking = SumTracking(self.algorithm, self._settling)
            threshold = float(self.gains["send_threshold"])
            channel = self._channel("main", self._share)
            self._runner = make_runner(self.team, tracking, channel, links, first, local, threshold)
            self._tune(self._runner.network.rounds)  # only now is the length of a message known
            tracking.method = self.algorithm
            tracking.settling = self._settling
            self._is_open = True
        self._starting = np.zeros_like(self._starting)

    def last_solution(self) -> Solution | None:
        """What the drones should agree on is the sum."""
        if (goal := self.last_goal()) is None:
            return None
        return Solution(goal[:, : self.team.dim], self.totals, np.zeros(len(goal)))

    @property
    def totals(self) -> Array:
        """Each row's estimate of the sum over its group, (M, m)."""
        return self._runner.state.total.copy()
