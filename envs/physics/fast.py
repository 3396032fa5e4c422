"""The compiled engine: Bullet's semi-implicit rigid-body step, for many worlds at once."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics import simd
from flockopt.envs.physics.contacts import detect, drone_gap, obstacle_gap
from flockopt.envs.physics.engine import Engine
from flockopt.envs.physics.forces import actuate
from flockopt.envs.physics.rigid import step_bodies
from flockopt.envs.records import (
    NEIGHBOR_SLOTS,
    PATH_VELOCITY,
    PHYSICS_DT,
    SUBSTEPS,
    VELOCITY,
    SimState,
)
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    dot,
    inlined,
    kernel,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
    vector_kernel,
)


class FastEngine(Engine):
    threaded = True

    def advance(self, worlds: Array) -> None:
        riders = np.empty((len(worlds) * self.sim.body.shape[1], 2), np.int32)
        _advance(self.sim, worlds, np.empty(simd.SIZE), riders, self.firmware)

    def integrate(self, w: int) -> None:
        """One physics step under `sim.wrench`."""
        _integrate(self.sim, w)


@kernel
def _integrate(sim: SimState, w: int) -> None:
    step_bodies(sim, w)


@vector_kernel
def _advance(sim: SimState, worlds: Array, block: Array, riders: Array, firmware: bool | None) -> None:
    for w in worlds:
        if firmware is not None or not _suits_lanes(sim, w):
            for substep in range(SUBSTEPS):
                actuate(sim, w, substep, firmware)
                step_bodies(sim, w)
                detect(sim, w, substep + 1)
                if sim.collisions[w]:
                    _separate(sim, w, (substep + 1) * PHYSICS_DT)
    if firmware is None:
        for airframe in range(sim.params.airframes):
            count = _list_riders(sim, worlds, airframe, riders)
            for first in range(0, count, simd.WIDTH):
                simd.fly(sim, riders[first:], min(count - first, simd.WIDTH), block)


@inlined
def _suits_lanes(sim: SimState, w: int) -> bool:
    return sim.calm[w] and not sim.params.downwash


@inlined
def _list_riders(sim: SimState, worlds: Array, airframe: int, riders: Array) -> int:
    """Write the (world, drone) pairs of one listed airframe that may fly in the vector lanes, and count them."""
    count = 0
    for w in worlds:
        i = airframe
        while i < sim.body.shape[1] and _suits_lanes(sim, w):
            riders[count, 0] = w
            riders[count, 1] = i
            count += 1
            i += sim.params.airframes
    return count


@inlined
def _push(body: Array, normal: Vec, depth: float, surface_velocity: Vec) -> None:
    velocity = load(body, VELOCITY)
    store(body, add(load(body), normal, depth))
    store(body, add(velocity, normal, max(dot(sub(surface_velocity, velocity), normal), 0.0)), VELOCITY)


@subroutine
def _separate(sim: SimState, w: int, elapsed: float) -> None:
    """Resolve overlaps as inelastic, frictionless contacts."""
    body = sim.body[w]
    for i in range(len(body)):
        for slot, j in enumerate(sim.near[w, i]):
            if slot < NEIGHBOR_SLOTS and j > i and norm(sub(load(body[i]), load(body[j]))) < 2 * sim.params.radius:
                gap, normal = drone_gap(load(body[i]), load(body[j]), sim.params.radius)
                shared = scale(add(load(body[i], VELOCITY), load(body[j], VELOCITY)), 0.5)
                _push(body[i], normal, -gap / 2, shared)
                _push(body[j], scale(normal, -1.0), -gap / 2, shared)
            elif slot >= NEIGHBOR_SLOTS and j >= 0:
                obstacle = sim.obstacle[w, j]
                gap, normal = obstacle_gap(sim, w, j, load(body[i]), elapsed)
                if gap < 0:
                    _push(body[i], normal, -gap, load(obstacle, PATH_VELOCITY))
        if body[i, 2] < sim.params.radius:
            _push(body[i], (0.0, 0.0, 1.0), sim.params.radius - body[i, 2], ZERO)
