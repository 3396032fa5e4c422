"""Shi, Wen and Yu: the centralized flow (10)/(14), consensus (18)/(19) and allocation (30)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.algorithms.dual import Dual, LimitedDual, compliance
from flockopt.optim.algorithms.phi import Phi, Settling, backward_power_step, signed_power
from flockopt.optim.algorithms.signs import (
    RELEASE,
    ImplicitSign,
    authority,
    joined,
    may_extrapolate,
    needs_preconditioning,
    sign_remedy,
)
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import Local, newton_direction
from flockopt.optim.problems.model import FlatCosts
from flockopt.optim.problems.scales import Scales

_DEFAULT_PHI = Phi()


def _scaled(phi: Settling, z: Array) -> Settling:
    """The default phi, strengthened where z starts so large that it would take over 1.3 s to settle."""
    return Phi(phi.gain * math.sqrt(np.abs(z).max() / 10)) if phi is _DEFAULT_PHI and np.abs(z).max() > 10 else phi


class _Settles(Algorithm):
    """A flow with dz/dt = -phi(z), and with `settling_time` T the further term -2 z / (T - t).

    That term is Remark 1's scaling design. It shrinks z by (1 - t / T)^2, so z is zero at T from any start.
    """

    phi: Settling
    settling_time: float | None

    forms = ("implicit", "printed")
    reported: ClassVar[tuple[str, ...]] = ("z",)

    def __post_init__(self) -> None:
        self.validate("settling_time")
        if not isinstance(self.phi, Settling):
            raise ProblemError(f"{self.name}: phi must be a Phi, a NormPhi or an ExponentialPhi, not {self.phi!r}")

    def _kept(self, step: Step) -> Array:
        """The share of z that the scaling leaves in this step, (M, 1). From T on it does nothing."""
        assert self.settling_time
        left = self.settling_time - step.local.time[:, None]
        before = left + step.dt
        return np.where(before > 1e-9 * step.dt, np.maximum(left, 0.0) / np.maximum(before, 1e-300), 1.0) ** 2

    def _settled(self, z: Array, step: Step) -> Array:
        """z after an implicit step."""
        z = self.phi.backward_step(z, step.dt)
        return z * self._kept(step) if self.settling_time else z

    def _push(self, z: Array, step: Step) -> Array:
        """-dz/dt in an explicit step."""
        push = self.phi(z)
        return push + (z / step.dt - push) * (1 - self._kept(step)) if self.settling_time else push


@dataclass(frozen=True, kw_only=True)
class Central(_Settles):
    """The centralized flow dx/dt = -H^-1 (phi(z) + d(grad f)/dt), for a problem with one agent.

    With `feedback`, z is the gradient itself, which is (14). Without, z follows dz/dt = -phi(z)
    on its own, which is (10) and never corrects a drift. The implicit form steps z by backward
    Euler and solves grad f(x) = z, so there the two are the same. With `settling_time`, z is zero by then.
    """

    phi: Settling = _DEFAULT_PHI
    feedback: bool = True
    form: str = "implicit"
    settling_time: float | None = None

    def rounds(self, allowed: int) -> int:
        return 0

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        if problem.size != 1:
            raise ProblemError("Central is not distributed: give it a problem with one cost, the sum of all")
        return replace(self, phi=_scaled(self.phi, problem.local().gradient(start)))

    def remedy(self, disagree: bool) -> str:
        return "raise the gain of phi or duration" + (", or lower dt" if self.printed else "")

    def start(self, x: Array, step: Step) -> State:
        return State(x=x.copy(), z=step.local.gradient(x))

    def send(self, state: State, step: Step) -> Array:
        return np.zeros((len(state.x), 1, 0))

    def finish(self, state: State, step: Step) -> None:
        if self.printed:
            now = step.local.shifted(-step.dt)
            push = self._push(now.gradient(state.x) if self.feedback else state.z, step)
            state.x = _euler(now, state.x, push, step.dt)
            state.z = step.local.gradient(state.x) if self.feedback else state.z - step.dt * push
        else:
            state.z = self._settled(state.z, step)
            state.x = step.local.minimize(state.z, state.x)[0]


def _edge_powers(name: str, delta: Any) -> tuple[tuple[float, ...], ...]:
    try:
        powers = np.array(delta, dtype=float)
    except (TypeError, ValueError):
        powers = np.zeros(0)
    if powers.ndim != 2 or not np.array_equal(powers, powers.T) or not (np.isfinite(powers) & (powers >= 0)).all():
        raise ProblemError(
            f"{name}: delta must be zero or more: one number, or a symmetric matrix with one for each edge"
        )
    return tuple(map(tuple, powers.tolist()))


def _euler(local: Local, x: Array, push: Array, dt: float) -> Array:
    return x - dt * newton_direction(local.hessian(x), push + local.gradient_rate(x))


@dataclass(frozen=True, kw_only=True)
class FiniteTime(_Settles):
    """Finite-time consensus optimization for costs with unequal Hessians.

        dx_i/dt = -H_i^-1 (phi(z_i) + d(grad f_i)/dt + alpha sum_j sgn(x_i - x_j))
        dz_i/dt = -phi(z_i) - rho sum_j sgn^delta(z_i - z_j),   z_i(0) = grad f_i

    `delta` is one number, or a symmetric N by N matrix with one for each edge. The z_i sum to the sum of the
    gradients. They reach zero within `phi.settling_time`, and by `settling_time` if that is given. That is
    (19). With `feedback` it is (18): z_i is rebuilt from the gradient at every step, so
    disturbances die out. The implicit form always solves for the gradient, as (18) does.
    With `precondition` its messages also carry the inverse Hessian, so that the agents agree as fast
    in flat directions as in stiff ones. With `extrapolate` a link starts each step from its last sign, which cancels
    a steady drift; by default it does unless a cost is flat. Gains left at None follow from the problem's scales.
    """

    alpha: float | None = None
    phi: Settling = _DEFAULT_PHI
    rho: float = 0.0
    delta: Any = 0.5
    feedback: bool = True
    form: str = "implicit"
    precondition: bool | None = None
    extrapolate: bool | None = None
    settling_time: float | None = None
    gain_ranges: ClassVar[Mapping[str, Any]] = {"alpha": 10, "delta": (0.0, 1.0), "precondition": [False, True]}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.validate("alpha", "rho")
        if isinstance(self.delta, Real | str):
            self.validate(nonnegative="delta")
        else:
            object.__setattr__(self, "delta", _edge_powers(self.name, self.delta))

    def check_graph(self, graph: Graph) -> None:
        super().check_graph(graph)
        if np.ndim(self.delta) and len(self.delta) != graph.size:
            raise ProblemError(f"{self.name}: delta has {len(self.delta)} rows for {graph.size} agents")

    @staticmethod
    def gain_bound(graph: Graph, drift: float, least_curvature: float, most_curvature: float) -> float:
        """Theorem 2: any larger alpha tracks when |d(grad f_i)/dt| <= drift."""
        graph.require_connected("the gain bound")
        squared = graph.adjacency() ** 2
        connectivity = np.linalg.eigvalsh(np.diag(squared.sum(axis=1)) - squared)[1:].min(initial=np.inf)
        return drift * math.sqrt(graph.size * most_curvature / (least_curvature * connectivity))

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        scales = problem.scales(start)
        return replace(
            self,
            alpha=self.alpha or authority(self, problem.size, scales.gradient + scales.drift),
            phi=_scaled(self.phi, problem.local().gradient(start)),
            precondition=needs_preconditioning(self, scales),
            extrapolate=may_extrapolate(self, problem, start),
        )

    def remedy(self, disagree: bool) -> str:
        if disagree:
            return sign_remedy(self, "alpha", self.alpha)
        if self.printed:
            return "lower dt, or use the implicit form: as printed, late or lost messages bias it for good"
        return f"raise the gain of phi (now {self.phi.gain:g}), rounds or duration"

    def _predicts(self) -> bool:
        """Whether a link may start a step from the last step's sign."""
        return self.extrapolate is not False

    def _local(self, state: State, step: Step) -> Local:
        return step.local if self.printed else state.costs.replaced(step.local)

    def _publish(self, state: State, step: Step) -> None:
        state.x = state.shared

    def start(self, x: Array, step: Step) -> State:
        return self._state(x, x.copy(), step.local.gradient(x), step)

    def _state(self, x: Array, shared: Array, z: Array, step: Step) -> State:
        # shared is the variable to agree on. Its gradient is z - y, less signs.sum in the implicit form.
        signs = ImplicitSign(step.inbox, x.shape[1], precondition=bool(self.precondition))
        return State(x=x.copy(), shared=shared, z=z, y=np.zeros_like(z), signs=signs, costs=FlatCosts(step.local, x))

    def begin(self, state: State, step: Step) -> None:
        assert self.alpha
        if not self.printed:
            state.costs.refit(step.local, state.x)
        local = self._local(state, step)
        inbox = step.inbox
        if not self.printed:
            state.z = self._settled(state.z, step)
            if not inbox.steady:  # the y_i may have stopped summing to zero, so the signs take over their share
                state.y = state.y * math.exp(-RELEASE * step.dt)
            pull = state.signs.open(step, step.dt * inbox.weight * self.alpha, 1.0, self._predicts())
            state.signs.aim(inbox, *local.minimize(state.z - state.y - pull, state.shared))
        elif self.feedback:
            state.z = state.y + local.shifted(-step.dt).gradient(state.shared)

    def send(self, state: State, step: Step) -> Array:
        message = state.shared[:, None] if self.printed else state.signs.message(step.inbox)
        if not self.rho:
            return message
        return joined(message, np.column_stack([state.z, (step.inbox.sender >= 0).sum(axis=1)])[:, None])

    def receive(self, state: State, step: Step) -> None:
        if not self.printed:
            state.signs.sweep(step.inbox)

    def finish(self, state: State, step: Step) -> None:
        local = self._local(state, step)
        leveling = self._leveling(state, step) if self.rho else 0.0
        if self.printed:
            pull = step.inbox.total(np.sign(step.inbox.differences(state.shared))) * self.alpha
            push = self._push(state.z, step)
            state.shared = _euler(local.shifted(-step.dt), state.shared, push + pull, step.dt)
            state.z = state.z - step.dt * push
            state.y = state.y + step.dt * pull
        else:
            state.shared = local.minimize(state.z - state.y - state.signs.sum, state.signs.point)[0]
        state.z = state.z - leveling
        state.y = state.y - leveling
        self._publish(state, step)

    def _leveling(self, state: State, step: Step) -> Array:
        """How much of z flows to the neighbours in this step."""
        inbox = step.inbox
        apart = inbox.differences(state.z, inbox.values.shape[2] - state.z.shape[1] - 1)
        delta = np.array(self.delta)[inbox.agent[:, None], inbox.sender, None] if np.ndim(self.delta) else self.delta
        if self.printed:
            return step.dt * self.rho * inbox.total(signed_power(apart, delta))
        # Backward Euler on each link, as if all links of both ends pulled alike: no overshoot.
        degrees = np.maximum((inbox.sender >= 0).sum(axis=1, keepdims=True) + inbox.values[..., -1], 1)[..., None]
        left = backward_power_step(apart, step.dt * degrees * inbox.weight[..., None], self.rho, delta)
        return ((apart - left) / degrees).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class Allocation(FiniteTime):
    """Algorithm (30): `FiniteTime` on the dual of an allocation problem.

    The agents agree on a price, and each takes the x_i at which its gradient equals the price.
    The start is x(0); the first price is the gradient there.

    At a limit an agent's supply no longer answers to the price, which the paper rules out. So with
    limits, a step also charges `compliance` times the change in price to the agent's supply. That is
    the proximal point method on the dual: exact for a still problem, and a little late for a moving one.

    The gains are those of `FiniteTime`.
    """

    compliance: float | None = None

    solves = ("AllocationProblem",)
    handles = ("inequalities", "equalities")
    reported = ("z", "price")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.validate("compliance")

    @staticmethod
    def allocation_gain_bound(
        graph: Graph, drift: float, demand_rate: float, least_curvature: float, most_curvature: float
    ) -> float:
        """Corollary 2, corrected: the drift is divided by the least curvature."""
        return FiniteTime.gain_bound(graph, drift / least_curvature + demand_rate, least_curvature, most_curvature)

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        if self.printed and (problem.constraint_kinds or self.compliance):
            raise ProblemError("the printed form of Allocation takes no limits; use form='implicit' or ADMM")
        local = problem.local()
        scales = problem.scales(start)
        give = compliance(problem, start)
        demand_rate = np.abs(local.shifted(1e-5).demand - local.demand).max() / 1e-5
        supply = (
            np.abs(start).max() + np.abs(local.demand).max() + demand_rate + give * (scales.gradient + scales.drift)
        )
        return replace(
            self,
            alpha=self.alpha or authority(self, problem.size, supply),
            phi=_scaled(self.phi, start - local.demand),
            precondition=needs_preconditioning(self, scales) and not problem.constraint_kinds,
            extrapolate=may_extrapolate(self, problem, start),
            compliance=self.compliance or (give if problem.constraint_kinds else None),
        )

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return super().lag(scales, graph, iteration) * (4 if self.compliance else 1)

    def _predicts(self) -> bool:
        return super()._predicts() and not self.compliance

    def start(self, x: Array, step: Step) -> State:
        state = self._state(x, step.local.gradient(x), x - step.local.demand, step)
        state.price = state.shared
        return state

    def _local(self, state: State, step: Step) -> Local:
        if self.compliance:
            return LimitedDual(step.local, state.x, state.price, self.compliance)
        return Dual(super()._local(state, step), state.x)

    def _publish(self, state: State, step: Step) -> None:
        if self.compliance:
            surplus = state.z - state.y - state.signs.sum
            state.x = step.local.demand + surplus - self.compliance * (state.shared - state.price)
        else:
            state.x = super()._local(state, step).minimize(state.shared, state.x)[0]
        state.price = state.shared
