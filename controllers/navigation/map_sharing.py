"""Sharing surface points over the radio. A packet is a run of points, each a place and whether it is there.

A drone tells the points that it has become sure of and those that it has cleared, passes on what was news to it, and
repeats a few old ones while it is finding a way. What it has seen for itself counts for more than what it hears.
"""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.base.records import Record
from flockopt.controllers.navigation.mapping.storage import CERTAIN, Maps, add_miss, find_point, is_guess, new_point
from flockopt.controllers.navigation.records import DIRECT, PlannerState
from flockopt.kernel import Vec, inlined, kernel, load, norm, store, sub

PACKET_POINTS = 96
_POINT_FLOATS = 4
_REMINDERS = 12  # points in a packet
_OWN_SIGHT = 0.6  # m; within this a drone believes only itself
_FARTHEST = 1e5  # m


class _Sender(Record):
    allowance: float  # floats that it may send now
    cursor: int  # the point at which the next packet begins
    reminder: int  # the next old point to repeat


class PointSharing:
    def __init__(self, channel: Channel, obs: Observation) -> None:
        rows, slots = obs["link_id"].shape
        self._links = channel.open_packet_links(slots, PACKET_POINTS * _POINT_FLOATS)
        self._allowance = channel.allowance
        self._senders = _Sender.zeros(rows)
        self._repeats = "map_mask" not in obs

    def restart(self, rows: Array) -> None:
        self._links.restart(rows)
        self._senders[rows] = 0

    def step(self, state: PlannerState, obs: Observation) -> None:
        links = self._links
        if links.exchange(obs["link_id"], obs.get("link_loss")):
            _receive(state.maps, obs["position"], links.inbox, links.in_length)
        _send(state, self._senders, self._allowance, self._repeats, links.outbox, links.out_length)


@inlined
def _hear(maps: Maps, row: int, position: Vec, place: Vec, is_there: bool) -> None:
    apart = sub(place, position)
    is_level = not maps.planar or abs(apart[2]) < maps.contents[row].clearance
    if not (is_level and _OWN_SIGHT < norm(apart) < _FARTHEST):
        return
    k = find_point(maps, row, place, 1.5 * maps.spacing)
    if k and not is_there and maps.points[row, k].evidence:
        add_miss(maps.points[row, k], CERTAIN if maps.points[row, k].samples == 0 else 1)
    elif is_there and (not k or (maps.points[row, k].evidence > 0 and is_guess(maps.points[row, k]))):
        k = k or new_point(maps, row, place)
        if k:
            point = maps.points[row, k]
            store(point.position, place)
            point.evidence = 2
            point.sends_left = 1
            point.is_shared = True


@kernel
def _receive(maps: Maps, positions: Array, inbox: Array, lengths: Array) -> None:
    for i in range(len(inbox)):
        for link in range(lengths.shape[1]):
            packet = inbox[i, link]
            for at in range(0, lengths[i, link] - _POINT_FLOATS + 1, _POINT_FLOATS):
                _hear(maps, i, load(positions[i]), load(packet, at), packet[at + 3] > 0)


@kernel
def _send(state: PlannerState, senders: Array, allowance: float, repeats: bool, outbox: Array, lengths: Array) -> None:
    maps = state.maps
    for i in range(len(senders)):
        drone = state.drones[i]
        sender = senders[i]
        sender.allowance = min(sender.allowance + allowance, outbox.shape[1])
        count = maps.contents[i].points
        if (drone.step + drone.index) % state.settings[i].tick or not count:
            continue
        has_room = sender.allowance > outbox.shape[1] / 2  # so that reminders never crowd out news
        for _ in range(_REMINDERS if repeats and drone.mode != DIRECT and has_room else 0):
            sender.reminder = sender.reminder % count + 1
            point = maps.points[i, sender.reminder]
            if point.is_shared and point.samples:
                point.sends_left = max(point.sends_left, np.int8(1))
        at = 0
        for _ in range(count):
            if at + _POINT_FLOATS > sender.allowance:
                break
            sender.cursor = sender.cursor + 1 if sender.cursor < count else 1
            point = maps.points[i, sender.cursor]
            if point.sends_left:
                point.sends_left -= 1
                store(outbox[i], load(point.position), at)
                outbox[i, at + 3] = point.evidence > 0
                at += _POINT_FLOATS
        lengths[i] = at
        sender.allowance -= at
