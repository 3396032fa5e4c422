"""Rahili and Ren's protocol, with which Shi, Wen and Yu compare."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.algorithms.signs import ImplicitSign, differences, weighted_sum
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem, require_consensus
from flockopt.optim.problems.local import newton_direction


@dataclass(frozen=True, kw_only=True)
class IdenticalHessian(Algorithm):
    """Sign consensus with adaptive link gains, beside a local Newton step.

        dx_i/dt = -sum_j b_ij sgn(x_i - x_j) - H_i^-1 (grad f_i + d(grad f_i)/dt)
        db_ij/dt = |x_i - x_j|_1,   b_ij(0) = beta

    It finds the optimum only when all Hessians are equal. For quadratic costs it otherwise
    agrees on the plain mean of the agents' own minimisers.
    """

    beta: float = 1.0
    form: str = "implicit"

    forms = ("implicit", "printed")
    reported = ("gains",)

    def __post_init__(self) -> None:
        self._validate("beta")

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        require_consensus(self.name, problem)
        return self

    def start(self, x: Array, step: Step) -> State:
        gains = np.full(step.inbox.sender.shape, float(self.beta))
        return State(x=x.copy(), gains=gains, signs=ImplicitSign(step.inbox, x.shape[1]))

    def begin(self, state: State, step: Step) -> None:
        if not self.printed:
            gradient = math.exp(-step.dt) * step.local.shifted(-step.dt).gradient(state.x)
            alone = step.local.minimize(gradient, state.x)[0]
            pull = state.signs.open(step.inbox, step.dt * state.gains * step.inbox.weight, 0.0)
            state.signs.aim(step.inbox, alone - pull, np.tile(np.eye(alone.shape[1]), (len(alone), 1, 1)))

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None] if self.printed else state.signs.message(step.inbox)

    def receive(self, state: State, step: Step) -> None:
        state.apart = differences(state.x if self.printed else state.signs.point, step.inbox)
        if not self.printed:
            state.signs.sweep(step.inbox)

    def finish(self, state: State, step: Step) -> None:
        if self.printed:
            now, x = step.local.shifted(-step.dt), state.x
            pull = weighted_sum(state.gains[..., None] * np.sign(state.apart), step.inbox)
            state.x = x - step.dt * (pull + newton_direction(now.hessian(x), now.gradient(x) + now.gradient_rate(x)))
        else:
            state.x = state.signs.point.copy()
        state.gains = state.gains + step.dt * np.abs(state.apart).sum(axis=2)
