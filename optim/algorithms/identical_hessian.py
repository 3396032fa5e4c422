"""Rahili and Ren's protocol, with which Shi, Wen and Yu compare."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.algorithms.signs import ImplicitSign, authority, sign_remedy
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import newton_direction


@dataclass(frozen=True, kw_only=True)
class IdenticalHessian(Algorithm):
    """Sign consensus with adaptive link gains, beside a local Newton step.

        dx_i/dt = -sum_j b_ij sgn(x_i - x_j) - H_i^-1 (grad f_i + d(grad f_i)/dt)
        db_ij/dt = |x_i - x_j|_1,   b_ij(0) = beta

    It finds the optimum only when all Hessians are equal. For quadratic costs it otherwise
    agrees on the plain mean of the agents' own minimisers.
    """

    beta: float | None = None
    form: str = "implicit"

    forms = ("implicit", "printed")
    reported = ("gains",)
    gain_ranges: ClassVar[Mapping[str, Any]] = {"beta": 10}

    def __post_init__(self) -> None:
        self.validate("beta")

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        if self.beta or self.printed:
            return replace(self, beta=self.beta or 1.0)
        scales = problem.scales(start)
        return replace(self, beta=authority(self, problem.size, (scales.gradient + scales.drift) / scales.least))

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return sign_remedy(self, "beta", self.beta)
        return "it finds the optimum only when all Hessians are equal: use FiniteTime, or else raise duration"

    def start(self, x: Array, step: Step) -> State:
        gains = np.full(step.inbox.sender.shape, self.beta, float)
        apart = np.zeros((*step.inbox.sender.shape, x.shape[1]))
        return State(x=x, gains=gains, apart=apart, signs=ImplicitSign(step.inbox, x.shape[1]))

    def begin(self, state: State, step: Step) -> None:
        state.gains[step.inbox.changed] = self.beta  # both ends of a new link start alike
        if not self.printed:
            gradient = math.exp(-step.dt) * step.local.shifted(-step.dt).gradient(state.x)
            alone = step.local.minimize(gradient, state.x)[0]
            pull = state.signs.open(step, step.dt * state.gains * step.inbox.weight, 0.0)
            state.signs.aim(step.inbox, alone - pull, np.tile(np.eye(alone.shape[1]), (len(alone), 1, 1)))

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None] if self.printed else state.signs.message(step.inbox)

    def receive(self, state: State, step: Step) -> None:
        state.apart = step.inbox.differences(state.x if self.printed else state.signs.point)
        if not self.printed:
            state.signs.sweep(step.inbox)

    def finish(self, state: State, step: Step) -> None:
        if self.printed:
            now = step.local.shifted(-step.dt)
            x = state.x
            pull = step.inbox.total(state.gains[..., None] * np.sign(state.apart))
            state.x = x - step.dt * (pull + newton_direction(now.hessian(x), now.gradient(x) + now.gradient_rate(x)))
        else:
            state.x = state.signs.point.copy()
        state.gains = state.gains + step.dt * np.abs(state.apart).sum(axis=2)
