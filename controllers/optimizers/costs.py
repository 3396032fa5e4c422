"""The costs of a user's task, as an optimizer in flight reads them."""

import warnings
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.optimizers.motion import constraint_rise
from flockopt.optim.problems.general import GeneralLocal
from flockopt.optim.problems.local import Local, Penalty, apply, newton_direction
from flockopt.optim.problems.model import CostModel
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.problems.stated import Statement, linearized, measure_curvature
from flockopt.optim.runner import copy_rows
from flockopt.team import Team

CURVATURE = 2.0  # of the cost |y - T|^2
_SAMPLED_DRONES = 8
_SECANT = 0.1  # m
# The share of the way to the iterate by which the point of the constraints' tangent planes moves in a step. A plane
# that followed at once would rock an iterate from side to side, wherever a tight curve holds it far from its target.
_TANGENT_SHARE = 0.1
_FLATTEST = 0.3  # of the typical curvature
_VELOCITY_NOISE = 0.1  # m/s; what smoothing may leave of the noise in a minimiser's velocity


class Sample(NamedTuple):
    """What every drone can work out about a task's costs before take-off."""

    weights: tuple[float, float, float] = (1.0, 1.0, 1.0)
    """The least, a typical and the largest curvature, over `CURVATURE`."""
    constraints: frozenset[str] = frozenset()
    """As `constraint_kinds` gives them."""
    inequalities: int = 0
    """The most that one drone has."""
    fitted: bool = False
    """Whether they are anything but strongly convex quadratics behind planes."""


def sample_costs(team: Team, width: int) -> Sample:
    """Read the task on made-up rows, with the drones at the origin and their targets around it.

    A cost takes `width` numbers.
    """
    assert team.objective is not None
    count = min(team.num_drones, _SAMPLED_DRONES)
    rows = {key: array[:count] for key, array in team.blank_observation().items()}
    angle = 2.4 * np.arange(count)
    targets = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(count)]) * max(team.target_spread, 0.5) / 2
    rows["position"][:] = rows["offset"]
    rows["target_center"][:] = rows["target_position"][:, 0] = targets
    rows["target_count"][:] = rows["target_mask"][:, 0] = 1
    origin = np.zeros((count, width))
    steepest = np.hstack([targets[:, : team.dim], origin])[:, :width]
    try:
        with np.errstate(all="ignore"):
            local = Statement(team.objective, width, range(count)).local(rows)
            least, typical, most = measure_curvature(local, origin, steepest)
            rows["position"] += targets  # a weight may depend on where the drone is
            arrived = Statement(team.objective, width, range(count)).local(rows)
            most = max(most, measure_curvature(arrived, origin, steepest)[2])
    except Exception as error:  # a task may need readings that no made-up row has; in flight it says so itself
        message = f"the task's cost cannot be read before take-off ({error}), so default gains assume |x - T|^2"
        warnings.warn(message, stacklevel=2)
        return Sample(fitted=True)
    weights = (least / CURVATURE, typical / CURVATURE, most / CURVATURE)
    inequalities = local.inequalities(origin)[0].shape[1]
    return Sample(weights, constraint_kinds(local, origin), inequalities, not isinstance(local, QuadraticLocal))


def constraint_kinds(local: Local, x: Array) -> frozenset[str]:
    """Which of `"inequalities"` and `"equalities"` some row has, and `"region"` if all rows have the same."""
    present = {"inequalities": local.inequalities(x)[0].size > 0, "equalities": local.equalities() is not None}
    present["region"] = local.in_region
    return frozenset(kind for kind in present if present[kind])


class StatedCosts:
    """Reads each drone's cost at every step, fits a quadratic to it, and estimates how fast it moves.

    For a method that solves the `exact` cost, the quadratic serves only to find the velocity. It is then fitted
    to secants, so that the cost may have kinks. `shape` is that of the costs' arguments, and `typical` their typical
    curvature.

    Attributes:
        exact: the costs and constraints as the task stated them in the last step.
        kinds: the kinds of those constraints, as `constraint_kinds` gives them.
        curved_rise: how much each inequality's value grew in that step; None if all are planes.
    """

    exact: Local
    kinds: frozenset[str]
    curved_rise: Array | None = None

    def __init__(self, team: Team, shape: tuple[int, int], typical: float, by_secants: bool) -> None:
        assert team.objective is not None
        self._team = team
        rows, width = shape
        self._statement = Statement(team.objective, width, drone_indices(team, rows).tolist())
        self._flattest = _FLATTEST * typical
        self._by_secants = by_secants
        self._model = CostModel(np.zeros(shape))
        self._drift = np.zeros(shape)
        self._tangent_point = np.zeros(shape)
        self._tangent_step = np.zeros(shape)
        self._jitter = np.sqrt(2) * max(team.target_noise, team.position_noise) / team.dt  # m/s
        self._smoothing = min(_VELOCITY_NOISE / max(self._jitter, 1e-9), 1.0)

    def read(self, obs: Observation, x: Array, velocity: Array, fresh: Array) -> QuadraticLocal:
        """A quadratic with each cost's gradient at `x`, a point that moves at `velocity`. `fresh` rows start anew."""
        exact = self._statement.local(obs)
        before = exact if fresh.all() else self.exact
        self.exact = exact
        self.curved_rise = constraint_rise(exact, before, x) if isinstance(exact, GeneralLocal) else None
        if fresh.any():
            copy_rows(self._model, CostModel(x), fresh)
        self._move_tangent_point(x, fresh)
        model = self._fit(exact, x)
        self.kinds = constraint_kinds(model, x)
        change = model.gradient(x) - self._gradient(before, x - self._team.dt * velocity)
        model.center_velocity = self._center_velocity(model, change / self._team.dt, velocity, fresh)
        return model

    def _move_tangent_point(self, x: Array, fresh: Array) -> None:
        """An alpha-beta filter, which does not trail an iterate that moves steadily."""
        self._tangent_point += self._tangent_step
        residual = x - self._tangent_point
        self._tangent_point += _TANGENT_SHARE * residual
        self._tangent_step += _TANGENT_SHARE**2 / 2 * residual
        self._tangent_point[fresh] = x[fresh]
        self._tangent_step[fresh] = 0.0

    def _fit(self, exact: Local, x: Array) -> QuadraticLocal:
        if not isinstance(exact, GeneralLocal):
            assert isinstance(exact, QuadraticLocal)
            return replace(exact)
        if not self._by_secants:
            return linearized(exact, self._tangent_point, *self._model.fit(exact, x))
        values, vectors = np.linalg.eigh(exact.secant_hessian(x, _SECANT))
        curvature = vectors * np.maximum(values, self._flattest)[:, None] @ vectors.swapaxes(1, 2)
        return linearized(exact, x, curvature, x - newton_direction(curvature, self._gradient(exact, x)))

    def _gradient(self, local: Local, x: Array) -> Array:
        if self._by_secants and isinstance(local, GeneralLocal):
            return local.secant_gradient(x, _SECANT)
        return local.gradient(x)

    def _center_velocity(self, model: QuadraticLocal, change: Array, velocity: Array, fresh: Array) -> Array:
        """The velocity at which a point would keep its gradient, given that its `change` at `velocity` is known."""
        if model.curvature.ndim == 1:
            measured = velocity - change / model.curvature[:, None]
        else:
            measured = velocity - newton_direction(model.curvature, change)
        fastest = 2 * self._team.max_speed + 4 * self._jitter  # anything more is a jump
        self._drift = self._drift + self._smoothing * (measured.clip(-fastest, fastest) - self._drift)
        self._drift[fresh] = 0.0
        return self._drift


class Majorized(QuadraticLocal):
    """Gives a Newton flow the inverse Hessian without the planes, which bounds the true one wherever they bind.

    A link's step is sized by it. One that was sized for a plane that then lets go would throw the iterate far off.
    """

    @classmethod
    def of(cls, local: QuadraticLocal) -> "Majorized":
        return cls(**{field.name: getattr(local, field.name) for field in fields(local) if field.init})

    def minimize(self, linear: Array, guess: Array, penalty: Penalty | None = None) -> tuple[Array, Array]:
        return super().minimize(linear, guess, penalty)[0], self._free(linear, None)[1]


def translated(local: QuadraticLocal, offset: Array) -> QuadraticLocal:
    """The same cost and constraints, over x - `offset`."""
    moved = QuadraticLocal(local.time, local.curvature, local.center - offset, local.center_velocity)
    if local.normals is not None:
        moved.add_planes(local.normals, local.limits - apply(local.normals, offset))
    if local.rails is not None:
        moved.rails = local.rails
        moved.levels = local.levels - apply(local.rails, offset)
    return moved
