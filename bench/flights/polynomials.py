"""Fitting a path with the degree-7 pieces that a Crazyflie stores.

A piece is a row: its duration, then 8 coefficients for each of x, y and z, constant term first.
"""

import math

import numpy as np

from flockopt.arrays import Array

MOST_PIECES = 4096 // 132  # bytes of trajectory memory, over bytes a piece
_DEGREE, _SMOOTH = 7, 2  # position, velocity and acceleration are continuous
_CLOSE_ENOUGH = 0.002  # m
_LEAST_SAMPLES = 10  # in a piece; with fewer, it could swing between them


def fit(time: Array, path: Array) -> Array:
    """Least squares, splitting the worst piece until the fit is close or the memory is full.

    There are always two pieces or more, because Crazyswarm's loader fails on one.
    """
    from scipy.interpolate import CubicSpline, make_lsq_spline

    if len(time) < 4 * _LEAST_SAMPLES:
        dense = np.linspace(0, time[-1], 4 * _LEAST_SAMPLES)
        time, path = dense, CubicSpline(time, path)(dense)

    def attempt(breaks: list[int]) -> tuple[Array, object]:
        repeats = [_DEGREE + 1, *[_DEGREE - _SMOOTH] * (len(breaks) - 2), _DEGREE + 1]
        spline = make_lsq_spline(time, path, np.repeat(time[breaks], repeats), _DEGREE)
        return np.maximum.reduceat(np.linalg.norm(spline(time) - path, axis=1), breaks[:-1]), spline

    breaks = [0, len(time) // 2, len(time) - 1]
    errors, spline = attempt(breaks)
    while errors.max() > _CLOSE_ENOUGH and len(errors) < MOST_PIECES:
        splittable = np.where(np.diff(breaks) >= 2 * _LEAST_SAMPLES, errors, 0.0)
        if not splittable.any():
            break
        worst = int(splittable.argmax())
        breaks.insert(worst + 1, (breaks[worst] + breaks[worst + 1]) // 2)
        errors, spline = attempt(breaks)
    best = errors.max(), breaks, spline
    for _ in range(30 if errors.max() > _CLOSE_ENOUGH else 0):  # shift the breaks to even out the errors
        load = np.concatenate([[0.0], np.cumsum((errors + 1e-5) ** 0.15)])
        breaks = np.interp(np.linspace(0, load[-1], len(load)), load, breaks).round().astype(int).tolist()
        if np.diff(breaks).min() < _LEAST_SAMPLES:
            break
        errors, spline = attempt(breaks)
        best = min(best, (errors.max(), breaks, spline), key=lambda found: found[0])
    _, breaks, spline = best
    taylor = np.stack([spline(time[breaks[:-1]], k) / math.factorial(k) for k in range(_DEGREE + 1)], axis=2)  # type: ignore[operator]
    # Rounded as the drone will round them, so that the checks see what it will fly.
    return np.column_stack([np.diff(time[breaks]), taylor.reshape(len(taylor), -1)]).astype(np.float32).astype(float)


def evaluate(pieces: Array, time: Array) -> Array:
    starts = np.concatenate([[0.0], np.cumsum(pieces[:-1, 0])])
    index = np.searchsorted(starts, time, side="right") - 1
    powers = (time - starts[index])[:, None] ** np.arange(_DEGREE + 1)
    return np.einsum("tak,tk->ta", pieces[index, 1:].reshape(-1, 3, _DEGREE + 1), powers)
