"""Controllers written for one drone."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.gains import attribute_gains
from flockopt.controllers.base.links import count_worlds, drone_indices
from flockopt.controllers.base.rows import Rows
from flockopt.controllers.contract import Capabilities, Controller
from flockopt.controllers.optimizers.pacing import make_runner, paced_rounds
from flockopt.errors import InputError
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.runner import Runner
from flockopt.team import ACTIONS, Team


class Messages(dict[int, Array]):
    """The latest message of each linked neighbour that has been heard from, by the neighbour's index."""

    fresh: frozenset[int] = frozenset()
    """The neighbours whose message has arrived since the last call of `receive`. The others' are repeats."""


class DroneController(Capabilities, ABC):
    """One drone's control law. flockopt makes an instance for each drone, and carries the messages.

    Each control step runs up to `rounds` times `send` and `receive`, and then `command`. `obs` is
    this drone's row of the observation. Public class attributes that you add are its gains.
    """

    rounds: ClassVar[int | None] = 1
    """Exchanges a step, never more than the scenario and its bandwidth allow. None takes all of those."""
    synchronous: ClassVar[bool] = False
    """Whether to wait for fresh messages. On bad links a message is then repeated until it has almost surely
    arrived, and only then is `receive` called, so that all drones take each iteration together."""

    team: Team
    index: int
    rng: np.random.Generator

    def start(self, obs: Observation) -> None:
        """Set up this drone's memory, at the start of an episode."""

    def send(self, obs: Observation) -> ArrayLike | None:
        """The numbers to send to all neighbours: equally many from every drone in every round."""
        return None

    def receive(self, obs: Observation, inbox: Messages) -> None:
        """`inbox` maps each neighbour that has been heard from to its latest message. `inbox.fresh` lists the new."""

    @abstractmethod
    def command(self, obs: Observation) -> ArrayLike:
        """A world-frame velocity in m/s, (3,). Under `velocity-yaw` a fourth number may add a yaw rate in rad/s."""

    def goal(self, obs: Observation) -> ArrayLike | None:
        """Where the last command wants this drone, for the planner: a place (3,) in m, or a place and its velocity.

        Without an answer from every drone, the planner infers the places from the commands.
        """
        return None


class _Absent(DroneController):
    """Takes the row of a drone that flies another controller."""

    def command(self, obs: Observation) -> ArrayLike:
        return np.zeros(len(ACTIONS[self.team.action]))


class _Drones(Algorithm):
    """The users' objects as an algorithm, so that the one runner carries their messages."""

    def __init__(self, law: type[DroneController], make: Callable[[int, Observation], DroneController]) -> None:
        self._law = law
        self._make = make
        self._width = -1
        vars(self)["synchronous"] = bool(law.synchronous)

    def rounds(self, allowed: int) -> int:
        return 0 if self._law.send is DroneController.send else min(self._law.rounds or allowed, allowed)

    def start(self, x: Array, step: Step) -> State:
        drones = np.array([self._make(row, obs) for row, obs in enumerate(step.local)])
        return State(x=x, drones=drones, spoke=np.full(len(x), not self.rounds(1)))

    def send(self, state: State, step: Step) -> Array:
        present = [row for row, drone in enumerate(state.drones) if not isinstance(drone, _Absent)]
        messages = [state.drones[row].send(step.local[row]) for row in present]
        try:
            table = np.array([np.ravel(message) for message in messages], float)
        except (TypeError, ValueError):
            table = np.zeros((0, 0))
        if not len(table) or self._width not in (-1, table.shape[1]) or any(m is None for m in messages):
            raise InputError(
                f"{self._law.__name__}.send must return equally many numbers, from every drone in every round"
            )
        self._width = table.shape[1]
        state.spoke[:] = True
        padded = np.zeros((len(state.drones), self._width))
        padded[present] = table
        return padded

    def receive(self, state: State, step: Step) -> None:
        inbox = step.inbox
        for row, (drone, obs) in enumerate(zip(state.drones, step.local, strict=True)):
            heard = inbox.heard[row] & (inbox.weight[row] > 0)
            messages = Messages(zip(inbox.sender[row, heard].tolist(), inbox.values[row, heard], strict=True))
            messages.fresh = frozenset(inbox.sender[row, heard & inbox.fresh[row]].tolist())
            drone.receive(obs, messages)

    def finish(self, state: State, step: Step) -> None:
        # A world may restart in a step without a round, and `command` may read what `send` sets.
        for row in np.flatnonzero(~state.spoke):
            state.drones[row].send(step.local[row])
        state.spoke[:] = True


class _Swarm(Controller):
    law: ClassVar[type[DroneController]]
    batched = takes_seed_lists = True
    _runner: Runner | None = None

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        paced_rounds(team, self.law.send is not DroneController.send)  # refuses a team without a radio

    def default_gains(self) -> dict[str, Any]:
        gains = attribute_gains(self.law, DroneController)
        return gains if callable(self.law.goal) else gains | {"goal": self.law.goal}

    def _make(self, row: int, obs: Observation) -> DroneController:
        drone = self.law() if self._layer_peers is None or self._layer_peers[self._indices[row]] else _Absent()
        vars(drone).update(self.gains)
        drone.team = self.team
        drone.index = int(self._indices[row])
        drone.rng = np.random.default_rng([self._seeds[count_worlds(self.team, row)], drone.index])
        drone.start(obs)
        return drone

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None or self._runner is None:
            self._seeds = self._world_seeds()
            self._indices = drone_indices(self.team, len(obs["time"]))
            self._runner = make_runner(
                self.team, _Drones(self.law, self._make), self._channel("main"), obs, obs["time"], _split(obs)
            )
        else:
            self._runner.restart(rows, obs["time"], _split(obs))

    def command(self, obs: Observation) -> Array:
        assert self._runner is not None
        rows = _split(obs)
        self._runner.connect(obs["link_id"])
        self._runner.step(rows)
        commands = [drone.command(own) for drone, own in zip(self._runner.state.drones, rows, strict=True)]
        columns = ACTIONS[self.team.action]
        if self.team.action == "velocity-yaw":
            commands = [np.append(command, 0.0) if np.shape(command) == (3,) else command for command in commands]
        if shapes := {np.shape(command) for command in commands} - {(len(columns),)}:
            wanted = "a velocity" if len(columns) == 3 else f"({', '.join(columns)}),"
            raise InputError(
                f"{self.law.__name__}.command must return {wanted} of shape ({len(columns)},), not {shapes.pop()}"
            )
        return np.array(commands, float)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        if self._runner is None or self.law.goal is DroneController.goal or not callable(self.law.goal):
            return None
        goals = np.zeros((2, len(obs["time"]), 3))
        for row, (drone, own) in enumerate(zip(self._runner.state.drones, _split(obs), strict=True)):
            if (goal := own["position"] if isinstance(drone, _Absent) else self.law.goal(drone, own)) is None:
                return None
            if np.shape(goal) not in ((3,), (2, 3)):
                raise InputError(f"{self.law.__name__}.goal must return a place of shape (3,), or it and its velocity")
            goals[: np.ndim(goal), row] = goal
        return goals[0], goals[1]


def _split(obs: Observation) -> list[Observation]:
    rows = obs if isinstance(obs, Rows) else Rows(obs)
    return [rows.row(i) for i in range(len(obs["time"]))]


@cache
def for_team(law: type[DroneController]) -> type[Controller]:
    """The controller that runs `law` on every drone."""
    if inspect.isabstract(law):
        raise InputError(f"{law.__name__} must define command(self, obs)")
    body = {"law": law, "tasks": tuple(law.tasks), "problems": tuple(law.problems), "__doc__": law.__doc__}
    return type(law.__name__, (_Swarm,), body | {"action_kinds": tuple(law.action_kinds)})
