"""Who is in the team, who leads it, and what each drone is to do.

Every drone floods a heartbeat with its position. The drone with the lowest number that is still heard leads: it
alone solves for the team, and floods an order for each drone. Drones that each solved on their own, slightly
different tables would never settle. When the leader falls silent the next takes over, and each part of a split
team has a leader of its own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import count_worlds, drone_indices
from flockopt.controllers.base.radio import Channel, Radio
from flockopt.controllers.sharing.flooding import STAMP, Flood, FloodTable, hops_for, publish, stamps
from flockopt.kernel import by_address, inlined, kernel, load, store
from flockopt.team import Team

PLACE = 1  # in a heartbeat, after the stamp
ORDER_FLOATS = 3
_FLOATS = 1 + ORDER_FLOATS
_HEARTBEAT = 0.25  # s
_SILENT_BEATS = 5  # after so many, a drone is taken to have dropped out
_HOPS = 2


@by_address
class Members(NamedTuple):
    """A drone's view of the team. Slot j of `table` is drone j's heartbeat, and slot N + j its order."""

    table: FloodTable
    drone: Array  # (M,) the row's own drone
    now: Array  # (M,) the stamp of this step
    joined: Array  # (M,) and of the step since which it has been listening
    leads: Array  # (M,)
    timeout: float  # steps of silence after which a drone has dropped out
    grace: float  # steps for which a drone that has not been heard yet is waited for
    all_lead: bool  # whether every drone plans, and gives an order to itself alone


class RosterView(NamedTuple):
    """The team as one drone knows it."""

    drones: Array  # those that it hears
    positions: Array
    last_positions: Array  # of those that have fallen silent
    complete: bool  # whether it has stopped waiting for others


class Roster:
    BYTES = 56
    """What a row needs for each drone of the team: two records, and its part of the leader's matrix of costs."""

    def __init__(self, channel: Channel, obs: Observation, all_lead: bool = False) -> None:
        team = channel.team
        rows = len(obs["time"])
        size = self.size = team.num_drones
        self._team = team
        self._hops = hops_for(team, _HOPS)
        self.flood = Flood(channel, obs, (2 * size, _FLOATS))
        self._period = max(round(_HEARTBEAT / team.dt), self.flood.period_for(1.5 * size, self._hops))  # orders too
        hop = team.delay / team.dt + 1 / (self._hops * max(1 - team.loss, 0.1))
        timeout = _SILENT_BEATS * self._period / max(1 - team.loss, 0.1)
        self.members = Members(
            table=self.flood.table,
            drone=drone_indices(team, rows),
            now=np.zeros(rows),
            joined=stamps(team, obs),
            leads=np.zeros(rows, bool),
            timeout=timeout,
            grace=timeout + size * hop,
            all_lead=all_lead,
        )

    def restart(self, obs: Observation, rows: Array) -> None:
        self.flood.restart(rows)
        self.members.joined[rows] = stamps(self._team, obs)[rows]

    def update(self, obs: Observation) -> None:
        """Send a heartbeat if one is due, pass on what has been heard, and see who leads."""
        members = self.members
        members.now[:] = stamps(self._team, obs)
        _beat(members, obs["position"], obs["active"], self._period)
        self._spread(obs)
        _elect(members, obs["active"])

    def _spread(self, obs: Observation) -> None:
        self.flood.spread(obs, self.members.now, self._hops)

    def due(self, period: int) -> Array:
        """The leading rows whose turn it is to plan, once in `period` steps."""
        return np.flatnonzero(self.members.leads & ((self.members.now - 1) % period == 0))

    def own_orders(self) -> tuple[Array, Array]:
        """Whether each row has an order, and its numbers, (M, ORDER_FLOATS)."""
        members = self.members
        records = members.table.records[np.arange(len(members.drone)), self._team.num_drones + members.drone]
        return records[:, STAMP] > 0, records[:, 1:]

    def view(self, row: int) -> RosterView:
        members = self.members
        size = self._team.num_drones
        beats = members.table.records[row, :size]
        silence = members.now[row] - members.table.arrived[row, :size]
        known = beats[:, STAMP] > 0
        places = beats[:, PLACE:].astype(float)
        heard = known & (silence <= members.timeout)
        complete = known.all() or members.now[row] - members.joined[row] > members.grace
        return RosterView(np.flatnonzero(heard), places[heard], places[known & ~heard], bool(complete))

    def orders(self, row: int) -> Array:
        """Each drone's record of its order, as a row knows them."""
        return self.members.table.records[row, self._team.num_drones :]


def ideal_channel(team: Team, obs: Observation) -> Channel:
    """For the tables of a central controller, which sends nothing."""
    ideal = replace(team, bandwidth=None, silent=False, loss=0.0, delay=0.0)
    return Radio(ideal, np.zeros(count_worlds(team, len(obs["time"])), np.int64)).channel("roster")


class CentralRoster(Roster):
    """For a central controller: every drone has the newest of each record at once, and nothing is sent."""

    BYTES = 80

    def __init__(self, team: Team, obs: Observation) -> None:
        super().__init__(ideal_channel(team, obs), obs)

    def _spread(self, obs: Observation) -> None:
        table = self.members.table
        size = self._team.num_drones
        records = table.records.reshape(-1, size, *table.records.shape[1:])
        arrived = table.arrived.reshape(records.shape[:-1])
        newest = records[..., STAMP].argmax(axis=1, keepdims=True)
        records[:] = np.take_along_axis(records, newest[..., None], axis=1)
        arrived[:] = np.take_along_axis(arrived, newest, axis=1)


class SensedRoster(Roster):
    """For a controller that sends nothing: each drone is number 0 in a team of itself and the drones that it senses."""

    def __init__(self, team: Team, obs: Observation) -> None:
        rows, sensed = obs["neighbor_mask"].shape
        self._team = team
        self.size = 1 + sensed
        table = FloodTable.empty(rows, 2 * self.size, _FLOATS, repeats=1)
        self.members = Members(
            table, np.zeros(rows, np.int64), np.zeros(rows), np.zeros(rows), np.ones(rows, bool), 0.0, 0.0, True
        )

    def restart(self, obs: Observation, rows: Array) -> None:
        self.members.table.records[rows] = 0

    def update(self, obs: Observation) -> None:
        table = self.members.table
        now = self.members.now[:] = stamps(self._team, obs)
        table.arrived[:] = now[:, None]
        table.records[:, 0, STAMP] = now
        table.records[:, 0, PLACE:] = obs["position"]
        table.records[:, 1 : self.size, STAMP] = now[:, None] * obs["neighbor_mask"]
        table.records[:, 1 : self.size, PLACE:] = obs["neighbor_position"]


@inlined
def is_heard(members: Members, row: int, drone: int) -> bool:
    table = members.table
    return table.records[row, drone, STAMP] > 0 and members.now[row] - table.arrived[row, drone] <= members.timeout


@inlined
def give_order(members: Members, row: int, drone: int, order: tuple[float, float, float]) -> None:
    """Flood a drone's order, if it has changed, or is so old that it may have been lost on the way."""
    if members.all_lead and drone != members.drone[row]:
        return
    slot = members.table.records.shape[1] // 2 + drone
    record = members.table.records[row, slot]
    before = load(record, 1)
    store(record, order, 1)
    if not record[STAMP] or load(record, 1) != before or members.now[row] - record[STAMP] > members.timeout:
        publish(members.table, row, slot, members.now[row])


@kernel
def give_orders(members: Members, row: int, drones: Array, orders: Array) -> None:
    for k, drone in enumerate(drones):
        give_order(members, row, drone, load(orders[k]))


@kernel
def _beat(members: Members, position: Array, active: Array, period: int) -> None:
    table = members.table
    for row, own in enumerate(members.drone):
        now = members.now[row]
        if not active[row]:  # it hears nobody meanwhile, which says nothing of them
            members.joined[row] = now
            table.arrived[row, :] = now
        elif (int(now) + own) % period == 0 or now <= members.joined[row] + 1:
            store(table.records[row, own], load(position[row]), PLACE)
            publish(table, row, own, now)


@kernel
def _elect(members: Members, active: Array) -> None:
    for row, own in enumerate(members.drone):
        waiting = members.now[row] - members.joined[row] <= members.grace
        members.leads[row] = active[row] > 0
        for drone in range(0 if members.all_lead else own):
            if is_heard(members, row, drone) or (waiting and members.table.records[row, drone, STAMP] == 0):
                members.leads[row] = False
                break
