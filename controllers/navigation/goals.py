"""Inferring where a controller wants a drone, when it gives only a velocity."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.team import Team

_ASSUMED_GAIN = 3.0  # 1/s
_ALIGNED = 0.95  # the cosine within which a command points at the drone's own target
_INSISTENT = 1.0  # m; how far ahead the place is taken to be, at the least, under a command at full speed


def infer_goal(team: Team, obs: Observation, command: Array) -> tuple[Array, Array]:
    """The drone's own target if the command points there, and otherwise a place along the command."""
    free = np.arange(3) < team.dim
    position = obs["position"]
    seeing = (obs["target_count"] > 0)[:, None]
    drift = obs["target_center_velocity"] * free
    own = (obs["target_center"] + (obs["offset"] if team.problem == "consensus" else 0.0) - position) * free * seeing
    push = command * free - drift
    speed = np.linalg.norm(push, axis=1, keepdims=True)
    distance = np.linalg.norm(own, axis=1, keepdims=True)
    aligned = (push * own).sum(axis=1, keepdims=True) > _ALIGNED * speed * distance
    flat_out = np.linalg.norm(command, axis=1, keepdims=True) > 0.9 * team.max_speed
    ahead = np.maximum(speed / _ASSUMED_GAIN, flat_out * _INSISTENT * (speed > team.max_speed / 2))
    # In a formation a drone's own target is only a hint of its slot.
    at_own = aligned & (flat_out if team.problem == "consensus" else True)
    return position + np.where(at_own, own, push * np.minimum(ahead, 100.0) / np.maximum(speed, 1e-9)), drift
