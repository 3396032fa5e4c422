"""Stand-in Crazyflies: simulated drones that a client reaches over UDP on 127.0.0.1, as it would real ones."""

import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import cycle
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.envs import Contact, FlockEnv
from flockopt.envs.external import FreeFlight, bare_crazyflies
from flockopt.envs.room import Room
from flockopt.errors import InputError
from flockopt.live import crtp, udp
from flockopt.live.onboard import Fault, StandIn, TrueState, turned

REST_HEIGHT = 0.015  # m; of a Crazyflie's centre when it stands
_ON_FLOOR = 0.002  # m
_OVERLAP = 0.002  # m; a hull that stands on a mesh's floor does not hit it
_QUEUE = 200  # packets (crtp.c)
_DOWNLINK = 350  # packets a second
_CROWDED_DOWNLINK = 35  # the same, under the fault `late`: half of what a flight reports


class _Radio:
    """One stand-in's end of its link. Reports wait in a queue, since each must ride on an acknowledgement."""

    def __init__(self, drone: StandIn, own: socket.socket) -> None:
        self.socket = own
        self._drone = drone
        self._responder = crtp.Responder(drone)
        self._client: udp.Address | None = None
        self._queue: deque[bytes] = deque()
        self._credit = 0.0
        self._silence = 0.0

    def answer(self) -> None:
        for packet, client in udp.datagrams(self.socket):
            if not self._drone.suffers("radio"):
                self._client = client
                if (answer := self._responder.answer(packet)) is not None:
                    self._send(answer)

    def report(self, dt: float, stamp: float) -> None:
        drone = self._drone
        for packet in self._responder.reports(stamp, drone.variables()):
            if len(self._queue) < _QUEUE:
                self._queue.append(packet)
        self._silence = (self._silence + dt) * drone.suffers("radio")
        if self._silence > crtp.LINK_TIMEOUT:
            self._responder.delete_blocks()
            self._queue.clear()
        if not self._silence:
            self._credit = self._credit % 1 + dt * (_CROWDED_DOWNLINK if drone.suffers("late") else _DOWNLINK)
            for _ in range(min(int(self._credit), len(self._queue))):
                self._send(self._queue.popleft())

    def _send(self, packet: bytes) -> None:
        if self._client and self._drone.is_heard:
            with suppress(OSError):  # the client has gone
                self.socket.sendto(packet, self._client)


class StandIns:
    """A stand-in for each drone of `env`, on the floor under its start. Use it in a `with` block.

    They fly the preset `crazyflie` in the scenario's wind, by an estimator like the firmware's. One that hits the
    floor, another or a still obstacle has crashed, and falls. They do not share the clock of obstacles that move.

    Args:
        env: an environment that has been reset. It is closed.
        port: of drone 0, with the others after it. By default each takes a free one.
        faults: to rehearse.
        real_time: if False, time passes only when `step` is called.

    Attributes:
        uris: for `cflib`, one for each drone.
        drones: their `StandIn`s.
    """

    def __init__(self, env: FlockEnv, port: int = 0, faults: Iterable[Fault] = (), real_time: bool = True) -> None:
        count = env.team.num_drones
        listed = list(faults)
        if not 0 <= port <= 2**16 - count:
            raise InputError(f"the first port must be from 1 to {2**16 - count}, not {port}")
        for fault in listed:
            if fault.drone not in range(count):
                raise InputError(f"a fault names drone {fault.drone}, but the drones are 0 to {count - 1}")
        self._dt = env.team.dt
        self._radius = env.team.drones.radius
        self._room = Room(env)
        bare = bare_crazyflies(env, REST_HEIGHT)
        airframes = bare.scenario.drones.listed("airframe")
        env.close()
        self._flight = FreeFlight(bare, grounded=True)
        self._flight.step(np.zeros((count, 3)), np.zeros(count), np.zeros(count, bool))  # loads the kernels
        self._room.still.nearest(self.positions)
        self._collisions: dict[tuple[Any, ...], Contact] = {}
        self.drones = [
            StandIn(body, [fault for fault in listed if fault.drone == index], airframe == "cf21-brushless")
            for index, (body, airframe) in enumerate(zip(self._bodies(), cycle(airframes)))
        ]
        self._radios = [
            _Radio(drone, udp.bind((udp.LOOPBACK, port and port + index))) for index, drone in enumerate(self.drones)
        ]
        self.uris = ["udp://{}:{}".format(*radio.socket.getsockname()) for radio in self._radios]
        self._real_time = real_time
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @property
    def positions(self) -> Array:
        """Where the drones truly are, (N, 3)."""
        return self._flight.bodies.position

    @property
    def poses(self) -> Array:
        """The same, each followed by its true quaternion, (N, 7)."""
        bodies = self._flight.bodies
        return np.hstack(
            [bodies.position, list(map(turned, bodies.orientation, (each.turned for each in self.drones)))]
        )

    @property
    def grounded(self) -> Array:
        """Whether each is on the floor with its motors off, (N,)."""
        return (self.positions[:, 2] < REST_HEIGHT + _ON_FLOOR) & [not drone.is_powered for drone in self.drones]

    @property
    def crashes(self) -> list[str]:
        """Their falls and collisions so far."""
        return [str(contact) for contact in self._collisions.copy().values()]

    def step(self) -> None:
        """Read what has arrived, fly for one control step, and send the reports that are due."""
        with self._lock:
            for radio in self._radios:
                radio.answer()
            commands = np.array([drone.command() for drone in self.drones])
            self._flight.step(commands[:, :3], commands[:, 3], np.array([drone.is_powered for drone in self.drones]))
            for drone, body in zip(self.drones, self._bodies(), strict=True):
                drone.tick(self._dt, body)
            self._find_crashes()
            for drone, radio in zip(self.drones, self._radios, strict=True):
                radio.report(self._dt, time.monotonic() if self._real_time else drone.time)

    def close(self) -> None:
        """Switch them off, and free their ports."""
        self._closing.set()
        self._thread.join()
        for radio in self._radios:
            radio.socket.close()
        self._flight.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _bodies(self) -> list[TrueState]:
        bodies = self._flight.bodies
        standing = (bodies.position[:, 2] < REST_HEIGHT + _ON_FLOOR).tolist()
        return list(map(TrueState, self._flight.sensed.position, bodies.velocity, bodies.orientation, standing))

    def _find_crashes(self) -> None:
        """The simulated hulls are only as large as the legs are long, so the true ones are tested here."""
        now = self.drones[0].time
        hulls = self.positions
        hulls[:, 2] = np.maximum(hulls[:, 2], self._radius)
        distance, _, obstacle = self._room.still.nearest(hulls, self._radius.max())
        apart = np.linalg.norm(hulls[:, None] - hulls, axis=2) - self._radius - self._radius[:, None]
        contacts = [
            Contact(now, i, *self._room.partners[obstacle[i]])
            for i in np.flatnonzero(distance < self._radius - _OVERLAP).tolist()
        ]
        contacts += [Contact(now, i, "drone", j) for i, j in np.argwhere(np.triu(apart < 0, 1)).tolist()]
        for contact in contacts + self._flight.contacts:
            self._collisions.setdefault((contact.drone, contact.kind, contact.other), contact)
            self.drones[contact.drone].crash()
            if contact.kind == "drone" and contact.other is not None:
                self.drones[contact.other].crash()

    def _serve(self) -> None:
        with selectors.DefaultSelector() as selector:
            for radio in self._radios:
                selector.register(radio.socket, selectors.EVENT_READ, radio)
            next_step = time.monotonic()
            while not self._closing.is_set():
                for key, _ in selector.select(max(next_step - time.monotonic(), 0.0) if self._real_time else 0.02):
                    with self._lock:
                        key.data.answer()
                if self._real_time and time.monotonic() >= next_step:
                    self.step()
                    next_step = max(next_step + self._dt, time.monotonic() - 5 * self._dt)
