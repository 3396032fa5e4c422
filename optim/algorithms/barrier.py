"""Sun, Xu and Ren (IEEE TAC, 2023): algorithms (6) and (39)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.signs import (
    ImplicitSign,
    authority,
    joined,
    may_extrapolate,
    needs_preconditioning,
    sign_remedy,
)
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import ConsensusProblem, Problem
from flockopt.optim.problems.local import BreakdownError, Local, Penalty, newton_direction
from flockopt.optim.problems.model import FlatCosts
from flockopt.optim.problems.scales import Scales, decade

_RATE_STEP = 1e-7  # s; small enough to stay inside the barrier's domain
_Own = float | tuple[float, ...]  # one number for all agents, or one for each


@dataclass(frozen=True, kw_only=True)
class Barrier(Algorithm):
    """Algorithm (6): sign consensus inside a Newton flow on log-barrier costs.

    With L_i = f_i - sum log(sigma - g) / rho, its gradient G_i and its Hessian H_i,

        dx_i/dt = -H_i^-1 (beta sum_j sgn(x_i - x_j) + rate G_i + dG_i/dt),

    so the G_i sum to a quantity that decays as exp(-rate t). The paper has rate = 1.
    rho = min(rho exp(rho_growth t), rho_max) and sigma = slack exp(-slack_decay t). Each of those five gains may
    also be a list with a number for each agent (Remark 10).

    The implicit form steps G_i and then solves grad L_i(x_i) = G_i, which cannot leave the domain.
    With `precondition` its messages also carry the inverse Hessian, so that the agents agree as fast
    in flat directions as in stiff ones. With `extrapolate` a link starts each step from its last sign, which cancels
    a steady drift; by default it does unless a cost is flat. A `leak` (1/s) shrinks that first guess, so that a sign
    which only circulates round a cycle of the graph fades; the agents then agree a little less exactly. Gains left
    at None follow from the problem's scales.

    With `gradient_form`, the printed form takes its Euler step on the same law written for G_i, the paper's (14),
    and then solves for x_i. It has the plain sign and the paper's messages, and cannot leave the domain.
    """

    beta: float | None = None
    rho: _Own | None = None
    rho_growth: _Own = 0.1
    rho_max: _Own | None = None
    slack: _Own = 1.0
    slack_decay: _Own = 1.0
    rate: float = 1.0
    form: str = "implicit"
    precondition: bool | None = None
    gradient_form: bool = False
    extrapolate: bool | None = None
    leak: float = 0.0

    forms = ("implicit", "printed")
    handles: ClassVar[tuple[str, ...]] = ("inequalities",)
    reported: ClassVar[tuple[str, ...]] = ("gradient",)
    _own_gains: ClassVar[tuple[str, ...]] = ("rho", "rho_growth", "rho_max", "slack", "slack_decay")
    gain_ranges: ClassVar[Mapping[str, Any]] = {"beta": 10, "rate": 10, "rho": 4, "precondition": [False, True]}

    def __post_init__(self) -> None:
        for name in self._own_gains:
            if isinstance(value := getattr(self, name), list | np.ndarray):
                object.__setattr__(self, name, tuple(value) if np.ndim(value) else float(value))  # type: ignore[arg-type]
        self.validate("beta rho rho_max rate", "rho_growth slack slack_decay leak", each=self._own_gains)

    def check_graph(self, graph: Graph) -> None:
        super().check_graph(graph)
        for name in self._own_gains:
            if isinstance(value := getattr(self, name), tuple) and len(value) != graph.size:
                raise ProblemError(f"{self.name}: {name} has {len(value)} entries for {graph.size} agents")

    def _kappa(self) -> _Own | None:
        return 0.0

    def penalized_optimum(self, problem: ConsensusProblem, t: float, guess: Array | None = None) -> Array:
        """The minimiser of the sum of the L_i, (dim,): what the agents converge to at finite rho."""
        near = np.zeros(problem.dim) if guess is None else guess
        known = None not in (self.rho, self.rho_max, self._kappa())
        tuned = self if known else self._tuned(problem.scales(np.tile(near, (problem.size, 1))), problem.size)
        rho, sigma, kappa = tuned.penalty(np.full(problem.size, t))
        return problem.penalized_optimum(t, near, rho, sigma, kappa)

    def penalty(self, time: Array, agent: Array | None = None) -> Penalty:
        """rho, sigma and kappa at each time, once the gains are filled in.

        `agent` says whose each time is, where agents have gains of their own. By default they take turns.
        """

        def own(gain: _Own | None) -> Any:
            if not isinstance(gain, tuple):
                return gain
            return np.resize(gain, np.shape(time)) if agent is None else np.array(gain)[agent]

        first = own(self.rho)
        growth = np.minimum(own(self.rho_growth) * time, np.maximum(np.log(own(self.rho_max) / first), 0.0))
        return Penalty(
            first * np.exp(growth), own(self.slack) * np.exp(-own(self.slack_decay) * time), own(self._kappa())
        )

    def _tuned(self, scales: Scales, size: int) -> Self:
        unit = decade(scales.curvature)
        return replace(
            self,
            beta=self.beta or authority(self, size, self.rate * scales.gradient + scales.drift),
            rho=self.rho or (100.0 if self.printed else 1000.0) / unit,
            rho_max=self.rho_max or 1e6 / unit,
            precondition=needs_preconditioning(self, scales),
        )

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        values = problem.local().inequalities(start)[0]
        slack = np.broadcast_to(self.slack, problem.size)
        for i, k in np.argwhere(values >= slack[:, None])[:1]:
            raise ProblemError(
                f"agent {i} starts outside the barrier's domain: its inequality {k} is {values[i, k]:.4g}, "
                f"not below slack = {slack[i]:g}; move the start or raise slack"
            )
        tuned = self._tuned(problem.scales(start), problem.size)
        return replace(tuned, extrapolate=may_extrapolate(self, problem, start))

    def offset(self, problem: Problem, t: float, optimum: Array) -> float:
        if not (problem.constraint_kinds and isinstance(problem, ConsensusProblem)):
            return 0.0
        return float(np.abs(self.penalized_optimum(problem, t, optimum[0]) - optimum).max())

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return sign_remedy(self, "beta", self.beta)
        stiffness = "rho, slack_decay and kappa" if "equalities" in self.handles else "rho and slack_decay"
        return f"raise rate (now {self.rate:g}) or duration; where a constraint binds, raise {stiffness}"

    def start(self, x: Array, step: Step) -> State:
        gradient = step.local.penalized_gradient(x, self.penalty(step.local.time, step.inbox.agent))
        signs = ImplicitSign(step.inbox, x.shape[1], precondition=bool(self.precondition))
        # gradient = own - signs.sum
        return State(x=x, gradient=gradient, own=gradient.copy(), signs=signs, costs=FlatCosts(step.local, x))

    def _link_gains(self, state: State, step: Step) -> Array:
        return self.beta * step.inbox.weight

    def begin(self, state: State, step: Step) -> None:
        if self.gradient_form or not self.printed:
            state.costs.refit(step.local, state.x)
        if not self.printed:
            decay = math.exp(-self.rate * step.dt)
            state.own *= decay
            state.penalty = self.penalty(step.local.time, step.inbox.agent)
            bound = self._link_gains(state, step) * ((1 - decay) / self.rate)
            pull = state.signs.open(step, bound, decay, self.extrapolate is not False, self.leak)
            state.signs.aim(
                step.inbox, *state.costs.replaced(step.local).minimize(state.own - pull, state.x, state.penalty)
            )

    def send(self, state: State, step: Step) -> Array:
        return state.x[:, None] if self.printed else state.signs.message(step.inbox)

    def receive(self, state: State, step: Step) -> None:
        if not self.printed:
            state.signs.sweep(step.inbox)

    def finish(self, state: State, step: Step) -> None:
        local = state.costs.replaced(step.local)
        if self.printed and self.gradient_form:
            state.gradient = state.gradient - step.dt * (self._pull(state, step) + self.rate * state.gradient)
            state.x = local.minimize(state.gradient, state.x, self.penalty(step.local.time, step.inbox.agent))[0]
        elif self.printed:
            self._euler(state, step)
        else:
            state.gradient = state.own - state.signs.sum
            state.x = local.minimize(state.gradient, state.signs.point, state.penalty)[0]

    def _pull(self, state: State, step: Step) -> Array:
        """The coupling as printed: the plain sign on each link, times its gain."""
        return np.einsum("ms,msd->md", self._link_gains(state, step), np.sign(step.inbox.differences(state.x)))

    def _euler(self, state: State, step: Step) -> None:
        def gradient(local: Local) -> Array:
            return local.penalized_gradient(state.x, self.penalty(local.time, step.inbox.agent))

        now = step.local.shifted(-step.dt)
        penalty = self.penalty(now.time, step.inbox.agent)
        normals, multipliers, slack = now.barrier_terms(state.x, penalty)
        if (slack <= 0).any():
            raise BreakdownError(
                "left-domain",
                f"agent {np.argwhere(slack <= 0)[0, 0]} left the barrier's domain; use form='implicit', which cannot",
            )
        state.gradient = now.lagrangian_gradient(state.x, normals, multipliers, penalty.kappa)
        drift = (gradient(now.shifted(_RATE_STEP)) - state.gradient) / _RATE_STEP
        hessian = now.lagrangian_hessian(state.x, normals, multipliers, slack, penalty.kappa)
        state.x = state.x - step.dt * newton_direction(
            hessian, self._pull(state, step) + self.rate * state.gradient + drift
        )


@dataclass(frozen=True, kw_only=True)
class AdaptiveBarrier(Barrier):
    """Algorithm (39): `Barrier` with kappa |Ax - b|^2 / 2 added to L_i, and a gain w_i that adapts.

        dw_i/dt = growth (number of links in disagreement) - alpha sum_j sgn(w_i - w_j),  w_i(0) = beta.

    Sampled states never coincide, so the literal rule raises w for ever. In the implicit form a
    link counts while it uses more than `headroom` of its authority, and its gain is the mean of
    its ends' gains. In the printed form it counts when |x_i - x_j|_1 > dead_band dt max(w_i, w_j).
    `alpha` must exceed growth times the number of agents, and defaults to 1.25 times that.
    Constraints that conflict now and then load the links whatever their gain; in the implicit form,
    `beta_max` then ends the growth.

    `kappa` may be a list with a number for each agent. The other gains are those of `Barrier`.
    """

    beta: float | None = None
    kappa: _Own | None = None
    alpha: float | None = None
    growth: float | None = None
    headroom: float = 0.5
    dead_band: float = 20.0
    beta_max: float | None = None

    reported = ("gradient", "gain")
    handles = ("inequalities", "equalities")
    _own_gains = (*Barrier._own_gains, "kappa")
    gain_ranges: ClassVar[Mapping[str, Any]] = {**Barrier.gain_ranges, "kappa": 10, "growth": 10}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.validate("kappa alpha growth beta_max", "dead_band", "headroom", each=self._own_gains)

    def _kappa(self) -> _Own | None:
        return self.kappa

    def _tuned(self, scales: Scales, size: int) -> Self:
        unit = decade(scales.curvature)
        steepness = self.rate * scales.gradient + scales.drift
        start, growth = (5 * unit, unit) if self.printed else (steepness, size * steepness)
        gains = {"beta": self.beta or start, "kappa": self.kappa or 1000 * unit, "growth": self.growth or growth}
        return Barrier._tuned(replace(self, **gains), scales, size)  # type: ignore[arg-type]

    def remedy(self, disagree: bool) -> str:
        return sign_remedy(self, "growth", self.growth) if disagree else super().remedy(disagree)

    def start(self, x: Array, step: Step) -> State:
        assert self.beta
        state = super().start(x, step)
        state.gain = np.full((len(x), 1), float(self.beta))
        state.grown = state.gain.copy()
        state.their_gain = np.full(step.inbox.sender.shape, float(self.beta))
        state.gain_signs = ImplicitSign(step.inbox, 1)
        state.offered = state.gain.copy()
        return state

    def _alpha(self, step: Step) -> float:
        assert self.growth
        return self.alpha or 1.25 * self.growth * step.inbox.size

    def _link_gains(self, state: State, step: Step) -> Array:
        return step.inbox.weight * (state.gain if self.printed else (state.gain + state.their_gain) / 2)

    def begin(self, state: State, step: Step) -> None:
        if not self.printed:
            assert self.growth
            state.grown += self.growth * step.dt * (state.signs.load() > self.headroom).sum(axis=1, keepdims=True)
            state.grown = np.minimum(state.grown, self.beta_max or np.inf)
            pull = state.gain_signs.open(step, self._alpha(step) * step.dt * step.inbox.weight, 1.0)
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
        """Where the gain's part of a message starts: the gain, then its stiffness, then on bad links its total."""
        implicit_width = 2 if step.inbox.reliable else 3
        return step.inbox.values.shape[2] - (1 if self.printed else implicit_width)

    def finish(self, state: State, step: Step) -> None:
        inbox = step.inbox
        theirs = np.where(inbox.heard, inbox.values[..., self._gain_column(step)], state.gain)
        if self.printed:
            distance = np.abs(step.inbox.differences(state.x)).sum(axis=2)
            apart = (distance > self.dead_band * step.dt * np.maximum(state.gain, theirs)).sum(axis=1, keepdims=True)
            leveling = inbox.total(np.sign(state.gain - theirs)[..., None])
            gain = state.gain + step.dt * (self.growth * apart - self._alpha(step) * leveling)
        else:
            gain = state.offered
        super().finish(state, step)
        state.gain = np.maximum(gain, 0.0)
        state.their_gain = np.maximum(theirs, 0.0)
