"""Checking a user's observation before it reaches a kernel, which would trust its shapes and values."""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.rows import Rows
from flockopt.errors import InputError
from flockopt.geometry.shapes import KINDS, PLAIN_KINDS
from flockopt.kernel import vector_kernel
from flockopt.observation import Key, Keys, map_keys
from flockopt.team import Team

_LARGEST = 1e9  # of any number; beyond it, squares and grid indices overflow
_LARGEST_BITS = int(np.float32(_LARGEST).view(np.int32))
_UNSIGNED = 0x7FFFFFFF
_ENDLESS = 2**62  # values
_CHECKED_AS = {np.dtype(given): np.dtype(bits) for given, bits in (("f4", "i4"), ("i4", "i4"), ("i1", "i1"))}
_FEW_ROWS = 64  # up to so many, arrays are joined to be checked, which for five drones takes a quarter of the time
_LISTS = ("target", "neighbor", "obstacle", "link", "map", "fence")  # whose number of slots is the user's choice
_ARRAY_FORM = attrgetter("__class__", "shape", "dtype", "flags.carray")


class _Joined(NamedTuple):
    """Keys whose numbers have one size, and are read as this `dtype`."""

    names: list[str]
    dtype: np.dtype
    bounds: Array  # for `_within`


class ObservationChecker:
    """Turns what a controller is given into `Rows`, or refuses it with the key and the drone.

    Lists, tensors, other number types and PettingZoo's scalars are converted, and short lists are padded.
    A key may be left out if nothing reads it, but from the first step on the keys and their shapes must stay.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self._usual = map_keys(1) | team.observation_keys()
        self._keys: Keys = {}
        self._layout: tuple[Any, ...] = ()
        self._form: Any = None
        self._groups: tuple[list[_Joined], list[str]] = ([], [])
        self._bounds_of: dict[tuple[str, np.dtype], Array] = {}
        self._ranges = {
            "link_id": (-1, team.num_drones - 1),
            "obstacle_shape": (0, PLAIN_KINDS - 1),
            "map_shape": (0, (KINDS if team.range_sensor else PLAIN_KINDS) - 1),
            "target_count": (0, 2**31 - 1),
        }

    def forget(self) -> None:
        self._keys = {}
        self._form = None

    def check(self, given: Any, leading: tuple[int, ...]) -> Rows:
        """`leading` is the shape of the axes before a drone's row, which become one."""
        rows = math.prod(leading)
        arrays = dict(given)
        keys = self._keys
        form = _form(arrays, leading)
        if form != self._form:  # seldom, and skipping it halves the time of the check
            keys, arrays = self._convert(arrays, leading)
            form = _form(arrays, leading)
        if len(leading) > 1:
            arrays = {name: _as_rows(array, leading) for name, array in arrays.items()}
        groups = self._groups if keys is self._keys else self._join_small(keys, rows)
        self._check_values(*groups, arrays)
        if keys is not self._keys:
            self._keys = keys
            self._groups = groups
            self._layout = (rows, *((name, key.shape) for name, key in sorted(keys.items())))
        self._form = form
        return Rows(arrays, self._layout, given.beacons_read if isinstance(given, Rows) else None)

    def _convert(self, given: dict[str, Any], leading: tuple[int, ...]) -> tuple[Keys, dict[str, Any]]:
        """The keys that the observation is to have, and its arrays in their shapes and types."""
        arrays = {name: _as_array(name, value) if name in self._usual else value for name, value in given.items()}
        keys = self._keys
        if not (keys and self._layout[0] == math.prod(leading) and _fits(keys, arrays, leading)):
            keys = self._infer_keys(arrays, leading)
        return keys, arrays | {name: _converted(name, arrays[name], key, leading) for name, key in keys.items()}

    def _infer_keys(self, arrays: dict[str, Any], leading: tuple[int, ...]) -> Keys:
        """The keys and shapes that this observation is to have. In mid-flight they are those of the last step."""
        under_way = bool(self._keys) and self._layout[0] == math.prod(leading) and np.any(arrays.get("time", 1))
        known = self._keys if under_way else self._usual
        for name in known if under_way else ("time", "position"):
            if name not in arrays:
                raise InputError(f"the observation has no key {name!r}; Team.blank_observation() has every key")
        keys = {name: known.get(name, self._usual[name]) for name in arrays if name in self._usual}
        for group in _LISTS:
            names = [name for name in keys if _list_of(name) == group]
            slots = _count_slots(names, arrays, len(leading))
            for name in names:
                room = keys[name].shape[0]
                if slots > room and under_way:
                    raise InputError(f"{name} has grown from {room} to {slots} slots in mid-flight; keep its size")
                if not under_way:
                    room = max(slots, 1 if group in ("link", "map", "fence") else room)
                keys[name] = keys[name]._replace(shape=(room, *keys[name].shape[1:]))
        return self._keys if keys == self._keys and under_way else keys

    def _join_small(self, keys: Keys, rows: int) -> tuple[list[_Joined], list[str]]:
        """The keys whose values are checked end to end, those of four bytes and those of one, and the other keys."""
        has_spare_links = "link_id" in keys and keys["link_id"].shape[0] > self._team.max_links
        joined = []
        for kinds in ((np.int32, np.float32), (np.int8,)) if rows <= _FEW_ROWS and not has_spare_links else ():
            if names := [name for name, key in keys.items() if np.dtype(key.dtype) in kinds]:
                bounds = [self._bounds(name, np.dtype(keys[name].dtype)) for name in names]
                ends = np.cumsum([rows * math.prod(keys[name].shape) for name in names])
                joined.append(_Joined(names, np.dtype(kinds[0]), np.column_stack([bounds, ends])))
        return joined, [name for name in keys if not any(name in group.names for group in joined)]

    def _check_values(self, joined: list[_Joined], others: list[str], rows: dict[str, Any]) -> None:
        """Mend the arrays, or refuse them."""
        for names, dtype, bounds in joined:  # joining bytes takes a fifth of `np.concatenate`'s time
            if not _within(np.frombuffer(bytearray().join(map(rows.__getitem__, names)), dtype), bounds):
                others = [*others, *names]
        for name in others:
            if not self._is_sound(name, rows[name]):
                rows[name] = self._mended(name, rows)

    def _bounds(self, name: str, dtype: np.dtype) -> tuple[int, int, int]:
        """The bits that count, and their range. Without its sign, a float's bits order it by size, with NaN last."""
        if dtype == np.float32:
            return _UNSIGNED, 0, _LARGEST_BITS
        return -1, *self._ranges.get(name, (0, 1) if dtype == np.int8 else (-(2**31), 2**31 - 1))

    def _is_sound(self, name: str, array: Array) -> bool:
        if (bounds := self._bounds_of.get((name, array.dtype))) is None:
            bounds = self._bounds_of[name, array.dtype] = np.array([(*self._bounds(name, array.dtype), _ENDLESS)])
        if name == "link_id" and array.shape[1] > self._team.max_links:
            self._check_degree(array)
        values = array.ravel()
        if values.dtype in _CHECKED_AS:
            return _within(values.view(_CHECKED_AS[values.dtype]), bounds)
        return not values.size or bool(bounds[0, 1] <= values.min() and values.max() <= bounds[0, 2])  # a user's key

    def _check_degree(self, senders: Array) -> None:
        degree = (senders >= 0).sum(axis=1)
        if degree.max() > self._team.max_links:
            raise InputError(
                f"link_id gives {self._drone(int(degree.argmax()))} {degree.max()} neighbours, but this controller "
                f"was made for at most {self._team.max_links}; make one for this scenario"
            )

    def _mended(self, name: str, rows: dict[str, Array]) -> Array:
        """The array with its empty slots blank, whatever they held. Refuses it if that is not enough."""
        array = rows[name].copy()
        if (mask := rows.get(f"{_list_of(name)}_mask")) is not None and not name.endswith("_mask"):
            array[mask == 0] = self._usual[name].blank
        for row in range(len(array)):
            if not self._is_sound(name, array[row : row + 1]):
                wanted = f"finite and below {_LARGEST:g}"
                if array.dtype != np.float32:
                    wanted = "from {} to {}".format(*self._ranges.get(name, (0, 1)))
                found = np.array2string(array[row], threshold=12, precision=3).replace("\n", "")
                raise InputError(f"{name} of {self._drone(row)} must be {wanted}, but is {found}")
        return array

    def _drone(self, row: int) -> str:
        world = row // self._team.num_drones
        drone = drone_indices(self._team, row + 1)[row]
        return f"drone {drone}" + (f" of world {world}" if world else "")


def leading_shape(observation: Any) -> tuple[int, ...]:
    """The axes of an observation that come before a drone's row: (drones,) or (worlds, drones)."""
    if not isinstance(observation, Mapping) or "position" not in observation:
        raise InputError("expected the observation of a team, as env.step returns it: a dict with the key 'position'")
    shape = _as_array("position", observation["position"]).shape
    if len(shape) < 2 or shape[-1] != 3 or 0 in shape:
        raise InputError(f"expected the observation of a team, whose position has shape (drones, 3), not {shape}")
    return shape[:-1]


def _list_of(name: str) -> str | None:
    if name in ("target_center", "target_center_velocity", "target_count", "target_weight"):
        return None
    return name.partition("_")[0]


def _count_slots(names: list[str], arrays: dict[str, Any], axis: int) -> int:
    """The length of a list, on which all its keys must agree."""
    slots = {name: arrays[name].shape[axis] for name in names if arrays[name].ndim > axis}
    if len(set(slots.values())) > 1:
        fewest = min(slots, key=slots.__getitem__)
        most = max(slots, key=slots.__getitem__)
        raise InputError(f"{fewest} has {slots[fewest]} slots for each drone, but {most} has {slots[most]}")
    return max(slots.values(), default=0)


def _form(arrays: dict[str, Any], leading: tuple[int, ...]) -> Any:
    """All that decides whether an observation has to be converted."""
    try:
        return leading, *arrays, *map(_ARRAY_FORM, arrays.values())
    except AttributeError:
        return leading, *arrays, *(_ARRAY_FORM(value) if type(value) is np.ndarray else () for value in arrays.values())


def _as_rows(value: Any, leading: tuple[int, ...]) -> Any:
    """`value` with its leading axes made one, if it has them."""
    is_array = isinstance(value, np.ndarray)
    shape = value.shape if is_array else np.shape(value)
    if shape[: len(leading)] != leading:
        return value
    rows = (math.prod(leading), *shape[len(leading) :])
    return value.reshape(rows) if is_array else np.reshape(value, rows)


def _fits(keys: Keys, arrays: dict[str, Any], leading: tuple[int, ...]) -> bool:
    return len(arrays) == len(keys) and all(
        name in arrays and arrays[name].shape == leading + key.shape for name, key in keys.items()
    )


def _as_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be an array of numbers, with a row of one shape for each drone: {error}"
        ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}")
    return array


def _converted(name: str, array: Array, key: Key, leading: tuple[int, ...]) -> Array:
    """A contiguous, writeable array of the key's shape and type."""
    if array.shape != leading + key.shape:
        array = _reshaped(name, array, key, leading)
    if array.dtype != key.dtype or not array.flags.carray:
        given = array
        with np.errstate(invalid="ignore", over="ignore"):
            array = np.array(given, key.dtype, order="C")
        if array.dtype.kind == "i" and not np.array_equal(array, given):
            index = np.argwhere(array != given)[0]
            raise InputError(
                f"{name} of drone {index[len(leading) - 1]} must hold small whole numbers, not {given[tuple(index)]}"
            )
    return array


def _reshaped(name: str, array: Array, key: Key, leading: tuple[int, ...]) -> Array:
    if array.shape == (*leading, 1) and not key.shape:  # a scalar of PettingZoo's
        return array.reshape(leading)
    if _list_of(name) in _LISTS and array.shape[: len(leading)] == leading and array.ndim > len(leading):
        slots, *entry = array.shape[len(leading) :]
        if slots == 0 or (slots < key.shape[0] and tuple(entry) == key.shape[1:]):
            padded = np.full(leading + key.shape, key.blank, float)
            padded[(slice(None),) * len(leading) + (slice(slots),)] = array.reshape(*leading, slots, *key.shape[1:])
            return padded
    raise InputError(f"{name} has shape {array.shape}, but must have shape {leading + key.shape}: a row for each drone")


@vector_kernel
def _within(values: Array, bounds: Array) -> bool:
    """Each row of `bounds` holds the bits that count, their least and greatest value, and where its values end."""
    begin = 0
    for row in range(len(bounds)):
        bits, least, most = np.int32(bounds[row, 0]), np.int32(bounds[row, 1]), np.int32(bounds[row, 2])
        for k in range(begin, min(bounds[row, 3], len(values))):
            least = min(least, np.int32(values[k] & bits))
            most = max(most, np.int32(values[k] & bits))
        if least < bounds[row, 1] or most > bounds[row, 2]:
            return False
        begin = bounds[row, 3]
    return True
