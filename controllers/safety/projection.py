"""Moving each drone's command to the nearest one within its limits."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.limits import Law, Limits, add_drone, add_obstacle, add_walls, settle
from flockopt.kernel import ZERO, kernel, limit, load, store, sub

_EXCUSED = 0.02  # m/s; a smaller violation is rounding at the margin, not an emergency


class Own(NamedTuple):
    position: Array
    velocity: Array
    active: Array


@kernel
def project(
    law: Law,
    wishes: Array,
    own: Own,
    neighbors: Neighbors,
    sensed: Obstacles,
    limits: Limits,
    safe: Array,
    infeasible: Array,
) -> None:
    for i in range(len(wishes)):
        position, velocity, wish = load(own.position[i]), load(own.velocity[i]), load(wishes[i])
        wish = limit((wish[0], wish[1], 0.0 if law.planar else wish[2]), law.top_speed)
        count = add_walls(law, limits, position, velocity)
        for k in range(sensed.mask.shape[1]):
            if sensed.mask[i, k]:
                count = add_obstacle(law, limits, count, sensed, i, k, position, velocity)
        for k in range(neighbors.mask.shape[1]):
            if neighbors.mask[i, k]:
                apart = sub(load(neighbors.position[i, k]), position)
                count = add_drone(law, limits, count, apart, velocity, load(neighbors.velocity[i, k]))
        infeasible[i] = settle(law, limits, count) > _EXCUSED and own.active[i] > 0
        store(safe[i], nearest(limits.normal, limits.used, count, ZERO if infeasible[i] else wish, law.top_speed)[1])
