"""Compiled code gives what the same function gives in plain Python."""

from typing import NamedTuple

import numpy as np
import pytest

from flockopt.kernel import by_address, inlined, kernel, subroutine


@by_address
class Inner(NamedTuple):
    on: bool
    gain: float
    corner: tuple


@by_address
class Outer(NamedTuple):
    count: int
    inner: Inner
    cube: np.ndarray
    flags: np.ndarray


@inlined
def shifted(row, at=1):
    return row[at] - row[-1]


@subroutine
def folded(outer, i):
    plane, total = outer.cube[i], 0.0
    for j in range(len(plane)):
        total += shifted(plane[j]) * shifted(outer.cube[i, j], 2) + outer.cube[i, j, -1] ** 2 + plane[j].size
    return total * outer.inner.gain if outer.flags[i] else outer.inner.corner[i % 3]


def mixed(outer, out):
    for i in range(outer.count):
        out[i, 0], out[i, -1] = folded(outer, i), min(i, 1.5, outer.cube[i, 0, 0]) + max(-i // 2, int(-2.5 * i))
        outer.flags[i] = outer.inner.on and i % 2 == 0


@pytest.mark.parametrize("view", [lambda a: a, lambda a: a[::-1, ::2], np.asfortranarray], ids=["C", "strided", "F"])
def test_indexing_arithmetic_and_records(view):
    cube, results = view(np.random.default_rng(0).normal(size=(4, 6, 5))), []
    for function in (mixed, kernel(mixed)):
        outer = Outer(4, Inner(True, 0.5, (1.0, 2.0, 3.0)), cube, np.array([True, False, True, True]))
        function(outer, out := np.zeros((4, 3), np.float32))
        results.append(np.column_stack([out, outer.flags]))
    assert np.array_equal(*results)
