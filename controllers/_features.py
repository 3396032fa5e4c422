"""What a learned policy sees: one drone's row, made relative to the drone and of a fixed length."""

import numpy as np

from flockopt._kernel import ZERO, Vec, add, kernel, limit, load, norm, scale, store, sub
from flockopt._team import Team
from flockopt._types import Array, Observation

SIZE = 53
_NEAR = 0.6  # m; a drone or obstacle with a wider gap is left out


def features(team: Team, obs: Observation) -> Array:
    """(M, SIZE) float32. Stored policies depend on this layout: changing it needs a new policy format."""
    goal = obs["target_center"]
    if team.task == "track":
        goal = goal + obs["offset"]
    elif team.task == "navigate":
        goal = np.clip(goal, obs["bounds_low"], obs["bounds_high"])
    out = np.zeros((len(goal), SIZE), np.float32)
    own = (obs["position"], obs["velocity"], obs["offset"], goal, obs["target_center_velocity"], obs["target_count"])
    links = (obs["link_mask"], obs["link_position"], obs["link_velocity"], obs["link_offset"])
    drones = (obs["neighbor_mask"], obs["neighbor_position"], obs["neighbor_velocity"])
    obstacles = (obs["obstacle_mask"], obs["obstacle_distance"], obs["obstacle_normal"], obs["obstacle_velocity"])
    coupling = 1.0 if team.task != "navigate" else min(2 * team.cohesion, 1.0)
    _features(own, links, drones, obstacles, coupling, team.radius, out)
    if team.task == "allocate":
        out[:, 45:48] = np.clip(obs["demand"] - obs["position"], -3, 3)
        out[:, 48:51] = obs["demand_velocity"]
        out[:, 51] = np.minimum(1 / obs["weight"], 3)
    out[:, 52] = coupling
    if team.planar:
        out[:, 2:51:3] = 0.0
    return out


@kernel
def _hazard(out: Array, at: int, gap: float, toward: Vec, closing: Vec) -> None:
    nearness = max(1 - gap / _NEAR, 0.0) ** 2
    store(out, scale(toward, 2 * nearness), at)
    store(out, scale(closing, 2 * nearness), at + 3)


@kernel
def _features(
    own: tuple[Array, Array, Array, Array, Array, Array],
    links: tuple[Array, Array, Array, Array],
    drones: tuple[Array, Array, Array],
    obstacles: tuple[Array, Array, Array, Array],
    coupling: float,
    radius: float,
    out: Array,
) -> None:
    for i, row in enumerate(out):
        position, velocity = load(own[0][i]), load(own[1][i])
        error = sub(load(own[3][i]), position) if own[5][i] > 0 else ZERO
        apart, pace, count = ZERO, ZERO, 0
        for k in range(links[0].shape[1]):
            if links[0][i, k]:
                apart = add(apart, sub(sub(load(links[1][i, k]), load(links[3][i, k])), sub(position, load(own[2][i]))))
                pace, count = add(pace, load(links[2][i, k])), count + 1
        apart, pace = scale(apart, coupling / max(count, 1)), scale(pace, coupling / max(count, 1))
        # Each distance comes twice: to scale, and magnified where centimetres matter.
        vectors = (limit(error, 2.5), limit(scale(error, 5.0), 1.0), limit(apart, 2.5), limit(scale(apart, 10.0), 1.5), velocity, load(own[4][i]), pace)
        for k, vector in enumerate(vectors):
            store(row, vector, 3 * k)
        for k in range(2):
            if drones[0][i, k]:
                toward = sub(load(drones[1][i, k]), position)
                distance = max(norm(toward), 1e-6)
                _hazard(row, 21 + 6 * k, distance - 2 * radius, scale(toward, 1 / distance), sub(velocity, load(drones[2][i, k])))
            if obstacles[0][i, k]:
                toward = scale(load(obstacles[2][i, k]), -1.0)
                _hazard(row, 33 + 6 * k, obstacles[1][i, k] - radius, toward, sub(velocity, load(obstacles[3][i, k])))
