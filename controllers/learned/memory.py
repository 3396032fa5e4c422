"""A learned policy's memory: a few vectors that each drone keeps, and shows to its graph neighbours.

The first is the drone's belief about the team's answer, and the second that belief's velocity. At every tick
each vector changes by a weighted sum of eight signals. The weights are learned, and nothing else says how to agree.

Internal: `bench` may use the names in `__all__`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.optimizers.networked import tuning_graph
from flockopt.optim.network.links import Network
from flockopt.team import Team

__all__ = [
    "BELIEF",
    "CHANNELS",
    "CONTEXT",
    "SIGNALS",
    "TICK_STEPS",
    "Evidence",
    "Gossip",
    "slot_of",
    "starting",
    "tick",
]


TICK_STEPS = 3  # control steps between a policy's decisions, and between its messages
CHANNELS = 4
SIGNALS = 8
CONTEXT = 6
BELIEF, DRIFT = 0, 1  # the first two channels
_LATEST = 0.3  # s; on links that are later than this, the whole memory runs slower
_FARTHEST = 1e3  # m; bounds the memory where weights that were learned for other links diverge


class Evidence(NamedTuple):
    """What each drone knows by itself. Vectors have four entries, of which `allocate` alone uses the last."""

    own: Any  # the answer if the drone were alone: its targets' centre, or in `allocate` its shortfall and 1 / weight
    drift: Any  # the velocity of that
    seeing: Any  # (M, 1) whether it senses a target
    base: Any  # (M, 3) the slot for a belief of zero
    share: Any  # (M, 1) in `allocate`, 1 / weight; otherwise zero
    low: Any  # the bounds on the belief
    high: Any

    @classmethod
    def of(cls, team: Team, obs: Observation) -> "Evidence":
        seeing = (obs["target_count"] > 0)[:, None]
        offset = obs["offset"].astype(float)
        target = np.where(seeing, obs["target_center"], obs["position"])
        share = np.zeros(seeing.shape)
        own, drift, low, high = np.zeros((4, len(seeing), 4))
        own[:, :3] = target
        drift[:, :3] = obs["target_center_velocity"]
        base = offset
        if team.problem == "allocation":
            share = 1 / obs["weight"][:, None].astype(float)
            base = target.astype(float)
            own[:, :3] = obs["demand"] - target
            own[:, 3:] = share
            drift[:, :3] = obs["demand_velocity"] - drift[:, :3]
        else:
            own[:, :3] -= offset * (team.problem == "coupled" or ~seeing)
        low[:] = own - _FARTHEST
        high[:] = own + _FARTHEST
        if team.problem == "coupled":
            low[:, :3] = obs["bounds_low"] - offset
            high[:, :3] = obs["bounds_high"] - offset
        return cls(own, drift, seeing.astype(float), base, share, low, high)


def starting(xp: Any, evidence: Evidence) -> Any:
    """The memory at take-off, (M, CHANNELS, 4). Here and below, `xp` is numpy or torch."""
    blank = xp.zeros_like(evidence.own)
    return xp.stack([xp.clip(evidence.own, evidence.low, evidence.high), evidence.drift, blank, blank], axis=1)


def tick(xp: Any, weights: Any, state: Any, evidence: Evidence, apart: Any, dt: float) -> Any:
    """The memory one tick on. `apart` is the neighbours' memories less the drone's own, pooled over its links."""
    news = (xp.stack([evidence.own, evidence.drift], axis=1) - state[:, :2]) * evidence.seeing[:, None]
    state = state + dt * (weights @ xp.concatenate([news, apart, state[:, 2:]], axis=1))
    belief = xp.clip(state[:, BELIEF] + dt * state[:, DRIFT], evidence.low, evidence.high)
    return xp.concatenate([belief[:, None], xp.clip(state[:, 1:], -_FARTHEST, _FARTHEST)], axis=1)


def slot_of(xp: Any, task: str, belief: Any, evidence: Evidence) -> Any:
    """Where a belief puts each drone."""
    share = evidence.share / xp.maximum(belief[..., 3:], evidence.share / 100) if task == "allocate" else 1.0
    return evidence.base + share * belief[..., :3]


class Gossip:
    """How one team's memories travel over its links."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.dt = TICK_STEPS * team.dt
        self.axes = [*range(team.dim), *[3] * (team.problem == "allocation")]
        self.delay = math.ceil(team.delay / self.dt - 1e-9)
        self.coupling = team.cohesion if team.problem == "coupled" else 1 / team.max_links
        self.rounds = 0.0
        if self.coupling and team.num_drones > 1:
            self.rounds = min(TICK_STEPS * team.rounds_per_step(CHANNELS * len(self.axes)), 1.0)
        gap = 1 / max(self.rounds * (1 - team.loss), 1e-3) - 1 if self.rounds else 0.0
        self._lateness = self.dt * (self.delay + gap)
        self._slowness = max(self._lateness / _LATEST, 1.0)

    def context(self) -> Array:
        """What the weights may depend on, each of the order of one. All of it is known before take-off."""
        team = self.team
        mixing = tuning_graph(team).connectivity() / team.max_links
        noise = math.sqrt(min(team.target_noise / 0.004, 2.0))
        lateness = min(self._lateness / _LATEST, 1.0)
        coupling = min(self.coupling * team.max_links, 2.0)
        return np.array(
            [math.log(max(mixing, 0.02)) / 3, lateness, math.sqrt(team.loss), noise, team.directed, coupling]
        )

    def scaling(self) -> Array:
        """Factors on the weights, (CHANNELS, SIGNALS), that slow the memory down without changing its shape."""
        slow = self._slowness
        return np.outer([1, 1 / slow, 1, 1], [1, slow, 1, slow, 1, 1, 1, 1]) / slow

    def network(self, channel: Channel, slots: int) -> Network:
        """Open the links that carry the memories."""
        return channel.open_network(slots, self.rounds, self.delay)


class Memory:
    """The memories of a batch of drones, under `weights` of shape (CHANNELS, SIGNALS)."""

    def __init__(self, gossip: Gossip, weights: Array, channel: Channel, obs: Observation) -> None:
        self._gossip = gossip
        self._weights = weights * gossip.scaling()
        self.network = gossip.network(channel, obs["link_id"].shape[1])
        self._state = starting(np, Evidence.of(gossip.team, obs))

    def restart(self, obs: Observation, rows: Array) -> None:
        self._state[rows] = starting(np, Evidence.of(self._gossip.team, obs))[rows]
        self.network.restart(rows)

    def exchange(self, obs: Observation) -> None:
        """Send and receive. A belief travels as a line in time, so that a late message still says where it is now."""
        if self.network.pace():
            message = self._state[..., self._gossip.axes]
            message[:, BELIEF] -= obs["time"][:, None] * message[:, DRIFT]
            self.network.connect(obs["link_id"], link_loss=obs.get("link_loss"))
            self.network.exchange(message.reshape(len(message), 1, -1))

    def advance(self, obs: Observation) -> tuple[Array, Array, Array]:
        """One tick. Returns each drone's slot, the velocity that it believes the slot has, and the slot's own."""
        gossip = self._gossip
        state = self._state
        inbox = self.network.inbox
        task = self._gossip.team.task
        evidence = Evidence.of(gossip.team, obs)
        apart = np.zeros_like(state)
        if inbox.values.size:
            counts = gossip.coupling * (inbox.heard & (inbox.weight > 0))
            theirs = np.einsum("ms,msf->mf", counts, inbox.values).reshape(len(state), CHANNELS, -1)
            theirs[:, BELIEF] += obs["time"][:, None] * theirs[:, DRIFT]
            apart[..., gossip.axes] = theirs - counts.sum(axis=1)[:, None, None] * state[..., gossip.axes]
        self._state = tick(np, self._weights, state, evidence, apart, gossip.dt)
        beliefs = (state[:, BELIEF], state[:, BELIEF] + gossip.dt * self._state[:, DRIFT], self._state[:, BELIEF])
        now, drifted, next_ = (slot_of(np, task, belief, evidence) for belief in beliefs)
        carried = obs["target_center_velocity"] if task == "allocate" else 0.0
        return now, carried + (drifted - now) / gossip.dt, carried + (next_ - now) / gossip.dt
