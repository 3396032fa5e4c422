"""Flying in real time with one process for each drone: in the simulator, on stand-ins, or on real Crazyflies."""

from flockopt.live.clock import Clock, LockstepClock
from flockopt.live.crazyflies import Crazyflies
from flockopt.live.flight import LiveFlight
from flockopt.live.limits import Limits
from flockopt.live.onboard import Fault
from flockopt.live.stand_in import StandIns
from flockopt.live.station import PreflightError
from flockopt.live.udp import UdpLink

__all__ = [
    "Clock",
    "Crazyflies",
    "Fault",
    "Limits",
    "LiveFlight",
    "LockstepClock",
    "PreflightError",
    "StandIns",
    "UdpLink",
]
