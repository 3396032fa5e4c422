"""The observation's obstacles and drones as records for the kernels, and the solid that a sighting shows."""

from typing import NamedTuple, Self

from flockopt.arrays import Array, Observation
from flockopt.kernel import Vec, add, by_address, dot, inlined, load, sub
from flockopt.team import BOX, Team

_ENDLESS = 1e4  # m
_STILL_NOISE = 6.0  # standard deviations; a still obstacle shows a higher speed once in ten million sightings
_FACING = 1e-4  # a box's normal has at least this component along an axis on which one of its faces shows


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

    def denoised(self, team: Team) -> Self:
        """With a velocity of exactly zero wherever the sensed one may be noise alone."""
        if not team.obstacle_noise:
            return self
        moves = (self.velocity**2).sum(axis=-1, keepdims=True) > (_STILL_NOISE * team.obstacle_noise) ** 2
        return self._replace(velocity=self.velocity * moves)


_KEYS = tuple(f"obstacle_{field}" for field in Obstacles._fields)


@by_address
class Neighbors(NamedTuple):
    mask: Array
    position: Array
    velocity: Array

    @classmethod
    def of(cls, obs: Observation) -> Self:
        return cls(obs["neighbor_mask"], obs["neighbor_position"], obs["neighbor_velocity"])


class Surroundings(NamedTuple):
    """What one drone senses: row `row` of both records."""

    neighbors: Neighbors
    obstacles: Obstacles
    row: int


class Solid(NamedTuple):
    shape: int
    half_size: Vec  # of a sphere or a cylinder, the radius three times
    center: Vec
    velocity: Vec


@inlined
def shows_face(normal: float) -> bool:
    """Whether a box shows a face along an axis, given its normal's component there. Only then is its size known."""
    return abs(normal) > _FACING


@inlined
def inner_solid(obstacles: Obstacles, i: int, k: int, position: Vec) -> Solid:
    """The least that row i's obstacle k can be: the solid about its centre that reaches to its nearest point."""
    shape = int(obstacles.shape[i, k])
    normal = load(obstacles.normal[i, k])
    center = load(obstacles.center[i, k])
    nearest = add(sub(position, center), normal, -obstacles.distance[i, k])
    if shape == BOX:
        half_size = (abs(nearest[0]), abs(nearest[1]), abs(nearest[2]))
    else:
        radius = dot(nearest, normal)
        half_size = (radius, radius, radius)
    return Solid(shape, half_size, center, load(obstacles.velocity[i, k]))


@inlined
def outer_solid(obstacles: Obstacles, i: int, k: int, position: Vec) -> Solid:
    """The most that it can be. A box has no end along an axis on which none of its faces shows."""
    solid = inner_solid(obstacles, i, k, position)
    if solid.shape != BOX:
        return solid
    normal = load(obstacles.normal[i, k])
    half_size = (
        solid.half_size[0] if shows_face(normal[0]) else _ENDLESS,
        solid.half_size[1] if shows_face(normal[1]) else _ENDLESS,
        solid.half_size[2] if shows_face(normal[2]) else _ENDLESS,
    )
    return Solid(solid.shape, half_size, solid.center, solid.velocity)
