"""How a drone with a camera learns the others' terms: what each of them claims to keep in sight."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.sharing.flooding import STAMP, Flood, hops_for
from flockopt.controllers.tracking.tracks import HORIZON, Estimates
from flockopt.controllers.watch.poses import SURE
from flockopt.kernel import kernel, load, norm, sub
from flockopt.team import Team

_POSE = slice(1, 5)  # in a record, after the stamp
_CLAIMS = 5  # where they begin. Each is one number: a label, plus half the chance of keeping that target in sight
_CLAIMED = 6
_FLOATS = _CLAIMS + _CLAIMED
_HOPS = 5
_GUESS = 1.0  # the term of a sensed drone for a target to which it is nearer
_SILENT_BEATS = 6  # after so many, a drone's claims lapse
_LINGER = 15.0  # s; in which they fall to 1/e instead, if it may only have flown out of the radio's range


class Claims:
    """Each drone floods its pose and its largest terms whenever it has chosen, which is once in `period` steps.

    Drones that act on stale claims leave a target to each other. So a record is short, and goes before those relayed.
    """

    BYTES = 4 * _FLOATS + 5 + 64
    """What a row needs for each drone of the team."""

    def __init__(self, channel: Channel, obs: Observation, period: int) -> None:
        team = channel.team
        self.size = team.num_drones
        self._drone = drone_indices(team, len(obs["time"]))
        self._flood = Flood(channel, obs, (self.size, _FLOATS))
        self._hops = hops_for(team, _HOPS)
        self._timeout = _SILENT_BEATS * max(period, self._flood.period_for(self.size, self._hops))
        self._linger = _LINGER / team.dt if team.edges is None else 1e-3

    def restart(self, rows: Array) -> None:
        self._flood.restart(rows)

    def read(self, obs: Observation, now: Array, rows: Array, estimates: Estimates) -> tuple[Array, Array]:
        """The others' poses as these rows know them, (R, size, 4) or NaN, and the sum of their terms, (R, K)."""
        table = self._flood.table
        records = table.records[rows]
        is_other = (records[..., STAMP] > 0) & (np.arange(self.size) != self._drone[rows, None])
        overdue = np.maximum(now[rows, None] - table.arrived[rows] - self._timeout, 0.0)
        terms = np.zeros((len(rows), estimates.age.shape[1]))
        _add_up(records, is_other * np.exp(-overdue / self._linger), terms)
        return np.where((is_other & (overdue == 0))[..., None], records[..., _POSE], np.nan), terms

    def write(self, obs: Observation, now: Array, rows: Array, terms: Array) -> None:
        records = np.zeros((len(rows), _FLOATS))
        records[:, STAMP] = now[rows]
        records[:, _POSE] = np.column_stack([obs["position"][rows], obs["yaw"][rows]])
        labels = np.argsort(-terms, axis=1, kind="stable")[:, :_CLAIMED]
        records[:, _CLAIMS:][:, : labels.shape[1]] = labels - np.expm1(-np.take_along_axis(terms, labels, axis=1)) / 2
        active = obs["active"][rows] > 0
        self._flood.write(rows[active], self._drone[rows[active]], records[active])
        self._flood.table.arrived[rows[active], self._drone[rows[active]]] = now[rows[active]]
        self._flood.table.cursor[rows] = self._drone[rows]

    def spread(self, obs: Observation, now: Array) -> None:
        """Call it in every step."""
        self._flood.spread(obs, now, self._hops)


class CentralClaims(Claims):
    """For a central controller: every drone has each record at once, and nothing is sent."""

    def spread(self, obs: Observation, now: Array) -> None:
        table = self._flood.table
        own = np.arange(len(now)), self._drone
        for array in (table.records, table.arrived):
            array[:] = np.repeat(array[own].reshape(-1, *array.shape[1:]), self.size, axis=0)


class SensedClaims(Claims):
    """For a controller that sends nothing: a sensed drone is taken to watch the targets to which it is nearer."""

    def __init__(self, team: Team, obs: Observation) -> None:
        self._range = float(team.target_range or 0)
        self.size = obs["neighbor_mask"].shape[1]

    def restart(self, rows: Array) -> None:
        pass

    def read(self, obs: Observation, now: Array, rows: Array, estimates: Estimates) -> tuple[Array, Array]:
        others = np.where(obs["neighbor_mask"][rows, :, None] > 0, obs["neighbor_position"][rows], np.nan)
        terms = np.zeros((len(rows), estimates.age.shape[1]))
        _guess(estimates, rows, obs["position"], others.astype(float), self._range, terms)
        return others, terms

    def write(self, obs: Observation, now: Array, rows: Array, terms: Array) -> None:
        pass

    def spread(self, obs: Observation, now: Array) -> None:
        pass


@kernel
def _add_up(records: Array, kept: Array, terms: Array) -> None:
    """`kept`, (R, size), is the share of each claimed chance that still counts."""
    for r in range(len(records)):
        for drone in range(kept.shape[1]):
            for place in range(_CLAIMS, _CLAIMS + _CLAIMED):
                claim = np.float64(records[r, drone, place])
                if 0 <= claim < terms.shape[1]:
                    terms[r, int(claim)] -= math.log(1 - kept[r, drone] * min(2 * (claim - int(claim)), SURE))


@kernel
def _guess(estimates: Estimates, rows: Array, position: Array, others: Array, reach: float, terms: Array) -> None:
    for r, row in enumerate(rows):
        for k in range(terms.shape[1]):
            if estimates.age[row, k] < HORIZON:
                target = load(estimates.position[row, k])
                own = min(norm(sub(target, load(position[row]))), reach)
                for other in others[r]:
                    terms[r, k] += _GUESS * (norm(sub(target, load(other))) < own)
