"""Fitting a path with the degree-7 pieces that a Crazyflie stores.

A piece is a row: its duration, then 8 coefficients for each of x, y and z, constant term first. A path may have
further coordinates, which are fitted alike and have no limits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array

MOST_PIECES = 4096 // 132  # bytes of trajectory memory, over bytes a piece
GRAVITY = np.array([0.0, 0.0, 9.81])
_DEGREE = 7
_SMOOTH = 2  # position, velocity and acceleration are continuous
_CLOSE_ENOUGH = 0.002  # m
_LEAST_SAMPLES = 10  # in a piece; with fewer, it could swing between them
_SPARE = 0.98  # the share of a limit at which the fit aims


class Envelope(NamedTuple):
    """What a trajectory may ask of a drone, or what it does ask."""

    speed: Any  # m/s
    thrust: Any  # over the mass, m/s^2
    tilt: Any  # rad


def demands(velocity: Array, acceleration: Array) -> Envelope:
    """What it takes to fly each sample, in still air."""
    thrust = acceleration + GRAVITY
    tilt = np.arctan2(np.linalg.norm(thrust[..., :2], axis=-1), thrust[..., 2])
    return Envelope(np.linalg.norm(velocity, axis=-1), np.linalg.norm(thrust, axis=-1), tilt)


def fit(time: Array, path: Array, ends: Array, limits: Envelope) -> Array:
    """Least squares, splitting the worst piece until the fit is close or the memory is full.

    `ends` (2, 3, 3) is the position, velocity and acceleration in which it must begin and end. Where
    it would go beyond `limits` it is pulled back; the caller checks how well that worked. There are
    always two pieces or more, because Crazyswarm's loader fails on one.
    """
    from scipy.interpolate import CubicSpline

    if len(time) < 4 * _LEAST_SAMPLES:
        dense = np.linspace(0, time[-1], 4 * _LEAST_SAMPLES)
        path = CubicSpline(time, path, bc_type=((1, ends[0, 1]), (1, ends[1, 1])))(dense)
        time = dense
    best = _split_until_close(time, path, ends)
    if best.errors.max() > _CLOSE_ENOUGH:
        best = _even_out(best, time, path, ends)
    spline = best.within(limits)
    starts = time[best.breaks[:-1]]
    taylor = np.stack([spline(starts, k) / math.factorial(k) for k in range(_DEGREE + 1)], axis=2)
    pieces = np.column_stack([np.diff(time[best.breaks]), taylor.reshape(len(taylor), -1)])
    # Rounded as the drone will round them, so that the checks see what it will fly.
    return pieces.astype(np.float32).astype(float)


def _split_until_close(time: Array, path: Array, ends: Array) -> "_Fit":
    fitted = _Fit(time, path, ends, [0, len(time) // 2, len(time) - 1])
    while fitted.errors.max() > _CLOSE_ENOUGH and len(fitted.errors) < MOST_PIECES:
        breaks = fitted.breaks
        splittable = np.where(np.diff(breaks) >= 2 * _LEAST_SAMPLES, fitted.errors, 0.0)
        if splittable.max() < min(fitted.errors.max() / 4, _CLOSE_ENOUGH):
            break
        worst = int(splittable.argmax())
        fitted = _Fit(time, path, ends, sorted([*breaks, (breaks[worst] + breaks[worst + 1]) // 2]))
    return fitted


def _even_out(fitted: "_Fit", time: Array, path: Array, ends: Array) -> "_Fit":
    """Shift the breaks towards the pieces with the largest errors, and return the best fit on the way."""
    best = fitted
    for _ in range(30):
        load = np.concatenate([[0.0], np.cumsum((fitted.errors + 1e-5) ** 0.15)])
        breaks = np.interp(np.linspace(0, load[-1], len(load)), load, fitted.breaks).round().astype(int).tolist()
        if np.diff(breaks).min() < _LEAST_SAMPLES:
            break
        fitted = _Fit(time, path, ends, breaks)
        best = min(best, fitted, key=lambda found: found.errors.max())
    return best


def evaluate(pieces: Array, time: Array, derivative: int = 0) -> Array:
    starts = np.concatenate([[0.0], np.cumsum(pieces[:-1, 0])])
    index = np.searchsorted(starts, time, side="right") - 1
    coefficients = np.polynomial.polynomial.polyder(
        pieces[:, 1:].reshape(len(pieces), -1, _DEGREE + 1), derivative, axis=2
    )
    powers = (time - starts[index])[:, None] ** np.arange(_DEGREE + 1 - derivative)
    return np.einsum("tak,tk->ta", coefficients[index], powers)


class _Fit:
    """The closest B-spline with these breaks. Its first and last three coefficients alone set the state at its ends."""

    def __init__(self, time: Array, path: Array, ends: Array, breaks: list[int]) -> None:
        from scipy.interpolate import BSpline

        self.breaks = breaks
        self._time = time
        self._knots = np.repeat(time[breaks], [_DEGREE + 1, *[_DEGREE - _SMOOTH] * (len(breaks) - 2), _DEGREE + 1])
        values = BSpline.design_matrix(time, self._knots, _DEGREE)
        self._normal = (values.T @ values).toarray()
        self._moment = values.T @ path
        self._basis = BSpline(self._knots, np.eye(values.shape[1]), _DEGREE)
        self._pinned = np.zeros((values.shape[1], path.shape[1]))
        for end, own in ((0, slice(None, 3)), (-1, slice(-3, None))):
            self._pinned[own] = np.linalg.solve([self._basis(time[end], k)[own] for k in range(3)], ends[end])
        self._spline = self._solve(self._normal, self._moment)
        self.errors = np.maximum.reduceat(np.linalg.norm(self._spline(time) - path, axis=1), breaks[:-1])

    def within(self, limits: Envelope) -> Any:
        """The spline, with a growing penalty on the samples at which it has been beyond `limits`."""
        spline = self._spline
        time = self._time
        weights = np.zeros((2, len(time)))
        for _ in range(40):
            velocity = spline(time, 1)
            acceleration = spline(time, 2)
            asked = demands(velocity[:, :3], acceleration[:, :3])
            beyond = np.array([asked.speed > limits.speed, (asked.thrust > limits.thrust) | (asked.tilt > limits.tilt)])
            if not beyond.any():
                break
            weights[beyond] = 2 * weights[beyond] + 1e-4
            normal = self._normal.copy()
            moment = self._moment.copy()
            velocity[:, :3], acceleration[:, :3] = _allowed(velocity[:, :3], acceleration[:, :3], asked, limits)
            for order, allowed in enumerate((velocity, acceleration), 1):
                rows = np.flatnonzero(weights[order - 1])
                basis = self._basis(time[rows], order)
                normal += (basis.T * weights[order - 1, rows]) @ basis
                moment += (basis.T * weights[order - 1, rows]) @ allowed[rows]
            spline = self._solve(normal, moment)
        return spline

    def _solve(self, normal: Array, moment: Array) -> Any:
        from scipy.interpolate import BSpline

        coefficients = self._pinned.copy()
        free = slice(3, -3)
        coefficients[free] = np.linalg.solve(normal[free, free], (moment - normal @ self._pinned)[free])
        return BSpline(self._knots, coefficients, _DEGREE)


def _allowed(velocity: Array, acceleration: Array, asked: Envelope, limits: Envelope) -> tuple[Array, Array]:
    """A nearby velocity and acceleration that are just inside the limits."""
    speed, thrust, tilt = (np.minimum(value, _SPARE * limit) for value, limit in zip(asked, limits, strict=True))
    heading = np.arctan2(acceleration[:, 1], acceleration[:, 0])
    axis = np.column_stack([np.sin(tilt) * np.cos(heading), np.sin(tilt) * np.sin(heading), np.cos(tilt)])
    size = np.minimum(np.sum(axis * (acceleration + GRAVITY), axis=1), thrust).clip(0.0)
    return velocity * (speed / np.maximum(asked.speed, 1e-9))[:, None], size[:, None] * axis - GRAVITY
