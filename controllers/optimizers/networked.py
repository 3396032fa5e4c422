"""Running an algorithm of `optim` over the team's links."""

import math
from collections.abc import Hashable
from dataclasses import fields
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.contract import refuse_silence
from flockopt.controllers.motion.following import POSITION, VELOCITY, Follower, StandInGains
from flockopt.controllers.optimizers.costs import CURVATURE, Majorized, Sample
from flockopt.controllers.optimizers.formulations import (
    OBJECTIVE_KEYS,
    Formulation,
    Readings,
    SharedDemand,
    SharedPoint,
)
from flockopt.controllers.optimizers.lifting import AllPlaces
from flockopt.controllers.optimizers.motion import side_by_side, velocity_problem
from flockopt.controllers.optimizers.pacing import ideal_links, make_runner, nearly_ideal_links, paced_rounds
from flockopt.controllers.optimizers.prediction import Predicting
from flockopt.controllers.optimizers.solutions import Solution
from flockopt.controllers.optimizers.steering import StraightSteering
from flockopt.errors import InputError, PairingError, ProblemError
from flockopt.optim import Algorithm, Graph
from flockopt.optim.problems.placement import shared_variables
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.runner import Runner
from flockopt.team import TASK_PROBLEMS, Team

LARGEST_TUNED_GRAPH = 256
_WIDEST_SPREAD = 10.0  # m
_REACTIVE_GAIN = 0.8  # of the follower's, since a reference that jumps must not be overshot
FORMULATIONS: dict[str | None, type[Formulation]] = {
    "consensus": SharedPoint,
    "coupled": AllPlaces,
    "allocation": SharedDemand,
}


def tuning_graph(team: Team) -> Graph:
    """The graph from which default gains follow: the team's own, or a line where that is unknown or huge."""
    if team.edges is None or team.num_drones > LARGEST_TUNED_GRAPH:
        return Graph.line(min(team.num_drones, LARGEST_TUNED_GRAPH))
    return Graph(team.num_drones, team.edges, team.directed)


def at_stake(team: Team) -> set[str]:
    """What the scenario adds to the plain problem of `track`."""
    if team.objective:
        return set()
    stakes = (team.target_weights, team.fences, team.rail)
    return {name for name, given in zip(OBJECTIVE_KEYS, stakes, strict=True) if given}


class Optimizer(Follower):
    """A thin policy over one algorithm. Its gains are the algorithm's fields, the follower's, and two more.

    With `predict`, the drones agree on a position and a velocity. With a `send_threshold`, a drone sends a
    message only when one of its numbers is farther than that from what its neighbours expect.

    A method that handles no inequalities may be given a task's as a penalty, `constraint_penalty` times as steep as
    the cost. With 0 it is refused instead.
    """

    problems: ClassVar[tuple[str | None, ...]] = ("consensus", "coupled")
    tasks: ClassVar[tuple[str, ...]] = ("track",)
    method: ClassVar[Any]
    formulations: ClassVar[dict[str | None, type[Formulation]]] = FORMULATIONS
    """How it states each kind of problem."""
    default_penalty: ClassVar[float] = 10.0
    """The default of `constraint_penalty`, in a problem that is stated to have one."""
    takes_any_cost: ClassVar[bool] = True
    """False for a method that needs curvature, and so is given a quadratic fitted to a user's cost at each step."""

    def __init__(self, team: Team, **gains: Any) -> None:
        self._given = gains
        if not team.objective and team.problem not in map(TASK_PROBLEMS.get, self.tasks):
            raise PairingError(f"it flies {' and '.join(self.tasks)}, not {team.task}{self._why_not(team.problem)}")
        super().__init__(team, **gains)
        self._check_gains()
        self.algorithm: Any = self._make_algorithm()
        self._runner: Runner | None = None
        self._check_constraints(self._sample.constraints)
        if self._needs_messages():
            refuse_silence(team)
        if team.edges is not None:
            try:
                self._check_graph(Graph(team.num_drones, team.edges, team.directed))
            except ProblemError as error:
                raise PairingError(str(error).replace("directed gradient tracking", "'directed-tracking'")) from None
        if self.formulation.in_formation and not team.silent:
            self._stand_in_gains = self._stable_stand_in()
        if team.objective:
            self.thread_safe = False  # type: ignore[misc]

    @classmethod
    def plain_algorithm(cls, **gains: Any) -> Algorithm:
        """The algorithm behind this class with these gains, and none that follow from a team."""
        return cls.method(**gains)

    # Gains, and what is refused

    def default_gains(self) -> dict[str, Any]:
        plain = self.method()
        own = {field.name: getattr(plain, field.name) for field in fields(self.method)}
        return self._common_gains() | own | self._flight_gains()

    def _common_gains(self) -> dict[str, Any]:
        gains = Follower.default_gains(self) | {"predict": self._predicts_by_default(), "send_threshold": 0.0}
        if self._reacts:
            gains["position_gain"] *= _REACTIVE_GAIN
        if self._may_penalize(self.formulation):
            gains["constraint_penalty"] = self.default_penalty * self.formulation.penalizes
        return gains

    def _flight_gains(self) -> dict[str, Any]:
        """The gains that follow from the team."""
        return {}

    def _check_gains(self) -> None:
        if self.gains["predict"] not in (True, False):
            raise InputError(f"the gain predict must be true or false, not {self.gains['predict']!r}")
        if self.gains["predict"] and (reason := self._why_not_predict()):
            raise PairingError(f"it cannot predict, since {reason}")
        if self.gains["send_threshold"] < 0:
            raise InputError(f"the gain send_threshold must be zero or more, not {self.gains['send_threshold']}")

    def _why_not_predict(self) -> str:
        return "a printed law sends only its paper's messages" if self._printed else ""

    @property
    def _printed(self) -> bool:
        return self._given.get("form") == "printed"

    @cached_property
    def _predicts(self) -> bool:
        """The gain `predict`, which the defaults of other gains depend on."""
        return bool(self._given.get("predict", self._predicts_by_default()))

    def _predicts_by_default(self) -> bool:
        return not (self._why_not_predict() or self._reacts)

    @cached_property
    def formulation(self) -> Formulation:
        formulation = self.formulations[self.team.problem].of(self.team)
        if self._may_penalize(formulation):
            penalty = self._given.get("constraint_penalty", self.default_penalty * formulation.penalizes)
            if not (isinstance(penalty, Real) and 0 <= float(penalty) < math.inf):
                raise InputError(f"the gain constraint_penalty must be zero or more, not {penalty!r}")
            if penalty:
                formulation.soften(float(penalty))
        return formulation

    def _may_penalize(self, formulation: Formulation) -> bool:
        return (formulation.agrees and "inequalities" in self._unhandled(formulation.sample.constraints)) or bool(
            formulation.softness
        )

    def _unhandled(self, kinds: frozenset[str]) -> set[str]:
        handles = self._handles()
        return set() if "region" in kinds & handles else set(kinds) - handles - {"region"}

    @property
    def _sample(self) -> Sample:
        return self.formulation.sample

    def _weights(self) -> tuple[float, float, float]:
        """The least, a typical and the largest weight that a drone puts on its target."""
        return self._sample.weights

    def _make_algorithm(self) -> Algorithm:
        return self.plain_algorithm(**{field.name: self.gains[field.name] for field in fields(self.method)})

    def _prepared(self, algorithm: Algorithm) -> Algorithm:
        """`algorithm` with its gains filled in, on a problem that is like the team's and known before take-off."""
        graph = tuning_graph(self.team)
        problem = self._likeness(graph)
        try:
            return algorithm.prepare(problem, graph, np.zeros((graph.size, problem.dim)))
        except ProblemError as error:
            raise PairingError(str(error)) from None

    def _likeness(self, graph: Graph) -> Any:
        return self.formulation.likeness(graph.size)

    def _news_times(self) -> tuple[float, float]:
        """The seconds that news takes to cross a link, and to spread evenly through the team."""
        team = self.team
        hop = (team.dt / self.rounds + team.delay) / max(1 - team.loss, 0.01)
        if team.edges is None:  # a team that is linked by range is like a square grid
            return hop, 1.6 * team.num_drones * hop
        graph = tuning_graph(team)
        return hop, 4 * hop * max(graph.adjacency().sum(axis=1).max(), 1.0) / max(graph.connectivity(), 1e-9)

    def _stable_stand_in(self) -> StandInGains:
        """A stand-in feeds a drone's answer back into its cost. That is stable only if it is slower than the news."""
        usual = StandInGains()
        hop, spread = self._news_times()
        position_gain = float(min(usual.position_gain, 0.5 / hop, 1 / spread if self._extrapolates() else np.inf))
        return StandInGains(position_gain, float(min(usual.velocity_gain, 0.5 * position_gain / spread)))

    def _extrapolates(self) -> bool:
        """Whether the algorithm repeats its last step as a first guess, which leaves less room for feedback."""
        return False

    def _check_graph(self, graph: Graph) -> None:
        self.algorithm.check_graph(graph)

    def _check_constraints(self, kinds: frozenset[str]) -> None:
        """Refuse a user's constraints of a kind that the algorithm would ignore."""
        if unhandled := sorted(self._unhandled(kinds) - ({"inequalities"} if self.formulation.softness else set())):
            able = "graph-qp" if self.team.problem == "coupled" else "admm"
            penalty = ", or give it a constraint_penalty" if "constraint_penalty" in self.gains else ""
            raise PairingError(
                f"the task has private {' and '.join(unhandled)}, which {self.algorithm.name} cannot handle. "
                f"Use {able!r} or 'central'{penalty}"
            )

    def _handles(self) -> set[str]:
        return set(self.method.handles)

    def _why_not(self, problem: str | None) -> str:
        if problem not in FORMULATIONS:
            return ": that task poses no problem of private costs"
        fitting = FORMULATIONS[problem].best_controller
        return f": its algorithm does not solve that task's problem. Use {fitting!r}, 'central' or a baseline"

    # The links

    @property
    def rounds(self) -> float:
        """The mean number of exchanges a step that the bandwidth leaves it."""
        if self.team.silent:
            return self.team.rounds
        return paced_rounds(self.team, self._message_floats() + self._stamped * self._channels())

    @property
    def _width(self) -> int:
        """How many coordinates the algorithm works on."""
        return self.formulation.variables * (2 if self._predicts else 1)

    @property
    def _stamped(self) -> bool:
        """Whether messages carry their time, because they may be read in a later step."""
        return self._predicts and (self._bad_links() or bool(self._given.get("send_threshold")))

    def _message_floats(self) -> int:
        """How many numbers a drone sends in a round, for choosing gains. The runner counts them itself."""
        return self._width

    def _channels(self) -> int:
        """How many different messages a drone sends in a round."""
        return 1

    def _needs_messages(self) -> bool:
        return self.algorithm.rounds(self.team.rounds) > 0

    def _bad_links(self) -> bool:
        return not ideal_links(self.team)

    # What a table says of it

    @property
    def heeded(self) -> set[str]:
        """Which of the scenario's weights, fences and rail the algorithm is given: those that its paper handles."""
        handles = self._handles()
        able = {"weights": True, "fences": "inequalities" in handles, "rail": bool(handles & {"equalities", "region"})}
        return {name for name in at_stake(self.team) if able[name]}

    @property
    def note(self) -> str:
        """How what it flies for this team departs from its paper's law or from the scenario's problem; may be empty."""
        ignored = [name for name in OBJECTIVE_KEYS if name in at_stake(self.team) - self.heeded]
        left_out = f"is not given the {' or '.join(ignored)}" if ignored else ""
        softened = "gets the constraints as a penalty" if self.formulation.softness else ""
        return "; ".join(filter(None, [self._form_note(), left_out, softened]))

    def _form_note(self) -> str:
        return ""

    def obstacle_note(self) -> str:
        """What it does about obstacles that the other optimizers do not; may be empty."""
        return ""

    def computation(self, obstacles: bool) -> Hashable:
        """Equal for two controllers that do the same arithmetic once under way, with or without `obstacles`."""
        return type(self)

    # The drones' private data

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        """Each drone's cost and constraints, and how fast the cost moves."""
        local = self.formulation.local(Readings(obs, self._clock.copy(), target, target_velocity, self._fresh))
        if stated := self.formulation.stated:
            self._check_constraints(stated.kinds)
        return local

    def _data(self, obs: Observation, local: Any) -> Any:
        """What the algorithm reads, from the costs over all its coordinates."""
        return local

    def _probe_data(self, center: Array) -> Any:
        """Data that are shaped like the last step's, with costs around `center` and no constraint that binds."""
        rows, width = center.shape
        probe = QuadraticLocal(np.zeros(rows), np.full(rows, CURVATURE), center, demand=np.roll(center, 2, axis=0))
        if self._before is not None and self._before.limits is not None:
            count = 2 * self._before.limits.shape[1]
            probe.softness = self._before.softness
            probe.add_planes(np.zeros((rows, count, width)), np.ones((rows, count)))
        return probe

    # A step

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        self._fresh = np.ones(len(obs["time"]), bool) if rows is None else rows
        self._starting = True
        if rows is None:
            self._steering: StraightSteering | None = None
            if self._reacts:
                self._steering = StraightSteering(self.team, len(self._fresh), self._following.position_gain)
            self._runner = None
            self._predicting: Predicting | None = None
            self._before: QuadraticLocal | None = None
            self.formulation.start(len(self._fresh), self.heeded, self.takes_any_cost)

    @cached_property
    def _reacts(self) -> bool:
        """Whether it flies a task with `variables` and private inequalities, such as planes for sensed obstacles.

        Those turn and jump as the drones move, so the solution's derivatives foretell nothing.
        """
        kinds = self._sample.constraints
        is_bounded = bool(self.formulation.softness) or ("inequalities" in kinds and "region" not in kinds)
        return is_bounded and bool(shared_variables(self.team.objective))

    def command(self, obs: Observation) -> Array:
        if not self._steering:
            return super().command(obs)
        fresh = self._fresh
        places = self.reference(obs, *self.targets(obs))
        velocity = self._steering.command(obs, places, fresh)
        self._clock += self.team.dt
        self._motion[:, POSITION, : self.team.dim] = places
        self._motion[:, VELOCITY] = self._steering.drift
        return velocity

    def last_solution(self) -> Solution | None:
        """What the algorithm has computed in the last step."""
        if not self._rows or self.formulation.x is None:
            return None
        obs = self._last_checked
        formulation = self.formulation
        surplus = formulation.places - self._flat(obs, "demand") if "demand" in obs else None
        return Solution(formulation.places, formulation.shared(obs), formulation.violation(obs), surplus)

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        local = self._local(obs, target, target_velocity)
        width = local.center.shape[1]
        first = None
        if self._starting:
            first = self._first = self.formulation.first(obs, local)
        problem = self.formulation.problem(local)
        if self._predicts:
            problem = side_by_side(problem, self._velocity_problem(local, first))
            first = None if first is None else np.hstack([first, np.zeros_like(first)])
        data = self._data(obs, problem)
        runner = self._connected_runner(obs, first, data)
        x = self._step(runner, data)
        if self._starting:
            self._starting = False
            self._fresh = np.zeros_like(self._fresh)
        return self.formulation.adopt(x[:, :width], x[:, width:] if self._predicts else np.zeros_like(x), obs)

    def _velocity_problem(self, local: QuadraticLocal, first: Array | None) -> QuadraticLocal:
        x = first
        if self._runner is not None:
            x = self._runner.state.x[:, : local.center.shape[1]]
            x = x if first is None else np.where(self._fresh[:, None], first, x)
        assert x is not None
        before = self._before or local
        self._before = local
        return velocity_problem(local, before, x, self._fresh, self.team.dt, self.formulation.curved_rise())

    def _connected_runner(self, obs: Observation, first: Array | None, data: Any) -> Runner:
        """The runner, with any fresh rows started from `first`, and this step's links."""
        threshold = float(self.gains["send_threshold"])
        if self._predicts:
            if self._predicting is None:
                self._predicting = Predicting(self.algorithm, self._probe_data, self._stamped, threshold)
            self._predicting.time = self._clock
        if self._runner is None:
            assert first is not None
            algorithm = self._predicting or self.algorithm
            channel = self._channel("main")
            self._runner = make_runner(self.team, algorithm, channel, obs, first, data, threshold, self._substeps)
        elif first is not None:
            self._runner.restart(self._fresh, first, data)
            if self._predicting:
                self._predicting.restart(self._fresh)
        if not self.team.silent:
            self._runner.connect(obs["link_id"], link_loss=obs.get("link_loss"))
        return self._runner

    @cached_property
    def _substeps(self) -> int:
        """How many Euler steps a printed law takes in a control step: one in each round, if it needs only one."""
        if not self.algorithm.printed:
            return 1
        return max(math.floor(self.rounds / max(self.algorithm.rounds(self.team.rounds), 1)), 1)

    def _step(self, runner: Runner, data: Any) -> Array:
        for left in range(self._substeps - 1, 0, -1):
            runner.step(self._earlier(data, left * runner.dt))
        return runner.step(data)

    def _earlier(self, data: Any, seconds: float) -> Any:
        return data.shifted(-seconds)


class SignFlow(Optimizer):
    """An optimizer with a sign coupling, which it flies in implicit form unless asked for the printed one."""

    takes_any_cost: ClassVar[bool] = False

    def _sign_gains(self) -> dict[str, Any]:
        """The gains of a Newton flow's implicit sign. Fitted costs and planes that come and go would ring."""
        rings = self._sample.fitted or self._planes_switch
        return {"precondition": self._preconditions(), "extrapolate": not rings}

    def _data(self, obs: Observation, local: Any) -> Any:
        return Majorized.of(local) if self._planes_switch and isinstance(local, QuadraticLocal) else local

    @property
    def _planes_switch(self) -> bool:
        """Whether planes keep beginning and ceasing to bind."""
        return self._reacts or isinstance(self.formulation, AllPlaces)

    def _spread(self) -> float:
        """The spread of the targets for which the sign is sized. Only a printed form pays for a generous one."""
        return self._weights()[2] * max(self.team.target_spread, 0.0 if self._printed else _WIDEST_SPREAD)

    def _extrapolates(self) -> bool:
        return nearly_ideal_links(self.team)

    def _preconditions(self) -> bool:
        """Whether its messages carry a matrix, which pays where costs are steeper in some directions."""
        if (given := self._given.get("precondition")) is not None:
            return bool(given)
        least, _, most = self._weights()
        unequal = most > 2 * least if self.team.objective else "weights" in self.heeded
        return unequal and any(field.name == "precondition" for field in fields(self.method))

    def _message_floats(self) -> int:
        width = self._width
        if self._printed:
            return width
        trial = width + (width * (width + 1) // 2 if self._preconditions() else 1)
        return trial if ideal_links(self.team) else (trial + width) * self.team.max_links

    def _channels(self) -> int:
        return 1 if ideal_links(self.team) else self.team.max_links

    def _form_note(self) -> str:
        return "" if self.algorithm.printed else "implicit sign, not the printed law"

    def _dual_ascent(self, obstacles: bool = False) -> Hashable:
        """While no sign saturates, every gradient-form law is the same ascent on the links' multipliers."""
        if self.algorithm.printed:
            return type(self)
        return "dual ascent", frozenset(self.heeded), obstacles, self.rounds
