"""A table of records that every drone keeps, and that flooding keeps alike.

A record has a fixed slot in the table, and begins with a stamp: the number of the step in which it was written, plus
one. The newer record wins, so lost, late and repeated packets do no harm. A packet is a run of slots, each followed by
its record. A drone passes on what was news to it, several times on lossy links, and now and then an old record.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.kernel import by_address, inlined, kernel
from flockopt.team import Team

STAMP = 0
_MOST_RECORDS = 32  # in a packet
_MISS = 0.05  # the chance that is left, after the repeats, for a record not to cross as many links as there are drones
_MOST_REPEATS = 8
_REMINDER_STEPS = 12


@by_address
class FloodTable(NamedTuple):
    records: Array  # (M, S, F); a stamp of zero marks an empty slot
    arrived: Array  # (M, S) the stamp of the step in which each record was last renewed here
    pending: Array  # (M, S) how often each is still to be sent
    waiting: Array  # (M,) whether any is
    cursor: Array  # (M,) the slot at which the next packet begins
    credit: Array  # (M,) floats that the bandwidth allows now
    repeats: int

    @classmethod
    def empty(cls, rows: int, slots: int, floats: int, repeats: int) -> Self:
        return cls(
            records=np.zeros((rows, slots, floats), np.float32),
            arrived=np.zeros((rows, slots), np.float32),
            pending=np.zeros((rows, slots), np.int8),
            waiting=np.zeros(rows, bool),
            cursor=np.zeros(rows, np.int64),
            credit=np.zeros(rows),
            repeats=repeats,
        )


def stamps(team: Team, obs: Observation) -> Array:
    return np.rint(obs["time"].astype(float) / team.dt) + 1


def _repeats(team: Team, miss: float) -> float:
    loss = 1 - (1 - team.loss) * (1 - team.wall_loss) ** 2
    return min(max(math.log(miss / team.num_drones) / math.log(loss), 1.0), _MOST_REPEATS) if 0 < loss < 1 else 1.0


def hops_for(team: Team, most: int) -> int:
    """How many links a record crosses in a step. Links with a delay carry one packet a step."""
    return 1 if round(team.delay / team.dt) else min(team.rounds, most)


class Flood:
    """A `FloodTable` of so many slots and floats for each row, carried by a channel within its allowance."""

    def __init__(self, channel: Channel, obs: Observation, shape: tuple[int, int]) -> None:
        (rows, links) = obs["link_id"].shape
        (slots, floats) = shape
        self._team = channel.team
        self._allowance = channel.allowance
        self.links = channel.open_packet_links(links, min(slots, _MOST_RECORDS) * (1 + floats))
        self.table = FloodTable.empty(rows, slots, floats, math.ceil(_repeats(channel.team, _MISS)))

    def period_for(self, records: float, hops: int) -> int:
        """The steps that the links need to carry so many records through the team, with the repeats that they need."""
        capacity = min(self._allowance, hops * self.links.outbox.shape[1])
        return math.ceil(records * (1 + self.table.records.shape[2]) * _repeats(self._team, 1.0) / capacity)

    def restart(self, rows: Array) -> None:
        self.links.restart(rows)
        for array in self.table[:-1]:
            array[rows] = 0

    def write(self, rows: Array, slots: Array, records: Array) -> None:
        """Flood records that bring their own stamps."""
        self.table.records[rows, slots] = records
        self.table.pending[rows, slots] = self.table.repeats
        self.table.waiting[rows] = True

    def spread(self, obs: Observation, now: Array, hops: int) -> None:
        """One step's rounds of sending and receiving."""
        table = self.table
        links = self.links
        wiring = (obs["link_id"], obs.get("link_loss"))
        is_waiting = _begin_step(table, now, self._allowance, hops * links.outbox.shape[1])
        for _ in range(hops):
            is_waiting = is_waiting and _send(table, links.outbox, links.out_length)
            if links.exchange(*wiring):
                is_waiting |= _receive(table, links.inbox, links.in_length, now)


@inlined
def publish(table: FloodTable, row: int, slot: int, now: float) -> None:
    """Send on a record that has just been written, as the newest of its slot."""
    table.records[row, slot, STAMP] = max(now, table.records[row, slot, STAMP] + 1)
    _renewed(table, row, slot, now)


@inlined
def _renewed(table: FloodTable, row: int, slot: int, now: float) -> None:
    table.arrived[row, slot] = now
    table.pending[row, slot] = table.repeats
    table.waiting[row] = True


@kernel
def _begin_step(table: FloodTable, now: Array, allowance: float, most: float) -> bool:
    """Says whether any row has something to send."""
    is_waiting = False
    for row in range(len(now)):
        table.credit[row] = min(table.credit[row] + allowance, most)
        turn, rest = divmod(int(now[row]), _REMINDER_STEPS)
        slot = turn % table.pending.shape[1]
        if rest == 0 and table.records[row, slot, STAMP] and not table.pending[row, slot]:
            table.pending[row, slot] = 1
            table.waiting[row] = True
        is_waiting |= table.waiting[row]
    return is_waiting


@kernel
def _send(table: FloodTable, outbox: Array, lengths: Array) -> bool:
    """News goes before repeats, and within each the slots take turns. Says whether any row has more to send."""
    is_waiting = False
    slots, floats = table.records.shape[1:]
    for row in range(len(outbox)):
        if not table.waiting[row]:
            continue
        room = min(outbox.shape[1], int(table.credit[row]))
        length = 0
        slot = (table.cursor[row] - 1) % slots
        pending = table.pending[row]
        for turn in range(2 * slots if table.repeats > 1 else slots):
            slot = slot + 1 if slot + 1 < slots else 0
            is_due = pending[slot] == table.repeats if turn < slots else pending[slot] > 0
            if is_due and length + 1 + floats <= room:
                outbox[row, length] = slot
                for k in range(floats):
                    outbox[row, length + 1 + k] = table.records[row, slot, k]
                length += 1 + floats
                pending[slot] = -pending[slot]  # until the packet is full, so that it is not put in twice
                table.cursor[row] = slot + 1
        table.waiting[row] = _count_down(pending)
        table.credit[row] -= length
        lengths[row] = length
        is_waiting |= table.waiting[row]
    return is_waiting


@inlined
def _count_down(pending: Array) -> bool:
    """Book the records that have been sent, and say whether any is left."""
    left = False
    for slot in range(len(pending)):
        pending[slot] = -pending[slot] - 1 if pending[slot] < 0 else pending[slot]
        left |= pending[slot] > 0
    return left


@inlined
def _is_newer(packet: Array, at: int, record: Array) -> bool:
    """Two writers in one step are told apart by what they wrote, so that all drones keep the same record."""
    for k in range(len(record)):
        if packet[at + k] != record[k]:
            return packet[at + k] > record[k]
    return False


@kernel
def _receive(table: FloodTable, inbox: Array, lengths: Array, now: Array) -> bool:
    """Says whether any row has news to pass on."""
    has_news = False
    slots, floats = table.records.shape[1:]
    for row in range(len(inbox)):
        for link in range(lengths.shape[1]):
            packet = inbox[row, link]
            for at in range(0, lengths[row, link] - floats, 1 + floats):
                if not 0 <= packet[at] < slots:
                    continue
                slot = int(packet[at])
                if _is_newer(packet, at + 1, table.records[row, slot]):
                    for k in range(floats):
                        table.records[row, slot, k] = packet[at + 1 + k]
                    _renewed(table, row, slot, now[row])
                    has_news = True
    return has_news
