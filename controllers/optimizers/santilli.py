"""The `graph-qp` controller."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import Optimizer, tuning_graph
from flockopt.controllers.optimizers.pacing import iteration_time, paced_rounds, trailing_time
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
    of its two bounds, so that the constraints have full rank.
    """

    method = optim.KKTFlow
    tasks = ("track", "navigate")

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if self.gains["cohesion"] < 0:
            raise InputError("the gain cohesion must be zero or more")
        condition = 1 + 2 * team.max_links * self.gains["cohesion"]
        if "form" not in gains:
            self.gains["form"] = "saturated" if condition <= _MILD and self._fast_links() else "sliding"
        algorithm = optim.KKTFlow(**{name: self.gains[name] for name in ("form", "alpha", "step", "momentum")})
        if algorithm.form == "sliding":
            self.algorithm = algorithm.tuned(1.0, condition, 1.0)
            self._lead = trailing_time(team, self.rounds, (1 - self.algorithm.momentum) / self.algorithm.step)
        else:
            self.algorithm, self._lead = algorithm.tuned(0.0, 2 * condition / (1 + condition), 1.0), 0.0

    def _fast_links(self) -> bool:
        return not self._bad_links() and paced_rounds(self.team, 4 * self.team.dim) == self.team.rounds

    def _message_floats(self) -> int:
        return self.team.dim

    def _flight_gains(self) -> dict[str, Any]:
        team, cohesion = self.team, self.team.cohesion
        if team.task == "track" and team.num_drones > 1:
            connectivity = max(np.linalg.eigvalsh(tuning_graph(team).laplacian())[1], 1e-9)
            stiffest = (_TRAIL / iteration_time(team, self.rounds)) ** 2 / (2 * team.max_links)
            cohesion = float(min(team.target_spread / (_STRETCH * connectivity), stiffest))
        return {"cohesion": cohesion, "alpha": 2.0 * team.max_speed}

    def _check_graph(self, graph: optim.Graph) -> None:
        if self.team.task == "track":
            super()._check_graph(graph)
        elif self.gains["cohesion"]:
            graph.require_undirected(self.algorithm.name)

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QPLocal:
        rows, dim = target.shape
        eye, springs = np.eye(dim), self.gains["cohesion"] * obs["link_mask"].astype(float)
        goal, own_rows, bound = (target + self._lead * target_velocity, np.zeros((rows, 0, dim)), np.zeros((rows, 0)))
        if self.team.task == "navigate":
            offset, low, high = (self._flat(obs, key) for key in ("offset", "bounds_low", "bounds_high"))
            upper = self._motion[:, 0, :dim] > (low + high) / 2
            own_rows = np.where(upper, -1.0, 1.0)[..., None] * eye
            goal, bound = goal - offset, np.where(upper, offset - high, low - offset)
        apart = np.zeros((*springs.shape, *own_rows.shape[1:]))
        own_cost = (1 + springs.sum(axis=1))[:, None, None] * eye
        return QPLocal(own_cost, -springs[..., None, None] * eye, -goal, own_rows, apart, apart, bound)

    def _first_iterate(self, obs: Observation, local: QPLocal) -> Array:
        return -local.linear
