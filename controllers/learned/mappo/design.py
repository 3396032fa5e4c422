"""What the two designs of `mappo` have in common. A network is written once for numpy and torch.

Internal: `bench` may use the names in `__all__`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.decisions import Deciding
from flockopt.controllers.learned.layout import RowLayout
from flockopt.team import Team

__all__ = ["HIDDEN", "Design", "Layers", "RecurrentActor"]

HIDDEN = 32  # the size of the recurrent state

Parts = dict[str, Any]


class Layers(NamedTuple):
    xp: Any  # numpy or torch
    weights: Mapping[str, Any]

    def linear(self, name: str, inputs: Any) -> Any:
        weights, biases = self.weights[f"{name}.weights"], self.weights[f"{name}.biases"]
        if self.xp is np:  # by world, since a product's rounding depends on its size
            return (inputs.reshape(len(inputs), -1, len(weights)) @ weights + biases).reshape(*inputs.shape[:-1], -1)
        return self.xp.nn.functional.linear(inputs, weights.T, biases)

    def relu(self, name: str, inputs: Any) -> Any:
        return self.rectified(self.linear(name, inputs))

    def rectified(self, values: Any) -> Any:
        return np.maximum(values, 0) if self.xp is np else values.relu()

    def attention(self, name: str, codes: Any, presence: Any) -> Any:
        """The `codes`, (..., T, C), weighed by a softmax over those that are there, and one more for none."""
        odds = presence * self.xp.exp(3 * self.linear(name, codes).clip(max=5))
        return (codes * (odds / (1 + odds.sum(axis=-2, keepdims=True)))).sum(axis=-2)

    def gru(self, new: Any, hidden: Any) -> Any:
        """A gated recurrent unit. `new` has been through the layer `gru_input`."""
        old = self.linear("gru_hidden", hidden)
        gates = (1 + self.xp.tanh(new[..., HIDDEN:] + old[..., HIDDEN:])) / 2
        candidate = self.xp.tanh(new[..., :HIDDEN] + gates[..., :HIDDEN] * old[..., :HIDDEN])
        return hidden + gates[..., HIDDEN:] * (candidate - hidden)


@dataclass(frozen=True)
class Design(ABC):
    """A policy's inputs and its network, with room for so many `drones` and `targets`. The weights suit any number.

    A decision is `encode`, a step of `Layers.gru`, and then `decode` and `speak`. Only the GRU needs the decision
    before, so training computes the rest for all times at once. An action is the move and then the message.
    """

    layout: RowLayout
    drones: int
    targets: int

    message: ClassVar[int]
    """How many learned numbers a drone sends. They arrive as the part `heard`, (drones, message)."""
    move: ClassVar[int]
    quiet_layers: ClassVar[tuple[str, ...]]
    """The layers that start at zero, so that an untrained policy has no preference."""

    @property
    @abstractmethod
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parts of one drone's inputs."""

    @property
    @abstractmethod
    def layers(self) -> dict[str, tuple[int, int]]:
        """The inputs and outputs of each layer."""

    @abstractmethod
    def decisions(
        self, team: Team, channel: Callable[[str, float], Channel], obs: Observation, known: Callable, talks: bool
    ) -> Deciding:
        """`known` is a controller's `known_obstacles`. Unless the team `talks`, it sends none of its messages."""

    @abstractmethod
    def encode(self, net: Layers, parts: Parts) -> tuple[Any, Parts]:
        """The GRU's input, and the codes that `decode` needs."""

    @abstractmethod
    def decode(self, net: Layers, parts: Parts, codes: Parts, hidden: Any) -> Any:
        """The parameters of the move's distribution."""

    @abstractmethod
    def speak(self, net: Layers, parts: Parts, hidden: Any) -> Any:
        """The message, from -1 to 1."""

    @abstractmethod
    def likeliest(self, parameters: Array) -> Array:
        """The move, from what `decode` gives."""

    @cached_property
    def _ends(self) -> list[int]:
        return list(accumulate(math.prod(shape) for shape in self.shapes.values()))

    @property
    def size(self) -> int:
        return self._ends[-1]

    def bytes_per_row(self, team: Team) -> float:
        """In flight: for the inputs and the codes made of them, the messages, and any tracks."""
        return 40 * self.size + 200 * team.num_drones + 1000 * team.num_targets * (team.problem == "watch")

    def joined(self, parts: Parts) -> Array:
        return np.concatenate([parts[name].reshape(len(parts[name]), -1) for name in self.shapes], 1, dtype=np.float32)

    def split(self, rows: Any) -> Parts:
        return {
            name: rows[..., end - math.prod(shape) : end].reshape(*rows.shape[:-1], *shape)
            for (name, shape), end in zip(self.shapes.items(), self._ends, strict=True)
        }

    def decide(self, net: Layers, rows: Any, hidden: Any) -> tuple[Any, Any, Any]:
        """The parameters of the move's distribution, the message, and the new recurrent state."""
        parts = self.split(rows)
        new, codes = self.encode(net, parts)
        hidden = net.gru(new, hidden)
        return self.decode(net, parts, codes, hidden), self.speak(net, parts, hidden), hidden


@dataclass(frozen=True)
class RecurrentActor:
    """The likeliest action. `size` is the drones in a world, each of which must fly the same in any batch."""

    weights: Mapping[str, Array]
    design: Design
    size: int
    memory_size = HIDDEN

    def __call__(self, rows: Array, memory: Array) -> tuple[Array, Array]:
        by_world = (part.reshape(-1, min(self.size, len(rows)), part.shape[1]) for part in (rows, memory))
        outputs = self.design.decide(Layers(np, self.weights), *by_world)
        parameters, message, memory = (part.reshape(len(rows), -1) for part in outputs)
        return np.hstack([self.design.likeliest(parameters), message]), memory
