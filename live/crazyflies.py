"""Real Crazyflies, through Bitcraze's `cflib`. That library is under the GPL-3, and no other module imports it."""

import queue
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.envs import FlockEnv
from flockopt.envs.external import Bodies
from flockopt.errors import InputError, UnavailableError, missing_extra
from flockopt.live.backend import DESCENT_SPEED, Backend, Order, Orders, Telemetry
from flockopt.live.clock import Clock
from flockopt.live.udp import LOOPBACK, parse_address

Tracker = Callable[[], ArrayLike]

# The firmware's other controllers ignore sideways velocities, and only the Kalman filter takes positions.
_PARAMETERS = {"stabilizer.controller": 1, "stabilizer.estimator": 2}
_MOTION = tuple(f"stateEstimate.{name}" for name in ("x", "y", "z", "vx", "vy", "vz"))
_ATTITUDE = tuple(f"stateEstimate.q{axis}" for axis in "xyzw")
_HEALTH = ("pm.vbat", "kalman.varPX", "kalman.varPY", "kalman.varPZ")
_LOG_PERIODS = {_MOTION: 20, _ATTITUDE: 100, _HEALTH: 100}  # ms
_LOST_VARIANCE = 0.01  # m^2, of the onboard estimate of a coordinate
_TRACKER_SILENCE = 0.25  # s
_EXTRAPOLATION = 0.05  # s; the most by which a report is carried forward to the present
_LAND_REPEAT = 0.2  # s; the firmware ignores the order while it is landing
_RADIO_CAPACITY = 350  # packets a second that one Crazyradio is tested to pass
_CONNECT_TIME = 60.0  # s; reading a drone's tables over a shared radio is slow
_ANSWER_TIME = 10.0  # s
_STOP_REPEATS = 3


class Crazyflies(Backend):
    """The back end for real drones, and for stand-ins.

    Args:
        env: the flight's environment, as `LiveFlight` hands it over.
        uris: one for each drone, such as `radio://0/80/2M/E7E7E7E701` or a stand-in's `udp://127.0.0.1:19850`.
        tracker: for motion capture, a function that returns the latest positions at once, (N, 3) with NaN for a
            drone that it has lost. They are sent on to the drones. Without one, each must find its own position.
        clock: the flight's.
    """

    name = "cflib"
    real = True

    def __init__(
        self, env: FlockEnv, uris: Sequence[str], tracker: Tracker | None = None, clock: Clock | None = None
    ) -> None:
        team = env.team
        env.close()
        _check_uris(uris, team.num_drones)
        if team.geofence is None and not all(uri.startswith(f"udp://{LOOPBACK}:") for uri in uris):
            raise InputError(
                "real drones need a geofence inside your net: add geofence = [[x, y, z], [x, y, z]], "
                "its lowest and highest corner, to the scenario's [conditions]"
            )
        _warn_of_busy_radios(uris, (2 if tracker else 1) / team.dt)
        self._library = _import_cflib(only_udp=all(uri.startswith("udp://") for uri in uris))
        self._tracker = tracker
        self._clock = clock or Clock()
        self._uris = list(uris)
        self._tracked_at = np.full(len(uris), -np.inf)
        self.drones: list[Crazyflie] = []

    def connect(self) -> None:
        self.drones = [Crazyflie(self._library, uri, self._clock) for uri in self._uris]
        with ThreadPoolExecutor(len(self.drones)) as pool:
            list(pool.map(Crazyflie.connect, self.drones))

    def refusals(self) -> list[str]:
        return [f"drone {index} {why}" for index, drone in enumerate(self.drones) if (why := drone.refusal())]

    def arm(self) -> None:
        for drone in self.drones:
            drone.arm()

    def send(self, orders: Orders) -> None:
        positions = self._track()
        self._tracked_at[np.isfinite(positions).all(axis=1)] = self._clock.now()
        for drone, order, velocity, position in zip(self.drones, *orders, positions, strict=True):
            drone.send(Order(order), velocity, position)

    def read(self) -> Telemetry:
        now = self._clock.now()
        reported, motion = map(np.array, zip(*(drone.reports[_MOTION] for drone in self.drones), strict=True))
        attitude = np.array([drone.reports[_ATTITUDE][1] for drone in self.drones])
        health = np.array([drone.reports[_HEALTH][1] for drone in self.drones])
        silence = now - reported
        velocity = motion[:, 3:]
        position = motion[:, :3] + np.clip(silence, 0.0, _EXTRAPOLATION)[:, None] * velocity
        tracked = (health[:, 1:] < _LOST_VARIANCE).all(axis=1) & ~np.array([drone.diverged for drone in self.drones])
        if self._tracker:
            tracked &= now - self._tracked_at < _TRACKER_SILENCE
        return Telemetry(Bodies(position, attitude, velocity, np.zeros_like(velocity)), silence, tracked, health[:, 0])

    def stop_motors(self) -> None:
        for drone in self.drones:
            drone.stop_motors()

    def close(self) -> None:
        drones = self.drones
        self.drones = []
        closing = [drone.close() for drone in drones]
        for thread in closing:
            thread.join(_ANSWER_TIME)

    def _track(self) -> Array:
        """A tracker that fails has lost every drone, so that they are refused or landed."""
        lost = np.full((len(self.drones), 3), np.nan)
        if self._tracker is None:
            return lost
        try:
            positions = np.array(self._tracker(), float)
            if positions.shape != lost.shape:
                raise ValueError(f"it must return shape {lost.shape}, not {positions.shape}")
        except Exception as error:
            warnings.warn(f"the tracker failed: {type(error).__name__}: {error}", stacklevel=2)
            return lost
        return positions


class Crazyflie:
    """One drone. The library blocks while a link is failing, so a thread of its own does all the sending.

    Attributes:
        reports: for each block of variables, when it last came and its values.
        diverged: whether the last report of its motion was not finite.
        outbox: the calls of the library that wait for that thread.
    """

    def __init__(self, library: Any, uri: str, clock: Clock) -> None:
        self.reports = {block: (-np.inf, np.zeros(len(block))) for block in _LOG_PERIODS}
        self.reports[_ATTITUDE] = (-np.inf, np.array([0.0, 0.0, 0.0, 1.0]))
        self.diverged = False
        self.outbox: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self._library = library
        self._uri = uri
        self._clock = clock
        self._cf = library.crazyflie.Crazyflie()
        self._order = Order.OFF
        self._told_to_land = -np.inf
        self._sender = threading.Thread(target=self._send_all, daemon=True)
        self._sender.start()

    def connect(self) -> None:
        cf = self._cf
        outcome: queue.Queue[str | None] = queue.Queue()
        cf.fully_connected.add_callback(lambda _: outcome.put(None))
        cf.connection_failed.add_callback(lambda _, why: outcome.put(str(why).partition("\n")[0]))
        cf.connection_lost.add_callback(lambda _, why: outcome.put(str(why).partition("\n")[0]))
        cf.open_link(self._uri)
        try:
            failure = outcome.get(timeout=_CONNECT_TIME)
        except queue.Empty:
            failure = f"no answer in {_CONNECT_TIME:g} s"
        if failure is not None:
            raise UnavailableError(f"cannot connect to {self._uri}: {failure}")
        cf.link_statistics.stop()  # its pings take radio time
        try:
            for name, value in _PARAMETERS.items():
                self._set_and_read_back(name, value)
            for block, period in _LOG_PERIODS.items():
                self._start_log(block, period)
        except (KeyError, AttributeError) as error:
            raise UnavailableError(f"{self._uri} has firmware that cannot be flown: {error.args[0]}") from None

    def refusal(self) -> str | None:
        supervisor = self._cf.supervisor
        for _ in range(round(_ANSWER_TIME / 0.2)):  # the library waits 0.2 s for an answer, and then says 0
            if supervisor.read_bitfield():
                break
        if supervisor.is_locked or supervisor.is_tumbled or supervisor.is_crashed:
            return "is locked, tumbled or crashed: stand it upright and restart it"
        if not (supervisor.can_be_armed or supervisor.is_armed):
            return "says that it cannot be armed"
        return None

    def arm(self) -> None:
        self.outbox.put(partial(self._cf.supervisor.send_arming_request, True))

    def send(self, order: Order, velocity: Array, position: Array) -> None:
        """Streamed values are dropped while the link is behind, since newer ones follow."""
        cf = self._cf
        keeping_up = self.outbox.qsize() < 4
        if keeping_up and np.isfinite(position).all():
            self.outbox.put(partial(cf.extpos.send_extpos, *position.tolist()))
        if order is Order.FLY and keeping_up:
            self.outbox.put(partial(cf.commander.send_velocity_world_setpoint, *velocity.tolist(), 0.0))
        elif order is Order.LAND and self._clock.now() - self._told_to_land >= _LAND_REPEAT and keeping_up:
            self._told_to_land = self._clock.now()
            self.outbox.put(self._land)
        elif order is Order.OFF and self._order is not Order.OFF:
            self.outbox.put(cf.commander.send_stop_setpoint)
        self._order = order

    def stop_motors(self) -> None:
        for _ in range(_STOP_REPEATS):
            self.outbox.put(self._cf.supervisor.send_emergency_stop)

    def close(self) -> threading.Thread:
        """Disarm and disconnect. Returns the thread that ends once that is done."""
        self.outbox.put(self._disconnect)
        self.outbox.put(None)
        return self._sender

    def _land(self) -> None:
        height = max(float(self.reports[_MOTION][1][2]), 0.0)
        self._cf.commander.send_notify_setpoint_stop()
        self._cf.high_level_commander.land(0.0, max(height / DESCENT_SPEED, 1.0), yaw=None)

    def _disconnect(self) -> None:
        if self._cf.is_connected():
            self._cf.supervisor.send_arming_request(False)
        self._cf.close_link()

    def _send_all(self) -> None:
        while (call := self.outbox.get()) is not None:
            with suppress(Exception):  # a link that fails falls silent, and the supervisor acts on that
                call()
            self.outbox.task_done()

    def _set_and_read_back(self, name: str, value: int) -> None:
        answers: queue.Queue[str] = queue.Queue()
        group, _, short = name.partition(".")
        self._cf.param.add_update_callback(group=group, name=short, cb=lambda _, answer: answers.put(answer))
        self._cf.param.set_value(name, value)
        self._cf.param.request_param_update(name)
        try:
            _ = answers.get(timeout=_ANSWER_TIME)
            read = answers.get(timeout=_ANSWER_TIME)
        except queue.Empty:
            raise UnavailableError(f"{self._uri} did not answer when asked for {name}") from None
        if int(read) != value:
            raise UnavailableError(f"{self._uri} was told to set {name} to {value}, but reads back {read}")

    def _start_log(self, block: tuple[str, ...], period: int) -> None:
        config = self._library.crazyflie.log.LogConfig(block[0], period)
        for name in block:
            config.add_variable(name, "float")
        started = threading.Event()
        self._cf.log.add_config(config)
        config.data_received_cb.add_callback(lambda _, values, __: self._note(block, values))
        config.started_cb.add_callback(lambda _, running: started.set() if running else None)
        config.start()
        if not started.wait(_ANSWER_TIME):
            raise UnavailableError(f"{self._uri} did not begin to report {', '.join(block)}")

    def _note(self, block: tuple[str, ...], values: dict[str, float]) -> None:
        numbers = np.array([values[name] for name in block])
        finite = bool(np.isfinite(numbers).all())
        if block is _MOTION:
            self.diverged = not finite
        self.reports[block] = (self._clock.now(), numbers if finite else self.reports[block][1])


def _import_cflib(only_udp: bool) -> Any:
    """With only its UDP driver, the library touches no USB device. It is never asked to scan."""
    try:
        import cflib.crazyflie
        import cflib.crazyflie.log
        import cflib.crtp
        from cflib.crtp.udpdriver import UdpDriver
    except ImportError:
        raise missing_extra("flying Crazyflies", "cflib") from None
    if only_udp and UdpDriver not in cflib.crtp.CLASSES:
        cflib.crtp.CLASSES.append(UdpDriver)
    if not only_udp and set(cflib.crtp.CLASSES) <= {UdpDriver}:
        cflib.crtp.init_drivers()
    return cflib


def _check_uris(uris: Sequence[str], count: int) -> None:
    if isinstance(uris, str) or len(uris) != count or len(set(uris)) != count:
        raise InputError(f"give {count} different URIs, one for each drone, not {uris if uris else 'none'}")
    for uri in uris:
        scheme, _, rest = uri.partition("://")
        if scheme not in ("radio", "udp") or not rest:
            raise InputError(f"{uri!r} must be like radio://0/80/2M/E7E7E7E701, or udp://{LOOPBACK}:19850")
        if scheme == "udp":
            parse_address(rest)


def _warn_of_busy_radios(uris: Sequence[str], rate: float) -> None:
    radios = Counter(uri.split("/")[2] for uri in uris if uri.startswith("radio://"))
    for radio, drones in radios.items():
        if drones * rate > _RADIO_CAPACITY:
            warnings.warn(
                f"radio {radio} must pass {drones * rate:.0f} packets a second, and is only sure to pass "
                f"{_RADIO_CAPACITY}; give it at most {int(_RADIO_CAPACITY / rate)} drones",
                stacklevel=2,
            )
