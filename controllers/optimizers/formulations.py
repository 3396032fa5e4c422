"""Each kind of problem as an optimizer flies it: what a drone's cost is, and which place a solution stands for."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.costs import CURVATURE, Sample, StatedCosts, sample_costs, translated
from flockopt.optim.problems.local import Local
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team

OBJECTIVE_KEYS = {
    "weights": ("target_weight",),
    "fences": ("fence_normal", "fence_limit"),
    "rail": ("rail_normal", "rail_level"),
}
"""What a scenario may add to the plain problem of `track`, and the observation's keys that hold it."""


class Readings(NamedTuple):
    """What M drones know at the start of a step."""

    obs: Observation
    time: Array  # (M,)
    target: Array  # (M, dim) the centre of a drone's targets, or a stand-in
    target_velocity: Array
    fresh: Array  # (M,) whether the row starts in this step


class Formulation:
    """A problem in which each drone's variable is its own place. Subclasses say what else it may stand for.

    Attributes:
        x: (M, variables) the last solution, or None before the first.
        velocity: how fast the drones expect it to move.
        places: (M, dim) where it puts them.
        stated: the costs of a user's task; None in a built-in one.
    """

    agrees: ClassVar[bool] = False
    """Whether all drones must reach the same solution."""
    in_formation: ClassVar[bool] = False
    """Whether the team flies as one shape, in which a drone without a target follows the others."""
    best_controller: ClassVar[str] = "admm"
    """The name to suggest when a controller cannot fly it."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.variables = team.dim

    @cached_property
    def sample(self) -> Sample:
        if self.team.objective:
            return sample_costs(self.team)
        least, most = self.team.target_weights or (1.0, 1.0)
        return Sample((least, (least + most) / 2 * (most / least) ** -0.1, most))

    def likeness(self, size: int) -> Any:
        """A problem of `size` agents that is like the team's and known before take-off, to choose gains on."""
        return optim.ConsensusProblem(self._made_up_costs(size)[0], self.variables)

    def _made_up_costs(self, size: int) -> tuple[list[optim.Quadratic], Array]:
        least, _, most = self.sample.weights
        curvatures = CURVATURE * np.linspace(least, most, self.variables)
        targets = self.team.target_spread * np.cos(np.arange(size)[:, None] * 2.4 + np.arange(self.variables))
        return [optim.Quadratic(curvatures, -curvatures * target) for target in targets], targets

    def start(self, rows: int, heeded: set[str], takes_any_cost: bool) -> None:
        """Begin a flight. `heeded` names those of `OBJECTIVE_KEYS` that the method is given."""
        self.x: Array | None = None
        self.velocity = np.zeros((rows, self.variables))
        self.places = np.zeros((rows, self.team.dim))
        self.stated: StatedCosts | None = None
        self._heeded_keys = [key for name in heeded for key in OBJECTIVE_KEYS[name]]
        self._takes_any_cost = takes_any_cost
        if self.team.objective:
            self.stated = StatedCosts(self.team, rows, CURVATURE * self.sample.weights[1], takes_any_cost)

    def local(self, now: Readings) -> QuadraticLocal:
        """Each drone's cost, or a quadratic that is fitted to it, with its constraints and how fast it moves."""
        if self.stated:
            return self.stated.read(now.obs, *self._cost_point(now), now.fresh)
        return self._built_in(now)

    def problem(self, local: QuadraticLocal) -> Local:
        """What the algorithm is to solve: `local`, or the cost itself if the method needs no quadratic."""
        return self.stated.exact if self.stated and self._takes_any_cost else local

    def first(self, obs: Observation, local: QuadraticLocal) -> Array:
        """The iterate to start from: the one that leaves each drone where it is."""
        return self._flat(obs, "position")

    def place(self, x: Array, obs: Observation) -> Array:
        """Where each drone belongs if its row of `x` is the solution, (M, dim)."""
        return x

    def adopt(self, x: Array, velocity: Array, obs: Observation) -> Array:
        """Take `x` for this step's solution, and return the places."""
        self.x = x.copy()
        self.velocity = velocity.copy()
        self.places = self.place(x, obs)
        return self.places

    def _built_in(self, now: Readings) -> QuadraticLocal:
        heeded = {key: now.obs[key] for key in self._heeded_keys}
        return QuadraticLocal.observed(heeded, now.time, CURVATURE, now.target, center_velocity=now.target_velocity)

    def _cost_point(self, now: Readings) -> tuple[Array, Array]:
        """Where the solution is expected to be now, in the coordinates of a user's cost, and its velocity."""
        fresh = now.fresh[:, None]
        velocity = np.where(fresh, 0.0, self._place_velocity())
        return np.where(fresh, self._flat(now.obs, "position"), self.places + self.team.dt * velocity), velocity

    def _place_velocity(self) -> Array:
        return self.velocity

    def _flat(self, obs: Observation, key: str) -> Array:
        return obs[key][:, : self.team.dim].astype(float)


class _LessOffset(Formulation):
    """The variable is a drone's place less its offset."""

    def first(self, obs: Observation, local: QuadraticLocal) -> Array:
        return self._flat(obs, "position") - self._flat(obs, "offset")

    def place(self, x: Array, obs: Observation) -> Array:
        return x + obs["offset"][:, : self.team.dim]


class SharedPoint(_LessOffset):
    """The drones agree on one point, and each flies at it plus its offset."""

    agrees = in_formation = True

    def _cost_point(self, now: Readings) -> tuple[Array, Array]:
        point, velocity = super()._cost_point(now)
        return point - self._flat(now.obs, "offset"), velocity


class OwnPlaces(_LessOffset):
    """A coupled problem, in which each drone solves for its own place. The method sees to the cohesion and bounds."""

    best_controller = "graph-qp"

    def local(self, now: Readings) -> QuadraticLocal:
        return translated(super().local(now), self._flat(now.obs, "offset"))


class SharedDemand(Formulation):
    """An allocation problem: each drone solves for its own place, and the places' mean must meet the demand."""

    best_controller = "allocation"

    def likeness(self, size: int) -> Any:
        costs, targets = self._made_up_costs(size)
        return optim.AllocationProblem(costs, list(targets[::-1]), self.variables)

    def local(self, now: Readings) -> QuadraticLocal:
        local = super().local(now)
        local.demand = self._flat(now.obs, "demand")
        local.demand_velocity = self._flat(now.obs, "demand_velocity")
        return local

    def _built_in(self, now: Readings) -> QuadraticLocal:
        return QuadraticLocal(now.time, CURVATURE * now.obs["weight"].astype(float), now.target, now.target_velocity)


FORMULATIONS: dict[str | None, type[Formulation]] = {
    "consensus": SharedPoint,
    "coupled": OwnPlaces,
    "allocation": SharedDemand,
}
