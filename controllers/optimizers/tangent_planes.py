"""The planes with which a barrier takes the whole formation round a wide curve, under a planner or a filter.

Each is a normal (M, K, dim) and a limit (M, K) on the place less the drone's offset. A zero normal is padding.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.obstacles import Obstacles, sighted
from flockopt.controllers.optimizers.steering import OVERHEAD
from flockopt.kernel import Vec, add, dot, inlined, kernel, limit, load, norm, sub
from flockopt.patches import distance_from
from flockopt.team import Team

_LEASH = 0.1  # m; how far from the drone its planes may face, so that the reference cannot run round ahead of it
_SLIDE = 0.35  # the displacement, as a share of the radius of the curve, up to which sliding is smooth


class _Release(NamedTuple):
    dt: float
    patience: float  # s
    hull: float  # m; from an obstacle to its plane


class YieldingPlanes:
    """Tangent planes for a formation under a planner, which takes each drone round whatever they leave out.

    A rigid formation stalls at a wall or a gap, so only round obstacles wider than the formation get a plane. A drone
    that has held the team up for `patience` seconds drops its own until it is clear.
    """

    def __init__(self, team: Team, hull: float, patience: float) -> None:
        self._dim = team.dim
        self._law = _Release(team.dt, patience, hull)

    def start(self, count: int, rows: Array | None) -> None:
        if rows is None:
            self._strain = np.zeros(count)  # seconds of holding the team up
            self._released = np.zeros(count, bool)
        else:
            self._strain[rows] = 0.0
            self._released[rows] = False

    def planes(self, obs: Observation, reference: Array) -> tuple[Array, Array]:
        """The planes that face each drone's `reference`, (M, 3)."""
        shape = obs["obstacle_mask"].shape
        normals, limits = np.zeros((*shape, self._dim)), np.ones(shape)
        obstacles = Obstacles.of(obs)
        hull = self._law.hull
        _tangents(obstacles, obs["position"], obs["offset"], reference, hull, self._released, normals, limits)
        return normals, limits

    def watch(self, obs: Observation, reference: Array, displacement: Array) -> None:
        """Take note of how far each drone's barrier has pushed the team aside, in m."""
        _watch(displacement, reference, obs["position"], Obstacles.of(obs), self._law, self._strain, self._released)


@inlined
def _set_plane(outward: Vec, room: float, position: Vec, offset: Array, normal: Array, limits: Array, k: int) -> None:
    """The plane that lies `room` from `position`, against the direction `outward`."""
    if len(normal) == 2 and abs(outward[2]) >= OVERHEAD:
        return
    limits[k] = room
    for a in range(len(normal)):
        normal[a] = -outward[a]
        limits[k] -= outward[a] * (position[a] - offset[a])


@kernel
def _tangents(
    obstacles: Obstacles,
    positions: Array,
    offset: Array,
    reference: Array,
    hull: float,
    released: Array,
    normals: Array,
    limits: Array,
) -> None:
    for i in range(len(positions)):
        position = load(positions[i])
        anchor = add(position, limit(sub(load(reference[i]), position), _LEASH))
        for k in range(normals.shape[1]):
            if released[i] or not obstacles.mask[i, k]:
                continue
            patch = sighted(obstacles, i, k, position, 0.0)
            if patch.radius == 0 or patch.radius < 2 * norm(load(offset[i])):
                continue
            # Facing the reference rather than the drone keeps the drone's dynamics out of the loop.
            outward = distance_from(patch, anchor)[1]
            room = dot(outward, sub(position, patch.center)) - patch.radius - hull
            _set_plane(outward, room, position, offset[i], normals[i, k], limits[i], k)


@kernel
def _watch(
    displacement: Array,
    reference: Array,
    positions: Array,
    obstacles: Obstacles,
    law: _Release,
    strain: Array,
    released: Array,
) -> None:
    """A formation slides smoothly only round a curve that is wide compared with its displacement."""
    for i in range(len(displacement)):
        position = load(positions[i])
        senses = obstacles.mask[i, 0]
        if released[i]:
            caught_up = norm(sub(load(reference[i]), position)) < _LEASH
            clear = not senses or obstacles.distance[i, 0] > 3 * law.hull
            released[i] = not (caught_up and clear)
        elif senses and displacement[i] > _SLIDE * norm(sub(load(obstacles.center[i, 0]), position)):
            released[i] = strain[i] >= law.patience
            strain[i] = 0.0 if released[i] else strain[i] + law.dt
        else:
            strain[i] = max(strain[i] - law.dt / 4, 0.0)
