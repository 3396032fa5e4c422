"""Whom an agent is linked to, and what their beacons say: the `link_` keys of its row."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.agent.mailbox import Mailbox
from flockopt.observation import BOUND
from flockopt.optim.network.links import patience
from flockopt.team import Team

BEACON, NEAREST = 0, 1  # channels; those of a controller's links are checksums
_COLUMNS: dict[str, slice | int] = {
    "link_position": slice(0, 3),
    "link_velocity": slice(3, 6),
    "link_to_target": slice(6, 9),
    "link_offset": slice(9, 12),
    "link_weight": 12,
}
_BEACON_FLOATS = 13


def keep_slots(slots: Array, linked: list[int]) -> Array:
    """`slots` with exactly the drones in `linked`, of which each that was there keeps its slot."""
    kept = [drone if drone in linked else -1 for drone in slots.tolist()]
    for drone in linked:
        if drone not in kept:
            kept[kept.index(-1)] = drone
    return np.array(kept, np.int32)


class LinkTable:
    """The links of drone `index`, in so many `slots`.

    They are those of the row if it has `link_id`, or else those of the team's `graph`. Without either, two drones are
    linked while each is among the `max_links` nearest that the other hears. A link is down while its drone is silent,
    and for a few steps after either end has restarted, so that both ends take it up again in the same step.

    Attributes:
        senders: the drone in each slot; -1 where it is empty or the link is down.
    """

    def __init__(self, team: Team, index: int, mailbox: Mailbox, graph: Array | None, slots: int) -> None:
        self._team = team
        self._index = index
        self._mailbox = mailbox
        self._graph = graph
        self._rejoining = patience(mailbox.delay, team.loss) + 1  # steps
        self._columns = {key: column for key, column in _COLUMNS.items() if key in team.observation_keys()}
        self.senders = np.full(slots, -1, np.int32)
        self._wanted = self.senders.copy()
        self._wanted_since = np.zeros(slots, np.int64)
        self._beacons: dict[int, Array] = {}
        self._their_nearest: dict[int, list[int]] = {}

    def complete(self, obs: Observation) -> Observation:
        """Run one step, and return the one-row `obs` with its `link_` keys. Beacon keys that it has are kept."""
        if self._team.silent:  # the row's links are sensed, not heard
            self.senders = self._wanted_links(obs, [])
            return {**obs, **self._mask()}
        own = _beacon(obs)
        self._read_beacons()
        negotiated = self._graph is None and "link_id" not in obs
        nearest = self._nearest(obs["position"][0]) if negotiated else []
        self._settle(self._wanted_links(obs, nearest))
        mailbox = self._mailbox
        if _is_active(obs) and (mailbox.now % self._team.beacon_period == 0 or self._is_rejoining(mailbox.first_step)):
            mailbox.post(BEACON, own)
            if negotiated:
                mailbox.post(NEAREST, np.array(nearest, np.float32))
        return {**self._beacon_keys(own), **obs, **self._mask()}

    def _mask(self) -> Observation:
        return {"link_id": self.senders[None].copy(), "link_mask": (self.senders[None] >= 0).astype(np.int8)}

    def _beacon_keys(self, own: Array) -> Observation:
        """A neighbour that has yet to be heard is taken to be like this drone, so that it pulls on nothing."""
        table = np.zeros((1, len(self.senders), _BEACON_FLOATS), np.float32)
        for slot, drone in enumerate(self.senders.tolist()):
            if drone >= 0:
                table[0, slot] = self._beacons.get(drone, own)
        keys = {key: table[:, :, column].copy() for key, column in self._columns.items()}
        if self._team.wall_loss:  # what walls lose, the real network has lost already
            keys["link_loss"] = np.zeros(table.shape[:2], np.float32)
        return keys

    def _read_beacons(self) -> None:
        mailbox = self._mailbox
        due = mailbox.now - mailbox.delay
        for drone in mailbox.peers:
            if (nearest := mailbox.take(drone, NEAREST, 0, due)) is not None:
                self._their_nearest[drone] = nearest.tolist()
            beacon = mailbox.take(drone, BEACON, 0, due)
            if beacon is None:
                continue
            if len(beacon) == _BEACON_FLOATS and np.abs(beacon).max() <= 2 * BOUND:
                self._beacons[drone] = beacon
            else:
                mailbox.counts.unusable += 1

    def _nearest(self, position: Array) -> list[int]:
        mailbox = self._mailbox
        heard = [drone for drone in self._beacons if mailbox.now - mailbox.peers[drone].newest <= mailbox.silence]
        heard.sort(key=lambda drone: (np.square(self._beacons[drone][:3] - position).sum(), drone))
        return heard[: len(self.senders)]

    def _wanted_links(self, obs: Observation, nearest: list[int]) -> Array:
        if "link_id" in obs:
            return obs["link_id"][0].copy()
        if not _is_active(obs):
            return np.full_like(self.senders, -1)
        if self._graph is not None:
            return self._graph
        mutual = [drone for drone in nearest if self._index in self._their_nearest.get(drone, ())]
        return keep_slots(self._wanted, mutual)

    def _settle(self, wanted: Array) -> None:
        self._wanted_since[wanted != self._wanted] = self._mailbox.now
        self._wanted = wanted
        up = [self._is_up(slot, drone) for slot, drone in enumerate(wanted.tolist())]
        self.senders = np.where(up, wanted, -1).astype(np.int32)

    def _is_up(self, slot: int, drone: int) -> bool:
        mailbox = self._mailbox
        peer = mailbox.peers.get(drone)
        if drone < 0 or self._is_rejoining(mailbox.first_step) or (peer and self._is_rejoining(peer.first_step)):
            return False
        last_sign_of_life = max(self._wanted_since[slot], peer.newest if peer else 0)
        return mailbox.now - last_sign_of_life <= mailbox.silence

    def _is_rejoining(self, first_step: int) -> bool:
        return first_step > 0 and self._mailbox.now < first_step + self._rejoining


def _is_active(obs: Observation) -> bool:
    return "active" not in obs or bool(obs["active"][0])


def _beacon(obs: Observation) -> Array:
    """The numbers of `_COLUMNS` for this drone. What its row lacks is zero."""
    beacon = np.zeros(_BEACON_FLOATS, np.float32)
    for name in ("position", "velocity", "offset", "weight"):
        if name in obs:
            beacon[_COLUMNS[f"link_{name}"]] = obs[name][0]
    if "target_center" in obs and "target_count" in obs and obs["target_count"][0]:
        beacon[_COLUMNS["link_to_target"]] = obs["target_center"][0] - obs["position"][0]
    return beacon
