"""Keeping every step of a flight.

Internal: `live` may use the names in `__all__`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flockopt.arrays import Array
from flockopt.envs import FlockEnv, Mark, State
from flockopt.errors import InputError
from flockopt.geometry.solids import Solid

__all__ = ["yaw_of"]

MAX_RECORDED_BYTES = 4 * 2**30
_TRACK_RING = 0.4  # m; wider than a person
_GROWING = {"marks": 0.0, "body_pose": np.nan}  # fields with any number of rows, and what fills an empty row


def yaw_of(orientation: Array) -> Array:
    """The angle from the world's x axis to the body's, seen from above, for quaternions xyzw along the last axis."""
    x, y, z, w = (orientation[..., k] for k in range(4))
    return np.arctan2(2 * (x * y + z * w), 1 - 2 * (y * y + z * z))


def with_tracks(state: State, estimates: Array | None) -> State:
    """The state, with a ring among its marks for each of drone 0's `target_estimates`."""
    if estimates is None or state.marks is None:
        return state
    rings = [Mark.circle(point, _TRACK_RING) for point in estimates[0] if np.isfinite(point).all()]
    return replace(state, marks=np.vstack([state.marks, *rings]))


class Recording:
    """`arrays` has a row for each step: the fields of the `State` after it, `yaw`, and the controller's goal."""

    def __init__(self, env: FlockEnv) -> None:
        self._steps = env.max_steps
        sample = vars(env.state) | {"action": np.zeros(env.action_space.shape or (), np.float32)}
        sample["yaw"] = np.zeros(env.team.num_drones)
        rows = {name: np.asarray(row) for name, row in sample.items() if name not in _GROWING}
        size = self._steps * sum(row.nbytes for row in rows.values())
        if size > MAX_RECORDED_BYTES:
            raise InputError(
                f"recording this flight would take {size / 2**30:.1f} GiB, over the limit of "
                f"{MAX_RECORDED_BYTES // 2**30}; shorten it, or fly it without recording"
            )
        self.arrays = {name: np.zeros((self._steps, *row.shape), row.dtype) for name, row in rows.items()}

    def add(self, step: int, state: State, goal: Array | None) -> None:
        for name, row in vars(state).items():
            if name not in _GROWING:
                self.arrays[name][step] = row
        self.arrays["yaw"][step] = yaw_of(state.orientation)
        for name in _GROWING:
            if (rows := getattr(state, name)) is not None and len(rows):
                self._room_for(name, rows)[step, : len(rows)] = rows
        if goal is not None:
            if "goal" not in self.arrays:
                self.arrays["goal"] = np.full((self._steps, *goal.shape), np.nan, np.float32)
            self.arrays["goal"][step] = goal

    def _room_for(self, name: str, rows: Array) -> Array:
        if name not in self.arrays:
            self.arrays[name] = np.full((self._steps, *rows.shape), _GROWING[name], np.float32)
        if (room := self.arrays[name].shape[1]) < len(rows):
            more = ((0, 0), (0, len(rows) - room + room // 4), (0, 0))
            self.arrays[name] = np.pad(self.arrays[name], more, constant_values=_GROWING[name])
        return self.arrays[name]


def body_arrays(bodies: Sequence[Solid]) -> dict[str, Array]:
    """What a rollout keeps of the shapes of the links that were added to PyBullet."""
    triangles = [vertices[faces].reshape(-1, 9) for vertices, faces in (solid.mesh() for solid in bodies)]
    rows = [np.column_stack([np.full(len(own), k), own]) for k, own in enumerate(triangles)]
    return {"body_triangles": np.vstack(rows, dtype=np.float32)} if rows else {}
