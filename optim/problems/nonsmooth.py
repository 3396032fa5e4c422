"""Minimising convex functions with kinks, where Newton's method fails."""

import math
from contextlib import suppress

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems import reference
from flockopt.optim.problems.functions import Function, Quadratic, total
from flockopt.optim.problems.sets import Affine


def askew(dim: int, turn: int = 0) -> Array:
    """A direction that lies along no axis or diagonal."""
    return np.cos(1.0 + 2.4 * turn + (1.7 + turn) * np.arange(dim) ** 1.5)


def has_kink(function: Function, x: Array, t: float) -> bool:
    """Whether the gradient jumps near `x`. A smooth one changes in proportion to the distance."""
    along = askew(len(x)) * (1 + np.abs(x).max())
    with np.errstate(all="ignore"):
        near, far = (function.gradient(x + h * along, t) - function.gradient(x - h * along, t) for h in (3e-4, 3e-3))
    noise = 1e-8 * (np.linalg.norm(function.gradient(x, t)) + abs(function.value(x, t)))
    return bool(np.linalg.norm(near - far / 10) > 0.02 * np.linalg.norm(near) + noise)


def solver_for(cost: Function, inequalities: list[Function], equalities: list[Affine]) -> "Splitting | CuttingPlanes":
    if sum(term.has_prox for term in cost.terms) == 1 and not (inequalities or equalities):
        return Splitting(cost)
    return CuttingPlanes(cost, inequalities, equalities)


class Splitting:
    """Accelerated proximal gradient, for one term with a prox plus any smooth ones."""

    def __init__(self, cost: Function) -> None:
        self._kinked = next(term for term in cost.terms if term.has_prox)
        self._smooth = total(term for term in cost.terms if term is not self._kinked)
        self._curvature = 0.0  # the largest that the smooth terms have shown

    def proximal(self, linear: Array, ridge: float, guess: Array, t: float) -> Array:
        """The minimiser of cost - linear . x + ridge |x|^2 / 2."""
        if not self._smooth.terms:
            return self._kinked.prox(linear / ridge, 1 / ridge, t)
        x = ahead = guess
        slope = self._smooth.gradient(x, t)
        first = 0.0
        for _ in range(500):
            stiffness = self._curvature + ridge
            new = self._kinked.prox((self._curvature * ahead - slope + linear) / stiffness, 1 / stiffness, t)
            move = float(np.linalg.norm(new - ahead))
            root = math.sqrt(stiffness / ridge)
            first = first or move
            if move <= max(1e-10 * np.linalg.norm(new), 1e-2 * first / root**2):
                return new
            further = new + (root - 1) / (root + 1) * (new - x)
            new_slope = self._smooth.gradient(further, t)
            bend = np.linalg.norm(new_slope - slope) / (np.linalg.norm(further - ahead) + 1e-300)
            if bend > self._curvature and move > 1e-7 * np.linalg.norm(new):
                self._curvature = 1.3 * float(bend)
            else:
                x = new
                ahead = further
                slope = new_slope
        return x


class CuttingPlanes:
    """Kelley's method: a function is modelled by the highest of its tangent planes, and `Quadratic` terms exactly.

    The planes are kept from call to call while the functions stay the same, so a call near the last costs one QP.
    """

    def __init__(
        self, cost: Function, inequalities: list[Function], equalities: list[Affine], exacting: bool = False
    ) -> None:
        self._exacting = exacting
        self._exact = total(term for term in cost.terms if isinstance(term, Quadratic))
        self._functions = [total(term for term in cost.terms if not isinstance(term, Quadratic)), *inequalities]
        self._equalities = equalities
        self._turn = 0
        self._t = math.nan
        self._fingerprint: list[float] = []
        self._slopes = np.zeros((0, 0))
        self._heights = np.zeros(0)
        self._owners = np.zeros(0, int)
        self._last: tuple[Array, float, Array] | None = None  # linear, ridge and the answer

    def _move_to(self, t: float, dim: int) -> None:
        """Forget the planes if the functions have changed."""
        if t == self._t:
            return
        probes = [askew(dim, turn) * size for turn, size in enumerate((0.1, 1.0, 30.0))]
        fingerprint = [f.value(probe, t) for f in (self._exact, *self._functions) for probe in probes]
        if not np.array_equal(fingerprint, self._fingerprint, equal_nan=True):
            self._slopes = np.zeros((0, dim))
            self._heights = np.zeros(0)
            self._owners = np.zeros(0, int)
            self._last = None
        if any(equality.moving for equality in self._equalities):
            self._last = None
        self._t = t
        self._fingerprint = fingerprint
        self._hessian = self._exact.hessian(probes[0], t)
        self._linear = self._exact.gradient(np.zeros(dim), t)
        self._matrix, self._rhs = reference.independent(*reference.stacked(self._equalities, dim, t))

    def _cut(self, owner: int, x: Array, above: float = -math.inf) -> bool:
        """Add a function's tangent plane near `x`, if it lies `above` that level there."""
        function = self._functions[owner]
        for aside in (1e-6, 1e-7, 2e-8) if self._exacting else (1e-6,):  # off the kink
            self._turn += 1
            point = x + aside * np.maximum(np.abs(x), 1.0) * askew(len(x), self._turn % 97)
            slope = function.subgradient(point, self._t)
            value = function.value(point, self._t)
            if value + slope @ (x - point) > above:
                break
        else:
            return False
        self._slopes = np.vstack([self._slopes, slope])
        self._owners = np.append(self._owners, owner)
        self._heights = np.append(self._heights, value - slope @ point)
        return True

    def _keep(self, kept: Array) -> None:
        self._slopes = self._slopes[kept]
        self._heights = self._heights[kept]
        self._owners = self._owners[kept]

    def _minimize_model(self, linear: Array, ridge: float, x: Array) -> Array:
        """One QP in the move from `x` and the rise of the cost, which gets a slight curvature to keep it definite."""
        dim = len(x)
        of_cost = self._owners == 0
        levels = self._slopes @ x + self._heights
        slope = self._hessian @ x + self._linear + ridge * x - linear
        hessian = np.zeros((dim + 1, dim + 1))
        hessian[:dim, :dim] = self._hessian + ridge * np.eye(dim)
        steepest = max(np.abs(self._slopes[of_cost]).max(), np.abs(slope).max(), 1e-6 * ridge)
        hessian[dim, dim] = ridge / (100 * dim * steepest**2)
        rows = np.column_stack([-self._slopes, of_cost])
        bound = levels - of_cost * levels[of_cost].max()
        plane = np.column_stack([self._matrix, np.zeros(len(self._rhs))]), self._rhs - self._matrix @ x
        move, multipliers = reference.solve_qp(hessian, np.append(slope, 1.0), rows, bound, plane)
        if len(bound) > (room := 30 + 6 * dim):
            self._keep((multipliers > 0) | (np.arange(len(bound)) > len(bound) - room // 2))
        return x + move[:dim]

    def proximal(self, linear: Array, ridge: float, guess: Array, t: float) -> Array:
        """The feasible minimiser of cost - linear . x + ridge |x|^2 / 2, to a share of its distance from `guess`."""
        self._move_to(t, len(guess))
        size = max(np.abs(guess).max(), 1.0)
        if self._last and self._last[1] == ridge and not self._exacting:
            # Below the planes' resolution any smooth answer will do, and lets the caller settle.
            change = (linear - self._last[0]) / ridge
            if np.abs(change).max() <= 2e-5 * np.abs(self._last[2]).max() + 1e-9:
                return self._last[2] + change / 2
        x = guess
        for _ in range(60):
            if not (self._owners == 0).any():
                self._cut(0, x)
            try:
                x = self._minimize_model(linear, ridge, x)
            except ProblemError:  # planes that all but coincide, or one that rounding has spoilt
                self._keep(np.zeros(len(self._owners), bool))
                continue
            values = np.array([function.value(x, t) for function in self._functions])
            levels = self._slopes @ x + self._heights
            steepness = np.abs(self._slopes).max(axis=1)
            gap = values[0] - levels[self._owners == 0].max(initial=-np.inf)
            spoilt = levels - values[self._owners] > 1e-6 * (size * steepness + np.abs(values[self._owners]))
            self._keep(~spoilt)
            enough = ridge * (0.05 * np.sum((x - guess) ** 2) + 1e-10 * size**2) + 1e-12 * abs(values[0])
            wanting = [(k, 0.0, values[k]) for k in np.flatnonzero(values > 1e-8 * size).tolist() if k]
            if gap > enough:
                wanting.append((0, values[0] - gap, gap))
            # Within a hair of a kink a new plane may lie on its other side, and then it is of no use.
            useful = [self._cut(owner, x, level + shortfall / 2) for owner, level, shortfall in wanting]
            if not (any(useful) or spoilt.any()):
                break
        self._last = linear.copy(), ridge, x
        return x


def polish(cost: Function, inequalities: list[Function], equalities: list[Affine], t: float, x: Array) -> Array:
    """Improve on `x`, where a smooth solver has stalled at a kink."""
    size = max(np.abs(x).max(), 1e-3)
    across = size * askew(len(x)) / 2
    curvature = (cost.gradient(x + across, t) - cost.gradient(x - across, t)) @ across / (2 * across @ across)
    curvature = curvature if curvature > 0 else (np.abs(cost.gradient(x, t)).max() or 1.0) / size
    kinked = [term for term in cost.terms if term.has_prox]
    smooth = total(term for term in cost.terms if not term.has_prox)
    point = x
    if kinked and not (inequalities or equalities or has_kink(smooth, x, t)):
        with suppress(np.linalg.LinAlgError):
            point = _split(smooth, kinked, t, x, curvature / 3)
    else:
        planes = CuttingPlanes(cost, inequalities, equalities, exacting=True)
        ridge = curvature / 3
        for _ in range(300):
            last = point
            point = planes.proximal(ridge * point, ridge, point, t)
            if np.abs(point - last).max() < 1e-7 * size:
                break
            ridge = max(ridge * 0.8, curvature / 100)
        if not (inequalities or equalities):  # the planes end on the kinks, and line searches finish along them
            from scipy import optimize

            options = {"xtol": 1e-8, "ftol": 1e-13, "maxfev": 400 * len(x)}
            found = optimize.minimize(cost.value, point, (t,), method="Powell", options=options)
            point = found.x if found.fun < cost.value(point, t) else point
    feasible = all(g.value(point, t) <= 1e-6 for g in inequalities)
    return point if feasible and cost.value(point, t) <= cost.value(x, t) + 1e-9 * abs(cost.value(x, t)) else x


def _split(smooth: Function, kinked: list[Function], t: float, x: Array, curvature: float) -> Array:
    """The alternating direction method on one machine, with a Newton step for the smooth terms."""
    inverse = np.linalg.inv(smooth.hessian(x, t) + curvature * np.eye(len(x)))
    step = len(kinked) / curvature
    duals = np.zeros((len(kinked), len(x)))
    for _ in range(20_000):
        copies = np.array([term.prox(x + dual, step, t) for term, dual in zip(kinked, duals, strict=True)])
        duals += x - copies
        move = inverse @ (smooth.gradient(x, t) + (x - copies + duals).sum(axis=0) / step)
        if not max(np.abs(move).max(), np.abs(x - copies).max()) > 1e-11 * (1 + np.abs(x).max()):
            break
        x = x - move
    return x
