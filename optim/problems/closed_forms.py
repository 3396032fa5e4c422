"""The exact solution of each task, for one team.

Environments score against it and the `central` controller flies it. Every function writes
each active drone's optimal place into its row of `places`.

Internal: `controllers` and `envs` may use the names in `__all__`.
"""

from flockopt.arrays import Array
from flockopt.kernel import ZERO, add, clamp, inlined, load, scale, store, sub

__all__ = ["allocate_places", "navigate_places", "track_places"]


@inlined
def track_places(goal: Array, counted: Array, offset: Array, places: Array) -> int:
    """The formation on the mean of the counted goals. Returns how many there were."""
    total = ZERO
    count = 0
    for i in range(len(goal)):
        if counted[i]:
            total = add(total, load(goal[i]))
            count = count + 1
    if count:
        for i in range(len(goal)):
            store(places[i], add(load(offset[i]), total, 1.0 / count))
    return count


@inlined
def navigate_places(
    goal: Array, offset: Array, links: Array, cohesion: float, low: Array, high: Array, places: Array
) -> None:
    """Projected Gauss-Seidel on attraction plus cohesion, warm-started from `places`."""
    for _ in range(20_000 if cohesion > 0 else 1):
        residual = 0.0
        for i in range(len(goal)):
            pull = load(goal[i])
            stiffness = 1.0
            for j in links[i]:
                if j >= 0 and cohesion > 0:
                    pull = add(pull, add(sub(load(places[j]), load(offset[j])), load(offset[i])), cohesion)
                    stiffness += cohesion
            for axis in range(3):
                place = clamp(pull[axis] / stiffness, low[axis], high[axis])
                residual = max(residual, stiffness * abs(place - places[i, axis]))
                places[i, axis] = place
        if residual < 1e-8:
            break


@inlined
def allocate_places(goal: Array, demand: Array, weight: Array, active: Array, places: Array) -> None:
    """Share the gap between demand and goals in inverse proportion to the weights."""
    shortfall = ZERO
    softness = 0.0
    for i in range(len(goal)):
        if active[i]:
            shortfall = add(shortfall, sub(load(demand[i]), load(goal[i])))
            softness += 1.0 / weight[i]
    for i in range(len(goal)):
        if active[i]:
            store(places[i], add(load(goal[i]), scale(shortfall, 1.0 / (weight[i] * softness))))
