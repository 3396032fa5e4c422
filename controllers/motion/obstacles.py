"""The observation's obstacles and drones as records for the kernels, and the patch that a sighting shows."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.rows import arrays_of
from flockopt.kernel import ZERO, Vec, add, by_address, inlined, load
from flockopt.patches import Patch, told_patch
from flockopt.team import Team

_STILL_NOISE = 6.0  # standard deviations; a still obstacle shows a higher speed once in ten million sightings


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
        kept = getattr(obs, "records", {})
        if cls not in kept:
            kept[cls] = cls._make(arrays_of(obs, _KEYS))
        return kept[cls]

    def denoised(self, team: Team) -> Self:
        """With a velocity of exactly zero wherever the sensed one may be noise alone."""
        if not team.obstacle_noise:
            return self
        is_moving = (self.velocity**2).sum(axis=-1, keepdims=True) > (_STILL_NOISE * team.obstacle_noise) ** 2
        return self._replace(velocity=self.velocity * is_moving)


_KEYS = tuple(f"obstacle_{field}" for field in Obstacles._fields)


@by_address
class Neighbors(NamedTuple):
    mask: Array
    position: Array
    velocity: Array
    radius: Array

    @classmethod
    def of(cls, obs: Observation, radius: float = 0.0) -> Self:
        """`radius` is that of every drone, in a team that does not observe it."""
        kept = getattr(obs, "records", {})
        if (cls, radius) not in kept:
            mask, position, velocity = arrays_of(obs, ("neighbor_mask", "neighbor_position", "neighbor_velocity"))
            radii = obs["neighbor_radius"] if "neighbor_radius" in obs else _alike(mask.shape, radius)
            kept[cls, radius] = cls(mask, position, velocity, radii)
        return kept[cls, radius]


@lru_cache(maxsize=8)
def _alike(shape: tuple[int, ...], radius: float) -> Array:
    return np.full(shape, radius, np.float32)


class Surroundings(NamedTuple):
    """What one drone senses: row `row` of both records."""

    neighbors: Neighbors
    obstacles: Obstacles
    row: int


@inlined
def moves(obstacles: Obstacles, i: int, k: int) -> bool:
    """Whether slot k of row i holds a moving obstacle."""
    return obstacles.mask[i, k] != 0 and load(obstacles.velocity[i, k]) != ZERO


@inlined
def surface_point(obstacles: Obstacles, i: int, k: int, position: Vec) -> Vec:
    return add(position, load(obstacles.normal[i, k]), -obstacles.distance[i, k])


@inlined
def sighted(obstacles: Obstacles, i: int, k: int, position: Vec, unseen: float) -> Patch:
    """Row i's obstacle k: the least that it can be with an `unseen` of zero, and the most with `ENDLESS`."""
    nearest = surface_point(obstacles, i, k, position)
    normal = load(obstacles.normal[i, k])
    return told_patch(int(obstacles.shape[i, k]), load(obstacles.center[i, k]), nearest, normal, unseen)
