"""The messages that a policy sends as part of its action. They cross the links as any controller's do."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.layout import INBOX_HEADER, INBOX_SLOTS, Layout

_LIFETIME = 1.0  # s; beyond the delay and the wait for the next message, after which one is forgotten


class Broadcast:
    """A packet of `width` numbers from each drone to its neighbours at each decision, or as the bandwidth allows."""

    def __init__(self, channel: Channel, period: float, obs: Observation, width: int) -> None:
        rows, slots = obs["link_id"].shape
        self._links = channel.open_packet_links(slots, width)
        self.decisions_a_packet = max(math.ceil(width * channel.team.dt / (channel.allowance * period)), 1)
        self._decisions = np.zeros(rows, int)
        self._written = np.zeros((rows, width), np.float32)
        self._waiting = np.zeros(rows, bool)

    def restart(self, rows: Array) -> None:
        self._links.restart(rows)
        self._decisions[rows] = self._waiting[rows] = 0

    def write(self, packets: Array, due: Array) -> None:
        self._waiting = due & (self._decisions % self.decisions_a_packet == 0)
        self._decisions += due
        self._written[:] = packets

    def carry(self, obs: Observation) -> tuple[Array, Array, Array] | None:
        """One control step. If any packets arrive: their rows, their links' slots, and their numbers."""
        links = self._links
        arrived = None
        if links.exchange(obs["link_id"], obs.get("link_loss")):
            rows, slots = np.nonzero(links.in_length == self._written.shape[1])
            arrived = rows, slots, links.inbox[rows, slots]
        if self._waiting.any():
            links.outbox[self._waiting] = self._written[self._waiting]
            links.out_length[self._waiting] = self._written.shape[1]
            self._waiting[:] = False
        return arrived


class Messages:
    """A packet is the time, the sender's position and velocity, and the message.

    In a formation a position is given less the drone's offset, so that drones in their slots agree on it.

    Attributes:
        senders, ages: the drone of each message of the last `read`, or -1, and its age in seconds. (M, INBOX_SLOTS).
    """

    def __init__(self, channel: Channel, layout: Layout, obs: Observation) -> None:
        team = channel.team
        rows, slots = obs["link_id"].shape
        self._dim = team.dim
        self._in_formation = team.problem == "consensus" or team.cohesion > 0
        width = 1 + 2 * team.dim + layout.message
        self._broadcast = Broadcast(channel, layout.period, obs, width)
        self._lifetime = _LIFETIME + team.delay + self._broadcast.decisions_a_packet * layout.period
        self._packets = np.zeros((rows, max(slots, INBOX_SLOTS), width), np.float32)
        self._from = np.full(self._packets.shape[:2], -1)

    def restart(self, rows: Array) -> None:
        self._broadcast.restart(rows)
        self._from[rows] = -1

    def write(self, obs: Observation, message: Array, due: Array) -> None:
        velocity = obs["velocity"][:, : self._dim]
        self._broadcast.write(np.column_stack([obs["time"], self._place(obs), velocity, message]), due)

    def carry(self, obs: Observation) -> None:
        if arrived := self._broadcast.carry(obs):
            rows, slots, packets = arrived
            senders = obs["link_id"][rows, slots]
            packet, older = np.nonzero(self._from[rows] == senders[:, None])  # a sender may change its slot
            self._from[rows[packet], older] = -1
            self._from[rows, slots] = senders
            self._packets[rows, slots] = packets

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
        nearest = (np.arange(len(order))[:, None], order)
        self.senders = np.where(is_there, self._from, -1)[nearest]
        self.ages = age[nearest]
        return entries[nearest]

    def _place(self, obs: Observation) -> Array:
        return (obs["position"] - obs["offset"] * self._in_formation)[:, : self._dim]
