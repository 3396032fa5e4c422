"""The safety filter. docs/safety.md states what it guarantees."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.contract import Controller, Seed, finite_velocity
from flockopt.controllers.navigation.planner import with_planner
from flockopt.controllers.safety.landing import Floor, TakeOff, distances_to_pads
from flockopt.controllers.safety.limits import Law, Limits, default_margin, default_rate, least_spacing
from flockopt.controllers.safety.projection import Own, Response, project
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
        team, margin = self.team, float(self.gains["margin"])
        self._law = Law.of(team, margin, float(self.gains["rate"]))
        if not self._law.top_speed:
            raise InputError(
                f"the safety filter needs a sensing_range above {least_spacing(team, margin) - team.radius:g} m: "
                f"the hull plus its margin{', or the width of a wake' if team.wake else ''}"
            )
        self._response, self._floor = Response.of(team, self._law.top_speed), Floor.of(team)
        self._take_off = TakeOff(team)
        self._guided = with_planner(controller, planner, margin=margin)

    def default_gains(self) -> dict[str, Any]:
        return {"margin": default_margin(self.team), "rate": default_rate(self.team)}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self._guided.reset(seed)
        self.infeasible_count = 0

    @property
    def unreachable(self) -> Array:
        return self._guided.unreachable

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = 2 * obs["neighbor_mask"].shape[1] + obs["obstacle_mask"].shape[1] + 6
            self._limits = Limits(np.zeros((count, 3)), *np.zeros((3, count)))
            self._surge = np.zeros((len(obs["time"]), 3))
        else:
            self._surge[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        wish = self._take_off.lift(obs, finite_velocity(self._guided, obs))
        safe, self.infeasible = np.empty_like(wish), np.empty(len(wish), bool)
        own = Own(obs["position"], obs["velocity"], obs["active"], distances_to_pads(self.team, obs), self._surge)
        sensed = (Neighbors.of(obs), Obstacles.of(obs))
        scratch = (self._limits, np.empty(obs["neighbor_position"].shape[1:]))
        project(self._law, self._response, self._floor, wish, own, *sensed, *scratch, safe, self.infeasible)
        self._take_off.watch(wish, safe)
        self.infeasible_count += int(np.count_nonzero(self.infeasible))
        return safe

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self._guided,)
