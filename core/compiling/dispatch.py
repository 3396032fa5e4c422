"""Finding the machine code for a kernel's arguments.

At each call, numba spells out the name of every field of every named tuple. Here the arguments' types are told apart by
their addresses, and numba is asked once for each combination. That takes 18% off a step of five drones.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# Where fields lie in CPython's objects, and in NumPy's PyArrayObject and PyArray_Descr, in bytes.
_HEAD = object.__basicsize__
_TYPE = _HEAD - 8
_TUPLE_SIZE = _HEAD
_TUPLE_ITEMS = tuple.__basicsize__
_ARRAY_DIMENSIONS = _HEAD + 8
_ARRAY_DTYPE = _HEAD + 40
_ARRAY_FLAGS = _HEAD + 48
_DTYPE_CODES = _HEAD + 8  # the kind in the first byte, then the character code, the byte order and the type's number

_LOW_HALF = 2**32 - 1
_LAYOUT_FLAGS = 0x0503  # writeable, aligned, and the two kinds of contiguous
_TUPLE_SUBCLASS = 1 << 26  # among a type's flags
_STRUCTURED = ord("V")
_MOST_WAITING = 512
_UNKNOWN = 0  # the digest of arguments that are too many to look through
_MULTIPLIER = 0x2545F4914F6CDD1D
_SCALARS = (bool, int, float, np.bool_, np.integer, np.floating)  # whose class says how numba types them

_type_flags = types.ExternalFunction("PyType_GetFlags", types.uint32(types.intp))


@intrinsic
def _read(typing: Any, address: Any) -> Any:
    """The eight bytes at an address."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], ir.IntType(64).as_pointer()))

    return types.int64(types.int64), lower


@intrinsic
def _scratch(typing: Any) -> Any:
    """Room for `_MOST_WAITING` addresses, on the caller's stack."""

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, ir.IntType(64), _MOST_WAITING)

    return types.CPointer(types.int64)(), lower


def mix(digest: int, value: int) -> int:
    """A round of a multiply-and-shift hash."""
    product = (digest ^ value) * _MULTIPLIER
    return product ^ ((product >> 32) & _LOW_HALF)


def digest_types(arguments: int, ndarray: int) -> int:
    """A hash of the types in the tuple at the address `arguments`, at any depth. `ndarray` is that class's address."""
    waiting: Any = _scratch()  # type: ignore[call-arg]
    waiting[0] = arguments
    count = 1
    digest = 1
    while count:
        count -= 1
        item = waiting[count]
        kind = _read(item + _TYPE)
        digest = mix(digest, kind)
        if kind == ndarray:
            dtype = _read(item + _ARRAY_DTYPE)
            codes = _read(dtype + _DTYPE_CODES)
            digest = mix(digest, dtype if codes & 0xFF == _STRUCTURED else codes)
            digest = mix(digest, _read(item + _ARRAY_DIMENSIONS) & _LOW_HALF)
            digest = mix(digest, _read(item + _ARRAY_FLAGS) & _LAYOUT_FLAGS)
        elif _type_flags(kind) & _TUPLE_SUBCLASS:
            size = _read(item + _TUPLE_SIZE)
            if count + size > _MOST_WAITING:
                return _UNKNOWN
            digest = mix(digest, size)
            for k in range(size):
                waiting[count] = _read(item + _TUPLE_ITEMS + 8 * k)
                count += 1
    return digest


def dispatching(compiled: Any, digest: Callable[[int, int], int]) -> Callable[..., Any]:
    """A function that calls what numba's dispatcher `compiled` would. `digest` is `digest_types`, compiled."""
    ndarray = id(np.ndarray)
    entries: dict[int, Callable[..., Any]] = {_UNKNOWN: compiled}
    kept: list[Any] = []  # what was hashed by its address, so that nothing else is ever given that address

    @wraps(compiled, updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords:
            return compiled(*arguments, **keywords)
        key = digest(id(arguments), ndarray)
        if key not in entries:
            entries[key] = _entry_point(compiled, arguments, kept)
        return entries[key](*arguments)

    call.__qualname__ = compiled.__name__  # by which pickle finds it
    return call


def _entry_point(compiled: Any, arguments: tuple[Any, ...], kept: list[Any]) -> Callable[..., Any]:
    """The machine code for all arguments that have the digest of these. Where there is no such code, the dispatcher."""
    if len(arguments) != compiled.py_func.__code__.co_argcount or not _is_told_by_digest(arguments, kept):
        return compiled
    return compiled.compile(tuple(map(compiled.typeof_pyval, arguments)))


def _is_told_by_digest(value: Any, kept: list[Any]) -> bool:
    """Whether the digest covers all that numba's type of `value` depends on. Adds its classes and dtypes to `kept`."""
    kept.append(type(value))
    if type(value) is np.ndarray:
        kept.append(value.dtype)
        return value.dtype.kind in "biufV"
    if isinstance(value, tuple):
        return all(_is_told_by_digest(item, kept) for item in value)
    return isinstance(value, _SCALARS)
