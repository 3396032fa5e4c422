"""One drone's controller, stepped with its own row and its packets."""

import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.agent.beacons import LinkTable
from flockopt.controllers.agent.channels import Channels
from flockopt.controllers.agent.mailbox import Mailbox, PacketCounts
from flockopt.controllers.agent.packets import layer_checksum
from flockopt.controllers.assembly.factory import make_controller
from flockopt.controllers.assembly.mixed import Controllers
from flockopt.controllers.base.checking import ObservationChecker
from flockopt.controllers.base.links import OneDrone
from flockopt.controllers.base.rows import Rows
from flockopt.controllers.contract import Controller, action_of, command_of, layers_of
from flockopt.errors import InputError, PairingError
from flockopt.team import ACTIONS, VELOCITY_ACTIONS, Team

_LONGEST_CATCH_UP = 0.25  # s; shorter than the silence after which neighbours drop their links
_LATEST_TIME = 1e5  # s; beyond it, a float32 clock no longer tells steps apart


def lockstep_team(team: Team) -> Team:
    """`team` with the links that agents have: one round a step, and a message takes at least a step."""
    return replace(team, rounds=1, delay=team.delay if team.silent else max(team.delay, team.dt))


class Agent:
    """Flies drone `index` of `team`. `make_agent` makes one; `build` makes its controller for a given `Team`.

    Attributes:
        team: the team that it assumes: the given one with `rounds=1` and a `delay` of at least one step.
            Agents in lockstep fly exactly as `make_controller` does for this team.
        index: its drone's number.
        controller: the controller with its planner and filter, which holds one row.
    """

    def __init__(self, team: Team, index: int, build: Callable[[Team], Controller]) -> None:
        if isinstance(index, bool) or not isinstance(index, int | np.integer) or not 0 <= index < team.num_drones:
            raise InputError(f"index must be a drone's number, from 0 to {team.num_drones - 1}, not {index!r}")
        if team.action not in VELOCITY_ACTIONS:
            raise PairingError(f"an agent gives the action {' or '.join(VELOCITY_ACTIONS)}, not {team.action}")
        self.team = lockstep_team(team)
        self.index = int(index)
        self._units = np.array([*[team.drones.max_speed[index]] * 3, team.max_yaw_rate])[: len(ACTIONS[team.action])]
        self._graph = None if team.edges is None else team.blank_observation()["link_id"][index]
        self._mailbox = Mailbox(self.team, self.index, None if self._graph is None else set(self._graph.tolist()))
        self._channels = Channels(self.team, self.index, self._mailbox)
        facts = {field.name: getattr(self.team, field.name) for field in fields(Team)}
        own_team = OneDrone(**facts, index=self.index, transport=self._channels)
        self.controller = build(own_team)
        if central := [part for part in layers_of(self.controller) if not part.distributed]:
            raise PairingError(
                f"{type(central[-1]).__name__} reads every drone's row, so it cannot run as an agent; "
                "choose a distributed controller"
            )
        self._mailbox.fingerprint = _fingerprint(self.team)
        self._mailbox.layers = tuple(layer_checksum(type(layer).__name__) for layer in layers_of(self.controller))
        self._checker = ObservationChecker(own_team)
        self._links = LinkTable(self.team, self.index, self._mailbox, self._graph, team.max_links)
        self._seed = 0
        self._time: float | None = None

    @property
    def counts(self) -> PacketCounts:
        """How many packets it has sent, accepted and dropped since `reset`, by cause."""
        return replace(self._mailbox.counts)

    @property
    def links(self) -> list[int]:
        """The drones that it was linked to in the last step."""
        return sorted(drone for drone in self._links.senders.tolist() if drone >= 0)

    def reset(self, seed: int | None = None) -> None:
        """Forget the flight so far. `seed` is the controller's, the same on every drone; None takes the next."""
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise InputError(f"the seed must be a whole number of zero or more, not {seed!r}")
        self._seed = self._seed + 1 if seed is None else int(seed)
        self._time = None
        self._checker.forget()
        self._mailbox.counts = PacketCounts()

    def step(self, row: Mapping[str, Any], packets: Iterable[bytes] = ()) -> tuple[Array, bytes]:
        """One control step. Returns a world-frame velocity, (3,) in m/s, and the packet to broadcast, or `b""`.

        Under the action `velocity-yaw` the velocity has a fourth number, the yaw rate in rad/s.
        `row` is this drone's row of the observation, whose `link_` keys may be left out. Its `time` is on a clock
        that the whole team shares. `packets` are the `bytes` that have arrived since the last step, in any order.
        """
        obs = self._checked(row)
        arrived = _checked_packets(packets)
        mailbox = self._mailbox
        first, last = self._steps_to_run(obs)
        for data in arrived:
            mailbox.receive(data, last)
        for step in range(first, last):  # steps that the caller missed; running them keeps the team's rounds aligned
            self._run(step, Rows(obs | {"time": np.full(1, step * self.team.dt, np.float32)}, obs.layout))
        action = action_of(self.controller, self._run(last, obs))[0]
        return self._units * action, mailbox.seal()

    def _checked(self, row: Mapping[str, Any]) -> Rows:
        if not isinstance(row, Mapping) or np.shape(row.get("position", ())) != (3,):
            raise InputError(
                "an agent takes one drone's row of the observation, whose position has shape (3,): "
                f"{{key: value[{self.index}] for key, value in observation.items()}}"
            )
        batch = {key: value[None] if isinstance(value, np.ndarray) else [value] for key, value in row.items()}
        obs = self._checker.check(batch, (1,))
        if not 0 <= obs["time"][0] <= _LATEST_TIME:
            raise InputError(f"time must count the seconds since the team's flight began, not {row['time']}")
        return obs

    def _steps_to_run(self, obs: Rows) -> tuple[int, int]:
        """The first and last step to run now. Starts afresh at time zero, and after a jump of the clock."""
        dt = self.team.dt
        time = float(obs["time"][0])
        before = self._time
        self._time = time
        due = round(time / dt)
        following = self._mailbox.now + 1
        if before is None or time == 0 or time < before or (due - following) * dt > _LONGEST_CATCH_UP:
            self._restart(due, obs["link_id"].shape[1] if "link_id" in obs else self.team.max_links)
            return due, due
        if (following - due) * dt > _LONGEST_CATCH_UP:
            warnings.warn(
                f"the agent is stepped more often than once in team.dt = {dt:.4g} s of its row's time; "
                "set dt to your loop's period",
                stacklevel=3,
            )
        return following, max(due, following)

    def _restart(self, step: int, slots: int) -> None:
        self._mailbox.restart(step)
        self._channels.close_all()
        self._links = LinkTable(self.team, self.index, self._mailbox, self._graph, slots)
        self.controller.reset(self._seed)

    def _run(self, step: int, obs: Rows) -> Array:
        self._mailbox.now = step
        linked: Observation = self._links.complete(obs)
        return command_of(self.controller, Rows(linked, obs.layout)).velocity


def make_agent(
    name: Controllers,
    team: Any,
    index: int,
    safety: bool | dict[str, float] = True,
    *,
    planner: bool | dict[str, float] | None = None,
    **gains: Any,
) -> Agent:
    """A distributed controller, with its planner and filter, for drone `index` alone.

    `team` is a `Team`, or an environment that has one. The other arguments are those of `make_controller`.
    Agents with different controllers hear each other's beacons, and the messages of the layers that they share.
    """
    given = team if isinstance(team, Team) else getattr(getattr(team, "unwrapped", team), "team", None)
    if not isinstance(given, Team):
        raise InputError(f"make_agent needs a Team or a flockopt environment, not {type(team).__name__}")
    return Agent(given, index, lambda own: make_controller(name, own, safety, planner=planner, **gains))


def _fingerprint(team: Team) -> int:
    """A checksum of what must be equal on two drones for their beacons to mean the same."""
    edges = sorted(
        {(int(i), int(j)) if team.directed else (int(min(i, j)), int(max(i, j))) for i, j in team.edges or ()}
    )
    return zlib.crc32(f"{team.task} {team.num_drones} {team.dim} {team.dt:.6f} {edges}".encode())


def _checked_packets(packets: Iterable[bytes]) -> list[bytes]:
    given = list(packets) if isinstance(packets, Iterable) else [packets]
    for packet in given:
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise InputError(f"packets must be a list of bytes objects, and holds a {type(packet).__name__}")
    return [bytes(packet) for packet in given if len(packet)]
