"""Learned policies: stored as plain arrays, and run with numpy."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from flockopt import assets
from flockopt._errors import InputError, PairingError
from flockopt._files import read_arrays, write_arrays
from flockopt._team import TASKS, Team
from flockopt._types import Array, Observation
from flockopt.controllers import _features
from flockopt.controllers._base import Controller

FORMAT = 1
_BEACON_FLOATS = 9  # position, velocity and the way to its targets, once a step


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
            probe = policy(np.ones((1, _features.SIZE), np.float32)) * policy.record["speed"]
            if probe.shape != (1, 3) or not np.isfinite(probe).all() or policy.record["task"] not in TASKS:
                raise ValueError("its layers do not give a finite velocity")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged policy: {error}") from error
        return policy


class LearnedController(Controller):
    """One policy, shared by all drones. The gain `weights` is a policy file or a training folder."""

    algo: ClassVar[str] = ""

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        path = Path(self.gains["weights"] or assets.ROOT / "policies" / f"{self.algo}-{team.task}.npz")
        self.policy = Policy.load(path / "policy.npz" if path.is_dir() else path)
        if (trained := self.policy.record["task"]) != team.task:
            raise PairingError(f"{path} was trained for {trained}, not for {team.task}")
        self._beacons = 0

    def default_gains(self) -> dict[str, Any]:
        return {"weights": None}

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            self._beacons, self._memory = 0, np.zeros((len(obs["time"]), 3))

    def command(self, obs: Observation) -> Array:
        self._beacons += int(np.count_nonzero(obs["link_mask"]))
        return self.policy.record["speed"] * self.policy(_features.features(self.team, obs, self._memory, self.team.dt))

    def _sent(self) -> tuple[float, float]:
        return self._beacons, self._beacons * _BEACON_FLOATS


class PPOController(LearnedController):
    """Learned with PPO: one policy shared by all drones."""

    algo = "ppo"


class SACController(LearnedController):
    """Learned with SAC: one policy shared by all drones."""

    algo = "sac"
    tasks = ("track",)

    def _why_not(self, task: str) -> str:
        return ": no weights ship for that task. Run `flockopt train --algo sac`, and give the policy's path"
