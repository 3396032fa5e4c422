"""The faults that take more than one report to see: a battery that runs down, and a drone that runs away."""

import numpy as np

from flockopt.arrays import Array
from flockopt.live.backend import Telemetry
from flockopt.live.limits import Limits, is_silent, is_tracked

_USUAL_SAG = 0.45  # V; real flights show 0.47 to 1.04
_SAG_TIME = 3.0  # s of running motors, in which the sag is measured
_LEAST_BRAKING = 1.0  # m/s^2
_RUNAWAY_TIME = 0.3  # s; a glitch of the positioning system passes sooner


class BatteryMonitor:
    """Tells a battery that is empty from one that sags under load. `resting` is each one's voltage before take-off."""

    def __init__(self, limits: Limits, resting: Array, now: float) -> None:
        self._limits = limits
        self._resting = resting
        self._sag = np.zeros(len(resting))
        self._loaded_for = np.zeros(len(resting))
        self._fine_at = np.full(len(resting), now)

    def is_low(self, now: float, dt: float, telemetry: Telemetry, powered: Array) -> Array:
        limits = self._limits
        self._loaded_for += dt * powered
        measuring = powered & (self._loaded_for < _SAG_TIME)
        self._sag[measuring] = np.maximum(self._sag, self._resting - telemetry.battery)[measuring]
        low = np.maximum(limits.low_battery, telemetry.low_voltage) - np.maximum(self._sag - _USUAL_SAG, 0.0)
        self._fine_at[telemetry.battery >= np.maximum(low, limits.critical_battery)] = now
        return now - self._fine_at > limits.low_battery_time


class RunawayMonitor:
    """Finds the drones that fly much faster, sideways or up, than their recent orders can explain.

    An estimate that is late or lost proves nothing, so it never counts.
    """

    def __init__(self, limits: Limits, count: int, now: float) -> None:
        self._limits = limits
        self._explained = np.zeros(count)  # m/s
        self._fine_at = np.full(count, now)

    def is_running_away(self, now: float, dt: float, telemetry: Telemetry, ordered: Array) -> Array:
        limits = self._limits
        trusted = is_tracked(limits, telemetry) & ~is_silent(limits, telemetry)
        self._explained = np.maximum(self._explained - _LEAST_BRAKING * dt * trusted, np.linalg.norm(ordered, axis=1))
        speed = np.linalg.norm(np.maximum(telemetry.bodies.velocity, [-np.inf, -np.inf, 0.0]), axis=1)
        self._fine_at[~trusted | (speed < self._explained + limits.runaway_speed)] = now
        return now - self._fine_at > _RUNAWAY_TIME
