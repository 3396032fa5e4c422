"""The agents' processes, seen from the ground station as one controller. It restarts those that die or hang."""

import array
import math
import multiprocessing
import socket
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.bench.comparison.serialization import serialize_object
from flockopt.controllers import Controller
from flockopt.errors import UnavailableError
from flockopt.live import signals, udp, worker
from flockopt.live.clock import Clock
from flockopt.live.supervisor import Event
from flockopt.live.worker import AgentSpec, Failure, Ready, Reply
from flockopt.observation import BEACON_KEYS
from flockopt.team import ACTIONS

MOST_RESTARTS = 2  # of one drone's process in a flight
HANG_TIME = 2.0  # s without an answer, after which a process is replaced
_START_TIME = 600.0  # s for all processes to get ready
_REPLY_SHARE = 0.75  # of a control step; the rest is for sending the commands on
_CARRIED_IN_PACKETS = BEACON_KEYS | {"link_offset", "link_weight"}


def _context() -> Any:
    """A fork server imports flockopt once for all processes, and unlike a plain fork is safe beside threads."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([worker.__name__, "flockopt.bench"])
    return context


class AgentProcess:
    """One drone's process, and its last answer. `arguments` are those of `worker.serve` after the connection.

    Attributes:
        asked: when the row that it has yet to answer was sent; None if it owes nothing.
        answered: when the row of its last `reply` was sent.
        failure: why it is no longer running; None while it is.
    """

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self._arguments = arguments
        self._earlier_totals: Counter[str] = Counter()
        self.reply = Reply(np.zeros(3), 0.0, {}, False, False, None, None)
        self.answered = -math.inf
        self.restarts = 0
        self.start()

    @property
    def totals(self) -> Counter[str]:
        """`Reply.totals`, over this process and those that it replaced."""
        return self._earlier_totals + Counter(self.reply.totals)

    def start(self) -> None:
        self._earlier_totals = self.totals
        self.reply = self.reply._replace(totals={})
        self.ready = False
        self.asked: float | None = None
        self.failure: str | None = None
        context = _context()
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=worker.serve, args=(theirs, *self._arguments), daemon=True)
        with signals.blocked(signals.FROM_TERMINAL):  # they are for the station, which lands the drones
            self.process.start()
        theirs.close()

    def ask(self, row: bytes, now: float) -> None:
        try:
            self.connection.send_bytes(row)
            self.asked = now
        except OSError:
            self.end("its process has ended")

    def read(self) -> None:
        """Take the message that is waiting."""
        try:
            message = self.connection.recv()
        except (EOFError, OSError):
            message = Failure("its process has ended")
        if isinstance(message, Failure):
            self.end(message.text)
        elif isinstance(message, Ready):
            self.ready = True
        elif self.asked is not None:
            self.reply = message
            self.answered = self.asked
            self.asked = None

    def end(self, why: str) -> None:
        if self.failure is None:
            self.failure = why
            self.ready = False
            self.asked = None
            self.connection.close()
            self.process.kill()


class Fleet(Controller):
    """Hands each row to that drone's process, and returns the commands that come back in time, or else the last.

    Attributes:
        given_up: why an agent will not be restarted again; None while all are.
        step_seconds: the CPU time of every agent's every step.
    """

    def __init__(self, recipe: AgentSpec, addresses: list[udp.Address], clock: Clock) -> None:
        super().__init__(recipe.team)
        self.agents: list[AgentProcess] = []
        self.events: list[Event] = []
        self.given_up: str | None = None
        self.step_seconds = array.array("d")
        self._recipe = recipe
        self._addresses = addresses
        self._clock = clock
        self._record: np.dtype | None = None
        self._sockets: list[socket.socket] = []

    def launch(self, obs: Observation, cancelled: Callable[[], bool]) -> None:
        """Start the processes, and wait until they are ready. They warm up on `obs`."""
        # Beacons travel in the packets. Silent drones sense them instead.
        rows = worker.as_records({key: obs[key] for key in obs if self.team.silent or key not in _CARRIED_IN_PACKETS})
        self._record = rows.dtype
        worker.warm_up(self._recipe, 0, rows)  # compiles once for all, and raises here what each of them would
        packed = serialize_object(self._recipe).content
        for address in self._addresses:  # the station keeps the sockets, so that a new process has the same port
            self._sockets.append(udp.bind(address))
        listed = ["{}:{}".format(*own.getsockname()) for own in self._sockets]
        for index, own in enumerate(self._sockets):
            self.agents.append(AgentProcess((packed, index, rows, listed, own)))
        deadline = time.monotonic() + _START_TIME
        while not (all(agent.ready for agent in self.agents) or cancelled()):
            self._read(self.agents, 0.1)
            for index, agent in enumerate(self.agents):
                if agent.failure or (time.monotonic() > deadline and not agent.ready):
                    raise UnavailableError(f"drone {index}'s agent did not start: {agent.failure or 'it timed out'}")

    def command(self, obs: Observation) -> Array:
        now = self._clock.now()
        self._read(self.agents, 0.0)
        self._replace_failed(now)
        idle = [(index, agent) for index, agent in enumerate(self.agents) if agent.ready and agent.asked is None]
        rows = worker.as_records(obs, self._record)
        for index, agent in idle:
            agent.ask(rows[index].tobytes(), now)
        deadline = now + _REPLY_SHARE * self.team.dt
        self._await([agent for _, agent in idle], deadline)
        self.infeasible = np.array([agent.reply.infeasible for agent in self.agents])
        commands = [agent.reply.velocity for agent in self.agents]
        width = len(ACTIONS[self.team.action])
        return np.array([np.pad(each, (0, width - len(each))) for each in commands])

    @property
    def answered(self) -> Array:
        """When the row was sent that each drone's last command answers."""
        return np.array([agent.answered for agent in self.agents])

    def hand_over(self, now: float) -> None:
        """Count the commands' ages from now."""
        for agent in self.agents:
            agent.answered = now

    def close(self) -> None:
        for agent in self.agents:
            agent.end("the flight is over")
        for agent in self.agents:
            agent.process.join(5.0)
        for own in self._sockets:
            own.close()

    def total(self, name: str) -> Array:
        """One of `Reply.totals` for each drone."""
        return np.array([agent.totals[name] for agent in self.agents])

    @property
    def unreachable(self) -> Array:
        return np.array([agent.reply.unreachable for agent in self.agents])

    @property
    def bytes_sent(self) -> Array:
        return self.total("bytes")

    def last_goal(self) -> Array | None:
        goals = [agent.reply.goal for agent in self.agents]
        known = [goal for goal in goals if goal is not None]
        return np.concatenate(known) if len(known) == len(goals) else None

    def target_estimates(self) -> Array | None:
        estimates = [agent.reply.target_estimates for agent in self.agents]
        known = [estimate for estimate in estimates if estimate is not None]
        if not known:
            return None
        return np.concatenate([np.full_like(known[0], np.nan) if each is None else each for each in estimates])

    def _sent(self) -> tuple[Array, Array]:
        return self.total("messages"), self.total("floats")

    def _replace_failed(self, now: float) -> None:
        for index, agent in enumerate(self.agents):
            if agent.asked is not None and now - agent.asked > HANG_TIME:
                agent.end(f"it has not answered for {HANG_TIME:g} s")
            if agent.failure is None:
                continue
            if agent.restarts == MOST_RESTARTS:
                self.given_up = f"drone {index}'s agent has failed {MOST_RESTARTS + 1} times: {agent.failure}"
                continue
            self.events.append(Event(now, f"restarting drone {index}'s agent: {agent.failure}"))
            agent.restarts += 1
            agent.start()
            self._read([agent], _START_TIME if self._clock.waits_for_restarts else 0.0)

    def _await(self, agents: list[AgentProcess], deadline: float) -> None:
        """Take one message from each of `agents`, if it comes by `deadline`."""
        give_up = time.monotonic() + self._clock.reply_timeout(deadline)
        for agent in agents:
            self._read([agent], give_up - time.monotonic())

    def _read(self, agents: list[AgentProcess], timeout: float) -> None:
        """Wait up to `timeout` real seconds for a message from any of `agents`."""
        running = {agent.connection: agent for agent in agents if agent.failure is None}
        for connection in wait(list(running), max(timeout, 0.0)):
            agent = running[connection]
            before = agent.reply
            agent.read()
            if agent.reply is not before:
                self.step_seconds.append(agent.reply.seconds)
