"""Cubic splines through waypoints, packed for the kernels."""

import numpy as np

from flockopt._kernel import inlined
from flockopt._types import Array
from flockopt.envs._scenarios.layout import Paths


def pack(groups: list[Paths]) -> tuple[Array, Array, Array]:
    """Where each path's pieces begin (P + 1,), their start times (S,) and coefficients (S, 4, 3).

    The last piece of a path is its final point, held for ever.
    """
    lengths, knots, pieces = [0], [], []
    for times, points in groups:
        count = points.shape[1]
        cubic = np.zeros((count, len(times), 4, 3))
        cubic[:, -1, 3] = points[-1]
        if len(times) > 1:
            from scipy.interpolate import CubicSpline

            cubic[:, :-1] = CubicSpline(times, points).c.transpose(2, 1, 0, 3)
        lengths += [len(times)] * count
        knots.append(np.tile(times, count))
        pieces.append(cubic.reshape(-1, 4, 3))
    return np.cumsum(lengths), np.concatenate(knots), np.concatenate(pieces)


@inlined
def evaluate(first: Array, knots: Array, pieces: Array, path: int, time: float, out: Array) -> None:
    """Write the position and velocity of one path into `out` (6,)."""
    low, high = first[path], first[path + 1]
    moving = time >= knots[low]
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] < time or (knots[middle] == time and middle + 1 < first[path + 1]):
            low = middle
        else:
            high = middle
    s = max(time - knots[low], 0.0)
    for axis in range(3):
        a, b, c = pieces[low, 0, axis], pieces[low, 1, axis], pieces[low, 2, axis]
        out[axis] = ((a * s + b) * s + c) * s + pieces[low, 3, axis]
        out[3 + axis] = (3 * a * s + 2 * b) * s + c if moving else 0.0
