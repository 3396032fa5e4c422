"""`admm` in `assign`: the drones agree on a price for each goal.

The linear relaxation of an assignment has a matching among its solutions. Its dual is a consensus problem over the
prices p, in which drone i's private cost is sum(p) / N - min_j (c_ij + p_j). Prices are not negative while goals are
left over. While drones are left over, a drone may also stay idle at no cost.
"""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.assign.ways import Assigner
from flockopt.controllers.base.contract import refuse_silence
from flockopt.controllers.optimizers.pacing import make_runner
from flockopt.errors import PairingError, ProblemError
from flockopt.optim.runner import Runner
from flockopt.team import Team


@dataclass
class _Demand(optim.Local):
    """Each drone's part of the dual. `shares` is how much of each goal it took at the last prices."""

    time: Array
    cost: Array  # (M, K)
    drones: int
    shares: Array

    def shifted(self, seconds: float) -> Self:
        return self

    def gradient(self, x: Array) -> Array:
        return 1 / self.drones - np.eye(x.shape[1])[(self.cost + x).argmin(axis=1)]

    def hessian(self, x: Array) -> Array:
        raise ProblemError("the dual of an assignment has kinks, and no Hessian")

    def minimize(self, linear: Array, guess: Array, penalty: Any = None) -> tuple[Array, Array]:
        raise ProblemError("the dual of an assignment has kinks, and no Hessian")

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        """Raise the cheapest totals c + p to one level, until the drone has taken one whole goal (water-filling)."""
        rows = np.arange(len(linear))
        goals = linear.shape[1]
        free = (linear - 1 / self.drones) / ridge[:, None]
        floor = np.maximum(free, 0.0) if self.drones <= goals else free
        order = np.argsort(self.cost + floor, axis=1)
        entering, base = (np.take_along_axis(self.cost + p, order, axis=1) for p in (floor, free))
        levels = (1 / ridge[:, None] + base.cumsum(axis=1)) / np.arange(1, goals + 1)
        last = (levels <= np.pad(entering[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)).argmax(axis=1)
        level = np.maximum(levels[rows, last], entering[rows, last])
        if self.drones > goals:
            level = np.minimum(level, 0.0)
        prices = np.maximum(floor, level[:, None] - self.cost)
        self.shares = ridge[:, None] * (prices - free) * (self.cost + floor < level[:, None])
        at_floor = np.flatnonzero((levels[rows, last] <= entering[rows, last]) & (self.drones <= goals))
        self.shares[at_floor, order[at_floor, last[at_floor]]] += 1 - self.shares[at_floor].sum(axis=1)
        return prices


class PricesController(Assigner):
    """Relaxed consensus ADMM on the goals' prices. Each drone flies to the goal of which it has bought most.

    Costs count from where a drone was when the goals last moved. A drone that drops out keeps its goal,
    since its links go on pulling. It suits tens of drones: hundreds converge too slowly.
    """

    _last_goals: Array
    _demand: _Demand
    _runner: Runner

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        refuse_silence(team)
        self.algorithm = optim.ADMM(penalty=self.gains["penalty"], relaxation=self.gains["relaxation"])
        if team.edges is not None:
            try:
                self.algorithm.check_graph(optim.Graph(team.num_drones, team.edges, team.directed))
            except ProblemError as error:
                raise PairingError(f"{error}; 'assign' flies on any graph") from None

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | asdict(optim.ADMM(penalty=0.02, relaxation=0.8))

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is not None:
            self._last_goals[rows] = np.nan
            self._runner.restart(rows, np.zeros_like(self._demand.cost), self._demand)
            return
        team = self.team
        self._last_goals = np.full(obs["goal_position"].shape, np.nan, np.float32)
        cost = np.zeros(obs["goal_mask"].shape)
        self._demand = _Demand(obs["time"].astype(float), cost, team.num_drones, cost.copy())
        self._runner = make_runner(team, self.algorithm, self._channel("main"), obs, cost.copy(), self._demand)

    def _choose(self, obs: Observation, now: Array) -> Array:
        demand = self._demand
        moved = (obs["goal_position"] != self._last_goals).any(axis=(1, 2))
        if len(rows := np.flatnonzero(moved & self._is_time_to_plan(now))):
            demand.cost[rows] = self._own_costs(obs, rows, obs["position"].astype(float))
            self._last_goals[rows] = obs["goal_position"][rows]
        self._runner.connect(obs["link_id"], link_loss=obs.get("link_loss"))
        self._runner.step(demand)
        return np.where(demand.shares.max(axis=1) > 0.5, demand.shares.argmax(axis=1), -1)
