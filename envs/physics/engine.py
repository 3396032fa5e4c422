"""What a physics engine must do, and how one is chosen by name.

Internal: `scripts` may use the names in `__all__`.
"""

import importlib
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from flockopt.arrays import Array
from flockopt.envs.airframe import response
from flockopt.envs.records import SimState
from flockopt.errors import InputError, plain_name, unknown
from flockopt.geometry.scene import Scene

if TYPE_CHECKING:
    from flockopt.envs.scenarios.schema import Drones

__all__ = ["ENGINES"]


ENGINES = {"pybullet": "bullet:BulletEngine", "fast": "fast:FastEngine", "gym-pybullet-drones": "aviary:AviaryEngine"}


class Engine(ABC):
    """Moves `sim.body` under `sim.command` and `sim.onboard`, and runs contact detection after every physics step.

    A deep copy or a pickle of an engine flies on from the same state, or raises `InputError`.
    """

    bytes_per_world = 0
    """Memory that the engine needs for each world, beside the batch's arrays."""
    threaded = False
    """Whether `advance` may run on several threads at once, for different worlds."""

    def __init__(self, sim: SimState) -> None:
        self.sim = sim
        self.added: dict[int, Any] = {}
        """The `AddedBodies` of each world whose PyBullet client has been handed out."""
        self.firmware = sim.params.firmware or None
        """True for the firmware's cascade. None has a type of its own, so a kernel is compiled with one autopilot."""

    @classmethod
    def responses(cls, drones: "Drones", planar: bool) -> list[dict[str, float]]:
        """For each listed airframe, the fields of `Team` that say how it answers a command on this engine."""
        return [
            response(airframe, drones.variation, planar, drones.autopilot == "firmware")
            for airframe in drones.quadrotors
        ]

    def reset(self, w: int, scene: Scene) -> None:  # noqa: B027
        """Take over the bodies that `sim` now holds for world `w`, and its `scene`."""

    def open(self, w: int) -> int:
        """The id of world `w`'s PyBullet client."""
        raise InputError("pybullet_client and Task.build need physics='pybullet'")

    def use(self, sim: SimState) -> None:
        """Go on with the successor of `sim`, whose scene has grown."""
        self.sim = sim

    @abstractmethod
    def advance(self, worlds: Array) -> None:
        """Fly one control step."""

    def close(self) -> None:  # noqa: B027
        """Free what the engine holds. Safe to call twice."""


def engine_class(name: str) -> type[Engine]:
    if plain_name(name) not in ENGINES:
        raise InputError(unknown("physics", name, ENGINES))
    module, attribute = ENGINES[plain_name(name)].split(":")
    return getattr(importlib.import_module(f"flockopt.envs.physics.{module}"), attribute)
