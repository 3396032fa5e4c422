"""The `barrier` and `adaptive-barrier` controllers."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.contract import Controller
from flockopt.controllers.motion.following import POSITION
from flockopt.controllers.optimizers.avoiding import Avoiding
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.formulations import SharedPoint
from flockopt.controllers.optimizers.motion import with_planes
from flockopt.controllers.optimizers.networked import SignFlow
from flockopt.controllers.optimizers.pacing import ideal_links
from flockopt.controllers.optimizers.sensed import SensedSign
from flockopt.controllers.optimizers.tangent_planes import YieldingPlanes
from flockopt.optim.problems.placement import shared_variables
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team

_PRINTED_GAINS = {"beta": 5.0, "rate": 1.0, "slack": 1.0, "gradient_form": True}
_MOST_GROWTH = 10.0  # of the gain that `barrier` would have
_START_ROOM = 0.01  # m
_SENSED_RATE = 0.5  # 1/s; the stored signs must follow this times the targets' spread
_SENSED_HORIZON = 0.5  # s


class _BarrierFlow(Avoiding, SignFlow):
    """The gains of Sun, Xu and Ren's laws."""

    method: ClassVar[Any] = optim.Barrier
    _rate: ClassVar[float] = 2.0  # 1/s

    def _flight_gains(self) -> dict[str, Any]:
        team = self.team
        weight = self._weights()[1]
        # Enough for one link to carry the gradients of half the team, twice over.
        beta = team.num_drones * CURVATURE * (self._rate * self._spread() + weight * team.max_speed)
        gains = self._sign_gains() | {"beta": beta, "rate": self._rate}
        gains |= {"rho": 125.0, "rho_growth": 0.01, "rho_max": 500.0, "slack": 0.0, "patience": 0.25}
        if team.fences or team.objective:  # constraints define the optimum, so the barrier must stand close to them
            gains |= {"rho": 3000.0 / weight, "rho_max": 1e4 / weight}
        if team.fences:  # each that begins to bind sends a sign round the graph's cycles, which must be made to fade
            gains |= {"extrapolate": False, "leak": 0.1}
        return gains | _PRINTED_GAINS if self._printed else gains


class BarrierController(_BarrierFlow):
    """Sun, Xu and Ren (6): sign consensus with a log barrier for each sensed obstacle.

    Bare, each drone keeps its own place inside the paper's workspace (52) and (53), so the whole formation makes the
    detour. Under the planner or the filter it has `YieldingPlanes` instead. With `form="printed"` it takes an Euler
    step of (14) in each round, with the paper's gains. Silent drones fly `SensedBarrierController`.
    """

    _yielding: YieldingPlanes | None = None

    @classmethod
    def build(cls, team: Team, **gains: Any) -> Controller:
        on_a_point = team.problem == "consensus" and not shared_variables(team.objective)  # which drones can sense
        return SensedBarrierController(team, **gains) if team.silent and on_a_point else cls(team, **gains)

    def adopt_filter(self) -> None:
        super().adopt_filter()
        if self.gains["avoid"] and isinstance(self.formulation, SharedPoint):
            self._yielding = YieldingPlanes(self.team, self._hull, float(self.gains["patience"]))

    def obstacle_note(self) -> str:
        if self._yielding:
            return "has a barrier only at round obstacles wider than the formation"
        return super().obstacle_note()

    def computation(self, obstacles: bool) -> Hashable:
        return self._dual_ascent(obstacles and (self._avoids_alone or self._yielding is not None))

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if self._yielding:
            self._yielding.start(len(obs["time"]), rows)

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        places = super().reference(obs, target, target_velocity)
        if self._yielding and self._runner:
            state = self._runner.state
            force = (state.gradient - self._bounded.gradient(state.x))[:, : self.team.dim]
            displacement = np.linalg.norm(force, axis=1) / (CURVATURE * self._weights()[1] * self.team.num_drones)
            self._yielding.watch(obs, self._motion[:, POSITION], displacement)
        return places

    def _data(self, obs: Observation, local: QuadraticLocal) -> QuadraticLocal:
        if self._yielding:
            local = with_planes(local, *self._yielding.planes(obs, self._motion[:, POSITION]))
        elif self._avoids_alone:
            local = with_planes(local, *self._sense_workspace(obs))
        if self._starting and local.limits is not None:
            local = self._admitting_start(local)
        self._bounded = local
        return super()._data(obs, local)

    def _admitting_start(self, local: QuadraticLocal) -> QuadraticLocal:
        """A drone may start on the wrong side of a plane, where the barrier is undefined. Move that plane for once."""
        start = np.zeros_like(local.center)
        start[:, : self.formulation.variables] = self._first
        excess = np.maximum(local.inequalities(start)[0] + _START_ROOM, 0.0)
        return replace(local, limits=local.limits + excess * self._fresh[:, None])


class AdaptiveBarrierController(BarrierController):
    """Sun, Xu and Ren (39): `barrier` with a gain that grows until the team agrees."""

    method = optim.AdaptiveBarrier

    @classmethod
    def build(cls, team: Team, **gains: Any) -> Controller:
        """It sends its gain, so it has no silent variant."""
        return cls(team, **gains)

    def _flight_gains(self) -> dict[str, Any]:
        weight = self._weights()[2]
        growth = 1.0 if self._printed else 5.0 * weight * self.team.num_drones
        # The rail's penalty leaves the team off it by its distance from the targets over kappa / 2.
        gains = super()._flight_gains()
        adaptive = {"beta": 5.0 * weight, "growth": growth, "kappa": 1000.0 * weight}
        return gains | adaptive | {"beta_max": _MOST_GROWTH * gains["beta"]}

    def _message_floats(self) -> int:
        if self._printed:
            return super()._message_floats() + 1
        return super()._message_floats() + (2 if ideal_links(self.team) else 3 * self.team.max_links)


class SensedBarrierController(_BarrierFlow):
    """`barrier` for silent drones: the law runs on sensed positions, as a `SensedSign`.

    Bare, each drone keeps to the workspace (52) and (53). Under the planner or the filter it leaves obstacles to them.
    """

    _rate = _SENSED_RATE

    def _needs_messages(self) -> bool:
        return False

    def _why_not_predict(self) -> str:
        return "silent drones cannot agree on a velocity"

    def _form_note(self) -> str:
        return "" if self._printed else "stored sign on sensed positions, not the printed law"

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._sensed = SensedSign(self.team, *obs["link_id"].shape)
        else:
            self._sensed.restart(rows)

    def command(self, obs: Observation) -> Array:
        velocity = np.zeros(obs["position"].shape)
        velocity[:, : self.team.dim] = self._law(obs, self._local(obs, *self.targets(obs)))
        self._clock += self.team.dt
        self._motion[:, POSITION] = obs["position"]
        self._fresh = np.zeros_like(self._fresh)
        return self._clear_of_drones(obs, velocity)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """A law on measured positions has no reference to route to."""
        return None

    def _law(self, obs: Observation, local: QuadraticLocal) -> Array:
        law = self.algorithm
        x = self.formulation.first(obs, local)
        flattest = CURVATURE * self._weights()[0]
        if law.printed:
            pull = law.beta * np.sign(self._sensed.apart(obs)).sum(axis=1)
        else:
            pull = flattest * self._sensed.pull(obs, law.beta / flattest)
        velocity = self._sensed.newton(obs, x, local.center, np.asarray(local.center_velocity), law.rate)
        velocity -= local.minimize(pull, x)[0] - local.center
        # The barrier's term, as a backward step: a measured position may lie where the barrier is undefined.
        curvature = local.curvature / (law.rate * _SENSED_HORIZON)
        ahead = replace(local, center=x + _SENSED_HORIZON * velocity, curvature=curvature)
        if self._avoids_alone:
            ahead.add_planes(*self._sense_workspace(obs))
        return (ahead.minimize(np.zeros_like(x), x, law.penalty(local.time))[0] - x) / _SENSED_HORIZON
