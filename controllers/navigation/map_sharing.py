"""Sharing surface points over the radio. A packet is a run of points, each a place and whether it is there.

A drone tells the points that it has become sure of and those that it has cleared, passes on what was news to it, and
repeats a few old ones while it is finding a way. What it has seen for itself counts for more than what it hears.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.base.records import Record
from flockopt.controllers.navigation.mapping.storage import CERTAIN, Maps, add_miss, find_point, is_guess, new_point
from flockopt.controllers.navigation.records import DIRECT, PlannerState
from flockopt.kernel import Vec, by_address, inlined, kernel, load, norm, store, sub, subroutine
from flockopt.optim.network.packets import PacketArrays

PACKET_POINTS = 96
_POINT_FLOATS = 4
_REMINDERS = 12  # points in a packet
_OWN_SIGHT = 0.6  # m; within this a drone believes only itself
_FARTHEST = 1e5  # m


class _Sender(Record):
    allowance: float  # floats that it may send now
    cursor: int  # the point at which the next packet begins
    reminder: int  # the next old point to repeat
    unread: int  # floats of `heard`


@by_address
class _PointPost(NamedTuple):
    links: PacketArrays
    senders: Array
    heard: Array  # points wait here for the drone's next decision, when its map is in the processor's cache
    allowance: float  # floats a control step
    repeats: bool


class PointSharing:
    def __init__(self, channel: Channel, obs: Observation) -> None:
        rows, slots = obs["link_id"].shape
        self._links = channel.open_packet_links(slots, PACKET_POINTS * _POINT_FLOATS)
        heard = np.zeros_like(self._links.outbox)
        self._post = _PointPost(
            self._links.arrays, _Sender.zeros(rows), heard, channel.allowance, "map_mask" not in obs
        )

    def restart(self, rows: Array) -> None:
        self._links.restart(rows)
        self._post.senders[rows] = 0

    def step(self, state: PlannerState, obs: Observation) -> None:
        _share(state, self._post, self._links.exchange(obs["link_id"], obs.get("link_loss")))


@inlined
def _hear(maps: Maps, row: int, position: Vec, place: Vec, is_there: bool) -> None:
    apart = sub(place, position)
    is_level = not maps.planar or abs(apart[2]) < maps.contents[row].clearance
    if not (is_level and _OWN_SIGHT < norm(apart) < _FARTHEST):
        return
    k = find_point(maps, row, place, 1.5 * maps.spacing)
    if k and not is_there and maps.points[row, k].evidence:
        add_miss(maps, row, k, CERTAIN if maps.points[row, k].samples == 0 else 1)
    elif is_there and (not k or (maps.points[row, k].evidence > 0 and is_guess(maps.points[row, k]))):
        k = k or new_point(maps, row, place)
        if k:
            point = maps.points[row, k]
            store(point.position, place)
            point.evidence = 2
            maps.sends_left[row, k] = 1
            point.is_shared = True


@subroutine
def _read(maps: Maps, post: _PointPost, i: int, position: Vec) -> None:
    for at in range(0, post.senders[i].unread, _POINT_FLOATS):
        _hear(maps, i, position, load(post.heard[i], at), post.heard[i, at + 3] > 0)
    post.senders[i].unread = 0


@inlined
def _receive(maps: Maps, post: _PointPost, i: int, position: Vec) -> None:
    sender = post.senders[i]
    for link in range(post.links.in_length.shape[1]):
        length = post.links.in_length[i, link] // _POINT_FLOATS * _POINT_FLOATS
        if sender.unread + length > post.heard.shape[1]:
            _read(maps, post, i, position)
        for k in range(length):
            post.heard[i, sender.unread + k] = post.links.inbox[i, link, k]
        sender.unread += length


@inlined
def _send(maps: Maps, post: _PointPost, i: int, is_routing: bool) -> None:
    sender = post.senders[i]
    packet = post.links.outbox[i]
    count, sends_left = maps.contents[i].points, maps.sends_left[i]
    has_room = sender.allowance > len(packet) / 2  # so that reminders never crowd out news
    for _ in range(_REMINDERS if post.repeats and is_routing and has_room else 0):
        sender.reminder = sender.reminder % count + 1
        point = maps.points[i, sender.reminder]
        if point.is_shared and point.samples:
            sends_left[sender.reminder] = max(sends_left[sender.reminder], np.int8(1))
    at = 0
    cursor, allowance, points = sender.cursor, sender.allowance, maps.points[i]
    for _ in range(count):
        if at + _POINT_FLOATS > allowance:
            break
        cursor = cursor + 1 if cursor < count else 1
        if sends_left[cursor]:
            sends_left[cursor] -= 1
            store(packet, load(points[cursor].position), at)
            packet[at + 3] = points[cursor].evidence > 0
            at += _POINT_FLOATS
    post.links.out_length[i] = at
    sender.cursor = cursor
    sender.allowance -= at


@kernel
def _share(state: PlannerState, post: _PointPost, has_heard: bool) -> None:
    for i in range(len(state.drones)):
        drone = state.drones[i]
        if has_heard:
            _receive(state.maps, post, i, load(drone.position))
        post.senders[i].allowance = min(post.senders[i].allowance + post.allowance, post.heard.shape[1])
        if (drone.step + drone.index) % state.settings[i].tick == 0:
            _read(state.maps, post, i, load(drone.position))
            if state.maps.contents[i].points:
                _send(state.maps, post, i, drone.mode != DIRECT)
