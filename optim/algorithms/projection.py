"""Wen and Qin (2021): algorithm (17)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.signs import ImplicitSign, authority, sign_remedy
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import Local, apply
from flockopt.optim.problems.scales import Scales


@dataclass(frozen=True, kw_only=True)
class Projection(Algorithm):
    """A subgradient flow on exact penalties that enters the equality set in a fixed time.

        u_i = rate (df_i + sigma d max(g_i, 0) + 2 coupling sum_j (x_i - x_j) / |x_i - x_j|)
        dx_i/dt = (|v_i|^(2 - power) + |v_i|^power + |u_i|) v_i / |v_i| - u_i

    v_i points to the nearest point of the equality set, which all agents share. Norms are
    Euclidean. `coupling` is the paper's lambda and `power` its a/b. `sigma` must exceed the largest
    multiplier. Costs and inequalities may have kinks. The paper has rate = 1, which is the default of the
    printed form. Other gains left at None follow from the problem's scales.

    The implicit form steps along the set, with stored multipliers for the penalties, and lets
    the distance to the set follow its own equation exactly. It averages subgradients over the
    rounds, so a kink in a user's function leaves a ripple of the order of dt / rounds.
    """

    sigma: float | None = None
    coupling: float | None = None
    power: float = 0.6
    form: str = "implicit"
    rate: float | None = None

    forms = ("implicit", "printed")
    handles = ("inequalities", "equalities")
    gain_ranges: ClassVar[Mapping[str, Any]] = {"rate": (0.5, 48.0), "coupling": 10, "power": (0.2, 0.95)}

    def __post_init__(self) -> None:
        self.validate("sigma coupling power rate", fractions="power")

    @property
    def entry_time(self) -> float:
        """Theorem 2: from any start, the agents are in the equality set by this time."""
        return math.pi / (2 * (1 - self.power))

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        away, along = _split(problem.local(), np.zeros_like(start))
        if not (np.allclose(away, away[0]) and np.allclose(along, along[0])):
            raise ProblemError("Projection needs one equality set for all agents: pass it as the problem's region")
        scales = problem.scales(start)
        force = authority(self, problem.size, scales.gradient + scales.drift)
        normals = np.linalg.norm(problem.local().inequalities(start + 1.0)[1], axis=2)
        sigma = 2 * problem.size * (scales.gradient + scales.drift) / float(normals[normals > 0].min(initial=1.0))
        # Curved costs are approached exponentially. Straight ones are reached, so they can go slower and ripple less.
        curved = np.median(np.abs(problem.local().hessian(start + 0.137)).max(axis=(1, 2))) > 1e-3 * scales.least
        rate = 1.0 if self.printed else min(max((0.9 if curved else 0.2) / scales.least, 1.0), 10 / scales.most)
        return replace(self, sigma=self.sigma or sigma, coupling=self.coupling or force, rate=self.rate or rate)

    def _for_jumps(self, dt: float, rounds: float, iteration: float) -> Self:
        """The flow must be slower than the links: than the sweeps of a step, and than a message's delay."""
        return replace(self, rate=self.rate or min(min(0.15 * rounds, 0.8) / dt, 1.2 / iteration))

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return 1 / ((self.rate or 1.0) * scales.least) + super().lag(scales, graph, iteration)

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return sign_remedy(self, "coupling", self.coupling)
        return f"raise rate (now {self.rate:g}) or duration, or sigma (now {self.sigma:g}) if a constraint is broken"

    def _stride(self, step: Step) -> float:
        assert self.rate
        return self.rate * step.dt

    def start(self, x: Array, step: Step) -> State:
        values, normals = step.local.inequalities(x)
        return State(
            x=x,
            distance=np.linalg.norm(_split(step.local, x)[0], axis=1, keepdims=True),
            gradient=step.local.gradient(x),
            normals=normals,
            multipliers=np.zeros_like(values),
            signs=ImplicitSign(step.inbox, x.shape[1], ball=True),
        )

    def begin(self, state: State, step: Step) -> None:
        if self.printed:
            return
        assert self.coupling
        away, state.along = _split(step.local, state.x)
        order = 1 - self.power  # distance^order falls along a tangent curve
        state.distance = np.tan(np.maximum(np.arctan(state.distance**order) - order * step.dt, 0.0)) ** (1 / order)
        state.anchor = state.x - away + state.distance * _direction(away)
        state.signs.open(step, 2 * self._stride(step) * step.inbox.weight * self.coupling, 0.0)
        self._aim(state, step)

    def _aim(self, state: State, step: Step) -> None:
        slope = state.gradient + apply(state.normals.swapaxes(1, 2), state.multipliers)
        state.x = state.anchor - apply(state.along, self._stride(step) * slope + state.signs.sum)
        state.signs.aim(step.inbox, state.x, state.along)

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None] if self.printed else state.signs.message(step.inbox)

    def receive(self, state: State, step: Step) -> None:
        if self.printed:
            return
        state.signs.sweep(step.inbox)
        blend = 2 / (step.inbox.rounds + 1)
        state.gradient = state.gradient + blend * (step.local.gradient(state.x) - state.gradient)
        if state.multipliers.shape[1]:
            values, normals = step.local.inequalities(state.x)
            is_active = (values > 0) | (state.multipliers > 0)  # only these multipliers move, so they share a step
            count = np.maximum(is_active.sum(axis=1, keepdims=True), 1)
            state.normals = state.normals + blend * (normals - state.normals)
            squares = np.maximum(*(np.sum((n @ state.along) ** 2, axis=2) for n in (normals, state.normals)))
            reach = self._stride(step) * (squares + 1e-12)
            state.multipliers = np.clip(state.multipliers + values / (2 * count * reach), 0.0, self.sigma)
        self._aim(state, step)

    def finish(self, state: State, step: Step) -> None:
        if self.printed:
            now = step.local.shifted(-step.dt)
            x = state.x
            values, normals = now.inequalities(x)
            u = now.gradient(x) + self.sigma * apply(normals.swapaxes(1, 2), values > 0)
            u = self.rate * (u + 2 * step.inbox.total(_direction(step.inbox.differences(x))) * self.coupling)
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
