"""What a learned policy sees: one drone's row, as a fixed number of vectors relative to the drone.

Internal: `bench` may use the names in `__all__`.
"""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.kernel import ZERO, Vec, add, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.team import Team

__all__ = ["SIZE", "features"]


_VECTORS = 18
SIZE = 3 * _VECTORS
_NEAR_DRONE, _NEAR_OBSTACLE = 0.35, 0.5  # m; anything with a wider gap is left out
_MEMORY_TIME = 4.0  # s


def features(team: Team, obs: Observation, memory: Array, elapsed: float) -> Array:
    """(M, SIZE) float32. Stored policies depend on this layout: changing it needs a new policy format.

    `memory` (M, 3) is each drone's fading integral of its disagreement with its neighbours, moved
    on here by `elapsed` seconds.
    """
    position, linked = obs["position"], obs["link_mask"].astype(np.float32)
    seeing = (obs["target_count"] > 0)[:, None]
    error, theirs = (obs["target_center"] - position) * seeing, obs["link_to_target"]
    drift, extra = obs["target_center_velocity"], np.zeros((len(error), 2, 3), np.float32)
    if team.task == "allocate":  # agree on the price, weight times displacement, and meet the demand
        own, weights = obs["weight"][:, None, None], obs["link_weight"][..., None]
        apart = (own * error[:, None] - weights * theirs) / np.maximum(own, weights)
        error, drift, extra = obs["demand"] - position, obs["demand_velocity"], np.stack([error, drift], axis=1)
        theirs = obs["demand"][:, None] - obs["link_position"]
    else:
        apart = obs["link_position"] - obs["link_offset"] - (position - obs["offset"])[:, None]
    if team.task == "track":
        error = error + obs["offset"] * seeing
        theirs = theirs + obs["link_offset"] * theirs.any(axis=2, keepdims=True)
    elif team.task == "navigate":
        linked *= min(2 * team.cohesion, 1.0)
        extra[:, 0] = np.clip(position + error, obs["bounds_low"], obs["bounds_high"]) - position - error
    out = np.zeros((len(error), _VECTORS, 3), np.float32)
    _mission((error, obs["velocity"], drift), (linked, apart, theirs, obs["link_velocity"]), out)
    drones = (obs["neighbor_mask"], obs["neighbor_position"], obs["neighbor_velocity"])
    obstacles = (obs["obstacle_mask"], obs["obstacle_distance"], obs["obstacle_normal"], obs["obstacle_velocity"])
    _hazards(position, obs["velocity"], drones, obstacles, team.radius, out)
    memory += elapsed * (2 * out[:, 3] - memory / _MEMORY_TIME)
    memory[obs["time"] == 0] = 0.0
    out[:, 15], out[:, 16:] = memory, np.clip(extra, -2.5, 2.5)
    if team.planar:
        out[..., 2] = 0.0
    return out.reshape(-1, SIZE)


@kernel
def _mission(own: tuple[Array, Array, Array], links: tuple[Array, Array, Array, Array], out: Array) -> None:
    """Vectors 0 to 6: the drone's error and motion, and its neighbours' means."""
    for i, row in enumerate(out):
        apart, theirs, pace, count = ZERO, ZERO, ZERO, 0
        for k, weight in enumerate(links[0][i]):
            apart, theirs = add(apart, load(links[1][i, k]), weight), add(theirs, load(links[2][i, k]), weight)
            pace, count = add(pace, load(links[3][i, k]), weight), count + (weight > 0)
        apart, theirs, pace = (
            scale(apart, 1 / max(count, 1)),
            scale(theirs, 1 / max(count, 1)),
            scale(pace, 1 / max(count, 1)),
        )
        # The disagreement comes twice: to scale, and magnified where centimetres matter.
        errors = (limit(load(own[0][i]), 2.5), limit(theirs, 2.5), limit(apart, 2.5), limit(scale(apart, 10.0), 1.0))
        for k, vector in enumerate((*errors, load(own[1][i]), load(own[2][i]), pace)):
            store(row[k], vector)


@inlined
def _hazard(out: Array, closeness: float, toward: Vec, closing: Vec) -> None:
    strength = 2 * max(closeness, 0.0) ** 2
    store(out[0], scale(toward, strength))
    store(out[1], scale(closing, strength))


@kernel
def _hazards(
    positions: Array,
    velocities: Array,
    drones: tuple[Array, Array, Array],
    obstacles: tuple[Array, Array, Array, Array],
    radius: float,
    out: Array,
) -> None:
    """Vectors 7 to 14: the two nearest drones and obstacles, fading with distance."""
    for i, row in enumerate(out):
        position, velocity = load(positions[i]), load(velocities[i])
        for k in range(2):
            if drones[0][i, k]:
                toward = sub(load(drones[1][i, k]), position)
                distance = max(norm(toward), 1e-6)
                closeness = 1 - (distance - 2 * radius) / _NEAR_DRONE
                _hazard(row[7 + 2 * k :], closeness, scale(toward, 1 / distance), sub(velocity, load(drones[2][i, k])))
            if obstacles[0][i, k]:
                closeness = 1 - (obstacles[1][i, k] - radius) / _NEAR_OBSTACLE
                toward = scale(load(obstacles[2][i, k]), -1.0)
                _hazard(row[11 + 2 * k :], closeness, toward, sub(velocity, load(obstacles[3][i, k])))
