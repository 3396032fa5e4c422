"""What planners say to each other: their claims, and news of the map.

A packet is the number of claims in it, those claims, and then obstacles. It is sent only when there
is something to say.
"""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping import merge
from flockopt.controllers.navigation.records import CLAIM, CLAIM_POINTS, DIRECT, OBSTACLE, Record, Settings
from flockopt.kernel import by_address, inlined, kernel, load

_UNSENT = 2  # the leading fields of a claim that stay with the drone
_HEAD = CLAIM.itemsize // 4 - 3 * CLAIM_POINTS - _UNSENT  # floats of a claim before its points
_DRONE, _STAMP = (CLAIM.names.index(name) - _UNSENT for name in ("drone", "stamp"))  # type: ignore[union-attr]
_OBSTACLE_FLOATS = OBSTACLE.itemsize // 4 - 1
_SHAPE, _CENTER, _HALF_SIZE, _EXACT, _FOUND, _GONE = (
    OBSTACLE.fields[name][1] // 4  # type: ignore[index]
    for name in ("shape", "center", "half_size", "exact", "stamp", "gone")
)
_REMINDERS = 2  # old entries of its map that a drone repeats at each decision while anyone is finding a way
PACKET_FLOATS = 128
PACKET_OBSTACLES = PACKET_FLOATS // _OBSTACLE_FLOATS


class Radio(NamedTuple):
    relays: int  # how often a drone passes on another's claim: never where links follow distance
    share_map: bool
    allowance: float  # floats a control step


@by_address
class Memory(NamedTuple):
    """Each drone's map and claims, and the same memory as plain floats."""

    maps: Array
    map_floats: Array
    claims: Array  # its own, then those that it has heard
    claim_floats: Array


@kernel
def receive(radio: Radio, drones: Array, memory: Memory, inbox: Array, lengths: Array) -> None:
    for i in range(len(drones)):
        drone = drones[i]
        for slot in range(lengths.shape[1]):
            packet, at = inbox[i, slot], 1
            for _ in range(int(packet[0]) if lengths[i, slot] else 0):
                size = _HEAD + 3 * int(packet[at])
                k = _place_for(drone, memory.claims[i], packet[at + _DRONE], packet[at + _STAMP])
                if k:
                    for word in range(size):
                        memory.claim_floats[i, k, _UNSENT + word] = packet[at + word]
                    memory.claims[i, k].heard, memory.claims[i, k].news = drone.time, radio.relays
                    drone.has_news = True
                at += size
            while at < lengths[i, slot]:
                shape, exact = int(packet[at + _SHAPE]), int(packet[at + _EXACT])
                center, half_size = load(packet, at + _CENTER), load(packet, at + _HALF_SIZE)
                stamp, gone = packet[at + _FOUND] * 1.0, packet[at + _GONE] > 0
                merge(drone, memory.maps[i], shape, center, half_size, exact, stamp, gone)
                at += _OBSTACLE_FLOATS


@inlined
def _place_for(drone: Record, claims: Array, sender: float, stamp: float) -> int:
    """Where to keep a claim: over its sender's last or over the stalest. Zero if it is no news."""
    stalest = 1
    for k in range(1, len(claims)):
        if claims[k].count and claims[k].drone == sender:
            return k if stamp > claims[k].stamp else 0
        if (claims[k].count > 0, claims[k].heard) < (claims[stalest].count > 0, claims[stalest].heard):
            stalest = k
    return stalest if sender != drone.index else 0


@kernel
def send(settings: Settings, radio: Radio, drones: Array, memory: Memory, outbox: Array, lengths: Array) -> None:
    for i in range(len(drones)):
        drone, claims, packet, at = drones[i], memory.claims[i], outbox[i], 1
        drone.allowance = min(drone.allowance + radio.allowance, PACKET_FLOATS)
        deciding, busy = (drone.step + drone.index) % settings.tick == 0, drone.mode != DIRECT
        if not (deciding or (radio.relays and drone.has_news)):
            continue
        if deciding:
            if claims[0].count > 1 or (busy and drone.remaining > 0.5):
                drone.speak_until = drone.time + settings.claim_life / 2  # and then it says that it claims nothing
            claims[0].news = drone.time < drone.speak_until
        packet[0], drone.has_news = 0, False
        for turn in range(len(claims)):
            k = turn and 1 + (turn + drone.step) % (len(claims) - 1)
            size = _HEAD + 3 * int(claims[k].count)
            busy = busy or (k > 0 and claims[k].count > 0 and drone.time < claims[k].heard + 1.0)
            if claims[k].news and at + size <= drone.allowance:
                for word in range(size):
                    packet[at + word] = memory.claim_floats[i, k, _UNSENT + word]
                packet[0], at, claims[k].news = packet[0] + 1, at + size, claims[k].news - 1
            drone.has_news |= claims[k].news != 0
        known, count = memory.maps[i], drone.obstacles if deciding else 0
        for _ in range(min(_REMINDERS, count) if busy and radio.share_map else 0):
            drone.cursor = (drone.cursor + 1) % count
            known[drone.cursor].news = max(known[drone.cursor].news, 1)
        for turn in range(count):
            k = (drone.cursor - turn) % count
            if known[k].news and at + _OBSTACLE_FLOATS <= drone.allowance:
                for word in range(_OBSTACLE_FLOATS):
                    packet[at + word] = memory.map_floats[i, k, word]
                at, known[k].news = at + _OBSTACLE_FLOATS, known[k].news - 1
        if at > 1:
            lengths[i], drone.allowance = at, drone.allowance - at
