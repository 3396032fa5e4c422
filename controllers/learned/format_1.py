"""Policies of format 1: a perceptron on a fixed number of vectors, relative to the drone.

Internal: `bench` may use the names in `__all__`.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.kernel import ZERO, Vec, add, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.team import Team

__all__ = ["SIZE", "features"]


# Where each group begins among a drone's vectors, after its own error.
_DISAGREEMENT = 3
_DRONES = 7
_OBSTACLES = 11
_MEMORY = 15
_TASK = 16
_VECTORS = 18
SIZE = 3 * _VECTORS
_NEAR_DRONE = 0.35  # m; anything with a wider gap is left out
_NEAR_OBSTACLE = 0.5
_MEMORY_TIME = 4.0  # s


class _Links(NamedTuple):
    """What a drone has heard from each graph neighbour."""

    weight: Array
    disagreement: Array
    error: Array
    velocity: Array


def perceptron(arrays: dict[str, Array], rows: Array, ppo: bool) -> Array:
    """The action's mean: hard tanh between PPO's layers, and ReLU between SAC's."""
    for k in range(max(len(arrays) // 2, 1)):
        rows = rows if k == 0 else np.clip(rows, -1, 1) if ppo else np.maximum(rows, 0)
        rows = rows @ arrays[f"weights_{k}"] + arrays[f"biases_{k}"]
    return rows


def features(team: Team, obs: Observation, memory: Array, elapsed: float) -> Array:
    """(M, SIZE) float32. Stored policies depend on this layout.

    `memory` (M, 3) is each drone's fading integral of its disagreement with its neighbours, moved
    on here by `elapsed` seconds.
    """
    position = obs["position"]
    linked = obs["link_mask"].astype(np.float32)
    seeing = (obs["target_count"] > 0)[:, None]
    error = (obs["target_center"] - position) * seeing
    theirs = obs["link_to_target"]
    drift = obs["target_center_velocity"]
    extra = np.zeros((len(error), 2, 3), np.float32)
    if team.problem == "allocation":  # agree on the price, weight times displacement, and meet the demand
        own = obs["weight"][:, None, None]
        weights = obs["link_weight"][..., None]
        apart = (own * error[:, None] - weights * theirs) / np.maximum(own, weights)
        error, drift, extra = obs["demand"] - position, obs["demand_velocity"], np.stack([error, drift], axis=1)
        theirs = obs["demand"][:, None] - obs["link_position"]
    else:
        apart = obs["link_position"] - obs["link_offset"] - (position - obs["offset"])[:, None]
    if team.problem == "consensus":
        error = error + obs["offset"] * seeing
        theirs = theirs + obs["link_offset"] * theirs.any(axis=2, keepdims=True)
    elif team.problem == "coupled":
        linked *= min(2 * team.cohesion, 1.0)
        extra[:, 0] = np.clip(position + error, obs["bounds_low"], obs["bounds_high"]) - position - error
    out = np.zeros((len(error), _VECTORS, 3), np.float32)
    _tracking(error, obs["velocity"], drift, _Links(linked, apart, theirs, obs["link_velocity"]), out)
    _hazards(position, obs["velocity"], Neighbors.of(obs), Obstacles.of(obs), team.radius, out)
    memory += elapsed * (2 * out[:, _DISAGREEMENT] - memory / _MEMORY_TIME)
    memory[obs["time"] == 0] = 0.0
    out[:, _MEMORY] = memory
    out[:, _TASK:] = np.clip(extra, -2.5, 2.5)
    if team.planar:
        out[..., 2] = 0.0
    return out.reshape(-1, SIZE)


@kernel
def _tracking(errors: Array, velocities: Array, target_velocities: Array, links: _Links, out: Array) -> None:
    """The vectors before `_DRONES`: the drone's error and motion, and its neighbours' means."""
    for i, row in enumerate(out):
        apart = ZERO
        theirs = ZERO
        their_velocity = ZERO
        count = 0
        for k, weight in enumerate(links.weight[i]):
            apart = add(apart, load(links.disagreement[i, k]), weight)
            theirs = add(theirs, load(links.error[i, k]), weight)
            their_velocity = add(their_velocity, load(links.velocity[i, k]), weight)
            count = count + (weight > 0)
        share = 1 / max(count, 1)
        apart = scale(apart, share)
        theirs = scale(theirs, share)
        their_velocity = scale(their_velocity, share)
        # The disagreement comes twice: to scale, and magnified where centimetres matter.
        misses = (limit(load(errors[i]), 2.5), limit(theirs, 2.5), limit(apart, 2.5), limit(scale(apart, 10.0), 1.0))
        for k, vector in enumerate((*misses, load(velocities[i]), load(target_velocities[i]), their_velocity)):
            store(row[k], vector)


@inlined
def _hazard(out: Array, closeness: float, toward: Vec, closing: Vec) -> None:
    strength = 2 * max(closeness, 0.0) ** 2
    store(out[0], scale(toward, strength))
    store(out[1], scale(closing, strength))


@kernel
def _hazards(
    positions: Array, velocities: Array, drones: Neighbors, obstacles: Obstacles, radius: float, out: Array
) -> None:
    """The two nearest drones and obstacles, fading with distance."""
    for i, row in enumerate(out):
        position = load(positions[i])
        velocity = load(velocities[i])
        for k in range(2):
            if drones.mask[i, k]:
                toward = sub(load(drones.position[i, k]), position)
                closing = sub(velocity, load(drones.velocity[i, k]))
                distance = max(norm(toward), 1e-6)
                closeness = 1 - (distance - 2 * radius) / _NEAR_DRONE
                _hazard(row[_DRONES + 2 * k :], closeness, scale(toward, 1 / distance), closing)
            if obstacles.mask[i, k]:
                closeness = 1 - (obstacles.distance[i, k] - radius) / _NEAR_OBSTACLE
                toward = scale(load(obstacles.normal[i, k]), -1.0)
                _hazard(row[_OBSTACLES + 2 * k :], closeness, toward, sub(velocity, load(obstacles.velocity[i, k])))
