"""Calling a user's hooks, and checking what they return."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs.state import State
from flockopt.errors import InputError, hook_failed
from flockopt.observation import BOUND, Key, Keys


def call(owner: Any, hook: str, state: State, *more: Any) -> Any:
    try:
        return getattr(owner, hook)(state, *more)
    except Exception as error:
        raise hook_failed(owner, hook, error, state.time) from error


def numbers(owner: Any, hook: str, time: float, given: Any, *shapes: tuple[int, ...], what: str = "") -> Array:
    """What a hook returned, as finite numbers of one of the `shapes`."""
    where = f"{type(owner).__name__}.{hook}"
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.shape not in shapes:
        found = f"shape {array.shape}" if array.dtype.kind in "biuf" else repr(given)[:60]
        wanted = " or ".join(f"shape {shape}" if shape else "one number" for shape in shapes)
        raise InputError(f"{where} must return {wanted}{what}, but at t = {time:.3f} s it returned {found}")
    if not np.isfinite(array).all():
        row = f" in row {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim else ""
        raise InputError(f"{where} returned NaN or infinity{what}{row}, at t = {time:.3f} s")
    return array


def declared_keys(owner: Any) -> Keys:
    """The result of `owner.keys()`, where a plain shape stands for floats."""
    where = f"{type(owner).__name__}.keys"
    given = owner.keys()
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must return a dict from each key's name to the shape of one drone's row")
    keys = {}
    for name, key in given.items():
        try:
            key = key if isinstance(key, Key) else Key(key)
            keys[name] = key._replace(shape=np.empty(key.shape, key.dtype).shape)
        except (TypeError, ValueError):
            raise InputError(f"{where}: {name!r} needs a shape such as (3,), or a flockopt.Key, not {key!r}") from None
        if np.dtype(key.dtype).kind not in "if":
            raise InputError(f"{where}: {name!r} must hold floats or signed integers, not {np.dtype(key.dtype)}")
    return keys


def write_keys(owner: Any, hook: str, time: float, given: Any, keys: Keys, obs: Observation, w: int) -> None:
    """Put the arrays that a hook returned into world `w` of the observation."""
    if not isinstance(given, Mapping) or given.keys() != keys.keys():
        found = f"the keys {sorted(given)}" if isinstance(given, Mapping) else type(given).__name__
        raise InputError(
            f"{type(owner).__name__}.{hook} must return a dict with the keys that keys() declares, {sorted(keys)}, "
            f"but it returned {found}"
        )
    for name in keys:
        rows = numbers(owner, hook, time, given[name], obs[name].shape[1:], what=f" for {name!r}")
        obs[name][w] = np.clip(rows, -BOUND, BOUND)
