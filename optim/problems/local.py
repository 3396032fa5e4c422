"""The agents' private data at one instant, as the algorithms read it.

M agents, d coordinates, q inequalities and p equalities each, padded with rows that do nothing.

Internal: `controllers` may use the names in `__all__`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.extensible import Extensible

__all__ = ["Local", "Penalty", "apply", "newton_direction"]

_RATE_STEP = 1e-5  # s


class Penalty(NamedTuple):
    """-log(sigma - g) / rho for each inequality, and kappa |Ax - b|^2 / 2."""

    rho: Array  # (M,)
    sigma: Array  # (M,)
    kappa: Array | float  # (M,), or one for all


class BreakdownError(ArithmeticError):
    """A run cannot go on. `solve` turns this into a status."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


def apply(matrices: Array, vectors: Array) -> Array:
    """Row-wise matrix times vector."""
    return np.einsum("mij,mj->mi", matrices, vectors)


class Local(Extensible, ABC):
    """The private data of M agents at one instant: each one's cost f_i over d numbers, and its constraints.

    Every method takes and returns arrays with one row for each agent, and row i uses agent i's data alone.

    Attributes:
        time: (M,) in seconds.
        demand: (M, d) each agent's share of the demand, in an allocation problem.
    """

    time: Array
    demand: Array
    quadratic: ClassVar[bool] = False
    """Whether every cost is known to be quadratic."""
    in_region: bool = False
    """Whether the only constraint is a region that all agents know, so that `project` meets it."""

    @abstractmethod
    def shifted(self, seconds: float) -> Self:
        """The same data `seconds` later. In flight they are extrapolated."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient of each cost at its row of `x`, (M, d)."""

    @abstractmethod
    def hessian(self, x: Array) -> Array:
        """The Hessian of each cost at its row of `x`, (M, d, d)."""

    @abstractmethod
    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        """Where the cost has gradient `linear`, (M, d), and its inverse Hessian there, (M, d, d).

        Constraints count only through `penalty`. The cost must be smooth and strongly convex.
        """

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        """The feasible minimiser of cost - linear . x + ridge |x|^2 / 2, (M, d). `ridge` is (M,)."""
        raise NotImplementedError

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        """The values (M, q) and gradients (M, q, d) of the g in g(x) <= 0."""
        return np.zeros((len(x), 0)), np.zeros((len(x), 0, x.shape[1]))

    def inequality_hessian(self, x: Array, weights: Array) -> Array | float:
        """The weighted sum of the inequalities' Hessians."""
        return 0.0

    def equalities(self) -> tuple[Array, Array] | None:
        """A (M, p, d) and b (M, p) of A x = b, or None where no agent has any."""
        return None

    def project(self, x: Array) -> Array:
        """Each row's nearest point in the region that all agents know, (M, d)."""
        return x

    def lagrangian_gradient(self, x: Array, normals: Array, multipliers: Array, kappa: Array | float) -> Array:
        """The gradient at `x` of cost + multipliers . constraints + kappa |equalities' residual|^2 / 2, (M, d).

        `normals` (M, m, d) are the constraints' gradients, and `multipliers` (M, m) their weights.
        """
        gradient = self.gradient(x) + apply(normals.swapaxes(1, 2), multipliers)
        if np.any(kappa) and (equalities := self.equalities()):
            matrix, rhs = equalities
            gradient += np.reshape(kappa, (-1, 1)) * apply(matrix.swapaxes(1, 2), apply(matrix, x) - rhs)
        return gradient

    def lagrangian_hessian(
        self, x: Array, normals: Array, multipliers: Array, slack: Array, kappa: Array | float
    ) -> Array:
        """The Hessian of the cost plus its penalty, from `barrier_terms`, (M, d, d)."""
        hessian = self.hessian(x) + self.inequality_hessian(x, multipliers)
        hessian += np.einsum("mq,mqi,mqj->mij", multipliers / slack, normals, normals)
        if np.any(kappa) and (equalities := self.equalities()):
            hessian += np.reshape(kappa, (-1, 1, 1)) * equalities[0].swapaxes(1, 2) @ equalities[0]
        return hessian

    def barrier_terms(self, x: Array, penalty: Penalty) -> tuple[Array, Array, Array]:
        """The inequalities' gradients, the barrier's multipliers, and the slack sigma - g."""
        values, normals = self.inequalities(x)
        slack = penalty.sigma[:, None] - values
        return normals, 1 / (penalty.rho[:, None] * slack), slack

    def penalized_gradient(self, x: Array, penalty: Penalty) -> Array:
        """The gradient of the cost plus `penalty`, (M, d)."""
        return self.lagrangian_gradient(x, *self.barrier_terms(x, penalty)[:2], penalty.kappa)

    def gradient_rate(self, x: Array) -> Array:
        """The partial derivative of the gradient in time."""
        return (self.shifted(_RATE_STEP).gradient(x) - self.shifted(-_RATE_STEP).gradient(x)) / (2 * _RATE_STEP)


def newton_direction(hessian: Array, gradient: Array) -> Array:
    try:
        return np.linalg.solve(hessian, gradient[..., None])[..., 0]
    except np.linalg.LinAlgError:
        raise BreakdownError("singular", "a Hessian is singular; this method needs strongly convex costs") from None
