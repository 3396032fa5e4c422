"""Leaving the way of moving obstacles that braking cannot keep a drone from."""

from flockopt.arrays import Array
from flockopt.controllers.motion.dodging import Dodger, dodge, fastest_approach, is_fast, safe_gap
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.motion.vectors import flyable
from flockopt.controllers.predictive.records import Own
from flockopt.kernel import ZERO, kernel, limit, load, norm, store


@kernel
def sidestep(
    each: Array, own: Own, neighbors: Neighbors, obstacles: Obstacles, was_infeasible: Array, heeded: Array
) -> None:
    """Make a dodge the preferred velocity of each drone that needs one, and take what it dodges out of `heeded`.

    The constraints of such an obstacle would have the drone flee before it instead. `each` has a row's `Dynamics`.
    """
    for i in range(len(heeded)):
        dynamics = each[i]
        around = Surroundings(neighbors, obstacles, i)
        oncoming = fastest_approach(around)
        if not (is_fast(dynamics, oncoming) or (was_infeasible[i] and oncoming != ZERO)):
            continue
        drone = Dodger(load(own.position[i]), load(own.velocity[i]), around)
        preferred = limit(flyable(dynamics.planar, load(own.preferred[i])), dynamics.top_speed)
        command, gap = dodge(dynamics, drone, preferred)
        store(own.preferred[i], command)
        for k in range(heeded.shape[1]):
            speed = norm(load(obstacles.velocity[i, k]))
            if speed >= dynamics.top_speed or (
                is_fast(dynamics, load(obstacles.velocity[i, k])) and gap >= safe_gap(dynamics)
            ):
                heeded[i, k] = 0
