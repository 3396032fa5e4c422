"""Centralized solvers, from SciPy and DAQP. They share no numerical code with the algorithms."""

from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems.functions import Function
from flockopt.optim.problems.sets import Affine


def stacked(equalities: list[Affine], dim: int, t: float) -> tuple[Array, Array]:
    matrices, sides = zip((np.zeros((0, dim)), np.zeros(0)), *(equality.at(t) for equality in equalities), strict=True)
    return np.concatenate(matrices), np.concatenate(sides)


def minimize(
    cost: Function, inequalities: list[Function], equalities: list[Affine], t: float, guess: Array, margin: float = 0.0
) -> Array:
    """SLSQP, restarted until it stands still. Inequalities hold with `margin` to spare."""
    from scipy import optimize

    matrix, rhs = stacked(equalities, len(guess), t)
    constraints: list[dict[str, Any]] = []
    if len(rhs):  # agents may repeat one another's rows, which SLSQP cannot take
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = values > 1e-10 * values[0]
        basis, levels = right[kept], left.T[kept] @ rhs / values[kept]
        constraints.append({"type": "eq", "fun": lambda x: basis @ x - levels, "jac": lambda x: basis})
    if inequalities:
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda x: [-g.value(x, t) - margin for g in inequalities],
                "jac": lambda x: -np.array([g.gradient(x, t) for g in inequalities]),
            }
        )
    x = np.array(guess, dtype=float)
    for _ in range(10):
        unit, last = max(float(np.linalg.norm(cost.gradient(x, t))), 1.0), x
        x = optimize.minimize(
            lambda x, unit=unit: cost.value(x, t) / unit,
            x,
            jac=lambda x, unit=unit: cost.gradient(x, t) / unit,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-15, "maxiter": 500},
        ).x
        if not np.abs(x - last).max() > 1e-8:
            break
    if not np.abs(x).max() < 1e9:
        raise ProblemError(f"the problem has no minimum at t = {t:g}: the cost falls without bound")
    if max([*np.abs(matrix @ x - rhs), *(g.value(x, t) + margin for g in inequalities), 0.0]) > 1e-5:
        raise ProblemError(f"the problem is infeasible at t = {t:g}: no point meets every constraint")
    return x


def minimize_penalized(
    cost: Function,
    inequalities: list[Function],
    equalities: list[Affine],
    t: float,
    guess: Array,
    penalty: tuple[float, float, float],
) -> Array:
    """Trust-region Newton on cost - sum log(sigma - g) / rho + kappa |Ax - b|^2 / 2."""
    from scipy import optimize

    rho, sigma, kappa = penalty
    matrix, rhs = stacked(equalities, len(guess), t)

    def value(x: Array) -> float:
        slack = sigma - np.array([g.value(x, t) for g in inequalities])
        if (slack <= 0).any():
            return np.inf
        return cost.value(x, t) - np.log(slack).sum() / rho + kappa / 2 * np.sum((matrix @ x - rhs) ** 2)

    def gradient(x: Array) -> Array:
        barrier = sum(g.gradient(x, t) / (sigma - g.value(x, t)) for g in inequalities)
        return cost.gradient(x, t) + barrier / rho + kappa * matrix.T @ (matrix @ x - rhs)

    def hessian(x: Array) -> Array:
        total = cost.hessian(x, t) + kappa * matrix.T @ matrix
        for g in inequalities:
            slack, normal = sigma - g.value(x, t), g.gradient(x, t)
            total = total + (g.hessian(x, t) + np.outer(normal, normal) / slack) / (rho * slack)
        return total

    inside = minimize(cost, inequalities, [], t, guess, margin=1e-5 - sigma)
    options = {"gtol": 1e-9, "maxiter": 1000}
    return optimize.minimize(value, inside, jac=gradient, hess=hessian, method="trust-exact", options=options).x


def solve_qp(hessian: Array, linear: Array, matrix: Array, bound: Array) -> tuple[Array, Array]:
    """The minimiser of x'Qx / 2 + linear . x subject to matrix @ x >= bound, and its multipliers."""
    import daqp

    if not len(bound):
        return np.linalg.solve(hessian, -linear), np.zeros(0)
    data = (np.array(part, order="C") for part in (hessian, linear, -matrix, -bound))
    x, _, flag, details = daqp.solve(*data, primal_tol=1e-10)
    if flag < 1:
        raise ProblemError(f"the QP solver failed with exit flag {flag}")
    return np.asarray(x), np.asarray(details["lam"])
