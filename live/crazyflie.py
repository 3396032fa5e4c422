"""The link to one Crazyflie, through the `cflib` that `crazyflies` hands it.

Files that comments name are the firmware's, release 2026.08, or with `.py` the library's.
"""

import math
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import UnavailableError
from flockopt.live import crtp
from flockopt.live.backend import LANDING_DEPTH, LANDING_REPEATS, Order, landing_time
from flockopt.live.clock import Clock

MOTION = tuple(f"stateEstimate.{name}" for name in ("x", "y", "z", "vx", "vy", "vz"))
ATTITUDE = tuple(f"stateEstimate.q{axis}" for axis in "xyzw")
# `kalman.varPX` and its like are of the velocity (estimator_kalman.c).
HEALTH = ("pm.vbat", "supervisor.info", "kalman.varX", "kalman.varY", "kalman.varZ")
LOG_PERIODS = {MOTION: 20, ATTITUDE: 100, HEALTH: 100}  # ms
_PARAMETERS = {
    "stabilizer.controller": crtp.PID,  # the Mellinger controller ignores sideways velocities
    "stabilizer.estimator": crtp.KALMAN,  # the only one that takes positions
    "kalman.dragB_x": crtp.DRAG,  # by default none, so that it takes drag for tilt (kalman_core.c)
    "kalman.dragB_y": crtp.DRAG,
}
_FIRMWARE = "2026.04"  # the first with `crtp.PROTOCOL_VERSION` (crtp.h), and with those two parameters
_CONNECT_TIME = 60.0  # s; reading a drone's tables over a shared radio is slow
ANSWER_TIME = 10.0  # s
_REPEAT = 0.2  # s between two tries of an order that may have been lost
_STOP_REPEATS = 3
_BACKLOG = 4  # calls that wait for the link
_CLOCK_DRIFT = 2e-4  # s/s; more than two crystals differ by


class DroneClock:
    """Turns a drone's time stamps into the station's time. The quickest report so far is taken to have had no delay."""

    def __init__(self) -> None:
        self._milliseconds: int | None = None
        self._offset = math.inf
        self._updated = 0.0

    def moment(self, stamp: int, arrival: float) -> float:
        """When a report was made. Its `stamp` counts milliseconds in 24 bits (log.c)."""
        last = stamp if self._milliseconds is None else self._milliseconds
        self._milliseconds = last + (stamp - last + 2**23) % 2**24 - 2**23
        self._offset = min(self._offset + _CLOCK_DRIFT * (arrival - self._updated), arrival - self._milliseconds / 1e3)
        self._updated = arrival
        return self._milliseconds / 1e3 + self._offset


class Crazyflie:
    """One drone. The library blocks while a link is failing, so a thread of its own does all the sending.

    Attributes:
        reports: for each block of variables, when the last was made and its values. The firmware queues up to 200
            packets (crtp.c), so that may be long before it came.
        diverged: whether the last report of its motion was not finite.
        outbox: the calls of the library that wait for that thread.
        low_voltage: the firmware's `pm.lowVoltage`, which is higher on the brushless drone.
        has_lighthouse: whether it has that deck, which measures the heading too (lighthouse_position_est.c).
    """

    def __init__(self, library: Any, uri: str, clock: Clock) -> None:
        self.reports = {block: (-np.inf, np.zeros(len(block))) for block in LOG_PERIODS}
        self.reports[ATTITUDE] = (-np.inf, np.array([0.0, 0.0, 0.0, 1.0]))
        self.diverged = False
        self.outbox: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self.low_voltage = 0.0
        self.has_lighthouse = False
        self._library = library
        self._uri = uri
        self._clock = clock
        self._drone_clock = DroneClock()
        self._cf = library.crazyflie.Crazyflie()
        self._logs: list[Any] = []
        self._arrived = dict.fromkeys(LOG_PERIODS, math.inf)
        self._tried: dict[str, float] = {}
        self._order = Order.OFF
        self._order_since = 0.0
        self._rest = 0.0
        self._is_arming = False
        self._is_cut_off = False
        self._sender = threading.Thread(target=self._send_all, daemon=True)
        self._sender.start()

    @property
    def status(self) -> crtp.Status:
        return crtp.Status(int(self.reports[HEALTH][1][1]))

    def connect(self, yaw: float) -> None:
        """`yaw` is the way that it faces, in radians, as far as that is known."""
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
        if (version := cf.platform.get_protocol_version()) < crtp.PROTOCOL_VERSION:
            raise UnavailableError(
                f"{self._uri} has old firmware, with version {version} of the protocol: flash {_FIRMWARE} or later"
            )
        try:
            for name, value in (_PARAMETERS | {"kalman.initialYaw": yaw}).items():
                self._set_and_read_back(name, value)
            cf.param.set_value("kalman.resetEstimation", 1)  # the firmware clears it again (estimator_kalman.c)
            self.low_voltage = float(cf.param.get_value("pm.lowVoltage"))
            self.has_lighthouse = cf.param.values.get("deck", {}).get("bcLighthouse4") == "1"
            started = self._start_logs()
        except (KeyError, AttributeError) as error:
            raise UnavailableError(f"{self._uri} has firmware that cannot be flown: {error.args[0]}") from None
        if not all(started.acquire(timeout=ANSWER_TIME) for _ in self._logs):
            raise UnavailableError(f"{self._uri} did not begin to report")
        cf.connected.add_callback(lambda _: self._start_logs())
        for ended in (cf.connection_lost, cf.connection_failed):
            ended.add_callback(self._note_cut_off)

    def refusal(self) -> str | None:
        if self.status & crtp.Status.WRECKED:
            return "is locked, tumbled or crashed: stand it upright and restart it"
        if not self.status & (crtp.Status.CAN_BE_ARMED | crtp.Status.ARMED):  # a brushed drone arms itself
            return "says that it cannot be armed"
        return None

    def arm(self) -> None:
        self._is_arming = True
        self._rest = float(self.reports[MOTION][1][2])
        self._request_arming()

    def send_fix(self, fix: Array) -> None:
        """A position, or a position and a quaternion."""
        if self.outbox.qsize() < _BACKLOG:
            extpos = self._cf.extpos
            self.outbox.put(partial(extpos.send_extpos if len(fix) == 3 else extpos.send_extpose, *fix.tolist()))

    def send(self, order: Order, velocity: Array, yaw_rate: float) -> None:
        """Streamed values are dropped while the link is behind, since newer ones follow."""
        now = self._clock.now()
        is_new = order is not self._order
        if is_new:
            self._order, self._order_since = order, now
        self._mend_link(now)
        self._is_arming &= crtp.Status.CAN_FLY not in self.status
        # A drone that has stood for 5 s disarms, and a brushless one stays so (supervisor.c).
        if (self._is_arming or order is Order.FLY) and crtp.Status.CAN_BE_ARMED in self.status and self._is_due("arm"):
            self._request_arming()
        if order is Order.FLY and self.outbox.qsize() < _BACKLOG:
            setpoint = (*velocity.tolist(), math.degrees(yaw_rate))
            self.outbox.put(partial(self._cf.commander.send_velocity_world_setpoint, *setpoint))
        elif order is Order.LAND and now - self._order_since < LANDING_REPEATS and self._is_due("land"):
            self.outbox.put(self._land)  # ignored during a landing, but after one it restarts the motors (planner.c)
        elif order is Order.OFF and is_new:
            self.outbox.put(self._switch_off)
        elif order is Order.STOP and is_new:
            self.stop_motors()

    def stop_motors(self) -> None:
        for _ in range(_STOP_REPEATS):
            self.outbox.put(self._cf.supervisor.send_emergency_stop)

    def close(self) -> threading.Thread:
        """Disarm and disconnect. Returns the thread that ends once that is done."""
        self.outbox.put(self._disconnect)
        self.outbox.put(None)
        return self._sender

    def _is_due(self, what: str) -> bool:
        """Whether to try something again, which is then noted."""
        now = self._clock.now()
        if now - self._tried.get(what, -math.inf) < _REPEAT or self.outbox.qsize() >= _BACKLOG:
            return False
        self._tried[what] = now
        return True

    def _mend_link(self, now: float) -> None:
        """Reopen a link that the library has closed, and ask again for reports that the firmware has given up."""
        if self._is_cut_off and self._is_due("open"):
            self._is_cut_off = False
            self.outbox.put(partial(self._cf.open_link, self._uri))
        elif now - min(self._arrived.values()) > crtp.LINK_TIMEOUT and self._is_due("log"):
            self.outbox.put(self._renew_logs)

    def _note_cut_off(self, *_: str) -> None:
        self._is_cut_off = True

    def _request_arming(self) -> None:
        self.outbox.put(partial(self._cf.supervisor.send_arming_request, True))

    def _land(self) -> None:
        """In this order: with no plan to follow, the end of the setpoints stops the motors (commander.c)."""
        height = max(float(self.reports[MOTION][1][2]), 0.0)
        self._cf.high_level_commander.land(self._rest - LANDING_DEPTH, landing_time(height), yaw=None)
        self._cf.commander.send_notify_setpoint_stop()

    def _switch_off(self) -> None:
        """Unless their end is announced, the last setpoint grows stale and locks the drone (supervisor.c)."""
        self._cf.commander.send_stop_setpoint()
        self._cf.commander.send_notify_setpoint_stop()

    def _disconnect(self) -> None:
        if self._logs and self._cf.is_connected():
            self._cf.supervisor.send_arming_request(False)
        self._cf.close_link()

    def _send_all(self) -> None:
        while (call := self.outbox.get()) is not None:
            with suppress(Exception):  # a link that fails falls silent, and the supervisor acts on that
                call()
            self.outbox.task_done()

    def _set_and_read_back(self, name: str, value: float) -> None:
        answers: queue.Queue[str] = queue.Queue()
        group, _, short = name.partition(".")
        self._cf.param.add_update_callback(group=group, name=short, cb=lambda _, answer: answers.put(answer))
        self._cf.param.set_value(name, value)
        self._cf.param.request_param_update(name)
        try:
            _ = answers.get(timeout=ANSWER_TIME)
            read = answers.get(timeout=ANSWER_TIME)
        except queue.Empty:
            raise UnavailableError(f"{self._uri} did not answer when asked for {name}") from None
        if not math.isclose(float(read), value, abs_tol=1e-6):
            raise UnavailableError(f"{self._uri} was told to set {name} to {value}, but reads back {read}")

    def _start_logs(self) -> threading.Semaphore:
        """Returns what is released as each block starts."""
        self._cf.link_statistics.stop()  # its pings take radio time
        started = threading.Semaphore(0)
        logs = []
        for block, period in LOG_PERIODS.items():
            config = self._library.crazyflie.log.LogConfig(block[0], period)
            for name in block:
                config.add_variable(name, "float")
            self._cf.log.add_config(config)
            config.data_received_cb.add_callback(partial(self._note, block))
            config.started_cb.add_callback(lambda _, running: started.release() if running else None)
            config.start()
            logs.append(config)
        self._logs = logs
        return started

    def _renew_logs(self) -> None:
        for config in self._logs if self._cf.is_connected() else ():
            config.added = False  # so that it is created anew, which does no harm if it still exists (log.py)
            config.start()

    def _note(self, block: tuple[str, ...], stamp: int, values: dict[str, float], _: Any) -> None:
        numbers = np.array([values[name] for name in block])
        finite = bool(np.isfinite(numbers).all())
        if block is MOTION:
            self.diverged = not finite
        now = self._arrived[block] = self._clock.now()
        self.reports[block] = (self._drone_clock.moment(stamp, now), numbers if finite else self.reports[block][1])
