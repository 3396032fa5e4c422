"""Learned policies: stored as plain arrays, and run with numpy.

Internal: `bench` may use the names in `__all__`.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.learned import features
from flockopt.errors import InputError
from flockopt.files import read_arrays, write_arrays
from flockopt.team import TASKS

__all__ = ["Policy"]


FORMAT = 1


@dataclass(frozen=True)
class Policy:
    """A multilayer perceptron from features to a velocity in units of `record["speed"]`."""

    layers: list[tuple[Array, Array]]  # weights (inputs, outputs) and biases
    record: dict[str, Any]  # algo, task, speed, and how it was trained
    curve: Array  # rows of (samples, mean reward, mean slot error)

    def __call__(self, features: Array) -> Array:
        """Stable-Baselines3's deterministic action: hard tanh throughout for PPO, ReLU then tanh for SAC."""
        ppo = self.record["algo"] == "ppo"
        for weights, biases in self.layers[:-1]:
            features = features @ weights + biases
            features = np.clip(features, -1, 1) if ppo else np.maximum(features, 0)
        mean = features @ self.layers[-1][0] + self.layers[-1][1]
        return np.clip(mean, -1, 1) if ppo else np.tanh(mean)

    def save(self, path: Path) -> None:
        layers = {
            f"{name}_{k}": part
            for k, layer in enumerate(self.layers)
            for name, part in zip(("weights", "biases"), layer, strict=True)
        }
        write_arrays(path, {"format": FORMAT, "record": json.dumps(self.record), "curve": self.curve, **layers})

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = read_arrays(path, "policy", FORMAT, ("record", "curve", "weights_0"))
        try:
            count = sum(name.startswith("weights_") for name in arrays)
            policy = cls(
                [(arrays[f"weights_{k}"], arrays[f"biases_{k}"]) for k in range(count)],
                json.loads(str(arrays["record"])),
                arrays["curve"],
            )
            probe = policy(np.ones((1, features.SIZE), np.float32)) * policy.record["speed"]
            if probe.shape != (1, 3) or not np.isfinite(probe).all() or policy.record["task"] not in TASKS:
                raise ValueError("its layers do not give a finite velocity")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged policy: {error}") from error
        return policy
