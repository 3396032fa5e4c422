"""Stand-in Crazyflies: simulated drones that a client reaches over UDP on 127.0.0.1, as it would real ones."""

import math
import selectors
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from flockopt.envs import FlockEnv
from flockopt.errors import InputError, unknown
from flockopt.live import crtp, udp
from flockopt.live.backend import Order
from flockopt.live.simulator import FULL_BATTERY, SimulatedDrones

SETPOINT_WARNING = 0.5  # s without a setpoint, after which the firmware stops steering
SETPOINT_TIMEOUT = 2.0  # s, after which it stops the motors and locks
FAULTS = ("battery", "tracking", "radio", "telemetry")
_EMPTY_BATTERY = 3.0  # V
_VARIANCE = 1e-4  # m^2, of a coordinate that is tracked
_VARIANCE_GROWTH = 0.05  # m^2/s, of one that is not
_ON_FLOOR = 0.005  # m


@dataclass(frozen=True)
class Fault:
    """Something that befalls the stand-in `drone`, from `start` until `end` seconds after it was armed.

    `kind` is `battery` (it reads 3 V), `tracking` (its estimate freezes and its variance grows), `radio` (nothing
    passes either way) or `telemetry` (it hears, but is not heard). With a negative `start` it is there from the first.
    """

    kind: str
    drone: int
    start: float = 0.0
    end: float = math.inf

    def __post_init__(self) -> None:
        if self.kind not in FAULTS:
            raise InputError(unknown("fault", self.kind, FAULTS))
        if not self.start < self.end:
            raise InputError(f"a fault must end after it starts, not from {self.start} to {self.end}")

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `KIND:DRONE:START` or `KIND:DRONE:START:END`."""
        kind, *numbers = text.split(":")
        try:
            drone = int(numbers[0])
            times = [float(number) for number in numbers[1:]]
        except (IndexError, ValueError):
            times = []
        if len(times) not in (1, 2):
            raise InputError(f"a fault is KIND:DRONE:START or KIND:DRONE:START:END, as in battery:2:10, not {text!r}")
        return cls(kind, drone, *times)


class StandIn:
    """The firmware of drone `index`. Like a drone that Crazyswarm2 has flown, it starts on the Mellinger controller.

    Attributes:
        time: seconds since it was switched on.
        external_position: the last that a client sent; None before any.
    """

    def __init__(self, drones: SimulatedDrones, index: int, faults: list[Fault]) -> None:
        self.parameters = {"stabilizer.controller": crtp.MELLINGER, "stabilizer.estimator": 1}
        self.armed = False
        self.locked = False
        self.time = 0.0
        self.external_position: tuple[float, float, float] | None = None
        self._drones = drones
        self._index = index
        self._faults = faults
        self._armed_at = math.inf
        self._setpoint_at: float | None = None
        self._streaming = False
        self._variance = _VARIANCE
        self._estimate = self._sensed()

    def suffers(self, kind: str) -> bool:
        """Whether a fault of this kind is upon it now."""
        since = max(self.time - self._armed_at, -1e-9)
        return any(fault.kind == kind and fault.start <= since < fault.end for fault in self._faults)

    @property
    def is_heard(self) -> bool:
        """Whether what it sends gets through."""
        return not (self.suffers("radio") or self.suffers("telemetry"))

    def arm(self, armed: bool) -> None:
        self.armed = armed and not self.locked
        if self.armed:
            self._armed_at = min(self._armed_at, self.time)
        else:
            self.stop()

    def set_velocity(self, velocity: tuple[float, float, float]) -> None:
        if not (self.armed and np.isfinite(velocity).all()):
            return
        steers = self.parameters["stabilizer.controller"] == crtp.PID  # the others ignore sideways velocities
        self._drones.order[self._index] = Order.FLY
        self._drones.velocity[self._index] = np.clip(velocity if steers else (0.0, 0.0, velocity[2]), -10.0, 10.0)
        self._setpoint_at = self.time
        self._streaming = True

    def end_streaming(self) -> None:
        self._streaming = False

    def land(self) -> None:
        """Streamed setpoints take precedence, so this is ignored until their end has been announced."""
        if not self._streaming and self._drones.order[self._index] == Order.FLY:
            self._drones.order[self._index] = Order.LAND
            self._setpoint_at = None

    def stop(self) -> None:
        self._drones.order[self._index] = Order.OFF
        self._setpoint_at = None

    def emergency_stop(self) -> None:
        self.locked = True
        self.arm(False)

    def set_external_position(self, position: tuple[float, float, float]) -> None:
        self.external_position = position

    def tick(self, dt: float) -> None:
        """Let time pass: run the watchdog and the estimator."""
        self.time += dt
        age = 0.0 if self._setpoint_at is None else self.time - self._setpoint_at
        if age > SETPOINT_TIMEOUT:
            self.emergency_stop()
        elif age > SETPOINT_WARNING:
            self._drones.velocity[self._index] = 0.0
        if self.suffers("tracking"):
            self._variance += _VARIANCE_GROWTH * dt
        else:
            self._variance = _VARIANCE
            self._estimate = self._sensed()

    def variables(self) -> dict[str, float]:
        """What it can log."""
        battery = _EMPTY_BATTERY if self.suffers("battery") else FULL_BATTERY
        return dict(zip(crtp.LOG_VARIABLES, [*self._estimate, *[self._variance] * 3, battery], strict=True))

    def _sensed(self) -> list[float]:
        bodies = self._drones.flight.sensed
        return [
            number for part in (bodies.position, bodies.velocity, bodies.orientation) for number in part[self._index]
        ]


class StandIns:
    """A stand-in for each drone of `env`, on the floor under its start. Use it in a `with` block.

    They fly the scenario's airframe in its wind, and report with its noise. Its obstacles are not there for them.

    Args:
        env: an environment on the `fast` physics that has been reset. It is taken over.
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
        if env.physics != "fast":
            raise InputError(f"stand-ins fly on the physics 'fast', not {env.physics!r}")
        if not 0 <= port <= 2**16 - count:
            raise InputError(f"the first port must be from 1 to {2**16 - count}, not {port}")
        for fault in listed:
            if fault.drone not in range(count):
                raise InputError(f"a fault names drone {fault.drone}, but the drones are 0 to {count - 1}")
        self._dt = env.team.dt
        self._radius = env.team.radius
        self._simulated = SimulatedDrones(env, grounded=True)
        self._simulated.step()  # loads the kernels
        self.drones = [
            StandIn(self._simulated, index, [fault for fault in listed if fault.drone == index])
            for index in range(count)
        ]
        self._responders = [crtp.Responder(drone) for drone in self.drones]
        self._sockets = [udp.bind((udp.LOOPBACK, port and port + index)) for index in range(count)]
        self._clients: list[udp.Address | None] = [None] * count
        self.uris = ["udp://{}:{}".format(*own.getsockname()) for own in self._sockets]
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, args=(real_time,), daemon=True)
        self._thread.start()

    @property
    def positions(self) -> Any:
        """Where the drones truly are, (N, 3)."""
        return self._simulated.flight.bodies.position

    @property
    def grounded(self) -> Any:
        """Whether each is on the floor with its motors off, (N,)."""
        return (self.positions[:, 2] < self._radius + _ON_FLOOR) & (self._simulated.order == Order.OFF)

    @property
    def crashes(self) -> list[str]:
        """Their falls and collisions so far."""
        return self._simulated.flight.crashes

    def step(self) -> None:
        """Read what has arrived, fly for one control step, and send the reports that are due."""
        with self._lock:
            self._answer_all()
            self._simulated.step()
            for index, drone in enumerate(self.drones):
                drone.tick(self._dt)
                for report in self._responders[index].reports(drone.time, drone.variables()):
                    self._send(index, report)

    def close(self) -> None:
        """Switch them off, and free their ports."""
        self._closing.set()
        self._thread.join()
        for own in self._sockets:
            own.close()
        self._simulated.flight.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self, real_time: bool) -> None:
        with selectors.DefaultSelector() as selector:
            for index, own in enumerate(self._sockets):
                selector.register(own, selectors.EVENT_READ, index)
            next_step = time.monotonic()
            while not self._closing.is_set():
                for key, _ in selector.select(max(next_step - time.monotonic(), 0.0) if real_time else 0.1):
                    with self._lock:
                        self._answer(key.data)
                if real_time and time.monotonic() >= next_step:
                    self.step()
                    next_step = max(next_step + self._dt, time.monotonic() - 5 * self._dt)

    def _answer_all(self) -> None:
        for index in range(len(self.drones)):
            self._answer(index)

    def _answer(self, index: int) -> None:
        for packet, client in udp.datagrams(self._sockets[index]):
            if not self.drones[index].suffers("radio"):
                self._clients[index] = client
                if (answer := self._responders[index].answer(packet)) is not None:
                    self._send(index, answer)

    def _send(self, index: int, packet: bytes) -> None:
        client = self._clients[index]
        if client and self.drones[index].is_heard:
            with suppress(OSError):  # the client has gone
                self._sockets[index].sendto(packet, client)
