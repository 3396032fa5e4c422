"""Damped primal-dual Newton on each agent's own cost and log barrier, for all agents at once."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems.local import BreakdownError, Local, Penalty, apply


class NewtonResult(NamedTuple):
    x: Array  # (M, d)
    inverse: Array  # (M, d, d) of the Hessian
    residual: Array  # (M,) the gradient's last residual; infinite where the method failed


class _Variables(NamedTuple):
    x: Array
    slack: Array
    multipliers: Array

    def moved(self, direction: "_Variables", length: Array) -> "_Variables":
        return _Variables(*(own + length[:, None] * change for own, change in zip(self, direction, strict=True)))


class _Residuals(NamedTuple):
    dual: Array
    primal: Array
    normals: Array


def minimize(local: Local, linear: Array, guess: Array, penalty: Penalty | None) -> tuple[Array, Array]:
    """`Local.minimize` for any smooth costs."""
    x, inverse, residual = Newton(local, linear, np.zeros(len(guess)), penalty).solve(guess, patient=True)
    if np.isinf(residual).any():
        raise BreakdownError(
            "singular",
            f"agent {residual.argmax()} cannot solve its local step; its cost must be smooth and strongly convex, "
            "and its constraints must leave room. ADMM and Projection take costs with kinks",
        )
    return x, inverse


class Newton:
    """Minimises cost + penalty - linear . x + ridge |x|^2 / 2. Slack variables let it start outside the domain.

    An agent that has converged stops moving, so its answer does not depend on the others.
    """

    def __init__(self, local: Local, linear: Array, ridge: Array, penalty: Penalty | None = None) -> None:
        rho, sigma, self._kappa = penalty or Penalty(np.ones(len(linear)), np.zeros(len(linear)), 0.0)
        self._local = local
        self._linear = linear
        self._ridge = ridge
        self._penalized = penalty is not None
        self._gap = 1 / rho[:, None]  # what a slack times its multiplier should be
        self._sigma = sigma[:, None]
        self._unit = np.ones(len(linear))  # of the cost, in the merit function

    def solve(self, guess: Array, patient: bool) -> NewtonResult:
        """Unless `patient`, it gives up soon, as it should at a kink."""
        rows, dim = guess.shape
        point = self._start(guess)
        residuals = self._residuals(point)
        inverse = np.zeros((rows, dim, dim))
        moving = np.ones(rows, bool)
        stuck = np.zeros(rows, bool)
        for iteration in range(200 if patient else 20):
            inverse[moving] = _positive_inverse(self._hessian(point, residuals))[moving]
            if self._penalized and not iteration:
                self._unit = np.maximum(np.abs(self._local.hessian(point.x)).max(axis=(1, 2)), self._gap[:, 0])
            direction = self._direction(point, residuals, inverse)
            shares = np.minimum(direction.slack / point.slack, direction.multipliers / point.multipliers)
            shrink = np.max(-shares, axis=1, initial=0.0)
            length = moving / np.maximum(shrink / 0.995, 1.0)  # slacks and multipliers stay positive
            settled = (np.abs(direction.x) < 1e-7 * (1 + np.abs(point.x))).all(axis=1) & (shrink < 1e-3)
            if (settled | ~moving).all():
                return NewtonResult(point.moved(direction, length).x, inverse, _largest(residuals.dual, stuck))
            merit = self._merit(point, residuals)
            for _ in range(30 if patient else 8):
                trial = point.moved(direction, length)
                residuals = self._residuals(trial)
                worse = ~(self._merit(trial, residuals) <= merit) & moving & ~settled
                if not worse.any():
                    break
                length = np.where(worse, length / 2, length)
            point = trial
            if not patient:
                stuck |= worse
            moving &= ~settled & ~stuck
        return NewtonResult(point.x, inverse, _largest(residuals.dual, moving | stuck))

    def _inequalities(self, x: Array) -> tuple[Array, Array]:
        return self._local.inequalities(x) if self._penalized else Local.inequalities(self._local, x)

    def _start(self, guess: Array) -> _Variables:
        slack = self._sigma - self._inequalities(guess)[0]
        slack = np.maximum(np.abs(slack), 1e-9 * (1 + np.abs(guess).max(axis=1, keepdims=True)))
        return _Variables(guess.copy(), slack, self._gap / slack)

    def _residuals(self, point: _Variables) -> _Residuals:
        values, normals = self._inequalities(point.x)
        gradient = self._local.lagrangian_gradient(point.x, normals, point.multipliers, self._kappa)
        dual = gradient + self._ridge[:, None] * point.x - self._linear
        return _Residuals(dual, values + point.slack - self._sigma, normals)

    def _hessian(self, point: _Variables, residuals: _Residuals) -> Array:
        x, slack, multipliers = point
        if self._penalized:
            hessian = self._local.lagrangian_hessian(x, residuals.normals, multipliers, slack, self._kappa)
        else:
            hessian = self._local.hessian(x)
        return hessian + self._ridge[:, None, None] * np.eye(x.shape[1])

    def _direction(self, point: _Variables, residuals: _Residuals, inverse: Array) -> _Variables:
        dual, primal, normals = residuals
        centering = (self._gap - point.multipliers * (point.slack - primal)) / point.slack
        move = -apply(inverse, dual + apply(normals.swapaxes(1, 2), centering))
        rise = apply(normals, move)
        return _Variables(move, -primal - rise, centering + point.multipliers / point.slack * rise)

    def _merit(self, point: _Variables, residuals: _Residuals) -> Array:
        off_centre = point.slack * point.multipliers - self._gap
        in_cost_units = np.sum(residuals.dual**2, axis=1) + np.sum(off_centre**2, axis=1)
        return in_cost_units / self._unit**2 + np.sum(residuals.primal**2, axis=1)


def _largest(dual: Array, failed: Array) -> Array:
    return np.where(failed, np.inf, np.abs(dual).max(axis=1))


def _positive_inverse(hessian: Array) -> Array:
    """The inverse, with negative curvature flipped: one of Sun, Xu and Ren's constraints is not convex."""
    if not np.isfinite(hessian).all():
        raise BreakdownError("diverged", "a Hessian is no longer finite")
    values, vectors = np.linalg.eigh(hessian)
    values = np.abs(values)
    largest = values.max(axis=1, keepdims=True)
    values = np.maximum(values, np.where(largest > 0, 1e-15 * largest, 1e-10))
    return vectors / values[:, None, :] @ vectors.swapaxes(1, 2)
