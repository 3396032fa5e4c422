"""Learned policies: stored as plain arrays, and run with numpy.

Internal: `bench` may use the names in `__all__`.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.learned import features, format_1, memory
from flockopt.errors import InputError
from flockopt.files import read_arrays, write_arrays
from flockopt.team import TASKS

__all__ = ["FORMAT", "Policy"]


FORMAT = 2


@dataclass(frozen=True)
class Policy:
    """A network from features to a velocity in units of `record["speed"]`."""

    arrays: dict[str, Array]  # weights (inputs, outputs) and biases, by layer
    record: dict[str, Any]  # algo, task, speed, and how it was trained
    curve: Array  # rows of (samples, mean reward, mean slot error)
    format: int = FORMAT

    def __call__(self, rows: Array) -> Array:
        """Stable-Baselines3's deterministic action, which PPO clips and SAC squashes."""
        ppo = self.record["algo"] == "ppo"
        mean = format_1.perceptron(self.arrays, rows, ppo) if self.format == 1 else self._pooled(features.View.of(rows))
        return np.clip(mean, -1, 1) if ppo else np.tanh(mean)

    def memory_weights(self, context: Array) -> Array:
        weights = self._layer("memory_weights", np.tanh(self._layer("memory_hidden", context)))
        return weights.reshape(memory.CHANNELS, memory.SIGNALS)

    def _pooled(self, view: features.View) -> Array:
        """A deep set: every thing is encoded alike, and the sum of the codes weighs the vectors that the drone has."""
        codes = _relu(self._layer("encode_2", _relu(self._layer("encode_1", view.thing_numbers))))
        pooled = np.concatenate([view.own_numbers, (view.presence * codes).sum(axis=-2)], axis=-1)
        situation = _relu(self._layer("situation", pooled))
        urges = self._layer("urges", _relu(codes + self._layer("feedback", situation)[..., None, :])) * view.presence
        own = (self._layer("gains", situation)[..., None] * view.own_vectors).sum(axis=-2)
        return own + np.einsum("...tv,...tva->...a", urges, view.thing_vectors)

    def _layer(self, name: str, inputs: Array) -> Array:
        return inputs @ self.arrays[f"{name}.weights"] + self.arrays[f"{name}.biases"]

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
            probe = policy(np.ones((1, (format_1 if version == 1 else features).SIZE), np.float32))
            weights = 0.0 if version == 1 else policy.memory_weights(np.ones(memory.CONTEXT)).sum()
            sound = probe.shape == (1, 3) and np.isfinite(probe * policy.record["speed"] + weights).all()
            if not sound or policy.record["task"] not in TASKS:
                raise ValueError("its layers do not give a finite velocity")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged policy: {error}") from error
        return policy


def _relu(values: Array) -> Array:
    return np.maximum(values, 0)
