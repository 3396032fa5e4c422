"""The process of one drone. It gets rows from the ground station, talks to its peers over UDP, and returns commands."""

import gc
import pickle
import signal
import socket
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers import Agent, Controller
from flockopt.errors import FlockoptError
from flockopt.live.udp import UdpLink
from flockopt.team import Team

_WARM_UP_STEPS = 16


class AgentSpec(NamedTuple):
    """What every process needs to make its agent. `build` makes the controller for a team."""

    team: Team
    build: Callable[[Team], Controller]
    seed: int


class Ready(NamedTuple):
    """The first word of a process."""


class Failure(NamedTuple):
    """Its last, if the controller raised."""

    text: str


class Reply(NamedTuple):
    """The answer to a row."""

    velocity: Array
    seconds: float  # of CPU time in `Agent.step`
    totals: dict[str, float]  # since this process started: its traffic, and what became of its packets
    infeasible: bool
    unreachable: bool
    goal: Array | None
    target_estimates: Array | None


def as_records(obs: Observation, record: np.dtype | None = None) -> Array:
    """A record for each drone's row. Its bytes are all that a process needs to be sent."""
    if record is None:
        record = np.dtype([(key, array.dtype, array.shape[1:]) for key, array in obs.items()], align=True)
    records = np.zeros(len(obs["time"]), record)
    for key in record.names or ():
        records[key] = obs[key]
    return records


def _as_row(records: Array, index: int) -> Observation:
    return {key: records[key][index] for key in records.dtype.names or ()}


def warm_up(recipe: AgentSpec, index: int, records: Array) -> None:
    """Let throwaway agents for drone `index` and a neighbour talk, so that their kernels are loaded before take-off."""
    drones = [index, *[int(drone) for drone in records["link_id"][index] if drone >= 0][:1]]
    agents = [Agent(recipe.team, drone, recipe.build) for drone in drones]
    packets: list[bytes] = []
    for step in range(_WARM_UP_STEPS):
        clock = {"time": np.array(step * recipe.team.dt, np.float32)}
        packets = [agent.step(_as_row(records, agent.index) | clock, packets)[1] for agent in agents]


def serve(
    station: Connection, packed: bytes, index: int, records: Array, addresses: list[str], own: socket.socket
) -> None:
    """Answer rows until the station closes the connection. `packed` is a pickled `AgentSpec`.

    `station` is a private pipe to the parent process. Nothing that comes from the network is ever unpickled.
    `records` are rows to warm up on, and `own` is this drone's socket, bound to its entry of `addresses`.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the station, which lands the drones
    with suppress(EOFError, ConnectionError):
        try:
            recipe = pickle.loads(packed)
            warm_up(recipe, index, records)
            pilot = _Pilot(recipe, index, UdpLink(addresses, index, own))
        except Exception as error:
            station.send(_failure(error))
            return
        gc.freeze()  # or a collection would look through all that has been imported, in mid-flight
        station.send(Ready())
        while True:
            row = _as_row(np.frombuffer(bytearray(station.recv_bytes()), records.dtype), 0)
            try:
                reply: Reply | Failure = pilot.answer(row)
            except Exception as error:
                reply = _failure(error)
            station.send(reply)


def _failure(error: Exception) -> Failure:
    if isinstance(error, FlockoptError):
        return Failure(str(error))
    place = traceback.extract_tb(error.__traceback__)[-1]
    return Failure(f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})")


class _Pilot:
    """An agent with its end of the network, on which the scenario's graph and loss are imposed."""

    def __init__(self, recipe: AgentSpec, index: int, link: UdpLink) -> None:
        team = self._team = recipe.team
        self._agent = Agent(team, index, recipe.build)
        self._agent.reset(recipe.seed)
        self._link = link
        self._rng = np.random.default_rng([recipe.seed, index])
        self._listeners = sorted({receiver for sender, receiver in team.edges or () if sender == index})
        link.receive()  # what was sent to this drone's last process

    def answer(self, row: Observation) -> Reply:
        agent = self._agent
        controller = self._agent.controller
        senders = row["link_id"].tolist()
        packets = [packet for drone, packet in self._link.receive_by_drone() if self._survives(row, senders, drone)]
        began = time.process_time()
        velocity, packet = agent.step(row, packets)
        seconds = time.process_time() - began
        self._link.send(packet, self._listeners if self._team.directed else [drone for drone in senders if drone >= 0])
        messages, floats = controller.sent
        traffic: dict[str, Any] = {"messages": messages, "floats": floats, "bytes": controller.bytes_sent}
        totals = {name: float(np.sum(count)) for name, count in traffic.items()}
        totals |= vars(agent.counts) | {"refused": self._link.refused}
        infeasible = controller.infeasible is not None and bool(np.any(controller.infeasible))
        unreachable = bool(controller.unreachable.any())
        return Reply(
            velocity, seconds, totals, infeasible, unreachable, controller.last_goal(), controller.target_estimates()
        )

    def _survives(self, row: Observation, senders: list[int], drone: int) -> bool:
        chance = 1 - self._team.loss
        if "link_loss" in row and drone in senders:
            chance *= 1 - row["link_loss"][senders.index(drone)]
        return chance == 1 or self._rng.random() < chance
