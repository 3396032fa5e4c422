"""Curves through waypoints, packed for the kernels.

A smooth path is the not-a-knot cubic spline wherever that keeps near its waypoints. Where a leg of it
would stray, the velocities at both ends of the leg are pinned to those of a monotone cubic (Fritsch and
Butland), which stays inside the box of the two waypoints, and the spline is solved again around them.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.layout import Paths
from flockopt.envs.scenarios.schema import MAX_PATH_SPEED
from flockopt.kernel import ZERO, Vec, add, by_address, inlined, kernel, load, norm, scale, store, sub

_STRAY_SHARE = 0.05  # a leg may leave its box by this share of its length
_STRAY = 0.02  # or by these metres
_SOLVES = 4  # after this many, pinning goes on without smoothing the neighbours
_INSTANT = 1e-9  # s; a held path changes this early, so that it is at the waypoint at the waypoint's time
_INTERPOLATIONS = ("smooth", "spline", "linear", "hold")
_SMOOTH, _SPLINE, _LINEAR, _HOLD = range(4)


@by_address
class _Curve(NamedTuple):
    """Waypoints, and the scratch space for fitting them."""

    times: Array  # (S,)
    points: Array  # (S, 3)
    velocity: Array  # (S, 3)
    pinned: Array  # (S,)
    upper: Array  # (S,) the upper diagonal during elimination


def pack(groups: list[Paths]) -> tuple[Array, Array, Array]:
    """Where each path's pieces begin (P + 1,), their start times (S,) and coefficients (S, 4, 3).

    Coefficients run from the highest power down. The last piece of a path is its final point, held for ever.
    """
    counts = [group.points.shape[1] for group in groups]
    kinds = [_INTERPOLATIONS.index(group.interpolation) for group in groups]
    table = np.array([[len(group.times) for group in groups], counts, kinds])
    times = np.concatenate([group.times for group in groups], dtype=float)
    points = np.concatenate([group.points for group in groups], axis=None, dtype=float)
    size = len(points) // 3
    first = np.zeros(sum(counts) + 1, np.int64)
    curve = _Curve(np.empty(size), np.empty((size, 3)), np.zeros((size, 3)), np.zeros(size, bool), np.zeros(size))
    pieces = np.zeros((size, 4, 3))
    _fit_groups(table, times, points, curve, first, pieces)
    return first, curve.times, pieces


@kernel
def _fit_groups(table: Array, times: Array, points: Array, curve: _Curve, first: Array, pieces: Array) -> None:
    """`table` has a column for each group: its numbers of waypoints and of paths, and its kind."""
    path = earlier_times = 0
    for group in range(table.shape[1]):
        length, count, kind = table[0, group], table[1, group], table[2, group]
        earlier_points = first[path]
        for member in range(count):
            begin = first[path]
            for k in range(length):
                curve.times[begin + k] = times[earlier_times + k]
                store(curve.points[begin + k], load(points, 3 * (earlier_points + k * count + member)))
            path += 1
            first[path] = begin + length
            _fit(curve, begin, begin + length - 1, kind, pieces)
        earlier_times += length


@inlined
def _fit(curve: _Curve, begin: int, last: int, kind: int, pieces: Array) -> None:
    for _ in range(_SOLVES if last > begin and kind in (_SMOOTH, _SPLINE) else 0):
        _solve(curve, begin, last)
        if kind == _SPLINE or not _pin_strays(curve, begin, last):
            break
    for k in range(begin, last + 1):
        store(pieces[k, 3], load(curve.points[k]))
        if kind == _HOLD:
            curve.times[k] -= _INSTANT
        elif k < last:
            width = curve.times[k + 1] - curve.times[k]
            chord = _chord(curve, k)
            leaving = load(curve.velocity[k])
            arriving = load(curve.velocity[k + 1])
            if kind == _LINEAR or (kind == _SMOOTH and _too_fast(leaving, chord, arriving)):
                leaving = arriving = chord
            twist = scale(add(add(leaving, arriving), chord, -2.0), 1 / width)
            store(pieces[k, 0], scale(twist, 1 / width))
            store(pieces[k, 1], sub(scale(sub(chord, leaving), 1 / width), twist))
            store(pieces[k, 2], leaving)


@inlined
def _chord(curve: _Curve, k: int) -> Vec:
    """The mean velocity from waypoint k to the next."""
    return scale(sub(load(curve.points[k + 1]), load(curve.points[k])), 1 / (curve.times[k + 1] - curve.times[k]))


@inlined
def _equation(curve: _Curve, begin: int, last: int, k: int) -> tuple[float, float, float, Vec]:
    """Row k of the spline's system: the weights of the velocities at k - 1, k and k + 1, and their sum."""
    if curve.pinned[k]:
        return 0.0, 1.0, 0.0, load(curve.velocity[k])
    if last - begin == 1:
        return 0.0, 1.0, 0.0, _chord(curve, begin)
    at = min(max(k, begin + 1), last - 1)
    before = curve.times[at] - curve.times[at - 1]
    after = curve.times[at + 1] - curve.times[at]
    into = _chord(curve, at - 1)
    out = _chord(curve, at)
    both = before + after
    if k == at:  # continuous acceleration
        return after, 2 * both, before, add(scale(into, 3 * after), out, 3 * before)
    if k == last:
        before, after, into, out = after, before, out, into
    if last - begin == 2 or curve.pinned[at]:  # a parabola on the end leg
        own = 1.0
        inner = 1.0
        total = scale(into, 2.0)
    else:  # continuous jerk at the next waypoint
        own = after
        inner = both
        total = add(scale(into, (before + 2 * both) * after / both), out, before**2 / both)
    return (inner, own, 0.0, total) if k == last else (0.0, own, inner, total)


@inlined
def _solve(curve: _Curve, begin: int, last: int) -> None:
    """The velocities at the waypoints that are not pinned, by the Thomas algorithm."""
    upper = 0.0
    known = ZERO
    for k in range(begin, last + 1):
        below, diagonal, above, total = _equation(curve, begin, last, k)
        pivot = diagonal - below * upper
        upper = above / pivot
        known = scale(add(total, known, -below), 1 / pivot)
        curve.upper[k] = upper
        store(curve.velocity[k], known)
    for k in range(last - 1, begin - 1, -1):
        known = add(load(curve.velocity[k]), known, -curve.upper[k])
        store(curve.velocity[k], known)


@inlined
def _pin_strays(curve: _Curve, begin: int, last: int) -> bool:
    """Pin both ends of every leg that breaks a bound, until none does. Returns whether any did."""
    k = begin
    found = False
    while k < last:
        if (curve.pinned[k] and curve.pinned[k + 1]) or _keeps_bounds(curve, k):
            k += 1
            continue
        for end in range(k, k + 2):
            before = max(end - 1, begin)
            after = min(end, last - 1)
            into = _chord(curve, before)
            out = _chord(curve, after)
            early = curve.times[before + 1] - curve.times[before]
            late = curve.times[after + 1] - curve.times[after]
            share = (early + 2 * late) / (3 * (early + late))
            for axis in range(3):
                onward = before < after and into[axis] * out[axis] > 0  # a pinned first or last waypoint is at rest
                curve.velocity[end, axis] = 1 / (share / into[axis] + (1 - share) / out[axis]) if onward else 0.0
            curve.pinned[end] = True
        k = max(k - 1, begin)  # the leg before has changed too
        found = True
    return found


@inlined
def _keeps_bounds(curve: _Curve, k: int) -> bool:
    width = curve.times[k + 1] - curve.times[k]
    chord = _chord(curve, k)
    leaving = load(curve.velocity[k])
    arriving = load(curve.velocity[k + 1])
    length = width * norm(chord)
    squares = 0.0
    for axis in range(3):
        squares += (width * _overshoot(leaving[axis], chord[axis], arriving[axis])) ** 2
    allowed = max(_STRAY_SHARE * length, _STRAY) if length > 0 else 0.0
    return squares <= allowed**2 and not _too_fast(leaving, chord, arriving)


@inlined
def _overshoot(leaving: float, chord: float, arriving: float) -> float:
    """How far a cubic from 0 to `chord` in unit time, with these end slopes, leaves the span between the two."""
    a = leaving + arriving - 2 * chord
    b = 3 * chord - 2 * leaving - arriving
    discriminant = b * b - 3 * a * leaving
    worst = 0.0
    if discriminant > 0:
        q = -(b + math.copysign(math.sqrt(discriminant), b))
        for turn in (q / (3 * a), leaving / q):
            if 0 < turn < 1:
                value = ((a * turn + b) * turn + leaving) * turn
                worst = max(worst, value - max(chord, 0.0), min(chord, 0.0) - value)
    return worst


@inlined
def _too_fast(leaving: Vec, chord: Vec, arriving: Vec) -> bool:
    """The velocity is a quadratic Bezier curve, so the control points of its two halves bound it."""
    early = scale(sub(scale(chord, 3.0), arriving), 0.5)
    late = scale(sub(scale(chord, 3.0), leaving), 0.5)
    return not max(norm(leaving), norm(early), norm(late), norm(arriving)) <= MAX_PATH_SPEED
