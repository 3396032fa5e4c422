"""The observation's arrays and its Gymnasium space. docs/tasks.md describes each key.

Internal: `scripts` may use the names in `__all__`.
"""

import math
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from flockopt.arrays import Array, Observation
from flockopt.kernel import by_address
from flockopt.memory import require_free
from flockopt.observation import BOUND, Key, Keys, common_keys
from flockopt.team import MAX_DRONES

__all__ = ["ObservationFormat"]


@by_address
class ObservationArrays(NamedTuple):
    """The keys that every task has, with leading axes (W, N)."""

    time: Array
    active: Array
    position: Array
    velocity: Array
    offset: Array
    target_center: Array
    target_center_velocity: Array
    target_count: Array
    target_position: Array
    target_mask: Array
    neighbor_position: Array
    neighbor_velocity: Array
    neighbor_mask: Array
    obstacle_shape: Array
    obstacle_distance: Array
    obstacle_normal: Array
    obstacle_center: Array
    obstacle_velocity: Array
    obstacle_mask: Array
    link_id: Array
    link_position: Array
    link_velocity: Array
    link_to_target: Array
    link_offset: Array
    link_mask: Array
    neighbor_radius: Array
    """Empty unless the drones differ in size."""

    @classmethod
    def of(cls, obs: Observation) -> Self:
        return cls._make((*_common_keys(obs), obs.get("neighbor_radius", _ABSENT)))


_common_keys = itemgetter(*ObservationArrays._fields[:-1])
_SMALL = 2**16  # bytes; for less, separate arrays take 6% off a step
_ABSENT = np.zeros((0, 0, 0), np.float32)


class ObservationFormat:
    """Shapes and types of one scenario's observation. `extra` holds the keys beyond those of every task."""

    def __init__(self, worlds: int, drones: int, link_slots: int, extra: Keys) -> None:
        keys = common_keys(link_slots) | extra
        one_world = drones * sum(math.prod(key.shape) * np.dtype(key.dtype).itemsize for key in keys.values())
        what = f"the observation of {worlds * drones:,} drones"  # with the space's bounds, and the copies in a step
        require_free((3 + 4 * worlds) * one_world, what, "use fewer drones, targets or worlds")
        boxes = {name: _box(name, key, drones) for name, key in sorted(keys.items())}
        self.space: Any = spaces.Dict(boxes)
        self._arrays: list[tuple[str, tuple[int, ...], type, int]] = []  # key, shape, type, byte offset
        self._bytes = 0
        for key, box in boxes.items():
            self._arrays.append((key, (worlds, *box.shape), box.dtype, self._bytes))
            self._bytes += -(-worlds * math.prod(box.shape) * box.dtype.itemsize // 64) * 64

    def empty(self) -> Observation:
        """Every key, with leading axes (W, N)."""
        if self._bytes < _SMALL:
            return {key: np.empty(shape, dtype) for key, shape, dtype, _ in self._arrays}
        # One block, which the allocator recycles; many large ones would be mapped afresh at every step.
        block = np.empty(self._bytes, np.uint8)
        return {key: np.ndarray(shape, dtype, block, offset) for key, shape, dtype, offset in self._arrays}

    @staticmethod
    def single(obs: Observation, w: int = 0) -> Observation:
        return {key: array[w] for key, array in obs.items()}


def _box(name: str, key: Key, drones: int) -> Any:
    shape = (drones, *key.shape)
    dtype = np.dtype(key.dtype)
    if dtype.kind == "f":
        return spaces.Box(-BOUND, BOUND, shape, key.dtype)
    if name == "active" or (name.endswith("_mask") and dtype == np.int8):
        return spaces.Box(0, 1, shape, key.dtype)
    if name in ("link_id", "target_count", "obstacle_shape", "map_shape"):
        return spaces.Box(-1, MAX_DRONES, shape, key.dtype)
    largest = min(np.iinfo(dtype).max, int(BOUND))
    return spaces.Box(0 if dtype.kind == "u" else -largest, largest, shape, key.dtype)
