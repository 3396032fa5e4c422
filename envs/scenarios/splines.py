"""Cubic splines through waypoints, packed for the kernels."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.layout import Paths


def _spline(times: Array, points: Array) -> Array:
    """The coefficients (4, S - 1, P, 3) of SciPy's default `CubicSpline`, highest power first.

    Importing `scipy.interpolate` for this would add a quarter to the time to the first step.
    """
    from scipy.linalg import solve_banded

    h = np.diff(times)
    width = h[:, None, None]
    chord = np.diff(points, axis=0) / width
    if len(times) < 4:  # a line or a parabola
        bend = (chord[-1] - chord[0]) / h.sum()
        slope = np.concatenate([chord - width * bend, chord[-1:] + h[-1] * bend])
    else:  # continuous acceleration at every knot, and continuous jerk at the second and the last but one
        first, last = h[0] + h[1], h[-1] + h[-2]
        bands = [[0, first, *h[:-1]], [h[1], *(2 * (h[:-1] + h[1:])), h[-2]], [*h[1:], last, 0]]
        sides = [
            ((h[0] + 2 * first) * h[1] * chord[:1] + h[0] ** 2 * chord[1:2]) / first,
            3 * (width[1:] * chord[:-1] + width[:-1] * chord[1:]),
            ((h[-1] + 2 * last) * h[-2] * chord[-1:] + h[-1] ** 2 * chord[-2:-1]) / last,
        ]
        slope = solve_banded((1, 1), bands, np.concatenate(sides).reshape(len(times), -1)).reshape(points.shape)
    twist = (slope[:-1] + slope[1:] - 2 * chord) / width
    return np.stack([twist / width, (chord - slope[:-1]) / width - twist, slope[:-1], points[:-1]])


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
            cubic[:, :-1] = _spline(times, points).transpose(2, 1, 0, 3)
        lengths += [len(times)] * count
        knots.append(np.tile(times, count))
        pieces.append(cubic.reshape(-1, 4, 3))
    return np.cumsum(lengths), np.concatenate(knots), np.concatenate(pieces)
