"""Each kind of problem as an optimizer flies it: what a drone's cost is, and which place a solution stands for."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.optimizers.costs import CURVATURE, Sample, StatedCosts, sample_costs, translated
from flockopt.optim.problems.local import Local, apply
from flockopt.optim.problems.placement import Placement, shared_variables
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team

OBJECTIVE_KEYS = {
    "weights": ("target_weight",),
    "fences": ("fence_normal", "fence_limit"),
    "rail": ("rail_normal", "rail_level"),
}
"""What a scenario may add to the plain problem of `track`, and the observation's keys that hold it."""
_STEEPEST_PENALTIES = 3.0  # as if so many planes with unit normals were violated in one direction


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
    penalizes: ClassVar[bool] = False
    """Whether a method that handles no inequalities gets them as a penalty by default, and is not refused."""
    best_controller: ClassVar[str] = "admm"
    """The name to suggest when a controller cannot fly it."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.variables = team.dim
        self.softness = 0.0

    @classmethod
    def of(cls, team: Team) -> "Formulation":
        """The formulation for this team. A class with variants overrides this to pick one."""
        return cls(team)

    @cached_property
    def sample(self) -> Sample:
        if self.team.objective:
            return sample_costs(self.team, self._cost_width)
        least, most = self.team.target_weights or (1.0, 1.0)
        return Sample((least, (least + most) / 2 * (most / least) ** -0.1, most))

    @property
    def _cost_width(self) -> int:
        """How many numbers a user's cost takes."""
        return self.team.dim

    def soften(self, penalty: float) -> None:
        """Make each inequality a quadratic penalty, `penalty` times as steep as the typical cost."""
        least, typical, most = self.sample.weights
        self.softness = 1 / (penalty * CURVATURE * typical)
        steepest = most + _STEEPEST_PENALTIES * penalty * typical
        constraints = self.sample.constraints - {"inequalities", "region"}
        self.sample = self.sample._replace(weights=(least, typical, steepest), constraints=constraints)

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
        self._takes_any_cost = takes_any_cost and not self.softness
        if self.team.objective:
            typical = CURVATURE * self.sample.weights[1]
            self.stated = StatedCosts(self.team, (rows, self._cost_width), typical, self._takes_any_cost)

    def local(self, now: Readings) -> QuadraticLocal:
        """Each drone's cost, or a quadratic that is fitted to it, with its constraints and how fast it moves."""
        local = self._costs(now)
        local.softness = self.softness
        return local

    def _costs(self, now: Readings) -> QuadraticLocal:
        if self.stated:
            return self.stated.read(now.obs, *self._cost_point(now), now.fresh)
        return self._built_in(now)

    def problem(self, local: QuadraticLocal) -> Local:
        """What the algorithm is to solve: `local`, or the cost itself if the method needs no quadratic."""
        return self.stated.exact if self.stated and self._takes_any_cost else local

    def curved_rise(self) -> Array | None:
        """How much the curved constraints, which come first in `local`, have grown in this step."""
        return self.stated.curved_rise if self.stated else None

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

    def shared(self, obs: Observation) -> Array | None:
        """Each drone's copy of what all should agree on; None where there is no such thing."""
        if self.in_formation and not self.agrees:
            return self.places - self._flat(obs, "offset")
        return self.x if self.agrees else None

    def violation(self, obs: Observation) -> Array:
        """How far each drone's solution lies outside its own constraints, whether or not the method heeds them."""
        point = self._cost_argument(obs)
        local = self.stated.exact if self.stated else QuadraticLocal.observed(obs, obs["time"], CURVATURE, point)
        return violation_of(local, point)

    def _cost_argument(self, obs: Observation) -> Array:
        return self.places - self._flat(obs, "offset") if self.in_formation else self.places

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

    @classmethod
    def of(cls, team: Team) -> Formulation:
        return SharedVector(team) if shared_variables(team.objective) else cls(team)

    def _cost_point(self, now: Readings) -> tuple[Array, Array]:
        point, velocity = super()._cost_point(now)
        return point - self._flat(now.obs, "offset"), velocity


class SharedVector(Formulation):
    """The drones agree on the `variables` of a user's task, which says how a drone's place follows from them."""

    agrees = penalizes = True

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        self.variables = shared_variables(team.objective) or team.dim

    @property
    def _cost_width(self) -> int:
        return self.variables

    def start(self, rows: int, heeded: set[str], takes_any_cost: bool) -> None:
        super().start(rows, heeded, takes_any_cost)
        self._placement = Placement(self.team.objective, self.team.dim, drone_indices(self.team, rows).tolist())

    def first(self, obs: Observation, local: QuadraticLocal) -> Array:
        """Where the drone's own cost is least."""
        return replace(local, softness=0.0).proximal(
            np.zeros_like(local.center), np.zeros(len(local.center)), local.center
        )

    def place(self, x: Array, obs: Observation) -> Array:
        return self._placement.places(x, obs)

    def _cost_point(self, now: Readings) -> tuple[Array, Array]:
        velocity = self.velocity * ~now.fresh[:, None]
        return (
            velocity if self.x is None else np.where(now.fresh[:, None], 0.0, self.x + self.team.dt * velocity)
        ), velocity

    def _cost_argument(self, obs: Observation) -> Array:
        assert self.x is not None
        return self.x


class OwnBoundedPlace(Formulation):
    """A coupled problem as a drone states it: over its own place, which must also keep within the bounds."""

    def violation(self, obs: Observation) -> Array:
        normals, limits = bounds_planes(obs, self.team.dim)
        return np.maximum(super().violation(obs), (apply(normals, self.places) - limits).max(axis=1))


class OwnPlaces(_LessOffset, OwnBoundedPlace):
    """A coupled problem, in which each drone solves for its own place. The method sees to the cohesion and bounds."""

    best_controller = "graph-qp"

    def _costs(self, now: Readings) -> QuadraticLocal:
        return translated(super()._costs(now), self._flat(now.obs, "offset"))


class SharedDemand(Formulation):
    """An allocation problem: each drone solves for its own place, and the places' mean must meet the demand."""

    best_controller = "allocation"

    def likeness(self, size: int) -> Any:
        costs, targets = self._made_up_costs(size)
        return optim.AllocationProblem(costs, list(targets[::-1]), self.variables)

    def _costs(self, now: Readings) -> QuadraticLocal:
        local = super()._costs(now)
        local.demand = self._flat(now.obs, "demand")
        local.demand_velocity = self._flat(now.obs, "demand_velocity")
        if self.stated:
            self.stated.exact.demand = local.demand
        return local

    def _built_in(self, now: Readings) -> QuadraticLocal:
        return QuadraticLocal(now.time, CURVATURE * now.obs["weight"].astype(float), now.target, now.target_velocity)


def violation_of(local: Local, x: Array) -> Array:
    """How far each row of `x` lies beyond the tangent of its farthest constraint, (M,)."""
    values, normals = local.inequalities(x)
    if equalities := local.equalities():
        values = np.hstack([values, np.abs(apply(equalities[0], x) - equalities[1])])
        normals = np.hstack([normals, equalities[0]])
    if not values.size:
        return np.zeros(len(x))
    return (values / np.maximum(np.linalg.norm(normals, axis=2), 1e-9)).max(axis=1, initial=0.0)


def bounds_planes(obs: Observation, dim: int) -> tuple[Array, Array]:
    """The normals and limits of a coupled problem's bounds on each drone's place."""
    normals = np.tile(np.vstack([-np.eye(dim), np.eye(dim)]), (len(obs["time"]), 1, 1))
    return normals, np.hstack([-obs["bounds_low"][:, :dim], obs["bounds_high"][:, :dim]]).astype(float)
