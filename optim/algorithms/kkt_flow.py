"""Santilli, Furchi, Oliva and Gasparri: algorithm (7)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.kernels.kkt import Iterate, descend, slide
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.qp import GraphQP, QPBlocks
from flockopt.optim.problems.scales import Scales


@dataclass(frozen=True, kw_only=True)
class KKTFlow(Algorithm):
    """Descent on the KKT residual h = (min(zeta, Ax - b), Qx + linear - A'zeta) of a `GraphQP`.

        d(zeta, x)/dt = -alpha M sign(h),   M = [[I - S, -A], [A'S, Q]],

    where S marks the constraints with Ax - b <= zeta. The law needs two-hop information, which
    travels in one-hop messages: an iteration is one round for states and one for residuals.

    - `"saturated"`: each agent scales its variables and rows, sign becomes a clip at `saturation`, and
      an iteration moves by `step` M clip(h) plus `momentum`. Its rate falls with the square of
      the condition number.
    - `"printed"`: explicit Euler with the gain `alpha`.
    - `"sliding"`: for a stiff Q. Once (7) has reached h = 0 it moves with the optimum; this form
      computes that motion by projected heavy-ball steps, one a round. A row that couples agents
      has a multiplier instead, which its owner raises by `dual_step` times the row's violation.
      It pushes as it would `dual_lead` such steps later, which damps it where the cost is flat.

    Gains left at None follow from the matrices and the start.
    """

    form: str = "saturated"
    alpha: float = 1.0
    step: float | None = None
    momentum: float | None = None
    dual_step: float | None = None
    saturation: float | None = None
    dual_lead: float = 0.0

    solves = ("GraphQP",)
    forms = ("saturated", "printed", "sliding")
    reported = ("multipliers",)
    synchronous = True
    gain_ranges: ClassVar[Mapping[str, Any]] = {"alpha": 10, "step": 4, "momentum": (0.0, 0.95)}

    def __post_init__(self) -> None:
        self.validate("alpha step dual_step saturation", "dual_lead", fractions="momentum")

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
            step = 4 / (least * (root + 1) ** 2)
            momentum = ((root - 1) / (root + 1)) ** 2
        else:
            step = 1.8 / float(np.linalg.norm([[1, rows], [rows, most]], 2)) ** 2
            momentum = 0.5
        return replace(self, step=self.step or step, momentum=momentum if self.momentum is None else self.momentum)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        assert isinstance(problem, GraphQP)
        local = problem.local(0.0, graph)
        hessian = problem.Q
        rows = problem.A
        coupled = np.asarray(local.link_rows.any(axis=(1, 3)))[problem.owners, problem.places]
        if self.form == "sliding":
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
            if not np.allclose(rows[~coupled] @ rows[~coupled].T, np.eye((~coupled).sum())):
                raise ProblemError("the sliding form needs an agent's own bounds at right angles; use 'saturated'")
        else:
            variable_scale, row_scale = _scales(local)
            hessian = hessian * np.outer(variable_scale, variable_scale)
            rows = rows * np.outer(row_scale[problem.owners, problem.places], variable_scale)
        spectrum = np.linalg.eigvalsh(hessian)
        tuned = self.tuned(spectrum[0], spectrum[-1], float(np.linalg.norm(rows, 2)) if len(rows) else 0.0)
        if self.form == "saturated" and not self.saturation:  # a few hundred clipped steps cover the way to go
            linear, bound = problem.signals(0.0)
            slopes = (problem.Q @ start.ravel() + linear) * variable_scale.ravel()
            misses = (bound - problem.A @ start.ravel()) * row_scale[problem.owners, problem.places]
            return replace(tuned, saturation=max(1.0, np.abs(slopes).max() / 10, misses.max(initial=0.0) / 10))
        if self.form == "sliding" and coupled.any():
            return tuned.coupled(float(np.linalg.norm(rows[coupled] @ np.linalg.solve(hessian, rows[coupled].T), 2)))
        return tuned

    def coupled(self, give: float) -> Self:
        """Fill in `dual_step` from the norm of A Q^-1 A' for unit rows: a third as fast as the steps in x settle."""
        assert self.momentum is not None
        return replace(self, dual_step=self.dual_step or (1 - math.sqrt(self.momentum)) / (3 * give))

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        if self.printed:
            return 0.0
        return iteration * (10 * math.sqrt(scales.condition) if self.form == "sliding" else 20 * scales.condition**2)

    def remedy(self, disagree: bool) -> str:
        if self.printed:
            return f"raise alpha (now {self.alpha:g}) if it trails, and lower dt if it chatters"
        stiff = "; for a stiff Q use form='sliding'" if self.form == "saturated" else ""
        return f"raise rounds or duration, and keep up the links that the QP couples{stiff}"

    def start(self, x: Array, step: Step) -> State:
        rows, dim = x.shape
        slots = step.inbox.max_links
        width = dim + step.local.bound.shape[1]
        if self.form != "sliding":  # (x, zeta), then the clipped residuals in the same order
            message = np.zeros((rows, 1, 2 * width))
        else:  # x, then the push of the coupled rows on each neighbour
            message = np.zeros((rows, slots, 2 * dim) if self.dual_step else (rows, 1, dim))
        message[..., :dim] = x[:, None]
        state = State(message=message, motion=np.zeros((rows, width)), kept=np.zeros((rows, width)))
        state.scale = np.ones((rows, width))
        state.phase = np.zeros(rows, bool)
        self._publish(state, dim)
        return state

    def begin(self, state: State, step: Step) -> None:
        if self.form == "saturated":
            state.scale = np.hstack(_scales(step.local))

    def send(self, state: State, step: Step) -> Array:
        return state.message

    def receive(self, state: State, step: Step) -> None:
        inbox = step.inbox
        iterate = Iterate(state.message, state.motion, state.kept, state.scale, state.phase)
        assert self.step is not None and self.momentum is not None  # set by `tuned`
        size = float(self.step)
        momentum = float(self.momentum)
        if self.form == "sliding":
            dual = (float(self.dual_step or 0.0), float(self.dual_lead))
            slide(step.local, inbox.values, inbox.heard, size, momentum, dual, iterate)
        elif self.printed:
            descend(step.local, inbox.values, inbox.heard, self.alpha * step.dt * 2 / inbox.rounds, 0.0, 0.0, iterate)
        else:
            descend(step.local, inbox.values, inbox.heard, size, momentum, float(self.saturation or 1.0), iterate)

    def finish(self, state: State, step: Step) -> None:
        self._publish(state, state.x.shape[1])

    def _publish(self, state: State, dim: int) -> None:
        state.x = state.message[:, 0, :dim].copy()
        source = state.kept if self.form == "sliding" else state.message[:, 0]
        state.multipliers = source[:, dim : state.motion.shape[1]].copy()


def _scales(local: QPBlocks) -> tuple[Array, Array]:
    """Factors that give Q a unit diagonal and A rows of about unit length, from an agent's own blocks."""
    variables = np.diagonal(local.own_cost, axis1=1, axis2=2) ** -0.5
    squares = np.einsum("mcd,md->mc", local.own_rows**2 + (local.link_rows**2).sum(axis=1), variables**2)
    return variables, np.where(squares > 0, squares, 1.0) ** -0.5
