"""Santilli, Furchi, Oliva and Gasparri: algorithm (7)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.kkt_kernels import descend, slide
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.qp import GraphQP, QPLocal


@dataclass(frozen=True, kw_only=True)
class KKTFlow(Algorithm):
    """Descent on the KKT residual h = (min(zeta, Ax - b), Qx + linear - A'zeta) of a `GraphQP`.

        d(zeta, x)/dt = -alpha M sign(h),   M = [[I - S, -A], [A'S, Q]],

    where S marks the constraints with Ax - b <= zeta. The law needs two-hop information, which
    travels in one-hop messages: an iteration is one round for states and one for residuals.

    - `"saturated"`: each agent scales its variables and rows, sign becomes a clip to [-1, 1], and
      an iteration moves by `step` M clip(h) plus `momentum`. Its rate falls with the square of
      the condition number.
    - `"printed"`: explicit Euler with the gain `alpha`.
    - `"sliding"`: for a stiff Q. Once (7) has reached h = 0 it moves with the optimum; this form
      computes that motion by projected heavy-ball steps, one a round. It takes only constraints
      that bound an agent's own variables.

    `step` and `momentum` default to values that follow from the matrices.
    """

    form: str = "saturated"
    alpha: float = 1.0
    step: float | None = None
    momentum: float | None = None

    forms = ("saturated", "printed", "sliding")
    reported = ("multipliers",)
    synchronous = True

    def __post_init__(self) -> None:
        self._validate("alpha step", fractions="momentum")

    @staticmethod
    def singular_value_bound(problem: GraphQP) -> float:
        """A lower bound on the least singular value of M over every S between 0 and I.

        It replaces the paper's Proposition 3, which can exceed the true value. Let
        B = Q^-1 A' and R = AB, with eigenvalues in [r, r']. Block inversion gives
        |M^-1| <= |Q^-1| + (1 + |B|^2) |T^-1| for T = I - S + RS. If T'v = w, then
        (I - S) v + S Rv = w entry by entry, so (v - w)_k (Rv - w)_k <= 0, and summing gives
        r |v|^2 <= (1 + r') |v| |w|. Hence |T^-1| <= (1 + r') / r.
        """
        least = np.linalg.eigvalsh(problem.Q)[0]
        if not len(problem.A):
            return float(least)
        solved = np.linalg.solve(problem.Q, problem.A.T)
        spectrum = np.linalg.eigvalsh(problem.A @ solved)
        schur = (1 + spectrum[-1]) / spectrum[0]
        return float(1 / (1 / least + schur * (1 + np.linalg.norm(solved, 2) ** 2)))

    @classmethod
    def gain_bound(cls, problem: GraphQP, linear_rate: float, bound_rate: float, margin: float = 1.0) -> float:
        """Rule (18): with this alpha, |h|_1 falls by at least `margin` a second.

        The rates bound the Euclidean norms of the derivatives of `linear` and `bound`.
        """
        return (math.sqrt(len(problem.Q)) * (linear_rate + bound_rate) + margin) / cls.singular_value_bound(
            problem
        ) ** 2

    def rounds(self, allowed: int) -> int:
        return min(allowed, 2) if self.printed else allowed

    def tuned(self, least: float, most: float, rows: float) -> Self:
        """Fill in the gains from bounds on the spectrum of Q and the norm of A, scaled unless sliding."""
        if self.form == "sliding":
            root = math.sqrt(1.1 * most / least)
            step, momentum = 4 / (least * (root + 1) ** 2), ((root - 1) / (root + 1)) ** 2
        else:
            step, momentum = 1.8 / float(np.linalg.norm([[1, rows], [rows, most]], 2)) ** 2, 0.5
        return replace(self, step=self.step or step, momentum=momentum if self.momentum is None else self.momentum)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        if not isinstance(problem, GraphQP):
            raise ProblemError(f"KKTFlow solves a GraphQP, not {type(problem).__name__}")
        local, hessian, rows = problem._local(0.0, graph), problem.Q, problem.A
        if self.form == "sliding":
            overlap = rows @ rows.T
            if local.link_rows.any() or not np.allclose(overlap, np.diag(np.diag(overlap))):
                raise ProblemError("the sliding form takes only bounds on an agent's own variables; use 'saturated'")
        else:
            variable_scale, row_scale = _scales(local)
            hessian = hessian * np.outer(variable_scale, variable_scale)
            rows = rows * np.outer(row_scale[problem.owners, problem._places], variable_scale)
        spectrum = np.linalg.eigvalsh(hessian)
        return self.tuned(spectrum[0], spectrum[-1], float(np.linalg.norm(rows, 2)) if len(rows) else 0.0)

    def start(self, x: Array, step: Step) -> State:
        rows, width = len(x), x.shape[1] + step.local.bound.shape[1]
        # The message: (x, zeta), then the clipped residuals in the same order.
        message = np.zeros((rows, 1, x.shape[1] if self.form == "sliding" else 2 * width))
        message[:, 0, : x.shape[1]] = x
        state = State(
            message=message, motion=np.zeros((rows, width)), own=np.zeros((rows, width)), phase=np.zeros(rows, bool)
        )
        self._publish(state, x.shape[1], width)
        return state

    def begin(self, state: State, step: Step) -> None:
        state.scale = np.ones_like(state.motion) if self.form != "saturated" else np.hstack(_scales(step.local))

    def send(self, state: State, step: Step) -> Array:
        return state.message

    def receive(self, state: State, step: Step) -> None:
        local, inbox = step.local, step.inbox
        assert self.step is not None and self.momentum is not None  # set by `tuned`
        size, momentum = (self.alpha * step.dt * 2 / inbox.rounds, 0.0) if self.printed else (self.step, self.momentum)
        costs = (local.own_cost, local.link_cost, local.linear)
        if self.form == "sliding":
            slide(
                *costs,
                local.own_rows,
                local.bound,
                inbox.values,
                inbox.heard,
                size,
                momentum,
                state.message,
                state.motion,
                state.own,
            )
        else:
            rows = (local.own_rows, local.link_rows, local.their_rows, local.bound)
            law = (float(size), float(momentum), self.printed)
            descend(
                *costs,
                *rows,
                inbox.values,
                inbox.heard,
                law,
                state.scale,
                state.phase,
                state.message,
                state.motion,
                state.own,
            )

    def finish(self, state: State, step: Step) -> None:
        self._publish(state, state.x.shape[1], state.motion.shape[1])

    def _publish(self, state: State, dim: int, width: int) -> None:
        state.x = state.message[:, 0, :dim].copy()
        state.multipliers = (state.own if self.form == "sliding" else state.message[:, 0])[:, dim:width].copy()


def _scales(local: QPLocal) -> tuple[Array, Array]:
    """Factors that give Q a unit diagonal and A rows of about unit length, from an agent's own blocks."""
    variables = np.diagonal(local.own_cost, axis1=1, axis2=2) ** -0.5
    squares = np.einsum("mcd,md->mc", local.own_rows**2 + (local.link_rows**2).sum(axis=1), variables**2)
    return variables, np.where(squares > 0, squares, 1.0) ** -0.5
