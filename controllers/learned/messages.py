"""The messages that a policy sends as part of its action. They cross the links as any controller's do."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.layout import INBOX_HEADER, INBOX_SLOTS, RowLayout

_LIFETIME = 1.0  # s; beyond the delay and the wait for the next message, after which one is forgotten


class LearnedMessages:
    """A packet is the time, the sender's position and velocity, and the message.

    In a formation a position is given less the drone's offset, so that drones in their slots agree on it.
    """

    def __init__(self, channel: Channel, layout: RowLayout, obs: Observation) -> None:
        team = channel.team
        rows, slots = obs["link_id"].shape
        self._dim = team.dim
        self._in_formation = team.problem == "consensus" or team.cohesion > 0
        width = 1 + 2 * team.dim + layout.message
        self._links = channel.open_packet_links(slots, width)
        self._decisions_a_packet = max(math.ceil(width * team.dt / (channel.allowance * layout.period)), 1)
        self._decisions = np.zeros(rows, int)
        self._written = np.zeros((rows, width), np.float32)
        self._waiting = np.zeros(rows, bool)
        self._lifetime = _LIFETIME + team.delay + self._decisions_a_packet * layout.period
        self._packets = np.zeros((rows, max(slots, INBOX_SLOTS), width), np.float32)
        self._from = np.full(self._packets.shape[:2], -1)

    def restart(self, rows: Array) -> None:
        self._links.restart(rows)
        self._decisions[rows] = self._waiting[rows] = 0
        self._from[rows] = -1

    def write(self, obs: Observation, message: Array, due: Array) -> None:
        """It is sent at each decision, or as the bandwidth allows."""
        self._waiting = due & (self._decisions % self._decisions_a_packet == 0)
        self._decisions += due
        self._written[:] = np.column_stack([obs["time"], self._place(obs), obs["velocity"][:, : self._dim], message])

    def carry(self, obs: Observation) -> None:
        """One control step."""
        links = self._links
        if links.exchange(obs["link_id"], obs.get("link_loss")):
            rows, slots = np.nonzero(links.in_length == self._written.shape[1])
            senders = obs["link_id"][rows, slots]
            packet, older = np.nonzero(self._from[rows] == senders[:, None])  # a sender may change its slot
            self._from[rows[packet], older] = -1
            self._from[rows, slots] = senders
            self._packets[rows, slots] = links.inbox[rows, slots]
        if self._waiting.any():
            links.outbox[self._waiting] = self._written[self._waiting]
            links.out_length[self._waiting] = self._written.shape[1]
            self._waiting[:] = False

    def read(self, obs: Observation) -> Array:
        """The nearest senders' last messages, (M, INBOX_SLOTS, INBOX_HEADER + message), on the world's axes.

        Each begins with the way to where its sender should be by now, the sender's velocity, and its freshness, which
        falls from one to zero. A slot with no message is zero.
        """
        dim = self._dim
        packets = self._packets
        age = obs["time"][:, None] - packets[..., 0]
        velocity = packets[..., 1 + dim : 1 + 2 * dim]
        way = packets[..., 1 : 1 + dim] + age[..., None] * velocity - self._place(obs)[:, None]
        is_there = (self._from >= 0) & (age < self._lifetime)
        entries = np.zeros((*age.shape, INBOX_HEADER + packets.shape[2] - 1 - 2 * dim), np.float32)
        entries[..., :dim] = way
        entries[..., 3 : 3 + dim] = velocity
        entries[..., 6] = 1 - age / self._lifetime
        entries[..., INBOX_HEADER:] = packets[..., 1 + 2 * dim :]
        entries[~is_there] = 0.0
        order = np.argsort(np.where(is_there, (way**2).sum(axis=2), np.inf), axis=1, kind="stable")[:, :INBOX_SLOTS]
        return entries[np.arange(len(order))[:, None], order]

    def _place(self, obs: Observation) -> Array:
        return (obs["position"] - obs["offset"] * self._in_formation)[:, : self._dim]
