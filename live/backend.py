"""What a live flight needs of the things that fly: real drones, or simulated ones."""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import ClassVar, NamedTuple

from flockopt.arrays import Array
from flockopt.envs.external import Bodies

DESCENT_SPEED = 0.3  # m/s, on average, in a landing


class Order(IntEnum):
    OFF = 0
    """Keep the motors off."""
    FLY = 1
    """Fly the velocity that goes with the order."""
    LAND = 2
    """Come straight down and stop the motors, with no further help from the ground."""


class Orders(NamedTuple):
    order: Array  # (N,) of `Order`
    velocity: Array  # (N, 3) in m/s


class Telemetry(NamedTuple):
    """The latest that is known of each drone. All but `bodies` are (N,)."""

    bodies: Bodies
    silence: Array  # s since it last reported
    tracked: Array  # whether it knows where it is
    battery: Array  # V


class Backend(ABC):
    """The drones of a live flight. No method but `connect` and `close` may block."""

    name: ClassVar[str]
    real: ClassVar[bool]
    """Whether the drones start on the floor, and bring their own noise and latency."""

    def connect(self) -> None:  # noqa: B027
        """Reach the drones and set them up, with their motors off."""

    def refusals(self) -> list[str]:
        """Why the drones themselves would refuse to fly. Called before arming, and may block."""
        return []

    def arm(self) -> None:  # noqa: B027
        """Let the motors turn."""

    @abstractmethod
    def send(self, orders: Orders) -> None:
        """Called once in every control step."""

    @abstractmethod
    def read(self) -> Telemetry:
        """The latest reports, without waiting for new ones."""

    @abstractmethod
    def stop_motors(self) -> None:
        """At once, wherever the drones are."""

    @abstractmethod
    def close(self) -> None:
        """Safe to call twice, and without `connect`."""
