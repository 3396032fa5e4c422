"""The `assign` controller, and `flood` and `central` in that task."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array, Observation
from flockopt.controllers.assign.ways import Assigner
from flockopt.controllers.contract import refuse_silence
from flockopt.controllers.sharing.flooding import STAMP
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.sharing.roster import ORDER_FLOATS, CentralRoster, Roster, give_orders
from flockopt.errors import InputError
from flockopt.team import Team

_SLACK = 0.25  # m^2; a smaller gain is never worth a new matching


class LeaderAssigner(Assigner):
    """The leader finds the cheapest matching, and floods it.

    It solves again four times a second, from where the drones then are. It keeps to its matching unless that has
    become incomplete, or the drones that would trade goals would save more than the share `hysteresis` of their cost.
    """

    gain_ranges: ClassVar[Mapping[str, Any]] = {"hysteresis": (0.0, 1.0)}
    _roster_bytes = Roster.BYTES

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if not 0 <= self.gains["hysteresis"] <= 1:
            raise InputError(f"the gain hysteresis must be from 0 to 1, not {self.gains['hysteresis']}")

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | {"hysteresis": 0.4}

    def _bytes_per_row(self) -> float:
        return super()._bytes_per_row() + self._roster_bytes * self.team.num_drones

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._roster = self._make_roster(obs)
        else:
            self._roster.restart(obs, rows)

    def _make_roster(self, obs: Observation) -> Roster:
        return Roster(self._channel("roster"), obs)

    def _choose(self, obs: Observation, now: Array) -> Array:
        self._roster.update(obs)
        if len(leaders := self._roster.due(self._period)):
            known = KnownMap.of(self.team, self.known_obstacles(obs))
            for row in leaders.tolist():
                self._plan(obs, known, row)
        given, orders = self._roster.own_orders()
        return np.where(given & (orders[:, 0] < obs["goal_mask"].shape[1]), orders[:, 0].clip(-1), -1).astype(int)

    def _plan(self, obs: Observation, known: KnownMap, row: int) -> None:
        view = self._roster.view(row)
        if not view.complete:
            return
        cost = self._way_lengths(obs, known, row, view.positions) ** 2
        free = np.flatnonzero(self._open_goals(obs, row, view.last_positions))
        best = np.full(len(view.drones), -1)
        drones, goals = scipy.optimize.linear_sum_assignment(cost[:, free])
        best[drones] = free[goals]
        records = self._roster.orders(row)[view.drones]
        present = np.where(records[:, STAMP] > 0, records[:, 1], -1).astype(int)
        orders = np.zeros((len(best), ORDER_FLOATS))
        orders[:, 0] = present if self._is_good_enough(present, best, cost, free) else best
        give_orders(self._roster.members, row, view.drones, orders)

    def _is_good_enough(self, present: Array, best: Array, cost: Array, free: Array) -> bool:
        taken = present[present >= 0]
        if not len(taken) == len(np.intersect1d(taken, free)) == np.count_nonzero(best >= 0):
            return False
        drones = np.flatnonzero(present != best)
        before, after = (cost[drones, goals[drones]] @ (goals[drones] >= 0) for goals in (present, best))
        return bool(after >= (1 - self.gains["hysteresis"]) * before - _SLACK)


class AssignController(LeaderAssigner):
    """The drones flood their positions, and their leader floods the cheapest matching round known walls."""

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        refuse_silence(team)


class FloodAssignController(AssignController):
    """Baseline: every drone floods its position and its choice, and finds the whole matching by itself."""

    def _make_roster(self, obs: Observation) -> Roster:
        return Roster(self._channel("roster"), obs, all_lead=True)


class CentralAssignController(LeaderAssigner):
    """The reference: the cheapest matching, with no links to wait for."""

    distributed = False
    _roster_bytes = CentralRoster.BYTES

    def _make_roster(self, obs: Observation) -> Roster:
        return CentralRoster(self.team, obs)
