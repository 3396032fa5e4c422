"""The `flood` baseline for consensus and coupled problems."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.baselines.central import CentralController, Solved
from flockopt.controllers.optimizers.admm import ADMMController
from flockopt.controllers.optimizers.formulations import Formulation, OwnBoundedPlace, Readings, SharedPoint
from flockopt.controllers.optimizers.lifting import MOST_DRONES
from flockopt.controllers.sharing.flooding import Flood, hops_for, stamps
from flockopt.errors import PairingError
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.problems.stated import StatedOptimum
from flockopt.team import BYTES_PER_FLOAT, Team

_MOST_AGREEING = 128  # drones; each holds and solves the data of all
_SILENCE = 2.0  # s, beyond the time that flooding takes; a drone that is not heard of for so long has dropped out
_STAND_IN = 1e-4  # the weight of a drone that senses no target


class Flooded(Solved):
    """Every drone holds a record of each drone's cost and constraints, and solves the whole problem from them.

    A cost is sent as a quadratic and the velocity of its centre, by which its readers move it on.
    """

    channel: Channel

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        self._own = SharedPoint.of(team) if team.problem == "consensus" else OwnBoundedPlace(team)
        self.in_formation = self._own.in_formation  # type: ignore[misc]
        if team.num_drones > (most := _MOST_AGREEING if self._own.agrees else MOST_DRONES):
            raise PairingError(f"every drone solves the whole problem, so it flies at most {most} drones")

    def start(self, rows: int, heeded: set[str], takes_any_cost: bool) -> None:
        super().start(rows, heeded, takes_any_cost)
        team = self.team
        self._own.start(rows, heeded, takes_any_cost=False)
        objective: Any = team.objective or SimpleNamespace(problem=team.problem)
        self._whole = StatedOptimum(objective, team.num_drones, team.dim, team.cohesion)
        self._drones = drone_indices(team, rows)
        self._flood: Flood | None = None

    def _solve(self, now: Readings) -> Array:
        own = self._own.local(now)
        parts = self._parts(own, now.obs)
        record = np.column_stack(
            [stamps(self.team, now.obs), *(part.reshape(len(part), -1) for part in parts.values())]
        )
        table = self._spread(record, parts, now)
        size = self.team.num_drones
        local, rows = self._unpack(table.reshape(-1, table.shape[2]), np.repeat(record[:, 0], size), now.obs)
        start = np.repeat(own.center, size, axis=0)
        x = self._whole.minimize(local, rows, start)[np.arange(len(record)) * size + self._drones]
        return self._own.adopt(x, np.zeros_like(x), now.obs)

    def _parts(self, own: QuadraticLocal, obs: Observation) -> dict[str, Array]:
        """What a drone must tell the others."""
        team = self.team
        least, _, most = self.sample.weights
        hessian = own.hessian(own.center)
        if self.in_formation and not team.objective:
            hessian = hessian * np.where(obs["target_count"] > 0, 1.0, _STAND_IN)[:, None, None]
        upper = np.triu_indices(own.center.shape[1])
        parts = {
            "curvature": hessian[:, 0, :1] if least == most and not team.objective else hessian[:, *upper],
            "center": own.center,
            "center_velocity": own.center_velocity + 0 * own.center,
        }
        planes = {name: getattr(own, name) for name in ("normals", "limits", "rails", "levels")}
        parts |= {name: part for name, part in planes.items() if part is not None}
        return parts | ({"offset": obs["offset"][:, : team.dim], "link_id": obs["link_id"]} if team.cohesion else {})

    def _spread(self, record: Array, parts: dict[str, Array], now: Readings) -> Array:
        """Each row's table after this step's exchanges, (M, N, F), with its own record up to date."""
        team = self.team
        shapes = {name: part.shape[1:] for name, part in parts.items()}
        hops = hops_for(team, team.num_drones - 1)
        if self._flood is None:
            self._shapes = shapes
            self._flood = Flood(self.channel, now.obs, (team.num_drones, record.shape[1]))
            self._period = self._flood.period_for(team.num_drones, max(hops, 1))
        elif shapes != self._shapes:
            raise PairingError("flood needs a task to state equally many constraints in every step")
        if now.fresh.any():
            self._flood.restart(now.fresh)
        due = np.flatnonzero((record[:, 0] - 1) % self._period == 0)
        self._flood.write(due, self._drones[due], record[due])
        self._flood.spread(now.obs, record[:, 0], hops)
        table = self._flood.table.records.astype(float)
        table[np.arange(len(table)), self._drones] = record
        return table

    def _unpack(self, records: Array, stamp: Array, obs: Observation) -> tuple[QuadraticLocal, Observation]:
        """The costs in `records` as they are at `stamp`, and the keys that the solver reads."""
        team = self.team
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        columns = zip(self._shapes.items(), np.split(records[:, 1:], ends[:-1], axis=1), strict=True)
        parts: dict[str, Any] = {
            name: np.ascontiguousarray(part).reshape(-1, *shape) for (name, shape), part in columns
        }
        rows: Observation = {name: parts.pop(name) for name in ("offset", "link_id") if name in parts}
        age = (stamp - records[:, 0]) * team.dt
        longest = _SILENCE + team.num_drones * (team.delay + self._period * team.dt)
        # A coupled drone that is out of range still counts, or its partners would never come back for it.
        rows["active"] = (records[:, 0] > 0) & ((age < longest) | (not self._own.agrees))
        if not self._own.agrees:
            rows |= {key: np.repeat(obs[key], team.num_drones, axis=0) for key in ("bounds_low", "bounds_high")}
        local = QuadraticLocal(age, **parts)
        curvature = np.zeros((len(records), *local.center.shape[1:] * 2))
        first, second = np.triu_indices(curvature.shape[1])
        entries = local.curvature if local.curvature.shape[1] > 1 else local.curvature * (first == second)
        curvature[:, first, second] = curvature[:, second, first] = entries
        center = local.center + np.minimum(age, longest)[:, None] * local.center_velocity
        return replace(local, curvature=curvature, center=center), rows

    def shared(self, obs: Observation) -> Array | None:
        return self._own.shared(obs)

    def violation(self, obs: Observation) -> Array:
        return self._own.violation(obs)


class FloodController(CentralController):
    """Baseline: every drone floods its private data, and solves the whole problem by itself.

    It sends at most `bytes_per_second`. By default that is what `admm` sends in the same scenario.
    """

    problems = ("consensus", "coupled")
    formulations: ClassVar[dict[str | None, type[Formulation]]] = dict.fromkeys(problems, Flooded)
    distributed = True
    formulation: Flooded

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("bytes_per_second")

    def _flight_gains(self) -> dict[str, Any]:
        return {"bytes_per_second": ADMMController.bytes_per_second(self.team, 1 + self._predicts)}

    def _needs_messages(self) -> bool:
        return True

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            channel = self.formulation.channel = self._channel("flood")
            channel.allowance = min(channel.allowance, self.gains["bytes_per_second"] * self.team.dt / BYTES_PER_FLOAT)
