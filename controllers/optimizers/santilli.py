"""The `graph-qp` controller."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.following import POSITION
from flockopt.controllers.optimizers.avoiding import Avoiding
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.motion import widened
from flockopt.controllers.optimizers.networked import tuning_graph
from flockopt.controllers.optimizers.pacing import iteration_time
from flockopt.errors import InputError
from flockopt.optim.problems.qp import QPLocal
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team

_STRETCH = 0.04  # m; what `track` may leave of the largest possible spread of the targets
_TRAIL = 0.5  # s; the most that stiffness may slow the reference down
_OBSTACLE_ROWS = 3
_MILD = 6.0  # the largest condition number that the saturated form follows closely


class GraphQPController(Avoiding):
    """Santilli et al. (7) on sum |x_i - T_i|^2 + cohesion sum over links |x_i - x_j|^2, within bounds.

    In `navigate` that is the task itself. In `track` the cohesion is as stiff as the links allow:
    the centre is exact and the formation is slightly stretched. Each coordinate keeps the nearer
    of its two bounds, so that the constraints have full rank. A fence is a row that couples its
    drone with that drone's neighbours: it bounds their mean. The rail is two opposite rows for each drone.
    Flown bare, each drone also has a row for each of the nearest obstacles that it senses.
    """

    method = optim.KKTFlow
    problems = ("consensus", "coupled")
    takes_any_cost = False
    _qp: QPLocal

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if self.gains["cohesion"] < 0:
            raise InputError("the gain cohesion must be zero or more")
        _, typical, most = self._weights()
        # The QP's costs are divided by the typical weight, and so is the cohesion that a task states.
        self._spring = self.gains["cohesion"] / (1.0 if self.formulation.agrees else typical)
        self._condition = most / typical + 2 * team.max_links * self._spring
        if "form" not in gains:
            self.gains["form"] = "saturated" if self._condition <= _MILD and self._fast_links() else "sliding"
        self._tune()

    def adopt_filter(self) -> None:
        super().adopt_filter()
        self._tune()

    def _tune(self) -> None:
        team = self.team
        condition = self._condition
        algorithm = optim.KKTFlow(**{field.name: self.gains[field.name] for field in fields(optim.KKTFlow)})
        planes = self._sample.inequalities + 2 * ("equalities" in self._sample.constraints)
        planes += _OBSTACLE_ROWS * self._avoids_alone
        if algorithm.form == "sliding":
            self.algorithm = algorithm.tuned(1.0, condition, 1.0)
            if team.fences:  # each drone of a neighbourhood takes its share, and a few fences may bind at once
                self.algorithm = self.algorithm.coupled(min(3 * max(team.fences / 3, 1) / team.num_drones, team.fences))
        else:
            rows = math.sqrt(1 + 2 * team.rail + team.fences / team.num_drones + planes)
            self.algorithm = algorithm.tuned(0.0, 2 * condition / (1 + condition), rows)

    def _handles(self) -> set[str]:
        return {"inequalities", "equalities"}

    def _form_note(self) -> str:
        notes = {"sliding": "heavy-ball steps on the sliding motion, not (7)", "saturated": "(7) scaled and saturated"}
        return notes.get(self.algorithm.form, "")

    def _needs_messages(self) -> bool:
        return bool(self.gains["cohesion"])

    def _fast_links(self) -> bool:
        team = self.team
        return team.silent or (not self._bad_links() and team.rounds_per_step(4 * self._width) == team.rounds)

    def _message_floats(self) -> int:
        return self._width * (2 * self.team.max_links if self.team.fences else 1)

    def _flight_gains(self) -> dict[str, Any]:
        team = self.team
        cohesion = team.cohesion
        if self.formulation.agrees and team.num_drones > 1:
            stiffest = (_TRAIL / iteration_time(team, self.rounds)) ** 2 / (2 * team.max_links)
            cohesion = float(min(team.target_spread / (_STRETCH * tuning_graph(team).connectivity()), stiffest))
        return {"cohesion": cohesion, "alpha": 2.0 * team.max_speed}

    def _check_graph(self, graph: optim.Graph) -> None:
        if self.formulation.agrees:
            super()._check_graph(graph)
        elif self.gains["cohesion"]:
            graph.require_undirected(self.algorithm.name)

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        local = super()._local(obs, target, target_velocity)
        if self.formulation.agrees:
            return local
        low = self._flat(obs, "bounds_low")
        high = self._flat(obs, "bounds_high")
        upper = self._motion[:, POSITION, : self.team.dim] > (low + high) / 2
        sides = np.where(upper, 1.0, -1.0)
        limits = sides * (np.where(upper, high, low) - self._flat(obs, "offset"))
        local.add_planes(sides[..., None] * np.eye(self.team.dim), limits)
        return local

    def _data(self, obs: Observation, local: QuadraticLocal) -> QPLocal:
        linked = obs["link_mask"].astype(float)
        rows, width = local.center.shape
        own_rows = np.zeros((rows, 0, width))
        bound = np.zeros((rows, 0))
        if local.rails is not None and local.levels is not None:
            own_rows = np.hstack([local.rails, -local.rails])
            bound = np.hstack([local.levels, -local.levels])
        if self._avoids_alone:
            normals, limits = self._sense_workspace(obs)
            wide = widened(normals[:, :_OBSTACLE_ROWS], width)
            own_rows = np.hstack([own_rows, -wide])
            bound = np.hstack([bound, -limits[:, :_OBSTACLE_ROWS]])
        link_rows = np.zeros((*linked.shape, *own_rows.shape[1:]))
        if local.normals is not None and local.limits is not None:
            # The other forms would need each drone to know its neighbours' moving rows, so there a fence is its own.
            shared = linked * (self.algorithm.form == "sliding" and "fences" in self.heeded)
            planes = -local.normals / (1 + shared.sum(axis=1))[:, None, None]
            link_rows = np.concatenate([link_rows, shared[..., None, None] * planes[:, None]], axis=2)
            own_rows = np.hstack([own_rows, planes])
            bound = np.hstack([bound, -local.limits])
        unit = CURVATURE * self._weights()[1]
        springs = self._spring * linked
        eye = np.eye(width)
        self._linear_rate = local.shifted(1.0).gradient(local.center) / unit
        self._qp = QPLocal(
            own_cost=local.hessian(local.center) / unit + springs.sum(axis=1)[:, None, None] * eye,
            link_cost=-springs[..., None, None] * eye,
            linear=local.gradient(np.zeros_like(local.center)) / unit,
            own_rows=own_rows,
            link_rows=link_rows,
            their_rows=np.zeros_like(link_rows),
            bound=bound,
        )
        return self._qp

    def _earlier(self, data: QPLocal, seconds: float) -> QPLocal:
        return data._replace(linear=data.linear - seconds * self._linear_rate)

    def _probe_data(self, center: Array) -> QPLocal:
        blank = QPLocal(*(np.zeros((len(center), *part.shape[1:])) for part in self._qp))
        return blank._replace(own_cost=blank.own_cost + np.eye(center.shape[1]), linear=-center, bound=blank.bound - 1)
