"""An allocation problem seen as consensus on a price."""

from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import Local, Penalty


def compliance(problem: Problem, start: Array) -> float:
    """How much a typical agent supplies for one unit more in price."""
    local = problem.local()
    amount = max(np.abs(local.demand).mean(), np.abs(start).mean()) or 1.0
    with np.errstate(all="ignore"):
        prices = local.gradient(start)
        curvatures = (local.gradient(start + amount) - prices).mean(axis=1) / amount
    # Costs that are linear or nearly so get the curvature that would carry one agent across the range of prices.
    flattest = (np.ptp(prices) or np.abs(prices).max()) / (30 * amount)
    return 1 / (max(float(np.median(np.nan_to_num(curvatures, posinf=0.0))), flattest) or 1.0)


class Dual(Local):
    """The cost of a price: its gradient is supply minus demand. `supply` is a guess, and then the last answer."""

    def __init__(self, primal: Local, supply: Array) -> None:
        self._primal = primal
        self.supply = supply

    def shifted(self, seconds: float) -> Self:
        return type(self)(self._primal.shifted(seconds), self.supply)

    def gradient(self, x: Array) -> Array:
        return self._primal.minimize(x, self.supply)[0] - self._primal.demand

    def hessian(self, x: Array) -> Array:
        return self._primal.minimize(x, self.supply)[1]

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        supply = linear + self._primal.demand
        return self._primal.gradient(supply), self._primal.hessian(supply)

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        """Moreau's identity turns it into the primal's, which heeds the limits."""
        wanted = (linear + self._primal.demand) / ridge[:, None]
        self.supply = self._primal.proximal(wanted, 1 / ridge, self.supply)
        return wanted - self.supply / ridge[:, None]


class LimitedDual(Dual):
    """`Dual` plus compliance |price - anchor|^2 / 2, which is strongly convex even at a limit."""

    def __init__(self, primal: Local, supply: Array, anchor: Array, compliance: float) -> None:
        super().__init__(primal, supply)
        self._anchor = anchor
        self._compliance = compliance

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        """The inverse Hessian is that of an agent at its limit, which no other exceeds."""
        rows, dim = linear.shape
        price = self.proximal(linear + self._compliance * self._anchor, np.full(rows, self._compliance), guess)
        return price, np.tile(np.eye(dim) / self._compliance, (rows, 1, 1))
