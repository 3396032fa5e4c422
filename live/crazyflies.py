"""Real Crazyflies, through Bitcraze's `cflib`. That library is under the GPL-3, and no other module imports it."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.recording import yaw_of
from flockopt.envs import FlockEnv
from flockopt.envs.external import Bodies
from flockopt.errors import InputError, missing_extra
from flockopt.live import crtp
from flockopt.live.backend import Backend, Order, Orders, Telemetry
from flockopt.live.clock import Clock
from flockopt.live.crazyflie import ANSWER_TIME, ATTITUDE, HEALTH, LOG_PERIODS, MOTION, Crazyflie
from flockopt.live.tracker import Tracker, Tracking
from flockopt.live.udp import LOOPBACK, parse_address

_EXTRAPOLATION = 0.05  # s; the most by which a report is carried forward to the present
_HEALTH_GRACE = 0.3  # s by which the slower report of a drone's health may be older
_RADIO_CAPACITY = 350  # packets a second that one Crazyradio is tested to pass
# Each report rides on an acknowledgement (radiodriver.py).
_REPORT_RATE = sum(1000 / period for period in LOG_PERIODS.values())
# The library closes a radio link after so many packets in a row go unacknowledged (radiodriver.py). Its own 100 take
# about 0.1 s, which is right for finding that a drone is switched off, and would drop one that flies.
_RETRIES_TO_CONNECT, _RETRIES_IN_FLIGHT = 100, 1_000_000
_HEADING_AGREEMENT = 10.0  # degrees
_QUIET = logging.NullHandler()  # or the threads that carry the link would write to a terminal that may be paused


class Crazyflies(Backend):
    """The back end for real drones, and for stand-ins.

    Args:
        env: the flight's environment, as `LiveFlight` hands it over.
        uris: one for each drone, such as `radio://0/80/2M/E7E7E7E701` or a stand-in's `udp://127.0.0.1:19850`.
        tracker: for motion capture, a function that returns the latest poses at once: (N, 7), a position and a
            quaternion xyzw, or positions alone, (N, 3). A drone that it has lost has NaN. They are sent on to the
            drones. Without one, each must find its own position.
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
        _warn_of_busy_radios(uris, max((2 if tracker else 1) / team.dt, _REPORT_RATE))
        self._library = _import_cflib(only_udp=all(uri.startswith("udp://") for uri in uris))
        self._tracker = tracker
        self._clock = clock or Clock()
        self._uris = list(uris)
        self.tracking: Tracking | None = None
        self.drones: list[Crazyflie] = []

    def connect(self) -> None:
        """Reach the drones, set their parameters, reset their estimators and start their reports."""
        drones = self.drones = [Crazyflie(self._library, uri, self._clock) for uri in self._uris]
        if self._tracker:
            self.tracking = Tracking(self._tracker, len(drones), self._clock, lambda i, fix: drones[i].send_fix(fix))
        set_retries = self._library.crtp.radiodriver.set_retries_before_disconnect
        set_retries(_RETRIES_TO_CONNECT)
        with ThreadPoolExecutor(len(drones)) as pool:
            list(pool.map(Crazyflie.connect, drones, np.nan_to_num(self._tracked_yaw()).tolist()))
        set_retries(_RETRIES_IN_FLIGHT)

    def refusals(self) -> list[str]:
        found = [f"drone {index} {why}" for index, drone in enumerate(self.drones) if (why := drone.refusal())]
        apart = np.degrees((yaw_of(self._reported(ATTITUDE)[1]) - self._tracked_yaw() + math.pi) % math.tau - math.pi)
        for drone in np.flatnonzero(np.abs(apart) > _HEADING_AGREEMENT):
            found.append(f"drone {drone} and the tracker differ by {abs(apart[drone]):.0f} degrees about its heading")
        return found

    def arm(self) -> None:
        for drone in self.drones:
            drone.arm()

    def unarmed(self) -> list[int]:
        return [index for index, drone in enumerate(self.drones) if crtp.Status.CAN_FLY not in drone.status]

    def send(self, orders: Orders) -> None:
        for index, drone in enumerate(self.drones):
            drone.send(Order(orders.order[index]), orders.velocity[index], orders.yaw_rate[index])
        if self.tracking:
            self.tracking.request()

    def read(self) -> Telemetry:
        drones = self.drones
        moved_at, motion = self._reported(MOTION)
        checked_at, health = self._reported(HEALTH)
        now = self._clock.now()
        velocity = motion[:, 3:]
        position = motion[:, :3] + np.clip(now - moved_at, 0.0, _EXTRAPOLATION)[:, None] * velocity
        tracked = np.array([not drone.diverged for drone in drones])
        return Telemetry(
            Bodies(position, self._reported(ATTITUDE)[1], velocity, np.zeros_like(velocity)),
            silence=now - np.minimum(moved_at, checked_at + _HEALTH_GRACE),
            tracked=tracked & self.tracking.sees(now) if self.tracking else tracked,
            battery=health[:, 0],
            variance=health[:, 2:].max(axis=1),
            low_voltage=np.array([drone.low_voltage for drone in drones]),
            crashed=np.array([bool(drone.status & crtp.Status.WRECKED) for drone in drones]),
            knows_heading=np.array([drone.has_lighthouse for drone in drones]) | self._has_poses(),
        )

    def stop_motors(self) -> None:
        for drone in self.drones:
            drone.stop_motors()

    def close(self) -> None:
        drones = self.drones
        self.drones = []
        if self.tracking:
            self.tracking.close()
        closing = [drone.close() for drone in drones]
        for thread in closing:
            thread.join(ANSWER_TIME)

    def _reported(self, block: tuple[str, ...]) -> tuple[Array, Array]:
        moments, values = zip(*(drone.reports[block] for drone in self.drones), strict=True)
        return np.array(moments), np.array(values)

    def _has_poses(self) -> bool:
        return self.tracking is not None and self.tracking.latest.shape[1] == 7

    def _tracked_yaw(self) -> Array:
        """NaN where the tracker gives none."""
        fixes = self.tracking.latest if self.tracking else np.zeros((0, 0))
        return yaw_of(fixes[:, 3:]) if fixes.shape[1] == 7 else np.full(len(self.drones), np.nan)


def _import_cflib(only_udp: bool) -> Any:
    """With only its UDP driver, the library touches no USB device. It is never asked to scan."""
    try:
        import cflib.crazyflie
        import cflib.crazyflie.log
        import cflib.crtp
        import cflib.crtp.radiodriver
        from cflib.crtp.udpdriver import UdpDriver
    except ImportError:
        raise missing_extra("flying Crazyflies", "cflib") from None
    logging.getLogger("cflib").addHandler(_QUIET)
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
