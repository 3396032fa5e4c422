"""The planes behind which the barrier controllers keep their reference, and when a drone lets go of them."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles
from flockopt.kernel import add, dot, kernel, limit, load, norm, scale, sub
from flockopt.team import BOX, SPHERE

_LEASH = 0.1  # m; how far from the drone its planes may face, so that the reference cannot run round ahead of it
_SLIDE = 0.35  # the displacement, as a share of the radius of the curve, up to which sliding is smooth


@kernel
def tangent_planes(
    obstacles: Obstacles,
    positions: Array,
    offset: Array,
    motion: Array,
    keep_off: float,
    planned: bool,
    strain: Array,
    normals: Array,
    limits: Array,
) -> None:
    """A plane for each sensed obstacle or, if the drone is `planned`, for each that a formation can slide round.

    That is a round one wider than the formation. The planner takes each drone round the others.
    """
    for i in range(len(positions)):
        position = load(positions[i])
        anchor = add(position, limit(sub(load(motion[i, 0]), position), _LEASH))
        for k in range(normals.shape[1]):
            if not obstacles.mask[i, k] or strain[i] < 0:
                continue
            outward, center = load(obstacles.normal[i, k]), load(obstacles.center[i, k])
            touch = add(position, outward, -obstacles.distance[i, k])
            if planned and (obstacles.shape[i, k] == BOX or norm(sub(touch, center)) < 2 * norm(load(offset[i]))):
                continue
            if obstacles.shape[i, k] != BOX:
                # Facing the reference rather than the drone keeps the drone's dynamics out of the loop.
                x, y, z = sub(anchor, center)
                away = (x, y, z if obstacles.shape[i, k] == SPHERE else 0.0)
                outward = scale(away, 1 / max(norm(away), 1e-9))
                touch = add(center, outward, norm(sub(touch, center)))
            if normals.shape[2] == 3 or abs(outward[2]) < 0.95:  # overhead, there is no way out in the plane
                limits[i, k] = dot(outward, sub(position, touch)) - keep_off
                for a in range(normals.shape[2]):
                    normals[i, k, a] = -outward[a]
                    limits[i, k] -= outward[a] * (position[a] - offset[i, a])


class Release(NamedTuple):
    dt: float
    patience: float  # s
    keep_off: float  # m; from an obstacle to its plane


@kernel
def watch_strain(
    held: Array, motion: Array, positions: Array, obstacles: Obstacles, law: Release, strain: Array
) -> None:
    """Let go of the planes of a drone whose barrier displaces the team by too much, `held`, until it is clear again.

    A formation slides smoothly only round a curve that is wide compared with its displacement. Anything
    tighter is the planner's to get each drone round.
    """
    for i in range(len(held)):
        position = load(positions[i])
        if strain[i] < 0:
            caught_up = norm(sub(load(motion[i, 0]), position)) < _LEASH
            if caught_up and (not obstacles.mask[i, 0] or obstacles.distance[i, 0] > 3 * law.keep_off):
                strain[i] = 0.0
            continue
        curve = norm(sub(load(obstacles.center[i, 0]), position))
        if obstacles.mask[i, 0] and held[i] > _SLIDE * curve:
            strain[i] = strain[i] + law.dt if strain[i] < law.patience else -1.0
        else:
            strain[i] = max(strain[i] - law.dt / 4, 0.0)
