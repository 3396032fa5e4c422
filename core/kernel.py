"""The decorators for compiled loops, and the vector and random helpers that they share.

docs/compiler.md has the rules that a kernel must keep.

Internal: shared by flockopt's packages.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from flockopt.arrays import Array
from flockopt.compiling.choice import NAME, compiler

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T", bound=type)
Vec = tuple[float, float, float]
Quad = tuple[float, float, float, float]
ZERO = (0.0, 0.0, 0.0)
COMPILER = NAME
"""What runs the kernels of this process: "custom", "stock" or "python"."""


def kernel(function: _F) -> _F:
    """Compile `function` for calls from Python, cache it on disk and let it run without the GIL."""
    return cast(_F, compiler.make_kernel(function, vectorize=False))


def vector_kernel(function: _F) -> _F:
    """A `kernel` with long loops that are worth running on the processor's SIMD instructions."""
    return cast(_F, compiler.make_kernel(function, vectorize=True))


def inlined(function: _F) -> _F:
    """Let kernels call `function`. It is copied into each place that calls it."""
    compiler.register_helper(function, inline=True)
    return function


def subroutine(function: _F) -> _F:
    """Let kernels call `function`, which is too long to copy into each place that calls it."""
    compiler.register_helper(function, inline=False)
    return function


def by_address(kind: _T) -> _T:
    """For a large named tuple that Python makes, and of which kernels only read fields by name.

    Its type is worked out once, so do not assign to the `shape`, `dtype` or `flags` of an array in it.
    """
    return cast(_T, compiler.register_record(kind))


@inlined
def load(row: Array, at: int = 0) -> Vec:
    return (np.float64(row[at]), np.float64(row[at + 1]), np.float64(row[at + 2]))


@inlined
def store(row: Array, a: Vec, at: int = 0) -> None:
    row[at] = a[0]
    row[at + 1] = a[1]
    row[at + 2] = a[2]


@inlined
def load4(row: Array, at: int = 0) -> Quad:
    return (row[at], row[at + 1], row[at + 2], row[at + 3])


@inlined
def store4(row: Array, a: Quad, at: int = 0) -> None:
    row[at], row[at + 1], row[at + 2], row[at + 3] = a


@inlined
def add(a: Vec, b: Vec, factor: float = 1.0) -> Vec:
    return (a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2])


@inlined
def sub(a: Vec, b: Vec) -> Vec:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


@inlined
def scale(a: Vec, factor: float) -> Vec:
    return (factor * a[0], factor * a[1], factor * a[2])


@inlined
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vec, b: Vec) -> Vec:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@inlined
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@inlined
def limit(a: Vec, length: float) -> Vec:
    """`a`, shortened to at most `length`."""
    squared = dot(a, a)
    return scale(a, length / math.sqrt(squared)) if squared > length * length else a


@inlined
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inlined
def _mix(state: Any, value: Any) -> Any:
    z = state + np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: int, tick: int, agent: int, channel: int) -> float:
    """A number in (0, 1) that depends on its arguments alone (SplitMix64 used as a hash).

    Having no generator state is what makes a world the same alone, in a batch, or on any thread.
    """
    # The interpreter wraps a negative number into uint64 only if it is one of numpy's.
    bits = _mix(_mix(_mix(_mix(np.uint64(0), key), np.int64(tick)), np.int64(agent)), np.int64(channel))
    return (float(bits >> np.uint64(11)) + 0.5) / 2.0**53


@subroutine
def gaussian(key: int, tick: int, agent: int, channel: int) -> Vec:
    """Three standard normal numbers (Box-Muller), using channels 4 * channel to 4 * channel + 3."""
    first = math.sqrt(-2.0 * math.log(uniform(key, tick, agent, 4 * channel)))
    second = math.sqrt(-2.0 * math.log(uniform(key, tick, agent, 4 * channel + 1)))
    a = math.tau * uniform(key, tick, agent, 4 * channel + 2)
    b = math.tau * uniform(key, tick, agent, 4 * channel + 3)
    return (first * math.cos(a), first * math.sin(a), second * math.cos(b))
