"""When the supervisor steps in."""

import math
from dataclasses import dataclass, fields
from numbers import Real

from flockopt.arrays import Array
from flockopt.errors import InputError
from flockopt.live.backend import Telemetry


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When the supervisor steps in. Seconds, metres and volts."""

    stale_command: float = 0.1
    """A drone whose last command is older holds its position."""
    longest_hold: float = 20.0
    """The team lands if a drone has had no command for so long."""
    link_silence: float = 0.3
    """A drone whose latest report is older has lost its link."""
    lost_variance: float = 5e-4
    """In m^2. The firmware's position variance is 2e-5 with fixes at 30 Hz, and passes this 0.7 s after the last."""
    low_battery: float = 3.2
    """In flight, for a battery that sags by 0.45 V at take-off. For one that sags more, it is that much lower."""
    critical_battery: float = 3.0
    """In flight, however much it sags. The firmware may switch off after 5 s below 3 V (pm_stm32f4.c)."""
    low_battery_time: float = 2.0
    """How long the voltage must stay low. It dips whenever a drone climbs."""
    battery_warning: float = 3.8
    """Before arming."""
    battery_to_arm: float = 3.7
    start_tolerance: float = 0.15
    """How far from its start a drone may stand."""
    heading_tolerance: float = 25.0
    """In degrees: how far astray a drone may go in the check of its heading. 180 skips that check."""
    coast_time: float = 2.5
    """A real drone whose radio dies comes down so many seconds of its velocity ahead. That must be in the geofence."""
    runaway_speed: float = 1.0
    """In m/s. A real drone that flies so much faster than it is told to has its motors stopped."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"the limit {field.name} must be a positive number, not {value!r}")


def is_silent(limits: Limits, telemetry: Telemetry) -> Array:
    return telemetry.silence > limits.link_silence


def is_tracked(limits: Limits, telemetry: Telemetry) -> Array:
    return telemetry.tracked & (telemetry.variance < limits.lost_variance)
