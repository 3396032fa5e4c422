"""What a stand-in's firmware does between the packets and the simulated motors.

Files that comments name are those of Bitcraze's firmware, release 2026.08.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.transform import Rotation

from flockopt.arrays import Array
from flockopt.bench.flights.recording import yaw_of
from flockopt.errors import InputError, unknown
from flockopt.live import crtp
from flockopt.live.estimator import Estimator
from flockopt.live.simulator import FULL_BATTERY

FAULTS = ("battery", "tracking", "radio", "telemetry", "late", "turned")
_LEVEL_OUT = 0.5  # s without a setpoint, after which it holds no tilt but keeps the vertical command (supervisor.c)
_WATCHDOG = 2.0  # s, after which it stops the motors and locks
_STILL_FLYING = 2.0  # s after its motors last ran
_DISARM_LANDED, _DISARM_UNFLOWN = 3.0, 30.0  # s (platform_defaults.h)
_POSITION_GAIN = 2.0  # 1/s (platform_defaults_cf2.h)
_POSITION_SPEED = 1.1  # m/s on each axis (position_controller_pid.c)
_VELOCITY_GAIN = 9.81 * math.radians(25.0)  # 1/s
_FIX_RATE = 30  # Hz, of its own positioning
_EMPTY_BATTERY = 2.9  # V
_DRAIN = 1.2e-3  # V/s; a charge lasts about seven minutes


@dataclass(frozen=True)
class Fault:
    """Something that befalls the stand-in `drone`, from `start` until `end` seconds after it was armed.

    `kind` is `battery` (it reads 2.9 V), `tracking` (it gets no fixes), `radio` (nothing passes either way),
    `telemetry` (it hears, but is not heard) or `late` (its reports queue up). With a negative `start` it is there from
    the first. A drone that is `turned` stands `angle` degrees off the x axis, whatever `start` and `end` are.
    """

    kind: str
    drone: int
    start: float = 0.0
    end: float = math.inf
    angle: float = 90.0

    def __post_init__(self) -> None:
        if self.kind not in FAULTS:
            raise InputError(unknown("fault", self.kind, FAULTS))
        if not self.start < self.end:
            raise InputError(f"a fault must end after it starts, not from {self.start} to {self.end}")
        if not math.isfinite(self.angle):
            raise InputError(f"a fault's angle must be a number of degrees, not {self.angle}")

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `KIND:DRONE:START`, `KIND:DRONE:START:END` or `turned:DRONE:DEGREES`."""
        kind, *fields = text.split(":")
        try:
            drone = int(fields[0])
            numbers = [float(field) for field in fields[1:]]
        except (IndexError, ValueError):
            numbers = []
        if len(numbers) not in ((1,) if kind == "turned" else (1, 2)):
            raise InputError(
                "a fault is KIND:DRONE:START, KIND:DRONE:START:END or turned:DRONE:DEGREES, "
                f"as in battery:2:10, not {text!r}"
            )
        return cls(kind, drone, angle=numbers[0]) if kind == "turned" else cls(kind, drone, *numbers)


class TrueState(NamedTuple):
    """What a stand-in's sensors are made from."""

    fix: Array
    velocity: Array
    orientation: Array
    is_standing: bool


class _Descent(NamedTuple):
    began: float
    duration: float
    origin: Array
    height: float

    def point(self, time: float) -> Array:
        """The polynomial of degree 7 that begins and ends at rest (planner.c)."""
        s = (time - self.began) / self.duration
        share = s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3)
        return self.origin + np.array([0.0, 0.0, share * (self.height - self.origin[2])])


class StandIn:
    """One drone's firmware. Like a drone that Crazyswarm2 has flown, it starts on the Mellinger controller.

    It finds its own position, but not its heading, until a client sends it fixes. From then on it has one whenever
    such a packet comes. Their values are not used, since no real tracker can see a stand-in.

    Attributes:
        time: seconds since it was switched on.
        external_position: the last that a client sent; None before any.
        turned: the radians by which it truly faces further round than its simulated body.
        voltage, sag: its battery's at rest, and what running motors take off that. The sag is the median of real logs.
        idling: the seconds for which its motors have run while it stood.
    """

    def __init__(self, body: TrueState, faults: list[Fault], is_brushless: bool) -> None:
        self.parameters: dict[str, float] = dict.fromkeys(crtp.PARAMETER_TYPES, 0)
        self.parameters |= {"stabilizer.controller": crtp.MELLINGER, "stabilizer.estimator": 1}
        self.parameters["pm.lowVoltage"] = 3.35 if is_brushless else 3.2  # platform_defaults_cf21bl.h and _cf2.h
        self.protocol_version = crtp.PROTOCOL_VERSION
        self.arms_itself = self.armed = not is_brushless  # supervisor.c
        self.locked = False
        self.crashed = False
        self.time = 0.0
        self.external_position: tuple[float, ...] | None = None
        self.turned = math.radians(sum(fault.angle for fault in faults if fault.kind == "turned"))
        self.voltage, self.sag = FULL_BATTERY, 0.65
        self.idling = 0.0
        self.estimator = Estimator(self.turned)
        self._body = body
        self._faults = faults
        self._first_armed_at = math.inf
        self._disarms_at = math.inf
        self._ran_at = -math.inf
        self._setpoint: Array | None = None  # velocity and yaw rate; None stops the motors
        self._setpoint_at: float | None = None  # None unless streamed setpoints have precedence (commander.c)
        self._descent: _Descent | None = None
        self._has_fix = False

    def suffers(self, kind: str) -> bool:
        """Whether a fault of this kind is upon it now."""
        since = max(self.time - self._first_armed_at, -1e-9)
        return any(fault.kind == kind and fault.start <= since < fault.end for fault in self._faults)

    @property
    def is_heard(self) -> bool:
        """Whether what it sends gets through."""
        return not (self.suffers("radio") or self.suffers("telemetry"))

    @property
    def is_powered(self) -> bool:
        """Whether its motors run. On the floor too they do so under any setpoint (position_controller_pid.c)."""
        return self.armed and (self._descent if self._setpoint_at is None else self._setpoint) is not None

    @property
    def status(self) -> crtp.Status:
        flags = crtp.Status
        if self.locked or self.crashed:
            return flags.LOCKED if self.locked else flags.CRASHED
        return flags.ARMED | flags.CAN_FLY if self.armed else flags.CAN_BE_ARMED

    def arm(self, armed: bool) -> None:
        self.armed = armed and not (self.locked or self.crashed)
        self._disarms_at = self.time + _DISARM_UNFLOWN
        if self.armed:
            self._first_armed_at = min(self._first_armed_at, self.time)
        else:
            self._ran_at = -math.inf
            self._setpoint = self._descent = None

    def set_velocity(self, setpoint: tuple[float, ...] | None) -> None:
        if setpoint is not None and not np.isfinite(setpoint).all():
            return
        self._setpoint = None if setpoint is None else np.clip(setpoint, [-10, -10, -10, -720], [10, 10, 10, 720])
        self._setpoint_at = self.time
        self._descent = None
        if self.is_powered:
            self._first_armed_at = min(self._first_armed_at, self.time)

    def end_streaming(self) -> None:
        self._setpoint_at = None

    def land(self, height: float, duration: float) -> None:
        """From where it believes it is. That is ignored only during a landing, and not on the floor (planner.c)."""
        if self._descent is None and self.armed and math.isfinite(height) and 0 < duration < math.inf:
            self._descent = _Descent(self.time, duration, self.estimator.position.copy(), height)

    def end_plan(self) -> None:
        self._descent = None

    def emergency_stop(self) -> None:
        self.locked = True
        self.arm(False)

    def crash(self) -> None:
        """Any collision is taken to tumble it, upon which the firmware stops the motors (supervisor.c)."""
        self.crashed = True
        self.arm(False)

    def set_external_position(self, position: tuple[float, ...], has_heading: bool) -> None:
        self.external_position = position
        self._has_fix = True
        if has_heading:  # mm_pose.c
            self.estimator.heading_error = 0.0

    def command(self) -> Array:
        """The velocity and yaw rate, (4,), that make the simulated body do what the firmware would.

        The simulator's loop acts on the true velocity. The firmware's acts on the estimate, in the estimate's frame.
        """
        estimator = self.estimator
        wanted = np.zeros(4) if self._setpoint is None else self._setpoint.copy()
        if self._setpoint_at is None and self._descent:
            miss = self._descent.point(self.time) - estimator.position
            wanted = np.append(np.clip(_POSITION_GAIN * miss, -_POSITION_SPEED, _POSITION_SPEED), 0.0)
        elif self.parameters["stabilizer.controller"] != crtp.PID:
            wanted[:2] = 0.0
        error = wanted[:3] - estimator.velocity
        if self._setpoint_at is not None and self.time - self._setpoint_at > _LEVEL_OUT:
            error[:2] = wanted[3] = 0.0
        push = complex(*(error - estimator.tilt / _VELOCITY_GAIN)[:2]) * cmath.rect(1.0, estimator.heading_error)
        return np.append(self._body.velocity + np.array([push.real, push.imag, error[2]]), math.radians(wanted[3]))

    def tick(self, dt: float, body: TrueState) -> None:
        """Let a control step pass, at whose end the simulated drone is `body`."""
        self._estimate(dt, body)
        self._body = body
        self.time += dt
        if self.is_powered:
            self._ran_at = self.time
            self._disarms_at = self.time + _STILL_FLYING + _DISARM_LANDED
            self.voltage -= _DRAIN * dt
            self.idling += dt * body.is_standing
        if self._descent and self.time >= self._descent.began + self._descent.duration:
            self._descent = None
        is_flying = self.time - self._ran_at < _STILL_FLYING + 2 * dt
        if is_flying and self._setpoint_at is not None and self.time - self._setpoint_at > _WATCHDOG:
            self.emergency_stop()
        if self.time > self._disarms_at:
            self.arm(False)
        self.armed |= self.arms_itself and not (self.locked or self.crashed)

    def variables(self) -> dict[str, float]:
        """What it can log."""
        estimator = self.estimator
        attitude = turned(self._body.orientation, self.turned - estimator.heading_error)
        battery = _EMPTY_BATTERY if self.suffers("battery") else self.voltage - self.sag * self.is_powered
        values = [
            *estimator.position,
            *estimator.velocity,
            *attitude,
            *estimator.variances.repeat(3),
            battery,
            self.status,
        ]
        return dict(zip(crtp.LOG_VARIABLES, values, strict=True))

    def _estimate(self, dt: float, body: TrueState) -> None:
        if self.parameters["kalman.resetEstimation"]:
            self.parameters["kalman.resetEstimation"] = 0
            self.estimator = Estimator(
                self.turned + float(yaw_of(body.orientation)) - self.parameters["kalman.initialYaw"]
            )
        acceleration = (body.velocity - self._body.velocity) / dt
        is_flying = not body.is_standing
        acceleration[:2] += is_flying * crtp.DRAG * (body.velocity + self._body.velocity)[:2] / 2  # the thrust alone
        told = (self.parameters["kalman.dragB_x"] + self.parameters["kalman.dragB_y"]) / 2
        self.estimator.predict(dt, acceleration, is_flying * told)
        own_fix = self.external_position is None and int((self.time + dt) * _FIX_RATE) > int(self.time * _FIX_RATE)
        if (own_fix or self._has_fix) and not self.suffers("tracking"):
            self.estimator.correct(body.fix)
        self._has_fix = False


def turned(orientation: Array, angle: float) -> Array:
    """A quaternion, turned by `angle` about the vertical."""
    return (
        (Rotation.from_rotvec([0.0, 0.0, angle]) * Rotation.from_quat(orientation)).as_quat() if angle else orientation
    )
