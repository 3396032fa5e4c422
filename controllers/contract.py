"""What every controller has in common.

Internal: `bench` may use the names in `__all__`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.checking import ObservationChecker, leading_shape
from flockopt.controllers.base.command import Command
from flockopt.controllers.base.links import Links, OneDrone, count_worlds, drone_indices
from flockopt.controllers.base.radio import Channel, Radio
from flockopt.controllers.base.rows import MissingKeyError, Rows
from flockopt.errors import InputError, PairingError, unknown
from flockopt.extensible import Extensible
from flockopt.kernel import kernel, limit, load, scale, store
from flockopt.observation import blank_rows, map_keys
from flockopt.team import (
    BEACON_FLOATS,
    BYTES_PER_FLOAT,
    PROBLEMS,
    TASK_PROBLEMS,
    TASKS,
    VELOCITY_ACTIONS,
    Team,
)

__all__ = ["UnknownGainError", "layers_of", "reads_ground_truth"]

Seed = int | Sequence[int] | Array | None


class UnknownGainError(InputError):
    def __init__(self, name: str, valid: list[str]) -> None:
        super().__init__(name, valid)
        self.name = name
        self.valid = valid

    def __str__(self) -> str:
        return unknown("gain", self.name, self.valid)


def refuse_silence(team: Team) -> None:
    """For a controller that cannot do without messages."""
    if team.silent:
        raise PairingError("it needs messages, and the drones are silent. Use 'barrier', 'central' or 'direct'")


class Traffic(NamedTuple):
    """The `messages`, and the `floats` in them, sent per drone per second. A message to two neighbours counts twice."""

    messages: float
    floats: float


class Capabilities(Extensible):
    """What a controller can fly. A class that sets one of the two attributes gets the other from it."""

    problems: ClassVar[tuple[str | None, ...]] = PROBLEMS
    """The kinds of problem that it flies, as in `Task.problem`."""
    tasks: ClassVar[tuple[str, ...]] = TASKS
    """The names of tasks that it flies. It also flies every other task that poses one of `problems`."""
    gain_ranges: ClassVar[Mapping[str, Any]] = {}
    """What `tune` searches for each gain: within a factor of its default, a pair of bounds, or a list of choices."""
    action_kinds: ClassVar[tuple[str, ...]] = VELOCITY_ACTIONS
    """The kinds of action that it can give. Under `attitude` or `rotors`, `command` returns the action itself."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        own = vars(cls)
        if "problems" in own and "tasks" not in own:
            cls.tasks = tuple(task for task, problem in TASK_PROBLEMS.items() if problem in cls.problems)
        elif "tasks" in own and "problems" not in own:
            cls.problems = tuple(problem for task, problem in TASK_PROBLEMS.items() if task in cls.tasks)


class Controller(Capabilities, ABC):
    """Turns an observation into an action, for one environment or a vector of them.

    A subclass works on rows: `obs[key][i]` is what one drone knows, and the worlds of a batch
    lie end to end. To write for one drone instead, subclass `DroneController`.

    `team` is the `Team` to fly. Further keywords are gains, from among those of `default_gains`.
    """

    distributed: ClassVar[bool] = True
    """False for a controller that lets a drone use other drones' rows."""
    navigates: ClassVar[bool] = False
    """True for a controller that brings its own planner."""
    batched: ClassVar[bool] = False
    """True if each world of a batch flies as it would alone, and `sent` counts by row. Benchmarks then batch it."""
    takes_seed_lists: ClassVar[bool] = False
    """True if it also does so when `reset` is given a seed for each world."""
    thread_safe: ClassVar[bool] = False
    """True if instances share nothing, so that each may fly a part of a large batch on its own thread."""
    reads_ground_truth: ClassVar[bool] = False
    """True for a reference that is also told the environment's `state`, through `adopt_ground_truth`."""
    needs_target_ids: ClassVar[bool] = False
    """True if it must know which target it has seen, and so cannot fly an `anonymous` team."""
    row_results: ClassVar[tuple[str, ...]] = ()
    """The names of further attributes that hold a row for each drone. They are gathered from all threads."""
    infeasible: Any = None
    """For each row, whether the last step had no safe command; None for a controller that does not look for one."""
    infeasible_count: int = 0
    """Such drone-steps since `reset`."""
    _listed_seeds: list[int] | None = None
    _checked_layout: Hashable = None
    _planner_map: Callable[[], Observation] | None = None
    _own_radio: Radio | None = None
    _layer_peers: Array | None = None
    """In a team with several controllers, the drones that run a layer of this kind, (N,)."""
    _last_checked: Observation
    _reads_beacons = False
    _commanded_yaw_rate: Array | None = None

    def __init__(self, team: Team, **gains: Any) -> None:
        if team.problem not in self.problems and team.task not in self.tasks:
            raise PairingError(f"it flies {' and '.join(self.tasks)}, not {team.task}{self._why_not(team.problem)}")
        if team.action not in self.action_kinds:
            raise PairingError(f"it gives the action {' or '.join(self.action_kinds)}, not {team.action}")
        if team.anonymous and self.needs_target_ids:
            raise PairingError("it needs each target's id, and the camera's detections are anonymous. Use 'watch'")
        self.team = team
        self.gains = self.default_gains()
        for name, value in gains.items():
            if name not in self.gains:
                raise UnknownGainError(name, list(self.gains))
            if isinstance(self.gains[name], Real) and not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"the gain {name} must be a finite number, not {value!r}")
        self.gains |= gains
        self.filtered = False
        """Whether a planner or a safety filter stands between this controller and the drones."""
        self.seed = 0
        self._rows = self._row_steps = 0

    @classmethod
    def build(cls, team: Team, **gains: Any) -> "Controller":
        """The instance that flies `team` with these gains. A class with variants overrides this to pick one."""
        return cls(team, **gains)

    @property
    def parts(self) -> tuple["Controller", ...]:
        """The controllers that this one wraps. Their traffic counts as its own."""
        return ()

    def default_gains(self) -> dict[str, Any]:
        """Every gain's name and its value for `self.team`."""
        return {}

    def reset(self, seed: Seed = None) -> None:
        """Forget the last episode. `seed` draws the lost messages.

        World i of a batch uses seed + i, or its own entry of a list, as in a vector environment's `reset`.
        """
        self._rows = self._row_steps = 0
        self._listed_seeds = None
        self._reads_beacons = False
        self._observation_checker.forget()
        given: Any = self.seed + 1 if seed is None else seed
        if np.ndim(given):
            self._listed_seeds = [int(each) for each in given]
        self.seed = int(next(iter(given), 0) if np.ndim(given) else given)

    def start(self, obs: Observation, rows: Array | None) -> None:
        """Set up the state of all rows (None), or of the marked rows, whose worlds have been reset."""

    @abstractmethod
    def command(self, obs: Observation) -> Array:
        """A world-frame velocity in m/s for each row, (M, 3). Under `velocity-yaw` a fourth column may add rad/s."""

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """Where the last command wants each row, and that place's velocity: (M, 3) in m and m/s.

        The planner routes there. Without an answer it infers the place from the commands.
        """
        return None

    def last_goal(self) -> Array | None:
        """Where the last step wanted each row, (M, 3): its `goal`, or else that of a controller that it wraps."""
        if self._rows and (goal := self.goal(self._last_checked)) is not None:
            return np.array(goal[0])
        return next((found for part in self.parts if (found := part.last_goal()) is not None), None)

    def adopt_planner(self, gains: dict[str, float] | None) -> bool:
        """Take a planner with these gains inside, or drop it (None). False if it has to go around instead."""
        return self.navigates

    def adopt_filter(self) -> None:
        """Called by a planner or a filter that wraps this controller."""
        self.filtered = True

    def adopt_map(self, mapped: Callable[[], Observation] | None) -> None:
        """Called by a planner that wraps this controller. `mapped()` gives each row's map, as the `map_` keys."""
        self._planner_map = mapped

    def adopt_ground_truth(self, state: Callable[[], Any]) -> None:
        """Called by `make_controller` with a function that gives the environment's `State`."""
        for part in self.parts:
            part.adopt_ground_truth(state)

    def known_obstacles(self, obs: Observation) -> Observation:
        """The still obstacles that each row knows, as the `map_` keys: the planner's map, or else the `known_map`."""
        if "map_mask" in obs:
            return {name: obs[name] for name in (*map_keys(1), "map_rotation") if name in obs}
        return self._planner_map() if self._planner_map else blank_rows(map_keys(1), len(obs["time"]))

    def target_estimates(self) -> Array | None:
        """Where each row believes each target to be, (M, K, 3), NaN for no belief. None if it keeps no estimates.

        In an `anonymous` team they are the row's tracks, in any number and order.
        """
        return next((found for part in self.parts if (found := part.target_estimates()) is not None), None)

    def __call__(self, observation: Observation) -> Array:
        leading = leading_shape(observation)
        if leading[-1] != self.team.num_drones:
            raise InputError(
                f"expected the observation of a team of {self.team.num_drones} drones, as env.step returns it"
            )
        command = self.velocity(self._observation_checker.check(observation, leading))
        return action_of(self, command).reshape(*leading, -1)

    def velocity(self, obs: Observation) -> Array:
        """`command`, after checking `obs` and starting the rows whose clock reads zero."""
        if not isinstance(obs, Rows) or obs.layout is None:
            obs = self._checked_rows(obs)
        try:
            self._start_new_rows(obs)
            velocity = np.ascontiguousarray(self.command(obs), dtype=float)
        except MissingKeyError:  # the step is half done, so the next one starts afresh
            self._rows = 0
            self._observation_checker.forget()
            raise
        self._last_checked = obs
        self._row_steps += self._rows
        self._reads_beacons |= bool(obs.beacons_read) and not self.team.silent
        if self._reads_beacons:
            self._beacons_heard += obs["link_mask"].sum(axis=1) / self.team.beacon_period
        return self._without_yaw_rate(velocity)

    def _without_yaw_rate(self, velocity: Array) -> Array:
        """Check the shape of a command, and keep any yaw rate for `_hand_down`."""
        self._commanded_yaw_rate = None
        if velocity.shape == (self._rows, 4) and self.team.action == "velocity-yaw":
            self._commanded_yaw_rate = velocity[:, 3].copy()
            return velocity[:, :3].copy()
        shape = (self._rows, 3 if self.team.action in VELOCITY_ACTIONS else 4)
        if velocity.shape != shape:
            raise InputError(f"{type(self).__name__}.command must return shape {shape}, not {velocity.shape}")
        return velocity

    @cached_property
    def _observation_checker(self) -> ObservationChecker:
        return ObservationChecker(self.team)

    def _checked_rows(self, obs: Observation) -> Rows:
        leading = leading_shape(obs)
        rows = math.prod(leading)
        if count_worlds(self.team, rows) * self.team.num_drones < rows:
            raise InputError(f"expected a row for each of {self.team.num_drones} drones in each world, not {rows} rows")
        return self._observation_checker.check(obs, leading)

    def _start_new_rows(self, obs: Rows) -> None:
        time = obs["time"]
        if not self._rows or self._checked_layout != obs.layout:
            self._rows = len(time)
            self._checked_layout = obs.layout
            self._row_steps = 0
            self._beacons_heard = np.zeros(self._rows)
            self._own_radio = None
            self.start(obs, None)
        elif np.count_nonzero(time) < len(time):  # counts in place of `any` and `all` take 3% off a step
            self.start(obs, time == 0)

    @property
    def traffic(self) -> Traffic:
        """The mean since `reset`."""
        seconds = self._row_steps * self.team.dt
        return Traffic(*(float(np.sum(count)) / seconds if seconds else 0.0 for count in self.sent))

    @property
    def sent(self) -> tuple[Any, Any]:
        """Messages and floats since `reset`, each (M,) or zero. Summed over a world's rows, they are that world's.

        Beacons count if they are read.
        """
        messages, floats = self._sent()
        if self._reads_beacons and self._rows:
            return messages + self._beacons_heard, floats + BEACON_FLOATS * self._beacons_heard
        return messages, floats

    @property
    def bytes_sent(self) -> Array:
        """The bytes that each row has put on the air since `reset`, (M,). Beacons count if they are read."""
        beacons = 0.0
        if self._reads_beacons and self._rows:
            beacons = BEACON_FLOATS * BYTES_PER_FLOAT * self._row_steps / (self._rows * self.team.beacon_period)
        return np.full(self._rows, beacons) + self._aired()

    @property
    def unreachable(self) -> Array:
        """For each row, whether the planner holds it at the nearest point to a place that it cannot reach."""
        return np.zeros(self._rows, bool)

    def _hand_down(self, command: Command) -> Command:
        """`command`, with what this layer and those that it wraps decided in the last step besides a velocity."""
        for part in self.parts:
            command = part._hand_down(command)
        return command if self._commanded_yaw_rate is None else command._replace(yaw_rate=self._commanded_yaw_rate)

    def _sent(self) -> tuple[Any, Any]:
        if not self._rows:
            return 0, 0
        counts = [part._sent() for part in self.parts] + [links.sent for links in self._open_links()]
        return _total([count[0] for count in counts]), _total([count[1] for count in counts])

    def _aired(self) -> Any:
        if not self._rows:
            return 0
        return sum(part._aired() for part in self.parts) + sum(links.aired for links in self._open_links())

    def _channel(self, name: str, share: float = 1.0) -> Channel:
        """A named channel of this layer's radio, to open in `start` or later. Its traffic is counted."""
        if self._own_radio is None:
            seeds = np.array([seed % 2**40 for seed in self._world_seeds()], np.int64)
            self._own_radio = Radio(self.team, seeds, self._bandwidth(), type(self).__name__, self._layer_peers)
        return self._own_radio.channel(name, share)

    def _bandwidth(self) -> float | None:
        """The bytes a second that this layer's channels share."""
        return self.team.controller_bandwidth

    def _open_links(self) -> list[Links]:
        return [*self._own_radio.opened.values()] if self._own_radio else []

    def _world_seeds(self) -> list[int]:
        worlds = count_worlds(self.team, self._rows)
        listed = self._listed_seeds
        if listed is not None and len(listed) != worlds:
            raise InputError(f"the controller was reset with {len(listed)} seeds, and is asked to fly {worlds} worlds")
        return list(range(self.seed, self.seed + worlds)) if listed is None else listed

    def _why_not(self, problem: str | None) -> str:
        return ""

    def _require_positive(self, *names: str) -> None:
        for name in names:
            if self.gains[name] <= 0:
                raise InputError(f"the gain {name} must be positive, not {self.gains[name]}")


def layers_of(controller: Controller) -> Iterator[Controller]:
    """The controller and all that it wraps, from the outside in."""
    yield controller
    for part in controller.parts:
        yield from layers_of(part)


def reads_ground_truth(controller: Controller) -> bool:
    """Whether the controller does, or one that it wraps."""
    return controller.reads_ground_truth or any(map(reads_ground_truth, controller.parts))


def _total(counts: list[Any]) -> Any:
    """The sum of counts: row by row, unless one of them is a single count for all rows."""
    if any(np.ndim(count) == 0 and count for count in counts):
        return sum(np.sum(count) for count in counts)
    return sum(counts)


def command_of(controller: Controller, obs: Observation) -> Command:
    """Step a wrapped controller, and take its command."""
    velocity = controller.velocity(obs)
    if np.count_nonzero(np.isfinite(velocity)) < velocity.size:
        drone = drone_indices(controller.team, len(velocity))[np.argwhere(~np.isfinite(velocity))[0, 0]]
        raise InputError(f"the controller's command for drone {drone} is NaN or infinite")
    return controller._hand_down(Command(velocity, *controller.goal(obs) or ()))


def action_of(controller: Controller, command: Array) -> Array:
    """The controller's last `command`, with any yaw rate that it hands down, as an environment takes it."""
    team = controller.team
    if team.action not in VELOCITY_ACTIONS:
        return np.clip(command, -1, 1).astype(np.float32)
    speeds = team.drones.max_speed
    action = to_action(team, command, speeds[team.index :][:1] if isinstance(team, OneDrone) else speeds)
    if team.action == "velocity":
        return action
    yaw_rate = controller._hand_down(Command(command)).yaw_rate
    turn = np.zeros(len(action)) if yaw_rate is None else np.clip(yaw_rate / team.max_yaw_rate, -1, 1)
    return np.column_stack([action, turn.astype(np.float32)])


def to_action(team: Team, velocity: Array, speeds: Array | None = None) -> Array:
    """Velocities in m/s, (M, 3), as shares of the top speed: the team's, or `speeds` repeated along the rows."""
    action = np.empty(velocity.shape, np.float32)
    _to_action(velocity, np.array([team.max_speed], float) if speeds is None else speeds, team.planar, action)
    return action


@kernel
def _to_action(velocity: Array, max_speed: Array, planar: bool, action: Array) -> None:
    for i in range(len(velocity)):
        x, y, z = load(velocity[i])
        store(action[i], limit(scale((x, y, 0.0 if planar else z), 1 / max_speed[i % len(max_speed)]), 1.0))
