"""The `dmpc` controller. docs/dmpc.md is its manual."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.assembly.guided import Guided
from flockopt.controllers.contract import Seed, command_of
from flockopt.controllers.motion.dodging import Dynamics
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import for_each_row, room_corners, stopping_lag, top_speed
from flockopt.controllers.predictive import braking, replanning, separation
from flockopt.controllers.predictive.model import COMMAND, EFFORT, make_model
from flockopt.controllers.predictive.records import Own, PlanMemory, Plans, PlanSettings, Tracks
from flockopt.controllers.predictive.sidestepping import sidestep
from flockopt.controllers.predictive.solver import FIRM, make_programme
from flockopt.errors import InputError, PairingError
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import BYTES_PER_FLOAT, Team

_MOST_STEPS = 20
_OPTIMIZER_SHARE = 0.7  # of a limited bandwidth; the optimizer and the planner are told that this is all there is


class DMPCController(Guided):
    """Distributed model predictive control: each drone optimizes a short plan and tells its neighbours.

    At every control step a drone chooses `steps` velocity commands, each held for `step_time` (s), that
    minimize the sum over k of `discount`^k (|u_k - ū_k|^2 + `position_weight` |x_k - x̄_k|^2). The reference
    (ū, x̄) follows the planner's route to the place that the `optimizer` wants. Planes between its last plan
    and its neighbours' plans give each drone half of the gap beyond `margin` (m), and breaking one by e metres
    costs `separation_weight` e^2. The first command must besides leave room to be held for `hold_time` (s)
    and then brake, which needs no messages. Plans are sent `plan_rate` times a second, or as bandwidth allows.

    `infeasible` marks the rows whose last command could not leave that room, and `infeasible_count` counts them.
    """

    navigates = True
    row_results = ("plans",)
    gain_ranges: ClassVar[Mapping[str, Any]] = {
        "position_weight": 5,
        "separation_weight": 5,
        "discount": (0.4, 1.0),
        "step_time": 1.5,
    }

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("step_time", "discount", "separation_weight", "hold_time", "plan_rate")
        gain = self.gains
        margin = float(self.gains["margin"])
        if gain["steps"] not in range(1, _MOST_STEPS + 1):
            raise InputError(f"the gain steps must be a whole number from 1 to {_MOST_STEPS}, not {gain['steps']}")
        if gain["position_weight"] < 0 or not 0.3 <= gain["discount"] <= 1:
            raise InputError("the gain position_weight must be zero or more, and discount from 0.3 to 1")
        if not top_speed(team, margin):
            raise PairingError(f"it needs a sensing_range above {team.radius + margin:g} m, the hull plus its margin")
        self._steps = int(gain["steps"])
        step_time = float(gain["step_time"])
        self._model = make_model(team, self._steps, step_time, gain["discount"], gain["position_weight"])
        self._settings = self._settings_of(team)
        self.infeasible: Array = np.zeros(0, bool)
        self.infeasible_count = 0
        self._links: PacketLinks | None = None

    def default_gains(self) -> dict[str, Any]:
        team = self.team
        return super().default_gains() | {
            "steps": 6,
            "step_time": max(team.lag, 0.2),
            "discount": 0.7,
            "position_weight": 4.0,
            "separation_weight": 100.0,
            "hold_time": max(1.5 * team.reaction, 0.15) + team.latency / 2,
            "plan_rate": 12.0,
        }

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.infeasible_count = 0
        self._links = None

    @property
    def plans(self) -> Array:
        """The positions that each row last published, `step_time` apart: (M, 1 + `steps`, 3) in metres."""
        return self._memory.plans.points[:, 0].copy() if self._links else np.zeros((0, 1 + self._steps, 3))

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None or self._links is None:
            rows = np.ones(len(obs["time"]), bool)
            self._allocate(obs)
            self.infeasible = np.zeros(len(rows), bool)
        else:
            self._links.restart(rows)
            self.infeasible = self.infeasible & ~rows
        plans, tracks, acceleration, commands = self._memory
        plans.points[rows] = obs["position"][rows, None, None]
        plans.begin[rows] = -math.inf
        plans.begin[rows, 0] = obs["time"][rows]
        tracks.position[rows] = math.inf
        acceleration[rows] = commands[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        assert self._links is not None
        settings = self._settings
        links = self._links
        plans = self._memory.plans
        obs = self._mapper.observe(obs)
        preferred = self._take_off.lift(obs, command_of(self.guide, obs).velocity)
        own = self._own(obs, preferred)
        if links.exchange(obs["link_id"], obs.get("link_loss")):
            replanning.receive(settings, links.inbox, links.in_length, plans)
        neighbors = Neighbors.of(obs, self.team.radius)
        obstacles = Obstacles.of(obs).denoised(self.team)
        heeded = obstacles.mask.copy()
        sidestep(self._dynamics, own, neighbors, obstacles, self.infeasible, heeded)
        obstacles = obstacles._replace(mask=heeded)
        commands = np.empty_like(preferred)
        self.infeasible = np.empty(len(preferred), bool)
        replanning.replan(
            self._each, self._model, self._memory, own, neighbors, obstacles, self._scratch, commands, self.infeasible
        )
        replanning.send(settings, self.team.dt, obs["time"], plans, links.outbox, links.out_length)
        self._take_off.watch(preferred, commands)
        self.infeasible &= obs["active"] > 0
        self.infeasible_count += int(np.count_nonzero(self.infeasible))
        return self._mapper.keep_in_sight(obs, commands)

    def _own(self, obs: Observation, preferred: Array) -> Own:
        goal, goal_velocity = self.goal(obs) or (obs["position"].astype(float), preferred)
        waypoints = goal[:, None]
        if self.planner:
            waypoints = np.where(self.planner.detouring[:, None, None], self.planner.waypoints, waypoints)
        return Own(
            time=obs["time"],
            position=obs["position"],
            velocity=obs["velocity"],
            preferred=preferred.copy(),
            waypoints=np.ascontiguousarray(waypoints, float),
            goal_velocity=np.ascontiguousarray(goal_velocity, float),
            landing=self._landing(obs),
        )

    def _settings_of(self, own: Team) -> PlanSettings:
        team = self.team
        gain = self.gains
        margin = float(gain["margin"])
        low, high = room_corners(team)
        renewal = max(round(1 / (min(gain["plan_rate"], 1 / team.dt) * team.dt)), 1)
        wake_radius, wake_depth = team.wake or (0.0, 0.0)
        spacing = max(2 * team.radius + margin, wake_radius)
        return PlanSettings(
            planar=team.planar,
            top_speed=top_speed(own, margin),
            response=stopping_lag(team) + team.dt,
            radius=float(own.radius),
            clearance=own.radius + margin,
            spacing=max(own.radius + team.radius + margin, wake_radius),
            wake_radius=wake_radius,
            squash=spacing / max(wake_depth, spacing),
            hold=float(gain["hold_time"]),
            smoothing=1 / (1.5 + team.velocity_noise / 0.01),
            softness=1 / gain["separation_weight"],
            plan_life=self._steps * float(gain["step_time"]) / 2,
            renewal=renewal,
            broadcast=self._broadcast_period(renewal),
            low=low,
            high=high,
        )

    def _optimizer_team(self) -> Team:
        team = self.team
        return team if team.bandwidth is None else replace(team, bandwidth=_OPTIMIZER_SHARE * team.bandwidth)

    def _broadcast_period(self, renewal: int) -> int:
        """Control steps between plans that fit in the bandwidth which the optimizer leaves; 0 for none."""
        whole = self.team.controller_bandwidth
        taken = self.optimizer.team.controller_bandwidth
        if whole is None or taken is None:
            return renewal
        size = BYTES_PER_FLOAT * replanning.packet_floats(self._steps, self.team.planar)
        return renewal * math.ceil(size / ((whole - taken) * renewal * self.team.dt)) if whole > taken else 0

    def _allocate(self, obs: Observation) -> None:
        team = self.team
        model = self._model
        steps = self._steps
        (count, links) = obs["link_id"].shape
        neighbors = obs["neighbor_mask"].shape[1]
        floats = replanning.packet_floats(steps, team.planar)
        waiting = round(team.latency / team.dt)
        self._links = self._channel("plans").open_packet_links(links, floats)
        self._each = for_each_row(team, count, self._settings_of)
        self._dynamics = for_each_row(team, count, lambda own: Dynamics.of(own, float(self.gains["margin"])))
        self._memory = PlanMemory(
            Plans(np.zeros((count, 1 + links, 1 + steps, 3)), np.zeros((count, 1 + links))),
            Tracks(*np.zeros((3, count, 1 + neighbors, 3))),
            np.zeros((count, 3)),
            np.zeros((count, 1 + waiting, 3)),
        )
        radius = np.full((3, steps), math.inf)
        softness = np.full((3, steps), self._settings.softness)
        radius[COMMAND] = self._settings.top_speed
        radius[EFFORT] = model.max_effort
        softness[:, 0] = FIRM / 10
        things = neighbors + links + obs["obstacle_mask"].shape[1] + 6
        stopping_time = self._settings.top_speed * model.lag / model.braking_effort + 2.5 * team.tilt_lag
        self._scratch = replanning.Scratch(
            make_programme(radius.ravel(), softness.ravel(), (1 + things) * (1 + steps)),
            np.zeros((len(braking.PATHS), waiting + math.ceil(stopping_time / team.dt), 3)),
            np.zeros((len(separation.SKETCHES), 1 + steps, 3)),
            np.zeros((1 + neighbors, 3)),
        )
