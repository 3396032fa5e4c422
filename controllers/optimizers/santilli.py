"""The `graph-qp` controller."""

import math
from dataclasses import fields, replace
from typing import Any

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.avoiding import Avoiding
from flockopt.controllers.optimizers.blocks import QPOptimizer
from flockopt.controllers.optimizers.motion import widened
from flockopt.controllers.optimizers.networked import tuning_graph
from flockopt.controllers.optimizers.pacing import iteration_time, nearly_ideal_links
from flockopt.errors import InputError
from flockopt.team import Team

_STRETCH = 0.04  # m; what `track` may leave of the largest possible spread of the targets
_TRAIL = 0.5  # s; the most that stiffness may slow the reference down
_OBSTACLE_ROWS = 3
_PAIR_STEP = 0.04  # of the multipliers of pairs' rows, several of which are nearly parallel
_PAIR_LEAD = 5.0  # steps
_MILD = 6.0  # the largest condition number that the saturated form follows closely


class GraphQPController(Avoiding, QPOptimizer):
    """Santilli et al. (7) on sum |x_i - T_i|^2 + cohesion sum over links |x_i - x_j|^2, within bounds.

    In `navigate` that is the task itself. In `track` the cohesion is as stiff as the links allow:
    the centre is exact and the formation is slightly stretched. A fence is a row that couples its
    drone with that drone's neighbours: it bounds their mean. The rail is two opposite rows for each drone.
    Flown bare, each drone also has a row for each of the nearest obstacles that it senses.
    """

    method = optim.KKTFlow
    problems = ("consensus", "coupled")

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if self.gains["cohesion"] < 0:
            raise InputError("the gain cohesion must be zero or more")
        _, typical, most = self._weights()
        self._condition = most / typical + 2 * team.max_links * self._spring
        if "form" not in gains:
            self.gains["form"] = (
                "saturated" if self._condition <= _MILD and self._fast_links() and not self._pairs else "sliding"
            )
        if self._pairs and self.gains["form"] != "sliding":
            raise InputError("with pair_constraints, whose rows are not independent, the form must be 'sliding'")
        self._tune()

    @property
    def _spring(self) -> float:
        """The QP's costs are divided by the typical weight, and so is the cohesion that a task states."""
        return self.gains["cohesion"] / (1.0 if self.formulation.agrees else self._weights()[1])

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
            elif self._pairs:
                self.algorithm = replace(self.algorithm, dual_step=algorithm.dual_step or _PAIR_STEP)
        else:
            rows = math.sqrt(1 + 2 * team.rail + team.fences / team.num_drones + planes)
            self.algorithm = algorithm.tuned(0.0, 2 * condition / (1 + condition), rows)

    def _form_note(self) -> str:
        notes = {"sliding": "heavy-ball steps on the sliding motion, not (7)", "saturated": "(7) scaled and saturated"}
        return notes.get(self.algorithm.form, "")

    def _needs_messages(self) -> bool:
        return bool(self.gains["cohesion"] or self._pairs)

    def _fast_links(self) -> bool:
        team = self.team
        return team.silent or (nearly_ideal_links(team) and team.rounds_per_step(4 * self._width) == team.rounds)

    def _message_floats(self) -> int:
        return self._width * (2 * self.team.max_links if self.team.fences or self._pairs else 1)

    def _flight_gains(self) -> dict[str, Any]:
        team = self.team
        cohesion = team.cohesion
        if self.formulation.agrees and team.num_drones > 1:
            stiffest = (_TRAIL / iteration_time(team, self.rounds)) ** 2 / (2 * team.max_links)
            cohesion = float(min(team.target_spread / (_STRETCH * tuning_graph(team).connectivity()), stiffest))
        return {"cohesion": cohesion, "alpha": 2.0 * team.max_speed, "dual_lead": _PAIR_LEAD * bool(self._pairs)}

    def _check_graph(self, graph: optim.Graph) -> None:
        if self.formulation.agrees:
            super()._check_graph(graph)
        elif self._needs_messages():
            graph.require_undirected(self.algorithm.name)

    def _further_rows(self, obs: Observation, width: int) -> tuple[Array, Array]:
        if not self._avoids_alone:
            return super()._further_rows(obs, width)
        normals, limits = self._sense_workspace(obs)
        return -widened(normals[:, :_OBSTACLE_ROWS], width), -limits[:, :_OBSTACLE_ROWS]

    def _shares_planes(self) -> bool:
        """The other forms would need each drone to know its neighbours' moving rows, so there a fence is its own."""
        return self.algorithm.form == "sliding" and "fences" in self.heeded
