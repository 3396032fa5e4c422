"""Wen and Qin (2021): algorithm (17)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.signs import ImplicitSign, differences, weighted_sum
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem, require_consensus
from flockopt.optim.problems.local import Local, apply


@dataclass(frozen=True, kw_only=True)
class Projection(Algorithm):
    """A subgradient flow on exact penalties that enters the equality set in a fixed time.

        u_i = df_i + sigma d max(g_i, 0) + 2 coupling sum_j (x_i - x_j) / |x_i - x_j|
        dx_i/dt = (|v_i|^(2 - power) + |v_i|^power + |u_i|) v_i / |v_i| - u_i

    v_i points to the nearest point of the equality set, which all agents share. Norms are
    Euclidean. `coupling` is the paper's lambda and `power` its a/b. `sigma` must exceed the largest
    multiplier. Costs and inequalities may have kinks.

    The implicit form steps along the set, with stored multipliers for the penalties, and lets
    the distance to the set follow its own equation exactly. It averages subgradients over the
    rounds, so a kink in a user's function leaves a ripple of the order of dt / rounds.
    """

    sigma: float = 100.0
    coupling: float = 100.0
    power: float = 0.6
    form: str = "implicit"

    forms = ("implicit", "printed")

    def __post_init__(self) -> None:
        self._validate("sigma coupling power", fractions="power")

    @property
    def entry_time(self) -> float:
        """Theorem 2: from any start, the agents are in the equality set by this time."""
        return math.pi / (2 * (1 - self.power))

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        local = require_consensus(self.name, problem, inequalities=True, equalities=True)._local(0.0, graph)
        away, along = _split(local, np.zeros_like(start))
        if not (np.allclose(away, away[0]) and np.allclose(along, along[0])):
            raise ProblemError("Projection needs one equality set for all agents: pass it as the problem's region")
        return self

    def start(self, x: Array, step: Step) -> State:
        values, normals = step.local.inequalities(x)
        return State(
            x=x.copy(),
            distance=np.linalg.norm(_split(step.local, x)[0], axis=1, keepdims=True),
            gradient=step.local.gradient(x),
            normals=normals,
            multipliers=np.zeros_like(values),
            signs=ImplicitSign(step.inbox, x.shape[1], ball=True),
        )

    def begin(self, state: State, step: Step) -> None:
        if self.printed:
            return
        away, state.along = _split(step.local, state.x)
        order = 1 - self.power  # distance^order falls along a tangent curve
        state.distance = np.tan(np.maximum(np.arctan(state.distance**order) - order * step.dt, 0.0)) ** (1 / order)
        state.anchor = state.x - away + state.distance * _direction(away)
        state.signs.open(step.inbox, 2 * self.coupling * step.dt * step.inbox.weight, 0.0)
        self._aim(state, step)

    def _aim(self, state: State, step: Step) -> None:
        slope = state.gradient + apply(state.normals.swapaxes(1, 2), state.multipliers)
        state.x = state.anchor - apply(state.along, step.dt * slope + state.signs.sum)
        state.signs.aim(step.inbox, state.x, state.along)

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None] if self.printed else state.signs.message(step.inbox)

    def receive(self, state: State, step: Step) -> None:
        if self.printed:
            return
        state.signs.sweep(step.inbox)
        blend = 2 / (step.inbox.rounds + 1)
        state.gradient = state.gradient + blend * (step.local.gradient(state.x) - state.gradient)
        if count := state.multipliers.shape[1]:
            values, normals = step.local.inequalities(state.x)
            state.normals = state.normals + blend * (normals - state.normals)
            reach = step.dt * np.maximum(*(np.sum((n @ state.along) ** 2, axis=2) for n in (normals, state.normals)))
            state.multipliers = np.clip(state.multipliers + values / (2 * count * reach + 1e-12), 0.0, self.sigma)
        self._aim(state, step)

    def finish(self, state: State, step: Step) -> None:
        if self.printed:
            now, x = step.local.shifted(-step.dt), state.x
            values, normals = now.inequalities(x)
            u = now.gradient(x) + self.sigma * apply(normals.swapaxes(1, 2), values > 0)
            u += 2 * self.coupling * weighted_sum(_direction(differences(x, step.inbox)), step.inbox)
            away = _split(now, x)[0]
            distance, slope = (np.linalg.norm(vector, axis=1, keepdims=True) for vector in (away, u))
            state.x = x - step.dt * (
                u + (distance ** (2 - self.power) + distance**self.power + slope) * _direction(away)
            )


def _direction(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _split(local: Local, x: Array) -> tuple[Array, Array]:
    """The part of x off the equality set, and the projector along the set."""
    along = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
    if (equalities := local.equalities()) is None:
        return np.zeros_like(x), along
    matrix, rhs = equalities
    inverse = np.linalg.pinv(matrix)
    return apply(inverse, apply(matrix, x) - rhs), along - inverse @ matrix
