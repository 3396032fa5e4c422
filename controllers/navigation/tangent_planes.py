"""The planes behind which the barrier controllers keep their reference, and when a drone lets go of them."""

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles
from flockopt.kernel import add, dot, kernel, limit, load, norm, scale, sub
from flockopt.team import BOX, SPHERE

_LEASH = 0.1  # m; how far from the drone its planes may face, so that the reference cannot run round ahead of it
_SLIDE = 0.35  # the displacement, as a share of the radius of the curve, up to which sliding is smooth
_NOTICEABLE = 0.02  # m of displacement
_LET_GO = 3.0  # s; the least time for which a drone drops its barrier
_STALL_SPEED = 0.02  # m/s; or a quarter of the speed of the drone's own target, if that is more


@kernel
def tangent_planes(
    obstacles: Obstacles,
    positions: Array,
    offset: Array,
    motion: Array,
    keep_off: float,
    strain: Array,
    normals: Array,
    limits: Array,
) -> None:
    for i in range(len(positions)):
        position = load(positions[i])
        anchor = add(position, limit(sub(load(motion[i, 0]), position), _LEASH))
        for k in range(normals.shape[1]):
            if not obstacles.mask[i, k] or strain[i] < 0:
                continue
            outward, center = load(obstacles.normal[i, k]), load(obstacles.center[i, k])
            touch = add(position, outward, -obstacles.distance[i, k])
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


@kernel
def watch_strain(
    held: Array,
    motion: Array,
    positions: Array,
    drift: Array,
    obstacles: Obstacles,
    law: tuple[float, float, float],
    strain: Array,
) -> None:
    """`held` is how far each drone's barrier displaces the team."""
    dt, patience, keep_off = law
    for i in range(len(held)):
        position = load(positions[i])
        if strain[i] < 0:
            caught_up = norm(sub(load(motion[i, 0]), position)) < _LEASH
            clear = not obstacles.mask[i, 0] or obstacles.distance[i, 0] > 3 * keep_off
            strain[i] = 0.0 if caught_up and clear and strain[i] < -_LET_GO else strain[i] - dt
            continue
        # A formation slides smoothly only round a curve that is wide compared with its displacement.
        curve = norm(sub(load(obstacles.center[i, 0]), position)) if obstacles.shape[i, 0] != BOX else 2 * keep_off
        stalled = held[i] > _NOTICEABLE and norm(load(motion[i, 1])) < max(_STALL_SPEED, norm(load(drift[i])) / 4)
        if obstacles.mask[i, 0] and (stalled or held[i] > _SLIDE * curve):
            strain[i] = strain[i] + dt if strain[i] < patience else -dt
        else:
            strain[i] = max(strain[i] - dt / 4, 0.0)
