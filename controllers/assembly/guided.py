"""The base of controllers that do their own avoiding, on top of an optimizer that solves the task."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.assembly.registry import find_controller
from flockopt.controllers.base.command import Command
from flockopt.controllers.contract import Controller, Seed
from flockopt.controllers.motion.landing import LiftOff, is_over_pad
from flockopt.controllers.motion.stopping import default_margin
from flockopt.controllers.navigation.mapping.mapper import Mapper
from flockopt.controllers.navigation.planner import Planner
from flockopt.errors import InputError
from flockopt.team import Team


class Guided(Controller):
    """Its `guide` gives each drone a preferred velocity: the `optimizer`'s command, through a planner if it has one.

    The gain `optimizer` names that controller, and `margin` (m) is the gap to keep.
    """

    batched = takes_seed_lists = thread_safe = True

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("margin")
        kind, preset = find_controller(self.gains["optimizer"], team.problem)
        if issubclass(kind, Guided):
            raise InputError(f"the gain optimizer must solve the task, and {self.gains['optimizer']} only avoids")
        self.optimizer = kind.build(self._optimizer_team(), **preset)
        self.optimizer.adopt_filter()
        self.distributed = self.optimizer.distributed  # type: ignore[misc]
        self.planner: Planner | None = None
        self._take_off = LiftOff(team)
        self._mapper = Mapper(team, float(self.gains["margin"]))
        self.adopt_planner({} if self.navigates else None)

    def default_gains(self) -> dict[str, Any]:
        team = self.team
        optimizer = {
            "consensus": "barrier" if team.silent else "directed-tracking" if team.directed else "admm",
            "coupled": "graph-qp" if team.cohesion else "direct",
            "allocation": "allocation",
            "watch": "watch",
            "assignment": "assign",
            "aggregative": "admm",
        }.get(team.problem or "", "direct")
        return {"optimizer": optimizer, "margin": default_margin(team)}

    @property
    def guide(self) -> Controller:
        """The controller whose command is the preferred velocity."""
        return self.planner or self.optimizer

    def adopt_planner(self, gains: dict[str, float] | None) -> bool:
        if gains is None:
            self.planner = None
            self.optimizer._planner_map = None
        else:
            margin = max(gains.get("margin", 0.0), self.gains["margin"])
            self.planner = Planner(self.optimizer, **gains | {"margin": margin})
        return True

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.guide.reset(seed)

    def start(self, obs: Observation, rows: Array | None) -> None:
        self._mapper = self._mapper.start(obs, rows)

    def _hand_down(self, command: Command) -> Command:
        return self._mapper.looking(super()._hand_down(command))

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self.guide.goal(obs)

    @property
    def unreachable(self) -> Array:
        return self.guide.unreachable

    def _landing(self, obs: Observation) -> Array:
        """For each row, whether it is coming to a stop over a goal on the floor. Elsewhere the floor is a wall."""
        team = self.team
        if not (goal := None if team.planar else self.goal(obs)):
            return np.zeros(len(obs["time"]), bool)
        return is_over_pad(team, obs, goal[0])

    def _optimizer_team(self) -> Team:
        return self.team

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self.guide,)
