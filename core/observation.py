"""The keys of an observation, with the shape and type of one drone's row. docs/tasks.md describes each key.

Internal: shared by flockopt's packages.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Observation

NEIGHBOR_SLOTS = 8
OBSTACLE_SLOTS = 6
TARGET_SLOTS = 4
BOUND = 1e6  # the magnitude of an unbounded quantity, and of the observation space
BEACON_KEYS = frozenset({"link_position", "link_velocity", "link_to_target"})


class Key(NamedTuple):
    """One key of the observation: the `shape` of a drone's row, its `dtype`, and its `blank` value."""

    shape: tuple[int, ...] = ()
    dtype: Any = np.float32
    blank: Any = 0


Keys = dict[str, Key]
VECTOR = Key((3,))
ATTITUDE_KEYS = {"yaw": Key(), "orientation": Key((4,), blank=(0, 0, 0, 1)), "angular_velocity": VECTOR}


def list_keys(name: str, slots: int, vectors: str = "", numbers: str = "", integers: str = "") -> Keys:
    """The keys of a list with so many slots: `<name>_mask`, and `<name>_<word>` for each of the given words."""
    keys = {f"{name}_mask": Key((slots,), np.int8)}
    keys |= {f"{name}_{word}": Key((slots, 3)) for word in vectors.split()}
    keys |= {f"{name}_{word}": Key((slots,)) for word in numbers.split()}
    return keys | {f"{name}_{word}": Key((slots,), np.int32) for word in integers.split()}


def common_keys(link_slots: int) -> Keys:
    """The keys that every task has."""
    return {
        "time": Key(),
        "active": Key((), np.int8, 1),
        "position": VECTOR,
        "velocity": VECTOR,
        "offset": VECTOR,
        "target_center": VECTOR,
        "target_center_velocity": VECTOR,
        "target_count": Key((), np.int32),
        **list_keys("target", TARGET_SLOTS, "position"),
        **list_keys("neighbor", NEIGHBOR_SLOTS, "position velocity"),
        **list_keys("obstacle", OBSTACLE_SLOTS, "normal center velocity", "distance", "shape"),
        **list_keys("link", link_slots, "position velocity to_target offset"),
        "link_id": Key((link_slots,), np.int32, -1),
    }


def problem_keys(problem: str | None, link_slots: int, targets: int) -> Keys:
    """The keys that every task of one kind of problem adds."""
    if problem == "coupled":
        return {"bounds_low": Key((3,), blank=-BOUND), "bounds_high": Key((3,), blank=BOUND)}
    if problem == "allocation":
        return {"weight": Key(blank=1), "link_weight": Key((link_slots,)), "demand": VECTOR, "demand_velocity": VECTOR}
    if problem == "watch":
        return list_keys("sighting", targets, "position") | {"area_low": VECTOR, "area_high": VECTOR}
    if problem == "assignment":
        return list_keys("goal", targets, "position velocity")
    return {}


def objective_keys(weights: bool, fence_slots: int, rail: bool) -> Keys:
    """The keys of `track`'s unequal weights, fences and rail."""
    keys: Keys = {}
    if weights:
        keys["target_weight"] = Key((3, 3), blank=((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    if fence_slots:
        keys |= {"fence_normal": Key((fence_slots, 3)), "fence_limit": Key((fence_slots,), blank=1)}
    if rail:
        keys |= {"rail_normal": VECTOR, "rail_level": Key()}
    return keys


def map_keys(obstacles: int) -> Keys:
    """The keys that `known_map` adds."""
    return list_keys("map", max(obstacles, 1), "center half_size", integers="shape")


def blank_rows(keys: Mapping[str, Key], rows: int) -> Observation:
    return {name: np.full((rows, *key.shape), key.blank, key.dtype) for name, key in sorted(keys.items())}
