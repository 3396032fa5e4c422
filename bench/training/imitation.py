"""Teaching the memory to hold the true optimum, by gradient descent through whole episodes.

What a drone senses of its targets does not depend on how it flies, so episodes are recorded once, with
the drones hovering, together with the ticks at which each message arrives.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flockopt.arrays import Array
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.learned import memory
from flockopt.controllers.learned.memory import BELIEF, CHANNELS, CONTEXT, SIGNALS, TICK_STEPS, Evidence, Gossip
from flockopt.envs import Scenario, load_scenario
from flockopt.envs.batch.worlds import Worlds

_SECONDS = 16.0  # of an episode
_SETTLING = 5.0  # s; at its start, when errors count for less
_DRONES = 260
_HIDDEN = 16
_PACE = 4.0  # the weights move so many times as fast as the layer that gives them
_CLOSE_ENOUGH = 0.005  # m
_JITTER = 0.1  # by which the weights are shaken while they are learned, so that they keep clear of instability
_OLDEST = 5  # ticks; the longest delay that is learned from
# A stable start: the belief and its velocity are drawn to the drone's own and to the neighbours', and the
# last two channels gather the disagreement and the news without being used.
_UNTAUGHT = [
    [1.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [0.0, 1.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0],
    [0.0, 0.0, 4.0, 0.0, 0.0, 0.0, -0.5, 0.0],
    [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, -1.0],
]


class MemoryWeights(nn.Module):
    """`Policy.memory_weights`."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Linear(CONTEXT, _HIDDEN)
        self.change = nn.Linear(_HIDDEN, CHANNELS * SIGNALS)
        nn.init.zeros_(self.change.weight)
        nn.init.zeros_(self.change.bias)

    def forward(self, context: Tensor) -> Tensor:
        weights, biases = self._last_layer()
        return (self.hidden(context).tanh() @ weights + biases).reshape(-1, CHANNELS, SIGNALS)

    def arrays(self) -> dict[str, Array]:
        parts = (self.hidden.weight.T, self.hidden.bias, *self._last_layer())
        names = (f"memory_{layer}.{part}" for layer in ("hidden", "weights") for part in ("weights", "biases"))
        return {name: part.detach().numpy().copy() for name, part in zip(names, parts, strict=True)}

    def _last_layer(self) -> tuple[Tensor, Tensor]:
        return self.change.weight.T, _PACE * self.change.bias + torch.tensor(_UNTAUGHT).flatten()


class _Recording(NamedTuple):
    """T ticks of M drones in W worlds, with L links."""

    evidence: Any  # `Evidence` of (T, M, .)
    optimum: Any  # (T, M, 3)
    counted: Any  # (T, M, 3) the drone is active, and the axis free
    world: Any  # (M,)
    context: Any  # (W, CONTEXT)
    scaling: Any  # (W, CHANNELS, SIGNALS)
    sender: Any  # (L,)
    receiver: Any
    delay: Any  # (L,) in ticks
    fresh: Any  # (T, L)
    coupling: Any  # (T, L) zero until the sender is heard, and while the link is down


def _record(scenario: Scenario, count: int, rng: np.random.Generator) -> _Recording:
    with closing(Worlds(load_scenario(scenario, on_collision="continue", duration=_SECONDS), count, "fast")) as worlds:
        team = worlds.team
        obs = worlds.format.empty()
        size = scenario.num_drones
        worlds.reset(dict.fromkeys(range(count), rng), obs)
        gossip = Gossip(team)
        senders = obs["link_id"].reshape(count * size, -1).copy()
        keys = rng.integers(2**40) + np.arange(len(senders) // gossip.team.num_drones)
        network = gossip.network(Radio(gossip.team, keys).channel("main"), senders.shape[1])
        linked = senders >= 0
        ticks = []
        for _ in range(worlds.max_steps // TICK_STEPS):
            rows = {key: array.reshape(count * size, *array.shape[2:]) for key, array in obs.items()}
            network.inbox.fresh[:] = False
            if network.pace():
                network.connect(np.where(rows["link_id"] == senders, senders, -1))
                network.exchange(np.zeros((len(senders), 1, 1)))
            inbox = network.inbox
            optimum = worlds.episode.places.reshape(-1, 3).copy()
            counted = (rows["active"] > 0)[:, None] & (np.arange(3) < team.dim)
            coupling = gossip.coupling * inbox.heard * inbox.weight
            ticks.append((*Evidence.of(team, rows), optimum, counted, inbox.fresh[linked], coupling[linked]))
            for _ in range(TICK_STEPS):
                obs = worlds.step(np.zeros((count, size, 3)))
    *evidence, optimum, counted, fresh, coupling = map(np.array, zip(*ticks, strict=True))
    receiver = np.nonzero(linked)[0]
    ends = (receiver - receiver % size + senders[linked], receiver, np.full(len(receiver), min(gossip.delay, _OLDEST)))
    about = (np.tile(gossip.context(), (count, 1)), np.tile(gossip.scaling(), (count, 1, 1)))
    return _Recording(evidence, optimum, counted, np.arange(count * size) // size, *about, *ends, fresh, coupling)


def _joined(parts: Sequence[_Recording]) -> _Recording:
    def join(arrays: Any, axis: int = 0) -> Tensor:
        whole = torch.from_numpy(np.concatenate(list(arrays), axis))
        return whole.float() if whole.is_floating_point() else whole

    rows, worlds = (np.cumsum([0, *(len(getattr(part, key)) for part in parts)]) for key in ("world", "context"))
    parts = [
        part._replace(world=part.world + w, sender=part.sender + row, receiver=part.receiver + row)
        for part, row, w in zip(parts, rows, worlds, strict=False)
    ]
    evidence, optimum, counted, *constant, fresh, coupling = zip(*parts, strict=True)
    over_time = (
        Evidence(*(join(field, 1) for field in zip(*evidence, strict=True))),
        join(optimum, 1),
        join(counted, 1),
    )
    return _Recording._make([*over_time, *map(join, constant), join(fresh, 1), join(coupling, 1)])


class Imitation:
    """`lessons` steps of descent on `weights`, over episodes of `scenarios`."""

    def __init__(self, weights: MemoryWeights, scenarios: Sequence[Scenario], lessons: int, seed: Any) -> None:
        rng = np.random.default_rng(seed)
        share = _DRONES / len(scenarios)
        self._data = _joined([_record(each, max(round(share / each.num_drones), 1), rng) for each in scenarios])
        self._weights = weights
        self._lessons = lessons
        self._task = scenarios[0].task
        self._optimizer = torch.optim.Adam(weights.parameters(), betas=(0.8, 0.95))
        self._ticks = [Evidence(*fields) for fields in zip(*self._data.evidence, strict=True)]
        self._dt = _SECONDS / len(self._ticks)

    def learn(self, lesson: int) -> float:
        """One step. Returns the median over the episodes of the belief's RMS error, in metres."""
        errors = self._errors()
        self._optimizer.param_groups[0]["lr"] = 0.04 * (0.52 + 0.48 * math.cos(math.pi * lesson / self._lessons))
        self._optimizer.zero_grad()
        (errors + _CLOSE_ENOUGH**2).pow(0.25).mean().backward()
        if nn.utils.clip_grad_norm_(self._weights.parameters(), 0.1).isfinite():
            self._optimizer.step()
        return float(errors.detach().median().sqrt())

    def _errors(self) -> Tensor:
        """The mean squared error of each episode."""
        data = self._data
        slots = self._slots()
        heed = (torch.arange(len(slots)) * self._dt / (2 * _SETTLING)).clamp(max=1.0) ** 4 + 2e-4
        squares = heed @ ((slots - data.optimum) * data.counted).square().sum(dim=2) / heed.sum()
        return squares.new_zeros(len(data.context)).index_add(0, data.world, squares) / torch.bincount(data.world)

    def _slots(self) -> Tensor:
        """Where the beliefs put the drones, (T, M, 3). This is `Memory` over a list of links."""
        data = self._data
        weights = self._weights(data.context) * data.scaling
        weights = (weights * (1 + _JITTER * (2 * torch.rand(len(weights), 1, 1) - 1)))[data.world]
        state = memory.starting(torch, self._ticks[0])
        beliefs = []
        age = self._dt * data.delay[:, None, None]
        degrees = data.coupling.new_zeros(data.counted.shape[:2])
        degrees.index_add_(1, data.receiver, data.coupling)
        coasting = torch.zeros(CHANNELS, 1).index_fill_(0, torch.tensor(BELIEF), 1.0)
        sent = [state] * (int(data.delay.max()) + 1 if len(age) else 1)
        heard = state[data.sender]
        source = data.delay * len(state) + data.sender
        in_transit = coasting * age
        in_a_tick = coasting * self._dt
        for t, evidence in enumerate(self._ticks):
            beliefs.append(state[:, BELIEF])
            sent = [state, *sent[:-1]]
            arriving = torch.cat(sent).index_select(0, source)
            new = arriving + in_transit * arriving[:, 1:2]
            old = heard + in_a_tick * heard[:, 1:2]
            heard = torch.where(data.fresh[t, :, None, None], new, old)
            apart = (-degrees[t, :, None, None] * state).index_add(
                0, data.receiver, data.coupling[t, :, None, None] * heard
            )
            state = memory.tick(torch, weights, state, evidence, apart, self._dt)
        return memory.slot_of(torch, self._task, torch.stack(beliefs), data.evidence)
