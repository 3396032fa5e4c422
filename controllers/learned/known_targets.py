"""Every target or goal as a drone knows it, in the order of the ids, with no hint of which one to take."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.layout import TRACK_SIZE, Layout
from flockopt.controllers.learned.messages import Broadcast
from flockopt.errors import PairingError

_OLDEST = 60.0  # s; an older sighting counts as this old
_FADING = 4.0  # s; in which the freshness of a sighting falls to 1 / e


class KnownTargets:
    """In `watch` the drones relay their last sightings, as they do under the optimizers."""

    def __init__(self, channel: Channel, layout: Layout, obs: Observation) -> None:
        team = channel.team
        if team.anonymous:
            raise PairingError("the policy's inputs need each target's id, and the camera's detections are anonymous")
        self._dim = team.dim
        self._slots = layout.tracks
        self._sightings = np.zeros((len(obs["time"]), team.num_targets, 1 + team.dim), np.float32)
        self._broadcast = (
            Broadcast(channel, layout.period, obs, self._sightings[0].size) if team.problem == "watch" else None
        )

    def restart(self, rows: Array) -> None:
        if self._broadcast:
            self._broadcast.restart(rows)
            self._sightings[rows] = 0.0

    def write(self, due: Array) -> None:
        if self._broadcast:
            self._broadcast.write(self._sightings.reshape(len(due), -1), due)

    def carry(self, obs: Observation) -> None:
        """One control step: of what the drone sees and hears, the newest stays."""
        if not self._broadcast:
            return
        self._note_sightings(obs)
        if arrived := self._broadcast.carry(obs):
            rows, slots, packets = arrived
            for slot in np.unique(slots):
                hearing = rows[slots == slot]
                own = self._sightings[hearing]
                theirs = packets[slots == slot].reshape(own.shape)
                self._sightings[hearing] = np.where(theirs[..., :1] > own[..., :1], theirs, own)

    def _note_sightings(self, obs: Observation) -> None:
        """A sighting is one plus its time, or zero for none, and then the position."""
        rows, targets = np.nonzero(obs["sighting_mask"])
        self._sightings[rows, targets, 0] = 1 + obs["time"][rows]
        self._sightings[rows, targets, 1:] = obs["sighting_position"][rows, targets, : self._dim]

    def read(self, obs: Observation) -> Array:
        """(M, tracks, TRACK_SIZE), on the world's axes. The entry of a target that is not known is zero.

        An entry is the way to the target, its velocity if that is observed, the freshness of what is known, whether the
        drone sees it now, and how near the nearest drone that it senses is to it, from 1 to 0.
        """
        dim = self._dim
        name = "sighting" if self._broadcast else "goal"
        seen = obs[f"{name}_mask"] > 0
        position = obs[f"{name}_position"][..., :dim]
        entries = np.zeros((len(seen), self._slots, TRACK_SIZE), np.float32)
        known = entries[:, : seen.shape[1]]
        if self._broadcast:
            self._note_sightings(obs)
            stamps, position = self._sightings[..., 0], self._sightings[..., 1:]
            age = np.minimum(1 + obs["time"][:, None] - stamps, _OLDEST)
            known[..., 6] = (stamps > 0) * np.exp(-age / _FADING)
        else:
            known[..., 3 : 3 + dim] = obs["goal_velocity"][..., :dim]
            known[..., 6] = seen
        known[..., :dim] = position - obs["position"][:, None, :dim]
        known[..., 7] = seen
        apart = position[:, :, None] - obs["neighbor_position"][:, None, :, :dim]
        squares = np.einsum("mkna,mkna->mkn", apart, apart)
        known[..., 8] = np.exp(-np.sqrt(np.where(obs["neighbor_mask"][:, None] > 0, squares, np.inf).min(axis=2)))
        known[known[..., 6] == 0] = 0.0
        return entries
