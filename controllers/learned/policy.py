"""Learned policies: stored as plain arrays, and run with numpy.

Internal: `bench` may use the names in `__all__`.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.learned import features, format_1, memory
from flockopt.controllers.learned.deep_set import deep_set, layer
from flockopt.controllers.learned.layout import RowLayout
from flockopt.controllers.learned.mappo.design import HIDDEN, Layers
from flockopt.controllers.learned.mappo.designs import design_for
from flockopt.errors import InputError
from flockopt.files import read_arrays, write_arrays
from flockopt.team import TASKS

__all__ = ["COMPACT", "FORMAT", "PERCEPTRON", "RECURRENT", "WITH_MEMORY", "Policy"]


PERCEPTRON, WITH_MEMORY, COMPACT, RECURRENT = 1, 2, 3, 4  # the formats, each of which has its own features
FORMAT = RECURRENT


@dataclass(frozen=True)
class Policy:
    """A network from features to a velocity in units of `record["speed"]`."""

    arrays: dict[str, Array]  # weights (inputs, outputs) and biases, by layer
    record: dict[str, Any]  # algo, task, speed, how it was trained and, if it is compact, its layout
    curve: Array  # rows of (samples, mean reward, mean slot error)
    format: int = WITH_MEMORY

    @cached_property
    def layout(self) -> RowLayout:
        return RowLayout.from_dict(self.record["layout"])

    def __call__(self, rows: Array) -> Array:
        """Stable-Baselines3's deterministic action, which PPO clips and SAC squashes."""
        clips = self.record["algo"] != "sac"
        if self.format == PERCEPTRON:
            mean = format_1.perceptron(self.arrays, rows, clips)
        elif self.format == WITH_MEMORY:
            mean = deep_set(self.arrays, features.view_of(rows))
        else:
            mean = deep_set(self.arrays, self.layout.view(np, rows))
        return np.clip(mean, -1, 1) if clips else np.tanh(mean)

    def memory_weights(self, context: Array) -> Array:
        weights = layer(self.arrays, "memory_weights", np.tanh(layer(self.arrays, "memory_hidden", context)))
        return weights.reshape(memory.CHANNELS, memory.SIGNALS)

    def save(self, path: Path) -> None:
        write_arrays(
            path, {"format": self.format, "record": json.dumps(self.record), "curve": self.curve} | self.arrays
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = read_arrays(path, "policy", FORMAT, ("record", "curve"))
        version, record, curve = (arrays.pop(key) for key in ("format", "record", "curve"))
        try:
            policy = cls(arrays, json.loads(str(record)), curve, int(version))
            policy._check()
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged policy: {error}") from error
        return policy

    def _check(self) -> None:
        if not np.isfinite(probe := self._probe()).all() or probe.shape != (1, 3):
            raise ValueError("its layers do not give a finite velocity")
        if self.record["task"] not in TASKS and self.format < COMPACT:
            raise ValueError(f"it names the unknown task {self.record['task']!r}")

    def _probe(self) -> Array:
        """A velocity to which every layer has contributed."""
        if self.format == RECURRENT:
            design = design_for(self.layout)
            inputs = np.ones((1, design.size), np.float32), np.zeros((1, HIDDEN), np.float32)
            return np.full((1, 3), sum(part.sum() for part in design.decide(Layers(np, self.arrays), *inputs)))
        size = {PERCEPTRON: format_1.SIZE, WITH_MEMORY: features.SIZE}.get(self.format) or self.layout.size
        rows = np.ones((1, size), np.float32)
        probe = self(rows) * self.record["speed"]
        return probe + self.memory_weights(np.ones(memory.CONTEXT)).sum() if self.format == WITH_MEMORY else probe
