"""The safety filter, which is built on control barrier functions. docs/safety.md states what it guarantees."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import MOVER_MARGIN
from flockopt.controllers.base.contract import Controller, Seed, command_of
from flockopt.controllers.motion.dodging import Dynamics
from flockopt.controllers.motion.landing import Floor, TakeOff, distances_to_pads
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import default_margin, least_spacing
from flockopt.controllers.navigation.planner import with_planner
from flockopt.controllers.safety.projection import project
from flockopt.controllers.safety.records import FilterParams, FilterRows, HalfSpaces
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
        self._params = FilterParams.of(team, margin, float(self.gains["rate"]))
        if not self._params.top_speed:
            raise InputError(
                f"the safety filter needs a sensing_range above {least_spacing(team, margin) - team.radius:g} m: "
                f"the hull plus its margin{', or the width of a wake' if team.wake else ''}"
            )
        self._floor = Floor.of(team)
        self._dynamics = Dynamics.of(team, margin)
        self._take_off = TakeOff(team)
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
        if rows is None:
            count = 2 * obs["neighbor_mask"].shape[1] + obs["obstacle_mask"].shape[1] + 6
            self._spaces = HalfSpaces.empty(count)
            self._pending_displacement = np.zeros((len(obs["time"]), 3))
        else:
            self._pending_displacement[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        wanted = command_of(self._guided, obs)
        nominal = self._take_off.lift(obs, wanted.velocity)
        rows = FilterRows(
            position=obs["position"],
            velocity=obs["velocity"],
            active=obs["active"],
            to_pad=distances_to_pads(self.team, obs),
            mover_margin=np.full(len(nominal), MOVER_MARGIN) if wanted.mover_margin is None else wanted.mover_margin,
            nominal=nominal,
            pending_displacement=self._pending_displacement,
            command=np.empty_like(nominal),
            infeasible=np.empty(len(nominal), bool),
        )
        project(
            self._params,
            self._floor,
            self._dynamics,
            rows,
            Neighbors.of(obs),
            Obstacles.of(obs).denoised(self.team),
            self._spaces,
        )
        self._take_off.watch(nominal, rows.command)
        self.infeasible = rows.infeasible
        self.infeasible_count += int(np.count_nonzero(self.infeasible))
        return rows.command

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self._guided,)
