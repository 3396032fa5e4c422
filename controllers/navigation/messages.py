"""What planners say to each other: their reservations, their tracks, and news of the map's patches.

A packet is the number of reservations and the reservations, the same for tracks, then map entries. It is sent
only when there is something to say. Links may round its numbers, and a real network may deliver anything, so a packet
is read only as far as it makes sense.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.base.records import Record
from flockopt.controllers.navigation.mapping.storage import DOUBTED, MapEntry, Maps
from flockopt.controllers.navigation.mapping.told import Report, merge
from flockopt.controllers.navigation.people.tracking import Sighting, find_track, update_track
from flockopt.controllers.navigation.records import (
    DIRECT,
    RESERVATION_POINTS,
    Drone,
    PlannerState,
    Reservation,
    is_deciding,
)
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import by_address, inlined, kernel, load, store
from flockopt.optim.network.packets import PacketArrays
from flockopt.patches import ALL_AXES, Patch


def _places(record: type[Record], *fields: str) -> list[int]:
    """Where fields begin in a record of floats."""
    return [record.dtype().fields[field][1] // 4 for field in fields]  # type: ignore[index]


_FIRST_SENT, _POINTS = _places(Reservation, "count", "points")
_RESERVATION_HEAD = _POINTS - _FIRST_SENT  # the floats that are sent of a reservation before its points
_DRONE, _STAMP = (place - _FIRST_SENT for place in _places(Reservation, "drone", "stamp"))
_CENTER, _HALF_SIZE, _RADIUS, _MEASURED = _places(MapEntry, "center", "half_size", "radius", "measured")
_FOUND, _GONE, _ENTRY_FLOATS = _places(MapEntry, "stamp", "gone", "sends_left")
_TRACK_RADIUS = 0
_TRACK_STAMP = 1
_TRACK_HALF_SIZE = 2
_TRACK_CENTER = 5
_TRACK_VELOCITY = 8
_TRACK_FLOATS = 11
_REMINDERS = 2  # old entries of its map that a drone repeats at each decision while anyone is finding a way
PACKET_FLOATS = 128
PACKET_ENTRIES = PACKET_FLOATS // _ENTRY_FLOATS


class SendQueue(Record):
    has_news: bool  # some reservation of those that it holds is still to be sent
    until: float  # it sends its own reservation, even an empty one
    allowance: float  # floats that it may send now
    cursor: int  # the next entry of its map to repeat


@by_address
class Post(NamedTuple):
    links: PacketArrays
    queue: Array
    reservations: Array
    floats: Array  # the memory of the reservations
    relays: int  # how often a drone passes on another's reservation: never where links follow distance
    shares_map: bool
    allowance: float  # floats a control step


class Messenger:
    """Writes and reads each row's packets, within `floats_per_second`. It keeps what it hears in `reservations`."""

    def __init__(self, channel: Channel, obs: Observation, reservations: Array, floats_per_second: float) -> None:
        team = channel.team
        rows, slots = obs["link_id"].shape
        links = self._links = channel.open_packet_links(slots, PACKET_FLOATS)
        relays = 0 if team.edges is None else 3 if team.loss > 0 else 1
        protocol = (relays, "map_mask" not in obs, floats_per_second * team.dt)
        self.post = Post(links.arrays, SendQueue.zeros(rows), reservations, _as_floats(reservations), *protocol)
        self._patches = self._patch_floats = np.zeros(0)

    def restart(self, rows: Array) -> None:
        self._links.restart(rows)
        self.post.queue[rows] = 0

    def exchange(self, obs: Observation) -> bool:
        """Say whether there is anything for `read_packets`."""
        return self._links.exchange(obs["link_id"], obs.get("link_loss"))

    def send(self, state: PlannerState) -> None:
        """This ends the drones' step."""
        if self._patches is not state.maps.patches:
            self._patches = state.maps.patches
            self._patch_floats = _as_floats(self._patches)
        _send(self.post, state, self._patch_floats)


def _as_floats(records: Array) -> Array:
    return records[..., None].view(np.float32)


@inlined
def _copy(source: Array, begin: int, target: Array, at: int, count: int) -> None:
    for k in range(count):
        target[at + k] = source[begin + k]


@inlined
def _place_for(drone: Drone, reservations: Array, sender: float, stamp: float) -> int:
    """Where to keep a reservation: over its sender's last or over the stalest. Zero if it is no news."""
    stalest = 1
    for k in range(1, len(reservations)):
        if reservations[k].count and reservations[k].drone == sender:
            return k if stamp > reservations[k].stamp else 0
        if (reservations[k].count > 0, reservations[k].heard) < (
            reservations[stalest].count > 0,
            reservations[stalest].heard,
        ):
            stalest = k
    return stalest if sender != drone.index else 0


@inlined
def _is_finite(packet: Array) -> bool:
    total = 0.0
    for k in range(len(packet)):
        total += packet[k]
    return math.isfinite(total)


@inlined
def _read_reservations(post: Post, i: int, drone: Drone, packet: Array) -> int:
    """Keep the packet's reservations, and return the place after them."""
    reservations = post.reservations[i]
    at = 1
    for _ in range(round(packet[0])):
        count = round(packet[at]) if at < len(packet) else 0
        size = _RESERVATION_HEAD + 3 * count
        if not 0 < count <= RESERVATION_POINTS or at + size > len(packet):
            return len(packet)
        sender = round(packet[at + _DRONE])
        k = _place_for(drone, reservations, sender, packet[at + _STAMP])
        if k:
            reservation = reservations[k]
            _copy(packet, at, post.floats[i, k], _FIRST_SENT, size)
            reservation.count = count
            reservation.drone = sender
            reservation.leader = round(reservation.leader)
            reservation.heard = drone.time
            reservation.sends_left = post.relays
            post.queue[i].has_news = True
        at += size
    return at


@inlined
def _read_tracks(settings: PlannerSettings, drone: Drone, tracks: Array, packet: Array, at: int) -> int:
    """Take in the packet's tracks, and return the place after them."""
    count = round(packet[at]) if at < len(packet) else 0
    at += 1
    for _ in range(count):
        if at + _TRACK_FLOATS > len(packet) or packet[at + _TRACK_RADIUS] < 0:
            return len(packet)
        center = load(packet, at + _TRACK_CENTER)
        patch = Patch(center, load(packet, at + _TRACK_HALF_SIZE), np.float64(packet[at + _TRACK_RADIUS]))
        stamp = min(np.float64(packet[at + _TRACK_STAMP]), drone.time)
        seen = Sighting(patch, load(packet, at + _TRACK_VELOCITY), stamp)
        update_track(drone, tracks, find_track(settings, drone, tracks, seen), seen)
        at += _TRACK_FLOATS
    return at


@inlined
def _read_entries(maps: Maps, row: int, time: float, packet: Array, first: int) -> None:
    for at in range(first, len(packet) - _ENTRY_FLOATS + 1, _ENTRY_FLOATS):
        patch = Patch(load(packet, at + _CENTER), load(packet, at + _HALF_SIZE), np.float64(packet[at + _RADIUS]))
        if min(patch.radius, patch.half_size[0], patch.half_size[1], patch.half_size[2]) < 0:
            return
        measured = round(packet[at + _MEASURED]) & ALL_AXES
        merge(maps, row, Report(patch, measured, np.float64(packet[at + _FOUND]), packet[at + _GONE] > 0), time)


@inlined
def read_packets(post: Post, state: PlannerState, i: int) -> None:
    """The row's map must have room for `PACKET_ENTRIES` more patches."""
    drone = state.drones[i]
    for link in range(post.links.in_length.shape[1]):
        packet = post.links.inbox[i, link, : post.links.in_length[i, link]]
        if len(packet) and _is_finite(packet):
            at = _read_reservations(post, i, drone, packet)
            at = _read_tracks(state.settings[i], drone, state.tracks[i], packet, at)
            _read_entries(state.maps, i, drone.time, packet, at)


@inlined
def _queue_own_reservation(settings: PlannerSettings, drone: Drone, queue: SendQueue, own: Reservation) -> None:
    """A drone speaks while it reserves or finds its way, and for a while after, to withdraw that."""
    if own.count > 1 or (drone.mode != DIRECT and drone.remaining > 0.5):
        queue.until = drone.time + settings.reservation_life / 2
    own.sends_left = drone.time < queue.until


@inlined
def _write_reservations(drone: Drone, queue: SendQueue, reservations: Array, floats: Array, packet: Array) -> int:
    """Write the drone's own reservation, then those to pass on, in turns. Returns the place after them."""
    at = 1
    packet[0] = 0
    queue.has_news = False
    for turn in range(len(reservations)):
        k = 1 + (turn + drone.step) % (len(reservations) - 1) if turn else 0
        size = _RESERVATION_HEAD + 3 * int(reservations[k].count)
        if reservations[k].sends_left and at + size + 1 <= queue.allowance:
            _copy(floats[k], _FIRST_SENT, packet, at, size)
            packet[0] += 1
            at += size
            reservations[k].sends_left -= 1
        if reservations[k].sends_left:
            queue.has_news = True
    return at


@inlined
def _write_tracks(drone: Drone, queue: SendQueue, tracks: Array, packet: Array, first: int) -> int:
    at = first + 1
    packet[first] = 0
    for k in range(drone.track_count):
        track = tracks[k]
        if track.sends_left and at + _TRACK_FLOATS <= queue.allowance:
            packet[at + _TRACK_RADIUS] = track.radius
            packet[at + _TRACK_STAMP] = track.stamp
            store(packet, load(track.half_size), at + _TRACK_HALF_SIZE)
            store(packet, load(track.center), at + _TRACK_CENTER)
            store(packet, load(track.velocity), at + _TRACK_VELOCITY)
            packet[first] += 1
            at += _TRACK_FLOATS
            track.sends_left -= 1
    return at


@inlined
def _is_anyone_routing(drone: Drone, reservations: Array) -> bool:
    for k in range(1, len(reservations)):
        if reservations[k].count > 0 and drone.time < reservations[k].heard + 1.0:
            return True
    return drone.mode != DIRECT


@inlined
def _queue_reminders(queue: SendQueue, entries: Array) -> None:
    for _ in range(min(_REMINDERS, len(entries))):
        queue.cursor = (queue.cursor + 1) % len(entries)
        entry = entries[queue.cursor]
        if entry.gone != DOUBTED:
            entry.sends_left = max(entry.sends_left, 1)


@inlined
def _write_entries(queue: SendQueue, entries: Array, floats: Array, packet: Array, at: int) -> int:
    for turn in range(len(entries)):
        k = (queue.cursor - turn) % len(entries)
        if entries[k].sends_left and at + _ENTRY_FLOATS <= queue.allowance:
            _copy(floats[k], 0, packet, at, _ENTRY_FLOATS)
            at += _ENTRY_FLOATS
            entries[k].sends_left -= 1
    return at


@inlined
def _write_packet(post: Post, state: PlannerState, i: int, patch_floats: Array) -> None:
    drone = state.drones[i]
    settings = state.settings[i]
    queue = post.queue[i]
    reservations = post.reservations[i]
    entries = state.maps.patches[i, : state.maps.contents[i].patches]
    queue.allowance = min(queue.allowance + post.allowance, PACKET_FLOATS)
    decides = is_deciding(settings, drone)
    if decides:
        _queue_own_reservation(settings, drone, queue, reservations[0])
    elif not (post.relays and queue.has_news):
        return
    length = _write_reservations(drone, queue, reservations, post.floats[i], post.links.outbox[i])
    length = _write_tracks(drone, queue, state.tracks[i], post.links.outbox[i], length)
    if decides:
        if post.shares_map and _is_anyone_routing(drone, reservations):
            _queue_reminders(queue, entries)
        length = _write_entries(queue, entries, patch_floats, post.links.outbox[i], length)
    if length > 2:  # more than the two numbers
        post.links.out_length[i] = length
        queue.allowance -= length


@kernel
def _send(post: Post, state: PlannerState, patch_floats: Array) -> None:
    for i in range(len(state.drones)):
        _write_packet(post, state, i, patch_floats[i])
        state.drones[i].step += 1
