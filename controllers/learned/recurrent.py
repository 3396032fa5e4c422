"""The network of `mappo`: a recurrent policy with attention, which sends a message.

It is written once for numpy and torch, as a function of its weights. Numbers that do not turn with the world's axes
set gains, and those weigh vectors into the action, the message and the memory. So it acts alike in a turned world.

Each hazard, each message in the inbox and each known target is encoded alike, and pooled by attention into a gated
recurrent unit (GRU). In `watch` and `assign` each target also has a small recurrent state and two numbers of the
message, and the policy picks a target and flies to a place near it.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.learned.layout import HAZARD_SIZE, INBOX_HEADER, SHARED_TARGETS, TRACK_SIZE, Layout, left_of

__all__ = [
    "HIDDEN",
    "OUTPUTS",
    "Decision",
    "RecurrentActor",
    "action_of",
    "decide",
    "memory_size",
    "weight_shapes",
    "with_tracks",
]

HIDDEN = 48
_CODE = 24
_TRACK_HIDDEN = 16
_KEPT_VECTORS = 2
_SENT_VECTORS = 2
_SENT_NUMBERS = 2
_TRACK_NUMBERS = 2  # of the message, for each target
_PLAIN_MESSAGE = 3 * _SENT_VECTORS + _SENT_NUMBERS
OUTPUTS = 1 + _SENT_VECTORS + _KEPT_VECTORS  # the vectors that are weighed together: first the action
_SENT_UNIT = 4.0  # m or m/s; of a vector in the message
_KEPT_RATE = 0.25  # the share of its output that is added to a kept vector in one decision
_KEPT_FADING = 0.995
_NEVER = -1e4  # the logit of a target that is not known

Weights = Mapping[str, Any]


class Decision(NamedTuple):
    """For M drones. The first choice is to fly to no target; the others are the K targets."""

    logits: Any  # (M, 1 + K)
    means: Any  # (M, 1 + K, 3) the velocity as a share of the speed, or the way to the place in metres, for each choice
    message: Any  # (M, message)
    memory: Any  # (M, memory_size)


def with_tracks(layout: Layout, targets: int) -> Layout:
    """The layout for so many targets that belong to nobody. The weights are the same for any number."""
    targets *= layout.problem in SHARED_TARGETS
    return replace(layout, tracks=targets, message=_PLAIN_MESSAGE + _TRACK_NUMBERS * targets)


def memory_size(layout: Layout) -> int:
    return HIDDEN + 3 * _KEPT_VECTORS + _TRACK_HIDDEN * layout.tracks


def weight_shapes(layout: Layout) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each layer. Those named `..._gains` give the action first, then the other vectors."""
    vectors = len(layout.vectors) + 1 + _KEPT_VECTORS
    own = layout.own_size - 3 * len(layout.vectors) + 3 * vectors
    link_vectors = 2 + _SENT_VECTORS
    shapes = {"own": (own, HIDDEN), "own_gains": (HIDDEN, OUTPUTS * vectors), "send": (HIDDEN, _SENT_NUMBERS)}
    inputs = {"hazard": 4 + 3 * 3, "link": 1 + _SENT_NUMBERS + 3 * link_vectors}
    if layout.tracks:
        inputs["track"] = 9 + 2 * _TRACK_NUMBERS + _TRACK_HIDDEN
        shapes |= {"track_memory": (_CODE, 2 * _TRACK_HIDDEN), "track_send": (_CODE + 1, _TRACK_NUMBERS)}
        shapes |= {"track_logit": (_CODE, 1), "track_gains": (_CODE, 1), "no_track": (HIDDEN, 1)}
    for name, size in inputs.items():
        shapes |= {f"{name}_1": (size, _CODE), f"{name}_2": (_CODE, _CODE + 1), f"{name}_context": (HIDDEN, _CODE)}
    shapes |= {"hazard_gains": (_CODE, 3), "link_gains": (_CODE, OUTPUTS * link_vectors)}
    return shapes | {"gru_input": (HIDDEN + len(inputs) * _CODE, 3 * HIDDEN), "gru_hidden": (HIDDEN, 3 * HIDDEN)}


def decide(xp: Any, weights: Weights, layout: Layout, rows: Any, memory: Any) -> Decision:
    """`xp` is numpy or torch. `rows` and `memory` may have any leading axes."""
    net = _Layers(xp, weights)
    lead = rows.shape[:-1]
    parts = layout.indices
    hidden = memory[..., :HIDDEN]
    kept = memory[..., HIDDEN : HIDDEN + 3 * _KEPT_VECTORS].reshape(*lead, -1, 3)
    given = rows[..., : 3 * len(layout.vectors)].reshape(*lead, -1, 3)
    vectors = xp.concatenate([given, left_of(xp, given[..., 1:2, :]), kept], axis=-2)
    axes = given[..., 1:3, :]  # `near_way` and `velocity`
    own = xp.concatenate([rows[..., 3 * len(layout.vectors) : layout.own_size], net.invariants(vectors, axes)], axis=-1)

    hazards = rows[..., parts["hazards"]].reshape(*lead, -1, HAZARD_SIZE)
    hazard_vectors = xp.stack([hazards[..., :3], left_of(xp, hazards[..., :3]), hazards[..., 3:6]], axis=-2)
    inbox = rows[..., parts["inbox"]].reshape(*lead, -1, INBOX_HEADER + layout.message)
    heard = inbox[..., INBOX_HEADER:]
    link_vectors = xp.concatenate([inbox[..., :6], _SENT_UNIT * heard[..., : 3 * _SENT_VECTORS]], axis=-1)
    link_vectors = link_vectors.reshape(*inbox.shape[:-1], -1, 3)
    link_numbers = xp.concatenate([inbox[..., 6:7], heard[..., 3 * _SENT_VECTORS : _PLAIN_MESSAGE]], axis=-1)
    is_heard = xp.sign(inbox[..., 6:7])
    sets = {
        "hazard": (hazards[..., 6:7], [hazards[..., 6:], net.invariants(hazard_vectors, axes[..., None, :, :])]),
        "link": (is_heard, [link_numbers, net.invariants(link_vectors, axes[..., None, :, :])]),
    }
    tracks = rows[..., parts["tracks"]].reshape(*lead, layout.tracks, TRACK_SIZE)
    track_memory = memory[..., HIDDEN + 3 * _KEPT_VECTORS :].reshape(*lead, layout.tracks, _TRACK_HIDDEN)
    if layout.tracks:
        features = _track_features(net, tracks, given, inbox, is_heard)
        sets["track"] = (xp.sign(tracks[..., 6:7]), [*features, track_memory])

    codes, pooled = {}, [net.relu("own", own)]
    for name, (presence, features) in sets.items():
        encoded = net.linear(f"{name}_2", net.relu(f"{name}_1", xp.concatenate(features, axis=-1)))
        codes[name] = encoded[..., 1:]
        pooled.append(net.attend(encoded[..., :1], presence, codes[name]))
    hidden = net.gru(xp.concatenate(pooled, axis=-1), hidden)
    for name, code in codes.items():
        codes[name] = (code + net.linear(f"{name}_context", hidden)[..., None, :]).clip(min=0)

    link_gains = (net.linear("link_gains", codes["link"]) * is_heard).reshape(*inbox.shape[:-1], OUTPUTS, -1)
    outputs = net.linear("own_gains", hidden).reshape(*lead, OUTPUTS, -1) @ vectors
    outputs = outputs + (link_gains @ link_vectors).sum(axis=-3) / is_heard.sum(axis=-2)[..., None].clip(min=1)
    urges = net.linear("hazard_gains", codes["hazard"]) * hazards[..., 6:7]
    mean = outputs[..., :1, :] + (urges[..., None] * hazard_vectors).sum(axis=(-3, -2))[..., None, :]
    sent = (outputs[..., 1 : 1 + _SENT_VECTORS, :] / _SENT_UNIT).clip(-1, 1).reshape(*lead, -1)
    message = [sent, xp.tanh(net.linear("send", hidden))]
    kept = _KEPT_FADING * kept + _KEPT_RATE * outputs[..., 1 + _SENT_VECTORS :, :]
    remembered = [hidden, (kept / (net.length(kept) / _SENT_UNIT).clip(min=1)).reshape(*lead, -1)]
    logits = xp.zeros_like(hidden[..., :1])
    if layout.tracks:
        logits, said, track_memory = _choose(net, codes["track"], hidden, xp.sign(tracks[..., 6:7]), track_memory)
        mean = xp.concatenate([mean, _places(net, layout, codes["track"], tracks)], axis=-2)
        message.append(said.reshape(*lead, -1))
        remembered.append(track_memory.reshape(*lead, -1))
    return Decision(logits, mean, xp.concatenate(message, axis=-1), xp.concatenate(remembered, axis=-1))


def _track_features(net: "_Layers", tracks: Any, vectors: Any, inbox: Any, is_heard: Any) -> list[Any]:
    """What is known of each target: from the row, and as the most and the mean of what the neighbours say of it."""
    xp = net.xp
    way = tracks[..., :3]
    distance = net.length(way)
    to_place = net.length(way / (distance / 2.5).clip(min=1) - vectors[..., :1, :])  # `way` is cut to 2.5 m
    to_senders = net.length(way[..., None, :, :] - inbox[..., None, :3])
    nearest_sender = xp.amax(xp.exp(-to_senders / 2) * is_heard[..., None], axis=-3)
    heading = (way * vectors[..., 2:3, :]).sum(axis=-1, keepdims=True) / (distance + 0.5)
    said = inbox[..., INBOX_HEADER + _PLAIN_MESSAGE :].reshape(*inbox.shape[:-1], -1, _TRACK_NUMBERS)
    most = xp.amax(said + 2 * (is_heard[..., None] - 1), axis=-3).clip(min=-1)
    mean = said.sum(axis=-3) / is_heard.sum(axis=-2)[..., None].clip(min=1)
    nearness = [distance / 4, xp.exp(-distance), xp.exp(-distance / 3), xp.exp(-2 * to_place), nearest_sender]
    return [tracks[..., 6:], *nearness, heading, most, mean]


def _choose(net: "_Layers", code: Any, hidden: Any, is_known: Any, memory: Any) -> tuple[Any, Any, Any]:
    """The logits of the choices, and each target's part of the message and of the memory."""
    xp = net.xp
    logits = 4 * net.linear("track_logit", code) + _NEVER * (1 - is_known)
    logits = xp.concatenate([net.linear("no_track", hidden), logits[..., 0]], axis=-1)
    odds = xp.exp(logits - xp.amax(logits, axis=-1, keepdims=True))
    chance = (odds / odds.sum(axis=-1, keepdims=True))[..., 1:, None]
    said = xp.tanh(net.linear("track_send", xp.concatenate([code, 4 * chance], axis=-1))) * is_known
    update = xp.tanh(net.linear("track_memory", code))
    return logits, said, memory + (1 + update[..., :_TRACK_HIDDEN]) / 2 * (update[..., _TRACK_HIDDEN:] - memory)


def _places(net: "_Layers", layout: Layout, code: Any, tracks: Any) -> Any:
    """The way to each target's place: ahead of a goal that moves, or in `watch` towards the targets near it."""
    xp = net.xp
    way = tracks[..., :3]
    gains = net.linear("track_gains", code)
    if layout.problem != "watch":
        return way + gains * tracks[..., 3:6]
    squares = (way * way).sum(axis=-1, keepdims=True)
    nearness = xp.exp((2 * way @ way.swapaxes(-1, -2) - squares - squares.swapaxes(-1, -2)).clip(-200, 0) / 8)
    pull = nearness * (gains * xp.sign(tracks[..., 6:7])).swapaxes(-1, -2)
    return way + pull @ way - pull.sum(axis=-1, keepdims=True) * way


class _Layers(NamedTuple):
    xp: Any
    weights: Weights

    def linear(self, name: str, inputs: Any) -> Any:
        return inputs @ self.weights[f"{name}.weights"] + self.weights[f"{name}.biases"]

    def relu(self, name: str, inputs: Any) -> Any:
        return self.linear(name, inputs).clip(min=0)

    def length(self, vectors: Any) -> Any:
        return self.xp.sqrt((vectors * vectors).sum(axis=-1, keepdims=True) + 1e-6)

    def invariants(self, vectors: Any, axes: Any) -> Any:
        """Each vector's length and its products with the two `axes`, compressed to about one."""
        numbers = self.xp.concatenate([self.length(vectors), vectors @ axes.swapaxes(-1, -2)], axis=-1)
        return (2 * numbers / (0.5 + abs(numbers))).reshape(*vectors.shape[:-2], -1)

    def attend(self, scores: Any, presence: Any, codes: Any) -> Any:
        """A softmax over the things that are there, and over one more that stands for none of them."""
        odds = presence * self.xp.exp(scores.clip(max=10))
        return (odds * codes).sum(axis=-2) / (1 + odds.sum(axis=-2))

    def gru(self, inputs: Any, hidden: Any) -> Any:
        new = self.linear("gru_input", inputs)
        old = self.linear("gru_hidden", hidden)
        gates = (1 + self.xp.tanh((new[..., HIDDEN:] + old[..., HIDDEN:]) / 2)) / 2
        candidate = self.xp.tanh(new[..., :HIDDEN] + gates[..., :HIDDEN] * old[..., :HIDDEN])
        return hidden + gates[..., HIDDEN:] * (candidate - hidden)


def action_of(layout: Layout, move: Array, message: Array) -> Array:
    """The action for a velocity or a way, as `Decision.means` has them. A long way keeps its direction."""
    move = move / (layout.place or 1.0)
    return np.concatenate([move / np.maximum(np.abs(move).max(axis=-1, keepdims=True), 1.0), message], axis=-1)


@dataclass(frozen=True)
class RecurrentActor:
    """The likeliest action. `size` is the drones in a world, each of which must fly the same in any batch."""

    weights: Weights
    layout: Layout
    size: int

    @property
    def memory_size(self) -> int:
        return memory_size(self.layout)

    def __call__(self, rows: Array, memory: Array) -> tuple[Array, Array]:
        worlds = (-1, min(self.size, len(rows)))
        by_world = (part.reshape(*worlds, part.shape[1]) for part in (rows, memory))
        decision = Decision(
            *(part.reshape(len(rows), *part.shape[2:]) for part in decide(np, self.weights, self.layout, *by_world))
        )
        move = decision.means[np.arange(len(rows)), decision.logits.argmax(axis=1)]
        return action_of(self.layout, move, decision.message), decision.memory
