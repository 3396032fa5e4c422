"""The observation's arrays and its Gymnasium space. docs/tasks.md describes each key."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from flockopt.arrays import Array, Observation
from flockopt.envs.batch.records import BOUND, NEIGHBOR_SLOTS, OBSTACLE_SLOTS, TARGET_SLOTS
from flockopt.envs.scenarios.schema import MAX_DRONES

_TASK_KEYS = {
    "track": (),
    "navigate": ("bounds_low", "bounds_high"),
    "allocate": ("weight", "link_weight", "demand", "demand_velocity"),
}


class ObservationArrays(NamedTuple):
    """Every key of every task, with leading axes (W, N)."""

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
    link_weight: Array
    link_mask: Array
    bounds_low: Array
    bounds_high: Array
    weight: Array
    demand: Array
    demand_velocity: Array


class ObservationFormat:
    """Shapes and types of one scenario's observation."""

    def __init__(self, task: str, worlds: int, drones: int, link_slots: int) -> None:
        slots = {"neighbor": NEIGHBOR_SLOTS, "obstacle": OBSTACLE_SLOTS, "link": link_slots}
        unused = {key for keys in _TASK_KEYS.values() for key in keys} - set(_TASK_KEYS[task])
        self._arrays: list[tuple[tuple[int, ...], type, int]] = []  # shape, type, byte offset
        self._bytes = 0
        boxes: dict[str, Any] = {}
        for key in ObservationArrays._fields:
            group, _, quantity = key.partition("_")
            width = TARGET_SLOTS if key in ("target_position", "target_mask") else slots.get(group)
            shape: tuple[int, ...] = (drones, width) if width else (drones,)
            if quantity == "mask" or key == "active":
                boxes[key] = spaces.Box(0, 1, shape, np.int8)
            elif quantity in ("id", "count", "shape"):
                boxes[key] = spaces.Box(-1, MAX_DRONES, shape, np.int32)
            else:
                scalar = key in ("time", "weight", "link_weight", "obstacle_distance")
                boxes[key] = spaces.Box(-BOUND, BOUND, shape if scalar else (*shape, 3), np.float32)
            shape = (0 if key in unused else worlds, *boxes[key].shape)
            self._arrays.append((shape, boxes[key].dtype, self._bytes))
            self._bytes += -(-math.prod(shape) * boxes[key].dtype.itemsize // 64) * 64
        self.space: Any = spaces.Dict({key: box for key, box in boxes.items() if key not in unused})
        self._kept = [(key, ObservationArrays._fields.index(key)) for key in self.space]

    def empty(self) -> ObservationArrays:
        # One block, which the allocator recycles; many large ones would be mapped afresh at every step.
        block = np.empty(self._bytes, np.uint8)
        return ObservationArrays._make(
            [np.ndarray(shape, dtype, block, offset) for shape, dtype, offset in self._arrays]
        )

    def batch(self, obs: ObservationArrays) -> Observation:
        return {key: obs[index] for key, index in self._kept}

    def single(self, obs: ObservationArrays, w: int = 0) -> Observation:
        return {key: obs[index][w] for key, index in self._kept}
