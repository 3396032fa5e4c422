"""Private data made of the user's own functions."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems import reference
from flockopt.optim.problems.functions import Function, Signal, at_time
from flockopt.optim.problems.local import BreakdownError, Local, Penalty, apply
from flockopt.optim.problems.sets import Affine, ConvexSet


@dataclass
class Agent:
    """What one agent alone knows."""

    cost: Function
    inequalities: list[Function] = field(default_factory=list)
    equalities: list[Affine] = field(default_factory=list)
    demand: Signal = 0.0


class GeneralLocal(Local):
    def __init__(self, agents: list[Agent], dim: int, t: float, region: ConvexSet | None = None) -> None:
        self._agents, self._dim, self._t, self._region = agents, dim, t, region
        self._count = max(len(agent.inequalities) for agent in agents)
        self._equalities = self._stack_equalities() if any(agent.equalities for agent in agents) else None
        self.time = np.full(len(agents), t)
        self.demand = np.empty((len(agents), dim))
        for i, agent in enumerate(agents):
            self.demand[i] = at_time(agent.demand, t)

    def _stack_equalities(self) -> tuple[Array, Array]:
        each = [reference.stacked(agent.equalities, self._dim, self._t) for agent in self._agents]
        rows = max(len(rhs) for _, rhs in each)
        matrices, sides = np.zeros((len(each), rows, self._dim)), np.zeros((len(each), rows))
        for i, (matrix, rhs) in enumerate(each):
            matrices[i, : len(rhs)], sides[i, : len(rhs)] = matrix, rhs
        return matrices, sides

    def shifted(self, seconds: float) -> Self:
        return type(self)(self._agents, self._dim, self._t + seconds, self._region)

    def gradient(self, x: Array) -> Array:
        return np.array([agent.cost.gradient(own, self._t) for agent, own in zip(self._agents, x, strict=True)])

    def hessian(self, x: Array) -> Array:
        return np.array([agent.cost.hessian(own, self._t) for agent, own in zip(self._agents, x, strict=True)])

    def inequalities(self, x: Array) -> tuple[Array, Array]:
        values, normals = np.full((len(x), self._count), -1.0), np.zeros((len(x), self._count, self._dim))
        for i, agent in enumerate(self._agents):
            for k, g in enumerate(agent.inequalities):
                values[i, k], normals[i, k] = g.value(x[i], self._t), g.gradient(x[i], self._t)
        return values, normals

    def inequality_hessian(self, x: Array, weights: Array) -> Array:
        hessian = np.zeros((len(x), self._dim, self._dim))
        for i, agent in enumerate(self._agents):
            for k, g in enumerate(agent.inequalities):
                hessian[i] += weights[i, k] * g.hessian(x[i], self._t)
        return hessian

    def equalities(self) -> tuple[Array, Array] | None:
        return self._equalities

    def project(self, x: Array) -> Array:
        return x if self._region is None else self._region.project(x, self._t)

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        def regularized(cost: Function, tilt: Array, weight: float) -> Function:
            return Function(
                lambda x, t: cost.value(x, t) - tilt @ x + weight / 2 * x @ x,
                lambda x, t: cost.gradient(x, t) - tilt + weight * x,
            )

        points = self._newton(linear, guess, None, ridge)[0]
        for i, agent in enumerate(self._agents):
            if agent.equalities or any(g.value(points[i], self._t) > 0 for g in agent.inequalities):
                cost = regularized(agent.cost, linear[i], ridge[i])
                points[i] = reference.minimize(cost, agent.inequalities, agent.equalities, self._t, guess[i])
        return points

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        return self._newton(linear, guess, penalty, np.zeros(len(guess)))

    def _newton(self, linear: Array, guess: Array, penalty: Penalty | None, ridge: Array) -> tuple[Array, Array]:
        """Damped primal-dual Newton. Slack variables let it start outside the barrier's domain.

        An agent that has converged stops moving, so its answer does not depend on the others.
        """
        rows, dim = guess.shape
        rho, sigma, kappa = penalty or Penalty(np.ones(rows), np.zeros(rows), 0.0)
        gap, sigma = 1 / rho[:, None], sigma[:, None]
        constraints = self.inequalities if penalty else super().inequalities

        def residuals(x: Array, slack: Array, multipliers: Array) -> tuple[Array, Array, Array, Array]:
            values, normals = constraints(x)
            dual = self.lagrangian_gradient(x, normals, multipliers, kappa) + ridge[:, None] * x - linear
            primal = values + slack - sigma
            size = np.sum(dual**2, axis=1) + np.sum(primal**2 + (slack * multipliers - gap) ** 2, axis=1)
            return dual, primal, normals, size

        x = guess.copy()
        slack = sigma - constraints(x)[0]
        slack = np.maximum(np.abs(slack), 1e-3 * gap)
        multipliers, inverse = gap / slack, np.zeros((rows, dim, dim))
        dual, primal, normals, size = residuals(x, slack, multipliers)
        moving = np.ones(rows, bool)
        for _ in range(200):
            hessian = self.lagrangian_hessian(x, normals, multipliers, slack, kappa) if penalty else self.hessian(x)
            inverse[moving] = _positive_inverse(hessian + ridge[:, None, None] * np.eye(dim))[moving]
            centering = (gap - multipliers * (slack - primal)) / slack
            dx = -apply(inverse, dual + apply(normals.swapaxes(1, 2), centering))
            d_slack = -primal - apply(normals, dx)
            d_multipliers = centering + multipliers / slack * apply(normals, dx)
            shrink = np.max(-np.minimum(d_slack / slack, d_multipliers / multipliers), axis=1, initial=0.0)
            length = moving / np.maximum(shrink / 0.995, 1.0)
            settled = (np.abs(dx) < 1e-7 * (1 + np.abs(x))).all(axis=1) & (shrink < 1e-3)
            if (settled | ~moving).all():
                return x + length[:, None] * dx, inverse
            for _ in range(30):
                step = length[:, None]
                trial = x + step * dx, slack + step * d_slack, multipliers + step * d_multipliers
                *found, trial_size = residuals(*trial)
                if not (worse := ~(trial_size <= size) & moving & ~settled).any():
                    break
                length = np.where(worse, length / 2, length)
            (x, slack, multipliers), (dual, primal, normals), size = trial, found, trial_size
            moving &= ~settled
        raise BreakdownError(
            "singular",
            f"agent {moving.argmax()} cannot solve its local step; its cost must be smooth and strongly convex, "
            "and its constraints must leave room",
        )


def _positive_inverse(hessian: Array) -> Array:
    """The inverse, with negative curvature flipped: one of Sun, Xu and Ren's constraints is not convex."""
    if not np.isfinite(hessian).all():
        raise BreakdownError("diverged", "a Hessian is no longer finite")
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(np.abs(values), 1e-10)[:, None, :] @ vectors.swapaxes(1, 2)
