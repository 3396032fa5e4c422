"""Sun, Xu and Ren (IEEE TAC, 2023): algorithms (6) and (39)."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.signs import ImplicitSign, differences, joined, weighted_sum
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems import reference
from flockopt.optim.problems.kinds import ConsensusProblem, Problem, require_consensus
from flockopt.optim.problems.local import BreakdownError, Local, Penalty, newton_direction

_RATE_STEP = 1e-7  # s; small enough to stay inside the barrier's domain


@dataclass(frozen=True, kw_only=True)
class Barrier(Algorithm):
    """Algorithm (6): sign consensus inside a Newton flow on log-barrier costs.

    With L_i = f_i - sum log(sigma - g) / rho, its gradient G_i and its Hessian H_i,

        dx_i/dt = -H_i^-1 (beta sum_j sgn(x_i - x_j) + rate G_i + dG_i/dt),

    so the G_i sum to a quantity that decays as exp(-rate t). The paper has rate = 1.
    rho = min(rho exp(rho_growth t), rho_max) and sigma = slack exp(-slack_decay t).

    The implicit form steps G_i and then solves grad L_i(x_i) = G_i, which cannot leave the domain.
    """

    beta: float = 100.0
    rho: float = 100.0
    rho_growth: float = 0.1
    rho_max: float = 1e6
    slack: float = 1.0
    slack_decay: float = 1.0
    rate: float = 1.0
    form: str = "implicit"

    forms = ("implicit", "printed")
    reported: ClassVar[tuple[str, ...]] = ("gradient",)
    _equalities: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._validate("beta rho rho_max rate", "rho_growth slack slack_decay")

    def penalized_optimum(self, problem: ConsensusProblem, t: float, guess: Array | None = None) -> Array:
        """The minimiser of the sum of the L_i, (dim,): what the agents converge to at finite rho."""
        rho, sigma, kappa = self._penalty(np.array([t]))
        near = np.zeros(problem.dim) if guess is None else guess
        return reference.minimize_penalized(*problem._parts(), t, near, (rho[0], sigma[0], kappa))

    def _penalty(self, time: Array) -> Penalty:
        rho = self.rho * np.exp(np.minimum(self.rho_growth * time, max(math.log(self.rho_max / self.rho), 0.0)))
        return Penalty(rho, self.slack * np.exp(-self.slack_decay * time), getattr(self, "kappa", 0.0))

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        require_consensus(self.name, problem, inequalities=True, equalities=self._equalities)
        values = problem._local(0.0, graph).inequalities(start)[0]
        for i, k in np.argwhere(values >= self.slack)[:1]:
            raise ProblemError(
                f"agent {i} starts outside the barrier's domain: its inequality {k} is {values[i, k]:.4g}, "
                f"not below slack = {self.slack:g}; move the start or raise slack"
            )
        return self

    def start(self, x: Array, step: Step) -> State:
        gradient = step.local.penalized_gradient(x, self._penalty(step.local.time))
        # gradient = own - signs.sum
        return State(x=x.copy(), gradient=gradient, own=gradient.copy(), signs=ImplicitSign(step.inbox, x.shape[1]))

    def _link_gains(self, state: State, step: Step) -> Array:
        return self.beta * step.inbox.weight

    def begin(self, state: State, step: Step) -> None:
        if not self.printed:
            decay = math.exp(-self.rate * step.dt)
            state.own *= decay
            state.penalty = self._penalty(step.local.time)
            pull = state.signs.open(step.inbox, self._link_gains(state, step) * ((1 - decay) / self.rate), decay)
            state.signs.aim(step.inbox, *step.local.minimize(state.own - pull, state.x, state.penalty))

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None] if self.printed else state.signs.message(step.inbox)

    def receive(self, state: State, step: Step) -> None:
        if not self.printed:
            state.signs.sweep(step.inbox)

    def finish(self, state: State, step: Step) -> None:
        if self.printed:
            self._euler(state, step)
        else:
            state.gradient = state.own - state.signs.sum
            state.x = step.local.minimize(state.gradient, state.signs.point, state.penalty)[0]

    def _euler(self, state: State, step: Step) -> None:
        def gradient(local: Local) -> Array:
            return local.penalized_gradient(state.x, self._penalty(local.time))

        now = step.local.shifted(-step.dt)
        penalty = self._penalty(now.time)
        normals, multipliers, slack = now.barrier_terms(state.x, penalty)
        if (slack <= 0).any():
            raise BreakdownError(
                "left-domain",
                f"agent {np.argwhere(slack <= 0)[0, 0]} left the barrier's domain; use form='implicit', which cannot",
            )
        state.gradient = gradient(now)
        drift = (gradient(now.shifted(_RATE_STEP)) - state.gradient) / _RATE_STEP
        pull = np.einsum("ms,msd->md", self._link_gains(state, step), np.sign(differences(state.x, step.inbox)))
        hessian = now.lagrangian_hessian(state.x, normals, multipliers, slack, penalty.kappa)
        state.x = state.x - step.dt * newton_direction(hessian, pull + self.rate * state.gradient + drift)


@dataclass(frozen=True, kw_only=True)
class AdaptiveBarrier(Barrier):
    """Algorithm (39): `Barrier` with kappa |Ax - b|^2 / 2 added to L_i, and a gain w_i that adapts.

        dw_i/dt = growth (number of links in disagreement) - alpha sum_j sgn(w_i - w_j),  w_i(0) = beta.

    Sampled states never coincide, so the literal rule raises w for ever. In the implicit form a
    link counts while it uses more than `headroom` of its authority, and its gain is the mean of
    its ends' gains. In the printed form it counts when |x_i - x_j|_1 > dead_band dt max(w_i, w_j).
    `alpha` must exceed growth times the number of agents, and defaults to 1.25 times that.
    """

    beta: float = 5.0
    kappa: float = 1000.0
    alpha: float | None = None
    growth: float = 1.0
    headroom: float = 0.5
    dead_band: float = 20.0

    reported = ("gradient", "gain")
    _equalities = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._validate("kappa alpha growth", "dead_band", "headroom")

    def start(self, x: Array, step: Step) -> State:
        state, rows = super().start(x, step), len(x)
        state.gain, state.grown = np.full((rows, 1), float(self.beta)), np.full((rows, 1), float(self.beta))
        state.their_gain = np.full(step.inbox.sender.shape, float(self.beta))
        state.gain_signs = ImplicitSign(step.inbox, 1)
        return state

    def _alpha(self, step: Step) -> float:
        return self.alpha or 1.25 * self.growth * step.inbox.size

    def _link_gains(self, state: State, step: Step) -> Array:
        return step.inbox.weight * (state.gain if self.printed else (state.gain + state.their_gain) / 2)

    def begin(self, state: State, step: Step) -> None:
        if not self.printed:
            state.grown += self.growth * step.dt * (state.signs.load() > self.headroom).sum(axis=1, keepdims=True)
            pull = state.gain_signs.open(step.inbox, self._alpha(step) * step.dt * step.inbox.weight, 1.0)
            state.gain_signs.aim(step.inbox, state.grown - pull, np.ones((len(pull), 1, 1)))
        super().begin(state, step)

    def send(self, state: State, step: Step) -> Array:
        gain = state.gain[:, None] if self.printed else state.gain_signs.message(step.inbox)
        return joined(super().send(state, step), gain)

    def receive(self, state: State, step: Step) -> None:
        super().receive(state, step)
        if not self.printed:
            state.offered = state.gain_signs.point.copy()  # what the neighbours have just heard
            state.gain_signs.sweep(step.inbox, self._gain_column(step))

    def _gain_column(self, step: Step) -> int:
        return step.inbox.values.shape[2] - (1 if self.printed else 2 if step.inbox.reliable else 3)

    def finish(self, state: State, step: Step) -> None:
        inbox = step.inbox
        theirs = np.where(inbox.heard, inbox.values[..., self._gain_column(step)], state.gain)
        if self.printed:
            distance = np.abs(differences(state.x, inbox)).sum(axis=2)
            apart = (distance > self.dead_band * step.dt * np.maximum(state.gain, theirs)).sum(axis=1, keepdims=True)
            leveling = weighted_sum(np.sign(state.gain - theirs)[..., None], inbox)
            gain = state.gain + step.dt * (self.growth * apart - self._alpha(step) * leveling)
        else:
            gain = state.offered
        super().finish(state, step)
        state.gain, state.their_gain = np.maximum(gain, 0.0), np.maximum(theirs, 0.0)
