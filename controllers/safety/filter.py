"""The safety filter, which is built on control barrier functions. docs/safety.md states what it guarantees."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import MOVER_MARGIN, Command
from flockopt.controllers.contract import Controller, Seed, command_of
from flockopt.controllers.motion.dodging import Dynamics
from flockopt.controllers.motion.landing import Floor, LiftOff, distances_to_pads
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import default_margin, for_each_row, least_spacing, top_speed
from flockopt.controllers.navigation.mapping.mapper import Mapper
from flockopt.controllers.navigation.planner import with_planner
from flockopt.controllers.safety.projection import project
from flockopt.controllers.safety.records import FilterParams, FilterRows, HalfSpaces
from flockopt.controllers.safety.standoff import kept_off
from flockopt.errors import InputError


class SafetyFilter(Controller):
    """Wraps a controller, and moves each command to the nearest one that keeps the drone clear.

    Each drone uses its own row alone. The gain `margin` (m) is the gap to keep, and `rate` (1/s) how fast
    the spare gap may shrink. When no safe command exists a drone brakes, and the filter reports that in
    `infeasible` and `infeasible_count`. The filter only ever stops a drone; it is the `Planner` that finds
    a way round. `planner` puts one between the controller and the filter, and may be a dict of its gains.
    """

    thread_safe = True

    def __init__(self, controller: Controller, *, planner: bool | dict[str, float] = True, **gains: Any) -> None:
        super().__init__(controller.team, **gains)
        self._require_positive("margin", "rate")
        self.controller = controller
        controller.adopt_filter()
        self.infeasible = np.zeros(0, bool)
        """For each row, whether the last step had no safe command."""
        self.infeasible_count = 0
        """Such drone-steps since `reset`."""
        team = self.team
        margin = float(self.gains["margin"])
        if not top_speed(team, margin):
            raise InputError(
                f"the safety filter needs a sensing_range above {least_spacing(team, margin) - team.radius:g} m: "
                f"the hull plus its margin{', or the width of a wake' if team.wake else ''}"
            )
        self._mapper = Mapper(team, margin)
        self._take_off = LiftOff(team)
        self._guided = with_planner(controller, planner, margin=margin)

    def default_gains(self) -> dict[str, Any]:
        team = self.team
        return {"margin": default_margin(team), "rate": min(0.4 / (team.reaction + 0.8 * team.latency), 5.0)}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self._guided.reset(seed)
        self.infeasible_count = 0

    @property
    def unreachable(self) -> Array:
        return self._guided.unreachable

    def start(self, obs: Observation, rows: Array | None) -> None:
        self._mapper = self._mapper.start(obs, rows)
        if rows is None:
            team = self.team
            margin, rate = float(self.gains["margin"]), float(self.gains["rate"])
            self._params = for_each_row(team, self._rows, lambda own: FilterParams.of(own, margin, rate, team.wake))
            self._dynamics = for_each_row(team, self._rows, lambda own: Dynamics.of(own, margin))
            self._floor = for_each_row(team, self._rows, Floor.of)
            count = 2 * obs["neighbor_mask"].shape[1] + obs["obstacle_mask"].shape[1] + 6
            self._spaces = HalfSpaces.empty(count)
            self._pending_displacement = np.zeros((self._rows, 3))
            self._nobody = np.zeros(self._rows, bool)
            self._no_pads = np.full(self._rows, np.inf)
        else:
            self._pending_displacement[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        obs = self._mapper.observe(obs)
        wanted = command_of(self._guided, obs)
        nominal, is_dodging = wanted.velocity, wanted.is_dodging
        if wanted.tracked:
            nominal, is_dodging = kept_off(self.team, obs, nominal, wanted.tracked), None
        nominal = self._take_off.lift(obs, nominal)
        to_pad = distances_to_pads(self.team, obs)
        rows = FilterRows(
            params=self._params,
            dynamics=self._dynamics,
            floor=self._floor,
            position=obs["position"],
            velocity=obs["velocity"],
            active=obs["active"],
            to_pad=self._no_pads if to_pad is None else to_pad,
            mover_margin=np.full(len(nominal), MOVER_MARGIN) if wanted.mover_margin is None else wanted.mover_margin,
            is_dodging=self._nobody if is_dodging is None else is_dodging,
            nominal=nominal,
            pending_displacement=self._pending_displacement,
            command=np.empty_like(nominal),
            infeasible=np.empty(len(nominal), bool),
        )
        project(rows, Neighbors.of(obs, self.team.radius), Obstacles.of(obs).denoised(self.team), self._spaces)
        self._take_off.watch(nominal, rows.command)
        self.infeasible = rows.infeasible
        self.infeasible_count += int(np.count_nonzero(self.infeasible))
        return self._mapper.keep_in_sight(obs, rows.command)

    def _hand_down(self, command: Command) -> Command:
        return self._mapper.looking(super()._hand_down(command))

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self._guided,)
