"""The quadratic programme of one plan, solved by an active-set method on its dual.

Every constraint is a half-space on one of the plan's output vectors, and breaking it by e costs e^2 / softness.
So the programme always has a solution and its dual is positive definite. The multipliers are forces that push
the outputs from their unconstrained values, through the model's compliance. The solver is written out here
because a call into a library, for every drone at every step, would cost several times the solve.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import Vec, by_address, dot, inlined, load, norm, scale, store, subroutine

CONSTRAINT = np.dtype([("output", "i8"), ("normal", "f8", 3), ("bound", "f8"), ("softness", "f8"), ("force", "f8")])
FIRM = 1e-7  # the softness of a constraint that must hold
_TOLERANCE = 1e-6
_BALL_TOLERANCE = 0.01
_MOST_ACTIVE = 48
_MOST_ITERATIONS = 150


@by_address
class QuadraticProgram(NamedTuple):
    """One drone's programme, and the solver's scratch space."""

    free: Array  # (outputs, 3) with no constraint
    outputs: Array  # (outputs, 3) the solution
    radius: Array  # (outputs,) a bound on each output's length
    radius_softness: Array  # (outputs,)
    constraints: Array  # normal . outputs[output] <= bound
    active: Array
    factor: Array
    forces: Array


def make_programme(radius: Array, radius_softness: Array, constraints: int) -> QuadraticProgram:
    """Room for so many `constraints`, on outputs whose lengths are bounded by `radius`."""
    return QuadraticProgram(
        np.zeros((len(radius), 3)),
        np.zeros((len(radius), 3)),
        radius,
        radius_softness,
        np.zeros(constraints + _MOST_ITERATIONS, CONSTRAINT),
        np.zeros(_MOST_ACTIVE, np.int64),
        np.zeros((_MOST_ACTIVE, _MOST_ACTIVE)),
        np.zeros(_MOST_ACTIVE),
    )


@inlined
def require(constraints: Array, count: int, output: int, normal: Vec, bound: float, softness: float) -> int:
    """Add normal . outputs[output] <= bound after the first `count` constraints, and return their new number."""
    constraint = constraints[count]
    store(constraint.normal, normal)
    constraint.output = output
    constraint.bound = bound
    constraint.softness = softness
    constraint.force = 0.0
    return count + 1


@inlined
def _most_broken(programme: QuadraticProgram, count: int) -> tuple[int, int]:
    """The constraint to add, or -1, and the number of constraints: a broken ball adds its tangent plane."""
    worst = 0.0
    chosen = -1
    ball = -1
    for k in range(count):
        constraint = programme.constraints[k]
        excess = dot(load(constraint.normal), load(programme.outputs[constraint.output])) - constraint.bound
        if constraint.force == 0 and excess > _TOLERANCE and excess**2 > worst * constraint.softness:
            worst = excess**2 / constraint.softness
            chosen = k
    for k in range(len(programme.outputs)):
        excess = norm(load(programme.outputs[k])) - programme.radius[k]
        worse = excess > _BALL_TOLERANCE * programme.radius[k] and excess**2 > worst * programme.radius_softness[k]
        if worse and not _has_tangent(programme, count, k):
            worst = excess**2 / programme.radius_softness[k]
            ball = k
    if ball < 0:
        return chosen, count
    outward = scale(load(programme.outputs[ball]), 1 / norm(load(programme.outputs[ball])))
    softness = programme.radius_softness[ball]
    return count, require(programme.constraints, count, ball, outward, programme.radius[ball], softness)


@inlined
def _has_tangent(programme: QuadraticProgram, count: int, output: int) -> bool:
    value = load(programme.outputs[output])
    for k in range(count):
        constraint = programme.constraints[k]
        tangent = constraint.output == output and constraint.bound == programme.radius[output]
        if tangent and dot(load(constraint.normal), value) > (1 - _BALL_TOLERANCE / 2) * norm(value):
            return True
    return False


@inlined
def _factor_row(compliance: Array, programme: QuadraticProgram, i: int) -> None:
    """Row i of the Cholesky factor of the active constraints."""
    factor = programme.factor
    row = programme.constraints[programme.active[i]]
    for j in range(i + 1):
        column = programme.constraints[programme.active[j]]
        entry = row.softness if i == j else 0.0
        for axis in range(3):
            entry += row.normal[axis] * column.normal[axis] * compliance[row.output, column.output, axis]
        for k in range(j):
            entry -= factor[i, k] * factor[j, k]
        factor[i, j] = math.sqrt(max(entry, row.softness)) if i == j else entry / factor[j, j]


@inlined
def _balance(compliance: Array, programme: QuadraticProgram, first: int, size: int) -> None:
    """The forces with which the active constraints hold exactly. Their Cholesky factor is right before `first`."""
    factor = programme.factor
    forces = programme.forces
    for i in range(size):
        row = programme.constraints[programme.active[i]]
        if i >= first:
            _factor_row(compliance, programme, i)
        force = dot(load(row.normal), load(programme.free[row.output])) - row.bound
        for j in range(i):
            force -= factor[i, j] * forces[j]
        forces[i] = force / factor[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            forces[i] -= factor[j, i] * forces[j]
        forces[i] /= factor[i, i]


@inlined
def _push(compliance: Array, programme: QuadraticProgram, size: int) -> None:
    for k in range(len(programme.outputs)):
        store(programme.outputs[k], load(programme.free[k]))
    for i in range(size):
        constraint = programme.constraints[programme.active[i]]
        force = scale(load(constraint.normal), constraint.force)
        yielding = compliance[constraint.output]
        for k in range(len(programme.outputs)):
            for axis in range(3):
                programme.outputs[k, axis] -= force[axis] * yielding[k, axis]


@subroutine
def solve(compliance: Array, programme: QuadraticProgram, count: int) -> bool:
    """Fill in `programme.outputs` under the first `count` constraints. False if it ran out of iterations."""
    size = 0
    for _ in range(_MOST_ITERATIONS):
        _push(compliance, programme, size)
        added, count = _most_broken(programme, count)
        if added < 0 or size == _MOST_ACTIVE:
            return added < 0
        programme.active[size] = added
        first = size
        size = size + 1
        while True:  # move towards the balanced forces, dropping each constraint whose force reaches zero
            _balance(compliance, programme, first, size)
            share = 1.0
            dropped = -1
            for i in range(size):
                force = programme.constraints[programme.active[i]].force
                if programme.forces[i] <= 0 and force <= share * (force - programme.forces[i]):
                    share = force / max(force - programme.forces[i], 1e-300)
                    dropped = i
            for i in range(size):
                constraint = programme.constraints[programme.active[i]]
                constraint.force = (
                    0.0 if i == dropped else constraint.force + share * (programme.forces[i] - constraint.force)
                )
            if dropped < 0:
                break
            first = dropped
            size = size - 1
            for i in range(dropped, size):
                programme.active[i] = programme.active[i + 1]
    _push(compliance, programme, size)
    return False
