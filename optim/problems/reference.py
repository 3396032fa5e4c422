"""Centralized solvers for smooth problems, from SciPy and DAQP."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems.functions import Function
from flockopt.optim.problems.local import Penalty
from flockopt.optim.problems.sets import Affine

_EQUALITY = 5  # DAQP's flags for a row that is active and stays so
_VIOLATION_WEIGHT = 1e3  # beside a cost whose gradient is of about unit size


class InfeasibleError(ProblemError):
    """No point meets every constraint."""


def with_penalties(
    cost: Function, inequalities: list[Function], equalities: list[Affine], t: float, near: Array
) -> Function:
    """`cost` plus steep quadratic penalties for the constraints. Its minimiser violates conflicting ones least."""
    weight = _VIOLATION_WEIGHT * _unit(cost, near, t)
    matrix, rhs = stacked(equalities, len(near), t)

    def misses(x: Array) -> Array:
        return np.concatenate([np.maximum(_values(inequalities, x, t), 0.0), matrix @ x - rhs])

    def gradient(x: Array) -> Array:
        return weight * misses(x) @ np.vstack([-linearized(inequalities, x, t)[0], matrix])

    return cost + Function(lambda x: weight * np.sum(misses(x) ** 2) / 2, gradient)


def stacked(equalities: list[Affine], dim: int, t: float) -> tuple[Array, Array]:
    matrices, sides = zip((np.zeros((0, dim)), np.zeros(0)), *(equality.at(t) for equality in equalities), strict=True)
    return np.concatenate(matrices), np.concatenate(sides)


def independent(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The same equalities with orthonormal rows. Agents may repeat one another's, which solvers cannot take."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-10 * values.max(initial=0.0)
    return right[kept], left.T[kept] @ rhs / values[kept]


def linearized(inequalities: list[Function], x: Array, t: float) -> tuple[Array, Array]:
    """The inequalities' tangent planes at `x`, as matrix @ (point - x) >= bound."""
    normals = np.reshape([g.gradient(x, t) for g in inequalities], (-1, len(x)))
    return -normals, _values(inequalities, x, t)


def _values(inequalities: list[Function], x: Array, t: float) -> Array:
    return np.array([g.value(x, t) for g in inequalities])


def _unit(cost: Function, x: Array, t: float) -> float:
    """The size of the cost's gradient near `x`. SLSQP's tolerances are absolute, so it gets the cost over this."""
    gradient = cost.gradient(x, t)
    with np.errstate(all="ignore"):
        bend = np.linalg.norm(cost.gradient(x + 0.01 / np.sqrt(len(x)), t) - gradient) / 0.01
    return float(max(np.linalg.norm(gradient), bend if np.isfinite(bend) else 0.0)) or 1.0


def minimize_quadratic(
    cost: Function, inequalities: list[Function], equalities: list[Affine], t: float, guess: Array
) -> Array | None:
    """The exact minimiser of a quadratic cost behind planes, or None if it finds none.

    Where the Hessian is singular, a slight pull towards the last answer is added until the answer stands still.
    """
    zero = np.zeros(len(guess))
    matrix, rhs = stacked(equalities, len(guess), t)
    hessian = cost.hessian(zero, t)
    linear = cost.gradient(zero, t)
    normals, bound = linearized(inequalities, zero, t)
    planes = independent(matrix, rhs) if len(rhs) else None
    units = _positive_diagonal(hessian, linear)
    definite = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(units, units)))[0] > 1e-12
    pull = zero if definite else 1e-5 * units
    x = guess
    for _ in range(50):
        try:
            last = x
            x = solve_qp(hessian + np.diag(pull), linear - pull * x, normals, bound, planes)[0]
        except ProblemError:
            return None
        if definite or np.abs(x - last).max() <= 1e-9 * np.abs(x).max():
            return x if np.allclose(matrix @ x, rhs) else None
    return None


def _positive_diagonal(hessian: Array, slope: Array) -> Array:
    """Each coordinate's curvature, which gives its unit. One that has none takes the largest."""
    diagonal = hessian.diagonal()
    return np.where(diagonal > 0, diagonal, max(diagonal.max(), 0.0) or np.abs(slope).max() or 1.0)


def sequential_qp(
    cost: Function,
    inequalities: list[Function],
    equalities: tuple[Array, Array],
    t: float,
    x: Array,
    *,
    linear: Array | float = 0.0,
    ridge: float = 0.0,
    damping: float = 0.0,
    steps: int = 12,
) -> tuple[Array, bool]:
    """Newton's method with constraints on cost - linear . x + ridge |x|^2 / 2, and whether it has settled.

    `damping` is the share of the Hessian's diagonal that is added to it. There is no line search, so start near.
    """
    matrix, rhs = equalities
    multipliers = np.zeros(0)
    for _ in range(steps):
        hessian = cost.hessian(x, t) + ridge * np.eye(len(x))
        for k in np.flatnonzero(multipliers):
            hessian = hessian + multipliers[k] * inequalities[k].hessian(x, t)
        slope = cost.gradient(x, t) - linear + ridge * x
        if damping:
            hessian = hessian + damping * np.diag(_positive_diagonal(hessian, slope))
        normals, bound = linearized(inequalities, x, t)
        try:
            move, multipliers = solve_qp(hessian, slope, normals, bound, (matrix, rhs - matrix @ x))
        except (ProblemError, np.linalg.LinAlgError):
            break
        x = x + move
        if (np.abs(move) <= 1e-7 * (1 + np.abs(x))).all():
            return x, True
    return x, False


def polish(cost: Function, inequalities: list[Function], equalities: list[Affine], t: float, x: Array) -> Array:
    """Improve on SLSQP's `x`, which stalls where coordinates have very different units. Newton's method does not."""
    planes = independent(*stacked(equalities, len(x), t))
    try:
        with np.errstate(all="ignore"):
            point, settled = sequential_qp(cost, inequalities, planes, t, x, damping=1e-9)
            better = settled and cost.value(point, t) <= cost.value(x, t) + 1e-14 * abs(cost.value(x, t))
    except (ValueError, ArithmeticError):  # a step has left the cost's domain
        return x
    return point if better else x


def minimize(
    cost: Function,
    inequalities: list[Function],
    equalities: list[Affine],
    t: float,
    guess: Array,
    margin: Array | float = 0.0,
    hopeless: Callable[[Array], bool] = lambda x: False,
) -> Array:
    """SLSQP, restarted until it stands still or is at a `hopeless` point. Inequalities hold with `margin` to spare."""
    from scipy import optimize

    matrix, rhs = stacked(equalities, len(guess), t)
    constraints: list[dict[str, Any]] = []
    if len(rhs):
        basis, levels = independent(matrix, rhs)
        constraints.append({"type": "eq", "fun": lambda x: basis @ x - levels, "jac": lambda x: basis})
    if inequalities:
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda x: -_values(inequalities, x, t) - margin,
                "jac": lambda x: -np.array([g.gradient(x, t) for g in inequalities]),
            }
        )
    x = np.array(guess, dtype=float)

    def violation(x: Array) -> float:
        return max([*np.abs(matrix @ x - rhs), *(_values(inequalities, x, t) + margin), 0.0])

    for attempt in range(10):
        unit = _unit(cost, x, t)
        last = x
        x = optimize.minimize(
            lambda x, unit=unit: cost.value(x, t) / unit,
            x,
            jac=lambda x, unit=unit: cost.gradient(x, t) / unit,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-15, "maxiter": 500 if attempt else 40},
        ).x
        if not np.abs(x - last).max() > 1e-8 or (violation(x) < 1e-5 and hopeless(x)):
            break
    if not np.abs(x).max() < 1e9:
        raise ProblemError(f"the problem has no minimum at t = {t:g}: the cost falls without bound")
    if violation(x) > 1e-5:
        raise InfeasibleError(f"the problem is infeasible at t = {t:g}: no point meets every constraint")
    return x


def minimize_penalized(
    cost: Function,
    inequalities: list[Function],
    equalities: list[Affine],
    t: float,
    guess: Array,
    penalty: Penalty,
) -> Array:
    """Trust-region Newton on cost - sum log(sigma - g) / rho + kappa |Ax - b|^2 / 2, with a `penalty` for each row."""
    from scipy import optimize

    rho, sigma, kappa = penalty
    matrix, rhs = stacked(equalities, len(guess), t)

    def value(x: Array) -> float:
        slack = sigma - _values(inequalities, x, t)
        if (slack <= 0).any():
            return np.inf
        return cost.value(x, t) - np.sum(np.log(slack) / rho) + np.sum(kappa * (matrix @ x - rhs) ** 2) / 2

    def gradient(x: Array) -> Array:
        inward, values = linearized(inequalities, x, t)
        return cost.gradient(x, t) - inward.T @ (1 / (rho * (sigma - values))) + matrix.T @ (kappa * (matrix @ x - rhs))

    def hessian(x: Array) -> Array:
        total = cost.hessian(x, t) + kappa * matrix.T @ matrix
        for g, own_rho, slack in zip(inequalities, rho, sigma - _values(inequalities, x, t), strict=True):
            normal = g.gradient(x, t)
            total = total + (g.hessian(x, t) + np.outer(normal, normal) / slack) / (own_rho * slack)
        return total

    inside = minimize(cost, inequalities, [], t, guess, margin=1e-5 - sigma)
    options = {"gtol": 1e-9 * min(_unit(cost, inside, t), 1.0), "maxiter": 1000}
    return optimize.minimize(value, inside, jac=gradient, hess=hessian, method="trust-exact", options=options).x


def solve_qp(
    hessian: Array, linear: Array, matrix: Array, bound: Array, equalities: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """The minimiser of x'Qx / 2 + linear . x subject to matrix @ x >= bound, and those rows' multipliers.

    DAQP's tolerances are absolute, so it gets a unit diagonal, unit rows and an answer of about unit size.
    """
    import daqp

    count = len(bound)
    if equalities is not None:
        matrix = np.concatenate([matrix, equalities[0]])
        bound = np.concatenate([bound, equalities[1]])
    if not len(bound):
        return np.linalg.solve(hessian, -linear), np.zeros(0)
    columns = hessian.diagonal() ** -0.5
    matrix = matrix * columns
    linear = linear * columns
    lengths = np.sqrt(np.einsum("kd,kd->k", matrix, matrix))
    lengths[lengths == 0] = 1.0
    bound = bound / lengths
    size = max(np.abs(linear).max(), bound.max(), -bound[count:].min(initial=0.0)) or 1.0
    lower = bound / size
    is_equality = np.arange(len(bound)) >= count
    x, _, flag, details = daqp.solve(
        np.ascontiguousarray(hessian * columns * columns[:, None]),
        linear / size,
        np.ascontiguousarray(matrix / lengths[:, None]),
        np.where(is_equality, lower, 1e30),
        lower,
        np.where(is_equality, _EQUALITY, 0).astype(np.intc),
        primal_tol=1e-11,
    )
    if flag < 1:
        raise ProblemError("the QP is infeasible" if flag == -1 else f"the QP solver failed with exit flag {flag}")
    return np.asarray(x) * columns * size, -(np.asarray(details["lam"]) * size / lengths)[:count]
