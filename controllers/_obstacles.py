"""The observation's obstacles and sensed drones as records, for the kernels."""

from typing import NamedTuple, Self

from flockopt.arrays import Array, Observation
from flockopt.kernel import by_address


@by_address
class Obstacles(NamedTuple):
    mask: Array
    shape: Array
    distance: Array
    normal: Array
    velocity: Array
    center: Array

    @classmethod
    def of(cls, obs: Observation) -> Self:
        return cls._make([obs[key] for key in _KEYS])


_KEYS = tuple(f"obstacle_{field}" for field in Obstacles._fields)


@by_address
class Neighbors(NamedTuple):
    mask: Array
    position: Array
    velocity: Array

    @classmethod
    def of(cls, obs: Observation) -> Self:
        return cls(obs["neighbor_mask"], obs["neighbor_position"], obs["neighbor_velocity"])
