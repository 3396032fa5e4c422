"""What a live flight needs of the things that fly: real drones, or simulated ones."""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import ClassVar, NamedTuple

from flockopt.arrays import Array
from flockopt.envs import Contact
from flockopt.envs.external import Bodies

_LANDING_PEAK = 0.45  # m/s, which is gentle wherever the floor turns out to be
_PEAK_OVER_MEAN = 35 / 16  # of the speed along the firmware's polynomial of degree 7 (planner.c)
_SHORTEST_LANDING = 2.5  # s
LANDING_DEPTH = 0.3  # m; how far below the floor a drone aims that lands by itself, since its estimate drifts
LANDING_REPEATS = 2.0  # s for which that order is repeated. By then it has come through, or the motors have stopped


def landing_time(height: float) -> float:
    """The seconds that a drone takes to land by itself. They outlast the repeats, so none can restart its motors."""
    return max(_PEAK_OVER_MEAN * (height + LANDING_DEPTH) / _LANDING_PEAK, _SHORTEST_LANDING)


class Order(IntEnum):
    OFF = 0
    """Keep the motors off."""
    FLY = 1
    """Fly the velocity that goes with the order."""
    LAND = 2
    """Come down and stop the motors within `landing_time`, with no further help from the ground."""
    STOP = 3
    """Stop the motors for good, wherever the drone is."""


class Orders(NamedTuple):
    order: Array  # (N,) of `Order`
    velocity: Array  # (N, 3) in m/s
    yaw_rate: Array  # (N,) in rad/s
    time: float = 0.0  # s on the scenario's clock, which starts when the agents take over


class Telemetry(NamedTuple):
    """The latest that is known of each drone. All but `bodies` are (N,), or one value for all."""

    bodies: Bodies
    silence: Array  # s since the moment that its last report describes
    tracked: Array  # whether the positioning system sees it
    battery: Array  # V
    variance: Array | float = 0.0  # m^2; the largest of its position estimate's
    low_voltage: Array | float = 0.0  # V at which its own firmware calls the battery low
    crashed: Array | bool = False  # whether its firmware has stopped the motors, or says that it has tumbled
    knows_heading: Array | bool = True  # whether anything measures which way it faces


class Backend(ABC):
    """The drones of a live flight. The supervisor's loop calls `send`, `read` and `stop_motors`: none may block."""

    name: ClassVar[str]
    real: ClassVar[bool]
    """Whether the drones start on the floor, and bring their own noise and latency."""

    def connect(self) -> None:  # noqa: B027
        """Reach the drones and set them up, with their motors off."""

    def refusals(self) -> list[str]:
        """Why the drones themselves would refuse to fly."""
        return []

    def arm(self) -> None:  # noqa: B027
        """Ask them to let their motors turn."""

    def unarmed(self) -> list[int]:
        """The drones that have yet to confirm that."""
        return []

    @abstractmethod
    def send(self, orders: Orders) -> None:
        """Called once in every control step."""

    @abstractmethod
    def read(self) -> Telemetry:
        """The latest reports, without waiting for new ones."""

    @abstractmethod
    def stop_motors(self) -> None:
        """At once, wherever the drones are."""

    def contacts(self) -> list[Contact]:
        """What the drones have truly hit, where they are simulated and that is known."""
        return []

    @abstractmethod
    def close(self) -> None:
        """Safe to call twice, and without `connect`."""
