"""The problem of a position and a velocity together, which an optimizer solves when it predicts."""

from dataclasses import replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems.local import Local, Penalty, apply
from flockopt.optim.problems.quadratic import QuadraticLocal

_LOOK_AHEAD = 0.15  # s; a velocity must not carry the point through a plane within this time
_TURN = 0.2  # rad; the most that a plane turns in a step


def velocity_problem(
    now: QuadraticLocal, before: QuadraticLocal, x: Array, fresh: Array, dt: float, curved_rise: Array | None = None
) -> QuadraticLocal:
    """The problem whose optimum is the velocity of `now`'s optimum, near the point `x`.

    How fast the constraints move is read from those of the step `before`, except in rows that are `fresh`.
    A tangent plane also moves when the point does, so for curved constraints, which come first, give the `curved_rise`.
    """
    still = np.zeros_like(x)
    problem = QuadraticLocal(now.time, now.curvature, still + now.center_velocity, demand=still + now.demand_velocity)
    problem.softness = now.softness
    problem.in_region = now.in_region
    per_second = ~fresh[:, None] / dt
    if now.normals is not None:
        values = now.plane_values(x)
        rise = _change(values, before.plane_values(x)) * _same_planes(now, before)
        if curved_rise is not None:
            rise[:, : curved_rise.shape[1]] = curved_rise
        problem.normals = now.normals
        problem.limits = np.maximum(-values, 0.0) / _LOOK_AHEAD - per_second * rise
    if now.rails is not None:
        problem.rails = now.rails
        problem.levels = -per_second * _change(_off_rails(now, x), _off_rails(before, x))
    return problem


def _same_planes(now: QuadraticLocal, before: QuadraticLocal) -> Array | bool:
    """Which planes have only moved. One that has appeared, or has taken another's row, says nothing of a speed."""
    if now.normals is None or before.normals is None or now.normals.shape != before.normals.shape:
        return False
    turned = now.normals - before.normals
    return np.einsum("mqd,mqd->mq", turned, turned) <= _TURN**2 * np.einsum("mqd,mqd->mq", now.normals, now.normals)


def constraint_rise(now: Local, before: Local, x: Array) -> Array:
    """How much the value of each inequality at `x` has grown since `before`, (M, q)."""
    return _change(now.inequalities(x)[0], before.inequalities(x)[0])


def _change(now: Array, before: Array) -> Array:
    """Zero if constraints have come or gone, since they cannot then be paired."""
    return now - before if now.shape == before.shape else np.zeros_like(now)


def _off_rails(local: QuadraticLocal, x: Array) -> Array:
    if local.rails is None:
        return np.zeros((len(x), 0))
    return apply(local.rails, x) - local.levels


def side_by_side(position: Local, velocity: QuadraticLocal) -> Local:
    """One problem over both sets of coordinates. It stands still, because the state is carried along instead."""
    if not isinstance(position, QuadraticLocal):
        return _Pair(position, velocity)
    curvature = position.curvature
    if curvature.ndim > 1:
        curvature = _block_diagonal(curvature, curvature)
    both = QuadraticLocal(position.time, curvature, np.concatenate([position.center, velocity.center], 1))
    both.softness = position.softness
    both.in_region = position.in_region
    if isinstance(position.demand, np.ndarray) and position.demand.ndim:
        both.demand = np.hstack([position.demand, velocity.demand])
    if position.normals is not None and velocity.normals is not None:
        both.normals = _block_diagonal(position.normals, velocity.normals)
        both.limits = np.hstack([position.limits, velocity.limits])  # type: ignore[list-item]
    if position.rails is not None and velocity.rails is not None:
        both.rails = _block_diagonal(position.rails, velocity.rails)
        both.levels = np.hstack([position.levels, velocity.levels])  # type: ignore[list-item]
    return both


def with_planes(local: QuadraticLocal, normals: Array, limits: Array) -> QuadraticLocal:
    """`local` behind further planes, which bound the position alone."""
    bounded = replace(local)
    bounded.add_planes(widened(normals, local.center.shape[1]), limits)
    return bounded


def widened(normals: Array, width: int) -> Array:
    """The normals of planes on the position, over all `width` coordinates."""
    wide = np.zeros((*normals.shape[:2], width))
    wide[..., : normals.shape[2]] = normals
    return wide


def _block_diagonal(first: Array, second: Array) -> Array:
    rows, height, width = first.shape
    both = np.zeros((rows, height + second.shape[1], width + second.shape[2]))
    both[:, :height, :width] = first
    both[:, height:, width:] = second
    return both


class _Pair(Local):
    """Any cost for the position, beside the velocity's."""

    def __init__(self, position: Local, velocity: QuadraticLocal) -> None:
        self._position = position
        self._velocity = velocity
        self._dim = velocity.center.shape[1]
        self.time = velocity.time
        self.demand = np.hstack([position.demand, velocity.demand])

    def _split(self, both: Array) -> tuple[Array, Array]:
        return both[:, : self._dim].copy(), both[:, self._dim :].copy()

    def shifted(self, seconds: float) -> Self:
        return self

    def gradient(self, x: Array) -> Array:
        position, velocity = self._split(x)
        return np.hstack([self._position.gradient(position), self._velocity.gradient(velocity)])

    def hessian(self, x: Array) -> Array:
        position, velocity = self._split(x)
        return _block_diagonal(self._position.hessian(position), self._velocity.hessian(velocity))

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        linears = self._split(linear)
        guesses = self._split(guess)
        position, position_inverse = self._position.minimize(linears[0], guesses[0], penalty)
        velocity, velocity_inverse = self._velocity.minimize(linears[1], guesses[1], penalty)
        return np.hstack([position, velocity]), _block_diagonal(position_inverse, velocity_inverse)

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        linears = self._split(linear)
        guesses = self._split(guess)
        position = self._position.proximal(linears[0], ridge, guesses[0])
        return np.hstack([position, self._velocity.proximal(linears[1], ridge, guesses[1])])

    def project(self, x: Array) -> Array:
        position, velocity = self._split(x)
        return np.hstack([self._position.project(position), self._velocity.project(velocity)])

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        position, velocity = self._split(x)
        first = self._position.inequalities(position)
        second = self._velocity.inequalities(velocity)
        return np.hstack([first[0], second[0]]), _block_diagonal(first[1], second[1])

    def inequality_hessian(self, x: Array, weights: Array) -> Array:
        flat = np.zeros((len(x), self._dim, self._dim))
        own = self._position.inequality_hessian(self._split(x)[0], weights[:, : weights.shape[1] // 2])
        return _block_diagonal(flat + own, flat)

    def equalities(self) -> tuple[Array, Array] | None:
        first = self._position.equalities()
        second = self._velocity.equalities()
        if first is None or second is None:
            return None
        return _block_diagonal(first[0], second[0]), np.hstack([first[1], second[1]])
