"""Typed records for kernels: a class states the fields, and numpy holds the values."""

from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numpy as np

from flockopt.arrays import Array

Float32 = Annotated[float, "f4"]
Vector = Annotated[Array, ("f8", 3)]
Vector32 = Annotated[Array, ("f4", 3)]


class Record:
    """The type of one element of a structured array. It is never instantiated.

    A field is a float, an int, a bool, another record, or a type that is annotated with its numpy format.
    """

    @classmethod
    @cache
    def dtype(cls) -> np.dtype:
        hints = get_type_hints(cls, include_extras=True)
        return np.dtype([(name, _format(hint)) for name, hint in hints.items()], align=True)

    @classmethod
    def zeros(cls, *shape: int) -> Array:
        return np.zeros(shape, cls.dtype())


def _format(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    return hint.dtype() if issubclass(hint, Record) else hint
