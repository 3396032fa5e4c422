"""The ground truth, as users get it."""

from dataclasses import dataclass
from typing import Any

from flockopt.arrays import Array


@dataclass(frozen=True)
class State:
    """A copy of the ground truth. In a vector environment every field has a leading world axis.

    `time` is in seconds, and the rest in metres, m/s and rad/s. `optimal_position` is NaN for a task with no
    known optimum. Only a single environment's `state` lists any `marks`.
    """

    time: Any
    position: Array  # (N, 3)
    velocity: Array  # (N, 3)
    orientation: Array  # (N, 4) quaternion xyzw
    angular_velocity: Array  # (N, 3) in the world frame
    target_position: Array  # (K, 3)
    target_velocity: Array  # (K, 3)
    obstacle_position: Array  # (M, 3)
    optimal_position: Array  # (N, 3)
    active: Array  # (N,)
    links: Array  # (N, D) whom each drone hears; -1 where empty
    target_present: Array | None = None  # (K,) False before a target comes and after it has gone
    marks: Array | None = None  # (L, 8) what the task draws, a `Mark` in each row
    action: Array | None = None  # (N, A) as it was sent in the last step; zero after a reset
    body_pose: Array | None = None  # (B, 7) position and quaternion of each link added to PyBullet; NaN once removed
