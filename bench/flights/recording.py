"""Keeping every step of a flight.

Internal: `live` may use the names in `__all__`.
"""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs import FlockEnv, Mark, State
from flockopt.errors import InputError

__all__ = ["yaw_of"]

MAX_RECORDED_BYTES = 4 * 2**30


def yaw_of(orientation: Array) -> Array:
    """The angle from the world's x axis to the body's, seen from above, for quaternions xyzw along the last axis."""
    x, y, z, w = np.moveaxis(orientation, -1, 0)
    return np.arctan2(2 * (x * y + z * w), 1 - 2 * (y * y + z * z))


class Recording:
    """`arrays` has a row for each step: the fields of the `State` after it, `yaw`, and the controller's goal."""

    def __init__(self, env: FlockEnv) -> None:
        self._steps = env.max_steps
        sample = vars(env.state) | {"action": np.zeros(env.action_space.shape or (), np.float32)}
        sample["yaw"] = np.zeros(env.team.num_drones)
        rows = {name: np.asarray(row) for name, row in sample.items() if name != "marks"}
        size = self._steps * sum(row.nbytes for row in rows.values())
        if size > MAX_RECORDED_BYTES:
            raise InputError(
                f"recording this flight would take {size / 2**30:.1f} GiB, over the limit of "
                f"{MAX_RECORDED_BYTES // 2**30}; shorten it, or fly it without recording"
            )
        self.arrays = {name: np.zeros((self._steps, *row.shape), row.dtype) for name, row in rows.items()}

    def add(self, step: int, state: State, goal: Array | None) -> None:
        for name, row in vars(state).items():
            if name != "marks":
                self.arrays[name][step] = row
        self.arrays["yaw"][step] = yaw_of(state.orientation)
        if state.marks is not None and len(state.marks):
            self._room_for_marks(len(state.marks))[step, : len(state.marks)] = state.marks
        if goal is not None:
            if "goal" not in self.arrays:
                self.arrays["goal"] = np.full((self._steps, *goal.shape), np.nan, np.float32)
            self.arrays["goal"][step] = goal

    def _room_for_marks(self, count: int) -> Array:
        if "marks" not in self.arrays:
            self.arrays["marks"] = np.zeros((self._steps, count, len(Mark._fields)), np.float32)
        if (room := self.arrays["marks"].shape[1]) < count:
            self.arrays["marks"] = np.pad(self.arrays["marks"], ((0, 0), (0, count - room + room // 4), (0, 0)))
        return self.arrays["marks"]
