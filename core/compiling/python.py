"""Kernels run by the interpreter, where a debugger and coverage can see them.

A kernel's arguments are adapted so that they behave as in compiled code: a record's fields are attributes, a division
by zero gives infinity, and integers wrap around in silence.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

_DTYPE = np.void.dtype.__get__


class _Record(np.void):  # type: ignore[misc]
    """An element of a structured array. Unlike in `np.record`, a field named `shape` or `size` is the field."""

    def __getattribute__(self, name: str) -> Any:
        if name in _DTYPE(self).names:
            return _adapted(self[name])
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _adapted(value: Any) -> Any:
    if type(value) is float:
        return np.float64(value)
    if isinstance(value, np.ndarray | np.void):
        fields = value.dtype if isinstance(value, np.ndarray) else _DTYPE(value)
        return np.asarray(value).view((_Record, fields))[()] if fields.names else value
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_adapted, value))
    return value


def make_kernel(function: Callable[..., Any], vectorize: bool) -> Callable[..., Any]:
    @wraps(function)
    def interpreted(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_adapted, arguments), **{name: _adapted(value) for name, value in keywords.items()})

    return interpreted


def register_helper(function: Callable[..., Any], inline: bool) -> None:
    """A helper is a plain function."""


def register_record(kind: type) -> type:
    """A named tuple is adapted when it is passed."""
    return kind
