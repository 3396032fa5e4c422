"""The compiled engine: Bullet's semi-implicit rigid-body step, for many worlds at once."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics import simd
from flockopt.envs.physics.contacts import detect, separate
from flockopt.envs.physics.engine import Engine
from flockopt.envs.physics.forces import actuate
from flockopt.envs.physics.rigid import step_bodies
from flockopt.envs.records import (
    PHYSICS_DT,
    SUBSTEPS,
    SimState,
)
from flockopt.kernel import (
    inlined,
    kernel,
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
                    separate(sim, w, (substep + 1) * PHYSICS_DT)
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
