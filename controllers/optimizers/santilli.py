"""The `graph-qp` controller."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers._following import POSITION
from flockopt.controllers.optimizers.networked import Optimizer, at_stake, tuning_graph
from flockopt.controllers.optimizers.pacing import iteration_time, trailing_time
from flockopt.errors import InputError
from flockopt.optim.problems.qp import QPLocal
from flockopt.team import Team

_STRETCH = 0.04  # m; what `track` may leave of the largest possible spread of the targets
_TRAIL = 0.5  # s; the most that stiffness may slow the reference down
_MILD = 6.0  # the largest condition number that the saturated form follows closely


class GraphQPController(Optimizer):
    """Santilli et al. (7) on sum |x_i - T_i|^2 + cohesion sum over links |x_i - x_j|^2, within bounds.

    In `navigate` that is the task itself. In `track` the cohesion is as stiff as the links allow:
    the centre is exact and the formation is slightly stretched. Each coordinate keeps the nearer
    of its two bounds, so that the constraints have full rank. A fence is a row that couples its
    drone with that drone's neighbours: it bounds their mean. The rail is two opposite rows for each drone.
    """

    method = optim.KKTFlow
    problems = ("consensus", "coupled")

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if self.gains["cohesion"] < 0:
            raise InputError("the gain cohesion must be zero or more")
        condition = self._weights()[2] / self._weights()[1] + 2 * team.max_links * self.gains["cohesion"]
        if "form" not in gains:
            self.gains["form"] = "saturated" if condition <= _MILD and self._fast_links() else "sliding"
        algorithm = optim.KKTFlow(**{field.name: self.gains[field.name] for field in fields(optim.KKTFlow)})
        if algorithm.form == "sliding":
            self.algorithm = algorithm.tuned(1.0, condition, 1.0)
            self._lead = trailing_time(team, self.rounds, (1 - self.algorithm.momentum) / self.algorithm.step)
            if team.fences:  # each drone of a neighbourhood takes its share, and a few fences may bind at once
                self.algorithm = self.algorithm.coupled(min(3 * max(team.fences / 3, 1) / team.num_drones, team.fences))
        else:
            rows = math.sqrt(1 + 2 * team.rail + team.fences / team.num_drones)
            self.algorithm, self._lead = algorithm.tuned(0.0, 2 * condition / (1 + condition), rows), 0.0

    @property
    def heeded(self) -> set[str]:
        return at_stake(self.team)

    def _form_note(self) -> str:
        notes = {"sliding": "heavy-ball steps on the sliding motion, not (7)", "saturated": "(7) scaled and saturated"}
        return notes.get(self.algorithm.form, "")

    def _needs_messages(self) -> bool:
        return bool(self.gains["cohesion"])

    def _fast_links(self) -> bool:
        team = self.team
        return team.silent or (not self._bad_links() and team.rounds_per_step(4 * team.dim) == team.rounds)

    def _message_floats(self) -> int:
        return self.team.dim * (2 * self.team.max_links if self.team.fences else 1)

    def _flight_gains(self) -> dict[str, Any]:
        team, cohesion = self.team, self.team.cohesion
        if team.problem == "consensus" and team.num_drones > 1:
            stiffest = (_TRAIL / iteration_time(team, self.rounds)) ** 2 / (2 * team.max_links)
            cohesion = float(min(team.target_spread / (_STRETCH * tuning_graph(team).connectivity()), stiffest))
        return {"cohesion": cohesion, "alpha": 2.0 * team.max_speed}

    def _check_graph(self, graph: optim.Graph) -> None:
        if self.team.problem == "consensus":
            super()._check_graph(graph)
        elif self.gains["cohesion"]:
            graph.require_undirected(self.algorithm.name)

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QPLocal:
        rows, dim = target.shape
        linked = obs["link_mask"].astype(float)
        eye, springs = np.eye(dim), self.gains["cohesion"] * linked
        goal, own_rows, bound = (target + self._lead * target_velocity, np.zeros((rows, 0, dim)), np.zeros((rows, 0)))
        if self.team.problem == "coupled":
            offset, low, high = (self._flat(obs, key) for key in ("offset", "bounds_low", "bounds_high"))
            upper = self._motion[:, POSITION, :dim] > (low + high) / 2
            own_rows = np.where(upper, -1.0, 1.0)[..., None] * eye
            goal, bound = goal - offset, np.where(upper, offset - high, low - offset)
        local = self._objective(obs, goal, 1 / self._weights()[1])
        if local.rails is not None and local.levels is not None:
            own_rows, bound = np.hstack([local.rails, -local.rails]), np.hstack([local.levels, -local.levels])
        link_rows = np.zeros((*springs.shape, *own_rows.shape[1:]))
        if local.normals is not None and local.limits is not None:
            # The other forms would need each drone to know its neighbours' moving rows, so there a fence is its own.
            shared = linked * (self.algorithm.form == "sliding")
            row = -local.normals / (1 + shared.sum(axis=1))[:, None, None]
            link_rows = np.concatenate([link_rows, shared[..., None, None] * row[:, None]], axis=2)
            own_rows, bound = np.hstack([own_rows, row]), np.hstack([bound, -local.limits])
        own_cost = local.hessian(goal) + springs.sum(axis=1)[:, None, None] * eye
        linear, their_rows = local.gradient(np.zeros_like(goal)), np.zeros_like(link_rows)
        return QPLocal(own_cost, -springs[..., None, None] * eye, linear, own_rows, link_rows, their_rows, bound)

    def _first_iterate(self, obs: Observation, local: QPLocal) -> Array:
        return np.linalg.solve(local.own_cost + local.link_cost.sum(axis=1), -local.linear[..., None])[..., 0]
